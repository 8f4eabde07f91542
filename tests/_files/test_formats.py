"""The tables of keys: every key that they list is checked, and is written back as it was read."""

import json
from pathlib import Path

import numpy as np
import pytest
from table_files import handmade_file

import gakde
from gakde.exceptions import ModelFileError

DATA = Path(__file__).parents[1] / "data"
FILES = {path.stem: path.read_text() for path in sorted(DATA.glob("*.json"))}
FILES["handmade"] = json.dumps(handmade_file(np.random.default_rng(0)))


def objects_in(value):
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    for item in value if isinstance(value, list) else ():
        yield from objects_in(item)


@pytest.mark.parametrize("name", FILES)
def test_no_key_goes_unchecked(tmp_path, name):
    """A value is checked when it is taken, so a reader that forgot a key would accept anything."""
    file, seen = json.loads(FILES[name]), set()
    for owner in list(objects_in(file)):
        if tuple(owner) in seen:
            continue
        seen.add(tuple(owner))
        for key, value in owner.items():
            owner[key] = [[[[[None]]]]]
            (tmp_path / "model.json").write_text(json.dumps(file))
            with pytest.raises(ModelFileError, match=f'"{key}"'):
                gakde.load(tmp_path / "model.json")
            owner[key] = value


@pytest.mark.parametrize("name", ["model_v1", "table_v2", "table_v3", "monitor_v1"])
def test_the_newest_versions_are_written_back_byte_for_byte(tmp_path, name):
    gakde.load(DATA / f"{name}.json").save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == (DATA / f"{name}.json").read_bytes()
