"""Selection, crossover and mutation. Populations are sorted, with the best first."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats, Generator, Indices


def adjacent(log_fitness: Floats, rng: Generator) -> Indices:
    """Select every chromosome once, so that neighbours in rank breed: the paper's rule."""
    return np.arange(len(log_fitness))


def roulette(log_fitness: Floats, rng: Generator) -> Indices:
    """Select in proportion to fitness."""
    odds = np.exp(log_fitness - log_fitness[0])
    return rng.choice(len(odds), len(odds), p=odds / odds.sum())


def tournament(log_fitness: Floats, rng: Generator) -> Indices:
    """Select the better of two, drawn at random."""
    rivals = rng.integers(len(log_fitness), size=(2, len(log_fitness)))
    return np.asarray(rivals.min(axis=0), np.intp)


def rank(log_fitness: Floats, rng: Generator) -> Indices:
    """Select with odds that fall evenly from B for the best to 1 for the worst."""
    odds = np.arange(len(log_fitness), 0, -1)
    return rng.choice(len(odds), len(odds), p=odds / odds.sum())


SELECTIONS: dict[str, Callable[[Floats, Generator], Indices]] = {
    selection.__name__: selection for selection in (adjacent, roulette, tournament, rank)
}


def k_point_swaps(shape: tuple[int, ...], k: int, rate: float, rng: Generator) -> NDArray[np.bool_]:
    """Cut each pair, with probability `rate`, at k points, and mark every second piece."""
    n_pairs, n_genes = shape
    cuts = np.zeros(shape, bool)
    cuts[:, 1:] = rng.permuted(np.tile(np.arange(n_genes - 1) < k, (n_pairs, 1)), axis=1)
    return np.logical_xor.accumulate(cuts, axis=1) & (rng.random((n_pairs, 1)) < rate)


def breed(
    parents: Indices,
    draw_genes: Callable[[tuple[int, int]], Indices],
    mutation_rate: float,
    crossover_rate: float,
    n_cuts: int | None,
    rng: Generator,
) -> Indices:
    """Apply mutation, crossover or reproduction at each locus of each adjacent pair."""
    pairs = parents.reshape(-1, 2, parents.shape[1])
    draws = rng.random((len(pairs), parents.shape[1]))
    if n_cuts is None:
        swaps = draws >= 1 - crossover_rate
    else:
        swaps = k_point_swaps(draws.shape, n_cuts, crossover_rate, rng)
    children = np.where(swaps[:, None], pairs[:, ::-1], pairs)
    pair, locus = np.nonzero(draws < mutation_rate)
    children[pair, :, locus] = draw_genes((len(pair), 2))
    return children.reshape(parents.shape)
