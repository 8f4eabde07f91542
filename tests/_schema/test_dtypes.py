"""A value means the same in any dtype, and what comes back has the user's own."""

import datetime
import io
import pickle
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gakde import TableKDE
from gakde._schema.batch import Batch
from gakde._schema.kinds.numbers import NumberColumn
from gakde._schema.schema import Schema
from gakde.columns import Category, Real
from gakde.exceptions import ColumnWarning

pd, pl, pa, nw = map(pytest.importorskip, ["pandas", "polars", "pyarrow", "narwhals"])

N = 240
X = np.random.default_rng(0).normal(size=N)


def fit(table, columns=None):
    # Reading is under test here, so the callback ends the fit at its first report.
    return TableKDE(1, columns=columns, random_state=0, callback=bool).fit(table)


def single(table):
    return table.astype(dict.fromkeys(table.select_dtypes("float64"), "float32"))


TRIPS = {
    "as it is": lambda table: table,
    "float32": single,
    "float32 and back": lambda table: single(table).astype(table.dtypes),
    "float32 and csv": lambda table: pd.read_csv(io.StringIO(single(table).to_csv(index=False))),
    "csv": lambda table: pd.read_csv(io.StringIO(table.to_csv(index=False))),
    "csv as text": lambda table: pd.read_csv(io.StringIO(table.to_csv(index=False)), dtype=str),
    "polars csv": lambda table: pl.read_csv(io.StringIO(table.to_csv(index=False))),
    "json": lambda table: pd.read_json(io.StringIO(table.to_json())),
    "parquet": lambda table: pl.read_parquet(io.BytesIO(single(table).to_parquet())),
    "arrow": pa.table,
    "nullable": np.errstate(invalid="ignore")(lambda table: table.convert_dtypes()),  # pandas 2
    "records": lambda table: table.to_dict("records"),
}
TRIP = st.sampled_from(list(TRIPS)).map(TRIPS.get)
SHORT = st.builds(round, st.floats(-1e4, 1e4), st.integers(0, 2))
NUMBERS = SHORT | st.floats(1e-3, 1e6) | st.sampled_from([1e20, -9.97e36, 1 / 3])


@settings(max_examples=80, deadline=None, derandomize=True)
@given(
    st.lists(NUMBERS, min_size=1, max_size=4, unique_by=lambda v: f"{v + 0.0:.2g}"),
    TRIP,
    st.booleans(),
)
def test_points_and_bounds_survive_any_trip(points, trip, fitted_as_single):
    table = pd.DataFrame({"point": points, "bound": points[0]})
    seen = (single(table) if fitted_as_single else table).astype(float)
    data_type = (
        TableKDE()
        ._read(pd.DataFrame({"x": X}, dtype="f4" if fitted_as_single else "f8"), None, None, None)
        .schema.columns[0]
        .data_type
    )
    kinds = Real(points=seen["point"]), Real(seen["bound"][0])
    schema = Schema(tuple(NumberColumn(kind=k, data_type=data_type) for k in kinds), tuple(table))
    cells = Batch(schema, trip(table)).cells
    assert_array_equal(cells[:, 0], seen["point"])
    assert (cells[:, 1] >= seen["bound"]).all()


LEVELS = st.one_of(
    st.lists(st.integers(0, 99_999).map("{:05}".format), min_size=1, max_size=4, unique=True),
    st.lists(SHORT.map(lambda v: str(v + 0.0)), min_size=1, max_size=4, unique=True),
    st.lists(SHORT.map(lambda v: v + 0.0), min_size=1, max_size=4, unique=True),
    st.lists(st.integers(-(2**62), 2**62), min_size=1, max_size=4, unique=True),
    st.sampled_from([["True", "False"], ["TRUE", "FALSE"], [True, False]]),
)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(LEVELS, TRIP)
def test_levels_survive_any_trip_although_the_word_that_kept_them_text_is_gone(levels, trip):
    kinds = {"c": Category([*levels, "other"])}
    schema = TableKDE(columns=kinds)._read({"c": levels * 2}, None, None, None).schema
    cells = Batch(schema, trip(pd.DataFrame({"c": levels}))).cells
    assert_array_equal(cells[:, 0], range(len(levels)))


@pytest.mark.parametrize("first", ["as it is", "float32"])
def test_doses_fill_values_means_and_bounds_score_the_same_after_any_trip(rng, first):
    table = pd.DataFrame(
        {
            "dose": rng.choice([0.1, 0.2, 0.3, 0.7], N),
            "filled": np.where(X > 1, -999.9, rng.normal(size=N)),
            "mean": np.where(X < -1, np.pi / 30, rng.normal(size=N)),
            "share": np.maximum(0.1, rng.random(N)),
            "upper": np.minimum(0.7, rng.random(N)),
        }
    )
    fitted = TRIPS[first](table)
    kde = fit(fitted, {"share": Real(0.1), "upper": Real(upper=0.7)})
    for trip in TRIPS.values():
        assert_allclose(kde.score_samples(trip(table)), kde.score_samples(fitted), atol=1e-3)
    assert kde.mixture_.logpdf({"dose": np.float32(0.1)}) == kde.mixture_.logpdf({"dose": 0.1})


