import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import subsetreg as sr
from subsetreg.sklearn import BestSubsetClassifier, BestSubsetRegressor, BestSubsetSelector

SWISS = sr.datasets.load("swiss")
X, Y = SWISS.iloc[:, 1:], SWISS["Fertility"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", [BestSubsetRegressor, BestSubsetClassifier, BestSubsetSelector])
def test_scikit_learns_checks_pass(kind):
    outcomes = check_estimator(kind(), on_fail=None)
    assert [(o["check_name"], o["exception"]) for o in outcomes if o["status"] == "failed"] == []


def test_a_pipeline_keeps_names_and_agrees_with_lmselect():
    pipeline = make_pipeline(StandardScaler(), BestSubsetSelector(), LinearRegression())
    pipeline.set_output(transform="pandas").fit(X, Y)
    expected = sr.lmSelect(X, Y)
    assert pipeline[:-1].get_feature_names_out().tolist() == expected.variable_names()[1:]
    np.testing.assert_allclose(pipeline.predict(X), expected.fitted())


def test_a_grid_search_chooses_a_size():
    search = GridSearchCV(BestSubsetRegressor(), {"size": [0, 1, 3]}, cv=3).fit(X, Y)
    assert search.best_estimator_.support_.sum() == search.best_params_["size"]


KINDS = [BestSubsetRegressor, BestSubsetClassifier, BestSubsetSelector]


def mixed(rows=150):
    """Make a frame in which a number, text and a categorical of numbers matter."""
    rng = np.random.default_rng(4)
    frame = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["a", "b", "c"])
    frame.insert(1, "town", rng.choice(["Ayr", "Bath", "Cork"], rows))
    frame["code"] = pd.Categorical(rng.choice([10, 20, 30], rows))
    frame["idle"] = rng.choice(["u", "v", "w"], rows)
    signal = 1.5 * frame["a"] + 3 * (frame["town"] == "Bath") + 3 * (frame["code"] == 20)
    return frame, signal + rng.logistic(size=rows)


FRAME, AMOUNT = mixed()
RESPONSES = {
    "gaussian": AMOUNT,
    "binomial": (AMOUNT > 2).astype(int),
    "multinomial": pd.cut(AMOUNT, [-99, 0.5, 3, 99], labels=["k", "l", "m"]).astype(str),
}
PREDICTORS = {
    "gaussian": BestSubsetRegressor,
    "binomial": BestSubsetClassifier,
    "multinomial": BestSubsetClassifier,
}


def chosen(fit):
    return fit.feature_names_in_[fit.support_].tolist()


def predicted(fit, frame):
    return getattr(fit, "predict_proba", fit.predict)(frame)


def naive_fit(family, names):
    """Return statsmodels' fit of some columns, and its BIC as R counts it."""
    x = np.ones((len(FRAME), 1))
    if names:
        x = np.column_stack([x, pd.get_dummies(FRAME[names], drop_first=True, dtype=float)])
    kind = {"gaussian": sm.OLS, "binomial": sm.Logit, "multinomial": sm.MNLogit}[family]
    fit = kind(np.asarray(RESPONSES[family]), x).fit(disp=0)
    return fit, -2 * fit.llf + np.log(len(x)) * (fit.params.size + (family == "gaussian"))


def naive_best(family, candidates, sizes, forced=()):
    subsets = [sum(part, []) for size in sizes for part in combinations(candidates, size)]
    subsets = [[name for name in FRAME if name in subset] for subset in subsets]
    allowed = [subset for subset in subsets if set(forced) <= set(subset)]
    if len(sizes) == 1:
        return max(allowed, key=lambda subset: naive_fit(family, subset)[0].llf)
    return min(allowed, key=lambda subset: naive_fit(family, subset)[1])


