"""The local maxima of a mixture's density."""

import numpy as np

from gakde._density.factors import BLOCK_VALUES, Factors, cholesky, scorer_of
from gakde._density.folded import Bounds
from gakde._density.kernels import Kernels
from gakde._engine.scorer import Scorer
from gakde._model.conditioning import responsibilities_at, responsibilities_of, whiten
from gakde._typing import Floats, Indices

# Lengths are in local bandwidths. A longer step could jump a valley, and miss the mode before it.
LONGEST_STEP = 0.25
SHORTEST_STEP = 1e-6
SAME_START = 0.1
# Gaussians of one shape make no detail finer than a bandwidth, and can number thousands.
SAME_SHARED_START = 0.5
SAME_MODE = 1e-2
MOST_STEPS = 2000
# Each kernel is tried for a crossing with this many of its nearest neighbours.
NEIGHBOURS = 6


def modes(kernels: Kernels, bounds: Bounds | None = None) -> Floats:
    """Climb from the centres and the crossings, and return the maxima, highest first.

    With bounds the kernels are images, whose sum is level across each bound.
    """

    def within(points: Floats) -> Floats:
        return points if bounds is None else bounds.fold(points + kernels.origin) - kernels.origin

    with np.errstate(all="ignore"):
        centered = Factors(kernels.centered())
        scorer = scorer_of(centered.kernels)
        starts = within(np.concatenate([centered.kernels.centers, _crossings(centered)]))
        radius = SAME_SHARED_START if kernels.is_shared else SAME_START
        starts = starts[_distinct(centered, starts, radius)]
        size = _block_rows(centered)
        maxima = np.concatenate(
            [_climb(centered, scorer, starts[at : at + size]) for at in range(0, len(starts), size)]
        )
        maxima = within(maxima)
        maxima = maxima[np.argsort(-scorer.logpdf(maxima), kind="stable")]
        maxima = maxima[_distinct(centered, maxima, SAME_MODE)]
        maxima = _one_per_plateau(scorer, maxima) + kernels.origin
        return maxima if bounds is None else bounds.fold(maxima)


def _crossings(factors: Factors) -> Floats:
    """Return the peaks of products of kernels: two ridges can make a mode far from both centres."""
    kernels = factors.kernels
    crossings = [np.empty((0, kernels.n_features))]
    if kernels.is_shared or kernels.n_features == 1:
        return crossings[0]
    for center, factor, whitener in zip(
        kernels.centers, factors.lower, factors.whiteners, strict=True
    ):
        # Where this kernel is standard, the product with N(c, H) peaks at (I + H)⁻¹ c.
        others, offsets = whitener @ factors.lower, (kernels.centers - center) @ whitener.T
        sums = cholesky(np.eye(kernels.n_features) + others @ others.transpose(0, 2, 1))
        whitened = np.linalg.solve(sums, offsets[:, :, None])
        distances = np.linalg.norm(whitened[:, :, 0], axis=1)
        nearest = np.argsort(distances, kind="stable")[1 : 1 + NEIGHBOURS]
        nearest = nearest[distances[nearest] < 5]
        peaks = np.linalg.solve(sums[nearest].transpose(0, 2, 1), whitened[nearest])[:, :, 0]
        crossings.append(center + peaks @ factor.T)
    return np.concatenate(crossings)


def _climb(factors: Factors, scorer: Scorer, starts: Floats) -> Floats:
    """Take Newton steps on the log-density, each within a reach that shrinks when it fails."""
    points, scores = starts.copy(), scorer.logpdf(starts)
    reach = np.full(len(points), LONGEST_STEP)
    active = np.arange(len(points))
    for _ in range(MOST_STEPS):
        axes, slopes, curvatures = _hessian_axes(factors, points[active])
        limit = reach[active, None]
        # Along an axis that curves upward, go all the way: that also leaves a saddle.
        steps = np.where(curvatures < 0, -slopes / curvatures, np.copysign(limit, slopes))
        steps = np.clip(steps, -limit, limit)
        lengths = np.abs(steps).max(axis=1)
        trials = points[active] + np.einsum("nij,nj->ni", axes, steps)
        trial_scores = scorer.logpdf(trials)
        # Accept the last step, whose gain is below the scores' rounding error.
        done = ~(lengths >= SHORTEST_STEP)
        better = (trial_scores > scores[active]) | (lengths < SHORTEST_STEP)
        points[active[better]], scores[active[better]] = trials[better], trial_scores[better]
        reach[active] = np.where(better, np.minimum(2 * reach[active], LONGEST_STEP), lengths / 4)
        active = active[~done]
        if not len(active):
            break
    return points