def test_a_number_that_could_be_two_levels_is_refused_and_text_is_exact():
    model = fit({"c": ["1.1", "1.10", "beta"] * 20}, {"c": Category()}).mixture_
    assert model.logpdf({"c": "1.100"}) < model.logpdf({"c": "1.10"}) - 3
    with pytest.raises(ValueError, match=r"holds 1.1 .*\['1.1', '1.10'\].*read the column as text"):
        model.logpdf({"c": 1.1})


@pytest.mark.parametrize("label", ["Li ma", "lima ", "LIMA"])
def test_a_known_level_with_stray_spaces_is_named(label):
    model = fit({"city": ["Lima", "Oslo"] * 20}).mixture_
    for x in ({"city": label}, pl.DataFrame({"city": ["Oslo", label]})):
        with pytest.warns(ColumnWarning, match=f"column 'city' .*{label.strip()}.* for 'Lima'"):
            model.logpdf(x)


@pytest.mark.parametrize("kind", [datetime.date, datetime.datetime])
def test_dates_as_levels_match_across_libraries(kind):
    table = pl.DataFrame({"day": [kind(2024, 1, day) for day in (1, 1, 2, 5)] * 10})
    kde = fit(table, {"day": Category()})
    in_pandas = table.to_pandas()
    for x in (in_pandas, table.to_arrow(), in_pandas.astype(str), {"day": table["day"].to_numpy()}):
        assert_array_equal(kde.score_samples(x), kde.score_samples(table))
    assert kde.sample(5, 0).schema == table.schema


LONG = [2**60 + 12_345_678_901 * row**2 + 1 for row in range(N)]
HOLED = [None, *LONG[1:]]


@pytest.mark.parametrize(
    "make",
    [
        lambda: pd.DataFrame({"n": pd.array(HOLED, "Int64"), "x": X}),
        lambda: pd.DataFrame({"n": pd.array(HOLED, "uint64[pyarrow]"), "x": X}),
        lambda: pd.DataFrame({"n": pd.Series(HOLED, dtype=object), "x": X}),
        lambda: pl.DataFrame({"n": HOLED, "x": X}),
        lambda: pa.table({"n": HOLED, "x": X}),
        lambda: {"n": HOLED, "x": X},
        lambda: {"n": [np.nan, *LONG[1:]], "x": X},
        lambda: {"n": pl.Series(HOLED), "x": X},
        lambda: {"n": pd.Series(HOLED, dtype="Int64"), "x": X},
        lambda: {"n": np.ma.array(LONG, mask=np.arange(N) == 0), "x": X},
        lambda: np.array(
            list(zip(LONG, [np.nan, *X[1:]], strict=True)), [("n", "i8"), ("x", "f4")]
        ),
    ],
)
def test_impute_leaves_long_integers_alone(make):
    x = make()
    filled = fit({"n": LONG, "x": X}).mixture_.impute(x)
    assert type(filled["n"]) is type(x["n"])
    assert getattr(filled["n"], "dtype", None) == getattr(x["n"], "dtype", None)
    numbers = pa.array(filled["n"]).to_pylist()
    assert numbers[1:] == LONG[1:]
    assert isinstance(numbers[0], int)
    assert np.isfinite(np.asarray(filled["x"])).all()


def make_typed(rng):
    """Return a table of many types, with a missing value at the top of each column."""
    cents = [Decimal(int(value)) / 100 for value in rng.integers(100, 10**5, N)]
    columns = {
        "small": pa.array(rng.integers(100, 128, N), pa.int8()),
        "single": pa.array(X, pa.float32()),
        "whole": pa.array(rng.poisson(30, N), pa.float64()),
        "money": pa.array(cents, pa.decimal128(10, 2)),
        "flag": pa.array(X > 0),
        "city": pa.array(rng.choice(["Lima", "Oslo"], N)),
        "grade": pa.DictionaryArray.from_arrays(
            rng.choice(np.int8([0, 1, 3]), N), ["low", "mid", "high", "top"], ordered=True
        ),
        "day": pa.array(np.datetime64("2024-01-01") + rng.integers(90, size=N)),
    }
    return pa.table(columns).take([None, *range(1, N)])


LIBRARIES = {
    "arrow": lambda table: table,
    "polars": lambda table: pl.DataFrame(table).cast(
        {"grade": pl.Enum(["low", "mid", "high", "top"])}
    ),
    "pandas": lambda table: table.to_pandas(),
    "nullable": lambda table: table.to_pandas().convert_dtypes(),
    "pandas on arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
}


