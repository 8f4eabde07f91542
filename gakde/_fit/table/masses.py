"""Makes each kernel a distribution on the values that its columns allow."""

from dataclasses import replace

import numpy as np

from gakde._model.density import Density
from gakde._model.queries.normal_mass import interval_mass
from gakde._schema.field import Field
from gakde._typing import Floats

# Masses that are this near to 1 on average are taken as 1, for dividing by them costs time.
TOLERANCE = 5e-4
LEAST_MASS = 1e-9
# Whole numbers are summed one by one this far from a kernel's centre, and integrated beyond.
REACH = 12
# The side of a wrapped kernel that has less weight than this is left out.
LEAST_SIDE = 1e-7


def normalize_kernels(kernels: Density) -> Density:
    """Return the kernels with their masses, and wrapped around each periodic column."""
    for column, slot in kernels.slots.items():
        field = kernels.fields[column]
        centers, deviations = kernels.centers[:, slot], np.sqrt(kernels.covariances[:, slot, slot])
        if field.period:
            kernels = _wrap(kernels, field, slot, deviations)
            continue
        masses = np.maximum(_allowed_mass(field, centers[:, None], deviations[:, None]), LEAST_MASS)
        if (kernels.weights * np.abs(masses - 1)).sum() > TOLERANCE:
            # A kernel that reaches no allowed value would take its weight with it.
            weights = kernels.weights * np.where(masses > LEAST_MASS, 1, LEAST_MASS)
            kernels = replace(kernels, weights=weights / weights.sum())
            kernels = _with_masses(kernels, slot, masses)
    return kernels


def _allowed_mass(field: Field, centers: Floats, deviations: Floats) -> Floats:
    from scipy.special import ndtr

    warp, (lower, upper) = field.warp, field.bounds
    assert warp is not None

    def between(starts: Floats, ends: Floats) -> Floats:
        edges, places = np.unique(np.r_[starts, ends], return_inverse=True)
        below = ndtr((warp.forward(edges) - centers) / deviations)
        return np.asarray(below[:, places[len(starts) :]] - below[:, places[: len(starts)]])

    masses = between(*np.array(field.edges)[:, None])[:, 0]
    if field.whole:
        # A height stands for its cell's mass, unless the kernel is narrow or the warp turns there.
        near = field.from_numbers(centers) + np.arange(-REACH, REACH + 1)
        values = np.unique(
            np.r_[near.ravel(), np.floor(warp.knots), np.ceil(warp.knots), field.points]
        )
        values = values[(values >= lower) & (values <= upper)]
        distances = (warp.forward(values) - centers) / deviations
        heights = np.exp(-(distances**2) / 2) / (
            np.sqrt(2 * np.pi) * deviations * warp.scale(values)
        )
        masses += (heights * field.allowed(values) - between(values - 0.5, values + 0.5)).sum(
            axis=1
        )
    return masses


def _wrap(kernels: Density, field: Field, slot: int, deviations: Floats) -> Density:
    """Cut each kernel at the seams, and make every side a kernel between the bounds."""
    turns = int(np.ceil(5 * deviations.max() / field.period)) + 1
    centers = field.wrap(kernels.centers[:, slot])[:, None] + field.period * np.arange(
        -turns, turns + 1
    )
    masses = interval_mass(*((bound - centers) / deviations[:, None] for bound in field.bounds))
    weights = kernels.weights[:, None] * masses
    kept = (weights > LEAST_SIDE) | (masses == masses.max(axis=1, keepdims=True))
    owners = kept.nonzero()[0]
    moved = kernels.centers[owners]
    moved[:, slot] = centers[kept]
    sides = replace(
        kernels,
        weights=weights[kept] / weights[kept].sum(),
        centers=moved,
        covariances=kernels.covariances[owners],
        masses=kernels.masses[owners],
        probabilities=tuple(probabilities[owners] for probabilities in kernels.probabilities),
    )
    return _with_masses(sides, slot, masses[kept])


def _with_masses(kernels: Density, slot: int, own: Floats) -> Density:
    masses = kernels.masses.copy()
    masses[:, slot] = own
    return replace(kernels, masses=masses)
