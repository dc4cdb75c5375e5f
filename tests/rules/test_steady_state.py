"""rules.steady_state(): its interval, its burn-in, and the chains that it must refuse."""

import emcee
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import mdjax
from experiments.accuracy import markov_chains
from mdjax import Status, rules
from mdjax._base.normal import student_quantile
from mdjax.rules._spread import few_carry_the_variance, has_stuck
from tests.support import ALPHA, KEY, assert_covers, assert_same, keys_of, quietly

RULE = rules.steady_state()
slow = pytest.mark.slow


def linear(phi, noise=1.0, start=0.0, spread=0.0, pull=0.0, floor=-np.inf):
    """Return an AR(1) chain with an optional pull and floor. All settings share one compilation."""

    def step(key, x):
        x = jnp.maximum(phi * x + pull * jnp.sign(x) + noise * jax.random.normal(key), floor)
        return x, x

    return mdjax.Model(step, start, start=lambda key, x: x + spread * jax.random.normal(key))


def test_the_result_is_what_numpy_makes_of_the_same_draws():
    r = mdjax.estimate(linear(0.9, start=300.0), RULE, KEY, eps=0.05)
    noise = np.asarray(jax.vmap(jax.random.normal)(keys_of(KEY, 0, r.n_samples)), float)
    draws = signal.lfilter([1], [1, -0.9], noise.reshape(-1, 64), 0, np.full((1, 64), 270.0))[0]
    kept = draws[int(r.burn_in) :]
    assert r.n_final == kept.size and 300 * 0.9**r.burn_in < 1e-3
    assert (r.mean, r.std) == pytest.approx((kept.mean(), kept.std()), rel=1e-4, abs=1e-5)
    means = kept.mean(0)
    assert r.ess == pytest.approx(kept.var() / stats.sem(means) ** 2, rel=1e-3)
    error = np.sqrt((max(stats.kurtosis(means, fisher=False), 3) - 1) / 64)
    expected = stats.t.isf(0.025, 63) * stats.sem(means) * np.exp(error / 4)
    assert r.half_width == pytest.approx(expected, rel=1e-3) and r.half_width <= 0.05
    halves = np.concatenate(np.split(kept[: len(kept) // 2 * 2], 2), axis=1)
    r_hat = np.sqrt(1 - 1 / len(halves) + halves.mean(0).var(ddof=1) / halves.var(0, ddof=1).mean())
    # mdjax splits each chain between two batches, which may not be its exact middle.
    assert r.r_hat - 1 == pytest.approx(r_hat - 1, rel=0.2)
    assert "chains  64, each with a burn-in" in str(r)


def test_students_quantile():
    freedom, delta = np.array([[7.0], [15], [63]]), np.array([0.3, 0.05, 1e-3])
    ours = student_quantile(stats.norm.isf(delta / 2), freedom)
    np.testing.assert_allclose(ours, stats.t.isf(delta / 2, freedom), rtol=0.01)


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(linear(0.5, spread=1.0, pull=10.0), id="two modes"),
        pytest.param(linear(1.0), id="random walk"),
        pytest.param(linear(1.0, pull=0.1, floor=0.0), id="overloaded queue"),
        pytest.param(linear(1.0, noise=0.0, start=1.0), id="never moves"),
        pytest.param(linear(1.0, noise=0.0, spread=1.0), id="never moves from dispersed starts"),
    ],
)
def test_chains_with_no_steady_state_fail_by_name(model):
    with pytest.raises(mdjax.EstimationError, match=r"NOT_MIXED.*(r_hat|never moved)") as failure:
        mdjax.estimate(model, RULE, KEY, eps=1e6, max_samples=2e6, best_effort=True)
    r = failure.value.result
    assert np.isnan(r.mean) and (r.r_hat > 1.05 or r.r_hat == 1)


@slow
def test_the_default_budget_is_not_spent_on_a_random_walk():
    for chains in (1, 4, None):
        r = mdjax.estimate(linear(1.0), RULE, KEY, std_tol=0.5, chains=chains, throw=False)
        assert r.status == Status.NOT_MIXED and r.n_samples < 2**27


def test_a_slow_chain_goes_on_from_where_it_was_given_up(tmp_path):
    model, options = linear(0.995, start=50.0), {"std_tol": 0.05, "throw": False}
    short = mdjax.estimate(model, RULE, KEY, max_samples=1e5, **options)
    assert short.status == Status.NOT_MIXED
    short.save(tmp_path / "short")
    resumed = mdjax.estimate(model, RULE, KEY, resume=mdjax.load(tmp_path / "short"), **options)
    assert_same(resumed, mdjax.estimate(model, RULE, KEY, **options), rtol=1e-3)
    assert resumed.ok and resumed.half_width <= 0.05 * resumed.std


@slow
@pytest.mark.parametrize("name", ["AR(0.5)", "M/M/1, 0.8", "weak and slow"])
@pytest.mark.one_in(3)
def test_coverage_and_the_table(name):
    chain = markov_chains.CHAINS[name]()
    s = mdjax.sweep(chain.model, RULE, KEY, std_tol=1.96 / 5000**0.5, n_seeds=200)
    assert_covers(s, chain.mean)
    table = s.to_table()
    slowness = np.median(table["n_final"] / table["ess"])
    assert slowness == pytest.approx(chain.long_run_variance / chain.variance, rel=0.3)
    assert s.to_xarray().r_hat.dims == ("seed", "std_tol", "delta")


@slow
def test_one_outside_chain_gives_what_estimate_gives():
    r = mdjax.estimate(linear(0.8, start=50.0), RULE, KEY, eps=0.05, chains=1)
    noise = np.asarray(jax.vmap(jax.random.normal)(keys_of(KEY, 0, r.n_samples)), float)
    draws = signal.lfilter([1], [1, -0.8], noise, zi=[40.0])[0]
    run = mdjax.AskTell(RULE, eps=0.05)
    while n := run.ask():
        told, draws = np.split(draws, [n])
        run.tell(told)
    assert_same(run.result(), r, rtol=1e-3)
    assert run.result().ess == pytest.approx(r.n_final / 9, rel=0.7)  # 31 degrees of freedom


@slow
def test_emcee_through_ask_and_tell():
    sampler = emcee.EnsembleSampler(32, 2, lambda x: -((x - 3) ** 2).sum(1) / 2, vectorize=True)
    state = emcee.State(
        np.random.default_rng(0).normal(size=(32, 2)),
        random_state=np.random.RandomState(0).get_state(),
    )
    run = mdjax.AskTell(RULE, eps=0.1, delta=1e-3, chains=32)
    with pytest.raises(ValueError, match=r"shape \(steps, 32, \.\.\.\)"):
        run.tell(np.zeros((4, 2)))
    while n := run.ask():
        state = sampler.run_mcmc(state, n)
        run.tell(sampler.get_chain()[-n:])
    r = run.result()
    np.testing.assert_allclose(r.mean, 3, atol=0.1)
    assert r.n_samples == 32 * sampler.iteration and r.r_hat.shape == (2,)


@slow
def test_outside_chains_that_share_a_seed_are_flagged():
    rng, run = np.random.default_rng(0), mdjax.AskTell(RULE, eps=0.05, chains=32)
    while n := run.ask():
        run.tell({"x": np.tile(rng.normal(size=(n, 16)), 2)})
    with pytest.warns(mdjax.DiagnosticWarning, match="its own seed"):
        run.result()


def test_what_makes_no_sense_is_refused():
    with pytest.raises(ValueError, match=r"takes no std_tol.*steady_state"):
        mdjax.estimate(linear(0.5), rules.empirical(), KEY, std_tol=0.1)
    with pytest.raises(ValueError, match="std_tol must be a positive"):
        mdjax.estimate(linear(0.5), RULE, KEY, std_tol=0.0)
    with pytest.raises(ValueError, match="does not tell chains apart"):
        mdjax.AskTell(rules.planned(), eps=0.1, chains=4)


def test_planned_takes_std_tol_and_points_a_markov_chain_here():
    with pytest.warns(mdjax.DiagnosticWarning, match=r"rules\.steady_state"):
        r = mdjax.estimate(linear(0.5), rules.planned(), KEY, std_tol=0.01)
    assert r.n_final == pytest.approx((1.96 / 0.01) ** 2, rel=0.1) and r.ess is None


@slow
def test_a_fixed_parameter_in_the_state_costs_nothing():
    def step(key, state):
        x = 0.5 * state["x"] + state["scale"] * jax.random.normal(key)
        return (state | {"x": x},) * 2

    with pytest.warns(
        mdjax.DiagnosticWarning, match=r"no_variance in component scale.*min_samples"
    ):
        r = mdjax.estimate(mdjax.Model(step, {"x": 0.0, "scale": 2.0}), RULE, KEY, eps=0.2)
    assert r.n_samples < 30_000


@slow
def test_one_brief_visit_does_not_end_the_run():
    chain = markov_chains.two_states(1e-4, 1e-3)
    s = mdjax.sweep(chain.model, RULE, KEY, eps=0.02, n_seeds=60)
    assert_covers(s, chain.mean)
    assert s.mean.min() > chain.mean / 2


@slow
@quietly
def test_chains_that_stick_are_seldom_trusted():
    chain = markov_chains.funnel()
    s = mdjax.sweep(chain.model, RULE, KEY, eps=0.1, n_seeds=12, max_samples=2**20)
    assert (s.ok & (np.abs(s.mean) > 0.1)).sum() <= stats.binom.isf(ALPHA, 12, 0.05)
    assert (s.status == Status.NOT_MIXED).sum() >= 6


def test_which_means_show_that_a_chain_has_stuck():
    def stuck(value, spread=0.1, components=1):
        means = spread * np.random.default_rng(0).standard_normal((3, 64, components))
        means[1:, 5, 0] = value
        mean = means.mean(1)
        return bool(jax.jit(has_stuck)(100 + mean, np.ones_like(mean), means - mean[:, None])[0])

    assert stuck(2.0) and stuck(-2.0, components=4)
    assert not stuck([2.0, 2.01])  # The chain moved.
    assert not stuck(0.1)  # The chain lies among the others, like an indicator that stays 0.
    assert not stuck(4.0, spread=0.9)  # The others are as slow.
    assert not stuck(2.0, components=20)


@pytest.mark.parametrize(("visited", "is_few"), [(1, True), (3, True), (6, False), (64, False)])
def test_how_few_chains_are_too_few(visited, is_few):
    means = np.where(np.arange(64) < visited, 1 + np.arange(64) / 100, 0)[:, None]
    assert few_carry_the_variance(means - means.mean(), 64.0) == is_few


def resting(spread, reach, rate=0.0):
    """Return chains that move only at `rate` while beyond `reach`. All share one compilation."""

    def step(key, x):
        noise, chance = jax.random.normal(key), jax.random.uniform(jax.random.fold_in(key, 1))
        x = jnp.where((jnp.abs(x) < reach) | (chance < rate), noise, x)
        return x, x

    return mdjax.Model(step, 20.0, start=lambda key, x: x + spread * jax.random.normal(key))


@slow
@pytest.mark.parametrize(
    ("spread", "reach", "most"), [(3.0, 0.0, 4e4), (10.0, 28.0, 4e5), (0.0, 10.0, 6e5)]
)
def test_chains_that_never_moved_end_the_run_and_their_starts_are_blamed(spread, reach, most):
    with pytest.raises(mdjax.EstimationError, match="never moved from their starts") as caught:
        mdjax.estimate(resting(spread, reach), RULE, KEY, eps=0.05)
    assert caught.value.result.status == Status.NOT_MIXED and caught.value.result.n_samples < most


@slow
def test_chains_that_move_seldom_are_waited_for():
    result = mdjax.estimate(resting(3.0, 0.0, rate=1e-3), RULE, KEY, eps=0.1)
    assert result.ok and abs(result.mean) < 0.2
