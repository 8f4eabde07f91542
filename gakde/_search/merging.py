"""Makes a mixture smaller, without its data."""

import numpy as np

from gakde._density.kernels import Kernels, Shapes
from gakde._engine import _core, merging
from gakde._engine.runtime import kernel_work, threads_for
from gakde._search.em import SMALLEST_VARIANCE, TrainingRows
from gakde._typing import Floats, Generator


def merge_closest(
    kernels: Kernels,
    size: int,
    shapes: Shapes,
    n_threads: int,
    price: float = -np.inf,
    n_absorbing: int | None = None,
) -> Kernels:
    """Merge the pair that loses least, until `size` kernels are left and it loses over `price`.

    The loss is the gain in weighted entropy, which bounds the divergence (Runnalls, 2007). A
    merger keeps the pair's weight, mean, covariance and probabilities. That weighs every pair, so
    the first `n_absorbing` kernels of a large mixture can take in the others beforehand.
    """
    kernels, d = kernels.copy(), kernels.n_features
    if kernels.size <= size and price == -np.inf:
        return kernels
    n_threads = threads_for(kernels.size * (d + 100) * kernel_work(d) * 4, n_threads)
    merger = merging.Merger(_core.Layout(np.zeros(d), shapes), kernels, n_threads)
    if n_absorbing and n_absorbing < kernels.size:
        merger.absorb(n_absorbing)
    return kernels.take(merger.reduce(size, price))


def draw_rows(kernels: Kernels, n_rows: int, rng: Generator, n_threads: int) -> TrainingRows:
    """Return about `n_rows` weighted draws, which have each kernel's exact mean and covariance."""
    d, masses = kernels.centers.shape[1], kernels.weights / kernels.weights.sum()
    # Light kernels make up the tails, so they get more than their part.
    wanted = n_rows * (0.75 * masses + 0.25 / kernels.size) / 2
    counts = (d + 1) * 2 ** np.maximum(np.log2(wanted / (d + 1)).round(), 0).astype(np.intp)
    # Each kernel turns the same draws its own way, so that their errors do not add up.
    turns = rng.permuted(np.tile(np.arange(d), (kernels.size, 1, 1)), axis=2)
    factors = np.take_along_axis(np.linalg.cholesky(kernels.covariances), turns, axis=2)
    factors *= rng.choice([-1, 1], turns.shape)
    parts, weights = [], []
    for count in np.unique(counts).tolist():
        alike = np.flatnonzero(counts == count)
        numbers = np.einsum("nj,kij->kni", _mirrored_normals(count, d, rng), factors[alike])
        parts.append((numbers + kernels.centers[alike, None]).reshape(-1, d))
        weights.append((n_rows * masses[alike] / (2 * count)).repeat(2 * count))
    values = np.vstack(parts)
    order = _core.neighbours_together(values, d, threads_for(10 * values.size, n_threads))
    floor = np.full(d, SMALLEST_VARIANCE)  # a kernel that gets no draws must still have a variance
    draws = TrainingRows(values[order], np.concatenate(weights)[order], floor, (), n_threads)
    draws.prior_weight = 1e-6  # the draws tell each kernel's weight exactly
    return draws


def _mirrored_normals(count: int, d: int, rng: Generator) -> Floats:
    """Return twice `count` evenly spread normal draws, with mean 0 and covariance I."""
    from scipy.special import ndtri

    # The R_d sequence of Roberts (2018), which steps by powers of the root of x^(d + 1) = x + 1.
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (min(d, 4) + 1))
    even = np.arange(count)[:, None] * root ** -np.arange(1, min(d, 4) + 1) + rng.random(min(d, 4))
    half = np.hstack(
        [ndtri(np.clip(even % 1, 1e-9, 1 - 1e-9)), rng.standard_normal((count, max(d - 4, 0)))]
    )
    factor = np.linalg.cholesky(np.einsum("ni,nj->ij", half, half) / count)
    half = np.einsum("nj,ij->ni", half, np.linalg.inv(factor))
    return np.vstack([half, -half])
