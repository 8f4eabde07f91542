"""Finds the linear equations with whole factors that nearly all rows obey."""

import math
from collections.abc import Sequence

import numpy as np

from gakde._schema.field import Field
from gakde._schema.relations import Relation
from gakde._typing import Floats

# Among fewer rows than this, for each field, a relation may be luck. No more than so many are used.
ROWS_PER_FIELD, MOST_ROWS = 10, 4_096
# This share of the rows may break a relation, among those in which its derived field is unusual.
MOST_BROKEN = 0.02
# The rows that break one have a high leverage. This share of them is dropped, in so many rounds.
TRIMMED_SHARE, N_ROUNDS = 0.015, 4


def find_relations(
    cells: Floats, weights: Floats, fields: Sequence[Field], rare: float
) -> tuple[Relation, ...]:
    """Return relations in which no derived field is a member of another."""
    candidates = [
        j for j, field in enumerate(fields) if field.step and (field.warp or field.n_codes > 2)
    ]
    steps = np.full(cells.shape, np.nan)
    for j in candidates:
        steps[:, j] = fields[j].to_steps(cells[:, j])
    seen = ~np.isnan(steps)
    # The fields with most missing values are left out, until enough rows are complete.
    candidates.sort(key=lambda j: -seen[:, j].sum())
    while candidates and seen[:, candidates].all(axis=1).sum() < ROWS_PER_FIELD * len(candidates):
        candidates.pop()
    sample = steps[seen[:, candidates].all(axis=1)]
    sample, relations = sample[:: 1 + len(sample) // MOST_ROWS], list[Relation]()
    # A total varies more than its parts, and is the one to be derived.
    candidates.sort(key=lambda j: (sample[:, j].std() * fields[j].step, -fields[j].step))
    for _ in range(N_ROUNDS if len(candidates) > 1 else 0):
        parts = {j for relation in relations for j in relation.fields[:-1]}
        derived = {relation.fields[-1] for relation in relations}
        order = sorted((j for j in candidates if j not in derived), key=lambda j: j not in parts)
        equations, leverages = _dependencies(sample, order)
        for members, factors, total in equations:
            if members[-1] not in parts:
                relations += _verified(members, factors, total, steps, weights, fields, rare)
        sample = sample[leverages <= np.quantile(leverages, 1 - TRIMMED_SHARE)]
    return tuple(relations)


def _dependencies(
    sample: Floats, order: list[int]
) -> tuple[list[tuple[list[int], Floats, float]], Floats]:
    """Return the equations of fields that follow from earlier ones, and each row's leverage."""
    offsets = sample - sample.mean(axis=0)
    basis, free, equations = np.empty((len(sample), 0)), list[int](), []
    for j in order:
        residual, length = offsets[:, j], float(np.linalg.norm(offsets[:, j]))
        for _ in range(2):  # Gram-Schmidt, repeated for the sake of rounding
            residual = residual - np.einsum("ni,i->n", basis, np.einsum("ni,n->i", basis, residual))
        if (left := np.linalg.norm(residual)) > max(1e-13 * length, 0.1):
            basis, free = np.column_stack([basis, residual / left]), [*free, j]
        elif length > 0.1:
            triangle = np.einsum("ni,nj->ij", basis, offsets[:, [*free, j]])
            slopes = np.rint(np.linalg.solve(triangle[:, :-1], triangle[:, -1]))
            members, factors = (
                [*np.compress(slopes, free).tolist(), j],
                np.r_[-slopes[slopes != 0], 1],
            )
            equations.append((members, factors, float(sample[0, members] @ factors)))
    return equations, (basis**2).sum(axis=1)


def _verified(
    members: list[int],
    factors: Floats,
    total: float,
    steps: Floats,
    weights: Floats,
    fields: Sequence[Field],
    rare: float,
) -> list[Relation]:
    """Return the relation if few enough rows break it, and else nothing."""
    misses = (steps[:, members] * factors).sum(axis=1) - total
    seen = ~np.isnan(misses)
    broken, derived = weights[seen] @ (misses[seen] != 0), steps[seen, members[-1]]
    unusual = weights[seen] @ (derived != np.median(derived))
    if len(members) < 2 or broken > MOST_BROKEN * unusual:
        return []
    slips = rare + broken / weights[seen].sum()
    extents = tuple(_extent(steps[:, j], fields[j]) for j in members)
    # The sum of 1 / m² over all whole m but 0 is π² / 3.
    slip = float(slips * 3 / math.pi**2)
    return [
        Relation(tuple(members), tuple(factors.tolist()), total, float(1 - slips), slip, extents)
    ]


def _extent(steps: Floats, field: Field) -> tuple[float, float]:
    """Return the range of the steps, widened by half within the bounds."""
    low, high = np.nanmin(steps), np.nanmax(steps)
    margin, (lower, upper) = (high - low) // 2 + 1, np.divide(field.bounds, field.step)
    start, end = (
        max(low - margin, np.ceil(lower - 1e-6)),
        min(high + margin, np.floor(upper + 1e-6)),
    )
    return float(min(low, start)), float(max(high, end))
