"""A run that fails says why and where, and one that lacks the budget still helps."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random as jr
from scipy import stats

import mdjax
from experiments.accuracy import error_bars, laws
from mdjax import Status, rules
from tests.support import (
    ALPHA,
    KEY,
    SIGMAS,
    assert_covers,
    assert_rarely,
    assert_same,
    further,
    keys_of,
    normal,
    quietly,
    z_score,
)

Z = stats.norm.isf(0.025)
slow = pytest.mark.slow


def test_a_short_budget_says_what_would_do():
    with pytest.raises(
        mdjax.EstimationError, match=r"About 4,\d00,000 draws.*best_effort"
    ) as caught:
        mdjax.estimate(normal(), rules.planned(), KEY, eps=1e-3, max_samples=3_000_000)
    needed = caught.value.result.n_needed
    enough = mdjax.estimate(normal(), rules.planned(), KEY, eps=1e-3, max_samples=int(needed))
    assert enough.n_samples == needed
    assert np.isnan(enough.n_needed)


@quietly
@slow
@pytest.mark.parametrize(
    "rule",
    [
        rules.planned(),
        further(rules.pooled()),
        further(rules.higher_moments()),
        further(rules.empirical(inflation=0)),
        rules.bounded(0, 1),
    ],
    ids=repr,
)
def test_every_rule_foresees_its_need_and_makes_a_best_effort(rule):
    def run(**options):
        return mdjax.sweep(
            mdjax.iid(jr.uniform), rule, KEY, eps=[1e-3, 0.1], n_seeds=500, **options
        )

    full, short, effort = run(), run(max_samples=20_000), run(max_samples=20_000, best_effort=True)
    foreseen = short.n_needed[:, 0] / full.n_samples[:, 0]
    assert 0.9 < np.median(foreseen) < 2.2  # A rule that doubles its batch can be off by as much.
    assert (effort.status[:, 0] == Status.MAX_SAMPLES).all()
    assert (effort.n_samples[:, 0] <= 20_000).all()
    assert (effort.n_final[:, 0] > 0.8 * 20_000).all()
    np.testing.assert_array_equal(effort.mean[:, 1], full.mean[:, 1])
    misses = (np.abs(effort.mean[:, 0] - 0.5) > effort.half_width[:, 0]).sum()
    assert stats.binom.sf(misses - 1, 500, 0.05) > ALPHA
    assert abs(z_score(effort.mean[:, 0], 0.5)) < SIGMAS
    assert effort.coverage(0.5)[0] == 0


def test_a_best_effort_spends_the_budget_and_is_not_ok(tmp_path):
    def run(**options):
        return mdjax.estimate(normal(), rules.planned(), KEY, eps=1e-3, **options)

    result = run(max_samples=3_000_000, best_effort=True)
    assert (result.ok, result.status, result.n_samples) == (False, Status.MAX_SAMPLES, 3_000_000)
    assert result.half_width == pytest.approx(Z / np.sqrt(result.n_final), rel=2e-3)
    first = result.n_samples - result.n_final
    draws = jax.jit(jax.vmap(jr.normal))(keys_of(KEY, first, result.n_final, final=True))
    assert result.mean == pytest.approx(np.asarray(draws, float).mean(), abs=1e-6)
    assert re.search(r"± 0\.0011\n.*\n  best effort", repr(result))

    result.save(tmp_path / "short")
    assert_same(run(resume=mdjax.load(tmp_path / "short")), run(), rtol=1e-4)
    starved = run(max_samples=3_000_000, throw=False)
    assert_same(run(max_samples=3_000_000, best_effort=True, resume=starved), result, rtol=1e-4)
    assert_same(run(best_effort=True), run())


@slow
def test_a_budget_below_the_pilot_goes_to_the_mean():
    result = mdjax.estimate(
        normal(), rules.planned(), KEY, eps=0.5, max_samples=600, best_effort=True
    )
    assert (result.n_samples, result.n_final) == (600, 600 - 128)


@slow
@quietly
@pytest.mark.parametrize(
    ("law", "eps", "budgets"),
    [
        (laws.normal(), 0.2, [1000, 1026, 1040, 1120, 1154]),
        (laws.bernoulli(0.02, 1.0), 0.02, [300, 1026, 1154, 1300, 2000]),
        further(laws.lognormal(1.5), 0.5, [1000, 1154, 2000, 5000, 20_000]),
    ],
    ids=["normal", "Bernoulli", "lognormal"],
)
def test_a_budget_that_is_nearly_enough_gives_a_true_error_bar(law, eps, budgets):
    runs = [error_bars.best_effort(law, rules.planned(), eps, x, 1000) for x in budgets]
    assert not runs[0].ok.any() and runs[-1].ok.any()
    assert_rarely(np.hstack([np.abs(s.mean - law.mean) > s.half_width for s in runs]))
    for budget, s in zip(budgets, runs, strict=True):
        assert (s.n_samples <= budget).all() and (s.n_final[~s.ok] > 0.45 * budget).all()


@slow
def test_a_main_path_that_took_the_budget_gives_the_mean_and_can_go_on():
    def run(**options):
        return mdjax.estimate(normal(), rules.planned(), KEY, eps=0.1, **options)

    result = run(max_samples=1400, best_effort=True)
    draws = np.float64(jax.vmap(jr.normal)(keys_of(KEY, 0, 1296)))
    assert (result.status, result.n_samples, result.n_final) == (Status.MAX_SAMPLES, 1296, 1296)
    assert (result.mean, result.std) == pytest.approx((draws.mean(), draws.std()), abs=3e-3)
    assert_same(run(resume=result), run(), rtol=1e-4)


@quietly
def test_an_event_that_never_occurred_has_an_error_bar():
    def run(sample, rule=None, **options):
        return mdjax.estimate(mdjax.iid(sample), rule or rules.planned(), KEY, **options)

    never = run(lambda key: jr.normal(key) > 7, eps=1e-3)
    assert never.ok and never.diagnostics.no_variance
    assert never.mean == 0 and never.half_width == pytest.approx(1e-3)
    # A tolerance that so few draws cannot support gives way to Clopper and Pearson's bound.
    few = run(lambda key: jr.normal(key) > 7, rules.pooled(), eps=1e-3)
    exact = stats.binomtest(0, int(few.n_samples)).proportion_ci().high
    assert few.half_width == pytest.approx(exact, rel=0.01)
    assert run(lambda key: 0.0, eps=1e-3).half_width == 0


@quietly
def test_a_component_that_is_zero_under_rtol_alone_ends_the_run_early():
    def run(sample):
        model = mdjax.iid(lambda key: {"a": 1 + jr.normal(key), "b": sample(key)})
        return mdjax.estimate(model, rules.planned(), KEY, rtol=0.01)

    for sample, most in [(lambda key: 0.0, 128), (lambda key: jr.normal(key) > 7, 2**21)]:
        with pytest.raises(mdjax.EstimationError, match=r"exactly 0 in component b.*eps") as caught:
            run(sample)
        assert caught.value.result.n_samples <= most


@slow
def test_a_rare_event_under_rtol_alone_is_waited_for():
    result = mdjax.estimate(laws.bernoulli(1e-6).model, rules.planned(), KEY, rtol=0.5)
    assert result.mean == pytest.approx(1e-3, rel=0.5)


@slow
def test_the_costliest_component_is_named():
    model = mdjax.iid(lambda key: {"a": jr.normal(key), "b": 100 * jr.normal(key)})
    with pytest.raises(mdjax.EstimationError, match=r"needed for the tolerance in component b\."):
        mdjax.estimate(model, rules.planned(), KEY, eps=0.05, max_samples=10**5)


@slow
@pytest.mark.parametrize("law", [laws.normal(), laws.exponential()])
@quietly
def test_a_small_pilot_covers_within_twice_the_oracle(law):
    oracle = np.array([30, 100, 300])
    eps = Z * law.std / np.sqrt(oracle)
    s = mdjax.sweep(law.model, rules.planned(min_samples=16), KEY, eps=eps, n_seeds=4000)
    assert_covers(s, law.mean)
    for i, cost in enumerate(oracle):
        assert z_score(s.n_samples[:, i], 2 * cost + 16) < SIGMAS


def poisoned(key, x):
    u = jr.uniform(key)
    return {"fine": jr.normal(key), "bad": jnp.where(u < 2e-4 * x, jnp.nan, u)}, 0.5 + u


@pytest.mark.parametrize(("chains", "seed"), [(1, 0), (1, 1), pytest.param(5, 2, marks=slow)])
def test_a_non_finite_draw_is_named_and_can_be_replayed(chains, seed):
    with pytest.raises(mdjax.EstimationError, match=r"fault is in component bad\.") as caught:
        mdjax.estimate(
            mdjax.Model(poisoned, 1.0), rules.planned(), jr.key(seed), eps=5e-3, chains=chains
        )
    text, state = str(caught.value), caught.value.result.state
    key = eval(re.search(r"with the key (.*\)) and", text)[1])
    if chains > 1:
        state = state[int(re.search(r"row (\d+)", text)[1])]
    assert np.isnan(poisoned(key, state)[0]["bad"])


def test_it_is_the_first_such_draw_that_is_reported():
    model = mdjax.iid(lambda key: 1 / jnp.floor(3e4 * jr.uniform(key)))
    result = mdjax.estimate(model, rules.planned(min_samples=10**6), KEY, eps=1.0, throw=False)
    draws = jax.vmap(lambda key: model.step(key, None)[0])(keys_of(KEY, 0, result.n_samples))
    assert np.flatnonzero(np.isinf(draws)).tolist() == [result.n_samples - 1]


def test_a_callback_that_fails_once_is_not_drawn_again():
    calls = []

    def flaky(x):
        calls.append(0)
        return np.float32(np.nan) if len(calls) == 200 else x

    model = mdjax.iid(
        lambda k: jax.pure_callback(flaky, jax.ShapeDtypeStruct((), "f4"), jr.normal(k))
    )
    assert (
        mdjax.estimate(model, rules.planned(), KEY, eps=0.1, throw=False).status
        == Status.NON_FINITE
    )


def test_other_failures_name_their_component():
    def run(sample, rule):
        mdjax.estimate(
            mdjax.iid(lambda key: {"a": jr.uniform(key), "b": sample(key)}), rule, KEY, eps=0.05
        )

    with pytest.raises(mdjax.EstimationError, match=r"OUT_OF_BOUNDS.*in component b\."):
        run(jr.normal, rules.bounded(0, 1))
    # As a float32, each of these integers is 1e9.
    with pytest.raises(mdjax.EstimationError, match=r"UNRESOLVABLE.*in component b\."):
        run(lambda key: 10**9 + jr.randint(key, (), 10, 30), rules.planned())
