"""Quantiles and shortfall of chains, of Sobol' points, of weighted draws, and among others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from scipy import stats

import mdjax
from experiments.accuracy import markov_chains
from experiments.accuracy.statistics import tail_cases
from mdjax import models, rules
from mdjax.statistics import expected_shortfall, quantile
from tests.support import KEY, assert_covers, further, keys_of, normal, quietly

pytestmark = pytest.mark.slow
STEADY, Z = rules.steady_state(), stats.norm.isf(0.025)


def both(law, p, oracle):
    """Return options for a quantile and shortfall of `oracle` draws each, and the true values."""
    cases = tail_cases(None, law, p)
    eps = [Z * np.sqrt(case.variance / oracle) for case in cases]
    return {"statistic": [x.statistic for x in cases], "eps": [eps]}, [x.truth for x in cases]


@quietly
def test_a_chain_from_far_away_covers():
    options, truth = both(stats.norm(0, 0.36**-0.5), 0.9, 4000)
    model = markov_chains.autoregression(0.8).model
    assert_covers(mdjax.sweep(model, STEADY, KEY, n_seeds=400, **options), truth)


@pytest.mark.brief
@pytest.mark.parametrize("chains", [1, 64])
def test_a_start_that_is_only_too_wide_is_burnt_in_and_atoms_are_found(chains):
    def step(key, x):
        x = 0.95 * x + 0.0975**0.5 * jax.random.normal(key)
        return jnp.stack([x, jnp.round(x), jnp.maximum(x, 2.0), 7.0]), x

    model = mdjax.Model(step, 0.0, start=lambda key, _: 300 * jax.random.rademacher(key, (), float))
    r = mdjax.estimate(
        model, STEADY, KEY, eps=0.05, delta=1e-3, chains=chains, statistic=quantile(0.9)
    )
    np.testing.assert_allclose(r.value, [stats.norm.ppf(0.9), 1, 2, 7], atol=0.05)
    assert r.value[1] == 1 and r.burn_in[0] > np.log(300) / -np.log(0.95)


@pytest.mark.brief
def test_chains_in_two_modes_give_no_quantile():
    def step(key, side):
        return 10 * side + jax.random.normal(key), side

    model = mdjax.Model(step, 0.0, start=lambda key, _: jax.random.rademacher(key, (), float))
    options = {"statistic": quantile(0.9), "max_samples": 10**5, "best_effort": True}
    r = mdjax.estimate(model, STEADY, KEY, eps=1.0, throw=False, **options)
    assert r.status == mdjax.Status.NOT_MIXED and np.isnan(r.value)


@pytest.mark.brief
def test_told_chains():
    statistic = {"interval": quantile([0.05, 0.95]), "shortfall": expected_shortfall(0.9)}
    run = mdjax.AskTell(STEADY, eps=0.05, delta=1e-3, chains=32, statistic=statistic)
    rng, x = np.random.default_rng(0), np.full(32, 20.0)
    while n := run.ask():
        run.tell(np.array([x := 0.6 * x + 0.8 * rng.normal(size=32) for _ in range(n)]))
    value = run.result().value
    np.testing.assert_allclose(value["interval"], stats.norm.ppf([0.05, 0.95]), atol=0.05)
    assert value["shortfall"] == pytest.approx(stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1, abs=0.05)


@quietly
@pytest.mark.exhaustive
def test_sobol_points_cover_and_save_draws():
    model = models.sobol(lambda u: ndtri(u).sum() / 2**0.5, 2)
    options, truth = both(stats.norm(), 0.95, 10**6)
    s = mdjax.sweep(model, rules.replicated(), KEY, n_seeds=200, **options)
    assert_covers(s, truth)
    assert s.complexity("total") < 10**6 / 2


@quietly
@pytest.mark.parametrize("which", [further(0), 1], ids=["quantile", "shortfall"])
def test_importance_sampling_covers_with_a_twentieth_of_the_draws(which):
    model = models.importance_sampling(lambda z: jnp.exp(z.sum() / 4), 4)
    case = tail_cases(model, stats.lognorm(0.5), 0.999)[which]
    s = mdjax.sweep(model, rules.planned(), KEY, rtol=0.01, n_seeds=400, statistic=case.statistic)
    assert_covers(s, case.truth)
    assert s.complexity("total") < case.variance * (Z / (0.01 * case.truth)) ** 2 / 20


@pytest.mark.brief
def test_importance_sampling_aims_at_both_tails_and_keeps_its_mean():
    model, levels = models.importance_sampling(lambda z: 3 + z[0], 3), [1e-5, 1 - 1e-5]
    statistic = quantile(levels), lambda mean: mean
    r = mdjax.estimate(
        model, rules.planned(), KEY, eps=(0.02, 0.3), delta=1e-3, statistic=statistic
    )
    np.testing.assert_allclose(r.value[0], 3 + stats.norm.ppf(levels), atol=0.02)
    assert r.value[1] == r.mean == pytest.approx(3, abs=0.3) and r.n_samples < 10**6


SEVERAL = {"mean": lambda m: m, "interval": quantile([0.05, 0.95]), "es": expected_shortfall(0.9)}


@quietly
def test_several_share_delta_and_a_cell_is_its_own_estimate():
    truth = {"mean": 0, "interval": stats.norm.ppf([0.05, 0.95]), "es": 1.75498}
    eps = [{"mean": 0.02 * k, "interval": 0.042 * k, "es": 0.039 * k} for k in (1, 2)]
    s = mdjax.sweep(normal(), rules.planned(), KEY, eps=eps, n_seeds=1000, statistic=SEVERAL)
    assert_covers(s, truth)
    r = mdjax.estimate(
        normal(), rules.planned(), jax.random.fold_in(KEY, 3), eps=eps[1], statistic=SEVERAL
    )
    assert r.n_samples == s.n_samples[3, 1, 0]
    assert r.value["es"] == pytest.approx(s.value["es"][3, 1, 0], abs=1e-5)


@pytest.mark.brief
def test_without_a_quantile_several_come_from_one_final_batch():
    statistic = [lambda m: 2 * m, expected_shortfall(0.9), jnp.exp]
    r = mdjax.estimate(normal(), rules.planned(), KEY, eps=0.05, statistic=statistic)
    keys = keys_of(KEY, r.n_samples - r.n_final, r.n_final, final=True)
    draws = np.float64(jax.vmap(jax.random.normal)(keys))
    tail = np.sort(draws)[-round(len(draws) / 10) :]
    np.testing.assert_allclose(
        r.value, [2 * draws.mean(), tail.mean(), np.exp(draws.mean())], atol=1e-3
    )


@pytest.mark.brief
def test_a_chains_quantile_is_the_same_under_jit_and_when_resumed():
    def run(key=KEY, eps=0.1, **options):
        model = markov_chains.autoregression(0.5).model
        return mdjax.estimate(model, STEADY, key, eps=eps, statistic=SEVERAL, **options)

    for other in (jax.jit(run)(KEY), run(resume=run(eps=0.2))):
        assert other.n_samples == run().n_samples
        jax.tree.map(
            lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), other.value, run().value
        )
