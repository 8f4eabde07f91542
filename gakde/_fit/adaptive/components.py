"""A mixture while it is being fitted, in standard units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gakde._engine import _core
from gakde._typing import Floats, Indices


class Components(NamedTuple):
    """Kernels, each with a prior: `prior_rows` imaginary rows whose scatter is `prior_scatter`."""

    weights: Floats
    centers: Floats
    covariances: Floats
    prior_rows: Floats
    prior_scatter: Floats

    @classmethod
    def plain(cls, weights: Floats, centers: Floats, covariances: Floats) -> "Components":
        """Return kernels whose prior is one row's worth of their own covariance."""
        return cls(weights, centers, covariances, np.ones(len(weights)), covariances).copy()

    @property
    def size(self) -> int:
        """The number of kernels."""
        return len(self.weights)

    def take(self, places: Indices) -> "Components":
        """Return copies of some kernels."""
        return Components(*(field[places] for field in self))

    def copy(self) -> "Components":
        """Return kernels that EM may write to."""
        return Components(*(field.copy() for field in self))

    def normalized(self, total: float = 1.0) -> "Components":
        """Scale the weights to a total."""
        return self._replace(weights=self.weights * (total / self.weights.sum()))

    def pack(self, rounding_variance: Floats) -> Floats:
        """Return the core's form."""
        return _core.pack(self.weights, self.centers, self.covariances, rounding_variance)


def join(parts: Sequence[Components]) -> Components:
    """Put kernels together, with the weights that they have."""
    return Components(*(np.concatenate(fields) for fields in zip(*parts, strict=True)))


def outer(vectors: Floats) -> Floats:
    """Return v v' for each vector along the last axis."""
    return vectors[..., :, None] * vectors[..., None, :]
