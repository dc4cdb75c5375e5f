"""Things that `lax.scan` runs, and that a compiler of steps can easily get wrong."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax import random as jr
from jax.experimental import checkify, sparse
from jax.extend import core
from jax.interpreters import mlir

import mdjax

KEPT_KEY = jr.key(7)
POWERS = jnp.array([0.5, 1.5, 2.0])
MATRIX = sparse.CSR.fromdense(jnp.array([[1.0, 0, 2], [0, 0, 3], [4, 5, 0]]))
TABLE = np.linspace(0, 1, 100_000, dtype=np.float32)
LARGE = len(TABLE)

_double = core.Primitive("double")  # It has no batching rule.
_double.def_abstract_eval(lambda x: x)
mlir.register_lowering(_double, mlir.lower_fun(lambda x: 2 * x, multiple_results=False))


def branch_in_a_gradient(key, x):
    def f(x, rate):
        def grow():  # It never ends for a negative rate.
            return x**2 * lax.while_loop(lambda n: n < 2, lambda n: n + jnp.sign(rate), 0.5)

        return jnp.sin(lax.cond(rate > 0, grow, lambda: x))

    return jax.grad(jax.checkpoint(f))(x + 1, jr.uniform(key) - 0.5)


def error_in_a_gradient(key, x):
    def f(x, u):
        return jnp.sin(lax.cond(u > 0.5, lambda: x * eqx.error_if(u, u <= 0.5, "low"), lambda: x))

    return jax.grad(jax.checkpoint(f))(x + 1, jr.uniform(key))


def debug_check(key, x):
    def turn(_, u):
        checkify.debug_check(u >= 0, "negative: {}", u)
        return u / 2

    return x + lax.fori_loop(0, 2, turn, turn(0, jr.uniform(key)))


def barrier_in_a_loop(key, x):
    def turn(_, pair):
        return lax.optimization_barrier((pair[1] / 2, jnp.sin(pair[0])))

    return sum(lax.fori_loop(0, 3, turn, (x + 0.0, jr.uniform(key))))


def float64_inside(key, x):
    with jax.enable_x64(True):
        wide = (1e9 + jr.normal(key, dtype=np.float32).astype(np.float64)) - 1e9
        return x + wide.astype(np.float32)


def older_generator_inside(key, x):
    with jax.threefry_partitionable(False):
        return x + jr.normal(key, (3,))[1]


def bit_generator(key, x):
    return x + (lax.rng_bit_generator(jr.bits(key, (4,)), (2,))[1][0] >> 8) / 2**24


def rbg_inside_a_gradient(key, x):
    def f(x):
        return jnp.sin(x * jr.normal(jr.wrap_key_data(jr.bits(key, (4,)), impl="rbg")))

    return jax.grad(jax.checkpoint(f))(x + 1)


# Each term is a function `(key, x) -> float`.
TERMS = {
    "a closed-over key": lambda key, x: jr.normal(key) + x * jr.normal(KEPT_KEY),
    "a closed-over key in a jit": jax.jit(lambda key, x: jr.normal(key) + x * jr.normal(KEPT_KEY)),
    "at[].apply": lambda key, x: (x + jr.normal(key, (3,))).at[0].apply(jnp.exp).sum(),
    "a sparse product": lambda key, x: (MATRIX @ (x + jr.normal(key, (3,)))).sum(),
    "a composite": lambda key, x: lax.composite(jnp.sin, "my.sine")(x + jr.normal(key)),
    "a primitive of one's own": lambda key, x: _double.bind(x + jr.normal(key)),
    "a branch in a gradient": branch_in_a_gradient,
    "an error in a gradient": error_in_a_gradient,
    "a debug check": debug_check,
    "a barrier in a loop": barrier_in_a_loop,
    "float64 inside": float64_inside,
    "the older generator inside": older_generator_inside,
    "the bit generator": bit_generator,
    "rbg inside a gradient": rbg_inside_a_gradient,
    "closed-over powers": lambda key, x: x + (jr.uniform(key) ** POWERS).sum(),
    "a gamma of negative shape": lambda key, x: jnp.nan_to_num(jr.gamma(key, -1.0), nan=x),
    "a search of a large table": lambda key, x: (
        x + jnp.searchsorted(TABLE, jr.uniform(key)) / LARGE
    ),
    "an empty array": lambda key, x: x + jr.normal(key, (0,)).sum() + jr.uniform(key),
}


def _zeros(*shape):
    return np.zeros(shape, np.float32)


def _row(key):
    return jr.randint(key, (), 0, 4)


# Each entry has an initial state, a function that reads the term's `x` from the state, and an
# update `(state, key, draw) -> state`.
STATES = {
    "none": (None, lambda s: 0.5, lambda s, key, y: s),
    "read only": (_zeros(3) + 0.25, lambda s: s[1], lambda s, key, y: s),
    "a recurrence": (_zeros(), lambda s: s, lambda s, key, y: y / 2),
    "a counter": (np.int32(0), lambda s: jnp.cos(s * 1.0), lambda s, key, y: s + 2),
    "a ring": (_zeros(3), lambda s: s[0], lambda s, key, y: jnp.roll(s, 1).at[1].set(y)),
    "at[:].add": (_zeros(3), lambda s: 0.5, lambda s, key, y: s.at[:].add(y)),
    "an empty sum": (_zeros(0), lambda s: 0.5, lambda s, key, y: s + y),
    "a histogram": (_zeros(4), lambda s: 0.5, lambda s, key, y: s.at[_row(key)].add(y)),
    "a large sum": (_zeros(LARGE), lambda s: 0.5, lambda s, key, y: s + 1),
    "large rows": (_zeros(4, LARGE), lambda s: 0.5, lambda s, key, y: s.at[_row(key)].add(1.0)),
    "a large scatter": (
        _zeros(8),
        lambda s: 0.5,
        lambda s, key, y: s.at[np.arange(LARGE) % 8].add(np.ones(LARGE, np.float32)),
    ),
}

# Each function takes the number of draws since the last adaptation, and fails for 0.
ADAPTATIONS = {
    "none": None,
    "divides": lambda n: 1 / n,
    "loops": lambda n: lax.while_loop(lambda x: x < 500, lambda x: x + n, 0.0) / 1000,
    "raises": lambda n: 1 / eqx.error_if(n, n == 0, "no draws"),
}


def model_of(term, state="none", adaptation="none", *, rewrite=True):
    (first, read, update), learn = STATES[state], ADAPTATIONS[adaptation]

    def step(key, state):
        kept, learnt = state
        x = jnp.asarray(read(kept) + (learnt[0] if learn else 0), np.float32)
        y = jnp.tanh(term(key, x))
        learnt = (learnt[0], learnt[1] + 1) if learn else None
        return y, (update(kept, jr.fold_in(key, 1), y), learnt)

    def adapt(state):
        return state[0], (learn(state[1][1]), jnp.zeros(()))

    init = first, (_zeros(), _zeros()) if learn else None
    return mdjax.Model(step, init, adapt=adapt if learn else None, rewrite=rewrite)
