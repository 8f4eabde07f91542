"""The density that every fit produces."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from gakde._density.density import Density
from gakde._density.factors import Factors, with_weight
from gakde._density.folded import Bounds, Folded
from gakde._density.imputation import impute
from gakde._density.kernels import Kernels, join
from gakde._density.parameters import (
    check_centers,
    check_covariances,
    check_names,
    frozen,
    normalize,
)
from gakde._engine.runtime import thread_count
from gakde._engine.scorer import Precision, Scorer
from gakde._files import formats, onnx_export, storage
from gakde._files.mixtures import read_mixture
from gakde._model import boxes, conditioning, divergence, highest_density, modes
from gakde._model.bounds import (
    GivenBounds,
    Pair,
    check_bounds,
    fold,
    fold_to_size,
    image_weights,
    matched_gaussians,
    widest,
)
from gakde._model.mixture import Mixture
from gakde._model.quasi_monte_carlo import weighted_draws
from gakde._model.selection import (
    Columns,
    find_columns,
    given_rows,
    other_columns,
)
from gakde._schema.batch import Batch
from gakde._schema.schema import Schema
from gakde._search.condensation import condense
from gakde._typing import Floats, Names, RandomState
from gakde._validation import (
    check_integer,
    check_option,
    check_real,
    check_weights,
)

if TYPE_CHECKING:
    import onnx
from collections.abc import Iterable, Mapping, Set

Missing = Literal["nan", "marginalize"]

# In `merge`, a mixture keeps its kernels if wider bounds let out at most this share of its mass.
MOVED_MASS = 0.01
# Otherwise it is fitted anew, to this many of its draws.
STEP_DRAWS = 1 << 15
# Each draw is blurred by this share of the mixture's standard deviation.
STEP_WIDTH = 0.02
# The new fit has at least this many kernels.
STEP_KERNELS = 32


def _restore_mixture(text: str) -> "KernelMixture":
    with storage.opened(text, formats.KERNEL_MIXTURE) as file:
        return KernelMixture._of(*read_mixture(file))


_restore_mixture.__module__ = "gakde"


class KernelMixture(Mixture):
    """An immutable mixture of Gaussian kernels: all that a server needs.

    Parameters
    ----------
    centers : array_like of shape (k, d)
    weights : array_like of shape (k,)
        Not negative. They are scaled to sum to 1.
    covariances : array_like of shape (d, d) or (k, d, d)
        One for all kernels, or one each; symmetric and positive definite.
    feature_names : sequence of str, optional
        With names, the columns of a data frame are matched by name.
    threshold : float, optional
        The log-density below which a row is an outlier, as `DensityOutlierDetector` sets it.
    bounds : sequence of pairs, or a mapping from column to pair, optional
        Each column's (lower, upper), with None for no bound. Beyond one the density is 0, and
        what a kernel would put there is reflected in it. The mirror images join the kernels.
    """

    __slots__ = ("_factors", "_scorer")
    _restore = staticmethod(_restore_mixture)

    def __init__(
        self,
        centers: ArrayLike,
        weights: ArrayLike,
        covariances: ArrayLike,
        feature_names: Sequence[str] | None = None,
        *,
        threshold: float | None = None,
        bounds: GivenBounds | None = None,
    ) -> None:
        centers = frozen(check_centers(centers))
        n_kernels, n_features = centers.shape
        weights = frozen(normalize(check_weights(weights, n_kernels, "weights", "kernel")))
        covariances = frozen(check_covariances(covariances, n_kernels, n_features))
        names = None if feature_names is None else check_names(feature_names, n_features)
        if threshold is not None:
            threshold = check_real(threshold, "threshold", -np.inf, np.inf, closed=False)
        self._present(Density.plain(centers, weights, covariances), names, threshold)
        if bounds is not None:
            bounded = fold(self._kernels, check_bounds(bounds, n_features, names), names)
            self._present(bounded, names, threshold)

    def _present(self, density: Density, names: Names | None, threshold: float | None) -> None:
        self._density, self._threshold = density, threshold
        self._schema = Schema.plain(len(density.fields), names)
        kernels, mask = density.kernels, None
        if isinstance(density, Folded):
            lower, upper, _ = density.bounds
            kernels, mask = density.images, (lower, upper, density.bounds.log_beyond)
        self._scorer = Scorer(kernels.centers, kernels.weights, kernels.covariances, mask)
        self._factors = Factors(with_weight(kernels))

    @property
    def bounds(self) -> tuple[Pair, ...] | None:
        """Each column's (lower, upper), with None for no bound; or None if no column has one."""
        return None if self._bounds is None else self._bounds.pairs

    @property
    def centers(self) -> Floats:
        """The kernels' centres, of shape (k, d)."""
        return self._density.kernels.centers.view()

    @property
    def weights(self) -> Floats:
        """The kernels' weights, of shape (k,). A kernel shares its weight with its images."""
        if isinstance(self._density, Folded):
            return frozen(image_weights(self._density))
        return self._density.kernels.weights.view()

    @property
    def covariances(self) -> Floats:
        """The kernels' covariances, of shape (k, d, d) even if they share one."""
        shape = self.n_kernels, self.n_features, self.n_features
        return np.broadcast_to(self._density.kernels.covariances, shape)

    @property
    def mean(self) -> Floats:
        """The mean of the whole distribution, of shape (d,)."""
        return self._gaussians().mean()

    @property
    def covariance(self) -> Floats:
        """The covariance of the whole distribution, of shape (d, d)."""
        return self._gaussians().covariance()

    def logpdf(
        self,
        x: ArrayLike,
        *,
        n_threads: int | None = None,
        missing: Missing = "nan",
        precision: Precision = "double",
    ) -> Any:
        """Return the natural log of the density at each row.

        Parameters
        ----------
        x : array_like of shape (..., d), or a data frame
            The last axis is the features. With one feature, a vector is many rows.
        n_threads : int, optional
            By default, the processors that this process may use.
        missing : {"nan", "marginalize"}
            A row with a missing value scores NaN, or has the density of its other cells.
        precision : {"double", "single"}
            Single is faster on many rows, and within 1e-3, or 1e-4 of the score if that is more.

        Returns
        -------
        ndarray of shape (...), or a float for one row
            -inf for a row with an infinite value.
        """
        skips = missing != "nan" and bool(check_option(missing, "missing", ("nan", "marginalize")))
        plain = n_threads is None and not skips and precision == "double"
        if plain and (scores := self._scorer.quick_logpdf(x)) is not None:
            return scores
        batch = Batch(self._schema, x, partial=skips)
        sums_out = skips and self._bounds is None
        scores = self._scorer.logpdf(batch, n_threads, marginalize=sums_out, precision=precision)
        if skips and not sums_out and (gaps := np.isnan(scores)).any():
            scores[gaps] = self._density.logpdf(batch.cells[gaps], thread_count(n_threads))
        return scores.reshape(batch.shape)[()]

    def pdf(
        self,
        x: ArrayLike,
        *,
        n_threads: int | None = None,
        missing: Missing = "nan",
        precision: Precision = "double",
    ) -> Any:
        """Return the density at each row. The arguments are those of `logpdf`."""
        scores = self.logpdf(x, n_threads=n_threads, missing=missing, precision=precision)
        with np.errstate(under="ignore"):
            return np.exp(scores, out=scores if np.ndim(scores) else None)

    def grad_logpdf(self, x: ArrayLike) -> Floats:
        """Return the gradient of `logpdf` at each row of x, as an array of shape (..., d).

        Its columns are in the model's order. A row with a missing or infinite value gives NaN, and
        so does one beyond a declared bound.
        """
        batch = Batch(self._schema, x, partial=False)
        gradients = conditioning.gradient(self._factors, batch)
        if (bounds := self._bounds) is not None and not bounds.inferred:
            gradients[bounds.is_beyond(batch.values).any(axis=1).reshape(batch.shape)] = np.nan
        return gradients

    def cdf(self, x: ArrayLike) -> Any:
        """Return the probability that every column is at most x.

        x and the result are shaped as in `logpdf`. The accuracy is that of `probability`.
        """
        return boxes.cdf(self._density, Batch(self._schema, x, partial=False))[()]

    def probability(self, lower: boxes.Corner, upper: boxes.Corner) -> Any:
        """Return the probability of the box between two corners.

        Parameters
        ----------
        lower, upper : array_like of shape (..., d), data frames, or mappings from column to bound
            They broadcast, and may be infinite. A single number bounds every column. In one
            corner, None or a column that the mapping leaves out means no bound.

        Returns
        -------
        ndarray of shape (...), or a float for one box
            NaN for a box with a bound that is NaN or null.

        Notes
        -----
        The accuracy depends on how many columns have a finite bound. With one, or with diagonal
        covariances, a closed form keeps its relative accuracy in both tails. With two or three,
        the absolute error is under 1e-12. With more, fixed quasi-random points give about 1e-4.
        """
        return boxes.probability(self._density, lower, upper, self._names)[()]

    def ppf(self, q: ArrayLike) -> Any:
        """Return the quantile at each q in [0, 1]: the inverse of `cdf`, for one feature."""
        return boxes.ppf(self._density, q)[()]

    def hdr_level(self, mass: ArrayLike, *, log: bool = False) -> Any:
        """Return the density level above which the distribution has the given mass.

        The rows with ``pdf(x) >= level`` form the smallest region of that mass.

        Parameters
        ----------
        mass : float or array_like
            In (0, 1). Many masses cost no more than one.
        log : bool
            Return the level of `logpdf` instead, which cannot overflow or underflow.

        Notes
        -----
        The level comes from fixed quasi-random draws, so it is the same at each call. Its region's
        mass is within about 0.001 of `mass` for up to three features, and 0.005 for more.
        """
        logpdf = None if self._bounds is None else self._logpdf_of_draws
        return highest_density.hdr_level(self._kernels, mass, log, logpdf)[()]

    def modes(self) -> Floats:
        """Return the density's local maxima, highest first, as an array of shape (m, d).

        The search climbs from the centres and from where neighbouring kernels cross, to within
        about 1e-6 bandwidths. It can miss a mode that none of those points leads to.
        """
        return modes.modes(self._factors.kernels, self._bounds)

    def conditional_mean(self, x: ArrayLike, given: Columns) -> Floats:
        """Return the mean of the other columns at each row of the given ones: kernel regression.

        Parameters
        ----------
        x : array_like of shape (..., len(given)), or a data frame
            With one given column, a vector is many rows. A data frame is matched by name.
        given : int, str, or a sequence of them
            The columns that x holds, in that order.

        Returns
        -------
        ndarray of shape (..., d - len(given))
            The other columns, in the model's order. NaN for a row with a missing or infinite value.
        """
        known = find_columns(given, self.n_features, self._names, "given")
        others = other_columns(known, self.n_features, "given")
        batch = given_rows(x, known, self._names)
        if self._bounds is None:
            return conditioning.conditional_mean(self._kernels, known, others, batch)
        cells = np.full((batch.n_rows, self.n_features), np.nan)
        cells[:, known] = np.where(np.isnan(batch.values), np.inf, batch.values)  # fills nothing
        return impute(self._density, cells, None)[:, others].reshape(*batch.shape, len(others))

    def sample(self, n_samples: int = 1, random_state: RandomState = None) -> Floats:
        """Draw rows from the density, as an array of shape (n_samples, d)."""
        return self._draw(n_samples, random_state)

    def compress(
        self, n_kernels: int | None = None, *, tolerance: float | None = None
    ) -> "KernelMixture":
        """Return a smaller mixture that is as near this one as can be found, without any data.

        It has the same bounds, and is the same at every call. Without bounds, it has the same mean
        and covariance. Its centres are no longer rows, and it has no `threshold`, which held only
        for this density.

        Parameters
        ----------
        n_kernels : int, optional
            The most kernels that it may have, even if they cannot meet the tolerance.
        tolerance : float, optional
            On 99% of the draws from this mixture, the two log-densities differ by at most this.
            The result has about as few kernels as that takes, which may be all of them.
        """
        if n_kernels is not None or tolerance is None:
            n_kernels = check_integer(n_kernels, "n_kernels", 1, also="left out for a tolerance,")
        if tolerance is not None:
            tolerance = check_real(tolerance, "tolerance", 0, 1)
        shrink = partial(condense, self._kernels, tolerance=tolerance, n_threads=thread_count(None))
        small = fold_to_size(shrink, self._bounds, n_kernels)
        # Merged kernels are wider, and may have more images.
        return self._of(small if small.n_kernels <= self.n_kernels else self._density, self._schema)

    def ise(self, other: "KernelMixture") -> float:
        """Return the integral of the squared difference from another mixture.

        It has a closed form. With bounds, fixed quasi-random draws give it to about 0.1%.
        """
        self._check_comparable(other)
        if self._names and other._names and self._names != other._names:
            other = other.marginal(self._names)
        if self._bounds is None and other._bounds is None:
            return divergence.ise(self._kernels, other._kernels)
        return self._own_error(other) + other._own_error(self)

    def to_onnx(self) -> "onnx.ModelProto":
        """Return `logpdf` as an ONNX model, from float64 "x" (n, d) to "logpdf" (n,).

        The feature names and the threshold go in its metadata. It needs the `onnx` package.
        """
        kernels = self._density.kernels if self._bounds is None else self._factors.kernels
        return onnx_export.to_onnx(kernels, self._bounds, self._names, self._threshold)

    @property
    def _kernels(self) -> Kernels:
        """The kernels that have weight, without their images."""
        density = self._density
        return density.originals if isinstance(density, Folded) else self._factors.kernels

    @property
    def _bounds(self) -> Bounds | None:
        return self._density.bounds if isinstance(self._density, Folded) else None

    def _gaussians(self) -> Kernels:
        """Return plain kernels with this mixture's mean and covariance."""
        bounds = self._bounds
        return self._kernels if bounds is None else matched_gaussians(self._kernels, bounds)

    def _folded(self, draws: Floats) -> Floats:
        """Turn draws from `_kernels` into draws from the mixture."""
        return draws if self._bounds is None else self._bounds.fold(draws)

    def _logpdf_of_draws(self, draws: Floats) -> Floats:
        return self._scorer.logpdf(self._folded(draws))

    def _own_error(self, other: "KernelMixture") -> float:
        """Return this mixture's part of the squared error: its mean of (p - q)² / (p + q)."""

        def term(draws: Floats) -> Floats:
            p, q = (np.exp(one._scorer.logpdf(self._folded(draws))) for one in (self, other))
            return np.asarray(np.nan_to_num((p - q) / (p + q)) * (p - q))

        with np.errstate(all="ignore"):
            values, weights = weighted_draws(self._kernels, term)
            return float(np.average(values, weights=weights))

    @classmethod
    def _of(cls, density: Density, schema: Schema, threshold: float | None = None) -> Self:
        # A subclass may have another constructor.
        if not isinstance(density, Folded):
            return cast(Self, from_kernels(density.kernels, schema.names, threshold))
        mixture = KernelMixture.__new__(KernelMixture)
        mixture._present(density, schema.names, threshold)
        return cast(Self, mixture)

    def _condition(self, cells: Floats, others: list[int]) -> Density:
        """Return new kernels in place of a view, because a user can read their parameters."""
        density = self._density
        if not isinstance(density, Folded):
            return fold(conditioning.condition(density.kernels, cells, others), None)
        is_impossible = density.bounds.is_beyond(cells) & (not density.bounds.inferred)
        for j in np.flatnonzero(is_impossible).tolist():
            raise ValueError(
                f"The value of {self._schema.describe(j)}, {cells[j]}, lies beyond its bounds, "
                f"{density.bounds.pairs[j]}."
            )
        kernels = density.unfolded_in(np.flatnonzero(np.isnan(cells)).tolist())
        return fold(conditioning.condition(kernels, cells, others), density.bounds.select(others))


