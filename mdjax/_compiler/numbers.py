"""Record the constants that are met while a function is traced, in the order they are met.

A literal is compiled into the code. To lift a literal is to make it a parameter, which is passed in
at run time, so that functions that differ only in that number share one compilation.
"""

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
    lifted: frozenset[int] = frozenset()  # The positions in `literals` of those to be lifted.
    literals: list[Any] = dataclasses.field(default_factory=list)
    # The literals and closed-over arrays, except those inside a jit from JAX or mdjax.
    own: list[Any] = dataclasses.field(default_factory=list)

    def lifts(self, literal: Any) -> bool:
        """Record the next literal, and return whether it is to be lifted."""
        self.literals.append(literal)
        return len(self.literals) - 1 in self.lifted


def differing(traces: Sequence[Numbers]) -> frozenset[int]:
    """Return the positions of the scalar literals that differ between the traces.

    All the traces must have the same number of literals.
    """
    columns = zip(*(trace.literals for trace in traces), strict=True)
    return frozenset(
        i
        for i, column in enumerate(columns)
        if np.ndim(column[0]) == 0 and len({*map(digest, column)}) > 1
    )


def is_a_librarys(jaxpr: Any) -> bool:
    """Return whether JAX or mdjax wrote this function, whose numbers may change in a release."""
    return _source_of(jaxpr).startswith(_LIBRARIES)


def is_a_users(jaxpr: Any) -> bool:
    """Return whether this function's source is known, and is in no installed package."""
    source = _source_of(jaxpr)
    return bool(source) and not source.startswith(_LIBRARIES) and "site-packages" not in source


def _source_of(jaxpr: Any) -> str:
    place = getattr(getattr(jaxpr, "jaxpr", jaxpr).debug_info, "func_src_info", None) or ""
    return place.partition(" at ")[2]


def short_digests(numbers: Sequence[Any]) -> list[str]:
    """Return sorted short hashes of the numbers, by which two traces can be compared.

    The scalars 0, 1 and -1 are left out, since whether they appear depends on how JAX traces.
    """
    arrays = [on_host(x) for x in numbers if not (is_traced(x) or isinstance(x, jax.Ref))]
    scalars = [complex(x.item()) for x in arrays if x.size == 1]
    texts = [repr(x).encode() for x in scalars if x not in (0, 1, -1)]
    return sorted(map(xxhash.xxh32_hexdigest, texts + [digest(x) for x in arrays if x.size > 1]))
