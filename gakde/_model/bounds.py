"""Checks a mixture's bounds, lists the images that matter, and finds the folded moments.

`_density/folded.py` says what tiles and images are.
"""

import math
from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any, TypeAlias

import numpy as np

from gakde._density.density import Density
from gakde._density.factors import marginal, with_weight
from gakde._density.folded import Bounds, Folded
from gakde._density.kernels import Kernels, outer
from gakde._frames.arrays import describe_column
from gakde._model.normal_mass import REACH, interval_mass
from gakde._model.quasi_monte_carlo import sampled_box_mass
from gakde._model.selection import find_columns
from gakde._typing import Floats, Indices, Names
from gakde.columns import Real

Pair: TypeAlias = tuple[float | None, float | None]
GivenBounds: TypeAlias = Mapping[Any, Pair | None] | Sequence[Pair | None]

# An image is left out if it has less mass than this.
NEGLIGIBLE_IMAGE = 1e-9
# Corners multiply the images. A mixture keeps at most so many for each kernel, or so many in all
# if that is more.
IMAGES_EACH, IMAGES_IN_ALL = 9, 1024
# Where that limit binds, the density is no longer exact, and images lighter than this go too.
LIGHT_IMAGE = 1e-6
# To meet a given size, images with this much mass together go before any kernel does.
DROPPED_FOR_SIZE = 1e-3
# A kernel's standard deviation is at most this many times the distance between two bounds.
WIDEST_KERNEL = 30
# The covariance of two folded columns is a series in their correlation, cut off at this power.
N_POWERS = 200


def check_bounds(given: Any, n_features: int, names: Names | None) -> Bounds:
    """Read a pair for each column, or a mapping from some columns to pairs."""
    if isinstance(given, Mapping):
        columns = find_columns(list(given), n_features, names, "bounds") if given else []
        pairs = dict(zip(columns, given.values(), strict=True))
    elif _is_sequence(given) and len(given) == n_features:
        pairs = dict(enumerate(given))
    else:
        raise ValueError(
            f"bounds must map columns to pairs, as {{0: (0, None)}} does, or list a pair for each "
            f"of the {n_features} columns, not be {given!r:.80}."
        )
    lower, upper = np.full(n_features, -np.inf), np.full(n_features, np.inf)
    for column, pair in pairs.items():
        try:
            if pair is not None and not (_is_sequence(pair) and len(pair) == 2):
                raise ValueError
            kind = Real() if pair is None else Real(*pair)
        except ValueError:
            raise ValueError(
                f"The bounds of {describe_column(column, names)} must be a pair (lower, upper) of "
                f"numbers or None, with lower below upper, not {pair!r:.80}."
            ) from None
        lower[column] = -np.inf if kind.lower is None else kind.lower
        upper[column] = np.inf if kind.upper is None else kind.upper
    return Bounds(lower, upper)


def _is_sequence(value: Any) -> bool:
    is_sized = np.iterable(value) and hasattr(value, "__len__")
    return is_sized and not isinstance(value, str | bytes | Mapping | Set)


def widest(each: Sequence[Bounds | None], n_features: int, names: Names | None) -> Bounds | None:
    """Return the bounds that hold for several mixtures together, none of which declares others."""
    free = Bounds(np.full(n_features, -np.inf), np.full(n_features, np.inf), inferred=True)
    given = [bounds or free for bounds in each]
    lower = np.min([bounds.lower for bounds in given], axis=0)
    upper = np.max([bounds.upper for bounds in given], axis=0)
    joint = Bounds(lower, upper, any(bounds.inferred for bounds in given))
    for own in (bounds for bounds in given if not bounds.inferred):
        for j in np.flatnonzero((own.lower != lower) | (own.upper != upper)).tolist():
            raise ValueError(
                f"One mixture declares the bounds {own.pairs[j]} for {describe_column(j, names)}, "
                f"but together they span {joint.pairs[j]}. Declare the same bounds in every fit."
            )
    return joint if joint.is_bounded.any() else None


