"""Timestamps count by what recurs, and durations by their length, however they are written."""

import datetime
import io
import pickle
import tomllib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from processes import run_python

import gakde
from gakde import TableKDE
from gakde._schema.batch import Batch
from gakde.columns import Duration, Timestamp
from gakde.exceptions import ColumnWarning

pd, pl, pa = map(pytest.importorskip, ["pandas", "polars", "pyarrow"])

ZONE = "America/New_York"
HOUR = pd.Timedelta(hours=1)


def fit(X, is_full=False):
    """Unless the density is under test, end the fit at its first report."""
    return TableKDE(3 if is_full else 1, random_state=0, callback=None if is_full else bool).fit(X)


def make_orders(start, n=600, seed=0):
    """Orders come from 9 to 17 on working days, are larger after noon, and ship within 3 days."""
    rng = np.random.default_rng(seed)
    days = pd.bdate_range(start, periods=30)[rng.integers(30, size=n)]
    seconds = rng.integers(9 * 3600, 17 * 3600, n)
    ordered = (days + pd.to_timedelta(seconds, "s")).tz_localize(ZONE).as_unit("us")
    shipped = ordered + pd.to_timedelta(rng.integers(2 * 3600, 72 * 3600, n), "s")
    amount = rng.normal(50 + 30 * (seconds >= 12 * 3600), 4)
    return pd.DataFrame({"ordered": ordered, "shipped": shipped, "amount": amount})


# The clocks went forward on 10 March, between the two.
WINTER, SPRING = make_orders("2024-01-08"), make_orders("2024-03-04", 200, seed=1)


@pytest.fixture(scope="module")
def kde():
    return fit(WINTER, is_full=True)


def test_next_month_is_not_odd_even_after_the_clocks_change(kde):
    assert kde.columns_["ordered"] == kde.columns_["shipped"] == Timestamp()
    later, earlier = kde.score_samples(SPRING), kde.score_samples(make_orders("2024-01-08", seed=2))
    assert np.median(later) == pytest.approx(np.median(earlier), abs=0.2)
    assert later.min() > earlier.min() - 3


@pytest.mark.parametrize("fault", ["night", "sunday", "shipped first"])
def test_what_does_not_recur_is_odd_and_is_named(kde, fault):
    rows = SPRING.copy()
    if fault == "shipped first":
        rows["shipped"] = rows["ordered"] - 24 * HOUR
    else:
        hours = 12 if fault == "night" else 24 * (6 - rows["ordered"].dt.day_of_week)
        rows[["ordered", "shipped"]] = rows[["ordered", "shipped"]].add(hours * HOUR, axis=0)
    assert np.median(kde.score_samples(rows)) < np.quantile(kde.score_samples(SPRING), 0.02)
    blamed = kde.mixture_.explain(rows).argmax(axis=1)
    assert (blamed == (fault == "shipped first")).mean() > 0.8


def convert(function):
    return SPRING.assign(ordered=function(SPRING["ordered"]), shipped=function(SPRING["shipped"]))


