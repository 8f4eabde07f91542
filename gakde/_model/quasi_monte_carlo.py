"""Fixed Sobol' points, and with them Genz's (1992) normal mass of a box in many dimensions."""

import math
from collections.abc import Iterator
from functools import lru_cache
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._density.factors import BLOCK_VALUES, cholesky
from gakde._model.normal_mass import interval_mass
from gakde._typing import Floats

# The kernels divide these points by weight, so the cost hardly depends on their number.
POINTS = 1 << 15
FEWEST_POINTS = 64
BITS = 30


def sampled_box_mass(
    lower: Floats, upper: Floats, correlation: Floats, weights: Floats, seed: int
) -> Floats:
    """Return the masses (k, n) of boxes (d, k, n), for kernels that share a correlation matrix."""
    n_features, n_kernels, n_rows = lower.shape
    count = 1 << math.ceil(math.log2(max(FEWEST_POINTS, POINTS * weights.max())))
    points = _points(n_features)[:, :count]
    # Each kernel flips its own bits of the points, so that the kernels' errors tend to cancel.
    flips = np.random.default_rng(seed).integers(1 << BITS, size=(n_features, n_kernels, 1))
    lower, upper = lower.reshape(n_features, -1), upper.reshape(n_features, -1)
    mass = np.empty(n_kernels * n_rows)
    size = max(1, 8 * BLOCK_VALUES // (n_features * max(count, n_features)))
    for start in range(0, len(mass), size):
        boxes = np.arange(start, min(start + size, len(mass)))
        uniforms = ((points[:, None] ^ flips[:, boxes // n_rows]) + 0.5) / (1 << BITS)
        mass[boxes] = _average(lower[:, boxes], upper[:, boxes], correlation, uniforms)
    return mass.reshape(n_kernels, n_rows)


def _average(lower: Floats, upper: Floats, correlation: Floats, uniforms: Floats) -> Floats:
    """Draw each column inside its bounds, given those before it, and multiply the probabilities."""
    from scipy.special import ndtr, ndtri

    # With the tightest bounds first, most of the answer comes from the factors that vary least.
    order = np.argsort(interval_mass(lower, upper), axis=0, kind="stable")
    lower, upper = np.take_along_axis(lower, order, 0), np.take_along_axis(upper, order, 0)
    factors = cholesky(correlation[order.T[:, :, None], order.T[:, None]])
    draws = np.empty_like(uniforms)
    probability = np.ones(uniforms.shape[1:])
    for column in range(len(lower)):
        mean = np.einsum("nj,jnp->np", factors[:, column, :column], draws[:column])
        deviation = factors[:, column, column, None]
        low, high = ((bound[column, :, None] - mean) / deviation for bound in (lower, upper))
        # Mirror into the lower tail, where Φ is precise. Decide for the whole box, because
        # deciding for each point would make the integrand discontinuous.
        mirrored = (lower[column] > -upper[column])[:, None]
        below = ndtr(np.where(mirrored, -high, low))
        inside = ndtr(np.where(mirrored, -low, high)) - below
        probability *= inside
        draw = np.clip(ndtri(below + uniforms[column] * inside), -40, 40)
        draws[column] = np.where(mirrored, -draw, draw)
    return np.asarray(probability.mean(axis=1))


@lru_cache(maxsize=2)
def _points(n_features: int) -> NDArray[np.int32]:
    points = next(sobol_blocks(n_features, POINTS))
    return (points.T * (1 << BITS)).astype(np.int32, order="C")


def sobol_blocks(n_dimensions: int, block_rows: int) -> Iterator[Floats]:
    """Yield blocks of one scrambled Sobol' sequence, strictly inside the unit cube."""
    from scipy.stats.qmc import Sobol

    # SciPy 1.15 renamed the argument.
    seed: dict[str, Any] = {"rng" if "rng" in signature(Sobol).parameters else "seed": 0}
    sequence = Sobol(n_dimensions, bits=BITS, **seed)
    while True:
        yield sequence.random(block_rows) + 2.0 ** -(BITS + 1)
