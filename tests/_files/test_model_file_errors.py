"""A file that is not a sound model gets an error that says which kind of wrong it is."""

import gzip
import json
import pickle
import random
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import gakde
from gakde._files import storage
from gakde.exceptions import ModelFileError

TEXT = (Path(__file__).parents[1] / "data" / "model_v1.json").read_text()
EYE = [[1, 0], [0, 1]]


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "model.json"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return gakde.load(path)

    return load


def changed(**fields):
    return json.dumps(json.loads(TEXT) | fields)


def test_an_error_is_a_value_error_that_names_the_file(load):
    with pytest.raises(ValueError, match=r"Cannot load .*model\.json"):
        load("{}")


@pytest.mark.parametrize(("encoding", "step"), [("utf-8", 1), ("utf-16", 7)])
def test_a_file_cut_anywhere_is_called_truncated(load, encoding, step):
    data = TEXT.rstrip().replace("\\u00df", "ß").encode(encoding)
    for length in range(0, len(data), step):
        with pytest.raises(ModelFileError, match="truncated"):
            load(data[:length])


def test_a_file_that_a_crash_left_ending_in_zeros_is_called_truncated(load):
    with pytest.raises(ModelFileError, match="truncated"):
        load(TEXT[:200] + "\0" * 200)


@pytest.mark.parametrize(
    "content",
    [
        "a,b\n1,2\n",
        "[1, 2]",
        "{}",
        '{"format": "other", "version": 7}',
        '{"format": ["gakde.KernelMixture"]}',
        "<!DOCTYPE html>",
        pytest.param(bytes(100), id="zeros"),
        pytest.param(pickle.dumps({"a": 1}), id="pickle"),
        pytest.param(gzip.compress(TEXT.encode()), id="gzip"),
    ],
)
def test_another_kind_of_file_is_called_foreign(load, content):
    with pytest.raises(ModelFileError, match="not a gakde model"):
        load(content)


def test_a_newer_file_is_called_newer_whatever_else_it_holds(load):
    with pytest.raises(ModelFileError, match=r"version 3, which is newer.*Upgrade"):
        load(changed(version=3, centers={"packed": [[[[["AAAA"]]]]]}, novelty=True))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"version": 0}, '"version" must be above 0'),
        *[({"version": v}, '"version" must be a whole') for v in (1.5, True, "1", None, np.inf)],
        ({"treshold": 1}, '"treshold" is unknown'),
        ({"weights": [0.5, 0.3, 0.1]}, '"weights" must sum to 1'),
        ({"weights": [1e308, 1e308, 1e308]}, "sum to 1"),
        ({"weights": [1.5, -0.7, 0.2]}, "not be negative"),
        ({"weights": [0.5, 0.5]}, r'"weights" .* shape \(3\), not \(2\)'),
        ({"weights": [True, False, False]}, r'"weights"\[0\] .* not true'),
        ({"weights": [0.5, "0.3", 0.2]}, r'"weights"\[1\] .* not "0.3"'),
        ({"weights": [0.5, 0.5, None]}, "not null"),
        ({"weights": [[0.5], [0.3], [0.2]]}, r"shape \(3\), not \(3, 1\)"),
        ({"weights": {}}, "must be a list .* not an object"),
        ({"centers": [[0, 0], [0, np.nan], [0, 0]]}, r'"centers"\[1\]\[1\] .* not NaN'),
        ({"centers": [[0, 0], [0, 10**400], [0, 0]]}, "not Infinity"),
        ({"centers": [[0, 0], [0], [0, 0]]}, "ragged"),
        ({"centers": [0, 0, 0]}, r"shape \(k, d\), not \(3\)"),
        ({"centers": []}, "empty"),
        ({"centers": [[], [], []]}, "empty"),
        ({"covariances": EYE}, r"shape \(3, 2, 2\).* not \(2, 2\)"),
        ({"covariances": [EYE, EYE]}, r"shape \(3, 2, 2\) or \(1, 2, 2\)"),
        ({"covariances": [EYE, EYE, [[1, 2], [2, 1]]]}, "positive definite, but number 2"),
        ({"covariances": [[[0, 0], [0, 0]]]}, "positive definite"),
        ({"covariances": [[[1, 0.5], [0, 1]]]}, "symmetric"),
        ({"feature_names": "ab"}, 'must be a list .* not "ab"'),
        ({"feature_names": {"a": 0, "b": 1}}, "not an object"),
        ({"feature_names": []}, '"feature_names" is empty'),
        ({"feature_names": ["a", "a"]}, "must all be different"),
        *[({"feature_names": ["a", n]}, r"\[1\] must be text") for n in (1, [])],
        *[({"threshold": t}, "finite number or null") for t in ("1", False, [1], -np.inf)],
    ],
)
def test_contents_that_cannot_be_right_are_called_inconsistent(load, fields, message):
    with pytest.raises(ModelFileError, match=f"inconsistent: .*{message}"):
        load(changed(**fields))


