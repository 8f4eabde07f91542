"""Single precision keeps its promise: 1e-3 nats near the data, and 1e-4 of the score beyond."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import logpdf, random_mixture

from gakde import KernelMixture

both_kinds = pytest.mark.parametrize("shared", [False, True], ids=["per-kernel", "shared"])
every_set = pytest.mark.usefixtures("instruction_set")


def single(mixture, x, **options):
    with np.errstate(all="raise"):
        return mixture.logpdf(x, precision="single", **options)


def uses_floats(mixture):
    return mixture._scorer._single is not None


def around_each_kernel(rng, mixture, n, widths):
    kernels = rng.integers(mixture.n_kernels, size=n)
    z = rng.normal(size=(n, mixture.n_features, 1)) * rng.choice(widths, (n, 1, 1))
    return mixture.centers[kernels] + (np.linalg.cholesky(mixture.covariances)[kernels] @ z)[..., 0]


def assert_within_the_promise(rng, mixture, n=300):
    near = around_each_kernel(rng, mixture, n, [1])
    assert_allclose(single(mixture, near), mixture.logpdf(near), rtol=0, atol=1e-3)
    far = around_each_kernel(rng, mixture, n, [2, 4, 8, 16, 32, 1e3, 1e9, 1e18, 1e25, 1e45])
    exact = mixture.logpdf(far)
    assert (np.abs(single(mixture, far) - exact) <= np.maximum(1e-3, 1e-4 * np.abs(exact))).all()


@every_set
@both_kinds
@pytest.mark.parametrize("d", [1, 2, 3, 4, 5, 8, 30, 40])
def test_scores_match_the_oracle(rng, d, shared):
    for k in (1, 2, 17):
        mixture = random_mixture(rng, k, d, shared=shared)
        assert uses_floats(mixture)
        x = mixture.sample(141, rng)
        assert_allclose(single(mixture, x), logpdf(mixture, x), rtol=0, atol=2e-4)
        assert_within_the_promise(rng, mixture)


@every_set
@both_kinds
@pytest.mark.parametrize(("offset", "scale"), [(1.7e9, 1), (-1e15, 1e3), (0, 1e-50), (0, 1e100)])
def test_offsets_and_units_do_not_matter(rng, offset, scale, shared):
    base, units = random_mixture(rng, 6, 3, shared=shared), scale * np.array([1, 1e-3, 1e4])
    covariances = base.covariances * np.outer(units, units)
    mixture = KernelMixture(base.centers * units + offset, base.weights, covariances)
    assert uses_floats(mixture)
    assert_within_the_promise(rng, mixture)


@every_set
@both_kinds
@pytest.mark.parametrize("d", [1, 3, 6])
@pytest.mark.parametrize("gap", [30, 300, 3e3, 1e6, 1e9, 1e13])
def test_kernels_may_lie_far_apart(rng, gap, d, shared):
    base = random_mixture(rng, 6, d, shared=shared)
    centers = base.centers + gap * (np.arange(6) % 2)[:, None]
    mixture = KernelMixture(centers, base.weights, base.covariances)
    assert uses_floats(mixture) or gap > 1e6 or (shared and gap < 1e3)
    assert_within_the_promise(rng, mixture)


@pytest.mark.parametrize("d", [2, 5, 16])
def test_the_promise_holds_on_both_sides_of_the_fallback(rng, d):
    outcomes = set()
    for thinness in np.logspace(0, -5, 26):
        turns = np.linalg.qr(rng.normal(size=(4, d, d)))[0]
        widths = thinness ** rng.random((4, 1, d))
        covariances = (turns * widths**2) @ turns.transpose(0, 2, 1)
        mixture = KernelMixture(rng.normal(size=(4, d)), rng.random(4) ** 9, covariances)
        outcomes.add(uses_floats(mixture))
        assert_within_the_promise(rng, mixture, 1000)
    assert outcomes == {True, False}


def test_kernels_of_very_different_heights_all_count(rng):
    covariances = [1e-60 * np.eye(3), 1e60 * np.eye(3), np.eye(3), np.eye(3)]
    mixture = KernelMixture(np.zeros((4, 3)), [1, 1, 1e-300, 0], covariances)
    assert_within_the_promise(rng, mixture)


@every_set
@pytest.mark.parametrize("d", [1, 3, 8, 40])
@pytest.mark.parametrize(("shared", "gap"), [(False, 0), (True, 0), (False, 1e5)])
def test_a_score_does_not_depend_on_the_batch_or_the_threads(rng, d, shared, gap):
    base = random_mixture(rng, 9, d, shared=shared)
    mixture = KernelMixture(base.centers + gap * np.eye(9, 1), base.weights, base.covariances)
    x = around_each_kernel(rng, mixture, 2200, [1] * 30 + [20, 1e30])
    scores = single(mixture, x, n_threads=1)
    assert_array_equal(single(mixture, x, n_threads=3), scores)
    for n in (1, 3, 7, 15, 17, 31, 33, 63, 65, 127, 129, 513):
        assert_array_equal(single(mixture, x[n : 2 * n]), scores[n : 2 * n])


@every_set
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("missing", ["nan", "marginalize"])
def test_gaps_and_infinities_score_as_in_double(rng, dtype, missing):
    mixture, x = random_mixture(rng, 4, 3), rng.normal(size=(200, 3)).astype(dtype)
    x[0, 0], x[33, -1], x[128], x[150], x[199] = (
        np.nan,
        np.inf,
        -np.inf,
        np.nan,
        [np.inf, 0, np.nan],
    )
    exact = mixture.logpdf(x, missing=missing)
    assert_allclose(single(mixture, x, missing=missing), exact, rtol=0, atol=1e-3)


def test_pdf_takes_the_keyword(rng):
    mixture, x = random_mixture(rng, 3, 2), rng.normal(size=(9, 2))
    densities = mixture.pdf(x, precision="single")
    assert_allclose(densities, mixture.pdf(x), rtol=1e-3)
    assert (densities != mixture.pdf(x)).any()


@pytest.mark.parametrize("precision", ["half", None, np.float32, ["single"]])
def test_another_precision_is_refused(rng, precision):
    with pytest.raises(ValueError, match="precision must be 'double' or 'single'"):
        random_mixture(rng, 2, 1).logpdf([0.0], precision=precision)
