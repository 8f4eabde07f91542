"""A model's text: parsed with a reason for any refusal, and put on disk atomically."""

import errno
import json
import os
import re
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

import numpy as np

from gakde._density.density import Density
from gakde._files.formats import ANY_MODEL
from gakde._files.keys import Content, Entries, Formats, write_object
from gakde.exceptions import ModelFileError

FilePath: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]

# These bound the time and memory that a file can cost. They may rise, but must never fall.
MAX_BYTES = 1 << 27
MAX_VALUES = 1 << 23  # two bytes of JSON can become a Python object of 32
MAX_FEATURES = 1 << 10
MAX_FACTOR_VALUES = 1 << 24  # the scorer may give each kernel its own copy of a shared covariance
MAX_DEPTH = 32  # far more than any format needs, so that a newer file is reported as newer

# Windows cannot replace a file that is open, nor open one that is being replaced. Readers and virus
# scanners soon let go, so these are the seconds to wait between attempts.
PAUSES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.1, 0.25, 0.5, 1.0) if os.name == "nt" else ()
POSIX_ACL = "system.posix_acl_access"

_TRUNCATED = "The file is truncated: it is empty, or ends inside the JSON. Copy or save it again."
_FOREIGN = (
    "This is not a gakde model, which is a JSON object as a mixture's `save` writes it. "
    "A pickle, an ONNX model or a compressed file needs its own reader."
)


def to_text(content: Content) -> str:
    """Return the text of a model's file or pickle."""
    return write_object(content, ANY_MODEL) + "\n"


@contextmanager
def opened(text: str, formats: Formats) -> Iterator[Entries]:
    """Give a text's entries. A `ValueError` while a model is built of them is the file's fault."""
    try:
        with np.errstate(all="ignore"):
            yield Entries(_parse(text), formats, {})
    except ModelFileError:
        raise
    except ValueError as error:
        raise ModelFileError(f"The model is inconsistent: {error}") from None


def save(path: FilePath, content: Content, density: Density) -> None:
    """Write a model's file, unless it would be too large to load."""
    with _naming("save", path):
        check_density(density)
        check_limit(
            density.kernels.centers.size + density.kernels.covariances.size, MAX_VALUES, "values"
        )
        data = to_text(content).encode("ascii")
        _check_size(data)
        replace_file(path, data)


@contextmanager
def loading(path: FilePath) -> Iterator[Entries]:
    """Give the entries of a file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    with _naming("load", path) as name:
        _check_regular(os.stat(name))  # before opening, which would wait for a pipe's writer
        with _patiently(lambda: open(name, "rb")) as file:
            size = os.fstat(file.fileno()).st_size
            check_limit(size, MAX_BYTES, "bytes")
            data = file.read(size)
        _check_size(data)
        with opened(_decode(data), ANY_MODEL) as entries:
            yield entries


def check_density(density: Density) -> None:
    """Refuse a density that is too large for a file, before anything is built on it."""
    k, d = density.kernels.centers.shape
    check_limit(len(density.encoder.fields), MAX_FEATURES, "features")
    check_limit(k * d * (d + 1) // 2, MAX_FACTOR_VALUES, "covariance entries over all kernels")


def check_limit(count: int, limit: int, what: str) -> None:
    """Refuse a model that has too many of something."""
    if count > limit:
        raise ModelFileError(
            f"It is too large for a model file: {count:,} {what}, where the limit is {limit:,}."
        )


def _check_size(data: bytes) -> None:
    check_limit(len(data), MAX_BYTES, "bytes")
    check_limit(sum(map(data.count, b",:[{")), MAX_VALUES, "values")


def _decode(data: bytes) -> str:
    try:
        return data.decode(json.detect_encoding(data)).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        if not data[:4096].decode(error.encoding, "ignore").lstrip("\ufeff \t\r\n").startswith("{"):
            raise ModelFileError(_FOREIGN) from None
        if error.reason in ("unexpected end of data", "truncated data"):
            raise ModelFileError(_TRUNCATED) from None
        raise ModelFileError(
            f"The file is not valid {error.encoding.upper()} text at byte {error.start}. "
            "If an editor changed its encoding, save it again as UTF-8."
        ) from None


def _parse(text: str) -> Any:
    """Parse one object. Every number is a float: other writers spell 1.0 as 1, and -0.0 as -0."""
    if (start := text.lstrip()[:1]) != "{":
        raise ModelFileError(_FOREIGN if start else _TRUNCATED)
    # The parser recurses, and can overflow a small stack before Python's recursion limit stops it.
    depths = _depths(text)
    if depths.max() > MAX_DEPTH:
        raise ModelFileError(f"The JSON is nested too deeply for a model: over {MAX_DEPTH} levels.")
    try:
        return json.loads(text, object_pairs_hook=tuple, parse_int=float)
    except json.JSONDecodeError as error:
        # Part of a number, word or escape, then perhaps the zeros that a crash leaves in a file.
        is_last_token = re.fullmatch(r"[\w.+\\-]*[\s\0]*", text[error.pos :])
        if depths[-1] > 0 and (is_last_token or error.msg.startswith("Unterminated")):
            raise ModelFileError(_TRUNCATED) from None
        raise ModelFileError(f"The file is not valid JSON. {error}.") from None


def _depths(text: str) -> Any:
    """Return the depth after each bracket that is outside a string."""
    unescaped = text.encode("ascii", "replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    others = bytes(set(range(128)) - set(b'"[]{}'))
    marks = np.frombuffer(unescaped.translate(None, others), np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~(quotes | np.logical_xor.accumulate(quotes))]
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    return np.cumsum(opens.view(np.int8) * 2 - 1, dtype=np.int32)


@contextmanager
def _naming(action: str, path: FilePath) -> Iterator[str]:
    """Give a file's name, and say in an error which file it is about."""
    if not isinstance(path, str | bytes | os.PathLike) or not os.fspath(path):
        raise ValueError(f"path must be a file's name or a Path, not {path!r:.60}.")
    try:
        yield os.fsdecode(path)
    except ModelFileError as error:
        raise ModelFileError(f"Cannot {action} {os.fsdecode(path)!r}. {error}") from None


