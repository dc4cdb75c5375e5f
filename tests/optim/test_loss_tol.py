"""A tolerance on the loss: its claim, its cost, and its stored state."""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from flax import serialization

from experiments.accuracy import sgd_problems
from experiments.accuracy.sgd_worst_case import NOISES, passes_a_change
from mdjax import optim, plot
from mdjax.optim import Status
from mdjax.optim._averages import segment
from tests.optim.test_guarantee import allowance, keys
from tests.optim.test_wrapper import NOISE, START, assert_same, train
from tests.support import KEY, ROOT, usual_and_further

TOL = 0.003
DATA = ROOT / "tests" / "data"
INNER = optax.sgd(0.02, momentum=0.5)
TX = optim.stop_when_converged(INNER, loss_tol=TOL)


def bowl(params, key):
    """Return a noisy loss whose mean is |params|²/2 + 3."""
    return params @ params / 2 + params @ jax.random.normal(key, params.shape) / 3 + 3


def test_holds_leave_training_as_it_was_and_the_end_is_its_average():
    params, state, path, status = train(TX)
    outcome, trained = optim.report(state), np.asarray(status == Status.SCREENING)
    assert outcome.ok and outcome.of_loss and outcome.bound <= outcome.tolerance == np.float32(TOL)
    assert (path[outcome.steps :] == params).all()
    assert 0 < outcome.held_steps == (status == Status.CONFIRMING).sum() <= outcome.steps / 2
    assert (np.diff(trained.astype(int)) == 1).any()  # It resumed at least once.

    x, momentum, bare = START.astype(float), 0.0, []
    for noise in NOISE[trained]:
        bare.append(x)
        momentum = 0.5 * momentum + x + noise
        x = x - 0.02 * momentum
    np.testing.assert_allclose(path[trained], bare, atol=1e-5)
    assert params @ params / 2 < min(TOL, np.mean(np.sum(np.square(bare[-500:]), 1)) / 2)


@pytest.mark.slow
def test_the_change_and_the_loss_are_unbiased_on_a_loss_that_is_not_quadratic():
    def loss(x):
        return jnp.exp(-x)

    def run(key):
        tx = optim.stop_when_converged(optax.sgd(0.01), loss_tol=1e-3)

        def step(i, carry):
            x, state, ends = carry
            noise = jax.random.normal(jax.random.fold_in(key, i)) / 10
            updates, after = tx.update(noise - loss(x), state, x, value=loss(x))
            held = optim.report(state).status == Status.CONFIRMING
            now = state.averages.latest + jnp.stack(
                [segment(state.averages, state.control.unpack()), 0]
            )
            return x + updates, after, jnp.where(held, now, ends)

        _, state, (a, b) = jax.lax.fori_loop(0, 600, step, (0.0, tx.init(0.0), jnp.zeros(2)))
        outcome = optim.report(state)
        return outcome.loss_change - (loss(b) - loss(a)), outcome.loss - loss(b), loss(a) - loss(b)

    *errors, fall = jax.vmap(run)(keys(400))
    assert fall.min() > 0.1
    for error in errors:
        assert abs(error.mean()) < 4 * error.std() / 20 < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("noise", usual_and_further(NOISES, "exponential"))
def test_false_certificates_are_rare_when_every_pilot_is_fooled(noise):
    def run(key, change, steps):
        return passes_a_change(NOISES[noise], 0.5, key, change=change, steps=steps)

    runs = jax.jit(jax.vmap(run, (0, None, None)))
    outcome = runs(keys(1000), 1.001, 6000)
    assert np.median(outcome.attempts) >= 1
    assert outcome.ok.mean() <= allowance(0.05, 1000)
    # A small change does pass, so the check above is not vacuous. Rare spikes delay the tests.
    steps = 48_000 if noise == "one spike in 50" else 6000
    assert runs(keys(1000), 0.2, steps).ok.mean() > 0.9


