"""Scoring by scikit-learn's rules, which are stricter than those of `KernelMixture.logpdf`."""

import math
from typing import Any, cast

from gakde._data.arrays import BLOCK_VALUES, as_table, column_names
from gakde._data.validation import check_finite, check_matrix
from gakde._model.kernel_mixture import KernelMixture
from gakde._typing import Floats


def score_matrix(mixture: KernelMixture, X: Any, n_threads: int | None) -> Floats:
    """Return each row's log-density. Refuse anything but a matrix of finite numbers."""
    X = as_table(X, "X")
    check_matrix(X.shape)
    scores: Any = mixture._scorer.quick_logpdf(X) if n_threads is None else None
    if scores is None:
        scores = mixture._scorer.logpdf(mixture._schema.read(X, "X", partial=False), n_threads)
    # A missing or infinite value spoils its row's score, so good rows need no pass of their own.
    if len(scores) and not math.isfinite(scores[0] if len(scores) == 1 else scores.min()):
        batch = mixture._schema.read(X, "X", partial=False)
        for block, rows in batch.blocks(BLOCK_VALUES // mixture.n_features):
            check_finite(rows, mixture.feature_names or column_names(X), block.start)
    return cast(Floats, scores)
