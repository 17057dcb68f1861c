"""The further models and dredge, combined with what follows a search."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.othermod.betareg import BetaModel

import subsetreg as sr

QUINE = sr.datasets.load("quine")
VETERAN = sr.datasets.load("veteran")


@pytest.mark.parametrize(
    "options", [{"m_lim": (2, 3)}, {"delta": 2}, {"delta": np.inf}, {"m_lim": (1, 1), "delta": 99}]
)
def test_an_average_weighs_the_models_of_its_table(options):
    table = sr.dredge(sr.glm("Days ~ Eth + Sex + Age + Lrn", "negative.binomial", QUINE), **options)
    assert_allclose(sr.average(table).weights, table.to_frame()["weight"], atol=1e-6)
