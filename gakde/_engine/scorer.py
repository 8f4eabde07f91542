"""Prepares a mixture for the compiled scorer, in either precision, and runs batches through it."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gakde._engine import _core, score
from gakde._engine.runtime import CALL_WORK, SMALL_WORK, kernel_work, thread_count, threads_for
from gakde._engine.skipping import DOUBLE, SINGLE, SkippingMixture
from gakde._engine.table_scorer import TableScorer, exact_rows
from gakde._typing import Floats

# Kernels with one covariance whiten each row once, not once each. That subtracts the centres after
# scaling, which costs digits when they lie more than this many bandwidths from their middle.
SHARED_SPREAD = 256.0
# Rows that are scored a second time are copied, and this bounds their memory.
COPIED_ROWS = 1 << 17

Precision: TypeAlias = Literal["double", "single"]
NEAR_ERROR = 1e-3  # what single precision promises near the data, in nats
TAIL_ERROR = 1e-4  # and in the tails, as a share of the score
ROUNDOFF = 2.0**-24  # of float32
# In bits. Peaks this high leave most of a float's range below them, for the tails.
HIGHEST_PEAK = 100.0


class RowSource(Protocol):
    """Rows that are converted a block at a time."""

    n_rows: int

    def blocks(self, most_rows: int) -> Iterator[tuple[slice, NDArray[np.floating[Any]]]]:
        """Yield each block's place and its rows, as aligned float32 or float64."""


class _ReadyRows:
    """A matrix of floats that the library made itself."""

    def __init__(self, rows: Floats) -> None:
        self._rows = np.atleast_2d(rows)
        self.n_rows = len(self._rows)

    def blocks(self, most_rows: int) -> Iterator[tuple[slice, Floats]]:
        for start in range(0, self.n_rows, size := max(1, most_rows)):
            yield slice(start, start + size), self._rows[start : start + size]


def pack(centers: Floats, weights: Floats, covariances: Floats) -> Floats:
    """Pack kernels for the core, naming any covariance that is not positive definite."""
    n_kernels, d = centers.shape
    weights, centers, covariances = map(np.ascontiguousarray, (weights, centers, covariances))
    no_codes = np.empty((n_kernels, 0))
    packed = _core.Layout(np.zeros(d)).pack(weights, centers, covariances, no_codes, 1)
    broken = np.flatnonzero(np.isnan(packed[:, 0]) | ~np.isfinite(packed[:, 1:]).all(axis=1))
    if len(broken):
        raise ValueError(f"covariances must be positive definite, but number {broken[0]} is not.")
    return packed


def middle(centers: Floats) -> Floats:
    """Return the middle of the box around the centres."""
    with np.errstate(under="ignore"):
        return np.asarray(centers.min(axis=0) / 2 + centers.max(axis=0) / 2)


class Scorer:
    """The log-density of Gaussians whose `covariances` are (k, d, d), or (1, d, d) if shared.

    `bounds` are each column's lower and upper one, and what a value beyond them adds to a score.
    """

    def __init__(
        self,
        centers: Floats,
        weights: Floats,
        covariances: Floats,
        bounds: tuple[Floats, Floats, float] | None = None,
    ) -> None:
        n_features = centers.shape[1]
        self._parts, self._bounds = (centers, weights, covariances), bounds
        self._row_work = (len(weights) + 2) * kernel_work(n_features)
        shared, used = None, weights > 0
        if len(covariances) > 1:
            packed, covariances = pack(centers, weights, covariances)[used], covariances[used]
        else:
            packed, shared = _pack_shared(centers[used], weights[used], covariances)
        peaks = packed[:, 0].copy()
        packed[:, 0] -= peaks.max()
        few_rows = int(SMALL_WORK / self._row_work)
        core = score.PackedMixture(packed, shared, peaks.max() * math.log(2), n_features, few_rows)
        if bounds is not None:
            core.set_bounds(*bounds)
        self._core = SkippingMixture(core, DOUBLE, peaks, centers[used], weights[used], covariances)
        self._is_shared = shared is not None
        self.quick_logpdf = core.quick_logpdf

    def logpdf(
        self,
        batch: RowSource | Floats,
        n_threads: int | None = None,
        *,
        marginalize: bool = False,
        precision: Precision = "double",
    ) -> Floats:
        """Return the batch's log-densities as a vector.

        A row with a missing value gives NaN, unless that value is to be marginalised. Single
        precision leaves to double the rows that overflow.
        """
        if not isinstance(precision, str) or precision not in ("double", "single"):
            raise ValueError(f"precision must be 'double' or 'single', not {precision!r:.60}.")
        single = self._single if precision == "single" else None
        batch = _ReadyRows(batch) if isinstance(batch, np.ndarray) else batch
        n_threads = threads_for(batch.n_rows * self._row_work, thread_count(n_threads))
        scores = np.empty(batch.n_rows)
        most_rows = int(CALL_WORK / self._row_work)
        if single is not None or marginalize:
            most_rows = min(most_rows, COPIED_ROWS)
        for block, rows in batch.blocks(most_rows):
            out = scores[block]
            (single or self._core).logpdf(rows, out, n_threads)
            if single is not None and (overflowed := ~np.isfinite(out)).any():
                again = np.empty(np.count_nonzero(overflowed))
                self._core.logpdf(rows[overflowed], again, n_threads)
                out[overflowed] = again
            if marginalize and (incomplete := np.isnan(out)).any():
                partial = exact_rows(rows[incomplete])
                out[incomplete] = self._marginals.logpdf(partial, n_threads)
                out[np.isnan(rows).all(axis=1)] = 0
        return scores

    @cached_property
    def _single(self) -> SkippingMixture | None:
        centers, weights, covariances = self._parts
        used = weights > 0
        covariances = np.broadcast_to(covariances, (*centers.shape, centers.shape[1]))
        deviations = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))[used]
        packed = pack(centers, weights, covariances)[used]
        if (rounded := _to_single(packed, deviations, self._is_shared)) is None:
            return None
        core, order = rounded
        if self._bounds is not None:
            core.set_bounds(*self._bounds)
        kernels = (part[used][order] for part in (centers, weights, covariances))
        return SkippingMixture(core, SINGLE, packed[order, 0], *kernels)

    @cached_property
    def _marginals(self) -> TableScorer:
        return TableScorer(*self._parts)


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


