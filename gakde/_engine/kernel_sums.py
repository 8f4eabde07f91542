"""Rows laid out for the compiled core, and sums of spherical kernels over them."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from gakde._engine import _core, lscv
from gakde._engine.runtime import threads_for
from gakde._typing import Floats, Indices

# One compiled call does about this many vector operations on a row for each thread, so that
# Ctrl-C is handled between calls.
CALL_OPERATIONS = 5e8
# `binned_profiles` leaves out the rows where every kernel has fallen by this many bits.
FARTHEST = 48

_NODES = 0.5 + np.array([-0.861136311594, -0.339981043585, 0.339981043585, 0.861136311594]) / 2
_CUBES_FROM_NODES = np.linalg.inv(
    ((_NODES + 1 - np.arange(4)[:, None]) / lscv.BINS_PER_OCTAVE) ** 3
)


def aligned_empty(*shape: int) -> Floats:
    """Return an array that starts on a cache line: a vector across two loads at half speed."""
    memory = np.empty(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start - 8].reshape(shape)


def to_tiles(
    rows: Floats, weights: Floats, indices: Indices | None = None, n_threads: int = 1
) -> Floats:
    """Return (n_tiles, d + 1, TILE_ROWS): the columns, then the weights, which pad with zero.

    With `indices`, only those rows are taken, and the weights are theirs.
    """
    n_rows, n_features = len(weights), rows.shape[1]
    n_tiles = -(-n_rows // _core.TILE_ROWS)
    tiles = aligned_empty(n_tiles, n_features + 1, _core.TILE_ROWS)
    indices = np.asarray(np.arange(n_rows) if indices is None else indices, np.intp)
    weights, n_threads = np.asarray(weights, float), threads_for(tiles.size, n_threads)
    _core.fill_tiles(rows, indices, weights, tiles, n_threads)
    return tiles


def rate_of(bandwidth: float) -> float:
    """Return the rate at which 2**(rate r²) is exp(-r² / 2h²)."""
    return -1 / (2 * math.log(2) * bandwidth**2)


def profiles(points: Floats, tiles: Floats, rates: Floats, stride: int, n_threads: int) -> Floats:
    """Return `lscv.cross_terms`: for each point and rate, a weighted sum over the unequal rows."""
    sums = np.empty((len(points), len(rates) + 1))
    for part, threads in _parts(len(points), tiles, 2 * len(rates) + 10 * stride, n_threads):
        sums[part] = lscv.cross_terms(
            np.ascontiguousarray(points[part]), tiles, rates, stride, threads
        )
    return sums


def binned_profiles(points: Floats, tiles: Floats, rates: Floats, n_threads: int) -> Floats:
    """Return `profiles` to about 1e-7, at the same cost per row for any number of rates."""
    per_octave = lscv.BINS_PER_OCTAVE
    scale = -float(rates.min())
    n_octaves = math.ceil(math.log2(1 + FARTHEST * rates.min() / rates.max()))
    octave, index = np.divmod(np.arange(n_octaves * per_octave)[:, None], per_octave)
    # A cubic through a bin's Gauss-Legendre nodes has a mean error of zero.
    squares = (2.0**octave * (1 + (index + _NODES) / per_octave) - 1) / scale
    values = np.exp2(np.maximum(rates[:, None, None] * squares, -2 * FARTHEST))
    coefficients = np.ascontiguousarray(values @ _CUBES_FROM_NODES)
    sums = np.empty((len(points), len(rates) + 1))
    for part, threads in _parts(len(points), tiles, 8, n_threads):
        block = np.ascontiguousarray(points[part])
        sums[part] = lscv.binned_cross_terms(block, tiles, scale, coefficients, threads)
    return sums


def moments(
    points: Floats, weights: Floats, tiles: Floats, rate: float, degree: int, n_threads: int
) -> Floats:
    """Return `lscv.moments` for `monomials(d, degree)`."""
    factors = monomial_factors(points.shape[1], degree)
    total = np.zeros(len(factors))
    for part, threads in _parts(len(points), tiles, 2 * len(factors) + 10, n_threads):
        block = np.ascontiguousarray(points[part])
        total += lscv.moments(block, weights[part].copy(), tiles, rate, factors, threads)
    return total


def monomials(n_features: int, degree: int) -> list[tuple[int, ...]]:
    """List the monomials up to a degree by their axes: (), (0,), (1,), (0, 0), (1, 0), (1, 1)."""
    axes = range(n_features - 1, -1, -1)
    by_degree = (sorted(combinations_with_replacement(axes, n)) for n in range(degree + 1))
    return [monomial for group in by_degree for monomial in group]


@cache
def monomial_factors(n_features: int, degree: int) -> NDArray[np.intc]:
    """Give each monomial as an earlier one times an axis."""
    indices = {monomial: index for index, monomial in enumerate(monomials(n_features, degree))}
    return np.array([(indices[m[:-1]], m[-1]) if m else (0, 0) for m in indices], np.intc)


def unpack_symmetric(triangles: Floats, n_features: int) -> Floats:
    """Turn lower triangles, along the last axis by rows, into symmetric matrices."""
    return triangles[..., _triangle_indices(n_features)]


@cache
def _triangle_indices(n_features: int) -> Indices:
    high, low = np.sort(np.indices((n_features, n_features)), axis=0)[::-1]
    return np.asarray(high * (high + 1) // 2 + low, np.intp)


def _parts(
    n_points: int, tiles: Floats, operations: int, n_threads: int
) -> Iterator[tuple[slice, int]]:
    """Cut the points into calls, in a way that does not depend on the number of threads."""
    per_point = len(tiles) * _core.TILE_ROWS * (operations + 2 * tiles.shape[1])
    size = max(4, int(CALL_OPERATIONS / per_point))
    for start in range(0, n_points, size):
        work = min(size, n_points - start) * per_point / 16
        yield slice(start, start + size), threads_for(work, n_threads)
