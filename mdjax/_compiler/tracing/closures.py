"""Tell that a function would trace as it did before, without tracing it.

Tracing can take longer than a small run. So all that a function can reach is read by value: its
code, what it closes over and the globals that it names. If any of that is not fully understood, as
an instance of a user's class is not, the function is traced every time.
"""

from __future__ import annotations

import builtins
import collections
import dataclasses
import dis
import functools
import sys
import types
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from mdjax._base.trees import is_traced
from mdjax._compiler.signatures import digest, on_host

_LIBRARIES = frozenset(["jax", "jaxlib", "math", "mdjax", "numpy"])  # whose functions keep no state
_READS_OUTSIDE = frozenset(
    """
    config ctypeslib datetime64 fromfile fromregex genfromtxt lib load loadtxt memmap
    __builtins__ __dict__ __globals__
    """.split()
)
_BUILTINS = frozenset(
    """
    abs all any bool complex dict divmod enumerate filter float int isinstance len list map max min
    pow range reversed round slice sorted str sum tuple zip AssertionError TypeError ValueError
    """.split()
)
_MOST_OBJECTS, _LARGEST_ARRAY, _REMEMBERED = 2000, 2**14, 1024

Value = TypeVar("Value")


class Memo(Generic[Value]):
    """Remembers what was made of some objects, while they and JAX's settings are the same."""

    def __init__(self) -> None:
        self._values: collections.OrderedDict[Hashable, Value] = collections.OrderedDict()

    def get(
        self,
        objects: Any,
        make: Callable[[], Value],
        keep: Callable[[Value], Value | None],
        *,
        of: Hashable = None,
    ) -> Value:
        """`keep` gives a copy that holds nothing of the caller's, or None if there can be none."""
        if (reading := _read(objects)) is None:
            return make()
        if (known := self._values.get((reading, of))) is not None:
            return known
        value = make()
        if reading == _read(objects) and (copy := keep(value)) is not None:
            if len(self._values) >= _REMEMBERED:
                self._values.popitem(last=False)
            self._values[reading, of] = value = copy
        return value


def is_understood(objects: Any) -> bool:
    return _read(objects) is not None


def own_copy(arrays: Any) -> Any:
    """On the host; or None, if they are traced or too large to keep."""
    leaves = jax.tree.leaves(arrays)
    if is_traced(leaves) or sum(np.size(x) for x in leaves) > 4 * _LARGEST_ARRAY:
        return None
    return jax.tree.map(lambda x: on_host(x).copy(), arrays)


class _NotUnderstood(Exception):
    pass


@dataclasses.dataclass(frozen=True, eq=False)
class _Same:
    """Equal only for the very same object, which it keeps alive."""

    thing: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.thing is other.thing

    def __hash__(self) -> int:
        return id(self.thing)


@jax.tree_util.register_static
class _Settings:
    """JAX makes a new one whenever its own cache of traces would miss."""


_settings = jax.jit(lambda: _Settings())


def _read(objects: Any) -> Hashable | None:
    try:
        return _Reader().read(objects), _settings.eval_shape()
    except (_NotUnderstood, RecursionError):
        return None


