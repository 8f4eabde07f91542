"""The mass of a box under a normal distribution with unit variances, to near machine precision.

SciPy's `multivariate_normal.cdf` takes one box at a time, and in older releases cannot be seeded.
Bounds here have the columns first, as (d, n).
"""

import math
from functools import cache
from itertools import product

import numpy as np

from gakde._density.factors import BLOCK_VALUES, cholesky
from gakde._typing import Floats

# Beyond this many standard deviations, a corner of a box adds under 1e-16.
REACH = 8.5


def interval_mass(lower: Floats, upper: Floats) -> Floats:
    """Return Φ(upper) - Φ(lower), mirrored where both would be close to 1."""
    from scipy.special import ndtr

    if (lower == -np.inf).all():
        return np.asarray(ndtr(upper))
    return np.asarray(ndtr(np.minimum(upper, -lower)) - ndtr(np.minimum(lower, -upper)))


def box_mass(lower: Floats, upper: Floats, correlation: Floats) -> Floats:
    """Return the mass of boxes in two or three dimensions."""
    sides = np.array([interval_mass(*bounds) for bounds in zip(lower, upper, strict=True)])
    most = sides.min(axis=0)
    # A box has at most the mass of any one side, so skip the quadrature where that is negligible.
    open_boxes = most > 1e-17
    mass = sides.prod(axis=0)
    if open_boxes.any():
        lower, upper, sides = (values[:, open_boxes] for values in (lower, upper, sides))
        mass[open_boxes] = _plackett(lower, upper, sides, correlation)
    return np.asarray(np.clip(mass, 0, most))


def _plackett(lower: Floats, upper: Floats, sides: Floats, correlation: Floats) -> Floats:
    """Start with the last column independent, and add what turning on its correlations changes.

    By Plackett (1954), the mass's derivative in a correlation is a signed sum over the four corners
    of those two columns: their density there, times the conditional mass of the third column.
    """
    if len(correlation) == 1:
        return np.array(sides[0])
    # The column outside the closest pair goes last, for that leaves the smoothest integrand.
    last = 1 if len(correlation) == 2 else int(np.abs(correlation[[1, 0, 0], [2, 2, 1]]).argmax())
    rest = [column for column in range(len(correlation)) if column != last]
    mass = _plackett(lower[rest], upper[rest], sides[rest], correlation[np.ix_(rest, rest)])
    mass *= sides[last]
    for other in rest:
        if correlation[last, other] == 0:
            continue
        thirds = [column for column in rest if column != other]
        order = [other, *thirds, last]
        path = _Path(correlation[np.ix_(order, order)])
        for (sign, x), (last_sign, y) in product(
            [(1, upper[other]), (-1, lower[other])], [(1, upper[last]), (-1, lower[last])]
        ):
            near = np.flatnonzero((np.abs(x) < REACH) & (np.abs(y) < REACH))
            for start in range(0, len(near), path.block_rows):
                rows = near[start : start + path.block_rows]
                bounds = [(lower[third, rows], upper[third, rows]) for third in thirds]
                mass[rows] += sign * last_sign * path.integrate(x[rows], y[rows], bounds)
    return mass


class _Path:
    """Quadrature over t in (0, 1), where t scales the correlations of the last column, y.

    The integrand is singular at t = 1/R, for y's multiple correlation R. Putting tR = tanh(s) sends
    that to infinity, so a nearly singular kernel needs only a few more nodes.
    """

    def __init__(self, correlation: Floats) -> None:
        factor = cholesky(correlation)
        *explained, residual = factor[-1]
        multiple = math.hypot(*explained)
        length = math.asinh(multiple / residual)
        nodes, weights = _legendre(math.ceil(6 + 8 * length))
        unexplained = 1 / np.cosh(length * nodes) ** 2  # 1 - t²R²
        slopes = np.tanh(length * nodes) * (np.array(explained) / multiple)[:, None, None]
        # Given the first column x, y has the mean `rho` x and this variance.
        self._rho = slopes[0]
        variance = unexplained + (slopes[1:] ** 2).sum(axis=0)
        self._rate = -0.5 / variance
        rho_steps = explained[0] / multiple * length * weights * unexplained
        self._weights = (rho_steps / (2 * np.pi * np.sqrt(variance)))[:, 0]
        if len(correlation) == 3:
            # The regression of the middle column on x, and on what x leaves unexplained of y.
            self._on_x = factor[1, 0]
            self._precision = np.sqrt(variance / unexplained) / factor[1, 1]
            self._on_y = slopes[1] / np.sqrt(variance * unexplained)
        self.block_rows = BLOCK_VALUES // (2 * len(nodes))

    def integrate(self, x: Floats, y: Floats, bounds: list[tuple[Floats, Floats]]) -> Floats:
        """Return the change that the corner (x, y) makes. `bounds` are the middle column's."""
        residual = y - self._rho * x
        values = np.exp(self._rate * residual**2)
        for lower, upper in bounds:
            mean, shift = self._on_x * x, self._on_y * residual
            values *= interval_mass(
                (lower - mean) * self._precision - shift, (upper - mean) * self._precision - shift
            )
        return np.asarray(np.exp(-0.5 * x**2) * np.einsum("i,in->n", self._weights, values))


@cache
def _legendre(count: int) -> tuple[Floats, Floats]:
    """Return Gauss-Legendre nodes and weights on (0, 1), as columns."""
    from scipy.special import roots_legendre

    nodes, weights = roots_legendre(count)
    return (nodes[:, None] + 1) / 2, weights[:, None] / 2
