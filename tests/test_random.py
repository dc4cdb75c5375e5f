"""The generator, the Student-t sampler, and the independence of the streams."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mdjax
from mdjax._base.threefry import UNROLLED
from mdjax._engine.keys import seed_key_data
from mdjax.random import student_t
from tests.support import ALPHA, KEY, SIGMAS, keys_of, normal


def test_unrolled_generator_gives_the_default_bits():
    def everything(key):
        children = [jax.random.split(key, n) for n in (2, 7, (2, 3))] + [jax.random.fold_in(key, 9)]
        bits = [jax.random.bits(key, (3, 2), dtype) for dtype in ("uint8", "uint32", "uint64")]
        return [*map(jax.random.key_data, children), *bits]

    with jax.enable_x64():
        ours = jax.jit(everything)(jax.random.key(7, impl=UNROLLED))
        for a, b in zip(ours, jax.jit(everything)(jax.random.key(7)), strict=True):
            np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_seed_keys_are_folded_in(impl):
    key = jax.random.key(3, impl=impl)
    expected = [jax.random.key_data(jax.random.fold_in(key, i)) for i in range(3)]
    np.testing.assert_array_equal(seed_key_data(key, 3), expected)


def assert_follows(draws, law):
    """Chi-square over bins that reach far into both tails, and Kolmogorov-Smirnov."""
    tail = np.array([1e-5, 1e-4, 1e-3, 1e-2])
    edges = np.concatenate([[0], tail, np.linspace(0.05, 0.95, 19), 1 - tail[::-1], [1]])
    counts, _ = np.histogram(draws, law.ppf(edges))
    assert stats.chisquare(counts, np.diff(edges) * len(draws)).pvalue > ALPHA
    assert stats.kstest(draws[:100_000], law.cdf).pvalue > ALPHA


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


def test_consecutive_keys_give_the_right_laws():
    keys = keys_of(KEY, 0, 2**21)
    assert_follows(np.asarray(jax.jit(jax.vmap(jax.random.uniform))(keys)), stats.uniform())
    assert_follows(np.asarray(jax.jit(jax.vmap(lambda k: student_t(k, 6)))(keys)), stats.t(6))


def test_streams_are_independent_across_steps_seeds_and_passes():
    n, draw = 2**19, jax.jit(jax.vmap(jax.random.uniform))
    seeds = [jax.random.fold_in(KEY, 0), jax.random.fold_in(KEY, 1), KEY, jax.random.key(1)]
    others = [keys_of(seed, 0, n) for seed in seeds[1:]] + [keys_of(seeds[0], 0, n, final=True)]
    others += [keys_of(seeds[0], lag, n) for lag in (1, 2, 3, 256, 2**16, 2**32)]
    base = draw(keys_of(seeds[0], 0, n))
    for keys in others:
        table, *_ = np.histogram2d(base, draw(keys), bins=32)
        assert stats.chi2_contingency(table).pvalue > ALPHA / len(others)


def test_the_engine_keeps_seeds_and_passes_independent():
    s = mdjax.sweep(normal(), mdjax.rules.empirical(), KEY, eps=0.1, n_seeds=4096)
    final, main = s.mean.ravel(), s.batch_mean.ravel()
    for a, b in [(final, main), (final[1:], final[:-1]), (final[256:], final[:-256])]:
        assert abs(np.corrcoef(a, b)[0, 1]) < SIGMAS / np.sqrt(len(a))
    assert stats.kstest(final * np.sqrt(s.n_final.ravel()), "norm").pvalue > ALPHA
