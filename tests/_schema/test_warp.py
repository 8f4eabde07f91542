import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gakde._engine import table as table_loops
from gakde._schema.warp import Warp


@pytest.mark.parametrize("n_knots", [2, 3, 40])
def test_the_compiled_inverse_undoes_the_plain_warp(instruction_set, n_knots):
    rng = np.random.default_rng(n_knots)
    knots = np.sort(rng.normal(size=n_knots)).round(1)  # some repeat, which makes jumps
    warp = Warp(knots, rng.choice([0.1, 1, 7], n_knots))
    x = np.r_[3 * rng.normal(size=1000), knots, -np.inf, np.inf, np.nan]
    z = warp.forward(x)
    assert_allclose(warp.inverse(z[:, None]), x[:, None], atol=1e-12)
    assert_array_equal(table_loops.unwarp(warp.pieces, z, 3), table_loops.unwarp(warp.pieces, z, 1))
    assert warp.inverse(np.empty((0, 2))).shape == (0, 2)
