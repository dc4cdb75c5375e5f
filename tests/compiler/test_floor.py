"""What the compiler does not understand, or fails on, runs as written."""

import dataclasses
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr

import mdjax
from experiments.compiler import awkward, comparing
from mdjax import rules
from mdjax._calls.doubts import warnings_of
from mdjax._compiler import copies, limits, options, passes
from mdjax._compiler.builder import Builder, trace
from mdjax._compiler.faults import CompilerFault
from mdjax._compiler.passes import gammas, generator
from mdjax._compiler.program import walk
from mdjax._compiler.tracing.models import trace_model
from mdjax._compiler.vectors import draws_last
from mdjax._run import machine
from tests.support import KEY, assert_same, finish, gaussian_arch, quietly, start_python

pytestmark = pytest.mark.brief

slow = pytest.mark.slow


def plain(key, x):
    return x + jr.normal(key)


def estimate(model, **options):
    return mdjax.estimate(model, rules.planned(), KEY, **{"eps": 0.05} | options)


@slow
@pytest.mark.parametrize("name", awkward.TERMS)
@pytest.mark.on_every_jax
def test_an_awkward_step_draws_what_scan_draws(name):
    comparing.check(awkward.model_of(awkward.TERMS[name]))


@slow
@pytest.mark.parametrize("name", ["a primitive of one's own", "the bit generator"])
def test_and_on_chains_that_each_read_a_state(name):
    comparing.check(awkward.model_of(awkward.TERMS[name], "read only"), chains=3)


@slow
@pytest.mark.parametrize(
    "state", ["at[:].add", "an empty sum", "a large sum", "large rows", "a large scatter"]
)
@pytest.mark.one_in(2)
def test_an_awkward_state_is_right_and_within_the_memory_budget(state):
    comparing.check(awkward.model_of(plain, state))


@pytest.mark.parametrize("adaptation", ["loops", pytest.param("raises", marks=slow)])
def test_adapt_runs_only_after_a_batch(adaptation):
    comparing.check(awkward.model_of(plain, "none", adaptation))


@slow
@quietly
def test_adapt_never_sees_a_chain_or_a_seed_that_has_not_drawn():
    model, rule = awkward.model_of(plain, "none", "loops"), rules.empirical()
    swept = mdjax.sweep(model, rule, KEY, eps=0.2, n_seeds=3, chains=3)  # Vector 1 is one draw.
    traced = jax.jit(lambda key: mdjax.estimate(model, rule, key, eps=0.2, chains=3))
    assert_same(traced(jr.fold_in(KEY, 2)), swept[2, 0, 0], rtol=1e-3)


@slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.one_in(2)
def test_a_random_model(seed):
    comparing.check(*comparing.random_model(seed)[:2])


@slow
@pytest.mark.on_every_jax
def test_closed_over_arrays_as_literals():
    code = (
        "import os; os.environ['JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS'] = 'True'\n"
        "from experiments.compiler import awkward as a, comparing\n"
        "power, key = a.TERMS['closed-over powers'], a.TERMS['a closed-over key']\n"
        "comparing.check(a.model_of(lambda k, x: power(k, x) + key(k, x)))\n"
        "print('same')"
    )
    assert finish(start_python(code)) == "same\n"


@quietly
def test_as_written_is_the_same_run_and_continues_a_rewritten_one():
    def sample(key):
        return jr.normal(key) * jnp.array([0.0, 1.0])

    model = mdjax.iid(sample, rewrite=False)
    assert [op.name for op in trace_model(model).code.step.operations] == ["as_written"]
    resumed = estimate(model, resume=estimate(mdjax.iid(sample), eps=0.1))
    assert_same(resumed, estimate(mdjax.iid(sample)), rtol=1e-4)
    assert resumed.n_samples < 10**4  # It knows the constant component.
    with pytest.raises(TypeError, match="rewrite must be True or False"):
        mdjax.iid(sample, rewrite="no")


def broken(*_, **__):
    raise IndexError("broken on purpose")


