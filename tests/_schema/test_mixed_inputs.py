"""What TableKDE makes of each holder and type of column, and what it says of bad ones."""

import enum
import pickle
from collections import namedtuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gakde
from gakde import TableKDE
from gakde.columns import Category, Integer, Periodic, Real
from gakde.exceptions import ColumnWarning

N = 150


def fit(X, columns=None, **arguments):
    return TableKDE(6, columns=columns, random_state=0).fit(X, **arguments)


def make_table():
    rng = np.random.default_rng(0)
    city = rng.choice(["Lima", "Oslo", "Pune"], N)
    table = {
        "city": city.tolist(),
        "member": (rng.random(N) < np.where(city == "Oslo", 0.8, 0.3)).tolist(),
        "visits": rng.poisson(20, N).tolist(),
        "height": rng.normal(np.where(city == "Lima", -2, 1)).tolist(),
    }
    for offset, values in enumerate(table.values()):
        values[offset + 1 :: 11] = [None] * len(values[offset + 1 :: 11])
    return table


TABLE = make_table()


def in_pandas(**types):
    return pytest.importorskip("pandas").DataFrame(TABLE).astype(types)


def in_polars(city="String"):
    pl = pytest.importorskip("polars")
    kind = pl.Enum(["Lima", "unused", "Oslo", "Pune"]) if city == "Enum" else getattr(pl, city)
    return pl.DataFrame(TABLE).cast({"city": kind, "visits": pl.UInt8})


def in_arrow(encode=False):
    pa = pytest.importorskip("pyarrow")
    parts = [pa.table(TABLE)[:7], pa.table(TABLE)[7:]]
    if encode:  # each chunk has its own dictionary
        parts = [part.set_column(0, "city", part["city"].dictionary_encode()) for part in parts]
    return pa.concat_tables(parts)


HOLDERS = {
    "pandas": in_pandas,
    "nullable": lambda: in_pandas(
        city="string", member="boolean", visits="Int64", height="Float64"
    ),
    "categorical": lambda: in_pandas(city="category", member="category"),
    "objects": lambda: in_pandas(city=object, visits=object, height=object),
    "polars": in_polars,
    "polars categorical": lambda: in_polars("Categorical"),
    "polars enum": lambda: in_polars("Enum"),
    "arrow": in_arrow,
    "arrow dictionary": lambda: in_arrow(encode=True),
    "records": lambda: [
        dict(zip(TABLE, row, strict=True)) for row in zip(*TABLE.values(), strict=True)
    ],
}


@pytest.fixture(scope="module")
def kde():
    return fit(TABLE)


@pytest.mark.parametrize("holder", HOLDERS.values(), ids=HOLDERS)
def test_every_holder_gives_the_same_model_scores_and_filling(kde, holder):
    X = holder()
    again = fit(X)
    assert_array_equal(again.score_samples(TABLE), kde.score_samples(TABLE))
    assert_array_equal(kde.score_samples(X), kde.score_samples(TABLE))
    assert kde.score_samples(X[:0] if not isinstance(X, list) else {n: [] for n in TABLE}).size == 0
    filled = kde.mixture_.impute(X, draw=True, random_state=0)
    assert type(filled) is type(X)
    expected = kde.mixture_.impute(TABLE, draw=True, random_state=0)
    assert_array_equal(kde.score_samples(filled), kde.score_samples(expected))
    assert_array_equal(kde.score_samples(X), kde.score_samples(TABLE))  # X was not written to
    if not isinstance(X, list):
        assert type(again.sample(3)) is type(X)
        assert np.isfinite(again.score_samples(again.sample(3))).all()
        guessed = kde.mixture_.impute(X)
        types = (list(one.dtypes if hasattr(X, "dtypes") else one.schema) for one in (guessed, X))
        assert next(types) == next(types)


