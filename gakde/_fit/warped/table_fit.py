"""From a table's cells to its kinds, its codecs and its kernels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gakde._data.arrays import describe_column
from gakde._data.distinct import Rows
from gakde._data.mixed.codec import Codec
from gakde._data.mixed.encoding import Encoding
from gakde._data.mixed.inference import has_few_values, infer_kind
from gakde._data.mixed.relations import find_relations
from gakde._data.mixed.tally import Tally
from gakde._data.mixed.warp import Warp
from gakde._data.observations import Observations
from gakde._data.table import Table
from gakde._fit.adaptive.stages import FreeFit, fit_mixture
from gakde._fit.warped.candidates import suggest_warps
from gakde._fit.warped.masses import normalize_kernels
from gakde._fit.warped.warp_choice import Plan, choose_warps
from gakde._model.tabular.table_kernels import TableKernels
from gakde._progress import Monitor, Progress, warn_caller
from gakde._typing import Floats
from gakde.columns import Category, Integer, Kind, Periodic
from gakde.exceptions import DegenerateDataWarning

if TYPE_CHECKING:
    from numpy.random import Generator

# A plan of warps is judged on this many rows, by a search that stops at this many kernels.
TRIAL_ROWS, TRIAL_KERNELS = 4_000, 10
HEAVY_SHARE = 1.0
# A periodic column is cut open at a place that varies from row to row, by this share of the period.
SEAM_BLUR = 0.08


class TableFit(NamedTuple):
    """The kernels, and the held-out score of each size, in the table's units."""

    kernels: TableKernels
    size_scores: dict[int, float]


class Column(NamedTuple):
    """A codec whose warp is yet to be chosen, and the values that the warp will get."""

    codec: Codec
    rest: Tally | None = None


def fit_table(
    table: Table,
    observations: Observations,
    budget: int | None,
    rng: "Generator",
    monitor: Monitor,
    n_threads: int,
) -> TableFit:
    """Fit a table that `read_table` made."""
    n_rows, cells = observations.effective_rows, observations.rows.values
    counts = observations.rows.weights * (n_rows / observations.rows.weights.sum())
    repeats = np.bincount(observations.places, minlength=len(cells)).astype(float)
    columns = [
        _describe_column(kind, values, counts, repeats)
        for kind, values in zip(table.schema.kinds, cells.T, strict=True)
    ]
    if blank := [j for j, column in enumerate(columns) if column.codec.is_blank]:
        warn_caller(
            f"X holds only gaps in {', '.join(describe_column(j, table.names) for j in blank)}. "
            "The model will ignore what is there, and cannot fill it. Drop what is empty.",
            DegenerateDataWarning,
        )
    rare = 0.5 / (max(n_rows, 10) + 1)
    plan = _choose_plan(columns, observations, rare, rng, monitor, n_threads)
    problem = _encode(columns, plan, observations, rare, rng)
    fit = problem.fit(budget, rng, monitor, n_threads)

    codecs = problem.encoding.codecs
    chances = [np.ones((len(fit.weights), 1))] * len(codecs)
    blocks = np.split(fit.chances, np.cumsum(problem.encoding.levels), axis=1)
    for column, block in zip(problem.encoding.coded, blocks, strict=False):
        # A level or point that was declared but never seen is as rare as a new one.
        unseen = ~np.isin(np.arange(block.shape[1]), problem.codes(column))
        block = np.where(unseen, rare / max(1, unseen.sum()), np.maximum(block, rare**2))
        chances[column] = block / block.sum(axis=1, keepdims=True)
    whole = [j for j, codec in enumerate(codecs) if codec.whole]
    kernels = TableKernels(
        codecs,
        fit.weights,
        fit.centers,
        fit.covariances,
        np.ones_like(fit.centers),
        tuple(chances),
        rare,
        find_relations(cells[observations.places], whole),
    )
    return TableFit(normalize_kernels(kernels), fit.size_scores)


def _describe_column(kind: Kind | None, cells: Floats, counts: Floats, repeats: Floats) -> Column:
    if isinstance(kind, Category):
        return Column(Codec.of_category(kind))
    tally = Tally.of(cells, counts, repeats, None if kind is None else isinstance(kind, Integer))
    declared, kind = kind is not None, kind or infer_kind(tally)
    points = np.array(getattr(kind, "points", None) or (), float)
    rest = tally.only(~np.isin(tally.values, points))
    if tally.whole and len(rest):
        heavy = rest.counts > HEAVY_SHARE * rest.total
        points, rest = np.union1d(points, rest.values[heavy]), rest.only(~heavy)
    if tally.whole and len(rest) and has_few_values(rest):
        return Column(Codec(kind, np.union1d(points, rest.values), None, declared))
    if not len(rest):
        return Column(Codec(kind, points, None, declared))
    return Column(Codec(kind, points, Warp.identity(), declared), rest)


