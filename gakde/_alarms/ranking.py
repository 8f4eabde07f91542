"""Makes a detector's density rank outliers better than the likeliest one does. No label is used.

*Trimming* finds the training rows that may be outliers, before any density has learnt them. Rows
are ranked by a kernel density so wide that a cluster of outliers cannot prop itself up. As in the
minimum covariance determinant, the ranking is repeated on the rows that it kept.

*Smoothing* follows the fit. The likeliest density has narrow kernels, beside which harmless rows
look odd. And with many columns its kernels' peaks differ by tens of nats, so that a row's score
tells which kernel it belongs to, and hardly whether it lies far from it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gakde._alarms.tail_curve import weighted_quantiles
from gakde._density.density import Density
from gakde._density.imputation import impute
from gakde._engine.scorer import Scorer
from gakde._model.kernel_mixture import KernelMixture, from_kernels
from gakde._rows.distinct import Rows
from gakde._rows.sampling import subsample
from gakde._search.em import WIDE
from gakde._typing import Floats, Generator

N_ROUNDS, SAMPLE_ROWS, N_KERNELS = 8, 3_000, 256
# Each kernel has this many times the covariance of the kept rows.
WIDTH = 4.0
# In units of the columns' spreads: the least variance, and how far out a value is believed.
RIDGE, REACH = 0.01, 1e3
# Each covariance is shrunk toward the columns' variances, which count as this many rows of all.
SHRINKAGE_ROWS = 40
# In no direction does that add more than this share of the average kernel's variance, so clusters
# stay apart and thin relations thin.
MOST_WIDENING = 0.5
# With this many columns, a kernel's peak no longer depends on its volume; with fewer, in part.
LEVEL_COLUMNS = 20
# A wide table's kernels have few rows for their columns. They gain this share of the columns'
# variances, up to this many times the average kernel's, and their peaks are levelled this far.
WIDE_RULE = 0.3, 1.5, 0.75
# The broadest kernels, with this share of the weight, do not gain from their volume.
BROADEST = 0.02
# Trimming cuts off the tails, and the kernels at the cut are narrow for that alone. For each share
# that was trimmed, a kernel gains this many times its own covariance, and the average kernel's.
OWN_TAILS, AVERAGE_TAILS = 8.0, 2.0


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
        filled = _fill_missing(sample, gaussian)
        scores = wide.logpdf(filled, n_threads)
        shares = weights * (scores >= weighted_quantiles(scores, weights, [trim]))
        shares /= shares.sum()
    return wide.logpdf(_fill_missing(points, gaussian), n_threads)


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


def _fill_missing(points: Floats, gaussian: Density) -> Floats:
    """Give each missing cell its likeliest value, so that no row is trimmed for having one."""
    if not np.isnan(points).any():
        return points
    return impute(gaussian, points, None)


class Smoothed(NamedTuple):
    """A detector's density, and the log of the mass that was divided out to keep it one.

    The broadest kernels decide that mass, and so it varies from fit to fit. Only with it added are
    two fits' scores comparable.
    """

    mixture: Any
    log_mass: float = 0.0


def smooth(mixture: KernelMixture, rows: Rows, n_rows: float, trim: float = 0.0) -> Smoothed:
    """Widen the kernels of a mixture that was fitted to `n_rows` rows, and level their peaks."""
    if (bounds := mixture.bounds) is not None:  # the images follow their kernels
        mixture = from_kernels(mixture._kernels, mixture.feature_names)
    weights, d = mixture.weights, mixture.n_features
    share = SHRINKAGE_ROWS / (SHRINKAGE_ROWS + n_rows)
    added, most, level = (
        WIDE_RULE if d > WIDE else (share, MOST_WIDENING, min(1, d / LEVEL_COLUMNS))
    )
    average = _usual_covariance(mixture)
    widening = _capped(added * _spreads(rows) ** 2, most * average)
    covariances = (1 - share) * mixture.covariances + widening
    log_volumes = np.linalg.slogdet(covariances)[1] / 2
    (broad,) = weighted_quantiles(log_volumes, weights, [1 - BROADEST])
    weights = weights * np.exp(level * np.clip(log_volumes - broad, -300, 0))
    covariances += trim * (OWN_TAILS * covariances + AVERAGE_TAILS * average)
    smoothed = KernelMixture(
        mixture.centers, weights, covariances, mixture.feature_names, bounds=bounds
    )
    return Smoothed(smoothed, float(np.log(weights.sum()) + level * broad))


def _usual_covariance(mixture: KernelMixture) -> Floats:
    """Return the kernels' mean covariance, without the broadest, which a few odd rows may make."""
    log_volumes = np.linalg.slogdet(mixture.covariances)[1]
    broad = weighted_quantiles(log_volumes, mixture.weights, [1 - BROADEST])
    weights = mixture.weights * (log_volumes <= broad)
    return np.asarray((weights[:, None, None] * mixture.covariances).sum(axis=0) / weights.sum())


def _spreads(rows: Rows) -> Floats:
    """Return what would be the standard deviations of normal columns. A rare flag has none."""
    ends = [weighted_quantiles(column, rows.weights, [0.16, 0.84]) for column in rows.values.T]
    return np.asarray(np.diff(ends)[:, 0] / 2)


def _capped(variances: Floats, limit: Floats) -> Floats:
    """Return the diagonal covariance, cut back wherever it exceeds the covariance `limit`."""
    units = np.sqrt(np.diag(limit))
    # A ridge lets the factor exist where the limit is flat to the last digit.
    factor = np.linalg.cholesky(limit / np.outer(units, units) + 1e-13 * np.eye(len(units)))
    whitened = np.linalg.solve(factor, np.diag(np.sqrt(variances) / units))
    axes, lengths, _ = np.linalg.svd(whitened)
    root = units[:, None] * (factor @ axes) * np.minimum(lengths, 1)
    return np.asarray(root @ root.T)
