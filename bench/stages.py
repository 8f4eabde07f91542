"""TableKDE on six business tables, and what it loses without each stage of its fit."""

import sys
import time
from unittest.mock import patch

import numpy as np

from bench import common
from bench.raw_tables import BUSINESS_TABLES, fit, load
from gakde._search import averaging
from gakde._table import design_stages, kernel_search, table_fit
from gakde.columns import Real

MOST_LEVELS = 200


def split(name):
    """Return the training and test rows, in the numbers and in the labels of up to 200 levels."""
    frame = load(name)
    n_test = min(len(frame) // 4, 3000)
    test, train = frame[:n_test], frame[n_test : n_test + 20_000]
    plain = [
        name
        for name, column in train.items()
        if column.dtype.kind in "iuf" or 2 <= column.nunique() <= MOST_LEVELS
    ]
    return train[plain], test[plain]


def in_probabilities(kde, test):
    """Return the mean score, with each step's probability for a density. Points then compare."""
    score = kde.score_samples(test).mean()
    for name, kind in kde.columns_.items():
        if isinstance(kind, Real) and kind.step:
            is_number = test[name].notna() & ~test[name].isin(kind.points or ())
            score += np.log(kind.step) * is_number.mean()
    return score


def removals():
    """Return, for each stage, a context in which the fit lacks it."""
    contexts = {
        name: patch.dict(design_stages.STAGES, {name: lambda *_: iter(())})
        for name in design_stages.STAGES
    }
    contexts["the price of kernels"] = patch.object(kernel_search, "allowance", lambda _: 256)
    contexts["averaging"] = patch.multiple(averaging, MERGED_POOL=0, _takes_draws=lambda _: False)
    contexts["recalibration"] = patch.object(table_fit, "recalibrate", lambda density, *_: density)
    contexts["relations"] = patch.object(table_fit, "find_relations", lambda *_: ())
    return contexts


def main(names=()):
    tables = {
        name.split("/")[1]: split(name)
        for name in BUSINESS_TABLES
        if not names or name.split("/")[1] in names
    }
    scores = {}

    def whole_fits():
        for name, (train, test) in tables.items():
            start = time.perf_counter()
            kde = fit(train)
            seconds = time.perf_counter() - start
            scores[name] = in_probabilities(kde, test)
            yield (
                name,
                "{:,} × {}".format(*train.shape),  # noqa: RUF001
                f"{kde.score_samples(test).mean():.2f}",
                kde.mixture_.n_kernels,
                f"{seconds:.1f}",
            )

    def losses():
        for stage, without in removals().items():
            with without:
                lesser = [in_probabilities(fit(train), test) for train, test in tables.values()]
            yield stage, *(f"{loss:.2f}" for loss in np.subtract(list(scores.values()), lesser))

    common.heading("Business tables, in their plain columns")
    common.table(["Table", "Training rows", "`TableKDE`", "Kernels", "Fit, s"], whole_fits())
    common.heading("Held-out log-density lost without a stage")
    common.table(["Without", *tables], losses())


if __name__ == "__main__":
    main(sys.argv[1:])