FORMS = {
    "UTC": lambda: convert(lambda s: s.dt.tz_convert("UTC")),
    "Kathmandu": lambda: convert(lambda s: s.dt.tz_convert("Asia/Kathmandu").dt.as_unit("s")),
    "dateutil": lambda: convert(
        lambda s: s.dt.tz_convert("dateutil/Europe/Paris").dt.as_unit("ns")
    ),
    "wall clock": lambda: convert(lambda s: s.dt.tz_localize(None)),
    "objects": lambda: convert(lambda s: s.astype(object)),
    "pandas on arrow": lambda: pa.table(SPRING).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda: pl.from_pandas(convert(lambda s: s.dt.tz_convert("Asia/Tokyo"))),
    "arrow": lambda: pa.table(convert(lambda s: s.dt.as_unit("ms"))),
    "csv": lambda: pd.read_csv(
        io.StringIO(SPRING.to_csv(index=False)),
    ),
    "json": lambda: pd.read_json(
        io.StringIO(SPRING.to_json(date_format="iso", double_precision=15))
    ),
    "milliseconds": lambda: convert(lambda s: s.dt.as_unit("ms").astype("int64")),
    "records": lambda: pa.table(SPRING).to_pylist(),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_an_instant_scores_the_same_in_any_zone_unit_and_library(kde, form):
    assert_allclose(kde.score_samples(form()), kde.score_samples(SPRING), rtol=1e-9)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_filled_timestamp_is_written_as_its_column_writes_them(kde, form):
    x, expected = form(), SPRING.copy()
    expected.loc[0, "shipped"] = None
    if isinstance(x, list):
        x[0]["shipped"] = None
    elif isinstance(x, pd.DataFrame):
        x = x.assign(shipped=x["shipped"].mask(x.index == 0))
    else:
        holed = pl.DataFrame(x).with_columns(pl.when(pl.int_range(200) > 0).then("shipped"))
        x = holed if isinstance(x, pl.DataFrame) else holed.to_arrow()
    filled = kde.mixture_.impute(x)
    assert_allclose(kde.score_samples(filled), kde.score_samples(kde.mixture_.impute(expected)))
    if not isinstance(x, list):
        types = (list(one.dtypes if hasattr(x, "dtypes") else one.schema) for one in (filled, x))
        assert next(types) == next(types)


def test_the_repeated_hour_of_autumn_keeps_its_two_instants_apart(kde):
    ordered = pd.Timestamp("2024-11-03 01:50-04:00").tz_convert(ZONE)
    rows = pd.DataFrame({"ordered": [ordered], "shipped": ordered + HOUR / 3, "amount": 50.0})
    assert rows["shipped"][0].strftime("%H:%M") == "01:10"
    assert Batch(kde.mixture_._schema, rows).cells[0].tolist() == [1, 6, 1200, 50]


@pytest.mark.parametrize("make", [lambda table: table, pl.from_pandas, pa.table])
def test_draws_keep_the_zone_the_period_and_the_habits(make):
    table = make(WINTER)
    drawn = fit(table, is_full=True).sample(2000, 0)
    types = (list(one.dtypes if hasattr(table, "dtypes") else one.schema) for one in (drawn, table))
    assert next(types) == next(types)
    drawn = drawn if isinstance(drawn, pd.DataFrame) else drawn.to_pandas()
    ordered = drawn["ordered"]
    assert ordered.between(WINTER["ordered"].min(), WINTER["ordered"].max()).all()
    assert drawn["shipped"].between(WINTER["shipped"].min(), WINTER["shipped"].max()).mean() > 0.98
    assert (ordered.dt.hour.between(9, 16) & (ordered.dt.day_of_week < 5)).mean() > 0.98
    assert (drawn["shipped"] > ordered).mean() > 0.99
    assert (ordered.dt.microsecond == 0).all()
    assert ordered.dt.date.nunique() >= 30
    assert drawn["amount"][ordered.dt.hour >= 12].mean() == pytest.approx(80, abs=2)


@pytest.mark.parametrize("draw", [False, True])
def test_a_missing_timestamp_is_filled_beside_the_one_that_is_known(kde, draw):
    for name in ("ordered", "shipped"):
        filled = kde.mixture_.impute(
            SPRING.assign(**{name: SPRING[name][:0]}), draw=draw, random_state=0
        )
        assert filled.dtypes.equals(SPRING.dtypes)
        assert (filled["shipped"] - filled["ordered"]).between(0 * HOUR, 90 * HOUR).mean() > 0.95


def test_every_query_takes_timestamps(kde):
    model, row = kde.mixture_, SPRING.iloc[0].to_dict()
    assert model.logpdf(row) == pytest.approx(kde.score_samples(SPRING)[0])
    times = model.marginal(["shipped", "ordered"])
    assert_allclose(times.logpdf(SPRING), model.logpdf(SPRING.assign(amount=np.nan)))
    given = model.condition({"ordered": row["ordered"]})
    assert given.logpdf(row) == pytest.approx(
        model.logpdf(row) - model.logpdf({"ordered": row["ordered"]})
    )
    assert (given.sample(200, 0, as_frame="pandas")["shipped"] > row["ordered"]).mean() > 0.97
    assert model.marginal("shipped").sample(5, 0, as_frame="pandas")["shipped"].notna().all()
    with pytest.raises(ValueError, match=r"distance from column 'ordered'. Give that too"):
        model.condition({"shipped": row["shipped"]})
    assert 0 < model.kl(fit(SPRING, is_full=True).mixture_) < 2

    shipped = model.predictive(SPRING, "shipped")
    assert (pd.Series(shipped.mean) - SPRING["ordered"]).between(25 * HOUR, 50 * HOUR).all()
    assert shipped.cdf(SPRING["shipped"]).mean() == pytest.approx(0.5, abs=0.06)
    ordered = model.predictive({"amount": 80.0}, "ordered")
    week = pd.date_range("2025-06-02", periods=7 * 24, freq="h", tz=ZONE)
    assert np.exp(ordered.logpdf(pd.Series(week))).sum() == pytest.approx(1, abs=0.01)
    assert np.mean([time.hour >= 12 for time in ordered.sample(100, 0)]) > 0.9
    with pytest.raises(ValueError, match="has no `mean`"):
        _ = ordered.mean


def test_a_date_that_stands_for_never_does_not_age():
    def make(orders):
        closed = orders["shipped"].dt.date.mask(orders["amount"] > 65, datetime.date.max)
        return pd.DataFrame({"closed": closed, "ordered": orders["ordered"]})

    kde = fit(make(WINTER), is_full=True)
    assert kde.score_samples(make(SPRING)).mean() > kde.score_samples(make(WINTER)).mean() - 0.3
    assert (kde.sample(1000, 0)["closed"] == datetime.date.max).mean() == pytest.approx(
        0.63, abs=0.06
    )


def test_a_detector_passes_next_month():
    detector = gakde.DensityOutlierDetector(
        TableKDE(1, callback=bool), contamination=0.05, random_state=0
    )
    assert (detector.fit(WINTER).predict(SPRING) < 0).mean() < 0.12


def test_a_server_scores_a_timestamp_with_numpy_alone(kde, tmp_path):
    kde.mixture_.save(tmp_path / "model.json")
    row = {"ordered": "2024-07-01T14:30:00Z", "shipped": "2024-07-02 09:00", "amount": 50}
    script = f"""
        import sys, gakde
        print(gakde.load("model.json").logpdf({row}))
        print(*{{"narwhals", "pandas", "polars", "pyarrow", "scipy", "tqdm"}} & set(sys.modules))
    """
    assert " ".join(run_python(script, tmp_path)).split() == [str(kde.mixture_.logpdf(row))]
    again = pickle.loads(pickle.dumps(kde))
    pd.testing.assert_frame_equal(again.sample(50, 0), kde.sample(50, 0))


DAYS = pd.Series(pd.date_range("2019-01-01", "2021-12-31")).sample(300, random_state=0)
DAYS = DAYS.reset_index(drop=True)
SALES = np.random.default_rng(0).normal(10 * (DAYS.dt.month == 12))
WRITTEN = {
    "dates": DAYS.dt.date,
    "periods": DAYS.dt.to_period("D"),
    "integers": DAYS.dt.strftime("%Y%m%d").astype(int),
    "seconds": DAYS.dt.as_unit("s").astype("int64"),
    **{
        form: DAYS.dt.strftime(form)
        for form in ("%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%y %H:%M", "%b %d, %Y", "%d.%m.%Y")
    },
}


@pytest.mark.filterwarnings("ignore:.*is read as dates")
@pytest.mark.parametrize("written", WRITTEN.values(), ids=WRITTEN)
def test_dates_fit_the_same_however_written_and_are_drawn_as_written(written):
    table, plain = (pd.DataFrame({"date": one, "sales": SALES}) for one in (written, DAYS))
    kde = fit(table)
    assert kde.mixture_._schema.parts == ("weekday", "month", "")
    assert_array_equal(kde.score_samples(table), fit(plain).score_samples(plain))
    assert_array_equal(kde.score_samples(table), kde.score_samples(plain))
    drawn = kde.sample(300, 0)
    assert (drawn["date"].dtype, type(drawn["date"][0])) == (written.dtype, type(written[0]))
    assert drawn["date"].isin(written).mean() > 0.15
    assert np.isfinite(kde.score_samples(drawn)).all()


def test_dates_as_integers_get_a_warning():
    with pytest.warns(ColumnWarning, match="column 'day' is read as dates, written as '%Y%m%d'"):
        fit({"day": WRITTEN["integers"], "sales": SALES})


@pytest.mark.parametrize("frequency", ["MS", "ME", "W-WED", "15min", "6h", "10ms"])
def test_draws_lie_on_the_grid_of_the_training_times(rng, frequency):
    grid = pd.date_range("2001-01-01", periods=400, freq=frequency)
    drawn = fit(pd.DataFrame({"at": grid[rng.permutation(400)], "x": rng.normal(size=400)})).sample(
        300, 0
    )
    assert drawn["at"].isin(grid).mean() > 0.97
    assert drawn["at"].nunique() > 150


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (
            [f"0{1 + v % 9}/0{1 + v % 7}/2024" for v in range(60)],
            "day and the month could be swapped",
        ),
        ([*WRITTEN["%Y-%m-%d"][:59], "2021-02-30"], "'2021-02-30' at row 59, which is no date"),
    ],
)
def test_doubtful_dates_are_refused(values, message):
    with pytest.raises(ValueError, match=f"column 'day' holds .*{message}"):
        fit({"day": values, "sales": SALES[:60]})


