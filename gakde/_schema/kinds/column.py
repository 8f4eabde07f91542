"""What every kind of column does.

A column's *value* is one float, NaN if missing: a number, the index of a level, or seconds. Its
*fields* are what the density sees of that value. Most columns have one field, equal to the value.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from gakde._frames.frames import UNTYPED, DataType, Frame
from gakde._typing import Floats, Generator
from gakde.columns import ColumnKind, Ignored, Kind

# The values of a column, and the rows that could not be read. Those are NaN.
Reading = tuple[Floats, NDArray[np.bool_] | None]


@dataclass(frozen=True, eq=False, kw_only=True)
class SchemaColumn:
    """A subclass reads one value in `value_of`, and may read whole arrays faster in `read`."""

    kind: Any  # as the user sees it; None for numbers that are yet to be profiled
    data_type: DataType = UNTYPED  # in the training table
    is_read: ClassVar[bool] = True

    @property
    def field_kinds(self) -> dict[str, Kind | None]:
        """The name and kind of each field. A column's only field needs no name."""
        return {"": self.kind}

    @property
    def is_direct(self) -> bool:
        """Whether the value is the one field's cell as it stands."""
        return True

    @property
    def quick_reader(self) -> Callable[[Any], float]:
        """Reads one value. It may raise on an unusual one, which `read` then gets."""
        return self.value_of

    def value_of(self, given: Any) -> float:
        """Read one value, or raise a `ValueError` that says why not, and the cure."""
        raise NotImplementedError

    def fault(self, given: Any) -> str:
        """Say why a value is unreadable, and the cure, in words that follow the value."""
        try:
            self.value_of(given)
        except ValueError as error:
            return str(error)
        return "which its type cannot hold exactly. Use another type."

    def read(self, frame: Frame, index: int, subject: str | None) -> Reading:
        """Read one of a frame's columns. Warn of it as `subject`, unless that is None."""
        return self._read_distinct(*frame.factorize(index))

    def encode(self, values: Floats) -> Floats:
        """Return the cells, of shape (n, n_fields)."""
        return values[:, None]

    def decode(self, cells: Floats, rng: "Generator | None") -> Floats:
        """Return values that have these cells: drawn among them, or without `rng` a typical one."""
        return cells[:, 0]

    def spell(self, values: Floats, like: tuple[Frame, int] | None = None) -> NDArray[Any]:
        """Write values as a frame's column does, or else as the training table did."""
        raise NotImplementedError

    def show(self, part: str, cell: float) -> str:
        """Put a field's cell in words."""
        return f"{cell:,.15g}"

    def fitted(self, kinds: Sequence[Kind]) -> Self:
        """Return the column with what the fit found of its fields."""
        return self

    def _read_distinct(self, labels: list[Any], codes: NDArray[Any]) -> Reading:
        values, unreadable = np.full(len(labels) + 1, np.nan), np.zeros(len(labels) + 1, bool)
        for i, label in enumerate(labels):
            try:
                values[i] = self.value_of(label)
            except ValueError:
                unreadable[i] = True
        return values.take(codes), unreadable.take(codes) if unreadable.any() else None


@dataclass(frozen=True, eq=False, kw_only=True)
class UnreadColumn(SchemaColumn):
    """An `Ignored` column, which has no field; or one in which the fit saw no value."""

    kind: ColumnKind
    is_read = False

    @property
    def field_kinds(self) -> dict[str, Kind | None]:
        return {"": self.kind} if isinstance(self.kind, Kind) else {}

    @property
    def is_direct(self) -> bool:
        return not isinstance(self.kind, Ignored)

    def value_of(self, given: Any) -> float:
        return math.nan

    def encode(self, values: Floats) -> Floats:
        return np.full((len(values), len(self.field_kinds)), np.nan)

    def decode(self, cells: Floats, rng: "Generator | None") -> Floats:
        return np.full(len(cells), np.nan)

    def spell(self, values: Floats, like: tuple[Frame, int] | None = None) -> NDArray[Any]:
        is_numeric = any(word in self.data_type.name.lower() for word in ("int", "float", "double"))
        return values if is_numeric or isinstance(self.kind, Kind) else np.full(len(values), None)
