"""The samplers of `mdjax.random`, against SciPy."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mdjax
from mdjax.random import beta, gamma, poisson, student_t
from tests.support import ALPHA, KEY, SIGMAS, assert_follows

N = 2**21
TAILS = np.array([1e-5, 1e-4, 1e-3, 1e-2])
LEVELS = np.concatenate([TAILS, np.linspace(0.05, 0.95, 19), 1 - TAILS[::-1]])


def assert_counts_match(draws, cuts, cdf):
    """Test the counts between cuts by chi-square. Thin bins join their neighbours."""
    cuts = np.unique(cuts)
    below = cdf(cuts)
    kept = (np.diff(below, prepend=0) * len(draws) > 5) & ((1 - below) * len(draws) > 5)
    counts = np.bincount(np.searchsorted(cuts[kept], draws), minlength=kept.sum() + 1)
    expected = np.diff(below[kept], prepend=0, append=1) * len(draws)
    assert kept.any()
    assert stats.chisquare(counts, expected).pvalue > ALPHA


def assert_rounds_from(draws, law):
    """Assert that the draws follow `law`, up to rounding.

    The bins' edges lie above underflow and halfway between floats, so rounding changes no count.
    """
    draws = np.asarray(draws)
    assert np.isfinite(draws).all()
    floats = np.clip(law.ppf(LEVELS), 1e-30, law.support()[1] * (1 - 1e-6)).astype(draws.dtype)
    assert_counts_match(draws.astype(float), floats + np.spacing(floats).astype(float) / 2, law.cdf)


@pytest.mark.parametrize("df", [0.7, 1, 2.5, 6, 30, 1e7])
def test_student_t_follows_scipy(df):
    assert_follows(np.asarray(student_t(KEY, df, (2**22,)), float), stats.t(df))


def test_student_t_in_float64_and_with_other_keys():
    assert_follows(np.asarray(student_t(jax.random.key(0, impl="rbg"), 4, (2**21,))), stats.t(4))
    with jax.enable_x64():
        draws = student_t(KEY, 4, (2**21,))
        assert draws.dtype == np.float64
        assert_follows(np.asarray(draws), stats.t(4))


def test_student_t_shapes_and_errors():
    assert student_t(jax.random.PRNGKey(0), np.array([3.0, 4.0])).shape == (2,)
    assert student_t(KEY, 3, (2, 5), jnp.bfloat16).dtype == jnp.bfloat16
    with pytest.raises(ValueError, match="df must be"):
        student_t(KEY, 0)
    with pytest.raises(ValueError, match="does not broadcast"):
        student_t(KEY, np.ones((2, 1)), (3,))


@pytest.mark.parametrize("a", [1e-4, 0.02, 0.5, 0.999, 1, 2.5, 40, 1e4, 1e7])
def test_gamma_follows_scipy(a):
    assert_rounds_from(gamma(KEY, a, (N,)), stats.gamma(a))


@pytest.mark.parametrize(
    ("a", "b"),
    [(1e-3, 1e-3), (0.05, 2), (0.5, 0.5), (1, 1), (2, 7), (300, 0.3), (1e5, 3e5), (2, 1e8)],
)
def test_beta_follows_scipy(a, b):
    assert_rounds_from(beta(KEY, a, b, (N,)), stats.beta(a, b))


def assert_poisson(draws, lam):
    law = stats.poisson(lam)
    assert_counts_match(np.asarray(draws), np.append(law.ppf(LEVELS), 0), law.cdf)


@pytest.mark.parametrize("lam", [1e-5, 0.1, 3, 9.99, 10, 17.5, 200, 1e5, 2**24, 2**30])
def test_poisson_follows_scipy(lam):
    assert_poisson(poisson(KEY, lam, (N,)), lam)


def test_poisson_hits_every_integer_past_the_precision_of_float32():
    counts = np.bincount(np.asarray(poisson(KEY, 2**30, (N,))) % 64)
    assert stats.chisquare(counts).pvalue > ALPHA


def test_each_element_has_its_own_parameter_and_its_own_noise():
    values = np.array([0.3, 4.0, 30.0])
    gammas, counts = gamma(KEY, values, (N // 4, 3)), poisson(KEY, values, (N // 4, 3))
    for i, value in enumerate(values):
        assert_rounds_from(gammas[:, i], stats.gamma(value))
        assert_poisson(counts[:, i], value)
    for draws in (gammas, counts):
        assert np.abs(np.triu(np.corrcoef(draws.T), 1)).max() < SIGMAS / np.sqrt(len(draws))


@pytest.mark.slow
def test_float64_and_other_keys():
    key = jax.random.key(0, impl="rbg")
    with jax.enable_x64():
        assert gamma(key, 2.0).dtype == beta(key, 1, 1).dtype == np.float64
        for a in (0.1, 3, 1e13):
            assert_rounds_from(gamma(key, a, (N,)), stats.gamma(a))
        assert_rounds_from(beta(key, 0.2, 5, (N,)), stats.beta(0.2, 5))
        for lam in (3, 50, 1e9):
            assert_poisson(poisson(key, lam, (N,)), lam)


@pytest.mark.parametrize("name", ["gamma", "beta", "poisson"])
def test_arguments_are_those_of_jax(name):
    ours, theirs = (
        inspect.signature(getattr(m, name)).parameters for m in (mdjax.random, jax.random)
    )
    assert [*ours] == [name for name, p in theirs.items() if p.kind is not p.KEYWORD_ONLY]


def test_edges_and_errors():
    assert gamma(jax.random.PRNGKey(0), np.ones((2, 1)), (2, 3), jnp.bfloat16).dtype == jnp.bfloat16
    assert poisson(KEY, 3, dtype=np.int8).dtype == np.int8
    edges = jnp.array([0, -1, np.nan, np.inf])
    np.testing.assert_array_equal(jax.jit(gamma)(KEY, edges), [0, np.nan, np.nan, np.inf])
    np.testing.assert_array_equal(jax.jit(poisson)(KEY, edges), [0, -1, -1, -1])
    for call, message in [
        (lambda: gamma(KEY, -1.0), "a must be"),
        (lambda: beta(KEY, 1.0, [1.0, np.nan]), "b must be"),
        (lambda: poisson(KEY, 1e10), "lam must be"),
        (lambda: poisson(KEY, np.ones(2), (3,)), "does not broadcast"),
        (lambda: poisson(KEY, 1.0, dtype=float), "integer type"),
        (lambda: gamma(0, 1.0), "must be a JAX random key"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sample", "slope"),
    [(lambda a: gamma(KEY, a, (2**16,)), 1), (lambda a: beta(KEY, a, 2.0, (2**16,)), 2 / 2.5**2)],
)
def test_gradients_are_unbiased_as_in_jax(sample, slope):
    slopes = np.asarray(jax.jvp(sample, (0.5,), (1.0,))[1])
    assert abs(slopes.mean() - slope) < SIGMAS * stats.sem(slopes)
