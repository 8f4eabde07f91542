"""How a column's values were rounded, where one step for the whole column would mislead."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats, Indices

# Values that matter here are common, so they show in this many rows.
SAMPLE_ROWS = 1024
# A value is heavy if it has this share of the column.
HEAVY_SHARE = 0.1
# A kernel as wide as the rounding puts this share of its mass past each side of its cell.
USUAL_LEAK = 0.0416
# A step from a heavy value is trusted once so many rows, or this share, have taken it.
WITNESSES, WITNESS_SHARE = 20, 0.01
# These steps are those of counts and codes, and need no witnesses.
SMALL_STEPS = (1, 2, 3, 4, 5)
# A heap has this many times its neighbours' mass. Heaps count as a coarser rounding if there are
# this many, on a grid this many times the column's own.
HEAP_HEIGHT, FEWEST_HEAPS, COARSER = 5, 4, 30
# A point of mass has this many times its neighbours' mass, among this many values or more.
POINT_HEIGHT, FEWEST_VALUES = 20, 20


class Rounding(NamedTuple):
    """What a column's repeated values say."""

    variance: float  # of the noise that rounding stands for
    heaped: NDArray[np.bool_] | None = None  # the rows that were rounded more coarsely
    heap_step: float = 0.0
    point: float | None = None  # a heavy value that no rounding explains


def even_sample(weights: Floats) -> Indices | None:
    """Return the places of a few rows, spread by their weights. None if there are no more."""
    if len(weights) <= SAMPLE_ROWS:
        return None
    cumulative = np.cumsum(weights)
    marks = (np.arange(SAMPLE_ROWS) + 0.5) * (cumulative[-1] / SAMPLE_ROWS)
    return np.asarray(np.searchsorted(cumulative, marks))


def read_rounding(
    column: Floats, order: Indices, weights: Floats, few: Indices | None, step: float
) -> Rounding:
    """Look at `column[order]`, whose usual gap is `step`, and first at an `even_sample` of it.

    A weight of 1 is one row, and NaN is a gap.
    """
    if few is not None:
        sample = column[order[few]]
        counts = np.unique(sample[~np.isnan(sample)], return_counts=True)[1]
        if (
            counts.max(initial=0) < HEAVY_SHARE * counts.sum() / 2
            and (counts > 2).sum() < FEWEST_HEAPS
        ):
            return Rounding(step**2 / 12)
    column = column[order]
    observed = ~np.isnan(column)
    values, places = np.unique(column[observed], return_inverse=True)
    masses = np.bincount(places, weights[observed]).astype(float)
    if len(values) < 2:
        return Rounding(step**2 / 12)
    variance = (step * _narrowing(masses, step in SMALL_STEPS)) ** 2 / 12
    if len(values) < FEWEST_VALUES:
        return Rounding(variance)

    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(masses, 3, mode="reflect"), 7)
    suspects = np.flatnonzero(masses > HEAP_HEIGHT)
    heights = masses[suspects] / (np.median(nearby[suspects], axis=1) + 1e-300)
    heaps = suspects[heights > HEAP_HEIGHT]
    if len(heaps) >= FEWEST_HEAPS:
        grid = float(np.quantile(np.diff(values[heaps]), 0.5, method="lower"))
        phases = (values - values[heaps[masses[heaps].argmax()]]) / grid
        on_grid = np.abs(phases - phases.round()) < 1e-4
        if grid > COARSER * step and on_grid[heaps].mean() > 0.7:
            heaped = np.zeros(len(column), bool)
            heaped[observed] = on_grid[places]
            return Rounding(variance, heaped, grid)
    heavy = masses[suspects] > max(HEAVY_SHARE * masses.sum(), POINT_HEIGHT)
    points = suspects[heavy & (heights > POINT_HEIGHT)]
    return Rounding(
        variance, point=values[points[masses[points].argmax()]] if len(points) else None
    )


def _narrowing(masses: Floats, trusted: bool) -> float:
    """Return the factor on the step that keeps a heavy value from swamping rare ones beside it."""
    from scipy.special import ndtri

    heavy = np.flatnonzero(masses >= HEAVY_SHARE * masses.sum())
    below, above = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[-2::-1]
    lower, upper = heavy[heavy > 0], heavy[heavy < len(masses) - 1]
    beyond = np.concatenate([below[lower - 1], above[upper]])
    shares = beyond / masses[np.concatenate([lower, upper])]
    if len(shares) == 0 or (share := max(shares.min(), 1e-12)) >= USUAL_LEAK:
        return 1.0
    leak = USUAL_LEAK * (share / USUAL_LEAK) ** 1.25
    others = masses.sum() - masses.max()  # the witnesses
    trust = (
        min(1, max(others / WITNESSES, others / masses.sum() / WITNESS_SHARE, 0.03, trusted)) ** 2
    )
    return float(trust * ndtri(USUAL_LEAK) / ndtri(leak))
