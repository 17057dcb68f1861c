"""Any string gives a design or a clear error, quickly."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from subsetreg.design.build import from_formula
from subsetreg.design.evaluate import LEARNING, PLAIN
from subsetreg.design.parser import parse, quoted

_values = np.random.default_rng(1).normal(size=(12, 3))
FRAME = pd.DataFrame(_values, columns=["y", "x", "my var"]).assign(
    k=np.arange(12, dtype="int8"),
    f=list("abc") * 4,
    o=pd.Categorical(list("lh") * 6, ["l", "h"], ordered=True),
    b=_values[:, 1] > 0,
    gap=[np.nan, *range(11)],
)
NAMES = ["y", "x", "`my var`", "k", "f", "o", "b", "gap", ".", "absent", "pi"]
CONSTANTS = ["0", "1", "2", "3", "0.5", "1e9", "1e308", "1e999", "TRUE", "NULL", "NA", "Inf"]
CONSTANTS += ["'a'", "''", "'x'", "c()", "c(1, 2)", "c('a', 'b')", "1:12", "Sum"]
OPERATORS = ["+", "-", "*", "/", ":", "^", "%in%", "%%", "%/%", "<", "==", "&", "|"]
FUNCTIONS = [*PLAIN, *LEARNING, "cbind", "Q", "np.log", "np.mean", "s", "unknown"]
KEYWORDS = ["degree", "df", "knots", "levels", "labels", "raw", "ref", "base", "center", "scale"]
KEYWORDS += ["contr", "breaks", "ordered", "intercept", "Boundary.knots", "state"]
KEYWORDS += ["na.rm", "trim", "probs", "exclude", "right", "include.lowest", "digits", "sep", "x"]
TOKENS = NAMES + CONSTANTS + OPERATORS + [f"{name}(" for name in FUNCTIONS[-30:]]
TOKENS += list("~(()),,=![]`'\"\\ \n")


def _grow(inner):
    keyword = st.builds("{} = {}".format, st.sampled_from(KEYWORDS), inner)
    arguments = st.lists(inner | keyword, max_size=3).map(", ".join)
    return st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds("{}({})".format, st.sampled_from(["", "-", "!", "I"]), inner),
        st.builds("{}({})".format, st.sampled_from(FUNCTIONS), arguments),
    )


LEAVES = st.sampled_from(NAMES + CONSTANTS)
EXPRESSIONS = st.recursive(LEAVES, _grow, max_leaves=6)
ARGUMENTS = LEAVES | st.builds("{} = {}".format, st.sampled_from(KEYWORDS), LEAVES)


def check(formula):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            design = from_formula(formula, FRAME)
    except (ValueError, TypeError) as error:
        # Our messages are sentences, raised by our code; a library's stray error is neither.
        frame = error.__traceback__
        while frame.tb_next:
            frame = frame.tb_next
        assert frame.tb_frame.f_globals["__name__"].startswith("subsetreg"), formula
        assert re.search(r"[.?]\s*$|\^$", str(error)), formula
    else:
        assert design.x.shape == (len(design.rows), len(design.labels)), formula
        assert np.isfinite(design.x).all(), formula
        if not design.dropped:
            again = design.spec.new_rows(FRAME, range(len(design.labels)))[0]
            np.testing.assert_allclose(again, design.x, atol=1e-9, err_msg=formula)


@settings(max_examples=150)
@given(st.sampled_from(["", "y ~ "]), st.text())
def test_arbitrary_text(start, text):
    check(start + text)


@settings(max_examples=200)
@given(st.lists(st.sampled_from(TOKENS), max_size=8))
def test_token_soup(tokens):
    check("y ~ " + " ".join(tokens))


@settings(max_examples=250)
@example("y", "cut(2, y)")
@given(st.just("y") | EXPRESSIONS, EXPRESSIONS)
def test_formulas_from_the_grammar(left, right):
    check(f"{left} ~ {right}")


@pytest.mark.slow
@settings(max_examples=400)
@given(st.sampled_from(FUNCTIONS), st.sampled_from(NAMES[:8]), st.lists(ARGUMENTS, max_size=2))
def test_calls_with_odd_arguments(function, first, rest):
    check(f"y ~ {function}({', '.join([first, *rest])})")


@given(st.text(min_size=1))
def test_any_name_can_be_quoted(name):
    assert list(parse(f"~ {quoted(name)}").predictors.names()) == [name]


LONG = {
    "sum": " + ".join(["x"] * 5000),
    "product": " * ".join(["x", "k", "f"] * 500),
    "signs": "-" * 5000 + "x",
    "powers": "x" + "^2" * 5000,
    "calls": "abs(" * 99 + "x" + ")" * 99,
    "mixed nesting": "I(1 + 2 * " * 60 + "x" + ")" * 60,
    "open quote": "`" + "\\" * 50_001,
    "spaces": " " * 100_000 + "?",
    "digits": "1" * 100_000,
    "huge power": ".^1e300",
    "crossing": " * ".join(f"I(x + {k})" for k in range(40)),
    "wide blocks": ":".join(f"bs(x + {k}, 1000)" for k in range(5)),
    "interaction": "interaction(" + ", ".join(["k"] * 12) + ")",
}


@pytest.mark.parametrize("case", LONG)
def test_long_formulas(case):
    check(f"y ~ {LONG[case]}")
