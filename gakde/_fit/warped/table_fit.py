"""From a table's cells to its kinds, its codecs and its kernels."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gakde._data.mixed.relations import find_relations
from gakde._data.observations import Observations
from gakde._data.table import Table
from gakde._fit.adaptive.stages import FreeFit
from gakde._fit.genetic.settings import AUTO_CEILING
from gakde._fit.warped.candidates import Candidate, Candidates, suggest_warps
from gakde._fit.warped.coding import Column, describe_columns
from gakde._fit.warped.encoded import EncodedTable
from gakde._fit.warped.gap_rates import with_gap_rates
from gakde._fit.warped.masses import normalize_kernels
from gakde._fit.warped.recalibration import recalibrate
from gakde._fit.warped.slicing import slice_heaps
from gakde._fit.warped.warp_choice import Plan, choose_warps
from gakde._model.tabular.table_kernels import TableKernels
from gakde._progress import Monitor, Progress

if TYPE_CHECKING:
    from numpy.random import Generator

# A plan of warps is tried on this many rows, with up to this many kernels, and judged on this many.
TRIAL_ROWS, TRIAL_KERNELS, TRIAL_JUDGES = 4_000, 16, 500
# Where the search leaves a kernel fewer rows than this, its mixture is noisy. It is then averaged
# with up to this many others, each this many times its size, whose noise cancels.
NOISY_ROWS, MOST_MEMBERS, OVERSIZE = 400, 4, 2.0
# Slices take their kernels from the mixture, so the budget must be this many times its best size.
SPARE_FOR_SLICES = 4
# A trial spreads a value over its cell, which understates its chance by about this many nats.
SPREADING_LOSS = 0.05


class TableFit(NamedTuple):
    """The kernels, and the held-out score of each size, in the table's units."""

    kernels: TableKernels
    size_scores: dict[int, float]


def fit_table(
    table: Table,
    observations: Observations,
    budget: int | None,
    rng: "Generator",
    monitor: Monitor,
    n_threads: int,
) -> TableFit:
    """Fit a table that `read_table` made."""
    columns, sample = describe_columns(table, observations), _trial_rows(observations, rng)
    columns, plan = _choose_plan(
        columns, sample, observations.effective_rows, rng, monitor, n_threads
    )

    def encode() -> EncodedTable:
        return EncodedTable(columns, plan, observations, rng, n_threads)

    encoded = encode()
    fit, n_rows = encoded.search(budget, monitor), encoded.n_rows
    top, most = max(fit.size_scores.values()), budget or min(AUTO_CEILING, int(n_rows / 2))
    best = min(size for size, score in fit.size_scores.items() if score >= top - 5 / n_rows)
    if best > 2 and n_rows <= NOISY_ROWS * best:
        fit = _average(fit, encode, best, most, monitor)
    kernels = _assemble(fit, encoded)
    tallies = [column.rest for column in columns]
    kernels = recalibrate(kernels, tallies, sample.rows, n_threads)
    if best * SPARE_FOR_SLICES <= most:
        kernels = slice_heaps(kernels, tallies, sample.rows, most, n_threads)
    whole = [j for j, codec in enumerate(kernels.codecs) if codec.whole]
    relations = find_relations(observations.rows.values[observations.places], whole)
    kernels = normalize_kernels(replace(kernels, relations=relations))
    return TableFit(with_gap_rates(kernels, sample.rows, sample.effective_rows), fit.size_scores)


def _trial_rows(observations: Observations, rng: "Generator") -> Observations:
    if len(observations.places) <= TRIAL_ROWS:
        return observations
    some = observations.part(rng.permutation(len(observations.places)) < TRIAL_ROWS)
    if observations.dependent:  # thinning a series costs it little
        return replace(some, effective_rows=min(observations.effective_rows, TRIAL_ROWS))
    return some


