"""A step means what it means in `lax.scan`, or is refused before the run."""

import contextlib
import random
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr
from jax.experimental import io_callback

import mdjax
from experiments.gpu.compiling import recorded_programs
from mdjax._compiler.analyses.constants import constant_components
from mdjax._compiler.analyses.resolution import coarseness
from mdjax._compiler.tracing.models import trace_model
from tests.support import KEY, SIGMAS, finish, keys_of, plain_scan, quietly, start_python

pytestmark = pytest.mark.brief

ONE_BATCH = mdjax.rules.empirical(schedule=mdjax.schedules.geometric(2, first=100), inflation=0)
FLOAT = jax.ShapeDtypeStruct((), np.float32)
slow = pytest.mark.slow


def assert_means_what_scan_means(sample):
    model = mdjax.iid(sample)
    result = mdjax.estimate(model, ONE_BATCH, KEY, eps=1e6)
    with jax.transfer_guard("allow"), jax.disable_jit(False), jax.debug_key_reuse(False):
        draws, _ = plain_scan(model, None, keys_of(KEY, 100, 100, final=True))
    assert result.mean == pytest.approx(draws.mean(), abs=1e-5)


def endless_if_not_taken(key):
    rate = jr.normal(key)

    def grow():
        return lax.while_loop(lambda x: x < 2, lambda x: x + jnp.sign(rate), 0.5)

    return lax.cond(rate > 0, grow, lambda: 0.0)


def raises_if_not_taken(key):
    x = jr.normal(key)
    return lax.cond(x > 0, lambda: jnp.sqrt(eqx.error_if(x, x <= 0, "negative")), lambda: x)


def raises_after_the_last_turn(key):
    def turn(x):
        return eqx.error_if(x, x >= 3, "past the end") + 1

    return lax.while_loop(lambda x: x < 3, turn, 3 * jr.uniform(key))


def with_rbg(key):
    return jr.normal(jr.wrap_key_data(jr.bits(key, (4,)), impl="rbg"), (3,)).sum()


def with_its_own_ref(key):
    total = jax.new_ref(jnp.zeros(2))
    total[0] = jr.normal(key)
    return total[...].sum()


def plain_callback(key):
    return jax.pure_callback(lambda x: np.float32(float(x) ** 2), FLOAT, jr.normal(key))


def ordered_callback(key):
    return io_callback(np.square, FLOAT, jr.normal(key), ordered=True)


@slow
@quietly
@pytest.mark.parametrize(
    "sample",
    [
        endless_if_not_taken,
        raises_if_not_taken,
        raises_after_the_last_turn,
        with_rbg,
        with_its_own_ref,
        plain_callback,
        ordered_callback,
    ],
)
@pytest.mark.on_every_jax
def test_steps_that_vmap_would_change(sample):
    assert_means_what_scan_means(sample)


@slow
@pytest.mark.parametrize("sample", [endless_if_not_taken, raises_if_not_taken, ordered_callback])
def test_and_in_a_sweep_that_reads_or_carries_a_state(sample):
    for step in (
        lambda k, s: (sample(jr.fold_in(k, s)), s),
        lambda k, s: (sample(jr.fold_in(k, s)), s ^ 1),
    ):
        model = mdjax.Model(step, 1)
        swept = mdjax.sweep(model, ONE_BATCH, KEY, eps=1e6, n_seeds=5)
        draws, _ = plain_scan(model, 1, keys_of(jr.fold_in(KEY, 4), 100, 100, final=True))
        assert swept.mean[4, 0, 0] == pytest.approx(draws.mean(), abs=1e-5)


@slow
def test_a_branch_shares_what_it_closes_over():
    matrix = jnp.eye(1000)

    def sample(key):
        z = jr.normal(key, (1000,))
        return lax.cond(z[0] > 0, lambda: (matrix @ z).mean(), lambda: z[1])

    with recorded_programs() as programs:
        mdjax.sweep(mdjax.iid(sample), ONE_BATCH, KEY, eps=1e6, n_seeds=16)
    assert programs["draw"].result().memory_analysis().temp_size_in_bytes < 2**25


SETTINGS = {
    "mesh": lambda: jax.set_mesh(jax.make_mesh((1,), ("x",))),
    "older generator": lambda: jax.threefry_partitionable(False),
    "no jit": jax.disable_jit,
    "no transfers": lambda: jax.transfer_guard("disallow"),
    "nans": lambda: jax.debug_nans(True),
    "infs": lambda: jax.debug_infs(True),
    "leaks": jax.checking_leaks,
    "key reuse": lambda: jax.debug_key_reuse(True),
    "rbg": lambda: jax.default_prng_impl("rbg"),
    "x64": lambda: jax.enable_x64(True),
}


@slow
@quietly
@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.on_every_jax
def test_the_callers_settings(name):
    def sample(key):
        return lax.fori_loop(0, 2, lambda i, x: x + jr.normal(jr.fold_in(key, i), (3,)).sum(), 0.0)

    assert_means_what_scan_means(sample)  # So that a stale kernel would be at hand.
    with SETTINGS[name]():
        assert_means_what_scan_means(sample)


