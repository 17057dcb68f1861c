"""lmSubsets with a ridge, against brute force."""

import pickle
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import subsetreg as sr
from subsetreg.linear.lmsubsets import LmSubsets
from subsetreg.models.linear import LinearModel, RidgeModel
from subsetreg.parallel import Control
from subsetreg.search.problem import Solutions
from subsetreg.spaces.diagnostics import reporter_for
from subsetreg.spaces.solve import engine_for
from tests.naive_ridge import ranked, ridge_fit, sample

X, Y = sample(25, 6)
FRAME = pd.DataFrame(X, columns=list("abcdef")).assign(y=Y)


@pytest.fixture(scope="module")
def found():
    return sr.lmSubsets("y ~ .", FRAME, ridge=0.2, nbest=2)


def names(subset, intercept=True):
    return ["(Intercept)"] * intercept + [f"V{j + 1}" for j in subset]


@pytest.mark.slow
@settings(max_examples=30)
@given(
    seed=st.integers(0, 1000),
    rows=st.sampled_from([5, 30]),
    ridge=st.sampled_from([1e-3, 0.3, 50]),
    intercept=st.sampled_from(["in", "absent", "excluded"]),
    weighted=st.booleans(),
    forced=st.sampled_from([(), (4,)]),
)
def test_every_subset_and_its_fit_equal_brute_force(seed, rows, ridge, intercept, weighted, forced):
    x, y = sample(rows, 7, seed)
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.2, 3, rows) * (np.arange(rows) > 0) if weighted else None
    offset = rng.normal(size=rows)
    centred = intercept == "in"
    result = sr.lmSubsets(
        x,
        y + offset,
        weights=weights,
        offset=offset,
        intercept=intercept != "absent",
        include=names(forced, False) or None,
        exclude=["V6", *["(Intercept)"] * (intercept == "excluded")],
        nmax=6 + centred,
        nbest=2,
        ridge=ridge,
    )
    assert result.optimal and isinstance(result, LmSubsets)
    assert result.size.tolist() == list(range(1 + len(forced) + centred, 7 + centred))
    for row in result.to_frame().itertuples():
        options = {"weights": weights, "intercept": centred}
        subset, fit = ranked(x, y, row.size - centred, ridge, forced, [5], **options)[row.rank - 1]
        place = {"size": row.size, "best": row.rank}
        assert row.variables == names(subset, centred)
        losses = [
            row.loss,
            result.deviance(**place),
            row.RSS,
            result.rss[row.rank - 1, row.size - 1],
        ]
        assert_allclose(losses, [fit.loss, fit.loss, fit.rss, fit.rss], rtol=1e-7)
        assert_allclose(result.coef(**place), fit.coef, rtol=1e-7)
        assert_allclose(result.residuals(**place), y - fit.fitted, atol=1e-8)
        assert_allclose(result.vcov(**place), fit.vcov, rtol=1e-6)
        assert_allclose(result.sigma(**place) ** 2, fit.variance, rtol=1e-6)


def test_three_hundred_columns_equal_brute_force():
    x, y = sample(20, 300)
    unit = (x - x.mean(axis=0)) / x.std(axis=0) / np.sqrt(20)
    gram = unit.T @ unit + 0.1 * np.eye(300)
    pairs = np.column_stack(np.triu_indices(300, 1))
    products = (unit.T @ y)[pairs]
    slopes = np.linalg.solve(gram[pairs[:, :, None], pairs[:, None]], products[..., None])[..., 0]
    best = pairs[(slopes * products).sum(axis=1).argmax()]
    result = sr.lmSubsets(x, y, nmax=3, ridge=0.1)
    fit = ridge_fit(x[:, best], y, 0.1)
    assert result.variable_names(size=3) == names(best)
    assert_allclose(result.deviance(size=3), fit.loss)
    assert_allclose(result.predict(x, size=3), fit.fitted)


