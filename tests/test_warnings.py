"""Each kind of warning can be filtered by its class."""

import warnings

import pytest

import subsetreg as sr

SWISS = sr.datasets.load("swiss")
CALLS = {
    sr.SearchWarning: lambda: sr.lmSubsets("Fertility ~ .^3", SWISS, timelimit=1e-6),
    sr.DataWarning: lambda: sr.lmSelect("Fertility ~ . + I(2 * Catholic)", SWISS),
    sr.FitWarning: lambda: sr.glm("I(Catholic > 50) ~ Catholic", "binomial", SWISS),
    sr.SubsetregWarning: lambda: sr.eleaps(SWISS.corr(), 3, 2),
}


@pytest.mark.parametrize("kind", CALLS)
def test_a_warning_has_its_own_class_and_points_at_the_caller(kind):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        CALLS[kind]()
    assert [(warning.category, warning.filename) for warning in caught] == [(kind, __file__)]
    assert issubclass(kind, sr.SubsetregWarning) and issubclass(kind, UserWarning)
