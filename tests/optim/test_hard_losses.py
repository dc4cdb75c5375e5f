"""Losses, rates and optimizers on which a run could stop too soon, too late or never."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

from experiments.accuracy.sgd_problems import Sine
from mdjax import optim
from mdjax.optim import Status
from tests.optim.test_loss_tol import DATA, INNER, TOL, bowl
from tests.optim.test_wrapper import NOISE, START, train
from tests.support import KEY, finish, start_python

pytestmark = pytest.mark.slow

KEYS = jax.random.split(KEY, 4)


def mean_field(mean, std):
    """The loss of a normal fit to a normal law, and its exact excess over the optimum."""

    def loss(p, key):
        z = p[0] + jnp.exp(p[1]) * jax.random.normal(key, mean.shape)
        return jnp.sum(((z - mean) / std) ** 2 / 2 - p[1])

    def excess(p):
        ratio = np.exp(p[1]) / std
        return np.sum((((p[0] - mean) / std) ** 2 + ratio**2 - 1) / 2 - np.log(ratio))

    return loss, excess


def test_a_loss_that_goes_to_zero_stops_and_is_never_reported_below_it():
    problem = Sine()
    for key in KEYS:
        start = problem.init(key)
        result = optim.fit(problem.loss, start, optax.adam(0.003), key, loss_tol=1e-4)
        assert result.ok and not any(report.loss < 0 for report in result.history)


def test_one_parameter_on_a_large_scale_withholds_the_certificate():
    loss, excess = mean_field(np.array([1, 1e4]), np.array([0.1, 1e3]))
    for key in KEYS:
        start, adam = jnp.zeros((2, 2)), optax.adam(0.01)
        result = optim.fit(loss, start, adam, key, loss_tol=0.5, max_steps=40_000)
        assert excess(result.params) > 10 and not result.ok
        assert "rescale them" in str(result) or "far larger step" in str(result)


def test_annealing_reaches_the_optimum_from_a_rate_that_is_too_high():
    loss, excess = mean_field(np.linspace(-2, 2, 20), np.geomspace(0.3, 3, 20))
    for key in KEYS:
        start, adam = jnp.zeros((2, 20)), optax.adam(0.3)
        result = optim.fit(loss, start, adam, key, loss_tol=0.1, anneal=True)
        assert result.ok and result.report.cuts >= 2 and excess(result.params) < 0.1


ANNEALED = optim.stop_when_converged(INNER, loss_tol=TOL, anneal=True)


@pytest.mark.brief
def test_a_cut_quarters_the_updates_and_a_stored_state_of_version_4_resumes():
    # The file holds (params, state) after 2,100 steps of `train`, which is after the first cut.
    stored = (DATA / "optim_state_v4.msgpack").read_bytes()
    params, state = serialization.from_bytes((START, ANNEALED.init(START)), stored)
    before = optim.report(state)
    assert (state.version, before.status, before.cuts) == (4, Status.SCREENING, 1)
    resumed, end, path, _ = train(ANNEALED, params, NOISE[2100:], state)
    whole = INNER.update(params + NOISE[2100], state.inner_state)[0]
    np.testing.assert_allclose(path[1] - path[0], whole / 4, atol=1e-8)
    assert optim.stopped(end) and resumed @ resumed / 2 < TOL


def test_annealing_refuses_what_it_cannot_cut():
    with pytest.raises(ValueError, match="no eps or rtol"):
        optim.stop_when_converged(INNER, eps=0.1, anneal=True)
    for own in (optax.contrib.schedule_free_sgd(), optax.contrib.sam(INNER, INNER)):
        with pytest.raises(ValueError, match="own copy"):
            optim.stop_when_converged(own, loss_tol=TOL, anneal=True).init(START)
    with pytest.raises(TypeError, match="anneal=False"):
        ANNEALED.update(START, optim.stop_when_converged(INNER, loss_tol=TOL).init(START), START)


@pytest.mark.brief
@pytest.mark.one_in(2)
@pytest.mark.parametrize("under", [lambda run: run, jax.jit], ids=["eager", "jit"])
def test_a_run_that_blows_up_returns_its_best_average(under):
    def run(late_rate):
        def loss(p, key):  # It levels off at 1 far from the origin, as a dead network's does.
            return 1 - jnp.exp(-p @ p) + jnp.tanh(p) @ jax.random.normal(key, (3,)) / 10

        sgd = optax.sgd(lambda step: jnp.where(step < 300, 0.1, late_rate))
        return optim.fit(loss, START / 4, sgd, KEY, loss_tol=1e-3)

    for late_rate, status in [(300.0, Status.BLEW_UP), (np.inf, Status.NON_FINITE)]:
        result = under(run)(jnp.float32(late_rate))
        assert result.status == status and not result.ok
        assert result.params @ result.params < 0.01 and abs(result.report.loss) < 0.02


@pytest.mark.brief
@pytest.mark.one_in(2)
@pytest.mark.parametrize("under", [lambda run: run, jax.jit], ids=["eager", "jit"])
def test_a_surrogate_whose_value_rises_has_not_blown_up(under):
    def reinforce(logits, key):  # Its value rises to 0 as the policy settles on the cheapest arm.
        arm = jax.random.categorical(key, logits)
        return jax.nn.log_softmax(logits)[arm] * jnp.array([1.0, 2.0, 3.0])[arm]

    def run(key):
        start, sgd = jnp.zeros(3), optax.sgd(0.02)
        return optim.fit(reinforce, start, sgd, key, loss_tol=0.01, max_steps=20_000)

    result = under(run)(KEY)
    assert result.status != Status.BLEW_UP and jax.nn.softmax(result.params)[0] > 0.99


@pytest.mark.brief
def test_bfloat16_gradients_train_float32_parameters():
    tx = optim.stop_when_converged(optax.sgd(0.1), loss_tol=0.01)
    narrow = optax.stateless(lambda grads, _: grads.astype(jnp.bfloat16))
    params, state, *_ = train(optax.chain(narrow, tx))
    assert optim.stopped(state) and params @ params / 2 < 0.01


@pytest.mark.brief
@pytest.mark.one_in(2)
@pytest.mark.parametrize("is_opaque", [False, True])
def test_sam_trains(is_opaque):
    uphill = optax.chain(optax.contrib.normalize(), optax.sgd(0.01))
    sam = optax.contrib.sam(optax.sgd(0.1), uphill, opaque_mode=is_opaque)
    result = optim.fit(bowl, START, sam, KEY, loss_tol=0.01)
    assert result.ok and result.params @ result.params / 2 < 0.01


@pytest.mark.brief
def test_a_run_that_is_out_of_steps_names_the_cause_that_applies():
    def fit(rate, max_steps):
        sgd = optax.sgd(jnp.float32(rate))
        return str(optim.fit(bowl, START, sgd, KEY, loss_tol=1e-6, max_steps=max_steps))

    falling, noisy = fit(1e-3, 1000), fit(0.5, 1000)
    assert "still falling" in falling and "Noise hides" in noisy and "rtol" not in falling + noisy


SHARD_MAP = """
import jax, jax.numpy as jnp, optax, pytest
from jax.sharding import PartitionSpec as P
from mdjax import optim

