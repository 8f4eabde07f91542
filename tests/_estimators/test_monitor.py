"""The monitor's p-values, and what it learns them from."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from orders import ORDER, orders, rows_of
from scipy import stats

import gakde
from gakde import GAKDE, TableKDE, TableMonitor
from gakde.exceptions import CalibrationWarning, NotFittedError

FRESH = orders(4000, seed=1)


def small(rate=0.05, n_kernels=2):
    return TableMonitor(TableKDE(n_kernels), false_alarm_rate=rate, random_state=0)


class TestOnNormalRows:
    def test_the_p_value_is_uniform(self, monitor):
        report = monitor.check(FRESH)
        assert stats.kstest(report.p_value, "uniform").statistic < 0.05
        assert 0.004 < report.flagged.mean() < 0.02
        assert_array_equal(report.flagged, report.p_value <= 0.01)

    def test_no_common_number_of_missing_values_is_suspect(self, monitor):
        n_missing = np.isnan([FRESH["fee"], FRESH["weight"]]).sum(axis=0)
        flagged = monitor.check(FRESH).flagged
        assert (np.bincount(n_missing, flagged) / np.bincount(n_missing) < 0.025).all()

    def test_a_column_that_a_twentieth_of_the_rows_lack_is_no_evidence(self, rng):
        X = rng.normal(size=(16_000, 3))
        X[rng.random(len(X)) < 0.05, 0] = np.nan
        fresh = X[6000:][np.isnan(X[6000:, 0])]
        assert small(0.01).fit(X[:6000]).check(fresh).flagged.mean() < 0.025

    def test_a_small_table_is_calibrated_on_all_its_rows(self, rng):
        fresh, tables = rng.normal(size=(2000, 3)), rng.normal(size=(5, 200, 3))
        assert 0.025 < np.mean([small().fit(X).check(fresh).flagged for X in tables]) < 0.075

    def test_equal_rows_are_flagged_only_if_all_of_them_are_rare(self, rng):
        table = {"a": rng.choice(["x", "y", "z"], 2000, p=[0.6, 0.385, 0.015])}
        assert small().fit(table).check({"a": ["x", "y", "z"]}).flagged.tolist() == [0, 0, 1]


class TestOneVerdictForARow:
    ROWS = (*rows_of(orders(40, seed=2)), ORDER | {"dest": "?"}, ORDER | {"bags": "N/A"}, {})

    def test_alone_and_in_any_batch(self, monitor):
        alone = [monitor.p_value(row) for row in self.ROWS]
        assert all(isinstance(p, float) for p in alone)
        assert_array_equal(monitor.p_value(list(self.ROWS)), alone)
        assert_array_equal(monitor.p_value(list(self.ROWS[::-1])), alone[::-1])

    def test_after_a_file_a_pickle_or_a_copy(self, monitor, tmp_path):
        monitor.save(tmp_path / "monitor.json")
        rows, loaded = list(self.ROWS), gakde.load(tmp_path / "monitor.json")
        for restored in (loaded, pickle.loads(pickle.dumps(monitor)), copy.deepcopy(monitor)):
            assert_array_equal(restored.p_value(rows), monitor.p_value(rows))
            assert restored.check(rows).reasons() == monitor.check(rows).reasons()
            assert repr(restored.drift(rows)) == repr(monitor.drift(rows))

    def test_on_dask_partitions(self, monitor):
        dd, pd = pytest.importorskip("dask.dataframe"), pytest.importorskip("pandas")
        frame = pd.DataFrame(orders(300, seed=3))
        parts = dd.from_pandas(frame, npartitions=3)
        scored = parts.map_partitions(lambda part: part.assign(p=monitor.p_value(part)))
        assert_array_equal(scored.compute()["p"], monitor.p_value(frame))

    def test_in_any_unit(self, rng):
        X, units = rng.normal(size=(5500, 3)), np.array([2.0**30, 1, 2.0**-20])
        X[rng.random(X.shape) < 0.2] = np.nan
        plain, scaled = (small().fit(x[:5000]).p_value(x[5000:]) for x in (X, X * units))
        assert_allclose(scaled, plain, atol=0.01)

    def test_no_rows_give_no_verdicts(self, monitor):
        report = monitor.check([])
        assert (report.p_value.shape, report.reasons()) == ((0,), [])


class TestOddRows:
    def test_the_worst_come_first_even_past_every_held_out_row(self, monitor):
        p_values = monitor.p_value([ORDER | {"minutes": m} for m in (170, 200, 300, 1e4, 1e8)])
        assert (np.diff(p_values) < 0).all()
        assert p_values[-1] > 0

    def test_cells_that_agree_with_each_other_can_still_be_wrong_together(self, rng):
        X = rng.normal(size=(5000, 1)) + 0.2 * rng.normal(size=(5000, 6))
        report = small(0.01).fit(X).check([[0.0] * 6, [7.0] * 6])
        assert report.flagged.tolist() == [False, True]

    def test_a_row_of_nulls_is_odd_although_each_null_is_common(self, rng):
        X = np.where(rng.random((5000, 8)) < 0.15, np.nan, rng.normal(size=(5000, 8)))
        report = small(0.01).fit(X).check(np.full(8, np.nan))
        assert report.flagged
        assert "is missing" in report.reasons()[0]

    def test_a_new_level_is_as_rare_as_the_levels_that_occurred_once(self, rng):
        shops = np.array([f"shop {i}" for i in rng.zipf(1.7, 5000)])
        table = {"shop": shops, "till": rng.choice(["a", "b"], 5000)}
        rows = {"shop": ["new", "shop 1"], "till": ["a", "new"]}
        assert small(0.005).fit(table).check(rows).flagged.tolist() == [False, True]


class TestWhatARowCountsFor:
    def test_counts_are_repeated_rows(self, rng):
        rows, counts = np.unique(rng.poisson(5, (6000, 2)), axis=0, return_counts=True)
        counted, repeated = small().fit(rows, counts=counts), small().fit(rows.repeat(counts, 0))
        assert_allclose(counted.p_value(rows), repeated.p_value(rows))

    def test_weights_describe_the_population(self, rng):
        wide = 2 * rng.normal(size=(12_000, 1))
        weights = stats.norm.pdf(wide[:, 0]) / stats.norm.pdf(wide[:, 0], scale=2)
        weighted, fresh = small().fit(wide, sample_weight=weights), rng.normal(size=(5000, 1))
        assert 0.035 < weighted.check(fresh).flagged.mean() < 0.065
        assert weighted.drift(fresh).drifted == []

    def test_groups_calibrate_for_new_groups(self, rng):
        def draw(n_groups):
            means = rng.normal(size=(n_groups, 3)).repeat(10, axis=0)
            return means + 0.05 * rng.normal(size=means.shape)

        grouped = small(n_kernels=16).fit(draw(150), groups=np.arange(1500) // 10)
        assert 0.01 < grouped.check(draw(400)).flagged.mean() < 0.1

    def test_too_few_rows_get_a_warning_at_the_callers_line(self, rng):
        with pytest.warns(CalibrationWarning, match="false_alarm_rate=0.01 .* only 50") as caught:
            few = small(0.01).fit(rng.normal(size=(50, 2)))
        assert caught[0].filename == __file__
        assert few.check([[0, 0], [30, 0]]).flagged.tolist() == [False, True]


class TestRecalibrating:
    def test_other_rows_become_the_normal_ones(self, monitor):
        def later(seed):
            table = orders(1500, seed)
            table["minutes"] += 15
            table["bags"][::3], table["dest"][::10] = np.nan, "SFO"
            return table

        before, renewed = monitor.p_value(ORDER), monitor.recalibrate(later(4))
        assert monitor.check(later(5)).flagged.mean() > 0.3
        assert 0.002 < renewed.check(later(5)).flagged.mean() < 0.025
        assert renewed.drift(later(5)).drifted == []
        assert renewed.mixture_ is monitor.mixture_
        assert monitor.p_value(ORDER) == before

    @pytest.mark.parametrize(
        ("rows", "message"),
        [
            ([ORDER, ORDER | {"bags": "N/A"}], "N/A"),
            ([ORDER, ORDER | {"minutes": np.inf}], "'minutes'.* row 1"),
            ([ORDER], "at least 2"),
        ],
    )
    def test_rows_that_cannot_be_normal_are_refused(self, monitor, rows, message):
        with pytest.raises(ValueError, match=message):
            monitor.recalibrate(rows)


class TestAsAnEstimator:
    def test_the_rate_may_change_after_the_fit(self, monitor):
        lax = copy.deepcopy(monitor).set_params(false_alarm_rate=0.2)
        assert 0.15 < lax.check(orders(1000, seed=6)).flagged.mean() < 0.25

    def test_a_large_table_takes_one_fit(self, rng, monkeypatch):
        fits, fit_table = [], TableKDE._fit_table
        monkeypatch.setattr(TableKDE, "_fit_table", lambda *args: fits.append(fit_table(*args)))
        small(0.01).fit(rng.normal(size=(5000, 1)))
        assert len(fits) == 1

    @pytest.mark.parametrize("method", ["p_value", "check", "drift", "recalibrate", "save"])
    def test_it_must_be_fitted_first(self, method):
        with pytest.raises(NotFittedError):
            getattr(TableMonitor(), method)(ORDER)

    @pytest.mark.parametrize(
        ("params", "message"),
        [
            ({"false_alarm_rate": 0}, r"false_alarm_rate must be a number in \(0, 0.5\]"),
            ({"estimator": GAKDE()}, "estimator must be None or a TableKDE"),
            ({"estimator": 0.05}, "false_alarm_rate` by name"),
        ],
    )
    def test_a_bad_parameter_is_named(self, params, message):
        with pytest.raises(ValueError, match=message):
            TableMonitor(**params).fit(FRESH)

    def test_a_clone_is_unfitted(self, monitor):
        clone = pytest.importorskip("sklearn.base").clone(monitor)
        assert repr(clone) == "TableMonitor(estimator=TableKDE(n_kernels=8), random_state=0)"


def test_in_a_wide_table_a_columns_first_new_level_does_not_outrank_a_gross_fault(rng):
    x = rng.normal(size=700)
    table = {"x": x, "y": x + 0.2 * rng.normal(size=700)}
    for j in range(12):  # each has one lone level, so that over 1% of the rows have one
        table[f"label {j}"] = np.where(np.arange(700) == j, "lone", rng.choice(["a", "b"], 700))
    monitor = gakde.TableMonitor(gakde.TableKDE(1), random_state=0).fit(table)
    rows = {name: column[100:200] for name, column in table.items()}
    assert monitor.check(rows | {"y": rows["y"] + 1.8}).flagged.mean() > 0.9
