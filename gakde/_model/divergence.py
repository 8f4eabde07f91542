"""How two mixtures differ: the squared error, and Kullback and Leibler's divergence.

KL(p, q) is the integral of p log(p / q) - p + q, which is nowhere negative. Rows are drawn from
both models, so no ratio can be large, and the relative error is small for near models too.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from gakde._density.density import Density
from gakde._density.factors import scorer_of
from gakde._density.folded import Folded
from gakde._density.imputation import draw_cells
from gakde._density.kernels import Kernels
from gakde._engine.runtime import thread_count
from gakde._model.quasi_monte_carlo import EQUAL_PART
from gakde._schema.kinds.categories import CategoryColumn
from gakde._typing import Floats, Generator
from gakde.columns import Category

# For a field, its column in each of the two models, which knows any pooled labels.
Labels: TypeAlias = Mapping[int, tuple[CategoryColumn, CategoryColumn]]

# Each round draws this many rows from each model, until the standard error is small enough.
ROUND_ROWS, MOST_ROUNDS, RELATIVE_ERROR = 1 << 13, 32, 0.003


def kl(first: Density, second: Density, labels: Labels) -> tuple[float, float]:
    """Return KL(first, second), and its standard error."""
    pairs = [(one, _leveled(one)) for one in (first, second)]
    rng, total, variance = np.random.default_rng(0), 0.0, 0.0
    sides = labels, {field: pair[::-1] for field, pair in labels.items()}
    with np.errstate(all="ignore"):
        for n_rounds in range(1, MOST_ROUNDS + 1):  # noqa: B007
            for side in (0, 1):
                own, other = pairs[side], pairs[1 - side]
                cells = draw_cells(own[1], ROUND_ROWS, rng)
                logs = [one.logpdf(cells, thread_count(None)) for one in own]
                other_logs = _foreign_logpdf(own[0], other, cells, sides[side], rng)
                drawn = np.logaddexp(logs[1], other_logs[1])
                p, q = (other_logs[0], logs[0]) if side else (logs[0], other_logs[0])
                terms = _integrand(p - drawn, q - drawn)
                if not np.isfinite(terms.mean()):
                    return math.inf, 0.0
                total, variance = total + terms.mean(), variance + terms.var() / ROUND_ROWS
            if math.sqrt(variance) <= RELATIVE_ERROR * total + 1e-15:
                break
    return float(total / n_rounds), math.sqrt(variance) / n_rounds


def _leveled(density: Density) -> Density:
    """Give light kernels more of the draws, as one may hold most of the divergence."""
    if isinstance(density, Folded):  # its light kernels are images, which are never drawn
        return density
    weights = density.kernels.weights
    weights = (1 - EQUAL_PART) * weights + EQUAL_PART * (weights > 0) / np.count_nonzero(weights)
    return replace(density, kernels=density.kernels._replace(weights=weights))


def _integrand(log_p: Floats, log_q: Floats) -> Floats:
    p, q, log_ratios = np.exp(log_p), np.exp(log_q), log_p - log_q
    near = p * (log_ratios + np.expm1(-log_ratios))
    terms = np.where(log_ratios < -1, np.where(p > 0, p * (log_ratios - 1), 0) + q, near)
    return np.where(np.isneginf(log_p) & np.isneginf(log_q), 0, np.maximum(terms, 0))


def _foreign_logpdf(
    source: Density,
    models: tuple[Density, ...],
    cells: Floats,
    labels: Labels,
    rng: Generator,
) -> list[Floats]:
    """Score rows that were drawn from `source`, under models that have the same other fields."""
    given, logs, target = cells.copy(), np.zeros(len(cells)), models[0]
    for column, (own, field) in enumerate(zip(source.fields, target.fields, strict=True)):
        drawn = cells[:, column]
        if isinstance(own.kind, Category) and isinstance(field.kind, Category):
            plain = CategoryColumn(kind=own.kind), CategoryColumn(kind=field.kind)
            ours, theirs = labels.get(column, plain)
            values = ours.decode(drawn[:, None], rng)
            matched = theirs.matching(ours, values)
            given[:, column] = theirs.encode(matched)[:, 0]
            # Only the ratio of the two densities counts, so the source's share comes off here.
            logs += theirs.log_shares(matched) - ours.log_shares(values)
        elif not own.whole and len(own.points) + len(field.points):
            # A probability cannot be compared with a density. What the target lacks is to it as
            # a new level is, with the rare probability, and then spread as in the source.
            is_point, is_known = np.isin(drawn, own.points), np.isin(drawn, field.points)
            is_new = np.where(is_point, ~is_known, is_known | (field.warp is None))
            given[is_new, column] = np.nan
            logs[is_new] += math.log(target.encoder.rare)
            if (spread := is_new & ~is_point).any():
                logs[spread] += source.select([column]).logpdf(drawn[spread, None], 1)
    return [logs + model.logpdf(given, thread_count(None)) for model in models]


def ise(first: Kernels, second: Kernels) -> float:
    """Return the integral of the squared difference."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        total = _overlap(first, first) - 2 * _overlap(first, second) + _overlap(second, second)
    if not np.isfinite(total):
        raise ValueError("The densities are too high for float64. Use smaller units.")
    return max(0.0, total)


def _overlap(first: Kernels, second: Kernels) -> float:
    """Integrate the product: each pair of kernels gives N(c_i - c_j; H_i + H_j)."""
    if len(second.covariances) > len(first.covariances):
        return _overlap(second, first)
    n_groups, n_features = second.covariances.shape[:2]
    centers = second.centers.reshape(n_groups, -1, n_features)
    weights = second.weights.reshape(n_groups, -1)
    total = 0.0
    for group, covariance in enumerate(second.covariances):
        widened = first._replace(covariances=first.covariances + covariance)
        scores = scorer_of(widened).logpdf(centers[group])
        total += float((weights[group] * np.exp(scores)).sum())
    return total
