"""What a fit hands to its estimator."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from gakde._data.dependence.observations import Observations
from gakde._fit.genetic.evolution import Winner
from gakde._model.kernel_mixture import KernelMixture
from gakde._typing import Indices

if TYPE_CHECKING:
    from numpy.random import Generator

# Fits a finished search's kernels anew to some of its observations, at a part of its cost.
Refit: TypeAlias = Callable[[Observations, "Generator"], KernelMixture]


class Fit(NamedTuple):
    """What a fit found. Rows are given by their indices in the user's table."""

    mixture: KernelMixture
    support: Indices | None  # None if the centres are free
    chromosome: Indices
    winner: Winner
    size_scores: dict[int, float]
    refit: Refit | None = None