def _to_single(
    packed: Floats, deviations: Floats, shared: bool
) -> tuple[score.SingleMixture, NDArray[np.intp]] | None:
    """Return the kernels in floats and their new order, or None if floats are too coarse.

    `packed` has every kernel with its own centre and whitener, even if that is `shared`, and
    `deviations` has their columns' standard deviations.
    """
    d = deviations.shape[1]
    peaks, centers, triangles = np.split(packed, [1, 1 + d], axis=1)
    rows, columns = np.tril_indices(d)
    with np.errstate(all="ignore"):
        shift = peaks.max() - HIGHEST_PEAK

        origin = np.quantile(centers, 0.5, axis=0, method="lower")
        scale = 1 / np.quantile(deviations, 0.5, axis=0, method="lower")
        centers, triangles = (centers - origin) * scale, triangles / scale[columns]
        # How far an error in a column moves the whitened row, squared.
        gains = np.column_stack([(triangles[:, columns == j] ** 2).sum(axis=1) for j in range(d)])
        spread = np.sqrt((gains * (deviations * scale) ** 2).sum(axis=1))
        offset = np.sqrt((gains * centers**2).sum(axis=1))
        depths = math.sqrt(d) * (HIGHEST_PEAK + peaks.max() - peaks[:, 0])
        whole, split = (
            _single_errors(peaks[:, 0], depths, spread, lost, d) <= NEAR_ERROR
            for lost in (offset, ROUNDOFF * offset)
        )
        if not ((whole if shared else split).all() and (np.abs(np.log2(gains)) < 100).all()):
            return None

        parts, common = [centers, triangles], None
        if shared:
            whitener = np.zeros((d, d))
            whitener[rows, columns] = triangles[0]
            parts = [np.einsum("kj,ij->ki", centers, whitener)]
            common = np.r_[np.zeros(d), triangles[0]].astype(np.float32)
        elif not whole.all():
            parts.append(centers - centers.astype(np.float32))
        floats = np.hstack([peaks - shift, *parts]).astype(np.float32)
    floats[np.abs(floats) < np.finfo(np.float32).tiny] = 0  # subnormal numbers are slow
    order, n_split = np.argsort(whole, kind="stable"), int((~whole).sum())
    log_scale = shift * math.log(2)
    core = score.SingleMixture(floats[order], common, log_scale, n_split, origin, scale)
    return core, order


def _single_errors(peaks: Floats, depths: Floats, spread: Floats, offset: Floats, d: int) -> Floats:
    """Estimate each kernel's largest error, where the promise is hardest to keep.

    Rounding moves the whitened row z by about ROUNDOFF × (offset + spread × the row's distance in
    standard deviations), and the exponent by 2 |z| times that. Adding up its terms costs ROUNDOFF ×
    `depths` more. The hardest row is the furthest one that is still near the data, or whose score
    is too close to 0 for the relative error to help.
    """
    edge = d + 6 * math.sqrt(d) + 12
    square = np.maximum(edge, peaks + NEAR_ERROR / TAIL_ERROR / math.log(2))  # |z|², in bits
    moved = 2 * offset + 3 * spread * np.sqrt(square / d)
    summed = depths + math.sqrt(d) * square
    return np.asarray(math.log(2) * ROUNDOFF * (2 * np.sqrt(square) * moved + summed))
