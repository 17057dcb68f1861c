"""What the multinomial and the ordinal model must both do."""

import io
import pickle
from functools import cache
from itertools import compress, product

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.discrete.discrete_model import MNLogit

import subsetreg as sr

ERRORS = {"ordinal": stats.logistic, "ordinal(probit)": stats.norm}
ERRORS["ordinal(cloglog)"] = stats.gumbel_l
FORMULA = "y ~ a + b + g + a:g"
TERMS = ["a", "b", "total", "g", "a:g"]

both = pytest.mark.parametrize("family", ["multinomial", "ordinal"])
every = pytest.mark.parametrize("family", ["multinomial", *ERRORS])


def table(seed=0, n=160):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, n))
    g = rng.choice(["p", "q", "r"], n)
    codes = np.digitize(a * (g != "r") + b / 2 + rng.logistic(size=n), [-1, 0, 1.5])
    y = pd.Categorical.from_codes(codes, ["none", "mild", "bad", "awful"])
    return pd.DataFrame({"y": y, "a": a, "b": b, "total": a + b, "g": g})


def least_deviance(family, codes, x):
    if family == "multinomial":
        return -2 * MNLogit(codes, np.column_stack([np.ones(len(x)), x])).fit(disp=0).llf

    def deviance(values):
        cuts = np.array([-np.inf, *np.cumsum([values[0], *np.exp(values[1:3])]), np.inf])
        chances = np.diff(
            ERRORS[family].cdf([cuts[codes], cuts[codes + 1]] - x @ values[3:]), axis=0
        )
        return -2 * np.log(chances.clip(1e-300)).sum()

    return optimize.minimize(deviance, np.append(-1, np.zeros(2 + x.shape[1]))).fun


@cache
def brute_force(family, seed):
    """List every subset that respects hierarchy and has full rank, with its AIC."""
    frame = table(seed)
    dummies = np.column_stack([frame["g"] == "q", frame["g"] == "r"])
    columns = {name: frame[[name]].to_numpy() for name in TERMS[:3]} | {"g": dummies}
    columns["a:g"] = columns["a"] * dummies
    rows = []
    for mask in product([0, 1], repeat=5):
        terms = set(compress(TERMS, mask))
        if terms >= {"a", "b", "total"} or ("a:g" in terms and not terms >= {"a", "g"}):
            continue
        x = np.hstack([np.empty((160, 0)), *(columns[term] for term in sorted(terms))])
        deviance = least_deviance(family, frame["y"].cat.codes.to_numpy(), x)
        count = 3 + x.shape[1] * (3 if family == "multinomial" else 1)
        rows.append((terms, len(terms), deviance, deviance + 2 * count))
    return pd.DataFrame(rows, columns=["terms", "size", "deviance", "AIC"])


def search(function, family, seed=0, **options):
    with pytest.warns(sr.DataWarning, match="dependent"):
        return function(f"y ~ {' + '.join(TERMS)}", table(seed), family, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"),
    [("multinomial", 0), ("multinomial", 1), *zip(ERRORS, range(3), strict=True)],
)
def test_the_search_equals_brute_force(family, seed):
    expected = brute_force(family, seed)
    by_size = search(sr.glmSubsets, family, seed)
    best = search(sr.glmSelect, family, seed, penalty="AIC", nbest=6, n_jobs=2)

    assert by_size.optimal
    assert best.optimal
    assert_allclose(by_size.deviance(), expected.groupby("size")["deviance"].min(), rtol=1e-8)
    assert_allclose(best.AIC(None), expected["AIC"].nsmallest(6), rtol=1e-8)


@both
@pytest.mark.parametrize(
    ("options", "allows"),
    [
        ({"include": "g", "exclude": "a:g"}, lambda terms: "g" in terms and "a:g" not in terms),
        ({"limits": {("b", "total"): (0, 0)}}, lambda terms: not terms & {"b", "total"}),
        ({"method": "local"}, lambda terms: True),
        ({"timelimit": 100}, lambda terms: True),
    ],
)
def test_options_give_the_best_allowed_subset(family, options, allows):
    expected = brute_force(family, 0)
    best = search(sr.glmSelect, family, penalty="AIC", **options)

    assert best.AIC() == pytest.approx(expected["AIC"][expected["terms"].map(allows)].min())


@every
def test_weights_are_frequencies(family):
    frame = table()
    counts = np.arange(160) % 4
    frame.loc[0, "b"] = 1e4  # Its weight is 0.
    weighted = sr.glmSubsets(FORMULA, frame, family, weights=counts)
    repeated = sr.glmSubsets(FORMULA, frame.loc[frame.index.repeat(counts)], family)

    assert_allclose(weighted.summary().stats, repeated.summary().stats, rtol=1e-7)
    assert_allclose(weighted.vcov(4), repeated.vcov(4), rtol=1e-6)
    assert_allclose(weighted.fitted(4).sum(axis=1), 1)


@every
def test_the_units_and_origin_of_a_column_do_not_matter(family):
    frame = table()
    moved = frame.assign(a=1e9 + 1e4 * frame["a"], b=1e-9 * frame["b"])
    fits = [sr.glm("y ~ a + b", family, data) for data in (frame, moved)]

    assert_allclose(fits[0].fittedvalues, fits[1].fittedvalues, rtol=1e-7)


