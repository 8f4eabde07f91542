"""Moves kernels onto real rows.

Moving a kernel by δ, in its own standard deviations, costs log(1 + δ²) / 2 of log-density even once
it is stretched along δ. With many features no row is near any mean, so where the budget allows a
kernel is replaced by several *twins* on rows around it, whose errors cancel.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gakde._mixture.em import TrainingRows
from gakde._mixture.kernels import Kernels, outer
from gakde._typing import Floats, Indices

if TYPE_CHECKING:
    from numpy.random import Generator

# One more twin must be expected to gain this much mean log-density. Once the rows cost little in
# all, it must gain that for each kernel that there is, so that only a small model grows further.
TWIN_PRICE, LITTLE_COST = 4e-5, 0.06
# Each kernel chooses among at least this many rows.
N_CANDIDATES = 48
# Twins are balanced by this many steps of EM on this many pairs of draws.
N_STEPS, N_DRAWS = 12, 256
# No kernel is stretched over a greater squared distance, in its own units: float64 would lose its
# other directions. Only a wild row, such as a fill value of 1e20, draws a kernel so far from all.
FARTHEST = 1e6


def snap(
    kernels: Kernels,
    training: TrainingRows,
    budget: int,
    rng: "Generator",
    taken: Indices | None = None,
) -> tuple[Kernels, Indices]:
    """Return at most `budget` kernels on different rows that are not `taken`, and those rows."""
    values, kernels_total = training.values, kernels.weights.sum()
    nearest = training.nearest(kernels, max(N_CANDIDATES, 2 * budget // kernels.size), taken)
    kernels, candidates, free = kernels.copy(), values[nearest], np.ones(len(values), bool)
    stray = (_whiten(kernels, candidates[:, :1])[1] ** 2).sum(axis=(1, 2)) > FARTHEST
    kernels.centers[stray] = candidates[stray, 0]
    choices = _claim_rows(kernels, nearest, candidates, free)
    factors, whitened = _whiten(kernels, candidates)  # after the claims, which merge some kernels
    squares = (whitened**2).sum(axis=2)

    # With m twins, the cost of the move falls about as 1 / m.
    stakes = {k: kernels.weights[k] * np.log1p(squares[k, c[0]]) / 2 for k, c in choices.items()}
    gains = np.zeros(kernels.size)
    gains[list(stakes)] = np.array(list(stakes.values())) / 2
    cost = sum(stakes.values())
    for size in range(len(choices), budget):
        k = int(gains.argmax())
        if gains[k] < TWIN_PRICE * (size if cost < LITTLE_COST else 1):
            break
        misses = ((whitened[k] + whitened[k, choices[k]].sum(axis=0)) ** 2).sum(axis=1)
        misses[~free[nearest[k]] | (squares[k] > FARTHEST)] = np.inf
        if misses.min() == np.inf:
            gains[k] = 0
            continue
        choices[k].append(int(misses.argmin()))
        free[nearest[k, choices[k][-1]]] = False
        m = len(choices[k])
        cost, gains[k] = cost - gains[k], stakes[k] / (m * (m + 1))

    sizes = np.array([len(choice) for choice in choices.values()])
    parent, choice = np.repeat(list(choices), sizes), np.concatenate(list(choices.values()))
    shares, shapes = _balance(whitened[parent, choice], sizes, rng)
    twins = kernels.take(parent)
    halves = factors[parent] @ np.linalg.cholesky(shapes)
    twins.covariances[:] = halves @ halves.swapaxes(1, 2)
    rows = nearest[parent, choice]
    twins = twins._replace(weights=twins.weights * shares, centers=values[rows])
    kept = np.flatnonzero(shares * sizes.repeat(sizes) > 0.02)
    return twins.take(kept).normalized(kernels_total), rows[kept]


def _whiten(kernels: Kernels, candidates: Floats) -> tuple[Floats, Floats]:
    """Return each kernel's Cholesky factor, and its candidate rows in its own standard units."""
    factors = np.asarray(np.linalg.cholesky(kernels.covariances), np.float64)
    return factors, (candidates - kernels.centers[:, None]) @ np.linalg.inv(factors).swapaxes(1, 2)


