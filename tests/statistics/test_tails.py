"""Quantiles and expected shortfall."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mdjax
from experiments.accuracy import statistics as cases
from mdjax import rules
from mdjax.statistics import expected_shortfall, quantile
from tests.support import (
    KEY,
    assert_covers,
    assert_lowers_for_cuda,
    further,
    keys_of,
    normal,
    quietly,
)

RULE = rules.planned()
slow = pytest.mark.slow


def mixture(rounded=0.0, floor=-np.inf, mean=0.0, std=1.0):
    """Return a normal model, maybe rounded or floored. All settings share one compilation."""

    def sample(key):
        x = mean + std * jax.random.normal(key)
        return jnp.maximum(jnp.where(rounded > 0, jnp.round(x), x), floor)

    rounded = np.float32(rounded)
    return mdjax.iid(sample)


def draws_of(keys):
    return np.float64(jax.vmap(jax.random.normal)(keys))


def test_the_interval_holds_the_order_statistics_of_the_same_draws():
    r = mdjax.estimate(mixture(), RULE, KEY, eps=0.02, statistic=quantile(0.9))
    draws = draws_of(keys_of(KEY, 0, r.n_samples))
    low, high = stats.quantile_test(draws, p=0.9).confidence_interval(0.95)
    assert r.half_width <= 0.02 and r.half_width == pytest.approx((high - low) / 2, rel=0.15)
    assert r.value == pytest.approx((low + high) / 2, abs=0.15 * float(r.half_width))
    assert r.mean == pytest.approx(draws.mean(), abs=1e-6)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        pytest.param(mixture(rounded=1, mean=20.0, std=3.0), 24, id="whole numbers"),
        pytest.param(mixture(floor=0.0, mean=-2.0), 0, id="an atom at 0"),
        pytest.param(mixture(floor=1.7), 1.7, id="an atom off the grid"),
        pytest.param(mixture(mean=3.25, std=0.0), 3.25, id="constant"),
    ],
)
@quietly
def test_an_atom_is_found(model, truth):
    r = mdjax.estimate(model, RULE, KEY, eps=1e-4, statistic=quantile(0.9))
    assert r.value == pytest.approx(truth, abs=1e-4) and r.n_samples < 10**6


@pytest.mark.parametrize("which", [0, pytest.param(1, marks=slow)], ids=["quantile", "shortfall"])
def test_units_and_offsets_do_not_matter(which):
    case = cases.tail_cases(None, stats.norm(), 0.9)[which]
    for mean, std in [(5e4, 1.0), (0.0, 1e-20), (0.0, 1e15)]:
        options = {"eps": 0.05 * std, "delta": 1e-4, "statistic": case.statistic}
        r = mdjax.estimate(mixture(mean=mean, std=std), RULE, KEY, **options)
        assert abs(r.value - (mean + std * case.truth)) <= 0.05 * std


@slow
def test_the_shortfall_is_that_of_the_final_batch():
    r = mdjax.estimate(normal(), RULE, KEY, eps=0.02, statistic=expected_shortfall(0.95))
    draws = draws_of(keys_of(KEY, r.n_samples - r.n_final, r.n_final, final=True))
    q = np.quantile(draws, 0.95)
    assert r.value == pytest.approx(q + np.maximum(draws - q, 0).mean() / 0.05, abs=2e-4)


@slow
def test_the_shortfall_splits_an_atom():
    options = {"eps": 0.01, "delta": 1e-4, "statistic": expected_shortfall(0.5)}
    r = mdjax.estimate(mdjax.iid(lambda key: jax.random.bernoulli(key, 0.2)), RULE, KEY, **options)
    assert r.value == pytest.approx(0.4, abs=0.01)


@slow
@quietly
@pytest.mark.parametrize("which", [0, further(1)], ids=["quantile", "shortfall"])
def test_coverage(which):
    model = mdjax.iid(lambda key: jnp.exp(jax.random.normal(key)))
    case = cases.tail_cases(model, stats.lognorm(1), 0.99)[which]
    eps = cases.tolerances(case)[0]
    s = mdjax.sweep(model, RULE, KEY, eps=eps, n_seeds=200, statistic=case.statistic)
    assert_covers(s, case.truth)


@slow
@pytest.mark.brief
def test_several_levels_of_several_components_under_jit():
    model, levels = mdjax.iid(lambda key: jax.random.normal(key) * jnp.array([1, 2])), [0.05, 0.9]

    def run(key):
        return mdjax.estimate(model, RULE, key, eps=0.05, delta=1e-4, statistic=quantile(levels))

    truth = np.outer(stats.norm.ppf(levels), [1, 2])
    np.testing.assert_allclose(jax.jit(run)(KEY).value, truth, atol=0.05)
    assert_lowers_for_cuda(lambda key: run(key).value)


@slow
def test_what_a_run_keeps_does_not_grow_and_lets_it_go_on(tmp_path):
    def run(eps, **options):
        return mdjax.estimate(mixture(), RULE, KEY, eps=eps, statistic=quantile(0.9), **options)

    run(0.1).save(tmp_path / "loose")
    tight = run(2e-3, resume=mdjax.load(tmp_path / "loose"))
    tight.save(tmp_path / "tight")
    assert (tight.value, tight.n_samples) == (run(2e-3).value, run(2e-3).n_samples)
    assert len({path.stat().st_size // 1000 for path in tmp_path.iterdir()}) == 1


@slow
def test_told_draws():
    rng = np.random.default_rng(0)
    for statistic, truth in [(quantile, np.log(20)), (expected_shortfall, np.log(20) + 1)]:
        run = mdjax.AskTell(RULE, rtol=0.02, delta=1e-4, statistic=statistic(0.95))
        while n := run.ask():
            run.tell(rng.exponential(size=n))
        assert run.result().value == pytest.approx(truth, rel=0.02)


@slow
def test_exceedances_that_cluster_are_flagged():
    def garch(key, variance):
        x = jnp.sqrt(variance) * jax.random.normal(key)
        return x, 0.1 + 0.2 * x**2 + 0.7 * variance

    with pytest.warns(mdjax.DiagnosticWarning, match="needs independent draws"):
        mdjax.estimate(mdjax.Model(garch, 1.0), RULE, KEY, eps=0.02, statistic=quantile(0.95))


def test_what_cannot_be_served_is_refused():
    for several in ({}, {"mean": None}, [quantile]):
        with pytest.raises(TypeError, match="statistic must be"):
            mdjax.estimate(normal(), RULE, KEY, eps=0.1, statistic=several)
    weighted = mdjax.models.importance_sampling(jnp.sum, 1)
    with pytest.raises(ValueError, match="takes no std_tol under importance sampling"):
        mdjax.estimate(weighted, RULE, KEY, std_tol=0.1, statistic=quantile(0.99))
    for p in (0, 99, [], [[0.5]]):
        with pytest.raises(ValueError, match="p must be"):
            expected_shortfall(p)
