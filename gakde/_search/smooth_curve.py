"""One bounded column whose density is simple: a few parameters fit it better than any search can.

Folded Gaussians are level at a bound, so a slope there takes several narrow ones, and each would
have to be learnt from few rows. So try densities whose log is a polynomial, or which go as a power
of the distance to an end. They are fitted as Poisson regressions of fine counts (Lindsey's method),
and averaged by their BIC. If the rows agree with that curve, kernels are fitted to the curve, which
has no noise.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np

from gakde._density.folded import Bounds
from gakde._density.kernels import Kernels
from gakde._rows.observations import Observations
from gakde._typing import Floats

# A column with fewer different values has no curve to speak of.
FEWEST_VALUES = 20
N_CELLS = 1024
HIGHEST_DEGREE = 4
# How far beyond the rows a power may start, as a share of the cells.
OFFSETS = np.geomspace(0.005, 0.3, 7)
# The cells reach this share of the rows' range beyond them, unless a bound comes first.
OVERHANG = 0.5
# The rows agree with a curve unless a χ² test, on coarse or fine bins, falls below this level.
SIGNIFICANCE = 0.002
# Kernels are added until their χ² distance from the curve is this many over the number of rows,
# which is a small part of the curve's own error.
LEFT_OVER = 0.2
MOST_KERNELS = 32


def smooth_kernels(observations: Observations, bounds: Bounds) -> Kernels | None:
    """Return kernels to be folded, or None if no bound is near or the density is not simple."""
    values, n_rows = observations.rows.values[:, 0], observations.effective_rows
    lower, upper, overhang = bounds.lower[0], bounds.upper[0], OVERHANG * np.ptp(values)
    start, end = max(lower, values[0] - overhang), min(upper, values[-1] + overhang)
    walls = [wall for wall, reached in enumerate((start == lower, end == upper)) if reached]
    if len(values) < FEWEST_VALUES or not walls:
        return None
    # From here on the cells run from 0 to 1. Each value's weight is spread half-way to the next.
    values = (values - start) / (end - start)
    middles = values[:-1] / 2 + values[1:] / 2
    knots = np.clip(np.r_[2 * values[0] - middles[0], middles, 2 * values[-1] - middles[-1]], 0, 1)
    totals = np.r_[0, np.cumsum(observations.rows.weights)]
    totals *= n_rows / totals[-1]
    borders = np.linspace(0, 1, N_CELLS + 1)
    cells, counts = borders[1:] - 0.5 / N_CELLS, np.diff(np.interp(borders, knots, totals))
    with np.errstate(all="ignore"):
        masses = _average_curve(_families(cells, walls, not bounds.inferred, values), counts)
        for n_bins in (8, *(n for n in (32, 128) if n_rows >= 5 * n)):  # χ² needs five to a bin
            cuts = np.interp(np.linspace(0, 1, n_bins + 1), np.r_[0, np.cumsum(masses)], borders)
            if not _are_even(np.diff(np.interp(cuts, knots, totals))):
                return None
        kernels = _match(cells, masses, walls, n_rows)
    return kernels.transformed(np.array([start]), np.array([end - start]))


def _families(
    cells: Floats, walls: list[int], declared: bool, values: Floats
) -> Iterator[tuple[Floats, int, int]]:
    """Yield each family's terms, its number of parameters, and that of its powers at a wall.

    The powers are the last terms. A term is -inf where the density has come to its end.
    """
    polynomials = np.polynomial.legendre.legvander(2 * cells - 1, HIGHEST_DEGREE).T
    for size in range(3 if declared else 1):
        for chosen in combinations(walls, size):
            for degree in range(HIGHEST_DEGREE + 1):
                powers = [np.log(np.abs(cells - wall)) for wall in chosen]
                yield np.array([*polynomials[: degree + 1], *powers]), degree + size, size
    for wall in walls:  # one kernel on the wall
        yield np.array([polynomials[0], (cells - wall) ** 2]), 1, 0
    # A power of the distance from some point beyond the rows, which is one more parameter. From
    # beyond a wall, also a polynomial in the log of that distance, for a long tail.
    for offset in OFFSETS:
        for distances in (cells - values[0] + offset, values[-1] + offset - cells):
            logs = np.log(np.maximum(distances, 0))
            for degree in range(1, HIGHEST_DEGREE + 1 if distances.min() > 0 else 2):
                yield logs ** np.arange(degree + 1)[:, None], degree + 1, 0


def _average_curve(families: Iterable[tuple[Floats, int, int]], counts: Floats) -> Floats:
    """Return each cell's mass."""
    curves, scores = [], []
    for terms, n_parameters, n_powers in families:
        within, curve = np.isfinite(terms).all(axis=0), np.zeros(N_CELLS)
        coefficients = _poisson_regression(terms[:, within], counts[within])
        if (coefficients[len(terms) - n_powers :] < 0).any():  # a pole, which would be a false peak
            continue
        logs = coefficients @ terms[:, within]
        curve[within] = np.exp(logs - np.logaddexp.reduce(logs))
        curves.append(curve)
        price = n_parameters * math.log(counts.sum()) / 2
        scores.append(counts @ np.log(curve + 1e-300) - price)
    return np.asarray(np.average(curves, axis=0, weights=np.exp(np.array(scores) - max(scores))))