def _claim_rows(
    kernels: Kernels, nearest: Indices, candidates: Floats, free: NDArray[np.bool_]
) -> dict[int, list[int]]:
    """Give each kernel, heaviest first, its nearest free row, or merge it into a row's owner."""
    weights, centers, covariances = kernels.weights, kernels.centers, kernels.covariances
    squares = (_whiten(kernels, candidates)[1] ** 2).sum(axis=2)
    owners: dict[int, int] = {}
    choices = {}
    for k in np.argsort(-weights, kind="stable").tolist():
        costs = np.where(free[nearest[k]], np.log1p(squares[k]), np.inf)
        choice = int(costs.argmin())
        if (owner := owners.get(int(nearest[k, 0]))) is not None:
            pair = [owner, k]
            about_row = covariances[pair] + outer(centers[pair] - candidates[k, 0])
            merged = np.average(about_row, axis=0, weights=weights[pair])
            apart, together = np.linalg.slogdet(about_row)[1], np.linalg.slogdet(merged)[1]
            detour = weights[k] * (costs[choice] - np.log1p(squares[k, 0]))
            if (weights[pair] * (together - apart)).sum() < detour + 1e-5:
                mean = np.average(centers[pair], axis=0, weights=weights[pair])
                spread = covariances[pair] + outer(centers[pair] - mean)
                covariances[owner] = np.average(spread, axis=0, weights=weights[pair])
                centers[owner], weights[owner] = mean, weights[pair].sum()
                continue
        if squares[k, choice] <= FARTHEST:
            choices[k] = [choice]
            free[nearest[k, choice]] = False
            owners.setdefault(int(nearest[k, choice]), k)
    return choices


def _balance(offsets: Floats, sizes: Indices, rng: "Generator") -> tuple[Floats, Floats]:
    """Fit each group of twins to a standard normal, by EM on draws from it.

    Returns each twin's share of its group, and its covariance. That has one variance along the
    twin's own offset, and another across it, in the directions over which the group is spread.
    """
    d = offsets.shape[1]
    shares, covariances = 1 / sizes.repeat(sizes), np.eye(d) + outer(offsets)
    several, sizes = sizes.repeat(sizes) > 1, sizes[sizes > 1]
    if not several.any():
        return shares, covariances

    def total(values: Floats) -> Floats:
        return np.add.reduceat(values, np.cumsum(sizes) - sizes)

    squares = (offsets[several] ** 2).sum(axis=1, keepdims=True) + 1e-12
    directions = offsets[several] / np.sqrt(squares)
    spread = total(outer(directions)) / sizes[:, None, None]
    spans = np.linalg.solve(spread + np.eye(d) * (0.05 / d), spread)  # nearly projections
    n_across = np.maximum(np.trace(spans, axis1=1, axis2=2) - 1, 0).repeat(sizes)[:, None]

    # Mirrored and whitened draws have exactly the right mean and covariance.
    count = N_DRAWS + d
    half = np.linalg.qr(rng.standard_normal((count, d)))[0] * np.sqrt(count)
    draws = np.vstack([half, -half])
    along = np.einsum("kj,nj->kn", directions, draws)
    across = ((draws @ spans) * draws).sum(axis=2).repeat(sizes, axis=0)
    across = np.maximum(across - along**2, 0) * np.minimum(n_across, 1)
    misses = (along - np.sqrt(squares)) ** 2

    share, narrowing = shares[several, None], np.ones((len(squares), 1))
    variance = np.maximum(1 - squares, 0.3 + 0.3 * squares)
    for _ in range(N_STEPS):
        exponents = along**2 - misses / variance + across * (1 - 1 / narrowing)
        odds = share / np.sqrt(variance) * np.exp(exponents / 2) + 1e-200
        odds /= total(odds).repeat(sizes, axis=0)
        share = odds.mean(axis=1, keepdims=True)
        variance = np.maximum((odds * misses).mean(axis=1, keepdims=True) / share, 0.2)
        seen = total((odds * across).mean(axis=1, keepdims=True)).repeat(sizes, axis=0)
        narrowing = np.clip((seen + 0.1) / (n_across + 0.1), 0.6, 1)
    shares[several] = share[:, 0]
    covariances[several] = (
        np.eye(d)
        - (1 - narrowing)[..., None] * spans.repeat(sizes, axis=0)
        + (variance - narrowing)[..., None] * outer(directions)
    )
    return shares, covariances
