from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats

class PackedMixture:
    def __init__(
        self, packed: Floats, shared: Floats | None, log_scale: float, d: int, few_rows: int
    ) -> None: ...
    def logpdf(self, x: NDArray[np.floating[Any]], out: Floats, n_threads: int) -> None: ...
    def quick_logpdf(self, x: object) -> Floats | np.float64 | None: ...
    def set_floor(self, log_floor: float) -> None: ...
    def set_bounds(self, lower: Floats, upper: Floats, log_beyond: float) -> None: ...

class SingleMixture(PackedMixture):
    def __init__(
        self,
        packed: NDArray[np.float32],
        shared: NDArray[np.float32] | None,
        log_scale: float,
        n_split: int,
        origin: Floats,
        scale: Floats,
    ) -> None: ...

class KernelTree:
    def __init__(
        self,
        kernels: PackedMixture,
        columns: NDArray[np.intp],
        cuts: Floats,
        reach: NDArray[np.uint8],
    ) -> None: ...
    def logpdf(self, x: NDArray[np.floating[Any]], out: Floats, n_threads: int) -> None: ...

def exp2_sums(x: Floats, repeats: int, n_threads: int) -> Floats: ...
