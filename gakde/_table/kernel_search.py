"""Runs the search on a design's completed rows, and refits the structure around it.

Scoring a row takes some time for each field, and some for each kernel. The *allowance* is the
number of kernels that take about as long as the fields. Up to there a kernel need only raise the
validation score. Beyond it the kernels decide the speed, and must pay `PRICE`.
"""

import math
from copy import copy

import numpy as np

from gakde._density.kernels import join
from gakde._engine import _core
from gakde._engine.runtime import kernel_work
from gakde._genetic.settings import Settings
from gakde._progress import ProgressReporter
from gakde._search.averaging import average, island_average
from gakde._search.merging import merge_closest
from gakde._search.rare_groups import add_rare_groups, refit_rare_levels
from gakde._search.search import Budget, Search
from gakde._table.training import ROUND_STEPS, Trainer
from gakde._typing import Generator, Indices

# The time to read one field, in the unit of `kernel_work`.
FIELD_WORK = 4.0
# That for a kernel to look up one code.
CODE_WORK = 0.02
# A row's own overhead is that of so many fields.
ROW_FIELDS = 10
# The mean log-density that each further allowance of kernels must earn.
PRICE = 0.25
# Kernels that were fitted apart then divide the rows, each held as a prior worth this many rows.
OWN_ROWS = 60.0
# Rounds of stochastic EM before the search, and after it.
N_ROUNDS = 2


def allowance(trainer: Trainer) -> int:
    """Return the kernels that take as long as a row's fields, in whole groups of the scorer."""
    n_fields = sum(not field.is_blank for field in trainer.encoder.fields)
    work = kernel_work(len(trainer.encoder.numbers)) + CODE_WORK * len(trainer.structure.parents)
    lanes = _core.MOST_LANES
    return lanes * math.ceil(FIELD_WORK * (n_fields + ROW_FIELDS) / work / lanes)


def fit_kernels(
    trainer: Trainer,
    n_kernels: int | None,
    n_folds: int,
    rng: Generator,
    reporter: ProgressReporter,
) -> tuple[dict[int, float], list[tuple[Indices, Trainer]]]:
    """Give the trainer its final kernels.

    Return the validation score of each size, and for `n_folds` islands the entries that each held
    out, with a trainer that has that island's kernels.
    """
    if trainer.is_constant:
        return {1: 0.0}, []
    for _ in range(0 if reporter.stopped else N_ROUNDS):
        trainer.run_round(forest=True)
    data, start = trainer.refit_structure(forest=True)
    data.log_unit -= trainer.mean_log_jacobian()
    whole = budget = Budget.of(data, n_kernels)
    if reporter.stopped:  # the design's trial has the best kernels so far
        trainer.take_kernels(merge_closest(start, whole.ceiling, data.real.shapes, 1), data)
        _settle(trainer, False, whole, rng)
        return {}, []
    if not n_kernels:
        allowed = min(allowance(trainer) - whole.has_background, whole.allowed)
        budget = whole._replace(allowed=allowed, price=lambda n: PRICE * max(n / allowed - 1, 0))
    search = Search(data, budget, Settings(), rng, reporter, n_folds)
    scores = {size: search.score(one) for size, one in sorted(search.populations.items())}
    mixtures = [island_average(search, island) for island in range(len(search.islands.folds))]
    folds = [(entries, copy(trainer)) for entries in search.islands.folds]
    for (_, own), kernels in zip(folds, mixtures, strict=True):
        own.take_kernels(join([kernels, data.background]), data)
    kernels = average(search, data.everything, data.background, rng)
    trainer.take_kernels(join([kernels, data.background]), data)
    is_average = kernels.size > search.best.size
    del search, data  # every round makes new rows, which take several times the sample's memory

    _settle(trainer, is_average, whole, rng)
    for entries, own in folds:
        own.learn_from(own.observations.subset(~np.isin(np.arange(len(own.weights)), entries)))
        _settle(own, is_average, whole, rng)
    return scores, folds


def _settle(trainer: Trainer, is_average: bool, budget: Budget, rng: Generator) -> None:
    """Refit the structure to the kernels, and then them to it, without undoing an average."""
    for _ in range(0 if is_average else N_ROUNDS):
        trainer.run_round(forest=False)
    data, kernels = trainer.refit_structure(forest=False)
    rows, background = data.everything, data.background if budget.has_background else None
    held = OWN_ROWS if is_average else None
    kernels = rows.improve(kernels, ROUND_STEPS, held=held, background=background)
    kernels = add_rare_groups(kernels, rows, background, budget.allowed, rng)
    kernels = refit_rare_levels(kernels, rows, background)
    trainer.take_kernels(join([kernels, background]), data)
