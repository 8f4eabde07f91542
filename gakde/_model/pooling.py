"""One mixture from several."""

from collections.abc import Iterable, Mapping, Set

import numpy as np
from numpy.typing import ArrayLike

from gakde._data.validation import check_weights
from gakde._model.kernel_mixture import KernelMixture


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
