"""A mixture while it is being fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gakde._typing import Floats, Indices


class Kernels(NamedTuple):
    """Kernels with their priors. A kernel is a Gaussian, times its `probabilities` of each level.

    A prior is imaginary rows: `prior_rows` whose scatter is `prior_scatter`, and `prior_counts`
    of each level.
    """

    weights: Floats
    centers: Floats
    covariances: Floats
    probabilities: Floats
    prior_rows: Floats
    prior_scatter: Floats
    prior_counts: Floats

    @classmethod
    def plain(
        cls,
        weights: Floats,
        centers: Floats,
        covariances: Floats,
        probabilities: Floats | None = None,
    ) -> "Kernels":
        """Return kernels whose prior is one row's worth of themselves."""
        probabilities = np.empty((len(weights), 0)) if probabilities is None else probabilities
        one_row = np.ones(len(weights))
        return cls(
            weights, centers, covariances, probabilities, one_row, covariances, probabilities
        ).copy()

    @property
    def size(self) -> int:
        """The number of kernels."""
        return len(self.weights)

    def take(self, places: Indices) -> "Kernels":
        """Return copies of some kernels."""
        return Kernels(*(field.take(places, axis=0) for field in self))

    def copy(self) -> "Kernels":
        """Return kernels that EM may write to."""
        return Kernels(*(field.copy() for field in self))

    def normalized(self, total: float = 1.0) -> "Kernels":
        """Scale the weights to a total."""
        return self._replace(weights=self.weights * (total / self.weights.sum()))

    def held_for_draws(self) -> "Kernels":
        """Make each kernel its own prior, which keeps it from fitting the noise of a few draws."""
        rows = np.full(self.size, 1.0 + self.centers.shape[1] ** 2)
        scatter = rows[:, None, None] * self.covariances
        return self._replace(
            prior_rows=rows, prior_scatter=scatter, prior_counts=10 * self.probabilities
        )

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the covariance of the whole mixture."""
        shares, origin = self.weights / self.weights.sum(), self.centers[self.weights.argmax()]
        mean = origin + np.einsum("k,kj->j", shares, self.centers - origin)
        return mean, np.einsum("k,kij->ij", shares, self.covariances + outer(self.centers - mean))


def join(parts: Sequence[Kernels | None]) -> Kernels:
    """Put kernels together, with the weights that they have."""
    present = (part for part in parts if part is not None)
    return Kernels(*(np.concatenate(fields) for fields in zip(*present, strict=True)))


def outer(vectors: Floats) -> Floats:
    """Return v v' for each vector along the last axis."""
    return vectors[..., :, None] * vectors[..., None, :]


def by_category(values: Floats, levels: Sequence[int]) -> Floats:
    """Replace each level's value, along the last axis, by the total over its category."""
    if not levels:
        return values
    totals = np.add.reduceat(values, np.cumsum([0, *levels[:-1]]), axis=-1)
    return np.asarray(totals.repeat(levels, axis=-1))
