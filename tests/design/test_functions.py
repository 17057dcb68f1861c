"""Each function and operator of formulas against R 4.2.2.

A case in functions.json holds the columns of model.matrix(~ term) with na.pass, less the intercept
and unused levels, and for a basis or scaling those of NEW. Or it says that the term is refused,
"by R" and so here too, or only "here".
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import subsetreg as sr
from subsetreg.design.evaluate import LEARNING, PLAIN, Evaluator, TransformState
from subsetreg.design.frames import Table
from subsetreg.design.parser import parse
from subsetreg.design.variables import Block, Factor, coding_for

CASES = json.loads(Path(__file__).with_name("functions.json").read_text())
DATA = pd.DataFrame(
    dict(
        x=[1.2, 3.5, 2.25, 5.1, 4.4, 1.9, 6.3, 2.8, 3.1, 5.7, 4.05, 1.5],
        z=[-2.5, 0.4, 1.7, -0.3, 3, -1, 0, 2.2, -3.6, 0.9, -0.75, 1.1],
        w=[0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95, 0.05, 0.5, 0.5],
        k=[0, 1, 2, 3, 4, 5] * 2,
        m=[2, None, 1.25, 4, 3.5, 2, None, 0, 5.5, 1, 2.75, 6],
        b=[letter == "T" for letter in "TFFTTFTFTTFF"],
        t=["a", "c", None, "B", "a", "c", "B", "a", None, "c", "a", "B"],
        s=["1", " 2.5 ", "1e2", "0x1A", "1_0", "-3", "a", ".5", "7", "8", "9", "+4"],
        f=pd.Categorical(list("abc") * 4),
        o=pd.Categorical(["lo", "hi", "mid", "mid"] * 3, ["lo", "mid", "hi"], ordered=True),
        u=pd.Categorical(list("qs") * 6, list("pqrs")),
    )
)
NEW = DATA[:4].assign(x=[-1, 2, 6.3, 9], z=[-5, 0, 0.5, 4], m=[-1, None, 3, 8])


def cases(key):
    chosen = [case for case in CASES if key in case]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case["term"])


def coded(term, data, memory):
    """Return a term's suffixes and columns, with its missing and infinite values."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sr.DataWarning)
        value = Evaluator(Table(data), memory).variable(parse(f"~ {term}").predictors)
    if isinstance(value, Factor):
        if value.kind != "logical":
            value = value.with_levels(value.used_levels())
        coding = coding_for(value, term)
        count = len(coding.suffixes)
        return coding.suffixes, [coding.column(value.codes, True, j) for j in range(count)]
    if isinstance(value, Block):
        return value.suffixes if len(value.suffixes) > 1 else [""], value.matrix.T
    return [""], [value]


@pytest.mark.slow
@cases("columns")
def test_a_term_has_rs_columns(case):
    suffixes, columns = coded(case["term"], DATA, TransformState())
    assert suffixes == case["suffixes"]
    assert_allclose(columns, np.array(case["columns"], float), rtol=1e-9, atol=1e-10)


@cases("new")
def test_a_basis_gives_rs_columns_on_new_rows(case):
    memory = TransformState()
    coded(case["term"], DATA, memory)
    columns = coded(case["term"], NEW, memory)[1]
    assert_allclose(columns, np.array(case["new"], float), rtol=1e-9, atol=1e-10)


@cases("refused")
def test_the_rest_is_refused(case):
    with pytest.raises(ValueError, match="cannot compute|contrasts for|only the level"):
        coded(case["term"], DATA, TransformState())


def test_each_of_rs_functions_has_a_case():
    elsewhere = {"offset", "Treatment", "Sum", "Helmert", "Poly", "center", "standardize", "Surv"}
    terms = " ".join(case["term"] for case in CASES if "columns" in case)
    assert {name for name in [*PLAIN, *LEARNING] if f"{name}(" not in terms} == elsewhere


@pytest.mark.parametrize(
    "term", ["np.log(x, z)", "np.sqrt(x, out = z)", "np.maximum(x, z, w)", "np.exp(x, where = b)"]
)
def test_a_ufunc_is_given_no_place_to_write(term):
    with pytest.raises(ValueError, match="no out or where"):
        sr.lm(f"w ~ {term}", DATA)


def test_an_argument_is_given_once():
    with pytest.raises(ValueError, match="base is given twice"):
        sr.lm("w ~ log(x, base = 2, base = 3)", DATA)


@pytest.mark.parametrize("count", [2, 3, 7, 22, 40, 95])
def test_polynomial_contrasts_are_the_orthonormal_polynomials(count):
    factor = Factor(np.arange(count), [str(j) for j in range(count)], "ordered")
    basis = np.column_stack([np.full(count, count**-0.5), coding_for(factor, "o").matrix])
    assert_allclose(basis.T @ basis, np.eye(count), atol=1e-13)

    # The recurrence of the discrete Chebyshev polynomials fixes each column and its sign.
    k = np.arange(1, count)
    steps = k / 2 * np.sqrt((count**2 - k**2) / (4 * k**2 - 1))
    x = np.arange(count) - (count - 1) / 2
    assert_allclose(basis.T * x @ basis, np.diag(steps, 1) + np.diag(steps, -1), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["bs(x, df = 5)", "bs(df = 5, x = x)", "bs(x, 4):b"])
def test_an_extrapolated_spline_warns_once_and_names_its_variable(term):
    fit = sr.lm(f"w ~ {term}", DATA)
    with pytest.warns(sr.DataWarning, match="'x' has values such as -1 outside 1.2 to 6.3") as said:
        fit.predict(NEW)
    assert len(said) == 1


@pytest.mark.filterwarnings("error")
def test_a_spline_is_silent_within_its_knots_and_a_natural_one_everywhere():
    assert np.isfinite(sr.lm("w ~ bs(x, df = 5)", DATA).predict(DATA)).all()
    assert np.isfinite(sr.lm("w ~ ns(x, df = 3)", DATA).predict(NEW)).all()
