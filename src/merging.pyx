"""Greedy merging of kernels, by the gain in weighted entropy.

A pair's entropy takes a factorisation. So a short list of partners is first drawn up by the
*rough* entropy, in which the covariances are diagonal.
"""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, log

from gakde._engine._core cimport LN2, RIDGE, Layout, Scratch, partition, vector
from kernels cimport matrix_scratch

import numpy as np


cdef inline Py_ssize_t least(const double *values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, best = 0
    for i in range(n):
        best = i if values[i] < values[best] else best
    return best


cdef class Merger:
    """Merges the kernels of a `Kernels` in place."""

    cdef Layout layout
    cdef double[::1] weights
    cdef double[:, ::1] centers, probabilities
    cdef double[:, :, ::1] covariances
    cdef double[:, ::1] variances, entropies  # each kernel's exact entropy, and its rough one

    def __cinit__(self, Layout layout, kernels):
        self.layout, self.weights, self.centers = layout, kernels.weights, kernels.centers
        self.covariances, self.probabilities = kernels.covariances, kernels.probabilities

    def reduce(self, Py_ssize_t size, double price, Py_ssize_t n_listed, int n_threads):
        """Merge the cheapest pair while over `size` are left, or it loses less than `price`.

        Return the indices of those left. A kernel has `n_listed` partners on its short list.
        """
        cdef Py_ssize_t i, k, other, n = self.weights.shape[0], n_alive = n, d = self.layout.d
        cdef Py_ssize_t count, n_turns = 0
        cdef Scratch scratch = Scratch(
            matrix_scratch(d) + d * d + 2 * self.layout.n_levels, n_threads
        )
        # Each kernel's best partner when it was last looked at, or -1 if that partner has changed.
        # Merging seldom makes a pair cheaper, so an outdated cost serves as a lower bound.
        cdef Py_ssize_t[::1] partners = np.full(n, -1, np.intp), listed = np.empty(n, np.intp)
        costs = np.full(n, -INFINITY)
        cdef double[::1] cost = costs, losses = np.empty(n)
        self.variances, self.entropies = np.empty((n, d)), np.empty((n, 2))
        for k in prange(n, nogil=True, num_threads=n_threads, schedule="static"):
            self.measure(k, scratch.of(threadid()))
        with nogil:
            while n_alive > 1:
                n_turns += 1
                if n_turns % 64 == 0:  # seldom, as other jobs may hold the GIL
                    with gil:
                        PyErr_CheckSignals()
                k = least(&cost[0], n)
                if n_alive <= size and cost[k] >= price:
                    break
                other = partners[k]
                if other >= 0:
                    self.merge(k, other)
                    self.measure(k, scratch.of(0))
                    cost[other], n_alive = INFINITY, n_alive - 1
                    for i in range(n):
                        if partners[i] == k or partners[i] == other:
                            partners[i] = -1
                # In a function of their own, these loops would each take the GIL.
                count = 0
                for i in range(n):
                    listed[count] = i
                    count = count + (i != k and cost[i] < INFINITY)
                if count > n_listed:
                    for i in prange(count, num_threads=n_threads, schedule="static"):
                        losses[i] = self.loss(k, listed[i], True, scratch.of(threadid()))
                    partition(&losses[0], &listed[0], count, n_listed)
                    count = n_listed
                for i in prange(count, num_threads=n_threads, schedule="static"):
                    losses[i] = self.loss(k, listed[i], False, scratch.of(threadid()))
                if count:
                    other = least(&losses[0], count)
                    partners[k], cost[k] = listed[other], losses[other]
        return np.flatnonzero(costs < INFINITY)

    cdef void measure(self, Py_ssize_t k, double *scratch) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.layout.d):
            self.variances[k, i] = self.covariances[k, i, i]
        for i in range(2):
            self.entropies[k, i] = self.merged_entropy(k, k, i, scratch)

    cdef double loss(
        self, Py_ssize_t k, Py_ssize_t other, Py_ssize_t is_rough, double *scratch
    ) noexcept nogil:
        cdef double merged = self.merged_entropy(k, other, is_rough, scratch)
        cdef double loss = self.weights[k] * (merged - self.entropies[k, is_rough])
        loss += self.weights[other] * (merged - self.entropies[other, is_rough])
        return loss if -1e300 < loss < 1e300 else 1e300  # NaN too

    cdef void merge(self, Py_ssize_t k, Py_ssize_t other) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef double share = self.weights[other] / (self.weights[k] + self.weights[other])
        self.merge_covariances(k, other, share, &self.covariances[k, 0, 0])
        self.merge_tables(k, other, share, &self.probabilities[k, 0])
        for i in range(self.layout.d):
            for j in range(i):
                self.covariances[k, i, j] = self.covariances[k, j, i]
            self.centers[k, i] += share * (self.centers[other, i] - self.centers[k, i])
        self.weights[k] += self.weights[other]

    cdef double merged_entropy(
        self, Py_ssize_t k, Py_ssize_t other, bint is_rough, double *scratch
    ) noexcept nogil:
        cdef Py_ssize_t i, d = self.layout.d
        cdef double *covariance = scratch + matrix_scratch(d)
        cdef double *probabilities = covariance + d * d
        cdef double *logs = probabilities + self.layout.n_levels
        cdef double entropy, share = self.weights[other] / (self.weights[k] + self.weights[other])
        if is_rough:
            entropy = self.log_variances(k, other, share) / 2
        else:
            self.merge_covariances(k, other, share, covariance)
            entropy = -LN2 * vector.whitener(covariance, d, NULL, scratch)
        self.merge_tables(k, other, share, probabilities)
        self.layout.write_log_conditionals(probabilities, logs)
        for i in range(self.layout.n_levels):
            entropy -= LN2 * probabilities[i] * logs[i]
        return entropy

    cdef double log_variances(self, Py_ssize_t k, Py_ssize_t other, double share) noexcept nogil:
        cdef Py_ssize_t i
        cdef double step, total = 0, product = 1
        for i in range(self.layout.d):
            step = self.centers[other, i] - self.centers[k, i]
            product *= (
                (1 - share) * (self.variances[k, i] + share * step * step)
                + share * self.variances[other, i]
            )
            if not 1e-100 < product < 1e100:
                total, product = total + log(product), 1
        return total + log(product)

    cdef void merge_covariances(
        self, Py_ssize_t k, Py_ssize_t other, double share, double *out
    ) noexcept nogil:
        """Write the upper triangle. `share` is the other's part of the pair's weight."""
        cdef Py_ssize_t i, j, d = self.layout.d
        cdef const double *center = &self.centers[k, 0]
        cdef const double *other_center = &self.centers[other, 0]
        cdef const double *first = &self.covariances[k, 0, 0]
        cdef const double *second = &self.covariances[other, 0, 0]
        cdef double step, own = self.weights[k] / (self.weights[k] + self.weights[other])
        for i in range(d):
            step = own * share * (other_center[i] - center[i])
            for j in range(i, d):
                out[i * d + j] = (
                    own * first[i * d + j] + share * second[i * d + j]
                    + step * (other_center[j] - center[j])
                )
            out[i * (d + 1)] *= 1 + RIDGE

    cdef void merge_tables(
        self, Py_ssize_t k, Py_ssize_t other, double share, double *out
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.layout.n_levels):
            out[i] = (1 - share) * self.probabilities[k, i] + share * self.probabilities[other, i]