def test_kinds_are_shown_and_can_be_passed_back(kde):
    assert kde.columns_ == {
        "city": Category(["Lima", "Oslo", "Pune"]),
        "member": Category([False, True]),
        "visits": Integer(lower=0),
        "height": Real(),
    }
    again = fit(TABLE, eval(repr(kde.columns_), vars(gakde.columns).copy()))
    assert again.columns_ == kde.columns_
    assert_array_equal(again.score_samples(TABLE), kde.score_samples(TABLE))


@pytest.mark.parametrize("kind", [None, Category()])
def test_one_and_true_are_the_same_level(rng, kind):
    flag = rng.random(N) < 0.3
    tables = [
        {"f": flag.astype(t), "x": flag + np.sin(np.arange(N) ** 2)} for t in (bool, int, float)
    ]
    models = [fit(table, kind and {"f": kind}).mixture_ for table in tables]
    for model in models:
        for table in tables:
            assert_array_equal(model.logpdf(table), models[0].logpdf(tables[0]))
        assert len({model.logpdf({"f": one, "x": 1}) for one in (1, 1.0, True, np.True_)}) == 1


def test_codes_may_come_back_as_text_and_python_enums_go_by_value():
    codes = fit({"zip": [10, 20, 30] * 20}, {"zip": Category()}).mixture_
    assert codes.logpdf({"zip": "20"}) == codes.logpdf({"zip": 20}) > -1.2
    colour = enum.Enum("colour", {"RED": "red", "BLUE": "blue"})
    model = fit({"c": [colour.RED, colour.BLUE] * 20}).mixture_
    assert model.logpdf({"c": colour.RED}) == model.logpdf({"c": "red"}) > -0.8


@pytest.mark.parametrize("order", [1, -1])
def test_an_accent_matches_whether_it_is_composed_or_not(order):
    seen, asked = ["Bogot\xe1", "Bogota\u0301"][::order]
    model = fit({"city": [seen, "Lima"] * 20}).mixture_
    assert model.pdf({"city": asked}) == model.pdf([asked]) == pytest.approx(0.5, abs=0.02)


def test_intervals_from_pandas_cut_are_levels(rng):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"x": rng.normal(size=N)})
    frame["band"] = pd.cut(frame["x"], [-9, 0, 9]).mask(np.arange(N) < 5)
    filled = fit(frame).mixture_.impute(frame)
    assert filled["band"].dtype == frame["band"].dtype
    assert filled["band"].notna().all()


def test_a_new_level_is_low_but_finite_and_is_never_drawn(kde):
    model = kde.mixture_
    known = model.pdf({"city": ["Lima", "Oslo", "Pune"]})
    new = model.pdf({"city": "Kyiv"})
    assert 0 < new < 0.02 * known.min()
    assert known.sum() + new == pytest.approx(1)
    assert model.impute({"city": "Kyiv"})["city"] == "Kyiv"
    assert set(model.sample(2000, 0)["city"]) == {"Lima", "Oslo", "Pune"}
    declared = fit(TABLE, {"city": Category(["Pune", "Kyiv", "Oslo", "Lima"])}).mixture_
    assert new / 10 < declared.pdf({"city": "Kyiv"}) < 2 * new


def test_a_row_comes_in_any_holder_and_goes_back_in_it(kde):
    model, cells = kde.mixture_, ["Oslo", None, 21, np.nan]
    row = dict(zip(TABLE, cells, strict=True))
    holders = [cells, tuple(cells), np.array(cells, object), namedtuple("Row", TABLE)(*cells)]
    holders += [dict(reversed(row.items())), {"visits": np.int8(21), "city": np.str_("Oslo")}]
    for holder in holders:
        assert model.logpdf(holder) == pytest.approx(model.logpdf(row), abs=1e-12)
        filled = model.impute(holder)
        assert type(filled) is type(holder)
        assert model.logpdf(filled) == pytest.approx(model.logpdf(model.impute(row)), abs=1e-12)
    assert model.impute(row)["member"] is True
    assert model.logpdf({"height": np.inf}) == -np.inf
    assert model.logpdf(np.array([[cells] * 3] * 2, object)).shape == (2, 3)
    series = pytest.importorskip("pandas").Series(row, name=7)
    assert model.impute(series).to_dict() == model.impute(row)


