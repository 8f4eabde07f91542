"""The time of a monitor's fit and of its answers on business tables, beside the peers'."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import joblib
import numpy as np
from scipy.stats import gmean

from bench import common
from bench.monitor import TABLES, Boosting, Forest, Monitor, split

N_ROWS, N_DICTS = 30_000, 200


def seconds(function, *arguments, repeats=5):
    common.rest()
    return common.best_time(partial(function, *arguments), repeats)


def each(function, rows):
    for row in rows:
        function(row)


def file_kilobytes(monitor):
    with tempfile.TemporaryDirectory() as folder:
        monitor.save(path := Path(folder, "monitor.json"))
        return path.stat().st_size / 1e3


def measure(name):
    """Return the model's size, gakde's times, and the peers' times over gakde's."""
    train, test = split(name)
    monitor, peer = Monitor(train).monitor, Forest(train)
    rows = test.sample(N_ROWS, replace=True, random_state=0)
    dicts, encoded = test[:N_DICTS].to_dict("records"), peer.encode(rows)
    fit, boosting = seconds(Monitor, train, repeats=2), seconds(Boosting, train, repeats=1)
    logpdf, check = seconds(monitor.mixture_.logpdf, rows), seconds(monitor.check, rows, repeats=3)
    explain = seconds(monitor.mixture_.explain, rows, repeats=2)
    one = seconds(each, monitor.check, dicts) / N_DICTS
    forest = seconds(peer.forest.score_samples, encoded)
    with joblib.parallel_config("threading", n_jobs=-1):  # its own n_jobs is only for fitting
        threaded = seconds(peer.forest.score_samples, encoded)
    their_one = seconds(peer.forest.score_samples, encoded[:1])
    times = fit, *(1e6 * time / N_ROWS for time in (logpdf, explain, check)), 1e6 * one
    ratios = boosting / fit, forest / logpdf, threaded / logpdf, forest / check, threaded / check
    return (monitor.mixture_.n_kernels, file_kilobytes(monitor), *times), (*ratios, their_one / one)


def shown(values):
    return [f"{value:,.0f}" if value >= 10 else f"{value:.2g}" for value in values]


def main(names):
    own, ratios = zip(*map(measure, names), strict=True)
    common.heading("A monitor's size and speed")
    frame = "`logpdf`, µs a row", "`explain`", "`check`"
    common.table(
        ["Table", "Kernels", "File, kB", "Fit, s", *frame, "`check` of one dict, µs"],
        ([name, *shown(values)] for name, values in zip(names, own, strict=True)),
    )
    common.heading("Times faster than the peer")
    lines = dict(zip(names, ratios, strict=True))
    lines |= {"Geometric mean": gmean(ratios), "Least": np.min(ratios, axis=0)}
    frame = "`logpdf`", "Forest on threads", "`check`", "Forest on threads"
    common.table(
        ["Table", "Fit", *frame, "`check` of one dict"],
        ([name, *shown(values)] for name, values in lines.items()),
    )


if __name__ == "__main__":
    main(sys.argv[1:] or list(TABLES))
