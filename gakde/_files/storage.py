"""Puts a model's text on disk atomically, and reads it back within limits."""

import errno
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeAlias, TypeVar

from gakde._files import kernel_format, monitor_format, table_format
from gakde._files.json_text import parse, to_text
from gakde._files.kernel_format import Parts, decode
from gakde._files.monitor_format import MonitorParts, decode_monitor, encode_monitor
from gakde._files.table_format import TableParts, decode_table, encode_table
from gakde.exceptions import ModelFileError

FilePath: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]
ModelParts: TypeAlias = Parts | TableParts | MonitorParts

# These bound the time and memory that a file can cost. They may rise, but must never fall.
MAX_BYTES = 1 << 27
MAX_VALUES = 1 << 23  # two bytes of JSON can become a Python object of 32
MAX_FEATURES = 1 << 10
MAX_FACTOR_VALUES = 1 << 24  # the scorer may give each kernel its own copy of a shared covariance

# Windows cannot replace a file that is open, nor open one that is being replaced. Readers and virus
# scanners soon let go, so these are the seconds to wait between attempts.
PAUSES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.1, 0.25, 0.5, 1.0) if os.name == "nt" else ()
POSIX_ACL = "system.posix_acl_access"

Result = TypeVar("Result")


def encode(parts: ModelParts) -> str:
    """Return the text of a model's file."""
    if isinstance(parts, MonitorParts):
        return encode_monitor(parts)
    return kernel_format.encode(parts) if isinstance(parts, Parts) else encode_table(parts)


def write(path: FilePath, parts: ModelParts) -> None:
    """Replace the file in one step, so that a reader sees the old model or the new."""
    name = _name(path)
    with naming("save", name):
        mixture = _mixture_of(parts)
        _check_shape(mixture)
        kernels = mixture if isinstance(mixture, Parts) else mixture.density.kernels
        _check_limit(kernels.centers.size + kernels.covariances.size, MAX_VALUES, "values")
        data = encode(parts).encode("ascii")
        _check_size(data)
        replace_file(name, data)


def replace_file(path: FilePath, data: bytes) -> None:
    """Write a file in one step."""
    try:
        _replace(_name(path), data)
    except OSError as error:  # the caller knows nothing of the temporary file's name
        raise OSError(error.errno, error.strerror, _name(path)) from None


def read(path: FilePath) -> ModelParts:
    """Return what a model file holds."""
    name = _name(path)
    # Before opening, which would wait for a pipe's writer.
    _check_regular(os.stat(name))
    with _patiently(lambda: open(name, "rb")) as file:
        size = os.fstat(file.fileno()).st_size
        _check_limit(size, MAX_BYTES, "bytes")
        data = file.read(size)
    _check_size(data)
    pairs = parse(to_text(data))
    kind = dict(pairs).get("format")
    if kind == monitor_format.FORMAT:
        parts: ModelParts = decode_monitor(pairs)
    else:
        parts = decode_table(pairs) if kind == table_format.FORMAT else decode(pairs)
    _check_shape(_mixture_of(parts))
    return parts


@contextmanager
def naming(action: str, path: FilePath) -> Iterator[None]:
    """Say which file an error is about."""
    try:
        yield
    except ModelFileError as error:
        raise ModelFileError(f"Cannot {action} {_name(path)!r}. {error}") from None


def _name(path: FilePath) -> str:
    if not isinstance(path, str | bytes | os.PathLike) or not os.fspath(path):
        raise ValueError(f"path must be a file's name or a Path, not {path!r:.60}.")
    return os.fsdecode(path)


def _check_regular(status: os.stat_result) -> None:
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe, socket or device"
        raise ModelFileError(f"It is {kind}, and a model needs a regular file.")


def _check_size(data: bytes) -> None:
    _check_limit(len(data), MAX_BYTES, "bytes")
    _check_limit(sum(map(data.count, b",:[{")), MAX_VALUES, "values")


def _mixture_of(parts: ModelParts) -> Parts | TableParts:
    return parts.mixture if isinstance(parts, MonitorParts) else parts


def _check_shape(parts: Parts | TableParts) -> None:
    k, d = (parts if isinstance(parts, Parts) else parts.density.kernels).centers.shape
    n_features = d if isinstance(parts, Parts) else len(parts.density.encoder.fields)
    _check_limit(n_features, MAX_FEATURES, "features")
    _check_limit(k * d * (d + 1) // 2, MAX_FACTOR_VALUES, "covariance entries over all kernels")


def _check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ModelFileError(
            f"It is too large for a model file: {count:,} {what}, where the limit is {limit:,}."
        )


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


def _patiently(action: Callable[[], Result]) -> Result:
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
