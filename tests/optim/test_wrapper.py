"""stop_when_converged in the loops and among the tools that people use."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from flax.training.train_state import TrainState

from mdjax import optim
from mdjax.optim import Status
from tests.support import ROOT

EPS = 0.1
START = np.full(3, 2.0, np.float32)
NOISE = np.random.default_rng(0).standard_normal((9000, 3)).astype(np.float32) / 3
FROZEN = ROOT / "tests" / "data" / "optim_state_v1.msgpack"
slow_case = functools.partial(pytest.param, marks=pytest.mark.slow)


def wrap(optimizer, **settings):
    return optim.stop_when_converged(optimizer, **{"eps": EPS} | settings)


def train(tx, params=START, noise=NOISE, state=None, gradient=lambda p: p, shift=0.0):
    """Minimise |params|²/2. Return the final parameters and state, the path and its statuses."""

    def step(carry, noise):
        params, state = carry
        grads = (gradient(params) + noise).astype(params.dtype)
        updates, new_state = tx.update(grads, state, params, value=noise[0] + shift)
        return (optax.apply_updates(params, updates), new_state), (params, optim.report(state))

    state = tx.init(params) if state is None else state
    (params, state), (path, reports) = jax.lax.scan(step, (params, state), noise)
    return params, state, path, reports.status


def assert_same(left, right):
    jax.tree.map(np.testing.assert_array_equal, left, right)


@pytest.mark.parametrize(
    "tx",
    [
        pytest.param(wrap(optax.adam(0.03)), id="adam"),
        pytest.param(
            optax.chain(optax.identity(), wrap(optax.sgd(0.02, momentum=0.9))), id="in chain"
        ),
        pytest.param(optax.MultiSteps(wrap(optax.sgd(0.1)), 3), id="in MultiSteps"),
        slow_case(wrap(optax.MultiSteps(optax.sgd(0.1), 3)), id="around MultiSteps"),
        slow_case(wrap(optax.polyak_sgd(0.1, f_min=-5.0)), id="extra arguments"),
        slow_case(wrap(optax.chain(optax.clip_by_global_norm(1), optax.sgd(0.1))), id="clipped"),
        slow_case(optax.apply_if_finite(wrap(optax.sgd(0.1)), 3), id="in apply_if_finite"),
    ],
)
def test_stops_at_certified_parameters_and_stays(tx):
    params, state, path, status = train(tx)
    assert optim.stopped(state)
    assert np.linalg.norm(params) <= optim.report(state).bound <= EPS
    last_trained = np.flatnonzero(status == Status.SCREENING)[-1]
    assert (path[last_trained + 1 :] == params).all()
    assert status[last_trained + 1] == Status.CONFIRMING


@pytest.mark.slow
def test_failed_confirmations_leave_training_as_it_would_have_been():
    # A lopsided gradient and a large step put the averaged iterate far from the optimum.
    def gradient(p):
        return jnp.where(p > 0, 3 * p, p / 10)

    inner = optax.sgd(optax.linear_schedule(0.3, 0.29, len(NOISE)), momentum=0.5)
    noise = 2 * NOISE
    _, state, path, status = train(wrap(inner), noise=noise, gradient=gradient)
    outcome, trained = optim.report(state), status == Status.SCREENING
    assert outcome.attempts >= 2 and not outcome.ok
    assert outcome.steps == len(noise) and outcome.held_steps == (~trained).sum()
    last_failure = np.flatnonzero(np.diff(trained.astype(int)) == 1)[-1]
    assert EPS < np.linalg.norm(gradient(path[last_failure])) < outcome.bound < 4 * EPS

    def bare(carry, noise):
        updates, state = inner.update(gradient(carry[0]) + noise, carry[1])
        return (carry[0] + updates, state), carry[0]

    (_, bare_state), bare_path = jax.lax.scan(
        bare, (START, inner.init(START)), noise[np.asarray(trained)]
    )
    np.testing.assert_allclose(path[trained], bare_path, atol=1e-4)
    assert optax.tree.get(state.inner_state, "count") == optax.tree.get(bare_state, "count")


@pytest.mark.slow
def test_weight_decay_outside_the_loss_reports_the_bound_it_reached():
    # The decayed optimum of |p - 1|²/2 is p = 1/2, where the gradient has norm √3/2.
    tx = wrap(optax.chain(optax.add_decayed_weights(1.0), optax.sgd(0.1)))
    outcome = optim.report(train(tx, gradient=lambda p: p - 1)[1])
    assert not outcome.ok and "not certified" in str(outcome)
    assert outcome.bound == pytest.approx(np.sqrt(3) / 2, abs=EPS)


@pytest.mark.slow
def test_shifting_the_loss_changes_only_the_reported_loss():
    tx = wrap(optax.sgd(0.1))
    params, state, *_ = jax.vmap(lambda c: train(tx, shift=c))(jnp.array([0.0, 1e4]))
    outcome = optim.report(state)
    assert outcome.ok.all()
    assert_same((params[0], outcome.steps[0]), (params[1], outcome.steps[1]))
    np.testing.assert_allclose(outcome.loss - jnp.array([0, 1e4]), outcome.loss[0], atol=2e-3)


def test_non_finite_gradients_never_certify():
    tx = wrap(optax.chain(optax.zero_nans(), optax.clip(10.0), optax.sgd(0.1)))
    run = jax.jit(lambda noise: train(tx, noise=noise)[1::2])
    state, status = run(NOISE)
    last = int(optim.report(state).steps) - 1
    assert optim.stopped(state) and status[last - 20] == Status.CONFIRMING
    for at in (0, 10, last - 20, last):
        for bad in (np.nan, np.inf):
            noise = NOISE.copy()
            noise[at, 1] = bad
            outcome = optim.report(run(noise)[0])
            assert (outcome.status, outcome.steps) == (Status.NON_FINITE, at + 1)


@pytest.mark.slow
def test_non_finite_parameters_never_certify():
    state = train(wrap(optax.sgd(0.1)), START * np.nan, gradient=jnp.zeros_like)[1]
    assert optim.report(state).status == Status.NON_FINITE


@pytest.mark.slow
def test_moving_the_held_parameters_voids_the_run():
    tx = optax.chain(wrap(optax.sgd(0.1)), optax.add_decayed_weights(-1e-3))
    assert optim.report(train(tx)[1]).status == Status.PARAMS_MOVED


@pytest.mark.slow
def test_a_run_from_the_optimum_stops_and_traced_bad_settings_do_not():
    def run(eps, rtol, delta):
        tx = wrap(optax.sgd(0.1), eps=eps, rtol=rtol, delta=delta)
        return optim.report(train(tx, params=-0.0 * START)[1]).status

    cases = {
        (EPS, 0, 0.05): Status.CONVERGED,
        (EPS, 0.1, 0.05): Status.CONVERGED,
        (0, 0.1, 0.05): Status.MEASURING,
        (0, 0, 0.05): Status.INVALID,
        (-1, 0, 0.05): Status.INVALID,
        (np.nan, 0, 0.05): Status.INVALID,
        (np.inf, 0, 0.05): Status.INVALID,
        (EPS, 1, 0.05): Status.INVALID,
        (EPS, 0, 1): Status.INVALID,
        (EPS, 0, np.nan): Status.INVALID,
    }
    assert jax.vmap(run)(*jnp.array(list(cases)).T).tolist() == list(cases.values())


@pytest.mark.slow
def test_bfloat16_parameters_are_certified_as_rounded():
    params, state, *_ = train(
        wrap(optax.sgd(0.1)), jnp.asarray(START, jnp.bfloat16), gradient=lambda p: p - 1
    )
    assert optim.stopped(state) and params.dtype == jnp.bfloat16
    assert np.linalg.norm(np.asarray(params, np.float32) - 1) <= optim.report(state).bound


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_with_x64_and_strict_promotion(dtype):
    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"):
        params, state, *_ = train(wrap(optax.sgd(0.1)), START.astype(dtype), NOISE.astype(dtype))
        assert optim.stopped(state) and params.dtype == optim.report(state).bound.dtype == dtype


def test_flax_train_state_with_donation():
    state = TrainState.create(
        apply_fn=None, params={"w": jnp.asarray(START)}, tx=wrap(optax.sgd(0.1))
    )

    @functools.partial(jax.jit, donate_argnums=0)
    def step(state, noise):
        return state.apply_gradients(grads={"w": state.params["w"] + noise})

    earlier = optim.report(state)
    for noise in NOISE:
        state = step(state, noise)
        if optim.stopped(state):
            break
    assert np.linalg.norm(state.params["w"]) <= optim.report(state).bound <= EPS
    assert optim.report(state).steps == state.step
    assert np.isnan(optim.report(state).loss)
    assert earlier.bound == np.inf


@pytest.mark.slow
def test_stopped_needs_every_part_of_a_partition():
    parts = {"a": wrap(optax.sgd(0.1)), "b": wrap(optax.sgd(0.1))}
    tx, params = optax.partition(parts, {"a": "a", "b": "b"}), {"a": 0.0, "b": 0.0}

    def run(slope):
        def step(_, state):
            return tx.update({"a": jnp.zeros(()), "b": slope}, state, params)[1]

        return jax.lax.fori_loop(0, 200, step, tx.init(params))

    state = jax.vmap(run)(jnp.array([0.0, 1.0]))
    assert optim.stopped(state).tolist() == [True, False]
    assert optim.report(state.inner_states["a"]).ok.all()
    with pytest.raises(ValueError, match="Found 2 states"):
        optim.report(state)


@pytest.mark.slow
def test_save_and_restore_in_every_phase():
    tx = wrap(optax.adam(0.03), eps=None, rtol=0.03)
    *expected, _, status = train(tx)
    step = jax.jit(tx.update)
    carry, seen = (START, tx.init(START)), set()
    for i, noise in enumerate(NOISE[: int(optim.report(expected[1]).steps)]):
        if i % 25 == 0:
            carry = serialization.from_bytes((START, tx.init(START)), serialization.to_bytes(carry))
            seen.add(int(status[i]))
        updates, state = step(carry[0] + noise, carry[1], carry[0])
        carry = carry[0] + updates, state
    assert seen == {Status.MEASURING, Status.SCREENING, Status.CONFIRMING}
    assert optim.stopped(state)
    assert optim.report(state).steps == optim.report(expected[1]).steps
    np.testing.assert_allclose(carry[0], expected[0], atol=1e-5)


def test_a_state_stored_in_format_1_resumes():
    # The file holds (params, state) after 300 steps of `train`, in mid-confirmation.
    tx = wrap(optax.sgd(0.1))
    params, state = serialization.from_bytes((START, tx.init(START)), FROZEN.read_bytes())
    before = optim.report(state)
    assert (before.status, before.steps, before.attempts) == (Status.CONFIRMING, 300, 1)
    assert before.eps == np.float32(EPS)
    resumed, state, *_ = train(tx, params, NOISE[300:], state)
    assert_same(resumed, params)
    assert np.linalg.norm(resumed) <= optim.report(state).bound <= EPS

    future = state._replace(version=np.int32(2))
    for use in (optim.stopped, optim.report, lambda s: tx.update(START, s, START)):
        with pytest.raises(ValueError, match="format version 2"):
            use(future)
    assert not jax.jit(optim.stopped)(future)


def test_state_is_three_copies_of_the_parameters():
    params = jnp.zeros(10_000)
    state = wrap(optax.sgd(0.1)).init(params)
    assert 0 < sum(leaf.nbytes for leaf in jax.tree.leaves(state)) - 3 * params.nbytes < 200


SHARDED = """
import sys, jax, jax.numpy as jnp, numpy as np, optax
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from mdjax import optim

