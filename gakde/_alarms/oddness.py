"""How odd a row is, by several tests together, and its p-value.

Each test gives *evidence*: about -log of the probability that a normal row does as badly.

- A cell's surprise, given the rest of its row.
- The surprise that a cell is missing, or is not.
- A *novel* cell, as a new level or a broken bound is. It is as rare as it was in training.
- The row's log-density, which sees several cells that are wrong together.
- The row's whole pattern of missing values.

A density is not exact, so each surprise is divided by a scale that held-out rows set. A row's score
is -log of the sum of exp(evidence), a smooth maximum, plus an offset for its number of missing
values. Its p-value is the rank of that score among those of the held-out rows.

This file calibrates the tests. `_engine/include/alarm.h` runs them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._alarms.baseline import LEAST_SPREAD, standard_scores
from gakde._alarms.tail_curve import TAIL_SCORES, TailCurve, weighted_quantiles
from gakde._density.density import Density
from gakde._engine import table as table_loops
from gakde._engine.record import Record
from gakde._typing import Floats, Indices

# A scale is set by the quantile above which this share of the held-out rows lie, or `TAIL_ROWS`.
TAIL_SHARE, TAIL_ROWS = 0.02, 5
LEAST_SCALE = 0.75
# What no training row showed counts as at least this part of a row.
UNSEEN_ROWS = 1e-4
# Where under this share of cells are novel, one is far more often a fault than another cell that is
# as rare: by about this factor.
SELDOM, NOVELTY = 0.002, 10.0
# A number of missing values that this share of the rows have gets an offset of its own, which
# levels this quantile of their scores. Bonferroni's counts as so many rows against it.
COMMON_ROWS, LEVELLED_SHARE, PRIOR_ROWS = 0.01, 0.1, 50
CURVE_POINTS = 256


class Surprises(NamedTuple):
    """What a density says of n rows. All but `logs` have the shape (n, d)."""

    cells: Floats  # with NaN for each new level, which tells nothing of the other cells
    novel: NDArray[np.bool_]
    missing: NDArray[np.bool_]
    of_values: Floats
    of_missing: Floats
    logs: Floats

    @classmethod
    def of(
        cls, density: Density, cells: Floats, novel: NDArray[np.bool_], n_threads: int
    ) -> "Surprises":
        """Ask the density about these cells."""
        is_label = np.array([field.vocabulary is not None for field in density.fields])
        known = np.where(novel & is_label, np.nan, cells)
        missing = np.isnan(cells)
        surprises = density.explain_with_pattern(known, missing, n_threads)
        return cls(known, novel, missing, *surprises, density.logpdf(known, n_threads))


class RowTests(NamedTuple):
    """All that held-out rows have taught of the tests."""

    baseline: Floats  # (2, 1 + 2d)
    scales: Floats  # (2d + 2,): in the order of `_statistics`
    rarities: Floats  # (2, d): the evidence in a novel cell, and in a missing one
    offsets: Floats  # (d + 1,): for each number of missing values
    curve: TailCurve

    def as_record(self) -> Record:
        """Return the tests as the core takes them."""
        return Record(
            "gk_tests",
            {
                "baseline": self.baseline,
                "scales": self.scales,
                "rarities": self.rarities,
                "offsets": self.offsets,
                "n_scores": len(self.curve.scores),
                "scores": self.curve.scores,
                "probabilities": self.curve.probabilities,
                "tail_points": float(TAIL_SCORES),
                "tail_scale": self.curve.tail_scale,
                "least_spread": LEAST_SPREAD,
            },
        )


def fit_tests(
    density: Density,
    baseline: Floats,
    held_out: Surprises,
    weights: Floats,
    n_held_out: float,
    counts: Floats,
    n_rows: float,
) -> RowTests:
    """Calibrate the tests on held-out rows, which are worth `n_held_out` independent ones.

    `counts` is (2, d): how many of all the `n_rows` had a novel cell, and a missing one. `weights`
    says how many of those each held-out row stands for.
    """
    statistics, d = _statistics(density, baseline, held_out), len(density.fields)
    applies = np.ones(statistics.shape, bool)
    applies[:, :d] = ~np.isnan(held_out.cells)
    scales = np.array(
        [_scale(s[own], weights[own]) for s, own in zip(statistics.T, applies.T, strict=True)]
    )
    scales[d:] = np.maximum(scales[d:], 1)  # or a common pattern could become evidence
    unseen = _unseen_rows(counts)
    rarities = _rarities(counts + unseen, n_rows)
    tests = RowTests(baseline, scales, rarities, np.zeros(d + 1), TailCurve(*np.ones((2, 1))))
    # A held-out row is judged as a new one would be, by counts that leave it out.
    others = _rarities(np.maximum(counts - weights[:, None, None], 0) + unseen, n_rows)
    arrays = (np.ascontiguousarray(a, np.uint8 if a.dtype == bool else float) for a in held_out)
    scores = table_loops.weigh_rows(density.encoder.record, tests.as_record(), others, *arrays)
    n_missing = held_out.missing.sum(axis=1)
    offsets = _offsets(scores, n_missing, weights, d)
    curve = TailCurve.of(scores + offsets[n_missing], weights, n_held_out, split_ties=False)
    return tests._replace(offsets=offsets, curve=curve.thinned(CURVE_POINTS))


def _statistics(density: Density, baseline: Floats, surprises: Surprises) -> Floats:
    """Return (n, 2d + 2) nats: each value's, each cell's presence, the row's and its pattern's."""
    deficits = -standard_scores(density, baseline, surprises.cells, surprises.logs)
    patterns = np.ascontiguousarray(surprises.of_missing).sum(axis=1)
    return np.column_stack([surprises.of_values, surprises.of_missing, deficits, patterns])


def _scale(statistics: Floats, weights: Floats) -> float:
    """Return the divisor that makes the statistic's upper tail that of an exponential."""
    if len(statistics) < 4 * TAIL_ROWS:
        return 1.0
    share = max(TAIL_SHARE, TAIL_ROWS / len(statistics))
    quantile = weighted_quantiles(statistics, weights, [1 - share])[0]
    return float(np.clip(quantile / -np.log(share), LEAST_SCALE, 1e100))


