"""The one record of kernels, which fits work on and models hold, and what they all share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gakde._engine.table_scorer import CodeNode
from gakde._typing import Floats, Indices

# For each code that has a table in every kernel: the number of its parent's levels, and of its own.
Shapes: TypeAlias = tuple[tuple[int, int], ...]


class Kernels(NamedTuple):
    """A kernel is a Gaussian, times a table of `probabilities` for each code, side by side.

    The *background* is a broad, light kernel that EM leaves alone. It keeps a row beyond all those
    seen from scoring absurdly low.
    """

    weights: Floats
    centers: Floats
    covariances: Floats  # (k, d, d); in a finished model, (1, d, d) if all share one
    probabilities: Floats
    is_background: NDArray[np.bool_]

    @classmethod
    def of(
        cls,
        weights: Floats,
        centers: Floats,
        covariances: Floats,
        probabilities: Floats | None = None,
        is_background: NDArray[np.bool_] | None = None,
    ) -> "Kernels":
        """Return kernels on these very arrays, by default without codes or a background."""
        probabilities = np.empty((len(weights), 0)) if probabilities is None else probabilities
        is_background = np.zeros(len(weights), bool) if is_background is None else is_background
        return cls(weights, centers, covariances, probabilities, is_background)

    @property
    def size(self) -> int:
        """The number of kernels."""
        return len(self.weights)

    @property
    def n_features(self) -> int:
        """The number of columns on which the kernels are Gaussian."""
        return int(self.centers.shape[1])

    @property
    def is_shared(self) -> bool:
        """Whether one covariance serves all kernels."""
        return len(self.covariances) == 1

    @property
    def deviations(self) -> Floats:
        """The standard deviation of each covariance in each column."""
        return np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))

    @property
    def origin(self) -> Floats:
        """A point in the body. Subtracting it first saves the digits that an offset would take."""
        return np.asarray(self.centers[self.weights.argmax()])

    @property
    def body(self) -> "Kernels":
        """The kernels other than the background."""
        return self.take(np.flatnonzero(~self.is_background))

    def take(self, indices: Indices) -> "Kernels":
        """Return copies of some kernels."""
        return Kernels._make(array.take(indices, axis=0) for array in self)

    def copy(self) -> "Kernels":
        """Return kernels that may be written to."""
        return Kernels._make(array.copy() for array in self)

    def normalized(self, total: float = 1.0) -> "Kernels":
        """Scale the weights to a total."""
        return self._replace(weights=self.weights * (total / self.weights.sum()))

    def transformed(self, location: Floats, scale: Floats) -> "Kernels":
        """Return the kernels of `location + scale * x`."""
        gaussians = location + scale * self.centers, self.covariances * outer(scale)
        return Kernels.of(self.weights, *gaussians, self.probabilities, self.is_background)

    def centered(self) -> "Kernels":
        """Return the kernels as seen from `origin`."""
        return self._replace(centers=self.centers - self.origin)

    def mean(self) -> Floats:
        """Return the mixture's mean. The weights must sum to 1."""
        with np.errstate(under="ignore"):
            return self.origin + self.weights @ (self.centers - self.origin)

    def covariance(self) -> Floats:
        """Return the covariance within the kernels plus that between them, for such weights."""
        with np.errstate(under="ignore"):
            offsets = self.centers - self.origin
            offsets -= self.weights @ offsets
            weights = np.ones(1) if self.is_shared else self.weights
            total = np.tensordot(weights, self.covariances, 1) + self.weights * offsets.T @ offsets
            return np.asarray(total / 2 + total.T / 2)


def join(parts: Sequence[Kernels | None]) -> Kernels:
    """Put kernels together, with the weights that they have."""
    present = (part for part in parts if part is not None)
    return Kernels(*(np.concatenate(arrays) for arrays in zip(*present, strict=True)))


def outer(vectors: Floats) -> Floats:
    """Return v v' for each vector along the last axis."""
    return vectors[..., :, None] * vectors[..., None, :]


