"""The distribution of a field's value in each row, from that of its latent number.

A number that is reflected at a bound, or wrapped, has the density of its mixture of normals plus
their mirror images, cut off at the bounds. A censored one is not cut off.
"""

import numpy as np

from gakde._engine.normal_mixtures import NormalMixtures
from gakde._schema.field import Field
from gakde._typing import Floats

# A normal's mean value takes this many nodes within so many deviations of its highest point.
N_NODES, REACH = 28, 6.5
# A normal with less than this log-responsibility is left out of a mean.
LEAST_LOG_RESPONSIBILITY = -14.0


class LatentNumber:
    """Methods take and give (n, m) arrays. They hold given that the cell is none of the points."""

    def __init__(self, field: Field, normals: NormalMixtures) -> None:
        assert field.warp is not None
        self._field, self._warp, self._normals = field, field.warp, _with_images(field, normals)
        self._low, self._high = (-np.inf, np.inf) if field.censored else field.latent_edges
        n_rows = len(normals.logs)
        # The masses that are cut off, and that which is left.
        self._below, self._above = np.zeros((2, n_rows, 1))
        if self._low > -np.inf:
            self._below = np.exp(self._normals.log_below(np.array([[self._low]])))
        if self._high < np.inf:
            self._above = np.exp(self._normals.log_above(np.array([[self._high]])))
        self._inside = np.maximum(1 - self._below - self._above, 1e-300)

    def cdf(self, cells: Floats) -> Floats:
        """Return the probability of a value up to each cell."""
        field, (first, last) = self._field, self._field.ends
        edges = (np.floor(cells / field.step + 1e-6) + 0.5) * field.step if field.step else cells
        masses = np.exp(self._normals.log_below(self._warp.forward(edges))) - self._below
        masses = np.clip(masses / self._inside, 0, 1)
        return np.where(cells < first, 0, np.where(cells >= last, 1, masses))

    def quantile(self, below: Floats, above: Floats) -> Floats:
        """Return the value with these probabilities on its sides. The smaller keeps its digits."""
        tails = (self._below + below * self._inside, self._above + above * self._inside)
        cells = self._warp.inverse(self._normals.quantile(*np.log(tails)))
        ends = np.where(below <= 0, -np.inf, np.where(above <= 0, np.inf, cells))
        # The quantile at the very edge between two steps is the lower of them.
        return self._field.nearest(ends - 1e-6 * self._field.step)

    def mean(self) -> Floats:
        """Return each row's mean, of shape (n,). On a circle, that is the mean direction."""
        field, (logs, means, deviations) = self._field, self._normals
        if self._warp.is_linear and not field.step and np.isinf(field.bounds).all():
            return self._warp.inverse(np.einsum("nk,nk->n", softmax(logs), means))
        peaks = (np.clip(means, self._low, self._high) - means) / deviations
        heights = logs - peaks**2 / 2
        heights -= heights.max(axis=1, keepdims=True)
        rows, _ = kept = np.nonzero(heights > LEAST_LOG_RESPONSIBILITY)
        masses, cells = self._nodes(*(part[kept][:, None] for part in (means, deviations, peaks)))
        masses *= np.exp(heights[kept])[:, None]
        totals = np.bincount(rows, masses.sum(axis=1), len(logs))

        def average(values: Floats) -> Floats:
            return np.asarray(np.bincount(rows, (masses * values).sum(axis=1), len(logs)) / totals)

        if not field.period:
            return average(cells)
        angles = 2 * np.pi / field.period * cells
        direction = np.arctan2(average(np.sin(angles)), average(np.cos(angles)))
        return field.wrap(direction * field.period / (2 * np.pi))

    def _nodes(self, means: Floats, deviations: Floats, peaks: Floats) -> tuple[Floats, Floats]:
        """Return the masses and values that stand for each normal, over its height at `peaks`."""
        from scipy.special import ndtr

        field = self._field
        reaches = REACH**2 / (np.hypot(peaks, REACH) + np.abs(peaks))  # far out, it falls faster
        starts = np.maximum((self._low - means) / deviations, peaks - reaches)
        ends = np.minimum((self._high - means) / deviations, peaks + reaches)
        masses, cells = [], []
        if field.censored:  # its lowest steps are wide, and are summed one by one
            lowest = field.to_steps(field.from_numbers(means + deviations * starts))
            steps = lowest + np.arange(N_NODES)
            edges = (self._warp.forward((steps + 0.5) * field.step) - means) / deviations
            edges = np.hstack([starts, np.clip(edges, starts, ends)])
            masses.append(np.sqrt(2 * np.pi) * np.diff(ndtr(edges)))
            cells.append(steps * field.step)
            starts = edges[:, -1:]
        nodes, weights = np.polynomial.legendre.leggauss(N_NODES)
        z = starts + (ends - starts) * (nodes + 1) / 2
        heights = np.exp((peaks - z) * (peaks + z) / 2)
        masses.append(weights * ((ends - starts) / 2 + 1e-200) * heights)
        cells.append(self._warp.inverse(means + deviations * z))
        return np.hstack(masses), np.clip(np.hstack(cells), *field.ends)


def softmax(logs: Floats) -> Floats:
    """Return each row's exponentials, scaled to sum to 1."""
    probabilities: Floats = np.exp(logs - logs.max(axis=1, keepdims=True))
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    return probabilities


def _with_images(field: Field, normals: NormalMixtures) -> NormalMixtures:
    logs, means, deviations = normals
    if field.censored:
        return normals
    if field.period:
        images = [means - field.period, means + field.period] if any(field.reach) else []
    else:
        sides = list(zip(field.latent_edges, field.reach, (-1, 1), strict=True))
        for edge, reach, outward in sides if np.isfinite(field.bounds).any() else ():
            # A normal that a far row has led beyond the kernels' reach stops at the bound.
            is_far = (means - edge) * outward > np.maximum(reach, 5 * deviations)
            means, deviations = np.where(is_far, edge, means), deviations / (1 + 1e6 * is_far)
        images = [2 * edge - means for edge, reach, _ in sides if reach]
    if not images:
        return NormalMixtures(logs, means, deviations)
    copies = 1 + len(images)
    return NormalMixtures(
        np.tile(logs, copies), np.hstack([means, *images]), np.tile(deviations, copies)
    )
