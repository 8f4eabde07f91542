"""One column's distribution for a block of rows, in the column's own values.

The values are cut into *segments*, in rising order. An *atom* is one value with its own probability: a
level, a point of mass, or a whole number that is wide beside the kernels. A *stretch* is a range of
the warped number. The model's density on all of them is scaled, in each row, to sum to 1.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np

from gakde._model.density import Density
from gakde._model.queries.column_posterior import ColumnPosterior, softmax
from gakde._typing import Floats, Indices

# The probability of a whole number is the density there. The mass between its two halves is within 0.5%
# of that, unless they lie more than this many deviations apart; then it is an atom.
WIDE = 1 / 3
MOST_WHOLE_ATOMS = 256
# A stretch's mean takes this many nodes within so many deviations of each kernel's highest place.
N_NODES, REACH = 28, 7.0
LEAST_LOG_SHARE = -20.0


class Segments:
    """The least and greatest value of each segment, and the warped `edges` of the `stretches`."""

    def __init__(self, kernels: Density, column: int) -> None:
        field = kernels.fields[column]
        self.wholes = _whole_atoms(kernels, column)
        atoms, ranges = np.union1d(field.points, self.wholes), []
        if field.warp is not None:
            (lower, upper), step = field.bounds, float(field.whole)
            cuts = [lower - step, *atoms[(atoms >= lower) & (atoms <= upper)], upper + step]
            ranges = [
                (low + step, high - step) for low, high in pairwise(cuts) if high > low + step
            ]
        self.starts, self.ends = np.array(sorted([*ranges, *zip(atoms, atoms, strict=True)])).T
        self.is_atom = (self.starts == self.ends) & np.isin(self.starts, atoms)
        self.stretches = np.flatnonzero(~self.is_atom)
        self.edges = np.full((2, len(self.starts)), np.nan)
        if field.warp is not None:
            edges = np.array([self.starts - field.whole / 2, self.ends + field.whole / 2])
            self.edges[:, self.stretches] = field.warp.forward(edges[:, self.stretches])

    def indices(self, atoms: Floats) -> Indices:
        """Return the segments that these atoms are."""
        return np.flatnonzero(self.is_atom & np.isin(self.starts, atoms))


def _whole_atoms(kernels: Density, column: int) -> Floats:
    field = kernels.fields[column]
    if not field.whole or field.warp is None:
        return np.empty(0)
    slot, reach = kernels.slots[column], MOST_WHOLE_ATOMS // 8
    narrowest = np.linalg.inv(kernels.covariances)[:, slot, slot].max() ** -0.5
    middles = field.from_numbers(kernels.centers[:, slot])
    values = np.unique(middles[:, None] + np.arange(-reach, reach + 1))
    values = values[field.allowed(values) & (field.warp.scale(values) * narrowest * WIDE < 1)]
    widest = np.argsort(field.warp.scale(values), kind="stable")[:MOST_WHOLE_ATOMS]
    return np.asarray(np.sort(values[widest]))


class SegmentMasses:
    """Each method takes and gives (n, m) arrays of cells or of probabilities."""

    def __init__(self, posterior: ColumnPosterior, segments: Segments) -> None:
        self._posterior, self._segments, self._codec = posterior, segments, posterior.field
        field, stretches = posterior.field, segments.stretches
        logs = np.empty((len(posterior.impossible), len(segments.starts)))
        logs[:, segments.indices(field.points)] = np.log(
            posterior.probabilities[:, : len(field.points)]
        )
        if field.warp is not None:
            # The log of the number's mass below and above each edge: (2, n, segments).
            self._below, self._above = np.full((2, 2, *logs.shape), np.nan)
            for side, edges in enumerate(segments.edges[:, stretches]):
                below, above = self._tails(edges[None])
                self._below[side][:, stretches], self._above[side][:, stretches] = below, above
            masses = _log_between(*self._below[:, :, stretches], *self._above[:, :, stretches])
            logs[:, stretches] = posterior.log_number + masses
            if len(wholes := segments.wholes):
                heights = posterior.numbers.log_density(field.warp.forward(wholes)[None])
                heights += posterior.log_number - np.log(field.warp.scale(wholes))
                logs[:, segments.indices(wholes)] = heights
        self._log_total = np.logaddexp.reduce(logs, axis=1, keepdims=True)
        self.masses: Floats = np.exp(logs - self._log_total)

    def logpdf(self, cells: Floats) -> Floats:
        """Return the log of each cell's probability or density."""
        points, numbers, logs = self._posterior.read(cells)
        logs += np.where(np.isnan(points), 0, points) - self._log_total
        if self._codec.warp is not None:
            heights = self._posterior.log_number + self._posterior.numbers.log_density(numbers)
            logs += np.where(np.isnan(numbers), 0, heights)
        return np.where(np.isnan(cells), np.nan, logs)

    def cdf(self, cells: Floats) -> Floats:
        """Return the probability of each cell or less."""
        segments, field = self._segments, self._codec
        cells = np.floor(cells) if field.whole else cells
        places = np.maximum(np.searchsorted(segments.starts, cells, "right") - 1, 0)
        passed = cells >= segments.ends[places]
        masses = _pick(self._before, places + passed)
        if field.warp is not None:
            inside = ~passed & (cells >= segments.starts[0])
            edges = field.warp.forward(np.where(inside, cells + field.whole / 2, np.nan))
            below, above = self._tails(edges)
            low_below, low_above = _pick(self._below[0], places), _pick(self._above[0], places)
            part = _log_between(low_below, below, low_above, above) - self._log_unit
            masses += np.where(inside, np.exp(part), 0)
        return np.where(np.isnan(cells), np.nan, np.minimum(masses, 1))

    def ppf(self, q: Floats) -> Floats:
        """Return the least value whose `cdf` reaches q."""
        segments, field = self._segments, self._codec
        places, nearly = np.zeros(q.shape, np.intp), np.where(q == 1, 2, q * (1 - 1e-12))
        last = len(segments.starts) - 1
        for bit in reversed(range(last.bit_length())):  # a binary search in every row at once
            further = np.minimum(places + (1 << bit), last)
            places = np.where(_pick(self._before, further) < nearly, further, places)
        values = segments.starts[places]
        if field.warp is not None:
            after = np.zeros_like(self.masses)
            after[:, :-1] = np.cumsum(self.masses[:, :0:-1], axis=1)[:, ::-1]
            # What lies outside the stretch on each side, and the part of it that q asks for.
            below, above = (
                np.logaddexp(_pick(outside, places), np.log(np.maximum(part, 0)) + self._log_unit)
                for outside, part in [
                    (self._below[0], q - _pick(self._before, places)),
                    (self._above[1], 1 - q - _pick(after, places)),
                ]
            )
            found = field.warp.inverse(self._posterior.numbers.quantile(below, above))
            found = np.ceil(found - 0.500001) + 0.0 if field.whole else found
            found = np.clip(found, values, segments.ends[places])
            values = np.where(q == 0, values, np.where(q == 1, segments.ends[places], found))
            values = np.where(segments.is_atom[places], segments.starts[places], values)
        return np.where(np.isnan(q + self._log_total), np.nan, values)

    def mean(self) -> Floats:
        """Return each row's mean, (n, 1). On a circle, that is the mean direction."""
        segments, field = self._segments, self._codec
        atoms = segments.is_atom
        total = (self.masses[:, atoms] * segments.starts[atoms]).sum(axis=1)
        for place in segments.stretches:
            total = total + self.masses[:, place] * self._stretch_mean(*segments.edges[:, place])
        if field.period:
            total = field.wrap(np.angle(total) * field.period / (2 * np.pi))
        return np.asarray(total[:, None])

    def _stretch_mean(self, low: float, high: float) -> Floats:
        """Return the mean between two warped edges, or on a circle the mean arrow."""
        field, (logs, means, deviations) = self._codec, self._posterior.numbers
        assert field.warp is not None
        if field.warp.is_linear and low == -np.inf and high == np.inf:
            return field.warp.inverse(np.einsum("nk,nk->n", softmax(logs), means))
        lows, highs = (low - means) / deviations, (high - means) / deviations
        peaks = np.clip(0, lows, highs)
        logs = logs - peaks**2 / 2
        logs -= logs.max(axis=1, keepdims=True)
        rows, _ = kept = np.nonzero(logs > LEAST_LOG_SHARE)
        logs, means, deviations, peaks = (
            a[kept][:, None] for a in (logs, means, deviations, peaks)
        )
        # Far out, a kernel falls faster.
        reaches = REACH**2 / (np.hypot(peaks, REACH) + np.abs(peaks))
        lows = np.maximum(lows[kept][:, None], peaks - reaches)
        halves = (np.minimum(highs[kept][:, None], peaks + reaches) - lows) / 2
        nodes, weights = np.polynomial.legendre.leggauss(N_NODES)
        z = lows + halves * (nodes + 1)
        weights = weights * (halves + 1e-200) * np.exp(logs - (z - peaks) * (z + peaks) / 2)
        values = field.warp.inverse(np.clip(means + deviations * z, low, high))
        if field.period:
            values = np.exp(2j * np.pi / field.period * values)
        sums = np.zeros(len(self.masses), values.dtype)
        np.add.at(sums, rows, (weights * values).sum(axis=1))
        return np.asarray(sums / np.bincount(rows, weights.sum(axis=1), len(sums)))

    @cached_property
    def _before(self) -> Floats:
        """The mass before each segment, and last the whole."""
        totals = np.cumsum(self.masses, axis=1)
        return np.hstack([0 * totals[:, :1], totals / totals[:, -1:]])

    @property
    def _log_unit(self) -> Floats:
        """The log of the number's own mass that makes a probability of 1."""
        return self._log_total - self._posterior.log_number

    def _tails(self, edges: Floats) -> tuple[Floats, Floats]:
        if np.isinf(edges).all():  # an open end needs no kernel
            return np.where(edges > 0, 0, -np.inf), np.where(edges > 0, -np.inf, 0)
        numbers = self._posterior.numbers
        return numbers.log_below(edges), numbers.log_above(edges)


def _pick(values: Floats, places: Indices) -> Floats:
    return np.take_along_axis(values, places, axis=1)


def _log_between(
    low_below: Floats, high_below: Floats, low_above: Floats, high_above: Floats
) -> Floats:
    """Return the log of the mass between two edges, from the side on which no digits are lost."""
    from_below = low_below < low_above
    whole = np.where(from_below, high_below, low_above)
    part = np.where(from_below, low_below, high_above)
    rest = np.log(-np.expm1(np.minimum(part - whole, 0)))
    return np.where(whole == -np.inf, whole, whole + rest)
