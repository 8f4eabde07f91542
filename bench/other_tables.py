"""The default fit beside its peers on tables that it was not tuned on, and on plain normal data."""

import warnings

import numpy as np

import gakde
from bench.common import heading, table
from bench.tables import drawn_tables, gaussian_mixture, scipy_score, split

# Seeds 1 and 5 drew the tables on which the default's constants were chosen.
SEED, N_TABLES, MOST_ROWS = 2, 60, 6_000


def margins(train, test):
    """Return how far the default, and then centres on rows, score above the better peer."""
    peers = max(scipy_score(train, test), gaussian_mixture(train, test).score)
    fits = (gakde.GAKDE(centers=kind, random_state=0).fit(train) for kind in ("free", "rows"))
    return [kde.score_samples(test).mean() - peers for kde in fits]


def normal_rows():
    for n_rows in (400, 4_000):
        tables = (np.random.default_rng(0).normal(size=(n_rows, d)) for d in (1, 3, 8, 15, 30))
        results = np.array([margins(*split(values)) for values in tables])
        for kind, row in zip(("Default", "On rows"), results.T, strict=True):
            yield f"{n_rows * 3 // 4:,}", kind, *(f"{margin:+.3f}" for margin in row)


def main():
    warnings.simplefilter("ignore", gakde.exceptions.GakdeWarning)
    heading(f"{N_TABLES} real tables drawn at random: those on which a peer wins")
    tables = dict(drawn_tables(SEED, N_TABLES, MOST_ROWS))
    results = np.array([margins(*parts) for parts in tables.values()])
    print(f"\nWins: {(results >= 0).sum(axis=0)}. Median margins: {np.median(results, axis=0)}.")
    losses = (
        (name, "{:,} x {}".format(*parts.train.shape), *(f"{margin:+.3f}" for margin in row))
        for (name, parts), row in zip(tables.items(), results, strict=True)
        if row.min() < 0
    )
    table(["Table", "Size", "Default", "On rows"], losses)
    heading("The margin on standard normal data, where one Gaussian is exactly right")
    table(["Rows", "Centres", "1 column", "3", "8", "15", "30"], normal_rows())


if __name__ == "__main__":
    main()