def test_an_array_of_numbers_stays_one(rng):
    X = np.c_[rng.normal(size=N), rng.poisson(2, N)].astype(np.float32)
    X[::9, 0] = np.nan
    model = fit(X).mixture_
    filled = model.impute(X)
    assert filled.dtype == X.dtype
    assert_array_equal(filled[~np.isnan(X)], X[~np.isnan(X)])
    assert np.isfinite(filled).all()
    assert model.sample(0).shape == (0, 2)
    assert_array_equal(model.logpdf(np.ma.masked_invalid(X)), model.logpdf(X))
    assert model.logpdf({1: 2}) == pytest.approx(model.logpdf([np.nan, 2]))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ({"ctiy": "Lima"}, r"Unknown to the model: \['ctiy'\]"),
        ({"height": "1,5"}, "column 'height' holds '1,5'"),
        ({"city": [["Lima"], ["Oslo"]]}, "column 'city' holds .*lists"),
        ([1, 2, 3], "has 3 features"),
        (object(), "must be a data frame"),
    ],
)
def test_bad_rows_are_named(kde, x, message):
    with pytest.raises(ValueError, match=message):
        kde.mixture_.logpdf(x)


NUMBERS = np.arange(N) * 1.5


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([f"{v}".replace(".", ",") for v in NUMBERS], "numbers that were read as text.*decimal"),
        ([f"{v:.0f} 000" for v in NUMBERS], "numbers that were read as text"),
        ([*map(str, NUMBERS[1:]), "n/a"], "'n/a' at row 149.*read as text"),
        ([*NUMBERS[1:].tolist(), "?"], r"'\?' at row 149.*read as text"),
        ([f"${v * 1000:,.2f}" for v in NUMBERS], "numbers that were read as text"),
        ([f"{v % 60}%" for v in NUMBERS], "numbers that were read as text"),
        ([f"{v % 40} kg" for v in range(N)], "numbers that were read as text.*units"),
        (NUMBERS * 1e-200, "spreads over.*Rescale"),
        ([b"a", b"b"] * (N // 2), "bytes. Decode"),
        (np.r_[NUMBERS[1:], np.inf], f"inf at row {N - 1}"),
        (np.r_[1e200, NUMBERS[1:]], "at row 0, beyond the limit"),
    ],
)
def test_a_column_that_is_no_category_is_refused_by_name(values, message):
    with pytest.raises(ValueError, match=f"column 'odd' .*{message}"):
        fit({"x": NUMBERS, "odd": values})


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (["1,5", " 12", "n/a"], "numbers that were read as text"),
        (["Lima", "lima", "Oslo"], "only in case or spaces.*'Lima', 'lima'"),
        (["La Paz", "La\xa0Paz", "Oslo"], "only in case or spaces"),
    ],
)
def test_a_doubtful_category_gets_a_warning_that_declaring_it_ends(levels, message):
    with pytest.warns(ColumnWarning, match=f"column 'odd' .*{message}"):
        fit({"odd": levels * 20})
    assert fit({"odd": levels * 20}, {"odd": Category()}).columns_["odd"] == Category(
        sorted(levels)
    )


def test_a_code_that_comes_both_as_a_number_and_as_text_gets_a_warning():
    with pytest.warns(ColumnWarning, match=r"column 'odd' .*in type, such as \[1, '1'\]"):
        fit({"odd": [1, "1", "other"] * 20})


