"""Evolves mixtures through a range of sizes, judging each on rows that it has not seen."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gakde._adaptive import K
from gakde._adaptive.em import Sample
from gakde._adaptive.kernels import Kernels, join
from gakde._adaptive.mutations import drop, split
from gakde._arrays import Batch
from gakde._progress import Monitor, Progress
from gakde._scoring import Scorer
from gakde._typing import Floats

if TYPE_CHECKING:
    from numpy.random import Generator

GROWTH = K("GROW", 1.3)
# Each generation breeds this share of kernels more than it keeps.
TURNOVER = K("EXTRA", 0.15)
# A kernel must earn this much mean log-density to be worth its time in scoring.
KERNEL_PRICE = K("KP", 3e-5)
# If the best size is the user's budget, this many more generations are spent there.
GENERATIONS_AT_BUDGET = 6


class Lineage(NamedTuple):
    """The rows that one line of mixtures learns from, and the others, which judge it."""

    training: Sample
    held_out: Floats
    held_out_weights: Floats


class Generation(NamedTuple):
    """One mixture for each lineage, and their mean held-out log-density."""

    mixtures: list[Kernels]
    score: float


class Walk:
    """The best generation at each size."""

    def __init__(
        self, lineages: list[Lineage], guard: Kernels, log_unit: float, rng: "Generator", monitor: Monitor
    ) -> None:
        self.sizes: dict[int, Generation] = {}
        self._lineages, self._guard, self._log_unit = lineages, guard, log_unit
        self._rng, self._monitor, self._count = rng, monitor, 0

    def run(self, start: Kernels, ceiling: int, is_budget: bool) -> None:
        """Walk up and down from `start` while it pays."""
        self._total = math.ceil(math.log(ceiling, GROWTH)) + 1 + is_budget * GENERATIONS_AT_BUDGET
        first = min(start.size, ceiling)
        self._record(first, [self._settle(lineage, start, first) for lineage in self._lineages])
        patience = K("PAT", 2.0)
        self._walk(first, lambda size: min(ceiling, patience * self.best_size + 4) > size, lambda size: min(ceiling, max(size + 1, round(size * GROWTH))))
        self._walk(first, lambda size: max(1, self.best_size / patience - 2) < size, lambda size: min(size - 1, round(size / GROWTH)))
        if is_budget and self.best_size * GROWTH >= ceiling > 1 and ceiling in self.sizes:
            mixtures = self.sizes[ceiling].mixtures
            for _ in range(GENERATIONS_AT_BUDGET):
                if not self._monitor.stopped:
                    mixtures = self._breed(mixtures, ceiling)

    @property
    def best_size(self) -> int:
        """The size with the best score, less the price of its kernels."""
        return max(self.sizes, key=lambda size: self.sizes[size].score - KERNEL_PRICE * size)

    def _walk(self, size: int, go_on: Callable[[int], bool], step: Callable[[int], int]) -> None:
        mixtures = self.sizes[size].mixtures
        while go_on(size) and not self._monitor.stopped:
            size = step(size)
            mixtures = self._breed(mixtures, size)

    def _settle(self, lineage: Lineage, kernels: Kernels, size: int) -> Kernels:
        for n_steps in (3, 12):
            kernels = lineage.training.improve(kernels, n_steps, retune=True)
            kernels = drop(lineage.training, kernels, size, self._rng)
        return kernels

    def _breed(self, mixtures: list[Kernels], size: int) -> list[Kernels]:
        children = []
        for (sample, _, _), kernels in zip(self._lineages, mixtures, strict=True):
            if size < kernels.size:
                kernels = sample.improve(drop(sample, kernels, size, self._rng), 3, retune=size == 1)
            if size > 1:
                surplus = math.ceil(TURNOVER * min(size, kernels.size))
                kernels = split(sample, kernels, size + surplus - kernels.size, self._rng)
                kernels = sample.improve(kernels, K("E1", 4), retune=True)
                kernels = sample.improve(drop(sample, kernels, size, self._rng), K("E2", 6))
            children.append(kernels)
        self._record(size, children)
        return children

    def _record(self, size: int, mixtures: list[Kernels]) -> None:
        total = weight = 0.0
        for (sample, rows, weights), kernels in zip(self._lineages, mixtures, strict=True):
            guarded = join([kernels, self._guard]).normalized()
            scorer = Scorer(guarded.centers, guarded.weights, guarded.covariances)
            scores = scorer.logpdf(Batch(rows, rows.shape[1], None), sample.n_threads)
            total, weight = total + (weights * scores).sum(), weight + weights.sum()
        score = float(total / weight - self._log_unit)
        if size not in self.sizes or score > self.sizes[size].score:
            self.sizes[size] = Generation(mixtures, score)
        self._count += 1
        best = max(generation.score for generation in self.sizes.values())
        progress = Progress("adaptive", self._count, size, best)
        self._monitor.report(progress, max(self._total, self._count))
