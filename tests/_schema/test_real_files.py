"""Tables as people really save them are read rightly, and no filled value is invented."""

import csv
import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from processes import run_python

import gakde
from gakde import TableImputer, TableKDE
from gakde.columns import Category, Integer, Timestamp
from gakde.exceptions import ColumnWarning

pd, pl, pa = map(pytest.importorskip, ["pandas", "polars", "pyarrow"])
pytestmark = pytest.mark.filterwarnings("ignore:.*(is read as dates|is ignored)")

N = 600
X = np.random.default_rng(0).normal(size=N)
MINUTES = np.random.default_rng(1).integers(60 * 24 * 90, size=N)
TIMES = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(MINUTES, "min"))


def fit(table, columns=None, **arguments):
    return TableKDE(2, columns=columns, random_state=0, callback=bool).fit(table, **arguments)


def cells(table):
    return TableKDE()._read(table, None, None, None).values


@pytest.mark.parametrize(
    ("fill", "share", "decimals"), [(-9999, 0.02, 1), (-999, 0.005, 0), (999, 0.3, 0), (-1, 0.1, 0)]
)
def test_a_fill_value_is_no_part_of_a_mean(rng, fill, share, decimals):
    ages = (45 + 10 * X + rng.normal(size=N)).round(decimals).clip(10)
    ages[: int(share * N)] = fill
    model = fit({"x": X, "age": rng.permutation(ages)}).mixture_
    assert model.impute({"x": 0.0})["age"] == pytest.approx(45, abs=2)
    assert model.predictive({}, "age").mean == pytest.approx(45, abs=2)


def test_zero_and_a_sure_flat_fee_are_no_fill_values():
    model = fit({"plan": X > 0, "fee": np.where(X > 0, 999, 20 + X), "paid": (X > 0) * (500 + X)})
    assert model.mixture_.impute({"plan": True})["fee"] == 999
    assert model.mixture_.impute({})["paid"] == pytest.approx(250, abs=30)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("c", [10, 20, 99]),
        ("c", [10, 20, 30]),
        ("c", [0.25, 0.5, 1.0, 2.0]),
        ("c", [200, 200, 200, 201, 204, 301, 302, 304, 400, 401, 403, 404, 429, 500, 502, 503]),
        ("c", np.random.default_rng(0).integers(10_000, 99_999, 60)),
        ("ZipCode", np.r_[2134, 10_001:10_040]),
    ],
)
def test_a_column_of_codes_is_filled_with_one_of_them(rng, name, values):
    table = pd.DataFrame({"x": X, name: np.where(X > 1, np.nan, rng.choice(values, N))})
    model = TableKDE(2, random_state=0).fit(table).mixture_
    for draw in (False, True):
        assert model.impute(table, draw=draw)[name].isin(values).all()


def test_a_sample_keeps_dozens_of_rows_of_a_rare_level(rng, monkeypatch):
    monkeypatch.setattr("gakde._table.table_fit.SAMPLE_ROWS", 3000)
    is_vip = rng.permutation(60_000) < 30
    tier = np.where(is_vip, "VIP", rng.choice(["basic", "plus"], 60_000))
    model = TableKDE(random_state=0).fit({"tier": tier, "a": rng.normal(8 * is_vip)}).mixture_
    low, high = model.predictive({"tier": "VIP"}, "a").ppf([0.1, 0.9])
    assert 5 < low < high < 11
    assert model.pdf({"tier": "VIP"}) == pytest.approx(30 / 60_000, rel=0.5)


