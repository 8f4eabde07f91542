"""`KernelMixture`'s answers for many rows, beside closed forms."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import random_mixture
from scipy import stats

from gakde import KernelMixture

NAMES = ["a", "b", "c", "d"]


def gappy_rows(mixture, rng, n, share=0.3):
    rows = mixture.sample(n, rng)
    rows[rng.random(rows.shape) < share] = np.nan
    return rows


def given_the_rest(mixture, row, column):
    """Condition on the row's other cells, the slow way."""
    known = {j: value for j, value in enumerate(row) if j != column and not np.isnan(value)}
    place = sum(j not in known for j in range(column))
    return (mixture.condition(known) if known else mixture).marginal(place)


def gaussian_kl(first, second):
    ratio = np.linalg.solve(second.covariance, first.covariance)
    shift = first.mean - second.mean
    distance = shift @ np.linalg.solve(second.covariance, shift)
    return (np.trace(ratio) - len(ratio) + distance - np.linalg.slogdet(ratio)[1]) / 2


@pytest.fixture(params=[False, True], ids=["own", "shared"])
def mixture(request, rng):
    return random_mixture(rng, 11, 4, shared=request.param, names=NAMES)


def test_marginalized_scores_are_those_of_the_marginals(mixture, rng):
    rows = gappy_rows(mixture, rng, 40, 0.5)
    seen = [np.flatnonzero(~np.isnan(row)) for row in rows]
    wanted = [
        mixture.marginal(own).logpdf(row[None, own])[0] if len(own) else 0
        for row, own in zip(rows, seen, strict=True)
    ]
    assert_allclose(mixture.logpdf(rows, missing="marginalize"), wanted, atol=1e-12)
    assert_allclose(mixture.pdf(rows[0], missing="marginalize"), np.exp(wanted[0]))
    assert_array_equal(np.isnan(mixture.logpdf(rows)), np.isnan(rows).any(axis=1))
    with pytest.raises(ValueError, match=r"missing must be.*marginalize"):
        mixture.logpdf(rows, missing="drop")


def test_predictive_is_the_conditional_of_each_row(mixture, rng):
    rows, y, q = gappy_rows(mixture, rng, 25), rng.normal(size=25), [1e-9, 0.05, 0.5, 0.95]
    found, wanted = mixture.predictive(rows, "c"), [given_the_rest(mixture, r, 2) for r in rows]
    assert_allclose(found.mean, [one.mean[0] for one in wanted], atol=1e-12)
    for name in ("cdf", "logpdf"):
        slow = [getattr(one, name)(value) for one, value in zip(wanted, y, strict=True)]
        assert_allclose(getattr(found, name)(y), slow, rtol=1e-10)
    reached = [one.cdf(row) for one, row in zip(wanted, found.ppf(q), strict=True)]
    assert_allclose(reached, np.tile(q, (25, 1)), rtol=1e-10)


def test_predictive_draws_follow_its_cdf(mixture, rng):
    found = mixture.predictive(gappy_rows(mixture, rng, 50), 1)
    draws = found.sample(100, 0)
    assert stats.kstest(found.cdf(draws).ravel(), "uniform").pvalue > 0.01
    assert_array_equal(draws, found.sample(100, random_state=0))


def test_predictive_shapes(mixture):
    many, one, none = (mixture.predictive(np.zeros(s), 0) for s in [(5, 4), (4,), (0, 4)])
    assert (
        many.mean.shape == many.ppf(0.5).shape == many.cdf(0).shape == many.sample().shape == (5,)
    )
    assert many.ppf([0.5]).shape == many.sample(1).shape == (5, 1)
    assert many.logpdf([[1, 2, 3]]).shape == many.cdf(np.ones((5, 3))).shape == (5, 3)
    assert all(isinstance(v, float) for v in (one.mean, one.ppf(0.5), one.cdf(0), one.sample()))
    assert one.cdf([1, 2, 3]).shape == (3,)
    assert none.ppf([0.1, 0.9]).shape == (0, 2)
    assert none.mean.shape == none.logpdf([]).shape == (0,)
    assert mixture.predictive(np.zeros((2, 3, 4)), 0).ppf([0.1, 0.9]).shape == (2, 3, 2)
    assert_array_equal(one.ppf([0, 1, np.nan]), [-np.inf, np.inf, np.nan])
    assert_array_equal(one.cdf([-np.inf, np.inf, np.nan]), [0, 1, np.nan])


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_frames_go_by_name_and_may_lack_the_predicted_column(mixture, rng, library):
    rows = gappy_rows(mixture, rng, 20)
    make = pytest.importorskip(library).DataFrame
    frame = make({name: rows[:, NAMES.index(name)] for name in "dbac"})
    wanted = mixture.predictive(rows, 1).ppf(0.3)
    assert_array_equal(mixture.predictive(frame[["d", "a", "c"]], "b").ppf(0.3), wanted)
    assert_array_equal(mixture.explain(frame), mixture.explain(rows))
    filled = mixture.impute(frame)
    assert type(filled) is type(frame)
    assert list(filled.columns) == list("dbac")
    assert_array_equal(filled[NAMES].to_numpy(), mixture.impute(rows))


