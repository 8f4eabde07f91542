"""From a table's cells to its density."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gakde._data.dependence.observations import Observations
from gakde._data.table import Table
from gakde._fit.adaptive.averaging import average, search_ensemble
from gakde._fit.table.design_stages import choose_design
from gakde._fit.table.extensions import with_derived_fields, with_indicators
from gakde._fit.table.field_choice import FieldChoice, describe_fields
from gakde._fit.table.recalibration import recalibrate
from gakde._fit.table.relation_search import find_relations
from gakde._fit.table.training import Design, Trainer, resolve
from gakde._model.density import Density
from gakde._progress import Progress, ProgressReporter
from gakde._schema.field import Field
from gakde._schema.warp import Warp
from gakde.columns import Real

if TYPE_CHECKING:
    from numpy.random import Generator

# A mixture is noisy if a kernel has fewer rows than this, and so many more for each level.
NOISY_ROWS, ROWS_PER_LEVEL = 400, 100
# It is then averaged with others, up to this many in all, each this many times its size.
MOST_MEMBERS, OVERSIZE = 6, 1.5
# In such a member, a kernel tries only this many ways to split, which makes the members differ.
N_TRIES = 2
# Every kernel slows scoring, so an average is reduced to this many, or this many times the size.
MOST_AVERAGED, MOST_GROWTH = 64, 3
# Steps of EM on the average. Each kernel is its own prior there, worth this many rows for its
# covariance and this many for its tables.
JOINT_STEPS, OWN_ROWS, OWN_COUNTS = 6, 60.0, 12.0
# Rounds of stochastic EM at the chosen size.
N_ROUNDS = 2
BLANK = FieldChoice(Field(Real(), np.empty(0), None, True), None)


class TableFit(NamedTuple):
    """The density, and the validation score of each size, in the table's units."""

    density: Density
    size_scores: dict[int, float]


def fit_table(
    table: Table,
    observations: Observations,
    budget: int | None,
    rng: "Generator",
    reporter: ProgressReporter,
    n_threads: int,
) -> TableFit:
    """Set the derived fields aside, choose a design, fit its kernels, and bring those back."""
    reporter.n_stages = 3
    choices, rows = describe_fields(table, observations), observations.rows
    fields, rare = [choice.field for choice in choices], 0.5 / (observations.effective_rows + 10)
    relations = find_relations(
        rows.values[observations.indices], observations.weights, fields, rare
    )
    derived = {one.fields[-1]: _as_derived(choices[one.fields[-1]]) for one in relations}
    design = Design(tuple(BLANK if j in derived else one for j, one in enumerate(choices)))

    trainer = choose_design(design, observations, rng, reporter, n_threads)
    trainer.learn_from(observations)
    size_scores = _fit_kernels(trainer, budget, rng, reporter)

    density = trainer.density()
    density = recalibrate(
        density, trainer.design.choices, trainer.cells, trainer.weights, n_threads
    )
    if relations:
        density = resolve(with_derived_fields(density, derived, relations, rng), rng, derived)
    return TableFit(with_indicators(density, trainer.cells, trainer.weights, rng), size_scores)


def _fit_kernels(
    trainer: Trainer, budget: int | None, rng: "Generator", reporter: ProgressReporter
) -> dict[int, float]:
    """Search for the size, refit the structure there, and average. Return the sizes' scores."""
    if not (trainer.encoder.numbers or trainer.encoder.codes):  # every field is constant
        return {1: 0.0}
    trainer.run_round(trainer.kernels.body.size)
    trainer.complete()
    data = trainer.standardized()
    ensemble = search_ensemble(
        data, data.in_standard_units(trainer.kernels.body), budget, rng, reporter
    )
    members = [data.in_table_units(member) for member in ensemble.members]
    trainer.take_kernels(ensemble.members[0], data)
    # What turns a mean log-density of latent numbers into one of cells.
    offset = trainer.mean_log_jacobian()
    for _ in range(N_ROUNDS):
        trainer.run_round(0, forest=False)
    members[0] = trainer.kernels.body

    size = ensemble.size
    is_noisy = size > 2 and data.n_rows <= size * _enough_rows(trainer.structure.n_levels)
    while is_noisy and len(members) < MOST_MEMBERS and not reporter.stopped:
        room = ensemble.budget - sum(member.size for member in members)
        if room < size:
            break
        members.append(trainer.grow_anew(min(round(OVERSIZE * size), room), N_TRIES))
        best = max(ensemble.size_scores.values()) + offset
        reporter.report(Progress("averaging", len(members) - 1, size, best), MOST_MEMBERS)

    trainer.complete()
    data = trainer.standardized()
    members = [data.in_standard_units(member) for member in members]
    most = budget or max(MOST_AVERAGED, MOST_GROWTH * size)
    kernels = average(ensemble._replace(members=members), data, most, 0, rng)
    if is_noisy:
        # Members that were fitted apart now divide the rows among themselves.
        held, background = kernels.with_priors(OWN_ROWS, OWN_COUNTS), data.background
        kernels = data.everything.improve(
            held, JOINT_STEPS, fixed_centers=True, background=background
        )
    trainer.take_kernels(kernels, data, ensemble.has_background)
    return {size: score + offset for size, score in ensemble.size_scores.items()}


def _enough_rows(n_levels: Sequence[int]) -> int:
    return NOISY_ROWS + ROWS_PER_LEVEL * sum(n_levels)


def _as_derived(choice: FieldChoice) -> Field:
    """Return the field with one number for all its values."""
    field = choice.unwarped
    number = FieldChoice(
        Field(field.kind, np.empty(0), Warp.identity(), field.declared), choice.profile
    )
    return number.warped(number.warps.log).field
