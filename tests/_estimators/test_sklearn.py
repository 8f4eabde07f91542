"""The estimators among scikit-learn's own checks and tools."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from processes import run_python

import gakde
from gakde import GAKDE, DensityOutlierDetector

sklearn = pytest.importorskip("sklearn")

from sklearn import base, exceptions, model_selection, neighbors  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.preprocessing import StandardScaler  # noqa: E402
from sklearn.utils import estimator_checks, get_tags, validation  # noqa: E402

SHORT = {"n_generations": 2, "population_size": 4}
RANDOM_SEARCH = {
    "check_sample_weight_equivalence_on_dense_data": "a random search draws other rows"
}


def quick(n_genes=5, **options):
    return GAKDE(n_genes, **{"bandwidth_type": "scalar", "random_state": 0} | SHORT | options)


@pytest.fixture
def X(rng):
    return rng.normal(size=(120, 2)) * [1, 3] + [5, -5]


@pytest.fixture
def weights(rng):
    return rng.integers(0, 4, 120).astype(float)


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.mark.filterwarnings(
    "ignore::gakde.exceptions.GakdeWarning",  # the checks' tables are tiny, and some are flat
    "ignore:.*does not inherit from",
    "ignore::sklearn.exceptions.SkipTestWarning",
)
@pytest.mark.parametrize(
    "estimator",
    [GAKDE(2, **SHORT), quick(), DensityOutlierDetector(quick())],
    ids=["adaptive", "scalar", "detector"],
)
def test_check_estimator_passes(estimator):
    results = estimator_checks.check_estimator(estimator, expected_failed_checks=RANDOM_SEARCH)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_tags_say_what_each_estimator_is():
    assert get_tags(GAKDE()).estimator_type == "density_estimator"
    assert base.is_outlier_detector(DensityOutlierDetector())


def test_nothing_but_scikit_learn_imports_scikit_learn(tmp_path):
    script = """
        import inspect, pickle, sys, numpy as np, gakde
        X = np.random.default_rng(0).normal(size=(60, 2))
        kde = gakde.GAKDE(2, n_generations=2)
        try:
            kde.score(X)
        except gakde.exceptions.NotFittedError:
            print("unfitted")
        detector = gakde.DensityOutlierDetector(kde, contamination=0.1)
        detector.set_params(estimator__population_size=4).fit(X)
        detector = pickle.loads(pickle.dumps(detector))
        detector.predict(X), detector.estimator_.score(X), repr(detector), inspect.getmembers(kde)
        print("sklearn" in sys.modules)
    """
    assert run_python(script, tmp_path) == ["unfitted", "False"]


class TestBeforeFit:
    @pytest.mark.parametrize(
        "use",
        [
            lambda: GAKDE().score_samples([[0.0]]),
            lambda: GAKDE().score([[0.0]]),
            lambda: GAKDE().sample(),
            lambda: DensityOutlierDetector().predict([[0.0]]),
            lambda: DensityOutlierDetector().offset_,
        ],
    )
    def test_the_error_is_both_libraries_even_after_a_pickle(self, use):
        with pytest.raises(exceptions.NotFittedError, match="Call fit first") as caught:
            use()
        for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
            assert isinstance(error, gakde.exceptions.NotFittedError)
            assert isinstance(error, exceptions.NotFittedError)
            assert error.args == caught.value.args

    def test_check_is_fitted_tells_the_difference(self, X):
        kde = quick()
        with pytest.raises(exceptions.NotFittedError):
            validation.check_is_fitted(kde)
        assert not hasattr(kde, "n_features_in_")
        validation.check_is_fitted(kde.fit(X))


class TestParameters:
    def test_a_clone_is_unfitted_and_shares_nothing(self, X):
        detector = DensityOutlierDetector(quick(2, gene_weights=[1, 2]), contamination=0.1).fit(X)
        twin = base.clone(detector)
        assert not hasattr(twin, "mixture_")
        assert twin.estimator.get_params() == detector.estimator.get_params()
        assert twin.estimator.gene_weights is not detector.estimator.gene_weights

    def test_inner_parameters_go_by_two_underscores(self):
        detector = DensityOutlierDetector().set_params(estimator__n_genes=9, estimator=GAKDE())
        assert detector.get_params()["estimator__n_genes"] == detector.estimator.n_genes == 9
        assert list(detector.get_params(deep=False)) == [
            "estimator",
            "contamination",
            "trim",
            "random_state",
        ]

    @pytest.mark.parametrize(
        ("estimator", "name", "message"),
        [
            (None, "contamnation", "'contamnation'.* estimator, contamination, trim, random_state"),
            (None, "estimator__n_genes", "Set estimator to an estimator first"),
            (GAKDE(), "estimator__width", "'width' for GAKDE.* bandwidth_type"),
        ],
    )
    def test_an_unknown_name_changes_nothing(self, estimator, name, message):
        detector = DensityOutlierDetector(estimator)
        with pytest.raises(ValueError, match=message):
            detector.set_params(random_state=1, **{name: 3})
        assert detector.random_state is None


class TestScoring:
    def test_code_for_kernel_density_runs_with_the_constructor_swapped(self, X, weights):
        for kde in (neighbors.KernelDensity(), quick()):
            assert kde.fit(X, None, weights + 1) is kde
            scores = kde.score_samples(X)
            assert scores.shape == (120,)
            assert kde.score(X) == pytest.approx(scores.sum(), rel=1e-13)
            assert kde.sample().shape == (1, 2)
            assert_array_equal(kde.sample(7, 3), kde.sample(n_samples=7, random_state=3))

    def test_a_weight_in_the_score_equals_repeating_the_row(self, X, weights):
        kde = quick().fit(X)
        repeated = kde.score(np.repeat(X, weights.astype(int), axis=0))
        X[weights == 0] = 1e300  # scores -inf
        assert kde.score(X, sample_weight=weights) == pytest.approx(repeated, rel=1e-13)
        with pytest.raises(ValueError, match="sample_weight must have one number for each row"):
            kde.score(X, sample_weight=weights[1:])


class TestMetaEstimators:
    def test_a_pipeline_ends_in_the_density(self, X, weights):
        scaled = StandardScaler().fit_transform(X)
        pipeline = make_pipeline(StandardScaler(), quick()).fit(X, gakde__sample_weight=weights)
        alone = quick().fit(scaled, sample_weight=weights)
        assert_array_equal(pipeline.score_samples(X), alone.score_samples(scaled))
        assert pipeline.score(X) == alone.score(scaled)
        assert "GAKDE" in pipeline._repr_html_()

    def test_a_pipeline_ends_in_the_detector(self, X):
        detector = DensityOutlierDetector(quick(), contamination=0.1, random_state=0)
        pipeline = make_pipeline(StandardScaler(), detector).fit(X)
        assert pipeline.predict([[5, -5], [50, -5]]).tolist() == [1, -1]

    def test_cross_validation_scores_the_held_out_rows(self, X):
        folds = model_selection.KFold(3).split(X)
        expected = [quick().fit(X[train]).score(X[test]) for train, test in folds]
        assert_array_equal(model_selection.cross_val_score(quick(), X, cv=3), expected)

    def test_a_grid_search_finds_that_two_clusters_need_more_than_one_kernel(self, X):
        X[::2] += 50
        search = model_selection.GridSearchCV(quick(), {"n_genes": [1, 20]}, cv=2).fit(X)
        assert search.best_params_ == {"n_genes": 20}
        assert_array_equal(search.score_samples(X), quick(20).fit(X).score_samples(X))

    def test_a_grid_search_reaches_inside_the_detector(self, X):
        X[::2] += 50
        X[::15] = 25
        labels = np.where(X[:, 0] == 25, -1, 1)
        detector = DensityOutlierDetector(quick(), contamination=0.1, random_state=0)
        grid = {"estimator__n_genes": [2, 20]}
        search = model_selection.GridSearchCV(detector, grid, scoring="roc_auc", cv=2)
        search.fit(X, labels)
        assert np.isfinite(search.cv_results_["mean_test_score"]).all()
        best = search.best_params_["estimator__n_genes"]
        assert search.best_estimator_.estimator_.n_genes_ == best


class TestMetadataRouting:
    @pytest.mark.parametrize(("to_fit", "to_score"), [(True, True), (True, False), (False, True)])
    def test_weights_go_only_where_they_are_requested(self, routing, X, weights, to_fit, to_score):
        kde = quick().set_fit_request(sample_weight=to_fit)
        kde.set_score_request(sample_weight=to_score)
        expected = [
            quick()
            .fit(X[train], sample_weight=weights[train] if to_fit else None)
            .score(X[test], sample_weight=weights[test] if to_score else None)
            for train, test in model_selection.KFold(2).split(X)
        ]
        found = model_selection.cross_val_score(kde, X, cv=2, params={"sample_weight": weights})
        assert_allclose(found, expected, rtol=1e-13)
        search = model_selection.GridSearchCV(kde, {"n_genes": [5]}, cv=2)
        assert search.fit(X, sample_weight=weights).best_score_ == pytest.approx(np.mean(expected))

    def test_an_alias_reaches_the_detector_through_a_cloned_pipeline(self, routing, X, weights):
        detector = DensityOutlierDetector(quick(), contamination=0.1, random_state=0)
        pipeline = make_pipeline(detector.set_fit_request(sample_weight="exposure"))
        routed = base.clone(pipeline).fit(X, exposure=weights)
        assert routed[-1].offset_ == detector.fit(X, sample_weight=weights).offset_

    def test_groups_and_counts_are_routed(self, routing, X, weights):
        given = {"groups": np.arange(120) // 4, "counts": weights}
        kde = GAKDE(2, random_state=0, **SHORT).set_fit_request(groups=True, counts=True)
        kde.set_score_request(counts=True)
        splitter = model_selection.GroupKFold(2)
        expected = [
            base.clone(kde)
            .fit(X[train], **{name: values[train] for name, values in given.items()})
            .score(X[test], counts=weights[test])
            for train, test in splitter.split(X, groups=given["groups"])
        ]
        found = model_selection.cross_val_score(kde, X, cv=splitter, params=given)
        assert_array_equal(found, expected)
        detector = DensityOutlierDetector(kde, contamination=0.1, random_state=0)
        pipeline = make_pipeline(detector.set_fit_request(groups="user", counts=True))
        routed = base.clone(pipeline).fit(X, user=given["groups"], counts=weights)
        assert routed[-1].offset_ == detector.fit(X, **given).offset_

    @pytest.mark.parametrize("bases", [(base.BaseEstimator, GAKDE), (GAKDE, base.BaseEstimator)])
    def test_a_subclass_of_both_libraries_clones_with_its_requests(self, routing, X, bases):
        kde = type("Mine", bases, {})(2, **SHORT)
        assert base.clone(kde).fit(X).n_genes_ == 2
        twin = base.clone(kde.set_fit_request(groups=True).set_score_request(counts="n"))
        assert twin.get_metadata_routing().fit.requests["groups"] is True
        assert twin.get_metadata_routing().score.requests["counts"] == "n"

    def test_weights_that_nobody_has_ruled_on_are_an_error(self, routing, X, weights):
        with pytest.raises(exceptions.UnsetMetadataPassedError, match=r"GAKDE\.fit"):
            make_pipeline(quick()).fit(X, sample_weight=weights)

    def test_a_request_survives_a_pickle_and_belongs_to_one_estimator(self, routing):
        kde = GAKDE().set_fit_request(sample_weight=True).set_fit_request()
        with pytest.raises(ValueError, match="alias"):
            kde.set_fit_request(sample_weight="not a name")
        pickled = pickle.dumps(kde)
        assert b"sklearn" not in pickled
        assert pickle.loads(pickled).get_metadata_routing().fit.requests["sample_weight"] is True
        assert GAKDE().get_metadata_routing().fit.requests["sample_weight"] is None

    def test_a_request_needs_routing_to_be_enabled(self):
        with pytest.raises(RuntimeError, match="enable_metadata_routing=True"):
            GAKDE().set_score_request(sample_weight=True)
