"""The model of a fit by any class of statsmodels.

The classes' own optimisers stop early, and differ in what they report. So they give only a start,
from which Newton's method goes on.
"""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np

from subsetreg.design.external import lacks_intercept
from subsetreg.design.frames import Table
from subsetreg.design.matrix import Design
from subsetreg.models.base import Model, NoModel
from subsetreg.models.model_spec import BREAKDOWNS, ModelSpec, loglike, profiled, quietly, score
from subsetreg.solvers.newton import differenced, merit, minimise, present_halt, whitening
from subsetreg.solvers.result import FitResult, Status

MOST_REMEMBERED = 2000

LEAST_ALPHA = 1e-6  # Below this, rounding spoils statsmodels' negative binomial likelihood.
_LOG_LINEAR = {"Poisson", "NegativeBinomial", "NegativeBinomialP", "GeneralizedPoisson"}


class ExternalModel(Model):
    """The model of a statsmodels fit. Its deviance is -2 log-likelihood, and may be negative."""

    weak_bounds = "each subset of a statsmodels model is fitted in Python"
    least_deviance = -np.inf
    whole: FitResult  # the fit of all the columns

    @abstractmethod
    def _fit(self, columns: np.ndarray, start: FitResult | None) -> FitResult:
        """Fit some columns afresh."""

    def _fit_whole(self, start: FitResult | None) -> None:
        """No subset fits better than all the columns. The margin allows for a local maximum."""
        self.whole = self._fit(self.independent(np.arange(len(self.design.labels))), start)
        if not np.isfinite(self.whole.deviance):
            raise NoModel(
                "global_model has no finite likelihood on these rows. Use fewer terms or more rows."
            )
        self.least_deviance = self.whole.deviance - self.nobs - 100

    def _state(self) -> dict[str, Any]:
        whole = self.whole._asdict() | {"status": self.whole.status.name}
        return super()._state() | {"whole": whole}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        whole = state["whole"] | {"status": Status[state["whole"]["status"]]}
        return super()._from_state(state | {"whole": FitResult(**whole)})

    @cached_property
    def _remembered(self) -> dict[bytes, FitResult]:
        return {}

    def fit(self, columns: np.ndarray, start: FitResult | None = None) -> FitResult:
        if start is None and (known := self._remembered.get(columns.tobytes())):
            return known._replace(coef=known.coef.copy(), covariance=known.covariance.copy())
        fit = self._fit(columns, start)
        if fit.deviance < self.least_deviance:
            fit = fit._replace(status=Status.DOUBTFUL)
        if start is None and not present_halt().is_set and len(self._remembered) < MOST_REMEMBERED:
            own = fit._replace(coef=fit.coef.copy(), covariance=fit.covariance.copy())
            self._remembered[columns.tobytes()] = own
        return fit

    @cached_property
    def deviance_tolerance(self) -> float:
        return 1e-7

    def neg2_loglike(self, deviance: Any) -> Any:
        return deviance

    def deviance_at(self, neg2_loglike: Any) -> Any:
        return neg2_loglike

    def _check_rows(self, design: Design) -> None:
        if not design.rows.equals(self.design.rows):
            raise ValueError(
                "A statsmodels fit's options hold only for its own rows. Use variables that are "
                "present in all of them, or fit it again on the complete rows."
            )


