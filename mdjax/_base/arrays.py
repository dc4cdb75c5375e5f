"""Annotations for what an array holds, as in `Float[Array, "cells components"]`.

Shapes are those of one seed, unless they say otherwise. The driver puts an axis of seeds in front.
"""

from typing import Any, TypeAlias

from jaxtyping import Bool, Float, Int, Shaped, UInt32

__all__ = ["Array", "Bool", "Float", "Int", "PyTree", "Shaped", "UInt32"]

Array: TypeAlias = Any  # NumPy's on the host and JAX's under a trace, which share no useful type
PyTree: TypeAlias = Any
