"""The default fit's genetic algorithm, in which a chromosome is a mixture and a gene is a kernel.

1. The *founders* grow from one kernel up a ladder of sizes, by splits, while the validation rows
   gain. Each size leaves a population, with some chromosomes on every island.
2. The best population breeds. If the budget of kernels binds, the fittest of the parents and their
   children go on. Otherwise the children are smaller, and go on if they do better.
3. `averaging.py` then takes the elite, or an average of the populations that did well.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gakde._engine.breeding import Brood
from gakde._engine.em import Mixtures
from gakde._genetic.operators import SELECTIONS
from gakde._genetic.settings import AUTO_CEILING, Settings
from gakde._progress import Progress, ProgressReporter
from gakde._search.em import as_genes
from gakde._search.islands import Islands
from gakde._search.standardized import StandardTable
from gakde._typing import Floats, Generator, Indices

# A smaller budget has no kernel to spare for the background.
LEAST_WITH_BACKGROUND = 5
# A kernel must earn this much mean log-density, for its time in scoring.
KERNEL_PRICE = 1e-4
# The ladder ends at this many times the best size, or a few kernels more.
PATIENCE = 2
# It ends sooner at a size that loses this much mean log-density, or with more islands up to three
# times as much: their average can bear larger sizes.
DECLINE = 0.05
# With this many validation rows, any loss ends it at the middling sizes.
SURE_ROWS = 2_400
# The budget binds if its last step up the ladder gains this much, and half of what averaging does
# for each island.
STEEP = 0.005
# For each unit of the mutation rate, this share of a child's kernels is split, and as many dropped.
TURNOVER = 4
# Left to itself, the search ends when two generations together gain less than this.
LEAST_PROGRESS = 0.008
MOST_GENERATIONS = 16
# A table that needs more kernels than this has fine detail, which each step finds only in part.
FEW_KERNELS = 31
# A table of at most this many distinct rows is small.
SMALL_ROWS = 4_000


class Effort(NamedTuple):
    """How the search spends its time on a kind of table."""

    n_chromosomes: int  # on each island
    growth: tuple[float, float]  # the ratio of one size to the last, up to `FEW_KERNELS` and beyond
    n_tries: int  # of ways to split a kernel
    n_steps: int  # of EM, after splits and after drops
    turnover: float = 0.0  # founders split this share of kernels too many, and drop as many

    @classmethod
    def of(cls, islands: Islands) -> "Effort":
        """Return the effort that suits these islands' rows."""
        rows, few = islands.training, islands.count <= 2
        if rows.is_wide:  # EM seldom moves a row, while an average of different splits gains much
            return cls(4 if few else 2, (2.0, 2.0), 2, 2)
        if rows.is_mixed:  # missing values and codes make every step cost several times more
            return cls(4 if few else 2, (1.8, 1.8), 2, 4)
        if len(rows.values) > SMALL_ROWS:
            return cls(2, (1.8, 1.35), 4, 4)
        # With few rows EM is cheap, and kernels that overlap need many steps.
        n_steps = min(round(250 / math.sqrt(len(rows.values))), 16)
        # Among many islands, no one founder's mistakes matter.
        return cls(2, (1.4, 1.35), 4, n_steps, 0.2 if islands.count <= 10 else 0)


