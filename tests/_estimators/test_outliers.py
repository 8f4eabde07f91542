"""The outlier detector, and the threshold that it calibrates."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import gakde
from gakde import GAKDE, DensityOutlierDetector
from gakde._estimators.calibration import calibrate, merge_copies
from gakde.exceptions import CalibrationWarning


def quick(contamination=0.05, random_state=0, **options):
    short = {"bandwidth_type": "scalar", "n_generations": 2, "population_size": 4}
    kde = GAKDE(**{"n_genes": 10} | short | options)
    return DensityOutlierDetector(kde, contamination=contamination, random_state=random_state)


def flagged(detector, rows):
    return np.mean(detector.predict(rows) == -1)


@pytest.fixture
def X(rng):
    return rng.normal(size=(300, 2))


class TestTheShareOfFreshRowsFlagged:
    @pytest.mark.parametrize(("n_features", "decimals"), [(1, 15), (5, 15), (1, 1), (2, 0)])
    def test_it_is_the_contamination_on_average_at_300_rows(self, rng, n_features, decimals):
        def draw(n_rows):
            return rng.normal(size=(n_rows, n_features)).round(decimals)

        fresh = draw(5000)
        # So many genes that the density flatters its own rows.
        detectors = (quick(random_state=seed, n_genes=100) for seed in range(40))
        assert 0.035 < np.mean([flagged(d.fit(draw(300)), fresh) for d in detectors]) < 0.065

    def test_it_is_the_contamination_although_each_row_was_copied(self, rng):
        fresh, shares = rng.normal(size=(5000, 5)), []
        for seed in range(40):
            copied = np.tile(rng.normal(size=(200, 5)), (4, 1))
            shares.append(flagged(quick(random_state=seed, n_genes=100).fit(copied), fresh))
        assert 0.035 < np.mean(shares) < 0.065

    def test_it_is_the_contamination_with_the_default_density_at_30000_rows(self, rng):
        detector = DensityOutlierDetector(contamination=0.05, random_state=0)
        detector.fit(rng.normal(size=(30_000, 2)))
        assert 0.04 < flagged(detector, rng.normal(size=(50_000, 2))) < 0.06

    def test_it_is_a_share_of_the_population_that_the_weights_describe(self, rng):
        wide = rng.normal(size=(20_000, 1)) * 2
        weights = stats.norm.pdf(wide[:, 0]) / stats.norm.pdf(wide[:, 0], scale=2)
        detector = quick().fit(wide, sample_weight=weights)
        assert 0.04 < flagged(detector, rng.normal(size=(50_000, 1))) < 0.06


class TestCalibration:
    def test_the_threshold_is_the_quantile_that_is_unbiased_for_a_new_score(self, rng):
        scores = rng.normal(size=137)
        expected = np.quantile(scores, 0.05, method="weibull")
        assert calibrate(scores, np.ones(137), 0.05) == pytest.approx(expected, rel=1e-12)

    @pytest.mark.parametrize(("n_tied", "n_flagged"), [(3, 3), (7, 7), (12, 0), (100, 0)])
    def test_equal_scores_are_flagged_together_if_that_is_nearer(self, n_tied, n_flagged):
        scores = np.where(np.arange(100) < n_tied, -5.0, -1.0)
        threshold = calibrate(scores, np.ones(100), 0.05)
        assert (scores < threshold).sum() == n_flagged
        assert np.abs(scores - threshold).min() > 0.01

    def test_with_too_few_scores_the_tail_is_extrapolated(self, rng):
        # A bivariate normal's log-density, less its peak, is below t with chance exp(t).
        with pytest.warns(CalibrationWarning):
            thresholds = [
                calibrate(-rng.exponential(size=50), np.ones(50), 0.001) for _ in range(400)
            ]
        assert 0.0005 < np.exp(thresholds).mean() < 0.0015

    def test_scores_that_overflowed_leave_a_finite_threshold(self):
        scores = np.array([-np.inf] * 5 + [-3.0] * 95)
        assert np.isfinite(calibrate(scores, np.ones(100), 0.01))


class TestRepeatedRows:
    @pytest.mark.parametrize(("n_features", "decimals"), [(1, 15), (2, 15), (5, 1)])
    def test_copies_become_weight_on_the_first(self, rng, n_features, decimals):
        rows = rng.normal(size=(200, n_features)).round(decimals)
        values = np.vstack([rows, rows[:50], rows[:50]])
        merged = merge_copies(values, np.repeat([1.0, 0.5, 0.0], [200, 50, 50]))
        assert_array_equal(merged, np.repeat([1.5, 1, 0], [50, 150, 100]))

    @pytest.mark.parametrize("n_rows", [300, 30_000])
    @pytest.mark.parametrize(("n_features", "decimals"), [(1, 0), (1, 2), (2, 0), (2, 1), (4, 0)])
    def test_repeats_from_rounding_stay_apart(self, rng, n_rows, n_features, decimals):
        values = rng.normal(size=(n_rows, n_features)).round(decimals).astype(np.float32)
        assert (merge_copies(values.astype(float), np.ones(n_rows)) == 1).all()

    def test_a_common_row_is_on_both_sides_even_among_copies(self, X):
        values = np.vstack([np.zeros((50, 2)), X, X])
        assert 0 < (quick().fit(values).held_out_ < 50).sum() < 50


class TestTheHeldOutRows:
    def test_they_set_the_threshold_and_not_the_density(self, X):
        before = quick().fit(X)
        X[before.held_out_] *= 2
        after = quick().fit(X)
        assert_array_equal(after.score_samples(X), before.score_samples(X))
        assert after.offset_ < before.offset_
        assert_array_equal(X[after.estimator_.support_], after.mixture_.centers)

    @pytest.mark.parametrize(
        ("n_rows", "contamination", "expected"),
        [(300, 0.05, 100), (240, 0.01, 100), (200, 0.01, 100), (9000, 0.25, 1600), (3, 0.5, 1)],
    )
    def test_how_many_there_are(self, rng, n_rows, contamination, expected):
        assert len(quick(contamination).fit(rng.normal(size=(n_rows, 1))).held_out_) == expected

    def test_too_few_get_a_warning_at_the_callers_line(self, X):
        with pytest.warns(CalibrationWarning, match="needs about 2,000 rows.* only 150") as caught:
            detector = quick(0.001).fit(X)
        assert caught[0].filename == __file__
        assert detector.offset_ < detector.score_samples(X[detector.held_out_]).min()

    def test_a_rare_value_is_never_all_held_out(self, X):
        X[:, 1] = np.arange(300) == 17
        for seed in range(12):
            assert 17 not in quick(random_state=seed).fit(X).held_out_

    def test_rows_of_weight_zero_count_nowhere(self, X):
        padded, weights = np.vstack([X + 1e3, X]), np.repeat([0, 7], 300)
        weighted, plain = quick().fit(padded, sample_weight=weights), quick().fit(X)
        assert_array_equal(weighted.held_out_, plain.held_out_ + 300)
        assert weighted.offset_ == pytest.approx(plain.offset_, rel=1e-12)


def test_a_server_needs_only_the_model_file(X, tmp_path):
    detector = quick().fit(X)
    detector.mixture_.save(tmp_path / "model.json")
    model = gakde.load(tmp_path / "model.json")
    assert model.threshold == detector.offset_
    assert_array_equal(model.logpdf(X) - model.threshold, detector.decision_function(X))
    assert_array_equal(np.where(model.logpdf(X) < model.threshold, -1, 1), detector.predict(X))


def test_the_gap_between_two_clusters_is_flagged(X):
    X[::2, 0] += 20
    detector = DensityOutlierDetector(GAKDE(n_generations=3), random_state=0).fit(X)
    assert detector.predict([[0, 0], [10, 0], [20, 0], [1e300, 0]]).tolist() == [1, -1, 1, -1]


def test_the_given_estimator_is_left_alone_and_its_own_seed_is_kept(X):
    detector = quick().fit(X)
    assert not hasattr(detector.estimator, "mixture_")
    assert detector.estimator.random_state is None
    assert detector.set_params(estimator__random_state=5).fit(X).estimator_.random_state == 5


def test_asking_for_fit_predict_says_what_to_use():
    with pytest.raises(AttributeError, match=r"fit\(X\)\.predict\(X\)"):
        quick().fit_predict([[0.0]])


@pytest.mark.parametrize(
    ("params", "message"),
    [
        *(
            ({"contamination": value}, r"contamination must be a number in \(0, 0.5\]")
            for value in (0, 0.6, "auto", np.nan, True)
        ),
        ({"estimator": GAKDE}, "estimator must be None or a GAKDE"),
        ({"estimator__population_size": 3}, "population_size must be even"),
        ({"random_state": -1}, "random_state must be"),
    ],
)
def test_a_bad_parameter_is_named_and_leaves_the_last_fit(X, params, message):
    detector = quick().fit(X)
    mixture = detector.mixture_
    with pytest.raises(ValueError, match=message):
        detector.set_params(**params).fit(X)
    assert detector.mixture_ is mixture


def test_two_rows_leave_none_to_hold_out():
    with pytest.raises(ValueError, match=r"2 rows.* Give more rows"):
        quick().fit([[0.0], [1.0]])
