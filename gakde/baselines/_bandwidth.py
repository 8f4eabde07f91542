"""Least-squares cross-validation of the plain estimator with kernel covariance h²I."""

import math

import numpy as np

from gakde._engine import kernel_sums
from gakde._progress import warn_caller
from gakde._rows.table import LARGEST_VALUE
from gakde._typing import Floats, Names
from gakde._validation import check_real
from gakde.baselines._rows import centered, distinct, measure_spread
from gakde.exceptions import BandwidthBoundWarning

# Each rung of the ladder is 2**(1/4) narrower, so two rungs up is the self-convolution's √2 h.
STRIDE = 2
MAX_RUNGS = 200


def choose_bandwidth(
    values: Floats, names: Names | None, bandwidth: float | None, n_threads: int
) -> float:
    """Check the user's bandwidth, or without one, cross-validate."""
    if bandwidth is not None:
        return check_real(bandwidth, "bandwidth", 1 / LARGEST_VALUE, LARGEST_VALUE)
    return cross_validate(values, None, names, n_threads)


def cross_validate(
    values: Floats, row_weights: Floats | None, names: Names | None, n_threads: int
) -> float:
    """Return the h of least estimated squared error."""
    from scipy.optimize import minimize_scalar

    spread = measure_spread(values, names, row_weights)
    # Below the rounding of any one column, the criterion only rewards spikes on its values.
    narrowest = float(spread.rounding.max())
    widest = 4 * max(float(np.linalg.norm(spread.root, axis=0).max()), narrowest)
    points, _, weights = distinct(centered(values) / widest, row_weights)
    tiles = kernel_sums.to_tiles(points, weights)
    n_features, ties = points.shape[1], float((weights**2).sum())

    def log_gains(ladder: Floats, stride: int) -> Floats:
        """Return log(2 mean f(X_i) - ∫f²), but for a constant, from rung `stride` on."""
        rates = kernel_sums.rate_of(1.0) / ladder**2
        profiles = kernel_sums.profiles(points, tiles, rates, stride, n_threads)
        sums = np.einsum("i,ij->j", weights, profiles)
        # A row's copies are all left out with it, or they would drive h to zero.
        cross = sums[stride:-1] / sums[-1]
        square = (sums[: -1 - stride] + ties) / 2 ** (n_features / 2)
        with np.errstate(divide="ignore"):
            gains = np.log(np.maximum(2 * cross - square, 0)) - n_features * np.log(ladder[stride:])
        return np.asarray(gains)

    n_rungs = min(MAX_RUNGS, 1 + int(2 * STRIDE * math.log2(widest / narrowest)))
    ladder = 2 ** (-np.arange(-STRIDE, n_rungs) / (2 * STRIDE))
    best = STRIDE + int(log_gains(ladder, STRIDE).argmax())
    if best == len(ladder) - 1:
        warn_caller(
            f"Cross-validation ended on the least bandwidth it tries, {widest * ladder[best]:.3g}. "
            "A column is coarsely rounded, or in other units than the rest: rescale it, or pass "
            "bandwidth=.",
            BandwidthBoundWarning,
        )
        return widest * float(ladder[best])
    found = minimize_scalar(
        lambda h: min(-float(log_gains(np.array([math.sqrt(2) * h, h]), 1)[0]), 1e6),
        bounds=(ladder[best + 1], ladder[best - 1]),
        method="bounded",
        options={"xatol": 1e-3 * float(ladder[best])},
    )
    return widest * float(found.x)
