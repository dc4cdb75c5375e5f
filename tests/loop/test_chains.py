"""Several chains, `start`, and the sharing of one estimate among workers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random as jr
from scipy import stats

import mdjax
from experiments.accuracy import laws
from mdjax import rules
from tests.support import ALPHA, KEY, assert_covers, assert_same, gaussian_arch, keys_of, quietly

SIZES = (5, 10, 20, 40)
# The inflation lets no batch but the fourth stop.
FOURTH = rules.empirical(
    schedule=mdjax.schedules.geometric(2, first=5), inflation=lambda t: 1e9 * (t < 4)
)


def step(key, state):
    x = state["scale"] * jnp.sqrt(1 + state["x"] ** 2 / 4) * jr.normal(key)
    return x, state | {"x": x, "sums": state["sums"] + jnp.stack([1.0, abs(x)])}


def adapt(state):
    return state | {
        "scale": 1 + jnp.tanh(state["sums"][1] / state["sums"][0]),
        "sums": jnp.zeros(2),
    }


def start(key, state):
    return state | {"x": 3 * jr.normal(key)}


INIT = {"x": 0.0, "scale": 1.0, "sums": np.zeros(2, "f4")}
MODEL = mdjax.Model(step, INIT, adapt=adapt, start=start)


def by_hand(chains):
    """Compute each batch's draws, the redrawn last batch and the final states, draw by draw."""
    one, first, batches = jax.jit(step), 0, []
    states = [start(key, INIT) for key in keys_of(KEY, 2**62, chains)]

    def batch(states, first, size, final):
        states, draws = list(states), []
        for k, key in enumerate(keys_of(KEY, first, size, final), first):
            x, states[k % chains] = one(key, states[k % chains])
            draws.append(x)
        batches.append(np.array(draws))
        return states

    for size in SIZES:
        before, drew = states, {k % chains for k in range(first, first + size)}
        states = [
            adapt(s) if c in drew else s for c, s in enumerate(batch(states, first, size, False))
        ]
        first += size
    return batches, batch(before, first, SIZES[-1], True)


@quietly
@pytest.mark.parametrize(
    ("chains", "count"), [(1, 2), (7, 3), pytest.param(33, 1, marks=pytest.mark.slow)]
)
@pytest.mark.brief
def test_chains_take_turns_adapt_alone_and_rewind(chains, count, pretend):
    pretend(cores=count)
    result = mdjax.estimate(MODEL, FOURTH, KEY, eps=100, chains=chains)
    batches, states = by_hand(chains)
    np.testing.assert_allclose(result.history.mean, [b.mean() for b in batches[:-1]], atol=1e-5)
    assert result.mean == pytest.approx(batches[-1].mean(), abs=1e-5)
    assert result.n_samples == sum(SIZES) + SIZES[-1]
    for name, leaf in result.state.items():
        rows = np.array([state[name] for state in states])
        np.testing.assert_allclose(leaf, rows if chains > 1 else rows[0], rtol=1e-4)
        assert leaf.shape == (rows if chains > 1 else rows[0]).shape


def test_cores_do_not_change_an_estimate_with_no_recurrence(pretend):
    def run(count):
        pretend(cores=count)
        model = mdjax.models.control_variates(lambda u: jnp.exp(u).sum(), 2)
        return mdjax.estimate(model, rules.planned(), KEY, eps=3e-4)

    one, three = run(1), run(3)
    assert one.n_final > 3 * 2**14  # There are enough draws to give each worker a chunk.
    assert_same(three, one, rtol=1e-3)
    np.testing.assert_allclose(three.state.sums, one.state.sums, rtol=1e-4)


def test_chains_change_nothing_without_a_state():
    def run(chains):
        return mdjax.estimate(mdjax.iid(jr.normal), rules.planned(), KEY, eps=0.05, chains=chains)

    assert_same(run(64), run(None))