@pytest.mark.parametrize(("n", "seed"), [(50_000, 13), (600_000, 7)])
def test_a_rare_level_gets_a_kernel_as_narrow_as_its_rows(n, seed):
    rng = np.random.default_rng(seed)
    is_vip = np.isin(np.arange(n), rng.choice(n, 30, replace=False))
    tier, a = np.where(is_vip, "VIP", rng.choice(["basic", "plus"], n)), rng.normal(8 * is_vip)
    table = {"tier": tier, "a": a, "b": rng.lognormal(size=n)}
    table["c"] = a * ~is_vip + rng.normal(size=n)
    model = TableKDE(random_state=seed).fit(table).mixture_
    low, high = model.predictive({"tier": "VIP"}, "a").ppf([0.05, 0.95])
    assert 5 < low < high < 11
    assert model.pdf({"tier": "VIP"}) == pytest.approx(30 / n, rel=0.3)


def test_an_imputer_draws_anew_at_each_call_and_repeats_after_a_fit():
    def draws():
        imputer = TableImputer(TableKDE(1), draw=True, random_state=0).fit(np.c_[X, X[::-1]])
        return [imputer.transform([[0.5, np.nan]])[0, 1] for _ in range(50)]

    assert np.std(first := draws()) == pytest.approx(1, abs=0.3)
    assert first == draws()


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, lambda t: np.c_[t["x"], t["n"]]])
def test_an_imputer_leaves_no_nan_in_a_serial_number(make):
    serial = np.where(X > 1, np.nan, np.arange(N))
    filled = np.asarray(TableImputer(TableKDE(1)).fit_transform(make({"x": X, "n": serial})))
    assert_array_equal(filled[:, 1], np.where(X > 1, np.nanmean(serial).round(), serial))


@pytest.mark.parametrize(
    "name", ["updates", "lifetime_bytes", "candidates", "createdAt", "end_time"]
)
def test_only_a_whole_word_makes_large_numbers_dates(name):
    kind = fit({"x": X, name: 1_500_000_000 + 61 * MINUTES}).columns_[name]
    assert isinstance(kind, Timestamp if name in ("createdAt", "end_time") else Integer)


