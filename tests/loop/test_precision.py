"""Large means, extreme scales, narrow dtypes and very long runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mdjax
from mdjax import Status, rules
from tests.support import KEY, SIGMAS, normal, quietly


def run(model, rule=None, **options):
    return mdjax.estimate(model, rule or rules.planned(), KEY, **options)


@pytest.mark.parametrize("rule", [rules.empirical(), rules.pooled()], ids=repr)
def test_a_mean_of_ten_thousand_deviations(rule):
    centred, shifted = (run(normal(mean), rule, eps=2e-3) for mean in (0.0, 1e4))
    assert shifted.n_samples == centred.n_samples
    assert shifted.std == pytest.approx(centred.std, rel=1e-5)
    assert float(shifted.mean) - 1e4 == pytest.approx(centred.mean, abs=2**-10)


@pytest.mark.parametrize("scale", [1e30, 1e-30])
def test_extreme_scales(scale):
    r, base = run(normal(scale, scale), eps=0.02 * scale), run(normal(1.0), eps=0.02)
    assert r.n_final == base.n_final
    assert float(r.mean) / scale == pytest.approx(base.mean, rel=1e-5)
    variances = r.history.empirical_variance / scale**2
    np.testing.assert_allclose(variances, base.history.empirical_variance, rtol=1e-4)


@pytest.mark.parametrize("model", [normal(0.0, 1e38), normal(np.inf), normal(np.nan)])
def test_overflow_and_non_finite_draws_raise(model):
    with pytest.raises(mdjax.EstimationError, match="NaN or infinite") as caught:
        run(model, eps=1e37)
    assert caught.value.result.status == Status.NON_FINITE
    assert np.isnan(caught.value.result.mean)


def test_an_eps_finer_than_the_dtype_fails_at_once():
    r = run(normal(1e4), eps=1e-5, throw=False)
    assert r.status == Status.UNRESOLVABLE
    assert r.tau == 1


def test_a_tiny_delta():
    r = run(normal(), rules.empirical(), eps=0.05, delta=1e-12)
    bound = stats.norm.isf(0.5e-12) * (np.sqrt(r.history.empirical_variance[-1]) + 1 / r.tau)
    assert r.half_width == pytest.approx(bound / np.sqrt(r.n_final), rel=1e-5)


@pytest.mark.slow
def test_narrow_dtypes_are_accumulated_wider():
    def sample(key):
        u = jax.random.uniform(key)
        return u < 0.25, (u * 100).astype(jnp.int8), u.astype(jnp.float16), u.astype(jnp.bfloat16)

    eps = (2e-3, 0.2, 2e-3, 2e-3)
    r = run(mdjax.iid(sample), eps=eps, delta=1e-4)
    assert (np.abs(np.subtract(r.mean, (0.25, 49.5, 0.5, 0.5))) <= eps).all()


def test_constant_draws_are_exact():
    with pytest.warns(mdjax.DiagnosticWarning, match="no variance"):
        r = run(normal(1e10, 0.0), eps=1e-3)
    assert (r.mean, r.half_width) == (np.float32(1e10), np.float32(1e-3))


@quietly
def test_a_sum_in_the_state_does_not_stall():
    model = mdjax.Model(lambda key, n: (jax.random.uniform(key), n + 0.1), init=2.0**24)
    r = run(model, rules.pooled(), eps=1e-3)
    # The state is rounded once a batch, by at most 1.
    assert r.state == pytest.approx(2**24 + 0.1 * r.n_samples, abs=int(r.tau))


def test_follows_x64():
    with jax.enable_x64():
        r = run(normal(1e12), eps=0.01, delta=1e-4)
        s = mdjax.sweep(mdjax.models.arch1(), rules.conditional(), KEY, eps=0.05, n_seeds=2)
    assert r.mean.dtype == s.mean.dtype == np.float64
    assert abs(r.mean - 1e12) <= 0.01


@pytest.mark.slow
def test_right_past_two_to_the_32_draws():
    model = mdjax.Model(lambda key, n: (jax.random.uniform(key) - 0.5, n + 1.0), init=0.0)
    r = run(model, eps=8.5e-6, max_samples=2**33)
    assert 2**32 < r.n_final < r.n_samples
    assert int(r.n_samples - r.n_final) == r.history.size.sum()
    assert r.state == pytest.approx(r.n_samples, rel=1e-7)
    assert abs(r.mean) < SIGMAS * np.sqrt(1 / 12 / r.n_final)
    assert r.std == pytest.approx(np.sqrt(1 / 12), rel=SIGMAS * np.sqrt(0.2 / r.n_final))
