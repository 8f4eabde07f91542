"""Finds the training rows that may be outliers, before any density has learnt them.

Rows are ranked by a kernel density so wide that a cluster of outliers cannot prop itself up. As in
the minimum covariance determinant, the ranking is repeated on the rows that it kept.
"""

from collections.abc import Sequence

import numpy as np

from gakde._alarms.tail_curve import weighted_quantiles
from gakde._density.density import Density
from gakde._density.imputation import impute
from gakde._engine.scorer import Scorer
from gakde._rows.distinct import Rows
from gakde._rows.sampling import subsample
from gakde._typing import Floats, Generator

N_ROUNDS, SAMPLE_ROWS, N_KERNELS = 8, 3_000, 256
# Each kernel has this many times the covariance of the kept rows.
WIDTH = 4.0
# In units of the columns' spreads: the least variance, and how far out a value is believed.
RIDGE, REACH = 0.01, 1e3


def typicality(
    rows: Rows, categories: Sequence[int], trim: float, rng: Generator, n_threads: int
) -> Floats:
    """Return a score for each row: the lower, the sooner it is to be trimmed."""
    columns = [
        _log_shares(column, rows.weights) if j in categories else column
        for j, column in enumerate(rows.values.T)
    ]
    points = np.column_stack([_standardize(column, rows.weights) for column in columns])
    chosen, weights = subsample(rows.weights, SAMPLE_ROWS, rng)
    sample, d, seed = points[chosen], points.shape[1], rng.integers(2**63)

    filled, shares = np.nan_to_num(sample), weights / weights.sum()
    for _ in range(N_ROUNDS):
        mean = shares @ filled
        offsets = filled - mean
        covariance = np.einsum("ni,nj->ij", offsets * shares[:, None], offsets) + RIDGE * np.eye(d)
        gaussian = Density.plain(mean[None], np.ones(1), covariance[None])
        # With one seed, a centre stays one for as long as its row is kept.
        centers, masses = subsample(shares, N_KERNELS, np.random.default_rng(seed))
        wide = Scorer(filled[centers], masses / masses.sum(), WIDTH * covariance[None])
        filled = _fill_missing(sample, gaussian, n_threads)
        scores = wide.logpdf(filled, n_threads)
        shares = weights * (scores >= weighted_quantiles(scores, weights, [trim]))
        shares /= shares.sum()
    return wide.logpdf(_fill_missing(points, gaussian, n_threads), n_threads)


def _log_shares(codes: Floats, weights: Floats) -> Floats:
    """Put a category's levels on a line, with the rare ones far out."""
    levels = np.unique(codes, return_inverse=True)[1]
    shares = np.bincount(levels, weights)[levels] / weights.sum()
    return np.where(np.isnan(codes), np.nan, np.log(np.maximum(shares, 1e-12)))


def _standardize(column: Floats, weights: Floats) -> Floats:
    present = ~np.isnan(column)
    if not present.any():
        return np.zeros(len(column))
    values, weights = column[present], weights[present]
    low, median, high = weighted_quantiles(values, weights, [0.16, 0.5, 0.84])
    spread = (high - low) / 2 or np.sqrt(weights @ (values - median) ** 2 / weights.sum()) or 1
    return np.asarray(np.clip((column - median) / spread, -REACH, REACH))


def _fill_missing(points: Floats, gaussian: Density, n_threads: int) -> Floats:
    """Give each missing cell its likeliest value, so that no row is trimmed for having one."""
    if not np.isnan(points).any():
        return points
    return impute(gaussian, points, None)
