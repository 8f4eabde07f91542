"""The free fit and the detector on real tables of over 30 columns.

The folder holds .npz files with `X`, and `y`, which is 1 for an outlier. ADBench has such files, in
adbench/datasets/Classical of github.com/Minqi824/ADBench; each is cut to 4,000 rows. Fits learn
from three quarters of the normal rows, or 2,000 if that is fewer, and are scored on the others.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import StandardScaler

import gakde
from bench import outliers
from bench.common import best_time, heading, rest, table
from bench.serial_share import COLUMNS, profile

MOST_ROWS, TRAINING_ROWS = 4_000, 2_000
FREE = partial(gakde.GAKDE, centers="free", random_state=0)


def split(X, is_outlier):
    """Return training rows, and the test rows that keep the columns which are constant in those."""
    normal = np.random.default_rng(0).permutation(X[~is_outlier])
    train, test = np.split(normal, [min(TRAINING_ROWS, len(normal) * 3 // 4)])
    constant = np.ptp(train, axis=0) == 0
    return train, test[(test == train[0])[:, constant].all(axis=1)]


def detector(n_threads=None, **settings):
    return gakde.DensityOutlierDetector(FREE(n_threads=n_threads), random_state=0, **settings)


def fits(tables):
    ratios = []

    def row(name):
        train, test = split(*tables[name])
        standard = StandardScaler().fit_transform(train)
        peers = [GaussianMixture(12, random_state=seed) for seed in range(3)]
        theirs = np.mean([best_time(partial(peer.fit, standard), 1) for peer in peers])
        rest()
        ours = best_time(partial((kde := FREE()).fit, train), 2)
        detecting = best_time(partial((fitted := detector(contamination=0.05)).fit, train), 1)
        ratios.append((ours / theirs, detecting / ours))
        return (
            name,
            "{:,} x {}".format(*train.shape),
            f"{kde.score_samples(test).mean():.1f}",
            kde.mixture_.n_kernels,
            f"{np.mean(fitted.predict(test) < 0):.1%}",
            f"{ours:.2f}",
            *(f"{ratio:.1f}" for ratio in ratios[-1]),
        )

    heading("Wide tables: held-out log-density, and the time beside one GaussianMixture(12)")
    accuracy = ["Table", "Size", "Log-density", "Kernels", "Flagged at 5%"]
    table([*accuracy, "Fit, s", "In peer fits", "Detector, in fits"], map(row, tables))
    print(
        "\nGeometric means of the last two: {:.1f}, {:.1f}".format(*np.exp(np.log(ratios).mean(0)))
    )


def ranking(tables):
    for protocol in outliers.PROTOCOLS:
        outliers.compare(tables, protocol, None, 0)


def threads(tables):
    def row(name, estimator, train):
        calls = [partial(estimator(n_threads=n).fit, train) for n in (1, 2)]
        one, two = np.min([[best_time(call, 1) for call in calls] for _ in range(2)], axis=0)
        return name, f"{one:.2f}", f"{one / two:.2f}", *profile(calls[1]).cells()

    widest, second = sorted(tables, key=lambda name: -tables[name][0].shape[1])[:2]
    cases = [(widest, FREE, widest), (f"Detector, {widest}", detector, widest)]
    cases.append((f"Detector, {second}", detector, second))
    heading("Wide tables: the gain from threads, measured on two and projected")
    rows = (row(title, estimator, split(*tables[name])[0]) for title, estimator, name in cases)
    table(["Fit", "One thread, s", "Gain from two", *COLUMNS], rows)


def main():
    parts = {part.__name__: part for part in (fits, ranking, threads)}
    parser = argparse.ArgumentParser(prog="python -m bench.wide_tables", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--part", choices=parts, help="all by default")
    given = parser.parse_args()
    if given.folder is None:
        heading("Wide tables")
        print("Skipped: this needs a folder of tables. See python -m bench.wide_tables --help.")
        return
    tables = outliers.read_tables(given.folder, MOST_ROWS, range(outliers.MOST_COLUMNS + 1, 257))
    if len(tables) < 2:
        parser.error(
            f"{given.folder} needs two .npz tables of over {outliers.MOST_COLUMNS} columns"
        )
    warnings.simplefilter("ignore", gakde.exceptions.GakdeWarning)
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name in [given.part] if given.part else parts:
        parts[name](tables)


if __name__ == "__main__":
    main()
