"""Moves kernels until their log-density matches a known one, at some points.

Neighbouring kernels overlap, so they can make up for each other's errors. EM finds that slowly,
and needs far more draws to resolve an error of 1%. Least squares has no noise but the error itself.
The optimiser is L-BFGS (Nocedal, 1980), whose first guess at the Hessian gives the step of EM.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from gakde._density.factors import Factors
from gakde._density.kernels import Kernels
from gakde._engine import _core, em
from gakde._engine.kernel_sums import unpack_symmetric
from gakde._search.em import TrainingRows
from gakde._typing import Floats

# One run evaluates the loss this many times.
N_STEPS = 40
# L-BFGS remembers this many steps.
MEMORY = 8
# No step moves a kernel by more than this share of its width or of its weight.
LONGEST_STEP = 0.3
# Nor does a whole run move it by more than this, or it could spread to where no probe lies.
MOST_CHANGE = 0.5
# A kernel is skipped on a tile where it lies this many bits below the error that is wanted.
SPARE_BITS = 6


class Probes(NamedTuple):
    """Weighted draws from the exact density, and its log at each."""

    points: Floats
    weights: Floats
    scores: Floats


def match(kernels: Kernels, probes: Probes, error: float, n_threads: int) -> Kernels:
    """Return kernels whose log-density is nearer the probes'. They aim for about this `error`."""
    loss = _Loss(kernels, probes, error, n_threads)
    changes = np.zeros_like(loss.step_sizes)
    value, gradient = loss(changes)
    history: deque[tuple[Floats, Floats, float]] = deque(maxlen=MEMORY)
    length = 1.0
    for _ in range(N_STEPS):
        step = -_inverse_hessian_times(gradient, loss.step_sizes, history)
        step *= length * LONGEST_STEP / max(np.abs(step).max(), LONGEST_STEP)
        step = np.clip(changes + step, -MOST_CHANGE, MOST_CHANGE) - changes
        new_value, new_gradient = loss(changes + step)
        if not new_value < value:
            length /= 3
            continue
        turn = new_gradient - gradient
        if (curvature := _dot(step, turn)) > 0:
            history.append((step, turn, curvature))
        changes, value, gradient, length = changes + step, new_value, new_gradient, 1.0
    return loss.kernels(changes)


def _inverse_hessian_times(
    gradient: Floats, diagonal: Floats, history: deque[tuple[Floats, Floats, float]]
) -> Floats:
    """Run the two-loop recursion. `diagonal` is the guess at the inverse Hessian."""
    result, shares = gradient.copy(), []
    for step, turn, curvature in reversed(history):
        shares.append(_dot(step, result) / curvature)
        result -= shares[-1] * turn
    result *= diagonal
    if history:
        _, turn, curvature = history[-1]
        result *= curvature / _dot(turn, diagonal * turn)
    for step, turn, curvature in history:
        result += (shares.pop() - _dot(turn, result) / curvature) * step
    return result


def _dot(first: Floats, second: Floats) -> float:
    return float(np.einsum("ij,ij", first, second))  # BLAS would add in an order of its threads


