"""Estimators through pickle, joblib, skops and copy."""

import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import logpdf

from gakde import GAKDE, DensityOutlierDetector, TableKDE, TableMonitor
from gakde._estimators import protocol
from gakde.columns import Category, Real
from gakde.exceptions import ModelFileError, NotFittedError

# The pickles in here were written by the release of their version, and are never written again.
DATA = Path(__file__).parents[1] / "data"
X = np.random.default_rng(0).normal(size=(90, 2))


def unfitted():
    kde = GAKDE(5, n_generations=3, population_size=4)
    return DensityOutlierDetector(kde, contamination=0.1, random_state=0)


@pytest.fixture(scope="module")
def detector():
    return unfitted().fit(X)


def through_joblib(estimator):
    joblib, file = pytest.importorskip("joblib"), io.BytesIO()
    joblib.dump(estimator, file)
    file.seek(0)
    return joblib.load(file)


@pytest.fixture(
    params=[
        lambda estimator: pickle.loads(pickle.dumps(estimator, protocol=2)),
        lambda estimator: pickle.loads(pickle.dumps(estimator, protocol=5)),
        through_joblib,
        copy.deepcopy,
    ],
    ids=["protocol 2", "protocol 5", "joblib", "deepcopy"],
)
def restore(request):
    return request.param


def test_a_fitted_estimator_comes_back_whole(detector, restore):
    restored = restore(detector)
    assert_array_equal(restored.decision_function(X), detector.decision_function(X))
    assert_array_equal(restored.held_out_, detector.held_out_)
    assert vars(restored.estimator_).keys() == vars(detector.estimator_).keys()
    for name, value in vars(detector.estimator_).items():
        if name != "mixture_":
            assert_array_equal(getattr(restored.estimator_, name), value, strict=True)


def test_an_unfitted_estimator_comes_back_ready_for_the_same_fit(detector, restore):
    restored = restore(unfitted())
    with pytest.raises(NotFittedError):
        restored.predict(X)
    assert restored.fit(X).offset_ == detector.offset_


TABLE = {"city": np.where(X[:, 0] > 0, "Oslo", "Lima"), "heat": X[:, 1]}
KINDS = {"city": Category(["Lima", "Oslo"]), "heat": Real(-9, 9)}


@pytest.mark.parametrize(
    ("estimator", "rows"),
    [
        (GAKDE(3, n_generations=2), X),
        (unfitted(), X),
        (TableKDE(2, columns=KINDS), TABLE),
        (DensityOutlierDetector(TableKDE(2), contamination=0.1), TABLE),
        (TableMonitor(TableKDE(2), false_alarm_rate=0.1), TABLE),
    ],
    ids=["GAKDE", "detector", "TableKDE", "table detector", "monitor"],
)
def test_skops_needs_to_trust_only_the_types_that_the_manual_names(estimator, rows):
    skops = pytest.importorskip("skops.io")
    data = skops.dumps(estimator.fit(rows))
    types = skops.get_untrusted_types(data=data)
    manual = (DATA.parents[1] / "docs" / "deployment.md").read_text(encoding="utf-8")
    assert [name for name in types if name not in manual] == []
    restored = skops.loads(data, trusted=types)
    method = "p_value" if hasattr(estimator, "p_value") else "score_samples"
    assert_array_equal(getattr(restored, method)(rows), getattr(estimator, method)(rows))
    assert repr(restored) == repr(estimator)


class Tagged(GAKDE):
    def __init__(self, tag="none"):
        super().__init__(7)
        self.tag = tag


def test_a_subclass_keeps_its_class_and_its_own_attributes(restore):
    restored = restore(Tagged("mine"))
    assert (type(restored), restored.get_params(), restored.n_genes) == (Tagged, {"tag": "mine"}, 7)


def test_a_pickle_names_nothing_that_may_move(detector):
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Reader(io.BytesIO(pickle.dumps(detector))).load()
    ours = {name for name in named if not name.startswith("numpy.")}
    assert ours == {"gakde._restore_estimator", "gakde._restore_mixture"}


def test_a_newer_state_is_refused(detector, monkeypatch):
    with monkeypatch.context() as later_release:
        later_release.setattr(protocol, "STATE_VERSION", 99)
        pickled = pickle.dumps(detector.estimator_)
    with pytest.raises(ModelFileError, match=r"GAKDE has state version 99.* newer.* Upgrade gakde"):
        pickle.loads(pickled)


