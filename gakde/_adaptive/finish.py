"""Turns the walk's best mixtures into one density on real rows."""

from typing import TYPE_CHECKING

import numpy as np

from gakde._adaptive.anchor import anchor
from gakde._adaptive.em import Sample
from gakde._adaptive.kernels import Kernels, join
from gakde._adaptive.walk import Walk
from gakde._typing import Indices

if TYPE_CHECKING:
    from numpy.random import Generator

# How many sizes above the chosen one each lineage's mixture is taken from, if there are more than
# two. Averaging removes some of the noise that held the size down, and hedges the choice.
STEPS_UP = (1, 0, 2, 0, 1)
FREE_STEPS, PINNED_STEPS = 8, 3


def pool(walk: Walk, sample: Sample, guard: Kernels | None, budget: int) -> Kernels:
    """Refit each lineage's mixture on all rows, and average as many of them as fit the budget."""
    size = walk.chosen_size()
    mixtures = walk.sizes[size].mixtures[: budget // size]
    if len(mixtures) > 2:
        larger = [walk.sizes[other] for other in sorted(walk.sizes) if other >= size]
        spread = [
            larger[min(step, len(larger) - 1)].mixtures[lineage]
            for lineage, step in enumerate(STEPS_UP[: len(mixtures)])
        ]
        if sum(mixture.size for mixture in spread) <= budget:
            mixtures = spread
    refitted = [sample.improve(one, FREE_STEPS, retune=True, guard=guard) for one in mixtures]
    return join(refitted).normalized()


def pin_to_rows(
    kernels: Kernels, sample: Sample, guard: Kernels | None, budget: int, rng: "Generator"
) -> tuple[Kernels, Indices]:
    """Put the kernels on rows and refit them there; return them and their rows' places."""
    kernels, places = anchor(kernels, sample, budget, rng)
    if guard is not None and len(places) < len(sample.values):
        guard, guard_place = anchor(guard, sample, 1, rng, taken=places)
        places = np.concatenate([places, guard_place])
    else:
        guard = None

    # Each covariance is now its own prior, worth more than its rows unless those are plenty.
    d = len(sample.blur)
    strength = 1.5 * np.minimum(kernels.weights * sample.total + d, 20 * d * d)
    scatter = strength[:, None, None] * (kernels.covariances - np.diag(sample.blur))
    kernels = kernels._replace(prior_rows=strength, prior_scatter=scatter)
    kernels = sample.improve(kernels, PINNED_STEPS, pinned=True, guard=guard)
    return kernels if guard is None else join([kernels, guard]).normalized(), places
