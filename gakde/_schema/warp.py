"""A smooth, rising map from a column's values to the numbers on which kernels are Gaussian."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from gakde._engine import table as table_loops
from gakde._engine.runtime import thread_count, threads_for
from gakde._typing import Floats

# An interval that a warp leaves out is made this many times narrower.
SQUEEZE = 1e6


@dataclass(frozen=True, eq=False)
class Warp:
    """The map z(x) whose local scale, dx/dz, runs straight from each knot to the next.

    So each piece is a logarithm or a line, and has an exact inverse. A repeated knot is a jump in
    the scale. Beyond the outer knots the scale stays as it is, and z is 0 at the first.
    """

    knots: Floats
    scales: Floats

    @classmethod
    def identity(cls) -> "Warp":
        """Return z = x."""
        return cls(np.zeros(1), np.ones(1))

    @property
    def is_linear(self) -> bool:
        """Whether the scale is the same everywhere."""
        return len(self.knots) == 1

    @cached_property
    def pieces(self) -> Floats:
        """For each piece, from the left tail on: its first x, z and scale, and the growth."""
        widths, rises = np.diff(self.knots), np.diff(self.scales)
        growths = np.divide(rises, widths, out=np.zeros(len(widths)), where=widths > 0)
        steps = widths / self.scales[:-1] * _log_ratio(growths * widths / self.scales[:-1])
        starts = np.array([self.knots, np.r_[0, np.cumsum(steps)], self.scales, np.r_[growths, 0]])
        return np.ascontiguousarray(np.column_stack([starts[:, 0] * [1, 1, 1, 0], starts]))

    def forward(self, x: Floats) -> Floats:
        """Return z(x)."""
        start, z, scale, growth = self.pieces[:, np.searchsorted(self.knots, x, "right")]
        run = (x - start) / scale
        return np.asarray(z + run * _log_ratio(_bend(growth, run)))

    def scale(self, x: Floats) -> Floats:
        """Return dx/dz at x: a density in z, divided by this, is one in x."""
        return self._scale(x, "right")

    def without(self, starts: Floats, ends: Floats) -> "Warp":
        """Return the warp that gives these intervals, which do not overlap, next to no width."""
        if not len(starts):
            return self
        knots = np.unique(np.r_[self.knots, starts, ends])
        before, after = self._scale(knots, "left"), self._scale(knots, "right")
        before[np.searchsorted(starts, knots, "left") > np.searchsorted(ends, knots)] *= SQUEEZE
        inside = np.searchsorted(starts, knots, "right") > np.searchsorted(ends, knots, "right")
        after[inside] *= SQUEEZE
        kept = np.column_stack([before != after, np.ones(len(knots), bool)]).ravel()
        return Warp(knots.repeat(2)[kept], np.column_stack([before, after]).ravel()[kept])

    def _scale(self, x: Floats, side: Literal["left", "right"]) -> Floats:
        start, _, scale, growth = self.pieces[:, np.searchsorted(self.knots, x, side)]
        return np.asarray(scale + _bend(growth, x - start))

    def inverse(self, z: Floats) -> Floats:
        """Return x(z)."""
        if self.is_linear:
            return np.asarray(self.knots[0] + self.scales[0] * z)
        n_threads = threads_for(8 * np.size(z), thread_count(None))
        flat = np.ascontiguousarray(z, float).ravel()
        return table_loops.unwarp(self.pieces, flat, n_threads).reshape(np.shape(z))


def _bend(growth: Floats, run: Floats) -> Floats:
    """Multiply, and keep a straight tail straight out to infinity."""
    return np.asarray(growth * np.where(growth == 0, 0, run))


def _log_ratio(u: Floats) -> Floats:
    """Return log(1 + u) / u, which tends to 1 at 0."""
    return np.asarray(np.divide(np.log1p(u), u, out=np.ones(np.shape(u)), where=u != 0))