def test_limits_are_stated():
    with pytest.raises(ValueError, match=r"column 'shop' .*limit is 100,000"):
        fit({"shop": np.arange(100_001)}, {"shop": Category()})
    with pytest.raises(ValueError, match=r"5,000 levels and points.*limit is 4,096"):
        fit({"x": NUMBERS}, {"x": Real(points=range(5000))})
    with pytest.raises(ValueError, match="at most 256"):
        fit(np.zeros((3, 257)))
    with pytest.raises(ValueError, match="5 Periodic columns, and the limit is 4"):
        fit(np.eye(5), dict.fromkeys(range(5), Periodic(0, 2)))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"height": Real(0)}, r"column 'height' holds -.* at row \d+, outside its declared Real"),
        ({"height": Integer()}, "column 'height'.*declared an Integer"),
        ({"city": Category(["Lima"])}, r"column 'city' holds 'Oslo' at row \d+"),
        ({"city": Real()}, "column 'city' holds"),
        ({"town": Real()}, "unknown column 'town'"),
        ({"city": "category"}, "column 'city' the kind 'category'"),
        ({"city": Category}, "column 'city' the kind <class"),
        (["city"], "must map"),
    ],
)
def test_a_wrong_declaration_is_named(columns, message):
    with pytest.raises(ValueError, match=message):
        fit(TABLE, columns)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Real(1, 1),
        lambda: Real(np.nan),
        lambda: Real("0"),
        lambda: Real(points=[np.inf]),
        lambda: Integer(0.5),
        lambda: Periodic(0, np.inf),
        lambda: Periodic(1, 0),
        lambda: Category("abc"),
        lambda: Category([1, True]),
        lambda: Category(["a", None]),
    ],
)
def test_a_senseless_kind_is_refused(make):
    with pytest.raises(ValueError, match=r"^(Real|Integer|Periodic|Category)'s"):
        make()


def test_a_row_of_weight_zero_may_hold_anything():
    spoilt = {name: [*values, values[0]] for name, values in TABLE.items()}
    spoilt["city"][-1], spoilt["height"][-1] = "LIMA ", np.inf
    weighted = fit(spoilt, sample_weight=np.r_[np.ones(N), 0])
    assert_allclose(weighted.score_samples(TABLE), fit(TABLE).score_samples(TABLE))


@pytest.mark.filterwarnings("ignore::gakde.exceptions.GakdeWarning")
@pytest.mark.parametrize("seed", range(40))
def test_any_small_table_gives_a_model_that_works(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([2, 3, 8, 40, 200])
    makers = [
        lambda: np.full(n, rng.choice([0, 2.5, 1e15])),
        lambda: rng.normal(size=n) * 10.0 ** rng.integers(-60, 60),
        lambda: 1e9 + rng.normal(size=n).round(rng.integers(4)),
        lambda: rng.lognormal(0, 12, n),
        lambda: rng.beta(0.05, 0.05, n),
        lambda: rng.zipf(1.3, n).astype(float),
        lambda: rng.standard_cauchy(n).round(),
        lambda: (rng.random(n) < 0.05) * rng.normal(size=n),
        lambda: rng.choice([0.1 + 0.2, 0.3, 0.5], n),
        lambda: rng.choice(["a", "b"], n).astype(object),
    ]
    table = {f"c{j}": makers[i]() for j, i in enumerate(rng.integers(10, size=rng.integers(1, 5)))}
    for values in table.values():
        values[1:][rng.random(n - 1) < rng.choice([0, 0.2, 0.9])] = np.nan
    model = TableKDE(random_state=0).fit(table).mixture_
    model = pickle.loads(pickle.dumps(model))
    for rows in (table, model.sample(100, 0), model.impute(table), model.impute(table, draw=True)):
        assert np.isfinite(model.logpdf(rows)).all()


@pytest.mark.parametrize("separator", [";", "\t"])
def test_a_file_read_with_the_wrong_separator_is_noticed(separator):
    lines = [separator.join(row) for row in ("abc", "abd") * 5]
    with pytest.raises(ValueError, match="read that again with the separator"):
        TableKDE(1).fit({separator.join("xyz"): lines})
