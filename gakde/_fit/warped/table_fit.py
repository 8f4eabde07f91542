"""From a table's cells to its kinds, its codecs and its kernels."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gakde._data.arrays import describe_column
from gakde._data.mixed.codec import Codec
from gakde._data.mixed.inference import has_few_values, infer_kind
from gakde._data.mixed.relations import find_relations
from gakde._data.mixed.tally import Tally
from gakde._data.mixed.warp import Warp
from gakde._data.observations import Observations
from gakde._data.table import Table
from gakde._fit.adaptive.stages import FreeFit
from gakde._fit.genetic.settings import AUTO_CEILING
from gakde._fit.warped.candidates import suggest_warps
from gakde._fit.warped.encoded import Column, EncodedTable
from gakde._fit.warped.gap_rates import with_gap_rates
from gakde._fit.warped.masses import normalize_kernels
from gakde._fit.warped.recalibration import recalibrate
from gakde._fit.warped.warp_choice import Plan, choose_warps
from gakde._model.tabular.table_kernels import TableKernels
from gakde._progress import Monitor, Progress, warn_caller
from gakde._typing import Floats
from gakde.columns import Category, Integer, Kind, Periodic
from gakde.exceptions import DegenerateDataWarning

if TYPE_CHECKING:
    from numpy.random import Generator

# A plan of warps is tried on this many rows, with up to this many kernels, and judged on this many.
TRIAL_ROWS, TRIAL_KERNELS, TRIAL_JUDGES = 4_000, 16, 500
# A whole number with this share of its column gets a code, for a kernel would fit inside its cell.
HEAVY_SHARE = 0.3
# Where the search leaves a kernel fewer rows than this, its mixture is noisy. It is then averaged
# with up to this many others, each this many times its size, whose noise cancels.
NOISY_ROWS, MOST_MEMBERS, OVERSIZE = 400, 4, 2.0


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
    columns, sample = _describe_columns(table, observations), _trial_rows(observations, rng)
    plan = _choose_plan(columns, sample, observations.effective_rows, rng, monitor, n_threads)

    def encode() -> EncodedTable:
        return EncodedTable(columns, plan, observations, rng, n_threads)

    encoded = encode()
    fit = _average(encoded.search(budget, monitor), encode, encoded.n_rows, budget, monitor)
    kernels = _assemble(fit, encoded)
    kernels = recalibrate(kernels, [column.rest for column in columns], sample.rows, n_threads)
    whole = [j for j, codec in enumerate(kernels.codecs) if codec.whole]
    relations = find_relations(observations.rows.values[observations.places], whole)
    kernels = normalize_kernels(replace(kernels, relations=relations))
    return TableFit(with_gap_rates(kernels, sample.rows, sample.effective_rows), fit.size_scores)


def _describe_columns(table: Table, observations: Observations) -> list[Column]:
    rows = observations.rows
    counts = rows.weights * (observations.effective_rows / rows.weights.sum())
    repeats = np.bincount(observations.places, minlength=len(rows)).astype(float)
    columns = [
        _describe_column(kind, cells, counts, repeats)
        for kind, cells in zip(table.schema.kinds, rows.values.T, strict=True)
    ]
    if blank := [j for j, column in enumerate(columns) if column.codec.is_blank]:
        warn_caller(
            f"X holds only gaps in {', '.join(describe_column(j, table.names) for j in blank)}. "
            "The model will ignore what is there, and cannot fill it. Drop what is empty.",
            DegenerateDataWarning,
        )
    return columns


def _describe_column(kind: Kind | None, cells: Floats, counts: Floats, repeats: Floats) -> Column:
    if isinstance(kind, Category):
        return Column(Codec.of_category(kind))
    tally = Tally.of(cells, counts, repeats, None if kind is None else isinstance(kind, Integer))
    declared, kind = kind is not None, kind or infer_kind(tally)
    points = np.array(getattr(kind, "points", None) or (), float)
    rest = tally.only(~np.isin(tally.values, points))
    if tally.whole and len(rest):
        # Any whole number has a chance, so which of them get codes is the fit's own affair.
        coded = (rest.counts > HEAVY_SHARE * rest.total) & (rest.repeats > 10)
        coded |= has_few_values(rest) or (~coded).sum() == 1
        points, rest = np.union1d(points, rest.values[coded]), rest.only(~coded)
    if not len(rest):
        return Column(Codec(kind, points, None, declared))
    return Column(Codec(kind, points, Warp.identity(), declared), rest)


def _trial_rows(observations: Observations, rng: "Generator") -> Observations:
    if len(observations.places) <= TRIAL_ROWS:
        return observations
    some = observations.part(rng.permutation(len(observations.places)) < TRIAL_ROWS)
    if observations.dependent:  # thinning a series costs it little
        return replace(some, effective_rows=min(observations.effective_rows, TRIAL_ROWS))
    return some


def _choose_plan(
    columns: Sequence[Column],
    sample: Observations,
    n_rows: float,
    rng: "Generator",
    monitor: Monitor,
    n_threads: int,
) -> Plan:
    options = {
        j: suggest_warps(rest, codec.edges)
        for j, (codec, rest) in enumerate(columns)
        if rest is not None and not isinstance(codec.kind, Periodic)
    }
    size = int(np.clip(sample.effective_rows / (10 * len(columns) + 30), 2, TRIAL_KERNELS))
    seed, scores = rng.integers(2**63), []

    def judge(plan: Plan) -> float:
        if monitor.stopped:
            return -np.inf
        same = np.random.default_rng(seed)  # every plan gets the same folds
        encoded = EncodedTable(columns, plan, sample, same, n_threads)
        scores.append(encoded.held_out_score(size, TRIAL_JUDGES))
        monitor.report(Progress("warps", len(scores), size, max(scores)), 4)
        return scores[-1]

    cells = sample.rows.values.copy()
    for (codec, _), column in zip(columns, cells.T, strict=True):
        column[np.isin(column, codec.points)] = np.nan
    return choose_warps(options, cells, n_rows, judge)


def _average(
    found: FreeFit,
    encode: Callable[[], EncodedTable],
    n_rows: float,
    budget: int | None,
    monitor: Monitor,
) -> FreeFit:
    """Average the search's kernels with those of larger mixtures, as far as the budget allows."""
    top = max(found.size_scores.values())
    best = min(size for size, score in found.size_scores.items() if score >= top - 5 / n_rows)
    room = (budget or min(AUTO_CEILING, int(n_rows / 2))) - len(found.weights)
    if best <= 2 or n_rows > NOISY_ROWS * best or room < best:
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
