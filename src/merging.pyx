"""Greedy merging of kernels, by the gain in weighted entropy.

A pair's entropy takes a factorisation. So a short list of partners is first drawn up by the
*rough* entropy, in which the covariances are diagonal.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, log

from gakde._engine._core cimport LN2, RIDGE, Layout, Scratch, partition, vector
from kernels cimport matrix_scratch

import numpy as np

cdef enum:
    SHORT_LIST = 10  # a kernel weighs this many partners exactly
    BETWEEN_SIGNALS = 64  # Ctrl-C is heard each time that so many kernels have found a partner


cdef inline Py_ssize_t least(const double *values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, best = 0
    for i in range(n):
        best = i if values[i] < values[best] else best
    return best


@cython.final
cdef class Merger:
    """Merges the kernels of a `Kernels` in place."""

    cdef Layout layout
    cdef Scratch scratch
    cdef int n_threads
    cdef double[::1] weights
    cdef double[:, ::1] centers, probabilities
    cdef double[:, :, ::1] covariances
    cdef double[:, ::1] variances, entropies  # each kernel's exact entropy, and its rough one
    # Each kernel's best partner when it was last looked at, or -1 if that partner has changed, and
    # the loss with it. Merging seldom makes a pair cheaper, so an outdated loss is a lower bound.
    cdef Py_ssize_t[::1] partners
    cdef double[::1] losses  # infinite once the kernel is gone

    def __cinit__(self, Layout layout, kernels, int n_threads):
        cdef Py_ssize_t k, n = len(kernels.weights), d = layout.d
        self.layout, self.weights, self.centers = layout, kernels.weights, kernels.centers
        self.covariances, self.probabilities = kernels.covariances, kernels.probabilities
        self.n_threads = n_threads
        self.scratch = Scratch(matrix_scratch(d) + d * d + 2 * (layout.n_levels + n), n_threads)
        self.variances, self.entropies = np.empty((n, d)), np.empty((n, 2))
        self.partners, self.losses = np.full(n, -1, np.intp), np.full(n, -INFINITY)
        for k in prange(n, nogil=True, num_threads=n_threads, schedule="static"):
            self.measure(k, self.scratch.of(threadid()))

    def absorb(self, Py_ssize_t size):
        """Merge every later kernel into the best of the first `size`, which is quick and rough."""
        cdef Py_ssize_t k, n = self.weights.shape[0]
        self.find_partners(np.arange(size, n, dtype=np.intp), size)
        for k in range(size, n):
            self.merge(self.partners[k], k)
            self.losses[k] = INFINITY
        for k in prange(size, nogil=True, num_threads=self.n_threads, schedule="static"):
            self.measure(k, self.scratch.of(threadid()))

    def reduce(self, Py_ssize_t size, double price):
        """Merge the cheapest pair while over `size` are left, or it loses less than `price`.

        Return the indices of those left.
        """
        cdef Py_ssize_t i, k, other, count, n = np.less(self.losses, INFINITY).sum(), n_alive = n
        cdef Py_ssize_t[::1] outdated = np.empty(n, np.intp)
        while n_alive > 1:
            k = least(&self.losses[0], n)
            if n_alive <= size and self.losses[k] >= price:
                break
            other = self.partners[k]
            if other >= 0:
                self.merge(k, other)
                self.measure(k, self.scratch.of(0))
                self.losses[k], self.losses[other], n_alive = -INFINITY, INFINITY, n_alive - 1
                for i in range(n):
                    if self.partners[i] == k or self.partners[i] == other:
                        self.partners[i] = -1
                self.partners[k] = -1
                continue
            count = 0
            for i in range(n):
                if self.partners[i] < 0 and self.losses[i] < INFINITY:
                    outdated[count] = i
                    count += 1
            self.find_partners(outdated[:count], n)
        return np.flatnonzero(np.less(self.losses, INFINITY))

    cdef find_partners(self, const Py_ssize_t[::1] kernels, Py_ssize_t n_candidates):
        cdef Py_ssize_t i, start, end
        cdef int n_threads = self.n_threads if kernels.shape[0] > 1 else 1
        for start in range(0, kernels.shape[0], BETWEEN_SIGNALS):
            end = min(start + <Py_ssize_t>BETWEEN_SIGNALS, kernels.shape[0])
            for i in prange(start, end, nogil=True, num_threads=n_threads, schedule="dynamic"):
                self.find_partner(kernels[i], n_candidates, self.scratch.of(threadid()))
            PyErr_CheckSignals()

    cdef void find_partner(
        self, Py_ssize_t k, Py_ssize_t n_candidates, double *scratch
    ) noexcept nogil:
        cdef Py_ssize_t i, count = 0, d = self.layout.d
        cdef double *losses = scratch + matrix_scratch(d) + d * d + 2 * self.layout.n_levels
        cdef Py_ssize_t *listed = <Py_ssize_t *>(losses + n_candidates)
        for i in range(n_candidates):
            if i != k and self.losses[i] < INFINITY:
                listed[count], losses[count] = i, self.loss(k, i, True, scratch)
                count += 1
        if count > SHORT_LIST:
            partition(losses, listed, count, SHORT_LIST)
            count = SHORT_LIST
        for i in range(count if d > 1 else 0):
            losses[i] = self.loss(k, listed[i], False, scratch)
        i = least(losses, count)
        self.partners[k], self.losses[k] = listed[i], losses[i]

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
        if not self.layout.n_levels:
            return entropy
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