def test_spellings_of_a_label_are_one_level_and_a_blank_is_missing():
    labels = [
        "\xe9t\xe9",
        "e\u0301te\u0301",
        "\xe9t\xe9",
        "\xe9t\xe9 ",
        "Lima",
        "\xa0Lima",
        "Lima",
        None,
    ]
    table = pd.DataFrame({"x": X, "c": labels * (N // 8)})
    kde = fit(table)
    assert kde.columns_["c"] == Category(["Lima", "\xe9t\xe9"])
    rows = list(csv.DictReader(io.StringIO(table.to_csv(index=False))))
    assert_allclose(kde.score_samples(rows), kde.score_samples(table))
    assert_allclose([kde.mixture_.logpdf(row) for row in rows[:8]], kde.score_samples(table[:8]))
    assert_array_equal(cells(rows), cells(table))
    assert kde.mixture_.impute(rows)[7]["c"] == "\xe9t\xe9"


def test_a_name_in_another_case_is_matched_if_only_one_fits():
    table = pd.DataFrame({"price": X, "Unit": X**2, "unit": X**3})
    model = fit(table).mixture_
    other = table.rename(columns={"price": "\ufeffPrice "})
    assert_array_equal(model.logpdf(other), model.logpdf(table))
    assert model.impute({"PRICE": None, "unit": 1.0}).keys() == {"PRICE", "unit", "Unit"}
    assert model.marginal("Price").feature_names == ("price",)
    with pytest.raises(ValueError, match="Missing"):
        model.logpdf({"UNIT": 1.0})


@pytest.mark.parametrize(
    "footer", ["Total,,{},{}", ",,{},{}", ",TOTAL:,{},", "Average,,50.2,3", ",,,\nTotal,,{},{}"]
)
def test_a_totals_row_is_set_aside(footer):
    table = pd.DataFrame({"day": TIMES.dt.date, "shop": np.where(X > 0, "a", "b")})[:60]
    table = table.assign(paid=(50 + 9 * X[:60]).round(2), items=MINUTES[:60] % 7)
    text = table.to_csv(index=False) + footer.format(*table[["paid", "items"]].sum().round(2))
    with pytest.warns(ColumnWarning, match="row 6. sums up the others"):
        found = cells(pd.read_csv(io.StringIO(text)))
    assert_array_equal(found[:60], cells(table))
    assert np.isnan(found[60:]).all()


@pytest.mark.parametrize(
    ("read", "title"),
    [(pd.read_csv, "May,,\n,,\n"), (pl.read_csv, "May,,\n"), (pd.read_csv, "May\n")],
)
def test_a_title_above_the_header_is_named(read, title):
    table = pd.DataFrame({"a": X, "b": X**2, "c": X > 0})
    titled = read(io.StringIO(title + table.to_csv(index=False)))
    for method in (fit, gakde.GAKDE().fit, fit(table).score_samples):
        with pytest.raises(ValueError, match=r"row . looks like its header.*title above"):
            method(titled)


@pytest.mark.parametrize(
    ("form", "zone"),
    [
        ("%Y%m%dT%H%M%SZ", "UTC"),
        ("%Y%m%dT%H%M", None),
        ("%Y-%m-%d %H:%M:%S.000 -0800", "-08:00"),
        ("%Y-%m-%d %I:%M %p", None),
        ("%Y-%m-%d-%H:%M", None),
        ("%Y/%m/%d %H:%M:%S.000000000", None),
        ("%d.%m.%y %H:%M", None),
        ("%m/%d/%Y, %I:%M:%S%p", None),
        ("%d/%b/%Y:%H:%M:%S +0100", "+01:00"),
        ("%a, %d %b %Y %H:%M:%S GMT", "UTC"),
        ("%a %b %d %H:%M:%S %Y", None),
        ("%B %d, %Y at %I:%M %p", None),
    ],
)
def test_times_are_read_however_they_are_spelt(form, zone):
    padded = TIMES.dt.strftime(form)
    for written in (padded, padded.str.replace(r" 0(\d:)", r" \1", regex=True)):
        table, plain = ({"x": X, "at": one} for one in (written, TIMES.dt.tz_localize(zone)))
        assert_array_equal(cells(pd.DataFrame(table)), cells(pd.DataFrame(plain)))
    kde = fit(pd.DataFrame(table))
    assert_array_equal(
        kde.score_samples(pd.DataFrame(table)), kde.score_samples(pd.DataFrame(plain))
    )
    assert np.isfinite(kde.score_samples(kde.sample(20, 0))).all()


def test_a_date_in_another_spelling_is_read_only_if_it_has_one_reading():
    model = fit({"x": X, "day": TIMES.dt.strftime("%Y-%m-%d").tolist()}).mixture_
    for text in (
        "2024-01-31-05:00",
        "2024-01-31+01:00",
        "2024-01-31Z",
        "2024/01/31",
        "31 Jan 2024",
    ):
        assert model._schema.columns[1].value_of(text) == pd.Timestamp("2024-01-31").timestamp()
    for text in ("06/07/2016", "31/01/2024"):
        with pytest.raises(ValueError, match=r"day and month .* could be swapped"):
            model.logpdf({"day": text})
    with_offsets = TIMES.dt.strftime("%Y-%m-%d-05:00").tolist()
    assert_array_equal(cells({"day": with_offsets}), cells({"day": TIMES.dt.date.tolist()}))


@pytest.mark.parametrize("zone", [None, "utc", "America/New_York"])
@pytest.mark.parametrize("make", [pa.table, pl.from_arrow, pa.Table.to_pandas])
def test_a_time_past_the_year_9999_is_flagged_or_named(zone, make):
    def table(first):
        times = np.r_[first, TIMES[1:].dt.as_unit("ms").astype("int64")]
        own = zone.upper() if zone == "utc" and make is not pa.table else zone
        return make(pa.table({"x": X, "at": pa.array(times, pa.timestamp("ms", own))}))

    monitor = gakde.TableMonitor(TableKDE(1, callback=bool)).fit(table(1_704_067_200_000))
    for far in (300_000_000_000_000, 2**62 + 1_704_067_200_000):
        report = monitor.check(table(far))
        assert (report.p_value[0], report.column[0]) == (0, "at")
        assert "years 1 to 9999" in report.reasons()[0]
        for method in (fit, monitor.mixture_.logpdf):
            with pytest.raises(ValueError, match=r"column 'at' .* at row 0, .*years 1 to 9999"):
                method(table(far))


def test_a_zone_without_a_name_is_refused_unless_its_offset_is_fixed(monkeypatch):
    tz = pytest.importorskip("dateutil.tz")
    for name, value in (("timezone", 5 * 3600), ("altzone", 4 * 3600), ("daylight", 1)):
        monkeypatch.setattr(f"time.{name}", value)
    local = tz.tzlocal()
    times = TIMES.to_numpy().astype("M8[s]").tolist()
    nameless = [time.replace(tzinfo=tz.tzstr("EST5EDT")) for time in times]
    with pytest.raises(ValueError, match=r"column 'at' .* zone has no name"):
        fit({"x": X, "at": nameless})
    with pytest.raises(ValueError, match=r"column 'at' .* zone has no name"):
        fit(pd.DataFrame({"x": X, "at": TIMES.dt.tz_localize("UTC").dt.tz_convert(local)}))
    fixed = [time.replace(tzinfo=tz.tzoffset(None, 3600)) for time in times]
    assert_array_equal(cells({"at": fixed}), cells({"at": times}))


def test_missing_text_is_drawn_as_missing_in_the_dtype_of_pandas_3():
    model = fit(pd.DataFrame({"x": X, "c": ["a", "b", None] * (N // 3)})).mixture_
    text = model.__getstate__().replace('"dtype": "object"', '"dtype": "str"')
    drawn = type(model)._restore(text).sample(200, 0, as_frame="pandas", gaps=True)["c"]
    assert set(drawn.dropna()) == {"a", "b"}
    assert drawn.isna().any()


def test_arrow_needs_no_pandas_for_nanoseconds_and_runs(tmp_path):
    script = """
        import sys

        class NoPandas:
            def find_spec(self, name, *_):
                if name == "pandas":
                    raise ModuleNotFoundError(name)

        sys.meta_path.insert(0, NoPandas())
        import gakde, numpy as np, pyarrow as pa, pyarrow.compute as pc

        rng = np.random.default_rng(0)
        counts, missing = rng.integers(10**13, 2 * 10**13, 300), np.arange(300) == 0
        table = pa.table({
            "wait": pa.array(counts, pa.duration("ns"), mask=missing),
            "clock": pa.array(counts[::-1], pa.time64("ns"), mask=missing),
            "at": pa.array(100 * counts + 1, pa.timestamp("ns", "utc"), mask=missing),
            "label": pc.run_end_encode(pa.array(rng.choice(["a", "b"], 300), mask=missing)),
            "number": pc.run_end_encode(pa.array(rng.normal(size=300), mask=missing)),
        })
        monitor = gakde.TableMonitor(gakde.TableKDE(1), random_state=0).fit(table)
        model = monitor.mixture_
        filled, drawn = model.impute(table), model.sample(5, 0, as_frame="pyarrow")
        print(filled.schema == table.schema, filled[1:].equals(table[1:]))
        print(model.logpdf(filled)[0] < 0, np.isfinite(model.logpdf(drawn)).all())
        odd = table.set_column(0, "wait", pa.array(9 * counts + 1, pa.duration("ns")))
        print("wait is" in monitor.check(odd).reasons()[1])
    """
    assert run_python(script, tmp_path) == ["True"] * 5


def test_signs_that_add_up_by_luck_make_no_totals_row():
    signs = np.resize([1, -1], 20)
    signs[1] = 1
    table = {"a": signs, "b": np.r_[signs[:2], -signs[2:]], "x": X[:20]}
    assert TableKDE()._read(table, None, None, None).weights is None
