"""Estimates the shift that each level adds to the numbers, by generalised least squares.

The codes take turns, each with one Newton step for all its levels (backfitting). A code's shifts
of one number have a normal prior, whose variance maximises the evidence (MacKay, 1992). That
variance goes to zero where the code tells nothing, and a code that gains too little has no shifts.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from gakde._density.kernels import Kernels, outer
from gakde._typing import Floats, Indices

EVIDENCE_STEPS = 6
# A number is not shifted if the data determine less than this many of its shifts.
LEAST_DETERMINED = 0.3
# A code's shifts must gain this much log-evidence in all, and this much for each row.
PRICE_IN_TOTAL, PRICE_PER_ROW = 4.0, 3e-3
# This bounds the entries of the rows' precision matrices, and those of one code's Hessians.
MOST_ENTRIES = 1 << 23


def estimate_shifts(
    shifts: Sequence[Floats],
    candidates: Iterable[int],
    kernels: Kernels,
    owners: Indices,
    codes: Indices,
    residuals: Floats,
    weights: Floats,
) -> tuple[Floats, ...]:
    """Return the shifts after one turn of each candidate code.

    Each row has a kernel, its `owner`. The `residuals` are its numbers less their present shifts.
    """
    from scipy.sparse import csc_array, csr_array

    # Each number is measured in the deviations of a typical kernel.
    units = np.sqrt(np.median(np.einsum("kjj->kj", kernels.covariances), axis=0))
    used, groups, precisions = _precisions(kernels.covariances / outer(units), owners, residuals)
    codes, weights, d = codes[used], weights[used], len(units)
    offsets = np.nan_to_num(residuals[used] - kernels.centers[owners[used]]) / units
    gradients = _multiply(precisions, groups, offsets)
    n_groups, each = len(precisions), np.arange(len(codes) + 1)
    price, result = PRICE_IN_TOTAL + PRICE_PER_ROW * weights.sum(), list(shifts)
    for code in candidates:
        old, levels = shifts[code] / units, codes[:, code]
        if old.size * d > MOST_ENTRIES:
            continue
        pairs, indices = _distinct(levels * n_groups + groups, len(old) * n_groups)
        pair_levels, pair_groups = np.divmod(pairs, n_groups)
        starts = np.searchsorted(pair_levels, np.arange(len(old) + 1))
        totals = np.bincount(indices, weights)
        counts = csr_array((totals, pair_groups, starts), (len(old), n_groups))
        hessians = np.asarray(counts @ precisions.reshape(-1, d * d)).reshape(-1, d, d)
        scores = csc_array((weights, levels, each), (len(old), len(levels))) @ gradients
        new, evidence = _ridge_estimate(
            hessians, scores + np.einsum("lij,lj->li", hessians, old), old
        )
        new *= evidence > price
        result[code] = new * units
        if (new != old).any():
            moves = _multiply(precisions, pair_groups, (new - old)[pair_levels])
            gradients -= moves.take(indices, axis=0)
    return tuple(result)


def _precisions(
    covariances: Floats, owners: Indices, residuals: Floats
) -> tuple[Indices, Indices, Floats]:
    """Group the rows by kernel and by which numbers they have, and invert their covariance.

    Return the rows that are used, each one's group, and each group's matrix, padded with zeros.
    """
    present, identity = ~np.isnan(residuals), np.eye(residuals.shape[1])
    keys = np.column_stack(
        [owners.astype(np.uint16)[:, None].view(np.uint8), np.packbits(present, 1)]
    )
    keys = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}").ravel()
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    used = np.arange(len(keys))
    if len(firsts) * identity.size > MOST_ENTRIES:
        used = used[:: 1 + len(used) * identity.size // MOST_ENTRIES]
        firsts, groups = used, np.arange(len(used))
    both = present[firsts, :, None] & present[firsts, None]
    inverses = np.linalg.inv(np.where(both, covariances[owners[firsts]], identity))
    return used, groups, inverses * both


def _distinct(keys: Indices, n_keys: int) -> tuple[Indices, Indices]:
    """Return the distinct keys and each one's index among them, by counting if that is quicker."""
    if n_keys > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]


def _multiply(matrices: Floats, indices: Indices, vectors: Floats) -> Floats:
    """Return each vector times the matrix at its index, in blocks that stay in the cache."""
    products, size = np.empty(vectors.shape), max(1, (1 << 16) // matrices[0].size)
    for start in range(0, len(vectors), size):
        block = slice(start, start + size)
        chosen = matrices.take(indices[block], axis=0)
        products[block] = np.einsum("nij,nj->ni", chosen, vectors[block])
    return products


def _ridge_estimate(hessians: Floats, scores: Floats, start: Floats) -> tuple[Floats, float]:
    """Return the posterior mean of the shifts, and their log-evidence over having none.

    The log-likelihood of level l's shift b is ``scores[l] @ b - b @ hessians[l] @ b / 2``.
    """
    identity = np.eye(scores.shape[1])
    deviations = np.sqrt(np.maximum((start**2).mean(axis=0), 0.3))
    for step in range(EVIDENCE_STEPS):
        information = identity + hessians * np.outer(deviations, deviations)
        inverses = np.linalg.inv(information)
        shifts = deviations * np.einsum("lij,lj->li", inverses, deviations * scores)
        if step < EVIDENCE_STEPS - 1:
            determined = (1 - np.einsum("ljj->lj", inverses)).sum(axis=0)
            variances = (shifts**2).sum(axis=0) / np.maximum(determined, LEAST_DETERMINED)
            deviations = np.sqrt(variances) * (determined > LEAST_DETERMINED)
    return shifts, float((shifts * scores).sum() - np.linalg.slogdet(information)[1].sum()) / 2
