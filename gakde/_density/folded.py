"""Gaussian kernels within bounds: what would lie beyond a bound is reflected in it.

The bounds of a column cut its line into *tiles*, numbered from 0 between them: -1 below, 1 above,
and with two bounds on and on. Folding lays every tile on tile 0, so within the bounds the density
is a plain sum of each kernel's *images*, one for each tile that it reaches. No mass is lost, and
to leave a column out of the kernels is to integrate it out, however they are correlated.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._density.density import PLAIN_FIELD, Density
from gakde._density.kernels import Kernels, Structure, outer
from gakde._density.parameters import frozen
from gakde._schema.encoder import Encoder
from gakde._schema.field import Field
from gakde._typing import Floats, Indices
from gakde.columns import Real

# The factor on the density beyond an inferred bound. Model files rely on it.
BEYOND_INFERRED = 1e-6
# The weight of an image, beside its kernel's, in a row that lacks a column in which it is
# reflected. There the kernel stands for all its images, so this must be lost to rounding.
UNUSED_IMAGE = 1e-17


class Bounds(NamedTuple):
    """Each column's least and greatest value, which may be infinite."""

    lower: Floats
    upper: Floats
    inferred: bool = False  # from rows, so that a value beyond is unlikely and not impossible

    @property
    def is_bounded(self) -> NDArray[np.bool_]:
        """Whether each column has a bound."""
        return np.asarray(np.isfinite(self.lower) | np.isfinite(self.upper))

    @property
    def widths(self) -> Floats:
        """The distance between each column's bounds, or 0 unless it has two."""
        return np.nan_to_num(self.upper - self.lower, posinf=0)

    @property
    def log_beyond(self) -> float:
        """What each value beyond a bound adds to a score."""
        return math.log(BEYOND_INFERRED) if self.inferred else -math.inf

    @property
    def pairs(self) -> tuple[tuple[float | None, float | None], ...]:
        """Each column's bounds, with None for one that it lacks."""
        sides = ([x if math.isfinite(x) else None for x in side.tolist()] for side in self[:2])
        return tuple(zip(*sides, strict=True))

    def select(self, columns: Sequence[int]) -> "Bounds":
        """Return the bounds of some columns."""
        return Bounds(self.lower[columns], self.upper[columns], self.inferred)

    def is_beyond(self, rows: Floats) -> NDArray[np.bool_]:
        """Say which values lie beyond a bound."""
        return (rows < self.lower) | (rows > self.upper)

    def tiles(self, rows: Floats) -> Floats:
        """Return the tile in which each value lies."""
        below, above = np.maximum(self.lower - rows, 0), np.maximum(rows - self.upper, 0)
        beyond, widths = above - below, self.widths
        counts = np.divide(np.abs(beyond), widths, out=np.ones(rows.shape), where=widths > 0)
        return np.asarray(np.sign(beyond) * np.ceil(counts))

    def reflect(self, rows: Floats, tiles: Floats) -> Floats:
        """Return where the rows go when these tiles are laid on tile 0."""
        walls = np.where(tiles < 0, self.lower, np.where(tiles > 0, self.upper, 0))
        mirrored = walls + (walls - rows) + (tiles - np.sign(tiles)) * self.widths
        return np.where(tiles % 2 == 1, mirrored, rows - tiles * self.widths)

    def fold(self, rows: Floats) -> Floats:
        """Bring rows within the bounds."""
        return np.clip(self.reflect(rows, self.tiles(rows)), self.lower, self.upper)

    def images(self, kernels: Kernels, owners: Indices, tiles: Floats) -> Kernels:
        """Return the images of these kernels from these tiles, each with its kernel's weight."""
        covariances = kernels.covariances[0 * owners if kernels.is_shared else owners]
        covariances = covariances * outer(1 - 2 * (tiles % 2)) + 0.0  # the sum turns -0 into 0
        if (covariances == covariances[0]).all():
            covariances = covariances[:1]
        centers = self.reflect(kernels.centers[owners], tiles)
        return Kernels.of(kernels.weights[owners], centers, covariances)


@dataclass(frozen=True, eq=False, kw_only=True)
class Folded(Density):
    """The density of the `originals`, folded. Its `kernels` are their listed images."""

    originals: Kernels  # all have weight, and a centre within the bounds
    bounds: Bounds
    owners: Indices  # each image's kernel
    tiles: Floats  # each image's tile in each column
    held: float  # the mass of the listed images within the bounds

    @classmethod
    def of(
        cls, originals: Kernels, bounds: Bounds, owners: Indices, tiles: Floats, held: float
    ) -> "Folded":
        """Return the density of these images."""
        fields = tuple(
            Field(Real(*pair), np.empty(0), PLAIN_FIELD.warp, not bounds.inferred)
            for pair in bounds.pairs
        )
        images = bounds.images(originals, owners, tiles)
        images = images._replace(
            centers=frozen(images.centers), covariances=frozen(images.covariances)
        )
        # An image is next to weightless, until the masses of its row's numbers undo that.
        factors = np.where(tiles == 0, 1, UNUSED_IMAGE)
        return cls(
            Encoder(fields, rare=BEYOND_INFERRED),
            images._replace(weights=images.weights * factors.prod(axis=1)),
            Structure.independent((), originals.n_features),
            masses=factors * held ** (bounds.is_bounded / bounds.is_bounded.sum()),
            originals=originals,
            bounds=bounds,
            owners=owners,
            tiles=tiles,
            held=held,
        )

    @cached_property
    def images(self) -> Kernels:
        """The kernels whose plain sum is the density within the bounds."""
        return self.kernels._replace(weights=self.originals.weights[self.owners] / self.held)

    def decode(self, codes: Indices, numbers: Floats) -> Floats:
        """Return drawn numbers, folded."""
        return self.bounds.fold(numbers)

    def unfolded_in(self, columns: Sequence[int]) -> Kernels:
        """Return the images that are reflected in none of these columns."""
        chosen = np.flatnonzero(~self.tiles[:, columns].any(axis=1))
        return self.bounds.images(self.originals, self.owners[chosen], self.tiles[chosen])
