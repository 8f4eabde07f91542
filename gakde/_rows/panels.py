"""Finds a panel: a table that cycles through many units, in one order, only a few times.

Countries year after year are a panel, and so are repeated measurements of one sample. Every stretch
of such a table holds the same units, so whole units must be held out. A few units with many rows
each are not a panel but classes, which new rows will belong to as well.
"""

import numpy as np

from gakde._rows.ranks import RankScale
from gakde._rows.series import rising
from gakde._rows.sorted_rows import find_sort_keys
from gakde._typing import Floats, Indices

FEWEST_UNITS = 40
# The period is sought in this many rows and columns, and must pass this many standard errors.
MOST_ROWS, MOST_COLUMNS, STANDARD_ERRORS = 21_000, 4, 6.0
# It is then checked on this many rows. A row's log distance from its own unit, half the cycles
# later, must be less by this much than its log distance from the next row.
CHECKED_ROWS, LEAST_LOG_RATIO = 1024, 0.3
# Ranks this close count as equal, or a smooth seasonal column would seem to identify the units.
NEAR = 0.08


def find_panel(values: Floats, order: Indices) -> int | None:
    """Return the number of units if `values[order]` are a panel."""
    n_rows = len(order)
    if n_rows < 2 * FEWEST_UNITS or (period := _likeliest_period(values, order)) is None:
        return None
    lag = period * (n_rows // period // 2)
    origins = np.unique(np.linspace(0, n_rows - lag - 2, CHECKED_ROWS).astype(np.intp))
    scale = RankScale(values[order[origins]])
    here, beside, own = (scale(values[order[origins + step]]) for step in (0, 1, lag))
    kept = ~find_sort_keys(here, beside - here)
    if not kept.any():
        return None
    alike = rising((own - here)[kept], (beside - here)[kept], NEAR, least=LEAST_LOG_RATIO)
    return period if 2 * alike.sum() >= len(alike) else None


def _likeliest_period(values: Floats, order: Indices) -> int | None:
    """Return the shortest long lag at which rows lie on the same side of the columns' medians."""
    size = min(len(order), MOST_ROWS)
    signal = np.zeros(size)
    for j, column in enumerate(values.T[:: -(-values.shape[1] // MOST_COLUMNS)]):
        cells = column[order[:size]]
        sample = np.sort(np.nan_to_num(cells[:: 1 + size // 101]))
        signal += (1 + j / 3) * (cells > sample[len(sample) // 2])  # unequal, so none cancel
    # Differencing removes trends, sorting and seasons.
    steps, lags = np.diff(signal), np.arange(2, size // 2 + 1)
    padded = 1 << (size + size // 2).bit_length()
    covariances = np.fft.irfft(np.abs(np.fft.rfft(steps, padded)) ** 2)
    z_scores = covariances[lags] / max(covariances[0], 1e-300) * np.sqrt(size)
    period = int(lags[(z_scores >= 0.9 * z_scores.max()).argmax()])
    is_long = period >= FEWEST_UNITS and period**2 >= len(order)
    return period if is_long and z_scores.max() > STANDARD_ERRORS else None
