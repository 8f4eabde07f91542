"""The mass that a mixture puts in boxes, and for one feature its inverse."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gakde._density.density import Density
from gakde._density.factors import BLOCK_VALUES, marginal, with_weight
from gakde._density.field_predictive import FieldPredictive
from gakde._density.folded import Folded
from gakde._density.kernels import Kernels
from gakde._engine.normal_mixtures import NormalMixtures
from gakde._frames.arrays import as_floats, describe_column
from gakde._model.bounds import fold
from gakde._model.normal_mass import box_mass, interval_mass
from gakde._model.quasi_monte_carlo import sampled_box_mass
from gakde._model.selection import find_columns
from gakde._schema.batch import Batch
from gakde._schema.schema import Schema
from gakde._typing import Floats, Names

Corner: TypeAlias = ArrayLike | Mapping[Any, float | None] | Sequence[float | None] | None

# Enough rows that preparing each kernel's quadrature costs little beside them.
BLOCK_ROWS = 1 << 14


def cdf(density: Density, batch: Batch) -> Floats:
    """Return the mass at or below each row in every column."""
    mass = np.empty(batch.n_rows)
    for block, rows in batch.blocks(BLOCK_ROWS):
        mass[block] = _mass(density, np.full(rows.shape, -np.inf), rows.astype(np.float64))
    return mass.reshape(batch.shape)


def probability(density: Density, lower: Any, upper: Any, names: Names | None) -> Floats:
    """Return the mass between two corners, which broadcast against each other."""
    n_features = density.kernels.n_features
    lower = _corners(lower, n_features, names, "lower")
    upper = _corners(upper, n_features, names, "upper")
    try:
        shape = np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        raise ValueError(
            f"lower and upper must broadcast, but have the shapes {lower.shape} and {upper.shape}."
        ) from None
    lower, upper = (np.broadcast_to(side, shape).reshape(-1, n_features) for side in (lower, upper))
    if len(crossed := np.argwhere(lower > upper)):
        row, column = crossed[0]
        raise ValueError(
            f"lower must not exceed upper, but {lower[row, column]} > {upper[row, column]} "
            f"at row {row}, {describe_column(column, names)}."
        )
    mass = np.empty(len(lower))
    for start in range(0, len(mass), BLOCK_ROWS):
        block = slice(start, start + BLOCK_ROWS)
        mass[block] = _mass(density, lower[block], upper[block])
    return mass.reshape(shape[:-1])


def _corners(bound: Any, n_features: int, names: Names | None, name: str) -> Floats:
    unbounded = -np.inf if name == "lower" else np.inf
    if isinstance(bound, Mapping):
        columns = find_columns(list(bound), n_features, names, name) if bound else []
        given = dict(zip(columns, bound.values(), strict=True))
        bound = [given.get(column) for column in range(n_features)]
        if any(np.ndim(value) for value in bound):
            raise ValueError(f"{name} must map each column to one number.")
    if isinstance(bound, list | tuple):
        bound = [unbounded if value is None else value for value in bound]
    elif bound is None:
        bound = unbounded
    if np.isscalar(bound) or getattr(bound, "ndim", None) == 0:
        return np.full(n_features, as_floats(bound, name))
    batch = Batch(Schema.plain(n_features, names), bound, name, partial=False)
    return batch.values.reshape(*batch.shape, n_features)


def _mass(density: Density, lower: Floats, upper: Floats) -> Floats:
    """Integrate out the columns that a box leaves unbounded: with fewer, the mass is more exact."""
    mass = np.full(len(lower), np.nan)
    known = np.flatnonzero(~(np.isnan(lower) | np.isnan(upper)).any(axis=1))
    least, greatest = np.transpose([field.bounds for field in density.fields])
    lower, upper = np.clip(lower, least, greatest), np.clip(upper, least, greatest)
    bounded = (lower[known] > least) | (upper[known] < greatest)
    with np.errstate(all="ignore"):
        while len(known):
            alike = (bounded == bounded[0]).all(axis=1)
            rows, columns = known[alike], np.flatnonzero(bounded[0]).tolist()
            known, bounded = known[~alike], bounded[~alike]
            if columns:
                box = np.ix_(columns, rows)
                mass[rows] = _bounded_mass(_summands(density, columns), lower.T[box], upper.T[box])
            else:
                mass[rows] = 1
    return np.asarray(np.minimum(mass, 1))


def _summands(density: Density, columns: list[int]) -> Kernels:
    """Return the kernels whose sum, within any bounds, is the density of these columns."""
    if not isinstance(density, Folded):
        return marginal(with_weight(density.kernels), columns)
    if len(columns) < len(density.fields):
        density = fold(marginal(density.originals, columns), density.bounds.select(columns))
    return density.images if isinstance(density, Folded) else density.kernels


def _bounded_mass(kernels: Kernels, lower: Floats, upper: Floats) -> Floats:
    """Sum over the kernels, for bounds of shape (d, n)."""
    n_features, n_rows = lower.shape
    deviations = np.broadcast_to(kernels.deviations, kernels.centers.shape)
    independent = not np.tril(kernels.covariances, -1).any()
    total = np.zeros(n_rows)
    for group in _groups(kernels, n_rows, independent):
        centers, scales = kernels.centers[group].T[:, :, None], deviations[group].T[:, :, None]
        low, high = (lower[:, None] - centers) / scales, (upper[:, None] - centers) / scales
        weights = kernels.weights[group]
        if independent:
            mass = interval_mass(low, high).prod(axis=0)
        else:
            scale = deviations[group.start]
            correlation = kernels.covariances[0 if kernels.is_shared else group.start] / scale
            correlation /= scale[:, None]
            if n_features <= 3:
                mass = box_mass(
                    low.reshape(n_features, -1), high.reshape(n_features, -1), correlation
                )
            else:
                mass = sampled_box_mass(low, high, correlation, weights, group.start)
        total += np.einsum("k,kn->n", weights, mass.reshape(-1, n_rows))
    return total


def _groups(kernels: Kernels, n_rows: int, independent: bool) -> Iterator[slice]:
    """Yield runs of kernels that have one correlation matrix, and so can be integrated at once."""
    if not (independent or kernels.is_shared):
        size = 1
    elif independent or kernels.n_features <= 3:
        size = max(1, BLOCK_VALUES // (n_rows * kernels.n_features))
    else:
        # The sampled points depend on the group, so its size must not depend on the batch.
        size = max(1, 32 // kernels.n_features)
    for start in range(0, kernels.size, size):
        yield slice(start, start + size)


def ppf(density: Density, q: Any) -> Floats:
    """Return the value that has the mass q below it."""
    kernels = with_weight(density.kernels)
    if kernels.n_features != 1:
        raise ValueError(
            f"ppf needs a mixture of one feature, but this one has {kernels.n_features}. "
            "Choose one with marginal(column)."
        )
    masses = check_masses(q)
    if isinstance(density, Folded):
        alone = FieldPredictive.of(density, np.array([[np.nan]]), 0)
        return alone.ppf(masses.reshape(1, -1)).reshape(masses.shape)
    parts = np.log(kernels.weights), kernels.centers[:, 0], kernels.deviations[:, 0]
    mixture = NormalMixtures(*np.array(np.broadcast_arrays(*parts))[:, None])
    with np.errstate(all="ignore"):
        flat = masses.reshape(1, -1)
        return mixture.quantile(np.log(flat), np.log1p(-flat)).reshape(masses.shape)


def check_masses(q: Any) -> Floats:
    """Return q as probabilities, which may be NaN."""
    masses = as_floats(q, "q")
    if len(outside := masses[(masses < 0) | (masses > 1)]):
        raise ValueError(f"q must be in [0, 1], not {outside[0]}.")
    return masses
