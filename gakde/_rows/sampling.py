"""Chooses the rows that stand for a large table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gakde._rows.observations import Observations
from gakde._rows.table import effective_rows
from gakde._schema.field import Field
from gakde._typing import Floats, Generator, Indices

# A sample has about this many entries of each rare level, or all of them.
LEVEL_ROWS = 50


def sample_rows(
    observations: Observations, count: int, rng: Generator, fields: Sequence[Field] = ()
) -> Observations:
    """Return about `count` entries, with dozens of each code that the `fields` have.

    The entries of a rare code are likelier to be chosen, and weigh as much less.
    """
    if len(observations.indices) <= count:
        return observations
    weights, boosts = observations.weights.copy(), np.ones(len(observations.weights))
    # However many levels there are, they take at most half of the sample.
    quota = min(LEVEL_ROWS, count / 2 / max(1, sum(field.n_codes for field in fields)))
    for field, cells in zip(fields, observations.rows.values.T, strict=False):
        codes = _codes(field, cells[observations.indices])
        expected = np.bincount(codes, weights)[codes] * (count / weights.sum())
        boosts = np.maximum(boosts, quota / np.maximum(expected, 1e-100))
    chosen, raised = subsample(weights * boosts, count, rng)
    is_chosen = np.zeros(len(weights), bool)
    weights[chosen], is_chosen[chosen] = raised / boosts[chosen], True
    some = replace(observations, weights=weights).subset(is_chosen)
    # Thinning a series costs it little.
    n_effective = min(observations.effective_rows, effective_rows(weights[chosen]))
    return replace(some, effective_rows=n_effective)


def _codes(field: Field, cells: Floats) -> Indices:
    """Return a code for each point, one for a number, and one for a missing value."""
    n_points = len(field.points)
    codes = np.searchsorted(field.points, cells)
    codes[np.append(field.points, np.nan)[codes] != cells] = n_points
    codes[np.isnan(cells)] = n_points + 1
    return codes


def subsample(weights: Floats, count: int, rng: Generator) -> tuple[Indices, Floats]:
    """Choose rows by priority sampling, with new weights that keep every sum unbiased."""
    if len(weights) <= count:
        return np.arange(len(weights)), weights
    priorities = weights / (1 - rng.random(len(weights)))
    order = np.argpartition(-priorities, count)
    chosen = np.sort(order[:count])
    return chosen, np.maximum(weights[chosen], priorities[order[count]])
