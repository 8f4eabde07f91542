"""Chooses a table's design in stages. Each offers designs, which are kept if they pass `is_better`.

A design is tried by a small, quick fit to some of the rows, which others then validate.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gakde._density.kernels import Kernels, as_joint
from gakde._engine.runtime import in_parallel
from gakde._progress import Progress, ProgressReporter
from gakde._rows.observations import Observations
from gakde._rows.sampling import sample_rows
from gakde._schema.kinds.categories import MAX_LEVELS
from gakde._schema.warp import Warp
from gakde._search.standardized import StandardTable
from gakde._table.field_choice import FieldChoice
from gakde._table.forest_choice import CodedRows
from gakde._table.training import ROUND_STEPS, Design, Trainer
from gakde._typing import Floats, Generator

# A trial has at most this many rows and kernels. Folds are held out until they have so many rows.
TRIAL_ROWS, TRIAL_KERNELS, VALIDATION_ROWS, N_FOLDS = 3_000, 7, 500, 3
# Trials of more cells than this run side by side. Shorter ones spend their time in Python.
LONG_TRIAL = 40_000
# A number may become points if a code predicts its very value in this share of the rows.
PREDICTED_SHARE = 0.3
# A logarithm may make a field's lower tail at most this many times as long as its upper.
MOST_SKEW = 3.0
# A field is tied to the others if they explain this share of its variance, in normal scores.
TIED = 0.8


class Trial(NamedTuple):
    """A design's last fit, and the log-density of each validation row."""

    trainer: Trainer
    scores: Floats


def warps(design: Design, cells: Floats, _: Floats) -> Iterator[Design]:
    """Offer no warp, or a logarithm, to the numbers that others determine; and no warp to all."""
    choices, offered = design.choices, [design.choices]
    tied = _tied(choices, cells)
    for plan in (
        [one.warps.plain if j in tied else one.candidate for j, one in enumerate(choices)],
        [
            one.warps.log if j in tied and _suits_log(one) else one.candidate
            for j, one in enumerate(choices)
        ],
        [one.warps.plain for one in choices],
    ):
        if all(plan != [one.candidate for one in other] for other in offered):
            offered.append(tuple(map(FieldChoice.warped, choices, plan)))
            yield replace(design, choices=offered[-1])


def forest(design: Design, *_: Floats) -> Iterator[Design]:
    """Offer the codes parents."""
    if sum(choice.field.n_codes > 1 for choice in design.choices) > 1:
        yield replace(design, has_forest=True)


def one_hot(design: Design, cells: Floats, _: Floats) -> Iterator[Design]:
    """Offer a hidden parent to each group of three or more flags that are never set together."""
    fields = [choice.field for choice in design.choices]
    flags = [j for j, field in enumerate(fields) if field.warp is None and field.n_codes == 2]
    is_set = np.column_stack([cells[:, :0], *(cells[:, j] == fields[j].points[1] for j in flags)])
    together, groups = np.einsum("ni,nj->ij", is_set, is_set), []
    left = np.flatnonzero(np.diagonal(together)).tolist()
    while left:
        group = [left[0]]
        for flag in left[1:]:
            group += [] if together[flag, group].any() else [flag]
        left = [flag for flag in left if flag not in group]
        groups += [tuple(flags[flag] for flag in group)] if len(group) > 2 else []
    if groups:
        yield replace(design, one_hot=tuple(groups))


def shifts(design: Design, *_: Floats) -> Iterator[Design]:
    """Offer the levels shifts of the numbers."""
    fields = [choice.field for choice in design.choices]
    has_codes, has_numbers = any(f.n_codes > 1 for f in fields), any(f.warp for f in fields)
    if has_codes and has_numbers and sum(not field.is_blank for field in fields) > 1:
        yield replace(design, has_shifts=True)


def lookups(design: Design, cells: Floats, weights: Floats) -> Iterator[Design]:
    """Offer points for each number that a category predicts, as an item does its price."""
    choices = list(design.choices)
    categories = [j for j, one in enumerate(choices) if one.rest is None and one.field.n_codes > 1]
    for j, choice in enumerate(design.choices):
        can_change = not choice.field.declared or choice.field.whole
        if choice.rest is None or not can_change or len(choice.rest) > MAX_LEVELS / 2:
            continue
        if any(_predicted(cells[:, [c, j]], weights) >= PREDICTED_SHARE for c in categories):
            choices[j] = choice.as_points()
    if tuple(choices) != design.choices:
        yield replace(design, choices=tuple(choices), has_forest=True)


