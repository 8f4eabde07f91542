"""Whatever holds the rows, they score as the same numbers in float64, or are clearly refused."""

import datetime
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracles import random_mixture

from gakde._frames import arrays

NAMES = ["a", "b", "c"]
ROWS = np.random.default_rng(1).integers(0, 4, (11, 3)).astype(float)
MODEL = random_mixture(np.random.default_rng(2), 5, 3, names=NAMES)
SCORES = MODEL.logpdf(ROWS)
COLUMNS = dict(zip(NAMES, ROWS.T, strict=True))


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK_VALUES", 12)


@pytest.fixture(params=["pandas", "polars", "pyarrow"])
def frame(request):
    """Make each library's table from a dictionary of columns."""
    library = pytest.importorskip(request.param)
    return library.table if request.param == "pyarrow" else library.DataFrame


def with_gap(row):
    return np.where(np.arange(len(ROWS)) == row, np.nan, SCORES)


HOLDERS = {
    **{t: lambda x, t=t: x.astype(t) for t in ("f2", "f4", ">f4", ">f8", "g", "i1", "u8", "O")},
    "list": np.ndarray.tolist,
    "tuples": lambda x: tuple(map(tuple, x)),
    "fortran": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    "reversed": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "read-only": lambda x: np.frombuffer(x.tobytes()).reshape(x.shape),
    "unaligned": lambda x: np.frombuffer(b"\0" + x.tobytes(), offset=1).reshape(x.shape),
    "unmasked": np.ma.MaskedArray,
    "decimal": lambda x: [[Decimal(value) for value in row] for row in x],
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("n_threads", [None, 2])
def test_any_array_scores_as_its_numbers(holder, n_threads):
    x = HOLDERS[holder](ROWS)
    assert_array_equal(MODEL.logpdf(x, n_threads=n_threads), SCORES, strict=True)
    assert MODEL.logpdf(x[4], n_threads=n_threads) == SCORES[4]


def test_booleans_score_as_zero_and_one():
    assert_array_equal(MODEL.logpdf(ROWS > 1), MODEL.logpdf((ROWS > 1).astype(float)))


def test_the_last_axis_is_the_features():
    assert_array_equal(MODEL.logpdf(ROWS[:10].reshape(2, 5, 3)), SCORES[:10].reshape(2, 5))
    assert isinstance(MODEL.logpdf(ROWS[0]), float)
    assert MODEL.logpdf(ROWS[:1]).shape == (1,)


@pytest.mark.parametrize("n_threads", [None, 1])
def test_with_one_feature_a_vector_is_many_rows(rng, n_threads):
    mixture = random_mixture(rng, 3, 1)
    scores = mixture.logpdf(ROWS[:, :1])
    assert_array_equal(mixture.logpdf(ROWS[:, 0], n_threads=n_threads), scores, strict=True)
    assert mixture.logpdf(float(ROWS[0, 0]), n_threads=n_threads) == scores[0]


@pytest.mark.parametrize("x", [[], np.empty((0, 3)), np.empty((0, 3), int), np.empty(0)])
def test_no_rows_give_an_empty_array(x):
    assert_array_equal(MODEL.logpdf(x), np.empty(0), strict=True)


@pytest.mark.parametrize("shape", [(2,), (6,), (5, 2), (3, 4), (0, 2), (3, 1), (2, 3, 4), ()])
def test_the_wrong_number_of_columns_is_refused_with_both_numbers(shape):
    with pytest.raises(ValueError, match=f"has {(1, *shape)[-1]} features.* expecting 3"):
        MODEL.logpdf(np.zeros(shape))


@pytest.mark.parametrize("dtype", [float, int, object])
@pytest.mark.parametrize("holder", [np.ma.asarray, list])
def test_a_masked_value_gives_nan_for_its_row_alone(dtype, holder):
    x = np.ma.MaskedArray(ROWS.astype(dtype))
    x[5, 1] = np.ma.masked
    assert_array_equal(MODEL.logpdf(holder(x)), with_gap(5))
    assert np.isnan(MODEL.logpdf(holder(x[5])))


def test_none_gives_nan_for_its_row_alone():
    x = ROWS.tolist()
    x[5][1] = None
    assert_array_equal(MODEL.logpdf(x), with_gap(5))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([["1", "2", "3"]], "text"),
        ([1.0, None, "3"], "'3', of type str"),
        (np.zeros((2, 3), "M8[s]"), "dates"),
        (np.zeros((2, 3), "m8[s]"), "durations"),
        (np.zeros((2, 3), complex), "Complex"),
        ([[1.0, 2.0, 3.0], [1.0]], "differ in length"),
        ({1.0, 2.0, 3.0}, "not set"),
        (None, "not NoneType"),
        (iter(ROWS), "not iterator"),
    ],
)
def test_what_is_not_rows_of_numbers_is_refused(x, message):
    with pytest.raises(ValueError, match=message):
        MODEL.logpdf(x)


