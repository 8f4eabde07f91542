"""A column's different values and how often each occurs: all that its kind and warp rest on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats

# A column is rounded if at least this share of its different values occur more than once.
TIED_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Tally:
    """`values` rise. `counts` are in independent rows, so they need not be whole."""

    values: Floats
    counts: Floats
    repeats: Floats  # in how many observations each value occurs, whatever their weights
    whole: bool  # whether the column is taken as whole numbers

    @classmethod
    def of(cls, cells: Floats, counts: Floats, repeats: Floats, whole: bool | None) -> "Tally":
        """Count the cells that are not gaps. If `whole` is None, the values decide."""
        seen = ~np.isnan(cells)
        values, places = np.unique(cells[seen], return_inverse=True)
        if whole is None:
            whole = bool(len(values) and not (values % 1).any() and np.abs(values).max() < 2**52)
        totals = (np.bincount(places, each[seen]).astype(float) for each in (counts, repeats))
        return cls(values, next(totals), next(totals), whole)

    def __len__(self) -> int:
        return len(self.values)

    def only(self, kept: NDArray[np.bool_]) -> "Tally":
        """Return the tally of some of the values."""
        return Tally(self.values[kept], self.counts[kept], self.repeats[kept], self.whole)

    @cached_property
    def total(self) -> float:
        """The number of independent rows."""
        return float(self.counts.sum())

    @property
    def is_rounded(self) -> bool:
        """Whether ties are the rule, and so no sign of a point of mass."""
        return self.whole or bool((self.repeats > 1).mean() >= TIED_SHARE)

    @cached_property
    def step(self) -> float:
        """The width of the cell that a value stands for."""
        gaps = np.diff(self.values)
        if self.whole:
            exact = len(gaps) > 2 and gaps.max() < 2**53
            return float(np.gcd.reduce(gaps.astype(np.int64))) if exact else 1.0
        # Values that differ only in their last bits, as 0.1 + 0.2 and 0.3 do, would hide the step.
        clear = gaps[gaps > 1e-14 * np.abs(self.values[1:])]
        gaps = np.sort(clear if len(clear) else gaps)
        return float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else 0.0

    @cached_property
    def cells(self) -> tuple[Floats, Floats]:
        """Where each value's cell starts and ends. No two overlap."""
        middles = self.values[:-1] / 2 + self.values[1:] / 2
        return (
            np.maximum(self.values - self.step / 2, np.r_[-np.inf, middles]),
            np.minimum(self.values + self.step / 2, np.r_[middles, np.inf]),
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
    def spread(self) -> float:
        """A standard deviation that far rows do not change."""
        low, high = self.quantile([0.159, 0.841])
        return float(max(high - low, self.step) / 2)

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        shares = np.r_[0, np.cumsum(self.counts)] / self.total
        return np.column_stack(self.cells).ravel(), np.repeat(shares, 2)[1:-1]
