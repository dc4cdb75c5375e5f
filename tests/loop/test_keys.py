"""The keys of seeds and draws, and the independence of their streams."""

import jax
import numpy as np
import pytest
from scipy import stats

import mdjax
from mdjax._loop.keys import seed_key_data
from mdjax.random import student_t
from tests.support import ALPHA, KEY, SIGMAS, assert_follows, keys_of, normal


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_seed_keys_are_folded_in(impl):
    key = jax.random.key(3, impl=impl)
    expected = [jax.random.key_data(jax.random.fold_in(key, i)) for i in range(3)]
    np.testing.assert_array_equal(seed_key_data(key, 3), expected)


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
