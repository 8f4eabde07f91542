"""The density levels that bound the regions of highest density."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gakde._density.factors import scorer_of
from gakde._density.kernels import Kernels
from gakde._frames.arrays import as_floats
from gakde._model.quasi_monte_carlo import weighted_draws
from gakde._typing import Floats


def hdr_level(
    kernels: Kernels, mass: Any, log: bool, logpdf: Callable[[Floats], Floats] | None = None
) -> Floats:
    """Return a quantile of the density of the mixture's own draws, as in Hyndman (1996).

    `logpdf` scores the kernels' draws, if the density is not their plain sum.
    """
    with np.errstate(all="ignore"):
        kernels = kernels if logpdf else kernels.centered()
        return level_of(*weighted_draws(kernels, logpdf or scorer_of(kernels).logpdf), mass, log)


def level_of(scores: Floats, weights: Floats, mass: Any, log: bool) -> Floats:
    """Return the level above which weighted draws with these log-densities have each mass."""
    masses = as_floats(mass, "mass")
    if len(outside := masses[~((masses > 0) & (masses < 1))]):
        raise ValueError(f"mass must be in (0, 1), not {outside[0]}.")
    with np.errstate(all="ignore"):
        order = np.argsort(scores)
        scores, weights = scores[order], weights[order] / weights.sum()
        # Each end is summed from its own side, so that a small mass keeps its digits.
        below = np.cumsum(weights) - weights / 2
        above = np.cumsum(weights[::-1]) - weights[::-1] / 2
        levels = np.where(
            masses > 0.5,
            np.interp(1 - masses, below, scores),
            np.interp(masses, above, scores[::-1]),
        )
    if log:
        return levels
    if len(extreme := levels[np.abs(levels) > 708]):
        raise ValueError(
            f"The level is exp({extreme[0]:.6g}), beyond the range of float64. "
            "Pass log=True, and compare it with logpdf."
        )
    return np.asarray(np.exp(levels))
