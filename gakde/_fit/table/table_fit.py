"""From a table's cells to its kinds, its fields and its kernels."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gakde._data.dependence.observations import Observations
from gakde._data.table import Table
from gakde._fit.adaptive.stages import FreeFit
from gakde._fit.genetic.settings import AUTO_CEILING
from gakde._fit.table.coding import describe_columns
from gakde._fit.table.condensing import condense
from gakde._fit.table.encoded import EncodedTable
from gakde._fit.table.gap_rates import with_gap_rates
from gakde._fit.table.masses import normalize_kernels
from gakde._fit.table.recalibration import recalibrate
from gakde._fit.table.slicing import slice_heaps
from gakde._fit.table.trials import TRIAL_KERNELS, choose_encoding, trial_rows
from gakde._fit.table.warp_candidates import Candidate
from gakde._fit.table.warp_choice import Plan
from gakde._model.density import Density
from gakde._progress import Progress, ProgressReporter
from gakde._schema.relations import find_relations

if TYPE_CHECKING:
    from numpy.random import Generator

# Warps that lead by fewer nats than this in the trials may lose at this many times their size.
SAFE_LEAD, FAR_LARGER = 1.0, 4
# Two searches hold out different rows, so one may lead by this much by luck.
LUCK = 0.03
# Where the search leaves a kernel fewer rows than this, its mixture is noisy. It is then averaged
# with up to this many others, each this many times its size, whose noise cancels.
NOISY_ROWS, MOST_MEMBERS, OVERSIZE = 400, 6, 1.5
# With gaps or categories, the limit is this many rows for each column instead.
NOISY_ROWS_EACH = 35
# Every kernel slows scoring, so an average is merged down to this many, or this many times the best
# size. Slices, and the filling of a table's own gaps, need all that they have.
MOST_AVERAGED, MOST_GROWTH = 64, 3
# Slices take their kernels from the mixture, so the budget must be this many times its best size.
SPARE_FOR_SLICES = 4
# Settling helps new rows, but spoils the filling of the training rows' own gaps. So at most this
# share of them may have any. On fewer rows than this, it would bring draws too near to them.
MOST_INCOMPLETE, FEWEST_TO_SETTLE = 0.25, 500


class TableFit(NamedTuple):
    """The kernels, and the held-out score of each size, in the table's units."""

    kernels: Density
    size_scores: dict[int, float]


def fit_table(
    table: Table,
    observations: Observations,
    budget: int | None,
    rng: "Generator",
    reporter: ProgressReporter,
    n_threads: int,
) -> TableFit:
    """Fit a table that `read_table` made."""
    n_rows, sample = observations.effective_rows, trial_rows(observations, rng)
    columns = describe_columns(table, observations)
    columns, plan, lead = choose_encoding(columns, sample, n_rows, rng, reporter, n_threads)

    encode = partial(EncodedTable, columns, observations=observations, rng=rng, n_threads=n_threads)
    encoded = encode(plan)
    fit = encoded.search(budget, reporter)
    is_unsure = lead < SAFE_LEAD and _best_size(fit, n_rows) > FAR_LARGER * TRIAL_KERNELS
    if is_unsure and not encoded.is_mixed and not reporter.stopped:
        plain = encode({})
        rival = plain.search(budget, reporter)
        if max(rival.size_scores.values()) > max(fit.size_scores.values()) + LUCK:
            plan, encoded, fit = {}, plain, rival
    best, most = _best_size(fit, n_rows), budget or min(AUTO_CEILING, int(n_rows / 2))
    enough = NOISY_ROWS_EACH * len(columns) if encoded.is_mixed else NOISY_ROWS
    if is_noisy := best > 2 and n_rows <= enough * best:
        fit = _average(fit, partial(encode, plan), best, most, reporter)
    kernels = _assemble(fit, encoded)
    tallies = [column.rest for column in columns]
    kernels = recalibrate(kernels, tallies, sample.rows, n_threads)
    uncut = kernels
    if best * SPARE_FOR_SLICES <= most:
        kernels = slice_heaps(kernels, tallies, sample.rows, most, n_threads)
    is_complete = np.isnan(sample.rows.values).any(axis=1).mean() <= MOST_INCOMPLETE
    if is_complete and kernels is uncut and not budget:
        kernels = condense(kernels, max(MOST_AVERAGED, MOST_GROWTH * best), n_threads)
    may_settle = is_noisy and is_complete and n_rows >= FEWEST_TO_SETTLE
    if may_settle and encoded.is_mixed and not reporter.stopped:
        kernels = _settle(kernels, encode)
    whole = [j for j, field in enumerate(kernels.fields) if field.whole]
    relations = find_relations(observations.rows.values[observations.indices], whole)
    kernels = normalize_kernels(replace(kernels, relations=relations))
    return TableFit(with_gap_rates(kernels, sample.rows, sample.effective_rows), fit.size_scores)


