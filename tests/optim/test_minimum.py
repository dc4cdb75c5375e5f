"""`find_minimum`: its coverage and cost on regressions, and the losses that it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import random as jr

import mdjax
from experiments.accuracy.minimum import simulated
from mdjax import optim
from tests.support import KEY, assert_rarely, further, keys_of

pytestmark = pytest.mark.slow

ORIGIN = np.zeros(2)


def residual(w, key):
    """Draw one residual of a regression whose true coefficients are all 1."""
    numbers = jr.normal(key, (w.size + 1,))
    return numbers[1:] @ (w - 1) - numbers[0]


def squared(w, key):
    return residual(w, key) ** 2 / 2


@pytest.mark.parametrize(
    ("family", "variant"),
    [
        ("logistic", "wrong"),
        further("linear", "wrong"),
        further("poisson", "wrong"),
        further("logistic", "scaled"),
        further("poisson", "scaled"),
    ],
)
def test_coverage_is_nominal_near_the_ideal_cost(family, variant):
    problem, ideal = simulated(family, 4, rows=5000, **{variant: True}), 8000
    eps, minimiser = problem.tolerances(ideal), problem.truth[0]
    runs = [optim.find_minimum(problem.loss, 0 * eps, key, eps=eps) for key in jr.split(KEY, 50)]
    errors = np.array([(run.mean - minimiser) / eps for run in runs])
    assert_rarely((np.abs(errors) > 1).any(1))
    # Each error's deviation is 1 / z, or 0.4, at the ideal cost. Its standard error here is 0.025.
    assert abs(errors.std() - 0.4) < 4 * 0.025
    assert ideal < np.mean([run.n_samples for run in runs]) < 1.2 * ideal


@pytest.mark.brief
def test_n_samples_counts_every_key_that_the_loss_is_given():
    seen = set()

    def loss(w, key):
        jax.debug.callback(lambda words: seen.add(tuple(words.tolist())), jr.key_data(key))
        return squared(w, key)

    result = optim.find_minimum(loss, jnp.zeros(2), KEY, eps=0.15)
    expected = jr.key_data(keys_of(KEY, 0, result.n_samples)).tolist()
    assert seen == set(map(tuple, expected))


@pytest.mark.brief
def test_a_tree_takes_tolerances_by_name_and_a_budget_is_no_success():
    def loss(p, key):
        x = 3 + 2 * jr.normal(key)
        return ((x - p["mean"]) / jnp.exp(p["log_std"])) ** 2 / 2 + p["log_std"]

    start, eps = {"mean": -20.0, "log_std": 0.0}, {"mean": 0.2, "log_std": 0.02}
    result = optim.find_minimum(loss, start, KEY, eps=eps, delta=1e-3)
    for name, truth in {"mean": 3, "log_std": np.log(2)}.items():
        assert abs(result.mean[name] - truth) <= result.half_width[name] <= eps[name]
    with pytest.raises(mdjax.EstimationError):
        optim.find_minimum(loss, start, KEY, rtol=1e-4, max_samples=1000)


@pytest.mark.brief
@pytest.mark.one_in(3)
@pytest.mark.parametrize(
    "loss",
    [
        lambda w, key: optax.huber_loss(residual(w, key)),
        lambda w, key: squared(w, key) + 1e4,
        lambda w, key: (jr.normal(key, (2,)) @ (w - 1)) ** 2,
    ],
    ids=["huber", "offset", "no noise at the minimum"],
)
def test_losses_that_only_look_hard(loss):
    result = optim.find_minimum(loss, jnp.full(2, -5.0), KEY, rtol=0.05, delta=1e-3)
    np.testing.assert_allclose(result.mean, 1, rtol=0.05)


def hinge(w, key):
    x = jr.normal(key, (3,))
    return jnp.maximum(1 - jnp.sign(x.sum()) * x[1:] @ w, 0) + w @ w / 20


def separable(w, key):
    x = jr.normal(key, (2,))
    return jax.nn.softplus(-jnp.sign(x.sum()) * x @ w)


@pytest.mark.brief
@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda w, key: squared(w.sum(keepdims=True), key), r"singular along params\[0\], para"),
        (lambda w, key: squared(w[:1], key), r"singular along params\[1\], so"),
        (lambda w, key: squared(w, key) - w[0] ** 2, "indefinite"),
        (lambda w, key: jnp.abs(residual(w, key)), "kinks"),
        (hinge, "kinks"),
        (lambda w, key: squared(w, key) + 2 * jnp.abs(w).sum(), "kinks"),
        (separable, "goes on falling"),
        (lambda w, key: jnp.log(w[0] - 1) + squared(w, key), "NaN"),
        (lambda w, key: w, "one float"),
    ],
    ids=["collinear", "unused", "saddle", "abs", "hinge", "lasso", "separable", "nan", "vector"],
)
def test_losses_without_a_smooth_minimum_are_refused_by_their_cause(loss, message):
    with pytest.raises(ValueError, match=message):
        optim.find_minimum(loss, jnp.full(2, 0.3), KEY, eps=0.05)


def test_bad_calls():
    def find(params=ORIGIN, **options):
        return optim.find_minimum(squared, params, KEY, **{"eps": 0.1} | options)

    with pytest.raises(ValueError, match="1 to 200 parameters"):
        find(np.zeros(201))
    with pytest.raises(TypeError, match="Give a tolerance"):
        find(eps=None)
    with pytest.raises(ValueError, match="eps must be"):
        find(eps=np.ones(3))
    with pytest.raises(ValueError, match="eager call"):
        jax.jit(find)(np.zeros(2))