def split_tables(entries: Floats, shapes: Shapes) -> list[Floats]:
    """Return a view of each table in the last axis, as (..., the parent's levels, its own)."""
    blocks = np.split(entries, np.cumsum([height * width for height, width in shapes]), axis=-1)
    pairs = zip(blocks, shapes, strict=False)
    return [block.reshape(*entries.shape[:-1], *shape) for block, shape in pairs]


def join_tables(tables: Sequence[Floats], n_kernels: int) -> Floats:
    """Undo `split_tables`."""
    return np.hstack([np.empty((n_kernels, 0)), *(t.reshape(n_kernels, -1) for t in tables)])


def run_totals(entries: Floats, lengths: Sequence[int]) -> Floats:
    """Replace each entry of the last axis by the total of its run. Runs have these lengths."""
    if not len(lengths):
        return entries
    totals = np.add.reduceat(entries, np.cumsum([0, *lengths[:-1]]), axis=-1)
    return np.asarray(totals.repeat(lengths, axis=-1))


def as_joint(entries: Floats, shapes: Shapes) -> Floats:
    """Scale each table to sum to 1."""
    return entries / run_totals(entries, [height * width for height, width in shapes])


def as_conditional(entries: Floats, shapes: Shapes) -> Floats:
    """Scale each table to sum to 1 for each level of its parent."""
    return entries / run_totals(entries, [width for height, width in shapes for _ in range(height)])


@dataclass(frozen=True, eq=False)
class Structure:
    """Given its kernel, a code depends only on its parent, and the numbers on the codes' shifts.

    Each kernel has its own table for a code, unless that table is large and so `shared` by all.
    """

    parents: tuple[int, ...]  # -1 for a root
    shared: Mapping[int, Floats]  # (the parent's levels, the code's own)
    shifts: tuple[Floats, ...]  # for each code, (its levels, d)

    @classmethod
    def independent(cls, n_levels: Sequence[int], n_numbers: int) -> "Structure":
        """Return the structure without edges or shifts."""
        shifts = tuple(np.zeros((count, n_numbers)) for count in n_levels)
        return cls((-1,) * len(n_levels), {}, shifts)

    @cached_property
    def n_levels(self) -> tuple[int, ...]:
        """The number of levels of each code."""
        return tuple(map(len, self.shifts))

    @cached_property
    def own(self) -> list[int]:
        """The codes that have a table in every kernel."""
        return [code for code in range(len(self.parents)) if code not in self.shared]

    @cached_property
    def shapes(self) -> Shapes:
        """The shapes of those tables."""
        heights = (*self.n_levels, 1)  # a root has one row
        return tuple((heights[self.parents[code]], self.n_levels[code]) for code in self.own)

    @cached_property
    def shifting(self) -> list[int]:
        """The codes that shift some number."""
        return [code for code, shifts in enumerate(self.shifts) if shifts.any()]

    def nodes(self, probabilities: Floats) -> list[CodeNode]:
        """Return each code with its table, given the kernels' conditional probabilities."""
        tables = dict(zip(self.own, split_tables(probabilities, self.shapes), strict=True))
        tables |= self.shared
        pairs = enumerate(zip(self.parents, self.shifts, strict=True))
        return [CodeNode(parent, tables[code], shifts) for code, (parent, shifts) in pairs]

    def entries(self, codes: Floats) -> Floats:
        """Return each row's entry in each kernel's own table. It is NaN if a code is."""
        above = np.column_stack([codes, np.zeros(len(codes))])[
            :, [self.parents[c] for c in self.own]
        ]
        return np.asarray(above * [width for _, width in self.shapes] + codes[:, self.own])

    def total_shifts(self, codes: Indices, n_numbers: int) -> Floats:
        """Return what each row's codes add to its kernel's centre."""
        totals = np.zeros((len(codes), n_numbers))
        for code in self.shifting:
            totals += self.shifts[code].take(codes[:, code], axis=0)
        return totals
