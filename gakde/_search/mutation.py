"""Informed mutations: split the kernels that gain most by it, and drop the least useful."""

import math

import numpy as np

from gakde._density.kernels import Kernels, cut_blocks, join
from gakde._engine import _core, em
from gakde._engine.kernel_sums import to_tiles
from gakde._engine.runtime import CALL_WORK, in_parallel_seeded, kernel_work, threads_for
from gakde._search.em import CUTOFF, Reach, TrainingRows
from gakde._search.merging import merge_closest
from gakde._search.split_proposals import propose_pairs
from gakde._typing import Floats, Generator, Indices

# Each way to split a kernel gets a few steps of EM, and the best of them a few more.
HEAT_STEPS, FINAL_STEPS = 2, 4
# They see about this many tiles of the parent's rows.
TRIAL_TILES = 3
# Missing values and codes make a trial cost several times more. Such rows get this many ways to
# split each kernel, chosen at random, and fewer steps.
MIXED_TRIES = 3
# Each generation breeds this share of kernels more than it keeps.
TURNOVER = 0.15
# Steps of EM after the splits, and after the drops.
STEPS_AFTER_SPLIT, STEPS_AFTER_DROP = 4, 6
# A mixture is grown by splitting this share of its kernels at a time, with so many steps between.
SPLIT_SHARE, STEPS_IN_GROWTH = 0.8, 3
# On a wide table EM moves few rows, and a round costs more.
WIDE_SHARE, WIDE_STEPS = 1.0, 2


def mutate(
    training: TrainingRows, kernels: Kernels, size: int, rng: Generator, retune: bool = True
) -> Kernels:
    """Return a child of `size` kernels: merge some, or split too many and drop the worst."""
    if size < kernels.size or size == 1:
        kernels = merge_closest(kernels, size, training.shapes, training.n_threads)
        n_steps = STEPS_AFTER_SPLIT + STEPS_AFTER_DROP if size > 1 else 2
        return training.improve(kernels, n_steps, retune=retune)
    surplus = math.ceil(TURNOVER * kernels.size)
    # Children stay near their parents, so they are tried only on the tiles that those reached.
    active = training.everywhere(kernels.size)
    owners = training.assign(kernels, rng, active).owners
    kernels, origins = _split(training, kernels, owners, size + surplus - kernels.size, rng, None)
    active = active.take(origins, axis=1)
    kernels = training.improve(kernels, STEPS_AFTER_SPLIT, retune=retune, active=active)
    return training.improve(drop(training, kernels, size, active), STEPS_AFTER_DROP)


def drop(
    training: TrainingRows, kernels: Kernels, size: int, active: Reach | None = None
) -> Kernels:
    """Keep the `size` kernels that the likelihood would miss most."""
    if size >= kernels.size:
        return kernels
    losses = training.assign(kernels, active=active).losses
    return kernels.take(np.argsort(-losses, kind="stable")[:size]).normalized()


def _split(
    training: TrainingRows,
    kernels: Kernels,
    owners: Indices,
    count: int,
    rng: Generator,
    n_tries: int | None,
) -> tuple[Kernels, Indices]:
    """Try several ways to split each kernel on its own rows, and make the `count` best splits.

    Return the new kernels, and the index of the old one that each came from.
    """
    counts = np.bincount(owners, minlength=kernels.size)
    parents = np.flatnonzero(counts >= 2)
    if len(parents) == 0:
        return kernels, np.arange(kernels.size)
    blocks = cut_blocks(len(parents), training.n_features)
    order = np.argsort(owners.astype(np.int16), kind="stable")

    def split_block(block: slice, rng: Generator) -> tuple[Kernels, Floats]:
        rows = _own_rows(training, order, counts, parents[block], rng)
        return _best_pairs(training, kernels.take(parents[block]), *rows, rng, n_tries)

    pairs, gains = zip(
        *in_parallel_seeded(split_block, blocks, rng, training.n_threads), strict=True
    )
    is_chosen = np.zeros(len(parents), bool)
    is_chosen[np.argsort(-np.concatenate(gains), kind="stable")[:count]] = True
    children = [
        some if is_chosen[block].all() else _take_pairs(some, np.flatnonzero(is_chosen[block]))
        for some, block in zip(pairs, blocks, strict=True)
    ]
    whole = np.flatnonzero(np.bincount(parents[is_chosen], minlength=kernels.size) == 0)
    origins = np.append(whole, parents[is_chosen].repeat(2))
    result = join([kernels.take(whole), *children])
    result.weights[len(whole) :] *= kernels.weights[origins[len(whole) :]]
    return result, origins


