"""Finds where a column's density ends in a step, and mirrors the rows there for the search.

Gaussians that are fitted to a step ring. Mirrored rows have no step, and the kernels that fit them
fit the real rows once they are folded back (`_density/folded.py`).

At a step the gaps between the outermost rows are as small as those further in. In a tail they grow:
the i-th gap from the end goes as 1 / √i if the density rises in a straight line, and faster in a
Gaussian tail. Gaps are close to exponential variables, which gives each shape a likelihood.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._density.folded import Bounds
from gakde._frames.arrays import describe_column
from gakde._genetic.paper_fit import Fit
from gakde._rows.distinct import Rows, distinct_rows
from gakde._rows.measures import SAMPLE_ROWS, even_sample
from gakde._rows.observations import Observations
from gakde._rows.table import Table
from gakde._search.smooth_curve import smooth_kernels
from gakde._typing import Floats, Generator, Indices

# Fewer effective rows cannot tell a step from a steep tail.
FEWEST_ROWS = 250
# Counts can make the effective rows any number, but no more than this many are needed.
MOST_ROWS = 1e7
# Every corner doubles a kernel's images, so edges are inferred in at most this many columns.
MOST_COLUMNS = 3
# A wider table gains too little from its edges to pay for the images.
WIDEST_TABLE = 20
# In a table, every column must have at least this share of different values, in a sample.
DISTINCT_SHARE = 0.25
# An end is judged by this many times the root of the rows, and by at most half of them.
GAPS_PER_ROOT = 10
# Those rows must have at least this many different values.
FEWEST_VALUES = 6
# An outermost value with this many times its neighbour's rows is a point of mass, and no step.
POINT_HEIGHT = 4
# A step's log-likelihood must exceed a straight rise's by this much, and in the outer half,
# quarter and eighth of the gaps fall short of it by no more.
EVIDENCE = 2.3
# The gaps must follow a smooth curve at this level of significance: a narrow peak is no step.
SMOOTHNESS = 0.001
# A bound lies at a step if it is within this many gaps of the outermost row.
NEAR_GAPS = 7
# A row passes over an edge with a probability that falls off over this share of the step's depth.
MIRROR_WIDTH = 0.25
# Each copy of a peak costs kernels. A lone column has its simple curves, and so needs less.
LONE_MIRROR_WIDTH = 0.1
# Each row is shared among at most this many images, and all rows among about so many.
MOST_SHARES, SHARED_ROWS = 8, 20_000


class Edges(NamedTuple):
    """A table's bounds, and where its density has a step at one."""

    bounds: Bounds
    depths: Floats  # for each side and column, 1 over the height of the step; 0 if there is none


