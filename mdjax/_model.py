"""`Model` and `iid`, with which users describe their samplers, and the internal kinds of model."""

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
    """A sampler that has a state, so that each draw may depend on the earlier ones.

    Most rules assume that every draw has the same expected value, whatever came before it. The
    variance and the rest of its distribution may change. For a Markov chain whose next draw has a
    mean that depends on the state, use `rules.steady_state()`. For independent draws, `iid` is
    simpler.

    Args:
        step: a pure function `(key, state) -> (draw, state)`. The draw and the state may be any
            pytrees of arrays.
        init: the state before the first draw.
        conditional_variance: a function `state -> variance` that gives the variance of the next
            draw. `rules.conditional()` needs it.
        theoretical_variance: a function `(start, size) -> variance` that gives the average variance
            of draws number start + 1 to start + size. Both arguments are floats.
            `rules.theoretical()` needs it.
        adapt: a function `state -> state` that tunes the sampler between batches. It is applied
            after each batch on which the rule decides whether to stop, to each chain that drew in
            that batch. It is not applied during or after the final batch that gives the estimate.
        start: a function `(key, state) -> state` that gives each chain a random start. It is
            applied to `init` once for each chain, with a different key.
        draws: how the draws relate to the quantity of interest, which decides the rules and
            statistics that can be used. "law" means that they have the quantity's own distribution.
            "mean" means that they share only its mean, as reweighted draws do. "points" means that
            they are dependent by design, as quasi-random points are, and that each has the right
            mean on average over the keys of `start`. The default is "law", or "mean" if mdjax sees
            that `adapt` changes their distribution.
        rewrite: whether mdjax may rewrite `step` for speed. If False, `step` runs as written, one
            draw after another. The draws are the same either way, up to rounding.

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
    """A model that crowds its points into small regions, as `models.vegas` does.

    Floats may then be too coarse to resolve those regions. The last leaf of its state is the share
    of the mean that may be lost in this way.
    """


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TailModel(Model):
    """An importance sampler that can target a tail, for a quantile or an expected shortfall.

    Its state is a named tuple whose last field, `aim`, is None when a mean is estimated. For a
    tail, the loop keeps `aim` set to the thresholds of the lower and the upper tail. Each draw is
    then a triple of the weighted quantity, the quantity itself and the weight.
    """

    @property
    def draws_tails(self) -> bool:
        return self.init.aim is not None

    def for_tails(self) -> TailModel:
        """Return a copy that draws for tails, with thresholds that start at -inf and inf."""
        nowhere = np.array([-np.inf, np.inf], float_dtype())
        return dataclasses.replace(self, init=self.init._replace(aim=nowhere))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PopulationModel(Model):
    """A model that draws each of `size` rows once, in a random order."""

    size: int = dataclasses.field(kw_only=True, metadata=_STATIC)


def iid(sample: Callable[[jax.Array], Any], *, rewrite: bool = True) -> Model:
    """Return a model whose draws are independent and identically distributed.

    Args:
        sample: a pure function `key -> draw`. The draw may be any pytree of arrays.
        rewrite: whether mdjax may rewrite `sample` for speed, as for `Model`.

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
