"""Warns of weights and groups that probably do not do what their user wants."""

import numpy as np

from gakde._progress import warn_caller
from gakde._rows.copies import neighbouring_rows
from gakde._rows.observations import LARGEST_FOLD, Observations
from gakde._rows.table import LARGEST_COUNT, Table
from gakde._typing import Floats
from gakde.exceptions import DependentRowsWarning, WeightsWarning

# Fewer effective rows than this cannot estimate a spread. For a tiny table the limit is this share
# of its rows, but above one.
FEWEST_EFFECTIVE_ROWS, LEAST_SHARE, ABOUT_ONE = 4, 0.1, 1.5
# Taking counts for weights matters if they stand for this many times as many rows.
COUNTS_LOST = 10


def warn_of_weights(table: Table, observations: Observations, given: Floats) -> None:
    """Warn if `given`, the user's `sample_weight`, looks like counts or leaves about one row."""
    n_effective = table.effective_rows
    fewest = np.clip(LEAST_SHARE * np.count_nonzero(given), ABOUT_ONE, FEWEST_EFFECTIVE_ROWS)
    if table.counts is None and _look_like_counts(given[given > 0], observations, n_effective):
        warn_caller(
            "sample_weight looks like how often each row occurred. Only the ratios of weights "
            f"count, so these make {n_effective:.3g} rows, not {given.sum():,.0f}, and the density "
            "will be too smooth. If they are counts, pass them as `counts`.",
            WeightsWarning,
        )
    elif table.weights is not None and n_effective < fewest:
        share = table.weights.max() / table.weights.sum()
        warn_caller(
            f"sample_weight leaves {n_effective:.2g} effective rows: row {table.weights.argmax()} "
            f"has {share:.0%} of the weight, and the density will tell little of the others. Cap "
            "or temper the weights, or draw more rows near that one.",
            WeightsWarning,
        )


def warn_of_groups(observations: Observations) -> None:
    """Warn if one group is so large that little is left when it is held out."""
    assert observations.units is not None
    share = np.bincount(observations.units, observations.weights).max() / observations.weights.sum()
    if share > LARGEST_FOLD:
        warn_caller(
            f"One of the groups holds {share:.1%} of the rows, so the others are too few to judge "
            "the fit by. Cut it into smaller groups, such as days or sessions, or give none.",
            DependentRowsWarning,
        )


def _look_like_counts(weights: Floats, observations: Observations, n_effective: float) -> bool:
    """Recognise a frequency table: whole weights, for distinct rows that lie on a grid."""
    values = observations.rows.values
    if len(weights) > len(values) or (weights % 1).any() or np.ptp(weights) == 0:
        return False
    if weights.max() > LARGEST_COUNT or weights.sum() < COUNTS_LOST * n_effective:
        return False
    values = np.where(np.isnan(values), np.inf, values)
    finest = max(range(values.shape[1]), key=lambda column: len(np.unique(values[:, column])))
    return len(neighbouring_rows(values, finest)[0]) >= len(values) / 4
