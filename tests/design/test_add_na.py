"""addNA in fits and on new rows. functions.json has R's columns for it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import subsetreg as sr

DATA = pd.DataFrame({"f": ["b", "b", "b", None, "a", "c"] * 2, "y": np.arange(12.0) ** 2})
MEANS = DATA.groupby(DATA["f"].fillna("?"))["y"].transform("mean")


@pytest.mark.parametrize("rows", [slice(None), [3], [5], [5, 3]])
@pytest.mark.parametrize("term", ["addNA(f)", "addNA(f, ifany = TRUE)"])
def test_missing_values_are_predicted_by_their_own_mean(term, rows):
    fit = sr.lm(f"y ~ {term}", DATA)
    assert_allclose(fit.predict(DATA.iloc[rows]), MEANS.iloc[rows])


def test_a_level_called_na_is_kept_apart():
    fit = sr.lm("y ~ addNA(f)", DATA.replace("c", "NA"))
    assert list(fit.params.index[-2:]) == ["addNA(f)NA", "addNA(f)<NA>"]
    assert_allclose(fit.fittedvalues, MEANS)
    assert_allclose(fit.predict(DATA.iloc[[3]]), MEANS[3])


def test_what_the_fit_never_saw_is_refused():
    with pytest.raises(ValueError, match="'NA' stands for missing values"):
        sr.lm("y ~ addNA(f)", DATA).predict(pd.DataFrame({"f": ["NA"]}))
    with pytest.raises(ValueError, match="new level"):
        sr.lm("y ~ addNA(f)", DATA.dropna()).predict(DATA)


def test_partitions_give_the_same_coefficients():
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=4)
    found = sr.lmSubsets("y ~ addNA(f)", frame).coef(size=4)
    pd.testing.assert_series_equal(found, sr.lmSubsets("y ~ addNA(f)", DATA).coef(size=4))
