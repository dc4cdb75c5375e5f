"""Decide when a running call writes its checkpoint, and write it."""

from __future__ import annotations

import functools
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import xxhash
from jax.experimental import multihost_utils

from mdjax._store import archive, storage
from mdjax._store.record import SavedRun

_LONGEST_GAP = 20.0  # After this many seconds, a write is due even if no batch has ended.
# A new batch is saved only once the time since the last write is this many times what that write
# took. This keeps a large file from slowing the run.
_WORK_PER_WRITE = 10

# A function that returns the object to write, which by default is a `SavedRun`.
Snapshot = Callable[[], Any]


class Checkpoint:
    def __init__(
        self,
        path: archive.PathLike,
        now: Callable[[], float],
        *,
        shared: bool = False,
        write: Callable[[archive.PathLike, Any], None] = storage.write,
    ) -> None:
        """All hosts of a distributed run use one `shared` checkpoint, and host 0 writes it."""
        if not isinstance(path, str | os.PathLike) or archive.is_special(path):
            raise ValueError(f"checkpoint must be the path of an ordinary file; got {path!r}.")
        self._path, self._now, self._shared, self._write = path, now, shared, write
        self._writes = not self._shared or jax.process_index() == 0
        self._batches, self._written_at, self._write_seconds = 0, 0.0, 0.0

    @functools.cached_property
    def earlier(self) -> SavedRun | None:
        """The run that the file held before this call, or None if there was no file."""
        if not Path(self._path).exists():
            return None
        return storage.read(self._path)._replace(source=f"The checkpoint {self._path}")

    def prepare(self) -> None:
        if self._writes:
            archive.prepare(self._path)

    def update(self, batches: int, snapshot: Snapshot) -> None:
        """Save if a write is due. `batches` is the number of batches completed so far."""
        gap = self._now() - self._written_at
        new_batch = batches > self._batches and gap >= _WORK_PER_WRITE * self._write_seconds
        if new_batch or gap >= _LONGEST_GAP:
            self._batches = batches
            self.save(snapshot)

    def save(self, snapshot: Snapshot) -> None:
        started = self._now()
        if self._writes:
            self._write(self._path, snapshot())
        self._written_at = self._now()
        self._write_seconds = self._written_at - started

    def finish(self, snapshot: Snapshot) -> None:
        self.save(snapshot)
        if self._shared:  # Wait for the write, so that no host goes on to read a stale file.
            multihost_utils.sync_global_devices("mdjax checkpoint")


class OwnCheckpoint:
    """A checkpoint that refuses to overwrite what another writer has saved.

    `AskTell` needs this, because told draws cannot be made again if they are lost.
    """

    def __init__(self, path: archive.PathLike) -> None:
        self._path, self._file = path, Checkpoint(path, time.monotonic, shared=False)
        with archive.locked(path):
            self.earlier, self._digest = self._file.earlier, self._read_digest()
            self._file.prepare()

    def save(self, snapshot: Snapshot) -> None:
        with archive.locked(self._path):
            if self._read_digest() not in (self._digest, None):
                raise RuntimeError(
                    f"Another AskTell has written the checkpoint {self._path} since this one read "
                    "it. The file was left as it is, and none of these draws was used. Make a new "
                    "AskTell on that path and tell it these draws, or give each run its own path."
                )
            self._file.save(snapshot)
            self._digest = self._read_digest()

    def _read_digest(self) -> bytes | None:
        path = Path(self._path)
        return xxhash.xxh3_128_digest(path.read_bytes()) if path.exists() else None
