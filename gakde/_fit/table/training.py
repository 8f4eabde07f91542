"""Fits one design to a table's rows, by stochastic EM.

Each round draws what the rows leave open: missing codes, and where in its step each latent number
lies. Given those it chooses the forest and estimates the shifts. The compiled EM then fits the
kernels, to the numbers less their shifts and to each code's entry in its table.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gakde._data.dependence.observations import Observations
from gakde._data.distinct import Rows
from gakde._data.measures import measure_columns
from gakde._fit.adaptive.standardized import StandardTable
from gakde._fit.table.field_choice import FieldChoice
from gakde._fit.table.forest_choice import (
    CodedRows,
    best_forest,
    edge_gains,
    is_shared,
    shared_table,
)
from gakde._fit.table.shift_estimation import estimate_shifts
from gakde._mixture.kernels import Kernels, as_conditional, join, join_tables
from gakde._mixture.splitting import grow
from gakde._mixture.structure import Structure
from gakde._model.density import Density
from gakde._schema.encoder import Encoder
from gakde._schema.field import Field
from gakde._typing import Floats, Indices

if TYPE_CHECKING:
    from numpy.random import Generator

# Steps of EM at the end of a round.
ROUND_STEPS = 4
# The forest is chosen on at most this many rows.
FOREST_ROWS = 12_000
# A step is integrated if it is wider than this many of any kernel's conditional deviations. The
# heights at narrower ones sum to 1 within 1e-12, by Poisson's summation formula.
WIDEST_EXACT = 0.8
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
        self, design: Design, observations: Observations, rng: "Generator", n_threads: int
    ) -> None:
        self.design, self._rng, self._n_threads = design, rng, n_threads
        fields = [choice.field for choice in design.choices]
        rare = 0.5 / (max(observations.effective_rows, 10) + 1)
        self.encoder = Encoder(tuple(fields), rare, len(design.one_hot))
        self.learn_from(observations)
        self._start()

    def learn_from(self, observations: Observations) -> None:
        """Go on with other rows."""
        self._observations, weights = observations, observations.weights
        self.cells = observations.rows.values[observations.indices]
        self.weights = weights * (observations.local_rows / weights.sum())
        rare = 0.5 / (max(observations.effective_rows, 10) + 1)
        self.encoder = replace(self.encoder, rare=rare)
        rows = self._encode(self.encoder)
        self._seen = np.nan_to_num(rows[:, self.encoder.first_code :], nan=-1).astype(np.intp)

    def density(self) -> Density:
        """Return the present model."""
        return resolve(Density(self.encoder, self.kernels, self.structure), self._rng)

    def mean_log_jacobian(self) -> float:
        """Return what turns the mean log-density of EM's rows into that of the cells."""
        fields = tuple(replace(field, censored=False) for field in self.encoder.fields)
        logs = replace(self.encoder, fields=fields).encode(self.cells, self._n_threads)[1]
        for child, table in self.structure.shared.items():
            logs += np.log(
                table[self.codes[:, self.structure.parents[child]], self.codes[:, child]]
            )
        return float(np.average(logs, weights=self.weights))

    def complete(self) -> None:
        """Draw each row's kernel, its missing codes and its latent numbers."""
        density = self.density()
        rows, first = self._encode(density.encoder), self.encoder.first_code
        self.owners = density.scorer.draw_codes(rows, self._rng, self._n_threads)
        self.codes = rows[:, first:].astype(np.intp)
        # A step that is narrow enough to be scored by its height has room for a draw all the same.
        fields = tuple(replace(field, widest_exact=0.0) for field in density.encoder.fields)
        rows = self._encode(replace(density.encoder, fields=fields), jitter=True)
        rows[:, first:] = self.codes
        numbers = density.scorer.draw_numbers(rows, self.owners, self._rng, self._n_threads)
        self._numbers = np.where(np.isnan(rows[:, : numbers.shape[1]]), np.nan, numbers)

    def choose_forest(self) -> None:
        """Choose the edges given the rows' kernels, and start each table from its counts."""
        n_codes, stride = self.codes.shape[1], 1 + len(self.codes) // FOREST_ROWS
        n_levels, gains = self.structure.n_levels, np.full((n_codes, n_codes), -np.inf)
        rows = CodedRows(self._seen, n_levels, self.weights, self.owners)
        some = CodedRows(
            self._seen[::stride], n_levels, self.weights[::stride], self.owners[::stride]
        )
        flags = {
            self.encoder.codes[field]: hidden
            for hidden, group in enumerate(self.design.one_hot, len(self.encoder.codes))
            for field in group
        }
        for child in range(n_codes):
            if child in flags:
                gains[flags[child], child] = 1e9
            elif self.design.has_forest:
                gains[:, child] = edge_gains(some, child)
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
        entries = structure.entries(np.where((self._seen >= 0) | is_needed, self.codes, np.nan))
        each = np.arange(len(residuals))
        rows = Rows(np.hstack([residuals, entries]), self._observations.weights, each)
        observations = replace(self._observations, rows=rows, indices=each)
        measures = measure_columns(residuals, None, self._n_threads, warn=False)
        return StandardTable(observations, measures, structure.shapes, self._rng, self._n_threads)

    def take_kernels(self, kernels: Kernels, data: StandardTable, background: bool = True) -> None:
        """Adopt kernels in the standard units of `data`."""
        kernels = data.in_table_units(join([kernels, data.background if background else None]))
        kernels = _within_range(kernels, self._residuals())
        # The background is broad in every number, however closely others or the shifts predict it.
        spreads = measure_columns(self._numbers, None, self._n_threads, warn=False).scale
        kernels.covariances[kernels.is_background] += np.diag(spreads**2)
        probabilities = as_conditional(kernels.probabilities, self.structure.shapes)
        self.kernels = kernels._replace(probabilities=probabilities)

    def run_round(self, size: int, forest: bool = True) -> None:
        """Refit the structure, and then the kernels, which split until they are `size`."""
        if not (self.encoder.numbers or self.encoder.codes):  # every field is constant
            return
        self.complete()
        if forest and (self.design.has_forest or self.design.one_hot):
            self.choose_forest()
        self.estimate_shifts()
        data = self.standardized()
        rows, kernels = data.everything, data.in_standard_units(self.kernels.body)
        if kernels.size < size:
            kernels = grow(rows, rows.improve(kernels, 2, retune=True), size, self._rng)
        kernels = rows.improve(kernels, ROUND_STEPS, retune=True, background=data.background)
        self.take_kernels(kernels, data)

    def grow_anew(self, size: int, n_tries: int) -> Kernels:
        """Return other kernels for the same structure, split from one on a new completion."""
        self.complete()
        data = self.standardized()
        start = data.background._replace(is_background=np.zeros(1, bool)).normalized()
        rows = data.everything
        return data.in_table_units(grow(rows, rows.improve(start, 1), size, self._rng, n_tries))

    def _residuals(self) -> Floats:
        shifts = self.structure.total_shifts(self.codes, self._numbers.shape[1])
        return np.asarray(self._numbers - shifts)

    def _encode(self, encoder: Encoder, jitter: bool = False) -> Floats:
        """Return the rows, with each one-hot group's code: its set flag, or the last for none."""
        cells = self.cells.copy() if jitter else self.cells
        for j, choice in enumerate(self.design.choices) if jitter else ():
            _jitter_ties(cells[:, j], choice, self._rng)
        rows = encoder.encode(cells, self._n_threads)[0]
        codes = rows[:, encoder.first_code :]
        for hidden, group in enumerate(self.design.one_hot, len(encoder.codes)):
            flags = codes[:, [encoder.codes[field] for field in group]]
            is_set = np.column_stack([flags == 1, flags.sum(axis=1) == 0])
            codes[:, hidden] = np.where(is_set.any(axis=1), is_set.argmax(axis=1), np.nan)
        return rows

    def _start(self) -> None:
        """Begin with one kernel in which all is independent."""
        fields = tuple(
            _cut_open(field, self.cells[:, j], self.weights) if field.period else field
            for j, field in enumerate(self.encoder.fields)
        )
        self.encoder, d = replace(self.encoder, fields=fields), len(self.encoder.numbers)
        heights = tuple(replace(field, censored=False) for field in fields)
        numbers = self._encode(replace(self.encoder, fields=heights))[:, :d]
        measures = measure_columns(numbers, None, self._n_threads, warn=False)
        n_levels = [fields[j].n_codes for j in self.encoder.codes]
        n_levels += [len(group) + 1 for group in self.design.one_hot]
        self.structure = Structure.independent(n_levels, d)
        rows = CodedRows(self._seen, n_levels, self.weights, np.zeros(len(numbers), np.intp))
        tables = join_tables([shared_table(rows, -1, code) for code in range(len(n_levels))], 1)
        gaussian = measures.location[None], np.diag(measures.scale**2)[None]
        self.kernels = Kernels.finished(np.ones(1), *gaussian, tables)


