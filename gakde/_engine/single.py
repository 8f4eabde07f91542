"""Rounds packed kernels to single precision, if their scores stay within the promised error."""

import math

import numpy as np
from numpy.typing import NDArray

from gakde._engine import score
from gakde._typing import Floats

NEAR_ERROR = 1e-3  # nats
TAIL_ERROR = 1e-4  # of the score
ROUNDOFF = 2.0**-24
# In bits. Peaks this high leave most of a float's range below them, for the tails.
HIGHEST_PEAK = 100.0


def to_single(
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
            _errors(peaks[:, 0], depths, spread, lost, d) <= NEAR_ERROR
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


def _errors(peaks: Floats, depths: Floats, spread: Floats, offset: Floats, d: int) -> Floats:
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
