"""Compares a batch with the training rows, field by field, without a second fit.

Every test compares the share of rows in which some *event* happens: the cell is missing, is novel,
is a given level, lies above a cut, or is surprising given the rest of its row. For two shares the
p-value is at most 2 exp(-G / 2), where G is the likelihood-ratio statistic (Chernoff's bound), at
any size of batch. Bonferroni's correction then covers all events of all fields.

A field that has changed makes its neighbours surprising too. So before surprises are compared, each
field that has been found is drawn anew from the density, given the rest of its row.
"""

from collections.abc import Collection
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gakde._alarms.tail_curve import weighted_quantiles
from gakde._density.density import Density
from gakde._density.imputation import impute
from gakde._rows.observations import Observations
from gakde._rows.table import effective_rows
from gakde._typing import Floats, Indices

SIGNIFICANCE = 0.05
# A number's cuts are at these quantiles of the training rows.
QUANTILES = np.r_[0.001, 0.01, 0.05, np.arange(1, 10) / 10, 0.95, 0.99, 0.999]
SURPRISE_CUTS = np.array([1.0, 2.0, 4.0, 8.0, 16.0])
# The held-out rows may have been scored by a fold's density. A batch's surprise must pass a cut by
# this much, so that a common level whose surprise lies at the cut does not seem to have moved.
MARGIN = 0.25
# Surprises are compared on this many rows at most, and this many times.
MOST_ROWS, MOST_ROUNDS = 2_500, 6
# Of several surprising fields, so many are tried as the cause, on so many rows.
MOST_SUSPECTS, ODDEST_ROWS = 4, 100

Event = Literal["missing", "novel", "level", "above", "surprising"]
EVENTS_OF_A_FIELD = 4  # a field has levels or cuts, but not both


class FieldSummary(NamedTuple):
    """One field in the training rows. Each share but `missing` is one of the cells with values."""

    missing: float
    novel: float
    cuts: Floats  # empty for a category
    shares: Floats  # of each level, or above each cut
    surprising: Floats  # above each of the `SURPRISE_CUTS`, in the held-out rows
    design_effect: float  # how many rows are worth one, because they depend on each other


class Reference(NamedTuple):
    """What a batch is compared with. The numbers of rows allow for their weights."""

    fields: tuple[FieldSummary, ...]
    n_rows: float
    n_held_out: float


class Change(NamedTuple):
    """The event whose share differs most significantly. `value` is its level or cut."""

    log_p: float  # corrected for all tests, and so perhaps above 0
    event: Event
    value: float
    share: float
    usual_share: float

    @property
    def is_significant(self) -> bool:
        """Whether a batch like the training rows would seldom show any change as great."""
        return bool(self.log_p <= np.log(SIGNIFICANCE))


def summarize(
    density: Density,
    observations: Observations,
    novel: NDArray[np.bool_],
    surprises: Floats,
    held_out_weights: Floats,
) -> Reference:
    """Return the reference.

    `novel` has a row for each entry of the observations. The `surprises` are those of the held-out
    rows, with NaN where a cell has none.
    """
    weights, summaries = observations.weights, []
    n_rows = max(effective_rows(weights), observations.effective_rows)
    for j, field in enumerate(density.fields):
        column = observations.rows.values[observations.indices, j]
        present = ~np.isnan(column)
        values, own = column[present], weights[present]
        cuts = np.empty(0) if field.vocabulary else _cuts(values, own)
        judged = ~np.isnan(surprises[:, j])
        design_effect = n_rows / observations.effective_rows
        if observations.dependent and observations.units is not None and len(values):
            units, scaled = observations.units, weights * n_rows / weights.sum()
            codes = values if field.vocabulary else values > np.median(values)
            design_effect = max(
                design_effect,
                _design_effect(present, units, scaled),
                _design_effect(codes, units[present], scaled[present]),
            )
        summaries.append(
            FieldSummary(
                _share(~present, weights),
                _share(novel[present, j], own),
                cuts,
                _value_shares(values, own, cuts, len(field.points) if field.vocabulary else 0),
                _above(surprises[judged, j], held_out_weights[judged], SURPRISE_CUTS),
                design_effect,
            )
        )
    n_held_out = n_rows * min(1, effective_rows(held_out_weights) / effective_rows(weights))
    return Reference(tuple(summaries), n_rows, n_held_out)


def find_changes(
    density: Density,
    reference: Reference,
    cells: Floats,
    novel: NDArray[np.bool_],
    calendar: Collection[int],
) -> list[Change]:
    """Return each field's greatest change.

    A novel cell may be NaN. The values of `calendar` fields move with time, and are not compared.
    """
    changes = [
        _own_change(density, reference, j, cells[:, j], novel[:, j], j not in calendar)
        for j in range(cells.shape[1])
    ]
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(cells))[:MOST_ROWS]
    cells = np.where(novel[rows] | np.isinf(cells[rows]), np.nan, cells[rows])
    found = latest = [j for j, change in enumerate(changes) if change.is_significant]
    for _ in range(MOST_ROUNDS):
        if latest:
            cells[:, latest] = np.nan
            cells[:, latest] = impute(density, cells, rng, latest)[:, latest]
        surprises = density.explain(cells)
        others = {
            j: _surprise_change(reference, j, surprises[~np.isnan(cells[:, j]), j], bool(found))
            for j in range(len(changes))
            if j not in found
        }
        suspects = [j for j, change in others.items() if change.is_significant]
        if not suspects:
            break
        latest = [_culprit(density, cells, surprises, suspects)]
        found, changes[latest[0]] = found + latest, others[latest[0]]
    return [min(change, others.get(j, change)) for j, change in enumerate(changes)]


