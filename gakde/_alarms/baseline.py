"""Frees a log-density of the units of its cells.

A row's log-density has the unit of each number that is present and not on a point of mass. So each
cell is in one of three states: missing, on a point, or a number. The mean and the spread of the
log-density are each modelled as a constant plus a term for every cell's state, and a row's
*standard score* is its distance from that mean, in that spread.
"""

import numpy as np
from numpy.typing import NDArray

from gakde._alarms.tail_curve import weighted_quantiles
from gakde._density.density import Density
from gakde._density.imputation import draw_cells, impute
from gakde._typing import Floats

# A state's first estimate comes from this many rows, and then counts as `PRIOR_ROWS` held-out ones.
SAMPLE_ROWS, PRIOR_ROWS = 100, 20.0
# A point, or a number, that fewer rows than this share have stays evidence against a row.
COMMON = 0.05
# Scores are clipped this many interquartile ranges out, so that outliers do not steer the fit.
CLIPPED = 5.0
# The spread is an expectile that about 5% of normal scores lie beyond, found in so many steps.
TAIL_WEIGHT, N_STEPS = 0.01, 8
# No row's spread is less than this share of the usual one.
LEAST_SPREAD = 0.5


def cell_states(density: Density, cells: Floats) -> NDArray[np.bool_]:
    """Return (n, 1 + 2d) flags: a constant, the cells that are on points, and those not."""
    present = ~np.isnan(cells)
    on_point = present.copy()
    for j, field in enumerate(density.fields):
        if field.warp is not None:
            on_point[:, j] = np.isin(cells[:, j], field.points)
    return np.column_stack([np.ones(len(cells), bool), on_point, present & ~on_point])


def expected(baseline: Floats, states: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Return the mean of each row's log-density, and its spread as a multiple of the usual one."""
    # A matrix product would round differently in batches of different sizes.
    means, spreads = (np.ascontiguousarray(states * terms).sum(axis=1) for terms in baseline)
    return means, np.maximum(spreads, LEAST_SPREAD)


def standard_scores(density: Density, baseline: Floats, cells: Floats, logs: Floats) -> Floats:
    """Return how far each log-density lies above that of normal rows with the same states."""
    means, spreads = expected(baseline, cell_states(density, cells))
    with np.errstate(over="ignore"):
        return (logs - means) / spreads


def completed_logs(density: Density, baseline: Floats, cells: Floats, scores: Floats) -> Floats:
    """Return the log-density that would give each row its standard score, were it complete."""
    completed = impute(density, cells, np.random.default_rng(0))
    means, spreads = expected(baseline, cell_states(density, completed))
    return means + spreads * scores


def fit_baseline(
    density: Density, cells: Floats, logs: Floats, weights: Floats, n_threads: int
) -> Floats:
    """Return the terms of the mean and of the spread, (2, 1 + 2d), from held-out rows' `logs`."""
    states, weights = cell_states(density, cells), weights / weights.mean()
    shares = weights @ states / weights.sum()
    terms = _cell_log_densities(density, cells, states, n_threads)
    residuals = np.nan_to_num(logs - states @ terms, neginf=-1e100)
    low, high = weighted_quantiles(residuals, weights, [0.25, 0.75])
    residuals = residuals.clip(low - CLIPPED * (high - low), high + CLIPPED * (high - low))
    corrections = _ridge(states, residuals, weights)
    spreads = _spreads(states, states @ corrections - residuals, weights)
    present = np.r_[1, np.tile(shares[1:].reshape(2, -1).sum(axis=0), 2)]
    rarities = np.log((COMMON * present * len(logs) + 1) / (shares * len(logs) + 1))
    return np.array([terms + corrections + np.maximum(rarities, 0), spreads])


def _cell_log_densities(
    density: Density, cells: Floats, states: NDArray[np.bool_], n_threads: int
) -> Floats:
    """Return for each state the median of a cell's log-density, given the rest of its row.

    This carries the column's unit exactly, even if no held-out row lacks the cell. Draws stand in
    for the rows where those have no cell in the state.
    """
    drawn = draw_cells(density, SAMPLE_ROWS**2, np.random.default_rng(0))
    drawn_states, terms = cell_states(density, drawn), np.zeros(states.shape[1])
    for state in range(1, len(terms)):
        own = cells[states[:, state]] if states[:, state].any() else drawn[drawn_states[:, state]]
        own = own[:: 1 + len(own) // SAMPLE_ROWS].copy()
        logs = density.logpdf(own, n_threads)
        own[:, (state - 1) % cells.shape[1]] = np.nan
        if (finite := np.isfinite(logs)).any():
            terms[state] = np.median(logs[finite] - density.logpdf(own[finite], n_threads))
    return terms


def _spreads(states: NDArray[np.bool_], deficits: Floats, weights: Floats) -> Floats:
    """Return the terms of a high expectile of the deficits, as a multiple of the usual one.

    Only the lower tail of the log-density matters to an alarm. An expectile is to least squares as
    a quantile is to the median: errors on one side weigh more.
    """
    terms = np.zeros(states.shape[1])
    for _ in range(N_STEPS):
        own = weights * np.where(deficits > states @ terms, 1 - TAIL_WEIGHT, TAIL_WEIGHT)
        terms = _ridge(states, deficits, own / own.mean())
    usual = np.average(states @ terms, weights=weights)
    return terms / usual if usual > 1e-9 else np.eye(1, len(terms))[0]


def _ridge(states: NDArray[np.bool_], values: Floats, weights: Floats) -> Floats:
    """Regress the values on the states. Every term but the constant is shrunk toward zero."""
    weighted = states.T * weights
    penalty = np.diag(np.r_[0, np.full(len(weighted) - 1, PRIOR_ROWS)])
    return np.asarray(np.linalg.solve(weighted @ states + penalty, weighted @ values))
