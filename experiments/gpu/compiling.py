"""Compile what a call would run on some devices, through to machine code, and run none of it."""

import contextlib
from unittest import mock

import jax
import numpy as np

from mdjax._run.machine import pretending
from mdjax.optim import _feeds, _loops


class _Compiled(BaseException):
    """Ends a call where it would begin to run."""


def jitted(function, devices, *arguments, split=False, **options):
    """Compile `jit(function)` for arrays or their types. `split` shards their first axes."""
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


@contextlib.contextmanager
def recorded_programs(*, run=True):
    """The programs of an eager call, by the name of their step, each as a future."""
    programs = {}

    def record(compiled):
        programs.update(compiled)
        if not run:
            raise _Compiled

    with pretending(on_compile=record), contextlib.suppress(_Compiled):
        yield programs


def eager_call(call, devices):
    """Each program of an eager `estimate` or `sweep`, by the name of its step."""
    with (
        pretending(devices=tuple(devices)),
        recorded_programs(run=False) as programs,
    ):
        call(jax.random.key(0))
    return {name: program.result() for name, program in programs.items()}


def eager_fit(call, devices):
    """Compile the programs of an eager `optim.fit`: training, and the last measurement's setup."""
    with mock.patch.object(_feeds, "advance", side_effect=_Compiled) as advance:
        with contextlib.suppress(_Compiled):
            call(jax.random.key(0))
        train, numbers, key, carry = advance.call_args.args

    def one_slice(numbers, key, carry, until):
        return _feeds.advance(train, numbers, key, carry, until=until, pause=True)

    return {
        "slice": jitted(one_slice, devices, numbers, key, carry, 1),
        "hold": jitted(_loops.hold_for_last_word, devices, carry, True, 1),
    }
