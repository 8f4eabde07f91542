import numpy as np
from numpy.typing import NDArray

from gakde._engine.em import Mixtures
from gakde._typing import Floats, Indices

class Brood(Mixtures):
    def __init__(
        self,
        rows: object,
        parts: Indices,
        genes: Floats,
        sizes: Indices,
        fixed: Floats,
        seeds: NDArray[np.uint64],
    ) -> None: ...
    def cross(
        self, parents: Floats, parent_sizes: Indices, couples: Indices, share: float
    ) -> None: ...
    def split(self, size: int, n_tries: int, n_steps: int) -> None: ...
    def drop(self, size: int) -> None: ...
