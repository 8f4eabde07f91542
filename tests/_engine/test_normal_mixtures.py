"""The compiled mixtures on a line, beside SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_ndtr, log_softmax, logsumexp

from gakde._engine.normal_mixtures import NormalMixtures


def random_lines(rng, n, k, spread=1.0):
    logs, means = 6 * rng.normal(size=(n, k)), 3 * spread * rng.normal(size=(n, k))
    return NormalMixtures(logs, means, np.exp(spread * rng.normal(size=(n, k))))


def over_kernels(lines, x, function):
    logs, means, deviations = (part[:, None] for part in lines)
    with np.errstate(under="ignore"):
        terms = function((x[:, :, None] - means) / deviations, deviations)
        return logsumexp(log_softmax(logs, axis=2) + terms, axis=2)


@pytest.mark.parametrize("k", [1, 3, 8, 21])
def test_tails_keep_their_digits_far_out(instruction_set, rng, k):
    lines = random_lines(rng, 30, k)
    x = rng.normal(size=(30, 6)) * [1, 1, 3, 10, 100, 1e6]
    for found, function in [
        (lines.log_below(x), lambda z, _: log_ndtr(z)),
        (lines.log_above(x), lambda z, _: log_ndtr(-z)),
    ]:
        assert_allclose(found, over_kernels(lines, x, function), rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize(("k", "spread"), [(1, 1), (5, 1), (40, 1), (12, 3)])
def test_quantiles_invert_both_tails(instruction_set, rng, k, spread):
    lines = random_lines(rng, 200, k, spread)
    logs = np.array([[-5000, -700, -30, -9, -3, -1, np.log(0.5)]])
    rest, wanted = np.log1p(-np.exp(np.maximum(logs, -50))), np.tile(logs, (200, 1))
    below = over_kernels(lines, lines.quantile(logs, rest), lambda z, _: log_ndtr(z))
    above = over_kernels(lines, lines.quantile(rest, logs), lambda z, _: log_ndtr(-z))
    assert_allclose(below, wanted, rtol=1e-10)
    assert_allclose(above, wanted, rtol=1e-10)


def test_ends_gaps_and_rows_that_no_kernel_claims(instruction_set):
    lines = NormalMixtures(
        np.array([[0, -np.inf], [-np.inf] * 2]), np.zeros((2, 2)), np.ones((2, 2))
    )
    x = np.array([[-np.inf, np.inf, np.nan]])
    assert_array_equal(lines.log_below(x), [[-np.inf, 0, np.nan], [np.nan] * 3])
    ends = np.array([[-np.inf, 0]])
    assert_array_equal(lines.quantile(ends, ends[:, ::-1])[0], [-np.inf, np.inf])
