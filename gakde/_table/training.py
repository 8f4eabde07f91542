"""Fits one design to a table's rows, by stochastic EM.

Each round draws what the rows leave open: missing codes, and where in its step each latent number
lies. Given those it chooses the forest and estimates the shifts. The compiled EM then fits the
kernels, to the numbers less their shifts and to each code's entry in its table.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gakde._density.density import Density
from gakde._density.kernels import Kernels, Structure, as_conditional, join, join_tables
from gakde._engine.runtime import in_parallel, threads_for
from gakde._engine.table_scorer import exact_rows
from gakde._rows.distinct import Rows
from gakde._rows.measures import measure_columns
from gakde._rows.observations import Observations
from gakde._schema.encoder import Encoder
from gakde._schema.field import Field
from gakde._search.standardized import StandardTable
from gakde._table.field_choice import FieldChoice
from gakde._table.forest_choice import (
    CodedRows,
    best_forest,
    edge_gains,
    is_shared,
    shared_table,
)
from gakde._table.shift_estimation import estimate_shifts
from gakde._typing import Floats, Generator, Indices

# Steps of EM at the end of a round.
ROUND_STEPS = 4
# The forest is chosen on at most this many rows, or more while they have so many pairs of codes.
FOREST_ROWS, FOREST_PAIRS = 12_000, 10**7
# A step is integrated if it is wider than this many of any kernel's conditional deviations. The
# heights at narrower ones sum to 1 within 1e-12, by Poisson's summation formula.
WIDEST_EXACT = 0.8
# In training, a number may have been reflected if it is within this many deviations of a bound.
REFLECTED = 2.0
# The kernels' reach past a bound is twice that of the farthest of this many draws.
# It is 0 if no more than so few of them pass it.
REACH_DRAWS, STRAY_DRAWS = 4_096, 2


@dataclass(frozen=True)
class Design:
    """All that the stages choose."""

    choices: tuple[FieldChoice, ...]
    one_hot: tuple[tuple[int, ...], ...] = ()  # groups of flags, of which at most one is set
    has_forest: bool = False
    has_shifts: bool = False


class Trainer:
    """Holds the present `kernels`, in the latent numbers' units, and their `structure`."""

    kernels: Kernels
    structure: Structure

    def __init__(
        self, design: Design, observations: Observations, rng: Generator, n_threads: int
    ) -> None:
        self.design, self._rng, self._n_threads = design, rng, n_threads
        values, weights = observations.rows.values, observations.rows.weights
        fields = tuple(
            _for_training(choice.field, values[:, j], weights)
            for j, choice in enumerate(design.choices)
        )
        self.encoder = Encoder(fields, rare_probability(observations), len(design.one_hot))
        self.learn_from(observations)
        self._start()

    def learn_from(self, observations: Observations) -> None:
        """Go on with other rows. Each latent number starts anywhere in its step."""
        self.observations, weights = observations, observations.weights
        self.weights = weights * (observations.local_rows / weights.sum())
        self.encoder = replace(self.encoder, rare=rare_probability(observations))
        rows, logs = self._encode(observations.rows.values[observations.indices])
        d = len(self.encoder.numbers)
        self._steps, self._seen = rows[:, : 3 * d], rows[:, 3 * d :]
        # A censored step is infinite, but starts within its bound.
        fields = [self.encoder.fields[j] for j in self.encoder.numbers]
        edges = np.reshape([field.latent_edges for field in fields], (d, 2))
        lows, highs = rows[:, :d], rows[:, d : 2 * d]
        lows = np.where(np.isinf(lows), edges[:, 0], lows)
        widths = np.where(np.isinf(highs), edges[:, 1], highs) - lows
        self._jittered = self._numbers = lows + widths * self._rng.random(lows.shape)
        logs += np.log(widths, out=np.zeros(widths.shape), where=widths > 0).sum(axis=1)
        self._log_jacobian = float(np.average(logs, weights=weights))
        self._measures = measure_columns(self._numbers, None, self._n_threads, warn=False)

    @property
    def is_constant(self) -> bool:
        """Whether no field varies, so that there is nothing to fit."""
        return not (self.encoder.numbers or self.encoder.codes)

    def density(self) -> Density:
        """Return the present model."""
        return resolve(Density(self.encoder, self.kernels, self.structure), self._rng)

    def mean_log_jacobian(self) -> float:
        """Return what turns the mean log-density of EM's rows into that of the cells."""
        logs = np.zeros(len(self.codes))
        for child, table in self.structure.shared.items():
            logs += np.log(
                table[self.codes[:, self.structure.parents[child]], self.codes[:, child]]
            )
        return self._log_jacobian + float(np.average(logs, weights=self.weights))

    def complete(self) -> None:
        """Draw each row's kernel and missing codes, and then its numbers: one sweep of Gibbs."""
        kernels, d = self.kernels, len(self.encoder.numbers)
        scorer = Density(self.encoder, kernels, self.structure).scorer
        rows = np.hstack([exact_rows(self._numbers), self._seen])
        self.owners = scorer.draw_codes(rows, self._rng, self._n_threads)
        self.codes = rows[:, 3 * d :].astype(np.intp)

        # A number is drawn again only if its step is wide for the row's kernel, or if it lies near
        # enough to a bound to have been reflected. Any other keeps its first draw.
        lows, highs, images = np.hsplit(self._steps, 3)
        deviations = _conditional_deviations(kernels.covariances)[self.owners]
        is_open, reaches = highs - lows > WIDEST_EXACT * deviations, REFLECTED * deviations
        periodic = [bool(self.encoder.fields[j].period) for j in self.encoder.numbers]
        is_near = (images != 0) & (np.abs(images) < np.where(periodic, np.inf, 2 * reaches))
        chosen = np.flatnonzero((is_open | is_near).any(axis=1))
        # Neighbours of one pattern share a factorisation.
        patterns = np.packbits(np.hstack([is_open | is_near, np.isnan(lows)])[chosen], axis=1)
        chosen = chosen[np.lexsort([chosen, *patterns.T])]
        rows, is_open, jittered = rows[chosen], is_open[chosen], self._jittered[chosen]
        rows[:, :d] = np.where(is_open, lows[chosen], jittered)
        rows[:, d : 2 * d] = np.where(is_open, highs[chosen], jittered)
        rows[:, 2 * d : 3 * d] = np.where(is_near[chosen], images[chosen], 0)
        drawn = scorer.draw_numbers(rows, self.owners[chosen], self._rng, self._n_threads)
        self._numbers = self._jittered.copy()
        self._numbers[chosen] = np.where(np.isnan(jittered), np.nan, drawn)

    def choose_forest(self) -> None:
        """Choose the edges given the rows' kernels, and start each table from its counts."""
        n_rows, n_codes = self.codes.shape
        stride = 1 + n_rows // max(FOREST_ROWS, FOREST_PAIRS // (1 + n_codes**2))
        n_levels, gains = self.structure.n_levels, np.full((n_codes, n_codes), -np.inf)
        rows = self._coded_rows()
        some = CodedRows(
            rows.codes[::stride], n_levels, self.weights[::stride], self.owners[::stride]
        )
        flags = {
            self.encoder.codes[field]: hidden
            for hidden, group in enumerate(self.design.one_hot, len(self.encoder.codes))
            for field in group
        }
        free = [child for child in range(n_codes) if self.design.has_forest and child not in flags]
        n_threads = threads_for(some.codes.size / 4, self._n_threads)
        found = in_parallel(partial(edge_gains, some), free, n_threads)
        gains[:, free] = np.reshape(found, (len(free), n_codes)).T
        gains[list(flags.values()), list(flags)] = 1e9
        parents = best_forest(gains)
        shared = {
            child: shared_table(rows, parent, child)
            for child, parent in enumerate(parents)
            if child in flags or is_shared(n_levels, parent, child)
        }
        self.structure = replace(self.structure, parents=tuple(parents), shared=shared)
        k = self.kernels.size
        tables = [
            rows.counts(parents[child], child, k) + shared_table(rows, parents[child], child)
            for child in self.structure.own
        ]
        probabilities = as_conditional(join_tables(tables, k), self.structure.shapes)
        self.kernels = self.kernels._replace(probabilities=probabilities)

    def estimate_shifts(self) -> None:
        """Move the shifts one step toward their best, given the rows' kernels."""
        if self.design.has_shifts and self.encoder.numbers:
            n_levels = self.structure.n_levels[: len(self.encoder.codes)]
            # A code with few levels goes first, so that one nested in it adds only what is left.
            order = np.argsort(n_levels, kind="stable").tolist()
            rows = self.owners, self.codes, self._residuals(), self.weights
            shifts = estimate_shifts(self.structure.shifts, order, self.kernels, *rows)
            self.structure = replace(self.structure, shifts=shifts)

    def standardized(self) -> StandardTable:
        """Return the completed rows as EM takes them."""
        structure, residuals = self.structure, self._residuals()
        # EM itself can sum out a missing code on which nothing depends.
        is_needed = np.isin(
            np.arange(self.codes.shape[1]), (*structure.parents, *structure.shifting)
        )
        entries = structure.entries(np.where(is_needed, self.codes, self._seen))
        each = np.arange(len(residuals))
        rows = Rows(np.hstack([residuals, entries]), self.observations.weights, each)
        observations = replace(self.observations, rows=rows, indices=each)
        shapes = structure.shapes
        return StandardTable(observations, self._measures, shapes, self._rng, self._n_threads)

    def take_kernels(self, kernels: Kernels, data: StandardTable) -> None:
        """Adopt kernels in the standard units of `data`."""
        kernels = _within_range(data.in_table_units(kernels), self._residuals())
        probabilities = as_conditional(kernels.probabilities, self.structure.shapes)
        self.kernels = kernels._replace(probabilities=probabilities)

    def refit_structure(self, forest: bool) -> tuple[StandardTable, Kernels]:
        """Complete the rows and refit the structure. Return the rows and kernels for EM."""
        self.complete()
        if forest and (self.design.has_forest or self.design.one_hot):
            self.choose_forest()
        elif shared := self.structure.shared:
            rows, parents = self._coded_rows(), self.structure.parents
            shared = {child: shared_table(rows, parents[child], child) for child in shared}
            self.structure = replace(self.structure, shared=shared)
        self.estimate_shifts()
        data = self.standardized()
        return data, data.in_standard_units(self.kernels.body)

    def refit_kernels(self, data: StandardTable, kernels: Kernels) -> None:
        """Adopt these kernels after some steps of EM."""
        kernels = data.everything.improve(kernels, ROUND_STEPS, background=data.background)
        self.take_kernels(join([kernels, data.background]), data)

    def run_round(self, forest: bool) -> None:
        """Refit the structure, with a new forest or the same, and then the kernels."""
        self.refit_kernels(*self.refit_structure(forest))

    def _coded_rows(self) -> CodedRows:
        seen = np.where(np.isnan(self._seen), -1, self.codes)
        return CodedRows(seen, self.structure.n_levels, self.weights, self.owners)

    def _residuals(self) -> Floats:
        shifts = self.structure.total_shifts(self.codes, self._numbers.shape[1])
        return np.asarray(self._numbers - shifts)

    def _encode(self, cells: Floats) -> tuple[Floats, Floats]:
        """Encode the cells, with each one-hot group's code: its set flag, or the last for none."""
        encoder = self.encoder
        for j, choice in enumerate(self.design.choices):
            _jitter_ties(cells[:, j], choice, self._rng)
        rows, logs = encoder.encode(cells, self._n_threads)
        codes = rows[:, encoder.first_code :]
        for hidden, group in enumerate(self.design.one_hot, len(encoder.codes)):
            flags = codes[:, [encoder.codes[field] for field in group]]
            is_set = np.column_stack([flags == 1, flags.sum(axis=1) == 0])
            codes[:, hidden] = np.where(is_set.any(axis=1), is_set.argmax(axis=1), np.nan)
        return rows, logs

    def _start(self) -> None:
        """Begin with one kernel in which all is independent."""
        fields, d, measures = self.encoder.fields, len(self.encoder.numbers), self._measures
        n_levels = [fields[j].n_codes for j in self.encoder.codes]
        n_levels += [len(group) + 1 for group in self.design.one_hot]
        self.structure = Structure.independent(n_levels, d)
        seen = np.nan_to_num(self._seen, nan=-1).astype(np.intp)
        self.codes = np.maximum(seen, 0)
        rows = CodedRows(seen, n_levels, self.weights, np.zeros(len(seen), np.intp))
        tables = join_tables([shared_table(rows, -1, code) for code in range(len(n_levels))], 1)
        gaussian = measures.location[None], np.diag(measures.scale**2)[None]
        self.kernels = Kernels.of(np.ones(1), *gaussian, tables)


