"""The inverse of the distribution function of one feature."""

from typing import Any

import numpy as np

from gakde._data.arrays import as_floats
from gakde._model.gaussians import BLOCK_VALUES, Gaussians
from gakde._typing import Floats

# Halving crosses the whole range of float64 in about 2,100 steps. The usual number is under ten.
MOST_STEPS = 4400


def ppf(kernels: Gaussians, q: Any) -> Floats:
    """Return the value that has the mass q below it."""
    if kernels.n_features != 1:
        raise ValueError(
            f"ppf needs a mixture of one feature, but this one has {kernels.n_features}. "
            "Choose one with marginal(column)."
        )
    masses = as_floats(q, "q")
    if len(outside := masses[(masses < 0) | (masses > 1)]):
        raise ValueError(f"q must be in [0, 1], not {outside[0]}.")
    flat = masses.ravel()
    result = np.select([flat == 0, flat == 1], [-np.inf, np.inf], np.nan)
    size = max(16, BLOCK_VALUES // kernels.n_kernels)
    with np.errstate(all="ignore"):
        # The upper tail is the lower tail of the mirror image, where a mass keeps its digits.
        for sign, tails, half in [(1, flat, flat <= 0.5), (-1, 1 - flat, flat > 0.5)]:
            places = np.flatnonzero(half & (tails > 0))
            for start in range(0, len(places), size):
                block = places[start : start + size]
                result[block] = sign * _solve(sign * kernels.centers, kernels, tails[block])
    return result.reshape(masses.shape)


def _solve(centers: Floats, kernels: Gaussians, masses: Floats) -> Floats:
    """Run Newton's method on the log of the mass, halving a bracket where that would stall.

    SciPy has no bracketed solver for many roots at once before 1.15.
    """
    from scipy.special import log_ndtr, ndtri

    deviations, log_weights = kernels.deviations, np.log(kernels.weights)[:, None]
    log_peaks = log_weights - np.log(deviations * np.sqrt(2 * np.pi))
    # The mixture's quantile lies among those of its kernels.
    own = centers + deviations * ndtri(masses)
    low, high = own.min(axis=0), own.max(axis=0)
    x = np.clip(np.einsum("k,kn->n", kernels.weights, own), low, high)
    targets, last_errors = np.log(masses), np.full(len(masses), np.inf)
    roots, places = x.copy(), np.arange(len(masses))
    for _ in range(MOST_STEPS):
        z = (x - centers) / deviations
        log_masses = _log_sum(log_weights + log_ndtr(z))
        errors = log_masses - targets
        low, high = np.where(errors < 0, x, low), np.where(errors < 0, high, x)
        newton = x - errors * np.exp(log_masses - _log_sum(log_peaks - z * z / 2))
        trusted = (low < newton) & (newton < high) & (np.abs(errors) < last_errors / 2)
        following = np.where(trusted, newton, low / 2 + high / 2)
        roots[places] = x
        going = (np.abs(errors) > 2e-15 * -targets) & (newton != x) & (following != x)
        if not going.any():
            break
        x, low, high, targets, last_errors, places = (
            values[going] for values in (following, low, high, targets, np.abs(errors), places)
        )
    return np.asarray(roots)


def _log_sum(logs: Floats) -> Floats:
    """Sum over the kernels. SciPy's `logsumexp` would take most of the solver's time."""
    highest = np.maximum(logs.max(axis=0), np.finfo(float).min)
    return np.asarray(highest + np.log(np.exp(logs - highest).sum(axis=0)))