def _choose_plan(
    columns: Sequence[Column],
    observations: Observations,
    rare: float,
    rng: "Generator",
    monitor: Monitor,
    n_threads: int,
) -> Plan:
    options = {
        j: suggest_warps(
            rest, (codec.bounds[0] - codec.whole / 2, codec.bounds[1] + codec.whole / 2)
        )
        for j, (codec, rest) in enumerate(columns)
        if rest is not None and not isinstance(codec.kind, Periodic)
    }
    n_rows = observations.effective_rows
    if len(observations.places) > TRIAL_ROWS:
        some = observations.part(rng.permutation(len(observations.places)) < TRIAL_ROWS)
        # Thinning a series costs it little.
        thinned = min(n_rows, TRIAL_ROWS) if observations.dependent else some.effective_rows
        observations = replace(some, effective_rows=thinned)
    seed, scores = rng.integers(2**63), []

    def judge(plan: Plan) -> float:
        if monitor.stopped:
            return -np.inf
        same = np.random.default_rng(seed)  # every plan gets the same folds
        quick = Monitor(lambda progress: progress.n_genes >= TRIAL_KERNELS, False)
        fit = _encode(columns, plan, observations, rare, same).fit(None, same, quick, n_threads)
        scores.append(max(fit.size_scores.values()))
        monitor.report(Progress("warps", len(scores), len(fit.weights), max(scores)), 4)
        return scores[-1]

    cells = observations.rows.values.copy()
    for (codec, _), column in zip(columns, cells.T, strict=True):
        column[np.isin(column, codec.points)] = np.nan
    return choose_warps(options, cells, n_rows, judge)


class Encoded(NamedTuple):
    """The engine's rows, and what turns their mean log-density into the table's."""

    encoding: Encoding
    observations: Observations
    log_unit: float

    def codes(self, column: int) -> Floats:
        """Return a coded column's codes."""
        place = len(self.encoding.warped) + self.encoding.coded.index(column)
        return self.observations.rows.values[:, place]

    def fit(
        self, budget: int | None, rng: "Generator", monitor: Monitor, n_threads: int
    ) -> FreeFit:
        """Run the adaptive fit."""
        rows = self.observations.rows.values
        if not rows.size:  # every column is constant
            return FreeFit(
                np.ones(1), np.empty((1, 0)), np.empty((1, 0, 0)), np.empty((1, 0)), {1: 0.0}
            )
        table = Table(rows, None, None, self.encoding.levels)
        fit = fit_mixture(
            table, self.observations, budget, rng, monitor, n_threads, keep_average=True
        )
        scores = {size: score + self.log_unit for size, score in fit.size_scores.items()}
        return fit._replace(size_scores=scores)


def _encode(
    columns: Sequence[Column], plan: Plan, observations: Observations, rare: float, rng: "Generator"
) -> Encoded:
    """Encode each entry, with a warped value moved to somewhere in its cell.

    The engine allows for one step of rounding in each column, and a warp makes the cells unequal.
    """
    codecs = tuple(
        replace(column.codec, warp=plan[j].warp) if j in plan else column.codec
        for j, column in enumerate(columns)
    )
    encoding = Encoding(codecs, tuple(j for j, c in enumerate(codecs) if c.n_codes > 1), rare)
    places, weights = observations.places, observations.weights
    cells = observations.rows.values[places]
    rows, logs = encoding.encode(cells)
    for slot, column in enumerate(encoding.warped):
        codec, rest, seen = codecs[column], columns[column].rest, ~np.isnan(rows[:, slot])
        assert codec.warp is not None
        assert rest is not None
        noise = rng.random(seen.sum())
        if codec.period:
            rows[seen, slot] = _unwrap(rows[seen, slot], weights[seen], codec.period, noise)
        elif not codec.warp.is_linear and rest.is_rounded:
            values, (lower, upper) = cells[seen, column], codec.bounds
            which = np.searchsorted(rest.values, values)
            margin = codec.whole / 2
            starts, ends = (
                edges[which].clip(lower - margin, upper + margin) for edges in rest.cells
            )
            moved = starts + noise * (ends - starts)
            rows[seen, slot] = codec.warp.forward(moved)
            logs[seen] += np.log(codec.warp.scale(values) / codec.warp.scale(moved))
    entries = Rows(rows, weights, observations.rows.numbers[places])
    moved_observations = replace(observations, rows=entries, places=np.arange(len(places)))
    return Encoded(encoding, moved_observations, float((weights * logs).sum() / weights.sum()))


def _unwrap(angles: Floats, weights: Floats, period: float, noise: Floats) -> Floats:
    """Cut the circle where it is emptiest. A blurred cut leaves no edge, and wrapping undoes it."""
    from scipy.special import ndtri

    places = np.arange(48) * period / 48
    counts = np.bincount((angles % period / period * 48).astype(np.intp) % 48, weights, 48)
    nearness = np.exp(4 * np.cos(2 * np.pi * (places[:, None] - places) / period))
    cuts = places[(nearness * counts).sum(axis=1).argmin()] + SEAM_BLUR * period * ndtri(noise)
    return np.asarray(angles - period * np.floor((angles - cuts) / period))