def _best_size(fit: FreeFit, n_rows: float) -> int:
    top = max(fit.size_scores.values())
    return min(size for size, score in fit.size_scores.items() if score >= top - 5 / n_rows)


def _average(
    found: FreeFit,
    encode: Callable[[], EncodedTable],
    best: int,
    budget: int,
    reporter: ProgressReporter,
) -> FreeFit:
    """Average the search's kernels with those of larger mixtures, as far as the budget allows."""
    top, room = max(found.size_scores.values()), budget - len(found.weights)
    if room < best:
        return found
    count = int(np.clip(round(room / (OVERSIZE * best)), 1, MOST_MEMBERS))
    size, members = min(round(OVERSIZE * best), room // count), [found]
    while len(members) <= count and not reporter.stopped:
        members.append(encode().grow(size))
        reporter.report(Progress("averaging", len(members) - 1, size, top), count)
    # The search's kernels may be the average of several mixtures already.
    shares = [np.clip(len(found.weights) / best, 1, 2)] + [1] * (len(members) - 1)
    members, shares = members[::-1], shares[::-1]  # the background stays last
    weights = np.concatenate([s * one.weights for s, one in zip(shares, members, strict=True)])
    return found._replace(
        weights=weights / weights.sum(),
        centers=np.concatenate([one.centers for one in members]),
        covariances=np.concatenate([one.covariances for one in members]),
        probabilities=np.concatenate([one.probabilities for one in members]),
    )


def _settle(kernels: Density, encode: Callable[[Plan], EncodedTable]) -> Density:
    warps = (field.warp for field in kernels.fields)  # as recalibration has left them
    encoded = encode({j: Candidate(warp, 0) for j, warp in enumerate(warps) if warp is not None})
    blocks = [kernels.probabilities[column] for column in encoded.encoding.coded]
    probabilities = np.hstack([kernels.centers[:, :0], *blocks])
    fit = FreeFit(kernels.weights, kernels.centers, kernels.covariances, probabilities, {})
    return _assemble(encoded.settle(fit), encoded)


def _assemble(fit: FreeFit, encoded: EncodedTable) -> Density:
    encoding, rare = encoded.encoding, encoded.encoding.rare
    probabilities = [np.ones((len(fit.weights), 1))] * len(encoding.fields)
    blocks = np.split(fit.probabilities, np.cumsum(encoding.levels), axis=1)
    all_codes = encoded.rows.T[len(encoding.warped) :]
    for column, block, codes in zip(encoding.coded, blocks, all_codes, strict=False):
        # A level or point that was declared but never seen is as rare as a new one.
        unseen = ~np.isin(np.arange(block.shape[1]), codes)
        block = np.where(unseen, rare / max(1, unseen.sum()), np.maximum(block, rare**2))
        probabilities[column] = block / block.sum(axis=1, keepdims=True)
    gaussians = fit.centers, fit.covariances, np.ones_like(fit.centers)
    return Density(
        encoding.fields, np.maximum(fit.weights, 1e-200), *gaussians, tuple(probabilities), rare
    )
