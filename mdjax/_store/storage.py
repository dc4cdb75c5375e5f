"""The file format of results and checkpoints: an .npz archive with a JSON header."""

from __future__ import annotations

import collections
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.axes import Axis, points_of
from mdjax._base.count import Count
from mdjax._base.layout import Layout
from mdjax._compiler.tracing.models import StateLayout
from mdjax._loop.state import Cells
from mdjax._status import Status
from mdjax._store import archive
from mdjax._store.archive import PathLike
from mdjax._store.migrations import migrate
from mdjax._store.record import Identity, Record, Resumable, SavedRun, Settings
from mdjax._store.schema import COUNTS, FIELDS, FOLDERS, FORMAT_VERSION, build, entries

# Maps the header entry that marks a kind of file, such as "mdjax_format", to that kind's latest
# version and the function that reads it.
Formats = dict[str, tuple[int, Callable[[dict[str, Any], dict[str, Any]], Any]]]


def write(path: PathLike, stored: SavedRun) -> None:
    write_entries(path, *_to_entries(stored.record, stored.resumables))


def read(path: PathLike) -> SavedRun:
    return read_entries(path, RUNS)


def write_entries(path: PathLike, header: dict[str, Any], named: dict[str, Any]) -> None:
    arrays = {name: np.asarray(value) for name, value in named.items() if value is not None}
    # NumPy's format cannot name dtypes such as bfloat16. They are stored as unsigned integers, and
    # the header records their real names.
    dtypes = {name: a.dtype.name for name, a in arrays.items() if a.dtype.isbuiltin == 2}
    for name in dtypes:
        arrays[name] = arrays[name].view(f"uint{8 * arrays[name].dtype.itemsize}")
    archive.write(path, {"header": np.array(json.dumps(header | {"dtypes": dtypes})), **arrays})


def read_entries(path: PathLike, formats: Formats) -> Any:
    with Path(path).open("rb") as file:
        try:
            arrays = archive.read(file)
            header = json.loads(arrays["header"].item())
            (kind,) = header.keys() & formats.keys()
            latest, parse = formats[kind]
            if header[kind] <= latest:
                for name, dtype in header["dtypes"].items():
                    arrays[name] = arrays[name].view(jnp.dtype(dtype))
                return parse(header, arrays)
        except archive.TooLargeError as error:
            raise ValueError(
                f"{path} would unpack to {error.args[0]:,} bytes, past the limit of its own size "
                f"plus {archive.LARGEST_GROWTH >> 20} MiB. mdjax does not compress its files, so "
                "this one is damaged or foreign. If you compressed it, store it uncompressed."
            ) from None
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(
                f"{path} is damaged or is not an mdjax file. It was left as it is: restore it, "
                "or choose another path."
            ) from error
    raise ValueError(
        f"{path} has format version {header[kind]}, newer than this mdjax reads "
        f"({latest}). It was left as it is: upgrade mdjax."
    )


def _checked(saved: SavedRun) -> SavedRun:
    """Return `saved`, or raise if its entries are inconsistent.

    A damaged file then fails when it is loaded, and not later when one of its fields is read.
    """
    record, resumables = saved.record, saved.resumables
    settings, cells = record.settings, record.cells
    shape = (settings.n_seeds or 1, np.prod(record.grid.shape), settings.components)
    axes = zip(jax.tree.leaves(cells), jax.tree.leaves(Cells.start(1, 1)), strict=False)
    fitting = [
        all(leaf.shape[-blank.ndim - 1 :] == shape[: blank.ndim + 1] for leaf, blank in axes),
        cells.mixing is None or cells.mixing.shape[-4:] == (*shape[:2], 3, shape[2]),
        np.isin(cells.status, list(Status)).all(),
        (record.key is None) == (settings.key_type is None),
        (record.history is None) == (settings.n_seeds is not None),
        (record.kept is None) == (settings.keep_draws is None),
        len(record.state) == (len(settings.state.key_types) if settings.state else 0),
        len(resumables) in (0, len(points_of(settings.axes))),
        all(each.is_whole for each in resumables),
    ]
    if not all(fitting):
        raise ValueError("its entries do not fit together")
    return saved


def _to_entries(record: Record, resumables: tuple[Resumable, ...]) -> tuple[Any, Any]:
    named = entries(record)
    settings = named.pop("header")
    named |= {f"state/{i}": leaf for i, leaf in enumerate(named.pop("state"))}
    for folder in FOLDERS:
        if part := named.pop(folder):
            named |= {f"{folder}/{name}": value for name, value in entries(part).items()}
    named |= {name: named[name].to_numpy() for name in COUNTS if name in named}
    for point, resumable in enumerate(resumables):
        named[f"{_folder_of(point)}seeds"] = resumable.seeds
        named |= {f"{_folder_of(point)}paths/{name}": x for name, x in resumable.states.items()}
    header = {
        "mdjax_format": FORMAT_VERSION,
        **_converted(entries(settings), _TO_JSON),
        "identities": [entries(resumable.identity) for resumable in resumables],
    }
    return header, named


