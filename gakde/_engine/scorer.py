"""Prepares a mixture for the compiled scorer, and runs batches through it."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gakde._engine import _core
from gakde._engine.normal_mixtures import NormalMixtures
from gakde._engine.patterns import MOST_FEATURES, PatternScorer
from gakde._engine.runtime import SMALL_WORK, thread_count, threads_for
from gakde._engine.single import to_single
from gakde._engine.skipping import DOUBLE, SINGLE, SkippingMixture
from gakde._typing import Floats

# Kernels with one covariance whiten each row once, not once each. That subtracts the centres after
# scaling, which costs digits when they lie more than this many bandwidths from their middle.
SHARED_SPREAD = 256.0
# One compiled call does at most this much work, so that Ctrl-C is heard between calls.
CALL_WORK = 1e8
# In single precision some rows are copied, and this bounds their memory.
SINGLE_ROWS = 1 << 17

Precision: TypeAlias = Literal["double", "single"]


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


def kernel_work(n_features: int) -> float:
    """Return the cost of one full-covariance kernel on one row, in three-feature kernels."""
    return (n_features * (n_features + 5) + 24) / 48


def pack(
    centers: Floats,
    weights: Floats,
    covariances: Floats,
    probabilities: Floats | None = None,
    layout: _core.Layout | None = None,
) -> Floats:
    """Pack kernels for the core, naming any covariance that is not positive definite."""
    n_kernels, d = centers.shape
    parts = (
        weights,
        centers,
        covariances,
        np.empty((n_kernels, 0)) if probabilities is None else probabilities,
    )
    weights, centers, covariances, probabilities = map(np.ascontiguousarray, parts)
    packed = (layout or _core.Layout(np.zeros(d))).pack(
        weights, centers, covariances, probabilities, 1
    )
    gaussians = packed[:, 1 : 1 + d * (d + 3) // 2]
    broken = np.flatnonzero(np.isnan(packed[:, 0]) | ~np.isfinite(gaussians).all(axis=1))
    if len(broken):
        raise ValueError(f"covariances must be positive definite, but number {broken[0]} is not.")
    return packed


def middle(centers: Floats) -> Floats:
    """Return the middle of the box around the centres."""
    with np.errstate(under="ignore"):
        return np.asarray(centers.min(axis=0) / 2 + centers.max(axis=0) / 2)


class Posterior(NamedTuple):
    """What each kernel says of each row."""

    logs: Floats  # (n, k): log(weight × the density of the observed cells)
    means: Floats  # (n, k, d): the row's numbers, with each gap's conditional mean
    variances: Floats  # (n, k, d): each gap's conditional variance, and 0 elsewhere


class Scorer:
    """The log-density of kernels whose `covariances` are (k, d, d), or (1, d, d) if shared.

    A row is d numbers, and then a code for each category, whose numbers of `levels` are given. A
    kernel's `probabilities` are those of each category's levels in turn. NaN is a gap. Given each
    kernel's `gap_probabilities` for the numbers, likely patterns of gaps are scored more quickly.
    """

    def __init__(
        self,
        centers: Floats,
        weights: Floats,
        covariances: Floats,
        probabilities: Floats | None = None,
        levels: Sequence[int] = (),
        gap_probabilities: Floats | None = None,
    ) -> None:
        n_features = centers.shape[1]
        self._parts, self._levels = (centers, weights, covariances, probabilities), levels
        self._gap_probabilities = gap_probabilities
        self._row_work = (len(weights) + 2) * kernel_work(n_features + len(levels) // 2)
        if len(levels):
            _ = self._marginal  # packing checks the covariances
            return
        shared, used = None, weights > 0
        if len(covariances) > 1:
            packed, covariances = pack(centers, weights, covariances)[used], covariances[used]
        else:
            packed, shared = _pack_shared(centers[used], weights[used], covariances)
        peaks = packed[:, 0].copy()
        packed[:, 0] -= peaks.max()
        few_rows = int(SMALL_WORK / self._row_work)
        core = _core.PackedMixture(packed, shared, peaks.max() * math.log(2), n_features, few_rows)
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

        Gaps are integrated out if that is asked, or if there are categories. Else they give NaN.
        Single precision leaves to double the rows with a missing number, and any that overflow.
        """
        if not isinstance(precision, str) or precision not in ("double", "single"):
            raise ValueError(f"precision must be 'double' or 'single', not {precision!r:.60}.")
        marginalize = marginalize or len(self._levels) > 0
        exact = self._observed_logpdf if marginalize else self._core.logpdf
        single = self._single if precision == "single" else None
        batch = _ReadyRows(batch) if isinstance(batch, np.ndarray) else batch
        n_threads = threads_for(batch.n_rows * self._row_work, thread_count(n_threads))
        scores = np.empty(batch.n_rows)
        most_rows = int(CALL_WORK / self._row_work)
        for place, rows in batch.blocks(
            most_rows if single is None else min(most_rows, SINGLE_ROWS)
        ):
            if single is None:
                exact(rows, scores[place], n_threads)
                continue
            block, complete = scores[place], None
            if marginalize:  # gaps may be many, so look first
                complete = _complete(rows[:, : self._parts[0].shape[1]])
            if complete is None:
                single.logpdf(rows, block, n_threads)
            else:
                block[:] = np.nan
                _score_where(complete, single.logpdf, rows, block, n_threads)
            if not (finite := np.isfinite(block)).all():
                _score_where(~finite, exact, rows, block, n_threads)
        return scores

    def marginal_logpdf(self, row: Sequence[float] | Floats) -> float:
        """Return the log-density of one row's observed cells, with the least overhead."""
        row = np.ascontiguousarray(row, float)
        if self._patterns and not math.isnan(quick := self._patterns.logpdf_one(row)):
            return quick
        score = np.empty(1)
        self._marginal.logpdf(row, score, 1)
        return float(score[0])

    def posterior(self, rows: NDArray[np.floating[Any]], n_threads: int | None = None) -> Posterior:
        """Condition every kernel on each row's observed cells. The caller bounds the rows."""
        shape = len(rows), *self._parts[0].shape
        result = Posterior(np.empty(shape[:2]), np.empty(shape), np.empty(shape))
        n_threads = threads_for(len(rows) * self._row_work, thread_count(n_threads))
        if len(rows):
            self._marginal.posterior(np.require(rows, np.float64, "A"), *result, n_threads)
        return result

    def conditionals(self, rows: Floats, slot: int | None) -> NormalMixtures:
        """Return the posterior of one number that every row lacks; with None, only its logs."""
        parts = np.empty((3, len(rows), len(self._parts[1])))
        n_threads = threads_for(len(rows) * self._row_work, thread_count(None))
        _core.conditionals(self._marginal, rows, -1 if slot is None else slot, parts, n_threads)
        return NormalMixtures(*parts)

    def _observed_logpdf(self, x: NDArray[np.floating[Any]], out: Floats, n_threads: int) -> None:
        if self._patterns is None:
            self._marginal.logpdf(x, out, n_threads)
        else:
            self._patterns.logpdf(x, out, n_threads)
            _score_where(np.isnan(out), self._marginal.logpdf, x, out, n_threads)

    @cached_property
    def _patterns(self) -> PatternScorer | None:
        centers, weights, covariances, probabilities = self._parts
        if self._gap_probabilities is None or centers.shape[1] > MOST_FEATURES:
            return None
        covariances = np.broadcast_to(covariances, (*centers.shape, centers.shape[1]))
        probabilities = np.empty((len(weights), 0)) if probabilities is None else probabilities
        parts = centers, weights, covariances, probabilities
        return PatternScorer(*parts, self._levels, self._gap_probabilities)

    @cached_property
    def _single(self) -> _core.SingleMixture | SkippingMixture | None:
        centers, weights, covariances, probabilities = self._parts
        if centers.shape[1] == 0:
            return None
        used = weights > 0
        covariances = np.broadcast_to(covariances, (*centers.shape, centers.shape[1]))
        deviations = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))[used]
        tables = []
        if probabilities is not None and len(self._levels):
            tables = np.split(probabilities[used], np.cumsum(self._levels)[:-1], axis=1)
        packed = pack(centers, weights, covariances)[used]
        rounded = to_single(packed, deviations, not tables and self._is_shared, tables)
        if rounded is None or tables:
            return rounded and rounded[0]
        core, order = rounded
        kernels = (part[used][order] for part in (centers, weights, covariances))
        return SkippingMixture(core, SINGLE, packed[order, 0], *kernels)

    @cached_property
    def _marginal(self) -> _core.MarginalMixture:
        centers, weights, covariances, probabilities = self._parts
        covariances = np.broadcast_to(covariances, (*centers.shape, centers.shape[1]))
        layout = _core.Layout(np.zeros(centers.shape[1]), self._levels, True)
        return _core.MarginalMixture(
            layout, pack(centers, weights, covariances, probabilities, layout)
        )


def _complete(numbers: NDArray[np.floating[Any]]) -> NDArray[np.bool_] | None:
    """Mark the rows without gaps, or return None if that is all of them."""
    gaps = np.isnan(numbers)
    return ~np.asarray(gaps.any(axis=1)) if gaps.any() else None


def _score_where(
    chosen: NDArray[np.bool_],
    logpdf: Callable[[NDArray[np.floating[Any]], Floats, int], None],
    rows: NDArray[np.floating[Any]],
    scores: Floats,
    n_threads: int,
) -> None:
    if len(some := np.empty(np.count_nonzero(chosen))):
        logpdf(rows[chosen], some, n_threads)
        scores[chosen] = some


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
