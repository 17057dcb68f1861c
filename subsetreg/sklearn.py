"""scikit-learn estimators that choose the best subset of the features exactly."""

from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import softmax

from subsetreg import compat
from subsetreg.arguments import choice, require
from subsetreg.criteria import PENALTIES, Penalty
from subsetreg.design.frames import as_pandas, is_columnar_frame, library
from subsetreg.estimators import (
    Levels,
    Request,
    Sample,
    choose,
    coded_features,
    columns_of,
    feature_suffixes,
    find_levels,
    has_labels,
    has_times,
    header_of,
    is_categorical,
    marked,
    members_of,
    read_groups,
    read_weights,
    refuse_new_levels,
    with_text_levels,
)
from subsetreg.exceptions import DataWarning, warn
from subsetreg.families.family import Family
from subsetreg.parallel import Control
from subsetreg.spaces.solve import read_ridge
from subsetreg.spaces.space import read_method

if TYPE_CHECKING or require("sklearn", "sklearn", "subsetreg.sklearn"):
    from sklearn import get_config
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import (
        check_array,
        check_is_fitted,
        check_X_y,
        validate_data,
    )

__all__ = ["BestSubsetClassifier", "BestSubsetRegressor", "BestSubsetSelector"]

MOST_CLASSES = 20  # More whole values than this are surely amounts.
FAMILIES = ("auto", "gaussian", "binomial", "multinomial")


class _BestSubset(BaseEstimator):
    # For pickles that lack these attributes.
    include: Any = None
    groups: Any = None
    max_size: int | None = None
    method: str = "exact"
    _levels: Levels = MappingProxyType({})

    def __init__(
        self,
        size: int | None = None,
        penalty: Any = "BIC",
        timelimit: float | None = None,
        n_jobs: int | None = None,
        *,
        include: Any = None,
        groups: Any = None,
        max_size: int | None = None,
        method: str = "exact",
    ) -> None:
        self.size = size
        self.penalty = penalty
        self.timelimit = timelimit
        self.n_jobs = n_jobs
        self.include = include
        self.groups = groups
        self.max_size = max_size
        self.method = method

    def _names(self) -> list[str]:
        numbered = [f"x{j}" for j in range(self.n_features_in_)]
        names = list(getattr(self, "feature_names_in_", numbered))
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise ValueError(
                f"The column name {repeated!r} is repeated. Rename or drop the others."
            )
        return names

    def _labels(self) -> list[str]:
        """Name the columns, with factors as dummies."""
        suffixes = feature_suffixes(self.n_features_in_, self._levels)
        pairs = zip(self._names(), suffixes, strict=True)
        return [name + suffix for name, own in pairs for suffix in own]

    def _read(self, X: Any, y: Any, sample_weight: Any, **checks: Any) -> tuple[np.ndarray, ...]:
        """Learn the features. Return the coded columns, `y` and the weights, of the rows that have any."""
        checks |= {"dtype": float, "ensure_min_samples": 2}
        if has_labels(X) or has_times(X):
            validate_data(self, header_of(X), y, skip_check_array=True)
            columns = columns_of(X)
            weights = read_weights(sample_weight, len(X))
            self._levels = find_levels(columns, self._names(), weights > 0)
            x = coded_features(columns, self._names(), self._levels)
            x, y = check_X_y(x, y, estimator=self, **checks)
        else:
            x, y = validate_data(self, X, y, **checks)
            weights = read_weights(sample_weight, len(x))
            self._levels = {}
        if weights.all():
            return x, y, weights
        used = weights > 0
        return x[used], y[used], weights[used]

    def _choose(self, sample: Sample, ridge: float = 0) -> np.ndarray:
        """Set the attributes of the search. Give rows of an intercept and the columns' coefficients."""
        control = Control(self.timelimit, self.n_jobs, False)
        names = self._names()
        candidate = read_groups(self.groups, names)
        include = marked(self.include, names, "include")
        widths = list(map(len, feature_suffixes(len(names), self._levels)))
        request = Request(
            names=[" + ".join(names[j] for j in own.tolist()) for own in members_of(candidate)],
            include=np.bincount(candidate, include) > 0,
            candidate_of=np.repeat(candidate, widths),
            labels=self._labels(),
            size=self.size,
            max_size=self.max_size,
            penalty=Penalty.read(self.penalty, PENALTIES),
            method=read_method(self.method),
            ridge=ridge,
        )
        best = choose(sample, request, control, self.n_jobs)
        self.support_ = best.mask[candidate]
        self.criterion_ = best.criterion
        self.optimal_ = best.optimal
        self.gap_ = best.gap
        return best.coef

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "support_")