tx = optim.stop_when_converged(optax.adam(0.03), **{sys.argv[1]: 0.1})
noise = np.random.default_rng(0).standard_normal((1500, 2, 4)).astype(np.float32) / 5

@jax.jit
def train(params, state):
    def step(carry, noise):
        updates, state = tx.update(carry[0] + noise, carry[1], carry[0])
        return (carry[0] + updates, state), None
    return jax.lax.scan(step, (params, state), noise)[0]

start = jnp.ones((2, 4))
expected, _ = train(start, tx.init(start))
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("x",), axis_types=(kind,))
    with jax.set_mesh(mesh):
        sharded = jax.device_put(start, NamedSharding(mesh, P(None, "x")))
        assert "all-gather" not in train.lower(sharded, tx.init(sharded)).compile().as_text()
        params, state = train(sharded, tx.init(sharded))
        assert optim.stopped(state)
    np.testing.assert_allclose(params, expected, atol=1e-5)
    for leaf in jax.tree.leaves((params, state)):
        assert leaf.shape != start.shape or leaf.sharding.is_equivalent_to(sharded.sharding, 2)
"""


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", ["eps", "loss_tol"])
@pytest.mark.brief
@pytest.mark.one_in(2)
def test_sharded_parameters_stay_sharded(tolerance):
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(
        [sys.executable, "-c", SHARDED, tolerance],
        env=env,
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr


def test_update_lowers_for_cuda_and_never_calls_the_host():
    tx = wrap(optax.adam(0.1), loss_tol=0.1)
    update = jax.jit(lambda p: jax.tree.leaves(tx.update(p, tx.init(p), p)))
    module = jax.export.export(update, platforms=["cuda"])(START).mlir_module()
    assert "stablehlo.while" in module and "callback" not in module


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"eps": None}, ValueError, "Give a tolerance"),
        ({"eps": 0.0}, ValueError, "eps must be finite and above"),
        ({"eps": np.nan}, ValueError, "eps must be finite and above"),
        ({"eps": "0.1"}, TypeError, "eps must be a real number"),
        ({"eps": np.ones(2)}, ValueError, "vmap"),
        ({"rtol": 1.0}, ValueError, "rtol must be .* below 1"),
        ({"delta": 95}, ValueError, "delta must be .* below 1"),
        ({"min_steps": 2}, ValueError, "min_steps must be .* at least 8"),
        ({"min_steps": 64.5}, ValueError, "min_steps must be a whole number"),
        ({"loss_tol": -1.0}, ValueError, "loss_tol must be finite and above"),
    ],
)
def test_bad_settings(settings, error, message):
    with pytest.raises(error, match=message):
        wrap(optax.sgd(0.1), **settings)


def test_bad_calls():
    tx = wrap(optax.sgd(0.1))
    state = tx.init(START)
    for call, error, message in [
        (lambda: wrap(optax.adam), TypeError, "optax optimizer"),
        (lambda: tx.init({}), ValueError, "no arrays"),
        (lambda: tx.init({"n": 1}), TypeError, r"params\['n'\] has dtype int"),
        (lambda: tx.update(START, state), ValueError, "needs the parameters"),
        (lambda: tx.update(START[:1], state, START), ValueError, "grads must match"),
        (lambda: tx.update(START, state._asdict(), START), TypeError, "Restore a checkpoint"),
        (lambda: tx.update(START, state, START, value=START), ValueError, "scalar loss"),
        (lambda: optim.stopped(optax.adam(0.1).init(START)), ValueError, "Found no state"),
    ]:
        with pytest.raises(error, match=message):
            call()