tx, params = optim.stop_when_converged(optax.sgd(0.1), loss_tol=0.01), jnp.ones(4)
state, mesh = tx.init(params), jax.make_mesh((2,), ("d",), (jax.sharding.AxisType.Auto,))
for spec, checks in [(P("d"), True), (P("d"), False), (P(), True)]:
    specs = spec, jax.tree.map(lambda x: spec if x.shape == (4,) else P(), state)
    update = lambda params, state: tx.update(params, state, params)
    step = jax.shard_map(update, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=checks)
    if spec == P():
        assert jax.eval_shape(step, params, state)[0].shape == (4,)
    else:
        pytest.raises(ValueError, jax.eval_shape, step, params, state).match("given it a shard")
"""


def test_parameters_that_shard_map_has_split_are_refused():
    finish(start_python(SHARD_MAP, devices=2))


@pytest.mark.brief
@pytest.mark.one_in(2)
@pytest.mark.parametrize("tolerance", [{"loss_tol": 0.01}, {"eps": 0.2}], ids=str)
def test_many_small_arrays_train_as_one_vector_does(tolerance):
    def fit(start, as_vector):
        def loss(params, key):
            return bowl(as_vector(params), key)

        result = optim.fit(loss, start, optax.sgd(0.05), KEY, **tolerance)
        assert result.ok
        return as_vector(result.params)

    pieces = [jnp.ones(shape) for shape in [(), (2,), (2,), (1, 3), (2, 2), (1,)]]
    joined = fit(pieces, lambda params: jnp.concatenate([x.ravel() for x in params]))
    np.testing.assert_allclose(joined, fit(jnp.ones(13), lambda params: params), atol=1e-5)