def resolve(density: Density, rng: Generator, only: Collection[int] | None = None) -> Density:
    """Tell each field which of its steps to integrate, and how far the kernels pass its bounds."""
    encoder, fields = density.encoder, list(density.encoder.fields)
    deviations = _conditional_deviations(density.kernels.body.covariances)
    numbers = None
    for j, index in encoder.numbers.items():
        if only is not None and j not in only:
            continue
        field, reach = fields[j], (fields[j].period / 2, fields[j].period / 2)
        if not (field.period or field.censored or np.isinf(field.bounds).all()):
            if numbers is None:
                nothing = encoder.encode(np.full((REACH_DRAWS, len(fields)), np.nan))[0]
                draws = density.scorer.draw(nothing, rng)
                numbers = draws.numbers[~density.kernels.is_background[draws.kernels]]
            low, high = field.latent_edges
            reach = _reach(low - numbers[:, index]), _reach(numbers[:, index] - high)
        widest = float(WIDEST_EXACT * deviations[:, index].min())
        fields[j] = replace(field, widest_exact=widest, reach=reach)
    return replace(density, encoder=replace(encoder, fields=tuple(fields)))


def _conditional_deviations(covariances: Floats) -> Floats:
    """Return each kernel's standard deviation of each number, given the others."""
    scales = np.sqrt(np.einsum("kjj->kj", covariances))
    precisions = np.linalg.inv(covariances / scales[:, :, None] / scales[:, None])
    return np.asarray(scales / np.sqrt(np.abs(np.einsum("kjj->kj", precisions))))


