"""No choice depends on a unit, an origin or a label."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import subsetreg as sr

pytestmark = pytest.mark.filterwarnings("ignore::subsetreg.SubsetregWarning")

RIGHT = "a + b + c + f + h + a:f"
MODELS = {
    "gaussian": ("amount", ""),
    "gaussian(link=log)": ("amount", ""),
    "binomial": ("event", ""),
    "binomial(link=probit)": ("event", ""),
    "binomial(link=cloglog)": ("event", ""),
    "poisson": ("count", ""),
    "Gamma": ("amount", ""),
    "Gamma(link=log)": ("amount", ""),
    "inverse.gaussian(link=log)": ("amount", ""),
    "negative.binomial": ("count", ""),
    "negative.binomial(theta=3)": ("count", ""),
    "quasipoisson": ("amount", ""),
    "quasipoisson(link=sqrt)": ("amount", ""),
    "quasibinomial": ("share", ""),
    "cox": ("Surv(time, event)", " + strata(s)"),
    "multinomial": ("kind", ""),
    "ordinal": ("grade", ""),
    "gaussian ": ("amount", " + (1 | g)"),
    "poisson ": ("count", " + (1 | g)"),
    "binomial ": ("event", " + (1 | g)"),
}
UNITS = st.sampled_from([1e-15, 1e-6, 1e-3, 1e3, 1e9])
ORIGINS = st.sampled_from([-50, 2000, 1e5])  # in units of the column's spread


def table(seed, n=150):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    frame["b"] += frame["a"] / 2
    for name, levels in dict(f=3, h=4, s=2, g=10).items():
        frame[name] = pd.Categorical.from_codes(
            rng.integers(levels, size=n), list("pqrstuvwxy"[:levels])
        )
    eta = 0.5 * frame["a"] + 0.2 * frame["c"] + 0.5 * (frame["f"] == "q")
    eta += 0.4 * rng.normal(size=10)[frame["g"].cat.codes]
    grade = pd.qcut(2 * eta + rng.logistic(size=n), 3, labels=["1", "2", "3"])
    return frame.assign(
        amount=rng.gamma(8, np.exp(eta / 2)),
        event=2 * eta + rng.logistic(size=n) > 0,
        count=rng.negative_binomial(3, 3 / (3 + np.exp(1 + eta))),
        share=1 / (1 + np.exp(rng.normal(size=n) - eta)),
        time=np.ceil(100 * rng.exponential(np.exp(-eta))),
        grade=grade,
        kind=grade.cat.as_unordered(),
    )


def relabelled(frame, seed):
    """Rename and reorder the levels of every factor that has no order."""
    rng = np.random.default_rng(seed)
    changed = {}
    for name in ("f", "h", "s", "g", "kind"):
        levels = frame[name].cat.categories
        renamed = frame[name].cat.rename_categories([f"L{j}" for j in rng.permutation(len(levels))])
        changed[name] = renamed.cat.reorder_categories(np.roll(renamed.cat.categories, 1))
    return frame.assign(**changed)


def ranking(frame, family):
    response, fixture = MODELS[family]
    found = sr.glmSelect(f"{response} ~ {RIGHT}{fixture}", frame, family, penalty="AIC", nbest=4)
    table = found.to_frame()
    return table["variables"].tolist(), table["IC"] - table["IC"].min()


@pytest.mark.slow
@pytest.mark.parametrize("family", MODELS)
@settings(max_examples=4)
@given(seed=st.integers(0, 1000), units=st.tuples(UNITS, UNITS, UNITS), origin=ORIGINS)
def test_units_origins_and_labels_never_change_the_choice(family, seed, units, origin):
    frame = table(seed)
    changed = relabelled(frame, seed).assign(
        a=(frame["a"] + origin / 100) * units[0],
        c=(frame["c"] + origin) * units[1],
        time=(frame["time"] + 100 * abs(origin)) * units[2],
        amount=frame["amount"] * units[2],
    )
    (got, got_excess), (right, right_excess) = ranking(changed, family), ranking(frame, family)
    assert got == right
    assert_allclose(got_excess, right_excess, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["gaussian", "binomial", "poisson", "cox", "ordinal", "multinomial"]
)
@pytest.mark.parametrize("forced", ["g", "g + g:c"])
def test_the_error_for_new_groups_ignores_the_baseline(family, forced):
    frame = table(1, 300)
    folds = frame["g"].cat.codes % 3

    def errors(data):
        formula = f"{MODELS[family][0]} ~ a + b + c + {forced}"
        found = sr.glmSelect(formula, data, family, include=forced.split(" + "))
        validated = sr.cross_validate(found, folds, groups="g")
        return [*validated.error, validated.selected_error]

    assert_allclose(errors(relabelled(frame, 0)), errors(frame), rtol=1e-4)


def test_a_new_group_is_predicted_as_the_model_without_the_factor_would():
    frame = table(2)
    folds = frame["g"].cat.codes % 3
    with_groups = sr.glmSelect("amount ~ a + g", frame, include=["a", "g"])
    stepped = sr.step("amount ~ a + g", {"lower": "~ a + g"}, data=frame, trace=0)
    without = sr.cross_validate(sr.glmSelect("amount ~ a", frame, include="a"), folds)
    for result in (with_groups, stepped):
        assert sr.cross_validate(result, folds).selected_error == pytest.approx(
            without.selected_error
        )


@pytest.mark.parametrize("taken", [lambda s: s, lambda s: s.refit(), sr.average])
def test_risks_are_relative_to_the_means_of_the_fitted_rows(taken):
    frame = table(3)
    changed = relabelled(frame, 0).assign(a=frame["a"] + 2020, b=frame["b"] - 500)

    def risks(data):
        return taken(
            sr.glmSelect("Surv(time) ~ a + b + c + f", data, "cox", penalty="AIC")
        ).predict(data)

    assert_allclose(risks(changed), risks(frame), rtol=1e-6)
    assert abs(np.log(risks(frame)).mean()) < 0.01


def test_the_intervals_of_averaged_risks_ignore_the_origin():
    frame = table(3)

    def intervals(data):
        averaged = sr.average(sr.glmSelect("Surv(time) ~ a + b + c", data, "cox"))
        return averaged.predict(data, interval="confidence")

    assert_allclose(intervals(frame.assign(b=frame["b"] + 2020)), intervals(frame), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("first", [4 * 10**15, 10**17, 9 * 10**18])
@pytest.mark.parametrize("dtype", ["int64", "Int64", object, "int64[pyarrow]"])
def test_long_identifiers_stay_apart(first, dtype):
    frame = table(4)
    frame["id"] = pd.Series([first + int(code) for code in frame["g"].cat.codes], dtype=dtype)
    for formula, family in [
        ("amount ~ a + factor({})", "gaussian"),
        ("amount ~ a + (1 | {})", "gaussian"),
        ("Surv(time) ~ a + strata({})", "cox"),
    ]:
        got, right = (sr.glm(formula.format(name), family, frame) for name in ("id", "g"))
        assert_allclose(got.predict(frame.head(7)), right.predict(frame.head(7)))
    search = sr.lmSelect("amount ~ a + b - id - g", frame)
    got, right = (search.refit(cov_type="cluster", groups=name).bse for name in ("id", "g"))
    assert_allclose(got, right)


def test_long_identifiers_in_floats_get_a_warning():
    frame = table(4)
    with pytest.warns(sr.DataWarning, match="over 15 digits"):
        sr.lm("amount ~ factor(id)", frame.assign(id=1e17 + 64.0 * frame["g"].cat.codes))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_rs_own_validations_ignore_the_baseline_of_a_level_that_a_fold_lacks(family):
    frame = table(5).sort_values("g")[["a", "g", "count"]]
    frame["count"] += 10 * (frame["g"] == "p")
    changed = frame.assign(g=frame["g"].cat.reorder_categories(list("qrstuvwxyp")))

    def errors(data):
        best = sr.bestglm(data, family, IC="CV", CVArgs=dict(Method="d", K=125, REP=30), rng=1)
        forward = sr.qselection("count ~ .", data, [1, 2], family=family, method="glm")
        return [*best.Subsets["CV"], *forward.to_frame()["deviance"]]

    assert_allclose(errors(changed), errors(frame), rtol=1e-4)
