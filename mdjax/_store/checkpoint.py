"""When a running call writes its checkpoint."""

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

_LONGEST_GAP = 20.0  # seconds
_WORK_PER_WRITE = 10  # A large file is written less often, so that writing costs at most a tenth.

Snapshot = Callable[[], Any]  # It gives what is to be written, which by default is a `SavedRun`.


class Checkpoint:
    def __init__(
        self,
        path: archive.PathLike,
        now: Callable[[], float],
        *,
        shared: bool = False,
        write: Callable[[archive.PathLike, Any], None] = storage.write,
    ) -> None:
        """A `shared` checkpoint belongs to all hosts of a distributed run; the first writes it."""
        if not isinstance(path, str | os.PathLike) or archive.is_special(path):
            raise ValueError(f"checkpoint must be the path of an ordinary file; got {path!r}.")
        self._path, self._now, self._shared, self._write = path, now, shared, write
        self._writes = not self._shared or jax.process_index() == 0
        self._batches, self._written_at, self._write_seconds = 0, 0.0, 0.0

    @functools.cached_property
    def earlier(self) -> SavedRun | None:
        """What the file held before this call."""
        if not Path(self._path).exists():
            return None
        return storage.read(self._path)._replace(source=f"The checkpoint {self._path}")

    def prepare(self) -> None:
        if self._writes:
            archive.prepare(self._path)

    def update(self, batches: int, snapshot: Snapshot) -> None:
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
        if self._shared:  # So that no host goes on to read a stale file.
            multihost_utils.sync_global_devices("mdjax checkpoint")


class OwnCheckpoint:
    """For draws that cannot be made again: it never replaces what another writer has saved."""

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
                    "AskTell on that path and tell them to it, or give each run its own path."
                )
            self._file.save(snapshot)
            self._digest = self._read_digest()

    def _read_digest(self) -> bytes | None:
        path = Path(self._path)
        return xxhash.xxh3_128_digest(path.read_bytes()) if path.exists() else None
