"""TableKDE on tables for which others have published figures: tables of flags, and Adult.

--flags names a folder of .npz files, each with the boolean arrays `train` and `test`. The data are
at github.com/UCLA-StarAI/Density-Estimation-Datasets; `train` joins their training and validation
rows. --adult names a folder with train.csv.gz and test.csv.gz, the halves of Adult at
github.com/mostly-ai/paper-tabular-argn.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_score

from bench import common
from bench.mixed_tables import is_text, nearness, timed
from bench.raw_tables import fit

N_DRAWS, NEARNESS_ROWS = 16_000, 2_000


def flags(folder):
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as arrays:
            train, test = arrays["train"], arrays["test"]
        kde, seconds = timed(fit, train)
        score = kde.score_samples(test).mean()
        yield path.stem, train.shape[1], f"{score:.3f}", kde.mixture_.n_kernels, f"{seconds:.1f}"


def adult(folder):
    train, test = (pd.read_csv(folder / f"{part}.csv.gz") for part in ("train", "test"))
    kde, real = fit(train), test[:N_DRAWS]
    for seed in range(3):
        drawn = kde.sample(N_DRAWS, seed)
        both = pd.concat([real, drawn], ignore_index=True)
        both = both.astype({name: "category" for name in both if is_text(both[name])})
        is_real = np.arange(len(both)) < len(real)
        trees = HistGradientBoostingClassifier(random_state=0)
        apart = cross_val_score(trees, both, is_real, cv=3, scoring="roc_auc").mean()
        x, y = both.drop(columns="income"), both["income"].cat.codes
        predicted = trees.fit(x[~is_real], y[~is_real]).predict_proba(x[is_real])[:, 1]
        near = nearness(train, real[:NEARNESS_ROWS], drawn[:NEARNESS_ROWS])
        yield seed, f"{apart:.3f}", f"{roc_auc_score(y[is_real], predicted):.3f}", f"{near:.2f}"


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.published_tables", description=__doc__)
    parser.add_argument("--flags", type=Path)
    parser.add_argument("--adult", type=Path)
    given = parser.parse_args()
    if given.flags:
        common.heading("Tables of flags: the mean log-probability of the test rows")
        common.table(["Table", "Columns", "TableKDE", "Kernels", "Fit, s"], flags(given.flags))
    if given.adult:
        common.heading("Draws of Adult: ROC AUC of telling them apart, and of `income` by them")
        common.table(["Seed", "Told apart", "Use", "Nearness"], adult(given.adult))
    if not (given.flags or given.adult):
        print("Skipped: this needs folders of data. See python -m bench.published_tables --help.")


if __name__ == "__main__":
    main()
