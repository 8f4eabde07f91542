"""Chooses the rows that stand for a large table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gakde._rows.observations import Observations
from gakde._rows.table import effective_rows
from gakde._schema.field import Field
from gakde._typing import Floats, Generator, Indices


def sample_rows(
    observations: Observations, count: int, rng: Generator, fields: Sequence[Field] = ()
) -> Observations:
    """Return about `count` entries, in which each of the `fields` has every code that it ever has.

    An entry that is there only for its code keeps its own weight, so that the code stays rare.
    """
    if len(observations.indices) <= count:
        return observations
    chosen, raised = subsample(observations.weights, count, rng)
    weights, is_chosen = observations.weights.copy(), np.zeros(len(observations.weights), bool)
    weights[chosen], is_chosen[chosen] = raised, True
    for field, cells in zip(fields, observations.rows.values.T, strict=False):
        is_chosen[_lacking(field, cells[observations.indices], chosen)] = True
    some = replace(observations, weights=weights).subset(is_chosen)
    # Thinning a series costs it little.
    return replace(some, effective_rows=min(observations.effective_rows, effective_rows(raised)))


def _lacking(field: Field, cells: Floats, chosen: Indices) -> Indices:
    """Return an entry for each point, for a number and for a missing value, if none is chosen."""
    n_points = len(field.points)
    codes = np.searchsorted(field.points, cells)
    codes[np.append(field.points, np.nan)[codes] != cells] = n_points
    codes[np.isnan(cells)] = n_points + 1
    examples = np.full(n_points + 2, -1)
    examples[codes] = np.arange(len(codes))
    examples[codes[chosen]] = -1
    return examples[examples >= 0]


def subsample(weights: Floats, count: int, rng: Generator) -> tuple[Indices, Floats]:
    """Choose rows by priority sampling, with new weights that keep every sum unbiased."""
    if len(weights) <= count:
        return np.arange(len(weights)), weights
    priorities = weights / (1 - rng.random(len(weights)))
    order = np.argpartition(-priorities, count)
    chosen = np.sort(order[:count])
    return chosen, np.maximum(weights[chosen], priorities[order[count]])