@pytest.mark.parametrize("centred", [True, False])
def test_a_wide_model_finds_constants_and_fits_all_columns_without_their_factor(centred):
    x, y = sample(12, 400)
    weights = np.arange(12.0)
    x[:, 7] = 0
    x[1:, 8] = 3  # It varies only in a row of no weight.
    x[:-1, 9] = 3
    plain = sr.lmSubsets(x, y, weights=weights, intercept=centred, nmax=2, exclude=["V8", "V9"])
    model = RidgeModel(LinearModel(plain._space.model.design), 0.5, centred)
    kept = model.independent(np.arange(400 + centred))
    flat = [7, 8] if centred else [7]
    assert (np.setdiff1d(np.arange(400 + centred), kept) - centred).tolist() == flat
    fit = ridge_fit(np.delete(x, flat, axis=1), y, 0.5, weights, centred)
    assert_allclose(model.deviance(kept), fit.loss)
    assert "_whole_factor" not in vars(model)


def test_sizes_reach_the_number_of_rows_only_when_asked():
    x, y = sample(5, 8)
    assert sr.lmSubsets(x, y, ridge=1).size.tolist() == [2, 3, 4]
    assert sr.lmSubsets(x, y, ridge=1, nmin=6).size.tolist() == [6]
    assert sr.lmSubsets(x, y, ridge=1, nmax=20).size.tolist() == list(range(2, 10))


@pytest.mark.parametrize("ridge", [1e-6, 1, 1e10])
def test_a_constant_is_left_out_and_duplicates_share_their_effect(ridge):
    frame = FRAME[["a", "b", "y"]].assign(twin=FRAME["a"], flat=0.1)
    with pytest.warns(sr.DataWarning, match="columns: 'flat'"):
        result = sr.lmSubsets("y ~ .", frame, ridge=ridge)
    assert result.size.tolist() == [2, 3, 4]
    assert_allclose(result.coef(size=4), ridge_fit(X[:, [0, 1, 0]], Y, ridge).coef, rtol=1e-6)


def test_a_tolerance_keeps_its_promise():
    x, y = sample(30, 9)
    least = ridge_fit(x, y, 0.1).loss
    for row in sr.lmSubsets(x, y, ridge=0.1, tolerance=0.5).to_frame().itertuples():
        best = ranked(x, y, row.size - 1, 0.1)[0][1].loss
        assert best - 1e-9 <= row.loss <= least + 1.5 * (best - least) + 1e-9


def test_a_dask_frame_and_a_bare_matrix_agree_with_the_frame(found):
    import dask.dataframe as dd

    parted = sr.lmSubsets("y ~ .", dd.from_pandas(FRAME, npartitions=2), ridge=0.2, nbest=2)
    pd.testing.assert_frame_equal(parted.summary().stats, found.summary().stats)
    assert_allclose(parted.refit(size=3).predict(FRAME), found.fitted(size=3))
    assert str(parted.refit(size=3)) == str(found.refit(size=3))
    bare = sr.lmSubsets_fit(np.column_stack([np.ones(25), X]), Y, ridge=0.2, nbest=2)
    assert_allclose(bare.rss, found.rss)


def test_no_ridge_is_the_plain_result():
    zero = sr.lmSubsets("y ~ .", FRAME, ridge=0)
    assert type(zero) is LmSubsets and zero.ridge == 0
    assert zero.to_frame().equals(sr.lmSubsets("y ~ .", FRAME).to_frame())


@pytest.mark.parametrize("ridge", [[0.1, 1], np.ones(2), -1, np.nan, np.inf, True, None, "1"])
def test_a_bad_ridge_is_refused(ridge):
    cure = "cross_validate" if np.ndim(ridge) else "at least 0"
    with pytest.raises((TypeError, ValueError), match=f"ridge must be .*{cure}"):
        sr.lmSubsets_fit(X, Y, ridge=ridge)


