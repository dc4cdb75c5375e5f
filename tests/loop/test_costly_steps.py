"""A step that is costly, or calls back, computes the draws that are reported and no others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

import mdjax
from mdjax import rules
from mdjax._compiler.tiling import choose_tiling
from tests.support import KEY, SIGMAS, assert_same, finish, further, keys_of, quietly, start_python

pytestmark = [pytest.mark.brief, quietly]
RULES = {
    "sequential": rules.sequential(),
    "planned": rules.planned(min_samples=16),
    "empirical": rules.empirical(),
    "steady_state": rules.steady_state(min_samples=1),
}


def counting(calls, scale=1.0):
    """Return a sampler that records how many draws it computes, in a callback for each chunk.

    Its draws are far from the scaling that a run starts with.
    """

    def count(x):
        calls.append(x.size)
        return x

    def sample(key):
        x = scale * (1000 + jax.random.exponential(key))
        return jax.pure_callback(count, jax.typeof(x), x, vmap_method="expand_dims")

    return sample


@pytest.mark.parametrize(
    ("name", "scale"),
    [
        ("sequential", 1.0),
        ("planned", 1e12),
        pytest.param("empirical", 1.0, marks=pytest.mark.slow),
        further("steady_state", 1e-12),
    ],
)
def test_each_draw_is_computed_once(name, scale):
    calls = []
    model = mdjax.iid(counting(calls, scale))
    result = mdjax.estimate(model, RULES[name], KEY, eps=0.1 * scale)
    assert sum(calls) == result.n_samples
    cheap = mdjax.iid(lambda key: scale * (1000 + jax.random.exponential(key)))
    assert_same(result, mdjax.estimate(cheap, RULES[name], KEY, eps=0.1 * scale), rtol=5e-3)


@pytest.mark.slow
def test_a_budget_caps_them_under_jit_and_in_a_sweep():
    calls, options = [], {"eps": 0.01, "max_samples": 60, "best_effort": True}
    model = mdjax.iid(counting(calls))
    result = jax.jit(lambda key: mdjax.estimate(model, RULES["planned"], key, **options))(KEY)
    assert int(result.n_samples) == sum(calls) == 60
    calls.clear()
    sweep = mdjax.sweep(model, RULES["sequential"], KEY, eps=0.3, n_seeds=5)
    assert sweep.n_samples.sum() == sum(calls)


@pytest.mark.slow
def test_a_step_that_factorises_matrices_leaves_lapack_a_thread():
    """A step on every core would deadlock, so the test runs in a process that can be killed."""
    code = """
import jax, jax.numpy as jnp, mdjax
def sample(key):
    return jnp.linalg.slogdet(jax.random.normal(key, (100, 100)))[1]
print(mdjax.estimate(mdjax.iid(sample), mdjax.rules.pooled(), jax.random.key(0), eps=0.05).mean)
"""
    exact = (np.log(2) + special.digamma(np.arange(1, 101) / 2)).sum() / 2  # by Bartlett
    assert float(finish(start_python(code))) == pytest.approx(exact, abs=0.05 * SIGMAS / 1.96)


@pytest.mark.parametrize("cores", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_a_long_loop_is_seen_to_be_costly(cores, pretend):
    """Count chunks from the sizes requested, since a callback would make any step costly."""
    sizes, tilings = [], []

    def sample(key):
        return lax.fori_loop(0, 30_000, lambda _, x: jnp.sin(x) + x / 99, jax.random.normal(key))

    def choose(*arguments, **options):
        tilings.append(choose_tiling(*arguments, **options))
        return tilings[-1]

    pretend(cores=cores, on_turn=sizes.append, choose_tiling=choose)
    result = mdjax.estimate(mdjax.iid(sample), RULES["planned"], KEY, eps=0.02)
    (tiling,), whole = tilings, tilings[0].chunk * cores
    assert tiling.is_costly and tiling.smaller == (1,) and sum(sizes) == result.n_samples
    assert all(size < whole or size % whole == 0 for size in sizes) and max(sizes) >= whole
    keys = keys_of(KEY, result.n_samples - result.n_final, result.n_final, final=True)
    assert result.mean == pytest.approx(np.float64(jax.vmap(sample)(keys)).mean(), abs=1e-5)