@quietly
@pytest.mark.slow
def test_a_float64_callback_and_saving_after_its_context(tmp_path):
    def sample(key):
        def exp(x):  # A float32 would lose all of the noise.
            return np.exp(np.asarray(x) - 1e10)

        return jax.pure_callback(exp, jax.ShapeDtypeStruct((), "f8"), 1e10 + jr.normal(key))

    with jax.enable_x64(True):
        result = mdjax.estimate(mdjax.iid(sample), mdjax.rules.planned(), KEY, eps=0.2, delta=1e-3)
    result.save(tmp_path / "result")
    assert (
        mdjax.load(tmp_path / "result").mean == result.mean == pytest.approx(np.exp(0.5), abs=0.2)
    )


SHARDED = """
import jax, jax.numpy as jnp, mdjax
from jax.sharding import AxisType, PartitionSpec as P

def run(data, constrain):
    def sample(key):
        z = constrain(jax.random.normal(key, (8,)))
        return jax.lax.fori_loop(0, 2, lambda _, x: x + (z * data).sum(), 0.0)
    call = lambda key: mdjax.estimate(mdjax.iid(sample), mdjax.rules.planned(), key, eps=1.0).mean
    return call(jax.random.key(0)), jax.jit(call)(jax.random.key(0))

expected = run(jnp.arange(8.0), lambda z: z)[0]
kinds = {AxisType.Auto: jax.lax.with_sharding_constraint, AxisType.Explicit: jax.sharding.reshard}
for kind, constrain in kinds.items():
    with jax.set_mesh(jax.make_mesh((2,), ("x",), axis_types=(kind,))):
        means = run(jax.device_put(jnp.arange(8.0), P("x")), lambda z: constrain(z, P("x")))
    assert all(abs(float(mean) - expected) < 1e-4 for mean in means), (kind, means, expected)
"""


@slow
@pytest.mark.on_every_jax
def test_sharded_data_under_a_mesh():
    finish(start_python(SHARDED, devices=2))


def test_a_closed_over_ref_is_refused_with_the_remedy():
    ref = jax.new_ref(1.0)
    with pytest.raises(TypeError, match=r"ref\[\.\.\.\]"):
        trace_model(mdjax.iid(lambda key: ref[...] * jr.normal(key)))


def test_randomness_from_outside_is_refused_wherever_it_hides():
    rng = np.random.default_rng(0)
    nested = jax.jit(lambda x: x + rng.normal())

    def turn(x, _):
        return x + random.random(), None

    def by_callback(key):
        return jr.normal(key) + jax.pure_callback(lambda: np.float32(rng.normal()), FLOAT)

    for model in [
        mdjax.iid(lambda key: jr.normal(key) + rng.normal()),
        mdjax.iid(lambda key: jr.normal(key) + jnp.sum(rng.normal(size=100))),
        mdjax.iid(lambda key: jr.normal(key) + int(rng.integers(2**30))),
        mdjax.iid(lambda key: nested(jr.normal(key))),
        mdjax.iid(lambda key: lax.scan(turn, jr.normal(key), length=2)[0]),
        mdjax.iid(by_callback),
        mdjax.Model(lambda key, x: (x * jr.normal(key), x), 1.0, adapt=lambda x: x * rng.random()),
    ]:
        for _ in range(2):
            with pytest.raises(TypeError, match="frozen when it is compiled"):
                trace_model(model)


@slow
def test_a_callback_with_no_arguments_is_called_for_every_seed():
    rng = np.random.default_rng(0)
    model = mdjax.iid(lambda _: io_callback(lambda: np.float32(rng.normal()), FLOAT))
    means = mdjax.sweep(model, ONE_BATCH, KEY, eps=1e6, n_seeds=8).mean.ravel()
    assert len(set(means)) == 8
    assert abs(means.mean()) < SIGMAS / np.sqrt(800)


def test_a_slow_callback_is_not_called_for_a_whole_chunk():
    calls = []
    model = mdjax.iid(
        lambda key: jax.pure_callback(lambda x: calls.append(0) or x, FLOAT, jr.normal(key))
    )
    result = mdjax.estimate(model, mdjax.rules.planned(min_samples=16), KEY, eps=0.5)
    assert len(calls) == result.n_samples


def test_a_new_array_in_a_jit_in_a_scan_compiles_nothing(compilations):
    def run(value):
        for data in (jnp.asarray(value), jnp.full(3, value)):
            shifted = jax.jit(lambda x, data=data: x + data.sum())
            model = mdjax.iid(
                lambda key, f=shifted: lax.fori_loop(0, 2, lambda _, x: f(x), jr.normal(key))
            )
            mean = mdjax.estimate(model, ONE_BATCH, KEY, eps=1e6).mean
        return mean

    first = run(np.float32(1))
    compilations.clear()
    assert run(np.float32(2)) == pytest.approx(first + 6, abs=1e-4)
    assert not compilations


TIMES = np.linspace(0, 1, 3)


def path(key):
    return lax.scan(lambda x, z: (x + z, x), 1.0, jr.normal(key, (3,)))[1]


