"""Ways to start a kernel's split in two."""

from typing import TYPE_CHECKING

import numpy as np

from gakde._em.components import Components, by_category, outer
from gakde._em.training import TrainingRows
from gakde._typing import Floats, Indices

if TYPE_CHECKING:
    from numpy.random import Generator

# Halves lie this many standard deviations from their parent's centre.
SHIFT = 0.8


def propose_pairs(
    parents: Components, tiles: Floats, training: TrainingRows, rng: "Generator"
) -> Components:
    """Return several pairs for each parent in turn, given a tile of its rows.

    The first pair is the parent twice over.
    """
    proposer, d = Proposer(parents, tiles, rng), training.n_features
    pairs = [proposer.copies()]
    if d:
        pairs += [proposer.core_and_halo(), proposer.spot()]
        pairs.append(proposer.halves(proposer.column(proposer.least_normal_column())))
        pairs += proposer.slab(training.rounding_variance)
    if d > 1:
        pairs.append(proposer.halves(proposer.toward_a_row()))
    if d > 3:
        pairs.append(proposer.halves(proposer.longest_axis()))
    pairs += [proposer.by_level(training.levels) for _ in training.levels[:3]]
    fields = (
        np.stack([field.reshape(parents.size, 2, -1) for field in alike], axis=1)
        for alike in zip(*pairs, strict=True)
    )
    size = 2 * parents.size * len(pairs)
    return Components(
        *(f.reshape(size, *p.shape[1:]) for f, p in zip(fields, parents, strict=True))
    )


class Proposer:
    """Each proposal is two children for each parent, with the first at the even places."""

    def __init__(self, parents: Components, tiles: Floats, rng: "Generator") -> None:
        self._parents, self._rng, self._each = parents, rng, np.arange(parents.size)
        self._variances = np.diagonal(parents.covariances, axis1=1, axis2=2)
        self._numbers = tiles[:, : parents.centers.shape[1]]
        self._offsets = np.nan_to_num(self._numbers - parents.centers[..., None])
        self._shares = tiles[:, -1:] / (tiles[:, -1:].sum(axis=2, keepdims=True) + 1e-300)
        self._twins = parents._replace(
            weights=np.full(parents.size, 0.5),
            prior_rows=np.ones(parents.size),
            prior_scatter=parents.covariances / 2,
        )

    def copies(self, first_weight: Floats | float = 0.5) -> Components:
        """Return the parents twice over."""
        pairs = self._twins.take(self._each.repeat(2))
        pairs.weights[::2], pairs.weights[1::2] = first_weight, 1 - first_weight
        return pairs

    def core_and_halo(self) -> Components:
        """Return a narrow kernel inside a wide one."""
        pairs = self.copies(0.6)
        pairs.covariances[::2] *= 0.4
        pairs.covariances[1::2] *= 2
        return pairs

    def spot(self) -> Components:
        """Return a small kernel on one of the rows, beside the parent."""
        pairs = self.copies(0.2)
        pairs.centers[::2] += self._offsets[self._each, :, self._some_slots()]
        pairs.covariances[::2] *= 0.15
        return pairs

    def halves(self, directions: Floats) -> Components:
        """Return halves that keep the parent's moments, along directions one deviation long."""
        pairs = self.copies()
        pairs.centers[::2] += SHIFT * directions
        pairs.centers[1::2] -= SHIFT * directions
        pairs.covariances[:] -= outer(SHIFT * directions).repeat(2, axis=0)
        return pairs

    def slab(self, rounding_variance: Floats) -> list[Components]:
        """Return a kernel that is flat on a value which many rows share, if there is any such."""
        slots = np.stack([self._some_slots() for _ in range(3)], axis=1)[:, None]
        values = np.take_along_axis(self._numbers, slots, axis=2)
        equal = self._numbers[:, :, None] == values[..., None]
        shares = np.einsum("kjvn,kn->kjv", equal, self._shares[:, 0])
        shares *= equal.sum(axis=3, where=self._shares[:, None] > 0) > 2
        # The share of its rows that the parent itself puts on one value is about this.
        usual = 1.4 * np.sqrt(rounding_variance / self._variances)[..., None]
        gains = (shares * np.log((shares + 1e-300) / (usual + 1e-300))).reshape(len(values), -1)
        if gains.max() <= 0:
            return []
        axes, which = np.divmod(gains.argmax(axis=1), values.shape[2])
        pairs = self.copies(np.clip(shares[self._each, axes, which], 0.05, 0.95))
        column, deviation = self.column(axes), np.sqrt(self._variances[self._each, axes])
        offset = self._offsets[self._each, axes, slots[self._each, 0, which]]
        kept = np.clip(rounding_variance[axes] / deviation**2, 1e-6, 1)
        pairs.centers[::2] += column * (offset / deviation)[:, None]
        pairs.covariances[::2] -= outer(column) * (1 - kept)[:, None, None]
        pairs.prior_scatter[::2] = pairs.covariances[::2] / 2
        return [pairs]

    def by_level(self, levels: tuple[int, ...]) -> Components:
        """Return a kernel for one level, drawn among the uncertain ones, and one for the others."""
        chances = self._parents.chances
        level = ((chances * (1 - chances)) ** 2 / self._rng.exponential(size=chances.shape)).argmax(
            1
        )
        chosen = np.arange(chances.shape[1]) == level[:, None]
        pairs = self.copies(np.clip(chances[self._each, level], 0.01, 0.99))
        pairs.chances[::2] *= 1 + 1e3 * chosen
        pairs.chances[1::2] /= 1 + 1e3 * chosen
        pairs.chances[:] /= by_category(pairs.chances, levels)
        return pairs

    def column(self, axes: Indices) -> Floats:
        """Return the direction in which the mean moves with one column."""
        deviations = np.sqrt(self._variances[self._each, axes])
        return np.asarray(self._parents.covariances[self._each, axes] / deviations[:, None])

    def toward_a_row(self) -> Floats:
        """Return the direction in which the mean moves with the likeness to one of the rows."""
        offsets = self._offsets[self._each, :, self._some_slots()]
        solved = np.linalg.solve(self._parents.covariances, offsets[..., None])[..., 0]
        squares = np.abs((offsets * solved).sum(axis=1, keepdims=True))
        return np.asarray(offsets / (np.sqrt(squares) + 1e-9))

    def longest_axis(self) -> Floats:
        """Return about the first principal axis, by a few steps of the power method."""
        image = self._rng.standard_normal(self._variances.shape)
        for _ in range(5):
            axis = image / np.abs(image).max(axis=1, keepdims=True)
            image = np.einsum("kij,kj->ki", self._parents.covariances, axis)
        return np.asarray(image / np.sqrt(np.abs((axis * image).sum(axis=1, keepdims=True))))

    def least_normal_column(self) -> Indices:
        """Find the column nearest to two points, for which kurtosis is 1 + skewness²."""
        z = np.clip(self._offsets / np.sqrt(self._variances)[..., None], -1e3, 1e3)
        z -= (self._shares * z).sum(axis=2, keepdims=True)
        weighted = self._shares * z * z
        second = weighted.sum(axis=2) + 1e-9
        third, fourth = (weighted * z).sum(axis=2), (weighted * z * z).sum(axis=2) + 1e-9
        nearness = np.where(second > 0.1, (third**2 / second + second**2) / fourth, 0)
        return np.asarray(nearness.argmax(axis=1))

    def _some_slots(self) -> Indices:
        return self._rng.integers(self._offsets.shape[2], size=len(self._each))
