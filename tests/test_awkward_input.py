"""Every form of awkward input, through every function that takes data."""

import copy
import html
import io
import re
import warnings
from collections.abc import Callable
from decimal import Decimal
from functools import cache
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.cbook import is_math_text
from matplotlib.text import Text

import subsetreg as sr
from subsetreg.design.parser import quoted
from subsetreg.sklearn import BestSubsetClassifier, BestSubsetRegressor, BestSubsetSelector

ROWS = 40
FOLDS = dict(Method="HTF", K=3, REP=1)


def clean(binary=False):
    """Make a frame of small whole numbers, which every dtype holds exactly."""
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.integers(1, 60, (ROWS, 3)), columns=["age", "dose", "mass"])
    y = (20 + 0.9 * frame["dose"] + 0.4 * frame["mass"] + rng.normal(0, 8, ROWS)).round()
    noisy = y + rng.normal(0, 15, ROWS)
    return frame.assign(y=noisy > noisy.median() if binary else y).astype(float)


class Given(NamedTuple):
    """One data set in the shapes that the functions take."""

    formula: str
    data: Any
    x: Any
    y: Any


def given(frame, table=lambda frame: frame, column=lambda series: series):
    """Split a frame that ends in its response, converting the parts."""
    data = table(frame)
    labelled = not isinstance(data, np.ndarray | list)
    response = quoted(str(frame.columns[-1])) if labelled else f"V{frame.shape[1]}"
    return Given(f"{response} ~ .", data, table(frame.iloc[:, :-1]), column(frame.iloc[:, -1]))


class Door(NamedTuple):
    call: Callable[[Given], Any]
    traits: str = ""


def smooth_formula(g):
    names = g.x.columns if hasattr(g.x, "columns") else g.x if isinstance(g.x, dict) else ["V1"]
    first = quoted(str(next(iter(getattr(g.x, "column_names", names)))))
    return f"{g.formula} - {first} + s({first}, k=4)"


def searched(hmat):
    return sr.eleaps(hmat, 1, 2)