def from_kernels(
    kernels: Kernels,
    names: Names | None,
    threshold: float | None = None,
    bounds: Bounds | None = None,
) -> KernelMixture:
    """Return the public mixture of these kernels."""
    if bounds is not None:
        schema = Schema.plain(kernels.n_features, names)
        return KernelMixture._of(fold(kernels, bounds, names), schema, threshold)
    covariances = kernels.covariances[0] if kernels.is_shared else kernels.covariances
    return KernelMixture(kernels.centers, kernels.weights, covariances, names, threshold=threshold)


def merge(mixtures: Iterable[KernelMixture], weights: ArrayLike | None = None) -> KernelMixture:
    """Return the weighted average of several densities: of shards, or of last month and this.

    The result has all their kernels, the first one's order of columns, and no `threshold`.
    `KernelMixture.compress` makes it small again. Declared bounds must agree, and of inferred ones
    the widest hold.

    Parameters
    ----------
    mixtures : iterable of KernelMixture
        All with the same `feature_names`, in any order, or all without and equally wide.
    weights : array_like, optional
        One for each mixture, such as its number of rows. Only ratios count. Equal by default.
    """
    if not isinstance(mixtures, Iterable) or isinstance(mixtures, Mapping | Set | str):
        raise ValueError(f"mixtures must be a list of KernelMixture, not {mixtures!r:.80}.")
    given = list(mixtures)
    if not given:
        raise ValueError("mixtures is empty: give at least one.")
    parts = [_aligned(mixture, given[0], index) for index, mixture in enumerate(given)]
    ratios = check_weights(
        np.ones(len(parts)) if weights is None else weights, len(parts), "weights", "mixture"
    )
    names, used = parts[0].feature_names, np.flatnonzero(ratios)
    bounds = widest([parts[i]._bounds for i in used], parts[0].n_features, names)
    with np.errstate(under="ignore"):
        pooled = []
        for i in used:
            own = _kernels_within(parts[i], bounds)
            covariances = np.broadcast_to(own.covariances, (own.size, *own.covariances.shape[1:]))
            weights = ratios[i] / ratios.max() * own.weights
            pooled.append(Kernels.of(weights, own.centers, covariances))
        kernels = with_weight(join(pooled))
        return from_kernels(
            kernels._replace(weights=normalize(kernels.weights)), names, None, bounds
        )