class _Loss:
    """The weighted sum of exp(e) - 1 - e over the errors e, as a function of the kernels' changes.

    That is Kullback and Leibler's divergence, and e² / 2 for a small error. Above 1 it is linear.

    A kernel's changes are (c, m, the lower triangle of B). With its first factor L, its centre
    moves by L m and its whitener becomes (I + B) L⁻¹. Its log-peak grows by c + tr B, so that c
    is nearly the change in its log-weight.
    """

    def __init__(self, start: Kernels, probes: Probes, error: float, n_threads: int) -> None:
        d, factors = start.n_features, Factors(start)
        self._start, self._lower, self._whiteners = start, factors.lower, factors.whiteners
        self._rows, self._columns = np.tril_indices(d)
        self._peaks = np.log(start.weights) + self._log_height(self._whiteners)

        order = _core.neighbours_together(probes.points, d, 1)
        points, weights = probes.points[order], probes.weights[order]
        self._probes = TrainingRows(points, weights, np.zeros(d), (), n_threads)
        self._probes.cutoff = SPARE_BITS - math.log2(min(error, 0.1)) + 2
        self._weights = self._probes.tiles[:, -1].copy()
        self._wanted = np.zeros_like(self._weights)
        self._wanted.ravel()[: len(order)] = probes.scores[order]

        # A kernel's curvature is its share of the points. A few more keep a light one steady.
        first = self._mixture(*self._changed(np.zeros((start.size, (d + 1) * (d + 2) // 2))))
        masses, self._reach = first.expect()[0, :, :1], np.asarray(first.active)
        self._probes.cutoff -= 2  # the reach allows for the kernels' moves
        curvatures = np.r_[np.ones(1 + d), 1 + (self._rows == self._columns)]
        self.step_sizes: Floats = 1 / ((masses + masses.mean() / 20) * curvatures)

    def __call__(self, changes: Floats) -> tuple[float, Floats]:
        """Return the loss and its gradient."""
        peaks, centers, whiteners = self._changed(changes)
        mixture = self._mixture(peaks, centers, whiteners)
        np.asarray(mixture.active)[:] = self._reach
        scores = mixture.score().reshape(self._wanted.shape)
        errors = np.where(self._weights > 0, scores - self._wanted, 0)
        capped = np.minimum(errors, 1)
        slopes = np.expm1(capped)

        # With each point's slope as its weight, the E-step's sums give the gradient.
        self._probes.tiles[:, -1] = self._weights * slopes
        sums, d = mixture.expect()[0], centers.shape[1]
        totals, firsts, seconds = sums[:, :1], sums[:, 1 : 1 + d], sums[:, 1 + d :]
        by_center = np.einsum("kij,kj->ki", whiteners, firsts)[:, None] @ whiteners @ self._lower
        scatters = whiteners @ unpack_symmetric(seconds, d) @ self._whiteners.swapaxes(1, 2)
        by_shape = (totals[:, None] * np.eye(d) - scatters)[:, self._rows, self._columns]
        value = _dot(self._weights, slopes * (1 + errors - capped) - capped)
        return value, np.hstack([totals, by_center[:, 0], by_shape])

    def kernels(self, changes: Floats) -> Kernels:
        """Return the changed kernels, with weights that sum to 1."""
        peaks, centers, whiteners = self._changed(changes)
        weights, lower = np.exp(peaks - self._log_height(whiteners)), np.linalg.inv(whiteners)
        return Kernels.of(weights / weights.sum(), centers, lower @ lower.swapaxes(1, 2))

    def _changed(self, changes: Floats) -> tuple[Floats, Floats, Floats]:
        d = self._start.n_features
        stretches = np.zeros_like(self._lower)
        stretches[:, self._rows, self._columns] = changes[:, 1 + d :]
        peaks = self._peaks + changes[:, 0] + np.einsum("kii->k", stretches)
        centers = self._start.centers + np.einsum("kij,kj->ki", self._lower, changes[:, 1 : 1 + d])
        return peaks, centers, self._whiteners + stretches @ self._whiteners

    def _mixture(self, peaks: Floats, centers: Floats, whiteners: Floats) -> em.Mixtures:
        """Pack as `Layout.pack` does, in bits, but from whiteners."""
        triangles = whiteners[:, self._rows, self._columns] / math.sqrt(2 * math.log(2))
        packed = np.ascontiguousarray(np.column_stack([peaks / math.log(2), centers, triangles]))
        no_genes, zero = np.empty((1, 0, self._probes.layout.gene_length)), np.zeros(1, np.intp)
        return em.Mixtures(self._probes, zero, no_genes, zero, packed)

    @staticmethod
    def _log_height(whiteners: Floats) -> Floats:
        diagonals = np.abs(np.diagonal(whiteners, axis1=1, axis2=2))
        return np.asarray(np.log(diagonals / math.sqrt(2 * math.pi)).sum(axis=1))
