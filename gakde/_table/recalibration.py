"""Bends a fitted model's warps a little, so that each step of a field gets its share of the rows.

Kernels are too smooth for a field whose values are popular and unpopular by turns. Moving the
steps' latent edges mends that, and disturbs the field's relations less than a warp to normality.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gakde._density.density import Density
from gakde._density.field_predictive import as_number
from gakde._schema.profile import ColumnProfile
from gakde._schema.warp import Warp
from gakde._table.design_stages import TRIAL_ROWS, is_better
from gakde._table.field_choice import FieldChoice
from gakde._typing import Floats

MOST_STEPS = 1_000
# A field is bent only if it has fewer steps than this for each row.
STEPS_PER_ROW = 4
# A marginal distribution function is computed at this many numbers, and is straight between them.
N_KNOTS = 256
# The model's own probabilities count as one of these numbers of rows for each step.
STRENGTHS = np.geomspace(0.1, 1_000, 13)
# The counts must be explained better by this many nats in all, and this many a row.
PRICE_IN_TOTAL, PRICE_PER_ROW = 5.0, 0.01


def recalibrate(
    density: Density, choices: Sequence[FieldChoice], cells: Floats, weights: Floats, n_threads: int
) -> Density:
    """Bend each warp whose field's counts ask for it, if the rows then score better."""
    stride, scores = 1 + len(cells) // TRIAL_ROWS, None
    cells, weights = cells[::stride], weights[::stride]
    for j, choice in enumerate(choices):
        if (
            choice.rest is not None
            and choice.field.step
            and (found := _bend(density, j, choice.rest))
        ):
            bent, optimism = found
            scores = density.logpdf(cells, n_threads) if scores is None else scores
            reached = bent.logpdf(cells, n_threads)
            if is_better(reached - optimism, scores, weights):
                density, scores = bent, reached
    return density


def _bend(density: Density, j: int, steps: ColumnProfile) -> tuple[Density, float] | None:
    """Return the density with a new warp, and its optimism on each row that was counted."""
    from scipy.special import gammaln

    field, index = density.fields[j], density.encoder.numbers[j]
    warp, (low, high) = field.warp, np.rint(steps.quantile([0.002, 0.998]))
    assert warp is not None
    # Where most steps are empty, every lone row would become a spike.
    if not (steps.whole and 2 <= high - low < min(MOST_STEPS, STEPS_PER_ROW * steps.total)):
        return None
    edges = np.arange(low, high + 2) - 0.5
    counts = np.histogram(steps.values, edges, weights=np.minimum(steps.counts, steps.repeats))[0]
    edges *= field.step
    latent = warp.forward(edges)
    if not (np.diff(latent) > 0).all():  # float64 cannot tell the steps apart
        return None
    knots = np.linspace(latent[0], latent[-1], N_KNOTS)
    curve = _marginal_cdf(density, j, knots)
    curve = (curve - curve[0]) / (curve[-1] - curve[0] + 1e-300) + np.linspace(0, 1e-6, N_KNOTS)
    probabilities = np.diff(np.interp(latent, knots, curve)) + 1e-300

    # The evidence for a Dirichlet about the model's probabilities, over that for those alone.
    priors, n = STRENGTHS[:, None] * len(probabilities) * probabilities, counts.sum()
    terms = gammaln(priors + counts) - gammaln(priors) - counts * np.log(probabilities)
    evidence = terms.sum(axis=1) - gammaln(priors.sum(axis=1) + n) + gammaln(priors.sum(axis=1))
    if not evidence.max() > max(PRICE_IN_TOTAL, PRICE_PER_ROW * n):
        return None
    posterior = priors[evidence.argmax()] + counts
    posterior /= posterior.sum()
    moved = np.interp(np.r_[0, np.cumsum(posterior)] * curve[-1], curve, knots)
    scales = field.step / np.maximum(np.diff(moved), 1e-6 * np.diff(latent))

    below, above = warp.knots < edges[0], warp.knots > edges[-1]
    first, last = warp.scale(np.array([np.nextafter(edges[0], -np.inf), edges[-1]]))
    bent = Warp(
        np.r_[warp.knots[below], edges.repeat(2), warp.knots[above]],
        np.r_[warp.scales[below], first, scales.repeat(2), last, warp.scales[above]],
    )
    centers, fields = density.kernels.centers.copy(), list(density.fields)
    centers[:, index] += bent.forward(edges[:1]) - latent[0]
    fields[j] = replace(field, warp=bent)
    encoder = replace(density.encoder, fields=tuple(fields))
    optimism = (counts @ np.log(posterior / probabilities) - evidence.max()) / (2 * steps.total)
    kernels = density.kernels._replace(centers=centers)
    return replace(density, encoder=encoder, kernels=kernels), float(optimism)


def _marginal_cdf(density: Density, j: int, numbers: Floats) -> Floats:
    nothing = density.encoder.encode(np.full((1, len(density.fields)), np.nan))[0]
    rows, index = as_number(density, nothing, j), density.encoder.numbers[j]
    _, normals = next(density.scorer.conditionals(rows, index))
    return np.asarray(np.exp(normals.log_below(numbers[None])[0]))
