"""The nearest mixture of a given size, found from draws in place of data."""

import numpy as np

from gakde._engine import _core
from gakde._mixture.kernels import Kernels, join
from gakde._mixture.merging import draw_rows, merge_closest
from gakde._mixture.splitting import mutate
from gakde._typing import Floats

# Each kernel to be fitted gets this many draws, within these bounds on their total.
DRAWS_PER_KERNEL, FEWEST_DRAWS, MOST_DRAWS = 1000, 16_000, 64_000
N_STEPS = 20
# The mutations end when this many in a row have gained less than this together.
PATIENCE, LEAST_GAIN, MOST_GENERATIONS = 3, 0.002, 30
# Mergers weigh every pair, so more kernels than this are first merged among their neighbours.
MOST_AT_ONCE, NEIGHBOURS = 1024, 64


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
