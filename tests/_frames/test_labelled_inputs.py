"""Whatever labels its columns is read by those labels, and data frames are rebuilt in kind."""

import sqlite3
from collections import namedtuple
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracles import random_mixture
from processes import run_python

from gakde import GAKDE
from gakde._engine import table as table_loops
from gakde._frames import arrays
from gakde._frames.arrays import as_frame
from gakde._frames.frames import BACKENDS, as_series, is_frame
from gakde._frames.writing import build_frame, fill

pd, pl, pa, xr = map(pytest.importorskip, ["pandas", "polars", "pyarrow", "xarray"])

ROWS = np.random.default_rng(1).normal(size=(130, 3))
MODEL = random_mixture(np.random.default_rng(2), 5, 3, names=["a", "b", "c"])
UNNAMED = random_mixture(np.random.default_rng(2), 5, 3)
SCORES = MODEL.logpdf(ROWS)
TABLE = pd.DataFrame(ROWS, columns=["a", "b", "c"])[["c", "a", "b"]]
FILTERED = TABLE.set_axis(np.arange(130) ** 2)
Row = namedtuple("Row", "c a b")

TABLES = {
    "named tuples": lambda: list(TABLE.itertuples(index=False)),
    "dicts": lambda: TABLE.to_dict("records"),
    "dict of lists": lambda: TABLE.to_dict("list"),
    "dict of series": lambda: dict(TABLE),
    "structured": lambda: TABLE.to_records(index=False),
    "list of records": lambda: list(TABLE.to_records(index=False)),
    "polars struct": lambda: pl.from_pandas(TABLE).to_struct(),
    "arrow struct": lambda: pa.table(TABLE).to_struct_array(),
    "arrow with index": lambda: pa.table(FILTERED),
    "arrow with named index": lambda: pa.table(FILTERED.rename_axis("id")),
    "batch with index": lambda: pa.RecordBatch.from_pandas(FILTERED),
    "polars with index": lambda: pl.from_arrow(pa.table(FILTERED)),
    "data array": lambda: xr.DataArray(TABLE),
    "dataset": lambda: xr.Dataset(TABLE),
}
LONE_ROWS = {
    "named tuple": lambda: Row(*TABLE.iloc[0]),
    "dict": lambda: TABLE.iloc[0].to_dict(),
    "series": lambda: TABLE.iloc[0],
    "record": lambda: TABLE.to_records(index=False)[0],
    "arrow struct": lambda: pa.table(TABLE).to_struct_array()[0],
    "data array": lambda: xr.DataArray(TABLE)[0],
}


@pytest.mark.parametrize("holder", TABLES)
def test_a_table_is_scored_and_fitted_by_name(holder, monkeypatch):
    x = TABLES[holder]()
    kde = GAKDE(3, bandwidth_type="scalar", n_generations=1, random_state=0).fit(x)
    assert kde.mixture_.feature_names == ("c", "a", "b")
    assert_array_equal(kde.score_samples(x), kde.score_samples(TABLE.to_numpy()))
    assert_array_equal(MODEL.grad_logpdf(x), MODEL.grad_logpdf(ROWS))
    monkeypatch.setattr(arrays, "BLOCK_VALUES", 150)
    assert_array_equal(MODEL.logpdf(x), SCORES, strict=True)


@pytest.mark.parametrize("holder", LONE_ROWS)
def test_a_lone_row_is_scored_by_name(holder):
    x = LONE_ROWS[holder]()
    assert isinstance(MODEL.logpdf(x), float)
    assert MODEL.logpdf(x) == SCORES[0]
    assert MODEL.cdf(x) == MODEL.cdf(ROWS[0])


def test_a_database_row_is_scored_by_name():
    with closing(sqlite3.connect(":memory:")) as database:
        database.row_factory = sqlite3.Row
        rows = database.execute("select 3.0 as c, 1.0 as a, 2.0 as b").fetchall()
    assert MODEL.logpdf(rows[0]) == MODEL.logpdf(rows)[0] == MODEL.logpdf([1, 2, 3])


def test_the_given_columns_go_by_name_too():
    given = namedtuple("Given", "c a")(3.0, 1.0)
    expected = MODEL.condition({"a": 1, "c": 3}).mean
    for row in (given, pd.DataFrame([given]), pl.DataFrame([given])):
        assert MODEL.condition(row).mean == pytest.approx(expected)
        assert MODEL.conditional_mean(row, ["a", "c"]).ravel() == pytest.approx(expected)
    with pytest.raises(ValueError, match="must be one row"):
        MODEL.condition([given, given])


