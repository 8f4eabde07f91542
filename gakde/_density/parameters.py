"""Checks the parameters of a mixture, and freezes them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gakde._frames.arrays import as_floats
from gakde._typing import Floats, Names


def frozen(array: Floats) -> Floats:
    """Copy into memory that not even `setflags` can make writable."""
    return np.frombuffer(array.tobytes()).reshape(array.shape)


def normalize(weights: Floats) -> Floats:
    """Leave weights alone if they sum to 1 but for rounding, so that a model reloads exactly."""
    if weights.max() <= 1 and abs(weights.sum() - 1) < 1e-13:
        return weights
    scaled = weights / float(weights.max())
    return scaled / float(scaled.sum())


def check_centers(centers: ArrayLike) -> Floats:
    """Return finite centres of shape (k, d)."""
    values = as_floats(centers, "centers")
    if values.ndim != 2 or values.size == 0:
        raise ValueError(f"centers must have shape (k, d), both above 0, not {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError("centers must be finite, but hold NaN or infinity.")
    return values


def check_covariances(covariances: ArrayLike, k: int, d: int) -> Floats:
    """Return (k, d, d), or (1, d, d) if all are the same."""
    values = as_floats(covariances, "covariances")
    if values.shape not in ((d, d), (k, d, d)):
        raise ValueError(
            f"covariances must have shape {(d, d)} or {(k, d, d)} to match centers, "
            f"not {values.shape}."
        )
    values = values.reshape(-1, d, d)
    if (values.view(np.int64) == values[0].view(np.int64)).all():
        values = values[:1]
    if not np.isfinite(values).all():
        raise ValueError("covariances must be finite, but hold NaN or infinity.")
    with np.errstate(under="ignore", over="ignore"):
        spread = 1e-5 * np.sqrt(np.abs(np.diagonal(values, axis1=1, axis2=2)))
        skew = np.abs(values - values.transpose(0, 2, 1)) > spread[:, :, None] * spread[:, None]
    if skew.any():
        raise ValueError(
            f"covariances must be symmetric, but number {skew.nonzero()[0][0]} is not."
        )
    return values


def check_names(names: Sequence[str], n_features: int) -> Names:
    """Return a different name for each feature."""
    given = tuple(names) if np.iterable(names) and not isinstance(names, str) else ()
    if not (all(isinstance(n, str) for n in given) and len(given) == len(set(given)) == n_features):
        raise ValueError(
            f"feature_names must be {n_features} different strings, not {names!r:.200}."
        )
    return tuple(map(str, given))
