"""What a model file and a pickle hold, and how `save` treats the file system."""

import copy
import json
import os
import pickle
import pickletools
import stat
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from oracles import random_mixture

import gakde
from gakde import KernelMixture
from gakde._files import storage
from gakde.exceptions import ModelFileError

DATA = Path(__file__).parents[1] / "data"
VERSION_1 = KernelMixture(
    [[0.1, -0.0], [1 / 3, 1.7e9], [-2.5, 5e-324]],
    [0.5, 0.3, 0.2],
    [[[1.0, 0.25], [0.25, 2.0]], [[1e-3, 0.0], [0.0, 1e22]], [[0.7, -0.1], [-0.1, 0.3]]],
    ["größe", 'price "$"'],
    threshold=-7.125,
)
OTHER = KernelMixture([[0.0]], [1.0], [[1.0]])
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def bits(mixture):
    arrays = (mixture.centers, mixture.weights, mixture.covariances)
    return [(a.shape, a.tobytes()) for a in arrays], mixture.feature_names, mixture.threshold


@pytest.fixture
def path(tmp_path):
    VERSION_1.save(tmp_path / "model.json")
    return tmp_path / "model.json"


def test_the_version_1_file_still_loads_and_is_still_what_save_writes(path):
    assert bits(gakde.load(DATA / "model_v1.json")) == bits(VERSION_1)
    assert path.read_bytes() == (DATA / "model_v1.json").read_bytes()


def test_the_version_1_pickle_still_loads():
    assert bits(pickle.loads((DATA / "model_v1.pickle").read_bytes())) == bits(VERSION_1)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("k", "d"), [(1, 1), (7, 1), (1, 4), (300, 3), (5, 30)])
def test_every_bit_and_every_score_comes_back(rng, path, k, d, shared):
    mixture = random_mixture(rng, k, d, shared=shared)
    mixture.save(path)
    loaded, x = gakde.load(path), rng.normal(size=(50, d))
    assert bits(loaded) == bits(mixture)
    assert np.array_equal(loaded.logpdf(x), mixture.logpdf(x))
    assert len(json.loads(path.read_bytes())["covariances"]) == (1 if shared else k)


def test_numbers_of_every_magnitude_come_back(rng, path):
    centers = rng.integers(0, 2**64, (2000, 1), dtype=np.uint64).view(float)
    weights = np.append(0, 10 ** rng.uniform(-300, 0, 1999))
    mixture = KernelMixture(np.nan_to_num(centers), weights, [[1e-300]])
    with np.errstate(all="raise"):
        mixture.save(path)
        assert bits(gakde.load(path)) == bits(mixture)


@pytest.mark.parametrize("name", ["", "[" * 99, '\\"{', "a\\", "\n\0", "温度🌡", "\udc80", "NaN"])
def test_any_feature_name_comes_back(path, name):
    KernelMixture([[0.0]], [1.0], [[1.0]], [name]).save(path)
    assert gakde.load(path).feature_names == (name,)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_a_file_loads_after_an_editor_has_saved_it(path, encoding, mark, newline):
    text = json.dumps(json.loads(path.read_bytes()), indent="\t", ensure_ascii=False)
    path.write_bytes((mark + text.replace("\n", newline)).encode(encoding))
    assert bits(gakde.load(path)) == bits(VERSION_1)


def test_a_file_loads_after_another_language_has_rewritten_it(path):
    text = json.dumps(json.loads(path.read_bytes()), sort_keys=True, separators=(",", ":"))
    path.write_text(text.replace(".0,", ",").replace(".0]", "]").replace("e+", "E"))
    assert "-0]" in path.read_text()
    assert bits(gakde.load(path)) == bits(VERSION_1)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_pickle_restores_every_bit(protocol):
    assert bits(pickle.loads(pickle.dumps(VERSION_1, protocol))) == bits(VERSION_1)


def test_a_pickle_names_one_stable_function_and_holds_the_files_text(path):
    strings = [arg for _, arg, _ in pickletools.genops(pickle.dumps(VERSION_1)) if type(arg) is str]
    assert strings == ["gakde", "_restore_mixture", path.read_text()]


def test_a_pickle_from_a_newer_gakde_says_so():
    with pytest.raises(ModelFileError, match="newer"):
        pickle.loads(pickle.dumps(VERSION_1).replace(b'"version": 1', b'"version": 3'))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_is_equal_and_immutable(duplicate):
    twin = duplicate(VERSION_1)
    assert bits(twin) == bits(VERSION_1)
    assert not twin.centers.flags.writeable


def test_joblib_restores_every_bit(path):
    joblib = pytest.importorskip("joblib")
    joblib.dump(VERSION_1, path)
    assert bits(joblib.load(path, mmap_mode="r")) == bits(VERSION_1)


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch, step, failure):
    def fail(*args):
        raise failure

    with monkeypatch.context() as patch:
        patch.setattr(os, step, fail)
        with pytest.raises(type(failure)):
            OTHER.save(path)
    assert list(path.parent.iterdir()) == [path]
    assert bits(gakde.load(path)) == bits(VERSION_1)


