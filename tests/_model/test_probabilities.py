"""cdf, probability, ppf and hdr_level."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import random_mixture
from scipy import special, stats

from gakde import KernelMixture
from gakde._model import boxes


@pytest.fixture(autouse=True)
def _raise_floating_point_errors():
    with np.errstate(all="raise"):
        yield


def integrate_box(mixture, lower, upper, n_nodes=40):
    nodes, weights = special.roots_legendre(n_nodes)
    half = (upper - lower) / 2
    axes = (lower + half)[:, None] + half[:, None] * nodes
    values = mixture.pdf(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
    for _ in half:
        values = values @ weights
    return values * half.prod()


def one_factor_mass(loadings, lower, upper):
    """Integrate over a common factor, given which the columns are independent."""
    spread = np.sqrt((1 - loadings) * (1 + loadings))
    steps = [(side + spread * t) / loadings for side in (lower, upper) for t in range(-9, 10)]
    edges = np.unique(np.clip(np.concatenate([np.arange(-9, 10), *steps]), -9, 9))
    nodes, weights = special.roots_legendre(20)
    half = np.diff(edges)[:, None] / 2
    factor = edges[:-1, None] + half * (nodes + 1)
    with np.errstate(under="ignore"):
        low, high = (
            special.ndtr((s - loadings * factor[..., None]) / spread) for s in (lower, upper)
        )
        return ((high - low).prod(axis=-1) * stats.norm.pdf(factor) * half * weights).sum()


def one_factor_kernel(loadings):
    correlation = np.outer(loadings, loadings)
    np.fill_diagonal(correlation, 1)
    return KernelMixture([np.zeros(len(loadings))], [1], correlation)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("n_features", [1, 2, 3])
def test_probability_is_the_integral_of_the_density(rng, n_features, shared):
    mixture = random_mixture(rng, 6, n_features, shared=shared)
    lower = rng.normal(-1, 1, (4, n_features))
    upper = lower + rng.uniform(0.5, 2.5, lower.shape)
    expected = [integrate_box(mixture, *box) for box in zip(lower, upper, strict=True)]
    assert_allclose(mixture.probability(lower, upper), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("n_features", [2, 3])
@pytest.mark.parametrize("digits", [1, 4, 10])
def test_nearly_singular_kernels_keep_the_stated_accuracy(rng, n_features, digits):
    for trial in range(20):
        signs = rng.choice([-1, 1], n_features)
        loadings = signs * (1 - 10 ** -rng.uniform(0, digits, n_features))
        # Corners close to the ridge are the hard ones.
        upper = rng.normal() * signs + rng.normal(size=n_features) / 10 ** rng.uniform(
            0, digits / 2
        )
        lower = upper - (rng.exponential(2, n_features) if trial % 2 else np.inf)
        found = one_factor_kernel(loadings).probability(lower, upper)
        assert found == pytest.approx(one_factor_mass(loadings, lower, upper), abs=1e-12)


def test_orthants_match_their_closed_form(rng):
    covariance = random_mixture(rng, 1, 3).covariances[0]
    deviations = np.sqrt(np.diag(covariance))
    angles = np.arcsin((covariance / np.outer(deviations, deviations))[np.triu_indices(3, 1)])
    found = KernelMixture([[0, 0, 0]], [1], covariance).cdf([0, 0, 0])
    assert found == pytest.approx(1 / 8 + angles.sum() / (4 * np.pi), abs=1e-14)


@pytest.mark.parametrize("n_features", [4, 10])
def test_many_correlated_columns_keep_the_stated_accuracy(rng, n_features):
    loadings = rng.uniform(-0.99, 0.99, n_features)
    lower, upper = rng.uniform(-3, -0.5, n_features), rng.uniform(1, 2, n_features)
    kernel = one_factor_kernel(loadings)
    for low in (lower, lower - np.inf):
        expected = one_factor_mass(loadings, low, upper)
        assert kernel.probability(low, upper) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("shared", [False, True])
def test_sampled_probabilities_match_draws_and_ignore_the_batch(rng, shared):
    mixture = random_mixture(rng, 20, 5, shared=shared)
    x, draws = rng.uniform(0.5, 2, (3, 5)), mixture.sample(200_000, 0)
    found = mixture.cdf(x)
    assert_allclose(found, [(draws <= row).all(axis=1).mean() for row in x], atol=4e-3)
    assert_allclose(found, [mixture.cdf(row) for row in x], rtol=1e-13)


def test_both_tails_keep_relative_accuracy():
    mixture = KernelMixture([[0], [1]], [1, 3], [[[1]], [[0.25]]])
    x = np.array([5.0, 15, 30])
    above = stats.norm.sf(x) / 4 + 3 * stats.norm.sf(x, 1, 0.5) / 4
    assert_allclose(mixture.probability(x, np.inf), above, rtol=1e-12)
    assert_allclose(mixture.cdf(-x[1:]), stats.norm.sf(x[1:]) / 4, rtol=1e-12)
    diagonal = KernelMixture([np.zeros(6)], [1], np.eye(6))
    assert_allclose(diagonal.probability(9, np.inf), stats.norm.sf(9) ** 6, rtol=1e-12)


def test_unbounded_columns_are_integrated_out_exactly(rng):
    mixture = random_mixture(rng, 4, 6)
    x = np.full((5, 6), np.inf)
    x[0, 4], x[1, [1, 3]], x[3, 2], x[4, 0] = -12, (0.5, 0), -np.inf, np.nan
    expected = [mixture.marginal(4).cdf(-12), mixture.marginal([1, 3]).cdf([0.5, 0]), 1, 0, np.nan]
    assert 0 < expected[0] < 1e-20
    assert_allclose(mixture.cdf(x), expected, rtol=1e-13)


@pytest.mark.parametrize("n_features", [1, 2, 3, 4])
def test_far_and_empty_boxes(rng, n_features):
    mixture = random_mixture(rng, 3, n_features)
    lower, upper = (
        [-1e6, 1e6, -1e308, 0.5, np.inf, -np.inf],
        [1e6, 2e6, 1e308, 0.5, np.inf, -np.inf],
    )
    found = [mixture.probability(*box) for box in zip(lower, upper, strict=True)]
    assert_allclose(found, [1, 0, 1, 0, 0, 0], atol=1e-15)


def test_shapes_follow_logpdf_across_blocks(rng, monkeypatch):
    mixture, x = random_mixture(rng, 3, 2), rng.normal(size=(3, 5, 2))
    whole = mixture.cdf(x)
    monkeypatch.setattr(boxes, "BLOCK_ROWS", 4)
    assert whole.shape == (3, 5)
    assert_allclose(mixture.cdf(x), whole, rtol=1e-13)
    assert_allclose(mixture.probability([-np.inf, -np.inf], x), whole, rtol=1e-13)
    assert isinstance(mixture.cdf(x[0, 0]), float)
    assert mixture.cdf(np.empty((0, 2))).shape == mixture.probability(0, []).shape == (0,)


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ([0, 2], [1, 1], r"2\.0 > 1\.0 at row 0, column 'b'"),
        ([0, 0, 0], 1, "lower has 3 features"),
        (np.zeros((2, 2)), np.ones((3, 2)), "must broadcast"),
        (0, "1", "upper holds text"),
    ],
)
def test_bad_bounds_are_refused(rng, lower, upper, message):
    with pytest.raises(ValueError, match=message):
        random_mixture(rng, 2, 2, names=["a", "b"]).probability(lower, upper)


@pytest.mark.parametrize(
    "mixture",
    [
        KernelMixture([[3]], [1], [[4]]),
        KernelMixture([[0], [1], [5]], [1, 2, 0], [[[1]], [[0.01]], [[1]]]),
        KernelMixture([[0], [1e4]], [1, 1], [[1]]),
        KernelMixture([[0], [1], [0]], [1, 1, 1e-7], [[[1e-60]], [[1]], [[1e60]]]),
    ],
    ids=["one", "uneven", "apart", "scales"],
)
def test_ppf_inverts_both_tails(mixture):
    q = np.array([1e-280, 1e-20, 2.0**-30, 2.0**-10, 0.125, 0.25, 0.5])
    assert_allclose(mixture.cdf(mixture.ppf(q)), q, rtol=1e-10)
    assert_allclose(mixture.probability(mixture.ppf(1 - q[2:]), np.inf), q[2:], rtol=1e-10)


def test_ppf_keeps_the_shape_and_ends_at_infinity():
    found = KernelMixture([[2], [4]], [1, 1], [[1]]).ppf([[0, 1], [np.nan, 0.5]])
    assert_allclose(found, [[-np.inf, np.inf], [np.nan, 3]], rtol=1e-14)


def test_ppf_refuses_other_masses_and_several_features(rng):
    with pytest.raises(ValueError, match=r"q must be in \[0, 1\], not 95"):
        random_mixture(rng, 2, 1).ppf([0.5, 95])
    with pytest.raises(ValueError, match=r"has 2\. Choose one with marginal"):
        random_mixture(rng, 2, 2).ppf(0.5)


@pytest.mark.parametrize("n_features", [1, 2, 8])
def test_hdr_level_of_one_kernel_is_a_chi_square_quantile(rng, n_features):
    kernel = random_mixture(rng, 1, n_features)
    tails = np.array([0.99, 0.5, 0.05, 1e-4, 1e-8])
    depths = kernel.logpdf(kernel.centers[0]) - kernel.hdr_level(1 - tails, log=True)
    assert_allclose(stats.chi2.sf(2 * depths, n_features), tails, rtol=5e-3)


@pytest.mark.parametrize("shared", [False, True])
def test_hdr_level_encloses_its_mass(rng, shared):
    mixture, masses = random_mixture(rng, 30, 2, shared=shared), np.array([0.1, 0.5, 0.9, 0.999])
    axis = np.linspace(-8, 8, 801)
    with np.errstate(under="ignore"):
        cells = mixture.pdf(np.stack(np.meshgrid(axis, axis), axis=-1))
        found = [cells[cells >= level].sum() * 0.02**2 for level in mixture.hdr_level(masses)]
    assert_allclose(found, masses, atol=1e-3)


def test_hdr_level_reaches_a_broad_kernel_of_tiny_weight():
    mixture = KernelMixture([[0, 0], [0, 0]], [1, 1e-6], [np.eye(2), 1e8 * np.eye(2)])
    # Half of the broad kernel lies below half of its peak.
    assert_allclose(mixture.hdr_level(1 - 5e-7), 1e-6 / (2 * np.pi * 1e8) / 2, rtol=0.01)


def test_a_level_beyond_float64_is_given_only_as_a_log():
    mixture = KernelMixture([np.zeros(12)], [1], 1e60 * np.eye(12))
    expected = mixture.logpdf(np.zeros(12)) - stats.chi2.median(12) / 2
    assert mixture.hdr_level(0.5, log=True) == pytest.approx(expected, abs=0.01)
    with pytest.raises(ValueError, match="log=True"):
        mixture.hdr_level(0.5)


@pytest.mark.parametrize("mass", [0, 1, 95, np.nan, [0.5, -1]])
def test_a_mass_outside_the_open_interval_is_refused(rng, mass):
    with pytest.raises(ValueError, match=r"mass must be in \(0, 1\)"):
        random_mixture(rng, 2, 2).hdr_level(mass)


def test_sampled_answers_repeat_and_leave_the_global_state_alone(rng):
    mixture = random_mixture(rng, 3, 4)
    before = np.random.get_state()  # noqa: NPY002
    first, second = ([mixture.hdr_level(0.5), mixture.cdf(np.zeros(4))] for _ in range(2))
    assert_array_equal(first, second)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_a_corner_can_name_its_columns_and_leave_bounds_out():
    model = KernelMixture([[0, 0]], [1], [[1, 0.5], [0.5, 1]], ["a", "b"])
    wanted = model.probability([-np.inf, 0.3], [1, np.inf])
    assert model.probability({"b": 0.3}, {0: 1}) == wanted
    assert model.probability([None, 0.3], (1, None)) == wanted
    assert model.probability({}, None) == 1
    with pytest.raises(ValueError, match="unknown column 'c'"):
        model.probability({"c": 0}, None)
    with pytest.raises(ValueError, match="each column to one number"):
        model.probability({"a": [0, 1], "b": [0, 1]}, None)
