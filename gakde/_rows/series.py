"""Finds whether rows depend on those before them, and for how long.

In a series, rows that stand close in the table are more alike than rows that stand a little further
apart. Sorting and stacking change a table too seldom, or too slowly, to do that. So each column's
variogram is read at lags that double, and its memory reaches as far as the variogram rises.

A panel cycles through many units, in one order, only a few times, as countries do year after year.
Every stretch of it holds the same units, so whole units must be held out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._rows.ranks import RankScale, centered, find_blocks, find_sort_keys, mean_present
from gakde._typing import Floats, Indices

# Fewer rows than this cannot show dependence.
FEWEST_ROWS = 32
# A quick screen of a few windows of rows dismisses most tables of independent rows.
N_WINDOWS, WINDOW_ROWS = 4, 1024
# The variogram is read from this many rows, spread over the table, to their successors.
N_ORIGINS = 4096
# Up to this many rows, it is quicker to rank them all at once.
RANKED_ROWS = 30_000
# Sensors that report in no fixed order are followed to the nearest of this many rows.
WIDTH = 24
# If neighbouring rows are correlated less than this, the sensors are many and the window is wider.
MANY_SENSORS, WIDER = 0.1, 4
# Each lag is compared with one that is this many times shorter.
LAG_RATIO = 8
# A rise counts if the log distance grows by this much, and by this many standard errors.
LEAST_RISE, STANDARD_ERRORS = 0.05, 5.0
# Steps count as noise if a trend that crosses the column's range this often would make them.
SWEEPS = 3.0
# No lag is longer than this share of the table. Slower dependence counts as a trend.
LONGEST_LAG = 1 / 12
# Dependence must show at a lag within this share, over which a smooth trend is nearly linear.
SHORT_LAG = 1 / 150
# A declared series has a memory of at least this share of the table.
DECLARED_REACH = 1 / 50
# Rows count as independent if their effective number is above this share of their number.
NEARLY_INDEPENDENT = 0.87
# A panel has at least this many units. Fewer are classes, which new rows will belong to as well.
FEWEST_UNITS = 40
# A panel's period is sought in this many rows.
PANEL_ROWS = 21_000


class Memory(NamedTuple):
    """How long the dependence in a series lasts."""

    rows_each: float  # the rows for each effective row
    reach: int  # the lag at which the slowest column has decorrelated


class Tracking(NamedTuple):
    """How to follow one sensor: in strides of `period`, to the nearest of `width` rows."""

    period: int
    width: int


def find_panel(values: Floats, order: Indices) -> int | None:
    """Return the number of units if `values[order]` are a panel."""
    n_rows = len(order)
    if n_rows < 2 * FEWEST_UNITS:
        return None
    period = _likeliest_period(values, order[:PANEL_ROWS])
    if period < FEWEST_UNITS or period**2 < n_rows:
        return None
    # Half the cycles later, a row's own unit must still be nearer to it than the next row is.
    lag = period * (n_rows // period // 2)
    origins = np.unique(np.linspace(0, n_rows - lag - 2, WINDOW_ROWS).astype(np.intp))
    scale = RankScale(values[order[origins]])
    here, beside, later = (scale(values[order[origins + step]]) for step in (0, 1, lag))
    kept = ~find_sort_keys(here, beside - here)
    if not kept.any():
        return None
    # Close ranks count as equal, or a smooth seasonal column would seem to identify the units.
    alike = _rising((later - here)[kept], (beside - here)[kept], noise=0.08, least=0.3)
    return period if 2 * alike.sum() >= len(alike) else None


def _likeliest_period(values: Floats, order: Indices) -> int:
    """Return the shortest lag at which rows lie on one side of a few columns' medians, or 0."""
    size, signal = len(order), np.zeros(len(order))
    for j, column in enumerate(values.T[:: -(-values.shape[1] // 4)]):
        cells = column[order]
        sample = np.sort(np.nan_to_num(cells[:: 1 + size // 101]))
        signal += (1 + j / 3) * (cells > sample[len(sample) // 2])  # unequal, so none cancel
    # Differencing removes trends, sorting and seasons.
    spectrum = np.fft.rfft(np.diff(signal), 1 << (size + size // 2).bit_length())
    covariances = np.fft.irfft(spectrum.real**2 + spectrum.imag**2)
    z_scores = covariances[2 : size // 2 + 1] / max(covariances[0], 1e-300) * np.sqrt(size)
    return 2 + _first_peak(z_scores) if z_scores.max() > STANDARD_ERRORS + 1 else 0


def _first_peak(strengths: Floats) -> int:
    """Return where they first come near their highest. A period peaks at every multiple too."""
    return int((strengths >= 0.9 * strengths.max()).argmax())


def find_memory(values: Floats, order: Indices, declared: bool, cycles: bool) -> Memory | None:
    """Return the memory of `values[order]`, or None if they are no series.

    If the user has `declared` them one, blocks count as dependence, and None is never returned.
    `cycles` says whether to look for sensors that take turns.
    """
    found = []
    if len(order) >= FEWEST_ROWS:
        for tracking in _screen(values, order, cycles):
            memory = Variogram(values, order, tracking, declared).memory()
            if memory.rows_each * NEARLY_INDEPENDENT > 1:
                found.append(memory)
    if not declared:
        return max(found, default=None)
    rows_each, reach = max(found, default=(1.0, 1))
    # It may have dependence that no single column shows.
    return Memory(rows_each, max(reach, int(DECLARED_REACH * len(order))))


def _screen(values: Floats, order: Indices, cycles: bool) -> list[Tracking]:
    """Return the ways of tracking under which rows are more like their successors than others."""
    if len(order) > N_WINDOWS * WINDOW_ROWS:
        starts = np.linspace(0, len(order) - WINDOW_ROWS, N_WINDOWS).astype(np.intp)
        order = order[(starts[:, None] + np.arange(WINDOW_ROWS)).ravel()]
    rows = values[order]
    ranks, n_rows = RankScale(rows)(rows), len(rows)
    ranks = ranks[~find_sort_keys(ranks, np.diff(ranks))]
    if len(ranks) == 0:
        return []
    scores = centered(ranks)
    covariances = np.fft.irfft(np.abs(np.fft.rfft(scores)) ** 2, n_rows)[:, 1 : n_rows // 8]
    strengths = (np.maximum(covariances, 0) ** 2).sum(axis=0)
    period = 1 + _first_peak(strengths) if cycles else 1
    random_steps = ranks[:, np.random.default_rng(0).permutation(n_rows)] - ranks
    promising = []
    for lag in sorted({1, period}):
        steps = np.roll(ranks, lag, axis=1) - ranks
        if _rising(steps, random_steps, 1 / n_rows, screening=True).any():
            promising.append(Tracking(lag, 1))
    many = (
        covariances[:, 0].sum() < MANY_SENSORS * (scores**2).sum() and n_rows > 30 * WIDER * WIDTH
    )
    width = WIDER * WIDTH if many else WIDTH
    origins = np.arange(0, n_rows - 3 * width, 1 + n_rows // 1024)
    if len(origins) >= FEWEST_ROWS and len(ranks) > 1:  # on one axis, some row is always near
        points = scores[:, origins]
        near, far = (
            ranks[:, _nearest(points, lambda at: scores.take(at, axis=1), origins + lag, WIDTH)]
            - ranks[:, origins]
            for lag in (1, 2 * width)
        )
        if _rising(near, far, 1 / n_rows, screening=True).any():
            promising.append(Tracking(1, width))
    return promising


def _nearest(
    points: Floats, look_up: Callable[[Indices], Floats], starts: Indices, width: int
) -> Indices:
    """Return the index of the row nearest to each point (d, n), of `width` from its start."""
    # A missing value, or a jump, adds the mean squared distance between two random ranks.
    squares = ((look_up(starts + k) - points) ** 2 for k in range(width))
    distances = [np.fmin(square, 1 / 6).sum(axis=0) for square in squares]
    return np.asarray(starts + np.argmin(distances, axis=0))


def _rising(
    near: Floats,
    far: Floats,
    noise: float | Floats,
    least: float = LEAST_RISE,
    screening: bool = False,
) -> NDArray[np.bool_]:
    """Mark the columns whose `far` steps (d, n) are the longer: all of them, if their mean is.

    On a log scale, sensors that lie far apart do not hide each other's small steps.
    """
    if near.shape[1] < FEWEST_ROWS:
        return np.zeros(len(near), bool)
    gains = np.log((far**2 + noise**2) / (near**2 + noise**2)) / 2
    gains[np.isnan(gains)] = 0
    gains = np.vstack([gains, gains.mean(axis=0)])
    n_pairs = gains.shape[1]
    error = gains.std(axis=1) / np.sqrt(n_pairs)
    if not screening:  # the pairs may depend on each other, so take them in 16 batches too
        batches = gains[:, : n_pairs - n_pairs % 16].reshape(len(gains), 16, -1).mean(axis=2)
        error = np.maximum(error, batches.std(axis=1) / 4)
    rises = gains.mean(axis=1) > np.maximum(least, STANDARD_ERRORS * error)
    return np.asarray(rises[:-1] if rises[:-1].any() else rises[:-1] | rises[-1])


class Variogram:
    """How far each column moves over a given number of rows. Sort keys are left out."""

    def __init__(self, values: Floats, order: Indices, tracking: Tracking, declared: bool) -> None:
        self._values, self._order, self._tracking = values, order, tracking
        n_rows, n_origins = len(order), N_ORIGINS // min(tracking.width, 4)
        self._origins = origins = np.arange(n_rows - 1)
        if len(origins) > n_origins:  # at random, because a fixed stride might match a cycle
            chosen = np.random.default_rng(0).choice(n_rows - 1, n_origins, replace=False)
            self._origins = origins = np.sort(chosen)
        self._scale = RankScale(values[order[origins]])
        self._all_ranks = self._scale(values[order]) if n_rows <= RANKED_ROWS else None
        self._ranks = ranks = self._look_up(origins)
        self._steps: dict[int, Floats] = {}

        self._keys = keys = find_sort_keys(ranks, self._look_up(origins + 1) - ranks)
        scores = centered(ranks)
        self._slopes = np.linalg.lstsq(scores[keys].T, scores[~keys].T, rcond=1e-6)[0].T
        n_blocks = min(n_rows / (20 * tracking.period), 24 + np.sqrt(n_rows) / 4, 128)
        cuts = find_blocks(self._unsort(scores), 1 if declared else int(n_blocks))
        blocks = np.searchsorted(cuts, np.arange(len(origins)), side="right")
        # How many rows of its own block lie behind each origin, and ahead of it.
        self._behind = origins - np.append(0, origins[cuts])[blocks]
        self._ahead = np.append(origins[cuts - 1], n_rows - 1)[blocks] - origins

    def _look_up(self, indices: Indices) -> Floats:
        if self._all_ranks is not None:
            return self._all_ranks.take(indices, axis=1, mode="clip")
        return self._scale(self._values[self._order.take(indices, mode="clip")])

    def _unsort(self, ranks: Floats) -> Floats:
        """Return the other columns, less what the sort keys explain of them."""
        if not self._keys.any():
            return ranks
        return np.asarray(ranks[~self._keys] - self._slopes @ np.nan_to_num(ranks[self._keys]))

    def _successors(self, lag: int) -> Indices:
        width = self._tracking.width
        if width == 1:
            return self._origins + lag
        starts = self._origins + (lag if lag > 0 else lag - width + 1)
        points = self._unsort(self._ranks)
        return _nearest(points, lambda at: self._unsort(self._look_up(at)), starts, width)

    def steps(self, lag: int) -> Floats:
        """Return the steps (d, n), in ranks, to `lag` rows on. Those past the end are NaN."""
        if lag not in self._steps:
            later = self._successors(lag)
            moves = self._look_up(later) - self._ranks
            self._steps[lag] = np.where(later < len(self._order), moves, np.nan)
        return self._steps[lag]

    def memory(self) -> Memory:
        """Measure the memory of the columns that are serially dependent."""
        (period, width), n_rows = self._tracking, len(self._order)
        lags = period * 2 ** np.arange(int(np.log2(max(4, LONGEST_LAG * n_rows / period))) + 1)
        reaches = np.zeros((~self._keys).sum(), np.intp)
        # A window must move past itself before it holds other rows of the same sensor.
        longest = max(LAG_RATIO * period, SHORT_LAG * n_rows - width, min(3 * width, n_rows / 40))
        short = lags[lags <= longest].tolist()
        for lag in short[2::3] + short[-1:] if len(reaches) else ():
            if not reaches.all():
                reaches[self._is_dependent(lag) & (reaches == 0)] = lag
        if not reaches.any():
            return Memory(1.0, 1)
        for lag in lags[lags > reaches[reaches > 0].min()].tolist():
            reaches[self._still_rises(lag) & (reaches > 0) & (reaches < lag)] = lag
        times = np.ones(len(reaches))
        for reach in np.unique(reaches[reaches > 0]):
            chosen = reaches == reach
            times[chosen] = self._autocorrelation_times(lags[lags <= 2 * reach])[chosen]
        # Only one row in so many is the same sensor's.
        sharing = np.median(self._successors(1) - self._origins) / period if width > 1 else 1
        return Memory(float(1 + (times.mean() - 1) / sharing), int(reaches.max()) + width - 1)

    def _is_dependent(self, lag: int) -> NDArray[np.bool_]:
        """Mark the columns whose second differences are larger at this lag than at the shortest.

        That ignores linear trends. Steps between blocks, and what sort keys explain, are left out.
        """
        span = lag + self._tracking.width - 1
        inside = np.minimum(self._behind, self._ahead) >= span
        near, far = (
            (self.steps(g) + self.steps(-g))[:, inside] for g in (self._tracking.period, lag)
        )
        noise: float | Floats = SWEEPS * span / len(self._order)
        if self._keys.any():  # a curve is sampled as unevenly as the key that it is sorted by
            spans = np.abs(self.steps(lag) - self.steps(-lag))[:, inside]
            uneven = np.fmin.reduce(np.abs(far[self._keys]) / (spans[self._keys] + 1e-300))
            noise = np.fmax(noise, SWEEPS * np.minimum(uneven, 1) * spans[~self._keys])
        bends = _rising(near[~self._keys], far[~self._keys], noise)
        if bends.any() and self._keys.any():
            bends &= _rising(self._unsort(near), self._unsort(far), noise)
        return bends

    def _still_rises(self, lag: int) -> NDArray[np.bool_]:
        span, short = lag + self._tracking.width - 1, max(self._tracking.period, lag // LAG_RATIO)
        near, far = (self._unsort(self.steps(g))[:, self._ahead >= span] for g in (short, lag))
        return _rising(near, far, SWEEPS * span / len(self._order))

    def _autocorrelation_times(self, lags: Indices) -> Floats:
        """Return 1 + 2 Σ r(lag)² for each column: Bartlett's inflation factor for a variance.

        The variogram's highest level is taken for its sill, unless the table is too short for that.
        """
        levels = [mean_present(self._unsort(self.steps(lag)) ** 2) for lag in lags]
        highest = np.maximum.accumulate(levels)
        sill = highest[-1]
        if self._tracking == (1, 1) and 2 * lags[-1] > LONGEST_LAG * len(self._order):
            variances = (centered(self._unsort(self._ranks)) ** 2).mean(axis=1)
            sill = np.maximum(sill, 2 * variances)
        squares = (1 - highest / np.maximum(sill, 1e-300)) ** 2
        between = np.diff(lags // lags[0]) @ (squares[1:] + squares[:-1])
        beyond = (
            squares[-1] * lags[-1] / lags[0] / np.maximum(1 - np.sqrt(squares[-1]), LONGEST_LAG)
        )
        return np.asarray(1 + squares[0] + between + beyond)
