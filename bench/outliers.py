"""`DensityOutlierDetector` beside `IsolationForest` and `KernelDensity`, on labelled tables.

The tables are from the UCI repository, through R's mlbench: Shuttle (Jason Catlett, University of
Sydney) and Satellite (Ashwin Srinivasan, University of Strathclyde). Their small classes are taken
as the outliers. Half of the rows train, either without their outliers or with them unlabelled.
"""

import shutil
import subprocess
from functools import partial

import numpy as np

import gakde
from bench.common import best_time, heading, table

CONTAMINATION = 0.05
# KernelDensity takes about a millisecond a row.
TEST_ROWS = 4_000
# Each table's label, its normal classes, and any class that is too large to count as outliers.
TABLES = {
    "Shuttle": ("Class", "'Rad.Flow'", "'High'"),
    "Satellite": ("classes", "'red soil', 'grey soil', 'very damp grey soil'", ""),
}
EXPORT = """
data({name}, package = 'mlbench'); rows <- {name}; label <- rows${label}
rows${label} <- as.integer(!label %in% c({normal}))
write.table(rows[!label %in% c({dropped}), ], row.names = FALSE, col.names = FALSE)
"""


def has_mlbench():
    if shutil.which("Rscript") is None:
        return False
    command = ["Rscript", "-e", "library(mlbench)"]
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


def load(name):
    """Return a table's rows in random order, and which of them are outliers."""
    label, normal, dropped = TABLES[name]
    script = EXPORT.format(name=name, label=label, normal=normal, dropped=dropped).strip()
    command = ["Rscript", "-e", "; ".join(script.splitlines())]
    text = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    rows = np.random.default_rng(0).permutation(np.loadtxt(text.splitlines()))
    return rows[:, :-1], rows[:, -1] == 1


def detectors():
    from sklearn.ensemble import IsolationForest
    from sklearn.neighbors import KernelDensity
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    yield "gakde", gakde.DensityOutlierDetector(contamination=CONTAMINATION, random_state=0)
    yield "IsolationForest", IsolationForest(contamination=CONTAMINATION, n_jobs=-1, random_state=0)
    kde = KernelDensity(bandwidth="scott", rtol=1e-4)
    yield "KernelDensity", make_pipeline(StandardScaler(), kde)


def timed(function):
    """Return a call's result and its seconds: the best of three, unless it is slow."""
    results = []
    seconds = best_time(lambda: results.append(function()), 1)
    return results[0], seconds if seconds > 2 else min(seconds, best_time(function, 2))


def compare(X, is_outlier):
    from sklearn.metrics import roc_auc_score

    half = len(X) // 2
    test, truth = X[half:][:TEST_ROWS], is_outlier[half:][:TEST_ROWS]
    trainings = {"normal only": X[:half][~is_outlier[:half]], "with outliers": X[:half]}
    for kind, training in trainings.items():
        for name, detector in detectors():
            _, fit_seconds = timed(partial(detector.fit, training))
            scores, score_seconds = timed(partial(detector.score_samples, test))
            shares = ["", ""]  # KernelDensity has no threshold
            if hasattr(detector, "predict"):
                flagged = detector.predict(test) == -1
                shares = [f"{flagged[~truth].mean():.1%}", f"{flagged[truth].mean():.1%}"]
            yield (
                f"{len(training):,}, {kind}",
                name,
                f"{roc_auc_score(truth, -scores):.4f}",
                *shares,
                f"{fit_seconds:.2f}",
                f"{1e6 * score_seconds / len(test):,.2f}",
            )


def main():
    if not has_mlbench():
        heading("Outliers")
        print("Skipped: this needs Rscript with the mlbench package (Debian: r-cran-mlbench).")
        return
    columns = ["Training rows", "Method", "ROC AUC", "Normal rows flagged", "Outliers flagged"]
    for name in TABLES:
        X, is_outlier = load(name)
        heading(
            f"Outliers in {name}: {X.shape[1]} features, {is_outlier.mean():.0%} outliers, "
            f"contamination={CONTAMINATION}"
        )
        table([*columns, "Fit, s", "Score, µs a row"], compare(X, is_outlier))


if __name__ == "__main__":
    main()
