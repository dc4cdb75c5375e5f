"""The checkpoint of `fit`."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.trees import is_key
from mdjax._store import storage
from mdjax._store.archive import PathLike
from mdjax.optim._feeds import Place
from mdjax.optim._fit_result import FitResult
from mdjax.optim._report import Report

FORMAT, FORMAT_VERSION = "mdjax_fit", 1

# A report's fields are stored under their own names, which are public and so never change.
_REPORT = [field.name for field in dataclasses.fields(Report)]


class SavedFit(NamedTuple):
    result: FitResult  # What `fit` would return if the run ended here.
    # The leaves of the `Carry` and the `Best`, whose order is therefore part of the format.
    leaves: list[Any]
    place: Place
    identity: dict[str, str]


def write(path: PathLike, saved: SavedFit) -> None:
    result = saved.result
    shown, structure = jax.tree.flatten((result.params, result.aux))
    header = {FORMAT: FORMAT_VERSION, "identity": saved.identity, "place": list(saved.place)}
    header |= {"shown": storage.encode_structure(structure), "leaves": len(saved.leaves)}
    reports = *result.history, result.report
    arrays = {f"reports/{name}": np.array([getattr(x, name) for x in reports]) for name in _REPORT}
    for folder, leaves in (("shown", shown), ("run", saved.leaves)):
        arrays |= {f"{folder}/{i}": _as_numbers(x) for i, x in enumerate(leaves)}
    storage.write_entries(path, header, arrays)


def _from_entries(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> SavedFit:
    structure = storage.decode_structure(header["shown"])
    params, aux = structure.unflatten(arrays[f"shown/{i}"] for i in range(structure.num_leaves))
    rows = zip(*(arrays[f"reports/{name}"] for name in _REPORT), strict=True)
    *history, last = (Report(*row) for row in rows)
    leaves = [arrays[f"run/{i}"] for i in range(header["leaves"])]
    result = FitResult(params, last, tuple(history), aux)
    return SavedFit(result, leaves, Place(*header["place"]), header["identity"])


FITS: storage.Formats = {FORMAT: (FORMAT_VERSION, _from_entries)}


def restored(leaves: list[np.ndarray], like: PyTree) -> PyTree:
    """Return the stored leaves in the structure of a new run."""

    def restore(stored: np.ndarray, new: jax.Array) -> jax.Array:
        if is_key(new):
            return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(new))
        return jax.device_put(stored, new.sharding) if new.committed else jnp.asarray(stored)

    return jax.tree.map(restore, jax.tree.unflatten(jax.tree.structure(like), leaves), like)


def describe_shapes(tree: PyTree) -> str:
    return " ".join(f"{x.dtype}{list(x.shape)}" for x in map(jax.typeof, jax.tree.leaves(tree)))


def _as_numbers(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
