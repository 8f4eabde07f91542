"""Scoring by scikit-learn's rules, which are stricter than those of `KernelMixture.logpdf`."""

import math
from typing import Any, cast

from gakde._data.arrays import BLOCK_VALUES, Batch, as_table, column_names
from gakde._data.validation import check_finite, check_matrix
from gakde._model.kernel_mixture import KernelMixture
from gakde._typing import Floats


def score_matrix(mixture: KernelMixture, X: Any, n_threads: int | None) -> Floats:
    """Return each row's log-density. Refuse anything but a matrix of finite numbers."""
    X = as_table(X, "X")
    check_matrix(X.shape)
    scorer, n_features, names = mixture._scorer, mixture.n_features, mixture.feature_names
    scores: Any = scorer.quick_logpdf(X) if n_threads is None else None
    if scores is None:
        scores = scorer.logpdf(Batch(X, n_features, names, "X"), n_threads)
    # A missing or infinite value spoils its row's score, so good rows need no pass of their own.
    if len(scores) and not math.isfinite(scores[0] if len(scores) == 1 else scores.min()):
        blocks = Batch(X, n_features, names, "X").blocks(BLOCK_VALUES // n_features)
        for place, rows in blocks:
            check_finite(rows, names or column_names(X), place.start)
    return cast(Floats, scores)