def fold(
    kernels: Kernels, bounds: Bounds | None, names: Names | None = None, most: int | None = None
) -> Density:
    """Return the kernels' density within the bounds, if there are any, with at `most` images."""
    if bounds is None or not bounds.is_bounded.any():
        return Density.plain(kernels.centers, kernels.weights, kernels.covariances)
    kernels = with_weight(kernels)
    with np.errstate(under="ignore", over="ignore"):
        is_wide = kernels.deviations.max(axis=0) > WIDEST_KERNEL * (bounds.upper - bounds.lower)
        for column in np.flatnonzero(is_wide).tolist():
            raise ValueError(
                f"A kernel is over {WIDEST_KERNEL} times as wide as the bounds of "
                f"{describe_column(column, names)}. Are they in the same units?"
            )
        # A kernel and its image fold alike. Take the one whose centre is within the bounds.
        kernels = bounds.images(kernels, np.arange(kernels.size), bounds.tiles(kernels.centers))
        kernels = kernels._replace(centers=np.clip(kernels.centers, bounds.lower, bounds.upper))
        most = most or max(IMAGES_IN_ALL, IMAGES_EACH * kernels.size)
        if (listed := _list_images(kernels, bounds, most, exact=True)) is not None:
            return Folded.of(kernels, bounds, *listed, 1.0)
        listed = _list_images(kernels, bounds, most, exact=False)
        assert listed is not None
        return Folded.of(kernels, bounds, *listed, _held_mass(kernels, bounds, *listed))


