"""`GAKDE(bandwidth=...)`, against SciPy and scikit-learn."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import gaussian_kde

from gakde import GAKDE, DensityOutlierDetector, baselines


def exact(X, bandwidth, **arguments):
    return GAKDE(bandwidth=bandwidth, tolerance=0).fit(X, **arguments)


def covariance(X, bandwidth, **arguments):
    return exact(X, bandwidth, **arguments).mixture_.covariances[0]


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize("rule", ["scott", "silverman"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_rules_are_scipys(rng, d, rule, weighted):
    X = (rng.gamma(2, size=(200, d)) @ rng.normal(size=(d, d))).round(1)
    weights = rng.random(200) if weighted else None
    kde = exact(X, rule, sample_weight=weights)
    assert_allclose(kde.score_samples(X), gaussian_kde(X.T, rule, weights).logpdf(X.T), atol=1e-11)
    assert_array_equal(kde.support_, np.arange(200))


def test_a_number_is_scikit_learns_bandwidth(rng):
    neighbors = pytest.importorskip("sklearn.neighbors")
    X, weights = rng.normal(size=(200, 2)), rng.random(200)
    peer = neighbors.KernelDensity(bandwidth=0.3).fit(X, sample_weight=weights)
    kde = exact(X, 0.3, sample_weight=weights)
    assert_allclose(kde.score_samples(X), peer.score_samples(X), atol=1e-9)
    assert kde.bandwidth_ == pytest.approx(0.3)


def test_a_bandwidth_for_each_column_or_a_covariance(rng):
    pd = pytest.importorskip("pandas")
    X = pd.DataFrame(rng.normal(size=(20, 2)), columns=["a", "b"])
    for given in ([2, 3], {"b": 3, "a": 2}, pd.Series({"b": 3, "a": 2})):
        assert_array_equal(covariance(X, given), np.diag([4, 9]))
    assert_array_equal(covariance(X, [[2, 1], [1, 3]]), [[2, 1], [1, 3]])
    with pytest.raises(ValueError, match=r"labels \['a'\]"):
        exact(X, {"a": 1})


def test_the_plug_in_rule_and_cross_validation_suit_a_normal_sample(rng):
    X = rng.normal(size=(600, 2))
    assert_allclose(covariance(X, "plugin"), baselines.plugin_kde(X).covariances[0])
    assert exact(X, "lscv").bandwidth_ == pytest.approx(600 ** (-1 / 6), rel=0.3)


@pytest.mark.parametrize("rule", ["scott", "plugin", "lscv"])
def test_counts_are_repeated_rows_and_no_weight_leaves_a_row_out(rng, rule):
    X = rng.normal(size=(300, 1))
    counts = np.where(X[:, 0] > 0, 3, rng.integers(2, size=300))
    repeated = covariance(X.repeat(counts, axis=0), rule)
    assert_allclose(covariance(X, rule, counts=counts), repeated, rtol=0.01)


SAMPLES = {
    "one column": (lambda rng: rng.lognormal(size=(5000, 1)), 70),
    "rounded": (lambda rng: rng.poisson(30, size=(5000, 2)), 200),
    "heavy tails": (lambda rng: rng.standard_t(1, size=(3000, 2)), 100),
    "a far row and an offset": (lambda rng: 1e9 + np.r_[rng.random((999, 1)), [[1e7]]], 5),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_the_default_tolerance_holds_on_fresh_draws(rng, name):
    make, most = SAMPLES[name]
    X = make(rng)
    weights = rng.exponential(size=len(X))
    truth = exact(X, "scott", sample_weight=weights).mixture_
    kde = GAKDE(bandwidth="scott").fit(X, sample_weight=weights)
    draws = truth.sample(10_000, 1)
    assert np.mean(np.abs(kde.score_samples(draws) - truth.logpdf(draws)) > 0.01) <= 0.01
    assert kde.n_genes_ == kde.mixture_.n_kernels <= most


def test_many_columns_keep_the_exact_density(rng):
    X = rng.normal(size=(1000, 8))
    kde = GAKDE(bandwidth="scott").fit(X)
    assert_array_equal(X[kde.support_], kde.mixture_.centers)
    assert_allclose(kde.score_samples(X[:50]), gaussian_kde(X.T).logpdf(X[:50].T))


@pytest.mark.parametrize("bandwidth", [1e-9, 1e-80])
def test_a_tiny_bandwidth_keeps_every_row(rng, bandwidth):
    assert GAKDE(bandwidth=bandwidth).fit(rng.normal(size=(500, 2))).n_genes_ == 500


def test_neither_threads_nor_the_order_of_the_rows_matter(rng):
    X = rng.normal(size=(2000, 2))
    first = GAKDE(bandwidth=0.5, n_threads=1).fit(X)
    second = pickle.loads(pickle.dumps(GAKDE(bandwidth=0.5, n_threads=2).fit(X[::-1])))
    assert_array_equal(first.score_samples(X), second.score_samples(X))


def test_a_refit_leaves_nothing_of_the_search_and_obeys_the_size(rng):
    X = rng.normal(size=(300, 1))
    kde = GAKDE(4, random_state=0).fit(X).set_params(bandwidth=0.05).fit(X)
    assert kde.mixture_.n_kernels == 4
    assert not hasattr(kde, "history_")


def test_a_detector_takes_a_plain_kde(rng):
    X = rng.normal(size=(400, 1))
    detector = DensityOutlierDetector(GAKDE(bandwidth="scott"), random_state=0).fit(X)
    assert detector.predict([[0.0], [9.0]]).tolist() == [1, -1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bandwidth": 0}, "must be positive"),
        ({"bandwidth": [1, np.nan]}, "nan for column 1"),
        ({"bandwidth": [[1, 0], [0, -1]]}, "-1 for column 1"),
        ({"bandwidth": [[1, 2], [2, 1]]}, "positive definite"),
        ({"bandwidth": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"bandwidth": [1, 2, 3]}, "each of X's 2 columns"),
        ({"bandwidth": "isj"}, "one of 'scott'"),
        ({"bandwidth": len}, "name of a rule"),
        ({"bandwidth": 1, "tolerance": -1}, "tolerance must"),
        ({"bandwidth": 1, "bandwidth_type": "diag"}, "Leave one of them out"),
        ({"bandwidth": 1, "row_order": "series"}, "independent"),
    ],
)
def test_bad_settings_are_refused(rng, settings, message):
    with pytest.raises(ValueError, match=message):
        GAKDE(**settings).fit(rng.normal(size=(20, 2)))


@pytest.mark.parametrize("rule", ["scott", "plugin", "lscv"])
@pytest.mark.parametrize("slope", [0, 3])
def test_a_rule_names_a_column_that_has_no_spread_of_its_own(rng, rule, slope):
    x = rng.normal(size=50)
    with pytest.raises(ValueError, match="column 1"):
        exact(np.column_stack([x, 0.1 + slope * x]), rule)
