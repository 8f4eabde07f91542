"""A density on cells: the kernels, with the fields that give them their meaning."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from dataclasses import field as default
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gakde._data.arrays import BLOCK_VALUES
from gakde._engine.scorer import Posterior, Precision, Scorer
from gakde._mixture.kernels import Kernels
from gakde._model.gaussians import Gaussians, cholesky, definite, submatrix
from gakde._model.queries import conditioning, sampling
from gakde._schema.encoder import Encoder
from gakde._schema.field import Field
from gakde._schema.relations import Relation
from gakde._schema.warp import Warp
from gakde._typing import Floats
from gakde.columns import Real

if TYPE_CHECKING:
    from numpy.random import Generator

    from gakde._model.queries.predictive import FieldPredictive


@dataclass(frozen=True, eq=False)
class Density:
    """A kernel is a Gaussian on the d warped columns, times the probabilities of the codes.

    A Gaussian also reaches values that its column cannot have: past a bound, or on a point. And
    its heights at the whole numbers need not sum to 1. So in each column it is divided by its
    `masses` on the values that are allowed.
    """

    fields: tuple[Field, ...]
    weights: Floats  # (k,)
    centers: Floats  # (k, d)
    covariances: Floats  # (k, d, d)
    masses: Floats  # (k, d)
    probabilities: tuple[Floats, ...]  # for each column, (k, n_codes)
    rare: float
    relations: tuple[Relation, ...] = ()
    # For each column whose gaps tell of their rows, each kernel's rate of them. Only `impute` asks.
    gap_rates: Mapping[int, Floats] = default(default_factory=dict)
    # What `plain` was given: weights may be zero, and one covariance may serve all kernels.
    given: Kernels | None = None

    @classmethod
    def plain(cls, centers: Floats, weights: Floats, covariances: Floats) -> "Density":
        """Return the density of Gaussians on fields that have no bound, point or warp."""
        used = Gaussians(centers, weights, covariances)
        k, d = used.centers.shape
        return cls(
            fields=(Field(Real(), np.empty(0), Warp.identity(), True),) * d,
            weights=used.weights,
            centers=used.centers,
            covariances=np.broadcast_to(used.covariances, (k, d, d)),
            masses=np.ones((k, d)),
            probabilities=(np.ones((k, 1)),) * d,
            rare=0.5,  # never used: no value is new
            given=Kernels(weights, centers, covariances, *[np.empty((len(weights), 0))] * 4),
        )

    @property
    def kernels(self) -> Kernels:
        """The record of kernels."""
        gaussians = self.weights, self.centers, self.covariances
        return self.given or Kernels.plain(*gaussians, np.hstack(self.probabilities))

    @property
    def n_kernels(self) -> int:
        """The number of kernels."""
        return len((self.given or self).weights)

    @cached_property
    def slots(self) -> dict[int, int]:
        """For each warped column, the place of its number."""
        warped = (column for column, field in enumerate(self.fields) if field.warp is not None)
        return {column: slot for slot, column in enumerate(warped)}

    @cached_property
    def encoding(self) -> Encoder:
        """The way to the engine's rows. A column has a code only if that does something."""
        coded = tuple(
            column
            for column, field in enumerate(self.fields)
            if field.warp is None or field.n_codes > 1 or (self._factors(column) != 1).any()
        )
        return Encoder(self.fields, coded, self.rare, self.relations)

    @cached_property
    def scorer(self) -> Scorer:
        """The compiled mixture. The code of a number carries its division by the mass."""
        factors = [self._factors(column) for column in self.encoding.coded]
        probabilities = np.hstack(factors) if factors else None
        # The engine lacks a number that is on a point, or that a relation settles.
        gap_probabilities = np.ones_like(self.centers)
        for column in self.slots.keys() - {r.columns[-1] for r in self.relations if r.columns}:
            gap_probabilities[:, self.slots[column]] = 1 - self.probabilities[column][:, -1]
        gaussians = self.centers, self.weights, self.covariances
        return Scorer(*gaussians, probabilities, self.encoding.levels, gap_probabilities)

    def logpdf(self, cells: Floats, n_threads: int, precision: Precision = "double") -> Floats:
        """Return the log-density of each row's observed cells."""
        scores, size = np.empty(len(cells)), max(1, BLOCK_VALUES // cells.shape[1])
        for start in range(0, len(cells), size):
            rows, logs = self.encoding.encode_related(cells[start : start + size], n_threads)
            logs += self.scorer.logpdf(rows, n_threads, marginalize=True, precision=precision)
            scores[start : start + size] = logs
        return scores

    def logpdf_one(self, cells: Sequence[float]) -> float:
        """Do what `logpdf` does for one row, with the least overhead."""
        if self.relations:
            return float(self.logpdf(np.array([cells]), 1)[0])
        numbers, log = self.encoding.encode_one(cells)
        return log + self.scorer.marginal_logpdf(numbers)

    def sample(self, n_rows: int, rng: "Generator") -> Floats:
        """Return the cells of new rows."""
        from gakde._model.tabular.draws import draw_rows

        if own := self.given:
            return sampling.sample(own.centers, own.weights, own.covariances, n_rows, rng)
        return draw_rows(self, n_rows, rng)

    def impute(
        self, cells: Floats, rng: "Generator | None", absent: Collection[int] = ()
    ) -> Floats:
        """Fill the missing cells by one joint draw, or else with means and likeliest levels.

        That the `absent` fields are missing tells nothing.
        """
        from gakde._model.tabular.best_guesses import guess_gaps
        from gakde._model.tabular.draws import draw_gaps

        if self.given is None:
            told = {c: rates for c, rates in self.gap_rates.items() if c not in absent}
            own = self if len(told) == len(self.gap_rates) else replace(self, gap_rates=told)
            return guess_gaps(own, cells) if rng is None else draw_gaps(own, cells, rng)
        cells = cells.copy()
        wanted = np.flatnonzero(np.isnan(cells).any(axis=1))
        wanted = wanted[np.isfinite(self.logpdf(cells[wanted], 1))]
        with np.errstate(all="ignore"):
            if rng is not None:
                cells[wanted] = draw_gaps(self, cells[wanted], rng)
                return cells
            for block, shares, posterior in self.posteriors(cells[wanted]):
                cells[wanted[block]] = np.einsum("nk,nkd->nd", shares, posterior.means)
        return cells

    def explain(self, cells: Floats) -> Floats:
        """Return the surprise of every cell, and 0 for a missing one."""
        from gakde._model.queries.surprise import explain

        return explain(self, cells)

    def predictive(
        self, cells: Floats, field: int, absent: Collection[int] = ()
    ) -> "FieldPredictive":
        """Return one field's distribution in each row. That field's own cells must be missing."""
        from gakde._model.queries.predictive import FieldPredictive

        return FieldPredictive(self, field, cells)

    def kl(self, other: "Density") -> tuple[float, float]:
        """Return KL(self ‖ other) and its standard error. The fields must be in the same order."""
        from gakde._model.queries.divergence import kl

        return kl(self, other)

    def posteriors(self, cells: Floats) -> Iterator[tuple[slice, Floats, Posterior]]:
        """Yield each block's place, each kernel's share of each of its rows, and the posterior.

        A row too far for any kernel to claim has the kernels' weights as its shares.
        """
        size = max(1, BLOCK_VALUES // (self.centers.size + len(self.weights)))
        for start in range(0, len(cells), size):
            place = slice(start, start + size)
            posterior = self.scorer.posterior(self.encoding.encode_related(cells[place])[0])
            logs = posterior.logs
            logs[~np.isfinite(logs.max(axis=1))] = np.log(self.weights)
            with np.errstate(under="ignore"):
                shares = np.exp(logs - logs.max(axis=1, keepdims=True))
                yield place, shares / shares.sum(axis=1, keepdims=True), posterior

    def heed_gaps(self, shares: Floats, cells: Floats, but: int | None = None) -> Floats:
        """Return the shares, given also which telling cells are gaps, other than one column's."""
        for column, rates in self.gap_rates.items():
            if column != but:
                shares = shares * np.where(np.isnan(cells[:, [column]]), rates, 1 - rates)
                shares /= shares.sum(axis=1, keepdims=True)
        return shares

    def select(self, columns: Sequence[int]) -> "Density":
        """Return the marginal of these columns, in this order."""
        if own := self.given:
            covariances = submatrix(own.covariances, columns)
            return Density.plain(own.centers[:, columns], own.weights, covariances)
        slots = [self.slots[column] for column in columns if column in self.slots]
        relations = tuple(
            relation._replace(columns=tuple(map(columns.index, relation.columns)))
            for relation in self.relations
            if relation.columns and set(relation.columns) <= set(columns)
        )
        return replace(
            self,
            fields=tuple(self.fields[column] for column in columns),
            centers=self.centers[:, slots],
            covariances=submatrix(self.covariances, slots)
            if slots
            else self.covariances[:, :0, :0],
            masses=self.masses[:, slots],
            probabilities=tuple(self.probabilities[column] for column in columns),
            relations=relations,
            gap_rates={columns.index(c): r for c, r in self.gap_rates.items() if c in columns},
        )

    def condition(self, cells: Floats, others: Sequence[int]) -> "Density":
        """Return the distribution of the other columns, given one row's cells."""
        if own := self.given:
            known = np.flatnonzero(~np.isnan(cells)).tolist()
            whole = Gaussians(own.centers, own.weights, own.covariances)
            left = conditioning.condition(whole, known, list(others), cells[known])
            return Density.plain(left.centers, left.weights, left.covariances)
        row = self.encoding.encode_related(cells[None])[0]
        posterior = self.scorer.posterior(row)
        logs, centers = posterior.logs[0], posterior.means[0]
        if not np.isfinite(logs.max()):
            raise ValueError(
                "The values are too far from every kernel to condition on: their squared "
                "distances overflow."
            )
        with np.errstate(under="ignore"):
            weights = np.exp(logs - logs.max())
        kept = weights > 1e-300
        gaps = np.isnan(row[0, : len(self.slots)])
        factors = gap_factors(self.covariances[kept], np.tile(gaps, (kept.sum(), 1)))
        covariances = factors @ factors.swapaxes(1, 2)
        given = replace(
            self,
            weights=weights[kept] / weights[kept].sum(),
            centers=centers[kept],
            covariances=definite(covariances) if self.slots else covariances,
            masses=self.masses[kept],
            probabilities=tuple(probabilities[kept] for probabilities in self.probabilities),
            relations=tuple(relation.given(cells) for relation in self.relations),
            gap_rates={column: rates[kept] for column, rates in self.gap_rates.items()},
        )
        return given.select(others)

    def _factors(self, column: int) -> Floats:
        factors = self.probabilities[column].copy()
        if column in self.slots:
            factors[:, -1] /= self.masses[:, self.slots[column]]
        return factors


def gap_factors(
    covariances: Floats, gaps: "np.ndarray[tuple[int, ...], np.dtype[np.bool_]]"
) -> Floats:
    """Return for each covariance the Cholesky factor of its gaps, given its other numbers.

    The rows and columns of those others are the identity's. Factoring with them first gives the
    conditional as a corner, which unlike the usual difference of matrices cannot turn negative.
    """
    n, d = gaps.shape
    order = np.argsort(gaps, axis=1, kind="stable")
    each, back = np.arange(n)[:, None, None], np.argsort(order, axis=1)
    factors = cholesky(covariances[each, order[:, :, None], order[:, None]])
    factors = factors[each, back[:, :, None], back[:, None]]
    return np.where(gaps[:, :, None] & gaps[:, None], factors, np.eye(d))
