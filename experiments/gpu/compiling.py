"""Compile what a call would run on some devices, through to machine code, and run none of it."""

import contextlib
from unittest import mock

import jax
import numpy as np

from mdjax._calls import devices as placing
from mdjax._calls import eager
from mdjax.optim import _fit


class _Compiled(BaseException):
    """Ends a call where it would begin to run."""


def jitted(function, devices, *arguments, split=False, **options):
    """`jit(function)`, for arrays or their types. With `split`, the devices share first axes."""
    mesh = jax.sharding.Mesh(np.array(devices), "rows")

    def placed(x):
        aval = jax.eval_shape(lambda x: x, x)
        sharding = jax.NamedSharding(mesh, jax.P("rows") if split and aval.ndim else jax.P())
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=sharding)

    with mock.patch("jax.default_backend", return_value=devices[0].platform):
        return jax.jit(function, **options).lower(*jax.tree.map(placed, arguments)).compile()


def traced_call(call, devices):
    """The one program of `jit(call)`, for a function of a key."""
    return {"loop": jitted(lambda key: jax.tree.leaves(call(key)), devices, jax.random.key(0))}


def eager_call(call, devices):
    """Each program of an eager `estimate` or `sweep`, by the name of its step."""
    pending, executable = {}, placing._executable

    def watched(function, *arguments):
        pending[function.__name__] = executable(function, *arguments)
        return pending[function.__name__]

    with (
        mock.patch.object(eager, "chosen_devices", return_value=devices),
        mock.patch.object(eager, "Runner", side_effect=_Compiled),
        mock.patch.object(placing, "_executable", watched),
        mock.patch.object(placing.Placement, "share", lambda _, tree: tree),
        contextlib.suppress(_Compiled),
    ):
        call(jax.random.key(0))
    return {name: program.result() for name, program in pending.items()}


def eager_fit(call, devices):
    """The programs of an eager `optim.fit`: a slice of training, and the hold that ends it."""
    with mock.patch.object(_fit, "_advance", side_effect=_Compiled) as advance:
        with contextlib.suppress(_Compiled):
            call(jax.random.key(0))
        train, numbers, key, carry = advance.call_args.args

    def one_slice(numbers, key, carry, until):
        return _fit._advance(train, numbers, key, carry, until=until, pause=True)

    return {
        "slice": jitted(one_slice, devices, numbers, key, carry, 1),
        "hold": jitted(_fit._hold_for_last_word, devices, carry, True, 1),
    }
