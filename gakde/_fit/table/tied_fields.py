"""Finds the numbers that others nearly determine. A warp may bend such a relation."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from gakde._schema.warp import Warp
from gakde._typing import Floats

# A field is tied to the others if they explain this share of its variance, in normal scores.
TIED = 0.8


def find_tied(log_warps: Mapping[int, Warp], cells: Floats) -> set[int]:
    """Return the fields that others explain: as they are, as logarithms, or as normal scores."""
    from scipy.special import ndtri

    columns = np.array(list(log_warps))
    values = cells[:, columns]
    seen = ~np.isnan(values)
    ranks = values.argsort(axis=0, kind="stable").argsort(axis=0)
    scores = np.where(seen, ndtri((ranks + 1) / (seen.sum(axis=0) + 1)), 0)
    # Each pair is measured on the rows that have both.
    squares = np.einsum("ni,nj->ij", scores**2, seen)
    products = np.einsum("ni,nj->ij", scores, scores)
    tied = _is_explained(products / (np.sqrt(squares * squares.T) + 1e-9))

    # That is too rough for a close relation, which shows on complete rows, less the few odd ones.
    common = seen.mean(axis=0) > 0.5
    plain = values[:, common][seen[:, common].all(axis=1)]
    if common.sum() > 1 and len(plain) > 10 * common.sum():
        warps = [log_warps[column] for column in columns[common]]
        logs = np.column_stack([warp.forward(x) for warp, x in zip(warps, plain.T, strict=True)])
        for rows in (plain, logs):
            for _ in range(3):
                rows = rows - rows.mean(axis=0)
                rows /= np.linalg.norm(rows, axis=0) + 1e-300
                correlations = np.einsum("ni,nj->ij", rows, rows)
                leverages = (np.linalg.qr(rows)[0] ** 2).sum(axis=1)
                rows = rows[leverages <= np.quantile(leverages, 0.97)]
            tied[common] |= _is_explained(correlations) & (np.diagonal(correlations) > 0.5)
    return set(columns[tied].tolist())


def _is_explained(correlations: Floats) -> NDArray[np.bool_]:
    values, vectors = np.linalg.eigh(correlations)
    return np.asarray((vectors**2 / np.maximum(values, 1e-6)).sum(axis=1) > 1 / (1 - TIED))
