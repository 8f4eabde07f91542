"""Chooses all the columns' warps together, on held-out rows.

A warp that makes a column normal helps, unless it bends a straight relation with another column. So
the columns that others nearly determine are tried all plain, all as logarithms, and each with its
own best warp. A small, quick fit judges each of these plans.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from gakde._fit.warped.candidates import Candidate, Candidates
from gakde._typing import Floats

Plan: TypeAlias = dict[int, Candidate]

# A column is tied to the others if they explain this share of its variance, in normal scores.
TIED = 0.8
# A later plan must beat an earlier, plainer one by this many nats a row.
MARGIN = 0.01


def choose_warps(
    options: Mapping[int, Candidates], cells: Floats, n_rows: float, judge: Callable[[Plan], float]
) -> Plan:
    """Return a warp for each column of `options`. `judge` gives a plan's held-out score."""
    plans = [{column: one.plain for column, one in options.items()}]
    if any(one.best is not one.plain for one in options.values()):
        tied = _tied_columns(options, cells)
        for field in Candidates._fields:
            plan = {c: getattr(one, field if c in tied else "best") for c, one in options.items()}
            if plan not in plans:
                plans.append(plan)
    if len(plans) == 1:
        return plans[0]
    # The warps have seen the held-out rows, which flatters them by about a nat for each parameter.
    scores = [
        judge(plan) - sum(one.n_parameters for one in plan.values()) / n_rows - MARGIN * place
        for place, plan in enumerate(plans)
    ]
    return plans[int(np.argmax(scores))]


def _tied_columns(options: Mapping[int, Candidates], cells: Floats) -> set[int]:
    from scipy.special import ndtri
    from scipy.stats import rankdata

    ranks = rankdata(cells[:, list(options)], axis=0, nan_policy="omit")
    seen = ~np.isnan(ranks)
    scores = np.nan_to_num(ndtri(ranks / (seen.sum(axis=0) + 1)))
    # Each pair is measured on the rows that have both.
    squares = np.einsum("ni,nj->ij", scores**2, seen)
    correlations = np.einsum("ni,nj->ij", scores, scores) / (np.sqrt(squares * squares.T) + 1e-9)
    values, vectors = np.linalg.eigh(correlations)
    precisions = (vectors**2 / np.maximum(values, 1e-3)).sum(axis=1)
    return {
        c for c, precision in zip(options, precisions, strict=True) if precision > 1 / (1 - TIED)
    }
