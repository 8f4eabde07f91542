"""A mixture's bounds hold in every query."""

import math

import numpy as np
import pytest
from bounded import (
    BOUNDS,
    CENTERS,
    COVARIANCES,
    DECLARED,
    NAMES,
    WEIGHTS,
    awkward_rows,
    folded_pdf,
    inferred,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gakde
from gakde import KernelMixture

PLANE = DECLARED.marginal([0, 1])
HALF_NORMAL = KernelMixture([[0.0]], [1], [[1.0]], bounds=[(0, None)])


def nodes(low, high, count=60):
    points, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (points + 1) / 2, weights * (high - low) / 2


def rectangle(upper=(1, 8), lower=(0, 0)):
    (x, x_weights), (y, y_weights) = map(nodes, lower, upper)
    return np.dstack(np.meshgrid(x, y)).reshape(-1, 2), np.outer(y_weights, x_weights).ravel()


@pytest.mark.parametrize(("precision", "error"), [("double", 1e-6), ("single", 1e-3)])
@pytest.mark.parametrize(
    ("mixture", "beyond"), [(DECLARED, -np.inf), (inferred(DECLARED), math.log(1e-6))]
)
def test_scores_are_those_of_the_folded_kernels(instruction_set, mixture, beyond, precision, error):
    x = awkward_rows()
    wanted = np.log(folded_pdf(x[:-1]))
    wanted[2:6] += beyond * np.array([1, 1, 1, 2])
    wanted = np.append(wanted, -np.inf)
    assert_allclose(mixture.logpdf(x, precision=precision), wanted, atol=error)
    assert_allclose([mixture.logpdf(row) for row in x[:9]], wanted[:9], atol=1e-6)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_bounds_hold_where_kernels_are_skipped(rng, precision):
    mixture = KernelMixture(
        rng.random((300, 2)), np.ones(300), 1e-4 * np.eye(2), bounds=[(0, 1)] * 2
    )
    x = rng.uniform(-0.02, 1.02, (40_000, 2))
    scores = mixture.logpdf(x, precision=precision, n_threads=1)
    assert_array_equal(np.isinf(scores), ((x < 0) | (x > 1)).any(axis=1))
    assert_array_equal(scores[:500], mixture.logpdf(x[:500], precision=precision))


def test_the_density_integrates_to_1_and_has_these_moments():
    x, weights = rectangle()
    masses = weights * PLANE.pdf(x)
    assert masses.sum() == pytest.approx(1, abs=1e-8)
    assert_allclose(PLANE.mean, masses @ x, atol=1e-8)
    assert_allclose(PLANE.covariance, np.cov(x.T, aweights=masses, ddof=0), atol=1e-7)
    assert_allclose(DECLARED.covariance, np.cov(DECLARED.sample(100_000, 0).T), atol=0.01)


def test_the_attributes_hold_the_images_and_rebuild_the_density():
    assert DECLARED.bounds == BOUNDS
    assert KernelMixture(CENTERS, WEIGHTS, COVARIANCES, bounds={}).bounds is None
    assert len(PLANE.centers) == len(PLANE.weights) == PLANE.n_kernels > 3
    again = KernelMixture(PLANE.centers, PLANE.weights, PLANE.covariances, bounds=PLANE.bounds)
    x = PLANE.sample(20, 0)
    assert_allclose(again.logpdf(x), PLANE.logpdf(x), atol=1e-5)


def test_a_bound_that_no_kernel_reaches_adds_no_image():
    assert KernelMixture(np.zeros((1, 20)), [1], np.eye(20), bounds=[(-7, 7)] * 20).n_kernels == 1


@pytest.mark.parametrize("columns", [[0], [1], [2], [2, 0], [1, 2], [1, 0]])
def test_marginals_and_missing_values_are_exact(columns):
    x = DECLARED.sample(30, 0)
    wanted = np.log(folded_pdf(x[:, columns], columns))
    assert_allclose(DECLARED.marginal(columns).logpdf(x[:, columns]), wanted, atol=1e-6)
    x[:, np.setdiff1d(range(3), columns)] = np.nan
    assert_allclose(DECLARED.logpdf(x, missing="marginalize"), wanted, atol=1e-6)


@pytest.mark.parametrize("given", [{0: 0.0}, {1: 0.1}, {2: 0.5}, {0: 0.9, 1: 0.2}])
def test_a_conditional_is_the_joint_over_the_marginal(given):
    x, known = DECLARED.sample(30, 0), list(given)
    x[:, known] = list(given.values())
    others = np.setdiff1d(range(3), known)
    conditional = DECLARED.condition(given)
    assert_allclose(
        conditional.pdf(x[:, others]), folded_pdf(x) / folded_pdf(x[:, known], known), atol=1e-6
    )
    assert_allclose(DECLARED.conditional_mean(x[:1, known], known)[0], conditional.mean, atol=1e-5)


def test_nothing_is_conditioned_on_beyond_a_declared_bound():
    with pytest.raises(ValueError, match=r"'mass', -1\.0, lies beyond"):
        DECLARED.condition({"mass": -1})
    assert np.isnan(DECLARED.conditional_mean([-1, np.nan], "mass")).all()
    assert inferred(DECLARED).condition({"mass": -0.01}).bounds == (BOUNDS[0], BOUNDS[2])


def test_probabilities_stop_at_the_bounds():
    x, weights = rectangle((0.3, 0.7))
    wanted = weights @ folded_pdf(x, [0, 1])
    assert PLANE.cdf([0.3, 0.7]) == pytest.approx(wanted, abs=1e-8)
    assert DECLARED.probability(-5, {"share": 0.3, "mass": 0.7}) == pytest.approx(wanted, abs=1e-5)
    assert_array_equal(PLANE.cdf([[-1, 1], [0, 1], [1, np.inf]]), [0, 0, 1])


def test_one_column_has_the_half_normals_answers():
    truth, q = stats.halfnorm(), np.array([0, 1e-6, 0.3, 0.999, 1])
    assert_allclose(HALF_NORMAL.ppf(q), truth.ppf(q), atol=1e-12)
    assert_allclose(HALF_NORMAL.cdf([-1, 0.5, 3]), truth.cdf([-1, 0.5, 3]))
    assert HALF_NORMAL.hdr_level(0.9) == pytest.approx(truth.pdf(truth.ppf(0.9)), rel=0.005)
    assert_allclose(HALF_NORMAL.modes(), [[0]], atol=1e-6)
    assert_allclose(HALF_NORMAL.grad_logpdf([-1, 2]), [[np.nan], [-2]])
    normal = KernelMixture([[0.0]], [1], [[1.0]])
    assert HALF_NORMAL.ise(normal) == pytest.approx(1 / math.sqrt(4 * math.pi), rel=0.002)
    assert HALF_NORMAL.kl(normal) == pytest.approx(math.log(2), rel=0.01)
    assert normal.kl(HALF_NORMAL) == math.inf


def test_the_highest_mode_may_lie_on_a_bound():
    modes, (x, _) = PLANE.modes(), rectangle()
    assert np.isfinite(PLANE.logpdf(modes)).all()
    assert PLANE.pdf(modes[0]) >= PLANE.pdf(x).max()
    assert modes[0, 0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("mixture", [DECLARED, inferred(DECLARED)])
def test_draws_follow_the_density(mixture):
    x = mixture.sample(5000, 0)
    assert np.isfinite(DECLARED.logpdf(x)).all()
    for j in range(3):
        assert stats.kstest(x[:, j], mixture.marginal(j).cdf).pvalue > 0.001


def test_a_missing_cell_is_filled_and_predicted_by_its_conditional():
    conditional, row = DECLARED.condition({1: 0.1, 2: 0.5}), [np.nan, 0.1, 0.5]
    predicted, y = DECLARED.predictive(row, 0), np.array([-1, 0.01, 0.5, 0.99, 2])
    assert_allclose(predicted.cdf(y), conditional.cdf(y), atol=1e-7)
    assert_allclose(predicted.logpdf(y), conditional.logpdf(y), atol=1e-6)
    assert_allclose(predicted.ppf([0, 0.4, 1]), conditional.ppf([0, 0.4, 1]), atol=1e-7)
    assert DECLARED.impute(row)[0] == pytest.approx(conditional.mean[0], abs=1e-5)
    drawn = DECLARED.impute(np.tile(row, (3000, 1)), draw=True, random_state=0)[:, 0]
    assert stats.kstest(drawn, conditional.cdf).pvalue > 0.001


def test_a_cell_beyond_a_bound_is_the_surprising_one():
    x = np.array([[0.1, 0.2, 0], [0.1, -0.01, 0]])
    for mixture in (DECLARED, inferred(DECLARED)):
        usual, beyond = mixture.explain(x)
        assert usual.max() < 1
        assert beyond.argmax() == 1
        assert beyond[1] > 10


def test_many_bounded_columns_have_few_images_and_still_integrate_to_1(rng):
    d = 12
    covariance = 0.04 * (0.5 + 0.5 * np.eye(d))
    mixture = KernelMixture(
        rng.uniform(0.2, 0.8, (4, d)), np.ones(4), covariance, bounds=[(0, 1)] * d
    )
    assert mixture.n_kernels <= 1024
    # Importance sampling, from wider kernels that have no bounds.
    wide = KernelMixture(mixture.centers[:4], np.ones(4), 1.2 * covariance)
    x = wide.sample(100_000, 0)
    assert np.exp(mixture.logpdf(x) - wide.logpdf(x)).mean() == pytest.approx(1, abs=0.02)


def test_a_kernel_that_mostly_lies_beyond_its_bounds_still_integrates_to_1(rng):
    mixture = KernelMixture(np.full((1, 40), 0.5), [1], 0.25 * np.eye(40), bounds=[(0, 1)] * 40)
    assert mixture.pdf(rng.random((50_000, 40))).mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("size", [1, 3, 20])
def test_a_compressed_mixture_keeps_its_bounds_and_counts_its_images(size):
    small, (x, weights) = PLANE.compress(size), rectangle()
    assert small.bounds == PLANE.bounds
    assert small.n_kernels <= size
    assert weights @ small.pdf(x) == pytest.approx(1, abs=0.001)


def test_merging_keeps_declared_bounds_and_refuses_others():
    other = KernelMixture([[2, 0.5]], [1], np.eye(2), NAMES[1::-1], bounds=BOUNDS[1::-1])
    merged, x = gakde.merge([PLANE, other], [3, 1]), PLANE.sample(20, 0)
    assert merged.bounds == PLANE.bounds
    assert_allclose(merged.pdf(x), 0.75 * PLANE.pdf(x) + 0.25 * other.pdf(x[:, ::-1]), atol=1e-7)
    with pytest.raises(ValueError, match=r"declares the bounds .* column 'share'"):
        gakde.merge([PLANE, KernelMixture([[0.5, 2]], [1], np.eye(2), NAMES[:2])])


@pytest.mark.parametrize("edge", [-0.001, -1, None])
def test_merging_widens_inferred_bounds_and_keeps_each_part(edge):
    other = KernelMixture([[-1.0]], [1], [[1.0]], bounds=[(edge, None)])
    parts = [inferred(HALF_NORMAL), other if edge is None else inferred(other)]
    merged, x = gakde.merge(parts), np.linspace(-2, 3, 51)
    assert merged.bounds == other.bounds
    assert np.isfinite(merged.logpdf(x)).all()
    assert_allclose(merged.cdf(x), (parts[0].cdf(x) + parts[1].cdf(x)) / 2, atol=0.006)


@pytest.mark.parametrize(
    "pair",
    [(1, 0), (1, 1), (0, np.nan), (np.inf, None), (0,), (0, 1, 2), 0, "01", ("0", 1), (0, 1e-3)],
)
def test_bad_bounds_name_their_column(pair):
    with pytest.raises(ValueError, match="column 'mass'"):
        KernelMixture(CENTERS, WEIGHTS, COVARIANCES, NAMES, bounds={"mass": pair})


@pytest.mark.parametrize("bounds", [(0, 1), "auto", 0, {"weight": (0, 1)}, {3: (0, 1)}])
def test_bounds_must_be_given_by_column(bounds):
    with pytest.raises(ValueError, match=r"^bounds "):
        KernelMixture(CENTERS, WEIGHTS, COVARIANCES, NAMES, bounds=bounds)
