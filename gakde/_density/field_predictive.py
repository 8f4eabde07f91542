"""One field's distribution in each of many rows, given their other cells.

It has *atoms*, which are values with a probability of their own, and a latent number for the rest.
The atoms are the field's points or levels; or, for a member of a relation, all the few values that
the row leaves it.
"""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple, Self

import numpy as np

from gakde._density.density import Density
from gakde._density.folded import Folded
from gakde._engine.normal_mixtures import NormalMixtures
from gakde._engine.runtime import thread_count
from gakde._frames.arrays import BLOCK_VALUES
from gakde._schema.field import Field
from gakde._typing import Floats, Indices

# A normal's mean value takes this many nodes within so many deviations of its highest point.
N_NODES, REACH = 28, 6.5
# A normal with less than this log-responsibility is left out of a mean.
LEAST_LOG_RESPONSIBILITY = -14.0
# A fill value lies beyond these quantiles of the field's number, by more than their distance.
BULK = np.array([[0.01, 0.99]])
# In a field that has only points, it lies beyond the others by this many times their range.
FAR_POINT = 20
# A missing cell gets a fill value only if its row gives that this probability.
NEARLY_SURE = 0.9


class LatentNumber:
    """The distribution of a value that is none of the points. Methods take and give (n, m) arrays.

    A number that is reflected at a bound, or wrapped, has the density of its mixture of normals
    plus their mirror images, cut off at the bounds. A censored one is not cut off.
    """

    def __init__(self, field: Field, normals: NormalMixtures, has_images: bool) -> None:
        assert field.warp is not None
        self._field, self._warp = field, field.warp
        self._normals = normals if has_images else _with_images(field, normals)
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


def softmax(logs: Floats, axis: int = 1) -> Floats:
    """Return the exponentials, scaled to sum to 1, in fewer arrays than SciPy takes."""
    probabilities: Floats = logs - logs.max(axis=axis, keepdims=True)
    np.exp(probabilities, out=probabilities)
    probabilities /= probabilities.sum(axis=axis, keepdims=True)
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


def log_codes(density: Density, rows: Floats, field: int) -> Floats:
    """Return the log-probability of each of a field's codes, in engine rows that lack the field."""
    encoder = density.encoder
    n_codes = encoder.fields[field].n_codes
    logs = np.zeros((len(rows), n_codes))
    if n_codes == 1:
        return logs
    size = max(1, BLOCK_VALUES // (n_codes * rows.shape[1]))
    for start in range(0, len(rows), size):
        trials = rows[start : start + size, None].repeat(n_codes, axis=1)
        trials[:, :, encoder.first_code + encoder.codes[field]] = np.arange(n_codes)
        scores = density.scorer.logpdf(trials.reshape(-1, rows.shape[1]))
        logs[start : start + size] = scores.reshape(-1, n_codes)
    return np.asarray(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))


def as_number(density: Density, rows: Floats, field: int) -> Floats:
    """Give a field the code that says that it is no point, in place."""
    encoder = density.encoder
    if field in encoder.codes:
        rows[:, encoder.first_code + encoder.codes[field]] = len(encoder.fields[field].points)
    return rows


