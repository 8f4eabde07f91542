"""Adds to a fitted density what must not steer its kernels: derived fields, and indicators.

Neither counts in the score of a complete row, and summing them out leaves the density as it was.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gakde._density.density import Density
from gakde._density.kernels import Kernels, Structure, as_conditional, join_tables
from gakde._engine import _core
from gakde._engine.priors import Priors
from gakde._schema.field import Field
from gakde._schema.relations import Relation, Relations
from gakde._table.forest_choice import (
    CodedRows,
    best_forest,
    edge_gains,
    is_shared,
    kernel_gain,
    shared_table,
)
from gakde._typing import Floats, Generator

# A derived field is regressed on this many draws from each kernel, and at least so many in all.
DRAWS_PER_KERNEL, FEWEST_DRAWS = 100, 4_000


def with_derived_fields(
    density: Density,
    derived: Mapping[int, Field],
    relations: tuple[Relation, ...],
    rng: Generator,
) -> Density:
    """Give each derived field, so far blank, a number that depends on its relation's members.

    That number stands in for the relation in a row that lacks too many members to check it.
    """
    old, kernels, structure = density.encoder, density.kernels, density.structure
    encoder = replace(old, fields=tuple(derived.get(j, one) for j, one in enumerate(old.fields)))
    (k, d), n_numbers = kernels.centers.shape, len(encoder.numbers)
    even = replace(density, kernels=kernels._replace(weights=np.full(k, 1 / k)))
    nothing = np.full((max(FEWEST_DRAWS, DRAWS_PER_KERNEL * k), len(old.fields)), np.nan)
    owners, codes, numbers = even.scorer.draw(old.encode(nothing)[0], rng)
    cells = Relations(relations, encoder).solve(old.decode(codes, numbers))
    shifted = structure.total_shifts(codes, d)
    residuals, is_body = numbers - shifted - kernels.centers[owners], ~kernels.is_background[owners]

    # Each new number is its centre, plus `maps` times the old residuals, plus its own noise.
    kept = [encoder.numbers[j] for j in old.numbers]
    maps, shift_map = np.zeros((k, n_numbers, d)), np.zeros((n_numbers, d))
    centers, noise = np.zeros((2, k, n_numbers))
    maps[:, kept, range(d)] = shift_map[kept, range(d)] = 1
    centers[:, kept] = kernels.centers
    for *members, j in (relation.fields for relation in relations):
        field, index = derived[j], encoder.numbers[j]
        assert field.warp is not None
        latent = field.warp.forward(cells[:, j] + field.step * (rng.random(len(cells)) - 0.5))
        parts = [old.numbers[member] for member in members if member in old.numbers]
        shift_map[index, parts] = _regress(latent[is_body], numbers[is_body][:, parts])[1]
        latent -= (shifted * shift_map[index]).sum(axis=1)
        for kernel in range(k):
            own = owners == kernel
            fit = _regress(latent[own], residuals[own][:, parts])
            centers[kernel, index], maps[kernel, index, parts], noise[kernel, index] = fit
    covariances = np.einsum("kia,kab,kjb->kij", maps, kernels.covariances, maps, optimize=True)
    variances = np.einsum("kjj->kj", covariances)
    variances += noise + 1e-12 * variances * (noise > 0)
    covariances = np.tril(covariances) + np.tril(covariances, -1).swapaxes(1, 2)
    kernels = kernels._replace(centers=centers, covariances=covariances)
    shifts = tuple(np.einsum("la,ia->li", own, shift_map) for own in structure.shifts)
    return Density(encoder, kernels, replace(structure, shifts=shifts), relations)


def _regress(y: Floats, x: Floats) -> tuple[float, Floats, float]:
    """Return the intercept, the slopes and the residual variance of least squares."""
    scales = x.std(axis=0) + 1e-300
    slopes = np.linalg.lstsq((x - x.mean(axis=0)) / scales, y - y.mean(), rcond=None)[0] / scales
    rest = y - (x * slopes).sum(axis=1)
    return float(rest.mean()), slopes, float(rest.var())


def with_indicators(density: Density, cells: Floats, weights: Floats, rng: Generator) -> Density:
    """Add an indicator for each field that is ever missing, under the code that predicts it."""
    encoder, kernels, structure = density.encoder, density.kernels, density.structure
    missing = np.isnan(cells)
    indicated = np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0))
    if not len(indicated):
        return density
    engine_rows, first = density.encode(cells, None)[0], len(structure.parents)
    owners = density.scorer.draw_codes(engine_rows, rng)
    codes = np.hstack([engine_rows[:, encoder.first_code :], missing[:, indicated]]).astype(np.intp)
    n_levels = (*structure.n_levels, *[2] * len(indicated))
    rows = CodedRows(codes, n_levels, weights, owners)
    gains = np.full((len(n_levels),) * 2, -np.inf)
    for child in range(first, len(n_levels)):
        gains[:, child] = edge_gains(rows, child)
    parents = (*structure.parents, *best_forest(gains)[first:])
    shared, tables = dict(structure.shared), [kernels.probabilities]
    for child in range(first, len(n_levels)):
        parent = parents[child]
        if is_shared(n_levels, parent, child) or kernel_gain(rows, parent, child) < 0:
            shared[child] = shared_table(rows, parent, child)
        else:
            tables.append(_own_table(rows, parent, child, kernels))
    shifts = (*structure.shifts, *[np.zeros((2, len(encoder.numbers)))] * len(indicated))
    return replace(
        density,
        encoder=replace(encoder, indicated=tuple(indicated.tolist())),
        kernels=kernels._replace(probabilities=join_tables(tables, kernels.size)),
        structure=Structure(parents, shared, shifts),
    )


def _own_table(rows: CodedRows, parent: int, child: int, kernels: Kernels) -> Floats:
    table = shared_table(rows, parent, child)
    shapes = ((table.shape[0], table.shape[1]),)
    counts = rows.counts(parent, child, kernels.size).reshape(kernels.size, -1)
    layout = _core.Layout(np.empty(0), shapes)
    priors = Priors(layout, table.ravel(), 1, kernels.size).for_sums(
        np.pad(counts, [(0, 0), (1, 1)])
    )
    return as_conditional(counts + priors[:, 1:], shapes)
