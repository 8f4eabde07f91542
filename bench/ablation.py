"""What the default fit's genetic algorithm earns, where kernels are scarce."""

import time
import warnings

import numpy as np

import gakde
from bench.common import heading, table
from bench.tables import MAIN_TABLES, main_table

SIZE, SEEDS = 32, range(5)
LONG = {"population_size": 16, "n_generations": 16}
SEARCHES = {
    "2 by 1": {"population_size": 2, "n_generations": 1},
    "Default": {},
    "Default, no crossover": {"crossover_rate": 0},
    "16 by 16": LONG,
    "16 by 16, no crossover": LONG | {"crossover_rate": 0},
}


def measure(name, settings):
    """Return the mean held-out log-density, and the mean seconds."""
    (train, test), start = main_table(name), time.perf_counter()
    fits = [gakde.GAKDE(SIZE, random_state=seed, **settings).fit(train) for seed in SEEDS]
    seconds = (time.perf_counter() - start) / len(SEEDS)
    return np.mean([fit.score_samples(test).mean() for fit in fits]), seconds


def main():
    warnings.simplefilter("ignore", gakde.exceptions.GakdeWarning)
    heading(f"Held-out mean log-density on {SIZE} kernels, over {len(SEEDS)} seeds")
    names = list(MAIN_TABLES)[2:]  # the two smallest tables cannot carry so many kernels
    scores, times = np.transpose(
        [[measure(n, s) for n in names] for s in SEARCHES.values()], (2, 0, 1)
    )
    costs = np.exp(np.log(times / times[1]).mean(axis=1))
    rows = zip(SEARCHES, scores, costs, strict=True)
    cells = ((name, *(f"{score:.3f}" for score in own), f"{cost:.1f}") for name, own, cost in rows)
    table(["Search", *names, "Time"], cells)


if __name__ == "__main__":
    main()
