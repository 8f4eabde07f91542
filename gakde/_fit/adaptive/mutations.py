"""Informed mutations: split the kernels that gain most by it, and drop the least useful."""

from typing import TYPE_CHECKING

import numpy as np

from gakde._engine import _core
from gakde._engine.scorer import CALL_WORK, kernel_work
from gakde._engine.tile_sums import to_tiles
from gakde._fit.adaptive.components import Components, join, outer
from gakde._fit.adaptive.em import CUTOFF, TrainingRows
from gakde._typing import Floats, Indices

if TYPE_CHECKING:
    from numpy.random import Generator

# A split is tried with this many steps of EM, on about this many tiles of the parent's rows.
TRIAL_STEPS = 6
TRIAL_TILES = 3


def drop(training: TrainingRows, kernels: Components, size: int, rng: "Generator") -> Components:
    """Keep the `size` kernels that the likelihood would miss most."""
    if size >= kernels.size:
        return kernels
    _, losses = training.assign(kernels, rng)
    return kernels.take(np.argsort(-losses, kind="stable")[:size]).normalized()


def split(training: TrainingRows, kernels: Components, count: int, rng: "Generator") -> Components:
    """Try several ways to split each kernel on its own rows, and make the `count` best splits."""
    owners, _ = training.assign(kernels, rng)
    parents = np.flatnonzero(np.bincount(owners, minlength=kernels.size) >= 2)
    if len(parents) == 0:
        return kernels
    tiles, spans, scales = _own_rows(training, owners, parents, rng)
    trials = _trials(kernels.take(parents), tiles, spans, rng)
    n_trials, d = len(trials.weights) // len(parents), len(training.rounding_variance)

    # The first trial is the parent twice over, which EM leaves whole: the mark to beat.
    spans = spans.repeat(n_trials, axis=0)
    work = 4 * TRIAL_STEPS * _core.TILE_ROWS * np.diff(spans).max() * kernel_work(d)
    size = max(1, int(CALL_WORK / work))
    likelihoods = np.concatenate(
        [
            _core.fit_pairs(
                tiles, spans[part], trials.prior_rows[part], trials.prior_scatter[part],
                training.rounding_variance, training.factors, CUTOFF, TRIAL_STEPS,
                trials.weights[part], trials.centers[part], trials.covariances[part],
                training.n_threads,
            )
            for part in (slice(start, start + size) for start in range(0, len(spans), size))
        ]
    ).reshape(-1, n_trials)  # fmt: skip
    gains = np.nan_to_num(likelihoods[:, 1:] - likelihoods[:, :1], nan=-np.inf)
    # A gain on some of a kernel's rows is scaled up to all of them, but for what is overfitting.
    gain = (gains.max(axis=1) - d * (d + 3) / 4) * scales
    chosen = np.argsort(-gain, kind="stable")[:count]
    pairs = trials.take(chosen * n_trials + 1 + gains.argmax(axis=1)[chosen])
    children = Components(
        (pairs.weights * kernels.weights[parents[chosen], None]).ravel(),
        pairs.centers.reshape(-1, d),
        pairs.covariances.reshape(-1, d, d),
        pairs.prior_rows.repeat(2),
        pairs.prior_scatter.repeat(2, axis=0),
    )
    return join([kernels.take(np.delete(np.arange(kernels.size), parents[chosen])), children])


def _own_rows(
    training: TrainingRows, owners: Indices, parents: Indices, rng: "Generator"
) -> tuple[Floats, Indices, Floats]:
    """Return tiles of each parent's rows, its span of them, and how many rows each stands for."""
    order = np.argsort(owners.astype(np.int16), kind="stable")
    counts = np.bincount(owners)
    starts, counts = (np.cumsum(counts) - counts)[parents], counts[parents]
    most = TRIAL_TILES + len(training.rounding_variance) // 4
    n_tiles = np.minimum(-(-counts // _core.TILE_ROWS), most)
    room = n_tiles * _core.TILE_ROWS
    parent = np.arange(len(parents)).repeat(room)
    slot = np.arange(len(parent)) - (np.cumsum(room) - room)[parent]
    # Neighbours stand together, so evenly spaced rows are a fair training.
    scales = np.maximum(1, counts / room)
    place = ((slot + rng.random()) * scales[parent]).astype(np.intp)
    rows = order[starts[parent] + place % counts[parent]]
    tiles = to_tiles(training.values[rows], training.weights[rows] * (place < counts[parent]))
    ends = np.cumsum(n_tiles)
    return tiles, np.column_stack([ends - n_tiles, ends]), scales


def _trials(parents: Components, tiles: Floats, spans: Indices, rng: "Generator") -> Components:
    """Return starting pairs, several for each parent. Each field but the prior has an axis of 2."""
    n, d = parents.centers.shape
    centers, covariances, each = parents.centers, parents.covariances, np.arange(n)

    def some_rows() -> Floats:
        tile, slot = rng.integers(*spans.T), rng.integers(_core.TILE_ROWS, size=n)
        return np.asarray(tiles[tile, :d, slot])

    def column(axis: Indices) -> Floats:
        return np.asarray(covariances[each, axis] / np.sqrt(covariances[each, axis, axis])[:, None])

    # Each direction is one standard deviation long.
    directions = [column(_least_normal_column(parents, tiles, spans))]
    if d > 1:
        offsets = some_rows() - centers
        squares = (offsets * np.linalg.solve(covariances, offsets[..., None])[..., 0]).sum(axis=1)
        directions.append(offsets / (np.sqrt(np.abs(squares))[:, None] + 1e-9))
    if d > 3:
        directions.append(column(np.asarray(rng.integers(d, size=n))))

    count = 3 + len(directions)
    weights, means = np.full((n, count, 2), 0.5), np.tile(centers[:, None, None], (count, 2, 1))
    shapes = np.tile(covariances[:, None, None], (count, 2, 1, 1))
    # After the parent itself: a core inside a halo, and a small kernel on one of its rows.
    weights[:, 1:3] = (0.6, 0.4), (0.2, 0.8)
    shapes[:, 1:3] *= np.array([(0.4, 2), (0.15, 1)])[..., None, None]
    means[:, 2, 0] = some_rows()
    # The rest are halves, which together keep the parent's mean and covariance.
    shifts = 0.8 * np.stack(directions, axis=1)[:, :, None]
    means[:, 3:] += shifts * [[1], [-1]]
    shapes[:, 3:] -= outer(shifts)
    prior = np.ones(n * count), (covariances / 2).repeat(count, axis=0)
    return Components(
        weights.reshape(-1, 2), means.reshape(-1, 2, d), shapes.reshape(-1, 2, d, d), *prior
    )


def _least_normal_column(parents: Components, tiles: Floats, spans: Indices) -> Indices:
    """Find the column nearest to two points, for which kurtosis is 1 + skewness²."""
    first = tiles[spans[:, 0]]
    weights = first[:, -1:] / (first[:, -1:].sum(axis=2, keepdims=True) + 1e-300)
    spread = np.sqrt(np.diagonal(parents.covariances, axis1=1, axis2=2))
    z = np.clip((first[:, :-1] - parents.centers[..., None]) / spread[..., None], -1e3, 1e3)
    z -= (weights * z).sum(axis=2, keepdims=True)
    weighted = weights * z * z
    second = weighted.sum(axis=2) + 1e-9
    third, fourth = (weighted * z).sum(axis=2), (weighted * z * z).sum(axis=2) + 1e-9
    nearness = np.where(second > 0.1, (third**2 / second + second**2) / fourth, 0)
    return np.asarray(nearness.argmax(axis=1))
