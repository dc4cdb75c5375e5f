"""However a step is split up and chunked, it draws what a plain `lax.scan` draws."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr

import mdjax
from experiments.compiler.steps import random_step
from mdjax._compiler import tiling
from mdjax._compiler.tracing.models import trace_model
from tests.support import KEY, gaussian_arch, keys_of, plain_scan, quietly

pytestmark = pytest.mark.brief

DATA = np.linspace(-1, 1, 1000, dtype=np.float32)
ONE_BATCH = mdjax.rules.empirical(schedule=mdjax.schedules.geometric(2, first=301), inflation=0)


def two_keys(key, state):
    a, b = jr.split(key)
    x = jnp.tanh(state["x"]) * jr.normal(a) + jr.uniform(b)
    return x, {"x": x, "n": state["n"] + 1}


def branching(key, x):
    x = lax.cond(x > 0, lambda: jr.normal(key), lambda: 2 * jr.laplace(key))
    return x, x


def key_in_state(key, kept):
    kept, use = jr.split(kept)
    return jr.normal(use) * jr.normal(key), kept


def rejection(key, x):
    def again(carry):
        key, use = jr.split(carry[0])
        return key, jr.normal(use)

    _, y = lax.while_loop(lambda c: jnp.abs(c[1]) > 1 + jnp.abs(x), again, (key, jnp.inf))
    return y, y


def sums_and_constants(key, state):
    x = state["scale"] @ jr.normal(key, (2,))
    return x, state | {"total": 1.0 + state["total"] - x * jnp.arange(3.0)}


def read_sum(key, total):
    x = jr.normal(key) * jnp.cos(total / 100)
    return x, total + x


def inner_scan(key, _):
    path = lax.scan(lambda s, k: (s * jnp.exp(0.1 * jr.normal(k)), s), 1.0, jr.split(key, 5))[1]
    return jax.nn.relu(path.mean() - 1), None


def ring_buffer(key, state):
    buffer, i = state
    x = jr.normal(key) * (1 + 0.1 * jnp.tanh(buffer.sum()))
    return x, (buffer.at[i].set(x), (i + 1) % 4)


def histograms(key, state):
    """One has places out of range, and the other repeats them."""
    x, places = jr.normal(key), jr.randint(key, (3,), 0, 2)
    counts, rows = (
        state[0].at[jnp.int32(2 * x + 2)].add(1),
        state[1].at[places].add(x * DATA[None, :2]),
    )
    return x, (counts, rows, state[2] + x)


HISTOGRAMS = np.ones(4, "i4"), np.zeros((2, 2), "f4"), 0.0


def counter(key, n):
    return jr.normal(key) + jnp.cos(n * 1.0), n + 3


def entry(name, step, init, *, slow=False):
    return pytest.param(mdjax.Model(step, init), id=name, marks=[pytest.mark.slow] * slow)


STEPS = [
    entry("arch", gaussian_arch().step, 0.0),
    entry("two keys", two_keys, {"x": 0.0, "n": 0}),
    entry("cond", branching, 0.0),
    entry("key in state", key_in_state, jr.key(5)),
    entry("rejection", rejection, 0.0),
    entry("sums", sums_and_constants, {"scale": np.ones(2, "f4"), "total": np.zeros(3, "f4")}),
    entry("histograms", histograms, HISTOGRAMS),
    entry("counter", counter, 5),
    entry("poisson", lambda key, x: (jr.poisson(key, 3.0 + x), jr.uniform(key)), 0.0, slow=True),
    entry("legacy key in state", key_in_state, jr.PRNGKey(5), slow=True),
    entry("nested jit", jax.jit(gaussian_arch().step), 0.0, slow=True),
    entry("sum that is read", read_sum, 0.0, slow=True),
    entry("inner scan", inner_scan, None, slow=True),
    entry("ring buffer", ring_buffer, (np.zeros(4, "f4"), 0), slow=True),
    entry("swap", lambda key, s: (s[0] * jr.normal(key), s[::-1]), (1.0, 2.0), slow=True),
    entry("lag", lambda key, x: (x, jr.normal(key)), 0.0, slow=True),
    entry("data", lambda k, s: (jnp.asarray(DATA)[jr.randint(k, (), 0, 1000)], s), (), slow=True),
    entry("wide", lambda key, s: (jr.normal(key, (252, 100)).mean(0).max(), s), (), slow=True),
    *(
        entry(f"random {seed}", random_step(seed, recurrent=seed % 2), 0.0, slow=True)
        for seed in range(100, 110)
    ),
]


@quietly
@pytest.mark.parametrize("model", STEPS)
def test_engine_equals_a_plain_scan(model):
    result = mdjax.estimate(model, ONE_BATCH, KEY, eps=1e6)
    main, _ = plain_scan(model, model.init, keys_of(KEY, 0, 301))
    final, state = plain_scan(model, model.init, keys_of(KEY, 301, 301, final=True))
    assert result.batch_mean == pytest.approx(main.mean(), abs=1e-5)
    assert result.history.empirical_variance[0] == pytest.approx(main.var(ddof=1), rel=1e-4)
    assert result.mean == pytest.approx(final.mean(), abs=1e-5)
    for ours, theirs in zip(jax.tree.leaves(result.state), jax.tree.leaves(state), strict=True):
        if jax.dtypes.issubdtype(ours.dtype, jax.dtypes.prng_key):
            assert ours == theirs
        else:
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


def stages_of(step, init):
    program = trace_model(mdjax.Model(step, init)).code.step
    return mdjax._compiler.stages.stages_of(program, conditional=False, partitionable=True)


def test_only_the_recurrence_is_serial():
    names = {op.name for op in stages_of(gaussian_arch().step, 0.0).serial}
    assert "sqrt" in names
    assert not names & {"hash", "erf_inv"}
    sums = stages_of(sums_and_constants, {"scale": np.ones(2), "total": np.zeros(3)})
    assert sums.independent
    assert sums.summed == (1,)
    assert stages_of(read_sum, 0.0).carried == (0,)
    assert stages_of(histograms, HISTOGRAMS).independent
    assert not stages_of(counter, 5).serial


@quietly
@pytest.mark.slow
def test_each_chain_keeps_its_own_histograms_and_counter():
    def step(key, state):
        (x, tables), (y, n) = histograms(key, state[0]), counter(key, state[1])
        return x + y, (tables, n)

    model = mdjax.Model(step, (HISTOGRAMS, 5))
    result = mdjax.estimate(model, ONE_BATCH, KEY, eps=1e6, chains=7)
    for chain in range(7):
        _, state = plain_scan(model, model.init, keys_of(KEY, 301, 301, final=True)[chain::7])
        for ours, theirs in zip(jax.tree.leaves(result.state), jax.tree.leaves(state), strict=True):
            np.testing.assert_allclose(ours[chain], theirs, atol=1e-4)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_chunks_shrink_for_large_noise_and_state(platform):
    def choose(step, init):
        options = {"seeds": 10**5, "chains": 1, "workers": 1, "platform": platform, "traced": False}
        return tiling.choose_tiling(
            stages_of(step, init), state_size=3 * np.size(init) or 1, **options
        )

    budget = {"cpu": 2**23, "gpu": 2**27}[platform]  # elements: docs/measurements/speed.md
    wide = choose(lambda key, s: (jr.normal(key, (252, 100)).sum(), s), ())
    assert wide.seeds * wide.chunk * 252 * 100 <= budget
    deep = choose(lambda key, x: (x[0], x * jr.normal(key)), np.zeros(10**6, "f4"))
    assert deep.seeds * 10**6 <= budget
    small = choose(gaussian_arch().step, 0.0)
    assert small.seeds * small.chunk >= budget // 2**10


SAMPLERS = {
    "ball": (3,),
    "bernoulli": (),
    "beta": (2.0, 3.0),
    "binomial": (20.0, 0.3),
    "bits": (),
    "categorical": (np.zeros(3),),
    "cauchy": (),
    "chisquare": (3.0,),
    "choice": (5,),
    "dirichlet": (np.ones(3),),
    "double_sided_maxwell": (0.0, 1.0),
    "exponential": (),
    "f": (3.0, 4.0),
    "gamma": (2.0,),
    "generalized_normal": (1.5,),
    "geometric": (0.3,),
    "gumbel": (),
    "laplace": (),
    "loggamma": (2.0,),
    "logistic": (),
    "lognormal": (),
    "maxwell": (),
    "multinomial": (10.0, np.ones(3) / 3),
    "multivariate_normal": (np.zeros(2), np.eye(2)),
    "normal": (),
    "orthogonal": (2,),
    "pareto": (3.0,),
    "permutation": (4,),
    "poisson": (3.0,),
    "rademacher": (),
    "randint": ((), 0, 10),
    "rayleigh": (1.0,),
    "t": (5.0,),
    "triangular": (0.0, 0.3, 1.0),
    "truncated_normal": (-1.0, 2.0),
    "uniform": (),
    "wald": (1.0,),
    "weibull_min": (1.0, 2.0),
}


def test_the_table_of_samplers_is_complete():
    takes_a_key = {
        name
        for name, function in inspect.getmembers(jr, inspect.isfunction)
        if list(inspect.signature(function).parameters)[:1] == ["key"]
    }
    assert takes_a_key - {"clone", "fold_in", "split"} <= SAMPLERS.keys()


def cuda_loops(function):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(KEY).mlir_module()
    bodies = dict(re.findall(r"func\.func \w+ @(\S+?)\((.*?)^  }", text, re.DOTALL | re.MULTILINE))

    def loops(name):
        calls = re.findall(r"\bcall @(\S+?)\(", bodies[name])
        return bodies[name].count("stablehlo.while") + sum(map(loops, calls))

    return loops("main")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name != "gamma"))
        for name in "ball beta binomial dirichlet gamma multinomial permutation poisson t".split()
    ],
)
@pytest.mark.on_every_jax
def test_no_sampler_adds_more_loops_for_cuda_than_it_has_in_plain_jax(name):
    def in_mdjax(sample):
        return cuda_loops(lambda key: mdjax.estimate(mdjax.iid(sample), ONE_BATCH, key, eps=1).mean)

    def sample(key):
        return 1.0 * getattr(jr, name)(key, *SAMPLERS[name])

    plain = cuda_loops(lambda key: jax.vmap(sample)(jr.split(key, 64)))
    assert in_mdjax(sample) - in_mdjax(jr.uniform) <= plain


@quietly
@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.on_every_jax
def test_every_jax_sampler_works_in_a_step(name):
    model = mdjax.iid(lambda key: jnp.arcsinh(1.0 * getattr(jr, name)(key, *SAMPLERS[name])))
    final, _ = plain_scan(model, None, keys_of(KEY, 301, 301, final=True))
    result = mdjax.estimate(model, ONE_BATCH, KEY, eps=1e6)
    np.testing.assert_allclose(result.mean, final.mean(0), rtol=1e-4, atol=1e-5)


def test_a_loop_that_equinox_steers_skips_no_draws():
    """It turns for every draw of a chunk, however few a batch wants."""
    from equinox.internal import while_loop

    def skips(loop):
        def step(key, state):
            return loop(lambda x: x < 3, lambda x: x + jr.uniform(key) + 0.1, jnp.zeros(())), state

        return stages_of(step, ()).skips_unwanted_draws

    assert skips(jax.lax.while_loop)
    assert not skips(lambda *a: while_loop(*a, max_steps=64, kind="lax"))
