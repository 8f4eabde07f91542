import numpy as np
from numpy.typing import NDArray

from gakde._typing import Floats, Indices

LADDER_REACH: int
BINS_PER_OCTAVE: int

def cross_terms(
    points: Floats, tiles: Floats, rates: Floats, stride: int, n_threads: int
) -> Floats: ...
def fitness_of_chromosomes(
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
def binned_cross_terms(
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
