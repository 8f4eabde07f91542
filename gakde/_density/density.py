"""The density on cells that every mixture presents: an encoder, kernels, and their structure.

A row's way to its score is `_engine/include/density.h`. The relations take out the cells that
follow from others, the encoder turns the rest into numbers and codes, and the scorer sums the
kernels. Every other query is made of that one sum, or of its terms.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gakde._density.kernels import Kernels, Structure
from gakde._engine import table as table_loops
from gakde._engine.record import Record
from gakde._engine.table_scorer import TableScorer
from gakde._schema.encoder import Encoder
from gakde._schema.field import Field
from gakde._schema.relations import Relation, Relations
from gakde._schema.warp import Warp
from gakde._typing import Floats
from gakde.columns import Real

PLAIN_FIELD = Field(Real(), np.empty(0), Warp.identity(), True)
# Explaining a row takes about as long as scoring it this many times.
EXPLAINING_COST = 10


@dataclass(frozen=True, eq=False)
class Density:
    """The distribution of the `visible` fields, where the others are `given` or summed out.

    So a marginal or a conditional is a view of the whole model, and cannot disagree with it. The
    public methods take and give the visible fields' cells. The queries work on `full_rows`.
    """

    encoder: Encoder
    kernels: Kernels
    structure: Structure
    relations: tuple[Relation, ...] = ()
    visible: tuple[int, ...] | None = None  # all fields by default
    given: Floats | None = None  # a full row, with NaN where a field is not given
    # What divides each kernel for each number that a row has. A `Folded` density has them, and so
    # has a table from a file of version 1, whose kernels were cut off at the bounds.
    masses: Floats | None = None

    @classmethod
    def plain(cls, centers: Floats, weights: Floats, covariances: Floats) -> "Density":
        """Return the density of Gaussians on fields that have no bound, point or warp."""
        d = centers.shape[1]
        encoder = Encoder((PLAIN_FIELD,) * d, rare=0.5)  # no value is ever rare
        kernels = Kernels.of(weights, centers, covariances)
        return cls(encoder, kernels, Structure.independent((), d))

    @cached_property
    def shown(self) -> list[int]:
        """The visible fields' indices."""
        return list(range(len(self.encoder.fields)) if self.visible is None else self.visible)

    @cached_property
    def fields(self) -> tuple[Field, ...]:
        """The visible fields."""
        return tuple(self.encoder.fields[j] for j in self.shown)

    @property
    def n_kernels(self) -> int:
        """The number of kernels."""
        return self.kernels.size

    @cached_property
    def equations(self) -> Relations:
        """The relations, ready to be solved."""
        return Relations(self.relations, self.encoder)

    @cached_property
    def scorer(self) -> TableScorer:
        """The compiled kernels."""
        kernels, encoder = self.kernels, self.encoder
        nodes = self.structure.nodes(kernels.probabilities)
        # Numbers that may be absent or inexact go last, so that rows share more of a factor.
        fields = [encoder.fields[j] for j in encoder.numbers]
        irregularity = [
            (j in self.equations.derived, field.censored, j in encoder.codes, any(field.reach))
            for j, field in zip(encoder.numbers, fields, strict=True)
        ]
        order = np.array(sorted(range(len(fields)), key=irregularity.__getitem__), np.intp)
        gaussians = kernels.centers, kernels.weights, kernels.covariances
        return TableScorer(*gaussians, nodes, order, self.masses)

    @cached_property
    def record(self) -> Record:
        """The whole density, not the view, as the core takes it."""
        encoder, relations, table = self.encoder.record, self.equations.record, self.scorer.record
        return Record("gk_density", {"encoder": encoder, "relations": relations, "table": table})

    def logpdf(self, cells: Floats, n_threads: int) -> Floats:
        """Return the log-density of each row's observed cells."""
        scores = self.log_joint(self.full_rows(cells), None, n_threads)
        return np.subtract(scores, self.log_given, out=scores)

    def logpdf_one(self, cells: list[float]) -> float:
        """Do what `logpdf` does for one row, with the least overhead."""
        if self.visible is not None:
            cells = self.full_rows(np.array([cells]))[0].tolist()
        return table_loops.logpdf_one(self.record, cells) - self.log_given

    def explain(self, cells: Floats, n_threads: int | None = None) -> Floats:
        """Return the surprise of every cell, and 0 for a missing one: see `surprise.h`."""
        full = self.full_rows(cells)
        surprises = np.empty(full.shape)
        for block, threads in self.scorer.calls(len(full), n_threads, EXPLAINING_COST):
            table_loops.explain(self.record, full[block], None, surprises[block], None, threads)
        return surprises if self.visible is None else surprises[:, self.shown]

    def explain_with_pattern(
        self, full: Floats, missing: NDArray[np.bool_], n_threads: int
    ) -> tuple[Floats, Floats]:
        """Return the cells' surprises, and -log P(each is `missing`, or not | the rest of its row).

        The second is 0 in a field that the fit never saw missing.
        """
        marks, (of_values, of_missing) = missing.astype(np.uint8, "C"), np.empty((2, *full.shape))
        for b, threads in self.scorer.calls(len(full), n_threads, EXPLAINING_COST):
            table_loops.explain(
                self.record, full[b], marks[b], of_values[b], of_missing[b], threads
            )
        return of_values, of_missing

    def select(self, fields: Sequence[int]) -> "Density":
        """Return the marginal of these fields, in this order."""
        return self.condition(np.full(len(self.fields), np.nan), fields)

    def condition(self, cells: Floats, others: Sequence[int]) -> "Density":
        """Return the distribution of the other fields, given one row's cells."""
        visible = tuple(self.shown[j] for j in others)
        view = replace(self, visible=visible, given=self.full_rows(cells[None])[0].copy())
        vars(view).update(scorer=self.scorer)
        if not np.isfinite(view.log_given):
            raise ValueError(
                "The values are too far from every kernel to condition on, or break a declared "
                "bound."
            )
        return view

    def full_rows(self, cells: Floats) -> Floats:
        """Return rows of all fields, with the given cells beside these visible ones."""
        if self.visible is None:
            return cells
        full = np.tile(self.given_row, (len(cells), 1))
        full[:, self.shown] = cells
        return full

    def pattern(self, cells: Floats, absent: Collection[int] = ()) -> Floats:
        """Return the rows' indicators, with NaN for each field that is hidden or `absent`."""
        pattern = np.full((len(cells), len(self.encoder.fields)), np.nan)
        told = [j for j in range(cells.shape[1]) if j not in absent]
        pattern[:, [self.shown[j] for j in told]] = np.isnan(cells[:, told])
        return pattern[:, self.encoder.indicated]

    def encode(
        self, full: Floats, pattern: Floats | None, n_threads: int = 1
    ) -> tuple[Floats, Floats]:
        """Return the engine's rows, and what must be added to their log-densities."""
        redundant: Floats | float = 0.0
        if self.relations:
            full, redundant = self.equations.reduce(full)
        rows, logs = self.encoder.encode(full, n_threads)
        if pattern is not None:
            rows[:, rows.shape[1] - pattern.shape[1] :] = pattern
        return rows, logs + redundant

    def log_joint(self, full: Floats, pattern: Floats | None, n_threads: int) -> Floats:
        """Return the log-density of full rows, and of their pattern if there is one."""
        logs = np.empty(len(full))
        for block, threads in self.scorer.calls(len(full), n_threads):
            patterns = None if pattern is None else np.ascontiguousarray(pattern[block])
            table_loops.cells_logpdf(self.record, full[block], patterns, logs[block], threads)
        return logs

    @cached_property
    def fill_values(self) -> dict[int, Floats]:
        """Each field's fill values, once a `FieldPredictive` has worked them out."""
        return {}

    @cached_property
    def given_row(self) -> Floats:
        """A full row that has only the given cells."""
        return np.full(len(self.encoder.fields), np.nan) if self.given is None else self.given

    @cached_property
    def log_given(self) -> float:
        """The log-density of the given cells."""
        return float(self.log_joint(self.given_row[None], None, 1)[0])
