"""The inverse of the distribution function of one feature."""

from typing import Any

import numpy as np

from gakde._data.arrays import as_floats
from gakde._engine.normal_mixtures import NormalMixtures
from gakde._mixture.kernels import Kernels
from gakde._typing import Floats


def ppf(kernels: Kernels, q: Any) -> Floats:
    """Return the value that has the mass q below it."""
    if kernels.n_features != 1:
        raise ValueError(
            f"ppf needs a mixture of one feature, but this one has {kernels.n_features}. "
            "Choose one with marginal(column)."
        )
    masses = check_masses(q)
    parts = np.log(kernels.weights), kernels.centers[:, 0], kernels.deviations[:, 0]
    mixture = NormalMixtures(*np.array(np.broadcast_arrays(*parts))[:, None])
    with np.errstate(all="ignore"):
        flat = masses.reshape(1, -1)
        return mixture.quantile(np.log(flat), np.log1p(-flat)).reshape(masses.shape)


def check_masses(q: Any) -> Floats:
    """Return q as probabilities, which may be NaN."""
    masses = as_floats(q, "q")
    if len(outside := masses[(masses < 0) | (masses > 1)]):
        raise ValueError(f"q must be in [0, 1], not {outside[0]}.")
    return masses