def types_of(table):
    return list(table.dtypes if hasattr(table, "dtypes") else table.schema.types)


def rows_of(table):
    return (table.to_arrow() if isinstance(table, pl.DataFrame) else pa.table(table)).to_pylist()


@pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)
def test_draws_and_filled_tables_have_the_training_tables_dtypes(rng, convert):
    table = convert(make_typed(rng))
    kde = pickle.loads(pickle.dumps(fit(table)))
    for draw in (False, True):
        filled = kde.mixture_.impute(table, draw=draw, random_state=0)
        assert types_of(filled) == types_of(table)
        assert rows_of(filled)[1:] == rows_of(table)[1:]
        assert [type(v) for v in rows_of(filled)[0].values()] == [
            type(v) for v in rows_of(table)[1].values()
        ]
    drawn = kde.sample(500, 0)
    assert types_of(drawn) == types_of(table)
    assert [type(v) for v in rows_of(drawn)[0].values()] == [
        type(v) for v in rows_of(table)[1].values()
    ]
    assert np.isfinite(kde.score_samples(drawn)).all()
    assert kde.columns_["grade"] == Category(["low", "mid", "top"], ordered=True)
    assert types_of(kde.sample(0)) == types_of(table)


def test_a_declared_order_holds_in_draws_of_any_library(rng):
    order = ["low", "mid", "high"]
    model = fit({"g": rng.choice(order, N)}, {"g": Category(order, ordered=True)}).mixture_
    drawn = model.sample(50, 0, as_frame="pandas")["g"]
    assert set(drawn[drawn >= "mid"]) == {"mid", "high"}
    assert model.sample(5, as_frame="polars")["g"].dtype == pl.Enum(order)
    assert model.sample(5, as_frame="pyarrow")["g"].chunk(0).dictionary.to_pylist() == order


@pytest.mark.parametrize(("step", "scale"), [(1000, 30), (0.5, 8), (0.01, 3000)])
def test_draws_lie_on_the_step(rng, step, scale):
    values = (np.rint(scale * rng.lognormal(0, 0.5, 600)) * step).round(2)
    drawn = fit(pd.DataFrame({"v": values})).sample(500, 0)["v"]
    assert_allclose(drawn / step, np.rint(drawn / step), atol=1e-9)


CITIES = [None, *np.where(X > 0, "Lima", "Oslo")[1:].tolist()]


def encoded(values, kind, **options):
    array = pa.array(values).dictionary_encode(**options)
    return pa.DictionaryArray.from_arrays(array.indices, array.dictionary.cast(kind))


ODD_COLUMNS = {
    "views": lambda: pa.table({"c": pa.array(CITIES, pa.string_view()), "x": X}),
    "dictionary of views": lambda: pa.table({"c": encoded(CITIES, pa.string_view()), "x": X}),
    "encoded nulls": lambda: pa.table(
        {
            "c": pa.chunked_array(
                [
                    encoded(part, pa.string(), null_encoding="encode")
                    for part in (CITIES[:9], CITIES[9:])
                ]
            ),
            "x": X,
        }
    ),
    "pandas views": lambda: ODD_COLUMNS["views"]().to_pandas(types_mapper=pd.ArrowDtype),
    "narwhals": lambda: nw.from_native(pl.DataFrame({"c": CITIES, "x": X})),
    "record batch": lambda: pa.record_batch({"c": encoded(CITIES, pa.string()), "x": X}),
}


@pytest.mark.parametrize("make", ODD_COLUMNS.values(), ids=ODD_COLUMNS)
def test_arrows_encodings_and_narwhals_frames_work(make):
    table, plain = make(), {"c": CITIES, "x": X}
    kde = fit(table)
    assert_array_equal(kde.score_samples(table), fit(plain).score_samples(plain))
    filled = kde.mixture_.impute(table)
    assert type(filled) is type(table)
    assert_array_equal(kde.score_samples(filled), kde.score_samples(kde.mixture_.impute(plain)))
    assert np.isfinite(kde.score_samples(kde.sample(9, 0))).all()
    if not isinstance(table, nw.DataFrame):
        assert types_of(filled) == types_of(table) == types_of(kde.sample(9, 0))


@pytest.mark.parametrize("bins", [[-9, 0, 9], 3])
def test_intervals_are_the_same_levels_through_arrow(bins):
    table = pd.DataFrame({"band": pd.cut(X, bins), "x": X})
    table.loc[0, "band"] = None
    kde, through = fit(table), pa.table(table)
    assert_array_equal(kde.score_samples(through), kde.score_samples(table))
    assert_array_equal(fit(through).score_samples(table), kde.score_samples(table))
    assert kde.sample(9, 0).dtypes.equals(table.dtypes)
    assert kde.mixture_.impute(through).equals(pa.table(kde.mixture_.impute(table)))
