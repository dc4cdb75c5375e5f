"""Each pass does its job, and leaves every draw as it was."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr

import mdjax
from experiments.compiler.steps import random_step
from mdjax._compiler import passes
from mdjax._compiler.builder import trace
from mdjax._compiler.passes.generator import over_words
from mdjax._compiler.program import walk
from mdjax._compiler.stages import stages_of
from mdjax._compiler.tracing.models import trace_model
from mdjax._compiler.vectors import interpreter
from mdjax._compiler.vectors.vector import Vector
from tests.support import KEY, keys_of

pytestmark = pytest.mark.brief


def traced(sample):
    return trace(lambda key: [sample(key)], KEY)


def names(program):
    found = [*walk(program.operations)]
    formulas = ["formula" for name, params in found if params == {"name": name}]
    return collections.Counter([name for name, _ in found] + formulas)


def expected(sample, keys):
    return jax.jit(lambda keys: lax.map(sample, keys))(keys)


def one_by_one(program, parameters, keys):
    inputs = [keys] if len(program.inputs) == 1 else list(jr.key_data(keys).T)
    return jax.jit(lambda inputs: lax.map(lambda row: program(parameters, *row)[0], inputs))(inputs)


def all_at_once(sample, keys, fence="barrier"):
    program, parameters = traced(sample)
    program, batch = passes.optimise(program, partitionable=True), Vector(len(keys), fence)

    def run(words):
        given = {"shared": program.bind(parameters), "outputs": program.outputs}
        varying = dict(zip(program.inputs, words, strict=True))
        (draws,) = interpreter.run(program, program.operations, batch, varying=varying, **given)
        return jnp.moveaxis(draws, batch.axis, 0)

    return jax.jit(run)(list(jr.key_data(keys).T))


def busy(key):
    """Something for every pass."""
    a, b, c = jr.split(key, 3)

    def turn(x, key):
        z = jr.normal(key, (2,))
        return x * z[0] + z[1] * z[0], x

    x, path = lax.scan(turn, jr.gamma(a, 0.7), jr.split(b, 4))
    x = jnp.where(jr.bernoulli(key), x, jr.gamma(key, 2.0)) + jr.poisson(c, 3.0)
    return jnp.stack([x, path.sum(), jr.loggamma(c, jnp.array([0.1, 3.0])).sum()])


EFFECTS = {
    "expand_gammas": lambda before, after: before["random_gamma"] > after["random_gamma"] == 0,
    # Before JAX 0.12 a Poisson sampler is already written as loops.
    "expand_poissons": lambda before, after: (
        after["while"] == before["while"] + 2 * before["random_poisson"]
    ),
    "branch_round_loops": lambda before, after: after["switch"] > before["switch"],
    "over_words": lambda before, after: after["words_to_key"] == 1,
    "expand_generator": lambda _, after: not any("key" in n or "random" in n for n in after),
    "unroll_short_noise": lambda before, after: after["hash"] > before["hash"],
    "vectorise_functions": lambda before, after: after["formula"] > before["formula"] == 0,
    "add_fences": lambda before, after: after["fence"] > before["fence"] == 0,
}


@pytest.fixture(scope="module")
def busy_draws():
    return expected(busy, keys_of(KEY, 0, 200))


@pytest.mark.parametrize("change", passes.PASSES, ids=lambda change: change.__name__)
def test_a_pass_acts_and_keeps_the_draws(change, busy_draws):
    program, parameters = traced(busy)
    for earlier in passes.PASSES[: passes.PASSES.index(change)]:
        program = earlier(program)
    changed, keys = change(program), keys_of(KEY, 0, 200)
    assert EFFECTS[change.__name__](names(program), names(changed))
    np.testing.assert_allclose(
        one_by_one(changed, parameters, keys), busy_draws, rtol=1e-4, atol=1e-5
    )


def test_the_generator_gives_the_default_bits():
    def everything(key):
        keys = jr.split(key, (2, 3))
        children = [
            jr.split(key),
            jr.split(key, 7),
            keys,
            jax.vmap(jr.fold_in)(keys[0], jnp.arange(3)),
        ]
        bits = [jr.bits(keys[1, 2], (3, 2), dtype) for dtype in ("uint8", "uint32", "uint64")]
        parts = [*map(jr.key_data, children), *bits]
        return jnp.concatenate([part.ravel().astype("uint64") for part in parts])

    with jax.enable_x64():
        keys = keys_of(KEY, 0, 32)
        np.testing.assert_array_equal(all_at_once(everything, keys), expected(everything, keys))


@pytest.mark.slow
def test_the_older_generator_is_left_alone():
    with jax.threefry_partitionable(False):
        program, parameters = traced(busy)
        assert names(passes.optimise(program, partitionable=False))["hash"] == 0
        keys = keys_of(KEY, 0, 8)
        np.testing.assert_allclose(
            one_by_one(over_words(program), parameters, keys), expected(busy, keys), rtol=1e-4
        )


def test_a_fence_stands_only_where_work_would_be_repeated():
    def fences(sample):
        return names(passes.optimise(traced(sample)[0], partitionable=True))["fence"]

    assert fences(lambda key: jr.uniform(jr.split(key)[1]) + 1) == 0
    assert fences(lambda key: (u := jr.uniform(key)) + jnp.sin(u)) == 1


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 0)) for seed in range(24)]
)
@pytest.mark.one_in(3)
def test_a_random_step_draws_the_same_in_a_batch(seed):
    def sample(key):
        return random_step(seed, recurrent=False)(key, 0.0)[0]

    # Draws first; draws last; and enough of them for an uneven loop to refill.
    size, fence = [(3, "barrier"), (64, "branch"), (2048, "barrier")][seed % 3]
    keys = keys_of(KEY, 0, size)
    np.testing.assert_allclose(all_at_once(sample, keys, fence), expected(sample, keys), atol=2e-4)


def walk_out(key):
    def turn(state):
        key, use = jr.split(state[0])
        return key, state[1] + jr.rademacher(use, (2,)), state[2] + 1

    limit = jr.randint(key, (), 0, 7)
    start = (key, jnp.zeros(2, int), 0)
    _, place, turns = lax.while_loop(lambda state: abs(state[1]).max() < limit, turn, start)
    return jnp.append(place, turns)


@pytest.mark.parametrize("fence", ["barrier", "branch", None])
def test_an_uneven_loop_gives_each_draw_its_own_result(fence):
    keys = keys_of(KEY, 0, 4096)
    np.testing.assert_array_equal(all_at_once(walk_out, keys, fence), expected(walk_out, keys))


def test_a_loop_in_a_branch_that_is_not_taken_does_not_run():
    def sample(key):
        rate = jr.normal(key)

        def grow():  # It never ends for a negative rate.
            return lax.while_loop(lambda x: x < 3, lambda x: x + jnp.sign(rate), 0.5)

        return lax.cond(rate > 0, grow, lambda: 0.0)

    keys = keys_of(KEY, 0, 2048)
    np.testing.assert_array_equal(all_at_once(sample, keys), expected(sample, keys))


def test_a_finished_draw_does_not_enter_an_inner_loop():
    def sample(key):
        def halve(n):  # It never ends for n = 0.
            return n - lax.while_loop(lambda m: m % 2 == 0, lambda m: m // 2, n)

        return lax.while_loop(
            lambda s: s[0] > 0, lambda s: (halve(s[0]), s[1] + 1), (jr.randint(key, (), 0, 99), 0)
        )[1]

    keys = keys_of(KEY, 0, 64)
    np.testing.assert_array_equal(all_at_once(sample, keys), expected(sample, keys))


def test_our_samplers_keep_their_draws_under_the_users_vmap():
    def sample(key):
        def three(key, a):
            random = mdjax.random
            return (
                random.student_t(key, 5.0, (3,)) + random.gamma(key, a) + random.poisson(key, 4 * a)
            )

        return jax.vmap(three)(jr.split(key, 3), jnp.array([0.5, 2.0, 9.0]))

    keys = keys_of(KEY, 0, 32)
    np.testing.assert_allclose(all_at_once(sample, keys), expected(sample, keys), rtol=1e-4)


@pytest.mark.parametrize("size", [64, 2048])
def test_a_loop_whose_result_is_not_chosen_does_not_run(size):
    def sample(key):
        rate = jr.normal(key)
        grown = lax.while_loop(lambda x: x < 3, lambda x: x + jnp.sign(rate), 0.5)  # or never ends
        return lax.select(rate > 0, grown, rate)

    keys = keys_of(KEY, 0, size)
    rates = jax.vmap(jr.normal)(keys)
    np.testing.assert_allclose(all_at_once(sample, keys), np.where(rates > 0, 3.5, rates), 1e-5)


def test_a_loop_on_the_key_alone_stays_out_of_the_recurrence():
    def step(key, x):
        return jnp.where(x > 1, jr.gamma(key, 2.0), x), x + jr.normal(key)

    code = trace_model(mdjax.Model(step, 0.0)).code
    stages = stages_of(code.step, conditional=False, partitionable=True)
    assert "while" not in {name for name, _ in walk(stages.serial)}


def test_a_costly_branch_that_few_draws_take_or_none():
    def sample(key):
        def costly():
            return jr.normal(key, (4,)).sum()

        return sum(lax.cond(jr.uniform(key) < p, costly, lambda: 1.0) for p in (0.0, 0.001))

    keys = keys_of(KEY, 0, 4096)
    draws = expected(sample, keys)
    assert 0 < (draws != 2).sum() < 20
    np.testing.assert_allclose(all_at_once(sample, keys), draws, atol=1e-5)


def test_a_row_of_a_short_array_at_a_random_place():
    def sample(key):
        x, i = jr.uniform(key, (5, 2)).at[1, 1].set(np.nan), jr.randint(key, (), -8, 8)
        row = -x[0]
        written = [x.at[i].set(row, mode=mode) for mode in ("drop", "clip")]
        written += [lax.dynamic_update_index_in_dim(x, row, i, 0), x.at[i].apply(jnp.negative)]
        return jnp.concatenate([*written, x[i][None], x[:, 0].at[i].set(x[:, 1][i])[:2][None]])

    keys = keys_of(KEY, 0, 256)
    np.testing.assert_array_equal(all_at_once(sample, keys), expected(sample, keys))


@pytest.mark.slow
@pytest.mark.on_every_jax
@pytest.mark.parametrize("shape", [(), (3,)])
def test_poisson_counts_are_jaxs_own_at_any_rate(shape):
    def sample(key):
        rates = jnp.array([-1, 0, 0.2, 3, 9.99, 10, 25, 400, np.nan, np.inf])
        rate = jr.choice(jr.fold_in(key, 9), rates, shape)
        return jax.vmap(lambda key: jr.poisson(key, rate))(jr.split(key)) + jr.poisson(key, rate)

    keys = keys_of(KEY, 0, 2048)
    np.testing.assert_array_equal(all_at_once(sample, keys), expected(sample, keys))


def test_gamma_redraws_a_normal_as_jax_does():
    """At a shape of 1, one normal in 140 is redrawn, and one attempt in 21 is rejected."""

    def sample(key):
        return jr.gamma(key, 1.0)

    keys = keys_of(KEY, 0, 4096)
    np.testing.assert_allclose(all_at_once(sample, keys), expected(sample, keys), 1e-3, 1e-6)
