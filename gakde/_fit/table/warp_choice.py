"""Chooses all the columns' warps together, on held-out rows.

A warp that makes a column normal helps, unless it bends a straight relation with another column. So
the columns that others nearly determine are tried all plain, all as logarithms, and each with its
own best warp. A small, quick fit judges each of these plans.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from gakde._fit.table.warp_candidates import PLAIN, Candidate, Candidates
from gakde._typing import Floats

Plan: TypeAlias = dict[int, Candidate]

# A column is tied to the others if they explain this share of its variance, in normal scores.
TIED = 0.8
# Each warp must earn this many nats a row, for it helps a quick fit more than a thorough one.
MARGIN = 0.01


def choose_warps(
    options: Mapping[int, Candidates],
    cells: Floats,
    judge: Callable[[Plan], float],
    judge_small: Callable[[Plan], float],
) -> Plan:
    """Return a warp for each column of `options`.

    `judge` gives a plan's held-out score, and `judge_small` the same with far fewer kernels.
    """
    plans = [{column: one.plain for column, one in options.items()}]
    if any(one.best is not one.plain for one in options.values()):
        tied = _tied_columns(options, cells)
        for field in Candidates._fields:
            plan = {c: getattr(one, field if c in tied else "best") for c, one in options.items()}
            if plan not in plans:
                plans.append(plan)
    if len(plans) == 1:
        return plans[0]
    scores = [
        judge(plan) - MARGIN * sum(one is not PLAIN for one in plan.values()) for plan in plans
    ]
    if (best := int(np.argmax(scores))) > 0:
        return plans[best]
    # Many plain kernels can mimic an edge, with bumps. Warps that do as well with few are better.
    rival, mark = max(plans[1:], key=judge), judge(plans[0]) - MARGIN
    return rival if judge(rival) > mark and judge_small(rival) > mark else plans[0]


def _tied_columns(options: Mapping[int, Candidates], cells: Floats) -> set[int]:
    """Return the columns that others explain: as they are, as logarithms, or as normal scores."""
    from scipy.special import ndtri

    columns = np.array(list(options))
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
        warps = [options[column].log.warp for column in columns[common]]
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