@pytest.mark.parametrize(
    ("place", "name", "jit"),
    [
        (passes, "protect_wide_callbacks", False),
        pytest.param(Builder, "read", False, marks=slow),
        pytest.param(draws_last, "apply", False, marks=slow),
        pytest.param(passes, "protect_wide_callbacks", True, marks=slow),
    ],
)
def test_a_step_on_which_a_pass_fails_runs_with_one_warning(place, name, jit, monkeypatch):
    def step(key, x):  # Its code is new, so that nothing is remembered of it.
        draw, x = gaussian_arch().step(key, x)
        return draw + 0 * jnp.zeros(len(name) + 30 * jit).sum(), x

    def run(key):
        return mdjax.estimate(mdjax.Model(step, 0.0), rules.planned(), key, eps=0.05)

    expected = estimate(gaussian_arch())
    apply = draws_last.apply

    # Joining a key's words is all that a step as written needs of `draws_last`.
    def fault(op, *arguments):
        return (broken if op.name == "hash" else apply)(op, *arguments)

    monkeypatch.setattr(place, name, fault if place is draws_last else broken)
    with pytest.warns(mdjax.DiagnosticWarning, match="on purpose.*rewrite=False") as caught:
        result = (jax.jit(run) if jit else run)(KEY)
    assert len(caught) == 1
    assert_same(result, expected, rtol=1e-4)


@slow
def test_a_statistic_or_a_rule_that_cannot_be_read_runs_as_written(monkeypatch):
    def width(memory, batch, delta):
        return jnp.cbrt(batch.std**3) / jnp.sqrt(batch.n * delta)

    def both():
        model = mdjax.iid(jr.uniform)
        return (
            mdjax.estimate(model, rules.custom(width), KEY, eps=0.05),
            mdjax.estimate(model, rules.planned(), KEY, eps=0.01, statistic=jnp.cbrt),
        )

    expected, is_understood = both(), limits.is_understood
    monkeypatch.setattr(
        limits, "is_understood", lambda *op: broken() if op[0] == "cbrt" else is_understood(*op)
    )
    for result, usual in zip(both(), expected, strict=True):
        assert_same(result, usual, rtol=1e-4)


def test_a_default_device_is_heeded_beside_an_accelerator(monkeypatch):
    def lowered():
        def run(key):
            return mdjax.estimate(gaussian_arch(), rules.planned(), key, eps=0.05).mean

        return jax.jit(run).lower(KEY).as_text()

    on_a_cpu = lowered()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert lowered() != on_a_cpu
    for device in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(device):
            assert lowered() == on_a_cpu


def test_a_parameter_that_no_pass_knows_keeps_its_operation_as_it_is(monkeypatch):
    def names():
        program = passes.optimise(trace(lambda k: [jr.uniform(k)], KEY)[0], partitionable=True)
        return {name for name, _ in walk(program.operations)}

    assert "hash" in names()
    monkeypatch.setitem(limits._ALLOWED, "random_bits", frozenset(["shape"]))
    assert "hash" not in names() and "random_bits*" in names()


def test_the_parameters_of_this_jax_are_all_known():
    def sample(key):
        z = jr.normal(jr.clone(jr.fold_in(jr.split(key)[0], 1)), (2, 3)).T + jr.gamma(key, 2.0)
        z += jr.poisson(key, 2.0)
        z = lax.while_loop(lambda z: z.max() < 3, lambda z: z + 1, z.reshape(6).at[1].add(1))
        z = lax.cond((z > 0).any() & (z > 0).all(), jnp.cumsum, jnp.cumprod, lax.cummax(z))
        return lax.scan(lambda a, b: (a + b, a), z.min() + z.prod(), lax.cummin(z))[1].sum()

    found = limits.equations(jax.make_jaxpr(sample)(KEY).jaxpr)
    assert [
        e.primitive for e in found if not limits.is_understood(e.primitive.name, e.params)
    ] == []


def test_our_copies_of_jaxs_samplers_are_checked(monkeypatch):
    monkeypatch.setattr(copies, "_GENERATOR_IS_KNOWN", ())
    model = trace_model(mdjax.iid(lambda key: jr.gamma(key, 2.0) + jr.loggamma(key, 2.0)))
    assert [check.result() for check in copies.begin(model.code)] == [None] * 3
    variate, bits = gammas._variate, generator._GENERATOR["random_bits"]
    monkeypatch.setattr(gammas, "_variate", lambda *a, **k: 1.01 * variate(*a, **k))
    with pytest.raises(CompilerFault, match="gamma of JAX"):
        copies._compare(copies._gamma, None)

    monkeypatch.setitem(generator._GENERATOR, "random_bits", lambda *a, **k: [~bits(*a, **k)[0]])
    monkeypatch.setattr(copies, "_begin", copies._begin.__wrapped__)
    model = mdjax.iid(lambda key: jr.uniform(key, (11,))[10])
    with pytest.warns(mdjax.DiagnosticWarning, match="generator of JAX"):
        result = estimate(model)
    assert_same(result, estimate(dataclasses.replace(model, rewrite=False)))