@pytest.mark.slow
def test_a_diverging_run_never_converges():
    def run(key, rate, noise, curvature):
        def loss(x, key):
            return curvature * x**2 / 2 + x * (1 - curvature + noise * jax.random.normal(key))

        return optim.fit(loss, 1.0, optax.sgd(rate), key, loss_tol=10.0, max_steps=20_000).status

    cases = {
        "climbing slowly": (-1e-4, 0.1, 1.0),
        "oscillating ever wider": (2.001, 0.0, 1.0),
        "exploding": (3.0, 1.0, 1.0),
        "sliding down a line": (1e-3, 0.0, 0.0),
    }
    statuses = jax.vmap(run)(keys(len(cases)), *jnp.array(list(cases.values())).T)
    assert set(statuses.tolist()) == {Status.OUT_OF_STEPS, Status.NON_FINITE}


@pytest.mark.slow
@pytest.mark.exhaustive
def test_variational_regression_ends_near_its_closed_form():
    problem = sgd_problems.Variational()

    def run(key):
        return optim.fit(problem.loss, problem.init(key), problem.optimizer, key, loss_tol=0.1)

    result = jax.jit(lambda keys: jax.lax.map(run, keys))(keys(20))
    assert result.ok.all()
    assert (jax.vmap(problem.expected_loss)(result.params) - problem.least_loss() < 0.1).all()


@pytest.mark.slow
def test_a_scale_that_starts_far_too_large_is_found():
    def loss(p, key):  # Its mean exceeds the least by (r² - 1)/2 - log r, at r times the optimum.
        return (p[0] + jnp.exp(p[1]) * jax.random.normal(key)) ** 2 / 2e-4 - p[1]

    result = optim.fit(loss, jnp.zeros(2), optax.adam(0.01), KEY, loss_tol=0.01)
    assert result.ok and np.exp(result.params[1]) == pytest.approx(0.01, rel=0.1)


@pytest.mark.slow
def test_given_both_kinds_the_first_to_be_met_stops_the_run():
    def run(loss_tol, eps):
        return optim.fit(bowl, START, optax.sgd(0.1), KEY, loss_tol=loss_tol, eps=eps, rtol=1e-5)

    result = jax.vmap(run)(jnp.array([0.01, 1e-9]), jnp.array([1e-4, 0.03]))
    outcome = result.report
    assert outcome.ok.all() and outcome.of_loss.tolist() == [True, False]
    np.testing.assert_allclose(outcome.tolerance, [0.01, 0.03])
    assert np.linalg.norm(result.params[1]) <= outcome.bound[1] <= 0.03
    state = optim.stop_when_converged(INNER, loss_tol=1.0, eps=1.0, delta=0.1).init(START)
    shares = state.control.unpack().delta, state.inner_state.control.unpack().delta
    np.testing.assert_allclose(shares, 0.05)


@pytest.mark.slow
def test_faults_end_the_run():
    run = jax.jit(lambda noise: train(TX, noise=noise)[1::2])
    state, status = run(NOISE)
    # The step `late` comes after the pilot of the final test, and before any probe of nearby
    # parameters, which may leave the loss's domain.
    late = np.flatnonzero(status == Status.SCREENING)[-1] + 80
    assert late < optim.report(state).steps
    for at in (3, int(np.argmax(status == Status.CONFIRMING)), late):
        outcome = optim.report(run(jnp.asarray(NOISE).at[at, 0].set(np.nan))[0])
        assert outcome.status == Status.NON_FINITE and at < outcome.steps <= at + 5
    pushed = optax.chain(TX, optax.add_decayed_weights(-1e-3))
    assert optim.report(train(pushed)[1]).status == Status.PARAMS_MOVED


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float32, np.float64])
@pytest.mark.one_in(2)
def test_dtypes_with_x64_and_strict_promotion(dtype):
    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"):
        tx = optim.stop_when_converged(INNER, loss_tol=0.03)
        params, state, *_ = train(tx, jnp.asarray(START, dtype), jnp.asarray(NOISE, dtype))
        assert optim.stopped(state) and params.dtype == dtype


