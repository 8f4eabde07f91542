"""Type aliases shared by the package."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Names: TypeAlias = tuple[str, ...]
# These are strings, so that scoring alone never imports numpy.random.
Generator: TypeAlias = "np.random.Generator"
RandomState: TypeAlias = "int | np.random.Generator | np.random.RandomState | None"