def hypothesis_design(g):
    return np.column_stack([np.ones(len(g.y)), np.arange(len(g.y)) >= ROWS // 2])


# binary: takes a response of 0 and 1.  numeric: takes no factors.  complete: refuses missing values.
# unsupervised: has no response.  origin: fits no intercept.  sklearn: scikit-learn reads the data.
DOORS = {
    "lm": Door(lambda g: sr.lm(g.formula, g.data)),
    "glm": Door(lambda g: sr.glm(g.formula, "binomial", g.data), "binary"),
    "lmSubsets": Door(lambda g: sr.lmSubsets(g.formula, g.data)),
    "lmSubsets-matrix": Door(lambda g: sr.lmSubsets(g.x, g.y)),
    "lmSelect": Door(lambda g: sr.lmSelect(g.formula, g.data)),
    "lmSubsets_fit": Door(lambda g: sr.lmSubsets_fit(g.x, g.y), "origin"),
    "lmSelect_fit": Door(lambda g: sr.lmSelect_fit(g.x, g.y), "origin"),
    "regsubsets": Door(lambda g: sr.regsubsets(g.formula, g.data)),
    "regsubsets-matrix": Door(lambda g: sr.regsubsets(g.x, g.y)),
    "bestglm-frame": Door(lambda g: sr.bestglm(g.data)),
    "bestglm-formula": Door(lambda g: sr.bestglm(g.formula, "binomial", data=g.data), "binary"),
    "bestglm-folds": Door(lambda g: sr.bestglm(g.data, IC="CV", CVArgs=FOLDS, rng=1)),
    "CVd": Door(lambda g: sr.CVd(g.x, g.y, d=5, REP=3, family="binomial", rng=1), "binary"),
    "CVHTF": Door(lambda g: sr.CVHTF(g.x, g.y, K=3, rng=1)),
    "CVDH": Door(lambda g: sr.CVDH(g.x, g.y, K=3, rng=1)),
    "LOOCV": Door(lambda g: sr.LOOCV(g.x, g.y)),
    "glmSubsets": Door(lambda g: sr.glmSubsets(g.formula, g.data)),
    "glmSelect": Door(lambda g: sr.glmSelect(g.formula, g.data, "binomial"), "binary"),
    "step": Door(lambda g: sr.step(g.formula, data=g.data, trace=0)),
    "step-fit": Door(lambda g: sr.step(sr.lm(g.formula, g.data), trace=0)),
    "lmHmat": Door(lambda g: searched(sr.lmHmat(g.formula, g.data))),
    "lmHmat-matrix": Door(lambda g: searched(sr.lmHmat(g.x, g.y)), "complete"),
    "ldaHmat": Door(lambda g: searched(sr.ldaHmat(g.formula, g.data)), "binary groups"),
    "glhHmat": Door(
        lambda g: searched(sr.glhHmat(g.x, hypothesis_design(g), [0, 1])), "complete unsupervised"
    ),
    "glmHmat": Door(
        lambda g: searched(sr.glmHmat(sr.glm(g.formula, "binomial", g.data))), "binary"
    ),
    "mat": Door(lambda g: sr.eleaps(g.x, 1, 2), "numeric complete unsupervised"),
    "gam": Door(lambda g: sr.gam(smooth_formula(g), g.data)),
    "selection": Door(lambda g: sr.selection(g.x, g.y, 2, criterion="aic")),
    "qselection": Door(lambda g: sr.qselection(g.x, g.y, [1, 2], criterion="aic")),
    "test": Door(lambda g: sr.test(g.x, g.y, nboot=3, unique=True, q=1, bootseed=1)),
    "regressor": Door(lambda g: BestSubsetRegressor().fit(g.x, g.y), "sklearn"),
    "classifier": Door(lambda g: BestSubsetClassifier().fit(g.x, g.y), "binary sklearn"),
    "selector": Door(lambda g: BestSubsetSelector().fit(g.x, g.y), "sklearn"),
}


def has(door, traits):
    return bool(set(DOORS[door].traits.split()) & set(traits.split()))


def frame_for(door):
    return clean(has(door, "binary"))


def grid(cases):
    """Cross the cases with the doors, but for those with a trait that a case's last item lists."""
    pairs = [(c, d) for c, case in cases.items() for d in DOORS if not has(d, case[-1])]
    return pytest.mark.parametrize(("case", "door"), pairs)


def run(door, data):
    """Return the result and the text of its warnings, among which is none from NumPy."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = DOORS[door].call(data)
    assert not [str(w.message) for w in caught if issubclass(w.category, RuntimeWarning)]
    return result, [str(w.message) for w in caught if "taken as data" not in str(w.message)]


def answer(result, names):
    """Return what was chosen, by position, and numbers that do not depend on a predictor's units."""
    place = {"(Intercept)": -1}
    for j, name in enumerate(map(str, names)):
        place |= dict.fromkeys([f"V{j + 1}", str(j + 1), "abcdefgh"[j], quoted(name), name], j)
    if isinstance(result, np.ndarray):
        return [], result
    if hasattr(result, "support_"):
        return result.support_.tolist(), []
    if hasattr(result, "gcv_ubre"):
        return [], np.asarray(result.fitted())
    if hasattr(result, "params"):
        return [place[label] for label in result.params.index], np.asarray(result.fittedvalues)
    if hasattr(result, "nvar") and hasattr(result, "table"):
        return result.table["pvalue"].tolist(), result.table["Statistic"].to_numpy()
    table = result.to_frame()
    chosen = [[place[label] for label in labels] for labels in table["variables"]]
    return chosen, table.select_dtypes("float").to_numpy()


@cache
def expected(door):
    frame = frame_for(door)
    result, notes = run(door, given(frame))
    assert not notes
    return answer(result, frame.columns)


def assert_same_answer(result, door, names, numbers=True):
    chosen, values = answer(result, names)
    assert chosen == expected(door)[0]
    if numbers:
        np.testing.assert_allclose(values, expected(door)[1], rtol=1e-6, atol=1e-9)


def assert_unchanged(now, before):
    if isinstance(now, pd.DataFrame):
        assert now.equals(before) and now.columns.equals(before.columns)
    elif hasattr(now, "equals"):
        assert now.equals(before)
    else:
        np.testing.assert_equal(now, before)


def read_only(values):
    array = np.array(values)
    array.flags.writeable = False
    return array


def typed(dtype):
    return lambda f: given(f.astype(int).astype(dtype))


def indexed(index):
    return lambda f: given(f.set_axis(index))


def with_dose(change):
    return lambda f: given(f.assign(dose=change(f["dose"])))


def days(column):
    return pd.to_timedelta(column, unit="D")


def dates(column):
    return pd.Timestamp("2020-01-01") + days(column)


FORMS = {
    "float32": (typed("float32"), ""),
    "int8": (typed("int8"), ""),
    "nullable": (typed("Int64"), ""),
    "arrow": (typed("double[pyarrow]"), ""),
    "object": (with_dose(lambda dose: dose.astype(object)), ""),
    "decimal": (lambda f: given(f.map(Decimal), column=lambda y: y.astype(float)), ""),
    "repeated index": (indexed([7] * ROWS), ""),
    "date index": (indexed(pd.date_range("2020", periods=ROWS)[::-1]), ""),
    "MultiIndex": (indexed(pd.MultiIndex.from_product([range(ROWS // 2), ["u", "v"]])), ""),
    "read-only": (lambda f: given(f, read_only, read_only), ""),
    "strided": (lambda f: given(f, lambda t: np.repeat(t.to_numpy(), 2, 1)[:, ::2], np.array), ""),
    "lists": (lambda f: given(f, lambda t: t.to_numpy().tolist(), list), ""),
    "polars": (lambda f: given(f, pl.from_pandas, pl.from_pandas), ""),
    "arrow table": (lambda f: given(f, pa.table, pa.array), "sklearn"),
    "dict": (lambda f: given(f, lambda t: {k: np.array(t[k]) for k in t}, np.array), "sklearn"),
    "tiny column": (with_dose(lambda dose: dose * 1e-100), ""),
    "huge column": (with_dose(lambda dose: dose * 1e100), ""),
    "shifted column": (with_dose(lambda dose: dose + 1e6 * dose.std()), "origin"),
    "dates": (with_dose(dates), "origin sklearn"),
    "durations": (with_dose(days), "sklearn"),
}


@pytest.mark.slow
@grid(FORMS)
def test_any_form_gives_the_clean_answer_and_is_left_unchanged(case, door):
    frame = frame_for(door)
    data = FORMS[case][0](frame)
    before = copy.deepcopy(data)
    result, notes = run(door, data)
    assert not notes
    assert_same_answer(result, door, frame.columns)
    for now, old in zip(data, before, strict=True):
        assert_unchanged(now, old)


RESPONSES = {
    "tiny": (lambda y: y * 1e-100, "binary unsupervised"),
    "huge": (lambda y: y * 1e100, "binary unsupervised"),
    "shifted": (lambda y: y + 1e6 * y.std(), "binary unsupervised origin"),
}


@pytest.mark.slow
@grid(RESPONSES)
def test_the_units_of_the_response_do_not_change_the_subsets(case, door):
    frame = frame_for(door)
    result, notes = run(door, given(frame.assign(y=RESPONSES[case][0](frame["y"]))))
    assert not notes
    assert_same_answer(result, door, frame.columns, numbers=False)
    assert np.isfinite(answer(result, frame.columns)[1]).all()


@pytest.mark.parametrize("unit", [1e-100, 1e100])
@pytest.mark.parametrize("door", ["CVHTF", "CVDH", "LOOCV"])
def test_a_cross_validated_error_and_its_sd_scale_with_the_response(door, unit):
    frame = clean()
    result = run(door, given(frame.assign(y=frame["y"] * unit)))[0]
    np.testing.assert_allclose(result / unit**2, expected(door)[1], rtol=1e-8)


MARKUP = ["$x^$", "<b>", "a `b` \\", "<i>$y_$"]
NAMES = {
    "words": (["âge (years)", "lambda", "body.mass", "if"], ""),
    "integers": ([10, 0, 30, 40], ""),
    "markup": (MARKUP, ""),
}


@pytest.mark.slow
@grid(NAMES)
def test_any_column_name_works(case, door):
    names = NAMES[case][0]
    result, notes = run(door, given(frame_for(door).set_axis(names, axis="columns")))
    assert not notes
    assert_same_answer(result, door, names)


SHOWN = [door for door in DOORS if "CV" not in door and not has(door, "sklearn")]


@pytest.mark.parametrize("door", SHOWN)
def test_names_are_text_in_html(door):
    result = run(door, given(frame_for(door).set_axis(MARKUP, axis="columns")))[0]
    views = [result, result.summary()] if hasattr(result, "summary") else [result]
    pages = [view._repr_html_() for view in views if hasattr(view, "_repr_html_")]
    assert pages
    for page in pages:
        assert "<b>" not in page and "<i>" not in page
        assert "$" not in page or "mathjax_ignore" in page
    assert door == "test" or any(html.escape(name) in "".join(pages) for name in ("<b>", "$x^$"))


@pytest.mark.parametrize(
    ("door", "draw"),
    [
        ("lmSubsets", lambda result: result.image()),
        ("lmSelect", lambda result: result.image()),
        ("glmSubsets", lambda result: result.image()),
        ("regsubsets", lambda result: result.plot()),
        ("lmHmat", lambda result: result.plot(kind="map")),
        ("gam", lambda result: result.plot()),
        ("lmSubsets", lambda result: sr.average(result).plot()),
        ("lmSubsets", lambda result: sr.stability(result, nboot=2, rng=1).plot()),
    ],
)
def test_names_are_text_in_plots(door, draw):
    figure = draw(run(door, given(frame_for(door).set_axis(MARKUP, axis="columns")))[0]).figure
    texts = [text.get_text() for text in figure.findobj(Text)]
    plt.close(figure)
    assert any("x^" in text for text in texts)
    assert not any(map(is_math_text, texts))


def with_empty_rows(frame):
    return frame.reindex([-1, *range(20), -2, *range(20, ROWS), -3])


DROPPING = [door for door in DOORS if not has(door, "complete sklearn")]


@pytest.mark.parametrize("door", DROPPING)
def test_empty_rows_do_not_change_the_answer(door):
    frame = frame_for(door)
    assert_same_answer(run(door, given(with_empty_rows(frame)))[0], door, frame.columns)


@pytest.mark.parametrize("door", DROPPING)
def test_the_printed_result_counts_the_dropped_rows(door):
    result, notes = run(door, given(with_empty_rows(frame_for(door))))
    printed = result.summary() if hasattr(result, "params") else result
    text = " ".join(notes) if isinstance(result, np.ndarray) else str(printed)
    assert re.search(r"\b3 (of 43 )?(incomplete )?(rows|observations)", text)


@pytest.mark.parametrize("door", [door for door in DOORS if has(door, "complete")])
def test_subselect_refuses_missing_values_in_a_matrix(door):
    with pytest.raises(ValueError, match="missing"):
        run(door, given(with_empty_rows(frame_for(door))))


@pytest.mark.parametrize("door", SHOWN)
def test_a_later_edit_of_the_data_does_not_reach_the_result(door):
    frame = frame_for(door)
    data = given(frame, lambda table: np.array(table, order="F"), np.array)
    result = run(door, data)[0]
    for array in data[1:]:
        array[:] = 0
    assert_same_answer(result, door, frame.columns)


def extra(make):
    """Put a column called odd last among the predictors."""
    return lambda f: f.iloc[:, :-1].assign(odd=make(f), y=f["y"])


def spoilt(value):
    return extra(lambda f: [value, *(str(k % 7) for k in range(1, ROWS))])


def scattered(f):
    return np.random.default_rng(5).normal(size=len(f))


TEXT = "numeric sklearn"
WARNINGS = {
    "constant": (extra(lambda f: 2.5), "odd", "numeric origin"),
    "duplicate": (extra(lambda f: f["dose"]), "odd", "numeric"),
    "dependent": (extra(lambda f: f["dose"] - 2 * f["mass"]), "odd", "numeric"),
    "mostly missing": (
        extra(lambda f: np.where(f.index < 19, scattered(f), np.nan)),
        "odd.*half",
        "complete sklearn",
    ),
    "untidy levels": (extra(lambda f: ["Male", "male ", "F", "F"] * 10), "odd.*'male '", TEXT),
    "dates as text": (extra(lambda f: ["2024-01-31", "2024-02-29"] * 20), "odd.*to_datetime", TEXT),
    "perfect or separating": (extra(lambda f: f["y"]), "odd", "unsupervised"),
}


@pytest.mark.slow
@grid(WARNINGS)
def test_a_warning_names_the_column(case, door):
    change, pattern, _ = WARNINGS[case]
    notes = run(door, given(change(frame_for(door))))[1]
    assert any(re.search(pattern, note) for note in notes), notes


IDLE = {
    "empty": (extra(lambda f: np.nan), "complete sklearn"),
    "one level": (extra(lambda f: "Male"), "complete sklearn"),
}


@pytest.mark.slow
@grid(IDLE)
def test_an_idle_column_is_set_aside(case, door):
    frame = frame_for(door)
    result, notes = run(door, given(IDLE[case][0](frame)))
    assert len(notes) == 1 and "Set aside 'odd'" in notes[0]
    assert_same_answer(result, door, frame.columns)


@pytest.mark.parametrize("door", [door for door in DOORS if has(door, "complete sklearn")])
def test_elsewhere_an_empty_column_is_refused(door):
    with pytest.raises(ValueError, match="NaN" if has(door, "sklearn") else "odd.*Drop"):
        run(door, given(IDLE["empty"][0](frame_for(door))))


def with_cell(name, value):
    return lambda f: f.assign(**{name: f[name].mask(f.index == 4, value)})


def no_complete_rows(f):
    return f.assign(age=f["age"].mask(f.index < 20), dose=f["dose"].mask(f.index >= 20))


def text_response(f):
    return f.assign(y=[f"{y:.0f},5" for y in f["y"]])


ERRORS = {
    "decimal comma": (spoilt("3,5"), "odd.*'3,5'.*decimal=", "sklearn"),
    "thousands": (spoilt("1 200"), "odd.*'1 200'.*thousands=", "sklearn"),
    "percent": (spoilt("12%"), "odd.*'12%'", "sklearn"),
    "n/a": (spoilt("n/a"), "odd.*'n/a'.*na_values=", "sklearn"),
    "text response": (text_response, r"'y'.*,5'.*decimal=", "sklearn unsupervised"),
    "identifier": (extra(lambda f: [f"id{k}" for k in f.index]), "odd.*identifier.*Drop", TEXT),
    "infinite": (with_cell("dose", np.inf), "infinite.*dose|dose.*infinite", "sklearn"),
    "infinite response": (with_cell("y", -np.inf), "'y'.*infinite", "sklearn unsupervised"),
    "repeated name": (lambda f: f.rename(columns={"mass": "dose"}), "dose.*repeated", "sklearn"),
    "no complete rows": (no_complete_rows, "missing.*'age'", "sklearn"),
    "no rows": (lambda f: f[:0], "empty", "sklearn"),
}


@pytest.mark.slow
@grid(ERRORS)
def test_an_error_names_the_column_and_the_cure(case, door):
    change, pattern, _ = ERRORS[case]
    with pytest.raises((ValueError, TypeError), match=pattern):
        run(door, given(change(frame_for(door))))


@pytest.mark.parametrize("case", ["decimal comma", "infinite", "no rows"])
@pytest.mark.parametrize("door", [door for door in DOORS if has(door, "sklearn")])
def test_estimators_refuse_what_is_not_finite_numbers(case, door):
    with pytest.raises(ValueError, match="3,5|NaN|infinity|0 sample"):
        run(door, given(ERRORS[case][0](frame_for(door))))


@pytest.mark.slow
@pytest.mark.parametrize("separator", ";\t")
@pytest.mark.parametrize("door", [door for door in DOORS if not has(door, "sklearn")])
def test_a_file_read_with_the_wrong_separator_suggests_sep(door, separator):
    frame = frame_for(door)
    header, *lines = frame.to_csv(sep=separator, index=False).splitlines()
    lumped = pd.DataFrame({header: lines})
    with pytest.raises(ValueError, match="sep="):
        run(door, Given("y ~ .", lumped, lumped, frame["y"]))


BY_FORMULA = ["lm", "glm", "lmSubsets", "lmSelect", "regsubsets", "bestglm-formula", "glmSubsets"]
BY_FORMULA += ["glmSelect", "step", "lmHmat", "ldaHmat", "gam"]


def run_formula(door, formula, frame):
    return run(door, given(frame)._replace(formula=formula))


@pytest.mark.parametrize("door", BY_FORMULA)
def test_an_unknown_name_suggests_the_nearest(door):
    with pytest.raises(ValueError, match="'Dosse'.*Did you mean 'dose'"):
        run_formula(door, "y ~ age + Dosse", frame_for(door))


@pytest.mark.parametrize("door", BY_FORMULA)
def test_text_that_is_mostly_numbers_is_a_factor_when_asked(door):
    frame = extra(lambda f: ["1,5", "2,5"] * 20)(frame_for(door))
    called = run_formula(door, "y ~ age + dose + factor(odd)", frame)[0]
    typed = run_formula(door, "y ~ age + dose + odd", frame.astype({"odd": "category"}))[0]
    plain = run_formula(door, "y ~ age + dose + odd", frame.assign(odd=[0, 1] * 20))[0]

    def numbers(result):
        if hasattr(result, "to_frame"):
            return result.to_frame().select_dtypes("float")
        return result.fitted() if door == "gam" else result.fittedvalues

    np.testing.assert_allclose(numbers(called), numbers(plain), rtol=1e-6)
    np.testing.assert_allclose(numbers(typed), numbers(plain), rtol=1e-6)


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y %H:%M"])
def test_a_different_date_as_text_in_each_row_suggests_converting_it(style):
    frame = clean().assign(seen=pd.date_range("2024", periods=ROWS).strftime(style))
    with pytest.raises(ValueError, match="'seen'.*pd.to_datetime"):
        sr.lm("y ~ .", frame)


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
def test_a_title_above_the_header_suggests_skiprows(read):
    frame = read(io.StringIO("Trial report,,,\n" + clean().to_csv(index=False)))
    with pytest.raises(ValueError, match="skiprows="):
        sr.lm("y ~ .", frame)


def test_step_can_go_on_from_its_result_after_dropping_rows_with_repeated_labels():
    frame = with_empty_rows(with_cell("mass", np.nan)(clean())).set_axis([7] * (ROWS + 3))
    first = sr.step(sr.lm("y ~ dose", frame), "~ dose + mass", trace=0)
    second = sr.step(first, "~ . + age", k=0, trace=0)
    whole = sr.lm("y ~ dose + mass + age", frame)
    pd.testing.assert_series_equal(second.params, whole.params)
    assert second._model.design.dropped == 4


def test_an_identifier_is_a_factor_when_the_formula_names_it():
    frame = clean().assign(code=[f"id{k % 38}" for k in range(ROWS)])
    assert len(sr.lm("y ~ code", frame).params) == 38


def test_dates_and_durations_count_in_days():
    frame = clean()
    slope = sr.lm("y ~ dose", frame).params["dose"]
    for column in (dates(frame["dose"]), days(frame["dose"]), dates(frame["dose"]).dt.date):
        assert sr.lm("y ~ dose", frame.assign(dose=column)).params["dose"] == pytest.approx(slope)


WITH_FAMILY = {
    "glm": lambda g, family: sr.glm(g.formula, family, g.data),
    "bestglm": lambda g, family: sr.bestglm(g.data, family),
    "CVd": lambda g, family: sr.CVd(g.x, g.y, family=family),
    "CVHTF": lambda g, family: sr.CVHTF(g.x, g.y, family=family),
    "glmSubsets": lambda g, family: sr.glmSubsets(g.formula, g.data, family),
    "glmSelect": lambda g, family: sr.glmSelect(g.formula, g.data, family),
    "step": lambda g, family: sr.step(g.formula, data=g.data, family=family),
    "gam": lambda g, family: sr.gam(g.formula, g.data, family),
    "selection": lambda g, family: sr.selection(g.x, g.y, 1, method="glm", family=family),
    "qselection": lambda g, family: sr.qselection(g.x, g.y, [1], method="glm", family=family),
    "test": lambda g, family: sr.test(g.x, g.y, method="glm", family=family),
}


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("door", WITH_FAMILY)
def test_a_response_outside_the_familys_range_is_refused(door, family):
    frame = with_cell("y", -2)(clean(binary=True)).rename(columns={"y": "cured"})
    with pytest.raises(ValueError, match="cured"):
        WITH_FAMILY[door](given(frame), family)


@pytest.mark.parametrize("door", ["glm", "bestglm", "glmSubsets", "glmSelect", "step"])
def test_a_fit_that_does_not_converge_warns(door):
    frame = clean()[["dose"]].assign(y=lambda f: (f["dose"] - 30).clip(0))
    with pytest.warns(UserWarning, match="dose.*did not converge"):
        WITH_FAMILY[door](given(frame), "poisson(link=identity)")


@cache
def wide(rows=80, columns=60):
    values = np.random.default_rng(2).normal(size=(rows, columns))
    return pd.DataFrame(values).add_prefix("x").assign(y=np.arange(rows) % 2)


@cache
def many_levels():
    codes = np.arange(3000)
    return pd.DataFrame({name: pd.Categorical(codes) for name in "fgh"}).assign(y=codes % 2)


LIMITS = {
    "nesting": ("y ~ " + "(" * 101 + "x1" + ")" * 101, wide, "100 levels"),
    "terms": ("y ~ .^5", wide, "100,000 terms"),
    "memory": ("y ~ f:g:h", many_levels, "memory"),
}


@pytest.mark.slow
@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("door", BY_FORMULA)
def test_a_formula_past_a_limit_is_refused(door, limit):
    formula, make, pattern = LIMITS[limit]
    data = given(make())._replace(formula=formula)
    with pytest.raises(ValueError, match=pattern):
        DOORS[door].call(data)


KEEPING = {
    "lmSubsets": lambda g, n: sr.lmSubsets(g.formula, g.data, nbest=n),
    "lmSelect": lambda g, n: sr.lmSelect(g.formula, g.data, nbest=n),
    "lmSubsets_fit": lambda g, n: sr.lmSubsets_fit(g.x, g.y, nbest=n),
    "lmSelect_fit": lambda g, n: sr.lmSelect_fit(g.x, g.y, nbest=n),
    "regsubsets": lambda g, n: sr.regsubsets(g.x, g.y, nbest=n),
    "bestglm-frame": lambda g, n: sr.bestglm(g.data, TopModels=n),
    "glmSubsets": lambda g, n: sr.glmSubsets(g.formula, g.data, nbest=n),
    "glmSelect": lambda g, n: sr.glmSelect(g.formula, g.data, "binomial", nbest=n),
    "mat": lambda g, n: sr.eleaps(g.x.corr(), nsol=n),
}


@pytest.mark.parametrize("door", KEEPING)
def test_keeping_too_many_subsets_is_refused(door):
    with pytest.raises(ValueError, match="10,000,000"):
        KEEPING[door](given(wide()), 10**7 + 1)


LONG_SEARCHES = {
    "lmSubsets": lambda frame, limit: sr.lmSubsets("y ~ .", frame, timelimit=limit),
    "lmSelect": lambda frame, limit: sr.lmSelect("y ~ .", frame, penalty=0.5, timelimit=limit),
    "regsubsets": lambda frame, limit: sr.regsubsets("y ~ .", frame, nvmax=30, timelimit=limit),
    "bestglm-frame": lambda frame, limit: sr.bestglm(frame, IC="AIC", timelimit=limit),
    "glmSubsets": lambda frame, limit: sr.glmSubsets("y ~ .", frame, timelimit=limit),
    "mat": lambda frame, limit: sr.eleaps(frame.corr(), 20, 20, timelimit=limit),
}


@pytest.mark.parametrize("door", LONG_SEARCHES)
def test_a_long_search_is_not_refused_and_stops_at_its_time_limit(door):
    with pytest.warns(UserWarning, match="time"):
        result = LONG_SEARCHES[door](wide(150, 100), 0.02)
    assert not result.optimal
    assert result.gap > 0