@both
def test_excluded_rows_are_padded(family):
    frame = table()
    frame.loc[2, "b"] = np.nan
    frame.loc[5, "y"] = np.nan
    best = sr.glmSelect(FORMULA, frame, family, na_action="na.exclude", subset=frame.index < 150)
    complete = frame[:150].dropna()
    expected = sr.glm(best.formula(1), family, complete).fittedvalues

    pd.testing.assert_frame_equal(best.fitted(), expected.reindex(range(150)))
    assert_allclose(
        best.residuals().dropna(), pd.get_dummies(complete["y"], dtype=float) - expected
    )
    assert best.model_response().tolist() == complete["y"].tolist()


@every
@pytest.mark.parametrize("complete", [True, False])
def test_separation_gives_the_limit_and_a_warning(family, complete):
    frame = table()
    frame["mark"] = frame["y"].cat.codes if complete else 1.0 * (frame["y"] == "awful")
    with pytest.warns(sr.FitWarning, match="separation"):
        best = sr.glmSelect("y ~ b + mark", frame, family, exclude="b")
    counts = frame["y"].value_counts().drop("awful")
    limit = 0 if complete else -2 * counts @ np.log(counts / counts.sum())

    assert best.optimal
    assert best.deviance() == pytest.approx(limit, abs=1e-6)


@both
def test_an_average_weighs_each_models_coefficients_and_probabilities(family):
    frame = table()
    models = sr.glmSelect("y ~ a + b + g", frame, family, penalty="AIC", nbest=8)
    mean = sr.average(models, np.inf)
    weights = np.exp((models.AIC() - models.AIC(None)) / 2)
    weights /= weights.sum()
    expected = sum(w * models.predict(frame, best=j + 1) for j, w in enumerate(weights))

    assert_allclose(mean.coef(), weights @ models.coef(None), atol=1e-9)
    pd.testing.assert_frame_equal(mean.predict(frame), expected)
    with pytest.raises(ValueError, match="interval is 'confidence'"):
        mean.predict(frame, interval="confidence")


@both
def test_leaving_one_out_scores_each_row_by_a_fit_without_it(family):
    frame = table(n=30)
    errors = sr.cross_validate(sr.glmSubsets("y ~ b", frame, family), folds=30, rng=1).error
    chances = [
        sr.glm("y ~ b", family, frame.drop(i)).predict(frame).at[i, frame.at[i, "y"]]
        for i in range(30)
    ]

    assert errors[1] == pytest.approx(-2 * np.log(chances).mean())


@both
def test_resamples_without_a_class_are_skipped(family):
    frame = table()
    frame = frame.drop(frame.index[frame["y"] == "mild"][1:])
    result = sr.stability(sr.glmSelect("y ~ a + b", frame, family), 12, rng=1)

    assert 0 < result.skipped < 12
    assert result.inclusion.index.tolist() == ["a", "b"]


@every
def test_results_and_fits_are_stored(family, tmp_path):
    frame = table()
    best = sr.glmSelect(FORMULA, frame, family)
    fit = sr.step(best.refit(), trace=0)
    buffer = io.BytesIO()
    fit.save(buffer)
    fit.save(tmp_path / "fit")

    for kept in (best, fit, sr.average(best)):
        restored = pickle.loads(pickle.dumps(kept))
        assert repr(restored) == repr(kept)
        assert_allclose(restored.predict(frame), kept.predict(frame))
    for stored in (buffer.getvalue(), (tmp_path / "fit").read_bytes()):
        pd.testing.assert_frame_equal(pickle.loads(stored).anova, fit.anova)


@both
def test_the_plot_shows_the_deviances(family):
    result = sr.glmSubsets(FORMULA, table(), family)
    ax = result.plot(ax=Figure().subplots())

    assert_allclose(ax.lines[0].get_ydata(), result.deviance())


@both
@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda best: best.sigma(), "sigma has no meaning"),
        (lambda best: best.refit().remove_data(), "stored as its data"),
        (lambda best: best.refit().save(io.BytesIO(), remove_data=True), "stored as its data"),
        (lambda best: best.refit().predict(offset=1), "offset goes with new rows"),
        (lambda best: sr.step(best.refit(), scale=2), "scale is 2"),
    ],
)
def test_what_has_no_meaning_is_refused(family, use, message):
    with pytest.raises(ValueError, match=message):
        use(sr.glmSelect(FORMULA, table(), family))


@both
@pytest.mark.parametrize(
    ("formula", "used", "message"),
    [
        ("y ~ a", ["none", "mild", "bad"], "no rows of the class 'awful'"),
        ("y ~ a", ["bad"], "single class"),
        ("b ~ a", ["none", "bad"], r"write factor\(y\)"),
    ],
)
def test_a_bad_response_is_refused(family, formula, used, message):
    frame = table()
    with pytest.raises(ValueError, match=message):
        sr.glmSelect(formula, frame, family, weights=1.0 * frame["y"].isin(used))