def heaps(design: Design, cells: Floats, _: Floats) -> Iterator[Design]:
    """Offer points, which shift the other numbers, for the heaps that a number's warp ignores."""
    choices = tuple(
        choice if choice.candidate.n_parameters > 1 else choice.with_heaps_as_points()
        for choice in design.choices
    )
    if choices != design.choices:
        yield replace(design, choices=choices, has_shifts=True)


def ratings(design: Design, *_: Floats) -> Iterator[Design]:
    """Offer a latent number to each field of a few whole numbers in a row."""
    choices = tuple(choice.as_number() for choice in design.choices)
    if choices != design.choices and len(choices) > 1:
        yield replace(design, choices=choices)


Stage = Callable[[Design, Floats, Floats], Iterator[Design]]
STAGES: Mapping[str, Stage] = {
    stage.__name__: stage for stage in (warps, forest, one_hot, shifts, lookups, heaps, ratings)
}


def is_better(scores: Floats, others: Floats, weights: Floats) -> bool:
    """Say whether validation rows score higher than before, by one standard error of their mean."""
    # Clip the scores of extreme outliers, whose noise would decide the comparison.
    low, middle = np.quantile(np.maximum(others, -1e300), [0.16, 0.5])
    floor = middle - 10 * (middle - low + 1)
    gains, shares = np.maximum(scores, floor) - np.maximum(others, floor), weights / weights.sum()
    mean = float((shares * gains).sum())
    return bool(mean > np.sqrt((shares**2 * (gains - mean) ** 2).sum()))


def choose_design(
    design: Design,
    observations: Observations,
    rng: Generator,
    reporter: ProgressReporter,
    n_threads: int,
) -> Trainer:
    """Run the stages from this design, and return the winner's fit."""
    sample, seed = sample_rows(observations, TRIAL_ROWS, rng), rng.integers(2**63)
    cells, folds = sample.rows.values[sample.indices], sample.assign_folds(N_FOLDS, rng)
    sizes = np.bincount(folds)
    held_out = [folds == f for f in np.flatnonzero(np.cumsum(sizes) - sizes < VALIDATION_ROWS)]
    weights = np.concatenate([sample.weights[rows] for rows in held_out])
    size = int(np.clip(sample.effective_rows / (10 * len(design.choices) + 30), 2, TRIAL_KERNELS))
    is_long = len(cells) * len(design.choices) > LONG_TRIAL

    def run(design: Design) -> Trial:
        scores, same = [], np.random.default_rng(seed)
        for rows in held_out:
            trainer = _small_fit(design, sample.subset(~rows | rows.all()), size, same, n_threads)
            scores.append(_log_probabilities(trainer, cells[rows], n_threads))
        # The warps have seen the validation rows. Their optimism is about a nat a parameter.
        n_parameters = sum(choice.candidate.n_parameters for choice in design.choices)
        return Trial(trainer, np.concatenate(scores) - n_parameters / observations.effective_rows)

    best, n_trials = None, 0
    for stage in STAGES.values():
        if reporter.stopped:
            break
        offered = list(stage(best.trainer.design if best else design, cells, sample.weights))
        offered = [design, *offered] if offered and not best else offered
        for trial in in_parallel(run, offered, n_threads if is_long else 1):
            if reporter.stopped:
                break
            if not best or is_better(trial.scores, best.scores, weights):
                best = trial
            n_trials, score = n_trials + 1, float(np.average(trial.scores, weights=weights))
            reporter.report(Progress("warps", n_trials, size, score), len(STAGES) + 2)
    return best.trainer if best else _small_fit(design, sample, size, rng, n_threads)


def _small_fit(
    design: Design, observations: Observations, size: int, rng: Generator, n_threads: int
) -> Trainer:
    """Fit the structure first, so that kernels are not spent on what it explains."""
    trainer = Trainer(design, observations, rng, n_threads)
    if trainer.is_constant:
        return trainer
    data = trainer.standardized()
    one = data.everything.improve(data.in_standard_units(trainer.kernels), ROUND_STEPS - 1, held=1)
    if design.has_shifts or design.one_hot:
        trainer.take_kernels(one, data)
        data, one = trainer.refit_structure(forest=bool(design.one_hot))
        one = data.everything.improve(one, 1, held=1)
    trainer.refit_kernels(data, data.everything.improve(_scattered(one, data, size), 2, held=1))
    trainer.run_round(forest=True)
    return trainer


