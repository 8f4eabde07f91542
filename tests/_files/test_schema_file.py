"""A table's schema in version 2 of its file: lasting, and refused with a reason if unsound."""

import datetime
import json
import pickle
import random
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gakde
from gakde.columns import Duration, Ignored, Timestamp
from gakde.exceptions import ModelFileError

# Version 2 of the file, and an imputer of the same model. Neither is written again.
DATA = Path(__file__).parents[1] / "data"
TEXT = (DATA / "table_v2.json").read_text()
ROWS = [
    {"id": 7, "ordered": "2030-07-01T14:30Z", "shipped": "2030-07-03", "shop": "s0", "paid": 12.5},
    {"ordered": "2024-01-06 03:00", "wait": datetime.timedelta(minutes=20), "shop": "s7"},
    {"shipped": "2024-01-06", "grade": "mid", "shop": "new", "paid": np.float32(-999.9)},
]
SCORES = [-14.830054676879458, -23.02275907451259, -10.701591874510317]


@pytest.fixture
def load(tmp_path):
    def load(fields):
        (tmp_path / "model.json").write_text(json.dumps(fields))
        return gakde.load(tmp_path / "model.json")

    return load


def test_version_2_scores_as_it_did():
    imputer = pickle.loads((DATA / "table_imputer_v2.pickle").read_bytes())
    for model in (gakde.load(DATA / "table_v2.json"), imputer.mixture_):
        assert_allclose(model.logpdf(ROWS), SCORES, rtol=1e-10)
        kinds = model.columns
        assert (kinds["id"], kinds["shipped"], kinds["wait"]) == (
            Ignored(),
            Timestamp(),
            Duration(),
        )
        assert (kinds["shop"].pooled, kinds["grade"].ordered) == (6, True)
    pytest.importorskip("pandas")
    types = ["float64", "datetime64[us, Europe/Berlin]", "object", "timedelta64[s]"]
    assert list(map(str, imputer.estimator_.sample(2).dtypes))[:4] == types


def test_a_marginal_and_a_conditional_keep_their_timestamps_through_a_pickle():
    model = gakde.load(DATA / "table_v2.json")
    given = model.condition({"ordered": "2030-07-01 12:00"})
    for one in (given, model.marginal(["shipped", "shop"]), model.marginal(["shipped", "ordered"])):
        again, drawn = pickle.loads(pickle.dumps(one)), one.sample(30, 0)
        np.testing.assert_equal(again.sample(30, 0), drawn)
        assert_array_equal(again.logpdf(drawn), one.logpdf(drawn))


@pytest.mark.parametrize(
    ("column", "key", "value", "message"),
    [
        (0, "kind", "serial", '"kind" must be one of'),
        (0, "kind", "empty", "cannot have the field"),
        (1, "zone", "Mars/Olympus", "zone 'Mars/Olympus' is unknown"),
        (1, "end", -1e9, '"end" cannot be'),
        (1, "step", 0, '"step" must lie from'),
        (1, "parts", ["weekday", "hour"], "in the order hour, weekday"),
        (1, "parts", ["hour", "month"], "cannot have the field"),
        (2, "anchor", 2, 'the number of a "timestamp"'),
        (4, "pool", [0, 0, 1, 2, 3, 4], '"pool" must rise'),
        (4, "pool", [0, 1, 2, 3, 4, 9], "indices of levels"),
        (4, "shares", [0.5] * 6, "sum to 1"),
        (5, "categories", ["low"], "must hold every level"),
    ],
)
def test_a_column_that_cannot_be_right_is_named(load, column, key, value, message):
    fields = json.loads(TEXT)
    fields["columns"][column][key] = value
    with pytest.raises(ModelFileError, match=message):
        load(fields)


def test_a_damaged_column_is_refused_or_gives_a_working_model(load):
    generator, n_loaded = random.Random(0), 0
    odd = [None, True, "", "text", "digits", 0, -1, 2, 31, 0.5, 1e308, [], [[]], {}, ["hour"]]
    for _ in range(300):
        fields = json.loads(TEXT)
        column = generator.choice(fields["columns"])
        column[generator.choice(list(column))] = generator.choice(odd)
        try:
            model = load(fields)
        except ModelFileError:
            continue
        n_loaded += 1
        assert np.isfinite(model.logpdf(ROWS[1:])).all()
        assert len(model.sample(2, 0)) == 7
    assert 20 < n_loaded < 150
