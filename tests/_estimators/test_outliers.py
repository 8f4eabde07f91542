"""The outlier detector, and the threshold that it calibrates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gakde
from gakde import GAKDE, DensityOutlierDetector, TableKDE, TableMonitor
from gakde._alarms.tail_curve import TailCurve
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
        # So many genes that the density scores its own rows too well.
        detectors = (quick(random_state=seed, n_genes=100) for seed in range(12))
        assert 0.03 < np.mean([flagged(d.fit(draw(300)), fresh) for d in detectors]) < 0.065

    def test_it_is_the_contamination_although_each_row_was_copied(self, rng):
        fresh, shares = rng.normal(size=(5000, 5)), []
        for seed in range(12):
            copied = np.tile(rng.normal(size=(200, 5)), (4, 1))
            shares.append(flagged(quick(random_state=seed, n_genes=100).fit(copied), fresh))
        assert 0.03 < np.mean(shares) < 0.065

    def test_it_is_the_contamination_with_the_default_density_at_30000_rows(self, rng):
        detector = DensityOutlierDetector(contamination=0.05, random_state=0)
        detector.fit(rng.normal(size=(30_000, 2)))
        assert 0.04 < flagged(detector, rng.normal(size=(50_000, 2))) < 0.06

    def test_it_is_a_share_of_the_population_that_the_weights_describe(self, rng):
        wide = rng.normal(size=(20_000, 1)) * 2
        weights = stats.norm.pdf(wide[:, 0]) / stats.norm.pdf(wide[:, 0], scale=2)
        detector = quick().fit(wide, sample_weight=weights)
        assert 0.04 < flagged(detector, rng.normal(size=(50_000, 1))) < 0.06


def calibrate(scores, weights, share, n_rows):
    return TailCurve.of(scores, weights, n_rows, split_ties=True).threshold(share)


class TestCalibration:
    def test_the_threshold_is_the_quantile_that_is_unbiased_for_a_new_score(self, rng):
        scores = rng.normal(size=137)
        expected = np.quantile(scores, 0.05, method="weibull")
        assert calibrate(scores, np.ones(137), 0.05, 137) == pytest.approx(expected, rel=1e-12)

    @pytest.mark.parametrize(("n_tied", "n_flagged"), [(3, 3), (7, 7), (12, 0), (100, 0)])
    def test_equal_scores_are_flagged_together_if_that_is_nearer(self, n_tied, n_flagged):
        scores = np.where(np.arange(100) < n_tied, -5.0, -1.0)
        threshold = calibrate(scores, np.ones(100), 0.05, 100)
        assert (scores < threshold).sum() == n_flagged
        assert np.abs(scores - threshold).min() > 0.01

    def test_with_too_few_scores_the_tail_is_extrapolated(self, rng):
        # A bivariate normal's log-density, less its peak, is below t with probability exp(t).
        draws = -rng.exponential(size=(400, 50))
        thresholds = [calibrate(scores, np.ones(50), 0.001, 50) for scores in draws]
        assert 0.0005 < np.exp(thresholds).mean() < 0.0015

    def test_scores_that_overflowed_leave_a_finite_threshold(self):
        scores = np.array([-np.inf] * 5 + [-3.0] * 95)
        assert np.isfinite(calibrate(scores, np.ones(100), 0.01, 100))


def adaptive(**options):
    kde = GAKDE(centers="free", n_generations=2, population_size=4)
    return DensityOutlierDetector(kde, **{"random_state": 0} | options)


class TestTrimming:
    @pytest.fixture
    def tainted(self, rng):
        return np.vstack([rng.normal(size=(900, 3)), 5 + 0.2 * rng.normal(size=(100, 3))])

    @pytest.mark.parametrize("unit", [1, [1e-6, 1, 1e6]])
    def test_a_cluster_of_outliers_is_not_learnt(self, tainted, unit):
        X = tainted * unit
        assert flagged(adaptive(contamination=0.12).fit(X), X[900:]) < 0.1
        detector = adaptive(contamination=0.12, trim=0.25).fit(X)
        assert flagged(detector, X[900:]) == 1
        assert flagged(detector, X[:900]) < 0.04

    def test_it_is_a_share_of_the_weight(self, tainted):
        X = np.vstack([tainted, 5 + 0.99 * (tainted[900:] - 5).repeat(20, axis=0)])
        weights = np.where(np.arange(len(X)) < 900, 1, 0.05)
        scores = adaptive(trim=0.25).fit(X, sample_weight=weights).score_samples(X)
        assert scores[900:].max() < scores[:900].min()

    @pytest.mark.parametrize("draw", ["normal", "lognormal"])
    def test_false_alarms_on_clean_rows_stay_calibrated(self, rng, draw):
        X, fresh = (getattr(rng, draw)(size=(n, 3)) for n in (3000, 20_000))
        assert 0.035 < flagged(adaptive(contamination=0.05, trim=0.25).fit(X), fresh) < 0.065

    def test_a_flag_that_is_trimmed_away_leaves_the_detector_awake(self, rng):
        X = np.c_[rng.normal(size=(1000, 2)), rng.random(1000) < 0.03]
        detector = adaptive(contamination=0.05, trim=0.25).fit(X)
        assert detector.predict([[0, 0, 0], [6, 0, 0]]).tolist() == [1, -1]


class TestWildTrainingRows:
    @pytest.mark.filterwarnings("ignore:.*fitted as real")
    @pytest.mark.parametrize(
        ("n_cells", "value", "trim"), [(5, -999, 0), (5, 40, 0), (30, -999, 0), (60, 1e9, 0.1)]
    )
    def test_they_do_not_set_the_threshold(self, rng, n_cells, value, trim):
        X, fresh = rng.normal(size=(2, 3000, 4))
        X[rng.choice(3000, n_cells, replace=False), rng.integers(4, size=n_cells)] = value
        detector = adaptive(contamination=0.001, trim=trim).fit(X)
        assert flagged(detector, fresh) < 0.004
        fresh[np.arange(3000), np.arange(3000) % 4] = rng.choice([-6, 6], 3000)
        assert flagged(detector, fresh) > 0.95
        assert (
            np.diff(detector.score_samples(np.outer([6, 10, 30, 100], [-1, 0, 0, 0]))) < 0
        ).all()

    def test_a_lone_value_in_a_column_of_zeros_does_not_excuse_others(self, rng):
        X, fresh = (np.c_[np.zeros(2000), rng.normal(size=2000)] for _ in range(2))
        X[5, 0] = 5000
        detector = adaptive().fit(X)
        assert flagged(detector, fresh) < 0.02
        assert flagged(detector, fresh + np.array([1000, 0])) > 0.95

    @pytest.mark.parametrize("options", [{}, {"contamination": 0.002, "trim": 0.01}])
    def test_a_few_that_break_a_relation_leave_it_thin(self, rng, options):
        X = rng.normal(size=(3000, 1)) + 0.01 * rng.normal(size=(3000, 2))
        X[:4] = [[1, -1], [-2, 1], [2, 0], [-1, 2]]
        assert adaptive(**options).fit(X).predict([[0, 0.02], [0, 0.1]]).tolist() == [1, -1]


class TestWithATableKDE:
    @pytest.fixture
    def table(self, rng):
        city = rng.choice(["Lima", "Oslo"], 1200)
        heat = np.where(city == "Lima", 25, 5) + rng.normal(size=1200)
        heat[rng.random(1200) < 0.1] = np.nan
        spent = (rng.random(1200) < 0.3) * rng.lognormal(3, 1, 1200)
        return {"city": city, "heat": heat, "spent": spent}

    @pytest.mark.parametrize("trim", [0, 0.1])
    def test_it_is_calibrated_and_a_server_needs_only_the_file(self, table, trim, tmp_path):
        training, fresh = ({k: v[half::2] for k, v in table.items()} for half in (0, 1))
        detector = DensityOutlierDetector(TableKDE(8), contamination=0.1, trim=trim, random_state=0)
        assert 0.06 < flagged(detector.fit(training), fresh) < 0.14
        detector.mixture_.save(tmp_path / "model.json")
        model = gakde.load(tmp_path / "model.json")
        complete = ~np.isnan(fresh["heat"])
        assert 0.06 < np.mean(model.logpdf(fresh)[complete] < model.threshold) < 0.14
        assert model.logpdf({"city": "Oslo", "heat": 45.0, "spent": 0}) < model.threshold

    def test_a_missing_value_hides_no_outlier_in_any_unit(self, rng):
        X, fresh = rng.normal(size=(2, 3000, 3))
        X[rng.random(3000) < 0.3, 0] = fresh[:1500, 0] = np.nan
        odd, all_scores = np.c_[fresh[:1500, :2], np.full(1500, 5)], []
        for unit in np.array([[2.0**17, 1, 1], [2.0**-17, 1, 1]]):
            detector = DensityOutlierDetector(TableKDE(2), contamination=0.04, random_state=0)
            detector.fit(X * unit)
            assert flagged(detector, odd * unit) > 0.95
            assert all(0.02 < flagged(detector, half * unit) < 0.06 for half in np.split(fresh, 2))
            complete, model = fresh[1500:] * unit, detector.mixture_
            is_low = model.logpdf(complete) < model.threshold
            assert_array_equal(is_low, detector.predict(complete) == -1)
            all_scores.append(detector.score_samples(fresh * unit))
        assert_allclose(*all_scores, atol=0.01)

    @pytest.mark.parametrize("kind", [DensityOutlierDetector, TableMonitor])
    def test_points_of_mass_neither_hide_an_outlier_nor_make_one(self, rng, kind):
        amounts = rng.lognormal(6, 1, (5000, 4))
        X = np.c_[amounts * (rng.random((5000, 4)) < 0.25), rng.normal(size=5000)]
        model = kind(TableKDE(4), random_state=0).fit(X)
        rows = np.vstack([[0, 0, 0, 0, -6], np.c_[amounts[:500], rng.normal(size=500)][::-1]])
        flags = model.check(rows).flagged if kind is TableMonitor else model.predict(rows) == -1
        assert flags[0]
        assert flags[1:].mean() < 0.05


class TestTheHeldOutRows:
    def test_the_density_learns_from_them_too(self, X):
        detector = quick().fit(X)
        alone = GAKDE(**detector.estimator_.get_params()).fit(X)
        assert_array_equal(detector.estimator_.score_samples(X), alone.score_samples(X))
        assert_array_equal(X[detector.estimator_.support_], detector.mixture_.centers)

    @pytest.mark.parametrize(
        ("n_rows", "contamination", "expected"),
        [(300, 0.05, 300), (1000, 0.25, 400), (9000, 0.25, 1800), (3, 0.5, 3)],
    )
    def test_how_many_there_are(self, rng, n_rows, contamination, expected):
        assert len(quick(contamination).fit(rng.normal(size=(n_rows, 1))).held_out_) == expected

    def test_too_few_get_a_warning_at_the_callers_line(self, X):
        with pytest.warns(CalibrationWarning, match="about 1,000 independent.* only 300") as caught:
            detector = quick(0.001).fit(X)
        assert caught[0].filename == __file__
        assert (detector.predict(X) < 0).sum() <= 1

    def test_a_rare_value_is_never_all_held_out(self, X):
        X[:, 1] = np.arange(300) == 17
        for seed in range(3):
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


def test_the_space_between_two_clusters_is_flagged(X):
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
        *(({"trim": value}, r"trim must be a number in \[0, 0.5\]") for value in (-1, 0.6, None)),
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
