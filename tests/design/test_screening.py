"""Columns that are set aside, or are not what they seem."""

import io
import unicodedata
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import subsetreg as sr

pytestmark = pytest.mark.filterwarnings("error::subsetreg.DataWarning")

ROWS = 240
ROW = np.arange(ROWS)
CLEAN = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 3)), columns=["a", "b", "y"])
CLEAN.insert(2, "f", np.resize(["u", "v", "w"], ROWS))
ZOE = "Zoë"
ZOE_APART = unicodedata.normalize("NFD", ZOE)
CONTAINERS = pytest.mark.parametrize(
    "container",
    [pd.DataFrame, pl.from_pandas, lambda frame: dd.from_pandas(frame, npartitions=4)],
    ids=["pandas", "Polars", "Dask"],
)


def with_first(column, name="odd"):
    return pd.concat([pd.Series(column, CLEAN.index, name=name), CLEAN], axis="columns")


def warned_once(pattern, call, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments, **keywords)
    notes = pd.Series([str(w.message) for w in caught if w.category is sr.DataWarning], dtype=str)
    assert notes.str.contains(pattern).tolist() == [True], notes.tolist()
    return result


IDLE = {
    "empty": np.nan,
    "one word": "Male",
    "one word or nothing": np.where(ROW % 2, None, "yes"),
    "one category": pd.Categorical(["u"] * ROWS, ["u", "unused"]),
}


@pytest.mark.slow
@CONTAINERS
@pytest.mark.parametrize("formula", ["y ~ .", "y ~ .^2 + log(abs(a)) - b"])
@pytest.mark.parametrize("case", IDLE)
def test_an_idle_column_is_set_aside_and_costs_no_rows(case, formula, container):
    fit = warned_once("Set aside 'odd'", sr.lm, formula, container(with_first(IDLE[case])))
    expected = sr.lm(formula, CLEAN)
    pd.testing.assert_series_equal(fit.params, expected.params)
    assert_allclose(fit.predict(CLEAN), expected.fittedvalues)


@pytest.mark.parametrize("case", IDLE)
def test_an_idle_column_that_is_named_is_refused(case):
    with pytest.raises(ValueError, match="'odd' (is empty|has only the level)"):
        sr.lm("y ~ . + odd", with_first(IDLE[case]))


@CONTAINERS
def test_levels_are_counted_in_the_rows_used(container):
    frame = CLEAN.assign(a=CLEAN["a"].where(CLEAN["f"] == "u"))
    expected = sr.lm("y ~ a + b", frame.dropna()).params
    with pytest.warns(sr.DataWarning) as caught:
        assert_allclose(sr.lm("y ~ .", container(frame)).params, expected)
    assert "Set aside 'f'" in str(caught[0].message)
    chosen = container(CLEAN.assign(keep=CLEAN["f"] == "u"))
    fit = warned_once("Set aside 'f'", sr.lm, "y ~ . - keep", chosen, subset="keep")
    assert_allclose(fit.params, expected)


@CONTAINERS
@pytest.mark.parametrize("column", [np.where(ROW < 200, "u", "v"), np.where(ROW < 70, np.nan, ROW)])
def test_a_column_that_varies_only_in_later_rows_is_kept(column, container):
    assert len(sr.lm("y ~ .", container(with_first(column))).params) == 6


def test_a_numeric_constant_keeps_its_place():
    result = warned_once("odd", sr.lmSubsets, "y ~ .", with_first(2.5))
    assert "odd" in result.subset.columns


def test_an_empty_column_of_a_bare_matrix_or_with_na_fail_is_refused():
    frame = with_first(np.nan).drop(columns="f")
    with pytest.raises(ValueError, match="'V1' is empty"):
        sr.lmSubsets(frame.to_numpy()[:, :-1], frame["y"])
    with pytest.raises(ValueError, match="'odd' is empty"):
        sr.lm("y ~ .", frame, na_action="na.fail")