def test_a_key_that_a_dict_leaves_out_can_be_marginalized():
    score = MODEL.logpdf({"a": 1.0}, missing="marginalize")
    assert score == pytest.approx(MODEL.marginal("a").logpdf(1.0))
    with pytest.raises(ValueError, match=r"Missing: \['b', 'c'\]"):
        MODEL.logpdf({"a": 1.0})


def test_a_cell_that_some_dicts_lack_is_missing():
    scores = MODEL.logpdf([{"a": 1, "c": 3}, {"c": 3, "b": 2, "a": 1}])
    assert_array_equal(scores, [np.nan, MODEL.logpdf([1, 2, 3])])


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (namedtuple("Other", "a b z")(1.0, 2.0, 3.0), r"Missing: \['c'\]"),
        ({"a": 1, "b": "2", "c": 3}, "column 'b' holds '2'"),
        ({"a": [1, 2], "b": [1], "c": [1, 2]}, "equal length"),
        ({"a": [1, 2], "b": 1, "c": [1, 2]}, "equal length"),
        ({}, "has 0 features"),
        ([Row(1, 2, 3), (1, 2, 3)], "every row"),
        ([(1, 2, 3), Row(1, 2, 3)], "labels would be lost"),
        ([[Row(1, 2, 3)]], "labels would be lost"),
        (np.zeros(2, [("a", "f8"), ("b", "f8", 2), ("c", "f8")]), "'b' holds sequences"),
    ],
)
def test_labels_that_do_not_fit_are_refused(x, message):
    with pytest.raises(ValueError, match=message):
        MODEL.logpdf(x)


def test_a_model_without_names_takes_tuples_in_order_and_dicts_by_number():
    expected = UNNAMED.logpdf([1, 2, 3])
    assert UNNAMED.logpdf(Row(1, 2, 3)) == UNNAMED.logpdf({2: 3, 0: 1, 1: 2}) == expected
    with pytest.raises(ValueError, match="have no names"):
        UNNAMED.logpdf({"a": 1, "b": 2, "c": 3})
    repeated = pd.DataFrame(ROWS, columns=["a", "a", "b"])
    assert_array_equal(UNNAMED.logpdf(repeated), UNNAMED.logpdf(ROWS))


def test_itertuples_may_rename_what_is_no_identifier(rng):
    table = pd.DataFrame(ROWS, columns=["a", "unit price", "c"])
    model = random_mixture(rng, 2, 3, names=list(table))
    assert_array_equal(model.logpdf(list(table.itertuples(index=False))), model.logpdf(ROWS))


def test_a_data_array_without_labels_is_an_array_unless_it_is_lazy():
    x = xr.DataArray(ROWS.reshape(10, 13, 3))
    assert_array_equal(MODEL.logpdf(x), SCORES.reshape(10, 13))
    labelled = x.assign_coords(dim_2=["a", "b", "c"])[..., ::-1]
    assert_array_equal(MODEL.logpdf(labelled), SCORES.reshape(10, 13))
    pytest.importorskip("dask.array")
    with pytest.raises(ValueError, match="computed first"):
        MODEL.logpdf(x.chunk())


def test_an_integer_that_is_a_label_and_another_columns_position_is_refused(rng):
    model = random_mixture(rng, 3, 2, names=["1", "2"])
    for query in (
        lambda: model.condition({1: 0.5}),
        lambda: model.marginal(1),
        lambda: model.conditional_mean([0.5], given=1),
        lambda: model.probability({1: 0.5}, None),
    ):
        with pytest.raises(ValueError, match=r"ambiguous.* '1' for the first, or '2'"):
            query()
    assert model.condition({2: 0.5}).feature_names == model.marginal(0).feature_names == ("1",)
    assert model.condition(pd.Series({1: 0.5})).feature_names == ("2",)


MIXED = pd.DataFrame(
    {
        "size": np.array([1, np.nan, 3], "f4"),
        "count": pd.array([1, None, 3], "Int64"),
        "sold": pd.array([True, None, False], "boolean"),
        "city": ["x", None, "y"],
        "grade": pd.Categorical(["low", None, "high"], ["low", "mid", "high"], ordered=True),
    },
    index=[7, 7, 2],
)
MAKERS = [lambda table: table, pl.from_pandas, pa.table, pa.RecordBatch.from_pandas]


