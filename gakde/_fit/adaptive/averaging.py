"""Turns the search's best mixtures into one density on real rows."""

from typing import TYPE_CHECKING

import numpy as np

from gakde._fit.adaptive.components import Components, join
from gakde._fit.adaptive.em import TrainingRows
from gakde._fit.adaptive.size_search import SizeSearch
from gakde._fit.adaptive.snapping import snap
from gakde._typing import Indices

if TYPE_CHECKING:
    from numpy.random import Generator

# How many sizes above the chosen one each fold's mixture is taken from, if there are more than
# two. Averaging removes some of the noise that held the size down, and hedges the choice.
STEPS_UP = (1, 0, 2, 0, 1)
FREE_STEPS, FIXED_STEPS = 8, 3


def average(
    search: SizeSearch, training: TrainingRows, background: Components | None, budget: int
) -> Components:
    """Refit each fold's mixture on all rows, and average as many of them as fit the budget."""
    size = search.chosen_size()
    mixtures = search.sizes[size].mixtures[: budget // size]
    if len(mixtures) > 2:
        larger = [search.sizes[other] for other in sorted(search.sizes) if other >= size]
        spread = [
            larger[min(step, len(larger) - 1)].mixtures[fold]
            for fold, step in enumerate(STEPS_UP[: len(mixtures)])
        ]
        if sum(mixture.size for mixture in spread) <= budget:
            mixtures = spread
    refitted = [
        training.improve(one, FREE_STEPS, retune=True, background=background) for one in mixtures
    ]
    return join(refitted).normalized()


def refit_on_rows(
    kernels: Components,
    training: TrainingRows,
    background: Components | None,
    budget: int,
    rng: "Generator",
) -> tuple[Components, Indices]:
    """Put the kernels on rows and refit them there; return them and their rows' places."""
    kernels, places = snap(kernels, training, budget, rng)
    if background is not None and len(places) < len(training.values):
        background, background_place = snap(background, training, 1, rng, taken=places)
        places = np.concatenate([places, background_place])
    else:
        background = None

    # Each covariance is now its own prior, worth more than its rows unless those are plenty.
    d = len(training.rounding_variance)
    strength = 1.5 * np.minimum(kernels.weights * training.total + d, 20 * d * d)
    scatter = strength[:, None, None] * (kernels.covariances - np.diag(training.rounding_variance))
    kernels = kernels._replace(prior_rows=strength, prior_scatter=scatter)
    kernels = training.improve(kernels, FIXED_STEPS, fixed_centers=True, background=background)
    return kernels if background is None else join([kernels, background]).normalized(), places
