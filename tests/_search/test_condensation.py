"""`KernelMixture.compress`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import random_mixture

from gakde import GAKDE, KernelMixture, datasets, merge
from gakde._engine import clusters
from gakde._search.matching import Probes, _Loss


@pytest.mark.parametrize(
    ("d", "size", "shared"), [(1, 3, False), (3, 1, False), (3, 6, True), (12, 4, False)]
)
def test_the_mean_and_covariance_are_kept(rng, d, size, shared):
    mixture = random_mixture(rng, 30, d, shared=shared)
    small = mixture.compress(size)
    assert small.n_kernels <= size
    assert_allclose(small.mean, mixture.mean, atol=1e-10)
    assert_allclose(small.covariance, mixture.covariance, atol=1e-10)


def test_every_call_gives_the_same_bits_on_any_threads(rng, monkeypatch):
    mixture, results = random_mixture(rng, 40, 3), []
    for n_threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", n_threads)
        results.append(mixture.compress(5))
    for name in ("weights", "centers", "covariances"):
        assert_array_equal(*(getattr(result, name) for result in results))


@pytest.mark.parametrize("size", [3, 8, 9])
def test_the_names_stay_and_the_threshold_goes(rng, size):
    one = random_mixture(rng, 8, 2)
    mixture = KernelMixture(one.centers, one.weights, one.covariances, ["a", "b"], threshold=-3.0)
    small = mixture.compress(size)
    assert (small.feature_names, small.threshold) == (("a", "b"), None)
    assert small.n_kernels == min(size, 8)


def test_copies_of_kernels_compress_without_loss(rng):
    mixture = random_mixture(rng, 5, 4)
    assert mixture.kl(merge([mixture] * 3).compress(5)) < 1e-4


@pytest.mark.parametrize("size", [2, 4, 8])
def test_it_is_about_as_good_as_a_direct_fit_of_that_size(size):
    truth = datasets.quadrimodal()
    X = truth.sample(3000, 0)
    large, direct = (
        GAKDE(b, centers="free", n_generations=5, random_state=0).fit(X) for b in (40, size)
    )
    assert truth.kl(large.mixture_.compress(size)) < truth.kl(direct.mixture_) + 0.02


@pytest.mark.parametrize(("unit", "offset"), [(1e-30, 0), (1e30, 0), (1, 1e9)])
def test_units_and_offsets_hardly_matter(rng, unit, offset):
    one = random_mixture(rng, 20, 2)
    moved = KernelMixture(offset + unit * one.centers, one.weights, unit**2 * one.covariances)
    assert moved.kl(moved.compress(3)) == pytest.approx(one.kl(one.compress(3)), abs=0.005)


def test_a_light_far_kernel_survives(rng):
    body = random_mixture(rng, 20, 2)
    far = KernelMixture([[50.0, 50.0]], [1], np.eye(2))
    small = merge([body, far], [1, 1e-3]).compress(5)
    assert small.probability(40, None) == pytest.approx(1e-3, rel=0.1)


@pytest.mark.parametrize("size", [0, -1, 2.5, "3", None, True])
def test_a_bad_size_is_refused(rng, size):
    with pytest.raises(ValueError, match="n_kernels"):
        random_mixture(rng, 4, 2).compress(size)


def test_a_kernel_on_each_of_many_rows_can_be_compressed(rng):
    centers = rng.normal(size=(6000, 2)) + 8 * rng.integers(2, size=(6000, 1))
    large = KernelMixture(centers, np.ones(6000), 0.1 * np.eye(2))
    small = large.compress(2)
    assert_allclose(small.covariance, large.covariance, atol=1e-10)
    assert KernelMixture([[0, 0], [8, 8]], [1, 1], 1.1 * np.eye(2)).kl(small) < 0.004


def test_kernels_that_get_no_draws_do_no_harm(rng):
    one = KernelMixture([[0, 1]], [1], np.eye(2))
    assert one.kl(merge([one] * 50).compress(3)) < 1e-6
    faded = KernelMixture(9 * rng.normal(size=(5, 2)), [1e-300, 1e-200, 1e-20, 1, 1], np.eye(2))
    assert faded.kl(faded.compress(4)) < 1e-6


def misses(exact, small, tolerance):
    """Return the share of fresh draws on which the log-densities differ by more."""
    draws = exact.sample(10_000, 1)
    return np.mean(np.abs(exact.logpdf(draws) - small.logpdf(draws)) > tolerance)


def kde_of(rng, n_rows, d):
    rows = rng.gamma(3, size=(n_rows, d)) + 4 * rng.integers(2, size=(n_rows, 1))
    return GAKDE(bandwidth="scott", tolerance=0).fit(rows).mixture_


def test_the_error_falls_with_the_size(rng):
    exact = kde_of(rng, 1500, 2)
    draws = exact.sample(5000, 1)
    errors = [np.std(exact.logpdf(draws) - exact.compress(k).logpdf(draws)) for k in (40, 120, 360)]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]


@pytest.mark.parametrize(("d", "tolerance", "most"), [(1, 1e-4, 80), (2, 0.1, 60), (3, 0.03, 800)])
def test_a_tolerance_is_met_by_few_kernels_with_the_same_moments(rng, d, tolerance, most):
    exact = kde_of(rng, 3000, d)
    small = exact.compress(tolerance=tolerance)
    assert small.n_kernels <= most
    assert misses(exact, small, tolerance) <= 0.01
    assert_allclose(small.mean, exact.mean, atol=1e-10)
    assert_allclose(small.covariance, exact.covariance, atol=1e-10)


def test_kernels_of_many_shapes_meet_a_tolerance(rng):
    shards = [kde_of(rng, 400, 2).compress(tolerance=0.05) for _ in range(4)]
    joined = merge(shards)
    small = joined.compress(tolerance=0.05)
    assert small.n_kernels < 0.6 * joined.n_kernels
    assert misses(joined, small, 0.05) <= 0.01


def test_many_kernels_on_one_centre_are_grouped_by_their_widths(rng):
    variances = np.exp(rng.uniform(-6, 6, 1500))
    exact = KernelMixture(np.zeros((1500, 1)), np.ones(1500), variances[:, None, None])
    small = exact.compress(tolerance=0.01)
    assert small.n_kernels <= 15
    assert misses(exact, small, 0.01) <= 0.01


def test_a_tolerance_finds_copies_and_keeps_what_differs(rng):
    mixture = random_mixture(rng, 5, 12)
    assert merge([mixture] * 3).compress(tolerance=1e-6).n_kernels == 5
    for tolerance in (0, 1e-6):
        assert_array_equal(mixture.compress(tolerance=tolerance).centers, mixture.centers)


def test_the_size_is_a_ceiling_on_a_tolerance(rng):
    exact = kde_of(rng, 500, 1)
    assert exact.compress(3, tolerance=1e-3).n_kernels == 3
    assert exact.compress(400, tolerance=0.01).n_kernels < 30


@pytest.mark.parametrize("tolerance", [-0.1, np.nan, np.inf, "0.1", True])
def test_a_bad_tolerance_is_refused(rng, tolerance):
    with pytest.raises(ValueError, match="tolerance must"):
        random_mixture(rng, 4, 2).compress(tolerance=tolerance)


def test_the_steps_of_k_means_match_numpy(rng):
    points, weights, centers = rng.normal(size=(300, 3)), rng.random(300), rng.normal(size=(9, 3))
    gaps = ((centers[:, None] - centers) ** 2).sum(axis=2)
    labels = rng.integers(9, size=300).astype(np.intp)
    clusters.reassign(points, centers, np.argsort(gaps), np.sort(gaps), labels)
    assert_array_equal(labels, ((points[:, None] - centers) ** 2).sum(axis=2).argmin(axis=1))
    totals, means, covariances = clusters.moments(points, weights, labels, 10)
    assert_allclose(totals, np.bincount(labels, weights, 10))
    for k in np.unique(labels):
        own, own_weights = points[labels == k], weights[labels == k]
        assert_allclose(means[k], np.average(own, axis=0, weights=own_weights))
        assert_allclose(covariances[k], np.cov(own.T, aweights=own_weights, ddof=0), atol=1e-12)


def test_the_loss_of_matching_has_the_gradient_of_its_values(rng, instruction_set):
    start, points = random_mixture(rng, 4, 2), 2 * rng.normal(size=(200, 2))
    probes = Probes(points, rng.random(200), start.logpdf(points) + rng.normal(size=200))
    loss = _Loss(start._kernels, probes, 1e-12, 1)
    changes, direction = 0.1 * rng.normal(size=(2, 4, 6))
    rise = loss(changes + 1e-5 * direction)[0] - loss(changes - 1e-5 * direction)[0]
    assert rise / 2e-5 == pytest.approx((loss(changes)[1] * direction).sum(), rel=1e-5)


def test_a_bounded_mixture_keeps_its_bounds_and_meets_the_tolerance(rng):
    rows = np.column_stack([rng.random(1000), rng.exponential(size=1000)])
    exact = KernelMixture(rows, np.ones(1000), np.diag([0.01, 0.1]), bounds=[(0, 1), (0, None)])
    small = exact.compress(tolerance=0.02)
    assert small.bounds == exact.bounds
    assert small.n_kernels < exact.n_kernels / 5
    assert misses(exact, small, 0.02) <= 0.01
