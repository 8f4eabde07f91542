"""What a fit hands to its estimator."""

from typing import NamedTuple

from gakde._fit.genetic.evolution import Winner
from gakde._model.kernel_mixture import KernelMixture
from gakde._typing import Indices


class Fit(NamedTuple):
    """What a fit found. Rows are given by their indices in the user's table."""

    mixture: KernelMixture
    support: Indices | None  # None if the centres are free
    chromosome: Indices
    winner: Winner
    size_scores: dict[int, float]