def _poisson_regression(terms: Floats, counts: Floats) -> Floats:
    """Take Newton's steps from a level curve, and halve those that lose."""
    coefficients, step = np.zeros((2, len(terms)))
    best = -np.inf
    for _ in range(60):
        logs = (coefficients + step) @ terms
        means = np.exp(logs)
        if not (likelihood := counts @ logs - means.sum()) >= best:
            step /= 2
            continue
        coefficients, gain, best = coefficients + step, likelihood - best, likelihood
        if gain < 1e-4:
            break
        step[:] = np.linalg.lstsq(terms * means @ terms.T, terms @ (counts - means), rcond=None)[0]
    return np.asarray(coefficients)


def _are_even(counts: Floats) -> bool:
    from scipy.special import chdtrc

    return bool(chdtrc(len(counts) - 1, len(counts) * counts.var() / counts.mean()) > SIGNIFICANCE)


def _match(cells: Floats, masses: Floats, walls: list[int], n_rows: float) -> Kernels:
    """Choose kernels one by one from a bank, and weigh them by non-negative least squares."""
    from scipy.optimize import nnls

    # Narrow kernels stand only by a wall.
    centers, widths = np.transpose(
        [
            (center, width)
            for width in 0.7 ** np.arange(1, math.log(N_CELLS) / -math.log(0.7))
            for center in np.linspace(0, 1, 2 * math.ceil(1 / width) + 1)
            if width > 1 / 50 or min(abs(center - wall) for wall in walls) < 3 * width
        ]
    )
    turns = range(-2, 3) if len(walls) == 2 else [0]
    sources = [source + 2 * turn for source in (cells, 2 * walls[0] - cells) for turn in turns]
    bank = sum(np.exp(-(((source[:, None] - centers) / widths) ** 2) / 2) for source in sources)
    bank /= widths * N_CELLS * math.sqrt(2 * math.pi)
    noise = np.sqrt(masses + 1 / (n_rows * N_CELLS))
    bank, target = bank / noise[:, None], masses / noise
    chosen, residuals, norms = np.empty(0, np.intp), target, np.linalg.norm(bank, axis=0)
    for _ in range(2 * MOST_KERNELS):
        chosen = np.append(chosen, (residuals @ bank / norms).argmax())
        weights, distance = nnls(bank[:, chosen], target)
        chosen, weights = chosen[weights > 0], weights[weights > 0]
        residuals = target - bank[:, chosen] @ weights
        if distance**2 < LEFT_OVER / n_rows or len(chosen) == MOST_KERNELS:
            break
    centers, widths = centers[chosen], widths[chosen]
    if len(walls) == 1:  # half a row's weight, as wide as all cells, covers the open tail
        weights, centers = np.r_[weights, 0.5 / n_rows], np.r_[centers, masses @ cells]
        widths = np.r_[widths, 0.5]
    return Kernels.of(weights / weights.sum(), centers[:, None], widths[:, None, None] ** 2)
