"""Turn a NumPyro model, or a log density, into functions of one unconstrained vector."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float, PyTree
from mdjax._base.layout import Layout
from mdjax._base.trees import float_dtype, is_key
from mdjax._compiler.builder import trace_whole
from mdjax._compiler.program import Program
from mdjax._compiler.tracing import contracts


class Code(NamedTuple):
    """The traced functions, without the data that they close over.

    Models with equal code share one compilation, even if their data differ.
    """

    potential: Program  # Maps a position to the negative log density and its gradient.
    report: Program  # Maps a position to one vector of the quantities to be estimated.


class Density(NamedTuple):
    code: Code
    data: tuple[list[Array], list[Array]]  # The arrays that `potential` and `report` close over.
    layout: Layout  # The names and shapes of the reported quantities.
    origin: Float[Array, " parameters"]  # The chains start round this point.


def require_numpyro() -> Any:
    try:
        import numpyro
    except ImportError as error:
        raise ImportError(
            "mdjax.mcmc takes NUTS from NumPyro, which could not be imported. Install it with "
            '`pip install numpyro`, or install mdjax with the extra "mcmc".'
        ) from error
    return numpyro


def from_model(model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Density:
    from numpyro.infer.util import constrain_fn, potential_energy

    shapes = _unconstrained_shapes(functools.partial(model, *args, **kwargs))
    zeros = {name: np.zeros(shape) for name, shape in shapes.items()}
    return _traced(
        lambda sites: potential_energy(model, args, kwargs, sites),
        lambda sites: constrain_fn(model, args, kwargs, sites, return_deterministic=True),
        zeros,
    )


def from_log_density(log_density: Callable[[PyTree], Any], init: PyTree) -> Density:
    def potential(position: PyTree) -> jax.Array:
        value = contracts.call(log_density, "log_density(position)", position)
        if not hasattr(value, "shape") or value.shape != ():
            raise ValueError(
                "log_density must return one number that depends on its argument; got "
                f"{jax.tree.map(jnp.shape, value)}. Add up the terms with jnp.sum."
            )
        return -value

    leaves = [contracts.as_array(leaf, "init") for leaf in jax.tree.leaves(init)]
    is_real = not any(map(is_key, jax.tree.leaves(init))) and all(map(np.isrealobj, leaves))
    if not (
        is_real and any(np.size(x) for x in leaves) and all(np.isfinite(x).all() for x in leaves)
    ):
        raise ValueError(f"init must be finite real numbers, or a tree of them; got {init!r}.")
    return _traced(potential, lambda position: position, init)


def _unconstrained_shapes(model: Callable[[], Any]) -> dict[str, tuple[int, ...]]:
    """Find the shape of each latent site. The model is only traced, so nothing is compiled."""
    from numpyro import handlers
    from numpyro.distributions import biject_to
    from numpyro.infer import init_to_feasible

    shapes = {}

    def inspect() -> None:
        started = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_feasible)
        for name, site in handlers.trace(started).get_trace().items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(
                    f"The plate {name!r} takes a subsample, but NUTS needs the density of all the "
                    "data. Leave out subsample_size."
                )
            if site["type"] != "sample" or site["is_observed"]:
                continue
            if site["fn"].support.is_discrete:
                raise ValueError(
                    f"The site {name!r} is discrete and not observed, so NUTS cannot move it. Pass "
                    "its data in args or kwargs, or sum it out, as MixtureSameFamily does."
                )
            shapes[name] = biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"]))

    contracts.call(jax.eval_shape, "the model", inspect)
    if not shapes:
        raise ValueError(
            "The model has no latent site. Draw its parameters with numpyro.sample, or give a "
            "log density to mdjax.mcmc.sample_density."
        )
    return shapes


def _traced(
    potential: Callable[[PyTree], Any], report: Callable[[PyTree], PyTree], origin: PyTree
) -> Density:
    """Trace both functions so that they take one flat vector instead of a tree like `origin`."""
    leaves, structure = jax.tree.flatten(origin)
    positions, layouts = Layout(structure, tuple(map(np.shape, leaves))), []
    vector = np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(float_dtype())

    def with_gradient(position: jax.Array) -> list[jax.Array]:
        value, gradient = jax.value_and_grad(lambda x: potential(positions.unflatten(x)))(position)
        return [value.astype(position.dtype), gradient]

    def flat_report(position: jax.Array) -> list[jax.Array]:
        values, layout = contracts.flatten_draw(report(positions.unflatten(position)))
        layouts.append(layout)
        return [values]

    programs, data = zip(
        *(trace_whole(f, vector) for f in (with_gradient, flat_report)), strict=True
    )
    return Density(Code(*programs), data, layouts[0], vector)
