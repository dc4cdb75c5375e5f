"""The numbers that a trace meets, in the order that it meets them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xxhash

from mdjax._base.trees import is_traced
from mdjax._compiler.signatures import digest, on_host

_LIBRARIES = (str(Path(jax.__file__).parent), str(Path(__file__).parents[1]))


@dataclasses.dataclass
class Numbers:
    lifted: frozenset[int] = frozenset()  # positions of the literals that must become parameters
    literals: list[Any] = dataclasses.field(default_factory=list)
    own: list[Any] = dataclasses.field(default_factory=list)  # arrays too, but none of a library's

    def lifts(self, literal: Any) -> bool:
        """Note the next literal, and say whether it is one of `lifted`."""
        self.literals.append(literal)
        return len(self.literals) - 1 in self.lifted


def differing(traces: Sequence[Numbers]) -> frozenset[int]:
    """The positions at which traces with as many literals have not all the same."""
    columns = zip(*(trace.literals for trace in traces), strict=True)
    return frozenset(
        i
        for i, column in enumerate(columns)
        if np.ndim(column[0]) == 0 and len({*map(digest, column)}) > 1
    )


def is_a_librarys(jaxpr: Any) -> bool:
    """Whether JAX or mdjax wrote this function, so that another release may use other numbers."""
    return _source_of(jaxpr).startswith(_LIBRARIES)


def is_a_users(jaxpr: Any) -> bool:
    """Whether this function is known to come from no installed package."""
    source = _source_of(jaxpr)
    return bool(source) and not source.startswith(_LIBRARIES) and "site-packages" not in source


def _source_of(jaxpr: Any) -> str:
    place = getattr(getattr(jaxpr, "jaxpr", jaxpr).debug_info, "func_src_info", None) or ""
    return place.partition(" at ")[2]


def short_digests(numbers: Sequence[Any]) -> list[str]:
    """Digests to compare numbers by. 0 and ±1 get none, since they come and go as JAX traces."""
    arrays = [on_host(x) for x in numbers if not (is_traced(x) or isinstance(x, jax.Ref))]
    scalars = [complex(x.item()) for x in arrays if x.size == 1]
    texts = [repr(x).encode() for x in scalars if x not in (0, 1, -1)]
    return sorted(map(xxhash.xxh32_hexdigest, texts + [digest(x) for x in arrays if x.size > 1]))
