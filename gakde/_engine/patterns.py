"""Scores rows with a likely pattern of gaps by the kernels' marginals on their other numbers.

That is several times quicker than solving for each row's gaps, once the marginals are packed. The
model alone decides which patterns count as likely, so a score does not depend on its batch.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._engine import _core
from gakde._typing import Floats

MOST_FEATURES = 64  # a pattern is a word of bits
MOST_PATTERNS = 64
MOST_VALUES = 1 << 22  # in the marginals of all patterns
LEAST_GAP_PROBABILITY = 0.02  # any number may be missing


class PatternScorer:
    """The log-density of each row's observed cells, or NaN where it leaves a row to another way.

    `gap_probabilities` is (k, d): how often each kernel's rows lack each number.
    """

    def __init__(
        self,
        centers: Floats,
        weights: Floats,
        covariances: Floats,
        probabilities: Floats,
        levels: Sequence[int],
        gap_probabilities: Floats,
    ) -> None:
        n_kernels, d = centers.shape
        most = MOST_VALUES // (n_kernels * (d + 2) ** 2 // 2)
        self._patterns = _likeliest(weights, gap_probabilities, min(max(most, 1), MOST_PATTERNS))
        self._index = _core.PatternIndex(self._patterns, d)
        self._layout = _core.Layout(np.zeros(d), levels)
        self._gaussians = centers, weights, covariances
        with np.errstate(divide="ignore"):
            logs = np.log2(np.column_stack([probabilities, np.ones(n_kernels)]))
        self._probabilities, self._most_gain = _side_by_side(logs), np.maximum(logs, 0).sum(axis=1)
        self._marginals: dict[int, _core.PatternMixture | None] = {len(self._patterns): None}

    def logpdf(self, x: NDArray[np.floating[Any]], out: Floats, n_threads: int) -> None:
        """Fill `out` from the rows x."""
        rows = np.asarray(x, np.float64)
        numbers = self._index.find(rows, n_threads)
        places, start = np.argsort(numbers, kind="stable"), 0
        out[:] = np.nan
        for number, count in enumerate(np.bincount(numbers).tolist()):
            if count and (marginal := self._marginal(number)):
                threads = n_threads if count > _core.TILE_ROWS else 1
                marginal.logpdf(rows, places[start : start + count], out, threads)
            start += count

    def logpdf_one(self, row: Floats) -> float:
        """Return one row's score, with the least overhead."""
        marginal = self._marginal(self._index.find_one(row))
        return marginal.logpdf_one(row) if marginal else math.nan

    def _marginal(self, number: int) -> _core.PatternMixture | None:
        if number not in self._marginals:
            self._marginals[number] = self._pack(int(self._patterns[number]))
        return self._marginals[number]

    def _pack(self, pattern: int) -> _core.PatternMixture | None:
        centers, weights, covariances = self._gaussians
        present = np.flatnonzero([not pattern >> j & 1 for j in range(centers.shape[1])])
        packed = _core.Layout(np.zeros(len(present))).pack(
            np.ascontiguousarray(weights),
            centers.take(present, 1),
            covariances.take(present, 1).take(present, 2),
            np.empty((len(weights), 0)),
            1,
        )
        highest = (packed[:, 0] + self._most_gain).max()
        if not (np.isfinite(highest) and np.isfinite(packed[:, 1:]).all()):
            return None
        packed[:, 0] -= highest
        groups = _side_by_side(packed, first=-np.inf)
        return _core.PatternMixture(
            self._layout, present, groups, self._probabilities, highest * math.log(2)
        )


def _likeliest(weights: Floats, gap_probabilities: Floats, count: int) -> NDArray[np.uint64]:
    """Search for likely patterns, a number at a time, and return them in rising order."""
    patterns, masses = np.zeros(1, np.uint64), weights[None]
    with np.errstate(under="ignore"):
        for j, probability in enumerate(np.maximum(gap_probabilities.T, LEAST_GAP_PROBABILITY)):
            patterns = np.concatenate([patterns, patterns | np.uint64(1 << j)])
            masses = np.concatenate([masses * (1 - probability), masses * probability])
            kept = np.argsort(-masses.sum(axis=1), kind="stable")[:count]
            patterns, masses = patterns[kept], masses[kept]
    return np.sort(patterns)


def _side_by_side(fields: Floats, first: float = 0.0) -> Floats:
    """Deal kernels into groups, in lines of the cache. Fillers have only a `first` field."""
    lanes, (n_kernels, length) = _core.GROUP_KERNELS, fields.shape
    padded = np.zeros((-(-n_kernels // lanes) * lanes, length))
    padded[:n_kernels], padded[n_kernels:, 0] = fields, first
    memory = np.empty(padded.size + lanes)
    start = -memory.ctypes.data // 8 % lanes
    groups = memory[start : start + padded.size].reshape(-1, length, lanes)
    groups[:] = padded.reshape(-1, lanes, length).swapaxes(1, 2)
    return groups