def _choose_plan(
    columns: list[Column],
    sample: Observations,
    n_rows: float,
    rng: "Generator",
    monitor: Monitor,
    n_threads: int,
) -> tuple[list[Column], Plan]:
    """Choose the warps, and then whether columns of few whole numbers do better as numbers."""
    size = int(np.clip(sample.effective_rows / (10 * len(columns) + 30), 2, TRIAL_KERNELS))
    seed, scores = rng.integers(2**63), dict[tuple[Candidate, ...], float]()

    def judge(plan: Plan, columns: Sequence[Column] = columns) -> float:
        key = tuple(plan.values())
        if key not in scores and not monitor.stopped:
            same = np.random.default_rng(seed)  # every plan gets the same folds
            encoded = EncodedTable(columns, plan, sample, same, n_threads)
            # The warps have seen the held-out rows, which flatters them by a nat a parameter.
            flattery = sum(one.n_parameters for one in key) / n_rows
            scores[key] = encoded.held_out_score(size, TRIAL_JUDGES) - flattery
            monitor.report(Progress("warps", len(scores), size, max(scores.values())), 5)
        return scores.get(key, -np.inf)

    cells = sample.rows.values.copy()
    for column, own in zip(columns, cells.T, strict=True):
        own[np.isin(own, column.codec.points)] = np.nan
    plan = choose_warps(_suggest(columns), cells, judge)
    ordered = [column.ordered or column for column in columns]
    more = _suggest([column.ordered for column in columns])
    longer = plan | {j: one.best for j, one in more.items()}
    if (
        more
        and len(columns) > 1
        and judge(longer, ordered) + SPREADING_LOSS * len(more) > judge(plan)
    ):
        return ordered, longer
    return columns, plan


def _suggest(columns: Sequence[Column | None]) -> dict[int, Candidates]:
    return {
        j: suggest_warps(column.rest, column.codec.edges)
        for j, column in enumerate(columns)
        if column is not None and column.rest is not None and not column.codec.period
    }


def _average(
    found: FreeFit, encode: Callable[[], EncodedTable], best: int, budget: int, monitor: Monitor
) -> FreeFit:
    """Average the search's kernels with those of larger mixtures, as far as the budget allows."""
    top, room = max(found.size_scores.values()), budget - len(found.weights)
    if room < best:
        return found
    count = int(np.clip(round(room / (OVERSIZE * best)), 1, MOST_MEMBERS))
    size, members = min(round(OVERSIZE * best), room // count), [found]
    while len(members) <= count and not monitor.stopped:
        members.append(encode().grow(size))
        monitor.report(Progress("averaging", len(members) - 1, size, top), count)
    # The search's kernels may be the average of several mixtures already.
    shares = [np.clip(len(found.weights) / best, 1, 2)] + [1] * (len(members) - 1)
    members, shares = members[::-1], shares[::-1]  # the background stays last
    weights = np.concatenate([s * one.weights for s, one in zip(shares, members, strict=True)])
    return found._replace(
        weights=weights / weights.sum(),
        centers=np.concatenate([one.centers for one in members]),
        covariances=np.concatenate([one.covariances for one in members]),
        chances=np.concatenate([one.chances for one in members]),
    )


def _assemble(fit: FreeFit, encoded: EncodedTable) -> TableKernels:
    encoding, rare = encoded.encoding, encoded.encoding.rare
    chances = [np.ones((len(fit.weights), 1))] * len(encoding.codecs)
    blocks = np.split(fit.chances, np.cumsum(encoding.levels), axis=1)
    all_codes = encoded.rows.T[len(encoding.warped) :]
    for column, block, codes in zip(encoding.coded, blocks, all_codes, strict=False):
        # A level or point that was declared but never seen is as rare as a new one.
        unseen = ~np.isin(np.arange(block.shape[1]), codes)
        block = np.where(unseen, rare / max(1, unseen.sum()), np.maximum(block, rare**2))
        chances[column] = block / block.sum(axis=1, keepdims=True)
    gaussians = fit.centers, fit.covariances, np.ones_like(fit.centers)
    return TableKernels(
        encoding.codecs, np.maximum(fit.weights, 1e-200), *gaussians, tuple(chances), rare
    )