class Budget(NamedTuple):
    """How many kernels a model may have, not counting any background."""

    allowed: int
    ceiling: int  # the most in one chromosome; beyond `allowed`, they must pay the `price`
    has_background: bool
    price: Callable[[int], float] = lambda _: 0.0

    @classmethod
    def of(cls, data: StandardTable, n_kernels: int | None) -> "Budget":
        """Return the budget for the user's number of kernels, or else for the rows."""
        allowed = n_kernels or min(AUTO_CEILING, max(8, int(data.n_rows / 2)))
        has_background = allowed >= LEAST_WITH_BACKGROUND
        allowed -= has_background
        ceiling = min(allowed, int(data.n_rows / 4), len(data.rows))
        # Kernels with fewer rows than columns are noisy, so room is left to average them.
        if data.real.is_wide:
            ceiling = min(ceiling, max(allowed // 2, int(data.n_rows / data.real.n_features)))
        return cls(allowed, max(ceiling, 1), has_background)


@dataclass(frozen=True)
class Population:
    """Chromosomes of at most `size` kernels. Every array starts with (island, chromosome)."""

    size: int
    genes: Floats
    sizes: Indices
    scores: Floats  # the log-density of each row that the island holds out
    islands: Islands

    @cached_property
    def fitness(self) -> Floats:
        """The mean of each chromosome's scores."""
        return self.islands.means(self.scores)

    @property
    def mean_fitness(self) -> float:
        """The mean of that, over all chromosomes."""
        return float(self.islands.shares @ self.fitness.mean(axis=1))

    @cached_property
    def elite_fitness(self) -> float:
        """Its mean over the fittest of each island."""
        return float(self.islands.shares @ self.fitness.max(axis=1))

    @cached_property
    def pooled_fitness(self) -> float:
        """The mean of the `pooled_scores`."""
        return float((self.pooled_scores * self.islands.weights).sum())

    @cached_property
    def pooled_scores(self) -> Floats:
        """Each validation row's log-density under the average of all that held it out."""
        scores = self.islands.by_row(self.scores)
        top = scores.max(axis=0)
        return np.asarray(top + np.log(np.exp(scores - top).mean(axis=0)))


class Generation(NamedTuple):
    """The best chromosome so far, as genes, and fitnesses in the table's units."""

    elite: Floats
    fitness: float
    mean_fitness: float


class Search:
    """Runs when it is made, and leaves the best of each size in `populations`.

    If the budget `is_binding`, a population is worth what its elite scores. Otherwise it is worth
    what its average does.
    """

    def __init__(
        self,
        data: StandardTable,
        budget: Budget,
        settings: Settings,
        rng: Generator,
        reporter: ProgressReporter,
        n_folds: int = 0,
    ) -> None:
        self.data, self.budget = data, budget
        self.islands = islands = Islands(
            data, budget.allowed, settings.population_size or 2, n_folds, rng
        )
        self._settings, self._rng, self._reporter = settings, rng, reporter
        self.effort = Effort.of(islands)
        self._shape = islands.count, settings.population_size or self.effort.n_chromosomes
        self._homes = np.arange(islands.count).repeat(self._shape[1])
        self.populations: dict[int, Population] = {}
        self.history: list[Generation] = []
        self.is_binding = False
        self._grow_founders()
        self.is_binding = self._budget_binds()
        self._evolve()

    @property
    def best(self) -> Population:
        """The population of the highest merit."""
        return max(self.populations.values(), key=self.merit)

    def score(self, population: Population) -> float:
        """Return the mean log-density of the validation rows, in the table's units."""
        mean = population.elite_fitness if self.is_binding else population.pooled_fitness
        return mean - self.data.log_unit

    def cost(self, size: int) -> float:
        """Return the mean log-density that so many kernels must earn."""
        return KERNEL_PRICE * size + self.budget.price(size)

    def merit(self, population: Population) -> float:
        """Return the score, less the cost."""
        return self.score(population) - self.cost(population.size)

    def _grow_founders(self) -> None:
        n, ladder = len(self._homes), self._ladder()
        genes = np.tile(as_genes(self.data.background.normalized()), (n, 1, 1))
        sizes = np.ones(n, np.intp)
        last = self._evaluated(self._brood(genes, sizes), genes, sizes, 1)
        for rung, size in enumerate(ladder, 1):
            if size > 1:
                selves = np.arange(n, dtype=np.intp).repeat(2).reshape(n, 2)
                last = self._breed(last, selves, size, self.effort.turnover, 0)
            self._keep(last)
            progress = Progress("founders", rung, size, self.merit(self.best))
            self._reporter.report(progress, len(ladder))
            if self._reporter.stopped or rung == len(ladder) or not self._may_gain(ladder[rung]):
                break

    def _budget_binds(self) -> bool:
        """Say whether kernels are so scarce that one elite makes better use of them than a pair."""
        rungs = [size for size in self.populations if size <= self.best.size]
        if rungs[-1] < self.budget.allowed:
            return False
        *others, top = (self.populations[size].mean_fitness for size in rungs)
        pair = replace(self.best, scores=self.best.scores[:, :2])  # there is room for no more
        averaging = pair.pooled_fitness - pair.mean_fitness
        return top - max(others, default=-np.inf) > STEEP + self.islands.count * averaging / 2

    def _may_gain(self, size: int) -> bool:
        """Say whether the ladder should go on to this size."""
        *others, last = self.populations.values()
        best, gain = self.best, self.score(last) - max(map(self.score, others), default=-np.inf)
        if size > self.budget.allowed:  # the gain from each step only falls
            return gain > self.cost(size) - self.cost(last.size)
        if self.islands.n_validation >= SURE_ROWS and 10 < last.size <= 2 * FEW_KERNELS:
            return last is best
        decline = (self.merit(best) - self.merit(last)) / min(self.islands.count, 3)
        return last.size < PATIENCE * best.size + 4 and (last.size < 6 or decline < DECLINE)

    def _ladder(self) -> list[int]:
        """Return sizes that rise by equal ratios to what is allowed, and then by allowances."""
        allowed, ceiling = min(self.budget.allowed, self.budget.ceiling), self.budget.ceiling
        sizes, middle = set(range(allowed, ceiling, allowed + 1)), min(allowed, FEW_KERNELS)
        for low, high, growth in zip(
            (1, middle), (middle, allowed), self.effort.growth, strict=True
        ):
            n_steps = math.ceil(math.log(high / low, growth))
            sizes.update(np.geomspace(low, high, n_steps + 1).round().astype(int).tolist())
        return sorted(sizes | {1})

    def _evolve(self) -> None:
        settings, parents = self._settings, self.best
        n_generations = settings.n_generations or self._most_generations(parents.size)
        # Splits may have cut a cluster in two, so smaller children are tried. The step between the
        # sizes grows after a gain, and shrinks after a loss. Last, one kernel more is tried.
        step = 0 if self.is_binding else math.ceil(parents.size / 8)
        turnover = min(TURNOVER * settings.mutation_rate, 1)
        self._record(parents, n_generations)
        while len(self.history) < n_generations and not self._reporter.stopped:
            size = min(max(1, parents.size - step), self.budget.ceiling)
            couples = self._couples(parents)
            children = self._breed(parents, couples, size, turnover, settings.crossover_rate)
            if self.is_binding:
                children = _survivors(parents, children)
            gain = self._gain(parents, children)
            if self.is_binding or gain > 0:
                parents, step = children, max(min(2 * step, math.ceil(size / 4)), -1)
            else:
                step = {1: -1, -1: 0}.get(step, step // 2)
            self._keep(children)
            self._record(self.best, n_generations)
            if not settings.n_generations and self._has_stalled(size, gain, step):
                break

    def _most_generations(self, size: int) -> int:
        """Many wide kernels with few rows each gain more by averaging than by breeding."""
        rows = self.data.real
        is_futile = rows.is_wide and size > max(FEW_KERNELS, rows.total / rows.n_features / 2)
        return 1 if is_futile and not self.is_binding else MOST_GENERATIONS

    def _gain(self, parents: Population, children: Population) -> float:
        if children.size > 2 * FEW_KERNELS:
            return self.merit(children) - self.merit(parents)
        # An average would hide each chromosome's spare kernels.
        saving = self.cost(parents.size) - self.cost(children.size)
        return children.mean_fitness - parents.mean_fitness + saving

    def _has_stalled(self, size: int, gain: float, step: int) -> bool:
        if self.is_binding:
            recent = [one.fitness for one in self.history[-3:]]
            return len(recent) == 3 and recent[2] - recent[0] < LEAST_PROGRESS
        if size > 2 * FEW_KERNELS:
            return gain < LEAST_PROGRESS / 2
        # A great loss shows that clusters were joined, so a finer step may still gain.
        return -DECLINE < gain <= 0 or (gain <= 0 and step == 0)

    def _couples(self, parents: Population) -> Indices:
        """Select each child's mother and father. Every island pairs the same ranks."""
        ranked = np.argsort(-parents.fitness, axis=1, kind="stable")
        typical = np.take_along_axis(parents.fitness, ranked, axis=1).mean(axis=0)
        ranks = SELECTIONS[self._settings.selection](typical, self._rng).reshape(-1, 2)
        ranked += self._shape[1] * np.arange(len(ranked))[:, None]
        return np.ascontiguousarray(ranked[:, np.hstack([ranks, ranks[:, ::-1]])].reshape(-1, 2))

    def _breed(
        self, parents: Population, couples: Indices, size: int, turnover: float, crossover: float
    ) -> Population:
        """Cross each couple, split more kernels than `size` needs, and drop the least useful."""
        most, effort = size + math.ceil(turnover * size), self.effort
        genes = np.zeros((len(couples), max(most, parents.size), parents.genes.shape[-1]))
        sizes = np.empty(len(couples), np.intp)
        brood = self._brood(genes, sizes)
        flat = parents.genes.reshape(len(couples), *parents.genes.shape[2:])
        brood.cross(flat, parents.sizes.ravel(), couples, crossover)
        brood.split(most, effort.n_tries, min(effort.n_steps - 1, 3))
        if sizes.max() > size:
            brood.improve(max(2, effort.n_steps - 1), True, self.islands.training.tolerance)
            brood.drop(size)
        return self._evaluated(brood, genes, sizes, size)

    def _brood(self, genes: Floats, sizes: Indices) -> Brood:
        seeds = self._rng.integers(2**64, size=len(genes), dtype=np.uint64)
        rows = self.islands.training
        return Brood(rows, self._homes, genes, sizes, rows.pack(None), seeds)

    def _evaluated(self, brood: Brood, genes: Floats, sizes: Indices, size: int) -> Population:
        islands = self.islands
        brood.improve(self.effort.n_steps, True, islands.training.tolerance)
        held_out = Mixtures(
            islands.held_out, self._homes, genes, sizes, islands.held_out.pack(None)
        )
        scores = islands.floored(held_out.score().reshape(*self._shape, -1))
        genes = genes[:, :size].reshape(*self._shape, size, genes.shape[2])
        return Population(size, genes, sizes.reshape(self._shape), scores, islands)

    def _keep(self, population: Population) -> None:
        rival = self.populations.get(population.size)
        if rival is None or self.merit(population) >= self.merit(rival):
            self.populations[population.size] = population

    def _record(self, population: Population, n_generations: int) -> None:
        fittest = population.fitness[0].argmax()
        elite = population.genes[0, fittest, : population.sizes[0, fittest]].copy()
        fitness = self.merit(population)
        mean = population.mean_fitness - self.data.log_unit - self.cost(population.size)
        self.history.append(Generation(elite, fitness, min(mean, fitness)))
        progress = Progress("adaptive", len(self.history), population.size, fitness)
        self._reporter.report(progress, n_generations)


def _survivors(parents: Population, children: Population) -> Population:
    """Keep the fittest half of each island's parents and children."""
    fitness = np.hstack([parents.fitness, children.fitness])
    fittest = np.argsort(-fitness, axis=1, kind="stable")[:, : fitness.shape[1] // 2]
    chosen = np.arange(len(fittest))[:, None], fittest
    genes = np.hstack([parents.genes, children.genes])[chosen]
    sizes = np.hstack([parents.sizes, children.sizes])[chosen]
    scores = np.hstack([parents.scores, children.scores])[chosen]
    return Population(parents.size, genes, sizes, scores, parents.islands)
