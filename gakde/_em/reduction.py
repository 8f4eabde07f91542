"""Makes a mixture smaller, without its data."""

from typing import TYPE_CHECKING

import numpy as np

from gakde._em.components import Components
from gakde._em.training import TrainingRows
from gakde._engine import _core
from gakde._engine.runtime import threads_for
from gakde._engine.scorer import kernel_work
from gakde._typing import Floats

if TYPE_CHECKING:
    from numpy.random import Generator


def merge_closest(
    kernels: Components, size: int, levels: tuple[int, ...], n_threads: int
) -> Components:
    """Merge pairs until `size` kernels are left, each time the pair that loses least.

    The loss is the gain in weighted entropy, which bounds the divergence (Runnalls, 2007). A
    merger keeps the pair's weight, mean, covariance and chances.
    """
    kernels, d = kernels.copy(), kernels.centers.shape[1]
    parameters = _core.Parameters(_core.Layout(np.zeros(d), levels), kernels)
    n_threads = threads_for(kernels.size * (d + 100) * kernel_work(d) * 4, n_threads)
    weights, alive = kernels.weights, np.arange(kernels.size)
    entropies = np.array(
        [parameters.merged_entropies(k, alive[k : k + 1], 1)[0] for k in alive.tolist()]
    )
    # Each kernel's best partner when it was last looked at. A merger seldom makes a pair cheaper.
    costs, partners = np.full(kernels.size, -np.inf), np.full(kernels.size, -1)
    while len(alive) > size:
        k = int(costs.argmin())
        if (other := partners[k]) >= 0:
            parameters.merge(k, other)
            entropies[k] = parameters.merged_entropies(k, np.array([k]), 1)[0]
            alive, costs[other] = alive[alive != other], np.inf
            partners[(partners == k) | (partners == other)] = -1
        if len(others := alive[alive != k]):
            merged = parameters.merged_entropies(k, others, n_threads)
            losses = weights[k] * (merged - entropies[k]) + weights[others] * (
                merged - entropies[others]
            )
            losses = np.nan_to_num(losses, nan=1e300)
            partners[k], costs[k] = others[losses.argmin()], losses.min()
    return kernels.take(alive)


def draw_rows(
    kernels: Components, n_rows: int, levels: tuple[int, ...], rng: "Generator", n_threads: int
) -> TrainingRows:
    """Return about `n_rows` weighted draws, which have each kernel's exact mean and covariance."""
    d, shares = kernels.centers.shape[1], kernels.weights / kernels.weights.sum()
    # Light kernels make up the tails, so they get more than their part.
    wanted = n_rows * (0.75 * shares + 0.25 / kernels.size) / 2
    counts = (d + 1) * 2 ** np.maximum(np.log2(wanted / (d + 1)).round(), 0).astype(np.intp)
    factors, parts, weights = np.linalg.cholesky(kernels.covariances), [], []
    normals = {count: _mirrored_normals(count, d, rng) for count in np.unique(counts)}
    for k in np.argsort(kernels.centers[:, :1].sum(axis=1), kind="stable"):
        turned = factors[k][:, rng.permutation(d)] * rng.choice([-1, 1], d)
        numbers = kernels.centers[k] + np.einsum("nj,ij->ni", normals[counts[k]], turned)
        parts.append(
            np.column_stack([numbers, *_codes(kernels.chances[k], levels, len(numbers), rng)])
        )
        weights.append(np.full(len(numbers), n_rows * shares[k] / len(numbers)))
    return TrainingRows(np.vstack(parts), np.concatenate(weights), np.zeros(d), levels, n_threads)


def _mirrored_normals(count: int, d: int, rng: "Generator") -> Floats:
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


def _codes(chances: Floats, levels: tuple[int, ...], n_rows: int, rng: "Generator") -> list[Floats]:
    """Draw each category's codes, in nearly their exact proportions."""
    columns = []
    for own in np.split(chances, np.cumsum(levels))[: len(levels)]:
        uniforms = (rng.permutation(n_rows) + rng.random()) / n_rows
        columns.append(np.searchsorted(np.cumsum(own[:-1]), uniforms).astype(float))
    return columns