def _scattered(one: Kernels, data: StandardTable, size: int) -> Kernels:
    """Return copies of one kernel, each moved halfway to a row. Every design gets the same rows.

    This costs a fraction of growing them by splits.
    """
    rows, d = data.real, data.real.n_features
    lots = np.random.default_rng(0).random(data.rows.numbers.max() + 1)[data.rows.numbers]
    seeds = rows.values[np.argsort(lots)[:size]]
    kernels = one.take(np.zeros(len(seeds), np.intp)).normalized()
    kernels.centers[:] += np.nan_to_num(seeds[:, :d] - kernels.centers) / 2
    lengths = np.array([height * width for height, width in rows.shapes], np.intp)
    kernel, code = np.nonzero(~np.isnan(seeds[:, d:]))
    entries = (np.cumsum(lengths) - lengths)[code] + seeds[kernel, d + code].astype(np.intp)
    kernels.probabilities[kernel, entries] *= 2
    return kernels._replace(probabilities=as_joint(kernels.probabilities, rows.shapes))


def _log_probabilities(trainer: Trainer, cells: Floats, n_threads: int) -> Floats:
    """Score rows so that a real number compares with a point: by the probability of its step."""
    scores = trainer.density().logpdf(cells, n_threads)
    for choice, own in zip(trainer.design.choices, cells.T, strict=True):
        if choice.rest is not None and not choice.field.whole:
            is_number = ~np.isnan(own) & ~np.isin(own, choice.field.points)
            scores += is_number * np.log(choice.field.step or 1e-6 * choice.rest.spread or 1)
    return scores


def _tied(choices: Sequence[FieldChoice], cells: Floats) -> set[int]:
    numbers, log_warps = cells.copy(), {}
    for j, choice in enumerate(choices):
        if (warp := choice.warped(choice.warps.log).field.warp) and not choice.field.period:
            numbers[np.isin(cells[:, j], choice.field.points), j] = np.nan
            log_warps[j] = warp
    return find_tied(log_warps, numbers) if log_warps else set()


def _suits_log(choice: FieldChoice) -> bool:
    """Say whether the logarithm leaves the field fairly symmetric. If not, draws overshoot."""
    assert choice.rest is not None
    low, middle, high = choice.warps.log.warp.forward(choice.rest.quantile([0.05, 0.5, 0.95]))
    return bool(middle - low <= MOST_SKEW * (high - middle))


def _predicted(pairs: Floats, weights: Floats) -> float:
    """Return the share of rows whose second cell the other rows predict from their first."""
    seen = ~np.isnan(pairs).any(axis=1)
    if not seen.any():
        return 0.0
    codes = np.column_stack([np.unique(one, return_inverse=True)[1] for one in pairs[seen].T])
    rows = CodedRows(codes, codes.max(axis=0) + 1, np.ones(len(codes)), 0 * codes[:, 0])
    counts = rows.counts(0, 1)[0]
    # A value that is common in every level is predicted by none of them.
    usual = counts.sum(axis=0).max()
    hits = np.maximum(counts.max(axis=1) - 1, 0).sum() - usual
    return float(hits / max(len(codes) - len(counts) - usual, 1))


def find_tied(log_warps: Mapping[int, Warp], cells: Floats) -> set[int]:
    """Return the fields that others explain: as they are, as logarithms, or as normal scores."""
    from scipy.special import ndtri

    columns = np.array(list(log_warps))
    values = cells[:, columns]
    seen = ~np.isnan(values)
    ranks = values.argsort(axis=0, kind="stable").argsort(axis=0)
    scores = np.where(seen, ndtri((ranks + 1) / (seen.sum(axis=0) + 1)), 0)
    # Each pair is measured on the rows that have both.
    squares = np.einsum("ni,nj->ij", scores**2, seen)
    products = np.einsum("ni,nj->ij", scores, scores)
    tied = _is_explained(products / (np.sqrt(squares * squares.T) + 1e-9))

    # That is too rough for a close relation, which shows on complete rows, less the few odd ones.
    common = seen.mean(axis=0) > 0.5
    plain = values[:, common][seen[:, common].all(axis=1)]
    if common.sum() > 1 and len(plain) > 10 * common.sum():
        warps = [log_warps[column] for column in columns[common]]
        logs = np.column_stack([warp.forward(x) for warp, x in zip(warps, plain.T, strict=True)])
        for rows in (plain, logs):
            for _ in range(3):
                rows = rows - rows.mean(axis=0)
                rows /= np.linalg.norm(rows, axis=0) + 1e-300
                correlations = np.einsum("ni,nj->ij", rows, rows)
                leverages = (np.linalg.qr(rows)[0] ** 2).sum(axis=1)
                rows = rows[leverages <= np.quantile(leverages, 0.97)]
            tied[common] |= _is_explained(correlations) & (np.diagonal(correlations) > 0.5)
    return set(columns[tied].tolist())


def _is_explained(correlations: Floats) -> NDArray[np.bool_]:
    values, vectors = np.linalg.eigh(correlations)
    return np.asarray((vectors**2 / np.maximum(values, 1e-6)).sum(axis=1) > 1 / (1 - TIED))
