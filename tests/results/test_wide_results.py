"""What a result of many columns shows is short, and needs no factor of them all."""

import pickle

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

import subsetreg as sr
from tests.naive_ridge import ridge_fit, sample

X, Y = sample(30, 300)


@pytest.mark.parametrize("ridge", [0, 0.1])
def test_reading_a_wide_result_makes_no_whole_factor(ridge):
    result = pickle.loads(pickle.dumps(sr.lmSubsets(X, Y, nmax=3, ridge=ridge)))
    for shown in (result, result.summary(), result.to_markdown(), result.refit(size=3)):
        assert len(str(shown).splitlines()) < 25
    assert len(result.image().get_xticks()) <= 4 and result.plot().lines
    plt.close("all")
    columns = [int(name[1:]) - 1 for name in result.variable_names(size=3)[1:]]
    assert_allclose(result.predict(X, size=3), ridge_fit(X[:, columns], Y, ridge).fitted)
    model = result._space.model
    for held in (model, getattr(model, "plain", model)):
        assert not {"factor", "_whole_factor"} & set(vars(held))


def test_resampling_prints_only_the_columns_that_were_chosen():
    result = sr.lmSubsets(X, Y, nmax=2)
    stable = sr.stability(result, 5, rng=1)
    assert f"({(stable.inclusion == 0).sum()} more, in none of these subsets)" in str(stable)
    assert len(stable.inclusion) == 300
    for shown in (stable, sr.split_inference(result, 5, rng=1)):
        assert len(str(shown).splitlines()) < 25
