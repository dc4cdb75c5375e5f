"""Write named arrays to an .npz file atomically, and check them when reading them back."""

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
# A file's unpacked contents may exceed its own size by this many bytes. mdjax does not compress its
# files, so they never exceed it at all.
LARGEST_GROWTH = 2**28
# Seconds to wait between attempts to rename a file.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5, 1.0, 1.0)


class TooLargeError(ValueError):
    pass


def write(path: PathLike, arrays: dict[str, Any]) -> None:
    """Replace the file atomically, and keep its permissions.

    If the path is a pipe or a device, write to it directly instead.
    """
    if is_special(path):
        with _explained(path), open(path, "wb") as file:
            # Writing a zip archive seeks backwards, which a pipe cannot do, so build it in memory.
            np.savez(contents := io.BytesIO(), **arrays)
            file.write(contents.getbuffer())
        return
    target = Path(path).resolve()
    with _partial_file(path) as partial:
        old = target.stat() if target.exists() else None
        # Keep a replacement private until it has been given the old file's permissions.
        mode = 0o666 if old is None else 0o600
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_permissions(old, partial)
        _replace(partial, target)
    # Sync the folder, where the system allows it, so that the rename survives a power cut.
    with contextlib.suppress(OSError), _opened(target.parent) as folder:
        os.fsync(folder)


def is_special(path: PathLike) -> bool:
    """Return whether the path exists but is not an ordinary file."""
    return os.path.exists(path) and not os.path.isfile(path)


@contextlib.contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Hold an exclusive advisory lock on the file's folder, if the system supports such locks."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(stack.enter_context(_opened(Path(path).resolve().parent)), fcntl.LOCK_EX)
        yield


def prepare(path: PathLike) -> None:
    """Delete partial files that killed writers left, and raise if the folder is not writable."""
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
    """Rename `partial` to `target`, and retry for a few seconds if permission is denied.

    Windows denies it while another process, such as a virus scanner, has the target open.
    """
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            partial.replace(target)
            return
        time.sleep(pause)
    partial.replace(target)


def read(file: IO[bytes]) -> dict[str, np.ndarray]:
    """Return the archive's arrays by name.

    If they are too large, raise `TooLargeError` before unpacking any. Any other error means that
    the file is damaged.
    """
    size = file.seek(0, os.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        unpacked = sum(entry.file_size for entry in entries)
        if unpacked > size + LARGEST_GROWTH:
            compressed = any(entry.compress_type != zipfile.ZIP_STORED for entry in entries)
            raise TooLargeError(unpacked) if compressed else ValueError("a size is wrong")
        # No checksum covers the zip directory, and one bad length in it hides the entries after it.
        # So compare the entries found with the count at the end of the archive.
        file.seek(size - len(archive.comment) - 12)
        if int.from_bytes(file.read(2), "little") != min(len(entries), 0xFFFF):
            raise ValueError("entries are missing")
        return {entry.filename.removesuffix(".npy"): _array(archive, entry) for entry in entries}


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    # With other compression methods, Python may unpack more than the size that the entry states.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("an unknown compression")
    npy = np.lib.format
    with archive.open(entry) as member:
        is_short = npy.read_magic(member) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
        shape, _, dtype = read_header(member)
        if math.prod(shape) * dtype.itemsize != entry.file_size - member.tell():
            raise ValueError("a shape is wrong")
    with archive.open(entry) as member:  # Reading an entry to its end verifies its checksum.
        return npy.read_array(member, allow_pickle=False)


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    if hasattr(os, "chown"):
        # Set the group alone first. A user may set it to one of their own groups, but only root may
        # change the owner.
        for owner in (-1, old.st_uid):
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