def test_a_sparse_matrix_is_refused():
    sparse = pytest.importorskip("scipy.sparse")
    with pytest.raises(ValueError, match="toarray"):
        MODEL.logpdf(sparse.csr_array(ROWS))


@pytest.mark.parametrize("n_threads", [0, -1, 1.5, True, "2"])
def test_a_bad_number_of_threads_is_refused(n_threads):
    with pytest.raises(ValueError, match="n_threads must be"):
        MODEL.logpdf(ROWS, n_threads=n_threads)


@pytest.mark.parametrize("order", ["abc", "cab"])
def test_a_frames_columns_are_matched_by_name(frame, order):
    assert_array_equal(MODEL.logpdf(frame({name: COLUMNS[name] for name in order})), SCORES)


def test_a_model_without_names_takes_a_frames_columns_in_order(rng, frame):
    mixture = random_mixture(rng, 4, 3)
    assert_array_equal(mixture.logpdf(frame(COLUMNS)), mixture.logpdf(ROWS))


def test_a_frame_with_other_columns_is_refused(frame):
    with pytest.raises(ValueError, match=r"Missing: \['c'\]. Unknown to the model: \['z'\]"):
        MODEL.logpdf(frame(dict(zip("abz", ROWS.T, strict=True))))
    with pytest.raises(ValueError, match=r"has 4 features.* expecting 3"):
        MODEL.logpdf(frame(COLUMNS | {"d": ROWS[:, 0]}))


def test_a_frame_without_rows_gives_an_empty_array(frame):
    assert MODEL.logpdf(frame(COLUMNS)[:0]).shape == (0,)


@pytest.mark.parametrize("kind", [int, float, Decimal])
def test_a_null_in_a_frame_gives_nan_for_its_row_alone(frame, kind):
    column = [None if row == 5 else kind(value) for row, value in enumerate(ROWS[:, 1])]
    assert_array_equal(MODEL.logpdf(frame(COLUMNS | {"b": column})), with_gap(5))


@pytest.mark.parametrize(
    "value", ["1", datetime.datetime(2020, 1, 1), datetime.timedelta(1), [1.0, 2.0]], ids=type
)
def test_a_column_that_is_not_numbers_is_named(frame, value):
    with pytest.raises(ValueError, match="column 'b' holds"):
        MODEL.logpdf(frame(COLUMNS | {"b": [value] * len(ROWS)}))


@pytest.mark.parametrize(
    "dtype",
    ["Int64", "Float32", "object", "category", "Sparse[float]", "int8[pyarrow]", "double[pyarrow]"],
)
def test_pandas_types_keep_their_missing_values(dtype):
    pd = pytest.importorskip("pandas")
    if "pyarrow" in dtype:
        pytest.importorskip("pyarrow")
    table = pd.DataFrame(ROWS.copy(), columns=NAMES, index=np.arange(len(ROWS))[::-1] / 2)
    table.iloc[5, 1] = np.nan
    assert_array_equal(MODEL.logpdf(table.astype(dtype)), with_gap(5))


@pytest.mark.parametrize("dtype", ["boolean", "bool[pyarrow]", "object"])
def test_pandas_na_among_booleans_is_missing(dtype):
    pd = pytest.importorskip("pandas")
    pytest.importorskip("pyarrow")
    table = pd.DataFrame({"a": 0, "b": pd.Series([True, pd.NA], dtype=dtype), "c": 2})
    assert_array_equal(MODEL.logpdf(table), [MODEL.logpdf([0, 1, 2]), np.nan])


def test_a_null_in_a_dictionary_encoded_arrow_column_is_missing():
    pa = pytest.importorskip("pyarrow")
    column = pa.array(ROWS[:, 1], mask=np.arange(len(ROWS)) == 5).dictionary_encode()
    for make in (pa.table, pa.record_batch):
        assert_array_equal(MODEL.logpdf(make(COLUMNS | {"b": column})), with_gap(5))
    pd = pytest.importorskip("pandas")
    table = pa.table(COLUMNS | {"b": column}).to_pandas(types_mapper=pd.ArrowDtype)
    assert_array_equal(MODEL.logpdf(table), with_gap(5))


def test_one_pandas_row_is_matched_by_its_labels():
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame(COLUMNS)[["c", "a", "b"]]
    assert_array_equal(table.apply(MODEL.logpdf, axis=1), SCORES)


def test_pandas_columns_that_are_only_numbered_stand_for_positions():
    pd = pytest.importorskip("pandas")
    assert_array_equal(MODEL.logpdf(pd.DataFrame(ROWS)[[2, 0, 1]]), SCORES)


def test_a_repeated_column_is_refused():
    pd = pytest.importorskip("pandas")
    with pytest.raises(ValueError, match=r"Missing: \['c'\]"):
        MODEL.logpdf(pd.DataFrame(ROWS, columns=["a", "b", "b"]))


def test_a_lazy_frame_is_refused():
    pl = pytest.importorskip("polars")
    with pytest.raises(ValueError, match="computed first"):
        MODEL.logpdf(pl.LazyFrame(COLUMNS))
