"""The density in version 2 of a table's file: all that the compiled code trusts is checked."""

import json
import random

import numpy as np
import pytest
from table_files import handmade_file, handmade_rows

import gakde
from gakde._files import mixtures
from gakde.exceptions import ModelFileError

TEXT = json.dumps(handmade_file(np.random.default_rng(0)))
ODD = [None, True, False, "1", 0, -1, 1, 2, 7, 0.5, 5e-324, 1e308, -1e308, 1e30, [], [[]], {}, [1]]


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "model.json").write_text(text)
        return gakde.load(tmp_path / "model.json")

    return load


def changed(*path, to):
    file = json.loads(TEXT)
    owner = file["density"]
    for key in path[:-1]:
        owner = owner[key]
    owner[path[-1]] = to
    return json.dumps(file)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        *((["codes", 0, "parent"], bad, '"parent" must .* below 7') for bad in (7, -1, 1e30)),
        *((["codes", 0, "parent"], bad, '"parent" must be a whole') for bad in (0.5, True)),
        (["codes", 0, "parent"], 3, "no cycle"),
        (["codes", 6, "parent"], 6, "no cycle"),
        (["codes", 0, "parent"], 4, r"end in the shape \(3, 4\)"),
        (["codes", 0, "parent"], None, r"end in the shape \(1, 4\)"),
        (["codes", 1, "table"], [[0.2, 0.3, 0.5]], "end in the shape"),
        (["codes", 1, "table"], [[[0.5, 0.5]]] * 2, r"shape \(3, above, levels\)"),
        (["codes", 1, "table"], [[0, 1]], "above zero"),
        (["codes", 1, "table"], [[0.5, 0.6]], "sum to 1"),
        (["codes", 5, "table"], [[]], r'"codes"\[5\]'),
        (["codes", 6, "table"], [[1], [1]], r"end in the shape \(2, 2\)"),
        (["codes", 0, "shifts"], [[0] * 7] * 3, r"shape \(4, 7\)"),
        (["codes", 0, "shifts"], [[0] * 6] * 4, r"shape \(4, 7\)"),
        (["codes", -1, "shifts"], [[1] * 7] * 2, "must have no"),
        (["codes", 0, "shifts", 0, 0], 1e200, r'"shifts" must lie .* to 1e\+150'),
        (["codes"], [], r'"codes" .* shape \(7\)'),
        (["n_hidden"], 0, r'"codes" .* shape \(6\)'),
        (["n_hidden"], -1, "n_hidden"),
        (["n_hidden"], 1e18, "n_hidden"),
        (["indicated"], [11], "below 11"),
        (["indicated"], [3, 3], "different"),
        (["background"], [3], "below 3"),
        (["fields"], [], "empty"),
        (["fields", 0, "levels"], list("abcde"), "end in the shape"),
        (["fields", 7, "coded_values"], [1, 2, 3, 4], "end in the shape"),
        (["fields", 7, "coded_values"], [2, 1, 5], "must rise"),
        (["fields", 3, "knots"], [0, 1], r'"scales" .* shape \(2\)'),
        (["fields", 3, "censored"], True, "step"),
        (["fields", 4, "reach"], [-1, 0], "not be negative"),
        (["fields", 6, "phase"], 9, "one period"),
        (["fields", 6, "blank"], True, "shape"),
        (["relations", 0, "fields"], [8, 9, 11], "relations"),
        (["relations", 0, "fields"], [8, 8, 10], "relations"),
        (["relations", 0, "extents"], [[0, 1]], "shape"),
        (["relations", 0, "slip"], 0, "above zero"),
        (["weights"], [0.5, 0.5, 0], "above zero"),
        (["centers"], [[0] * 7] * 2, r"shape \(3, 7\)"),
        (["covariances"], None, "covariances"),
        (["covariances", 1, 2, 2], -1, "positive definite"),
        (["masses"], [[1] * 7], r"shape \(3, 7\)"),
        (["visible"], [11], "below 11"),
        (["visible"], [0], "given"),
        (["given"], [None] * 11, "visible"),
        (["rare"], 1, "rare"),
    ],
)
def test_a_density_that_cannot_be_right_is_named(load, path, value, message):
    with pytest.raises(ModelFileError, match=message):
        load(changed(*path, to=value))


@pytest.mark.parametrize(
    ("limit", "allowed", "message"),
    [
        ("MAX_FIELDS", 11, "fields"),
        ("MAX_RELATIONS", 1, "relations"),
        ("MAX_LEVEL_VALUES", (18 + 128) * 7, "too large"),
    ],
)
def test_each_limit_is_kept_exactly(load, monkeypatch, limit, allowed, message):
    monkeypatch.setattr(mixtures, limit, allowed)
    load(TEXT)
    monkeypatch.setattr(mixtures, limit, allowed - 1)
    with pytest.raises(ModelFileError, match=message):
        load(TEXT)


def damaged(generator):
    file = json.loads(TEXT)
    owner = file["density"]
    key = generator.choice([*owner, *["fields"] * 12, *["codes"] * 6, "relations"])
    while isinstance(owner[key], list | dict) and generator.random() < 0.9:
        owner = owner[key]
        key = generator.choice(list(owner) if isinstance(owner, dict) else range(len(owner)))
    if isinstance(owner, list) and generator.random() < 0.2:
        owner[key : key + 1] = [owner[key]] * generator.choice([0, 2])
    else:
        owner[key] = generator.choice(ODD)
    return json.dumps(file)


def test_a_damaged_density_is_refused_or_gives_a_working_model(rng, load):
    generator, models = random.Random(0), []
    rows = [list(row.values()) for row in handmade_rows(rng, 12)]
    rows += [[None if rng.random() < 0.4 else x for x in row] for row in rows]
    for _ in range(500):
        try:
            models.append(load(damaged(generator)))
        except ModelFileError:
            continue
    assert 30 < len(models) < 250
    for model in models:
        assert (model.logpdf(rows) < np.inf).all()
        assert len(model.sample(3, 0)) == 11