NEED_A_CRITERION = {
    "AIC": lambda m: m.AIC(),
    "BIC": lambda m: m.BIC(size=3),
    "logLik": lambda m: m.logLik(),
    "size=BIC": lambda m: m.coef(size="BIC"),
    "size=Cp": lambda m: m.predict(FRAME, size="Cp"),
    "refit": lambda m: m.refit(),
    "predict": lambda m: m.predict(FRAME),
    "fitted": lambda m: m.fitted(),
    "plot": lambda m: m.plot("AIC"),
    "image": lambda m: m.image(hilite=1, hilite_penalty="BIC"),
    "lmSelect": sr.lmSelect,
    "function": lambda m: sr.lmSubsets_select(m, lambda size, rss: rss),
    "average": sr.average,
    "stability": sr.stability,
    "penalty": lambda m: sr.cross_validate(m, penalty="AIC"),
    "step": lambda m: sr.step(m.refit(size=3), trace=0),
    "dredge": lambda m: sr.dredge(m.refit(size=3)),
    "aic": lambda m: m.refit(size=3).aic,
}


@pytest.mark.parametrize("use", NEED_A_CRITERION.values(), ids=NEED_A_CRITERION)
def test_information_criteria_say_that_they_do_not_apply(found, use):
    with pytest.raises(ValueError, match=r"do not apply with a ridge.*cross_validate"):
        use(found)


def test_the_progress_bar_shows_the_loss(found):
    space = found._space
    engine = engine_for(space, 1, Control())
    rows = found._subsets
    leaders = SimpleNamespace(
        solutions=[Solutions(rows.masks, rows.sizes, rows.deviances / engine.unit)]
    )
    shown = reporter_for(space, engine, None, "").best(leaders)
    assert shown == f"best loss {ridge_fit(X, Y, 0.2).loss:.6g}"


def test_one_size_needs_no_naming(found):
    result = sr.lmSubsets("y ~ .", FRAME, ridge=0.2, nmin=4, nmax=4, nbest=2)
    assert_allclose(result.predict(FRAME), found.fitted(size=4))
    assert_allclose(result.refit(best=2).params, found.coef(size=4, best=2))


def test_tables_and_pictures_tell_the_loss_from_the_rss(found):
    table = found.to_frame()
    stats = found.summary().stats
    for other in (stats, found.submodel.dropna()):
        assert_allclose(other[["loss", "RSS"]], table[["loss", "RSS"]])
    assert_allclose(stats["R2"], 1 - table["RSS"] / (25 * Y.var()))
    for text in (repr(found), str(found.summary()), found._repr_html_()):
        assert "loss = RSS + 0.2 *" in text and "BIC" not in text
    assert "loss" in found.to_markdown() and "RSS" in found.to_latex()
    lines = {line.get_label(): line.get_ydata() for line in found.summary().plot().lines}
    assert_allclose(lines["RSS"], table.query("rank == 1")["RSS"])
    assert_allclose(lines["loss: RSS + penalty"], found.deviance())
    assert len(found.image(hilite=1).get_yticks()) == 6
    plt.close("all")


def test_the_refit_is_the_ridge_fit_and_has_no_tests(found):
    subset, expected = ranked(X, Y, 3, 0.2)[0]
    fit = pickle.loads(pickle.dumps(found.refit(size=4)))
    assert_allclose(fit.params, expected.coef)
    assert_allclose(fit.bse**2, expected.vcov.diagonal())
    assert_allclose(fit.fittedvalues + fit.resid, Y)
    assert_allclose(fit.predict(FRAME.iloc[:, subset]), expected.fitted)
    assert_allclose([fit.ssr, fit.deviance, fit.edf], [expected.rss, expected.loss, expected.edf])
    assert "ridge 0.2" in repr(fit) and "Pr(" not in repr(fit.summary())
    for use in (lambda: fit.pvalues, lambda: fit.tvalues, fit.conf_int):
        with pytest.raises(ValueError, match="A ridge fit has no"):
            use()
    with pytest.raises(ValueError, match="Leave cov_type out"):
        found.refit(size=4, cov_type="HC3")


def test_a_refit_on_the_available_rows_keeps_the_ridge():
    gappy = FRAME.assign(f=FRAME["f"].where(FRAME.index > 2))
    fit = sr.lmSubsets("y ~ .", gappy, ridge=0.2, exclude="f").refit(size=6, rows="available")
    assert_allclose(fit.params, ridge_fit(X[:, :5], Y, 0.2).coef)
