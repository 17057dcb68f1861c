import numpy as np
import pytest
from numpy.testing import assert_array_equal

from subsetreg.linalg import upper_factor


@pytest.mark.parametrize("shape", [(5, 5), (7, 4), (3, 6), (1, 1), (4, 0)])
@pytest.mark.parametrize("spoiled", [None, 0, 1])
def test_a_triangle_is_its_own_factor_as_lapack_has_it(shape, spoiled):
    matrix = np.triu(np.random.default_rng(1).standard_normal(shape))
    if spoiled is not None:
        matrix[-1, spoiled : spoiled + 1] = 2.0
    factor = upper_factor(matrix)
    assert_array_equal(factor, np.linalg.qr(matrix, mode="r"))
    assert not np.shares_memory(factor, matrix)
