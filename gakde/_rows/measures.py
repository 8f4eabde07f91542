"""What a fit of plain numbers takes from each column's profile: standard units, and rounding."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._engine.runtime import in_parallel, threads_for
from gakde._frames.arrays import describe_column
from gakde._progress import warn_caller
from gakde._schema.profile import FEWEST_HEAPS, ColumnProfile
from gakde._typing import Floats, Indices, Names
from gakde.exceptions import DegenerateDataWarning

# A constant column gets kernels this wide, relative to its value: just above float32's precision.
CONSTANT_WIDTH = 1e-6
# A greater whole number is a code or a date, which must be told from the next one.
LARGEST_CONSTANT = 1e4
# A column follows from others if they predict it to this fraction of its spread. Where the table
# has only float32's precision, its rounding error is allowed too, up to the second fraction.
RANK_TOLERANCE, FLOAT32_RANK_TOLERANCE = 1e-6, 1e-2
# Variances square a column's spread, and searches square its values in units of that spread.
SMALLEST_SPREAD, LARGEST_RATIO = 1e-100, 1e60
# The values that matter for rounding are common, so they show in this many rows.
SAMPLE_ROWS = 1024
# A value is heavy if it has this share of the column.
HEAVY_SHARE = 0.1
# A kernel as wide as the rounding puts this share of its mass past each side of its cell.
USUAL_LEAK = 0.0416
# The spacing next to a heavy value is trusted once so many rows, or this share, hold other values.
TRUSTED_ROWS, TRUSTED_SHARE = 20, 0.01
# These spacings are those of counts and codes, and are always trusted.
SMALL_STEPS = (1, 2, 3, 4, 5)
# A density cannot fit a value with this many times its neighbours' rows, among this many values.
POINT_HEIGHT, FEWEST_VALUES = 20, 20


class Rounding(NamedTuple):
    """What a column's repeated values say."""

    variance: float  # of the noise that rounding stands for
    heaped: NDArray[np.bool_] | None = None  # the rows that were rounded more coarsely
    heap_step: float = 0.0
    point: float | None = None  # a heavy value that no rounding explains


@dataclass(frozen=True)
class ColumnMeasures:
    """What standardises a table: row z stands for `location + scale * z`."""

    location: Floats
    scale: Floats
    spacing: Floats  # the usual distance between distinct values
    rounding_variance: Floats  # the variance of rounding, spacing² / 12, in standard units
    constant: NDArray[np.bool_]

    def standardize(self, values: Floats) -> Floats:
        """Return rows in standard units."""
        standard = values - self.location
        standard /= self.scale
        return standard


def check_spread(scale: float, reach: float, column: int, names: Names | None) -> None:
    """Refuse a column whose squares would leave the range of float64."""
    if scale < SMALLEST_SPREAD or reach > LARGEST_RATIO * scale:
        raise ValueError(
            f"X's {describe_column(column, names)} spreads over {scale:g} and reaches "
            f"{reach:g} from its median. The spread must be at least {SMALLEST_SPREAD:g}, "
            f"and the reach at most {LARGEST_RATIO:g} times it. Rescale it, or take its log."
        )


def measure_columns(
    values: Floats, names: Names | None, n_threads: int = 1, *, warn: bool = True
) -> ColumnMeasures:
    """Measure with quantiles, so that far rows change nothing. Warn once of redundant columns."""
    measures = in_parallel(_measure, values.T, threads_for(len(values) * 2, n_threads))
    location, scale, spacing, reach = np.array(measures).reshape(-1, 4).T
    for column, (own_scale, own_reach) in enumerate(zip(scale, reach, strict=True)):
        check_spread(own_scale, own_reach, column, names)
    constant = spacing == 0
    rounding_variance = np.where(
        constant, CONSTANT_WIDTH**2, np.maximum(spacing / scale, 1e-30) ** 2 / 12
    )
    columns = ColumnMeasures(location, scale, spacing, rounding_variance, constant)
    if warn and (problems := _redundancies(values, columns, names)):
        warn_caller(
            f"X is flat in some direction: {'; '.join(problems)}. Any row off the flat will "
            "score very low. Drop what is redundant, unless that is what you want.",
            DegenerateDataWarning,
        )
    return columns


def _measure(cells: Floats) -> tuple[float, float, float, float]:
    """Return a column's median, scale and spacing, and how far it reaches from the median."""
    profile = ColumnProfile.of(cells, whole=False)
    median = profile.median if len(profile) else 0.0
    if len(profile) < 2:
        size = abs(median) if abs(median) > SMALLEST_SPREAD else 1.0
        is_code = size % 1 == 0 and size < 2**53
        return median, min(size, LARGEST_CONSTANT) if is_code else size, 0.0, 0.0
    return median, profile.spread, profile.spacing, np.abs(profile.values[[0, -1]] - median).max()