@pytest.mark.parametrize("make", MAKERS)
def test_columns_keep_their_kind_and_their_missing_values(make):
    frame = as_frame(make(MIXED))
    assert (frame.labels, frame.shape) == (tuple(MIXED), (3, 5))
    assert_array_equal(frame.column(1), [1, np.nan, 3], strict=True)
    assert_array_equal(frame.column(2), [1, np.nan, 0], strict=True)
    assert frame.column(3).tolist() == ["x", None, "y"]
    assert frame.column(4, slice(1, 3)).tolist() == [None, "high"]


def second(frame, index):
    return frame.pick(index, np.array([1]))[0]


def fill_second_row(table, values):
    frame = as_frame(table)
    new = {i: np.array([v], float if i < 2 else object) for i, v in values.items()}
    return fill(table, frame, [(frame.keys[i], i, np.array([1]), v) for i, v in new.items()])


@pytest.mark.parametrize("make", MAKERS)
def test_filled_columns_keep_their_types_where_they_can(make):
    table = make(MIXED.copy())
    filled = fill_second_row(table, dict(enumerate([2.5, 2.4, True, "x", "high"])))
    assert type(filled) is type(table)
    assert [second(as_frame(filled), i) for i in range(5)] == [
        2.5,
        2,
        True,
        "x",
        "high",
    ]
    for i in range(5):
        assert as_frame(filled).data_type(i) == as_frame(table).data_type(i)
        assert second(as_frame(table), i) is None
    widened = as_frame(fill_second_row(table, {2: "unknown", 4: "new"}))
    assert (second(widened, 2), widened.column(4).tolist()) == (
        "unknown",
        ["low", "new", "high"],
    )


def test_a_pandas_frame_keeps_its_index_labels_and_levels():
    table = MIXED.set_axis([4, 3, 2, 1, 0], axis=1)
    expected = table.copy()
    expected.iloc[1, 4] = "mid"
    pd.testing.assert_frame_equal(fill_second_row(table, {4: "mid"}), expected)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_built_frame_has_its_librarys_missing_values(backend):
    columns = {"x": np.array([1, np.nan]), "n": np.arange(2), "city": np.array([None, "Lima"])}
    table = build_frame(columns, backend)
    assert is_frame(table)
    frame = as_frame(table)
    assert frame.backend == backend
    for i, values in enumerate(columns.values()):
        assert as_series(frame.own_column(i)).null_count() == [1, 0, 1][i]
        assert_array_equal(frame.column(i), values, strict=True)


def test_rows_without_a_frame_library_import_no_narwhals(tmp_path):
    script = """
        import sys, gakde
        model = gakde.KernelMixture([[0, 0]], [1], [[1, 0], [0, 1]], ["a", "b"])
        model.logpdf({"a": 1, "b": 2}), model.logpdf([[1, 2]])
        print("narwhals" in sys.modules)
    """
    assert run_python(script, tmp_path) == ["False"]


@pytest.mark.parametrize("n_others", [0, 500, 100_000])
def test_a_long_column_of_objects_has_the_labels_that_pandas_finds(rng, n_others):
    cells = ["ab", "".join("ab"[i] for i in (0, 1)), None, np.nan, pd.NA, 1, 1.0, "c"]
    cells = np.array(cells + [f"x{i % 300}" for i in range(n_others)], object)
    column = pd.Series(cells[rng.integers(len(cells), size=6000)], dtype=object)[::-2]
    labels, codes = as_frame(column.to_frame("a")).factorize(0)
    wanted_codes, wanted = column.factorize()
    assert labels == wanted.tolist()
    assert (codes == wanted_codes).all()


@pytest.mark.parametrize("n_distinct", [0, 1, 63, 64, 65])
def test_words_are_numbered_as_they_first_appear(rng, n_distinct):
    limits = np.iinfo(np.intp)
    words = rng.permutation(rng.integers(limits.min, limits.max, n_distinct, np.intp).repeat(3))
    found = table_loops.number_words(words, 64)
    if n_distinct > 64:
        assert found is None
        return
    numbers, firsts = found
    assert_array_equal(firsts, np.sort(np.unique(words, return_index=True)[1]))
    assert_array_equal(words[firsts[numbers]], words)