@CONTAINERS
@pytest.mark.parametrize("name", ["Unnamed: 0", "index", "ID", "X", "rownames"])
def test_a_row_number_is_named(name, container):
    frame = container(with_first(ROW + 1, name))
    assert len(warned_once(f"{name!r} looks like a row number", sr.lm, "y ~ .", frame).params) == 6


def test_a_saved_row_number_has_no_name_in_polars():
    warned_once("'' looks like a row number", sr.lm, "y ~ .", pl.read_csv(CLEAN.to_csv().encode()))


def test_step_names_a_saved_row_number_once():
    frame = pd.read_csv(io.StringIO(CLEAN.to_csv()))
    warned_once("Unnamed: 0", sr.step, "y ~ .", data=frame, trace=0)


@pytest.mark.parametrize(
    ("name", "column", "formula"),
    [("index", ROW, "y ~ . + index"), ("index", ROW % 5, "y ~ ."), ("day", ROW, "y ~ .")],
)
def test_other_counts_are_no_news(name, column, formula):
    assert name in sr.lm(formula, with_first(column, name)).params


@pytest.mark.slow
@CONTAINERS
def test_text_of_many_levels_warns_unless_it_is_named(container):
    frame = container(with_first([f"car {row // 2}" for row in ROW]))
    warned_once("'odd'.*120 levels", sr.lm, "y ~ .", frame)
    assert len(sr.lm("y ~ odd", frame).params) == 120


DATES = pd.Series(pd.Timestamp("2020") + pd.to_timedelta(ROW % 29, "D"))
STRAYS = {
    "times": (DATES, "to_datetime"),
    "dates": (DATES.dt.date, "to_datetime"),
    "text": (DATES.dt.strftime("%m/%d/%Y"), "to_datetime"),
    "months by name": (DATES.dt.strftime("%d-%b-%y"), "to_datetime"),
    "durations": (DATES - DATES[0], "to_timedelta"),
    "mostly the word": (pd.Series(ROW / 8, dtype=object).mask(ROW > 30, "unknown"), "to_numeric"),
}


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ odd"])
@pytest.mark.parametrize("case", STRAYS)
def test_a_stray_word_is_named(case, formula):
    column, cure = STRAYS[case]
    frame = with_first(column.astype(object).mask(ROW == 3, "unknown"))
    warned_once(f"'odd'.*'unknown'.*{cure}", sr.lm, formula, frame)


@CONTAINERS
def test_two_unicode_forms_are_one_level(container):
    names = np.where(ROW % 2, "Al", np.where(ROW < 100, ZOE_APART, ZOE))
    fit = sr.lm("y ~ odd", container(with_first(names)))
    means = CLEAN["y"].groupby(ROW % 2).mean()
    assert fit.params[f"odd{ZOE}"] == pytest.approx(means[0] - means[1])
    assert_allclose(fit.predict(pd.DataFrame({"odd": [ZOE_APART]})), [means[0]])


@pytest.mark.parametrize("twin", ["New  York", "New\xa0York", "New York\u200b"])
def test_levels_that_look_alike_warn(twin):
    warned_once("differ only", sr.lm, "y ~ .", with_first(np.where(ROW % 2, "New York", twin)))


def test_a_column_is_found_in_either_unicode_form():
    expected = sr.lm("y ~ .", CLEAN)
    response = sr.lm(f"{ZOE} ~ .", CLEAN.rename(columns={"y": ZOE_APART}))
    pd.testing.assert_series_equal(response.params, expected.params)
    apart = CLEAN.rename(columns={"a": ZOE_APART})
    fit = sr.lm("y ~ .", CLEAN.rename(columns={"a": ZOE}))
    assert_allclose(fit.predict(apart), expected.fittedvalues)
    assert ZOE_APART in sr.glmSelect("y ~ .", apart, include=ZOE).variable_names()[0]
