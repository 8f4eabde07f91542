"""`KernelMixture.compress`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import random_mixture

from gakde import GAKDE, KernelMixture, datasets, merge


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
    assert moved.kl(moved.compress(5)) == pytest.approx(one.kl(one.compress(5)), abs=0.005)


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
