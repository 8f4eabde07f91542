"""Rows score the same by their pattern's marginals as by solving for their gaps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import log_kernels, random_mixture
from scipy.special import logsumexp

from gakde._engine import patterns
from gakde._engine.scorer import Scorer


def score(scorer, x, n_threads=1):
    with np.errstate(all="raise"):
        return scorer.logpdf(x, n_threads, marginalize=True)


def oracle(centers, weights, covariances, tables, row):
    seen = np.flatnonzero(~np.isnan(row[: centers.shape[1]]))
    logs = np.log(weights)
    if len(seen):
        parts = centers[:, seen], weights, covariances[:, seen][:, :, seen]
        logs = log_kernels(*parts, row[None, seen])[0]
    for table, code in zip(tables, row[centers.shape[1] :], strict=True):
        logs = logs + (0 if np.isnan(code) else np.log(table[:, int(code)]))
    return logsumexp(logs)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(
    ("k", "d", "levels"), [(1, 1, []), (9, 0, [3, 2]), (5, 3, [1, 40]), (8, 4, []), (19, 9, [2])]
)
def test_scores_match_the_oracle_whatever_the_batch(rng, k, d, levels):
    base = random_mixture(rng, k, max(d, 1))
    gaussians = base.centers[:, :d], base.weights, base.covariances[:, :d, :d]
    tables = [rng.uniform(0.01, 3, (k, n)) for n in levels]
    scorer = Scorer(*gaussians, np.hstack([np.empty((k, 0)), *tables]), levels, np.zeros((k, d)))
    x = np.column_stack(
        [base.sample(150, rng)[:, :d], *(rng.integers(n, size=150) for n in levels)]
    )
    x = np.where(rng.random(x.shape) < 0.15, np.nan, x)
    x[0], x[1:5, :d] = np.nan, 1e4

    quick = np.empty(len(x))
    scorer._patterns.logpdf(x, quick, 1)
    assert np.isfinite(quick).mean() > 0.7
    scores = score(scorer, x)
    assert scores[0] == 0
    assert_allclose(scores, [oracle(*gaussians, tables, row) for row in x], rtol=1e-11, atol=1e-12)
    assert_array_equal(scores, [scorer.marginal_logpdf(row) for row in x])
    assert_array_equal(score(scorer, np.asfortranarray(np.tile(x, (40, 1))), 3)[-150:], scores)


@pytest.mark.parametrize("d", [patterns.MOST_FEATURES, patterns.MOST_FEATURES + 1])
def test_a_gap_in_the_last_of_many_numbers_and_an_infinite_one(rng, d):
    base = random_mixture(rng, 3, d)
    gaussians = base.centers, base.weights, base.covariances
    scorer = Scorer(*gaussians, gap_probabilities=np.tile(np.arange(d) == d - 1, (3, 1)) * 0.5)
    x = base.sample(3, rng)
    x[0, -1], x[1, 0] = np.nan, np.inf
    wanted = [oracle(*gaussians, [], x[0]), -np.inf, oracle(*gaussians, [], x[2])]
    assert_allclose(score(scorer, x), wanted, rtol=1e-11)


def test_the_likeliest_patterns_are_those_that_go_together_in_a_kernel():
    gap_probabilities = np.array([[0.9, 0.9, 0, 0], [0, 0, 0.9, 0.9]])
    assert patterns._likeliest(np.ones(2), gap_probabilities, 2).tolist() == [0b0011, 0b1100]