def test_the_predicted_cell_is_ignored_and_the_rows_are_copied(mixture):
    rows = np.array([[0, 1, 0, 0], [0, np.inf, 0, 0], [np.inf, 0, 0, 0], [1e200, 0, 0, 0]])
    found = mixture.predictive(rows, 1)
    rows[:] = 3
    wanted = mixture.predictive([0, None, 0, 0], 1)
    assert_array_equal(found.ppf(0.2), [wanted.ppf(0.2)] * 2 + [np.nan] * 2)
    assert_array_equal(found.mean, [wanted.mean] * 2 + [np.nan] * 2)
    assert_array_equal(found.cdf(0), [wanted.cdf(0)] * 2 + [np.nan] * 2)


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (lambda m: m.predictive(np.zeros((5, 4)), "z"), "unknown column 'z'"),
        (lambda m: m.predictive(np.zeros((5, 4)), [0, 1]), "one column"),
        (lambda m: m.predictive(np.zeros((5, 3)), 0), "3 features, but KernelMixture"),
        (lambda m: m.predictive(np.zeros((5, 4)), 0).ppf(95), r"q must be in \[0, 1\]"),
        (lambda m: m.predictive(np.zeros((5, 4)), 0).cdf([1, 2]), r"shape \(1, m\)"),
        (lambda m: m.predictive(np.zeros((5, 4)), 0).probabilities, "'a' holds numbers"),
        (lambda m: m.impute(np.zeros(4), draw="yes"), "True or False"),
        (lambda m: m.kl(np.zeros(4)), "must be a KernelMixture"),
        (lambda m: m.kl(m.marginal([0, 1])), r"has the columns \['a', 'b'\]"),
        (lambda m: m.kl(KernelMixture([[0]], [1], [[1]])), "has 1 features"),
    ],
)
def test_mistakes_are_named(rng, query, message):
    with pytest.raises(ValueError, match=message):
        query(random_mixture(rng, 2, 4, names=NAMES))


def test_impute_gives_conditional_means_and_keeps_the_rest(mixture, rng):
    rows = gappy_rows(mixture, rng, 20)
    before, filled, gaps = rows.copy(), mixture.impute(rows), np.isnan(rows)
    wanted = [given_the_rest(mixture, rows[i], j).mean[0] for i, j in np.argwhere(gaps)]
    assert_allclose(filled[gaps], wanted, atol=1e-12)
    assert_array_equal(filled[~gaps], rows[~gaps])
    assert_array_equal(rows, before)
    assert mixture.impute(rows.astype(np.float32)).dtype == np.float32
    assert list(mixture.impute({"a": 1.0, "b": None, "c": 0, "d": 0})) == NAMES
    assert mixture.impute([np.inf, None, 0, 0]) == [np.inf, None, 0, 0]


def test_impute_draws_the_gaps_jointly(mixture):
    draws = mixture.impute(
        np.tile([np.nan, 0.5, np.nan, np.nan], (20000, 1)), draw=True, random_state=0
    )
    wanted = mixture.condition({"b": 0.5})
    assert (draws[:, 1] == 0.5).all()
    assert_allclose(draws[:, [0, 2, 3]].mean(axis=0), wanted.mean, atol=0.03)
    assert_allclose(np.cov(draws[:, [0, 2, 3]].T), wanted.covariance, atol=0.04)


