"""Fills each gap with its conditional mean, or with its likeliest level."""

import numpy as np

from gakde._model.density import Density
from gakde._schema.field import Field
from gakde._typing import Floats

# A kernel with less than this share of a row is left out of its mean.
LEAST_SHARE = 1e-4
N_NODES = 16


def guess_gaps(kernels: Density, cells: Floats) -> Floats:
    """Return the cells with their gaps filled."""
    cells = kernels.encoding.solved(cells)
    incomplete = np.flatnonzero(np.isnan(cells).any(axis=1))
    for place, shares, posterior in kernels.posteriors(cells[incomplete]):
        rows = incomplete[place]
        block = cells[rows]
        for column, field in enumerate(kernels.fields):
            some = np.flatnonzero(np.isnan(block[:, column]))
            if field.is_blank or not len(some):
                continue
            # A cell's own gap is no guide to it: the fit never saw what such gaps hide.
            heeded = kernels.heed_gaps(shares[some], block[some], but=column)
            probabilities = np.einsum("nk,kc->nc", heeded, kernels.probabilities[column])
            if field.vocabulary is not None:
                guesses = probabilities.argmax(axis=1).astype(float)
            elif field.warp is None:
                guesses = (probabilities * field.points).sum(axis=1)
            else:
                slot = kernels.slots[column]
                own = heeded * kernels.probabilities[column][:, -1]
                gaussians = posterior.means[some, :, slot], posterior.variances[some, :, slot]
                guesses = (probabilities[:, :-1] * field.points).sum(axis=1)
                guesses += probabilities[:, -1] * _mean_number(field, own, *gaussians)
            cells[rows[some], column] = guesses
    return cells


def _mean_number(field: Field, shares: Floats, means: Floats, variances: Floats) -> Floats:
    """Return each row's mean, in the column's own units, by Gauss-Hermite quadrature."""
    assert field.warp is not None
    if field.period:  # the mean direction
        turn = 2 * np.pi / field.period
        with np.errstate(under="ignore"):
            arrows = shares * np.exp(1j * turn * means - turn**2 * variances / 2)
        return field.wrap(np.angle(arrows.sum(axis=1)) / turn)
    rows, kept = np.nonzero(shares >= LEAST_SHARE * shares.max(axis=1, keepdims=True))
    nodes, weights = np.polynomial.hermite_e.hermegauss(N_NODES)
    numbers = means[rows, kept, None] + np.sqrt(variances[rows, kept, None]) * nodes
    values = field.warp.inverse(numbers)
    inside = (values >= field.edges[0]) & (values <= field.edges[1])
    np.clip(values, *field.bounds, out=values)
    masses = np.einsum("pn,n->p", inside, weights)
    # Far out of bounds, all that is left of a kernel lies at the bound.
    averages = values.mean(axis=1)
    np.divide(np.einsum("pn,n->p", values * inside, weights), masses, averages, where=masses > 0)
    own = shares[rows, kept] + 1e-300
    return np.asarray(np.bincount(rows, own * averages) / np.bincount(rows, own))