def even_sample(weights: Floats) -> Indices | None:
    """Return the indices of a few rows, spread by their weights. None if there are no more."""
    if len(weights) <= SAMPLE_ROWS:
        return None
    cumulative = np.cumsum(weights)
    marks = (np.arange(SAMPLE_ROWS) + 0.5) * (cumulative[-1] / SAMPLE_ROWS)
    return np.asarray(np.searchsorted(cumulative, marks))


def read_rounding(
    column: Floats, order: Indices, weights: Floats, few: Indices | None, spacing: float
) -> Rounding:
    """Profile `column[order]`, unless an `even_sample` of it shows no common value."""
    if few is not None:
        sample = ColumnProfile.of(column[order[few]], whole=False)
        is_heavy = sample.counts.max(initial=0) >= HEAVY_SHARE * sample.total / 2
        if not is_heavy and (sample.counts > 2).sum() < FEWEST_HEAPS:
            return Rounding(spacing**2 / 12)
    profile = ColumnProfile.of(column[order], weights, whole=False)
    if len(profile) < 2:
        return Rounding(spacing**2 / 12)
    variance = (spacing * _narrowing(profile.counts, spacing in SMALL_STEPS)) ** 2 / 12
    if len(profile) < FEWEST_VALUES:
        return Rounding(variance)
    if heaps := profile.heap_grid(spacing):
        return Rounding(variance, np.isin(column[order], profile.values[heaps[1]]), heaps[0])
    spikes = profile.counts * (profile.heights > POINT_HEIGHT)
    is_point = spikes.max() > max(HEAVY_SHARE * profile.total, POINT_HEIGHT)
    return Rounding(variance, point=profile.values[spikes.argmax()] if is_point else None)


def _narrowing(masses: Floats, trusted: bool) -> float:
    """Return the factor on the spacing that keeps a heavy value from swamping rare neighbours."""
    from scipy.special import ndtri

    heavy = np.flatnonzero(masses >= HEAVY_SHARE * masses.sum())
    below, above = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[-2::-1]
    lower, upper = heavy[heavy > 0], heavy[heavy < len(masses) - 1]
    beyond = np.concatenate([below[lower - 1], above[upper]])
    shares = beyond / masses[np.concatenate([lower, upper])]
    if len(shares) == 0 or (share := max(shares.min(), 1e-12)) >= USUAL_LEAK:
        return 1.0
    leak = USUAL_LEAK * (share / USUAL_LEAK) ** 1.25
    others = masses.sum() - masses.max()
    trust = (
        min(1, max(others / TRUSTED_ROWS, others / masses.sum() / TRUSTED_SHARE, 0.03, trusted))
        ** 2
    )
    return float(trust * ndtri(USUAL_LEAK) / ndtri(leak))


def _redundancies(values: Floats, columns: ColumnMeasures, names: Names | None) -> list[str]:
    n_rows, n_features = values.shape
    problems = [
        f"{describe_column(int(c), names)} is constant" for c in np.flatnonzero(columns.constant)
    ]
    varying = np.flatnonzero(~columns.constant)
    if n_rows <= len(varying):
        hint = "if its columns are the samples, transpose it: X.T"
        return [*problems, f"it has {n_features} columns but only {n_rows} distinct rows ({hint})"]
    # A sample of the rows usually shows that all is well.
    sample, tolerance = values[:: 1 + n_rows // 1024], RANK_TOLERANCE
    if not (np.ldexp(np.frexp(sample)[0], 24) % 1).any():
        error = 2**-23 * (np.abs(columns.location) / columns.scale + 1)[varying].sum()
        tolerance = min(tolerance + error, FLOAT32_RANK_TOLERANCE)
    for rows in (sample, values):
        dependent = varying[_dependent(columns.standardize(rows)[:, varying], tolerance)]
        if len(dependent) == 0:
            break
    linear = "is a linear function of the columns before it"
    return problems + [f"{describe_column(column, names)} {linear}" for column in dependent]


def _dependent(rows: Floats, tolerance: float) -> NDArray[np.bool_]:
    # About a real row, a flat passes through the origin, and so far rows can be pulled in along it.
    offsets = rows - rows[np.abs(rows).max(axis=1).argmin()]
    lengths = np.abs(offsets).max(axis=1)
    offsets /= np.maximum(lengths, np.quantile(lengths, 0.25) or 1.0)[:, None]
    norms = np.linalg.norm(offsets, axis=0)
    # QR leaves BLAS's threads spinning on the fit's cores. Cholesky, with half its digits, can
    # usually tell that all is well.
    with suppress(np.linalg.LinAlgError):
        residuals = np.diagonal(np.linalg.cholesky(np.einsum("ni,nj->ij", offsets, offsets)))
        if (residuals > np.sqrt(tolerance) * norms).all():
            return np.zeros(len(norms), bool)
    residuals = np.abs(np.diagonal(np.linalg.qr(offsets, mode="r")))
    return np.asarray(residuals <= tolerance * norms)
