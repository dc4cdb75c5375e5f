"""The wrapper among optax's own tools, and the libraries that build on optax."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from mdjax import optim
from mdjax.optim import Status
from tests.optim.test_wrapper import train
from tests.support import KEY, import_nnx_or_skip

pytestmark = pytest.mark.brief

each_kind = pytest.mark.parametrize(
    "tolerance", [{"eps": 0.1}, {"loss_tol": 0.01}], ids=["eps", "loss_tol"]
)


def pair_loss(params, key):
    return sum((x - 1 - jax.random.normal(key) / 3) ** 2 / 2 for x in params.values())


@pytest.mark.slow
@each_kind
@pytest.mark.parametrize("order", ["partition", "zero first", "zero last"])
@pytest.mark.one_in(2)
def test_a_frozen_parameter_does_not_keep_the_run_going(tolerance, order):
    freeze, adam = optax.masked(optax.set_to_zero(), {"a": False, "b": True}), optax.adam(0.03)
    optimizer = {
        "partition": optax.partition({0: adam, 1: optax.set_to_zero()}, {"a": 0, "b": 1}),
        "zero first": optax.chain(freeze, adam),
        "zero last": optax.chain(adam, freeze),
    }[order]
    result = optim.fit(pair_loss, {"a": 0.0, "b": 0.0}, optimizer, KEY, max_steps=9000, **tolerance)
    assert result.ok and result.params["b"] == 0
    assert result.params["a"] == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_an_update_that_comes_a_step_late_is_not_frozen():
    def update(grads, last, params):
        return {"a": -0.1 * grads["a"], "b": -1e-3 * last["b"]}, grads

    late = optax.GradientTransformation(optax.tree.zeros_like, update)
    result = optim.fit(pair_loss, {"a": 0.0, "b": 0.0}, late, KEY, eps=0.1)
    assert result.ok and result.params["b"] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_an_equinox_module_as_parameters_and_as_the_loss():
    class Loss(eqx.Module):
        slope: jax.Array

        def __call__(self, model, key):
            x = jax.random.normal(key, (16, 1))
            return jnp.mean((jax.vmap(model)(x) - self.slope * x) ** 2)

    loss, model = Loss(jnp.array(2.0)), eqx.nn.MLP(1, 1, 8, 1, key=KEY)
    result = optim.fit(loss, model, optax.adam(0.01), KEY, loss_tol=0.01)
    assert result.ok and result.params(jnp.ones(1)) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
def test_a_dataclass_as_the_loss():
    @dataclasses.dataclass
    class Loss:
        centre: np.ndarray

        def __call__(self, x, key):
            return jnp.sum((x - self.centre - jax.random.normal(key) / 3) ** 2)

    result = optim.fit(Loss(np.ones(2, "f4")), jnp.zeros(2), optax.sgd(0.1), KEY, eps=0.1)
    np.testing.assert_allclose(result.params, 1, atol=0.05)


@each_kind
def test_tree_map_params_reaches_every_copy(tolerance):
    tx = optim.stop_when_converged(optax.adam(0.1), **tolerance)
    marked = optax.tree_map_params(tx, lambda _: "copy", tx.init({"w": jnp.ones(70)}))
    leaves = jax.tree.leaves(marked)
    assert sum(isinstance(leaf, str) for leaf in leaves) == (5 if "eps" in tolerance else 6)
    assert (70,) not in map(np.shape, leaves)


@pytest.mark.slow
@each_kind
def test_an_empty_group_of_a_partition_is_left_out(tolerance):
    groups = {name: optim.stop_when_converged(optax.sgd(0.1), **tolerance) for name in "ab"}
    _, state, _, status = train(optax.partition(groups, "a"))
    assert optim.stopped(state) and status[0] == Status.SCREENING


@pytest.mark.parametrize("tolerance", [{"eps": 0.1}, {"loss_tol": 0.01, "eps": 0.1}])
def test_the_state_of_an_nnx_optimizer_is_found(tolerance):
    nnx = import_nnx_or_skip()
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    tx = optim.stop_when_converged(optax.sgd(0.1), **tolerance)
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    optimizer.update(model, nnx.grad(lambda model: model(jnp.ones(2)).sum())(model))
    for view in (optimizer, optimizer.opt_state, nnx.state(optimizer)):
        assert not optim.stopped(view) and optim.report(view).steps == 1


@pytest.mark.slow
@each_kind
def test_inject_hyperparams_takes_constants_and_refuses_a_scheduled_tolerance(tolerance):
    ((name, value),) = tolerance.items()
    inject = optax.inject_hyperparams(optim.stop_when_converged)
    assert optim.stopped(train(inject(optax.sgd(0.1), **tolerance))[1])
    falling = optax.linear_schedule(10 * value, value, 1000)
    outcome = optim.report(train(inject(optax.sgd(0.1), **{name: falling}))[1])
    assert outcome.status == Status.INVALID and "cannot schedule" in str(outcome)