def _kernels_within(mixture: KernelMixture, bounds: Bounds | None) -> Kernels:
    """Return kernels that keep the mixture's density within these bounds, which may be wider."""
    kernels, own = mixture._kernels, mixture._bounds
    if own is None or (bounds is not None and own.pairs == bounds.pairs):
        return kernels
    moved = from_kernels(kernels, None, None, bounds)
    if moved.probability(own.lower, own.upper) > 1 - MOVED_MASS:
        return kernels
    # The edge is now a step in open space, which only many narrow kernels can make.
    draws = mixture.sample(STEP_DRAWS, 0)
    covariance = STEP_WIDTH**2 * mixture.covariance
    narrow = Kernels.of(np.full(STEP_DRAWS, 1 / STEP_DRAWS), draws, covariance[None])
    return condense(narrow, max(STEP_KERNELS, kernels.size), None, thread_count(None))


def _aligned(mixture: object, first: KernelMixture, index: int) -> KernelMixture:
    """Put a mixture's columns in the order of the first, which is checked before any other."""
    if not isinstance(mixture, KernelMixture):
        hint = " Pass its mixture_." if hasattr(mixture, "fit") else ""
        kind = type(mixture).__name__
        raise ValueError(f"merge takes only KernelMixtures, but number {index} is a {kind}.{hint}")
    names, wanted = mixture.feature_names, first.feature_names
    if mixture.n_features != first.n_features or set(names or ()) != set(wanted or ()):
        own, others = (
            f"{one.n_features} unnamed columns"
            if one.feature_names is None
            else f"the columns {list(one.feature_names)}"
            for one in (mixture, first)
        )
        raise ValueError(
            f"Mixture {index} has {own}, but mixture 0 has {others}. Fit all on the same columns, "
            "or keep the common ones with `marginal`."
        )
    return mixture if wanted is None or names == wanted else mixture.marginal(wanted)