class _Surface:
    """The loss of some columns, in coordinates that are alike in scale and have no bounds."""

    def __init__(self, model: "ExternalLikelihood", columns: np.ndarray) -> None:
        from scipy.linalg import block_diag

        model_spec = model.model_spec
        self.is_numeric = model.lacks_score
        self.instance, self.slots = model.instance(columns)
        self.positive = np.isin(model.labels_of(columns), model_spec.positive)
        x = model.design.x[:, model.passed(columns)]
        if lacks_intercept(model_spec.maker) and not model_spec.classes:
            x = x - x.mean(axis=0)

        def others(names: list[str], option: str) -> tuple[np.ndarray, np.ndarray]:
            if names and option in model_spec.by_row:
                return whitening(model_spec.by_row[option].reshape(len(x), -1).astype(float))
            return np.eye(len(names)), np.eye(len(names))

        own = whitening(x) if x.size else others([], "")
        blocks = [others(model_spec.leading, "exog_infl")]
        for _, names in model_spec.parts:
            blocks += [own, others(names, "exog_precision")]
        self.basis = block_diag(*(block[0] for block in blocks))
        self.inverse = block_diag(*(block[1] for block in blocks))

    def coef(self, point: np.ndarray) -> np.ndarray:
        coef = self.basis @ point
        coef[self.positive] = LEAST_ALPHA + np.exp(coef[self.positive])
        return coef

    def point(self, coef: np.ndarray) -> np.ndarray:
        free = np.array(coef)
        free[self.positive] = np.log(free[self.positive].clip(1e-2))
        return self.inverse @ free

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        return self.basis * np.where(self.positive, self.coef(point) - LEAST_ALPHA, 1)[:, None]

    def params(self, point: np.ndarray) -> np.ndarray:
        return _spread(self.coef(point), self.slots)

    def loss(self, point: np.ndarray) -> float:
        with suppress(*BREAKDOWNS):
            return -2 * loglike(self.instance, self.params(point))
        return np.inf

    def gradient(self, point: np.ndarray) -> np.ndarray:
        if not self.is_numeric:
            with suppress(*BREAKDOWNS):
                slope = score(self.instance, self.params(point))[self.slots]
                return -2 * slope @ self.jacobian(point)
        return np.ravel(differenced(self.loss, point))

    def has_true_score(self) -> bool:
        """Return whether the class's score is the gradient of its likelihood. For some it is not."""
        point = 0.2 + 0.1 * np.cos(np.arange(self.basis.shape[1]))
        try:
            claimed = self.gradient(point)
        except (TypeError, AttributeError, IndexError):
            return False
        true = np.ravel(differenced(self.loss, point))
        return bool(np.abs(claimed - true).max(initial=0) <= 1e-5 * np.abs(true).max(initial=0))


def _spread(coef: np.ndarray, slots: np.ndarray) -> np.ndarray:
    params = np.zeros(len(slots))
    params[slots] = coef
    return params


