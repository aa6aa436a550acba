import numba
import numpy as np
import pytest

from torchspec.backends.cpu import linalg


@pytest.mark.parametrize("block", [linalg._block_of_sixteen, linalg._block_in_halves])
def test_both_blocks_give_the_products_whichever_this_processor_uses(block):
    rows, out = np.random.default_rng(0).standard_normal((8, 48)), np.zeros((8, 8))
    numba.njit(lambda rows, out: block(rows, 0, 4, out))(rows, out)
    np.testing.assert_allclose(out[:4, 4:], rows[:4] @ rows[4:].T)
