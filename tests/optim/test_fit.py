"""The compiled training loop."""

import _thread
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from mdjax import optim
from mdjax.optim import Status

pytestmark = pytest.mark.brief

KEY, SGD, START = jax.random.key(0), optax.sgd(0.1), np.full(3, 2.0, np.float32)


def loss(params, key):
    return params @ params / 2 + params @ jax.random.normal(key, (3,)) / 3


def fit(key=KEY, optimizer=SGD, **settings):
    return optim.fit(loss, START, optimizer, key, **{"eps": 0.1} | settings)


def test_fit_equals_a_plain_loop():
    tx = optim.stop_when_converged(SGD, eps=0.1)

    def step(i, carry):
        updates, state = tx.update(
            jax.grad(loss)(carry[0], jax.random.fold_in(KEY, i)), carry[1], carry[0]
        )
        return carry[0] + updates, state

    params, state = jax.lax.fori_loop(0, 2000, step, (START, tx.init(START)))
    result = fit()
    assert result.ok and str(result).startswith("CONVERGED")
    assert result.report.steps == optim.report(state).steps
    np.testing.assert_allclose(result.params, params, atol=1e-6)
    from_raw_key = fit(jax.random.PRNGKey(0))
    np.testing.assert_array_equal(from_raw_key.params, result.params)


def test_the_cap_is_exact_and_is_not_a_success():
    result = fit(eps=1e-4, max_steps=777)
    assert not result.ok and result.status == Status.OUT_OF_STEPS
    assert result.report.steps == 777
    assert 1e-4 < result.report.bound < 1 and "not certified" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [{"eps": 0.01}, {"loss_tol": 1e-7}], ids=["eps", "loss_tol"])
def test_out_of_steps_the_bound_and_the_loss_describe_what_is_returned(tolerance):
    def bowl(p, key):
        return jnp.sum((p - jax.random.normal(key, (10,))) ** 2) / 2

    settings = tolerance | {"delta": 1e-4, "max_steps": 20_000}
    result = optim.fit(bowl, jnp.ones(10), optax.sgd(0.5), KEY, **settings)
    outcome, norm = result.report, np.linalg.norm(result.params)
    assert (outcome.status, outcome.steps) == (Status.OUT_OF_STEPS, 20_000)
    assert norm < 0.15  # A single iterate's norm is about 1.8.
    assert (norm if "eps" in tolerance else abs(outcome.loss_change)) <= outcome.bound < 1
    assert abs(outcome.loss - (norm**2 + 10) / 2) <= outcome.loss_half_width < 0.5


@pytest.mark.slow
def test_vmap_over_seeds_and_learning_rates():
    keys, rates = jax.random.split(KEY, 2), jnp.array([0.1, 0.01, 5.0])
    grid = jax.vmap(lambda k: jax.vmap(lambda rate: fit(k, optax.sgd(rate)))(rates))(keys)
    assert grid.status.tolist() == [[Status.CONVERGED, Status.CONVERGED, Status.NON_FINITE]] * 2
    assert str(grid) == "6 runs: 4 CONVERGED, 2 NON_FINITE"
    alone = fit(keys[1])
    assert grid[1, 0].report.steps == alone.report.steps and grid[grid.ok].params.shape == (4, 3)
    np.testing.assert_allclose(grid[1][0].params, alone.params, atol=1e-6)
    with pytest.raises(IndexError):
        grid[2]
    with pytest.raises(TypeError, match="no axis"):
        alone[0]


@pytest.mark.slow
def test_vmap_over_a_learning_rate_alone():
    with jax.checking_leaks():
        result = jax.vmap(lambda rate: fit(optimizer=optax.sgd(rate)))(jnp.array([0.1, 0.01]))
    assert result.ok.all() and result.report.steps[0] == fit().report.steps


@pytest.mark.slow
def test_a_line_search_gets_its_extra_arguments():
    def bowl(params, key):
        return jnp.sum(jnp.arange(1, 4) * (params - 1) ** 2)

    result = optim.fit(bowl, START, optax.lbfgs(), KEY, eps=1e-3)
    assert result.ok
    np.testing.assert_allclose(result.params, 1, atol=1e-3 / 2)


def test_a_repeat_call_compiles_nothing(caplog):
    fit()
    key = jax.random.key(1)
    with jax.log_compiles():
        assert fit(key, eps=0.07, delta=0.01, min_steps=100, max_steps=50_000).ok
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


def test_progress_bar(capsys):
    fit(eps=1e-4, max_steps=777, progress=True)
    assert "777step" in "".join(capsys.readouterr())
    fit(progress=False)
    assert "".join(capsys.readouterr()) == ""


def test_ctrl_c_interrupts_an_endless_run():
    fit()
    timer = threading.Timer(0.3, _thread.interrupt_main)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            fit(eps=1e-9, max_steps=2**31 - 1)
    finally:
        timer.cancel()


def test_fit_lowers_for_cuda_and_never_calls_the_host():
    run = jax.jit(lambda key: jax.tree.leaves(fit(key)))
    module = jax.export.export(run, platforms=["cuda"])(KEY).mlir_module()
    assert "stablehlo.while" in module and "callback" not in module


def test_the_loss_keeps_the_default_precision_of_matrix_products():
    def products(params, key):
        return jnp.sum((jax.random.normal(key, (7, 3)) @ params) ** 2)

    module = jax.jit(lambda key: optim.fit(products, START, SGD, key, eps=0.1).params).lower(KEY)
    lines = [x for x in module.as_text().splitlines() if "dot_general" in x and "7x3" in x]
    assert lines and not any("HIGHEST" in line for line in lines)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"loss": 1.0}, TypeError, "loss must be a function"),
        ({"loss": lambda p, key: p}, ValueError, "must return one float"),
        ({"loss": lambda p, key: (p.sum(), p)}, ValueError, "must return one float"),
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"key": jax.random.split(KEY)}, ValueError, "vmap"),
        ({"max_steps": 0}, ValueError, "max_steps must be .* at least 1"),
        ({"max_steps": 2**31}, ValueError, "max_steps must be .* at least 1"),
        ({"optimizer": optim.stop_when_converged(SGD, eps=1.0)}, ValueError, "wraps the optimizer"),
    ],
)
def test_bad_calls(change, error, message):
    arguments = {"loss": loss, "params": START, "optimizer": SGD, "key": KEY, "eps": 0.1}
    with pytest.raises(error, match=message):
        optim.fit(**arguments | change)


def test_a_changed_closure_is_never_stale():
    box, optimizer = {"centre": 1.0, "offset": np.zeros(2, "f4")}, optax.sgd(0.1)

    def loss(p, key):
        return (p - box["centre"] - jnp.sum(box["offset"]) - jax.random.normal(key)) ** 2 / 2

    def minimum():
        return optim.fit(loss, 0.0, optimizer, jax.random.key(0), eps=0.1, delta=1e-4).params

    assert minimum() == pytest.approx(1, abs=0.1)
    box["centre"] = 5.0
    assert minimum() == pytest.approx(5, abs=0.1)
    box["offset"] += 1
    assert minimum() == pytest.approx(7, abs=0.1)


def test_a_minibatch_that_numpy_chose_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(TypeError, match="frozen when it is compiled"):
        optim.fit(
            lambda p, _: (p - rng.normal()) ** 2, 0.0, optax.sgd(0.1), jax.random.key(0), eps=0.1
        )