@slow
def test_a_fence_that_xla_cannot_emit_costs_only_speed():
    def flip(key, on):
        on ^= jr.uniform(key) < jnp.where(on, 0.3, 0.1)
        return on, on

    result = mdjax.estimate(
        mdjax.Model(flip, False), rules.steady_state(), KEY, eps=0.01, delta=1e-4
    )
    assert result.mean == pytest.approx(0.25, abs=0.01)


def test_an_unknown_option_of_xla_costs_only_speed(monkeypatch):
    known = machine.compiler_options
    monkeypatch.setattr(machine, "compiler_options", lambda *a: known(*a) | {"xla_no_such": 1})
    assert estimate(
        mdjax.iid(lambda key: jr.uniform(key, (13,))[0]), eps=0.01, delta=1e-4
    ).mean == (pytest.approx(0.5, abs=0.01))
    assert not options._is_known("xla_no_such", 1)
    assert all(options._is_known(*pair) for pair in known("cpu", machine.Effort.QUICK).items())


@pytest.mark.parametrize(
    "sample",
    [
        lambda key: jr.t(key, -4.0),
        pytest.param(lambda key: jr.gamma(key, -1.0), marks=slow),
        lambda key: mdjax.random.student_t(key, -4.0 + 0 * jr.uniform(key)),
    ],
)
def test_an_invalid_argument_gives_nan_as_in_jax(sample):
    assert estimate(mdjax.iid(sample), throw=False).status == mdjax.Status.NON_FINITE


def test_randomness_with_no_key_is_refused():
    model = mdjax.iid(lambda key: lax.map(lambda _: lax.rng_uniform(0.0, 1.0, ()), jnp.ones(2)))
    with pytest.raises(TypeError, match=r"rng_uniform.*jax\.random\.uniform"):
        trace_model(model)


def test_a_choice_among_few_values_does_not_pass_by_chance():
    class Holder:
        def __init__(self):
            self.rng = np.random.default_rng(0)

        def sample(self, key):
            return jr.normal(key) + float(self.rng.random() < 1e-6)

    rng = np.random.default_rng(0)
    random.seed(0), np.random.seed(0)
    trace_model(mdjax.iid(lambda key: jr.normal(key) + 1.0))  # It has the fingerprint of some.
    for sample in [
        lambda key: jr.normal(key) + float(rng.integers(2)),
        lambda key: jr.normal(key) + float(np.random.randint(2)),
        lambda key: jr.normal(key) + float(random.random() < 0.5),
        lambda key: jr.normal(key) + 2.0 + np.random.default_rng().integers(2),
        Holder().sample,
    ]:
        for _ in range(6):
            with pytest.raises(TypeError, match="frozen when it is compiled"):
                trace_model(mdjax.iid(sample))


def test_a_generator_that_is_seeded_in_the_step_or_not_used_by_it_is_no_fault():
    rng = np.random.default_rng(0)
    for sample in [
        lambda key: jr.normal(key) + np.random.default_rng(3).normal(),
        lambda key: jr.normal(key) + (rng is None),
    ]:
        assert trace_model(mdjax.iid(sample)).code.rewrite


def test_a_key_in_the_state_that_is_only_replaced_raises_no_warning():
    def step(key, state):
        kept, use = jr.split(key)
        return jr.normal(use) + state[1] * 0, (kept, state[1] + 1)

    def doubts(model):
        return warnings_of(trace_model(model), chains=8, needs_law=False)

    advanced = mdjax.Model(lambda key, s: (jr.normal(key) + jr.normal(s), jr.split(s)[0]), KEY)
    assert doubts(advanced) and not doubts(mdjax.Model(step, (KEY, 0.0)))
