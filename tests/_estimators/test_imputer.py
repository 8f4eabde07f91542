"""TableImputer as a step of scikit-learn's pipelines."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gakde
from gakde import TableImputer, TableKDE
from gakde._table import design_stages
from gakde.columns import Ignored

pd, pl = map(pytest.importorskip, ["pandas", "polars"])
checks = pytest.importorskip("sklearn.utils.estimator_checks")

PENGUINS = gakde.datasets.load_penguins(as_frame="pandas").set_axis(np.arange(344) // 2)


@pytest.fixture(scope="module")
def imputer():
    density = TableKDE(3, columns={"year": Ignored()})
    return TableImputer(density, random_state=0).fit(PENGUINS)


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks_pass(monkeypatch):
    # These checks make over 100 fits. TableKDE's own checks run the stages and the whole search.
    monkeypatch.setattr(design_stages, "STAGES", {})
    imputer = TableImputer(TableKDE(1, row_order="ignore", callback=bool))
    checks.check_estimator(imputer)
    for check in (
        checks.check_set_output_transform,
        checks.check_set_output_transform_pandas,
        checks.check_global_output_transform_pandas,
        checks.check_set_output_transform_polars,
        checks.check_global_set_output_transform_polars,
        checks.check_transformer_get_feature_names_out,
        checks.check_transformer_get_feature_names_out_pandas,
        checks.check_get_feature_names_out_error,
    ):
        check("TableImputer", imputer)


def test_it_fills_as_its_mixture_does(imputer):
    filled = imputer.transform(PENGUINS)
    pd.testing.assert_frame_equal(filled, imputer.mixture_.impute(PENGUINS))
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(imputer)).transform(PENGUINS), filled)


def test_the_output_has_the_fits_columns_in_the_fits_order(imputer):
    given = PENGUINS.drop(columns="year").assign(note="a").iloc[:, ::-1]
    for table in (given, pl.from_pandas(given)):
        assert list(imputer.transform(table).columns) == list(imputer.get_feature_names_out())
    rows = imputer.transform(PENGUINS.to_dict("list"))
    assert_array_equal(rows[:, :2], PENGUINS.iloc[:, :2])


def test_a_pipeline_keeps_the_kind_of_output_through_a_clone():
    from sklearn.base import clone
    from sklearn.pipeline import make_pipeline

    steps = make_pipeline(TableImputer(TableKDE(1, callback=bool), draw=True, random_state=0))
    steps = clone(steps.set_output(transform="polars"))
    filled = steps.fit_transform(PENGUINS)
    assert filled.null_count().to_numpy().sum() == 0
    assert filled.equals(steps.transform(PENGUINS))


def test_a_wrong_estimator_is_named():
    with pytest.raises(ValueError, match="must be None or a TableKDE"):
        TableImputer(gakde.GAKDE()).fit(PENGUINS)
