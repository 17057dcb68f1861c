"""What every average of models has (Burnham and Anderson 2002), and its summary."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from subsetreg.arguments import flag, real_number, require_memory
from subsetreg.design.spec import INTERCEPT
from subsetreg.display.plots import interval_plot, takes_titles
from subsetreg.display.printout import Block, Prose, Section, Table, Vector, call_block
from subsetreg.fits.printing import ratio_name
from subsetreg.inference.moments import Moments
from subsetreg.inference.weights import USUAL_ALPHA
from subsetreg.models.base import Model
from subsetreg.results.base import MOST_SHOWN, Ranked, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


class AverageSummary(Result):
    """The best `models`, and tests of the `full` and the `conditional` average."""

    def __init__(
        self,
        call: str,
        models: pd.DataFrame,
        full: pd.DataFrame,
        conditional: pd.DataFrame,
        notes: list[str],
        brief: tuple[list[str], list[str]],
    ) -> None:
        """`brief` has the coefficients that are not printed, and the lines in their place."""
        self._brief = brief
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
        """Return one row for each coefficient of each kind of average."""
        tables = {"full": self.full, "conditional": self.conditional}
        return pd.concat(tables, names=["average", "term"]).reset_index()

    def _notes(self) -> list[str]:
        return self._remarks

    def _tests_block(self, heading: str, table: pd.DataFrame) -> Section:
        hidden, lines = self._brief
        table = table[~table.index.isin(hidden)]
        pvalues = ["< 2e-16" if p < 2e-16 else f"{p:.3g}" for p in table["Pr(>|z|)"]]
        table = table.assign(**{"z value": table["z value"].round(3), "Pr(>|z|)": pvalues})
        return Section(heading, Table.of(table, 4), *map(Prose, lines))

    def _printout(self) -> list[Block]:
        models = self.models
        names = {name for variables in models["variables"] for name in variables}
        terms = sorted(names - {INTERCEPT, *self._brief[0]})
        codes = {name: code for code, name in enumerate(terms, 1)}
        labels = [
            sorted(codes[name] for name in names if name in codes) for names in models["variables"]
        ]
        joint = "" if len(terms) < 10 else "/"
        table = models.drop(columns=["variables", "rank"]).round(2)
        table.index = pd.Index([joint.join(map(str, label)) or "(Null)" for label in labels])
        key = Vector.of(terms, range(1, len(terms) + 1)) if terms else Prose("(none)")
        return [
            call_block(self.call),
            Section("Component models:", Table.of(table)),
            Section("Term codes:", key),
            Section("Model-averaged coefficients:", self._tests_block("(full average)", self.full)),
            self._tests_block("(conditional average)", self.conditional),
        ]


class Averaged(Ranked):
    """Coefficients averaged over some models, which come best first."""

    _weights: np.ndarray
    _beta: str | None

    @property
    def _model(self) -> Model:
        """One of the models, for their link."""
        raise NotImplementedError

    @property
    def _coef_labels(self) -> list[str]:
        raise NotImplementedError

    @property
    def _coef_terms(self) -> list[str]:
        """Each coefficient's term, which is empty for an intercept or a cut point."""
        raise NotImplementedError

    @property
    def _overall(self) -> Moments:
        raise NotImplementedError

    def _excess(self, alpha: float) -> np.ndarray:
        """Return what each model's t quantile adds to the variances of the full average."""
        raise NotImplementedError

    def _table(self, rows: slice) -> pd.DataFrame:
        raise NotImplementedError

    def _in_brief(self) -> tuple[np.ndarray, list[str]]:
        """Mark the coefficients that are not of a long forced term, and give a line for each such."""
        return np.ones(len(self._coef_labels), bool), []

    @property
    def _model_count(self) -> int:
        return len(self._weights)

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each listed model: its criterion, weight and variables."""
        return self._table(slice(None))

    def _estimates(self, full: bool) -> tuple[np.ndarray, np.ndarray]:
        moments = self._overall
        share = 1 if flag(full, "full") else moments.present
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = moments.mean / share
            variance = moments.variances / share - mean**2 * (1 - share)
        return mean, np.sqrt(variance.clip(0))

    def _adjusted_se(self, full: bool, alpha: float) -> pd.Series:
        with np.errstate(invalid="ignore", divide="ignore"):
            excess = self._excess(alpha) / (1 if full else self._overall.present)
        return (self.se(full) ** 2 + excess) ** 0.5

    def coef(self, full: bool = True) -> pd.Series:
        """Average the coefficients, as 0 where absent or, if not `full`, only where present."""
        return pd.Series(self._estimates(full)[0], self._coef_labels)

    def se(self, full: bool = True) -> pd.Series:
        """Return unconditional standard errors, which add the spread between models, as MuMIn does."""
        return pd.Series(self._estimates(full)[1], self._coef_labels)

    def vcov(self) -> pd.DataFrame:
        """Return the unconditional covariance of the full average."""
        labels = self._coef_labels
        what = f"The covariance of {len(labels):,} coefficients"
        require_memory(24.0 * len(labels) ** 2, what, "Use se().")
        return pd.DataFrame(self._overall.covariance(), labels, labels)

    def conf_int(self, alpha: float = 0.05, *, full: bool = True) -> pd.DataFrame:
        """Return MuMIn's intervals, in which each model's variance is widened by its t quantile."""
        from scipy.special import ndtri

        alpha = real_number(alpha, "alpha", 0, 1, strict=True)
        mean = self.coef(full)
        half = -ndtri(alpha / 2) * self._adjusted_se(full, alpha)
        return pd.DataFrame({"lower": mean - half, "upper": mean + half})

    def summary(self) -> AverageSummary:
        """Return the best models, and MuMIn's tests of the full and the conditional average."""
        full, conditional = (
            coefficient_table(self.coef(kind), self.se(kind), self._adjusted_se(kind, USUAL_ALPHA))
            for kind in (True, False)
        )
        used = self._overall.present > 0
        notes = self._notes()
        if self._model_count > MOST_SHOWN:
            notes.insert(0, f"(the best {MOST_SHOWN} models are shown)")
        models = self._table(slice(0, MOST_SHOWN))
        is_shown, lines = self._in_brief()
        brief = full.index[~is_shown].tolist(), lines
        return AverageSummary(self.call, models, full[used], conditional[used], notes, brief)

    @takes_titles
    def plot_coefficients(
        self,
        ax: "Axes | None" = None,
        *,
        exponentiate: bool = False,
        alpha: float = 0.05,
        full: bool = True,
        **style: Any,
    ) -> "Axes":
        """Draw the averaged coefficients with `conf_int`; with `exponentiate`, as ratios."""
        table = pd.concat([self.coef(full), self.conf_int(alpha, full=full)], axis=1)
        present = self._overall.present * self._in_brief()[0]
        present[[not term for term in self._coef_terms]] = 0
        likeliest = np.argsort(-present, kind="stable")[: min(np.count_nonzero(present), 40)]
        table = table.iloc[np.sort(likeliest)]
        is_ratio = flag(exponentiate, "exponentiate")
        name = ratio_name(self._model) if is_ratio else "coefficient"
        label = f"averaged {name}, with {100 * (1 - alpha):g}% interval"
        return interval_plot(ax, table, is_ratio, label, style)

    def _notes(self) -> list[str]:
        beta = [] if self._beta is None else [f"(coefficients are standardised by {self._beta})"]
        return super()._notes() + beta
