"""The design that is built at once from plain columns equals the one built column by column."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import subsetreg as sr
from subsetreg.design import build, frames
from subsetreg.design.parser import NameNodes
from subsetreg.design.rows import RowOptions


def table(rows=30):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 40))).add_prefix("x")
    frame.insert(3, "y", rng.normal(size=rows))
    frame.insert(5, "odd name", rng.integers(0, 9, rows))
    frame.insert(9, "id", np.arange(rows))
    return frame.assign(w=rng.integers(0, 3, rows).astype(np.float32))


def described(design):
    spec = design.spec
    return dict(
        x=design.x,
        order=design.x.flags.f_contiguous,
        y=design.y,
        weights=design.weights,
        offset=design.offset,
        rows=design.data_rows,
        dropped=design.dropped,
        labels=design.labels,
        terms=spec.term_labels,
        assign=spec.assign,
        numbers=list(spec.terms),
        nodes=[str(node) for node in spec.variables],
        contrasted=spec.contrasted,
        variables=dict(design.variables),
        mentioned=design.mentioned,
        positional=spec.positional,
    )


def assert_built_alike(monkeypatch, make, at_once=True):
    def built():
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            return make(), sorted(str(one.message) for one in said)

    fast, fast_warnings = built()
    monkeypatch.setattr(build, "read_bulk", lambda *_: None)
    slow, slow_warnings = built()
    assert isinstance(fast.spec.variables, NameNodes) == at_once
    assert fast_warnings == slow_warnings
    np.testing.assert_equal(described(fast), described(slow))
    np.testing.assert_equal(described(pickle.loads(pickle.dumps(fast))), described(slow))


OPTIONS = [
    {},
    dict(weights="w"),
    dict(weights="w", drop_weightless=True),
    dict(subset=[5, 2, 2, *range(8, 29)], offset="x2"),
]
FORMULAS = ["y ~ .", "y ~ . - 1", "exp(y) ~ . - id - x7 + offset(x1)", "I(y + x0) ~ . + 0 - w"]


@pytest.mark.slow
@pytest.mark.parametrize("cells", [1 << 20, 30 * 16, 1])
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("formula", FORMULAS)
def test_a_formula_of_plain_columns(monkeypatch, formula, options, cells):
    monkeypatch.setattr(frames, "MOST_CELLS", cells)
    frame = table()
    frame.loc[11, "y"] = np.nan
    assert_built_alike(
        monkeypatch, lambda: build.from_formula(formula, frame, RowOptions(**options))
    )


def test_text_may_be_the_response_or_removed(monkeypatch):
    frame = table().assign(site=list("abc") * 10)
    assert_built_alike(monkeypatch, lambda: build.from_formula("y ~ . - site", frame))


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ . - x8"])
def test_a_missing_predictor_is_left_to_the_general_way(monkeypatch, formula):
    frame = table()
    frame.loc[4, "x8"] = np.nan
    assert_built_alike(monkeypatch, lambda: build.from_formula(formula, frame), at_once=False)


@pytest.mark.parametrize("kind", [pd.DataFrame, np.asarray, np.asfortranarray, sparse.csr_array])
def test_a_matrix(monkeypatch, kind):
    frame = table()
    x = kind(frame.drop(columns="y").astype(float))
    assert_built_alike(monkeypatch, lambda: build.from_matrix(x, frame["y"].to_numpy()))


def test_the_design_is_no_view_of_the_data():
    x = np.asfortranarray(table().to_numpy())
    assert not np.shares_memory(build.from_matrix(x, x[:, 0], intercept=False).x, x)


def test_an_infinite_value_is_named():
    frame = table()
    frame.loc[4, "x8"] = np.inf
    with pytest.raises(ValueError, match="'x8' has an infinite value in row 4"):
        build.from_formula("y ~ . - id", frame)


def test_a_refit_on_available_rows_lacks_those_without_a_response():
    frame = table()[["y", "x0", "x1"]].copy()
    frame.loc[4, "y"] = np.nan
    assert sr.lmSubsets("y ~ .", frame).refit(size=2, rows="available").nobs == 29


def test_a_sparse_matrix_too_large_to_make_dense_is_refused_with_the_cure():
    x = sparse.csr_array((10**6, 10**7))
    with pytest.raises(ValueError, match="x is a sparse matrix.*Keep only the columns"):
        sr.lmSubsets_fit(x, np.zeros(10**6))


@pytest.mark.parametrize("bad", [None, 0, 17, 39])
@pytest.mark.parametrize("cells", [1, 30 * 16])
@pytest.mark.parametrize("as_frame", [False, True])
def test_threads_copy_every_block_and_see_every_gap(monkeypatch, as_frame, cells, bad):
    monkeypatch.setattr(frames, "MOST_CELLS", cells)
    x = np.random.default_rng(1).normal(size=(30, 40))
    x[:, 20] = np.nan  # not asked for
    if bad is not None:
        x[-1, bad] = np.inf
    store = frames.FrameStore(pd.DataFrame(x)) if as_frame else frames.ColumnStore(x.T)
    positions = np.delete(np.arange(40), [3, 20])
    out = np.zeros((len(positions), 30))
    assert frames.copy_finite(store, positions, out, n_jobs=3) == (bad is None)
    if bad is None:
        np.testing.assert_array_equal(out, x[:, positions].T)