def _folder_of(point: int) -> str:
    return f"point{point}/" if point else ""


def _from_entries(header: dict[str, Any], arrays: dict[str, Any]) -> SavedRun:
    migrate(header, arrays)

    folders: dict[str, dict[str, Any]] = collections.defaultdict(dict)
    for path, array in arrays.items():
        folder, _, name = path.rpartition("/")
        folders[folder][name] = Count.of(array) if path in COUNTS else array

    settings = _converted({name: header[name] for name in FIELDS[Settings]}, _FROM_JSON)
    parts = {name: arrays.get(name) for name in FIELDS[Record]}
    parts |= {name: build(kind, folders[name]) for name, kind in FOLDERS.items() if name in folders}
    state = [arrays[f"state/{i}"] for i in range(len(folders["state"]))]
    record = build(Record, parts | {"header": build(Settings, settings), "state": state})
    resumables = (
        Resumable(
            build(Identity, x), arrays[f"{_folder_of(i)}seeds"], folders[f"{_folder_of(i)}paths"]
        )
        for i, x in enumerate(header["identities"])
    )
    return _checked(SavedRun(record, tuple(resumables)))


RUNS: Formats = {"mdjax_format": (FORMAT_VERSION, _from_entries)}


def _converted(settings: dict[str, Any], ways: dict[str, Callable[[Any], Any]]) -> dict[str, Any]:
    return {n: ways[n](x) if n in ways and x is not None else x for n, x in settings.items()}


def encode_layout(layout: Layout) -> dict[str, Any]:
    return {
        "tree": encode_structure(layout.structure),
        "shapes": layout.shapes,
        "names": layout.names,
    }


def decode_layout(encoded: dict[str, Any]) -> Layout:
    shapes, names = tuple(map(tuple, encoded["shapes"])), encoded["names"]
    return Layout(decode_structure(encoded["tree"]), shapes, names and tuple(names))


def encode_structure(structure: Any) -> Any:
    """Encode a pytree's structure for JSON. Classes are not stored, and decode as named tuples."""
    if structure.node_data() is None:
        return "leaf"
    kind, keys = structure.node_data()
    children = [encode_structure(child) for child in structure.children()]
    if kind is type(None):
        return None
    if kind in (list, tuple):
        return {"type": kind.__name__, "children": children}
    if kind is dict and all(isinstance(key, str | int) for key in keys):
        return {"type": "dict", "names": list(keys), "children": children}
    node = structure.unflatten([object() for _ in range(structure.num_leaves)])
    paths = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    names = [jax.tree_util.keystr(path, simple=True) for path, _ in paths]
    return {"type": "record", "class": kind.__name__, "names": names, "children": children}


@functools.cache
def _record_type(name: str, names: tuple[str, ...]) -> Any:
    """Return a named tuple class that also allows `record["name"]`, as it may replace a mapping."""
    name = name if name.isidentifier() else "Record"
    fields: Any = collections.namedtuple(name, names, rename=True)  # type: ignore[misc]

    def item(record: tuple[Any, ...], index: Any) -> Any:
        is_name = isinstance(index, str)
        return dict(zip(names, record, strict=True))[index] if is_name else tuple(record)[index]

    kind = type(name, (fields,), {"__getitem__": item, "__slots__": ()})
    # `namedtuple` renames fields that are not identifiers, so give JAX the original names.
    keys = [*map(jax.tree_util.GetAttrKey, names)]
    jax.tree_util.register_pytree_with_keys(
        kind, lambda x: ([*zip(keys, x, strict=True)], None), lambda _, values: kind(*values)
    )
    return kind


def decode_structure(encoded: Any) -> Any:
    def build(node: Any) -> Any:
        if node is None or node == "leaf":
            return node
        children = [build(child) for child in node["children"]]
        if node["type"] == "dict":
            return dict(zip(node["names"], children, strict=True))
        if node["type"] == "record":
            return _record_type(node["class"], tuple(node["names"]))(*children)
        return {"list": list, "tuple": tuple}[node["type"]](children)

    return jax.tree.structure(build(encoded))


# Converters for the settings that JSON cannot hold directly, keyed by their stored names.
_TO_JSON: dict[str, Callable[[Any], Any]] = {
    "draw": encode_layout,
    "value": encode_layout,
    "state": lambda state: {
        "tree": encode_structure(state.structure),
        "key_types": state.key_types,
    },
    "versions": dict,
    "axes": lambda axes: [[*entries(axis).values()] for axis in axes],
}
_FROM_JSON: dict[str, Callable[[Any], Any]] = {
    "draw": decode_layout,
    "value": decode_layout,
    "state": lambda state: StateLayout(decode_structure(state["tree"]), tuple(state["key_types"])),
    "versions": lambda versions: tuple(versions.items()),
    "axes": lambda axes: tuple(Axis(name, tuple(labels), kind) for name, labels, kind in axes),
    "variances": tuple,
    "batch_ends": tuple,
}
