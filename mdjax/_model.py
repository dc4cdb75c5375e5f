"""What a user's sampler looks like to mdjax."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, get_args

import jax
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.checks import read_switch
from mdjax._base.trees import float_dtype

_STATIC = {"static": True}

Meaning = Literal["law", "mean", "points"]
_MEANINGS = get_args(Meaning)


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
        draws: what the draws say of the quantity, which decides the rules and statistics that are
            accepted. "law": they are draws of it. "mean": they are reweighted, and share only its
            mean. "points": they are dependent by design, as quasi-random points are, and each has
            that mean over the keys of `start`. By default "law", or "mean" if `adapt` is seen to
            change their law.
        rewrite: whether mdjax may rewrite the step for speed. If not, it runs as written, one
            draw after another, and makes the same draws.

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
    draws: Meaning | None = dataclasses.field(default=None, metadata=_STATIC)
    rewrite: bool = dataclasses.field(default=True, metadata=_STATIC)

    def __post_init__(self) -> None:
        require_function(self.step, "step")
        if not (self.draws is None or (isinstance(self.draws, str) and self.draws in _MEANINGS)):
            raise ValueError(f'draws must be "law", "mean" or "points"; got {self.draws!r}.')
        read_switch(self.rewrite, "rewrite")
        for name in ("conditional_variance", "theoretical_variance", "adapt", "start"):
            if getattr(self, name) is not None:
                require_function(getattr(self, name), name)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MappedModel(Model):
    """One that crowds its points. Its state's last leaf is the share that rounding may lose."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TailModel(Model):
    """A model that can draw weighted points in a tail. Its state is a named tuple.

    The last field, `aim`, is None for a mean. For a tail, the loop keeps it at the two thresholds
    beyond which the tails lie, and each draw is a triple: the weighted quantity, the quantity and
    the weight.
    """

    @property
    def draws_tails(self) -> bool:
        return self.init.aim is not None

    def for_tails(self) -> TailModel:
        nowhere = np.array([-np.inf, np.inf], float_dtype())
        return dataclasses.replace(self, init=self.init._replace(aim=nowhere))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PopulationModel(Model):
    """A model that draws each of `size` rows once, in a random order."""

    size: int = dataclasses.field(kw_only=True, metadata=_STATIC)


def iid(sample: Callable[[jax.Array], Any], *, rewrite: bool = True) -> Model:
    """A model of independent draws, from `sample(key) -> draw`. `rewrite` is as for `Model`.

    Examples:
        >>> model = mdjax.iid(jax.random.uniform)
        >>> result = mdjax.estimate(model, mdjax.rules.planned(), jax.random.key(0), eps=0.01)
        >>> print(f"{result.mean:.1f}")
        0.5
    """
    require_function(sample, "sample")
    return Model(lambda key, state: (sample(key), state), init=None, rewrite=rewrite)


def require_function(value: Any, name: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function; got {value!r}.")
