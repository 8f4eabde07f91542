"""Data frames in the estimators: their types, and their columns' names."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gakde
from gakde import GAKDE, DensityOutlierDetector
from gakde.exceptions import DataTypeError, DegenerateDataWarning

NAMES = ["size", "count", "sold"]
_rng = np.random.default_rng(0)
COLUMNS = {
    "size": _rng.normal(size=80).tolist(),
    "count": _rng.poisson(9, 80).tolist(),
    "sold": (_rng.random(80) < 0.5).tolist(),
}
X = np.column_stack(list(COLUMNS.values()))


@pytest.fixture(params=["pandas", "nullable", "pandas on arrow", "polars", "arrow"])
def frame(request):
    """Give a function that makes one kind of data frame from a dict of lists."""
    if request.param == "polars":
        return pytest.importorskip("polars").DataFrame
    if "arrow" in request.param:
        arrow = pytest.importorskip("pyarrow")
        if request.param == "arrow":
            return arrow.table
    pd = pytest.importorskip("pandas")
    if request.param == "pandas":
        return pd.DataFrame
    backend = "numpy_nullable" if request.param == "nullable" else "pyarrow"
    return lambda columns: pd.DataFrame(columns).convert_dtypes(dtype_backend=backend)


@pytest.fixture(params=["density", "detector"])
def estimator(request):
    kde = GAKDE(4, bandwidth_type="diag", n_generations=2, population_size=4, random_state=0)
    if request.param == "density":
        return kde
    return DensityOutlierDetector(kde, contamination=0.1, random_state=0)


def test_a_frame_fits_and_scores_as_its_numbers_do(estimator, frame):
    expected = estimator.fit(X).score_samples(X)
    assert_array_equal(estimator.score_samples(frame(COLUMNS)), expected)
    estimator.fit(frame(COLUMNS))
    assert_array_equal(estimator.score_samples(frame(COLUMNS)), expected, strict=True)
    assert_array_equal(estimator.score_samples(X), expected)


def test_names_are_kept_until_a_fit_without_them(estimator, frame):
    estimator.fit(frame(COLUMNS))
    assert_array_equal(estimator.feature_names_in_, np.array(NAMES, object), strict=True)
    estimator.fit(X[:, :2])
    assert not hasattr(estimator, "feature_names_in_")
    assert (estimator.n_features_in_, estimator.mixture_.feature_names) == (2, None)


def test_the_default_fit_carries_names_to_the_file_and_the_queries(tmp_path):
    table = pytest.importorskip("pandas").DataFrame(COLUMNS)
    GAKDE(3, n_generations=2, random_state=0).fit(table).mixture_.save(tmp_path / "model.json")
    given = gakde.load(tmp_path / "model.json").condition({"count": 9})
    assert given.feature_names == ("size", "sold")


def test_columns_in_another_order_are_matched_by_name(estimator, frame):
    estimator.fit(frame(COLUMNS))
    backwards = frame(dict(reversed(COLUMNS.items())))
    assert_array_equal(estimator.score_samples(backwards), estimator.score_samples(X))


def test_other_columns_are_refused_by_name(estimator, frame):
    estimator.fit(frame(COLUMNS))
    two = {name: COLUMNS[name] for name in NAMES[:2]}
    with pytest.raises(ValueError, match=r"of X .*Missing: \['sold'\].* \['sole'\]"):
        estimator.score_samples(frame(two | {"sole": COLUMNS["sold"]}))
    with pytest.raises(ValueError, match=r"X has 2 features.* 3.* \['size', 'count', 'sold'\]"):
        estimator.score_samples(frame(two))


@pytest.mark.parametrize("name", NAMES)
def test_a_null_is_refused_with_its_row_and_its_columns_name(estimator, frame, name):
    holed = COLUMNS | {name: [*COLUMNS[name][:7], None, *COLUMNS[name][8:]]}
    backwards = frame(dict(reversed(holed.items())))
    for method in (estimator.fit(frame(COLUMNS)).score_samples, estimator.fit):
        with pytest.raises(ValueError, match=f"missing value at row 7, column '{name}'"):
            method(backwards)


def test_text_is_refused_with_its_columns_name(estimator, frame):
    worded = frame(COLUMNS | {"count": ["9"] * 80})
    for method in (estimator.fit(frame(COLUMNS)).score_samples, estimator.fit):
        with pytest.raises(DataTypeError, match="X's column 'count' holds"):
            method(worded)


def test_a_constant_column_is_named_in_one_warning(estimator, frame):
    with pytest.warns(DegenerateDataWarning, match="column 'shop' is constant") as caught:
        estimator.fit(frame(COLUMNS | {"shop": [4] * 80}))
    assert len(caught) == 1


def test_a_column_serves_as_the_weights_but_not_as_a_row(estimator, frame):
    table = frame(COLUMNS)
    expected = estimator.fit(X, sample_weight=X[:, 1]).score_samples(X)
    estimator.fit(table, sample_weight=table["count"])
    assert_array_equal(estimator.score_samples(table), expected)
    with pytest.raises(ValueError, match=r"has 1 features|must be a matrix"):
        estimator.score_samples(table["size"])


def test_pandas_default_labels_are_not_names(estimator):
    table = pytest.importorskip("pandas").DataFrame(X)
    assert not hasattr(estimator.fit(table), "feature_names_in_")


def test_row_numbers_are_positions_whatever_the_index():
    table = pytest.importorskip("pandas").DataFrame(X, index=range(500, 420, -1), columns=NAMES)
    kde = GAKDE(4, bandwidth_type="scalar", n_generations=2, random_state=0).fit(table)
    assert_array_equal(table.iloc[kde.support_], kde.mixture_.centers)


def test_two_columns_of_one_name_are_refused(estimator):
    table = pytest.importorskip("pandas").DataFrame(X, columns=["a", "b", "a"])
    with pytest.raises(ValueError, match="More than one column is named 'a'"):
        estimator.fit(table)


def test_a_list_of_labelled_rows_is_never_scored_by_position():
    pd = pytest.importorskip("pandas")
    model = gakde.KernelMixture([[1, 100]], [1], np.eye(2), ["a", "b"])
    row = pd.Series({"b": 100.0, "a": 1.0})
    assert_array_equal(model.logpdf([row]), model.logpdf([[1, 100]]), strict=True)
    with pytest.raises(ValueError, match="Make it a DataFrame"):
        model.logpdf([[1, 100], row])


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_series_of_another_column_is_refused(library):
    table = pytest.importorskip(library).DataFrame({"a": [0.0, 1.0], "b": [1.0, 2.0]})
    model = gakde.KernelMixture([[0, 0]], [1], [[1, 0.5], [0.5, 1]], ["a", "b"])
    assert_array_equal(model.conditional_mean(table["a"], given="a"), [[0], [0.5]])
    with pytest.raises(ValueError, match=r"Missing: \['b'\]"):
        model.conditional_mean(table["a"], given="b")
    with pytest.raises(ValueError, match=r"Missing: \['b'\]"):
        model.marginal("b").logpdf(table["a"])


def test_a_row_of_a_frame_is_matched_by_its_index():
    table = pytest.importorskip("pandas").DataFrame({"a": [2.0], "b": [1.0]}, index=["first"])
    model = gakde.KernelMixture([[0, 0]], [1], [[1, 0.5], [0.5, 1]], ["a", "b"])
    row = table.loc["first", ["a"]]
    assert model.marginal("a").logpdf(row) == model.marginal("a").logpdf(2.0)
    assert model.condition(row).mean == pytest.approx([1.0])
