"""Informed mutations: split the kernels that gain most by it, and drop the least useful."""

from typing import TYPE_CHECKING

import numpy as np

from gakde import _core
from gakde._adaptive import K
from gakde._adaptive.em import CUTOFF, Sample
from gakde._adaptive.kernels import Kernels, join, outer
from gakde._scoring import CALL_WORK, kernel_work
from gakde._sums import to_tiles
from gakde._typing import Floats, Indices

if TYPE_CHECKING:
    from numpy.random import Generator

TRIAL_STEPS = K("TSTEPS", 6)
TRIAL_TILES = K("TTILES", 3)


def drop(sample: Sample, kernels: Kernels, size: int, rng: "Generator") -> Kernels:
    """Keep the `size` kernels that the likelihood would miss most."""
    if size >= kernels.size:
        return kernels
    _, losses = sample.survey(kernels, rng)
    return kernels.take(np.argsort(-losses, kind="stable")[:size]).normalized()


def split(sample: Sample, kernels: Kernels, count: int, rng: "Generator") -> Kernels:
    """Try several ways to split each kernel on its own rows, and make the `count` best splits."""
    owners, _ = sample.survey(kernels, rng)
    parents = np.flatnonzero(np.bincount(owners, minlength=kernels.size) >= 2)
    if len(parents) == 0:
        return kernels
    tiles, spans, scales = _own_rows(sample, owners, parents, rng)
    trials = _trials(kernels.take(parents), tiles, spans, rng)
    n_trials, d = len(trials.weights) // len(parents), len(sample.blur)

    # The first trial is the parent twice over, which EM leaves whole: the mark to beat.
    spans = spans.repeat(n_trials, axis=0)
    work = 4 * TRIAL_STEPS * _core.TILE_ROWS * np.diff(spans).max() * kernel_work(d)
    size = max(1, int(CALL_WORK / work))
    likelihoods = np.concatenate(
        [
            _core.fit_pairs(
                tiles, spans[part], trials.prior_rows[part], trials.prior_scatter[part],
                sample.blur, sample.factors, CUTOFF, TRIAL_STEPS,
                trials.weights[part], trials.centers[part], trials.covariances[part],
                sample.n_threads,
            )
            for part in (slice(start, start + size) for start in range(0, len(spans), size))
        ]
    ).reshape(-1, n_trials)  # fmt: skip
    gains = np.nan_to_num(likelihoods[:, 1:] - likelihoods[:, :1], nan=-np.inf)
    # A gain on some of a kernel's rows is scaled up to all of them, but for what is overfitting.
    gain = (gains.max(axis=1) - K("OPT", 0.25) * d * (d + 3)) * scales
    chosen = np.argsort(-gain, kind="stable")[:count]
    pairs = trials.take(chosen * n_trials + 1 + gains.argmax(axis=1)[chosen])
    children = Kernels(
        (pairs.weights * kernels.weights[parents[chosen], None]).ravel(),
        pairs.centers.reshape(-1, d),
        pairs.covariances.reshape(-1, d, d),
        pairs.prior_rows.repeat(2),
        pairs.prior_scatter.repeat(2, axis=0),
    )
    return join([kernels.take(np.delete(np.arange(kernels.size), parents[chosen])), children])


