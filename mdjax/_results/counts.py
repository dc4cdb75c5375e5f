"""Return counts of draws from a traced call without losing digits.

A count can pass the range of an int32, so compiled code keeps it as a `Count` of two 32-bit words.
"""

from __future__ import annotations

import dataclasses
import operator
from typing import Any

import jax
import numpy as np

from mdjax._base.count import Count
from mdjax._base.trees import is_traced


def expose(count: Count) -> Any:
    """Return a concrete count as a NumPy int64, and a traced one as a `TracedCount`."""
    return TracedCount(count) if is_traced(count) else count.to_numpy()[()]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TracedCount:
    """A count that acts as a float inside `jit` or `vmap`, and as an exact int64 once returned."""

    count: Count

    def _value(self) -> Any:
        return self.count.to_float() if is_traced(self.count) else self.count.to_numpy()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.count.to_numpy(), dtype)

    def __jax_array__(self) -> jax.Array:
        return self.count.to_float()

    def __getitem__(self, index: Any) -> Any:
        return expose(self.count[index])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "count":
            raise AttributeError(name)
        return getattr(self._value(), name)

    def __format__(self, spec: str) -> str:
        return format(self._value(), spec)

    def __repr__(self) -> str:
        return str(self._value())


def _delegate(name: str, operation: Any, *, reflected: bool = False) -> None:
    def method(*operands: Any) -> Any:
        values = [x._value() if isinstance(x, TracedCount) else x for x in operands]
        return operation(*(reversed(values) if reflected else values))

    setattr(TracedCount, f"__{name}__", method)


for _convert in (int, float, bool, len, iter):
    _delegate(_convert.__name__, _convert)
for _name in ("eq", "ne", "lt", "le", "gt", "ge", "neg", "index"):
    _delegate(_name, getattr(operator, _name))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    _delegate(_name, getattr(operator, _name))
    _delegate(f"r{_name}", getattr(operator, _name), reflected=True)
