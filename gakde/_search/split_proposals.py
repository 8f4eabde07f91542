"""Ways to start a kernel's split in two."""

from typing import NamedTuple

import numpy as np

from gakde._density.kernels import Kernels, as_joint, outer
from gakde._engine import _core, em
from gakde._engine.runtime import threads_for
from gakde._search.em import TrainingRows
from gakde._typing import Floats, Generator, Indices

# Halves lie this many standard deviations from their parent's centre.
SHIFT = 0.8
# A value that many rows share is sought in this many of them.
N_PROBES = 3


class Trials(NamedTuple):
    """Pairs of kernels, each of which may take the place of a parent."""

    pairs: Kernels
    origins: Indices  # each pair's parent
    indices: Indices  # of the pairs, by try and parent


def propose_pairs(
    parents: Kernels,
    tiles: Floats,
    owned: Indices,
    training: TrainingRows,
    rng: Generator,
    n_tries: int | None,
) -> Trials:
    """Return some tries at splitting each parent. Parent k has the tile `owned[k]`.

    The first try is the parent twice over. Each parent then tries every way, or `n_tries` of them.
    """
    proposer, d = Proposer(parents, tiles, owned, training, rng), training.n_features
    ways = []
    if d:
        ways += [proposer.core_and_halo, proposer.spot, proposer.along_a_column]
    if proposer.finds_heaps():
        ways.append(proposer.slab)
    if d > 1:
        ways.append(proposer.toward_a_row)
    if d > 3:
        ways.append(proposer.along_the_longest_axis)
    ways += [proposer.by_level] * min(len(training.shapes), 3)

    doubled = parents._replace(
        weights=np.full(parents.size, 0.5),
        prior_rows=np.ones(parents.size),
        prior_scatter=parents.covariances / 2,
    )
    tried = 1 + rng.random((len(ways), parents.size)).argsort(axis=0)[:n_tries]
    tried = np.vstack([np.zeros(parents.size, np.intp), tried])
    order = np.argsort(tried, axis=None, kind="stable")
    origins, ends = (
        order % parents.size,
        np.bincount(tried.ravel(), minlength=1 + len(ways)).cumsum(),
    )
    pairs = doubled.take(origins.repeat(2))
    for way, start, end in zip(ways, ends, ends[1:], strict=False):
        if start < end:
            way(Kernels._make(array[2 * start : 2 * end] for array in pairs), origins[start:end])
    return Trials(pairs, origins, np.argsort(order).reshape(tried.shape))