ALONE = [[name] for name in FRAME]
PAIRED = [["a"], ["town", "c"], ["b"], ["code"], ["idle"]]
CONSTRAINTS = {
    "free": ({}, ALONE, range(7), []),
    "size": (dict(size=2), ALONE, [2], []),
    "max_size": (dict(max_size=2), ALONE, range(3), []),
    "include": (dict(include="idle", max_size=3), ALONE, range(4), ["idle"]),
    "groups": (dict(groups=[["c", "town"]], size=3), PAIRED, [3], []),
    "included group": (dict(groups=[["c", "town"]], include="c", size=1), PAIRED, [1], ["c"]),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("case", CONSTRAINTS)
def test_the_choice_is_that_of_brute_force(case, family):
    options, *rules = CONSTRAINTS[case]
    expected = naive_best(family, *rules)
    reference, bic = naive_fit(family, expected)
    fit = PREDICTORS[family](**options).fit(FRAME, RESPONSES[family])
    selector = BestSubsetSelector(**options).fit(FRAME, RESPONSES[family])
    assert chosen(fit) == chosen(selector) == expected
    assert [fit.criterion_, selector.criterion_] == pytest.approx([bic, bic])
    own = predicted(fit, FRAME)[:, 1] if family == "binomial" else predicted(fit, FRAME)
    np.testing.assert_allclose(own, reference.predict(), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("penalty", ["AIC", "AICc", "BIC", "EBIC", 3])
def test_a_weight_repeats_its_row(family, penalty):
    counts = np.random.default_rng(1).integers(0, 4, len(FRAME))
    rows = np.repeat(FRAME.index, counts)
    y = RESPONSES[family]
    weighted = PREDICTORS[family](penalty=penalty).fit(FRAME, y, sample_weight=counts)
    repeated = FRAME.assign(y=y).loc[rows].reset_index(drop=True)
    expected = sr.glmSelect("y ~ .", repeated, family, penalty=penalty)
    plain = clone(weighted).fit(FRAME.loc[rows], y.loc[rows])
    assert chosen(weighted) == expected.variable_names()
    assert weighted.criterion_ == pytest.approx(plain.criterion_)
    np.testing.assert_allclose(weighted.coef_, plain.coef_, atol=1e-6)


def test_weights_that_sum_to_one_still_count_every_row():
    shares = np.full(len(X), 1 / len(X))
    fit = BestSubsetRegressor().fit(X, Y, sample_weight=shares)
    assert fit.criterion_ == pytest.approx(BestSubsetRegressor().fit(X, Y).criterion_)


@pytest.mark.parametrize(
    "groups",
    [
        [[0, 2]],
        {"pair": ["Agriculture", "Education"]},
        ["p", "q", "p", "r", "s"],
        np.array([7, 1, 7, 2, 3]),
        pd.Series([7, 1, 7, 2, 3], X.columns).sort_values(),
    ],
)
def test_groups_may_be_lists_or_labels(groups):
    fit = BestSubsetRegressor(1, groups=groups, include=[0]).fit(X, Y)
    assert chosen(fit) == ["Agriculture", "Education"]


@pytest.mark.filterwarnings("error")
def test_a_full_set_of_dummies_in_a_group_is_its_factor():
    dummies = pd.get_dummies(FRAME)
    labels = [name.split("_")[0] for name in dummies]
    fit = BestSubsetRegressor(groups=labels).fit(dummies, AMOUNT)
    expected = BestSubsetRegressor().fit(FRAME, AMOUNT)
    assert fit.criterion_ == pytest.approx(expected.criterion_)
    np.testing.assert_allclose(fit.predict(dummies), expected.predict(FRAME))


def test_coefficients_are_named_by_level():
    fit = BestSubsetRegressor().fit(FRAME, AMOUNT)
    coef = pd.Series(fit.coef_, fit.coef_names_)
    expected = sr.lm("y ~ a + town + code", FRAME.assign(y=AMOUNT)).params.iloc[1:]
    assert coef[coef != 0].to_dict() == pytest.approx(expected.to_dict())


def test_wide_data_keep_to_half_the_rows():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({f"f{j}": rng.permutation(list("pqr") * 4) for j in range(7)})
    fit = BestSubsetRegressor(penalty=0).fit(frame, rng.normal(size=12))
    assert np.count_nonzero(fit.coef_) == 4


def as_polars(frame):
    columns = {name: frame[name].tolist() for name in frame}
    code = pl.col("code").cast(pl.String).cast(pl.Enum(["10", "20", "30"]))
    return pl.DataFrame(columns).with_columns(code, pl.col("idle").cast(pl.Categorical))


@pytest.mark.parametrize("output", ["pandas", "polars"])
@pytest.mark.parametrize("container", [pd.DataFrame, as_polars])
def test_factors_stay_factors_through_a_selector(container, output):
    frame = container(FRAME)
    pipeline = make_pipeline(BestSubsetSelector(), BestSubsetRegressor(size=3))
    pipeline.set_output(transform=output).fit(frame, AMOUNT)
    assert list(pipeline[0].transform(frame).columns) == ["a", "town", "code"]
    expected = naive_fit("gaussian", ["a", "town", "code"])[0]
    np.testing.assert_allclose(pipeline.predict(frame), expected.predict())


@pytest.mark.parametrize("container", [pd.DataFrame, as_polars])
def test_chosen_numbers_come_out_as_floats(container):
    kept = BestSubsetSelector(1, include="a").fit_transform(container(FRAME), AMOUNT)
    assert kept.dtype == float and np.array_equal(kept, FRAME[["a"]])


def test_new_rows_are_matched_by_level_and_not_by_code():
    fit = BestSubsetRegressor().fit(FRAME, AMOUNT)
    reordered = FRAME.assign(code=FRAME["code"].cat.reorder_categories([30, 10, 20]))
    for frame in (reordered, FRAME.astype({"code": int}), as_polars(FRAME)):
        np.testing.assert_allclose(fit.predict(frame[:2]), fit.predict(FRAME)[:2])


def test_a_new_level_is_refused_only_where_it_needs_a_coefficient():
    fit = BestSubsetRegressor().fit(FRAME, AMOUNT)
    np.testing.assert_array_equal(fit.predict(FRAME.assign(idle="new")), fit.predict(FRAME))
    with pytest.raises(ValueError, match="'town' has the new level 'Derby'"):
        fit.predict(FRAME.assign(town="Derby"))


def test_a_factor_of_one_level_keeps_its_place():
    with pytest.warns(sr.DataWarning, match="Constant.*'b'"):
        fit = BestSubsetRegressor().fit(FRAME.assign(b="same"), AMOUNT)
    assert chosen(fit) == ["a", "town", "code"]


def test_text_that_spells_numbers_is_read_as_numbers():
    with pytest.warns(sr.DataWarning, match="'Education' is text"):
        fit = BestSubsetRegressor().fit(X.astype({"Education": str}), Y)
    np.testing.assert_allclose(fit.coef_, BestSubsetRegressor().fit(X, Y).coef_)


def test_the_selector_takes_integers_as_classes_only_when_told():
    codes = pd.Series(pd.factorize(RESPONSES["multinomial"])[0])
    nominal = BestSubsetClassifier().fit(FRAME, codes).criterion_
    linear = BestSubsetRegressor().fit(FRAME, codes).criterion_
    with pytest.warns(sr.DataWarning, match="family='multinomial'"):
        assert BestSubsetSelector().fit(FRAME, codes).criterion_ == linear
    assert BestSubsetSelector(family="gaussian").fit(FRAME, codes).criterion_ == linear
    assert BestSubsetSelector(family="multinomial").fit(FRAME, codes).criterion_ == nominal
    assert BestSubsetSelector().fit(FRAME, codes.astype("category")).criterion_ == nominal


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        (dict(include="twon"), {}, "include names 'twon'.*'town'"),
        (dict(include=[6]), {}, "include contains 6.*from 0"),
        (dict(include=["a", "b"], size=1), {}, "size is 1.*include"),
        (dict(include=["a", "b"], max_size=1), {}, "max_size is 1.*include"),
        (dict(size=3, max_size=2), {}, "size is 3, but max_size is 2"),
        (dict(max_size=-1), {}, "max_size must be"),
        (dict(groups=["a", "b"]), {}, "groups.*list of lists"),
        (dict(groups=[["a", "b"], ["b", "c"]]), {}, "'b' in two groups"),
        (dict(family="cox"), {}, "family must be one of.*'cox'"),
        (dict(family="binomial"), {}, "'binomial', but y has 150 values"),
        (dict(family="multinomial"), {}, "too many for classes"),
        (dict(family="gaussian"), dict(y=RESPONSES["multinomial"]), "y has labels"),
        ({}, dict(y=RESPONSES["multinomial"].shift()), "y contains NaN"),
        ({}, dict(sample_weight=[1, 2]), r"sample_weight has the shape \(2,\)"),
        ({}, dict(sample_weight=-np.ones(150)), "sample_weight has the value -1"),
        ({}, dict(X=FRAME.assign(town=FRAME["town"].shift())), "'town' has missing values"),
    ],
)
def test_bad_input_is_named(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        BestSubsetSelector(**options).fit(**dict(X=FRAME, y=AMOUNT) | arguments)


@pytest.mark.parametrize("kind", KINDS)
def test_a_pickle_without_the_later_attributes_works(kind):
    fit = kind(2).fit(X, Y > 70)
    method = "transform" if kind is BestSubsetSelector else "predict"
    expected = getattr(fit, method)(X)
    for name in ("include", "groups", "max_size", "family", "criterion_", "_levels"):
        vars(fit).pop(name, None)
    opened = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(getattr(opened, method)(X), expected)
    assert repr(opened) == repr(clone(opened)) == f"{kind.__name__}(size=2)"
