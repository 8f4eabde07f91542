from gakde._engine._core import Layout
from gakde._typing import Floats

class Priors:
    def __init__(
        self, layout: Layout, frequencies: Floats, n_mixtures: int, capacity: int
    ) -> None: ...
    def for_sums(self, sums: Floats) -> Floats: ...