class _Predictor(_BestSubset):
    @property
    def coef_names_(self) -> np.ndarray:
        """The name of each column of `coef_`: a feature's, followed by a level if it is a factor."""
        check_is_fitted(self)
        return np.array(self._labels(), object)

    def _features(self, X: Any) -> np.ndarray:
        """Return the coded columns of new rows."""
        check_is_fitted(self)
        if not (self._levels or has_times(X)):
            return validate_data(self, X, reset=False, dtype=float)
        columns = columns_of(X)
        validate_data(self, header_of(X), reset=False, skip_check_array=True)
        names = self._names()
        for j, levels in self._levels.items():
            if self.support_[j]:
                refuse_new_levels(columns[j], names[j], levels)
        x = coded_features(columns, names, self._levels)
        return check_array(x, estimator=self, input_name="X")


def _class_family(classes: np.ndarray) -> str:
    if len(classes) < 2:
        raise ValueError(
            f"y has one class, {classes.tolist()[0]!r}, in the rows that have weight. Give rows of "
            "two or more classes."
        )
    return "binomial" if len(classes) == 2 else "multinomial"


def _refuse_missing_labels(y: Any) -> None:
    if y is not None and (missing := np.count_nonzero(pd.isna(np.asarray(y)))):
        raise ValueError(f"Input y contains NaN, in {missing} of the rows. Drop those rows.")


class BestSubsetRegressor(RegressorMixin, _Predictor):
    """Linear regression on the best subset of the features.

    A text or categorical column is a factor, which enters or leaves whole.

    Parameters
    ----------
    size : int, optional
        The number of features, with those of `include` and without the intercept. A factor counts
        once, and so does a group. By default `penalty` decides.
    penalty : {"BIC", "AIC", "AICc", "EBIC"} or float
    timelimit : float, optional
        Seconds after which the best subset so far is used, with a warning.
    n_jobs : int, optional
        Threads; by default every core.
    include : str, int or sequence, optional
        Features that are always chosen, with their groups: names, positions from 0, or a mask.
    groups : sequence or dict, optional
        Features that enter together: lists of names or positions, as in ``[["sin", "cos"]]``, a
        dict of such lists, or a label for each feature.
    max_size : int, optional
        The largest size that `penalty` may choose. Without it, if the features could fit every
        row, a model may have coefficients for up to half of the distinct rows.
    method : {"exact", "local"}
        "local" is quick on thousands of features, but proves nothing: `gap_` is None.
    ridge : float
        As in `lmSubsets`. Above 0 it needs a `size`, since information criteria do not apply.

    Attributes
    ----------
    coef_ : ndarray of shape (n_columns,)
        One for each numeric feature, and for each level of a factor but its first. They are 0 for
        the features left out.
    coef_names_ : ndarray of shape (n_columns,)
    intercept_ : float
    support_ : ndarray of bool, of shape (n_features,)
    criterion_ : float
        The chosen model's value of `penalty`, also where `size` was given. With a ridge, its loss.
    optimal_ : bool
    gap_ : float

    Examples
    --------
    >>> swiss = sr.datasets.load("swiss")
    >>> fit = BestSubsetRegressor(size=2).fit(swiss.iloc[:, 1:], swiss["Fertility"])
    >>> fit.feature_names_in_[fit.support_].tolist()
    ['Education', 'Catholic']
    """

    ridge: float = 0  # For pickles that lack it.

    def __init__(
        self,
        size: int | None = None,
        penalty: Any = "BIC",
        timelimit: float | None = None,
        n_jobs: int | None = None,
        *,
        include: Any = None,
        groups: Any = None,
        max_size: int | None = None,
        method: str = "exact",
        ridge: float = 0,
    ) -> None:
        super().__init__(
            size,
            penalty,
            timelimit,
            n_jobs,
            include=include,
            groups=groups,
            max_size=max_size,
            method=method,
        )
        self.ridge = ridge

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Search, and fit the subset chosen.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_features)
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), optional
            Frequencies: a weight of 2 repeats its row. If the positive weights average under 1,
            they are scaled to average 1.
        """
        ridge = read_ridge(self.ridge, "GridSearchCV")
        x, y, weights = self._read(X, y, sample_weight, y_numeric=True)
        coef = self._choose(Sample(x, y.astype(float), weights, "gaussian"), ridge)[0]
        self.intercept_ = float(coef[0])
        self.coef_ = coef[1:]
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict the response."""
        return self._features(X) @ self.coef_ + self.intercept_


