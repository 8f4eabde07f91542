"""Fills each missing cell with the mean of its predictive distribution, or its likeliest level."""

from typing import TYPE_CHECKING

import numpy as np

from gakde._model.queries.draws import draw_missing
from gakde._model.queries.field_predictive import FieldPredictive
from gakde._typing import Floats

if TYPE_CHECKING:
    from gakde._model.density import Density

# A value with less probability than this is passed over when a mean is rounded.
NEGLIGIBLE = 1e-3


def fill_missing(density: "Density", full: Floats, pattern: Floats) -> Floats:
    """Return full rows with their visible cells filled."""
    filled = _fill_members(density, full, pattern) if density.relations else full.copy()
    for j in density.shown:
        field, rows = density.encoder.fields[j], np.flatnonzero(np.isnan(filled[:, j]))
        if field.is_blank or not len(rows):
            continue
        predictive = FieldPredictive(density, j, full[rows], pattern[rows])
        if field.vocabulary is None:
            filled[rows, j] = predictive.mean()
        else:
            filled[rows, j] = predictive.probabilities(field.points).argmax(axis=1)
    return filled


def _fill_members(density: "Density", full: Floats, pattern: Floats) -> Floats:
    """Fill the relations' members one by one, each on a step, so that the relations hold."""
    equations = density.equations
    with np.errstate(all="ignore"):
        filled = equations.solve(full)
        for j in sorted(equations.members, key=equations.derived.__contains__):
            if len(rows := np.flatnonzero(np.isnan(filled[:, j]))):
                predictive = FieldPredictive(density, j, filled[rows], pattern[rows])
                below = predictive.cdf(predictive.mean()[:, None] + predictive.field.step / 2)
                filled[rows, j] = predictive.ppf(np.maximum(below - NEGLIGIBLE, NEGLIGIBLE))[:, 0]
                filled = equations.solve(filled)
        # Factors other than 1 may have left a remainder. A draw then finds values that have none.
        rows = np.flatnonzero(equations.enforce(filled, full))
    drawn = draw_missing(density, full[rows], pattern[rows], np.random.default_rng(0))
    filled[rows[:, None], equations.members] = drawn[:, equations.members]
    return filled
