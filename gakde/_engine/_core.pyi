from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats, Indices

TILE_ROWS: int
LADDER_REACH: int
BINS_PER_OCTAVE: int

def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str) -> None: ...
def openmp_threads() -> int: ...
def pack(
    weights: Floats, centers: Floats, covariances: Floats, rounding_variance: Floats
) -> Floats: ...

class PackedMixture:
    def __init__(
        self, packed: Floats, shared: Floats | None, log_scale: float, d: int, few_rows: int
    ) -> None: ...
    def logpdf(self, x: NDArray[np.floating[Any]], out: Floats, n_threads: int) -> None: ...
    def quick_logpdf(self, x: object) -> Floats | np.float64 | None: ...

def exp2_sums(x: Floats, repeats: int, n_threads: int) -> Floats: ...
def profiles(
    points: Floats, tiles: Floats, rates: Floats, stride: int, n_threads: int
) -> Floats: ...
def binned_sums(
    points: Floats, tiles: Floats, scale: float, coefficients: Floats, n_threads: int
) -> Floats: ...
def moments(
    points: Floats,
    weights: Floats,
    tiles: Floats,
    rate: float,
    factors: NDArray[np.intc],
    n_threads: int,
) -> Floats: ...
def best_bandwidths(
    genes: Indices,
    betas: Floats,
    points: Floats,
    table: Floats,
    rates: Floats,
    stride: int,
    first: int,
    last: int,
    n_threads: int,
) -> Floats: ...
def expect(
    tiles: Floats,
    packed: Floats,
    active: NDArray[np.uint8],
    cutoff: float,
    factors: NDArray[np.intc],
    n_threads: int,
) -> tuple[float, Floats]: ...
def maximize(
    sums: Floats,
    prior_rows: Floats,
    prior_scatter: Floats,
    rounding_variance: Floats,
    fixed_centers: bool,
    weights: Floats,
    centers: Floats,
    covariances: Floats,
) -> None: ...
def assign(
    tiles: Floats, packed: Floats, cutoff: float, draws: Floats, n_threads: int
) -> Floats: ...
def nearest(
    tiles: Floats, packed: Floats, allowed: NDArray[np.uint8], count: int, n_threads: int
) -> Indices: ...
def fit_pairs(
    tiles: Floats,
    spans: Indices,
    prior_rows: Floats,
    prior_scatter: Floats,
    rounding_variance: Floats,
    factors: NDArray[np.intc],
    cutoff: float,
    n_steps: int,
    weights: Floats,
    centers: Floats,
    covariances: Floats,
    n_threads: int,
) -> Floats: ...
