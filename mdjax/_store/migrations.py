"""Upgrade a file from an earlier format version to the one that `schema` describes.

Each step raises the version by one, and changes the header and the arrays in place. A step uses
only stored names, so renaming a field in the code cannot break it.
"""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np

Entries = dict[str, Any]

_BETWEEN_BATCHES = 2  # The value of `Phase.BETWEEN` since version 3.
# The bit of a cell's flags that `_to_2` sets wherever another bit is set.
_IN_ANY_COMPONENT = 1 << 10  # The bit of `Flag.ANY_COMPONENT`.


def migrate(header: Entries, arrays: Entries) -> None:
    for step in (_to_2, _to_3, _to_4, _to_5, _to_6, _to_7)[max(header["mdjax_format"], 1) - 1 :]:
        step(header, arrays)


def _to_2(header: Entries, arrays: Entries) -> None:
    """Version 1 had no chains, and one set of flags for all components."""
    header |= {"chains": 1, "best_effort": False, "draw": header["draw"] | {"names": None}}
    mean, flags = arrays["cells/mean"], arrays["cells/flags"][..., None]
    flags = np.where(flags, flags | np.int32(_IN_ANY_COMPONENT), flags)
    arrays["cells/flags"] = np.broadcast_to(flags, mean.shape).copy()
    arrays["cells/n_needed"] = np.full_like(mean[..., 0], np.nan)
    for name in arrays:
        if name.startswith(("paths/cursor.", "paths/after.", "paths/before.")):
            arrays[name] = arrays[name][:, None]


def _to_3(header: Entries, arrays: Entries) -> None:
    """Version 2 had no statistic and no params, and stored a running count in place of a phase."""
    header |= {"statistic": None, "value": None, "axes": []}
    header["identities"] = [header["identity"]] if header["identity"] else []
    if (job := arrays.pop("paths/ledger.job", None)) is not None:
        lag = 2 * arrays["paths/ledger.batch.t"] - job
        arrays["paths/ledger.phase"] = np.minimum(lag, _BETWEEN_BATCHES).astype(np.int32)


def _to_4(header: Entries, arrays: Entries) -> None:
    """Version 3 had no digests of a model's numbers. They are optional, so nothing changes."""


def _to_5(header: Entries, arrays: Entries) -> None:
    """Version 4 had one statistic at most, whose memory was not split into parts."""
    header |= {"hidden": 0, "keep_draws": None}
    if not header["statistic"]:
        return
    moves = {"inner": "inner", "rest": "inner", "sketches": "parts.0"}
    if header["statistic"].startswith("quantile("):
        moves = {"rest.moments": "inner", "rest": "parts.0"}
    moved = {}
    for name in [*arrays]:
        folder, memory, leaf = name.partition("paths/ledger.memory.")
        if memory:
            old = next((start for start in moves if leaf.startswith(start)), None)
            new = f"parts.0.{leaf}" if old is None else moves[old] + leaf.removeprefix(old)
            moved[folder + memory + new] = arrays.pop(name)
    arrays |= moved


def _to_6(header: Entries, arrays: Entries) -> None:
    """Version 5 stored neither the column names nor the latest batch of an `AskTell`.

    It also kept the hashes that detect repeated draws in a separate array for each component.
    """
    if "paths/told.count" not in arrays:
        return
    names, folder = header["draw"]["names"], "paths/told.repeats."
    arrays["paths/told.columns"] = np.array([json.dumps([[[], names]] if names else [])])
    components = sum(math.prod(shape) for shape in header["draw"]["shapes"])
    arrays["paths/told.batch"] = np.zeros((1, 0, components))

    del arrays[folder + "tail"]
    watched = arrays.pop(folder + "limits").shape[1]
    hashes = np.full((1, watched, 1024), 2**64 - 1, np.uint64)
    for i in range(watched):
        (own,) = arrays.pop(f"{folder}hashes.{i}")
        hashes[0, i, : len(own)] = own
    shape = 1, watched, header["chains"]
    arrays[folder + "hashes"] = hashes
    arrays[folder + "last"] = np.full(shape, np.nan)
    arrays[folder + "lasted"] = np.zeros(shape, np.int64)
    arrays[folder + "moves"] = np.zeros((*shape, 47), np.uint64)


def _to_7(header: Entries, arrays: Entries) -> None:
    """Version 6 had no unread draws, since `AskTell` took no more than its rule wanted."""
    if "paths/told.count" in arrays:
        arrays["paths/told.unread"] = arrays["paths/told.batch"][:, :0]
