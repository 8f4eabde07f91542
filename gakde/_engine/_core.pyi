from collections.abc import Sequence

from gakde._typing import Floats, Indices

TILE_ROWS: int
MOST_LANES: int

def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str) -> None: ...
def openmp_threads() -> int: ...

class Layout:
    kernel_length: int
    sums_length: int
    first_level: int
    gene_length: int
    def __init__(
        self, rounding: Floats, shapes: Sequence[tuple[int, int]] = (), has_missing: bool = False
    ) -> None: ...
    def pack(
        self,
        weights: Floats,
        centers: Floats,
        covariances: Floats,
        probabilities: Floats,
        n_threads: int,
    ) -> Floats: ...

def fill_tiles(
    values: Floats, rows: Indices, weights: Floats, tiles: Floats, n_threads: int
) -> None: ...
def neighbours_together(values: Floats, n_numbers: int, n_threads: int) -> Indices: ...
