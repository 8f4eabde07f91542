"""Lets the engine's mergers work on a table's kernels."""

from dataclasses import replace

import numpy as np

from gakde._mixture.kernels import Kernels, join, outer
from gakde._mixture.merging import merge_closest
from gakde._model.density import Density


class OpenKernels:
    """The kernels in `units` of their usual width: the `last`, or background, and the `body`."""

    def __init__(self, kernels: Density) -> None:
        self._kernels, self.levels = kernels, tuple(field.n_codes for field in kernels.fields)
        variances = np.diagonal(kernels.covariances, axis1=1, axis2=2)
        self.units = units = np.sqrt(np.median(variances, axis=0))
        gaussians = kernels.centers / units, kernels.covariances / outer(units)
        whole = Kernels.plain(kernels.weights, *gaussians, np.hstack(kernels.probabilities))
        self.body, self.last = whole.take(np.arange(whole.size - 1)), whole.take(np.array([-1]))

    def with_body(self, body: Kernels) -> Density:
        """Return the table's kernels, with these in place of the `body`."""
        whole = join([body, self.last]).normalized()
        blocks = np.split(whole.probabilities, np.cumsum(self.levels)[:-1], axis=1)
        return replace(
            self._kernels,
            weights=whole.weights,
            centers=whole.centers * self.units,
            covariances=whole.covariances * outer(self.units),
            masses=np.ones_like(whole.centers),
            probabilities=tuple(block / block.sum(axis=1, keepdims=True) for block in blocks),
        )


def condense(kernels: Density, size: int, n_threads: int) -> Density:
    """Merge kernels until at most `size` are left."""
    if len(kernels.weights) <= size:
        return kernels
    opened = OpenKernels(kernels)
    return opened.with_body(merge_closest(opened.body, size - 1, opened.levels, n_threads))
