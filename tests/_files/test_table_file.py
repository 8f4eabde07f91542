"""A TableMixture's file and pickle: exact, lasting, and refused with a reason if unsound."""

import json
import os
import pickle
import random
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from processes import run_python

import gakde
from gakde import TableKDE
from gakde._files import storage
from gakde.columns import Category, Integer, Periodic, Real
from gakde.exceptions import ModelFileError

# Version 1 of the file, of the mixture's pickle and of the estimator's. None is written again.
DATA = Path(__file__).parents[1] / "data"
TEXT = (DATA / "table_v1.json").read_text()
ROWS = [
    {"city": "007", "member": True, "code": 2**60 + 1, "spent": 0.0, "share": 0.3, "hour": 23.5},
    {"city": "Gießen", "spent": 12.5, "wage": 21.0, "hour": 1, "a": 5, "b": 9, "total": 14},
    {"city": "Oslo", "spent": -1.0, "a": 5, "b": 9, "total": 15},
]
SCORES = [-6.904827185496222, -16.265786591067066, -50.84936682850845]


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "model.json"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return gakde.load(path)

    return load


@pytest.fixture
def model(load):
    return load(TEXT)


def changed(*path, to):
    owner = fields = json.loads(TEXT)
    for key in path[:-1]:
        owner = owner[key]
    owner[path[-1]] = to
    return json.dumps(fields)


def test_version_1_scores_as_it_did_and_again_once_saved(model, tmp_path):
    for one in (model, pickle.loads((DATA / "table_v1.pickle").read_bytes())):
        assert_allclose(one.logpdf(ROWS), SCORES, rtol=1e-11)
        assert one.threshold == -25.5
        assert one.columns["code"] == Category([1, 2**60 + 1])
        one.save(tmp_path / "again.json")
        assert_array_equal(gakde.load(tmp_path / "again.json").logpdf(ROWS), one.logpdf(ROWS))


def test_an_estimator_of_version_1_is_still_fitted():
    kde = pickle.loads((DATA / "table_kde_v1.pickle").read_bytes())
    declared = {"hour": Periodic(0, 24), "a": Integer(0), "x": Real(0, points=0)}
    assert kde.columns == declared | {"city": Category()}
    assert kde.columns_ == declared | {"city": Category(["Lima", "Oslo"])}
    assert_allclose(kde.score_samples([["Lima", 3.0, 2, 0.0]]), [-6.111682004499397], rtol=1e-11)
    assert (kde.effective_rows_, kde.n_features_in_) == (100, 4)
    assert list(kde.sample(2)) == ["city", "hour", "a", "x"]


def test_any_text_is_a_level_and_every_answer_survives_bit_for_bit(rng, tmp_path):
    levels = [
        "1",
        "1.0",
        "true",
        "null",
        "NaN",
        "",
        " ",
        '"]\\',
        "a\nb",
        "\0",
        "日本",
        "\udc80",
        2.5,
    ]
    table = {
        'odd "name"\n': np.array(levels * 20, object),
        "x": rng.lognormal(size=260) * 1e-30,
        "n": rng.poisson(30, 260),
    }
    model = TableKDE(6, columns={0: Category()}, random_state=0).fit(table).mixture_
    for one in (model, model.marginal(0), model.marginal([2, 1]), model.condition({"n": 30})):
        one.save(tmp_path / "model.json")
        for twin in (gakde.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(one))):
            drawn = one.sample(200, 0)
            assert repr(twin.columns) == repr(one.columns)
            assert_array_equal(twin.logpdf(drawn), one.logpdf(drawn))
            np.testing.assert_equal(twin.sample(200, 0), drawn)
    assert set(model.columns['odd "name"\n'].levels) == set(levels)


def test_loading_and_scoring_import_only_numpy(tmp_path):
    script = f"""
        import sys, numpy
        before = set(sys.modules)
        import gakde
        model = gakde.load({str(DATA / "table_v1.json")!r})
        model.logpdf({ROWS[1]!a}), model.logpdf({ROWS!a})
        model.logpdf(numpy.array([["Lima", True, 1, 0, 0.5, None, 3, 5, 9, 14]], object))
        packages = {{name.split(".")[0] for name in set(sys.modules) - before}}
        print(*packages - sys.stdlib_module_names)
    """
    loaded = {name for name in run_python(script, tmp_path) if "cython" not in name}
    assert loaded - {"numpy"} == {"gakde"}


