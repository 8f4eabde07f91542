"""Small, quick fits that say how a table should be encoded."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gakde._data.dependence.observations import Observations
from gakde._fit.table.coding import Column
from gakde._fit.table.encoded import EncodedTable
from gakde._fit.table.warp_candidates import PLAIN, Candidates, suggest_warps
from gakde._fit.table.warp_choice import Plan, choose_warps
from gakde._progress import Progress, ProgressReporter

if TYPE_CHECKING:
    from numpy.random import Generator

# A plan of warps is tried on this many rows, with up to this many kernels, and judged on this many.
TRIAL_ROWS, TRIAL_KERNELS, TRIAL_JUDGES = 4_000, 16, 500
# A trial spreads a value over its cell, which understates its probability by about this many nats.
SPREADING_LOSS = 0.05


class Verdict(NamedTuple):
    """The columns and their warps, and by how many nats a row those beat having no warps."""

    columns: list[Column]
    plan: Plan
    lead: float


def trial_rows(observations: Observations, rng: "Generator") -> Observations:
    """Return a sample that is small enough for trials."""
    if len(observations.indices) <= TRIAL_ROWS:
        return observations
    some = observations.subset(rng.permutation(len(observations.indices)) < TRIAL_ROWS)
    if observations.dependent:  # thinning a series costs it little
        return replace(some, effective_rows=min(observations.effective_rows, TRIAL_ROWS))
    return some


def choose_encoding(
    columns: list[Column],
    sample: Observations,
    n_rows: float,
    rng: "Generator",
    reporter: ProgressReporter,
    n_threads: int,
) -> Verdict:
    """Choose the warps, and then whether columns of few whole numbers do better as numbers."""
    size = int(np.clip(sample.effective_rows / (10 * len(columns) + 30), 2, TRIAL_KERNELS))
    seed, scores = rng.integers(2**63), dict[tuple[object, ...], float]()

    def judge(plan: Plan, columns: Sequence[Column] = columns, size: int = size) -> float:
        key = size, *plan.values()
        if key not in scores and not reporter.stopped:
            same = np.random.default_rng(seed)  # every plan gets the same folds
            encoded = EncodedTable(columns, plan, sample, same, n_threads)
            # The warps have seen the held-out rows, which flatters them by a nat a parameter.
            flattery = sum(one.n_parameters for one in plan.values()) / n_rows
            scores[key] = encoded.held_out_score(size, TRIAL_JUDGES) - flattery
            reporter.report(Progress("warps", len(scores), size, max(scores.values())), 5)
        return scores.get(key, -np.inf)

    cells = sample.rows.values.copy()
    for column, own in zip(columns, cells.T, strict=True):
        own[np.isin(own, column.field.points)] = np.nan
    plan = choose_warps(_suggest(columns), cells, judge, partial(judge, size=max(1, size // 4)))
    ordered = [column.ordered or column for column in columns]
    more = _suggest([column.ordered for column in columns])
    longer = plan | {j: one.best for j, one in more.items()}
    if (
        more
        and len(columns) > 1
        and judge(longer, ordered) + SPREADING_LOSS * len(more) > judge(plan)
    ):
        return Verdict(ordered, longer, np.inf)
    plain = dict.fromkeys(plan, PLAIN)
    return Verdict(columns, plan, np.inf if plan == plain else judge(plan) - judge(plain))


def _suggest(columns: Sequence[Column | None]) -> dict[int, Candidates]:
    return {
        j: suggest_warps(column.rest, column.field.edges)
        for j, column in enumerate(columns)
        if column is not None and column.rest is not None and not column.field.period
    }