def rare_probability(observations: Observations) -> float:
    """Return the probability of what the fit has not seen: that of half a row."""
    return 0.5 / (max(observations.effective_rows, 10) + 1)


def _within_range(kernels: Kernels, numbers: Floats) -> Kernels:
    """Where a kernel has strayed from a number's range, give it the number's own mean and variance.

    A kernel on a few outliers that all lack a number has only an extrapolation for it.
    """
    missing = np.isnan(numbers)
    for j in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
        seen = numbers[~missing[:, j], j]
        distances = np.abs(kernels.centers[:, j] - seen.mean())
        strayed = np.maximum(distances, np.sqrt(kernels.covariances[:, j, j])) > np.ptp(seen)
        strayed &= ~kernels.is_background & (seen.var() > 0)
        kernels.covariances[strayed, j] = kernels.covariances[strayed, :, j] = 0
        kernels.centers[strayed, j], kernels.covariances[strayed, j, j] = seen.mean(), seen.var()
    return kernels


def _reach(overshoots: Floats) -> float:
    return 2 * float(overshoots.max()) if (overshoots > 0).sum() > STRAY_DRAWS else 0.0


def _jitter_ties(cells: Floats, choice: FieldChoice, rng: Generator) -> None:
    """Spread values that were rounded, though to no step, over the cells that the warp expects."""
    field, rest = choice.field, choice.rest
    if rest is None or field.step or choice.candidate.warp.is_linear or not rest.is_rounded:
        return
    rows: Indices = np.flatnonzero(np.isin(cells, rest.values))
    starts, ends = np.clip(rest.cells, *field.bounds)[:, np.searchsorted(rest.values, cells[rows])]
    cells[rows] = starts + rng.random(len(rows)) * (ends - starts)


def _for_training(field: Field, cells: Floats, weights: Floats) -> Field:
    """Return the field in which every step is an interval, and every number has its image."""
    if field.warp is None:
        return field
    if field.period:  # its numbers start opposite their mean direction
        seen = ~np.isnan(cells)
        arrows = weights[seen] * np.exp(2j * np.pi * (cells[seen] - field.bounds[0]) / field.period)
        phase = float(np.angle(-arrows.sum()) / (2 * np.pi) * field.period)
        return replace(field, phase=phase, widest_exact=0.0, reach=(field.period / 2,) * 2)
    below, above = np.where(np.isinf(field.bounds) | field.censored, 0, np.inf).tolist()
    return replace(field, widest_exact=0.0, reach=(below, above))
