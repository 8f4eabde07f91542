"""The profile of a column of numbers: its spread, step, points of mass, heaps and far values."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats, Indices

# A column is rounded if at least this share of its distinct values occur more than once.
TIED_SHARE = 0.1
# A step is believed if the odds against the values falling on it by luck are this long.
STEP_ODDS = 1_000
# With at most this many distinct values, each has its own probability in each kernel.
FEW_VALUES = 8
MOST_POINTS = 24
# A list of codes has at most this many.
MOST_CODES = 500
# At most this share of the rows have a code that no other row has.
LONE_SHARE = 0.01
# Codes take up less than this share of the numbers in their range.
CODED_SHARE = 0.2
# A point of mass has at least this many rows, and this share of them unless it is a fill value.
LEAST_ROWS, LEAST_SHARE = 5, 0.01
# On a rounded column it is an end or zero, and has this many times the rows of any value near it.
# A heavier one needs less: the pairs are (share of rows, ratio).
PEAKS = ((0.01, 10.0), (0.05, 2.5))
# Anywhere else it has this many times the rows of every other value, which no heap has.
TOWER = 10.0
# A heap has this many times its neighbours' rows. Heaps count as a coarser rounding if there are
# this many, on a grid this many times the column's spacing.
HEAP_HEIGHT, FEWEST_HEAPS, COARSER = 5, 4, 30
# A far value is this many spreads from the median, and so many times further than the one before.
LEAST_DISTANCE, LEAST_RATIO = 25.0, 8.0
# Far values hold at most this share of the rows. Fewer rows than this are slips, not a cluster.
LARGEST_SHARE, FEWEST_IN_CLUSTER = 0.1, 10


@dataclass(frozen=True, eq=False)
class ColumnProfile:
    """A column's distinct `values`, rising. Masks have one entry for each of them."""

    values: Floats
    counts: Floats  # in independent rows, so they need not be whole
    repeats: Floats  # in how many observations each value occurs, whatever their weights
    whole: bool  # whether the column is taken as whole numbers

    @classmethod
    def of(
        cls,
        cells: Floats,
        counts: Floats | None = None,
        repeats: Floats | None = None,
        whole: bool | None = None,
    ) -> "ColumnProfile":
        """Count the cells that are not missing. If `whole` is None, the values decide."""
        if counts is None:
            values, counts = _count_runs(np.sort(cells))
            repeats = counts
        else:
            seen = ~np.isnan(cells)
            values, indices = np.unique(cells[seen], return_inverse=True)
            counts = np.bincount(indices, counts[seen]).astype(float)
            repeats = np.bincount(indices, None if repeats is None else repeats[seen]).astype(float)
        if whole is None:
            whole = bool(len(values) and not (values % 1).any() and np.abs(values).max() < 2**52)
        return cls(values, counts, repeats, whole)

    def __len__(self) -> int:
        return len(self.values)

    def only(self, kept: NDArray[np.bool_]) -> "ColumnProfile":
        """Return the profile of some of the values."""
        return ColumnProfile(self.values[kept], self.counts[kept], self.repeats[kept], self.whole)

    @cached_property
    def total(self) -> float:
        """The number of independent rows."""
        return float(self.counts.sum())

    @property
    def is_rounded(self) -> bool:
        """Whether ties are the rule, and so no sign of a point of mass."""
        return self.whole or bool((self.repeats > 1).mean() >= TIED_SHARE)

    @property
    def has_few_values(self) -> bool:
        """Whether there are so few values, so well repeated, that a new one would be a surprise."""
        if not 1 < len(self) <= FEW_VALUES:
            return len(self) == 1 or self._are_codes
        return bool(self.repeats.sum() >= 4 * len(self) and (self.repeats > 1).mean() >= 0.5)

    @cached_property
    def median(self) -> float:
        """The middle row's value. Two values are never averaged: one may be far out."""
        return self._at_rank(self.total / 2)

    @cached_property
    def spread(self) -> float:
        """A standard deviation that far rows do not change."""
        # Between these two quantiles a normal spans two standard deviations.
        margin = 0.159 * self.total
        spread = (self._at_rank(self.total - margin, last=True) - self._at_rank(margin)) / 2
        noise = self._spacing_and_noise[1]
        if spread <= 2 * noise:  # most rows hold one value, so measure the others
            distances = np.abs(self.values - self.median)
            others = distances > 2 * noise
            if others.any():
                rest = ColumnProfile.of(distances[others], self.counts[others], whole=False)
                spread = (rest.median + rest._at_rank(rest.total / 2, last=True)) / 4
        return max(spread, self.spacing / 2)

    @cached_property
    def spacing(self) -> float:
        """The usual distance between neighbouring values: the width of the cell that each has."""
        if not self.whole:
            return self._spacing_and_noise[0]
        spacings = np.diff(self.values)
        is_exact = len(spacings) > 2 and spacings.max() < 2**53
        return float(np.gcd.reduce(spacings.astype(np.int64))) if is_exact else 1.0

    @cached_property
    def step(self) -> float:
        """The decimal of which all values are multiples, such as 0.01, 0.5 or 1000; else 0."""
        sizes = np.abs(self.values[self.values != 0])
        with np.errstate(over="ignore", under="ignore"):
            is_single = not self.whole and (sizes.astype(np.float32) == sizes).all()
        precision = 2.0**-23 if is_single else 2.0**-50
        for decimals in range(16):
            # A few values rule out most grids.
            if _multiples(sizes[:: 1 + len(sizes) // 64] * 10**decimals, precision) is None:
                continue
            multiples = _multiples(sizes * 10**decimals, precision)
            if multiples is not None and len(multiples) >= np.log10(STEP_ODDS):
                factor = int(np.gcd.reduce(multiples))
                is_luck = len(multiples) * np.log(factor) < np.log(STEP_ODDS)
                return float((1 if is_luck else factor) / 10**decimals)
        return float(self.whole)

    @cached_property
    def cells(self) -> tuple[Floats, Floats]:
        """Where each value's cell starts and ends. No two overlap."""
        middles = self.values[:-1] / 2 + self.values[1:] / 2
        return (
            np.maximum(self.values - self.spacing / 2, np.r_[-np.inf, middles]),
            np.minimum(self.values + self.spacing / 2, np.r_[middles, np.inf]),
        )

    def cdf(self, x: Floats) -> Floats:
        """Return the share of rows below x, with each value spread over its cell."""
        edges, shares = self._curve
        # The slope overflows in a cell of subnormal width, so keep to the share at its end.
        ends = shares.take(edges.searchsorted(x, "right"), mode="clip")
        return np.asarray(np.fmin(np.interp(x, edges, shares), ends))

    def quantile(self, q: Floats | list[float]) -> Floats:
        """Return the inverse of `cdf`."""
        return np.asarray(np.interp(q, *self._curve[::-1]))

    @cached_property
    def far(self) -> NDArray[np.bool_]:
        """Mark the few values that lie beyond a leap, many spreads from the median."""
        return _on_either_side((self.values - self.median) / (self.spread or 1), self.counts)

    @cached_property
    def fill_values(self) -> NDArray[np.bool_]:
        """Mark the repeated values that lie beyond all others, by more than those others' range."""
        values = self.values
        if len(self) <= FEW_VALUES:
            return np.zeros(len(self), bool)
        low, high = values[[3, -4]]  # fill values are few, so these two lie in the body
        distances = (2 * values - low - high) / (high - low)
        outside = _on_either_side(distances, self.counts, 3, 3, 1)
        # A negative code among values that are otherwise never negative, as -1 for "unknown".
        if values[0] < 0 <= values[1] and values[0] % 1 == 0:
            outside[0] |= values[1] - values[0] > 2 * self.spacing
        return outside & (
            np.maximum(self.repeats, self.counts) >= np.where(self.far, 2, LEAST_ROWS)
        )

    @cached_property
    def points(self) -> NDArray[np.bool_]:
        """Mark the points of mass: values with more rows than a density would give them."""
        if self.has_few_values:
            # Every whole number has a probability already, so a few of them need no list.
            return np.full(len(self), not self.whole)
        heavy = (self.repeats >= LEAST_ROWS) & (self.counts >= max(1, LEAST_SHARE * self.total))
        is_point = self.fill_values.copy()
        if (~heavy).sum() > FEW_VALUES and not self.only(~heavy).is_rounded:
            is_point |= heavy
        else:
            is_point |= heavy & (self._peaks_at_ends() | self._stands_alone())
        is_point[np.argsort(-self.counts * is_point, kind="stable")[MOST_POINTS:]] = False
        # What is left must be able to carry a density.
        return is_point | (not self.whole and (~is_point).sum() == 1)

    @cached_property
    def heights(self) -> Floats:
        """Each value's rows over the median of its neighbours'; 0 if it has too few for a heap."""
        nearby = np.lib.stride_tricks.sliding_window_view(np.pad(self.counts, 3, "reflect"), 7)
        heights, common = np.zeros(len(self)), self.counts > HEAP_HEIGHT
        heights[common] = self.counts[common] / (np.median(nearby[common], axis=1) + 1e-300)
        return heights

    def heap_grid(self, spacing: float) -> tuple[float, NDArray[np.bool_]] | None:
        """Return a grid far coarser than `spacing` to which some rows were rounded, and a mask."""
        heaps = np.flatnonzero(self.heights > HEAP_HEIGHT)
        if len(heaps) < FEWEST_HEAPS:
            return None
        grid = float(np.quantile(np.diff(self.values[heaps]), 0.5, method="lower"))
        phases = (self.values - self.values[heaps[self.counts[heaps].argmax()]]) / grid
        on_grid = np.abs(phases - phases.round()) < 1e-4
        return (grid, on_grid) if grid > COARSER * spacing and on_grid[heaps].mean() > 0.7 else None

    @cached_property
    def _are_codes(self) -> bool:
        """Whether whole numbers come from a list, as statuses and postcodes do.

        Nearly all repeat, and most numbers between them never occur. A long list has one width.
        """
        if not (self.whole and 0 < len(self) <= MOST_CODES):
            return False
        common = self.values[(self.repeats > 2) & ~self.fill_values]
        is_alike = len(self) <= MOST_POINTS or len(f"{self.values[0]:.0f}") == len(
            f"{self.values[-1]:.0f}"
        )
        is_complete = (self.repeats == 1).sum() <= LONE_SHARE * self.repeats.sum()
        if not (is_alike and is_complete and 2 * len(common) > len(self)):
            return False
        return bool(len(common) < CODED_SHARE * np.ptp(common) / self.spacing)

    def _peaks_at_ends(self) -> NDArray[np.bool_]:
        """Mark the least value, the greatest and zero, where they far outweigh their neighbours."""
        peaks, body = np.zeros(len(self), bool), np.flatnonzero(~self.fill_values)
        for index in {body[0], body[-1], *np.flatnonzero(self.values == 0)}:
            near = body[(np.abs(body - index) <= 3) & (body != index)]
            count, rival = self.counts[index], self.counts[near].max(initial=0)
            peaks[index] = any(
                count >= share * self.total and count >= ratio * rival for share, ratio in PEAKS
            )
        return peaks

    def _stands_alone(self) -> NDArray[np.bool_]:
        """Mark a real value that towers over all others, or is the only one off their grid.

        Missing values that were filled with the median or the mean leave such a value.
        """
        alone, top = np.zeros(len(self), bool), int(self.counts.argmax())
        if not self.whole and len(self) > FEW_VALUES:
            others = self.only(np.arange(len(self)) != top)
            phases = (self.values - others.values[others.counts.argmax()]) / others.spacing
            off_grid = np.abs(phases - np.rint(phases)) > 1e-3
            alone[top] = self.counts[top] >= TOWER * others.counts.max()
            alone |= off_grid & (off_grid.sum() == 1)
        return alone

    def _at_rank(self, rank: float, last: bool = False) -> float:
        """Return the value with `rank` rows below it; between two values, the lower if `last`."""
        if self.counts.strides == (0,):  # every value occurs once
            index = math.ceil(rank) - 1 if last else int(rank)
        else:
            index = int(self._ranks.searchsorted(rank, "left" if last else "right"))
        return float(self.values.take(index, mode="clip"))

    @cached_property
    def _ranks(self) -> Floats:
        return np.cumsum(self.counts)

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        shares = np.r_[0, self._ranks] / self.total
        return np.column_stack(self.cells).ravel(), np.repeat(shares, 2)[1:-1]

    @cached_property
    def _spacing_and_noise(self) -> tuple[float, float]:
        """The median distance between values, and the sum of those that are only float error."""
        values, spacings, noise = self.values, np.diff(self.values), 0.0
        if not len(spacings):
            return 0.0, 0.0
        # Values that differ only in their last bits, as 0.1 + 0.2 and 0.3 do, would hide the rest.
        small = np.flatnonzero(spacings <= 1e-15 * max(-values[0], values[-1]))
        noisy = small[spacings[small] <= 1e-15 * np.abs(values[small + 1])]
        if 0 < len(noisy) < len(spacings):
            clear = np.delete(spacings, noisy)
            if spacings[noisy].sum() < 1e-3 * clear.min():
                spacings, noise = clear, float(spacings[noisy].sum())
        spacings.partition(middle := len(spacings) // 2)
        lower, upper = spacings[: (len(spacings) + 1) // 2].max(), spacings[middle]
        # One of the two middle distances may be a leap to an outlier.
        return float((lower + upper) / 2 if upper < 10 * lower else lower), noise


def _count_runs(ordered: Floats) -> tuple[Floats, Floats]:
    """Return the distinct values of a sorted column, and how often each occurs."""
    ordered = ordered[: np.searchsorted(ordered, np.nan)]
    is_new = ordered[1:] != ordered[:-1]
    if is_new.all():
        return ordered, np.broadcast_to(1.0, len(ordered))
    starts = np.flatnonzero(np.append(True, is_new))
    return ordered[starts], np.diff(starts, append=len(ordered)).astype(float)


def _multiples(sizes: Floats, precision: float) -> NDArray[np.int64] | None:
    """Round the sizes that are precise enough to show a fraction. None if any has one."""
    sizes = sizes[sizes * precision < 0.05]
    nearest = np.rint(sizes)
    if (np.abs(sizes - nearest) > np.maximum(sizes * precision, 1e-6)).any():
        return None
    return nearest[nearest > 0].astype(np.int64)


def _on_either_side(distances: Floats, counts: Floats, *limits: float) -> NDArray[np.bool_]:
    beyond = np.zeros(len(distances), bool)
    for sign in (1, -1):
        for group in beyond_leaps(sign * distances, counts, *limits):
            beyond[group] = True
    return beyond


def beyond_leaps(
    distances: Floats,
    weights: Floats,
    ratio: float = LEAST_RATIO,
    least: float = LEAST_DISTANCE,
    largest_share: float = LARGEST_SHARE,
) -> list[Indices]:
    """Return the indices beyond each leap, smallest group first. Each group holds those before it.

    A leap ends at a distance above `least` that is over `ratio` times the next smaller one.
    """
    order = np.flatnonzero((distances > least / ratio) & (weights > 0))
    order = order[np.argsort(-distances[order], kind="stable")]
    nearer = np.append(distances[order[1:]], least / ratio)
    is_few = np.cumsum(weights[order]) <= largest_share * weights.sum()
    return [order[: i + 1] for i in np.flatnonzero((distances[order] > ratio * nearer) & is_few)]


def far_rows(standard: Floats, weights: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Mark the standardised rows that hold a far value, and those of them that are slips."""
    far, slips = np.zeros((2, len(standard)), bool)
    for sign, extreme in ((1, np.fmax), (-1, np.fmin)):
        if not (standard.size and sign * extreme.reduce(standard, None) > LEAST_DISTANCE):
            continue
        typical = np.median(weights[weights > 0])
        for column in np.flatnonzero(sign * extreme.reduce(standard) > LEAST_DISTANCE):
            for rows in beyond_leaps(sign * standard[:, column], weights):
                far[rows] = True
                slips[rows] |= max(len(rows), weights[rows].sum() / typical) < FEWEST_IN_CLUSTER
    # With sparse columns, most rows can be far in one of them.
    if weights[far].sum() > 3 * LARGEST_SHARE * weights.sum():
        far[:] = slips[:] = False
    return far, slips


def find_fill_value(standard: Floats, far: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the rows of a column's far cluster, if it is all one value, as a fill value is."""
    own = far & (np.abs(standard) > LEAST_DISTANCE)
    return np.asarray(own & (own.any() and np.ptp(standard[own]) == 0))
