"""Each diagnostic fires on its fault, and they are rare on healthy models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mdjax
from experiments.accuracy import laws
from mdjax import rules
from tests.support import ALPHA, KEY, gaussian_arch, keys_of, normal, plain_scan, quietly


def ar1(rho):
    def step(key, x):
        x = rho * x + jax.random.normal(key)
        return x, x

    return mdjax.Model(step, 0.0)


def rising():
    return mdjax.Model(
        lambda key, n: (jnp.where(n < 4000, 1, 3) * jax.random.normal(key), n + 1), 0
    )


@pytest.mark.parametrize(
    ("name", "model", "rule", "eps"),
    [
        ("no_variance", laws.bernoulli(1e-6).model, rules.empirical(), 0.2),
        ("variance_mismatch", rising(), rules.planned(), 0.01),
        ("autocorrelated", ar1(0.5), rules.planned(), 0.05),
        ("autocorrelated", ar1(0.05), rules.planned(), 0.005),
        ("inflation_dominates", normal(0.0, 1e-3), rules.empirical(), 0.01),
    ],
)
def test_an_eager_call_warns_once_at_the_callers_line(name, model, rule, eps):
    with pytest.warns(mdjax.DiagnosticWarning, match=name) as caught:
        result = mdjax.estimate(model, rule, KEY, eps=eps)
    assert [warning.filename for warning in caught] == [__file__]
    assert getattr(result.diagnostics, name)
    assert name in repr(result)
    assert (result.half_width > eps) == (name == "variance_mismatch")


@pytest.mark.slow
def test_under_jit_they_are_data():
    run = jax.jit(lambda rho: mdjax.estimate(ar1(rho), rules.pooled(), KEY, eps=0.05).diagnostics)
    assert run(0.9).autocorrelated
    assert not any(run(0.0))


def test_the_papers_rule_never_misses_a_rare_event_in_silence():
    law = laws.bernoulli(0.001)
    with pytest.warns(mdjax.DiagnosticWarning, match="no_variance"):
        s = mdjax.sweep(law.model, rules.empirical(), KEY, eps=0.006 * law.std, n_seeds=512)
    missed = np.abs(s.mean - law.mean) > 0.006 * law.std
    assert missed.mean() > 0.5
    assert s.diagnostics.few_extremes.any()
    assert (s.diagnostics.no_variance | s.diagnostics.few_extremes)[missed].all()


@quietly
@pytest.mark.parametrize(
    ("law", "rule"),
    [
        (laws.arch(), rules.empirical()),
        pytest.param(laws.garch(), rules.planned(), marks=pytest.mark.slow),
        pytest.param(laws.lognormal(), rules.planned(), marks=pytest.mark.slow),
        pytest.param(laws.exponential(), rules.pooled(), marks=pytest.mark.slow),
    ],
)
@pytest.mark.one_in(3)
def test_false_alarms_stay_under_one_percent(law, rule):
    s = mdjax.sweep(law.model, rule, KEY, eps=0.02 * law.std, n_seeds=2048)
    alarms = np.any(s.diagnostics, axis=0).sum()
    assert stats.binom.sf(alarms - 1, 2048, 0.01) > ALPHA


@pytest.mark.slow
@quietly
@pytest.mark.parametrize(
    ("name", "chains"), [("weak and slow", 1), ("lag 2", 1), ("lag 20", 1), ("lag 2", 40)]
)
@pytest.mark.one_in(2)
def test_dependence_at_any_lag_is_flagged(name, chains):
    model, eps = laws.DEPENDENT[name]
    s = mdjax.sweep(model, rules.planned(), KEY, eps=eps, n_seeds=200, chains=chains)
    assert stats.binom.cdf(s.diagnostics.autocorrelated.sum(), 200, 0.8) > ALPHA


@pytest.mark.parametrize("rule", [rules.planned(), rules.pooled()], ids=repr)
def test_dependence_that_begins_after_the_pilot_is_flagged_and_named(rule):
    def step(key, state):
        n, y = state
        a, b, c = jax.random.normal(key, (3,))
        return {"a": c, "b": a + 0.1 * y * (n > 8000)}, (n + 1, 0.999 * y + 0.0447 * b)

    with pytest.warns(mdjax.DiagnosticWarning, match=r"autocorrelated in component b:.*burn-in"):
        mdjax.estimate(mdjax.Model(step, (0, 0.0)), rule, KEY, eps=0.008)


def test_the_blocks_hold_the_sums_of_the_draws():
    result = mdjax.estimate(gaussian_arch(), rules.pooled(min_samples=20_000), KEY, eps=1.0)
    draws, _ = plain_scan(gaussian_arch(), 0.0, keys_of(KEY, 0, result.n_samples))
    table, (shift, unit, squares) = (
        result._resumables[0].states[f"blocks.main.{name}"][0] for name in ("table", "scale")
    )
    counts, sums = table[:, 0, table[0, 0] > 0]
    edges = np.cumsum(counts).astype(int)
    assert edges[-1] == len(draws)
    assert 64 <= len(counts) <= 128
    assert np.abs(edges[:-1] - 256 * np.arange(1, len(edges))).max() < 64
    np.testing.assert_allclose(
        sums * unit + counts * shift, np.add.reduceat(draws, np.r_[0, edges[:-1]]), atol=1e-3
    )
    assert squares * unit**2 == pytest.approx(((draws - shift) ** 2).sum(), rel=1e-4)
