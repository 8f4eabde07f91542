"""What the monitor says of a faulty cell, and how its report shows that."""

import pickle
import re

import numpy as np
import pytest
from orders import ORDER, orders

from gakde import TableKDE, TableMonitor
from gakde.columns import Periodic


@pytest.mark.parametrize(
    ("column", "value", "reason"),
    [
        (
            "distance",
            1609.0,
            r'is 1,609, but 99\d to 1,00\d is usual where (dest is "TPA"|minutes)',
        ),
        ("dest", "LAX", r'is "LAX", but "TPA" is usual where (distance is 1,000|minutes is 145)'),
        ("dest", "TAP", r'is "TAP", a new level, but "TPA" is usual where'),
        ("coast", "west", r'is "west", but "east" is usual where'),
        ("minutes", None, "is missing, but it never was"),
        ("minutes", "N/A", r'is "N/A", which is no plain number$'),
        ("minutes", [1, 2], r"is \[1, 2\], which is no plain number$"),
        ("minutes", np.inf, r"is inf, but 13\d to 15\d is usual"),
        ("paid", 0.37, r"is 0.37, .*but (0 to 1|1 or 0) is usual$"),
        ("bags", 2.5, r"is 2.5, not a whole number"),
        ("bags", -1, r"is -1, but 0 to \d is usual$"),
        ("fee", 7.5, "is 7.5, but it is usually missing where insured is False"),
    ],
)
def test_a_faulty_cell_is_flagged_and_named(monitor, column, value, reason):
    report = monitor.check([ORDER, ORDER | {column: value}, ORDER])
    assert report.flagged.tolist() == [False, True, False]
    assert report.column[1] == column
    assert re.match(f"{column} {reason}", *report.reasons())


def test_a_value_that_its_row_needs_is_missed(monitor):
    (reason,) = monitor.check(ORDER | {"insured": True}).reasons()
    assert re.match("fee is missing, but .* where insured is True|insured is True", reason)


def test_a_row_of_nulls_is_flagged(monitor):
    assert "is missing" in monitor.check(dict.fromkeys(ORDER)).reasons()[0]


def test_a_value_between_two_clusters_is_not_called_usual(rng):
    X = rng.normal(size=(5000, 3)) + rng.choice([0, 30], (5000, 1)) * [0, 1, 0]
    report = TableMonitor(TableKDE(2), random_state=0).fit(X).check([1.0, 15.0, -1.0])
    assert report.column.tolist() == [1]
    assert re.match("column 1 is 15, (a rare value|the oddest cell)", *report.reasons())


def test_a_periodic_value_is_set_beside_its_mean_direction(rng):
    kde = TableKDE(2, columns={"hour": Periodic(0, 24)})
    monitor = TableMonitor(kde, random_state=0).fit({"hour": rng.normal(23, 1.5, 2000) % 24})
    (reason,) = monitor.check({"hour": 11.0}).reasons()
    assert re.match(r"hour is 11, but about (23|22\.9)", reason)


def test_a_printed_report_has_the_worst_rows_first(monitor):
    rows = [ORDER | {"minutes": 200.0 + i} for i in range(25)]
    heading, first, *others = str(monitor.check([ORDER, *rows])).splitlines()
    assert heading == "25 of 26 rows flagged, at a false alarm rate of 1%. The worst 20:"
    assert first.startswith("row 25: minutes is 224, but")
    assert len(others) == 19


def test_a_users_text_stays_text(monitor):
    rows = [ORDER | {"dest": "<script>alert(1)</script>\x1b[2J\n" + 500 * "$"}]
    for report in (monitor.check(rows), monitor.drift(rows)):
        assert "&lt;script&gt;" in report._repr_html_()
        assert "<script" not in report._repr_html_()
        assert "\x1b" not in str(report)
        assert len(str(report)) < 400


@pytest.mark.parametrize("backend", ["pandas", "polars", "pyarrow"])
def test_a_frame_has_every_row(monitor, backend):
    pytest.importorskip(backend)
    narwhals = pytest.importorskip("narwhals")
    report = monitor.check([ORDER, ORDER | {"dest": "TAP"}])
    frame = narwhals.from_native(report.to_frame(backend))
    assert frame.columns == ["p_value", "flagged", "column", "reason"]
    assert frame.row(1) == (report.p_value[1], True, "dest", *report.reasons())
    assert frame["reason"].is_null().to_list() == [True, False]


def test_a_report_keeps_the_index_and_outlives_changes_to_the_rows(monitor):
    frame = pytest.importorskip("pandas").DataFrame(orders(3), index=[7, 8, 9])
    frame.loc[8, "dest"] = "TAP"
    report = monitor.check(frame)
    frame.loc[8, "dest"] = "TPA"
    assert '"TAP"' in pickle.loads(pickle.dumps(report)).to_frame().loc[8, "reason"]


def test_a_whole_number_between_the_steps_is_flagged_and_surprising(rng):
    wind = 5 * rng.poisson(12, 1500)
    table = {"wind": wind, "pressure": 1000 - wind + 5 * rng.normal(size=1500)}
    monitor = TableMonitor(TableKDE(4), random_state=0).fit(table)
    rows = [{"wind": 60, "pressure": 940.0}, {"wind": 62, "pressure": 940.0}]
    report = monitor.check(rows)
    assert report.flagged.tolist() == [False, True]
    assert "not a multiple of 5" in str(report.reasons())
    on_step, off_step = monitor.mixture_.explain(rows)[:, 0]
    assert off_step > on_step + 5
