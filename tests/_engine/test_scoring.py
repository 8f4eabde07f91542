"""`logpdf` against the dense oracle, on every instruction set."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import logpdf, random_mixture

from gakde import KernelMixture
from gakde._engine import _core, scorer
from gakde._frames import arrays

both_kinds = pytest.mark.parametrize("shared", [False, True], ids=["per-kernel", "shared"])
every_set = pytest.mark.usefixtures("instruction_set")


def assert_exact(mixture, x):
    with np.errstate(all="raise"):
        scores = mixture.logpdf(x)
    assert np.isfinite(scores).all()
    # A log-density passes through 0, where the error is relative to the density instead.
    wanted = logpdf(mixture, x)
    assert (scores.shape, scores.dtype) == (wanted.shape, wanted.dtype)
    assert_allclose(scores, wanted, rtol=1e-12, atol=1e-12)


def mixed_rows(rng, n, d):
    """Most rows lie near the data, and some 60 or a million standard deviations out."""
    return rng.normal(size=(n, d)) * rng.choice([1, 60, 1e6], (n, 1), p=[0.9, 0.05, 0.05])


@every_set
@both_kinds
@pytest.mark.parametrize("d", [1, 2, 3, 4, 5, 8, 30])
def test_scores_match_the_oracle(rng, d, shared):
    for k in (1, 2, 3, 33):
        assert_exact(random_mixture(rng, k, d, shared=shared), mixed_rows(rng, 141, d))


@every_set
@both_kinds
@pytest.mark.parametrize("d", [1, 3, 8])
def test_a_score_does_not_depend_on_the_batch_around_it(rng, d, shared):
    mixture, x = random_mixture(rng, 9, d, shared=shared), mixed_rows(rng, 8300, d)
    assert_exact(mixture, x)
    scores = mixture.logpdf(x)
    for edge in (2, 4, 8, 16, 32, 64, _core.TILE_ROWS, 4 * _core.TILE_ROWS, 64 * _core.TILE_ROWS):
        for n in (edge - 1, edge, edge + 1):
            assert_array_equal(mixture.logpdf(x[:n]), scores[:n])
            assert_array_equal(mixture.logpdf(x[-n:], n_threads=2), scores[-n:])
    assert_array_equal([mixture.logpdf(row).item() for row in x[:99]], scores[:99])


@every_set
@both_kinds
def test_a_score_does_not_depend_on_the_number_of_threads(rng, shared):
    mixture, x = random_mixture(rng, 20, 3, shared=shared), mixed_rows(rng, 5001, 3)
    for n_threads in (2, 7, 10**6):
        assert_array_equal(mixture.logpdf(x, n_threads=n_threads), mixture.logpdf(x, n_threads=1))


@pytest.mark.parametrize("n", [9, 10, 11, 21])
@pytest.mark.parametrize("dtype", [float, int])
def test_a_batch_cut_into_several_calls_scores_the_same(rng, monkeypatch, n, dtype):
    mixture, x = random_mixture(rng, 8, 3), rng.integers(-3, 3, (n, 3)).astype(dtype)
    whole = mixture.logpdf(x)
    monkeypatch.setattr(scorer, "CALL_WORK", 100 * scorer.kernel_work(3))
    monkeypatch.setattr(arrays, "BLOCK_VALUES", 15)
    assert_array_equal(mixture.logpdf(x, n_threads=1), whole)


@every_set
@both_kinds
def test_scores_stay_exact_all_the_way_through_underflow(rng, shared):
    x = np.linspace(0, 60, 3000)[:, None] * [1, 0.5]
    assert_exact(random_mixture(rng, 5, 2, shared=shared), x)


@every_set
@both_kinds
@pytest.mark.parametrize(("offset", "scale"), [(1.7e9, 1), (0, 1e-100), (0, 1e100)])
def test_scores_are_exact_at_any_offset_and_in_any_units(rng, offset, scale, shared):
    base = random_mixture(rng, 6, 3, shared=shared)
    mixture = KernelMixture(
        base.centers * scale + offset, base.weights, base.covariances * scale**2
    )
    assert_exact(mixture, mixed_rows(rng, 100, 3) * scale + offset)


@every_set
@pytest.mark.parametrize("gap", [100, 600, 700, 1e4, 1e12])
def test_a_shared_covariance_is_exact_however_far_apart_the_kernels_lie(rng, gap):
    centers = rng.normal(size=(6, 2)) + gap * (np.arange(6) % 2)[:, None]
    mixture = KernelMixture(centers, np.ones(6), [[1, 0.3], [0.3, 1]])
    assert_exact(mixture, mixture.sample(300, rng))


@every_set
def test_kernels_of_very_different_heights_all_count():
    covariances = [1e-60 * np.eye(30), 1e60 * np.eye(30), np.eye(30)]
    mixture = KernelMixture(np.zeros((3, 30)), [1, 1, 1e-300], covariances)
    assert_exact(mixture, np.outer([0, 1e-30, 1, 1e30], np.ones(30)))


@both_kinds
def test_a_kernel_of_zero_weight_does_not_count(shared):
    covariances = np.eye(2) if shared else [2 * np.eye(2), np.eye(2)]
    mixture = KernelMixture([[90, 0], [0, 0]], [0, 1], covariances)
    assert mixture.logpdf([90, 0]) == pytest.approx(-4050 - np.log(2 * np.pi), rel=1e-13)


@every_set
@both_kinds
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("d", [1, 3, 8])
def test_nan_or_infinity_spoils_only_its_own_row(rng, d, dtype, shared):
    mixture, x = random_mixture(rng, 4, d, shared=shared), rng.normal(size=(200, d)).astype(dtype)
    expected = mixture.logpdf(x)
    x[0, 0], x[33, -1], x[128], x[199, 0] = np.nan, np.inf, -np.inf, np.inf
    x[199, -1] = np.nan
    expected[[0, 33, 128, 199]] = np.nan, -np.inf, -np.inf, np.nan
    with np.errstate(all="raise"):
        assert_array_equal(mixture.logpdf(x), expected)
        assert_array_equal(mixture.pdf(x)[[0, 33]], [np.nan, 0])


@every_set
@both_kinds
def test_a_row_whose_distance_overflows_scores_minus_infinity(rng, shared):
    x = [[1e200, 0], [1.7e308, -1.7e308], [1.7e308, 1.7e308]]
    assert_array_equal(random_mixture(rng, 4, 2, shared=shared).logpdf(x), -np.inf)


def test_pdf_is_the_exponential_and_underflows_quietly(rng):
    mixture, x = random_mixture(rng, 4, 2), mixed_rows(rng, 100, 2)
    with np.errstate(all="raise"):
        densities, one = mixture.pdf(x), mixture.pdf([1e3, 0])
    assert_allclose(densities, np.exp(logpdf(mixture, x)), rtol=1e-11)
    assert one == 0


@pytest.mark.parametrize("kind", ["float64", "float32", "int16", "masked", "pandas", "polars"])
def test_a_large_batch_needs_its_output_and_little_more(rng, kind):
    n = 10_000_000 if kind.startswith("float") else 2_000_000
    x = np.zeros((n, 2), kind if kind[-1].isdigit() else np.float32)
    if kind == "masked":
        x = np.ma.MaskedArray(x, np.zeros(x.shape, bool))
    elif kind in ("pandas", "polars"):
        x = pytest.importorskip(kind).DataFrame({"a": x[:, 0], "b": x[:, 1]})
    mixture = random_mixture(rng, 1, 2)
    tracemalloc.start()
    try:
        scores = mixture.logpdf(x)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak - scores.nbytes < 25e6
    assert (scores == mixture.logpdf([0, 0])).all()