def test_a_zone_is_refused_if_the_fit_had_none():
    model = fit(pd.DataFrame({"day": DAYS, "sales": SALES})).mixture_
    for day in (DAYS.dt.tz_localize(ZONE), ["2024-01-01T00:00Z"] * 300):
        with pytest.raises(ValueError, match=r"column 'day' .* has a time zone"):
            model.logpdf(pd.DataFrame({"day": day, "sales": SALES}))


WAITS = pd.Series(pd.to_timedelta(np.random.default_rng(0).integers(-60, 3000, 300), "min"))


@pytest.mark.parametrize("make", [lambda table: table, pl.from_pandas, pa.table])
def test_durations_are_fitted_drawn_and_filled_in_their_own_type(make):
    table = pd.DataFrame({"wait": WAITS.dt.as_unit("ms").mask(WAITS.index < 9), "x": SALES})
    kde = fit(make(table))
    assert kde.columns_["wait"] == Duration()
    for rows in (kde.sample(200, 0), kde.mixture_.impute(make(table))):
        waits = (rows if isinstance(rows, pd.DataFrame) else rows.to_pandas())["wait"]
        assert waits.dtype == table["wait"].dtype
        assert waits.between(-30 * HOUR, 90 * HOUR).all()
    in_nanoseconds = table.astype({"wait": "m8[ns]"})  # pandas 2 writes no other unit rightly
    texts = (
        table.to_csv(index=False),
        in_nanoseconds.to_json(date_format="iso", double_precision=15),
    )
    for x in (
        pd.read_csv(io.StringIO(texts[0])),
        pd.read_json(io.StringIO(texts[1])),
        pa.table(table).to_pylist(),
    ):
        assert_allclose(kde.score_samples(x), kde.score_samples(table))