class BestSubsetClassifier(ClassifierMixin, _Predictor):
    """Logistic regression, multinomial for over two classes, on the best subset of the features.

    Parameters
    ----------
    size, penalty, timelimit, n_jobs, include, groups, max_size, method
        As in `BestSubsetRegressor`. All classes share one subset.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_columns) or (n_classes, n_columns)
        Effects on the log odds against the first class. With over two classes, its own row is 0.
    intercept_ : ndarray of shape (1,) or (n_classes,)
    coef_names_, support_, criterion_, optimal_, gap_
        As in `BestSubsetRegressor`.

    Examples
    --------
    >>> heart = sr.datasets.load("SAheart")
    >>> fit = BestSubsetClassifier(size=3).fit(heart.drop(columns="chd"), heart["chd"])
    >>> fit.feature_names_in_[fit.support_].tolist()
    ['tobacco', 'famhist', 'age']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Search, and fit the subset chosen. The arguments are as in `BestSubsetRegressor.fit`."""
        _refuse_missing_labels(y)
        x, y, weights = self._read(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        coef = self._choose(Sample(x, codes, weights, _class_family(self.classes_)))
        if len(self.classes_) > 2:
            coef = np.vstack([np.zeros_like(coef[0]), coef])
        self.intercept_ = coef[:, 0]
        self.coef_ = coef[:, 1:]
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the log odds against the first class: of the second or, with more, of each class."""
        odds = self._features(X) @ self.coef_.T + self.intercept_
        return odds[:, 0] if len(self.classes_) == 2 else odds

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probability of each class."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return Family("binomial", "logit").mean(np.outer(scores, [-1, 1]))
        return softmax(scores, axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """Return the likeliest class."""
        scores = self.decision_function(X)
        codes = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return self.classes_[codes]


class BestSubsetSelector(SelectorMixin, _BestSubset):
    """Keep the best subset of the features, by a linear, logistic or multinomial model.

    Parameters
    ----------
    size, penalty, timelimit, n_jobs, include, groups, max_size, method
        As in `BestSubsetRegressor`.
    family : {"auto", "gaussian", "binomial", "multinomial"}
        "auto" is binomial if `y` has two values, multinomial if it is text or categorical, and
        otherwise gaussian, with a warning if it has a few distinct integers.

    Attributes
    ----------
    support_, criterion_, optimal_, gap_
        As in `BestSubsetRegressor`.

    Examples
    --------
    >>> swiss = sr.datasets.load("swiss")
    >>> selector = BestSubsetSelector(size=2).fit(swiss.iloc[:, 1:], swiss["Fertility"])
    >>> selector.get_feature_names_out().tolist()
    ['Education', 'Catholic']
    """

    family: str = "auto"  # For pickles that lack it.

    def __init__(
        self,
        size: int | None = None,
        penalty: Any = "BIC",
        timelimit: float | None = None,
        n_jobs: int | None = None,
        *,
        include: Any = None,
        groups: Any = None,
        max_size: int | None = None,
        method: str = "exact",
        family: str = "auto",
    ) -> None:
        super().__init__(
            size,
            penalty,
            timelimit,
            n_jobs,
            include=include,
            groups=groups,
            max_size=max_size,
            method=method,
        )
        self.family = family

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Search. The arguments are as in `BestSubsetRegressor.fit`."""
        _refuse_missing_labels(y)
        x, values, weights = self._read(X, y, sample_weight)
        family = self._family(values, is_categorical(y))
        if family == "gaussian":
            self._choose(Sample(x, values.astype(float), weights, family))
        else:
            self._choose(Sample(x, np.unique(values, return_inverse=True)[1], weights, family))
        return self

    def _family(self, y: np.ndarray, categorical: bool) -> str:
        """Settle the model for a response."""
        family = choice("auto" if self.family is None else self.family, "family", FAMILIES)
        classes = np.unique(y)
        labelled = categorical or isinstance(classes[0], str | bytes)
        if family == "gaussian" and labelled:
            raise ValueError(
                f"family is 'gaussian', but y has labels such as {classes.tolist()[0]!r}. Give "
                "numbers, or use family='multinomial'."
            )
        if family == "gaussian":
            return family
        if family == "auto" and not labelled and len(classes) != 2:
            if y.dtype.kind in "iu" and 2 < len(classes) <= min(MOST_CLASSES, len(y) / 3):
                warn(
                    f"y has {len(classes)} whole values, which are taken as amounts. If they are "
                    "classes, pass family='multinomial'. If they are amounts, pass family='gaussian'.",
                    DataWarning,
                )
            return "gaussian"
        if family == "binomial" and len(classes) > 2:
            raise ValueError(
                f"family is 'binomial', but y has {len(classes)} values. Give two classes, or use "
                "family='multinomial'."
            )
        if len(classes) > max(MOST_CLASSES, len(y) / 2):
            raise ValueError(
                f"y has {len(classes)} different values in {len(y)} rows, which are too many for "
                "classes. If they are amounts, give them as numbers, with family='gaussian'."
            )
        return _class_family(classes)

    def transform(self, X: Any) -> Any:
        """Keep the chosen features as they are. With `set_output`, factors keep their types."""
        check_is_fitted(self)
        if isinstance(X, np.ndarray) or not (has_labels(X) or has_times(X)):
            return super().transform(X)
        validate_data(self, header_of(X), reset=False, skip_check_array=True)
        outputs = compat.output_config(self)
        output = outputs.get("transform", get_config()["transform_output"])
        chosen = np.flatnonzero(self.support_).tolist()
        if not chosen:
            warn("No features were selected. To keep some, set size or lower penalty.")
            return np.empty((len(X), 0))
        if output == "polars" and library(X) == "polars":
            return X[:, chosen]
        frame = (as_pandas(X) if is_columnar_frame(X) else X).iloc[:, chosen]
        if output == "default":
            return check_array(frame.to_numpy(), dtype=None, estimator=self, input_name="X")
        return with_text_levels(frame) if output == "polars" else frame

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