def test_a_failed_save_leaves_the_old_file(model, tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        model.marginal("city").save(tmp_path / "model.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == [TEXT]


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_VALUES", "MAX_FEATURES", "MAX_FACTOR_VALUES"])
def test_the_limits_hold_for_saving_and_loading_alike(model, tmp_path, monkeypatch, limit):
    monkeypatch.setattr(storage, limit, 5)
    for use in (gakde.load, model.save):
        with pytest.raises(ModelFileError, match="too large"):
            use(tmp_path / "model.json")


def test_a_file_cut_anywhere_is_called_truncated(load):
    for length in range(0, len(TEXT) - 2, 97):
        with pytest.raises(ModelFileError, match="truncated"):
            load(TEXT[:length])


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["version"], 4, "newer.*Upgrade"),
        (["format"], "gakde.KernelMixture", "is unknown"),
        (["rare_chance"], 0, "rare_chance"),
        (["feature_names"], ["a"], r'"feature_names" .* shape \(10\)'),
        (["columns"], [], "empty"),
        (["columns", 0], "city", "must be an object"),
        (["columns", 0, "kind"], "date", r"\[0\], .kind. must be one of"),
        (["columns", 0, "levels"], ["a", "a", "b"], "must all differ"),
        (["columns", 0, "levels"], ["a", "b"], "shape"),
        (["columns", 0, "levels", 1], None, r'"levels"\[1\] must be text'),
        (["columns", 2, "levels", 1], {"integer": "x"}, r"\[2\]"),
        (["columns", 1, "chances", 0], [0.5, 0.6], "sum to 1"),
        (["columns", 3, "knots", 3], 1e9, "must not fall"),
        (["columns", 3, "scales", 3], -1, '"scales" must lie above'),
        (["columns", 3, "knots", -1], 1e300, "keep the warp within"),
        (["columns", 5, "scales", 0], 1e-300, '"scales" must lie above 1e-150'),
        (["columns", 3, "scales"], [1], r'"scales" .* shape \(154\)'),
        (["columns", 3, "declared"], 1, "declared"),
        (["columns", 4, "upper"], -1, "below its upper"),
        (["columns", 5, "gap_rates"], [0.5], "gap_rates"),
        (["columns", 6, "upper"], None, "finite number"),
        (["columns", 7, "lower"], 0.5, "whole number"),
        (["columns", 7, "colour"], "red", '"colour" is unknown'),
        (["relations", 0, "columns", 0], 3, "integer columns"),
        (["relations", 0, "factors", 0], 0, "other than 0"),
        (["weights", 0], 0.5, "sum to 1"),
        (["centers", 0], [0], "ragged"),
        (["covariances", 2, 0, 0], -1, "positive definite"),
        (["masses", 0, 0], 0, "masses"),
    ],
)
def test_contents_that_cannot_be_right_are_named(load, path, value, message):
    with pytest.raises(ModelFileError, match=message):
        load(changed(*path, to=value))


def damage_bytes(generator):
    data = bytearray(TEXT.encode())
    at = generator.randrange(len(data))
    piece = bytes([generator.choice(b'0123456789-e.,:"\\[]{}')])
    data[at : at + generator.randint(0, 2)] = generator.choice(
        [piece, piece, b"", generator.randbytes(2)]
    )
    return bytes(data)


def damage_values(generator):
    odd = [
        None,
        True,
        False,
        "",
        "1",
        0,
        -1,
        2,
        0.5,
        5e-324,
        1e308,
        -1e308,
        1e30,
        [],
        [[]],
        {},
        [1],
    ]
    owner = fields = json.loads(TEXT)
    key = generator.choice([*fields, *["columns"] * 12])
    while isinstance(owner[key], list | dict) and generator.random() < 0.95:
        owner = owner[key]
        key = generator.choice(list(owner) if isinstance(owner, dict) else range(len(owner)))
    owner[key] = generator.choice(odd)
    return json.dumps(fields)


@pytest.mark.parametrize("damage", [damage_bytes, damage_values])
def test_a_damaged_file_is_refused_or_gives_a_working_model(load, damage):
    generator, models = random.Random(0), []
    for _ in range(250):
        try:
            models.append(load(damage(generator)))
        except ModelFileError:
            continue
    assert 10 < len(models) < 150
    for model in models:
        rows = [[row.get(name) for name in json.loads(TEXT)["feature_names"]] for row in ROWS]
        assert (model.logpdf(rows) < np.inf).all()
        assert len(model.sample(2, 0)) == 10
