"""Three ways to search for a mixture of one size, given the same time on the same engine."""

import time

import numpy as np

import gakde
from bench.common import heading, table
from bench.tables import MAIN_TABLES, main_table
from gakde._density.kernels import Kernels, join
from gakde._rows.measures import measure_columns
from gakde._rows.observations import observe
from gakde._rows.reading import read_numbers
from gakde._search.merging import merge_closest
from gakde._search.mutation import mutate
from gakde._search.size_search import GROWTH, MOST_AT_CEILING
from gakde._search.standardized import StandardTable

SIZE, SEEDS, POPULATION = 32, range(3), 4


def random_start(data, size, rng, n_steps=15):
    rows, shape = data.some_rows(size, rng), data.background.covariances / 16
    kernels = Kernels.plain(rows.weights, rows.values, shape.repeat(size, axis=0)).normalized()
    for _ in range(n_steps // 15):
        kernels = data.everything.improve(kernels, 15, retune=True)
    return kernels


def grown(data, rng):
    kernels = random_start(data, 8, rng)
    while (size := kernels.size) < SIZE:
        kernels = mutate(data.everything, kernels, min(SIZE, round(size * GROWTH)), rng)
    return kernels


def restarts(data, rng):
    while True:
        yield random_start(data, SIZE, rng, 60)


def mutation(data, rng):
    best = grown(data, rng)
    while True:
        best = yield mutate(data.everything, best, SIZE, rng)


def crossover(data, rng):
    """Pool two parents' kernels, merge them down, mutate the child, and replace the worst."""
    rows, population = data.everything, []
    while True:
        if len(population) < POPULATION:
            child = grown(data, rng)
        else:
            # Each parent is the better of two, and the population is sorted with the best first.
            first = rng.integers(POPULATION, size=2).min()
            second = rng.choice(np.delete(np.arange(POPULATION), first), 2).min()
            pool = join([population[first][1], population[second][1]]).normalized()
            child = rows.improve(merge_closest(pool, SIZE, (), rows.n_threads), 4, retune=True)
            child = mutate(rows, child, SIZE, rng)
        population = sorted([*population, (-rows.mean_score(child), child)], key=lambda p: p[0])
        del population[POPULATION:]
        yield child


def search(method, data, seed, seconds=np.inf, n_children=np.inf):
    """Return the likeliest child on the training rows, and the time spent."""
    children, start = method(data, np.random.default_rng(seed)), time.perf_counter()
    best, top = None, -np.inf
    while n_children > 0 and time.perf_counter() - start < seconds:
        child, n_children = children.send(best), n_children - 1
        if (score := data.everything.mean_score(child)) > top:
            best, top = child, score
    return best, time.perf_counter() - start


def row(name):
    train, test = main_table(name)
    columns, rng = measure_columns(train, None), np.random.default_rng(0)
    data = StandardTable(
        observe(read_numbers(train)), columns, (), rng, gakde.build_info()["threads"]
    )

    def held_out(kernels):
        whole = join([kernels, data.background])
        mixture = gakde.KernelMixture(whole.centers, whole.weights, whole.covariances)
        return mixture.logpdf(columns.standardize(test)).mean() - np.log(columns.scale).sum()

    # The unit is the most that the real search spends at a given size.
    unit = search(mutation, data, 0, n_children=MOST_AT_CEILING)[1]
    yield from (name, f"{unit:.2f}")
    for seconds in (unit, 4 * unit):
        for method in (restarts, mutation, crossover):
            scores = [held_out(search(method, data, seed, seconds)[0]) for seed in SEEDS]
            yield f"{np.mean(scores):.3f}"


def main():
    heading(f"Held-out mean log-density on {SIZE} free kernels, over {len(SEEDS)} seeds")
    methods = ["Restarted EM", "Mutation", "Crossover"]
    # The two smallest tables cannot carry so many kernels.
    rows = map(row, list(MAIN_TABLES)[2:])
    table(["Table", "Time, s", *methods, *(f"{name}, 4 times" for name in methods)], rows)


if __name__ == "__main__":
    main()
