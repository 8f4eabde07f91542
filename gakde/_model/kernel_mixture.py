"""The density that every fit produces."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from gakde._density.density import Density
from gakde._density.factors import Factors, with_weight
from gakde._density.kernels import Kernels
from gakde._density.parameters import (
    check_centers,
    check_covariances,
    check_names,
    frozen,
    normalize,
)
from gakde._engine.scorer import Precision, Scorer
from gakde._files import formats, onnx_export, storage
from gakde._files.mixtures import read_mixture
from gakde._model import boxes, conditioning, divergence, highest_density, modes
from gakde._model.mixture import Mixture
from gakde._model.selection import (
    Columns,
    find_columns,
    find_values,
    given_rows,
    other_columns,
)
from gakde._schema.batch import Batch
from gakde._schema.schema import Schema
from gakde._search import compression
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
    ) -> None:
        centers = frozen(check_centers(centers))
        n_kernels, n_features = centers.shape
        weights = frozen(normalize(check_weights(weights, n_kernels, "weights", "kernel")))
        covariances = frozen(check_covariances(covariances, n_kernels, n_features))
        names = None if feature_names is None else check_names(feature_names, n_features)
        self._schema = Schema.plain(n_features, names)
        if threshold is not None:
            threshold = check_real(threshold, "threshold", -np.inf, np.inf, closed=False)
        self._threshold = threshold
        self._density = Density.plain(centers, weights, covariances)
        self._scorer = Scorer(centers, weights, covariances)
        self._factors = Factors(with_weight(self._density.kernels))

    @property
    def centers(self) -> Floats:
        """The kernels' centres, of shape (k, d)."""
        return self._density.kernels.centers.view()

    @property
    def weights(self) -> Floats:
        """The kernels' weights, of shape (k,)."""
        return self._density.kernels.weights.view()

    @property
    def covariances(self) -> Floats:
        """The kernels' covariances, of shape (k, d, d) even if they share one."""
        shape = self.n_kernels, self.n_features, self.n_features
        return np.broadcast_to(self._density.kernels.covariances, shape)

    @property
    def mean(self) -> Floats:
        """The mean of the whole distribution, of shape (d,)."""
        return self._kernels.mean()

    @property
    def covariance(self) -> Floats:
        """The covariance of the whole distribution, of shape (d, d)."""
        return self._kernels.covariance()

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
        scores = self._scorer.logpdf(batch, n_threads, marginalize=skips, precision=precision)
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

        Its columns are in the model's order. A row with a missing or infinite value gives NaN.
        """
        return conditioning.gradient(self._factors, Batch(self._schema, x, partial=False))

    def cdf(self, x: ArrayLike) -> Any:
        """Return the probability that every column is at most x.

        x and the result are shaped as in `logpdf`. The accuracy is that of `probability`.
        """
        return boxes.cdf(self._kernels, Batch(self._schema, x, partial=False))[()]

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
        return boxes.probability(self._kernels, lower, upper, self._names)[()]

    def ppf(self, q: ArrayLike) -> Any:
        """Return the quantile at each q in [0, 1]: the inverse of `cdf`, for one feature."""
        return boxes.ppf(self._kernels, q)[()]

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
        return highest_density.hdr_level(self._kernels, mass, log)[()]

    def modes(self) -> Floats:
        """Return the density's local maxima, highest first, as an array of shape (m, d).

        The search climbs from the centres and from where neighbouring kernels cross, to within
        about 1e-6 bandwidths. It can miss a mode that none of those points leads to.
        """
        return modes.modes(self._kernels)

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
        return conditioning.conditional_mean(self._kernels, known, others, batch)

    def sample(self, n_samples: int = 1, random_state: RandomState = None) -> Floats:
        """Draw rows from the density, as an array of shape (n_samples, d)."""
        return self._draw(n_samples, random_state)

    def compress(self, n_kernels: int) -> "KernelMixture":
        """Return the nearest mixture that can be found with at most `n_kernels`, without any data.

        It has the same mean and covariance, and is the same at every call. Its centres are no
        longer rows, and it has no `threshold`, which held only for this density.
        """
        small = compression.shrink(self._kernels, check_integer(n_kernels, "n_kernels", 1))
        return from_kernels(small, self._names)

    def ise(self, other: "KernelMixture") -> float:
        """Return the integral of the squared difference from another mixture, in closed form."""
        self._check_same_class(other)
        if other.n_features != self.n_features:
            raise ValueError(
                f"other has {other.n_features} features, but this mixture has {self.n_features}."
            )
        if self._names and other._names and self._names != other._names:
            raise ValueError(
                f"other has the columns {list(other._names)}, but this mixture has "
                f"{list(self._names)}. `marginal` puts columns in a given order."
            )
        return divergence.ise(self._kernels, other._kernels)

    def to_onnx(self) -> "onnx.ModelProto":
        """Return `logpdf` as an ONNX model, from float64 "x" (n, d) to "logpdf" (n,).

        The feature names and the threshold go in its metadata. It needs the `onnx` package.
        """
        return onnx_export.to_onnx(self._density.kernels, self._names, self._threshold)

    @property
    def _kernels(self) -> Kernels:
        """The kernels that have weight."""
        return self._factors.kernels

    @classmethod
    def _of(cls, density: Density, schema: Schema, threshold: float | None = None) -> Self:
        # A subclass may have another constructor.
        return cast(Self, from_kernels(density.kernels, schema.names, threshold))

    def _condition(self, cells: Floats, others: list[int]) -> Density:
        """Return new kernels in place of a view, because a user can read their parameters."""
        kernels = conditioning.condition(self._density.kernels, cells, others)
        return Density.plain(kernels.centers, kernels.weights, kernels.covariances)

    def _read_values(self, values: Any) -> tuple[list[int], Floats]:
        given, numbers = find_values(values, self.n_features, self._names)
        cells = np.full(self.n_features, np.nan)
        cells[given] = numbers
        return given, cells


def from_kernels(
    kernels: Kernels, names: Names | None, threshold: float | None = None
) -> KernelMixture:
    """Return the public mixture of these kernels."""
    covariances = kernels.covariances[0] if kernels.is_shared else kernels.covariances
    return KernelMixture(kernels.centers, kernels.weights, covariances, names, threshold=threshold)


def merge(mixtures: Iterable[KernelMixture], weights: ArrayLike | None = None) -> KernelMixture:
    """Return the weighted average of several densities: of shards, or of last month and this.

    The result has all their kernels, the first one's order of columns, and no `threshold`.
    `KernelMixture.compress` makes it small again.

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
    with np.errstate(under="ignore"):
        pooled = np.concatenate(
            [w * part.weights for w, part in zip(ratios / ratios.max(), parts, strict=True)]
        )
        centers = np.concatenate([part.centers for part in parts])[pooled > 0]
        covariances = np.concatenate([part.covariances for part in parts])[pooled > 0]
        return KernelMixture(centers, pooled[pooled > 0], covariances, parts[0].feature_names)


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
