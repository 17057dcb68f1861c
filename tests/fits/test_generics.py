"""The manual's table of R's generics gives R's numbers, which generics.R wrote down."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import subsetreg as sr

ANSWERS = json.loads(Path(__file__).with_name("generics.json").read_text())
PAGE = (Path(__file__).parents[2] / "docs" / "porting.md").read_text(encoding="utf-8")
SECTION = PAGE.split("## From R's generics")[1].split("\n## ")[0]
ROWS = re.findall(r"^\| `(.+?)`.*? \| `(.+?)` \| ?(.*?) \|$", SECTION, re.MULTILINE)
TABLE = {
    "lm": {r: linear for r, linear, _ in ROWS},
    "glm": {r: other.strip("`") or linear for r, linear, other in ROWS if other[:4] != "None"},
}


@pytest.mark.parametrize("kind", TABLE)
def test_each_row_of_the_table_gives_rs_numbers(kind):
    heart = sr.datasets.load("SAheart")
    if kind == "lm":
        fit = sr.lm("sbp ~ age + famhist + ldl", heart)
        small = sr.lm("sbp ~ age", heart)
        influence = fit.get_influence()
    else:
        fit = sr.glm("chd ~ age + famhist + ldl", "binomial(link=probit)", heart)
        small = sr.glm("chd ~ age", "binomial(link=probit)", heart)
        influence = fit.get_influence(observed=False)
    names = dict(fit=fit, small=small, influence=influence, new=heart[:3], np=np, sm=sm)

    assert set(TABLE[kind]) - set(ANSWERS[kind]) == {"print(fit)", "summary(fit)"}
    for call, expected in ANSWERS[kind].items():
        found = np.ravel(eval(TABLE[kind][call], names), order="F")[:3]
        assert_allclose(found, expected, rtol=1e-6, err_msg=call)
