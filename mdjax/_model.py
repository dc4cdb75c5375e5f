"""What a user's sampler looks like to mdjax."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from mdjax._base.arrays import PyTree

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A sampler whose draws may depend on the past but share one conditional mean.

    Args:
        step: a pure function `(key, state) -> (draw, state)`. Draw and state are any pytrees.
        init: the state before the first draw.
        conditional_variance: `state -> variance` of the next draw, for `rules.conditional()`.
        theoretical_variance: `(start, size) -> variance`, the average of Var(X_k) over
            k = start + 1, ..., start + size, for `rules.theoretical()`. Both arrive as floats.
        adapt: `state -> state`, applied after each batch of the main path, to each chain that
            drew in it.
        start: `(key, state) -> state`, applied to `init` once for each chain, with its own key.

    Examples:
        >>> def step(key, x):
        ...     x = jnp.sqrt(0.3 + 0.03 * x**2) * jax.random.normal(key)
        ...     return x, x
        >>> model = mdjax.Model(step, init=0.0)
        >>> print(mdjax.estimate(model, mdjax.rules.planned(), jax.random.key(0), eps=0.01).ok)
        True
    """

    step: Callable[[jax.Array, Any], tuple[Any, Any]] = dataclasses.field(metadata=_STATIC)
    init: PyTree
    _: dataclasses.KW_ONLY
    conditional_variance: Callable[[Any], Any] | None = dataclasses.field(
        default=None, metadata=_STATIC
    )
    theoretical_variance: Callable[[jax.Array, jax.Array], Any] | None = dataclasses.field(
        default=None, metadata=_STATIC
    )
    adapt: Callable[[Any], Any] | None = dataclasses.field(default=None, metadata=_STATIC)
    start: Callable[[jax.Array, Any], Any] | None = dataclasses.field(
        default=None, metadata=_STATIC
    )

    def __post_init__(self) -> None:
        require_function(self.step, "step")
        for name in ("conditional_variance", "theoretical_variance", "adapt", "start"):
            if getattr(self, name) is not None:
                require_function(getattr(self, name), name)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class QuasiModel(Model):
    """One whose draws are made to cancel each other's errors. Only whole chains are random."""


def iid(sample: Callable[[jax.Array], Any]) -> Model:
    """A model of independent draws, from `sample(key) -> draw`.

    Examples:
        >>> model = mdjax.iid(jax.random.uniform)
        >>> result = mdjax.estimate(model, mdjax.rules.planned(), jax.random.key(0), eps=0.01)
        >>> print(f"{result.mean:.1f}")
        0.5
    """
    require_function(sample, "sample")
    return Model(lambda key, state: (sample(key), state), init=None)


def require_function(value: Any, name: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function; got {value!r}.")