def test_surprise_under_one_kernel_is_a_chi_square_tail(rng):
    kernel = random_mixture(rng, 1, 4)
    rows = 2 * gappy_rows(kernel, rng, 15)
    wanted = np.zeros(rows.shape)
    for i, j in np.argwhere(~np.isnan(rows)):
        one = given_the_rest(kernel, rows[i], j)
        wanted[i, j] = -stats.chi2.logsf((rows[i, j] - one.mean[0]) ** 2 / one.covariance[0, 0], 3)
    assert_allclose(kernel.explain(rows), wanted, atol=1e-9)
    assert kernel.explain(rows[0]).shape == (4,)
    assert kernel.explain(rows[:0]).shape == (0, 4)


def test_a_value_between_two_modes_is_surprising():
    modes = KernelMixture([[-6, 0], [6, 0]], [1, 1], np.eye(2))
    assert modes.explain([0, 3])[0] > 4 * modes.explain([0, 3])[1]


@pytest.mark.parametrize("wild", [-999, 1e30, 1e200, np.inf])
def test_a_wild_cell_is_the_oddest(mixture, wild):
    surprises = mixture.explain([0, 0, wild, 0])
    assert surprises.argmax() == 2
    assert np.isfinite(surprises[[0, 1, 3]]).all()


def test_a_shifted_cell_is_found_among_clusters(rng):
    kernels = random_mixture(rng, 6, 6)
    mixture = KernelMixture(3 * kernels.centers, kernels.weights, kernels.covariances)
    rows, columns = mixture.sample(1000, rng), rng.integers(6, size=1000)
    for j in range(6):
        low, high = mixture.predictive(rows[columns == j], j).ppf(stats.norm.cdf([-1, 1])).T
        rows[columns == j, j] += 3 * (high - low) * rng.choice([-1, 1], len(low))
    assert (mixture.explain(rows).argmax(axis=1) == columns).mean() > 0.95


def test_a_large_surprise_is_rare(mixture, rng):
    surprises = mixture.explain(mixture.sample(3000, rng))
    assert all(0 < (surprises > s).mean() < np.exp(-s) for s in (1, 2, 4))


def test_answers_follow_a_change_of_units(mixture, rng):
    scales, offsets = np.array([1e-60, 1e60, 3, 1]), np.array([0, 0, 1e6, -5])
    rows, other = gappy_rows(mixture, rng, 30), random_mixture(rng, 3, 4)

    def moved(m):
        covariances = m.covariances * np.outer(scales, scales)
        return KernelMixture(m.centers * scales + offsets, m.weights, covariances)

    new, new_rows = moved(mixture), rows * scales + offsets
    assert_allclose(new.explain(new_rows), mixture.explain(rows), atol=1e-6)
    assert_allclose((new.impute(new_rows) - offsets) / scales, mixture.impute(rows), atol=1e-8)
    for j in range(4):
        found = (new.predictive(new_rows, j).ppf([0.1, 0.9]) - offsets[j]) / scales[j]
        assert_allclose(found, mixture.predictive(rows, j).ppf([0.1, 0.9]), atol=1e-8)
    assert_allclose(new.kl(moved(other)), mixture.kl(other), rtol=1e-6)


@pytest.mark.parametrize("shift", [1e-3, 1, 50])
def test_kl_of_two_gaussians_is_within_its_error(rng, shift):
    first = random_mixture(rng, 1, 3)
    second = KernelMixture(first.centers + shift, [1], first.covariances * (1 + shift / 2))
    value, error = first.kl(second, return_error=True)
    assert abs(value - gaussian_kl(first, second)) < 4 * error <= 0.016 * value


def test_kl_is_repeatable_matches_names_and_is_zero_for_one_model(rng):
    first, second = (random_mixture(rng, 3, 4, names=NAMES) for _ in range(2))
    assert type(first.kl(second)) is float
    assert first.kl(second) == pytest.approx(first.kl(second.marginal(list("cadb"))), rel=1e-12)
    assert first.kl(first) == 0


def test_kl_finds_a_light_kernel_far_away():
    normal = KernelMixture([[0]], [1], [[1]])
    with_outliers = KernelMixture([[0], [1e4]], [1 - 1e-7, 1e-7], [[1]])
    assert with_outliers.kl(normal) == pytest.approx(1e-7 * 1e8 / 2, rel=0.02)


def test_memory_does_not_grow_with_rows_times_kernels(rng):
    mixture, rows = random_mixture(rng, 256, 2), rng.normal(size=(20_000, 2))
    rows[:, 0] = np.nan
    for query in (lambda x: mixture.predictive(x, 0).ppf(0.1), mixture.impute):
        tracemalloc.start()
        query(rows)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 25e6  # one value for each row and kernel would take 41 MB
