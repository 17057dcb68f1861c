import pickle

import numpy as np
import pandas as pd
import pytest

import subsetreg as sr
from subsetreg.design.build import from_formula
from subsetreg.design.labels import row_labels
from subsetreg.design.rows import RowOptions

D = pd.DataFrame(np.random.default_rng(1).normal(size=(40, 3)), columns=["y", "a", "b"])
D["county"] = np.resize(list("dacb"), 40)
D.loc[[2, 7], "a"] = np.nan
D.index = D.index[::-1] * 3
MASK = np.arange(40) % 5 > 0
USED = D[MASK].dropna()
CODES = pd.factorize(USED["county"], sort=True)[0]


def design(formula="y ~ . - county", data=D):
    return from_formula(formula, data, RowOptions(subset=MASK))


@pytest.mark.parametrize(
    "given",
    ["county", D["county"], list(D["county"]), USED["county"], D["county"][MASK].to_numpy()],
)
def test_labels_may_cover_the_data_or_the_rows_used(given):
    np.testing.assert_array_equal(row_labels(design(), given, "groups"), CODES)


def test_labels_may_be_polars():
    polars = pytest.importorskip("polars")
    given = polars.Series(list(D["county"]))
    np.testing.assert_array_equal(row_labels(design(), given, "groups"), CODES)


def test_large_identifiers_stay_apart():
    given = 2**60 + pd.factorize(D["county"], sort=True)[0]
    np.testing.assert_array_equal(row_labels(design(), given, "groups"), CODES)


@pytest.mark.parametrize("formula", ["y ~ a + county", "y ~ a + factor(county)", "y ~ a - county"])
def test_a_named_column_follows_the_rows_taken(formula):
    rows = np.array([5, 5, 0, 1, 2, 3, 4])
    part = pickle.loads(pickle.dumps(design(formula))).take(rows)
    np.testing.assert_array_equal(row_labels(part, "county", "groups"), CODES[rows])


@pytest.mark.parametrize(
    "start", [lambda: "y ~ . - county", lambda: sr.lm("y ~ . - county", D)], ids=["formula", "fit"]
)
def test_step_keeps_a_removed_column(start):
    fit = sr.step(start(), data=D, scope={"lower": "~ a"}, trace=0)
    expected = pd.factorize(D.dropna()["county"], sort=True)[0]
    np.testing.assert_array_equal(row_labels(fit._model.design, "county", "groups"), expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, 2], "folds has 2 labels.*40 rows.*30 rows used"),
        ("conty", "Did you mean 'county'"),
        (D["county"].where(D["county"] != "a"), "folds has missing values"),
        (D[["y", "b"]], "folds has 2 columns"),
    ],
)
def test_bad_labels_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        row_labels(design(), given, "folds")


def test_a_series_in_another_order_is_warned_of():
    with pytest.warns(sr.DataWarning, match="another order"):
        row_labels(design(), D["county"].sort_index(), "groups")


def test_removed_labels_cost_a_byte_a_row_and_measurements_nothing():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.normal(size=(5000, 3)), columns=["y", "a", "b"])
    kept = from_formula("y ~ . - b - g", data.assign(g=np.arange(5000) % 50)).mentioned
    assert {name: codes.nbytes for name, codes in kept.items()} == {"g": 5000}
