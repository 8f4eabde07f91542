"""Fills each gap with its conditional mean, or with its likeliest level."""

import numpy as np

from gakde._data.mixed.codec import Codec
from gakde._model.tabular.table_kernels import TableKernels
from gakde._typing import Floats

# A kernel with less than this share of a row is left out of its mean.
LEAST_SHARE = 1e-4
N_NODES = 16


def guess_gaps(kernels: TableKernels, cells: Floats) -> Floats:
    """Return the cells with their gaps filled."""
    cells = kernels.encoding.solved(cells)
    incomplete = np.flatnonzero(np.isnan(cells).any(axis=1))
    for place, shares, posterior in kernels.posteriors(cells[incomplete]):
        rows = incomplete[place]
        block = cells[rows]
        for column, codec in enumerate(kernels.codecs):
            some = np.flatnonzero(np.isnan(block[:, column]))
            if codec.is_blank or not len(some):
                continue
            # A cell's own gap is no guide to it: the fit never saw what such gaps hide.
            heeded = kernels.heed_gaps(shares[some], block[some], but=column)
            chances = np.einsum("nk,kc->nc", heeded, kernels.chances[column])
            if codec.vocabulary is not None:
                guesses = chances.argmax(axis=1).astype(float)
            elif codec.warp is None:
                guesses = (chances * codec.points).sum(axis=1)
            else:
                slot = kernels.slots[column]
                own = heeded * kernels.chances[column][:, -1]
                gaussians = posterior.means[some, :, slot], posterior.variances[some, :, slot]
                guesses = (chances[:, :-1] * codec.points).sum(axis=1)
                guesses += chances[:, -1] * _mean_number(codec, own, *gaussians)
            cells[rows[some], column] = guesses
    return cells


def _mean_number(codec: Codec, shares: Floats, means: Floats, variances: Floats) -> Floats:
    """Return each row's mean, in the column's own units, by Gauss-Hermite quadrature."""
    assert codec.warp is not None
    if codec.period:  # the mean direction
        turn = 2 * np.pi / codec.period
        with np.errstate(under="ignore"):
            arrows = shares * np.exp(1j * turn * means - turn**2 * variances / 2)
        return codec.wrap(np.angle(arrows.sum(axis=1)) / turn)
    rows, kept = np.nonzero(shares >= LEAST_SHARE * shares.max(axis=1, keepdims=True))
    nodes, weights = np.polynomial.hermite_e.hermegauss(N_NODES)
    numbers = means[rows, kept, None] + np.sqrt(variances[rows, kept, None]) * nodes
    values = codec.warp.inverse(numbers)
    inside = (values >= codec.edges[0]) & (values <= codec.edges[1])
    np.clip(values, *codec.bounds, out=values)
    masses = np.einsum("pn,n->p", inside, weights)
    # Far out of bounds, all that is left of a kernel lies at the bound.
    averages = values.mean(axis=1)
    np.divide(np.einsum("pn,n->p", values * inside, weights), masses, averages, where=masses > 0)
    own = shares[rows, kept] + 1e-300
    return np.asarray(np.bincount(rows, own * averages) / np.bincount(rows, own))
