"""One subset of a result, and what its fit gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from subsetreg.design.matrix import labelled
from subsetreg.fits.refitting import refit_with, reported_covariance
from subsetreg.models.base import Model


@dataclass
class Submodel:
    """Some independent columns of a model."""

    model: Model
    columns: np.ndarray

    def refit(self, **options: Any) -> Any:
        return refit_with(self.model, self.columns, **options)

    def coef(self) -> pd.Series:
        return pd.Series(
            self.model.remembered_coef(self.columns), self.model.labels_of(self.columns)
        )

    def vcov(self) -> pd.DataFrame:
        labels = self.model.labels_of(self.columns)
        if self.model.design.covariance is None:
            return pd.DataFrame(self.model.vcov(self.columns), labels, labels)
        covariance = reported_covariance(self.model, self.model.fit(self.columns))
        return pd.DataFrame(covariance, labels, labels)

    def fitted(self) -> Any:
        return self.model.design.by_row(self.model.fitted(self.columns), self.model.classes)

    def residuals(self) -> Any:
        return self.model.design.by_row(self.model.residuals(self.columns), self.model.classes)

    def predict(self, frame: Any, kind: str, offset: Any, new_levels: str) -> Any:
        model = self.model
        x, offset, index = model.design.blueprint.new_rows(
            frame, self.columns.tolist(), offset, new_levels=new_levels
        )
        return labelled(self._predicted(frame, x, offset, kind), index, model.classes)

    def _predicted(self, frame: Any, x: np.ndarray, offset: np.ndarray, kind: str) -> np.ndarray:
        coef = self.model.remembered_coef(self.columns)
        return self.model.predict(self.columns, coef, x, offset, kind == "response")
