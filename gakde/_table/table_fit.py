"""From a table's cells to its density."""

from typing import NamedTuple

import numpy as np

from gakde._density.density import Density
from gakde._progress import ProgressReporter
from gakde._rows.observations import Observations
from gakde._rows.sampling import sample_rows
from gakde._rows.table import Table
from gakde._schema.field import Field
from gakde._schema.relation_search import find_relations
from gakde._schema.warp import Warp
from gakde._table.design_stages import choose_design
from gakde._table.extensions import with_derived_fields, with_indicators
from gakde._table.field_choice import FieldChoice, describe_fields
from gakde._table.kernel_search import fit_kernels
from gakde._table.recalibration import recalibrate
from gakde._table.training import Design, Trainer, rare_probability, resolve
from gakde._typing import Generator, Indices
from gakde.columns import Real

# The kernels learn from a sample of this many rows, of this share of all, or of so many rows for
# each kernel that the user allows, whichever is most.
SAMPLE_ROWS, SAMPLE_SHARE, ROWS_PER_KERNEL = 50_000, 0.1, 2_000
BLANK = FieldChoice(Field(Real(), np.empty(0), None, True), None)


class TableFit(NamedTuple):
    """The density, and the validation score of each size, in the table's units."""

    density: Density
    size_scores: dict[int, float]
    folds: list[tuple[Indices, Density]]  # entries, each lot with a density that has not seen it


def fit_table(
    table: Table,
    observations: Observations,
    budget: int | None,
    rng: Generator,
    reporter: ProgressReporter,
    n_threads: int,
    n_folds: int = 0,
) -> TableFit:
    """Set the derived fields aside, choose a design, fit its kernels, and bring those back."""
    reporter.n_stages = 3
    choices = describe_fields(table, observations, n_threads)
    fields, rare = [choice.field for choice in choices], rare_probability(observations)
    share = int(SAMPLE_SHARE * len(observations.indices))
    n_rows = max(SAMPLE_ROWS, share, ROWS_PER_KERNEL * (budget or 0))
    n_folds *= len(observations.indices) <= n_rows
    observations = sample_rows(observations, n_rows, rng, fields)
    rows = observations.rows
    relations = find_relations(
        rows.values[observations.indices], observations.weights, fields, rare
    )
    derived = {one.fields[-1]: _as_derived(choices[one.fields[-1]]) for one in relations}
    design = Design(tuple(BLANK if j in derived else one for j, one in enumerate(choices)))

    trainer = choose_design(design, observations, rng, reporter, n_threads)
    trainer.learn_from(observations)
    size_scores, folds = fit_kernels(trainer, budget, n_folds, rng, reporter)

    def finish(own: Trainer) -> Density:
        cells, weights = own.observations.rows.values[own.observations.indices], own.weights
        density = recalibrate(own.density(), own.design.choices, cells, weights, n_threads)
        if relations:
            density = resolve(with_derived_fields(density, derived, relations, rng), rng, derived)
        return with_indicators(density, cells, weights, rng)

    return TableFit(
        finish(trainer), size_scores, [(entries, finish(own)) for entries, own in folds]
    )


def _as_derived(choice: FieldChoice) -> Field:
    """Return the field with one number for all its values."""
    field = choice.unwarped
    number = FieldChoice(
        Field(field.kind, np.empty(0), Warp.identity(), field.declared), choice.profile
    )
    return number.warped(number.warps.log).field
