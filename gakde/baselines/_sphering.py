"""Sphering for the plug-in rule, by a covariance that far rows and wide gaps do not inflate."""

import numpy as np

from gakde import _sums
from gakde._typing import Floats
from gakde.baselines._rows import Spread

# The neighbours of this many rows are examined, through a kernel of this width.
N_PROBES = 128
WIDTH = 0.5
# An axis is rescaled if neighbours vary along it by less than this share of a normal sample's.
TIGHT = 0.15
MAX_ROUNDS = 30


def sphere(rows: Floats, spread: Spread, n_threads: int) -> tuple[Floats, Floats]:
    """Return sphered rows, and the root for which `rows = sphered @ root`.

    Most data are sphered by their covariance. Where that measures the gap between clusters or
    the reach of a tail, two stages cannot get down from the normal reference to the body's scale.
    Close neighbours give that away, and the axes along which they lie are rescaled.
    """
    n_rows, n_features = rows.shape
    # Many rows on one value are tight at every scale, so together they count as one.
    weights = 1 / np.max([_multiplicities(column) for column in rows.T], axis=0)
    weights /= weights.max()
    # Ranks, not places, so that the order of the rows does not matter.
    probes = np.lexsort(rows.T)[:: -(-n_rows // N_PROBES)]
    normal = 2 * WIDTH**2 / (2 + WIDTH**2)
    root, rate = spread.root, _sums.rate_of(WIDTH)
    for _ in range(MAX_ROUNDS):
        inverse = np.linalg.inv(root)
        # Unlike a BLAS product, this keeps equal rows equal.
        sphered = np.einsum("ij,jk->ik", rows, inverse)
        tiles = _sums.to_tiles(sphered, weights)
        sums = _sums.moments(sphered[probes], weights[probes], tiles, rate, 2, n_threads)
        scatter = _sums.unpack_symmetric(sums[1 + n_features :], n_features) / normal
        rounding = spread.rounding[:, None] * inverse
        # Two imagined normal pairs keep a handful of neighbours from deciding.
        local = (scatter + 2 * np.eye(n_features)) / (sums[0] + 2)
        variances, axes = np.linalg.eigh(local + 2 * rounding.T @ rounding / normal)
        if variances[0] >= TIGHT:
            break
        shrink = np.where(variances < TIGHT, variances, 1) ** 0.5
        root = shrink[:, None] * axes.T @ root
    return np.einsum("ij,jk->ik", rows, np.linalg.inv(root)), root


def _multiplicities(column: Floats) -> Floats:
    _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
    return counts[places].astype(float)
