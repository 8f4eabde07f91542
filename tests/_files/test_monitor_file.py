"""A TableMonitor's file and pickle: exact, lasting, and refused with a reason if unsound."""

import json
import os
import pickle
import random
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from orders import ORDER
from processes import run_python

import gakde
from gakde._files import storage
from gakde.exceptions import ModelFileError

# Version 1 of the file and of the pickle. Neither is written again.
DATA = Path(__file__).parents[1] / "data"
TEXT = (DATA / "monitor_v1.json").read_text()
CHANGES = [{}, {"minutes": 165}, {"dest": "TAP"}, {"fee": 7.5}, {"bags": None}, {"paid": "yes"}]
ROWS = [ORDER | change for change in CHANGES]
P_VALUES = [0.8004558, 0.02648356, 2.65779158e-06, 0.00125232928, 8.18479955e-06, 0.0]


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "monitor.json").write_text(text)
        return gakde.load(tmp_path / "monitor.json")

    return load


def changed(path, value):
    owner = entries = json.loads(TEXT)
    for key in path[:-1]:
        owner = owner[key]
    owner[path[-1]] = value
    return json.dumps(entries)


def test_version_1_gives_the_same_p_values_and_is_written_back_unchanged(load, tmp_path):
    for monitor in (load(TEXT), pickle.loads((DATA / "monitor_v1.pickle").read_bytes())):
        assert_allclose(monitor.p_value(ROWS), P_VALUES, rtol=1e-6)
        assert monitor.false_alarm_rate == 0.02
        monitor.save(tmp_path / "again.json")
        assert (tmp_path / "again.json").read_bytes() == TEXT.encode()


def test_loading_and_checking_import_only_numpy(tmp_path):
    script = f"""
        import sys, numpy
        before = set(sys.modules)
        import gakde
        monitor = gakde.load({str(DATA / "monitor_v1.json")!r})
        monitor.p_value({ORDER!a}), monitor.check({ROWS!a}).flagged
        packages = {{name.split(".")[0] for name in set(sys.modules) - before}}
        print(*packages - sys.stdlib_module_names)
    """
    loaded = {name for name in run_python(script, tmp_path) if "cython" not in name}
    assert loaded - {"numpy"} == {"gakde"}


def test_a_failed_save_leaves_the_old_file(load, monitor, tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    load(TEXT)
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        monitor.save(tmp_path / "monitor.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == [TEXT]


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_VALUES", "MAX_FEATURES", "MAX_FACTOR_VALUES"])
def test_the_limits_hold_for_saving_and_loading_alike(load, tmp_path, monkeypatch, limit):
    monitor = load(TEXT)
    monkeypatch.setattr(storage, limit, 2)
    for use in (gakde.load, monitor.save):
        with pytest.raises(ModelFileError, match="too large"):
            use(tmp_path / "monitor.json")


def test_a_monitor_on_a_marginal_is_refused(load, tmp_path):
    load(TEXT).mixture_.marginal(list(ORDER)[::-1]).save(tmp_path / "marginal.json")
    with pytest.raises(ModelFileError, match="whole model"):
        load(changed(["mixture"], json.loads((tmp_path / "marginal.json").read_text())))


def test_a_file_cut_anywhere_is_called_truncated(load):
    for length in range(0, len(TEXT) - 2, 397):
        with pytest.raises(ModelFileError, match="truncated"):
            load(TEXT[:length])


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["version"], 2, "newer.*Upgrade"),
        (["colour"], "red", '"colour" is unknown'),
        (["false_alarm_rate"], 0, "false_alarm_rate"),
        (["mixture"], [], "must be an object"),
        (["mixture", "version"], 99, "newer"),
        (["baseline"], [[0], [1]], "shape"),
        (["scales", 0], 0, "scales"),
        (["offsets"], [0], "shape"),
        (["scores", 1], 99, "must rise"),
        (["p_values", 0], 1, "must not fall"),
        (["fields"], [], '"fields" is empty'),
        (["fields"], [{}], r'"fields" .* shape \(9\)'),
        (["fields", 0, "cuts"], [1], 'category must have no "cuts"'),
        (["fields", 0, "shares"], [1], "shape"),
        (["fields", 2, "missing"], 2, "from 0 to 1"),
    ],
)
def test_contents_that_cannot_be_right_are_named(load, path, value, message):
    with pytest.raises(ModelFileError, match=message):
        load(changed(path, value))


def damage_text(rng):
    at = rng.randrange(TEXT.index('"mixture"'))
    return TEXT[:at] + rng.choice('0123456789-e.,:"\\[]{} ') + TEXT[at + rng.randint(0, 2) :]


def damage_values(rng):
    owner = json.loads(TEXT)
    path = [rng.choice([*owner, *["fields"] * 4])]
    while isinstance(owner := owner[path[-1]], list | dict) and owner and rng.random() < 0.95:
        path.append(rng.choice(list(owner) if isinstance(owner, dict) else range(len(owner))))
    odd = [None, True, "1", 0, -1, 1, 0.5, 5e-324, 1e-100, 1e100, -1e100, 1e308, [], [[]], {}]
    return changed(path, rng.choice(odd))


@pytest.mark.parametrize("damage", [damage_text, damage_values])
def test_a_damaged_file_is_refused_or_gives_a_working_monitor(load, damage):
    rng, monitors = random.Random(0), []
    for _ in range(60):
        try:
            monitors.append(load(damage(rng)))
        except ModelFileError:
            continue
    assert 5 < len(monitors) < 55
    for monitor in monitors:
        report = monitor.check(ROWS)
        assert ((report.p_value >= 0) & (report.p_value <= 1)).all()
        assert len(report.reasons()) == report.flagged.sum()
        assert "nan" not in str(monitor.drift(ROWS))
