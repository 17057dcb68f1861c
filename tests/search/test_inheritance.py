"""What a node takes over from its parent equals what it would compute afresh."""

import numpy as np
import pandas as pd
import pytest

import subsetreg as sr
from subsetreg.search import driver
from subsetreg.search.ols import bounds
from subsetreg.search.ols.engine import GramWalk
from subsetreg.search.terms.engine import TermWorker
from subsetreg.search.tree import POSITIONS
from tests.naive import correlated


@pytest.fixture(autouse=True)
def short_slices(monkeypatch):
    for name in ("SHORTEST_SLICE", "LONGEST_SLICE", "SHORT_SEARCH"):
        monkeypatch.setattr(driver, name, 500)


def neighbouring(seed, n, p):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)).cumsum(axis=1)
    return x, x[:, ::5].sum(axis=1) + 5 * rng.normal(size=n)


def inherited_and_dense(path, parent, child, m, whole):
    """Return a child's product with its parent's dual point, by the kernel's way and by NumPy."""
    inverse = path.inverse[parent, :whole, :whole].copy()
    np.fill_diagonal(inverse, path.diagonal[parent, :whole])
    edge = inverse[m, :m]
    dropped = inverse[:m, :m] - np.outer(edge, edge) / inverse[m, m]
    path.scratch[bounds.SCALE, :m] = edge / inverse[m, m]
    path.diagonal[child, :m] = dropped.diagonal()
    bounds._inherit_image(path, parent, child, m, whole, 0.5)
    stiffened = dropped + 0.5 * np.diag(dropped.diagonal())
    return path.scratch[bounds.IMAGE, :m], stiffened @ path.dual[parent, :m]


@pytest.mark.parametrize("seed", range(3))
def test_an_inherited_image_equals_the_dense_product(monkeypatch, seed):
    advance = GramWalk.advance
    pairs = []

    def checked(walk, budget):
        work = advance(walk, budget)
        if walk.busy and len(pairs) < 40:
            depth = walk.tree.depth[0]
            parent, child = walk.tree.slot[depth : depth + 2]
            whole = walk.tree.node[parent, POSITIONS]
            path = bounds.Path(*(np.copy(part) for part in walk.path))
            pairs.append(inherited_and_dense(path, parent, child, whole - 2, whole))
        return work

    monkeypatch.setattr(GramWalk, "advance", checked)
    sr.lmSubsets_fit(*neighbouring(seed, 60, 26), n_jobs=1)
    assert len(pairs) == 40
    for inherited, dense in pairs:
        np.testing.assert_allclose(inherited, dense, atol=1e-9 * np.abs(dense).max())


def test_a_part_that_changes_hands_keeps_its_start(monkeypatch):
    x, y = correlated(0, 150, 14, shared=1)
    frame = (
        pd.DataFrame(x).add_prefix("x").assign(y=1.0 * (y + y.std() * np.cos(np.arange(150)) > 0))
    )
    alone = sr.glmSelect("y ~ .", frame, "binomial", nbest=5, n_jobs=1)
    load = TermWorker.load
    starts = []

    def noted(worker, part, limit):
        parts = load(worker, part, limit)
        if part.start is not None:
            stack = worker.walk.stack
            starts.append(stack.warm[0] and np.array_equal(stack.start[0], part.start))
        return parts

    monkeypatch.setattr(TermWorker, "load", noted)
    shared = sr.glmSelect("y ~ .", frame, "binomial", nbest=5, n_jobs=3)
    assert starts and all(starts)
    pd.testing.assert_frame_equal(shared.submodel, alone.submodel)
    pd.testing.assert_frame_equal(shared.subset, alone.subset)
