"""`KernelMixture`'s constructor, `sample` and `ise`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import logpdf, random_mixture

from gakde import KernelMixture

GOOD = {"centers": [[0, 0], [1, 2]], "weights": [1, 3], "covariances": np.eye(2)}


def test_the_parts_read_back_with_weights_scaled_and_a_covariance_for_each_kernel():
    mixture = KernelMixture(**GOOD, feature_names=np.array(["a", "b"]), threshold=-3)
    assert_array_equal(mixture.centers, [[0, 0], [1, 2]])
    assert_allclose(mixture.weights, [0.25, 0.75], rtol=1e-15)
    assert_array_equal(mixture.covariances, np.array([np.eye(2)] * 2), strict=True)
    assert repr(mixture) == "KernelMixture(kernels=2, features=['a', 'b'], threshold=-3)"


@pytest.mark.parametrize("scale", [5e-324, 1e-200, 5e307])
def test_weights_of_any_size_are_scaled_to_sum_to_one(scale):
    mixture = KernelMixture(**GOOD | {"weights": [scale, 3 * scale]})
    assert_allclose(mixture.weights, [0.25, 0.75], rtol=1e-15)


@pytest.mark.parametrize("part", GOOD)
def test_a_mixture_cannot_be_changed(part):
    given = {name: np.array(value, float) for name, value in GOOD.items()}
    mixture = KernelMixture(**given)
    given[part] += 1
    assert_array_equal(getattr(mixture, part), getattr(KernelMixture(**GOOD), part))
    with pytest.raises(ValueError, match="WRITEABLE"):
        getattr(mixture, part).setflags(write=True)
    with pytest.raises(AttributeError):
        setattr(mixture, part, given[part])


@pytest.mark.parametrize("shared", [False, True])
def test_the_parts_may_come_in_fortran_order(rng, shared):
    mixture, x = random_mixture(rng, 4, 3, shared=shared), rng.normal(size=(5, 3))
    parts = map(np.asfortranarray, (mixture.centers, mixture.weights, mixture.covariances))
    assert_array_equal(KernelMixture(*parts).logpdf(x), mixture.logpdf(x))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("centers", [0, 1], r"shape \(k, d\)"),
        ("centers", np.empty((0, 2)), "above 0"),
        ("centers", [[0, 0], [np.nan, 0]], "finite"),
        ("centers", [["0", "0"], ["1", "2"]], "text"),
        ("weights", [1], "one number for each kernel"),
        ("weights", [1, -1], "-1.0 at kernel 1"),
        ("weights", [1, np.inf], "finite"),
        ("weights", [0, 0], "all zero"),
        ("covariances", [1, 1], r"shape \(2, 2\) or \(2, 2, 2\)"),
        ("covariances", [[1, 0], [0, np.inf]], "finite"),
        ("covariances", [[1e-40, 1e-41], [0, 1e-40]], "symmetric"),
        ("covariances", [[1, 1], [1, 1]], "positive definite"),
        ("covariances", [np.eye(2), -np.eye(2)], "positive definite, but number 1"),
        *[("feature_names", v, "2 different strings") for v in ("ab", ["a"], ["a", "a"], [0, 1])],
        *[("threshold", value, "a number") for value in (np.nan, np.inf, "1", True)],
    ],
)
def test_a_bad_part_is_named(name, value, message):
    with pytest.raises(ValueError, match=f"{name} .*{message}"):
        KernelMixture(**GOOD | {name: value})


@pytest.mark.parametrize("shared", [False, True])
def test_samples_have_each_kernels_weight_mean_and_covariance(rng, shared):
    base = random_mixture(rng, 4, 2, shared=shared)
    centers = 100.0 * np.arange(4)[:, None] * [1, -1]
    mixture = KernelMixture(centers, [0.5, 0, 0.2, 0.3], base.covariances)
    rows = mixture.sample(100_000, 0)
    owners = np.rint(rows[:, 0] / 100).astype(int)
    assert_allclose(np.bincount(owners) / len(rows), mixture.weights, rtol=0.03)
    assert_allclose(np.bincount(owners[:2000]) / 2000, mixture.weights, rtol=0.2)  # not sorted
    for kernel in (0, 2, 3):
        factor = np.linalg.cholesky(mixture.covariances[kernel])
        white = np.linalg.solve(factor, (rows[owners == kernel] - centers[kernel]).T)
        assert_allclose(white.mean(axis=1), 0, atol=0.03)
        assert_allclose(np.cov(white), np.eye(2), atol=0.04)


@pytest.mark.parametrize("seed", [int, np.random.default_rng, np.random.RandomState])
def test_a_seed_fixes_the_samples(rng, seed):
    mixture = random_mixture(rng, 3, 2)
    assert_array_equal(mixture.sample(5, seed(1)), mixture.sample(5, seed(1)))
    assert not np.array_equal(mixture.sample(5, seed(1)), mixture.sample(5, seed(2)))


def test_any_whole_number_of_samples_can_be_drawn(rng):
    mixture = random_mixture(rng, 3, 2)
    assert [mixture.sample(n).shape for n in (0, 1, 2)] == [(0, 2), (1, 2), (2, 2)]
    for n_samples in (-1, 2.5, None):
        with pytest.raises(ValueError, match="n_samples"):
            mixture.sample(n_samples)


@pytest.mark.parametrize("shared", [(False, False), (False, True), (True, False), (True, True)])
def test_ise_matches_quadrature(rng, shared):
    first = random_mixture(rng, 3, 2, shared=shared[0])
    second = random_mixture(rng, 4, 2, shared=shared[1])
    axis, step = np.linspace(-9, 9, 151, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    gaps = np.exp(logpdf(first, grid)) - np.exp(logpdf(second, grid))
    assert first.ise(second) == pytest.approx((gaps**2).sum() * step**2, rel=1e-10)
    assert first.ise(first) == 0


def test_ise_refuses_a_density_of_other_columns(rng):
    mixture = random_mixture(rng, 2, 2, names=["a", "b"])
    with pytest.raises(ValueError, match=r"3 features.* has 2"):
        mixture.ise(random_mixture(rng, 2, 3))
    with pytest.raises(ValueError, match="has the columns"):
        mixture.ise(random_mixture(rng, 2, 2, names=["b", "c"]))
    assert mixture.ise(mixture.marginal(["b", "a"])) == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="must be a KernelMixture"):
        mixture.ise(np.zeros((2, 2)))


def test_ise_refuses_densities_that_overflow():
    first, second = (KernelMixture([[c] * 12], [1], 1e-60 * np.eye(12)) for c in (0, 5e-30))
    with pytest.raises(ValueError, match="too high for float64"):
        first.ise(second)
