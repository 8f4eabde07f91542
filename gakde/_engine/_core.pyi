from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gakde._engine.record import Record
from gakde._typing import Floats, Indices

TILE_ROWS: int
LADDER_REACH: int
BINS_PER_OCTAVE: int

def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def use_instruction_set(name: str) -> None: ...
def openmp_threads() -> int: ...

class Layout:
    kernel_length: int
    sums_length: int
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

MOST_LANES: int

def table_logpdf(table: Record, rows: Floats, out: Floats, n_threads: int) -> None: ...
def table_conditionals(
    table: Record, rows: Floats, target: int, width: int, n_threads: int
) -> Floats: ...
def draw_codes(
    table: Record, rows: Floats, seeds: NDArray[np.uint64], n_threads: int
) -> Indices: ...
def draw_numbers(
    table: Record,
    rows: Floats,
    order: Indices,
    seeds: NDArray[np.uint64],
    kernels: Indices,
    numbers: Floats,
    n_threads: int,
) -> None: ...
def calendar_parts(times: Floats, part: int) -> Floats: ...
def encode(encoder: Record, cells: Floats, n_threads: int) -> tuple[Floats, Floats]: ...
def cells_logpdf(
    density: Record, cells: Floats, patterns: Floats | None, out: Floats, n_threads: int
) -> None: ...
def logpdf_one(density: Record, cells: list[float]) -> float: ...
def explain(
    density: Record,
    cells: Floats,
    is_missing: NDArray[np.uint8] | None,
    of_values: Floats,
    of_missing: Floats | None,
    n_threads: int,
) -> None: ...
def judge(
    density: Record,
    tests: Record,
    cells: Floats,
    p_values: Floats,
    suspects: Indices,
    n_threads: int,
) -> None: ...
def find_novel(encoder: Record, cells: Floats) -> NDArray[np.bool_]: ...
def weigh_rows(encoder: Record, tests: Record, *arrays: NDArray[Any]) -> Floats: ...

class Solver:
    def __init__(self, encoder: Record, relations: Record) -> None: ...
    def solve(self, cells: Floats) -> None: ...
    def reduce(self, cells: Floats, logs: Floats) -> None: ...
    def feasible(self, cells: Floats, member: int, fewest: Floats, counts: Indices) -> None: ...
    def enforce(self, drawn: Floats, cells: Floats, failed: NDArray[np.uint8]) -> None: ...
    def complete(self, cells: Floats, counts: Indices, out: Floats | None) -> None: ...

class PackedMixture:
    def __init__(
        self, packed: Floats, shared: Floats | None, log_scale: float, d: int, few_rows: int
    ) -> None: ...
    def logpdf(self, x: NDArray[np.floating[Any]], out: Floats, n_threads: int) -> None: ...
    def quick_logpdf(self, x: object) -> Floats | np.float64 | None: ...
    def set_floor(self, log_floor: float) -> None: ...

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
def nearest(
    tiles: Floats, packed: Floats, allowed: NDArray[np.uint8], count: int, n_threads: int
) -> Indices: ...

class Parameters:
    def __init__(self, layout: Layout, kernels: object, prior_weight: float = 0.5) -> None: ...
    def maximize(self, sums: Floats, fixed_centers: bool, n_threads: int) -> Floats: ...
    def fit_pairs(
        self, tiles: Floats, spans: Indices, first: int, cutoff: float, n_steps: int, n_threads: int
    ) -> Floats: ...

class Merger(Parameters):
    def reduce(self, size: int, price: float, n_listed: int, n_threads: int) -> Indices: ...

def univariate(
    question: int,
    logs: Floats,
    means: Floats,
    deviations: Floats,
    values: Floats,
    out: Floats,
    n_threads: int,
) -> None: ...
def neighbours_together(values: Floats, n_numbers: int, n_threads: int) -> Indices: ...
def number_words(words: Indices, most: int) -> tuple[Indices, Indices] | None: ...
def fill_tiles(
    values: Floats, rows: Indices, weights: Floats, tiles: Floats, n_threads: int
) -> None: ...
def column_shapes(
    tiles: Floats,
    owned: Indices,
    centers: Floats,
    variances: Floats,
    probes: Indices,
    n_threads: int,
) -> Floats: ...
def expect(
    layout: Layout,
    tiles: Floats,
    packed: Floats,
    active: NDArray[np.uint8],
    cutoff: float,
    n_threads: int,
) -> tuple[float, Floats]: ...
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
def unwarp(pieces: Floats, z: Floats, n_threads: int) -> Floats: ...
