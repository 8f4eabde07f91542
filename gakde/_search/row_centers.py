"""Moves free kernels onto real rows.

Moving a kernel by δ, in its own standard deviations, costs log(1 + δ²) / 2 of log-density even once
it is stretched along δ. With many features no row is near any mean, so where the budget allows a
kernel is replaced by several *subkernels* on rows around it, whose errors cancel.
"""

import numpy as np
from numpy.typing import NDArray

from gakde._density.kernels import Kernels, join, outer
from gakde._progress import warn_caller
from gakde._search.em import TrainingRows
from gakde._search.merging import draw_rows
from gakde._search.standardized import StandardTable
from gakde._typing import Floats, Generator, Indices
from gakde.exceptions import RowCentersWarning

DRAWN_STEPS = 3
# The user is told if real rows cost this much log-density, unless the table is too small to tell.
NOTABLE_COST, FEWEST_ROWS = 0.1, 100
# One more subkernel must be expected to gain this much mean log-density. Once the total cost of the
# moves is small, that is multiplied by the model's size, so that only a small model grows further.
SUBKERNEL_PENALTY, LITTLE_COST = 4e-5, 0.06
# Each kernel chooses among at least this many rows.
N_CANDIDATES = 48
# Subkernels are fitted by this many steps of EM on this many pairs of draws.
N_STEPS, N_DRAWS = 12, 256
# No kernel is stretched over a greater squared distance, in its own units: float64 would lose its
# other directions. Only an extreme row, such as a fill value of 1e20, puts a mean that far out.
FARTHEST = 1e6


def refit_on_rows(
    free: Kernels,
    data: StandardTable,
    background: Kernels | None,
    budget: int,
    rng: Generator,
) -> tuple[Kernels, Indices]:
    """Put the kernels on rows and refit them there; return them and their rows' indices."""
    training = data.everything
    kernels, indices = snap(free, data.real, budget, rng)
    # Refit mostly on draws from the free mixture, which avoids fitting the rows' noise again.
    draws = draw_rows(free, max(4096, 32 * kernels.size), rng, training.n_threads)
    losses = draws.score(free) - draws.score(kernels)
    # Drop draws far from every row, as toward a fill value: they would stretch a kernel.
    if not (near := losses < FARTHEST).all():
        draws = draws.like(draws.values[near], draws.weights[near])
    cost, total = np.average(losses[near], weights=draws.weights), kernels.weights.sum()
    kernels = draws.improve(kernels, DRAWN_STEPS, held=1 + free.n_features**2, fixed_centers=True)
    if cost > NOTABLE_COST and data.n_rows >= FEWEST_ROWS:
        warn_caller(
            f"Keeping every kernel on a row of X costs about {cost:.2f} of log-density a row, "
            'as no row lies near a kernel\'s mean. Pass centers="free" for a better and '
            "smaller model, unless you need support_.",
            RowCentersWarning,
        )
    if background is not None and len(indices) < len(data.rows):
        background, index = snap(background, data.real, 1, rng, taken=indices)
        indices = np.concatenate([indices, index])
    else:
        background = None

    # Draws around a huge fill value all round to it, which leaves their kernel too narrow.
    variances = np.einsum("kjj->kj", kernels.covariances)
    np.maximum(variances, training.rounding_variance, out=variances)

    # One EM step on the real rows, with each current covariance as a strong prior on itself.
    d, kernels = training.n_features, kernels.normalized(total)
    strength = 1.5 * np.minimum(kernels.weights * training.total + d, 20 * d * d)
    kernels = training.improve(kernels, 1, held=strength, fixed_centers=True, background=background)
    return join([kernels, background]).normalized(), indices


def snap(
    kernels: Kernels,
    training: TrainingRows,
    budget: int,
    rng: Generator,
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

    # With m subkernels, the cost of the move falls about as 1 / m.
    move_costs = {
        k: kernels.weights[k] * np.log1p(squares[k, c[0]]) / 2 for k, c in choices.items()
    }
    gains = np.zeros(kernels.size)
    gains[list(move_costs)] = np.array(list(move_costs.values())) / 2
    cost = sum(move_costs.values())
    for size in range(len(choices), budget):
        k = int(gains.argmax())
        if gains[k] < SUBKERNEL_PENALTY * (size if cost < LITTLE_COST else 1):
            break
        residuals = ((whitened[k] + whitened[k, choices[k]].sum(axis=0)) ** 2).sum(axis=1)
        residuals[~free[nearest[k]] | (squares[k] > FARTHEST)] = np.inf
        if residuals.min() == np.inf:
            gains[k] = 0
            continue
        choices[k].append(int(residuals.argmin()))
        free[nearest[k, choices[k][-1]]] = False
        m = len(choices[k])
        cost, gains[k] = cost - gains[k], move_costs[k] / (m * (m + 1))

    sizes = np.array([len(choice) for choice in choices.values()])
    parent, choice = np.repeat(list(choices), sizes), np.concatenate(list(choices.values()))
    weights, shapes = _fit_subkernels(whitened[parent, choice], sizes, rng)
    subkernels = kernels.take(parent)
    halves = factors[parent] @ np.linalg.cholesky(shapes)
    subkernels.covariances[:] = halves @ halves.swapaxes(1, 2)
    rows = nearest[parent, choice]
    subkernels = subkernels._replace(weights=subkernels.weights * weights, centers=values[rows])
    kept = np.flatnonzero(weights * sizes.repeat(sizes) > 0.02)
    return subkernels.take(kept).normalized(kernels_total), rows[kept]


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
            extra_cost = weights[k] * (costs[choice] - np.log1p(squares[k, 0]))
            if (weights[pair] * (together - apart)).sum() < extra_cost + 1e-5:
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


def _fit_subkernels(offsets: Floats, sizes: Indices, rng: Generator) -> tuple[Floats, Floats]:
    """Fit each kernel's subkernels to a standard normal, by EM on draws from it.

    Returns each one's weight within its group, and its covariance. That has one variance along its
    own offset, and another across it, in the directions over which the group is spread.
    """
    d = offsets.shape[1]
    weights, covariances = 1 / sizes.repeat(sizes), np.eye(d) + outer(offsets)
    several, sizes = sizes.repeat(sizes) > 1, sizes[sizes > 1]
    if not several.any():
        return weights, covariances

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
    residuals = (along - np.sqrt(squares)) ** 2

    weight, narrowing = weights[several, None], np.ones((len(squares), 1))
    variance = np.maximum(1 - squares, 0.3 + 0.3 * squares)
    for _ in range(N_STEPS):
        exponents = along**2 - residuals / variance + across * (1 - 1 / narrowing)
        responsibilities = weight / np.sqrt(variance) * np.exp(exponents / 2) + 1e-200
        responsibilities /= total(responsibilities).repeat(sizes, axis=0)
        weight = responsibilities.mean(axis=1, keepdims=True)
        variance = np.maximum(
            (responsibilities * residuals).mean(axis=1, keepdims=True) / weight, 0.2
        )
        seen = total((responsibilities * across).mean(axis=1, keepdims=True)).repeat(sizes, axis=0)
        narrowing = np.clip((seen + 0.1) / (n_across + 0.1), 0.6, 1)
    weights[several] = weight[:, 0]
    covariances[several] = (
        np.eye(d)
        - (1 - narrowing)[..., None] * spans.repeat(sizes, axis=0)
        + (variance - narrowing)[..., None] * outer(directions)
    )
    return weights, covariances
