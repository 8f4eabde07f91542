"""Moves kernels onto real rows.

Moving a kernel by δ, in its own standard deviations, costs log(1 + δ²) / 2 of log-density even once
it is stretched along δ. With many features no row is near any mean, so where the budget allows a
kernel is replaced by several *twins* on rows around it, whose errors cancel.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gakde._adaptive.em import Sample
from gakde._adaptive.kernels import Kernels, outer
from gakde._typing import Floats, Indices

if TYPE_CHECKING:
    from numpy.random import Generator

# One more twin must be expected to gain this much mean log-density.
TWIN_PRICE = 3e-4
# Each kernel chooses among at least this many rows.
N_CANDIDATES = 48
# Twins are balanced by this many steps of EM on this many pairs of draws.
N_STEPS, N_DRAWS = 8, 256


def anchor(
    kernels: Kernels, sample: Sample, budget: int, rng: "Generator", taken: Indices | None = None
) -> tuple[Kernels, Indices]:
    """Return at most `budget` kernels on different rows that are not `taken`, and those rows."""
    values, kernels_total = sample.values, kernels.weights.sum()
    nearest = sample.nearest(kernels, max(N_CANDIDATES, 2 * budget // kernels.size), taken)
    offsets = values[nearest] - kernels.centers[:, None]
    whitened = offsets @ np.linalg.inv(np.linalg.cholesky(kernels.covariances)).swapaxes(1, 2)
    squares = (whitened**2).sum(axis=2)
    kernels = kernels.copy()
    free = np.ones(len(values), bool)
    choices = _claim_rows(kernels, nearest, offsets, squares, free)

    # With m twins, the cost of the move falls about as 1 / m.
    stakes = {k: kernels.weights[k] * np.log1p(squares[k, c[0]]) / 2 for k, c in choices.items()}
    gains = np.zeros(kernels.size)
    gains[list(stakes)] = np.array(list(stakes.values())) / 2
    for _ in range(budget - len(choices)):
        k = int(gains.argmax())
        if gains[k] < TWIN_PRICE:
            break
        misses = ((whitened[k] + whitened[k, choices[k]].sum(axis=0)) ** 2).sum(axis=1)
        misses[~free[nearest[k]]] = np.inf
        if misses.min() == np.inf:
            gains[k] = 0
            continue
        choices[k].append(int(misses.argmin()))
        free[nearest[k, choices[k][-1]]] = False
        m = len(choices[k])
        gains[k] = stakes[k] / (m * (m + 1))

    sizes = np.array([len(choice) for choice in choices.values()])
    parent, choice = np.repeat(list(choices), sizes), np.concatenate(list(choices.values()))
    shares, stretches = _balance(whitened[parent, choice], sizes, rng)
    twins = kernels.take(parent)
    twins.covariances[:] += stretches[:, None, None] * outer(offsets[parent, choice])
    rows = nearest[parent, choice]
    twins = twins._replace(weights=twins.weights * shares, centers=values[rows])
    kept = np.flatnonzero(shares * sizes.repeat(sizes) > 0.02)
    return twins.take(kept).normalized(kernels_total), rows[kept]


def _claim_rows(
    kernels: Kernels, nearest: Indices, offsets: Floats, squares: Floats, free: NDArray[np.bool_]
) -> dict[int, list[int]]:
    """Give each kernel, heaviest first, its nearest free row, or merge it into a row's owner."""
    weights, centers, covariances = kernels[:3]
    owners: dict[int, int] = {}
    choices = {}
    for k in np.argsort(-weights, kind="stable").tolist():
        costs = np.where(free[nearest[k]], np.log1p(squares[k]), np.inf)
        choice = int(costs.argmin())
        if (owner := owners.get(int(nearest[k, 0]))) is not None:
            pair = [owner, k]
            row = centers[k] + offsets[k, 0]
            about_row = covariances[pair] + outer(centers[pair] - row)
            merged = np.average(about_row, axis=0, weights=weights[pair])
            apart, together = np.linalg.slogdet(about_row)[1], np.linalg.slogdet(merged)[1]
            detour = weights[k] * (costs[choice] - np.log1p(squares[k, 0]))
            if (weights[pair] * (together - apart)).sum() < detour + 1e-5:
                mean = np.average(centers[pair], axis=0, weights=weights[pair])
                spread = covariances[pair] + outer(centers[pair] - mean)
                covariances[owner] = np.average(spread, axis=0, weights=weights[pair])
                centers[owner], weights[owner] = mean, weights[pair].sum()
                continue
        choices[k] = [choice]
        free[nearest[k, choice]] = False
        owners.setdefault(int(nearest[k, choice]), k)
    return choices


def _balance(offsets: Floats, sizes: Indices, rng: "Generator") -> tuple[Floats, Floats]:
    """Fit each group of twins to a standard normal, by EM on draws from it.

    Returns each twin's share of its group, and the multiple of δ δ' to add to its covariance.
    """
    d = offsets.shape[1]
    shares, stretches = 1 / sizes.repeat(sizes), np.ones(len(offsets))
    several, sizes = sizes.repeat(sizes) > 1, sizes[sizes > 1]
    if not several.any():
        return shares, stretches
    # Mirrored and whitened draws have exactly the right mean and covariance.
    half = np.linalg.qr(rng.standard_normal((N_DRAWS + d, d)))[0] * np.sqrt(N_DRAWS + d)
    squares = (offsets[several] ** 2).sum(axis=1, keepdims=True) + 1e-12
    along = np.einsum("kj,nj->kn", offsets[several] / np.sqrt(squares), np.vstack([half, -half]))
    misses, starts = (along - np.sqrt(squares)) ** 2, np.cumsum(sizes) - sizes
    share = shares[several, None]
    variance = np.maximum(1 - squares, 0.3 + 0.3 * squares)
    for _ in range(N_STEPS):
        odds = share / np.sqrt(variance) * np.exp((along**2 - misses / variance) / 2) + 1e-200
        odds /= np.add.reduceat(odds, starts).repeat(sizes, axis=0)
        share = odds.mean(axis=1, keepdims=True)
        variance = np.maximum((odds * misses).mean(axis=1, keepdims=True) / share, 0.2)
    shares[several], stretches[several] = share[:, 0], ((variance - 1) / squares)[:, 0]
    return shares, stretches
