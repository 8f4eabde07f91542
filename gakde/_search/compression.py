"""The nearest mixture of a given size, found from draws in place of data."""

import numpy as np

from gakde._density.factors import definite, with_weight
from gakde._density.kernels import Kernels, join
from gakde._engine import _core
from gakde._engine.runtime import thread_count
from gakde._search.merging import draw_rows, merge_closest
from gakde._search.mutation import mutate
from gakde._typing import Floats

# Each kernel to be fitted gets this many draws, within these bounds on their total.
DRAWS_PER_KERNEL, FEWEST_DRAWS, MOST_DRAWS = 1000, 16_000, 64_000
N_STEPS = 20
# The mutations end when this many in a row have gained less than this together.
PATIENCE, LEAST_GAIN, MOST_GENERATIONS = 3, 0.002, 30
# Mergers weigh every pair, so more kernels than this are first merged among their neighbours.
MOST_AT_ONCE, NEIGHBOURS = 1024, 64


def shrink(kernels: Kernels, size: int) -> Kernels:
    """Return at most `size` kernels with the same mean and covariance."""
    if size >= kernels.size:
        return kernels
    with np.errstate(under="ignore", over="ignore"):
        # A typical kernel's width is the unit, so that no far kernel squeezes the others.
        weights = kernels.weights[: len(kernels.deviations)]
        scale = np.exp(np.average(np.log(kernels.deviations), axis=0, weights=weights))
        centers, units = (kernels.centers - kernels.origin) / scale, np.outer(scale, scale)
        shape = (*centers.shape, kernels.n_features)
        # Draws need a factor of every covariance, which rounding must not break.
        covariances = np.broadcast_to(kernels.covariances / units, shape) * (
            1 + 1e-13 * np.eye(len(scale))
        )
        if not max(np.abs(centers).max(), np.sqrt(covariances.max())) < 1e60:
            raise ValueError(
                "The kernels lie too many of their widths apart to be merged in float64."
            )
        small = compress(
            Kernels.plain(kernels.weights, centers, covariances), size, thread_count(None)
        )
        centers = kernels.origin + scale * small.centers
        covariances = definite(small.covariances * units)
        return with_weight(Kernels.finished(small.weights, centers, covariances))


def compress(kernels: Kernels, size: int, n_threads: int) -> Kernels:
    """Return `size` kernels with the same mean and covariance, the same at every call.

    Greedy mergers give a start, which EM and mutations improve. Other draws validate each result.
    """
    rng, moments = np.random.default_rng(0), _moments(kernels)
    best = _merge(kernels, size, n_threads)
    if size == 1:
        return best
    n_draws = min(max(DRAWS_PER_KERNEL * size, FEWEST_DRAWS), MOST_DRAWS)
    draws, validation = (draw_rows(kernels, n_draws, rng, n_threads) for _ in range(2))
    parent = best = Kernels.plain(best.weights, best.centers, best.covariances)
    scores = [validation.mean_score(best)]
    for generation in range(MOST_GENERATIONS):
        child = mutate(draws, parent, size, rng) if generation else parent
        parent = draws.improve(child, N_STEPS, retune=True)
        exact = _with_moments(parent, *moments)
        score = -np.inf if exact is None else validation.mean_score(exact)
        if exact is not None and score > scores[-1]:
            best = exact
        scores.append(max(score, scores[-1]))
        if generation > PATIENCE and scores[-1] - scores[-1 - PATIENCE] < LEAST_GAIN:
            break
    return best


def _merge(kernels: Kernels, size: int, n_threads: int) -> Kernels:
    """Merge down to `size` kernels, in a time that grows in step with their number."""
    while kernels.size > max(MOST_AT_ONCE, 2 * size):
        order = _core.neighbours_together(kernels.centers, kernels.centers.shape[1], n_threads)
        blocks = map(kernels.take, np.array_split(order, kernels.size // NEIGHBOURS))
        kernels = join([merge_closest(one, (one.size + 1) // 2, (), n_threads) for one in blocks])
    return merge_closest(kernels, size, (), n_threads)


def _moments(kernels: Kernels) -> tuple[Floats, Floats]:
    normalized = kernels.normalized()
    return normalized.mean(), normalized.covariance()


def _with_moments(kernels: Kernels, mean: Floats, covariance: Floats) -> Kernels | None:
    """Undo, by one linear map, what the priors did to the moments. None if they are too flat."""
    own_mean, own_covariance = _moments(kernels)
    try:
        wanted, own = np.linalg.cholesky(np.stack([covariance, own_covariance]))
        change = np.linalg.solve(own.T, wanted.T).T
        halves = change @ np.linalg.cholesky(kernels.covariances)
    except np.linalg.LinAlgError:
        return None
    centers = mean + (kernels.centers - own_mean) @ change.T
    return Kernels.plain(kernels.weights, centers, halves @ halves.swapaxes(1, 2))
