"""Everything compiles for a GPU, through ptxas, within the memory that the docs allow.

`make test-cuda` runs these. They fail without the CUDA plugin, and are never skipped.
"""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mdjax
from experiments.gpu import cases, compiling, counting
from experiments.gpu.kernels import Body
from experiments.gpu.targets import absent_gpus
from experiments.speed import selection as speed
from mdjax._base import reductions
from mdjax._base.trees import byte_size, float_dtype
from tests.support import KEY, further, usual_and_further

pytestmark = pytest.mark.filterwarnings("ignore::mdjax.DiagnosticWarning")
on_every_jax = pytest.mark.on_every_jax

CALLS = cases.STUDY | cases.CALLS
MODES = {"eager": compiling.eager_call, "traced": compiling.traced_call}
BUDGET = 2**27  # The most elements in a chunk or in the running seeds (docs/measurements/speed.md).


def assert_fits(programs, limit):
    assert programs
    for name, program in programs.items():
        plan = program.memory_analysis()
        size = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
        size -= plan.alias_size_in_bytes
        print(f"{name}: {size / 2**20:,.0f} MiB, {size / limit:.0%} of its limit")
        assert 0 < size <= limit, name


def check(name, mode, gpu="A100", count=1):
    programs = MODES[mode](CALLS[name], absent_gpus(gpu, count))
    assert mode == "traced" or {"draw", "decide"} <= programs.keys()
    assert_fits(programs, (2 if mode == "traced" else 1) * BUDGET * float_dtype().itemsize)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.one_in(2)
def test_an_eager_call(name):
    check(name, "eager")


@pytest.mark.parametrize(
    "name", ["ARCH, empirical", further("MCMC"), further("Sobol'"), "quantile"]
)
@pytest.mark.one_in(2)
def test_a_traced_call(name):
    check(name, "traced")


@pytest.mark.parametrize("name", usual_and_further(cases.STUDY, "ARCH, empirical"))
def test_the_full_study_for_an_h100(name):
    check(name, "eager", "H100")


@on_every_jax
@pytest.mark.parametrize("name", [further("higher moments"), "ratio"])
def test_float64(name):
    with jax.enable_x64():
        check(name, "eager")


@pytest.mark.parametrize(
    "name", [pytest.param("ARCH, conditional", marks=on_every_jax), further("known variance")]
)
def test_four_devices_share_a_call(name):
    check(name, "eager", count=4)


def test_the_cases_hold_every_rule_model_and_statistic():
    source = inspect.getsource(cases) + inspect.getsource(cases.paper)
    for module in (mdjax.rules, mdjax.models, mdjax.statistics):
        assert [name for name in module.__all__ if f"{name}(" not in source] == []


@pytest.mark.parametrize(
    "name", [further("ARCH, 16,384 chains"), pytest.param("the paper's sweep", marks=on_every_jax)]
)
def test_a_scalar_recurrence_takes_under_a_kernel_for_four_steps(name):
    *_, step = counting.kernels(counting.CALLS[name], absent_gpus("A100"))
    assert 0 < step < 1 / 4


@pytest.mark.parametrize(("name", "most"), [("call option", 33), ("quantile", 70)])
def test_a_turn_takes_no_more_kernels_than_the_docs_say(name, most):
    """Each limit allows a tenth more than the documented count."""
    turn, *_ = counting.kernels(counting.CALLS[name], absent_gpus("A100"))
    assert most / 2 < turn <= most


def test_a_selection():
    def call(key):
        mdjax.select.best(speed.cost, speed.policies(10_000), key, eps=0.1, minimize=True)

    programs = compiling.eager_call(call, absent_gpus("A100"))
    assert_fits(programs, BUDGET * float_dtype().itemsize)


def test_a_posterior_has_many_chains():
    def call(key):
        mdjax.mcmc.sample_density(lambda x: -(x**2).sum(), np.zeros(200), key)

    programs = compiling.eager_call(call, absent_gpus("A100"))
    assert_fits(programs, BUDGET * float_dtype().itemsize)
    assert programs["evaluate"].out_info.position.shape == (64, 200)


def test_a_running_sum_is_no_loop():
    programs = compiling.eager_call(CALLS["shortfall"], absent_gpus("A100"))
    assert len(Body.of(programs["draw"]).nest()) == 1  # The only loop is over chunks.


def test_no_draw_of_an_uneven_loop_waits_for_millions():
    draw = compiling.eager_call(CALLS["uneven loop"], absent_gpus("A100"))["draw"]
    chunks, _, turns = Body.of(draw).branches[0][0].nest()  # This branch has the largest chunk.
    assert chunks.widest() > 10**6 > turns.widest() > 10**5


WEIGHTS = byte_size(cases.network())


def test_fit():
    # Weights, adam's moments and both rules' state are 10 copies: in, out, and once more between.
    programs = compiling.eager_fit(cases.fit, absent_gpus("A100"))
    assert_fits(programs, 3 * 10 * WEIGHTS + 2 * WEIGHTS)


@pytest.mark.exhaustive
def test_fit_under_jit_and_vmap():
    keys = jax.random.split(KEY, 8)
    run = jax.vmap(lambda key, params: cases.fit(key, params).params, (0, None))
    program = compiling.jitted(run, absent_gpus("A100"), keys, cases.network())
    assert_fits({"loop": program}, len(keys) * 4 * 10 * WEIGHTS)


@pytest.mark.parametrize(
    ("tolerance", "copies", "gpu"),
    [pytest.param({"loss_tol": 0.01}, 3, "H100", marks=on_every_jax), ({"eps": 0.01}, 3, "A100")],
)
def test_the_wrapper_in_a_step_of_ones_own(tolerance, copies, gpu):
    tx, params = mdjax.optim.stop_when_converged(optax.adam(1e-3), **tolerance), cases.network()
    step, state = functools.partial(cases.training_step, tx), jax.eval_shape(tx.init, params)
    program = compiling.jitted(step, absent_gpus(gpu), params, state, KEY, donate_argnums=(0, 1))
    assert_fits({"step": program}, 2 * (3 + copies) * WEIGHTS)
    # An ordinary step reads back the flag of one loop, which it does not enter.
    body = Body.of(program)
    assert (len(body.loops), len(body.branches)) == (1, 0)


@on_every_jax
def test_the_compiler_refuses_what_a_gpu_could_not_launch():
    """Lowering accepts this. If compiling did too, the tests above would prove little."""

    def sums(reduce):
        def run(x):
            return reduce([x**power for power in range(1, 17)], ["sum"] * 16, (0,))

        rows = jax.ShapeDtypeStruct((256, 2**14), jnp.float32)
        return compiling.jitted(run, absent_gpus("A100"), rows)

    sums(reductions.reduce_each)
    with pytest.raises(jax.errors.JaxRuntimeError, match="shared"):
        sums(reductions.together)
