"""The paper's LSCV fitness V, computed exactly. `src/lscv.pyx` gives the formula and its terms."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gakde._engine.kernel_sums import profiles, rate_of, to_tiles
from gakde._engine.runtime import thread_count
from gakde._frames.arrays import as_floats
from gakde._genetic.settings import check_betas
from gakde._rows.distinct import distinct_rows
from gakde._rows.reading import read_numbers
from gakde._typing import Floats, Indices


def fitness(
    X: ArrayLike,
    chromosomes: ArrayLike,
    bandwidths: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    gene_weights: ArrayLike | None = None,
    n_threads: int | None = None,
) -> Any:
    """Return the exact fitness V of each chromosome at its bandwidth. Higher is better.

    Parameters
    ----------
    X : array_like of shape (N, d)
    chromosomes : integers of shape (B, b), or (b,) for one
        Row numbers of X.
    bandwidths : array_like of shape (B,), or one number for all
        Each kernel's covariance is h² I.
    sample_weight : array_like of shape (N,), optional
    gene_weights : array_like of shape (b,), optional
        β, 1/b each by default.
    n_threads : int, optional

    Returns
    -------
    ndarray of shape (B,), or a float for one chromosome and one bandwidth
    """
    table = read_numbers(X, sample_weight)
    genes = _check_chromosomes(chromosomes, len(table.values))
    widths = _check_bandwidths(bandwidths, genes.shape[:-1])
    n_genes, threads = genes.shape[-1], thread_count(n_threads)
    betas = check_betas(np.ones(n_genes) if gene_weights is None else gene_weights, n_genes)
    rows, _ = distinct_rows(table.values, table.weights)
    tiles = to_tiles(rows.values, rows.weights)
    genes = np.broadcast_to(genes, (*widths.shape, n_genes)).reshape(-1, n_genes)
    values = [
        exact_fitness(tiles, table.values[chromosome], betas, float(h), threads)
        for chromosome, h in zip(genes, widths.flat, strict=True)
    ]
    return np.reshape(values, widths.shape)[()]


def exact_fitness(tiles: Floats, points: Floats, betas: Floats, h: float, n_threads: int) -> float:
    """Return V of the genes at `points`."""
    genes, _ = distinct_rows(points, betas)
    gammas, n_features = genes.weights, points.shape[1]
    rate = np.array([rate_of(h)])
    cross, pairs = np.einsum("i,ij", gammas, profiles(genes.values, tiles, rate, 1, n_threads))
    others = profiles(genes.values, to_tiles(genes.values, gammas), rate / 2, 1, n_threads)[:, 0]
    overlap = (gammas * (gammas + others)).sum()
    surplus = 2 * cross / pairs - 2 ** (-n_features / 2) * overlap
    with np.errstate(all="ignore"):
        size = np.exp(np.log(abs(surplus)) + log_peak(h, n_features))
    return math.copysign(size, surplus)


def log_peak(h: float, n_features: int) -> float:
    """Return the log of a kernel's height."""
    return -n_features * (math.log(h) + math.log(2 * math.pi) / 2)


def _check_chromosomes(chromosomes: ArrayLike, n_rows: int) -> Indices:
    values = as_floats(chromosomes, "chromosomes")
    if values.ndim not in (1, 2) or values.shape[-1] == 0:
        raise ValueError(f"chromosomes must have shape (B, b) or (b,), not {values.shape}.")
    bad = ~((values >= 0) & (values < n_rows) & (values == np.floor(values)))
    if bad.any() or np.asarray(chromosomes).dtype == bool:
        found = f"{values[bad][0]:g}" if bad.any() else "booleans"
        raise ValueError(f"chromosomes must hold row numbers from 0 to {n_rows - 1}, not {found}.")
    return values.astype(np.intp)


def _check_bandwidths(bandwidths: ArrayLike, shape: tuple[int, ...]) -> Floats:
    values = as_floats(bandwidths, "bandwidths")
    if values.ndim > 1 or (values.ndim and shape and values.shape != shape):
        raise ValueError(
            f"bandwidths must be one number, or one for each chromosome, not shape {values.shape}."
        )
    bad = ~((values >= 1e-150) & (values <= 1e150))
    if bad.any():
        raise ValueError(
            f"bandwidths must be positive, from 1e-150 to 1e150, not {values[bad][0]}."
        )
    return np.broadcast_to(values, shape or values.shape)
