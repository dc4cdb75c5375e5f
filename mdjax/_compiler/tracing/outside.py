"""Detect whether a function uses NumPy's or Python's random generators while it is traced."""

from __future__ import annotations

import contextlib
import functools
import pickle
import random
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

_MOST_OBJECTS = 1000
_LONGEST_CONTAINER = 64
# Code that uses one of these names may make a new generator or read the system's entropy. Neither
# leaves a state that could be watched.
_FRESH = frozenset("default_rng Generator Random RandomState secrets SystemRandom urandom".split())
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)


class Outside:
    def __init__(self, functions: Iterable[Any]) -> None:
        found = list(_reachable(functions))
        self.code = frozenset(x for x in found if type(x) is types.CodeType)
        generators = [x for x in found if issubclass(type(x), _GENERATORS)]
        self._own = [x for x in generators if not isinstance(x, random.SystemRandom)]
        self.makes_generators = len(self._own) < len(generators) or any(
            not _FRESH.isdisjoint(code.co_names) for code in self.code
        )
        self._states = self._read()

    def advanced(self) -> tuple[bool, bool]:
        """Return whether the functions' own generators have advanced, and whether global ones have.

        Both are compared with their states at the previous call, or at construction.
        """
        before, self._states = self._states, self._read()
        return before[0] != self._states[0], before[1] != self._states[1]

    def _read(self) -> tuple[bytes, bytes]:
        shared = random.getstate(), np.random.get_state(legacy=False)
        return pickle.dumps(self._own), pickle.dumps(shared)


def _reachable(roots: Iterable[Any]) -> Iterator[Any]:
    """Yield the roots and the objects that they refer to, breadth first, up to a limit."""
    queue = list(roots)
    seen = {id(x) for x in queue}
    for item in queue:
        yield item
        # A user's object may raise anything when it is asked for an attribute.
        with contextlib.suppress(Exception):
            for child in _children(item):
                if id(child) not in seen and len(queue) < _MOST_OBJECTS:
                    seen.add(id(child))
                    queue.append(child)


def _children(item: Any) -> Iterable[Any]:
    if isinstance(item, types.FunctionType):
        cells = map(_contents, item.__closure__ or ())
        bound = [*cells, *(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values()]
        if "site-packages" in item.__code__.co_filename:
            return bound
        codes = list(_codes(item.__code__))
        return [*bound, *codes, *(item.__globals__.get(n) for code in codes for n in code.co_names)]
    if isinstance(item, types.MethodType | types.BuiltinMethodType):
        return [item.__self__, getattr(item, "__func__", None)]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, dict | list | tuple):
        values = item.values() if isinstance(item, dict) else item
        return values if len(item) <= _LONGEST_CONTAINER else ()
    if isinstance(item, (type, types.ModuleType, *_GENERATORS)):
        return ()
    return [getattr(item, "__dict__", None), vars(type(item)).get("__call__")]


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # Its variable has not been assigned.
        return None
