"""The density levels that bound the regions of highest density."""

from typing import Any

import numpy as np

from gakde._density.factors import cholesky, scorer_of
from gakde._density.kernels import Kernels
from gakde._frames.arrays import as_floats
from gakde._model.quasi_monte_carlo import sobol_blocks
from gakde._typing import Floats

POINTS = 1 << 17
BLOCK_ROWS = 1 << 12
# The share of the points that all kernels get equally, since light kernels make up the far tails.
EQUAL_PART = 0.2


def hdr_level(kernels: Kernels, mass: Any, log: bool) -> Floats:
    """Return a quantile of the density of the mixture's own draws, as in Hyndman (1996)."""
    masses = as_floats(mass, "mass")
    if len(outside := masses[~((masses > 0) & (masses < 1))]):
        raise ValueError(f"mass must be in (0, 1), not {outside[0]}.")
    with np.errstate(all="ignore"):
        scores, weights = _weighted_scores(kernels.centered())
        order = np.argsort(scores)
        scores, weights = scores[order], weights[order] / weights.sum()
        # Each end is summed from its own side, so that a small mass keeps its digits.
        below = np.cumsum(weights) - weights / 2
        above = np.cumsum(weights[::-1]) - weights[::-1] / 2
        levels = np.where(
            masses > 0.5,
            np.interp(1 - masses, below, scores),
            np.interp(masses, above, scores[::-1]),
        )
    if log:
        return levels
    if len(extreme := levels[np.abs(levels) > 708]):
        raise ValueError(
            f"The level is exp({extreme[0]:.6g}), beyond the range of float64. "
            "Pass log=True, and compare it with logpdf."
        )
    return np.asarray(np.exp(levels))


def _weighted_scores(kernels: Kernels) -> tuple[Floats, Floats]:
    """Return the log-density at quasi-random draws, and the mass that each stands for."""
    from scipy.special import ndtri

    n_features, scorer = kernels.n_features, scorer_of(kernels)
    factors = cholesky(kernels.covariances)
    parts = (1 - EQUAL_PART) * kernels.weights + EQUAL_PART / kernels.size
    owners = np.searchsorted(np.cumsum(parts)[:-1], (np.arange(POINTS) + 0.5) / POINTS)
    # With more kernels than points, a kernel that gets one stands for its neighbours too.
    counts = np.bincount(owners, minlength=kernels.size)
    weights = kernels.weights[owners] / np.where(counts.all(), counts, parts * POINTS)[owners]
    scores = np.empty(POINTS)
    knots, radii = _radii(n_features)
    blocks = sobol_blocks(1 + n_features, BLOCK_ROWS)
    for start, points in zip(range(0, POINTS, BLOCK_ROWS), blocks, strict=False):
        block = slice(start, start + BLOCK_ROWS)
        t, rows = points[:, 0], ndtri(points[:, 1:])
        rows *= (np.interp(t, knots, radii) / np.linalg.norm(rows, axis=1))[:, None]
        weights[block] *= (t * (1 - t)) ** 3
        indices, firsts = np.unique(owners[block] % len(factors), return_index=True)
        for index, run in zip(indices, np.split(rows, firsts[1:]), strict=True):
            run[:] = np.einsum("ij,nj->ni", factors[index], run)
        rows += kernels.centers[owners[block]]
        scores[block] = scorer.logpdf(rows)
    return scores, weights


def _radii(n_features: int) -> tuple[Floats, Floats]:
    """Tabulate the radius that holds the mass I_t(4, 4) of a kernel, for t in (0, 1).

    That crowds the draws into the peak and the far tail, each with the weight t³(1 - t)³.
    """
    from scipy.special import betainc, gammaincinv

    knots = (np.arange(2048) + 0.5) / 2048
    return knots, np.sqrt(2 * gammaincinv(n_features / 2, betainc(4, 4, knots)))
