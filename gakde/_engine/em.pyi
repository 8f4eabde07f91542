import numpy as np
from numpy.typing import NDArray

from gakde._engine._core import Layout
from gakde._typing import Floats, Indices

def expect(
    layout: Layout,
    tiles: Floats,
    packed: Floats,
    active: NDArray[np.uint8],
    cutoff: float,
    n_threads: int,
) -> tuple[float, Floats]: ...

class Parameters:
    def __init__(self, layout: Layout, kernels: object, prior_weight: float = 0.5) -> None: ...
    def maximize(self, sums: Floats, fixed_centers: bool, n_threads: int) -> Floats: ...
    def fit_pairs(
        self, tiles: Floats, spans: Indices, first: int, cutoff: float, n_steps: int, n_threads: int
    ) -> Floats: ...

def assign(
    layout: Layout,
    tiles: Floats,
    packed: Floats,
    active: NDArray[np.uint8],
    cutoff: float,
    draws: Floats,
    scores: Floats,
    n_threads: int,
) -> Floats: ...
def wishart_evidence(
    scatters: Floats,
    counts: Floats,
    targets: Floats,
    strengths: Floats,
    spread: float,
    n_threads: int,
) -> Floats: ...
def nearest(
    tiles: Floats, packed: Floats, allowed: NDArray[np.uint8], count: int, n_threads: int
) -> Indices: ...
def column_shapes(
    tiles: Floats,
    owned: Indices,
    centers: Floats,
    variances: Floats,
    probes: Indices,
    n_threads: int,
) -> Floats: ...