def _own_rows(
    sample: Sample, owners: Indices, parents: Indices, rng: "Generator"
) -> tuple[Floats, Indices, Floats]:
    """Return tiles of some rows of each parent, its span of them, and its rows for each one used."""
    order = np.argsort(owners.astype(np.int16), kind="stable")
    counts = np.bincount(owners)
    starts, counts = (np.cumsum(counts) - counts)[parents], counts[parents]
    most = TRIAL_TILES + len(sample.blur) // 4
    n_tiles = np.minimum(-(-counts // _core.TILE_ROWS), most)
    room = n_tiles * _core.TILE_ROWS
    parent = np.arange(len(parents)).repeat(room)
    slot = np.arange(len(parent)) - (np.cumsum(room) - room)[parent]
    # Neighbours stand together, so evenly spaced rows are a fair sample.
    scales = np.maximum(1, counts / room)
    place = ((slot + rng.random()) * scales[parent]).astype(np.intp)
    rows = order[starts[parent] + place % counts[parent]]
    tiles = to_tiles(sample.values[rows], sample.weights[rows] * (place < counts[parent]))
    ends = np.cumsum(n_tiles)
    return tiles, np.column_stack([ends - n_tiles, ends]), scales


def _trials(parents: Kernels, tiles: Floats, spans: Indices, rng: "Generator") -> Kernels:
    """Return starting pairs, several for each parent. Each field but the prior has an axis of 2."""
    n, d = parents.centers.shape
    centers, covariances, each = parents.centers, parents.covariances, np.arange(n)

    def some_rows() -> Floats:
        tile, slot = rng.integers(*spans.T), rng.integers(_core.TILE_ROWS, size=n)
        return np.asarray(tiles[tile, :d, slot])

    def along(direction: Floats) -> tuple[Floats, Floats, Floats]:
        """Two halves with the parent's mean and covariance. The direction is one deviation long."""
        shift = 0.8 * direction
        narrower = covariances - outer(shift)
        return np.full((n, 2), 0.5), np.stack([centers + shift, centers - shift], 1), np.stack([narrower] * 2, 1)

    def nested(center: Floats, weight: float, inner: float, outside: float) -> tuple[Floats, Floats, Floats]:
        weights = np.tile([weight, 1 - weight], (n, 1))
        return weights, np.stack([center, centers], 1), np.stack([inner * covariances, outside * covariances], 1)

    def column(axis: Indices) -> Floats:
        return np.asarray(covariances[each, axis] / np.sqrt(covariances[each, axis, axis])[:, None])

    offset = some_rows() - centers
    length = np.sqrt(np.abs((offset * np.linalg.solve(covariances, offset[..., None])[..., 0]).sum(axis=1)))
    starts = [
        nested(centers, 0.5, 1, 1),
        nested(centers, 0.6, 0.4, 2),
        nested(some_rows(), 0.2, 0.15, 1),
        along(column(_least_normal_column(parents, tiles, spans))),
    ]
    if d > 1:
        starts.append(along(offset / (length[:, None] + 1e-9)))
    if d > K("MORE", 3):
        starts.append(along(column(rng.integers(d, size=n))))
    fields = (np.stack(field, 1).reshape(-1, *field[0].shape[1:]) for field in zip(*starts, strict=True))
    weak = np.minimum(1, K("TPRIOR", 3.0) / parents.prior_rows)
    rows, scatter = parents.prior_rows * weak, parents.prior_scatter * weak[:, None, None]
    if K("TP", 1):
        rows = np.full(n, K("TR", 1.0)); scatter = covariances * rows[:, None, None] * K("TS", 0.5)
    return Kernels(*fields, rows.repeat(len(starts)), scatter.repeat(len(starts), axis=0))


def _least_normal_column(parents: Kernels, tiles: Floats, spans: Indices) -> Indices:
    """Find the column nearest to two points, for which kurtosis is 1 + skewness²."""
    first = tiles[spans[:, 0]]
    weights = first[:, -1:] / (first[:, -1:].sum(axis=2, keepdims=True) + 1e-300)
    spread = np.sqrt(np.diagonal(parents.covariances, axis1=1, axis2=2))
    z = np.clip((first[:, :-1] - parents.centers[..., None]) / spread[..., None], -1e3, 1e3)
    z -= (weights * z).sum(axis=2, keepdims=True)
    weighted = weights * z * z
    second, third, fourth = weighted.sum(axis=2) + 1e-9, (weighted * z).sum(axis=2), (weighted * z * z).sum(axis=2)
    return np.asarray(np.where(second > 0.1, (third**2 / second + second**2) / (fourth + 1e-9), 0).argmax(axis=1))