def _best_pairs(
    training: TrainingRows,
    parents: Kernels,
    tiles: Floats,
    spans: Indices,
    scales: Floats,
    rng: Generator,
    n_tries: int | None,
) -> tuple[Kernels, Floats]:
    """Return the best pair of children for each parent, and its gain in log-likelihood."""
    n_tries = n_tries or (MIXED_TRIES if training.is_mixed else None)
    trials = propose_pairs(parents, tiles, spans[:, 0], training, rng, n_tries)
    # The first try is the parent twice over, which EM leaves whole: the mark to beat.
    likelihoods = _fit_pairs(training, trials.pairs, tiles, spans[trials.origins], HEAT_STEPS)
    likelihoods = np.nan_to_num(likelihoods[trials.indices], nan=-np.inf)
    best = trials.indices[1 + likelihoods[1:].argmax(axis=0), np.arange(parents.size)]
    pairs, d = _take_pairs(trials.pairs, best), training.n_features
    gains = (
        _fit_pairs(training, pairs, tiles, spans, 1 if n_tries else FINAL_STEPS) - likelihoods[0]
    )
    # A gain on some of a kernel's rows is scaled up to all of them, but for what is overfitting.
    return pairs, (np.nan_to_num(gains, nan=-np.inf) - d * (d + 3) / 4) * scales


def grow(
    training: TrainingRows,
    kernels: Kernels,
    size: int,
    rng: Generator,
    n_tries: int | None = None,
) -> Kernels:
    """Split kernels in rounds, with a little EM after each, until there are about `size`."""
    share, n_steps = (
        (WIDE_SHARE, WIDE_STEPS) if training.is_wide else (SPLIT_SHARE, STEPS_IN_GROWTH)
    )
    while (before := kernels.size) < size:
        count = min(size - before, max(1, int(share * before)))
        owners = training.assign(kernels, rng).owners
        kernels = _split(training, kernels, owners, count, rng, n_tries)[0]
        kernels = training.improve(kernels, n_steps, retune=True)
        if kernels.size == before:
            break
    return kernels


def _take_pairs(pairs: Kernels, indices: Indices) -> Kernels:
    return pairs.take((2 * indices[:, None] + np.arange(2)).ravel())


def _fit_pairs(
    training: TrainingRows, pairs: Kernels, tiles: Floats, spans: Indices, n_steps: int
) -> Floats:
    """Fit each pair in place to its span of tiles, in calls short enough for Ctrl-C."""
    work = 4 * (n_steps + 1) * _core.TILE_ROWS * np.diff(spans).max() * kernel_work(tiles.shape[1])
    size, parameters = (
        max(16 * training.n_threads, int(4 * CALL_WORK / work)),
        em.Parameters(training.layout, pairs),
    )
    n_threads = threads_for(work * min(size, len(spans)), training.n_threads)
    return np.concatenate(
        [
            parameters.fit_pairs(tiles, spans[i : i + size], i, CUTOFF, n_steps, n_threads)
            for i in range(0, len(spans), size)
        ]
    )


def _own_rows(
    training: TrainingRows, order: Indices, counts: Indices, parents: Indices, rng: Generator
) -> tuple[Floats, Indices, Floats]:
    """Return tiles of each parent's rows, its span of them, and how many rows each stands for.

    `order` sorts the rows by their kernels, which own `counts` of them.
    """
    starts, counts = (np.cumsum(counts) - counts)[parents], counts[parents]
    n_tiles = np.minimum(-(-counts // _core.TILE_ROWS), TRIAL_TILES + training.n_features // 8)
    room = n_tiles * _core.TILE_ROWS
    parent = np.arange(len(parents)).repeat(room)
    tile, slot = np.divmod(
        np.arange(len(parent)) - (np.cumsum(room) - room)[parent], _core.TILE_ROWS
    )
    # Neighbours stand together, so evenly spaced rows are a fair sample. So is each tile of them.
    scales = np.maximum(1, counts / room)
    index = ((slot * n_tiles[parent] + tile + rng.random()) * scales[parent]).astype(np.intp)
    rows = order[starts[parent] + index % counts[parent]]
    weights = training.weights[rows] * (index < counts[parent])
    tiles = to_tiles(training.values, weights, rows, training.n_threads)
    ends = np.cumsum(n_tiles)
    return tiles, np.column_stack([ends - n_tiles, ends]), scales