class _Reader:
    def __init__(self) -> None:
        self._functions: dict[int, int] = {}
        self._count = 0

    def read(self, value: Any, names: tuple[str, ...] = ()) -> Hashable:
        """`names` are those that the function which holds it may look up on a module."""
        self._count += 1
        kind: Any = type(value)
        if self._count > _MOST_OBJECTS:
            raise _NotUnderstood
        if value is None or kind in (bool, int, str, bytes, range, types.EllipsisType):
            return kind, value
        if kind in (float, complex):
            return kind, repr(value)  # which tells -0.0 from 0.0
        if kind is types.FunctionType:
            return self._function(value)
        if kind is types.ModuleType and _is_a_librarys(value.__name__):
            return _attributes(value, names)
        if kind in (tuple, list) or (isinstance(value, tuple) and _is_plain_record(kind)):
            return kind, *[self.read(item, names) for item in value]
        if kind is dict:
            return kind, *[(self.read(k), self.read(item, names)) for k, item in value.items()]
        if kind is functools.partial:
            return kind, self.read((value.func, value.args, value.keywords))
        if kind is np.ndarray or isinstance(value, np.generic | jax.Array):
            return _array(value)
        if isinstance(value, np.dtype) or _is_exported(value) or _is_plain_record(value):
            return _Same(value)
        if kind is type(_settings):  # The options of a jit cannot change, but its function's can.
            return _Same(value), self.read(value.__wrapped__)
        raise _NotUnderstood

    def _function(self, function: types.FunctionType) -> Hashable:
        if id(function) in self._functions:
            return "again", self._functions[id(function)]
        self._functions[id(function)] = len(self._functions)
        try:
            held = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError as error:  # A variable has not been assigned.
            raise _NotUnderstood from error
        held += [function.__defaults__, function.__kwdefaults__]
        code, scope = function.__code__, function.__globals__
        if _is_a_librarys(scope.get("__name__")):
            if function.__name__ in _READS_OUTSIDE:
                raise _NotUnderstood
            return _Same(function) if _is_exported(function) else (code, self.read(held))
        wanted, names = _names_in(code)
        for name in wanted:
            if name in scope:
                held.append(scope[name])
            elif name in _BUILTINS:
                held.append(name)
            else:
                raise _NotUnderstood
        return code, self.read([*held, vars(function)], names)


@functools.lru_cache(maxsize=_REMEMBERED)
def _names_in(code: types.CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The globals that it and its inner functions read, and all names that they use."""
    wanted: dict[str, None] = {}
    names = dict.fromkeys(code.co_names)
    for instruction in dis.get_instructions(code):
        if instruction.opname.startswith(("IMPORT", "STORE_GLOBAL", "LOAD_NAME", "LOAD_BUILD")):
            raise _NotUnderstood
        if instruction.opname == "LOAD_GLOBAL":
            wanted[instruction.argval] = None
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner_wanted, inner_names = _names_in(constant)
            wanted |= dict.fromkeys(inner_wanted)
            names |= dict.fromkeys(inner_names)
    if not _READS_OUTSIDE.isdisjoint(names):
        raise _NotUnderstood
    return tuple(wanted), tuple(names)


def _attributes(module: types.ModuleType, names: tuple[str, ...]) -> Hashable:
    """Those that these names reach, since a user may have replaced one."""
    found, modules = [], [module]
    for each in modules:
        for value in (vars(each)[name] for name in names if name in vars(each)):
            found.append(_Same(value))
            if isinstance(value, types.ModuleType) and value not in modules:
                modules.append(value)
    if not all(_is_a_librarys(each.__name__) for each in modules):
        raise _NotUnderstood
    return module, *found


def _array(array: Any) -> Hashable:
    if is_traced(array) or array.size > _LARGEST_ARRAY or array.dtype == object:
        raise _NotUnderstood
    if isinstance(array, jax.Array):
        if array.is_deleted() or len(array.sharding.device_set) > 1:
            raise _NotUnderstood
        return jax.typeof(array), digest(array)
    return type(array).__name__, array.dtype, digest(array)


def _is_a_librarys(module: Any) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


def _is_exported(value: Any) -> bool:
    """Whether a library's module has this very object under its name."""
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not isinstance(name, str) or name in _READS_OUTSIDE:
        return False
    if name in _BUILTINS and value is getattr(builtins, name):
        return True
    return _is_a_librarys(module) and vars(sys.modules.get(str(module), sys)).get(name) is value


def _is_plain_record(kind: Any) -> bool:
    """A named tuple with no methods or attributes of its own."""
    if not (isinstance(kind, type) and kind.__bases__ == (tuple,) and hasattr(kind, "_fields")):
        return False
    own = {name for name in vars(kind) if not name.startswith("_")}
    special = {name for name, x in vars(kind).items() if isinstance(x, types.FunctionType)}
    return (
        own == set(kind._fields) and not vars(kind)["_field_defaults"] and special <= _OF_ANY_RECORD
    )


_OF_ANY_RECORD = frozenset(vars(collections.namedtuple("Record", "")))
