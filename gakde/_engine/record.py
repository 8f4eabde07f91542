"""A struct of `include/model.h`, which the core reads in memory and `export_c` writes as C."""

import struct
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# An int is a ptrdiff_t, and a float a double. The others are pointers, of which None is NULL.
Member: TypeAlias = "int | float | NDArray[Any] | Record | Sequence[Record] | None"


class Record:
    """The `members` are in the struct's order. Their arrays are contiguous, and never written to.

    Threads can therefore share a record. Its `address` is good for as long as it lives.
    """

    def __init__(self, name: str, members: dict[str, Member]) -> None:
        self.name, self.members = name, members
        self._arrays: list[NDArray[Any]] = []
        self._bytes = b"".join(map(self._pack, members.values()))
        self.address = self._point_to(np.frombuffer(self._bytes, np.intp).copy())

    def __reduce__(self) -> tuple[Any, ...]:
        return Record, (self.name, self.members)  # a copy needs pointers of its own

    def _pack(self, member: Member) -> bytes:
        if isinstance(member, float):
            return struct.pack("d", member)
        if member is None or isinstance(member, int):
            return struct.pack("n", member or 0)
        if isinstance(member, Record):
            return struct.pack("P", member.address)
        if not isinstance(member, np.ndarray):
            member = np.frombuffer(b"".join(one._bytes for one in member), np.intp).copy()
        assert member.dtype in (np.float64, np.intp, np.uint8)
        return struct.pack("P", self._point_to(np.ascontiguousarray(member)))

    def _point_to(self, array: NDArray[Any]) -> int:
        self._arrays.append(array)
        return int(array.ctypes.data)
