"""The names under which a seed's path is stored, and how older files reach them."""

from __future__ import annotations

import functools
from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import Array
from mdjax._base.diagnostics import Flag
from mdjax._loop.ledger import Phase
from mdjax._loop.loop import Path

# Stored name: the part of a `Path` that it holds. A part with several leaves adds their own names.
_PARTS = {
    "ledger.phase": "ledger.phase",
    "ledger.position": "ledger.position",
    "ledger.moments": "ledger.moments",
    "ledger.batch": "ledger.batch",
    "ledger.memory": "ledger.memory",
    "ledger.history": "ledger.history",
    "ledger.details": "ledger.details",
    "ledger.trail": "ledger.trail",
    "ledger.kept": "ledger.kept",
    "frame": "ledger.scaling",
    "cursor.state": "chains.current.state",
    "cursor.rounding": "chains.current.rounding",
    "cursor.last_draw": "chains.current.last_draw",
    "after": "chains.after",
    "before": "chains.before",
    "blocks": "blocks",
}
# What a run can do without, and takes afresh if its file has none.
_OPTIONAL = ("cursor.rounding", "blocks", "ledger.trail")


def name_paths(paths: Path) -> dict[str, Array]:
    leaves, structure = jax.tree.flatten(paths)
    return dict(zip(_names(structure), leaves, strict=True))


@functools.lru_cache(maxsize=64)
def _names(structure: Any) -> list[str]:
    names = []
    for keys, _ in jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves))):
        place = jax.tree_util.keystr(keys, simple=True, separator=".")
        (name,) = (n + place.removeprefix(p) for n, p in _PARTS.items() if place.startswith(p))
        names.append(name)
    return names


def restore_paths(named: dict[str, Any], blank: Path, *, upgraded: bool) -> Path:
    """Paths, one row a seed, shaped like this blank one."""
    seeds, wanted = len(named["ledger.phase"]), name_paths(blank)
    sums = [name for name in {*named, *wanted} if name.startswith("cursor.rounding")]
    if not all(name in named and name in wanted for name in sums):
        # Another release saw other sums in the state. What they had lost is under one rounding.
        named = {name: leaf for name, leaf in named.items() if name not in sums}
    # A later release of a built-in model may keep more state, after what it kept before.
    optional = (*_OPTIONAL, "cursor.state", "after", "before") if upgraded else _OPTIONAL
    fresh = {
        name: np.repeat(leaf[None], seeds, axis=0)
        for name, leaf in wanted.items()
        if name.startswith("frame.suspects") or (name.startswith(optional) and name not in named)
    }
    if missing_names := wanted.keys() - named.keys() - fresh.keys():
        raise ValueError(
            f"The earlier run is damaged: it lacks {', '.join(sorted(missing_names))}."
        )
    paths = jax.tree.unflatten(
        jax.tree.structure(blank), [(named | fresh)[name] for name in wanted]
    )

    def lengthened(rows: np.ndarray, like: np.ndarray) -> np.ndarray:
        missing = len(like) - rows.shape[1]  # A larger budget has more batches.
        edges = [(0, 0), (0, max(missing, 0)), (0, 0), (0, 0)]
        return np.pad(rows, edges, constant_values=np.nan)[:, : len(like)]

    ledger = paths.ledger
    history, trail = jax.tree.map(
        lengthened, (ledger.history, ledger.trail), (blank.ledger.history, blank.ledger.trail)
    )
    return paths._replace(ledger=ledger._replace(history=history, trail=trail))


def migrate(header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Bring a file's contents up to the current version, in place."""
    if header["mdjax_format"] < 6 and "paths/told.count" in arrays:
        _join_hashes(arrays)
    if header["mdjax_format"] < 5:
        header |= {"hidden": 0, "keep_draws": None}
        if statistic := header.get("statistic"):
            renamed = {name: _in_parts(name, statistic.startswith("quantile(")) for name in arrays}
            arrays |= {new: arrays.pop(old) for old, new in renamed.items()}
    if header["mdjax_format"] < 3:
        header |= {"statistic": None, "value": None, "axes": []}
        header["identities"] = [header["identity"]] if header["identity"] else []
        if (job := arrays.pop("paths/ledger.job", None)) is not None:
            lag = 2 * arrays["paths/ledger.batch.t"] - job  # Phases were numbered as they came.
            arrays["paths/ledger.phase"] = np.minimum(lag, Phase.BETWEEN).astype(np.int32)
    if header["mdjax_format"] < 2:
        header |= {"chains": 1, "best_effort": False, "draw": header["draw"] | {"names": None}}
        mean, flags = arrays["cells/mean"], arrays["cells/flags"][..., None]
        flags = np.where(flags, flags | np.int32(1 << Flag.ANY_COMPONENT), flags)
        arrays["cells/flags"] = np.broadcast_to(flags, mean.shape).copy()
        arrays["cells/n_needed"] = np.full_like(mean[..., 0], np.nan)
        for name in arrays:  # It had no axis for the chains.
            if name.startswith(("paths/cursor.", "paths/after.", "paths/before.")):
                arrays[name] = arrays[name][:, None]


def _join_hashes(arrays: dict[str, Any]) -> None:
    """Up to version 5, each component of told draws had an array of hashes, of any length."""
    folder = "paths/told.repeats."
    del arrays[folder + "tail"]
    watched = arrays.pop(folder + "limits").shape[1]
    hashes = np.full((1, watched, 1024), 2**64 - 1, np.uint64)
    for i in range(watched):
        (own,) = arrays.pop(f"{folder}hashes.{i}")
        hashes[0, i, : len(own)] = own
    arrays[folder + "hashes"] = hashes


def _in_parts(name: str, is_quantile: bool) -> str:
    """Up to version 4 a statistic's memory was not split into the inner rule's and its parts'."""
    folder, memory, leaf = name.partition("paths/ledger.memory.")
    moves = {"inner": "inner", "rest": "inner", "sketches": "parts.0"}
    if is_quantile:
        moves = {"rest.moments": "inner", "rest": "parts.0"}
    old = next((start for start in moves if leaf.startswith(start)), None)
    new = f"parts.0.{leaf}" if old is None else moves[old] + leaf.removeprefix(old)
    return folder + memory + new if memory else name