def test_a_state_without_a_version_is_refused():
    with pytest.raises(ModelFileError, match="no version"):
        GAKDE().__setstate__({"n_genes": 5})


def test_a_parameter_that_an_older_state_lacks_takes_its_default():
    state, kde = GAKDE(5).__getstate__(), GAKDE.__new__(GAKDE)
    del state["params"]["selection"]
    kde.__setstate__(state)
    assert kde.get_params() == GAKDE(5).get_params()


def stored(name):
    return pickle.loads((DATA / f"{name}.pickle").read_bytes())


def requests(estimator, method):
    pytest.importorskip("sklearn")
    return getattr(estimator.get_metadata_routing(), method).requests


class TestVersion1:
    @pytest.fixture
    def old(self):
        return stored("detector_v1")

    def test_it_scores_as_it_did(self, old):
        assert old.feature_names_in_.tolist() == ["a", "b"]
        assert old.offset_ == -4.221890199633902
        assert old.predict([[0, 0], [9, 9]]).tolist() == [1, -1]
        assert_allclose(old.score_samples(X), logpdf(old.mixture_, X), rtol=1e-12)

    def test_new_parameters_take_their_defaults(self, old):
        assert old.trim == 0
        for kde in (old.estimator, old.estimator_, stored("kde_v1")):
            assert (kde.centers, kde.row_order) == ("rows", "auto")
        assert not hasattr(old.estimator, "effective_rows_")

    def test_every_row_counted_as_one(self):
        assert stored("kde_v1").effective_rows_ == 90

    def test_requests_for_weights_are_kept(self, restore):
        kde = restore(stored("kde_v1"))
        assert requests(kde, "fit") == {"sample_weight": True, "groups": None, "counts": None}
        assert requests(kde, "score") == {"sample_weight": "w", "counts": None}

    def test_it_has_all_that_a_fit_sets_today(self, old, detector):
        """If this fails, raise `STATE_VERSION` and convert the older state."""
        assert vars(old).keys() == vars(detector).keys()
        assert vars(old.estimator_).keys() == vars(detector.estimator_).keys()
        assert old.estimator_.history_.dtype.names == detector.estimator_.history_.dtype.names

    def test_it_fits_again(self, old):
        assert (old.contamination, old.estimator.n_genes) == (0.1, 4)
        assert not hasattr(old.fit(X), "feature_names_in_")


class TestVersion2:
    def test_a_detector_comes_back_whole(self):
        old = stored("detector_v2")
        assert (old.trim, old.estimator.centers, old.estimator.row_order) == (0.2, "free", "ignore")
        assert (old.offset_, old.effective_rows_) == (-4.813495729678968, 78.08755717439706)
        assert_allclose(old.score_samples(X), logpdf(old.mixture_, X), rtol=1e-12)
        assert requests(old, "fit")["groups"] is True

    def test_it_has_all_that_a_fit_sets_today(self):
        old, new = stored("detector_v2"), stored("detector_v2").fit(X)
        assert vars(old).keys() == vars(new).keys()
        # That release kept no rows for free kernels.
        assert vars(old.estimator_).keys() == vars(new.estimator_).keys() - {"support_"}

    def test_a_detector_for_tables_comes_back_whole(self):
        old, rows = stored("table_detector_v2"), {"city": ["Oslo", "Lima"], "heat": [0.5, 9.0]}
        assert old.estimator.columns == {"heat": Real()}
        assert old.score_samples(rows)[0] == pytest.approx(-1.5624870408772402, rel=1e-12)
        assert old.predict(rows).tolist() == [1, -1]


@pytest.mark.parametrize(
    ("version", "centers", "score", "support"),
    [
        (3, "rows", -248.39627095827805, [56, 0, 75, 17, 14, 78]),
        (4, "auto", -248.88831098803163, [56, 56]),
    ],
)
def test_a_default_fit_comes_back_whole_and_would_search_briefly_again(
    version, centers, score, support
):
    old = stored(f"kde_v{version}")
    assert (old.score(X), old.support_.tolist()) == (pytest.approx(score, rel=1e-12), support)
    assert old.get_params() == GAKDE(6, centers=centers, random_state=0).get_params()
    assert vars(old).keys() == vars(GAKDE(6).fit(X)).keys()
