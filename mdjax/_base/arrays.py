"""Annotations for what an array holds, as in `Float[Array, "cells components"]`.

Shapes are those of one seed, unless they say otherwise; the loop puts an axis of seeds in front.
`tests/test_types.py` checks them against the arrays of real calls.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped, UInt32

__all__ = ["Array", "Bool", "Float", "Int", "Number", "PyTree", "Shaped", "UInt32"]

if TYPE_CHECKING:  # mypy cannot read shapes, and rejects most arithmetic on this union.
    Array: TypeAlias = Any
else:
    Array = jax.Array | np.ndarray | np.generic  # JAX's under a trace, and NumPy's on the host
Number: TypeAlias = Array | bool | int | float  # whatever broadcasts
PyTree: TypeAlias = Any
