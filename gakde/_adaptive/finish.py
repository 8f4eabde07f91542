"""Turns the walk's best mixtures into one density on real rows."""

from typing import TYPE_CHECKING

import numpy as np

from gakde._adaptive import K
from gakde._adaptive.anchor import anchor
from gakde._adaptive.em import Sample
from gakde._adaptive.kernels import Kernels, join
from gakde._adaptive.lineages import Walk
from gakde._typing import Indices

if TYPE_CHECKING:
    from numpy.random import Generator


def pool(walk: Walk, sample: Sample, guard: Kernels | None, budget: int) -> Kernels:
    """Refit the best generation on all rows, and average as many of its mixtures as fit."""
    sizes, size = sorted(walk.sizes), walk.best_size
    mixtures = walk.sizes[size].mixtures
    # Averaging removes some of the noise that held the size down.
    if len(mixtures) > 2 and size > K("UPMIN", 0):
        larger = sizes[min(sizes.index(size) + K("UP", 1), len(sizes) - 1)]
        if larger * len(mixtures) <= budget:
            size, mixtures = larger, walk.sizes[larger].mixtures
    mixtures = mixtures[: budget // size]
    if K("MIX", 0) and len(mixtures) <= 2:
        smaller = sizes[max(0, sizes.index(size) - K("MIX", 0))]
        if smaller < size and size * len(mixtures) + smaller <= budget:
            mixtures = [*mixtures, walk.sizes[smaller].mixtures[-1]]
    refitted = [sample.improve(m, K("RE", 8), retune=True, guard=guard) for m in mixtures]
    return join(refitted).normalized()


def pin_to_rows(
    kernels: Kernels, sample: Sample, guard: Kernels | None, budget: int, rng: "Generator"
) -> tuple[Kernels, Indices]:
    """Put the kernels on rows and refit them there; return them and their rows' places."""
    kernels, places = anchor(kernels, sample, budget, rng)
    if guard is not None and len(places) < len(sample.values):
        guard, place = anchor(guard, sample, 1, rng, taken=places)
    else:
        guard = None

    # Each covariance is now its own prior, worth as much as its rows unless those are plenty.
    d = len(sample.blur)
    strength = K("PIN", 1.5) * np.minimum(kernels.weights * sample.total + d, K("PINCAP", 20) * d * d)
    scatter = strength[:, None, None] * (kernels.covariances - np.diag(sample.blur))
    kernels = kernels._replace(prior_rows=strength, prior_scatter=scatter)
    kernels = sample.improve(kernels, K("PS", 6), pinned=True, guard=guard)
    if guard is None:
        return kernels, places
    return join([kernels, guard]).normalized(), np.concatenate([places, place])
