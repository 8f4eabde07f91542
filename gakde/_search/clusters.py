"""Groups many kernels by k-means, so that one Gaussian can stand for each group."""

import numpy as np

from gakde._density.factors import definite
from gakde._density.kernels import Kernels
from gakde._engine import clusters

# Each step splits this share of the clusters, and then moves the points once.
SPLIT_SHARE = 0.3
# A cluster's turn to split goes by its covariance's norm, times this power of its weight. The
# power is low because the error is relative: a sparse tail needs clusters as narrow as the body's.
WEIGHT_POWER = 0.15
# A point may move to so many of the clusters that lie nearest to its own.
NEIGHBOURS = 8


class Clusters:
    """A partition of kernels that are about 1 wide. It starts as one cluster, and only grows."""

    def __init__(self, source: Kernels) -> None:
        self._source = source
        # Kernels that differ in width are unlike, even if they have one centre.
        widths = [] if source.is_shared else [np.log(source.deviations)]
        self._points = np.ascontiguousarray(np.hstack([source.centers, *widths]))
        self.labels = np.zeros(source.size, np.intp)
        self._measure(1)

    def kernels(self, size: int) -> Kernels:
        """Grow to at most `size` clusters. Return the Gaussians with their weights and moments."""
        while (before := len(self.weights)) < size:
            self._split(min(size - before, int(np.ceil(SPLIT_SHARE * before))))
            if len(self.weights) <= before:
                break
        source, d = self._source, self._source.n_features
        covariances = self._covariances[:, :d, :d].copy()
        if source.is_shared:
            covariances += source.covariances
        else:
            shares = source.weights / self.weights[self.labels]
            np.add.at(covariances, self.labels, shares[:, None, None] * source.covariances)
        return Kernels.of(self.weights, self._means[:, :d], definite(covariances))

    def _split(self, count: int) -> None:
        """Split up to `count` clusters across their longest axes, and take a step of k-means."""
        from scipy.spatial import KDTree

        urgency = np.linalg.norm(self._covariances, axis=(1, 2)) * self.weights**WEIGHT_POWER
        parents = np.argsort(-urgency, kind="stable")[:count]
        parents = parents[urgency[parents] > 0]
        variances, axes = np.linalg.eigh(self._covariances[parents])
        # Each half of a normal distribution has its mean this far out.
        offsets = np.sqrt(2 / np.pi * variances[:, -1:]) * axes[:, :, -1]
        centers = np.vstack([self._means, self._means[parents] + offsets])
        centers[parents] -= offsets

        # The first neighbour is the cluster itself. That place goes to its other half, if any.
        ranks = np.arange(min(1 + NEIGHBOURS, len(centers))) + 1
        found = KDTree(centers).query(centers[: len(self.weights)], ranks)
        distances, neighbours = map(np.asarray, found)
        distances[:, 0] = 0
        neighbours[parents, 0] = np.arange(len(self.weights), len(centers))
        clusters.reassign(self._points, centers, neighbours, distances**2, self.labels)
        self._measure(len(centers))

    def _measure(self, n_clusters: int) -> None:
        moments = clusters.moments(self._points, self._source.weights, self.labels, n_clusters)
        occupied = moments[0] > 0
        self.weights, self._means, self._covariances = (part[occupied] for part in moments)
        if not occupied.all():
            self.labels = (np.cumsum(occupied) - 1)[self.labels]