def _unseen_rows(counts: Floats) -> Floats:
    """Return how many rows to expect of an event that a field never had, by Good and Turing's rule.

    In a wide table, some field has its first novel cell in many a normal row.
    """
    never, once = counts == 0, (counts > 0) & (counts < 1.5)
    expected = np.maximum(once.sum(axis=1) - 1, 0) / (never | once).sum(axis=1).clip(1)
    return np.asarray(np.maximum(expected, UNSEEN_ROWS)[:, None])


def _rarities(counts: Floats, n_rows: float) -> Floats:
    shares = np.minimum(counts / n_rows, 1)
    rarities = -np.log(shares)
    rarities[..., 0, :] += np.log(NOVELTY) * (shares[..., 0, :] < SELDOM)
    return rarities


def _offsets(scores: Floats, n_missing: Indices, weights: Floats, d: int) -> Floats:
    """Return the offsets that give rows with each common number of missing values equal alarms."""
    # Bonferroni's correction comes first: a row with more values has more chances of an odd one.
    offsets = np.log(np.maximum(d - np.arange(d + 1), 1))
    scores = np.maximum(scores + offsets[n_missing], -1e100)
    overall = weighted_quantiles(scores, weights, LEVELLED_SHARE)
    for count in np.flatnonzero(np.bincount(n_missing, weights) >= COMMON_ROWS * weights.sum()):
        own = n_missing == count
        difference = overall - weighted_quantiles(scores[own], weights[own], LEVELLED_SHARE)
        offsets[count] += difference * own.sum() / (own.sum() + PRIOR_ROWS)
    return np.asarray(offsets)
