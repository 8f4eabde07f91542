"""Fixed Sobol' points: Genz's (1992) normal mass of a box, and draws from a mixture."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._density.factors import BLOCK_VALUES, cholesky
from gakde._density.kernels import Kernels
from gakde._model.normal_mass import interval_mass
from gakde._typing import Floats

# The kernels divide these points by weight, so the cost hardly depends on their number.
POINTS = 1 << 15
FEWEST_POINTS = 64
BITS = 30
DRAWS = 1 << 17
BLOCK_ROWS = 1 << 12
# The share of the draws that all kernels get equally, since light kernels make up the far tails.
EQUAL_PART = 0.2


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


def weighted_draws(kernels: Kernels, measure: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """Return `measure` of quasi-random draws, and the weight of each."""
    from scipy.special import ndtri

    n_features = kernels.n_features
    factors = cholesky(kernels.covariances)
    parts = (1 - EQUAL_PART) * kernels.weights + EQUAL_PART / kernels.size
    owners = np.searchsorted(np.cumsum(parts)[:-1], (np.arange(DRAWS) + 0.5) / DRAWS)
    # With more kernels than points, a kernel that gets one stands for its neighbours too.
    counts = np.bincount(owners, minlength=kernels.size)
    weights = kernels.weights[owners] / np.where(counts.all(), counts, parts * DRAWS)[owners]
    values = np.empty(DRAWS)
    knots, radii = _radii(n_features)
    blocks = sobol_blocks(1 + n_features, BLOCK_ROWS)
    for start, points in zip(range(0, DRAWS, BLOCK_ROWS), blocks, strict=False):
        block = slice(start, start + BLOCK_ROWS)
        t, rows = points[:, 0], ndtri(points[:, 1:])
        rows *= (np.interp(t, knots, radii) / np.linalg.norm(rows, axis=1))[:, None]
        weights[block] *= (t * (1 - t)) ** 3
        indices, firsts = np.unique(owners[block] % len(factors), return_index=True)
        for index, run in zip(indices, np.split(rows, firsts[1:]), strict=True):
            run[:] = np.einsum("ij,nj->ni", factors[index], run)
        rows += kernels.centers[owners[block]]
        values[block] = measure(rows)
    return values, weights


def _radii(n_features: int) -> tuple[Floats, Floats]:
    """Tabulate the radius that holds the mass I_t(4, 4) of a kernel, for t in (0, 1).

    That crowds the draws into the peak and the far tail, each with the weight t³(1 - t)³.
    """
    from scipy.special import betainc, gammaincinv

    knots = (np.arange(2048) + 0.5) / 2048
    return knots, np.sqrt(2 * gammaincinv(n_features / 2, betainc(4, 4, knots)))
