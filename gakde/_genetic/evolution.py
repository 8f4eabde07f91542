"""Steps 1 to 3 of the paper."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._genetic.bandwidth_shape import Landscape
from gakde._genetic.fitness import exact_fitness
from gakde._genetic.operators import SELECTIONS, breed
from gakde._genetic.settings import Settings
from gakde._progress import Progress, ProgressReporter
from gakde._typing import Floats, Generator, Indices


class Population(NamedTuple):
    """Chromosomes with their log V and their best h, sorted with the best first."""

    genes: Indices
    log_fitness: Floats
    bandwidths: Floats


class Winner(NamedTuple):
    """The best chromosome of a run, and the kernel density on it."""

    genes: Indices
    bandwidth: float
    fitness: float
    log_fitness: float
    at_bound: bool
    support: Indices  # the distinct genes
    gammas: Floats
    covariance: Floats
    history: NDArray[Any]


def evolve(
    landscape: Landscape,
    n_genes: int,
    settings: Settings,
    rng: Generator,
    reporter: ProgressReporter,
) -> Winner:
    """Run the genetic algorithm, with chromosomes of `n_genes`."""
    betas = settings.betas(n_genes)
    first = landscape.rows.draw((settings.population_size, n_genes), rng)
    best = population = _ranked(first, *landscape.ladder.evaluate(first, betas))
    records = []
    for generation in range(1, settings.n_generations + 1):
        if generation > 1:
            population = _next_generation(population, landscape, betas, settings, rng)
        if population.log_fitness[0] > best.log_fitness[0]:
            best = population
        if landscape.reshape(generation, settings.n_generations, population.genes[0], betas):
            best = population = _ranked(
                population.genes, *landscape.ladder.evaluate(population.genes, betas)
            )

        fitness, bandwidth = np.exp(population.log_fitness), float(population.bandwidths[0])
        chromosome = landscape.rows.numbers[population.genes[0]]
        records.append((generation, fitness[0], fitness.mean(), bandwidth, chromosome))
        best_so_far = float(np.exp(best.log_fitness[0])), float(best.bandwidths[0])
        reporter.report(
            Progress("genetic", generation, n_genes, *best_so_far), settings.n_generations
        )
        if reporter.stopped:
            break
    return _winner(best, landscape, betas, records)


def _next_generation(
    population: Population,
    landscape: Landscape,
    betas: Floats,
    settings: Settings,
    rng: Generator,
) -> Population:
    """Step 2: breed, then keep the elite of the parents and the best of the children."""

    def draw_genes(shape: tuple[int, int]) -> Indices:
        if settings.mutation_source == "sample":
            return landscape.rows.draw(shape, rng)
        return np.asarray(population.genes[0][rng.integers(len(betas), size=shape)])

    parents = population.genes[SELECTIONS[settings.selection](population.log_fitness, rng)]
    rates = settings.mutation_rate, settings.crossover_rate
    genes = breed(parents, draw_genes, *rates, settings.n_cuts, rng)
    children = _ranked(genes, *landscape.ladder.evaluate(genes, betas))
    n_elite, n_children = settings.n_elite, settings.population_size - settings.n_elite
    fields: Any = zip(population, children, strict=True)
    return _ranked(*(np.concatenate([old[:n_elite], new[:n_children]]) for old, new in fields))


def _ranked(genes: Indices, log_fitness: Floats, bandwidths: Floats) -> Population:
    order = (-log_fitness).argsort(kind="stable")
    return Population(genes[order], log_fitness[order], bandwidths[order])


def _winner(best: Population, landscape: Landscape, betas: Floats, records: list[Any]) -> Winner:
    genes, bandwidth, ladder = best.genes[0], float(best.bandwidths[0]), landscape.ladder
    points = ladder.rows.values[genes]
    support, indices = np.unique(genes[betas > 0], return_inverse=True)
    return Winner(
        genes=genes,
        bandwidth=bandwidth,
        fitness=exact_fitness(ladder.tiles, points, betas, bandwidth, ladder.n_threads),
        log_fitness=float(best.log_fitness[0]),
        at_bound=landscape.at_bound(bandwidth),
        support=support,
        gammas=np.bincount(indices, betas[betas > 0]).astype(float),
        covariance=bandwidth**2 * landscape.shape,
        history=history_of(records),
    )


def history_of(records: list[tuple[int, float, float, float, Indices]]) -> NDArray[Any]:
    """Return the public `history_`. All chromosomes must be equally long."""
    numbers = [(name, float) for name in ("fitness", "mean_fitness", "bandwidth")]
    chromosome = ("chromosome", np.intp, records[0][-1].shape)
    return np.array(records, [("generation", np.intp), *numbers, chromosome])