class Distributions(NamedTuple):
    """Those of some rows. Methods take and give (n, m) arrays."""

    atoms: Floats  # (n, a) or (1, a), rising
    masses: Floats  # (n, a)
    rest: Floats  # (n, 1): the probability of the number
    number: LatentNumber | None

    def mean(self, fills: Floats) -> Floats:
        """Return the means, given that the value is none of the `fills`."""
        masses = np.where(np.isin(self.atoms, fills), 1e-200 * self.masses, self.masses)
        total = (masses * self.atoms).sum(axis=1, keepdims=True)
        if self.number is not None:
            total += self.rest * self.number.mean()[:, None]
        return np.asarray(total / (self.rest + masses.sum(axis=1, keepdims=True)))

    def guess(self, fills: Floats) -> Floats:
        """Return the means, but the likeliest of a list of codes, or a nearly sure fill value."""
        if not self.masses.size:
            return self.mean(fills)
        atoms = np.broadcast_to(self.atoms, self.masses.shape)
        likeliest = np.take_along_axis(atoms, self.masses.argmax(axis=1)[:, None], axis=1)
        if self.number is not None:
            is_sure = self.masses.max(axis=1, keepdims=True) > NEARLY_SURE
            return np.where(is_sure & np.isin(likeliest, fills), likeliest, self.mean(fills))
        # Whole numbers in a row are counts or ratings. Others are codes, which have no mean.
        spans = np.ptp(atoms, axis=1, keepdims=True)
        are_counts = (atoms % 1 == 0).all() & (spans < 2 * atoms.shape[1])
        return np.where(are_counts, self.mean(fills), likeliest)

    def cdf(self, cells: Floats) -> Floats:
        """Return the probability of a value up to each cell."""
        total = 0 * cells if self.number is None else self.rest * self.number.cdf(cells)
        total = np.where(np.isinf(cells), self.rest * (cells > 0), total)
        for atom, mass in zip(self.atoms.T, self.masses.T, strict=True):
            total = total + mass[:, None] * (cells >= atom[:, None])
        return np.minimum(total, 1)

    def ppf(self, q: Floats) -> Floats:
        """Return the least value whose `cdf` reaches q."""
        values, passed = np.full(q.shape, np.nan), np.zeros(q.shape)
        tops = self.cdf(np.broadcast_to(self.atoms, self.masses.shape)) if self.masses.size else q
        nearly = q * (1 - 1e-12)
        for atom, mass, top in zip(self.atoms.T, self.masses.T, tops.T, strict=False):
            atom, mass, top = atom[:, None], mass[:, None], top[:, None]
            is_first = (top - mass <= 1e-15) & (q == 0)
            is_hit = ((top - mass < nearly) & (nearly <= top)) | is_first
            values = np.where(is_hit & np.isnan(values), atom, values)
            passed += mass * (nearly > top)
        if self.number is None:
            return np.where(q == 1, self.atoms[:, -1:], values)
        ahead = self.masses.sum(axis=1, keepdims=True) - passed
        below, above = np.clip([q - passed, 1 - q - ahead] / self.rest, 0, 1)
        return np.where(np.isnan(values), self.number.quantile(below, above), values)


