"""Named arrays in an .npz file: written whole or not at all, and read with suspicion."""

from __future__ import annotations

import contextlib
import glob
import io
import math
import os
import stat
import time
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

PathLike = str | os.PathLike[str]
LARGEST_GROWTH = 2**28  # bytes, from a file's size to that of its contents. Ours do not grow.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5, 1.0, 1.0)  # seconds between attempts to rename


class TooLargeError(ValueError):
    pass


def write(path: PathLike, arrays: dict[str, Any]) -> None:
    """Replace the file in one step, and keep its permissions. A pipe or a device is written to."""
    if is_special(path):
        with _explained(path), open(path, "wb") as file:
            np.savez(contents := io.BytesIO(), **arrays)  # An archive is not written in order.
            file.write(contents.getbuffer())
        return
    target = Path(path).resolve()
    with _partial_file(path) as partial:
        old = target.stat() if target.exists() else None
        mode = 0o666 if old is None else 0o600  # Never more open than it will be.
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_permissions(old, partial)
        _replace(partial, target)
    # So that the new name survives a power cut, where the system can promise that.
    with contextlib.suppress(OSError), _opened(target.parent) as folder:
        os.fsync(folder)


def is_special(path: PathLike) -> bool:
    """Whether something is there that is not an ordinary file."""
    return os.path.exists(path) and not os.path.isfile(path)


@contextlib.contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Keep other holders of this lock out of the file's folder, where the system has locks."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(stack.enter_context(_opened(Path(path).resolve().parent)), fcntl.LOCK_EX)
        yield


def prepare(path: PathLike) -> None:
    """Clear up after writers that were killed, and raise now if the folder cannot be written."""
    target = Path(path).resolve()
    with _partial_file(path) as own:
        for partial in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 32}.partial"):
            partial.unlink(missing_ok=True)
        own.touch()


@contextlib.contextmanager
def _partial_file(path: PathLike) -> Iterator[Path]:
    target = Path(path).resolve()
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    with _explained(path):
        try:
            yield partial
        finally:
            partial.unlink(missing_ok=True)


@contextlib.contextmanager
def _explained(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write {path} ({error.strerror}); any earlier copy is intact. Check that "
            "its folder exists, is writable and has room, then repeat the call.",
        ) from error


def _replace(partial: Path, target: Path) -> None:
    """Windows refuses while another process, such as a virus scanner, has the target open."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            partial.replace(target)
            return
        time.sleep(pause)
    partial.replace(target)


def read(file: IO[bytes]) -> dict[str, np.ndarray]:
    """Raises `TooLargeError` before it unpacks anything, and any other error for damage."""
    size = file.seek(0, os.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        unpacked = sum(entry.file_size for entry in entries)
        if unpacked > size + LARGEST_GROWTH:
            compressed = any(entry.compress_type != zipfile.ZIP_STORED for entry in entries)
            raise TooLargeError(unpacked) if compressed else ValueError("a size is wrong")
        # No checksum covers the directory, and one bad length in it hides the entries after it.
        file.seek(size - len(archive.comment) - 12)
        if int.from_bytes(file.read(2), "little") != min(len(entries), 0xFFFF):
            raise ValueError("entries are missing")
        return {entry.filename.removesuffix(".npy"): _array(archive, entry) for entry in entries}


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    # Python unpacks the other methods without bound, whatever size the entry states.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("an unknown compression")
    npy = np.lib.format
    with archive.open(entry) as member:
        is_short = npy.read_magic(member) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
        shape, _, dtype = read_header(member)
        if math.prod(shape) * dtype.itemsize != entry.file_size - member.tell():
            raise ValueError("a shape is wrong")
    with archive.open(entry) as member:  # Reading to its end checks its checksum.
        return npy.read_array(member, allow_pickle=False)


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    if hasattr(os, "chown"):
        for owner in (-1, old.st_uid):  # Anyone may keep a group of their own; only root, an owner.
            with contextlib.suppress(OSError):
                os.chown(path, owner, old.st_gid)
    with contextlib.suppress(OSError):  # Some file systems have no modes.
        path.chmod(stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
