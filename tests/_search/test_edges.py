"""A fit finds hard edges, or is told of them, and its curve does not ring there."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gakde
from gakde._rows.observations import observe
from gakde._rows.reading import read_numbers
from gakde._search import edges
from gakde.exceptions import ColumnWarning


def fit(X, seed=0, **settings):
    X = np.reshape(X, (len(X), -1))
    return gakde.GAKDE(**{"random_state": seed} | settings).fit(X).mixture_


def observed(X, weights=None, counts=None, groups=None):
    return observe(read_numbers(np.reshape(X, (len(X), -1)), weights, counts, groups))


def found(*arguments):
    inferred = edges.infer_edges(observed(*arguments))
    return inferred and inferred.bounds.pairs


# The last figure is getdist's squared error on these rows, told the range, times their number.
@pytest.mark.parametrize(
    ("truth", "n_rows", "bounds", "rival"),
    [
        (stats.uniform(), 20_000, "auto", 3.4),
        (stats.expon(), 500, "auto", 3.8),
        (stats.halfnorm(), 2000, "auto", 0.15),
        (stats.beta(1, 3), 2000, "auto", 3.9),
        (stats.beta(2, 5), 2000, {0: (0, 1)}, 10.0),
    ],
)
def test_a_curve_does_not_ring_at_an_edge(rng, truth, n_rows, bounds, rival):
    grid, step = np.linspace(-0.1, min(truth.support()[1], 10) + 0.1, 4000, retstep=True)
    curve, wanted = fit(truth.rvs(n_rows, rng), bounds=bounds).pdf(grid), truth.pdf(grid)
    assert curve.max() < 1.15 * wanted.max()
    assert ((curve - wanted) ** 2).sum() * step * n_rows < rival


def test_a_peak_beside_an_edge_is_kept(rng):
    mixture = fit(np.r_[rng.random(3000), rng.normal(0.7, 0.02, 500)][rng.permutation(3500)])
    assert mixture.bounds == ((0, 1),)
    assert_allclose(mixture.pdf([0, 0.3, 0.7, 1]), [0.86, 0.86, 3.7, 0.86], rtol=0.15)


def test_a_correlated_posterior_keeps_its_edge(rng):
    X = rng.multivariate_normal([0, 0, 0], 0.6 + 0.4 * np.eye(3), 8000)
    X = X[X[:, 0] > 0]
    mixture = fit(X)
    assert mixture.bounds == ((0, None), (None, None), (None, None))
    assert_allclose(mixture.marginal(0).pdf([0, 0.3, 1]), stats.halfnorm.pdf([0, 0.3, 1]), rtol=0.1)
    assert_allclose(mixture.covariance, np.cov(X.T), atol=0.03)


def test_beyond_an_inferred_edge_a_row_scores_low_and_beyond_a_declared_one_not_at_all(rng):
    x = rng.exponential(size=500)
    assert -20 < fit(x).logpdf(-0.001) < -10
    assert fit(x, bounds={0: (0, None)}).logpdf(-0.001) == -np.inf


@pytest.mark.parametrize("n_rows", [100, 400, 5000])
def test_a_tail_is_no_edge(rng, n_rows):
    # Marron and Wand's smooth comb ends in a narrow peak.
    teeth = rng.choice(6, n_rows, p=2.0 ** np.arange(5, -1, -1) / 63)
    comb = rng.normal((65 - 96 / 2**teeth) / 21, 32 / 63 / 2**teeth)
    X = np.c_[
        rng.normal(size=(n_rows, 20)), rng.standard_t(3, n_rows), rng.gamma(4, size=n_rows), comb
    ]
    assert [found(column) for column in (*X.T, X[:, 0].round(1))] == [None] * 24


def test_without_an_edge_the_fit_is_untouched(rng):
    X = rng.normal(size=(400, 2))
    assert pickle.dumps(fit(X)) == pickle.dumps(fit(X, bounds=None))


def test_edges_follow_neither_the_seed_nor_the_order_nor_the_units(rng):
    x = 3.21 + rng.exponential(size=600)
    [(edge, _)] = found(x)
    assert x.min() - 0.01 < edge < x.min()
    assert fit(x, 1).bounds == fit(rng.permutation(x), 2).bounds == ((edge, None),)
    assert found(-1e-30 * x) == ((None, pytest.approx(-1e-30 * edge, rel=1e-9, abs=0)),)


def test_weights_and_counts_decide_where_the_edges_are(rng):
    x = rng.uniform(0, 4, 5000)
    assert found(x, np.exp(-(x**2))) == ((0, None),)
    values, counts = np.unique(rng.random(5000).round(2), return_counts=True)
    assert_allclose(found(values, None, counts), [(0, 1)], atol=0.002)


@pytest.mark.parametrize("rounding", [np.round, np.floor])
def test_ties_from_rounding_do_not_hide_an_edge(rng, rounding):
    mixture = fit(rounding(20 * rng.exponential(size=5000)) / 20)
    assert -0.026 < mixture.bounds[0][0] <= 0
    assert 0.8 < mixture.pdf(np.linspace(0, 1, 200)).max() < 1.15


@pytest.mark.parametrize("bounds", ["auto", {0: (0, None)}])
def test_a_point_of_mass_at_an_edge_keeps_its_share(rng, bounds):
    with pytest.warns(ColumnWarning, match="often exactly 0"):
        mixture = fit(rng.exponential(size=2000) * (rng.random(2000) < 0.7), bounds=bounds)
    assert mixture.cdf(0.01) == pytest.approx(0.307, abs=0.03)
    assert mixture.pdf(1.0) == pytest.approx(0.7 / np.e, rel=0.2)


def test_edges_are_inferred_in_few_columns_and_not_among_codes(rng):
    X = rng.random((2000, 6))
    assert sum(pair != (None, None) for pair in found(X)) == 3
    assert found(np.c_[X[:, 0], rng.integers(5, size=2000)]) is None
    assert found(np.c_[rng.permutation(2000), rng.normal(size=2000)]) is None


@pytest.mark.parametrize("groups", [None, np.arange(600) // 2])
def test_a_row_and_its_images_are_held_out_together(rng, groups):
    observations = observed(rng.random((600, 2)), None, None, groups)
    mirrored = edges._mirrored(observations, edges.infer_edges(observations), rng)
    numbers, folds = mirrored.rows.numbers[mirrored.indices], mirrored.assign_folds(5, rng)
    assert len(set(zip(numbers, folds, strict=True))) == 600 < len(numbers)
    assert_allclose(np.bincount(numbers, mirrored.weights), 1)


OTHER_FITS = [
    {"centers": "rows"},
    {"centers": "rows", "bandwidth_type": "scalar", "n_genes": 8, "n_generations": 3},
    {"centers": "rows", "bandwidth": "scott", "tolerance": 0},
    {"n_genes": 4},
]


@pytest.mark.parametrize("settings", OTHER_FITS)
def test_other_fits_infer_no_edge_but_keep_declared_ones(rng, settings):
    X = rng.random((400, 1))
    assert fit(X, **settings).bounds is None
    kde = gakde.GAKDE(bounds=[(0, 1)], random_state=0, **settings).fit(X)
    assert kde.mixture_.bounds == ((0, 1),)
    assert kde.mixture_.pdf((np.arange(2000) + 0.5) / 2000).mean() == pytest.approx(1, abs=1e-4)
    if settings.get("centers") == "rows":
        within = (kde.mixture_.centers[:, 0] > 0) & (kde.mixture_.centers[:, 0] < 1)
        assert_array_equal(X[kde.support_][within], kde.mixture_.centers[within])


def test_a_detector_infers_no_edge_but_keeps_declared_ones(rng):
    X = rng.random((600, 1))
    assert (
        gakde.DensityOutlierDetector(contamination=0.05, random_state=0).fit(X).mixture_.bounds
        is None
    )
    kde = gakde.GAKDE(bounds={0: (0, 1)})
    detector = gakde.DensityOutlierDetector(kde, contamination=0.05, random_state=0).fit(X)
    assert detector.score_samples([[-0.01]]) == -np.inf
    assert detector.offset_ == pytest.approx(0, abs=0.2)
    assert pickle.loads(pickle.dumps(detector.mixture_)).threshold == detector.offset_


def test_a_row_beyond_a_declared_bound_is_named():
    X = np.array([[0.5, 1], [0.2, 2], [0.1, -3]])
    with pytest.raises(ValueError, match=r"column 1 is -3\.0 at row 2, beyond its bounds"):
        gakde.GAKDE(bounds={1: (0, None)}).fit(X)
    with pytest.raises(ValueError, match="bounds must map columns"):
        gakde.GAKDE(bounds="none").fit(X)
