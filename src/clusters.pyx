"""The two halves of a step of k-means on weighted points (Lloyd's algorithm)."""

import numpy as np


def moments(
    const double[:, ::1] points,
    const double[::1] weights,
    const Py_ssize_t[::1] labels,
    Py_ssize_t n_clusters,
):
    """Return each cluster's weight, mean and covariance. They are zero if it has no points."""
    cdef Py_ssize_t row, k, i, j, d = points.shape[1]
    cdef double weighted
    results = np.zeros(n_clusters), np.zeros((n_clusters, d)), np.zeros((n_clusters, d, d))
    cdef double[::1] totals = results[0]
    cdef double[:, ::1] means = results[1]
    cdef double[:, :, ::1] covariances = results[2]
    with nogil:
        for row in range(points.shape[0]):
            k = labels[row]
            totals[k] += weights[row]
            for i in range(d):
                means[k, i] += weights[row] * points[row, i]
        for k in range(n_clusters):
            for i in range(d if totals[k] > 0 else 0):
                means[k, i] /= totals[k]
        for row in range(points.shape[0]):
            k = labels[row]
            for i in range(d):
                weighted = weights[row] * (points[row, i] - means[k, i])
                for j in range(i + 1):
                    covariances[k, i, j] += weighted * (points[row, j] - means[k, j])
        for k in range(n_clusters):
            for i in range(d if totals[k] > 0 else 0):
                for j in range(i + 1):
                    covariances[k, i, j] /= totals[k]
                    covariances[k, j, i] = covariances[k, i, j]
    return results


def reassign(
    const double[:, ::1] points,
    const double[:, ::1] centers,
    const Py_ssize_t[:, ::1] neighbours,
    const double[:, ::1] gaps,
    Py_ssize_t[::1] labels,
):
    """Give each point to the nearest of its cluster and that cluster's `neighbours`.

    `gaps` are the squared distances to those, in rising order. By the triangle inequality, no
    neighbour can win that lies over twice as far from the centre as the point does.
    """
    cdef Py_ssize_t row, k, i, best, d = points.shape[1]
    cdef double reach, distance, least
    with nogil:
        for row in range(points.shape[0]):
            best = k = labels[row]
            least = squared_distance(&points[row, 0], &centers[k, 0], d)
            reach = 4 * least
            for i in range(neighbours.shape[1]):
                if gaps[k, i] >= reach:
                    break
                distance = squared_distance(&points[row, 0], &centers[neighbours[k, i], 0], d)
                best = neighbours[k, i] if distance < least else best
                least = min(distance, least)
            labels[row] = best


cdef inline double squared_distance(const double *x, const double *y, Py_ssize_t d) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(d):
        total += (x[i] - y[i]) * (x[i] - y[i])
    return total
