"""Make calls with mdjax's annotations enforced, and print each one that is wrong.

It must be the first to import mdjax, so `test_types` runs it in a process of its own.
"""

import random
import re
import typing
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import install_import_hook, jaxtyped

# beartype would move Python's global generator, and mdjax would then trace each model many times.
random.getrandbits = random.Random(0).getrandbits

from beartype import BeartypeConf, beartype  # noqa: E402
from beartype.door import is_bearable  # noqa: E402

LAYERS = "_base _compiler _diagnostics.flags _loop _run _status rules statistics"
CHECKED = [f"mdjax.{x}" for x in LAYERS.split()]
NODES = r"(Budget|Count)\.__init__"


class Violation(UserWarning):
    pass


check_signature = beartype(conf=BeartypeConf(violation_type=Violation, is_pep484_tower=True))


def check_fields(value):
    """Check a named tuple's fields, which beartype skips. Named axes must agree across them."""
    hints = typing.get_type_hints(type(value)) if hasattr(value, "_fields") else {}
    for name, hint in hints.items():
        if not is_bearable(field := getattr(value, name), hint):
            shapes = jax.tree.map(jax.typeof, field)
            warnings.warn(f"{type(value).__name__}.{name} is {shapes}", Violation, stacklevel=1)
        if hint is not typing.Any:  # A rule's memory has axes of its own.
            check_fields(field)


def with_fields_checked(function):
    def checked(*arguments):
        result = function(*arguments)
        with jaxtyped("context"):
            for value in (*arguments, *(result if type(result) is tuple else [result])):
                check_fields(value)
        return result

    return checked


def make_calls():
    import mdjax
    from mdjax._base.moments import Moments
    from mdjax._loop import decide
    from tests.released import CALLS

    # Between them, these two functions see all of a seed's state.
    for name in ("_decide", "judge"):
        setattr(decide, name, with_fields_checked(getattr(decide, name)))
    for name, call in CALLS.items():
        if name in ("AskTell", "chains", "told chains"):
            call()
        elif name != "a told frame":
            jax.eval_shape(call)

    def make_model(scale):
        return mdjax.iid(lambda key: scale * jax.random.normal(key, (3,)))

    options = {"eps": [0.1, 0.2], "params": {"scale": [1.0, 2.0, 3.0]}, "statistic": jnp.sum}
    mdjax.sweep(make_model, mdjax.rules.planned(), jax.random.key(0), **options)

    # These two deliberate mistakes must be reported.
    check_fields(Moments(np.zeros((17, 1), np.float32)))
    Moments(np.zeros((18, 1), int)).row("n")


if __name__ == "__main__":
    hook = install_import_hook(CHECKED, "__main__.check_signature")
    with hook, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make_calls()
    messages = {str(x.message) for x in caught if x.category is Violation}
    # JAX rebuilds the nodes of a tree with more axes, and with things that are not arrays.
    wrong = [" ".join(x.split())[:300] for x in messages if not re.search(NODES, x)]
    print(*sorted(wrong), sep="\n")
