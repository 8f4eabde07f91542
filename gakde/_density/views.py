"""Takes out of a marginal or a conditional what it knows of the columns that it hides.

A hidden number is integrated out. A hidden code stays, as it may shift the visible numbers, but its
levels lose their labels and values. A given number is measured from the value that it was given.
The scores are the same, to rounding.
"""

import math
from dataclasses import replace

import numpy as np

from gakde._density.density import Density
from gakde._density.kernels import Kernels
from gakde._schema.field import Field
from gakde._schema.relations import Relation, Relations
from gakde._schema.warp import Warp
from gakde.columns import Category, Real


def without_hidden(density: Density) -> Density:
    """Return a view whose hidden fields are anonymous, unless a sum ties them to visible ones."""
    if density.visible is None:
        return density
    encoder, kernels, relations = density.encoder, density.kernels, _needed_relations(density)
    given, d = density.given_row.copy(), len(encoder.numbers)
    if settled := [one for one in density.relations if one not in relations]:
        given = Relations(settled, encoder).reduce(given[None])[0][0]
    row = encoder.encode(given[None])[0][0]
    lows, highs, images = row[: 3 * d].reshape(3, d)
    whole = {*density.visible, *(j for one in relations for j in one.fields)}
    fields, origins, units = list(encoder.fields), np.zeros(d), np.ones(d)
    for j in set(range(len(fields))) - whole:
        i = encoder.numbers.get(j)
        if i is None or not np.isfinite([lows[i], highs[i]]).any():
            given[j] = row[3 * d + encoder.codes[j]] if j in encoder.codes else np.nan
            fields[j] = Field.of_category(Category(range(fields[j].n_codes)))
        else:
            deviation = float(kernels.deviations[:, i].max())
            given[j], number = 0, (lows[i], highs[i], images[i])
            fields[j], origins[i], units[i] = _at_zero(fields[j], *number, deviation)
    kept = [i for j, i in encoder.numbers.items() if fields[j].warp is not None]
    kernels = Kernels.of(
        kernels.weights,
        ((kernels.centers - origins) / units)[:, kept],
        (kernels.covariances / np.outer(units, units))[:, kept][:, :, kept],
        kernels.probabilities,
        kernels.is_background,
    )
    shifts = tuple((one / units)[:, kept] for one in density.structure.shifts)
    masses = density.masses[:, kept] if kept and density.masses is not None else None
    encoder, structure = (
        replace(encoder, fields=tuple(fields)),
        replace(density.structure, shifts=shifts),
    )
    return Density(encoder, kernels, structure, relations, density.visible, given, masses)


def _needed_relations(density: Density) -> tuple[Relation, ...]:
    """Leave out the relations that change no score: all given, or with a hidden derived field."""
    given = set(np.flatnonzero(~np.isnan(density.given_row)).tolist())
    present = given | set(density.shown)
    unsettled = [one for one in density.relations if not given.issuperset(one.fields)]
    while True:
        needed = tuple(one for one in unsettled if one.fields[-1] in present)
        members = {j for one in needed for j in one.fields}
        if members <= present:
            return needed
        present |= members


def _at_zero(
    field: Field, low: float, high: float, image: float, deviation: float
) -> tuple[Field, float, float]:
    """Return a field whose cell 0 has this latent interval and image, and its origin and unit.

    The unit is negative where that puts the image, or an infinite end, below the cell.
    """
    is_end = math.isinf(high - low)
    sign = -1 if image > 0 or high == math.inf else 1
    unit = sign * (high - low if low < high and not is_end else 2.0 ** round(math.log2(deviation)))
    origin = (high if sign > 0 else low) - unit * (low < high)
    step = 1 if low < high else None
    # The warp below the cell stretches from there to the edge, which lies halfway to the image.
    half = 0.5 if step else 0
    gap = max(-image / unit / 2 - half, 1e-100)
    warp = Warp(np.full(2, -half), np.array([1 / gap if image else 1, 1.0]))
    kind = Real(0 if is_end else -1 if image else None, step=step)
    reach = (gap + 1 if any(field.reach) else 0.0, 0.0)
    points = np.arange(2, 2 + len(field.points), dtype=float)
    return Field(kind, points, warp, False, field.censored and bool(step), 0.0, reach), origin, unit