def fold_to_size(
    shrink: Callable[[int | None], Kernels], bounds: Bounds | None, most: int | None
) -> Density:
    """Fold the kernels that `shrink` gives for a size, so that they have at most `most` images."""
    kernels = shrink(most)
    while isinstance(density := fold(kernels, bounds), Folded) and most is not None:
        weights = np.sort(image_weights(density)[kernels.size :])
        needed = kernels.size + np.count_nonzero(np.cumsum(weights) > DROPPED_FOR_SIZE)
        if needed <= most or kernels.size == 1:
            return density if density.n_kernels <= most else fold(kernels, bounds, most=most)
        kernels = shrink(max(1, int(kernels.size * most // needed)))
    return density


def _list_images(
    kernels: Kernels, bounds: Bounds, most: int, exact: bool
) -> tuple[Indices, Floats] | None:
    """Return each image's kernel and tiles, with the kernels themselves first.

    An image has at most the least of its columns' masses. If `exact`, keep all that may matter by
    that, or return None if they are too many. Otherwise keep the heaviest, by the masses' product.
    """
    owners, tiles = np.arange(kernels.size), np.zeros(kernels.centers.shape)
    masses = np.ones(kernels.size)
    for column in np.flatnonzero(bounds.is_bounded).tolist():
        options, own = _tile_masses(kernels, bounds, column)
        masses = (np.minimum if exact else np.multiply)(own[owners].T, masses)
        priorities = masses * kernels.weights[owners]
        priorities[0, : kernels.size] = np.inf
        kept = np.flatnonzero(priorities > (NEGLIGIBLE_IMAGE if exact else LIGHT_IMAGE))
        if exact and len(kept) > most:
            return None
        kept = np.sort(kept[np.argsort(-priorities.ravel()[kept], kind="stable")[:most]])
        option, source = np.divmod(kept, len(owners))
        owners, tiles, masses = owners[source], tiles[source], masses.ravel()[kept]
        tiles[:, column] = options[option]
    return owners, tiles


def _walls(kernels: Kernels, bounds: Bounds, column: int) -> tuple[Floats, Floats]:
    """Return the tiles that the kernels reach, other than 0, and the wall where each begins."""
    lower, upper, width = bounds.lower[column], bounds.upper[column], bounds.widths[column]
    count = math.ceil(REACH * kernels.deviations[:, column].max() / width) if width else 1
    steps = np.arange(float(count))
    tiles, walls = np.r_[-1 - steps, 1 + steps], np.r_[lower - steps * width, upper + steps * width]
    return tiles[np.isfinite(walls)], walls[np.isfinite(walls)]


def _tile_ends(bounds: Bounds, tiles: Floats) -> tuple[Floats, Floats]:
    """Return where these tiles begin and end."""
    lower, upper = (side + tiles * bounds.widths for side in bounds[:2])
    is_mirror = (tiles != 0) & (bounds.widths == 0)
    starts = np.where(is_mirror, np.where(tiles < 0, -np.inf, bounds.upper), lower)
    return starts, np.where(is_mirror, np.where(tiles < 0, bounds.lower, np.inf), upper)


def _tile_masses(kernels: Kernels, bounds: Bounds, column: int) -> tuple[Floats, Floats]:
    """Return a column's tiles, from 0, and each kernel's mass in each."""
    tiles = np.r_[0, _walls(kernels, bounds, column)[0]]
    centers, deviations = kernels.centers[:, [column]], kernels.deviations[:, [column]]
    ends = _tile_ends(bounds.select([column]), tiles)
    return tiles, interval_mass(*((end - centers) / deviations for end in ends))


def _held_mass(kernels: Kernels, bounds: Bounds, owners: Indices, tiles: Floats) -> float:
    """Return the kernels' mass in their listed tiles."""
    columns, total = np.flatnonzero(bounds.is_bounded).tolist(), 0.0
    kernels, bounds, tiles = marginal(kernels, columns), bounds.select(columns), tiles[:, columns]
    for index, weight in enumerate(kernels.weights):
        own, shape = tiles[owners == index], 0 if kernels.is_shared else index
        deviations = np.sqrt(np.diagonal(kernels.covariances[shape]))
        correlation = kernels.covariances[shape] / outer(deviations)
        ends = ((end - kernels.centers[index]) / deviations for end in _tile_ends(bounds, own))
        lower, upper = (end.T[:, :, None] for end in ends)
        # The kernel's own tile has most of the mass, and gets as many points as all the others.
        for part in filter(len, np.split(np.arange(len(own)), [1])):
            box, effort = (lower[:, part], upper[:, part]), np.array([weight / len(part)])
            total += weight * sampled_box_mass(*box, correlation, effort, index).sum()
    return min(total, 1.0)


def image_weights(density: Folded) -> Floats:
    """Share each kernel's weight among its images, by the product of their columns' masses."""
    images, (lower, upper, _) = density.images, density.bounds
    with np.errstate(under="ignore", over="ignore"):
        sides = ((side - images.centers) / images.deviations for side in (lower, upper))
        masses = interval_mass(*sides).prod(axis=1)
        shares = masses / np.bincount(density.owners, masses)[density.owners]
        return np.asarray(shares * density.originals.weights[density.owners])


def matched_gaussians(kernels: Kernels, bounds: Bounds) -> Kernels:
    """Return Gaussians with the means and covariances that the kernels have once folded.

    Folding is linear but for a kink at each wall, so every moment is a sum over the walls. Two
    columns' covariance is Mehler's series: each power of their correlation, times the two folds'
    coefficients of that Hermite polynomial.
    """
    from scipy.special import ndtr

    k, d = kernels.centers.shape
    deviations = np.broadcast_to(kernels.deviations, (k, d))
    shifts, squares, slopes, kinks = np.zeros((k, d)), np.ones((k, d)), np.ones((k, d)), {}
    with np.errstate(under="ignore", over="ignore"):
        for j in np.flatnonzero(bounds.is_bounded).tolist():
            tiles, walls = _walls(kernels, bounds, j)
            centers, outward = kernels.centers[:, [j]], np.sign(tiles)
            z = np.clip((walls - centers) / deviations[:, [j]], -4 * REACH, 4 * REACH)
            jumps = outward * np.where(tiles % 2 == 1, -2, 2)  # of the slope, from left to right
            heights, tails = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi), ndtr(-np.abs(z))
            excess = jumps * (heights - np.abs(z) * tails)
            landings = np.where(jumps > 0, bounds.lower[j], bounds.upper[j]) - centers
            shifts[:, j] = excess.sum(axis=1)
            squares[:, j] += 2 * (landings * excess).sum(axis=1) / deviations[:, j]
            slopes[:, j] += tails @ (jumps * outward)
            kinks[j] = z, jumps * heights, 0 * z
        correlations = kernels.covariances / outer(kernels.deviations)
        moments = correlations * outer(slopes)
        for power in range(2, N_POWERS if len(kinks) > 1 else 0):
            coefficients = np.zeros((k, d))
            for j, (z, terms, earlier) in kinks.items():
                coefficients[:, j] = terms.sum(axis=1) / math.sqrt(power * (power - 1))
                following = (z * terms - math.sqrt(power - 2) * earlier) / math.sqrt(power - 1)
                kinks[j] = z, following, terms
            moments += correlations**power * outer(coefficients)
        moments[:, range(d), range(d)] = squares - shifts**2
        centers = kernels.centers + deviations * shifts
        return Kernels.of(kernels.weights, centers, moments * outer(deviations))