class Proposer:
    """A way is given the parents `each` twice over, and changes them. First children are even."""

    def __init__(
        self,
        parents: Kernels,
        tiles: Floats,
        owned: Indices,
        training: TrainingRows,
        rng: Generator,
    ) -> None:
        self._parents, self._tiles, self._owned, self._rng = parents, tiles, owned, rng
        self._rounding_variance, self._shapes = training.rounding_variance, training.shapes
        self._variances = variances = np.diagonal(parents.covariances, axis1=1, axis2=2)
        self._probes = probes = rng.integers(_core.TILE_ROWS, size=(parents.size, N_PROBES))
        n_threads = threads_for(variances.size * _core.TILE_ROWS, training.n_threads)
        shapes = em.column_shapes(tiles, owned, parents.centers, variances, probes, n_threads)
        self._two_pointedness, self._fractions = shapes[..., 0], shapes[..., 1:]
        # The share of its rows that the parent itself puts on one value is about this.
        usual = 1.4 * np.sqrt(self._rounding_variance / variances)[..., None]
        self._heap_gains = self._fractions * np.log((self._fractions + 1e-300) / (usual + 1e-300))

    def finds_heaps(self) -> bool:
        """Say whether any parent's rows share a value more often than it expects."""
        return bool((self._heap_gains > 0).any())

    def core_and_halo(self, pairs: Kernels, each: Indices) -> None:
        """Make a narrow kernel inside a wide one."""
        _weigh(pairs, 0.6)
        pairs.covariances[::2] *= 0.4
        pairs.covariances[1::2] *= 2

    def spot(self, pairs: Kernels, each: Indices) -> None:
        """Make a small kernel on one of the rows, beside the parent."""
        _weigh(pairs, 0.2)
        pairs.centers[::2] += self._offsets(each)
        pairs.covariances[::2] *= 0.15

    def slab(self, pairs: Kernels, each: Indices) -> None:
        """Make a kernel that is flat on a value which many rows share."""
        axes, which = np.divmod(
            self._heap_gains[each].reshape(len(each), -1).argmax(axis=1), N_PROBES
        )
        _weigh(pairs, np.clip(self._fractions[each, axes, which], 0.05, 0.95))
        column, deviation = self._column(each, axes), np.sqrt(self._variances[each, axes])
        offset = self._offsets(each, self._probes[each, which])[np.arange(len(each)), axes]
        kept = np.clip(self._rounding_variance[axes] / deviation**2, 1e-6, 1)
        pairs.centers[::2] += column * (offset / deviation)[:, None]
        pairs.covariances[::2] -= outer(column) * (1 - kept)[:, None, None]
        pairs.prior_scatter[::2] = pairs.covariances[::2] / 2

    def by_level(self, pairs: Kernels, each: Indices) -> None:
        """Make a kernel for one table entry, drawn among the uncertain, and one for the rest."""
        probabilities = self._parents.probabilities[each]
        odds = (probabilities * (1 - probabilities)) ** 2 / self._rng.exponential(
            size=probabilities.shape
        )
        level = odds.argmax(axis=1)
        chosen = np.arange(probabilities.shape[1]) == level[:, None]
        _weigh(pairs, np.clip(probabilities[chosen], 0.01, 0.99))
        pairs.probabilities[::2] *= 1 + 1e3 * chosen
        pairs.probabilities[1::2] /= 1 + 1e3 * chosen
        pairs.probabilities[:] = as_joint(pairs.probabilities, self._shapes)

    def along_a_column(self, pairs: Kernels, each: Indices) -> None:
        """Make halves along the column that is nearest to two points."""
        _halve(pairs, self._column(each, self._two_pointedness[each].argmax(axis=1)))

    def toward_a_row(self, pairs: Kernels, each: Indices) -> None:
        """Make halves along the line from the centre to one of the rows."""
        offsets = self._offsets(each)
        squares = _squared_lengths(offsets, pairs.covariances[::2])
        _halve(pairs, offsets / (np.sqrt(squares) + 1e-9))

    def along_the_longest_axis(self, pairs: Kernels, each: Indices) -> None:
        """Make halves along about the first principal axis, found by the power method."""
        image = self._rng.standard_normal(self._variances[each].shape)
        for _ in range(5):
            axis = image / np.abs(image).max(axis=1, keepdims=True)
            image = np.einsum("kij,kj->ki", pairs.covariances[::2], axis)
        _halve(pairs, image / np.sqrt(np.abs((axis * image).sum(axis=1, keepdims=True))))

    def _column(self, each: Indices, axes: Indices) -> Floats:
        """Return the direction in which the mean moves with one column."""
        deviations = np.sqrt(self._variances[each, axes])
        return np.asarray(self._parents.covariances[each, axes] / deviations[:, None])

    def _offsets(self, each: Indices, slots: Indices | None = None) -> Floats:
        """Return the way from each parent's centre to one of its rows, by default a random one."""
        centers = self._parents.centers[each]
        if slots is None:
            slots = self._rng.integers(_core.TILE_ROWS, size=len(centers))
        return np.nan_to_num(self._tiles[self._owned[each], : centers.shape[1], slots] - centers)


def _squared_lengths(offsets: Floats, covariances: Floats) -> Floats:
    """Return each Mahalanobis length squared. LAPACK would start threads of its own."""
    count, d = offsets.shape
    arrays = (
        np.ones(count),
        np.zeros((count, d)),
        np.ascontiguousarray(covariances),
        np.empty((count, 0)),
    )
    triangles = _core.Layout(np.zeros(d)).pack(*arrays, 1)[:, 1 + d :]
    columns = np.nonzero(np.tri(d))[1]
    whitened = np.add.reduceat(
        triangles * offsets[:, columns], np.flatnonzero(columns == 0), axis=1
    )
    return np.asarray(2 * np.log(2) * (whitened**2).sum(axis=1, keepdims=True))


def _weigh(pairs: Kernels, first_weight: Floats | float) -> None:
    pairs.weights[::2], pairs.weights[1::2] = first_weight, 1 - first_weight


def _halve(pairs: Kernels, directions: Floats) -> None:
    """Part the children along directions one deviation long, and keep the parent's moments."""
    pairs.centers[::2] += SHIFT * directions
    pairs.centers[1::2] -= SHIFT * directions
    pairs.covariances[::2] -= outer(SHIFT * directions)
    pairs.covariances[1::2] = pairs.covariances[::2]
