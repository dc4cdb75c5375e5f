"""Type annotations for arrays, such as `Float[Array, "cells components"]`.

A shape describes the array of one seed unless it names an axis of seeds. The loop adds that axis in
front. `tests/test_types.py` checks the annotations against the arrays of real calls.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped, UInt32

__all__ = ["Array", "Bool", "Float", "Int", "Number", "PyTree", "Shaped", "UInt32"]

if TYPE_CHECKING:  # mypy cannot read shapes, and rejects most arithmetic on this union.
    Array: TypeAlias = Any
else:
    # Arrays are JAX's under a trace, and NumPy's on the host.
    Array = jax.Array | np.ndarray | np.generic
Number: TypeAlias = Array | bool | int | float  # an array or a Python scalar
PyTree: TypeAlias = Any
