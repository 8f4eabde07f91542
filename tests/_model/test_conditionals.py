"""marginal, condition, conditional_mean, grad_logpdf and the moments."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import random_mixture

from gakde import KernelMixture

NAMES = ["a", "b", "c", "d"]
both_kinds = pytest.mark.parametrize("shared", [False, True])


@pytest.fixture(autouse=True)
def _raise_floating_point_errors():
    with np.errstate(all="raise"):
        yield


@both_kinds
def test_moments_match_quadrature(rng, shared):
    mixture, axis = random_mixture(rng, 4, 2, shared=shared), np.linspace(-9, 9, 181)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    mean, covariance = mixture.mean, mixture.covariance
    with np.errstate(under="ignore"):
        weights = mixture.pdf(points)
        assert_allclose(mean, np.average(points, axis=0, weights=weights), atol=1e-12)
        assert_allclose(covariance, np.cov(points.T, aweights=weights, ddof=0), atol=1e-12)


@both_kinds
def test_marginal_integrates_out_the_other_columns(rng, shared):
    mixture, axis = random_mixture(rng, 4, 3, shared=shared), np.linspace(-9, 9, 181)
    line = np.column_stack([np.full(181, 0.3), axis, np.full(181, -0.4)])
    assert_allclose(mixture.marginal([2, 0]).pdf([-0.4, 0.3]), mixture.pdf(line).sum() / 10, 1e-12)


@both_kinds
def test_condition_is_the_joint_density_over_the_marginal(rng, shared):
    mixture, x = random_mixture(rng, 5, 4, shared=shared, names=NAMES), rng.normal(size=(6, 4))
    x[:, [3, 1]] = 0.5, -1
    expected = mixture.logpdf(x) - mixture.marginal(["d", "b"]).logpdf([0.5, -1])
    conditional = mixture.condition({"d": 0.5, 1: -1})
    assert conditional.feature_names == ("a", "c")
    assert_allclose(conditional.logpdf(x[:, [0, 2]]), expected, rtol=1e-12)


def test_derived_mixtures_drop_the_threshold():
    mixture = KernelMixture([[0, 0]], [1], np.eye(2), threshold=-5)
    assert mixture.marginal([1, 0]).threshold is mixture.condition({0: 1}).threshold is None


@both_kinds
def test_conditional_mean_matches_quadrature(rng, shared):
    mixture, axis = random_mixture(rng, 5, 3, shared=shared), np.linspace(-12, 12, 241)
    x = rng.normal(size=(4, 2))
    lines = np.stack(np.broadcast_arrays(x[:, 1, None], axis, x[:, 0, None]), axis=-1)
    found = mixture.conditional_mean(x, [2, 0])
    with np.errstate(under="ignore"):
        density = mixture.pdf(lines)
        assert_allclose(found[:, 0], density @ axis / density.sum(axis=1), atol=1e-11)


@both_kinds
@pytest.mark.parametrize("value", [0.2, 60, -1e6])
def test_conditional_mean_is_the_mean_of_the_conditional(rng, shared, value):
    mixture = random_mixture(rng, 5, 3, shared=shared)
    assert_allclose(mixture.conditional_mean(value, 1), mixture.condition({1: value}).mean, 1e-12)


@pytest.mark.parametrize("covariances", [np.eye(2), [np.eye(2), np.diag([1, 2]), np.eye(2)]])
def test_equally_far_kernels_keep_their_weights_in_a_far_tail(covariances):
    mixture = KernelMixture([[1, 0], [1, 4], [0, -9]], [1, 3, 5], covariances)
    assert_allclose(mixture.condition({0: 1e7}).weights, [0.25, 0.75], rtol=1e-12)
    assert_allclose(mixture.conditional_mean([1e7, -1e7], 0), [[3], [-9]], rtol=1e-12)


@both_kinds
@pytest.mark.parametrize("n_features", [1, 2, 7])
def test_gradient_matches_finite_differences(rng, n_features, shared):
    mixture = random_mixture(rng, 6, n_features, shared=shared)
    x = rng.normal(size=(5, n_features)) * np.array([[1], [1], [1], [60], [1e6]])
    steps = 1e-6 * np.abs(x).max(axis=1)[:, None, None] * np.eye(n_features)
    rises = mixture.logpdf(x[:, None] + steps) - mixture.logpdf(x[:, None] - steps)
    assert_allclose(mixture.grad_logpdf(x), rises / (2 * steps.sum(axis=2)), rtol=1e-6, atol=1e-7)


def test_a_shared_covariance_is_exact_in_clusters_far_apart():
    mixture = KernelMixture([[0, 0], [1e9, 5], [1e9 + 1, 7]], [4, 1, 1], np.eye(2))
    assert_allclose(mixture.conditional_mean([0.5, 1e9 + 0.5], 0), [[0], [6]], rtol=1e-14)


@both_kinds
def test_a_bad_row_gives_nan_alone(rng, shared):
    mixture = random_mixture(rng, 4, 3, shared=shared)
    x = np.ma.array(rng.normal(size=(5, 3)))
    x[1, 0], x[2, 1], x[3, 0] = np.nan, np.inf, np.ma.masked
    for query in (mixture.grad_logpdf, lambda rows: mixture.conditional_mean(rows[:, :2], [0, 1])):
        assert np.isnan(query(x)[1:4]).all()
        assert_allclose(query(x)[[0, 4]], query(x.data[[0, 4]]), rtol=1e-13)


def test_shapes_follow_logpdf(rng):
    mixture, x = random_mixture(rng, 3, 3), rng.normal(size=(2, 5, 3)).astype(np.float32)
    assert_array_equal(mixture.grad_logpdf(x), mixture.grad_logpdf(x.astype(float)))
    assert mixture.grad_logpdf(x).shape == (2, 5, 3)
    assert mixture.grad_logpdf(x[0, 0]).shape == (3,)
    assert mixture.marginal(0).grad_logpdf([1, 2]).shape == (2, 1)
    assert mixture.conditional_mean(x[..., :2], [0, 1]).shape == (2, 5, 1)
    assert mixture.conditional_mean([1, 2, 3], 0).shape == (3, 2)
    assert mixture.conditional_mean([], [0, 1]).shape == (0, 1)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_frames_are_matched_by_name(rng, library):
    frame = pytest.importorskip(library).DataFrame
    mixture, x = random_mixture(rng, 3, 4, names=NAMES), rng.normal(size=(3, 4))
    shuffled = frame({name: x[:, NAMES.index(name)] for name in "cadb"})
    expected = mixture.conditional_mean(x[:, [0, 2]], [0, 2])
    assert_allclose(mixture.conditional_mean(shuffled[["c", "a"]], ["a", "c"]), expected)
    assert_allclose(mixture.grad_logpdf(shuffled), mixture.grad_logpdf(x))
    assert_allclose(mixture.probability(-9, shuffled[:1]), mixture.probability(-9, x[:1]))
    with pytest.raises(ValueError, match=r"Missing: \['b'\]"):
        mixture.conditional_mean(shuffled[["c", "a"]], ["a", "b"])


@pytest.mark.parametrize(("held", "given"), [([1, 0], [1, 0]), ([0, 2], [2, 0])])
def test_columns_cut_from_a_numbered_frame_keep_their_numbers(rng, held, given):
    mixture, x = random_mixture(rng, 3, 3), rng.normal(size=(3, 3))
    frame = pytest.importorskip("pandas").DataFrame(x)[held]
    expected = mixture.conditional_mean(x[:, given], given)
    assert_allclose(mixture.conditional_mean(frame, given), expected)


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (lambda m: m.marginal("z"), r"unknown column 'z'.*\['a', 'b'\]"),
        (lambda m: m.marginal([2]), "unknown column 2.*from 0 to 1"),
        (lambda m: m.marginal([True, False]), "unknown column True"),
        (lambda m: m.marginal(0.0), "unknown column 0.0"),
        (lambda m: m.marginal([]), "empty"),
        (lambda m: m.marginal({"a", "b"}), "no order"),
        (lambda m: m.marginal(["a", 0]), "column 'a' more than once"),
        (lambda m: m.condition([1.5]), "maps columns to values"),
        (lambda m: m.condition({"a": 1, "b": 1}), "Leave at least one out"),
        (lambda m: m.condition({"a": np.nan}), "column 'a' must be one finite number"),
        (lambda m: m.condition({"a": [1, 2]}), "one finite number"),
        (lambda m: m.condition({"a": 1e200}), "too far"),
        (lambda m: m.conditional_mean([[1, 2]], "a"), "x has 2 features"),
        (lambda m: m.conditional_mean([[1, 2]], [0, 1]), "Leave at least one out"),
    ],
)
def test_bad_columns_and_values_are_refused(rng, query, message):
    with pytest.raises(ValueError, match=message):
        query(random_mixture(rng, 2, 2, names=["a", "b"]))


@both_kinds
@pytest.mark.parametrize(
    ("scales", "offset"),
    [([1e-30] * 3, 0), ([1e30] * 3, 0), ([1e-20, 1e20, 1], 0), ([1] * 3, 1.7e9)],
)
def test_every_query_follows_a_change_of_units(rng, shared, scales, offset):
    plain, x, scales = (
        random_mixture(rng, 4, 3, shared=shared),
        rng.normal(size=(3, 3)),
        np.array(scales),
    )
    # Rounded so that the offset loses none of their digits.
    centers, x = np.round(plain.centers * 1024) / 1024, np.round(x * 1024) / 1024
    plain = KernelMixture(centers, plain.weights, plain.covariances)
    squares, y = np.outer(scales, scales), x * scales + offset
    moved = KernelMixture(centers * scales + offset, plain.weights, plain.covariances * squares)
    assert_allclose(moved.cdf(y), plain.cdf(x), atol=1e-13)
    assert_allclose(moved.grad_logpdf(y) * scales, plain.grad_logpdf(x), rtol=1e-10)
    assert_allclose(moved.covariance / squares, plain.covariance, rtol=1e-12)
    assert_allclose(moved.hdr_level(0.9) * scales.prod(), plain.hdr_level(0.9), rtol=1e-10)
    for found, expected, units in [
        (moved.mean, plain.mean, scales),
        (moved.modes(), plain.modes(), scales),
        (moved.marginal(0).ppf(0.3), plain.marginal(0).ppf(0.3), scales[0]),
        (moved.condition({1: y[0, 1]}).mean, plain.condition({1: x[0, 1]}).mean, scales[::2]),
        (
            moved.conditional_mean(y[:, 1:], [1, 2]),
            plain.conditional_mean(x[:, 1:], [1, 2]),
            scales[0],
        ),
    ]:
        assert_allclose((found - offset) / units, expected, rtol=0, atol=1e-9 + 5e-16 * offset)


def test_kernels_of_no_weight_change_nothing(rng):
    full, x = random_mixture(rng, 4, 2), rng.normal(size=(3, 2))
    padded = KernelMixture(full.centers, [1, 0, 2, 1e-300], full.covariances)
    plain = KernelMixture(full.centers[::2], [1, 2], full.covariances[::2])
    for query in [
        lambda m: m.cdf(x),
        lambda m: m.grad_logpdf(x),
        lambda m: m.conditional_mean(x[:, 0], 0),
        lambda m: m.condition({0: 1}).covariance,
        lambda m: m.marginal(1).ppf(0.2),
        lambda m: m.modes(),
    ]:
        assert_allclose(query(padded), query(plain), atol=1e-9)


def test_any_kernel_that_scores_can_be_reordered_and_conditioned(rng):
    tried = 0
    for _ in range(60):
        plane = rng.normal(size=(3, 2))
        try:
            mixture = KernelMixture([[0, 0, 0]], [1], plane @ plane.T)
        except ValueError:  # singular, so rounding decides whether it is accepted
            continue
        tried += 1
        row = plane @ rng.normal(size=2)
        assert_allclose(mixture.marginal([2, 0, 1]).mean, 0)
        assert_allclose(mixture.condition({2: row[2], 1: row[1]}).mean, row[0], atol=1e-6)
        assert_allclose(mixture.modes(), [[0, 0, 0]], atol=1e-9)
        assert 0 <= mixture.cdf(row) <= 1
    assert tried > 10


@both_kinds
def test_memory_beyond_the_output_does_not_grow_with_the_rows(rng, shared):
    mixture = random_mixture(rng, 16, 3, shared=shared)
    x = rng.standard_normal((300_000, 3), np.float32)
    for query in (
        lambda: mixture.grad_logpdf(x),
        lambda: mixture.conditional_mean(x[:, :2], [0, 1]),
        lambda: mixture.marginal(0).cdf(x[:, 0]),
    ):
        mixture.cdf(x[0])  # so that no import is counted
        tracemalloc.start()
        try:
            result = query()
            extra = tracemalloc.get_traced_memory()[1] - result.nbytes
        finally:
            tracemalloc.stop()
        assert extra < 5e6  # the rows alone, as float64, would be 7.2e6
    assert_allclose(mixture.grad_logpdf(x[:70_000])[::6553], mixture.grad_logpdf(x[:70_000:6553]))
