"""One field's way from its cells to the engine's number and code, and back."""

import math
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._schema.equivalence import Vocabulary
from gakde._schema.warp import Warp
from gakde._typing import Floats
from gakde.columns import Category, Integer, Kind, Periodic


@dataclass(frozen=True, eq=False)
class Field:
    """A *cell* is a float: a number, or the index of a category's level. NaN is a missing value.

    A cell that is one of the `points` becomes that point's code, and has no number. Any other
    becomes the last code, and a number through the `warp`. So a category is a field with only
    points, and a plain measurement one with only a warp. A field with neither says nothing.

    The kernels are Gaussian on a latent number, and `from_numbers` takes every latent number to a
    value that the field allows. No mass is lost past a bound or between two steps, so the
    probabilities sum to 1 whatever the kernels are.
    """

    kind: Kind
    points: Floats  # rising
    warp: Warp | None
    declared: bool  # whether the bounds are the user's, and so absolute
    # Whether a number past a bound gives the nearest value. Otherwise it is reflected.
    censored: bool = False
    # A step that is wider than this, once warped, is integrated. A narrower one has its height.
    widest_exact: float = math.inf
    # How far past each bound the kernels reach: a number this near to one has an image beyond it.
    reach: tuple[float, float] = (0.0, 0.0)
    # A periodic field's numbers lie mostly in the period that starts this far above `lower`.
    phase: float = 0.0

    @classmethod
    def of_category(cls, kind: Category) -> "Field":
        """Return the field whose points are the indices of these levels."""
        return cls(kind, np.arange(float(len(kind.levels or ()))), None, False)

    @property
    def n_codes(self) -> int:
        """The number of values that the field's code can have."""
        return max(1, len(self.points) + (self.warp is not None))

    @property
    def is_blank(self) -> bool:
        """Whether the fit saw no value here."""
        return self.warp is None and not len(self.points)

    @property
    def whole(self) -> bool:
        """Whether a value stands for the whole number nearest to it."""
        return isinstance(self.kind, Integer)

    @property
    def step(self) -> float:
        """The distance between neighbouring values, or 0 if they are continuous."""
        return float(getattr(self.kind, "step", None) or self.whole)

    @cached_property
    def decimals(self) -> int:
        """How many decimals the step has; 0 if a float cannot hold them."""
        decimals = -int(Decimal(repr(self.step)).normalize().as_tuple().exponent)
        return decimals if 0 < decimals <= 15 else 0

    @property
    def period(self) -> float:
        """The length of the circle, or 0."""
        return self.kind.upper - self.kind.lower if isinstance(self.kind, Periodic) else 0.0

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and greatest value but for the points. They may be infinite."""
        lower, upper = getattr(self.kind, "lower", None), getattr(self.kind, "upper", None)
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The least and greatest value that the number gives: on a step, and on no point."""
        if not self.step:
            return self.bounds
        ends = []
        for bound, inward in zip(self.bounds, (1, -1), strict=True):
            index = inward * np.ceil(inward * bound / self.step - 1e-6)
            while self.from_steps(index) in self.points:
                index += inward
                if abs(index) > 2**53:
                    break
            ends.append(float(self.from_steps(index)))
        return ends[0], ends[1]

    @property
    def edges(self) -> tuple[float, float]:
        """The `ends`, widened to the outer edges of their steps."""
        return self.ends[0] - self.step / 2, self.ends[1] + self.step / 2

    @cached_property
    def latent_edges(self) -> tuple[float, float]:
        """The `edges`, warped."""
        assert self.warp is not None
        low, high = self.warp.forward(np.array(self.edges)).tolist()
        return low, high

    @cached_property
    def vocabulary(self) -> Vocabulary | None:
        """A category's levels."""
        return Vocabulary(self.kind.levels or ()) if isinstance(self.kind, Category) else None

    def to_steps(self, cells: Floats) -> Floats:
        """Return the nearest whole number of steps."""
        return np.asarray(np.rint(cells / self.step))

    def from_steps(self, steps: Floats) -> Floats:
        """Return so many steps, as the float that their decimal would be read as."""
        cells = steps * self.step + 0.0
        return np.asarray(np.round(cells, self.decimals) if self.decimals else cells)

    def from_numbers(self, numbers: Floats) -> Floats:
        """Return the cells that latent numbers stand for."""
        assert self.warp is not None
        if self.period:
            return self.wrap(numbers)
        low, high = self.latent_edges
        if not self.censored and (low > -math.inf or high < math.inf):
            overshoots = numbers - np.clip(numbers, low, high)
            # Beyond the kernels' reach it is only ever led by a far row, and stops at the bound.
            reaches = np.where(overshoots < 0, *self.reach)
            numbers = numbers - 2 * overshoots * ((np.abs(overshoots) < reaches) | (reaches == 0))
        return self.nearest(self.warp.inverse(numbers))

    def nearest(self, cells: Floats) -> Floats:
        """Return the nearest values that lie on a step and between the `ends`."""
        return np.clip(self.from_steps(self.to_steps(cells)) if self.step else cells, *self.ends)

    def wrap(self, cells: Floats) -> Floats:
        """Bring periodic cells between the bounds."""
        if not self.period:
            return cells
        lower, upper = self.bounds
        wrapped = lower + (cells - lower) % self.period
        return np.where(wrapped >= upper, lower, wrapped)

    def is_off_step(self, cells: Floats) -> NDArray[np.bool_]:
        """Say which whole numbers lie between the steps, and on no point."""
        if not self.whole:
            return np.zeros(cells.shape, bool)
        nearest = np.rint(cells)
        return np.asarray((nearest % self.step > 0) & ~np.isin(nearest, self.points))

    def values(self, cells: Floats) -> NDArray[Any]:
        """Return cells as the user knows them: a category's levels, and whole numbers as such."""
        if self.vocabulary is not None:
            return self.vocabulary.spell(cells)
        return cells.astype(np.int64) if self.whole and (np.abs(cells) < 2**63).all() else cells
