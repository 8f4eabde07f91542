"""Fit, accuracy and scoring with nothing tuned: each model at the size that it chooses itself."""

import time
import warnings
from functools import partial

import numpy as np

import gakde
from bench.common import best_time, heading, rest, table
from bench.tables import gaussian_mixture, scipy_score, ten_tables

N_SCORED, ROUNDS = 100_000, 4
CENTERS = ("free", "rows")


def measure(name, train, test):
    """Return a row of each of the two tables, and how many times faster each kind scores."""
    start = time.perf_counter()
    peer = gaussian_mixture(train, test)
    peer_fit = time.perf_counter() - start
    rows = train[np.random.default_rng(0).integers(len(train), size=N_SCORED)]
    standard = (rows - train.mean(axis=0)) / train.std(axis=0)

    kdes, fits = [gakde.GAKDE(centers=centers, random_state=0) for centers in CENTERS], []
    for kde in kdes:
        rest()
        fits.append(best_time(partial(kde.fit, train), 3))

    def score_times():
        yield best_time(partial(peer.model.score_samples, standard), 2)
        rest()
        yield from (best_time(partial(kde.score_samples, rows), 15) for kde in kdes)

    # They take turns, so that a slow spell of the machine falls on all of them.
    peer_score, *ours = np.min([list(score_times()) for _ in range(ROUNDS)], axis=0)
    ratios = peer_score / np.array(ours)
    accuracy = [f"{kde.score_samples(test).mean():.3f} ({kde.mixture_.n_kernels})" for kde in kdes]
    accuracy += [f"{peer.score:.3f} ({peer.model.n_components})", f"{scipy_score(train, test):.3f}"]
    speeds = [f"{fits[0]:.2f}", f"{peer_fit / fits[0]:.1f}", f"{fits[1]:.2f}"]
    speeds += [f"{ours[0] / N_SCORED * 1e9:.0f}", *(f"{r:.1f}" for r in ratios)]
    return (name, "{:,} x {}".format(*train.shape), *accuracy), (name, *speeds), ratios


def main():
    warnings.simplefilter("ignore", gakde.exceptions.GakdeWarning)
    results = [measure(name, *parts) for name, parts in ten_tables()]
    accuracy, speeds, ratios = zip(*results, strict=True)
    heading("Held-out mean log-density (kernels)")
    table(["Table", "Size", "Default", "On rows", "GaussianMixture", "SciPy"], accuracy)
    heading(f"The fit, and the scoring of {N_SCORED:,} rows, beside GaussianMixture")
    columns = ["Fit, s", "Times faster", "On rows: fit, s", "Score, ns a row"]
    means = (f"{mean:.1f}" for mean in np.exp(np.log(ratios).mean(axis=0)))
    table(
        ["Table", *columns, "Times faster", "On rows: times faster"],
        [*speeds, ("Geometric mean", "", "", "", "", *means)],
    )


if __name__ == "__main__":
    main()