@pytest.mark.parametrize("write", [lambda time: time, lambda time: time.strftime("%H:%M")])
def test_a_time_of_day_is_a_duration_since_midnight(rng, write):
    times = [
        datetime.time(int(minutes // 60), int(minutes % 60)) for minutes in rng.normal(600, 60, 200)
    ]
    kde = fit(pd.DataFrame({"at": list(map(write, times))}))
    assert kde.mixture_.logpdf({"at": "10:00"}) > kde.mixture_.logpdf({"at": "16:00"}) + 5
    assert kde.sample(100, 0)["at"].between(write(datetime.time(5)), write(datetime.time(15))).all()


def test_a_zone_loads_where_the_system_has_none_as_on_windows(kde, tmp_path):
    pytest.importorskip("tzdata")
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert "tzdata; sys_platform == 'win32'" in project["dependencies"]
    kde.mixture_.save(tmp_path / "model.json")
    row = {"ordered": "2024-07-01T14:30Z"}
    script = f"import gakde; print(gakde.load('model.json').logpdf({row}))"
    [score] = run_python(script, tmp_path, PYTHONTZPATH="")
    assert float(score) == kde.mixture_.logpdf(row)


def make_loans(n, months, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"amount": rng.normal(size=n), "issued": rng.choice(months, n)})


@pytest.mark.filterwarnings("ignore::gakde.exceptions.ColumnWarning")
@pytest.mark.parametrize(
    ("past", "later"),
    [
        (["Jan-2018", "Feb-2018", "Mar-2018"], "Jul-2019"),
        (["2024-05-06 09:10", "2024-05-06 11:45"], "2024-05-11 23:00"),
    ],
)
def test_a_monitor_checks_a_timestamp_in_which_nothing_recurs(tmp_path, past, later):
    gakde.TableMonitor(TableKDE(1), random_state=0).fit(make_loans(2000, past)).save(tmp_path / "m")
    monitor = gakde.load(tmp_path / "m")
    report = monitor.check([{"amount": 0, "issued": one} for one in (later, later + "x", None)])
    assert report.flagged.tolist() == [False, True, True]
    assert report.column[1:].tolist() == ["issued", "issued"]
    assert "no date" in report.reasons()[0]
    assert "never was" in report.reasons()[1]
    assert monitor.drift(make_loans(300, [later], 1)).drifted == []
    for fault in (None, later + "x"):
        assert monitor.drift(make_loans(300, [later, fault], 1)).drifted == ["issued"]


def test_a_timestamp_in_which_nothing_recurs_may_be_missing_as_often_as_it_was():
    loans = make_loans(2000, ["2024-05-06", "2024-05-07", None])
    monitor = gakde.TableMonitor(TableKDE(1), random_state=0).fit(loans)
    assert monitor.p_value({"amount": 0, "issued": None}) > 0.1
    assert 0.25 < pd.isna(monitor.mixture_.sample(500, 0, gaps=True)["issued"]).mean() < 0.42
    with pytest.raises(ValueError, match="nothing to fit"):
        fit(loans[["issued"]])


def test_the_version_3_file_scores_every_date_alike():
    mixture = gakde.load(Path(__file__).parents[1] / "data" / "table_v3.json")
    scores = mixture.logpdf({"month": ["Jan-2018", "Oct-2031", None], "x": [0.5] * 3})
    assert_allclose(scores, [-1.048374474458929, -1.048374474458929, -1.045883813146477])
