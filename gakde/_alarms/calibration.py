"""Calibrates a detector or a monitor on rows that its density has not seen."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from gakde._alarms.baseline import fit_baseline
from gakde._alarms.checking import Alarms
from gakde._alarms.drift import summarize
from gakde._alarms.oddness import Surprises, fit_tests
from gakde._alarms.tail_curve import LOWEST_SCORE, TailCurve, weighted_quantiles
from gakde._model.table_mixture import TableMixture
from gakde._progress import warn_caller
from gakde._rows.measures import measure_columns
from gakde._rows.observations import Observations
from gakde._rows.table import Table, effective_rows
from gakde._schema.field import Field
from gakde._schema.personal import count_holders
from gakde._schema.profile import FEWEST_IN_CLUSTER, beyond_leaps, far_rows
from gakde._typing import Floats, Indices
from gakde._validation import check_real
from gakde.columns import Category
from gakde.exceptions import CalibrationWarning

# A series leaves its tail sooner than it forgets its level: for a quantile, it is worth more rows.
TAIL_GAIN = 1.5
# With this many held-out rows below a threshold, the share flagged is known to a tenth.
ENOUGH_OUTLIERS = 100
# A leap in the scores leads this many times further down, from so many nats above their median.
LEAP_RATIO, LEAP_MARGIN = 3.0, 5.0


def check_share(share: object, name: str) -> float:
    """Return a share of rows to flag."""
    try:
        if checked := check_real(share, name, 0, 0.5):
            return checked
    except ValueError:
        pass
    raise ValueError(f"{name} must be a number in (0, 0.5], not {share!r}.")


def find_threshold(
    scores: Floats, entries: Indices, observations: Observations, share: float
) -> float:
    """Return the score below which `share` of new rows fall, from the scores of these entries."""
    weights = observations.weights[entries]
    n_rows = _tail_rows(observations, weights)
    return TailCurve.of(scores, weights, n_rows, split_ties=True).threshold(share)


def find_lone_levels(
    table: Table, observations: Observations, fields: Sequence[Field]
) -> NDArray[np.bool_]:
    """Mark each entry's levels that no other row, group or stretch has: to those they are new.

    So a new level is as likely as a lone one was, which is Good and Turing's estimate. Where lone
    labels are withheld, one that a single other row has would be new too. So would a lone number
    that a field allows only because it has seen it: one of its points, or one that set a bound.
    """
    assert table.schema is not None
    indices, kinds = observations.indices, table.schema.kinds
    lone = np.zeros((len(indices), len(kinds)), bool)
    units = observations.units if observations.dependent else None
    for j, field in enumerate(fields):
        cells = observations.rows.values[indices, j]
        if isinstance(kinds[j], Category):
            holders = _holders(cells, units)
            withholds = (holders == 0).any() and not observations.in_stretches
            lone[:, j] = holders <= (2 if withholds else 1)
        elif not field.declared:
            is_end = np.abs(cells[:, None] - field.bounds).min(axis=1) <= field.step
            ends = np.flatnonzero(is_end | (np.isin(cells, field.points) & (field.warp is None)))
            codes = np.unique(cells[ends], return_inverse=True)[1].astype(float)
            lone[ends, j] = _holders(codes, None if units is None else units[ends]) == 1
    # A distinct row may stand for many rows with different pooled labels. Mark as large a share.
    draws, owners = np.random.default_rng(0).random(len(indices)), observations.row_indices + 1
    for j, marks in table.new_labels.items():
        shares = np.bincount(owners, marks) / np.maximum(np.bincount(owners), 1)
        lone[:, j] = draws < shares[indices + 1]
    return lone


def _holders(labels: Floats, units: Indices | None) -> Floats:
    """Return how many units have each label: none if it is withheld, and NaN if it is missing."""
    units = np.arange(len(labels)) if units is None else units
    codes = np.nan_to_num(labels, nan=-1).astype(np.intp) + 1
    return np.where(codes > 0, count_holders(codes, units)[codes], 0 * labels)


def calibrate_monitor(
    mixture: TableMixture,
    observations: Observations,
    novel: NDArray[np.bool_],
    held_out: Iterable[tuple[TableMixture, Indices]],
    rate: float,
    n_threads: int,
) -> Alarms:
    """Return the mixture's alarms, from pairs of a mixture and the entries that it has not seen.

    `novel` marks each entry's new levels, and gains the other novel cells of the held-out ones.
    """
    cells, parts, scored = observations.rows.values[observations.indices], [], []
    for own, entries in held_out:
        if len(entries) > (most := round(ENOUGH_OUTLIERS / min(rate, 0.01))):
            entries = np.sort(np.random.default_rng(0).choice(entries, most, replace=False))
        novel[entries] |= own._density.encoder.find_novel(cells[entries])
        parts.append(Surprises.of(own._density, cells[entries], novel[entries], n_threads))
        scored.append(entries)
    density, surprises = mixture._density, Surprises(*map(np.concatenate, zip(*parts, strict=True)))
    weights = observations.weights[np.concatenate(scored)]
    of_values = surprises.of_values
    if len(parts) > 1:  # a fold's density may be sharper in some field than the mixture's own
        of_values = np.maximum(of_values, density.explain(surprises.cells, n_threads))
    for_drift = np.where(np.isnan(surprises.cells), np.nan, of_values)
    reference = summarize(density, observations, novel, for_drift, weights)
    # From here on, weights count rows.
    unit = reference.n_rows / observations.weights.sum()
    counts = unit * np.array([observations.weights @ marks for marks in (novel, np.isnan(cells))])
    baseline = fit_baseline(density, surprises.cells, surprises.logs, weights, n_threads)
    n_held_out = _tail_rows(observations, weights)
    tests = fit_tests(
        density, baseline, surprises, unit * weights, n_held_out, counts, reference.n_rows
    )
    return Alarms(mixture, tests, reference)


def _tail_rows(observations: Observations, weights: Floats) -> float:
    """Return what some entries, with these weights, are worth to a quantile in the tail."""
    worth, n_entries = observations.effective_rows, effective_rows(observations.weights)
    worth = float(np.clip(n_entries, worth, TAIL_GAIN * worth))
    return worth * effective_rows(weights) / n_entries


def warn_of_few_rows(observations: Observations, share: float, name: str) -> None:
    """Warn if not even one of the independent rows would be flagged at this share."""
    if ((n_rows := observations.effective_rows) + 1) * share < 1:
        cause = "the rows depend on each other, and are" if observations.dependent else "X is"
        warn_caller(
            f"{name}={share:g} needs about {math.ceil(1 / share):,} independent rows, but {cause} "
            f"worth only {n_rows:.0f}. The share flagged will be rough. Use more rows, or a higher "
            f"{name}.",
            CalibrationWarning,
        )


def find_slips(scores: Floats, weights: Floats, values: Floats) -> NDArray[np.bool_]:
    """Mark the rows that score beyond a leap, and would put the threshold out of all reach.

    They must be few, or else lie far out in some column, as fill values do.
    """
    top = weighted_quantiles(scores, weights, [0.5]) + LEAP_MARGIN
    groups = beyond_leaps(top - np.maximum(scores, LOWEST_SCORE), weights, LEAP_RATIO, 0)
    far, slips = np.zeros((2, len(scores)), bool)
    if any(len(rows) >= FEWEST_IN_CLUSTER for rows in groups):
        far = far_rows(measure_columns(values, None, warn=False).standardize(values), weights)[0]
    for rows in groups:
        slips[rows] |= np.count_nonzero(~far[rows]) < FEWEST_IN_CLUSTER
    return slips
