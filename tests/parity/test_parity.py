"""Compare with answers stored from R: one test for each case in cases/*.json.

A case has `id`, `r` (the R code that gave the expected values), `python` (statements) and
`checks`. A check has `expr` and one of: `equals` (with optional `rtol`, `atol`), `at_least`,
`at_most`, `contains` (substrings of str(expr)), or `raises` (words, in any case, that the message
of a ValueError or TypeError must hold; may be empty).
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import subsetreg as sr
from subsetreg.datasets import _EXACT_FLOATS

HERE = Path(__file__).resolve().parent
CASES = [
    case
    for file in sorted((HERE / "cases").glob("*.json"))
    for case in json.loads(file.read_text(encoding="utf-8"))
]


def load(name):
    """Return a named data set, or the table data/NAME.csv that data/NAME.json describes."""
    description = HERE / "data" / f"{name}.json"
    if name in sr.datasets.names() or not description.is_file():
        return sr.datasets.load(name)
    entry = json.loads(description.read_text(encoding="utf-8"))
    frame = pd.read_csv(
        description.with_suffix(".csv"),
        index_col=0 if entry["row_names"] else None,
        keep_default_na=False,
        na_values=["NA"],
        dtype=dict.fromkeys(entry["factors"], str),
        **_EXACT_FLOATS,
    )
    for column, levels in entry["factors"].items():
        frame[column] = pd.Categorical(frame[column], levels, ordered=column in entry["ordered"])
    return frame.rename_axis(None)


def compare(got, check):
    if "contains" in check:
        missing = [part for part in check["contains"] if part not in str(got)]
        assert not missing, f"{got} lacks {missing}"
        return
    got = np.asarray(got)
    for key, holds in (("at_least", np.greater_equal), ("at_most", np.less_equal)):
        if key in check:
            assert got.size and holds(got, check[key]).all(), f"{got} is not {key} {check[key]}"
            return
    want = np.asarray(check["equals"])
    assert got.squeeze().shape == want.squeeze().shape
    got, want = got.ravel(), want.ravel()
    if want.dtype.kind in "US":
        assert got.astype(str).tolist() == want.tolist()
    else:
        rtol, atol = check.get("rtol", 1e-8), check.get("atol", 1e-12)
        np.testing.assert_allclose(got.astype(float), want.astype(float), rtol, atol)


def verify(check, scope):
    if "raises" not in check:
        compare(eval(check["expr"], scope), check)
        return
    with pytest.raises((ValueError, TypeError)) as caught:
        eval(check["expr"], scope)
    # LinAlgError is a ValueError, but it is a breakdown, not a refusal.
    assert not isinstance(caught.value, np.linalg.LinAlgError)
    missing = [word for word in check["raises"] if word.lower() not in str(caught.value).lower()]
    assert not missing, f"message {str(caught.value)!r} lacks {missing}"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_matches_r(case):
    scope = {"sr": sr, "np": np, "pd": pd, "sm": sm, "smf": smf, "load": load}
    exec(case["python"], scope)
    for check in case["checks"]:
        print("checking", check["expr"])  # A failure's captured output ends at the culprit.
        verify(check, scope)
