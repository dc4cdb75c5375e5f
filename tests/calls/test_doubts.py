"""Each warning of an eager estimate is also a flag, which sweeps, traced calls and files keep."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random as jr

import mdjax
from mdjax import Model, iid, rules
from tests.support import KEY, further, quietly, usual_and_further

pytestmark = pytest.mark.brief


def fading(rate):
    return Model(lambda key, x: (rate * x + jr.normal(key), rate * x), 0.1)


def with_its_own_key(key, own):
    own, used = jr.split(own)
    return jr.normal(key) + 1e-3 * jr.normal(used), own


def mirrored(key, flip):
    return jnp.abs(flip - jr.uniform(key)), flip


# A model, what else the call needs, its warning, and the cause that its result prints.
DOUBTS = {
    "drift": (fading(0.999), {"rule": rules.steady_state()}, "no randomness.*min_samples", "drift"),
    "ignored key": (
        Model(lambda _, own: with_its_own_key(own, own), KEY),
        {},
        "ignores",
        "ignores",
    ),
    "shared key": (Model(with_its_own_key, KEY), {"chains": 2}, "holds a key", "share a key"),
    "coarse event": (
        iid(lambda key: jr.normal(key) + (jr.uniform(key) < 1e-8)),
        {},
        "has 23 bits",
        "too rare for float32",
    ),
    "narrow floats": (
        iid(lambda key: jr.uniform(key, dtype=jnp.bfloat16)),
        {"eps": 0.004},
        "Draw them in float32",
        "16-bit",
    ),
    "adapted law": (
        Model(mirrored, 0.0, adapt=lambda flip: 1 - flip),
        {"statistic": mdjax.statistics.quantile(0.5)},
        'draws="law"',
        "adapt may change",
    ),
}


def call(verb, name, key=KEY, **more):
    model, options, *_ = DOUBTS[name]
    return verb(model, key=key, **{"rule": rules.planned(), "eps": 0.02} | options | more)


@pytest.mark.slow
@pytest.mark.parametrize("name", DOUBTS)
def test_a_warning_is_given_once_and_kept_in_the_result_and_its_files(name, tmp_path):
    *_, message, cause = DOUBTS[name]
    with pytest.warns(mdjax.DiagnosticWarning, match=message) as caught:
        result = call(mdjax.estimate, name, checkpoint=tmp_path / "run")
    assert len(caught) == 1
    result.save(tmp_path / "saved")
    for kept in (result, mdjax.load(tmp_path / "run"), mdjax.load(tmp_path / "saved")):
        assert kept.ok and any(kept.diagnostics) and cause in repr(kept)


@pytest.mark.slow
@pytest.mark.parametrize("name", usual_and_further([*DOUBTS], "drift"))
def test_a_sweep_and_a_traced_call_have_the_same_flag(name):
    with pytest.warns(mdjax.DiagnosticWarning, match=DOUBTS[name][2]):
        swept = call(mdjax.sweep, name, n_seeds=3)
    with warnings.catch_warnings(action="ignore"):
        traced = jax.jit(lambda key: call(mdjax.estimate, name, key))(KEY)
    assert np.any(swept.diagnostics, axis=0).all() and DOUBTS[name][3] in repr(traced)


@quietly
@pytest.mark.slow
def test_only_a_drift_that_has_still_to_settle_is_flagged():
    rates, options = [0.999, 0.9, -1.0], {"eps": 0.02, "delta": 0.01}
    s = mdjax.sweep(fading, rules.steady_state(), KEY, params={"rate": rates}, **options)
    assert s.diagnostics.autocorrelated.ravel().tolist() == [True, False, False]
    assert (np.abs(s.mean[1:]) < 0.03).all()
    longer = mdjax.estimate(fading(0.999), rules.steady_state(min_samples=10**6), KEY, **options)
    assert abs(longer.mean) < 0.02 and not any(longer.diagnostics)


def through_another_leaf(key, state):
    y, level = state
    return y, (0.5 * y + level + jr.normal(key), 0.9995 * level)


def by_a_counter(key, state):
    level, steps = state
    return level + jr.normal(key), (0.1 * jnp.exp(-(steps + 1) / 1000), steps + 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [further(Model(through_another_leaf, (0.0, 0.1))), further(Model(by_a_counter, (0.1, 0)))],
)
def test_a_drift_is_found_by_any_route(model):
    with pytest.warns(mdjax.DiagnosticWarning, match="no randomness"):
        mdjax.estimate(model, rules.steady_state(), KEY, eps=0.05)
