"""Turns the likeliest density into one that ranks outliers better. No label is used.

The likeliest density has narrow kernels, beside which harmless rows look odd. And with many columns
its kernels' peaks differ by tens of nats, so that a row's score tells which kernel it belongs to,
and hardly whether it lies far from it.
"""

from typing import Any, NamedTuple

import numpy as np

from gakde._alarms.tail_curve import weighted_quantiles
from gakde._model.kernel_mixture import KernelMixture
from gakde._rows.distinct import Rows
from gakde._search.em import WIDE
from gakde._typing import Floats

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


class Smoothed(NamedTuple):
    """A detector's density, and the log of the mass that was divided out to keep it one.

    The broadest kernels decide that mass, and so it varies from fit to fit. Only with it added are
    two fits' scores comparable.
    """

    mixture: Any
    log_mass: float = 0.0


def smooth(mixture: KernelMixture, rows: Rows, n_rows: float, trim: float = 0.0) -> Smoothed:
    """Widen the kernels of a mixture that was fitted to `n_rows` rows, and level their peaks."""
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
    smoothed = KernelMixture(mixture.centers, weights, covariances, mixture.feature_names)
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
