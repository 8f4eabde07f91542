"""The default fit beside its peers on tables that it was not tuned on, and on plain normal data."""

import warnings

import numpy as np

import gakde
from bench.common import heading, table
from bench.tables import drawn_tables, gaussian_mixture, scipy_score, split

# Seed 1 drew the tables on which the default's constants were chosen.
SEED, N_TABLES, MOST_ROWS = 2, 60, 6_000


def margin(train, test):
    """Return how far gakde's held-out mean log-density is above the better peer's."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gakde.exceptions.DegenerateDataWarning)
        ours = gakde.GAKDE(random_state=0).fit(train).score_samples(test).mean()
    return ours - max(scipy_score(train, test), gaussian_mixture(train, test)[0])


def normal_rows():
    for n_rows in (400, 4_000):
        tables = (np.random.default_rng(0).normal(size=(n_rows, d)) for d in (1, 3, 8, 15, 30))
        yield f"{n_rows * 3 // 4:,}", *(f"{margin(*split(values)):+.3f}" for values in tables)


def main():
    heading(f"{N_TABLES} real tables drawn at random: those on which a peer wins")
    results = [
        (name, "{:,} x {}".format(*parts.train.shape), margin(*parts))
        for name, parts in drawn_tables(SEED, N_TABLES, MOST_ROWS)
    ]
    margins = np.array([result[2] for result in results])
    print(f"\ngakde wins {(margins >= 0).sum()}. Its median margin is {np.median(margins):.2f}.")
    table(["Table", "Size", "Margin"], ((*r[:2], f"{r[2]:.3f}") for r in results if r[2] < 0))
    heading("The margin on standard normal data, where one Gaussian is exactly right")
    table(["Rows", "1 column", "3", "8", "15", "30"], normal_rows())


if __name__ == "__main__":
    main()