@pytest.mark.parametrize("key", ["feature_names", "threshold", "weights", "centers", "covariances"])
def test_a_missing_or_repeated_key_is_named(load, key):
    fields = json.loads(TEXT)
    value = json.dumps(fields.pop(key))
    with pytest.raises(ModelFileError, match=f'"{key}" is missing'):
        load(json.dumps(fields))
    with pytest.raises(ModelFileError, match=f'"{key}" appears 2 times'):
        load(f'{{"{key}": {value},' + TEXT[1:])


@pytest.mark.parametrize(
    "content",
    [TEXT + TEXT, TEXT.replace("0.3,", "0.3"), TEXT.replace("  ],", "  ,", 1)],
    ids=["doubled", "comma", "bracket"],
)
def test_a_slip_in_the_syntax_is_given_its_line(load, content):
    with pytest.raises(ModelFileError, match=r"not valid JSON.* line \d+"):
        load(content)


def test_a_legacy_code_page_is_not_guessed(load):
    with pytest.raises(ModelFileError, match="save it again as UTF-8"):
        load(TEXT.replace("\\u00f6", "ö").encode("cp1252"))


@pytest.mark.parametrize("opening", ["[", '{"a":', '["]\\"]",'])
def test_deep_nesting_is_refused_before_the_parser_recurses(load, opening):
    with pytest.raises(ModelFileError, match="nested too deeply"):
        load('{"centers":' + opening * 100_000)


def test_a_huge_file_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.json", "wb") as file:
        file.truncate(storage.MAX_BYTES + 1)
    with pytest.raises(ModelFileError, match=r"too large.* bytes"):
        gakde.load(tmp_path / "huge.json")


def test_a_flood_of_tiny_values_is_refused_unparsed(load):
    with pytest.raises(ModelFileError, match=r"too large.* values"):
        load(b'{"centers":[' + b"[]," * (storage.MAX_VALUES // 2))


def test_a_small_file_cannot_ask_for_much_memory(load):
    k, d = 600, 256
    content = changed(
        centers=[[0] * d] * (k - 1) + [[1e9] * d],
        weights=[1 / k] * k,
        covariances=[np.eye(d, dtype=int).tolist()],
        feature_names=None,
    )
    tracemalloc.start()
    try:
        with pytest.raises(ModelFileError, match=r"too large.* covariance entries"):
            load(content)
        assert tracemalloc.get_traced_memory()[1] < 40 * len(content)
    finally:
        tracemalloc.stop()


def damage_bytes(probability):
    data = bytearray(TEXT.encode(probability.choice(["utf-8"] * 4 + ["utf-16"])))
    for _ in range(probability.randint(1, 3)):
        at = probability.randrange(len(data))
        piece = bytes([probability.choice(b'0123456789-e.,:"\\[]{}')])
        piece = probability.choice(
            [piece, piece, b"", probability.randbytes(2), data[at // 2 : at]]
        )
        data[at : at + probability.randint(0, 2)] = piece
    return bytes(data)


def damage_values(probability):
    odd = [None, True, "", "1", 0, -1, 2, 5e-324, 1e308, -1e308, np.nan, [], [[]], {}, EYE]
    fields = json.loads(TEXT)
    owner, key = fields, probability.choice(list(fields))
    while isinstance(owner[key], list) and probability.random() < 0.85:
        owner, key = owner[key], probability.randrange(len(owner[key]))
    owner[key] = probability.choice(odd)
    return json.dumps(fields)


@pytest.mark.parametrize("damage", [damage_bytes, damage_values])
def test_a_damaged_file_is_refused_or_gives_a_working_model(load, damage):
    probability, models = random.Random(0), []
    for _ in range(600):
        try:
            models.append(load(damage(probability)))
        except ModelFileError:
            continue
    assert 10 < len(models) < 300
    for model in models:
        assert np.isfinite(model.logpdf(model.centers[model.weights > 0])).all()
