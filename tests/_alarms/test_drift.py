"""Which columns the monitor finds changed in a batch."""

import numpy as np
import pytest
from orders import orders
from sequences import series

import gakde
from gakde import TableKDE, TableMonitor


def in_some(share, change):
    return lambda old, rng: np.where(rng.random(len(old)) < share, change(old), old)


CHANGES = {
    "another unit in 5%": ("distance", in_some(0.05, lambda miles: 1.609 * miles)),
    "a flood of nulls": ("distance", in_some(0.6, lambda _: np.nan)),
    "a new level": ("dest", in_some(0.01, lambda _: "SFO")),
    "words among numbers": ("bags", lambda old, _: ["N/A"] * 20 + old[20:].tolist()),
    "half a deviation": ("weight", lambda old, _: old + 5),
    "half a deviation of a dependent column": ("minutes", lambda old, _: old + old.std() / 2),
    "other shares of levels": ("paid", in_some(0.3, np.zeros_like)),
    "a shuffled number": ("distance", lambda old, rng: rng.permutation(old)),
    "a shuffled label": ("dest", lambda old, rng: rng.permutation(old)),
    "a shuffled label that follows from another": ("coast", lambda old, rng: rng.permutation(old)),
}


def changed(rng, *names):
    batch = orders(2500, seed=1)
    for column, change in map(CHANGES.get, names):
        batch[column] = change(batch[column], rng)
    return batch


@pytest.mark.parametrize("name", CHANGES)
def test_the_changed_column_is_named_and_no_other(monitor, rng, name):
    assert monitor.drift(changed(rng, name)).drifted == [CHANGES[name][0]]


def test_several_changes_are_listed_worst_first(monitor, rng):
    batch = changed(rng, "half a deviation", "a shuffled number", "words among numbers")
    assert monitor.drift(batch).drifted == ["distance", "weight", "bags"]


@pytest.mark.parametrize(("n_rows", "n_batches"), [(1, 40), (30, 40), (500, 10), (100_000, 1)])
def test_normal_batches_of_any_size_are_quiet(monitor, n_rows, n_batches):
    reports = (monitor.drift(orders(n_rows, seed)) for seed in range(10, 10 + n_batches))
    assert np.mean([bool(report.drifted) for report in reports]) <= 0.05


def test_later_stretches_of_a_series_are_quiet(rng):
    X = series(rng, 16_000, 2, 0.98)
    monitor = TableMonitor(TableKDE(2), false_alarm_rate=0.05, random_state=0).fit(X[:6000])
    assert sum(bool(monitor.drift(batch).drifted) for batch in np.split(X[6000:], 20)) <= 1
    assert monitor.drift(X[6000:] + np.array([2, 0])).drifted == [0]


def test_the_report_gives_the_size_of_a_change(monitor, rng):
    pytest.importorskip("pandas")
    report = monitor.drift(changed(rng, "a flood of nulls"))
    first = report.to_frame().iloc[0]
    assert first[["column", "drifted", "change"]].tolist() == ["distance", True, "missing"]
    assert (first["effect"], first["usual_share"]) == (pytest.approx(0.6, abs=0.03), 0)
    assert first["p_value"] < 1e-100
    assert f"distance: missing in {100 * first['share']:.3g}%, against 0%" in str(report)


def test_one_row_of_a_new_level_is_reported_but_is_no_drift(monitor):
    batch = orders(2500, seed=1)
    batch["dest"][7] = "SFO"
    report = monitor.drift(batch)
    assert (report.drifted, report.new_values) == ([], {"dest": ['"SFO"']})
    assert '"SFO"' in str(report)


def test_an_empty_batch_is_refused(monitor):
    with pytest.raises(ValueError, match="no rows"):
        monitor.drift([])


def test_the_picture_puts_the_drifted_column_first(monitor, rng):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = gakde.plot.drift(monitor.drift(changed(rng, "a flood of nulls")))
    assert ax.get_yticklabels()[0].get_text() == "distance: missing"
    assert ax.lines[1].get_xdata() == pytest.approx([0.6], abs=0.03)
    pyplot.close(ax.figure)
    with pytest.raises(ValueError, match=r"monitor\.drift"):
        gakde.plot.drift(monitor)