@pytest.mark.parametrize(("version", "steps", "held"), [(2, 520, 8), (3, 520, 8)])
def test_a_stored_state_resumes(version, steps, held):
    # Each file holds (params, state) after `steps` steps of `train`, while paused for a test.
    stored = (DATA / f"optim_state_v{version}.msgpack").read_bytes()
    params, state = serialization.from_bytes((START, TX.init(START)), stored)
    before = optim.report(state)
    assert (state.version, before.status) == (version, Status.CONFIRMING)
    assert (before.steps, before.held_steps) == (steps, held)
    resumed, state, path, status = train(TX, params, NOISE[steps:], state)
    assert optim.stopped(state) and resumed @ resumed / 2 < TOL and state.version == 3
    # Training goes on from just where the unbroken run left it.
    *_, whole, phases = train(TX)
    np.testing.assert_allclose(
        path[np.argmax(status == Status.SCREENING)],
        whole[phases == Status.SCREENING][512],
        atol=1e-5,
    )


@pytest.mark.slow
def test_a_state_of_version_2_is_upgraded_while_it_trains():
    _, state, *_ = train(TX, noise=NOISE[:300])
    control, (_, _, latest, total) = state.control.unpack(), state.averages
    whole = type(state.averages)(latest + segment(state.averages, control), latest, total, total)
    old = state._replace(
        version=np.int32(2),
        control=control._replace(notes=0 * control.notes).pack(),
        averages=whole,
    )
    ours, expected = (train(TX, START / 20, NOISE[300:520], x)[1] for x in (old, state))
    for each in (ours, expected):
        assert optim.report(each).status == Status.CONFIRMING
    lines = (segment(x.averages, x.control.unpack()) for x in (ours, expected))
    np.testing.assert_allclose(*lines, rtol=0.01)
    np.testing.assert_allclose(ours.averages.latest, expected.averages.latest, atol=1e-6)


def test_a_state_passes_through_numpys_files_and_an_old_one_through_equinoxs(tmp_path):
    template = TX.init(START)
    np.savez(tmp_path / "new.npz", *jax.tree.leaves(template))
    with np.load(tmp_path / "new.npz") as file:
        assert [x.dtype for x in file.values()] == [x.dtype for x in jax.tree.leaves(template)]

    _, old = serialization.from_bytes(
        (START, template), (DATA / "optim_state_v2.msgpack").read_bytes()
    )
    eqx.tree_serialise_leaves(tmp_path / "old.eqx", old)
    wide = template._replace(averages=optax.tree.cast(template.averages, "float32"))
    assert_same(eqx.tree_deserialise_leaves(tmp_path / "old.eqx", wide), old)


@pytest.mark.slow
def test_the_units_of_the_parameters_do_not_matter():
    def steps(unit):
        def loss(params, key):
            return bowl(params / unit, key)

        return optim.fit(loss, START * unit, optax.sgd(0.1 * unit**2), KEY, loss_tol=0.1).report

    reports = jax.jit(lambda units: jax.lax.map(steps, units))(jnp.array([1e-12, 1, 1e12]))
    assert reports.ok.all() and (reports.steps < 1000).all()
    assert (np.abs(reports.loss_change) > 1e-6).all()


def test_state_is_three_copies_of_the_parameters():
    params = jnp.zeros(10_000)
    state = optim.stop_when_converged(optax.sgd(0.1), loss_tol=1.0).init(params)
    assert 0 < sum(leaf.nbytes for leaf in jax.tree.leaves(state)) - 3 * params.nbytes < 500


def test_the_plot_shows_the_bound_the_tolerance_the_loss_and_each_hold():
    result = optim.fit(bowl, START, INNER, KEY, loss_tol=TOL)
    assert "loss change over the last half" in str(result)
    ax = plot.training(result)
    bound, tolerance = ax.lines
    assert bound.get_ydata()[-1] == result.report.bound <= tolerance.get_ydata()[0]
    assert sum(span.get_width() for span in ax.patches) == result.report.held_steps
    assert ax.figure.axes[1].lines[0].get_ydata()[-1] == pytest.approx(3, abs=0.01)
    plt.close(ax.figure)
    with pytest.raises(TypeError, match=r"eager optim\.fit"):
        plot.training(result.report)
