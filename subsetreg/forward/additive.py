"""A subset of a forward selection by additive models."""

from typing import Any, NoReturn

import pandas as pd

from subsetreg.arguments import shown
from subsetreg.forward.task import Task
from subsetreg.results.submodel import Submodel

_PLAIN = {"cov_type": None, "groups": None, "rows": "searched"}


def _refuse(what: str, cure: str) -> NoReturn:
    raise ValueError(f"An additive model does not have {what}. {cure}")


class AdditiveSubmodel(Submodel):
    """Reads the additive model of some terms."""

    def __init__(self, task: Task, subset: list[int]) -> None:
        super().__init__(task.model, task.columns(subset))
        self._task = task
        self._subset = subset

    def _gam(self, what: str) -> Any:
        if self._task.smoother == "pygam":
            _refuse(f"{what} with smoother='pygam'", "Use the pygam model that refit() gives.")
        return self._task.refit(self._subset)

    def refit(self, **options: Any) -> Any:
        for name, value in options.items():
            is_plain = isinstance(value, str | None) and value == _PLAIN.get(name)
            if not is_plain:
                _refuse(f"{name}={shown(value)}", "Leave it out, or search with method='glm'.")
        return self._task.refit(self._subset)

    def coef(self) -> pd.Series:
        return self._gam("coef").coef()

    def vcov(self) -> pd.DataFrame:
        _refuse("vcov", "refit().summary() has its standard errors.")

    def fitted(self) -> Any:
        return self.model.design.by_row(self._task.fit(self._subset).mean)

    def residuals(self) -> Any:
        _refuse("residuals", "Subtract fitted() from the response.")

    def predict(self, frame: Any, kind: str, offset: Any, new_levels: str) -> Any:
        if offset is not None:
            _refuse(f"offset={shown(offset)}", "Leave it out.")
        return self._gam("predict").predict(frame, kind, new_levels=new_levels)