def _hessian_axes(factors: Factors, points: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the Hessian's axes, a local bandwidth long, and the slope and curvature along each.

    The Hessian is the covariance of the kernels' own gradients, less their mean precision.
    """
    units, gradients, spreads = _gradient_moments(factors, points)
    variances, turns = np.linalg.eigh(spreads)
    return units @ turns, np.einsum("nij,ni->nj", turns, gradients), variances - 1


def _gradient_moments(factors: Factors, points: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the local bandwidths, and in them the mean and covariance of kernels' gradients."""
    if (centers := factors.compact_centers) is not None:
        # The gradients are the whitened centres less a constant, which saves much of the work.
        responsibilities = responsibilities_at(factors, points).T
        means = responsibilities @ centers
        squares = (np.ascontiguousarray(centers.T) * responsibilities[:, None]) @ centers
        gradients = means - (points - factors.kernels.origin) @ factors.whiteners[0].T
        return factors.lower, gradients, squares - means[:, :, None] * means[:, None]
    whitened = whiten(factors, points)
    responsibilities = responsibilities_of(factors, whitened)
    units = np.asarray(np.linalg.inv(_local_whiteners(factors, responsibilities)), np.float64)
    own_gradients = -(factors.whiteners.transpose(0, 2, 1) @ whitened).transpose(2, 1, 0)
    own_gradients = units.transpose(0, 2, 1) @ np.ascontiguousarray(own_gradients)
    gradients = own_gradients @ responsibilities.T[:, :, None]
    own_gradients -= gradients
    own_gradients *= np.sqrt(responsibilities.T[:, None])
    return units, gradients[:, :, 0], own_gradients @ own_gradients.transpose(0, 2, 1)


def _local_whiteners(factors: Factors, responsibilities: Floats) -> Floats:
    """Return a triangular W for each point, with WᵀW the kernels' mean precision there."""
    precisions = factors.whiteners.transpose(0, 2, 1) @ factors.whiteners
    responsibilities = (
        np.ones((1, responsibilities.shape[1])) if factors.kernels.is_shared else responsibilities
    )
    return cholesky(np.tensordot(responsibilities.T, precisions, 1)).transpose(0, 2, 1)


def _distinct(factors: Factors, points: Floats, radius: float) -> Indices:
    """Keep each point unless an earlier one is within `radius`, by the bandwidths at both."""
    blocks = np.array_split(points, -(-len(points) // _block_rows(factors)))
    whiteners = np.concatenate(
        [_local_whiteners(factors, responsibilities_at(factors, b)) for b in blocks]
    )
    kept, left = [], np.arange(len(points))
    while len(left):
        first, left = left[0], left[1:]
        kept.append(first)
        offsets = points[left] - points[first]
        near = np.linalg.norm(offsets @ whiteners[first].T, axis=1) < radius
        back = np.einsum("nij,nj->ni", whiteners[left[near]], offsets[near])
        near[near] = np.linalg.norm(back, axis=1) < radius
        left = left[~near]
    return np.array(kept)


def _one_per_plateau(scorer: Scorer, maxima: Floats) -> Floats:
    """Where the density is flat to rounding, as on a grid of kernels, climbs stop anywhere."""
    scores = scorer.logpdf(maxima)
    tolerance = 1e-12 * (1 + np.abs(scores))
    kept = np.ones(len(maxima), bool)
    for first, maximum in enumerate(maxima):
        if kept[first]:
            level = np.flatnonzero(kept & (np.abs(scores - scores[first]) < tolerance))
            level = level[level > first]
            # An irrational fraction of the way, so as not to land on a third maximum of a lattice.
            between = maximum + (maxima[level] - maximum) / np.e
            kept[level] = scorer.logpdf(between) < scores[first] - tolerance[first]
    return maxima[kept]


def _block_rows(factors: Factors) -> int:
    k, d = factors.kernels.centers.shape
    return max(1, 8 * BLOCK_VALUES // (d * max(k, d)))
