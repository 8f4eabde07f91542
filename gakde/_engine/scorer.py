"""Prepares a mixture for the compiled scorer, and runs batches through it."""

import math
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from gakde._engine import _core
from gakde._engine.runtime import SMALL_WORK, thread_count, threads_for
from gakde._typing import Floats

# Kernels with one covariance whiten each row once, not once each. That subtracts the centres after
# scaling, which costs digits when they lie more than this many bandwidths from their middle.
SHARED_SPREAD = 256.0
# One compiled call does at most this much work, so that Ctrl-C is heard between calls.
CALL_WORK = 1e8


class RowSource(Protocol):
    """Rows that are converted a block at a time."""

    n_rows: int

    def blocks(self, most_rows: int) -> Iterator[tuple[slice, NDArray[np.floating[Any]]]]:
        """Yield each block's place and its rows, as aligned float32 or float64."""


def kernel_work(n_features: int) -> float:
    """Return the cost of one full-covariance kernel on one row, in three-feature kernels."""
    return (n_features * (n_features + 5) + 24) / 48


def pack(centers: Floats, weights: Floats, covariances: Floats) -> Floats:
    """Pack kernels as `_core.pack` does, naming any covariance that is not positive definite."""
    weights, centers, covariances = map(np.ascontiguousarray, (weights, centers, covariances))
    packed = _core.pack(weights, centers, covariances, np.zeros(centers.shape[1]))
    broken = np.flatnonzero(np.isnan(packed[:, 0]) | ~np.isfinite(packed[:, 1:]).all(axis=1))
    if len(broken):
        raise ValueError(f"covariances must be positive definite, but number {broken[0]} is not.")
    return packed


def middle(centers: Floats) -> Floats:
    """Return the middle of the box around the centres."""
    with np.errstate(under="ignore"):
        return np.asarray(centers.min(axis=0) / 2 + centers.max(axis=0) / 2)


class Scorer:
    """The log-density of kernels whose `covariances` are (k, d, d), or (1, d, d) if shared."""

    def __init__(self, centers: Floats, weights: Floats, covariances: Floats) -> None:
        n_features = centers.shape[1]
        shared = None
        if len(covariances) > 1:
            packed = pack(centers, weights, covariances)[weights > 0]
        else:
            packed, shared = _pack_shared(centers[weights > 0], weights[weights > 0], covariances)
        highest = packed[:, 0].max()
        packed[:, 0] -= highest
        self._row_work = (len(packed) + 2) * kernel_work(n_features)
        few_rows = int(SMALL_WORK / self._row_work)
        self._core = _core.PackedMixture(
            packed, shared, highest * math.log(2), n_features, few_rows
        )
        self.quick_logpdf = self._core.quick_logpdf

    def logpdf(self, batch: RowSource, n_threads: int | None = None) -> Floats:
        """Return the batch's log-densities as a vector."""
        n_threads = threads_for(batch.n_rows * self._row_work, thread_count(n_threads))
        scores = np.empty(batch.n_rows)
        for place, rows in batch.blocks(int(CALL_WORK / self._row_work)):
            self._core.logpdf(rows, scores[place], n_threads)
        return scores


def _pack_shared(
    centers: Floats, weights: Floats, covariance: Floats
) -> tuple[Floats, Floats | None]:
    n_kernels, n_features = centers.shape
    origin = middle(centers)
    kernel = pack(origin[None], np.ones(1), covariance)[0]
    peaks, triangle = kernel[0] + np.log2(weights), kernel[1 + n_features :]
    whitener = np.zeros((n_features, n_features))
    whitener[np.tril_indices(n_features)] = triangle
    with np.errstate(all="ignore"):
        whitened = np.einsum("kj,ij->ki", centers - origin, whitener)
    if n_features > 1 and np.abs(whitened).max() <= SHARED_SPREAD:
        return np.ascontiguousarray(np.column_stack([peaks, whitened])), kernel[1:]
    packed = np.tile(kernel, (n_kernels, 1))
    packed[:, 0], packed[:, 1 : 1 + n_features] = peaks, centers
    return packed, None
