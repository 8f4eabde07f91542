"""Each chromosome's best bandwidth and fitness, without visiting the rows again.

A gene's contribution to the cross term, its *profile*, depends on h alone. It is computed once, on
a geometric grid of bandwidths (the *rungs* of a *ladder*), and only where some chromosome needs it.
`src/lscv.pyx` has the formula, and the parallel loops.
"""

import math

import numpy as np

from gakde._engine import lscv
from gakde._engine.kernel_sums import CALL_OPERATIONS, binned_profiles, profiles, rate_of, to_tiles
from gakde._engine.runtime import threads_for
from gakde._genetic.fitness import log_peak
from gakde._rows.distinct import Rows
from gakde._typing import Floats, Indices

RUNG, HEIGHT, ERROR, FIRST, LAST = range(5)  # the columns of `lscv.fitness_of_chromosomes`

# The rungs are drawn closer if the estimate of V's relative error passes this.
TOLERANCE = 4e-6
MAX_STRIDE = 64
PILOT_ROWS = 2048
# A binned profile goes this many strides beyond the rungs that are needed.
SPARE_STRIDES = 3
# With more features the rows that count lie many bandwidths out, where bins are too coarse.
MOST_BINNED_FEATURES = 16


class Ladder:
    """The profiles of all genes seen so far. `stride` rungs divide h by sqrt 2, down to `floor`."""

    _window: tuple[int, int] | None  # the rungs that the last generation needed

    def __init__(self, rows: Rows, n_threads: int, floor: float = 0.0) -> None:
        self.rows, self.n_threads = rows, n_threads
        # Shuffle: successive sorted rows would update the same bin, which stalls the processor.
        order = np.random.default_rng(0).permutation(len(rows))
        self.tiles = to_tiles(rows.values, rows.weights[order], order, n_threads)
        self._n_features = rows.values.shape[1]
        top, bottom = bandwidth_range(rows.values)
        self._top, self.bottom = max(top, 8 * floor), max(bottom, floor)
        # V's peak sharpens with the number of features.
        self._build(max(3, round(1.8 * self._n_features**0.5)))

    def evaluate(self, chromosomes: Indices, betas: Floats) -> tuple[Floats, Floats]:
        """Return each chromosome's log V, and the h that maximises it."""
        while True:
            if self._window is None and self._refine(2 * self._pilot_search(chromosomes, betas)):
                continue
            results = self._search(chromosomes, betas)
            if not self._refine(results[:, ERROR].max()):
                break
        log_fitness = results[:, HEIGHT] + log_peak(self._top, self._n_features)
        return log_fitness, self._top * np.exp(-self._step * results[:, RUNG])

    def _pilot_search(self, chromosomes: Indices, betas: Floats) -> float:
        """Try every rung on a few rows, to see which ones will be needed. Return the error."""
        step, tiles = 1 + len(self.rows) // PILOT_ROWS, self.tiles
        self.tiles = to_tiles(self.rows.values[::step], self.rows.weights[::step])
        self._window = (0, self._n_rungs - 1)
        error = float(self._search(chromosomes[:1], betas)[:, ERROR].max())
        self.tiles, (first, last) = tiles, self._window
        if step > 1:  # a second pass over many rows would cost more than spare rungs do
            margin = 2 * self._stride
            self._window = (max(0, first - margin), min(self._n_rungs - 1, last + margin))
            self._clear_profiles()
        return error

    def _refine(self, error: float) -> bool:
        """Draw the rungs closer if the error calls for it, and say whether it did."""
        if error <= TOLERANCE or self._stride >= MAX_STRIDE:
            return False
        self._build(math.ceil(1.5 * self._stride))
        return True

    def _build(self, stride: int) -> None:
        self._stride, self._step = stride, math.log(2) / (2 * stride)
        lowest = math.ceil(math.log(self._top / self.bottom) / self._step - 1e-6)
        self._top = self.bottom * math.exp(self._step * lowest)
        self._n_rungs = lowest + 1 + lscv.LADDER_REACH
        doublings, fractions = np.divmod(np.arange(-stride, self._n_rungs), stride)
        self._rates = rate_of(self._top) * 2.0 ** (fractions / stride) * 2.0**doublings
        self._window = None
        self._clear_profiles()

    def _clear_profiles(self) -> None:
        # Each gene seen has a slot: its point, its profile, and the range of rungs that are known.
        self._slots = np.full(len(self.rows), -1, np.intp)
        self._n_slots = 0
        self._points = np.empty((0, self._n_features))
        self._table = np.empty((0, self._n_rungs + 1))
        self._known = np.empty((0, 2), np.intp)

    def _search(self, chromosomes: Indices, betas: Floats) -> Floats:
        """Find each chromosome's peak of V, widening the window of rungs until it holds them."""
        assert self._window is not None
        (first, last), end = self._window, self._n_rungs - 1
        slots = self._slots[chromosomes]
        if slots.min() < 0:
            self._add(np.unique(chromosomes[slots < 0]), first, last)
            slots = self._slots[chromosomes]
        weights = np.empty(slots.shape)
        weights[:] = betas if betas.min() == betas.max() else betas[slots.argsort(kind="stable")]
        slots.sort()

        results, unresolved = np.empty((len(slots), LAST + 1)), np.arange(len(slots))
        n_genes, margin, is_widest = min(slots.shape[1], self._n_slots), self._stride, False
        while True:
            work = (n_genes + 30) * n_genes * (last - first + 5 * self._stride + self._n_features)
            size = max(self.n_threads, int(CALL_OPERATIONS / work))
            n_threads = threads_for(len(unresolved) * work / 16, self.n_threads)
            shared = (self._points, self._table, self._rates, self._stride, first, last, n_threads)
            for start in range(0, len(unresolved), size):
                part = unresolved[start : start + size]
                results[part] = lscv.fitness_of_chromosomes(slots[part], weights[part], *shared)
            (unresolved,) = np.isnan(results[:, RUNG]).nonzero()
            if is_widest or not len(unresolved):
                break
            first, last = max(0, first - margin), min(end, last + margin)
            self._extend(np.unique(slots[unresolved]), first, last)
            margin, is_widest = 4 * margin, (first, last) == (0, end)
        if is_widest:  # only genes that are all far outliers can want an h above the whole ladder
            results[unresolved] = 0, -1e3 * self._n_features, 0, 0, end
        self._window = (int(results[:, FIRST].min()), min(end, int(results[:, LAST].max()) + 1))
        return results

    def _add(self, genes: Indices, first: int, last: int) -> None:
        if self._n_slots and self._is_binned(len(genes), last - first):
            # A pass costs the same for any rungs, and spare ones save it from being repeated.
            margin = SPARE_STRIDES * self._stride
            first, last = max(0, first - margin), min(self._n_rungs - 1, last + margin)
        slots = np.arange(self._n_slots, self._n_slots + len(genes))
        self._slots[genes] = slots
        self._n_slots += len(genes)
        if (shortfall := self._n_slots - len(self._table)) > 0:
            room = ((0, max(shortfall, len(self._table) // 2)), (0, 0))
            self._table = np.pad(self._table, room, constant_values=np.nan)
            self._points, self._known = np.pad(self._points, room), np.pad(self._known, room)
        self._points[slots] = self.rows.values[genes]
        self._known[slots] = first, last
        self._compute(slots, first, last)

    def _extend(self, slots: Indices, first: int, last: int) -> None:
        lows, highs = self._known[slots].T
        for low in np.unique(lows[lows > first]):
            self._compute(slots[lows == low], first, low - 1)
        for high in np.unique(highs[highs < last]):
            self._compute(slots[highs == high], high + 1, last)
        self._known[slots] = np.column_stack([np.minimum(lows, first), np.maximum(highs, last)])

    def _is_binned(self, n_genes: int, n_rungs: int) -> bool:
        # Bins cost about as much for each gene and each rung as a few hundred rows do.
        n_rows = self.tiles[:, 0].size
        worthwhile = n_rows > 60 * n_rungs + 500 and n_genes * n_rows > 5000 * n_rungs
        return worthwhile and n_rungs <= 128 and self._n_features <= MOST_BINNED_FEATURES

    def _compute(self, slots: Indices, first: int, last: int) -> None:
        rates = self._rates[self._stride + first : self._stride + last + 1]
        points = self._points[slots]
        if self._is_binned(len(slots), len(rates)):
            sums = binned_profiles(points, self.tiles, rates, self.n_threads)
        else:
            sums = profiles(points, self.tiles, rates, self._stride, self.n_threads)
        self._table[slots, first : last + 1], self._table[slots, -1] = sums[:, :-1], sums[:, -1]


def bandwidth_range(values: Floats) -> tuple[float, float]:
    """Return a bandwidth above any that could be best, and one far below the rows' spacing."""
    sample = values[:: 1 + len(values) // 64]
    distances = np.sqrt(((sample[:, None] - sample) ** 2).sum(axis=2))
    diameter = math.hypot(*np.ptp(values, axis=0))
    near, typical = np.quantile(np.append(distances[distances > 0], diameter), [0.02, 0.5])
    return 8 * min(diameter, 2**40 * typical), 1e-3 * max(near, typical / 2**40)
