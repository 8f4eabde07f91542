"""`DensityOutlierDetector` beside nearest neighbours and `IsolationForest`, on labelled tables.

The folder holds .npz files with `X`, and `y`, which is 1 for an outlier. ADBench has such files, in
adbench/datasets/Classical of github.com/Minqi824/ADBench. Clean: train on half of the normal rows,
and rank all others. Mixed: train on all rows, shuffled, and rank them.
"""

import argparse
import pickle
import re
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler

import gakde
from bench.common import heading, table

MOST_ROWS, MOST_COLUMNS, FEWEST_OUTLIERS = 10_000, 30, 2
CONTAMINATION, TRIM = 0.05, 0.25
PROTOCOLS = ("clean", "mixed")


class Result(NamedTuple):
    auc: float
    false_alarms: float
    fit_seconds: float
    score_seconds: float  # for one row
    size: int


class Neighbours:
    """The distance to the fifth other row, on standardised columns."""

    def __init__(self, scores_own_rows):
        self.rank = 5 + scores_own_rows

    def fit(self, X):
        self.scaler = StandardScaler().fit(X)
        self.index = NearestNeighbors(n_neighbors=self.rank, n_jobs=-1)
        self.index.fit(self.scaler.transform(X))
        return self

    def score_samples(self, X):
        return -self.index.kneighbors(self.scaler.transform(X))[0][:, -1]


def read_tables(folder, most_rows=MOST_ROWS, widths=range(MOST_COLUMNS + 1)):
    """Return each table's rows and which are outliers, in the order of their names."""
    tables = {}
    for path in folder.glob("*.npz"):
        with np.load(path) as file:
            X, is_outlier = file["X"].astype(float), file["y"] == 1
        kept = np.sort(np.random.default_rng(0).permutation(len(X))[:most_rows])
        if X.shape[1] in widths and is_outlier[kept].sum() >= FEWEST_OUTLIERS:
            tables[re.sub(r"^\d+_", "", path.stem).lower()] = X[kept], is_outlier[kept]
    return dict(sorted(tables.items()))


def split(X, is_outlier, protocol):
    """Return the training rows, the test rows, and which of those are outliers."""
    rng = np.random.default_rng(0)
    if protocol == "mixed":
        training = test = rng.permutation(len(X))
    else:
        normal = rng.permutation(np.flatnonzero(~is_outlier))
        training = normal[: len(normal) // 2]
        test = np.setdiff1d(np.arange(len(X)), training)
    return X[training], X[test], is_outlier[test]


def detectors(protocol, estimator, seed):
    shared = {"contamination": CONTAMINATION, "random_state": seed}
    trim = TRIM if protocol == "mixed" else 0.0
    return {
        "gakde": gakde.DensityOutlierDetector(estimator, trim=trim, **shared),
        "kNN": Neighbours(scores_own_rows=protocol == "mixed"),
        "IsolationForest": IsolationForest(n_jobs=-1, **shared),
    }


def model_bytes(detector):
    """Return the size of what a server needs: gakde's model file, or a peer's pickle."""
    if not isinstance(detector, gakde.DensityOutlierDetector):
        return len(pickle.dumps(detector))
    with tempfile.TemporaryDirectory() as folder:
        detector.mixture_.save(path := Path(folder) / "model.json")
        return path.stat().st_size


def measure(detector, training, test, is_outlier):
    start = time.perf_counter()
    with warnings.catch_warnings():  # of constant columns and points of mass
        warnings.simplefilter("ignore", gakde.exceptions.GakdeWarning)
        detector.fit(training)
    fitted = time.perf_counter()
    scores = detector.score_samples(test)
    seconds = fitted - start, (time.perf_counter() - fitted) / len(test)
    threshold = getattr(detector, "offset_", None)
    flagged = np.nan if threshold is None else np.mean(scores[~is_outlier] < threshold)
    return Result(
        100 * roc_auc_score(is_outlier, -scores), flagged, *seconds, model_bytes(detector)
    )


def table_row(name, shape, results):
    aucs = {method: round(result.auc, 1) for method, result in results.items()}
    winner = max(aucs, key=aucs.get)
    return name, f"{shape[0]:,}", shape[1], *aucs.values(), "" if winner == "gakde" else winner


def summary_row(method, results):
    """Half A is the first table, the third, and so on. Costs are medians over the tables."""
    aucs, flagged, fit, score, size = np.array(results).T
    halves = (f"{part.mean():.1f}" if len(part) else "" for part in (aucs[::2], aucs[1::2], aucs))
    alarms = "" if np.isnan(flagged).any() else f"{flagged.mean():.1%}"
    costs = f"{np.median(fit):.3f}", f"{fit.max():.2f}", f"{1e6 * np.median(score):.2f}"
    return method, *halves, alarms, *costs, f"{np.median(size) / 1000:,.0f}"


def compare(tables, protocol, estimator, seed):
    results = {method: [] for method in detectors(protocol, estimator, seed)}

    def rows():
        for name, (X, is_outlier) in tables.items():
            parts = split(X, is_outlier, protocol)
            for method, detector in detectors(protocol, estimator, seed).items():
                results[method].append(measure(detector, *parts))
            yield table_row(name, X.shape, {method: some[-1] for method, some in results.items()})

    heading(f"Outliers, {protocol} training rows: ROC AUC in %, contamination={CONTAMINATION}")
    table(["Table", "Rows", "Columns", *results, "A peer wins"], rows())
    columns = ["Method", "Half A", "Half B", "All", "Normal rows flagged"]
    costs = ["Fit, s", "Slowest fit, s", "Score, µs a row", "Model, kB"]
    table(columns + costs, (summary_row(*item) for item in results.items()))


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.outliers", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--protocol", choices=PROTOCOLS, help="both by default")
    parser.add_argument("--table-kde", action="store_true", help="put a TableKDE in the detector")
    parser.add_argument("--seed", type=int, default=0, help="of the detectors, not of the splits")
    given = parser.parse_args()
    if given.folder is None:
        heading("Outliers")
        print("Skipped: this needs a folder of tables. See python -m bench.outliers --help.")
        return
    if not (tables := read_tables(given.folder)):
        parser.error(f"{given.folder} has no .npz table of at most {MOST_COLUMNS} columns")
    for protocol in [given.protocol] if given.protocol else PROTOCOLS:
        compare(tables, protocol, gakde.TableKDE() if given.table_kde else None, given.seed)


if __name__ == "__main__":
    main()