@pytest.mark.parametrize(
    ("sample", "constant"),
    [
        (lambda k: {"a": jr.normal(k), "b": 0.0}, [0, 1]),
        (lambda k: jnp.exp(-jr.exponential(k) * TIMES), [1, 0, 0]),
        (lambda k: jnp.exp(-jnp.linspace(0, 1, 3) / jr.exponential(k)), [1, 0, 0]),
        (lambda k: jr.uniform(k) ** TIMES, [1, 0, 0]),
        (
            lambda k: (jnp.sqrt(TIMES)[:, None] * jr.normal(k, (2,)) * jr.normal(k)).sum(1),
            [1, 0, 0],
        ),
        (lambda k: jnp.cumsum(jnp.append(0.0, jr.normal(k, (2,)))), [1, 0, 0]),
        (lambda k: jr.normal(k, (3,)).at[1].set(2.0), [0, 1, 0]),
        (lambda k: jnp.where(TIMES > 0.7, 1.0, jr.normal(k)), [0, 0, 1]),
        (path, [1, 0, 0]),
        (lambda k: jr.normal(k) > 9 + TIMES, [0, 0, 0]),
        (lambda k: jnp.where(jr.normal(k) > 9, 1.0, TIMES), [0, 0, 0]),
        (lambda k: jnp.asarray(TIMES)[jr.randint(k, (2,), 0, 3)], [0, 0]),
        (lambda k: jnp.zeros(3).at[jr.randint(k, (), 0, 3)].set(1.0), [0, 0, 0]),
        (lambda k: jr.normal(k) / TIMES, [0, 0, 0]),
    ],
)
def test_which_components_are_proved_constant(sample, constant):
    model = trace_model(mdjax.iid(sample))
    mask = jax.jit(lambda numbers: constant_components(model.code.step, numbers))
    np.testing.assert_array_equal(mask(model.parameters.step), constant)


@slow
def test_a_constant_component_costs_nothing_and_is_named():
    def run(sample, rule=None):
        with pytest.warns(mdjax.DiagnosticWarning, match=r"no_variance in component b:"):
            model = mdjax.iid(lambda key: {"a": jr.normal(key), "b": sample(key)})
            return mdjax.estimate(model, rule or mdjax.rules.planned(), KEY, eps=0.05).n_samples

    def never(key):
        return jr.normal(key) > 1e9

    assert run(lambda _: 0.0) < 5000
    assert run(never, mdjax.rules.planned(min_samples=1024)) < 5000
    assert run(never) > 1e5 * np.log(2 / 0.05)


@pytest.mark.parametrize(
    ("sample", "is_coarse"),
    [
        (lambda k: jr.bernoulli(k, 1e-9), True),
        (lambda k: jr.bernoulli(k, np.array([0.5, 1e-6])), True),
        (lambda k: 1e-8 > jr.uniform(k, (4,)), True),  # noqa: SIM300
        (lambda k: jr.normal(k) > 6, True),
        (lambda k: jr.exponential(k) > 18, True),
        (lambda k: lax.scan(lambda _, k: (0, jr.bernoulli(k, 1e-9)), 0, jr.split(k))[1], True),
        (lambda k: jr.normal(k, dtype=jnp.float16), True),
        (lambda k: jr.bernoulli(k, 1e-9, mode="high"), False),
        (lambda k: jr.bernoulli(k, 1e-4), False),
        (lambda k: jr.bernoulli(k, 2.0**-20), False),
        (lambda k: jr.bernoulli(k, np.array([0.0, 1.0])), False),
        (lambda k: jr.uniform(k) > 0, False),
        (lambda k: jr.uniform(k) < jnp.array([1e-9, 0.5])[1], False),
        (lambda k: jr.uniform(k) < jnp.array([0.5, 1e-9])[1], True),
        (lambda k: jnp.abs(jr.normal(k) * 2j + jnp.exp(1j)) > 3, False),
        (lambda k: abs(jr.normal(k)) > 3, False),
        (lambda k: jr.normal(k) < 100, False),
        (lambda k: jr.poisson(k, 3.0) + jr.laplace(k) + jr.binomial(k, 9, 0.1), False),
        (lambda k: jr.uniform(k).astype(jnp.bfloat16), False),
    ],
)
def test_where_the_trace_shows_too_few_bits(sample, is_coarse):
    model = trace_model(mdjax.iid(sample))
    assert bool(coarseness(model.code.step, model.parameters.step)) == is_coarse


@slow
def test_too_few_bits_warn_only_if_they_matter():
    model = mdjax.iid(lambda key: jr.uniform(key, dtype=jnp.bfloat16))
    for eps, expectation in [
        (1e-3, pytest.warns(mdjax.DiagnosticWarning, match="Draw them in float32")),
        (0.1, contextlib.nullcontext()),
    ]:
        with expectation:
            mdjax.estimate(model, mdjax.rules.planned(), KEY, eps=eps)
    with warnings.catch_warnings(record=True, action="always") as caught:
        mdjax.estimate(mdjax.iid(lambda k: jr.bernoulli(k, 1e-9)), ONE_BATCH, KEY, eps=1.0)
    assert 'mode="high"' in str(caught[0].message)
    assert caught[0].filename == __file__