def _check_regular(status: os.stat_result) -> None:
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe, socket or device"
        raise ModelFileError(f"It is {kind}, and a model needs a regular file.")


def replace_file(path: FilePath, data: bytes) -> None:
    """Replace a file in one step, so that a reader sees the old one or the new."""
    try:
        _replace(os.fsdecode(path), data)
    except OSError as error:  # the caller knows nothing of the temporary file's name
        raise OSError(error.errno, error.strerror, os.fsdecode(path)) from None


def _replace(name: str, data: bytes) -> None:
    if not os.path.basename(name):
        raise ModelFileError("It names a folder, and a model needs a regular file.")
    target = os.path.realpath(name)  # so that a symbolic link stays one
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise OSError(errno.ENOENT, f"The folder {folder!r} does not exist. Create it first")
    old = _existing(name)
    temporary = os.path.join(folder, f".gakde-{os.urandom(8).hex()}.tmp")
    mode = 0o666 if old is None else 0o600  # a private model is never readable on the way
    try:
        with open(temporary, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_access(old, target, temporary)
        _patiently(lambda: os.replace(temporary, target))
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise


def _patiently(action: Callable[[], Any]) -> Any:
    for pause in PAUSES:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
    try:
        return action()
    except PermissionError as error:
        if PAUSES:
            error.strerror = f"{error.strerror}. If another program has the file open, close it"
        raise


def _existing(name: str) -> os.stat_result | None:
    try:
        status = os.stat(name)
    except FileNotFoundError:
        return None
    _check_regular(status)
    # Renaming asks only the folder's permission, and would overwrite a read-only file.
    if not os.access(name, os.W_OK):
        raise OSError(errno.EACCES, "The file is read-only")
    return status


def _copy_access(old: os.stat_result, source: str, name: str) -> None:
    """Keep the server able to read the file, as far as this user and file system allow."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(name, -1, old.st_gid)
            os.chown(name, old.st_uid, -1)
    if hasattr(os, "listxattr"):
        _copy_attributes(source, name)
    with suppress(OSError):
        os.chmod(name, stat.S_IMODE(old.st_mode))


def _copy_attributes(source: str, name: str) -> None:
    """Keep the extended attributes that say who may read a file on Linux."""
    try:
        present = os.listxattr(source)
    except OSError:  # the file system has none
        return
    for attribute in ("security.selinux", "system.nfs4_acl"):
        if attribute in present:
            with suppress(OSError):
                os.setxattr(name, attribute, os.getxattr(source, attribute))
    # With an ACL, the mode's group bits are its mask. Alone they would go to the whole group, so a
    # failure here fails the save.
    if POSIX_ACL in present:
        os.setxattr(name, POSIX_ACL, os.getxattr(source, POSIX_ACL))
    elif POSIX_ACL in os.listxattr(name):  # inherited from the folder
        os.removexattr(name, POSIX_ACL)