class ExternalLikelihood(ExternalModel):
    """The coefficients are all the class's parameters. A fit's `extra` says if it is at a limit."""

    lacks_score = False

    def __init__(
        self, design: Design, model_spec: ModelSpec, start: FitResult | None = None
    ) -> None:
        super().__init__(design, design.y, np.ones(len(design.x)), design.y)
        self.model_spec = model_spec
        self.classes = model_spec.classes
        self.has_dispersion = model_spec.has_scale
        with quietly():
            surface = _Surface(self, self.independent(np.arange(len(design.labels))))
            self.lacks_score = not surface.has_true_score()
        self._fit_whole(start)

    def with_design(self, design: Design) -> Self:
        self._check_rows(design)
        return type(self)(design, self.model_spec)

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(self.design.take(rows), self.model_spec.take(rows), self.whole)

    # The parameters

    def passed(self, columns: np.ndarray) -> np.ndarray:
        """Return the columns that the class takes. Some have an intercept of their own."""
        implied = lacks_intercept(self.model_spec.maker) and self.design.intercept
        return columns[columns > 0] if implied else columns

    @cached_property
    def _layout(self) -> list[tuple[str, int]]:
        labels = self.design.labels
        layout = [(name, -1) for name in self.model_spec.leading]
        for prefix, others in self.model_spec.parts:
            layout += [(prefix + labels[j], j) for j in self.passed(np.arange(len(labels)))]
            layout += [(name, -1) for name in others]
        return layout

    @property
    def coef_labels(self) -> list[str]:
        return [label for label, _ in self._layout]

    @cached_property
    def coef_columns(self) -> np.ndarray:
        return np.array([column for _, column in self._layout], int)

    def positions(self, columns: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self.coef_columns, np.append(columns, -1)))

    def n_params(self, rank: Any) -> Any:
        unpassed = len(self.design.labels) - rank
        return len(self._layout) - len(self.model_spec.parts) * unpassed + self.has_dispersion

    @property
    def has_residual_df(self) -> bool:  # type: ignore[override]
        return not self.model_spec.is_a("PHReg", "MNLogit", "_ConditionalModel")

    @property
    def sample_size(self) -> float:
        counts = self.model_spec.by_row.get("status", self.model_spec.by_row.get("freq_weights"))
        return self.nobs if counts is None else float(counts.sum())

    @property
    def clusters(self) -> np.ndarray | None:
        groups = self.model_spec.by_row.get("groups")
        return super().clusters if groups is None else np.unique(groups, return_inverse=True)[1]

    @property
    def survival_times(self) -> np.ndarray | None:
        if not self.model_spec.is_a("PHReg"):
            return None
        by_row = self.model_spec.by_row
        start = [by_row["entry"]] if "entry" in by_row else []
        return np.column_stack([*start, self.y, by_row.get("status", np.ones(self.nobs))])

    def can_fit(self, rows: np.ndarray) -> bool:
        if "status" in self.model_spec.by_row:
            return bool(self.model_spec.by_row["status"][rows].any())
        return len(np.unique(self.y[rows])) >= (len(self.classes) if self.classes else 2)

    # Fitting

    def instance(self, columns: np.ndarray, rows: Any = None) -> tuple[Any, np.ndarray]:
        """Return statsmodels' model of some columns, and which of its parameters are coefficients.

        Most classes need a column. For a fit that has none, one stands in, with coefficient 0.
        """
        design = self.design if rows is None else self.design.take(rows)
        model_spec = self.model_spec if rows is None else self.model_spec.take(rows)
        passed = self.passed(columns)
        if not len(passed):
            passed = self.passed(np.arange(len(design.labels)))[:1]
        slots = np.isin(self.positions(passed), self.positions(columns))
        return model_spec.build(design.x[:, passed], design.offset), slots

    def _restricted(self, start: FitResult, columns: np.ndarray) -> np.ndarray:
        """Move a fit, as its covariance says, to put the coefficients of other columns at 0."""
        held = self.positions(start.columns)
        wanted = self.positions(columns)
        gone = ~np.isin(held, wanted)
        coef = np.zeros(len(self._layout))
        coef[held] = start.coef
        if not start.extra and np.isfinite(start.covariance).all():
            with suppress(np.linalg.LinAlgError):
                block = start.covariance[np.ix_(gone, gone)]
                coef[held] -= start.covariance[:, gone] @ np.linalg.solve(block, start.coef[gone])
        return coef[wanted]

    def _starts(
        self, surface: _Surface, columns: np.ndarray, start: FitResult | None
    ) -> Iterator[np.ndarray]:
        neutral = 1.0 * surface.positive
        if (near := start or vars(self).get("whole")) is not None:
            warm = self._restricted(near, columns)
            if not near.extra:
                yield warm
            yield np.where(self.owning_columns(columns) >= 0, warm, neutral)
        with suppress(*BREAKDOWNS):
            own = self.instance(columns)[0].fit(disp=0)
            yield np.ravel(own.params, order="F")[surface.slots]
        yield neutral

    def _descend(
        self, surface: _Surface, columns: np.ndarray, start: FitResult | None
    ) -> FitResult:
        """Try starts until one leads to a proper minimum; without a neighbour's, try at least two.

        A limit, such as no inflation, holds any fit that starts there, so two starts must reach it.
        """
        ends = []
        for coef in self._starts(surface, columns, start):
            ends.append(minimise(surface.loss, surface.gradient, surface.point(coef)))
            best = min(ends, key=merit)
            is_proper = best.converged and not best.extra and len(ends) > (start is None)
            if (
                is_proper
                or sum(end.converged and end.deviance < best.deviance + 1e-5 for end in ends) > 1
            ):
                break
        return best

    def _fit(self, columns: np.ndarray, start: FitResult | None) -> FitResult:
        with quietly():
            surface = _Surface(self, columns)
            best = self._descend(surface, columns, start)
            deviance = best.deviance
            scale = 1.0
            if self.model_spec.is_a("GLM") and deviance < np.inf:
                params = surface.params(best.coef)
                if self.has_dispersion:
                    deviance, scale = profiled(surface.instance, params)
                else:
                    deviance = -2 * surface.instance.loglike(params, scale=1.0)
            jacobian = surface.jacobian(best.coef)
            covariance = 2 * scale * jacobian @ best.covariance @ jacobian.T
            coef = surface.coef(best.coef)
        return FitResult(columns, float(deviance), coef, best.status, covariance, best.extra)

    def diagnose(self, columns: np.ndarray) -> str | None:
        fit = self.fit(columns)
        if fit.converged and fit.extra:
            return (
                "has a parameter at its limit, as with separation, or no inflation or "
                "overdispersion. Its likelihood is sound, but its standard errors are not."
            )
        return super().diagnose(columns)

    def held_out_loss(self, fit: FitResult, rows: np.ndarray) -> float:
        """Return what the rows add to the loss of the others, which suits a partial likelihood too."""
        with quietly():
            whole, slots = self.instance(fit.columns)
            others, _ = self.instance(fit.columns, np.setdiff1d(np.arange(self.nobs), rows))
            params = _spread(fit.coef, slots)
            loss = 2 * (loglike(others, params) - loglike(whole, params)) / len(rows)
        return loss if np.isfinite(loss) else np.inf

    # Prediction

    def inflation(self, frame: Any, count: int) -> np.ndarray:
        """Return exog_infl for new rows, from their frame if there is one."""
        sources = self.model_spec.sources
        if sources is None or (frame is None and any(isinstance(s, str) for s in sources)):
            raise ValueError(
                "The fit's exog_infl cannot be made for new rows here. Use "
                "refit().predict(frame, exog_infl=...) of one model, or type='link'."
            )
        columns = [
            Table(frame, "The new data").numbers(s) if isinstance(s, str) else np.full(count, s)
            for s in sources
        ]
        return np.column_stack(columns)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        if self.model_spec.is_a("GLM"):
            return self.model_spec.options["family"].fitted(eta)
        if self.model_spec.is_a("PHReg") or self.model_spec.maker.__name__ in _LOG_LINEAR:
            return np.exp(eta)
        if self.model_spec.is_a("BetaModel"):
            return self.model_spec.options["link"].inverse(eta)
        if self.model_spec.is_a("GLS"):
            return eta
        raise ValueError(
            f"The mean of {self.model_spec.maker.__name__} is not a known function of its linear "
            "predictor alone. Use type='link'."
        )

    def predict(
        self,
        columns: np.ndarray,
        coef: np.ndarray,
        x: np.ndarray,
        offset: Any,
        on_response: bool,
        inflation: np.ndarray | None = None,
    ) -> np.ndarray:
        """The linear predictor of a zero-inflated or hurdle model is that of its counts."""
        model_spec = self.model_spec
        x = x[:, np.isin(columns, self.passed(columns))]
        is_slope = self.owning_columns(columns) >= 0
        etas = x @ coef[is_slope].reshape(len(model_spec.parts), -1).T
        eta = etas if model_spec.is_a("MNLogit") else etas[:, -1] + offset
        if not on_response:
            return eta
        if model_spec.is_a("GLM", "PHReg", "GLS", "_ConditionalModel"):
            return self.mean(eta - self.reference(self.passed(columns)) @ coef[is_slope])
        options = {} if self.design.offset is None else {"offset": offset + np.zeros(len(x))}
        if model_spec.leading:
            options["exog_infl"] = self.inflation(None, len(x)) if inflation is None else inflation
        with quietly():
            instance, slots = self.instance(columns)
            params = _spread(coef, slots)
            if model_spec.is_a("MNLogit"):
                params = params.reshape(len(model_spec.parts), -1).T
            try:
                return instance.predict(params, x if x.size else np.zeros((len(x), 1)), **options)
            except NotImplementedError:
                return self.mean(eta)

    def reference(self, columns: np.ndarray) -> np.ndarray:
        if self.model_spec.is_a("PHReg"):
            return self.design.x[:, columns].mean(axis=0)
        return super().reference(columns)

    def predicted(self, fit: FitResult, rows: Any, on_response: bool = True) -> np.ndarray:
        x = self.design.x[rows][:, fit.columns]
        offset = 0 if self.design.offset is None else self.design.offset[rows]
        inflation = self.model_spec.by_row["exog_infl"][rows] if self.model_spec.leading else None
        return self.predict(fit.columns, fit.coef, x, offset, on_response, inflation)

    def fitted(self, columns: np.ndarray) -> np.ndarray:
        return self.predicted(self.fit(columns), slice(None))

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        if self.model_spec.is_a("PHReg"):
            raise ValueError(
                "PHReg has several kinds of residual. Use refit().martingale_residuals."
            )
        observed = np.eye(len(self.classes))[self.y.astype(int)] if self.classes else self.y
        return observed - self.fitted(columns)
