"""Columns as ranks, so that measures of dependence ignore their units and tails."""

import numpy as np

from gakde._typing import Floats

N_KNOTS = 128


class RankScale:
    """Maps each column onto [0, 1] through a sample's quantiles. Missing values stay NaN."""

    def __init__(self, sample: Floats) -> None:
        self._knots = []
        for column in sample.T:
            ordered = np.sort(column[np.isfinite(column)])
            if len(ordered) == 0:
                ordered = np.zeros(1)
            knots = np.unique(ordered[np.linspace(0, len(ordered) - 1, N_KNOTS).astype(np.intp)])
            below, through = (np.searchsorted(ordered, knots, side) for side in ("left", "right"))
            self._knots.append((knots, (below + through) / (2 * len(ordered))))

    def __call__(self, rows: Floats) -> Floats:
        """Return the ranks of (n, d) rows, transposed to (d, n)."""
        pairs = zip(rows.T, self._knots, strict=True)
        ranks = np.array([np.interp(column, *knots) for column, knots in pairs])
        return ranks.clip(0, 1, out=ranks)  # between subnormal knots, the slope overflows


def centered(ranks: Floats) -> Floats:
    """Return each column's ranks less their mean, with 0 for a missing value."""
    return np.where(np.isnan(ranks), 0, ranks - mean_present(ranks)[..., None])


def mean_present(values: Floats) -> Floats:
    """Return the mean along the last axis of what is not NaN, or 0 if all is."""
    present = ~np.isnan(values)
    return np.asarray(np.where(present, values, 0).sum(-1) / np.maximum(present.sum(-1), 1))
