"""Rounds packed kernels to single precision, if their scores stay within the promised error."""

import math

import numpy as np

from gakde._engine import _core
from gakde._typing import Floats

NEAR_ERROR = 1e-3  # nats
TAIL_ERROR = 1e-4  # of the score
ROUNDOFF = 2.0**-24
# In bits. Peaks this high leave most of a float's range below them, for the tails.
HIGHEST_PEAK = 100.0


def to_single(
    exact: _core.PackedMixture, packed: Floats, deviations: Floats, shared: bool
) -> _core.PackedMixture:
    """Return the quickest form of `exact` that is accurate enough, which may be itself.

    `packed` has every kernel with its own centre, and `deviations` their columns' standard
    deviations. `shared` says that `exact` keeps one whitener for all.
    """
    d = deviations.shape[1]
    peaks, centers, triangles = np.split(packed, [1, 1 + d], axis=1)
    rows, columns = np.tril_indices(d)
    with np.errstate(all="ignore"):
        origin = np.quantile(centers, 0.5, axis=0, method="lower")
        scale = 1 / np.quantile(deviations, 0.5, axis=0, method="lower")
        centers, triangles = (centers - origin) * scale, triangles / scale[columns]
        # How far an error in a column moves the whitened row, squared.
        gains = np.column_stack([(triangles[:, columns == j] ** 2).sum(axis=1) for j in range(d)])
        if not (np.abs(np.log2(gains)) < 100).all():
            return exact
        spread = np.sqrt((gains * (deviations * scale) ** 2).sum(axis=1))
        offset = np.sqrt((gains * centers**2).sum(axis=1))
        whole = _errors(peaks[:, 0], spread, offset, d) <= NEAR_ERROR
        split = _errors(peaks[:, 0], spread, ROUNDOFF * offset, d) <= NEAR_ERROR
        if not (whole if shared else split).all():
            return exact

        shift = peaks.max() - HIGHEST_PEAK
        parts, common = [peaks - shift, centers, triangles], None
        if shared:
            whitener = np.zeros((d, d))
            whitener[rows, columns] = triangles[0]
            parts[1:] = [np.einsum("kj,ij->ki", centers, whitener)]
            common = np.r_[np.zeros(d), triangles[0]].astype(np.float32)
        elif not whole.all():
            parts.append(centers - centers.astype(np.float32))
        floats = np.ascontiguousarray(np.hstack(parts)[np.argsort(whole, kind="stable")], np.float32)
    floats[np.abs(floats) < np.finfo(np.float32).tiny] = 0  # subnormal numbers are slow
    n_split = int((~whole).sum())
    return _core.SingleMixture(exact, floats, common, shift * math.log(2), n_split, origin, scale)


def _errors(peaks: Floats, spread: Floats, offset: Floats, d: int) -> Floats:
    """Estimate each kernel's largest error, where the promise is hardest to keep.

    Rounding moves the whitened row z by about ROUNDOFF × (offset + spread × the row's distance in
    standard deviations), and the exponent by 2 |z| times that. The hardest row is the furthest one
    that is still near the data, or whose score is too close to 0 for the relative error to help.
    """
    edge = d + 6 * math.sqrt(d) + 12
    square = np.maximum(edge, peaks + NEAR_ERROR / TAIL_ERROR / math.log(2))  # |z|², in bits
    moved = 2 * offset + 3 * spread * np.sqrt(square / d)
    summed = math.sqrt(d) * (HIGHEST_PEAK + peaks.max() - peaks + square)
    return np.asarray(math.log(2) * ROUNDOFF * (2 * np.sqrt(square) * moved + summed))
