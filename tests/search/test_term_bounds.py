"""Each bound of the term search, against deviances that an independent fitter gives."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import subsetreg as sr
from subsetreg.families.family import Family
from subsetreg.jit import kernel
from subsetreg.search.pool import Pool, Ranking
from subsetreg.search.problem import Solutions
from subsetreg.search.terms import bounds
from subsetreg.search.terms.branching import approach
from subsetreg.solvers.glm import Fitter
from subsetreg.solvers.glm_data import new_glm_data
from subsetreg.solvers.irls import find_rank, new_fit
from tests import naive
from tests.untidy import FAMILIES, keeps_hierarchy, untidy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CURVED = [family for family in FAMILIES if family not in ("gaussian", "Gamma(link=log)")]
SEEDS = st.integers(0, 10**6)


def kernel_data(x, y, family, weights, offset=0.0):
    factor = np.linalg.qr(x * np.sqrt(weights)[:, None], mode="r")
    return new_glm_data(x, y, weights, np.zeros(len(y)) + offset, Family.read(family), factor, True)


@pytest.mark.parametrize("family", CURVED)
def test_a_row_loses_curvature_no_faster_than_its_fades_say(family):
    etas = np.geomspace(0.01, 30, 40) if family == "Gamma" else np.linspace(-36, 12, 145)
    responses = [0, 0.3, 1] if family.startswith("binomial") else [1, 7]
    eta, y = np.array(list(itertools.product(etas, responses))).T
    data = kernel_data(np.ones((len(y), 1)), y, family, np.ones(len(y)), eta)
    rows = Fitter(data, new_fit(data, 1)).rows_at(np.array([0]), np.zeros(1))
    loss, slope, bend = naive.row_losses(family, y, eta)
    np.testing.assert_allclose([-rows.score, rows.curvature], [slope, bend], 1e-7, 1e-14)
    for move in np.geomspace(1e-2, 30, 30) * [[-1], [1]]:
        for d in move:
            t = abs(d) * (rows.decay_up if d > 0 else rows.decay_down) + 1e-6
            least = loss / 2 + slope * d + bend * d * d * (np.expm1(-t) + t) / t**2
            moved = naive.row_losses(family, y, eta + d)[0] / 2
            assert not (moved < least - 1e-9 * (1 + np.abs(least))).any()


def test_the_chord_and_the_damping_keep_to_the_conjugate():
    t = np.linspace(1e-3, 1 - 1e-9, 2000)
    assert (2 * ((1 - t) * np.log1p(-t) + t) / t**2 <= bounds.chord(t) + 1e-12).all()
    for reach in np.geomspace(0.02, 1e4, 500):
        share = bounds._damping(reach)
        assert share * reach <= 1 + 1e-12 and share * bounds.chord(share * reach) <= 1 + 1e-12


@kernel
def bound_and_efficiency(data, fit, sphere, first, slack):
    find_rank(data, fit, True)
    approach(data, fit, fit.step, False, np.inf, -np.inf)
    lower = bounds.certify(data, fit)
    if lower == -np.inf:
        return lower, 0.0
    return lower, bounds.bound_by_quadratic(data, fit, sphere, first, lower + slack)


@pytest.mark.slow
@pytest.mark.parametrize("family", CURVED)
def test_a_rough_fit_and_its_quadratic_lie_below_the_deviance_of_every_subset(family):
    checked = 0
    for seed in range(12):
        table = untidy(seed, family, rows=150)
        y, weights = table.frame["y"].to_numpy(), table.frame["w"].to_numpy(float)
        fixed = np.column_stack([np.ones(len(y)), table.block("rare"), table.block("giveaway")])
        free = table.frame[["a", "b", "x0", "skewed"]].to_numpy()
        data = kernel_data(np.hstack([fixed, free]), y, family, weights)
        k, first, slack = len(data.x), fixed.shape[1], [3.0, 30.0, np.inf][seed % 3]
        fit = new_fit(data, k)
        fit.count, fit.columns[:k] = k, range(k)
        lower, efficiency = bound_and_efficiency(data, fit, bounds.new_sphere(fit), first, slack)
        factor = np.nan_to_num(np.tril(fit.hessian[:k, :k]), posinf=0).T
        effects = factor @ (fit.beta + fit.step)[:k]
        for kept in map(np.array, itertools.product([False, True], repeat=4)):
            deviance = naive.glm_deviance(np.hstack([fixed, free[:, kept]]), y, family, weights)[0]
            assert lower <= deviance
            if efficiency:
                columns = factor[first:, first:][:, kept]
                rest = effects[first:] - columns @ np.linalg.lstsq(columns, effects[first:])[0]
                bound = fit.loss - fit.decrement + efficiency * rest @ rest
                assert min(bound, lower + slack) <= deviance + 1e-7
                checked += bound > lower + 1
    assert checked > 50


def assert_equals_brute_force(table, family, most=None, **options):
    y, weights = table.frame["y"].to_numpy(), table.frame["w"].to_numpy()
    fits = naive.all_deviances(table.blocks, y, family, weights, keeps_hierarchy, most)
    options |= dict(weights="w", nmax=most or 99)
    for nbest in (1, 4):
        sizes = sorted({len(subset) for subset in fits})
        ranked = [sorted(d for s, (d, _) in fits.items() if len(s) == size) for size in sizes]
        by_size = sr.glmSubsets(table.formula, table.frame, family, nbest=nbest, **options)
        expected = [deviance for deviances in ranked for deviance in deviances[:nbest]]
        np.testing.assert_allclose(by_size.to_frame()["deviance"], expected, 1e-6, 1e-6)

        best = sr.glmSelect(table.formula, table.frame, family, nbest=nbest, penalty=3, **options)
        model = best._space.model
        expected = sorted(
            model.neg2_loglike(d) + 3 * (k + model.has_dispersion) for d, k in fits.values()
        )
        np.testing.assert_allclose(best.submodel["IC"], expected[:nbest], 1e-7, 1e-5)
        assert by_size.optimal and best.optimal


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=6)
@given(seed=SEEDS)
def test_nested_factors_empty_cells_and_separation_equal_brute_force(family, seed):
    assert_equals_brute_force(untidy(seed, family), family)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("rows", [25, 60])
def test_few_of_many_terms_equal_brute_force(family, rows):
    table = untidy(rows + len(family), family, terms=24, rows=rows)
    singles = [term for term in table.terms if table.block(term).shape[1] == 1]
    assert_equals_brute_force(table._replace(terms=singles), family, most=2)


@pytest.mark.interpreted
def test_rows_that_repeat_are_merged_without_loss():
    table = untidy(3, "binomial", rows=400)
    assert_equals_brute_force(table._replace(terms=["town", "kind", "phone", "rare"]), "binomial")


@pytest.mark.interpreted
def test_endless_ties_among_perfect_fits_do_not_hide_a_smaller_model():
    engine = SimpleNamespace(
        sizes=np.arange(21), min_loss=1e-12, most_ties=5, tie_tolerance=np.zeros_like
    )
    scale = SimpleNamespace(score=lambda k, loss: loss + 2 * k, loss=lambda k, score: score - 2 * k)
    masks = np.array([np.roll(np.arange(20) < 10, shift) for shift in range(20)])
    perfect = Solutions(masks, np.full(20, 10), np.full(20, engine.min_loss))
    pool = Pool(engine, [Ranking(np.zeros(21, int), 1, scale)], perfect)
    np.testing.assert_allclose(pool.cutoff[8:11], [4, 2, -np.inf], 1e-6)