def _culprit(density: Density, cells: Floats, surprises: Floats, suspects: list[int]) -> int:
    """Return the suspect without which the oddest rows are least surprising."""
    logs = np.log1p(surprises[:, suspects])
    rows = np.argsort(-logs.max(axis=1), kind="stable")[:ODDEST_ROWS]
    leading = np.take(suspects, np.argsort(-logs[rows].sum(axis=0), kind="stable")[:MOST_SUSPECTS])
    rests = (np.where(np.arange(cells.shape[1]) == j, np.nan, cells[rows]) for j in leading)
    return int(leading[np.argmin([np.log1p(density.explain(rest)).sum() for rest in rests])])


def _own_change(
    density: Density,
    reference: Reference,
    j: int,
    column: Floats,
    novel: NDArray[np.bool_],
    with_values: bool,
) -> Change:
    """Return the greatest change that shows in the field alone."""
    usual, present = reference.fields[j], novel | ~np.isnan(column)
    values, n_usual = column[~np.isnan(column)], reference.n_rows * (1 - usual.missing)
    share = novel.sum() / max(present.sum(), 1)
    changes = [
        _compare(reference, j, "missing", [0], [1 - present.mean()], len(column), [usual.missing]),
        _compare(reference, j, "novel", [0], [share], present.sum(), [usual.novel], n_usual),
    ]
    if with_values and len(usual.shares):
        n_levels = len(usual.shares) if density.fields[j].vocabulary else 0
        shares = _value_shares(values, np.ones(len(values)), usual.cuts, n_levels)
        event: Event = "level" if n_levels else "above"
        labels = np.arange(n_levels) if n_levels else usual.cuts
        changes.append(
            _compare(reference, j, event, labels, shares, len(values), usual.shares, n_usual)
        )
    return min(changes)


def _surprise_change(reference: Reference, j: int, surprises: Floats, with_draws: bool) -> Change:
    usual = reference.fields[j]
    shares = _above(surprises, np.ones(len(surprises)), SURPRISE_CUTS + MARGIN)
    # Real rows may agree better than the density says, but draws are as surprising as it allows.
    usual_shares = usual.surprising + with_draws * np.exp(-SURPRISE_CUTS)
    n_rows, n_usual = len(surprises), reference.n_held_out * (1 - usual.missing)
    return _compare(
        reference, j, "surprising", SURPRISE_CUTS, shares, n_rows, usual_shares, n_usual
    )


def _compare(
    reference: Reference,
    j: int,
    event: Event,
    values: ArrayLike,
    shares: ArrayLike,
    n_rows: float,
    usual_shares: ArrayLike,
    n_usual: float | None = None,
) -> Change:
    """Return the most significant of several events of one kind."""
    both = np.array([shares, usual_shares], float).clip(0, 1)
    sizes = np.array([[n_rows], [reference.n_rows if n_usual is None else n_usual]])
    sizes = sizes / reference.fields[j].design_effect
    with np.errstate(all="ignore"):
        pooled = (sizes * both).sum(axis=0) / sizes.sum()
        terms = [sizes * p * np.log(p / q) for p, q in ((both, pooled), (1 - both, 1 - pooled))]
    halves = np.nan_to_num(terms, posinf=0, neginf=0).sum(axis=(0, 1))  # G / 2
    if event in ("novel", "surprising"):  # fewer of these are no alarm
        halves[both[0] < both[1]] = 0
    best = int(halves.argmax())
    n_tests = 2 * len(halves) * EVENTS_OF_A_FIELD * len(reference.fields)
    log_p = float(np.log(n_tests) - halves[best])
    return Change(log_p, event, float(np.asarray(values)[best]), *both[:, best].tolist())


def _cuts(values: Floats, weights: Floats) -> Floats:
    """Return cuts midway between values, so that rounding cannot move a common value across one."""
    distinct = np.unique(values)
    if len(distinct) < 2:
        return np.empty(0)
    lower = np.searchsorted(distinct, weighted_quantiles(values, weights, QUANTILES))
    lower = np.unique(lower.clip(max=len(distinct) - 2))
    return np.asarray(distinct[lower] / 2 + distinct[lower + 1] / 2)


def _value_shares(values: Floats, weights: Floats, cuts: Floats, n_levels: int) -> Floats:
    if not n_levels:
        return _above(values, weights, cuts)
    totals = np.bincount(values.astype(np.intp) + 1, weights, n_levels + 1)[1:]
    return np.asarray(totals / max(weights.sum(), 1e-300)).clip(max=1)


def _above(values: Floats, weights: Floats, cuts: Floats) -> Floats:
    return np.array([_share(values > cut, weights) for cut in cuts])


def _share(chosen: NDArray[np.bool_], weights: Floats) -> float:
    return min(1.0, float(weights[chosen].sum() / weights.sum())) if chosen.any() else 0.0


def _design_effect(codes: NDArray[np.generic], units: Indices, weights: Floats) -> float:
    """Return Pearson's χ² of codes against units, over its degrees of freedom (Rao and Scott)."""
    rows, columns = (np.unique(labels, return_inverse=True)[1] for labels in (units, codes))
    pairs = np.unique(rows * (columns.max() + 1) + columns, return_inverse=True)[1]
    joint, of_unit, of_code = (np.bincount(i, weights)[i] for i in (pairs, rows, columns))
    chi_squared = weights.sum() * ((weights * joint / of_unit / of_code).sum() - 1)
    return float(chi_squared / max(1, rows.max() * columns.max()))
