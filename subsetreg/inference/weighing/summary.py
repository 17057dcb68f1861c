"""The summary of an average, laid out as MuMIn's."""

import numpy as np
import pandas as pd

from subsetreg.display.calls import call_section
from subsetreg.display.text import frame_text, vector_text
from subsetreg.results.base import Result


def coefficient_table(mean: pd.Series, se: pd.Series, adjusted: pd.Series) -> pd.DataFrame:
    """Test averaged coefficients by their adjusted standard errors."""
    from scipy.special import ndtr

    z = (mean / adjusted).abs()
    columns = {
        "Estimate": mean,
        "Std. Error": se,
        "Adjusted SE": adjusted,
        "z value": z,
        "Pr(>|z|)": 2 * ndtr(-z),
    }
    return pd.DataFrame(columns)


def _table_text(table: pd.DataFrame) -> str:
    pvalues = ["< 2e-16" if p < 2e-16 else f"{p:.3g}" for p in table["Pr(>|z|)"]]
    return frame_text(
        table.assign(**{"z value": table["z value"].round(3), "Pr(>|z|)": pvalues}), 4
    )


class AverageSummary(Result):
    """The best `models`, and tests of the `full` and the `conditional` average."""

    def __init__(
        self,
        call: str,
        models: pd.DataFrame,
        full: pd.DataFrame,
        conditional: pd.DataFrame,
        notes: list[str],
    ) -> None:
        self.call = call
        self._models = models.to_dict("list")
        self._tables = [table.to_dict("split") for table in (full, conditional)]
        self._remarks = notes

    @property
    def models(self) -> pd.DataFrame:
        return pd.DataFrame(self._models)

    @property
    def full(self) -> pd.DataFrame:
        """MuMIn's ``coefmat.full``: a coefficient is 0 where it is absent."""
        return pd.DataFrame(**self._tables[0])

    @property
    def conditional(self) -> pd.DataFrame:
        """MuMIn's ``coefmat.subset``: only the models that have a coefficient count."""
        return pd.DataFrame(**self._tables[1])

    def to_frame(self) -> pd.DataFrame:
        """Give one row for each coefficient of each kind of average."""
        tables = {"full": self.full, "conditional": self.conditional}
        return pd.concat(tables, names=["average", "term"]).reset_index()

    def _notes(self) -> list[str]:
        return self._remarks

    def _text(self) -> str:
        models = self.models
        terms = sorted({name for names in models["variables"] for name in names} - {"(Intercept)"})
        codes = {name: code for code, name in enumerate(terms, 1)}
        labels = [
            sorted(codes[name] for name in names if name in codes) for names in models["variables"]
        ]
        joint = "" if len(terms) < 10 else "/"
        table = models.drop(columns=["variables", "rank"]).round(2)
        table.index = pd.Index([joint.join(map(str, label)) or "(Null)" for label in labels])
        key = vector_text(terms, np.arange(1, len(terms) + 1)) if terms else "(none)"
        return (
            f"{call_section(self.call)}\n\nComponent models:\n{frame_text(table)}\n\n"
            f"Term codes:\n{key}\n\nModel-averaged coefficients:\n"
            f"(full average)\n{_table_text(self.full)}\n\n"
            f"(conditional average)\n{_table_text(self.conditional)}"
        )