class _End(NamedTuple):
    """The low end of a column."""

    least: float
    gaps: Floats  # between rising quantiles, each one row's share apart
    n_rows: float
    is_lattice: bool  # whether most values are one least step apart
    margin: float  # how far the cell of a repeated least value reaches below it

    @property
    def gap(self) -> float:
        """The usual gap at the very end."""
        return float(self.gaps[: 1 + len(self.gaps) // 8].mean())

    @property
    def depth(self) -> float:
        """How far all rows would reach, if they were as dense as at the very end."""
        return self.gap * self.n_rows


def infer_edges(observations: Observations) -> Edges | None:
    """Return the edges that the rows show, if any. No seed has a part in it."""
    values, d = observations.rows.values, observations.rows.values.shape[1]
    if observations.effective_rows < FEWEST_ROWS or d > WIDEST_TABLE:
        return None
    if d > 1 and _has_coarse_column(values):
        return None
    walls, depths, evidence = np.full((2, d), -np.inf), np.zeros((2, d)), np.zeros(d)
    for side, j, end in _read_ends(observations, np.ones((2, d), bool)):
        if d > 1 and end.is_lattice:  # a row's number, a time or a count, along which others wind
            continue
        if (found := _evidence(end)) > EVIDENCE and _is_step(end):
            walls[side, j], depths[side, j] = _place(end), end.depth
            evidence[j] += found
    weakest = np.argsort(-evidence, kind="stable")[MOST_COLUMNS:]
    walls[:, weakest], depths[:, weakest] = -np.inf, 0
    bounds = Bounds(walls[0] + 0.0, 0.0 - walls[1], inferred=True)
    return Edges(bounds, depths) if evidence.any() else None


def _has_coarse_column(values: Floats) -> bool:
    """Say whether a column repeats few values. Kernels are then spent on those, not on edges."""
    few = np.sort(values[:: 1 + len(values) // SAMPLE_ROWS], axis=0)
    return bool((np.diff(few, axis=0) > 0).mean(axis=0).min() < DISTINCT_SHARE)


def declared_edges(table: Table, observations: Observations, bounds: Bounds) -> Edges | None:
    """Check that the rows keep the user's bounds, and find at which of them they end in a step."""
    beyond = bounds.is_beyond(observations.rows.values)
    for j in np.flatnonzero(beyond.any(axis=0)).tolist():
        row = observations.rows.numbers[beyond[:, j]].min()
        raise ValueError(
            f"X's {describe_column(j, table.names)} is {table.values[row, j]} at row {row}, beyond "
            f"its bounds, {bounds.pairs[j]}. Widen them, or drop such rows."
        )
    walls = np.array([bounds.lower, -bounds.upper])
    depths = np.zeros(walls.shape)
    for side, j, end in _read_ends(observations, np.isfinite(walls)):
        if end.least - walls[side, j] <= NEAR_GAPS * end.gap + end.margin and _evidence(end) > 0:
            depths[side, j] = end.depth
    return Edges(bounds, depths) if bounds.is_bounded.any() else None


def _read_ends(
    observations: Observations, wanted: NDArray[np.bool_]
) -> Iterator[tuple[int, int, _End]]:
    """Yield sides, columns and their ends. Side 1 is the low end of the negated column."""
    rows, n_rows = observations.rows, min(observations.effective_rows, MOST_ROWS)
    sample, masses = even_sample(rows.weights), rows.weights * (n_rows / rows.weights.sum())
    for side, j in np.argwhere(wanted).tolist():
        if end := _read_end(rows.values[:, j] * (1 - 2 * side), masses, sample, n_rows):
            yield side, j, end


def _read_end(column: Floats, masses: Floats, sample: Indices | None, n_rows: float) -> _End | None:
    """Return the gaps at the low end, or None if it has few values or a point of mass."""
    n_gaps = int(min(n_rows / 2, GAPS_PER_ROOT * math.sqrt(n_rows)))
    if sample is not None:  # spare sorting all rows
        few = np.sort(column[sample])
        cut = few[min(len(few) - 1, int(2 * len(few) * n_gaps / n_rows) + 8)]
        low = np.flatnonzero(column <= max(cut, np.unique(few)[: FEWEST_VALUES + 1][-1]))
        column, masses = column[low], masses[low]
    values, indices = np.unique(column, return_inverse=True)
    if len(values) < FEWEST_VALUES or n_gaps < FEWEST_VALUES:
        return None
    counts, margin = np.bincount(indices, masses), 0.0
    if counts[0] > POINT_HEIGHT * (counts[1] + 1):
        return None
    if counts[0] > max(2.5, counts[1] / 3):
        # Rounding leaves the least value half a cell or a whole one, whatever the density's shape.
        margin = (values[1] - values[0]) * float(np.clip(counts[0] / counts[1] - 0.5, 0, 0.5))
        counts[0] = counts[1]
    ranks = np.cumsum(counts) - (counts + counts[0]) / 2
    span = min(max(n_gaps, ranks[FEWEST_VALUES - 1]), ranks[-1])
    gaps = np.diff(np.interp(np.linspace(0, span, n_gaps + 1), ranks, values - values[0]))
    if span > 0.51 * n_rows or not gaps.all():
        return None
    spacings = np.diff(values[: n_gaps + 1])
    is_lattice = np.count_nonzero(spacings < 1.1 * spacings.min()) > len(spacings) / 2
    return _End(values[0], gaps, n_rows * n_gaps / span, bool(is_lattice), margin)


def _evidence(end: _End, n_halvings: int = 0) -> float:
    """Return the log of how much likelier the outer gaps are at a step than on a straight rise."""
    gaps = end.gaps[: len(end.gaps) >> n_halvings]
    step, rise = (_inverse_shapes(len(gaps), end.n_rows) @ gaps).min(axis=1)
    return len(gaps) * math.log(rise / step)


@lru_cache(maxsize=4)
def _inverse_shapes(n_gaps: int, n_rows: float) -> Floats:
    """Return 1 over the mean gaps of a step and of a rise, each with several gentle trends.

    Each has a geometric mean of 1, so the likeliest has the least product with the gaps.
    """
    ranks = np.arange(1, n_gaps + 1)
    trends = np.linspace(-1, 1.5, 9)[:, None] * ranks / n_rows
    logs = np.array([-trends, np.log(ranks) / 2 - trends])
    return np.asarray(np.exp(logs - logs.mean(axis=2, keepdims=True)))


def _is_step(end: _End) -> bool:
    """Say whether no short tail and no narrow peak speaks against a step."""
    from scipy.special import chdtrc

    if min(_evidence(end, n_halvings) for n_halvings in (1, 2, 3)) < -EVIDENCE:
        return False
    # A gamma regression of the gaps, by Fisher's scoring. The logarithm allows for a pole.
    ranks = np.arange(1, len(end.gaps) + 1) / len(end.gaps)
    basis = np.linalg.qr(np.column_stack([ranks**0, ranks, np.log(ranks)]))[0]
    logs = basis @ (np.log(end.gaps) @ basis) + np.euler_gamma
    for _ in range(3):
        logs += basis @ (np.minimum(end.gaps / np.exp(logs) - 1, 9) @ basis)
    ratios = end.gaps / np.exp(logs)
    for n_blocks in (8, 24):
        size = len(ratios) // n_blocks
        means = ratios[: size * n_blocks].reshape(n_blocks, size).mean(axis=1) / ratios.mean()
        if chdtrc(n_blocks - 3, 2 * size * (means - 1 - np.log(means)).sum()) < SMOOTHNESS:
            return False
    return True


def _place(end: _End) -> float:
    """Return a round number just beyond the rows, if there is one, or else two gaps beyond.

    One gap is due on average, but a new row that falls beyond the edge costs much.
    """
    unit = 10.0 ** math.floor(math.log10(end.depth))
    round_number = math.floor(end.least / unit) * unit
    is_near = end.margin <= end.least - round_number <= end.margin + NEAR_GAPS * end.gap
    return round_number if is_near else end.least - max(2 * end.gap, end.margin)


def fit_to_edges(
    search: Callable[[Observations], Fit],
    observations: Observations,
    edges: Edges | None,
    has_any_size: bool,
    rng: Generator,
) -> Fit:
    """Run a search with free centres, and return kernels that fit the rows once they are folded."""
    if edges is None:
        return search(observations)
    fit, rows = search(_mirrored(observations, edges, rng)), observations.rows
    if rows.values.shape[1] > 1 or not has_any_size:
        return fit
    if (kernels := smooth_kernels(observations, edges.bounds)) is None:
        return fit
    nearest = np.searchsorted(
        rows.values[1:, 0] / 2 + rows.values[:-1, 0] / 2, kernels.centers[:, 0]
    )
    support = rows.numbers[nearest]
    return fit._replace(kernels=kernels, support=support, chromosome=support)


def _unexplained(rows: Rows) -> Floats:
    """Return the share of each column's standard deviation that is left, given the others."""
    values = rows.values[:: 1 + len(rows) // (4 * SAMPLE_ROWS)]
    values = values - values.mean(axis=0)
    spreads = np.maximum(values.std(axis=0), 1e-150)
    correlations = np.einsum("ni,nj->ij", values / spreads, values / spreads) / len(values)
    precisions = np.linalg.inv(correlations + 1e-9 * np.eye(len(spreads)))
    return np.asarray(1 / np.sqrt(np.diagonal(precisions)))


def _mirrored(observations: Observations, edges: Edges, rng: Generator) -> Observations:
    """Share each row's weight among it and its images. They stay one observation.

    On the edge half of the weight passes over, and further in less, so the mirrored rows fade out
    smoothly.
    """
    from scipy.special import ndtr

    if not edges.depths.any():
        return observations
    rows, n_entries = observations.rows, len(observations.indices)
    n_shares = int(np.clip(SHARED_ROWS // n_entries, 1, MOST_SHARES))
    entries = np.arange(n_entries).repeat(n_shares)
    values = rows.values[observations.indices[entries]]
    share = MIRROR_WIDTH if values.shape[1] > 1 else LONE_MIRROR_WIDTH
    tiles, widths = np.zeros(values.shape), share * edges.depths * _unexplained(rows)
    for j in np.flatnonzero(edges.depths.any(axis=0)):
        below, above = (
            ndtr(-np.abs(values[:, j] - wall[j]) / width[j]) if width[j] else 0
            for wall, width in zip(edges.bounds[:2], widths, strict=True)
        )
        strata = rng.permuted(np.tile(np.arange(n_shares), (n_entries, 1)), axis=1)
        draws = (strata + rng.random((n_entries, 1))).ravel() / n_shares
        tiles[:, j] = (draws > 1 - above) * 1.0 - (draws < below)
    weights = observations.weights[entries] / n_shares
    images, indices = distinct_rows(edges.bounds.reflect(values, tiles), weights)
    numbers = rows.numbers[observations.indices[entries[images.numbers]]]
    # The shares of an entry that fell on one image become one entry again.
    _, firsts, counts = np.unique(entries * len(images) + indices, True, return_counts=True)
    entries, units, turns = entries[firsts], observations.units, observations.turns
    if units is None:
        units, turns = np.arange(n_entries), np.zeros(n_entries, np.intp)
    own_images = np.full(len(rows) + 1, -1)
    own_images[observations.indices[entries]] = indices[firsts]
    return replace(
        observations,
        rows=replace(images, numbers=numbers),
        indices=indices[firsts],
        weights=weights[firsts] * counts,
        row_indices=own_images[observations.row_indices],
        units=units[entries],
        turns=None if turns is None else turns[entries],
    )
