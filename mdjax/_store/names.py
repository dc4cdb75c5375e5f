"""The names under which a seed's path is stored, and how older files reach them."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from mdjax._engine.driver import Path

# Stored name: the part of a `Path` that it holds. A part with several leaves adds their own names.
_PARTS = {
    "ledger.job": "ledger.job",
    "ledger.position": "ledger.position",
    "ledger.moments": "ledger.moments",
    "ledger.batch": "ledger.batch",
    "ledger.memory": "ledger.memory",
    "ledger.history": "ledger.history",
    "frame": "frame",
    "cursor.state": "chains.cursor.state",
    "cursor.rounding": "chains.cursor.rounding",
    "cursor.last_draw": "chains.cursor.last_draw",
    "after": "chains.after",
    "before": "chains.before",
}


def name_paths(paths: Path) -> dict[str, Any]:
    named = {}
    for keys, leaf in jax.tree.leaves_with_path(paths):
        place = jax.tree_util.keystr(keys, simple=True, separator=".")
        (name,) = (n + place.removeprefix(p) for n, p in _PARTS.items() if place.startswith(p))
        named[name] = leaf
    return named


def restore_paths(named: dict[str, Any], blank: Path) -> Path:
    """Paths, one row a seed, shaped like this blank one."""
    seeds, wanted = len(named["ledger.job"]), name_paths(blank)
    rounding = [name for name in {*named, *wanted} if name.startswith("cursor.rounding")]
    if not all(name in named and name in wanted for name in rounding):
        # Another release saw other sums in the state. What they had lost is under one rounding.
        named = named | {
            name: np.zeros((seeds, *wanted[name].shape), wanted[name].dtype)
            for name in wanted.keys() & rounding
        }
    paths = jax.tree.unflatten(jax.tree.structure(blank), [named[name] for name in wanted])
    history = paths.ledger.history
    missing = len(blank.ledger.history) - history.shape[1]  # A larger budget has more batches.
    history = np.pad(history, [(0, 0), (0, missing), (0, 0), (0, 0)], constant_values=np.nan)
    return paths._replace(ledger=paths.ledger._replace(history=history))


def migrate(header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Bring a file's contents up to the current version, in place."""
    if header["mdjax_format"] < 2:  # It had one chain, and no axis for it.
        header["chains"] = 1
        for name in arrays:
            if name.startswith(("paths/cursor.", "paths/after.", "paths/before.")):
                arrays[name] = arrays[name][:, None]
