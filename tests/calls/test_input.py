"""Bad input gets an error that names the argument and the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mdjax
from mdjax import Status, rules
from tests.support import KEY, assert_same, normal, quietly

BAD = (TypeError, ValueError)


def call(verb=mdjax.estimate, model=None, rule=None, key=KEY, **options):
    options = {"eps": 0.1} | ({"n_seeds": 2} if verb is mdjax.sweep else {}) | options
    return verb(model or normal(), rule or rules.empirical(), key, **options)


@pytest.mark.parametrize("verb", [mdjax.estimate, mdjax.sweep])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"eps": eps}, "eps must be a positive") for eps in (0, -1, np.nan, np.inf, "0.1", 1j)],
        *[({"delta": delta}, "delta must be between") for delta in (0, -1, np.nan, 1, 95)],
        ({"eps": 1e-60}, "eps=1e-60 is too small"),
        ({"delta": 1e-60}, "delta=1e-60 is too small"),
        ({"delta": None}, "delta must be a number"),
        ({"eps": None}, "Give a tolerance"),
        ({"rtol": 5, "rule": rules.planned()}, "rtol must be a fraction"),
        ({"key": 0}, r"jax.random.key\(seed\)"),
        ({"key": np.zeros(3, np.uint32)}, "no legacy PRNGKey"),
        ({"key": jax.random.split(KEY)}, "single key"),
        ({"key": jax.random.split(jax.random.PRNGKey(0))}, "single key"),
        ({"model": jax.random.normal}, "mdjax.iid"),
        ({"rule": rules.empirical}, "with the brackets"),
        ({"rule": rules.conditional()}, "needs a model with conditional_variance"),
        ({"rule": rules.theoretical()}, "needs a model with theoretical_variance"),
        ({"rule": rules.bounded([0, 0], 1)}, "must each have 1"),
        ({"max_samples": 1}, "needs two draws"),
        ({"max_samples": 3, "rule": mdjax.rules.planned()}, "too small for even one batch"),
        ({"max_samples": 1.5}, "max_samples must be a whole number"),
        ({"max_samples": np.inf}, "max_samples must be finite"),
        ({"max_samples": 0}, "max_samples must be finite and at least 1; got 0"),
        ({"max_samples": 1e30}, r"below 2\*\*57; got"),
        ({"chains": 2**24}, "below 16,777,216; got"),
        ({"checkpoint": 3}, "checkpoint must be the path"),
        ({"resume": "file"}, "resume must be a result"),
    ],
)
def test_bad_arguments(verb, options, message):
    with pytest.raises(BAD, match=message):
        call(verb, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eps": []}, "eps is empty"),
        ({"delta": np.array([])}, "delta is empty"),
        ({"eps": [0.1, -0.1]}, "eps must be a positive"),
        ({"eps": np.full((2, 2), 0.1)}, "eps must be a number"),
        ({"eps": [1, 2], "rtol": [0.1] * 3, "rule": rules.planned()}, "share one axis"),
        ({"n_seeds": 0}, "n_seeds must be"),
        ({"n_seeds": 10**9}, "over the limit of 4 GiB"),
    ],
)
def test_bad_grids(options, message):
    with pytest.raises(BAD, match=message):
        call(mdjax.sweep, **options)


def test_a_grid_given_to_estimate_points_to_sweep():
    with pytest.raises(ValueError, match="use sweep"):
        call(eps=[0.1, 0.2])


def test_lists_arrays_and_scalars_agree():
    expected = call(mdjax.sweep, eps=[0.125], delta=[0.25])
    for wrap in (float, np.float32, np.array, jnp.array, lambda x: (x,), lambda x: jnp.array([x])):
        assert_same(call(mdjax.sweep, eps=wrap(0.125), delta=wrap(0.25)), expected)


def noise(key):
    return jax.random.normal(key)


@pytest.mark.parametrize(
    ("step", "init", "message"),
    [
        (lambda key, x: noise(key), 0.0, "must return a pair"),
        (lambda key, x: jax.random.normal(key, (2,)), 0.0, "must return a pair"),
        (lambda key, x: (x, noise(key)), {"a": 0.0}, "in that order"),
        (lambda key, x: (x, noise(key)), None, "in that order"),
        (lambda key, x: (noise(key), jnp.append(x, 0.0)), np.zeros(2), "keep the structure and"),
        (lambda key, x: (noise(key), x.astype(int)), np.zeros(2), "Keep its dtype"),
        (lambda key, x: (np.sqrt(noise(key)), x), 0.0, "uses NumPy or Python control flow"),
        (lambda key, x: (noise(key) if x > 0 else 0.0, x), 0.0, "jnp.where or lax.cond"),
        (lambda key, x: (float(noise(key)), x), 0.0, "AskTell"),
        (lambda key, x: (np.random.default_rng().normal(), x), 0.0, "frozen when it is compiled"),
        (lambda key, x: (1j * noise(key), x), 0.0, "z.real"),
        (lambda key, x: (None, x), 0.0, "at least one real number"),
        (lambda key, x: (noise(key), x), "start", "init must hold only numbers"),
        (lambda key: noise(key), 0.0, r"tracing step\(key, state\)"),
    ],
)
def test_bad_steps(step, init, message):
    with pytest.raises(BAD, match=message):
        call(model=mdjax.Model(step, init))


def test_a_step_that_ignores_its_key_is_named():
    model = mdjax.iid(lambda key: noise(KEY))
    with pytest.raises(mdjax.DiagnosticWarning, match="ignores the key"):
        call(model=model)


@pytest.mark.slow
def test_python_scalars_as_init():
    def step(key, x):
        x = jnp.sqrt(1 + 0.1 * x**2) * noise(key)
        return x, x

    expected = call(model=mdjax.Model(step, jnp.float32(1)))
    assert_same(call(model=mdjax.Model(step, 1.0)), expected)
    assert_same(call(model=mdjax.Model(step, 1)), expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rules.empirical(schedule=lambda t: 100), "must increase"),
        (lambda: rules.empirical(schedule=lambda t: 100 * t), "do not grow"),
        (lambda: rules.empirical(schedule=lambda t: jnp.int32(t) ** 5), "overflows"),
        (lambda: rules.empirical(schedule=lambda t: np.inf), "overflows"),
        (lambda: rules.empirical(schedule=5), "schedules.power"),
        (lambda: rules.empirical(inflation=-1), "inflation must be"),
        (lambda: rules.empirical(inflation=lambda t: 5 - t), r"inflation\(6\) must be"),
        (lambda: mdjax.schedules.power(1), "exponent must be"),
        (lambda: mdjax.schedules.geometric(1), "ratio must be"),
        (lambda: rules.planned(min_samples=0), "min_samples must be"),
        (lambda: rules.bounded(1, 0), "low must be below high"),
        (lambda: rules.bounded(0, np.inf), "high must be finite"),
        (lambda: mdjax.models.arch1(alpha=1), "alpha must be"),
        (lambda: mdjax.models.arch1(nu=2), "nu must be"),
        (lambda: mdjax.models.control_variates(jnp.sum, 0), "dim must be"),
        (lambda: call(model=mdjax.models.control_variates(jnp.sin, 2)), "psi must return a scalar"),
        (lambda: mdjax.Model(0.0, noise), "step must be a function"),
    ],
)
def test_bad_rules_and_models(make, message):
    with pytest.raises(BAD, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize("rule", [rules.conditional(), rules.theoretical()], ids=repr)
def test_a_negative_variance_fails_even_if_the_average_is_positive(rule):
    model = mdjax.Model(
        lambda key, x: (noise(key), noise(key)),
        init=0.0,
        conditional_variance=lambda x: 2 + x,
        theoretical_variance=lambda start, size: 2 - start,
    )
    assert call(model=model, rule=rule, throw=False).status == Status.INVALID_VARIANCE


@quietly
@pytest.mark.slow
def test_a_schedule_that_runs_out_says_so():
    rule = rules.empirical(schedule=mdjax.schedules.power(1.2))
    assert jax.jit(lambda: call(rule=rule, eps=1e-3))().status == Status.SCHEDULE_ENDED


def test_checkpoints_need_an_eager_call(tmp_path):
    with pytest.raises(ValueError, match="eager call"):
        jax.jit(lambda key: call(key=key, checkpoint=tmp_path / "run"))(KEY)
