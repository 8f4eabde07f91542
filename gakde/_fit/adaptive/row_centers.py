"""Turns free kernels into a density on real rows."""

from typing import TYPE_CHECKING

import numpy as np

from gakde._fit.adaptive.snapping import FARTHEST, snap
from gakde._fit.adaptive.standardized import StandardTable
from gakde._mixture.kernels import Kernels, join
from gakde._mixture.merging import draw_rows
from gakde._progress import warn_caller
from gakde._typing import Indices
from gakde.exceptions import RowCentersWarning

if TYPE_CHECKING:
    from numpy.random import Generator

DRAWN_STEPS = 3
# The user is told if real rows cost this much log-density, unless the table is too small to tell.
NOTABLE_COST, FEWEST_ROWS = 0.1, 100


def refit_on_rows(
    free: Kernels,
    data: StandardTable,
    background: Kernels | None,
    budget: int,
    rng: "Generator",
) -> tuple[Kernels, Indices]:
    """Put the kernels on rows and refit them there; return them and their rows' indices."""
    training = data.everything
    kernels, indices = snap(free, data.real, budget, rng)
    # Refit mostly on draws from the free mixture, which avoids fitting the rows' noise again.
    draws = draw_rows(free, max(4096, 32 * kernels.size), rng, training.n_threads)
    losses = draws.assign(free).scores - draws.assign(kernels).scores
    # Drop draws far from every row, as toward a fill value: they would stretch a kernel.
    if not (near := losses < FARTHEST).all():
        draws = draws.like(draws.values[near], draws.weights[near])
    cost, total = np.average(losses[near], weights=draws.weights), kernels.weights.sum()
    kernels = draws.improve(kernels.held_for_draws(), DRAWN_STEPS, fixed_centers=True)
    if cost > NOTABLE_COST and data.n_rows >= FEWEST_ROWS:
        warn_caller(
            f"Keeping every kernel on a row of X costs about {cost:.2f} of log-density a row, "
            'as no row lies near a kernel\'s mean. Pass centers="free" for a better and '
            "smaller model, unless you need support_.",
            RowCentersWarning,
        )
    if background is not None and len(indices) < len(data.rows):
        background, index = snap(background, data.real, 1, rng, taken=indices)
        indices = np.concatenate([indices, index])
    else:
        background = None

    # Draws around a huge fill value all round to it, which leaves their kernel too narrow.
    variances = np.einsum("kjj->kj", kernels.covariances)
    np.maximum(variances, training.rounding_variance, out=variances)

    # One EM step on the real rows, with each current covariance as a strong prior on itself.
    d, kernels = training.n_features, kernels.normalized(total)
    strength = 1.5 * np.minimum(kernels.weights * training.total + d, 20 * d * d)
    scatter = strength[:, None, None] * (kernels.covariances - np.diag(training.rounding_variance))
    kernels = kernels._replace(prior_rows=strength, prior_scatter=scatter)
    kernels = training.improve(kernels, 1, fixed_centers=True, background=background)
    return join([kernels, background]).normalized(), indices