class FieldPredictive:
    """The answers for full rows that lack the field. Values broadcast to (n, m).

    The field's own indicator is no guide to it, as the fit never saw what a missing cell hides.
    """

    def __init__(self, density: Density, field: int, full: Floats, pattern: Floats) -> None:
        self._density, self._index, self._full = density, field, full
        self._pattern = np.where(np.equal(density.encoder.indicated, field), np.nan, pattern)
        self.field = density.encoder.fields[field]

    @classmethod
    def of(cls, density: Density, cells: Floats, field: int, absent: Collection[int] = ()) -> Self:
        """Return a visible field's distribution in each row. Its own cells must be missing."""
        full, pattern = density.full_rows(cells), density.pattern(cells, absent)
        return cls(density, density.shown[field], full, pattern)

    def mean(self) -> Floats:
        """Return each row's mean, of shape (n,). A fill value, such as -9999, is no part of it."""
        fills = self._fill_values()
        return self._answer(lambda some, _: some.mean(fills), np.empty((1, 1)))[:, 0]

    def guess(self) -> Floats:
        """Return each row's mean, or its likeliest value where a mean would be invented."""
        fills = self._fill_values()
        return self._answer(lambda some, _: some.guess(fills), np.empty((1, 1)))[:, 0]

    def cdf(self, cells: Floats) -> Floats:
        """Return the probability of a value up to each cell."""
        return self._answer(Distributions.cdf, cells)

    def ppf(self, masses: Floats) -> Floats:
        """Return the quantiles."""
        return self._answer(Distributions.ppf, masses)

    def probabilities(self, cells: Floats) -> Floats:
        """Return each row's probability of each of the `cells`, all that the field can have."""
        with np.errstate(all="ignore"):
            return softmax(self._log_joint(np.arange(len(self._full)), cells[None]))

    def logpdf(self, cells: Floats) -> Floats:
        """Return the log of each cell's density or probability: the row's with it, over without."""
        rows = np.arange(len(self._full))
        with np.errstate(all="ignore"):
            without = self._log_joint(rows, np.array([[np.nan]]))
            logs = self._log_joint(rows, cells) - without
        return np.where(np.isnan(cells) | np.isinf(without), np.nan, logs)

    def _fill_values(self) -> Floats:
        """Return the points but zero that lie out of bounds, or far beyond the other values."""
        density, field, known = self._density, self.field, self._density.fill_values
        points = np.array(getattr(field.kind, "points", None) or ())
        if field.warp is None and len(field.points) > 3:
            low, high = field.points[[1, -2]]
            return np.compress(np.abs(field.points - low) > FAR_POINT * (high - low), field.points)
        if field.warp is None or not points.any():
            return np.empty(0)
        if self._index not in known:
            empty = density.encode(np.full((1, self._full.shape[1]), np.nan), None)[0]
            target = density.encoder.numbers[self._index]
            [(_, normals)] = density.scorer.conditionals(
                as_number(density, empty, self._index), target
            )
            [[low, high]] = LatentNumber(field, normals, has_images=False).quantile(BULK, 1 - BULK)
            low, high = np.clip([2 * low - high, 2 * high - low], *field.bounds)
            known[self._index] = points[((points < low) | (points > high)) & (points != 0)]
        return known[self._index]

    def _log_joint(self, rows: Indices, cells: Floats) -> Floats:
        """Return the log-density of these rows with each of their cells in the field."""
        cells = np.broadcast_to(cells, (len(rows), cells.shape[1]))
        logs, size = np.empty(cells.size), max(1024, BLOCK_VALUES // (4 * self._full.shape[1]))
        for start in range(0, cells.size, size):
            row, column = np.divmod(np.arange(start, min(start + size, cells.size)), cells.shape[1])
            trials = self._full[rows[row]]
            trials[:, self._index] = cells[row, column]
            pattern, n_threads = self._pattern[rows[row]], thread_count(None)
            logs[start : start + size] = self._density.log_joint(trials, pattern, n_threads)
        return logs.reshape(cells.shape)

    def _answer(self, ask: Callable[[Distributions, Floats], Floats], values: Floats) -> Floats:
        """Answer for a block of rows at a time. A row that has no density gives NaN."""
        values = np.broadcast_to(values, (len(self._full), values.shape[1]))
        answers = np.full(values.shape, np.nan)
        width = 4 * self._full.shape[1] + 16 * values.shape[1] + self.field.n_codes
        size = max(1, BLOCK_VALUES // width)
        with np.errstate(all="ignore"):
            for start in range(0, len(values) if values.size else 0, size):
                block = np.arange(start, min(start + size, len(values)))
                for rows, distributions in self._distributions(block):
                    answers[rows] = ask(distributions, values[rows])
        return answers

    def _distributions(self, rows: Indices) -> Iterator[tuple[Indices, Distributions]]:
        density, index, field = self._density, self._index, self.field
        engine_rows, logs = density.encode(self._full[rows], self._pattern[rows])
        is_open = logs > -np.inf
        if index in density.equations.members:
            for some, atoms in self._feasible_values(rows[is_open]):
                masses = softmax(self._log_joint(some, atoms))
                yield some, Distributions(atoms, masses, np.zeros((len(some), 1)), None)
                is_open &= ~np.isin(rows, some)
        rows, engine_rows = rows[is_open], engine_rows[is_open]
        masses, atoms = np.exp(log_codes(density, engine_rows, index)), field.points[None]
        if field.warp is None:
            yield rows, Distributions(atoms, masses, np.zeros((len(rows), 1)), None)
            return
        engine_rows, target = as_number(density, engine_rows, index), density.encoder.numbers[index]
        for some, normals in density.scorer.conditionals(engine_rows, target):
            number = LatentNumber(field, normals, has_images=isinstance(density, Folded))
            yield rows[some], Distributions(atoms, masses[some, :-1], masses[some, -1:], number)

    def _feasible_values(self, rows: Indices) -> Iterator[tuple[Indices, Floats]]:
        """Yield rows in which the relations leave the field equally few values, and those."""
        equations = self._density.equations
        solved = equations.solve(self._full[rows])
        low, counts = equations.feasible(solved, self._index)
        is_solved = ~np.isnan(solved[:, self._index])
        low[is_solved], counts[is_solved] = self.field.to_steps(solved[is_solved, self._index]), 1
        for count in np.unique(counts[counts > 0]):
            alike = counts == count
            yield rows[alike], self.field.from_steps(low[alike, None] + np.arange(count))
