"""Formulas against R 4.2.2: each case holds colnames(m) and sin(1:n) %*% m of model.matrix."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import subsetreg as sr
from subsetreg.design.build import from_formula

STORED = json.loads(Path(__file__).with_name("model_matrices.json").read_text())
DATA = pd.DataFrame(STORED["data"])
DATA["o"] = pd.Categorical(DATA["o"], ["lo", "mid", "hi"], ordered=True)
cases = pytest.mark.parametrize("case", STORED["cases"], ids=lambda case: case["formula"])


@cases
def test_model_matrix_is_rs(case):
    design = from_formula(case["formula"], DATA)
    assert design.labels == case["labels"]
    np.testing.assert_allclose(np.sin(np.arange(1, 15)) @ design.x, case["sums"], 1e-10, 1e-12)


@cases
def test_new_rows_are_coded_as_the_fitted_ones_were(case):
    design = from_formula(case["formula"], DATA)
    x, _, _ = design.spec.new_rows(DATA.iloc[3:5], range(len(design.labels)))
    np.testing.assert_allclose(x, design.x[3:5], atol=1e-12)


def test_callers_variables_and_functions_are_found():
    extra, power = pd.Series(np.arange(14.0), index=range(100, 114)), 3

    def double(values):
        return 2 * values

    design = from_formula("y ~ extra + I(x^power) + double(z) + np.log(x)", DATA)
    expected = np.column_stack([extra, DATA["x"] ** power, double(DATA["z"]), np.log(DATA["x"])])
    np.testing.assert_allclose(design.x[:, 1:], expected)


def test_names_are_never_run(tmp_path):
    trap = f"x` + open({str(tmp_path / 'ran')!r}, 'w') + `z"
    frame = DATA[["y", "x"]].rename(columns={"x": trap})
    assert len(sr.lmSubsets("y ~ .", frame).refit(size=2).predict(frame)) == 14
    assert not list(tmp_path.iterdir())


def test_removed_variable_still_drops_its_missing_rows():
    assert len(from_formula("y ~ x + z - z", DATA.assign(z=DATA["z"].shift(2))).x) == 12


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x - lgo", "Did you mean 'log'"),
        ("y ~ my var", "backticks"),
        ("y ~ (x", r"expected '\)'"),
        ("y ~ x + 2", "only 0 and 1"),
        ("y ~ x^z", r"I\(x\^z\)"),
        ("y ~ x | g", "in parentheses"),
        ("y ~ log(f)", "needs numbers"),
        ("y ~ sqr(x)", "Did you mean 'sqrt'"),
        ("y ~ log(k - 1)", "infinite"),
        ("y ~ " + "(" * 101 + "x" + ")" * 101, "100 levels"),
        ("y ~ (" + " + ".join(f"I(x + {i})" for i in range(60)) + ")^9", "100,000 terms"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_formulas_are_explained(formula, message):
    with pytest.raises(ValueError, match=message):
        from_formula(formula, DATA)


def test_a_hundred_levels_of_nesting_are_allowed():
    design = from_formula("y ~ " + "abs(" * 100 + "x" + ")" * 100, DATA)
    np.testing.assert_array_equal(design.x[:, 1], DATA["x"])


def test_a_quoted_response_is_no_predictor():
    frame = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (20, 2)), columns=["my y", "a"])
    assert list(sr.lm('log(Q("my y")) ~ .', frame).params.index) == ["(Intercept)", "a"]


def test_a_first_term_that_overflows_is_refused():
    frame = pd.DataFrame({"y": [1.0, 2, 4], "a": [1e200, 2, 3], "b": [1e200, 5, 1]})
    with pytest.raises(ValueError, match="'a:b' is too large to hold"):
        sr.lm("y ~ a:b - 1", frame)