@posix_only
def test_readers_see_a_whole_model_while_others_save(path):
    def save_and_load(mixture):
        mixture.save(path)
        return bits(gakde.load(path))

    with ThreadPoolExecutor(4) as pool:
        seen = list(pool.map(save_and_load, [VERSION_1, OTHER] * 20))
    assert all(model in (bits(VERSION_1), bits(OTHER)) for model in seen)


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_VALUES", "MAX_FEATURES", "MAX_FACTOR_VALUES"])
def test_save_and_load_refuse_the_same_models(path, monkeypatch, limit):
    def works(action):
        try:
            action(path)
        except ModelFileError as error:
            return "too large" not in str(error)
        return True

    outcomes = set()
    for value in (1, 2, 8, 9, 20, 40, 44, 45, 46, 47, 48, 60, *range(300, 500, 20)):
        monkeypatch.setattr(storage, limit, value)
        outcomes.add((works(VERSION_1.save), works(gakde.load)))
    assert outcomes == {(False, False), (True, True)}


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o644, 0o664])
def test_save_keeps_a_files_permissions(path, mode):
    path.chmod(mode)
    OTHER.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == mode


def let_one_user_read(path, attribute=storage.POSIX_ACL):
    """Set the ACL user::rw-, user:4321:r--, group::---, mask::r--, other::---."""
    entries = [(1, 6, -1), (2, 4, 4321), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(path, attribute, acl)
    except (AttributeError, OSError):
        pytest.skip("no POSIX ACLs here")
    return acl


def test_save_keeps_an_acl(path):
    acl = let_one_user_read(path)
    OTHER.save(path)
    assert os.getxattr(path, storage.POSIX_ACL) == acl
    assert bits(gakde.load(path)) == bits(OTHER)


def test_only_a_new_file_inherits_the_folders_acl(path):
    let_one_user_read(path.parent, "system.posix_acl_default")
    OTHER.save(path)
    assert storage.POSIX_ACL not in os.listxattr(path)
    OTHER.save(path.with_name("new.json"))
    assert storage.POSIX_ACL in os.listxattr(path.with_name("new.json"))


def test_save_fails_sooner_than_lose_an_acl(path, monkeypatch):
    def fail(*args):
        raise OSError(28, "No space left on device")

    let_one_user_read(path)
    monkeypatch.setattr(os, "setxattr", fail)
    with pytest.raises(OSError, match="No space"):
        OTHER.save(path)
    assert bits(gakde.load(path)) == bits(VERSION_1)


def test_save_waits_a_while_for_a_reader_as_windows_needs(path, monkeypatch):
    def replace_unless_open(*args, replace=os.replace):
        if next(is_open):
            raise PermissionError(13, "Access is denied")
        replace(*args)

    is_open = iter([True] * 5 + [False])
    monkeypatch.setattr(storage, "PAUSES", (0, 0))
    monkeypatch.setattr(os, "replace", replace_unless_open)
    with pytest.raises(PermissionError, match="another program has the file open"):
        OTHER.save(path)
    assert list(path.parent.iterdir()) == [path]
    OTHER.save(path)
    assert bits(gakde.load(path)) == bits(OTHER)


def test_a_new_file_has_the_usual_permissions(path):
    plain = path.with_name("plain")
    plain.touch()
    assert path.stat().st_mode == plain.stat().st_mode


def test_save_refuses_a_read_only_file(path):
    path.chmod(0o444)
    if os.access(path, os.W_OK):
        pytest.skip("this user may write to any file")
    with pytest.raises(PermissionError, match="read-only"):
        OTHER.save(path)


@posix_only
@pytest.mark.parametrize("target", ["model.json", "not-yet.json"])
def test_save_writes_through_a_symbolic_link(path, target):
    link = path.with_name("current.json")
    link.symlink_to(target)
    OTHER.save(link)
    assert link.is_symlink()
    assert bits(gakde.load(path.with_name(target))) == bits(OTHER)


@pytest.mark.parametrize("name", ["m.json", b"m.json", Path("modèle 1.json")])
def test_a_relative_name_of_any_type_works(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    OTHER.save(name)
    assert bits(gakde.load(name)) == bits(OTHER)


def test_a_missing_folder_or_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"folder .*absent.* does not exist"):
        OTHER.save(tmp_path / "absent" / "model.json")
    with pytest.raises(FileNotFoundError, match=r"absent\.json"):
        gakde.load(tmp_path / "absent.json")
    with pytest.raises(ModelFileError, match="folder"):
        OTHER.save(f"{tmp_path}/absent/")


@pytest.mark.parametrize("action", [OTHER.save, gakde.load], ids=["save", "load"])
class TestWhatIsNotAFile:
    def test_a_folder_is_refused(self, tmp_path, action):
        with pytest.raises(ModelFileError, match="is a folder"):
            action(tmp_path)

    @posix_only
    def test_a_pipe_is_refused_without_waiting_for_its_other_end(self, tmp_path, action):
        os.mkfifo(tmp_path / "pipe")
        with pytest.raises(ModelFileError, match="is a pipe"):
            action(tmp_path / "pipe")

    @pytest.mark.parametrize("value", [None, 12345, "", ["model.json"]])
    def test_what_is_no_path_is_refused(self, action, value):
        with pytest.raises(ValueError, match="path must be"):
            action(value)