@quietly
def test_keys_carry_into_their_high_word():
    key = jr.key(151_887_969)  # Its 49th draw is the first whose key has the next high word.
    assert len(np.unique(jr.key_data(keys_of(key, 35, 40))[:, 0])) == 2
    result = mdjax.estimate(mdjax.iid(jr.normal), FOURTH, key, eps=100)
    assert result.batch_mean == pytest.approx(
        float(jax.vmap(jr.normal)(keys_of(key, 35, 40)).mean()), abs=1e-6
    )


@quietly
@pytest.mark.slow
@pytest.mark.brief
def test_a_sweep_jit_and_vmap_agree_with_the_estimate():
    def run(key):
        return mdjax.estimate(MODEL, rules.planned(), key, eps=0.05, chains=5)

    seeds = jax.vmap(jr.fold_in, (None, 0))(KEY, jnp.arange(3))
    swept = mdjax.sweep(MODEL, rules.planned(), KEY, eps=[0.2, 0.05], n_seeds=3, chains=5)
    batched = jax.jit(jax.vmap(run))(seeds)
    for i, key in enumerate(seeds):
        direct = run(key)
        assert_same(jax.tree.map(lambda leaf, i=i: leaf[i], batched), direct, rtol=1e-3)
        assert swept.n_samples[i, 1, 0] == direct.n_samples
        assert swept.mean[i, 1, 0] == pytest.approx(direct.mean, abs=1e-5)
    assert batched.state["sums"].shape == (3, 5, 2)


@quietly
def test_a_run_with_chains_continues(tmp_path):
    def run(eps, chains=7, model=MODEL, **options):
        return mdjax.estimate(model, rules.planned(), KEY, eps=eps, chains=chains, **options)

    run(0.1).save(tmp_path / "first")
    first = mdjax.load(tmp_path / "first")
    assert first.settings["chains"] == 7
    assert_same(run(0.02, resume=first), run(0.02), rtol=1e-4)
    with pytest.raises(ValueError, match="chains=7"):
        run(0.02, chains=8, resume=first)
    with pytest.raises(ValueError, match="another model"):
        run(0.02, model=dataclasses.replace(MODEL, start=lambda _, state: state), resume=first)


@pytest.mark.slow
def test_autocorrelation_is_sought_along_each_chain():
    def flags(phi):
        def ar(key, x):
            x = phi * x + jr.normal(key)
            return x, x

        # A batch is a few draws a chain, so most neighbours in it belong to different chains.
        s = mdjax.sweep(mdjax.Model(ar, 0.0), rules.pooled(), KEY, eps=0.03, n_seeds=200, chains=50)
        return s.diagnostics.autocorrelated.sum()

    assert stats.binom.sf(flags(0.0) - 1, 200, 0.002) > ALPHA
    with pytest.warns(mdjax.DiagnosticWarning, match="autocorrelated"):
        assert flags(0.5) == 200


@quietly
@pytest.mark.slow
def test_planned_waits_for_a_variance_that_is_still_rising():
    law = laws.garch()
    calm_start = dataclasses.replace(law.model, init=0.02)
    eps = 1.96 / np.sqrt([1e4, 1e5])
    assert_covers(
        mdjax.sweep(calm_start, rules.planned(), KEY, eps=eps, n_seeds=400, chains=256), 0.0
    )


@quietly
@pytest.mark.slow
def test_chains_cost_a_long_run_little():
    def cost(chains):
        options = {"eps": 2e-3, "n_seeds": 16, "chains": chains}
        return mdjax.sweep(laws.garch().model, rules.planned(), KEY, **options).complexity("total")

    assert cost(256) < 1.1 * cost(1)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (gaussian_arch(), {"chains": 0}, "chains must be"),
        (gaussian_arch(), {"chains": 2.5}, "whole number"),
        (
            mdjax.Model(lambda k, s: (jr.normal(k), s), np.zeros(10**6)),
            {"chains": 10**4},
            "fewer chains",
        ),
        (
            dataclasses.replace(MODEL, start=lambda key, state: 0.0),
            {},
            "start must return the state",
        ),
    ],
)
def test_bad_input_is_named(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mdjax.estimate(model, rules.planned(), KEY, eps=0.1, **options)