def resolve(density: Density, rng: "Generator", only: Collection[int] | None = None) -> Density:
    """Tell each field which of its steps to integrate, and how far the kernels pass its bounds."""
    encoder, fields = density.encoder, list(density.encoder.fields)
    covariances = density.kernels.body.covariances
    scales = np.sqrt(np.einsum("kjj->kj", covariances))
    correlations = covariances / scales[:, :, None] / scales[:, None]
    deviations = scales / np.sqrt(np.abs(np.einsum("kjj->kj", np.linalg.inv(correlations))))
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


def _jitter_ties(cells: Floats, choice: FieldChoice, rng: "Generator") -> None:
    """Spread values that were rounded, though to no step, over the cells that the warp expects."""
    field, rest = choice.field, choice.rest
    if rest is None or field.step or choice.candidate.warp.is_linear or not rest.is_rounded:
        return
    rows: Indices = np.flatnonzero(np.isin(cells, rest.values))
    starts, ends = np.clip(rest.cells, *field.bounds)[:, np.searchsorted(rest.values, cells[rows])]
    cells[rows] = starts + rng.random(len(rows)) * (ends - starts)


def _cut_open(field: Field, angles: Floats, weights: Floats) -> Field:
    """Let a periodic field's numbers start opposite their mean direction."""
    seen = ~np.isnan(angles)
    arrows = weights[seen] * np.exp(2j * np.pi * (angles[seen] - field.bounds[0]) / field.period)
    return replace(field, phase=float(np.angle(-arrows.sum()) / (2 * np.pi) * field.period))
