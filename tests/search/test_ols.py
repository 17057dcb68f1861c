import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import subsetreg as sr
from subsetreg.linalg import qr_factor
from subsetreg.search import driver
from subsetreg.search.ols import engine
from tests.naive import all_rss, correlated, with_intercept

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KINDS = ["plain", "duplicates", "sums", "wide", "ill", "near", "perfect", "almost", "mirrored"]


def problem(kind, seed, p):
    """Return x, y and the relative accuracy that their conditioning allows."""
    rng = np.random.default_rng(seed)
    x, y = correlated(seed, max(p - 2, 4) if kind == "wide" else 30, p, seed % 3, seed % 2)
    condition = 10.0 ** rng.integers(2, 11)
    if kind == "duplicates":
        x[:, -1], x[:, 1] = x[:, 0], 3.0
    elif kind == "sums":
        x[:, 0], x[:, -1] = x[:, 1] - x[:, 2], 2 * x[:, 1]
    elif kind == "ill":
        u, _, vt = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
        x, y = u * np.geomspace(1, 1 / condition, p) @ vt, y + u @ rng.normal(size=p)
    elif kind == "near":
        x[:, 1] = x[:, 0] + (y + rng.normal(size=30)) / condition
    elif kind in ("perfect", "almost"):
        y = x[:, :3].sum(axis=1) + (kind == "almost") * rng.normal(size=30) / condition
    elif kind == "mirrored":  # Each subset ties with its mirror image.
        x, y = np.vstack([x, x[:, ::-1]]), np.tile(y, 2)
    return x, y, 1e-8 + (1e-13 * condition if kind in ("ill", "near", "almost") else 0)


def members(result):
    return [tuple(np.flatnonzero(mask)) for mask in result.subset.dropna().to_numpy(bool)]


@pytest.fixture(
    scope="module", params=[False, True], ids=["as shipped", "split often"], autouse=True
)
def splitting(request):
    """Make small problems take the paths of large ones: splits, slices, local search, threads."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param:
            for name in ("SHORTEST_SLICE", "LONGEST_SLICE", "SHORT_SEARCH"):
                patch.setattr(driver, name, 500)
            patch.setattr(engine, "FEW", 2)
            patch.setattr(engine, "MANY", 4)
        yield


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), p=st.integers(4, 12), nbest=st.sampled_from([1, 3, 70]))
def test_every_size_equals_brute_force(kind, seed, p, nbest):
    x, y, accuracy = problem(kind, seed, p)
    truth = all_rss(with_intercept(x), y, [0])
    result = sr.lmSubsets(x, y, nbest=nbest, n_jobs=2)
    sizes = sorted({len(s) for s in truth if 1 < len(s) < len(y)})
    expected = [
        r for k in sizes for r in sorted(v for s, v in truth.items() if len(s) == k)[:nbest]
    ]
    np.testing.assert_allclose(result.deviance(best=None), expected, accuracy, 1e-20)
    np.testing.assert_allclose([truth[s] for s in members(result)], expected, accuracy, 1e-20)
    assert result.optimal and result.gap == 0
    assert len(set(members(result))) == len(expected)


@pytest.mark.interpreted
@pytest.mark.parametrize("kind", ["duplicates", "mirrored", "perfect"])
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), p=st.integers(4, 9))
def test_ties_go_to_the_earliest_variable(kind, seed, p):
    x, y, _ = problem(kind, seed, p)
    truth = all_rss(with_intercept(x), y, [0])
    ranked = sorted(truth, key=lambda s: (len(s), round(truth[s], 8), s))
    expected = [s for k in range(2, p + 2) for s in [t for t in ranked if len(t) == k][:3]]
    assert members(sr.lmSubsets(x, y, nbest=3, n_jobs=2)) == expected


@pytest.mark.slow
@settings(max_examples=40)
@given(
    kind=st.sampled_from(["plain", "sums", "ill", "near"]),
    seed=st.integers(0, 10**6),
    p=st.integers(6, 11),
    penalty=st.sampled_from([0, 2, 9, "function"]),
)
def test_criteria_and_options_equal_brute_force(kind, seed, p, penalty):
    x, y, accuracy = problem(kind, seed, p)
    rng = np.random.default_rng(seed)
    weights, offset = rng.integers(0, 9, 30) / 2, rng.normal(size=30)
    inside, outside = rng.choice(np.arange(1, p + 1), 2, replace=False)
    root, n = np.sqrt(weights), np.count_nonzero(weights)
    truth = all_rss(with_intercept(x) * root[:, None], (y - offset) * root, [0, inside])
    truth = {s: rss for s, rss in truth.items() if outside not in s and len(s) > 2}
    options = dict(weights=weights, offset=offset, include=inside + 1, exclude=outside + 1, nbest=4)

    def criterion(size, rss):
        if penalty == "function":
            return rss / (n - size) ** 2
        fit = n * (np.log(2 * np.pi * rss / n) + 1) - np.log(weights[weights > 0]).sum()
        return fit + penalty * (size + 1)

    chosen = sr.lmSelect(x, y, penalty=criterion if penalty == "function" else penalty, **options)
    expected = sorted(criterion(len(s), rss) for s, rss in truth.items())[:4]
    np.testing.assert_allclose(chosen.submodel["IC"], expected, accuracy)
    narrow = sr.lmSubsets(x, y, nmin=4, nmax=4, **options)
    expected = sorted(rss for s, rss in truth.items() if len(s) == 4)[:4]
    np.testing.assert_allclose(narrow.deviance(best=None), expected, accuracy)


@pytest.mark.slow
@pytest.mark.interpreted
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), tolerance=st.sampled_from([0.05, 0.5, 5]))
def test_a_tolerance_keeps_its_promise(seed, tolerance):
    x, y = correlated(seed, 30, 12, 2)
    exact, rough = sr.lmSubsets(x, y).deviance(), sr.lmSubsets(x, y, tolerance=tolerance)
    assert (rough.deviance() - exact[-1] <= (1 + tolerance) * (exact - exact[-1]) + 1e-9).all()
    assert (rough.deviance() * (1 - rough.gap) <= exact * (1 + 1e-12)).all()
    best, near = sr.lmSelect(x, y).BIC(), sr.lmSelect(x, y, tolerance=tolerance)
    least = 30 * (np.log(2 * np.pi * exact[-1] / 30) + 1) + 3 * np.log(30)
    assert near.BIC() - least <= (1 + tolerance) * (best - least) + 1e-9
    assert near.BIC() - near.gap <= best + 1e-9 and not near.optimal


@pytest.mark.parametrize("shape", [(5, 9), (700, 6), (140_000, 3), (400, 260)])
def test_reduction_keeps_the_cross_products(shape):
    x, y = correlated(0, *shape)
    weights, data = np.arange(shape[0]) % 3.0, np.column_stack([x, y])
    r = qr_factor(np.asfortranarray(x), y, weights, 2)
    np.testing.assert_allclose(r.T @ r, data.T * weights @ data, 1e-9, 1e-9)
    assert not np.tril(r, -1).any()
