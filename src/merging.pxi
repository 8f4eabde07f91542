# Greedy merging of kernels, by the gain in weighted entropy.

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY

from kernels cimport matrix_scratch


cdef class Merger(Parameters):
    """Merges kernels in place."""

    def reduce(self, Py_ssize_t size, int n_threads):
        """Merge the cheapest pair until `size` kernels are left, and return their indices."""
        cdef Py_ssize_t i, k, other, n = self.weights.shape[0], n_alive = n, d = self.layout.d
        cdef Scratch scratch = Scratch(matrix_scratch(d) + d * d + 2 * self.layout.n_levels, n_threads)
        # Each kernel's best partner when it was last looked at, or -1 if that partner has changed.
        # Merging seldom makes a pair cheaper, so an outdated cost serves as a lower bound.
        cdef Py_ssize_t[::1] partners = np.full(n, -1, np.intp)
        costs = np.full(n, -INFINITY)
        cdef double[::1] cost = costs, losses = np.empty(n), entropies = np.empty(n)
        for k in prange(n, nogil=True, num_threads=n_threads, schedule="static"):
            entropies[k] = self.merged_entropy(k, k, scratch.of(threadid()))
        while n_alive > size:
            PyErr_CheckSignals()
            k = 0
            for i in range(n):
                k = i if cost[i] < cost[k] else k
            other = partners[k]
            if other >= 0:
                self.merge(k, other)
                entropies[k], cost[other] = self.merged_entropy(k, k, scratch.of(0)), INFINITY
                n_alive -= 1
                for i in range(n):
                    partners[i] = -1 if partners[i] == k or partners[i] == other else partners[i]
            for i in prange(n, nogil=True, num_threads=n_threads, schedule="static"):
                losses[i] = INFINITY
                if i != k and cost[i] < INFINITY:
                    losses[i] = self.loss(k, i, &entropies[0], scratch.of(threadid()))
            other = 0
            for i in range(n):
                other = i if losses[i] < losses[other] else other
            partners[k], cost[k] = other, min(losses[other], 1e300)
        return np.flatnonzero(costs < INFINITY)

    cdef double loss(
        self, Py_ssize_t k, Py_ssize_t other, const double *entropies, double *scratch
    ) noexcept nogil:
        cdef double merged = self.merged_entropy(k, other, scratch)
        cdef double loss = self.weights[k] * (merged - entropies[k])
        loss += self.weights[other] * (merged - entropies[other])
        return loss if -1e300 < loss < 1e300 else 1e300  # NaN too

    cdef void merge(self, Py_ssize_t k, Py_ssize_t other) noexcept:
        cdef Py_ssize_t i
        cdef double share = self.match_moments(
            k, other, &self.covariances[k, 0, 0], &self.probabilities[k, 0]
        )
        for i in range(self.layout.d):
            self.centers[k, i] += share * (self.centers[other, i] - self.centers[k, i])
        self.weights[k] += self.weights[other]

    cdef double merged_entropy(
        self, Py_ssize_t k, Py_ssize_t other, double *scratch
    ) noexcept nogil:
        cdef Py_ssize_t i, d = self.layout.d
        cdef double *covariance = scratch + matrix_scratch(d)
        cdef double *probabilities = covariance + d * d
        cdef double *logs = probabilities + self.layout.n_levels
        self.match_moments(k, other, covariance, probabilities)
        self.layout.write_log_conditionals(probabilities, logs)
        cdef double bits = -vector.whitener(covariance, d, NULL, scratch)
        for i in range(self.layout.n_levels):
            bits -= probabilities[i] * logs[i]
        return LN2 * bits

    cdef double match_moments(
        self, Py_ssize_t k, Py_ssize_t other, double *covariance, double *probabilities
    ) noexcept nogil:
        """Write the merged covariance and probabilities. Return the other's share of the weight."""
        cdef Py_ssize_t i, j, d = self.layout.d
        cdef double total = self.weights[k] + self.weights[other], step
        cdef double own = self.weights[k] / total, share = self.weights[other] / total
        for i in range(d):
            step = own * share * (self.centers[other, i] - self.centers[k, i])
            for j in range(i + 1):
                covariance[i * d + j] = covariance[j * d + i] = (
                    own * self.covariances[k, i, j] + share * self.covariances[other, i, j]
                    + step * (self.centers[other, j] - self.centers[k, j])
                )
            covariance[i * (d + 1)] *= 1 + RIDGE
        for i in range(self.layout.n_levels):
            probabilities[i] = own * self.probabilities[k, i] + share * self.probabilities[other, i]
        return share
