"""The draws that a result keeps when a call sets `keep_draws`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mdjax
from experiments.accuracy import markov_chains
from mdjax import models, rules
from tests.support import ALPHA, KEY, assert_same, keys_of, normal, quietly

pytestmark = pytest.mark.brief
slow = pytest.mark.slow


def counting():
    """Each draw also says which chain made it, and at which step."""

    def step(key, state):
        name, n = state
        return {"x": jax.random.normal(key), "chain": name, "step": n}, (name, n + 1)

    return mdjax.Model(step, (0.0, 0.0), start=lambda key, _: (jax.random.uniform(key), 0.0))


@pytest.mark.parametrize(
    ("eps", "most"), [(0.002, 1000), (0.1, 1000), pytest.param(0.01, 1, marks=slow)]
)
def test_they_are_evenly_spaced_draws_of_the_final_batch(eps, most):
    r = mdjax.estimate(normal(), rules.planned(), KEY, eps=eps, keep_draws=most)
    keys = keys_of(KEY, r.n_samples - r.n_final, r.n_final, final=True)
    final, (kept,) = np.asarray(jax.vmap(jax.random.normal)(keys)), r.draws
    assert min(most / 2, r.n_final) <= len(kept) <= most and (len(kept) == r.n_final) == (
        eps == 0.1
    )
    spacings = range(max(len(final) // len(kept), 1), 2 * len(final) // len(kept) + 2)
    matches = (
        final[::k].shape == kept.shape and np.allclose(final[::k], kept, atol=1e-5)
        for k in spacings
    )
    assert any(matches)
    assert_same(r, mdjax.estimate(normal(), rules.planned(), KEY, eps=eps), rtol=1e-4)


@slow
@quietly
@pytest.mark.parametrize("traced", [False, True])
def test_each_chain_keeps_its_row_though_batches_end_between_them(traced):
    def run(key):
        eps = {"x": 0.02, "chain": 1e9, "step": 1e9}
        return mdjax.estimate(counting(), rules.empirical(), key, eps=eps, chains=7, keep_draws=100)

    r = jax.jit(run)(KEY) if traced else run(KEY)
    draws = r.draws
    assert draws["x"].shape[0] == 7 and 50 <= draws["x"].size <= 100
    np.testing.assert_array_equal(draws["chain"].T, np.broadcast_to(r.state[0], draws["x"].T.shape))
    (spacing,) = np.unique(np.diff(draws["step"]))
    assert (r.state[1] - 1 - draws["step"][:, -1] >= 0).all()
    assert (r.state[1] - draws["step"][:, -1] <= spacing + 1).all()


@slow
def test_under_vmap_they_are_padded():
    def run(eps):
        return mdjax.estimate(normal(), rules.pooled(), KEY, eps=eps, keep_draws=2000).draws

    padded = jax.vmap(run)(jnp.array([0.1, 0.01]))
    for row, eps in zip(padded, (0.1, 0.01), strict=True):
        assert row.shape == (1, 2000)
        np.testing.assert_allclose(row[~np.isnan(row)], run(eps)[0], atol=1e-5)


@slow
def test_a_chains_follow_its_burn_in_and_survive_a_file(tmp_path):
    def run(eps, **options):
        model, options = markov_chains.autoregression(0.9).model, {"keep_draws": 2000} | options
        return mdjax.estimate(model, rules.steady_state(), KEY, eps=eps, **options)

    run(0.1).save(tmp_path / "loose")
    r = run(0.01, resume=mdjax.load(tmp_path / "loose"))
    r.save(tmp_path / "tight")
    np.testing.assert_array_equal(mdjax.load(tmp_path / "tight").draws, run(0.01).draws)
    assert len({path.stat().st_size // 1000 for path in tmp_path.iterdir()}) == 1
    assert len(r.draws) == 64 and 1000 <= r.draws.size <= 2000
    assert stats.kstest(r.draws.ravel(), stats.norm(0, 0.19**-0.5).cdf).pvalue > ALPHA
    assert np.abs(run(0.1).draws).max() < 6 * 0.19**-0.5  # It starts 30 deviations out.
    with pytest.raises(ValueError, match="keep_draws=2000"):
        run(0.01, resume=r, keep_draws=None)


@pytest.mark.parametrize(
    ("model", "rule", "most", "message"),
    [
        (models.importance_sampling(jnp.sum, 2), rules.planned(), 100, "These are weighted"),
        (models.stratified(jnp.sum, 2), rules.planned(), 100, "These are weighted"),
        (models.sobol(jnp.sum, 2), rules.replicated(), 100, "cannot thin"),
        (counting(), rules.steady_state(), 10, "all 64 chains"),
        (normal(), rules.planned(), 10**9, "too much memory"),
        (normal(), rules.planned(), True, "real number"),
    ],
)
def test_what_cannot_be_kept_is_refused(model, rule, most, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mdjax.estimate(model, rule, KEY, eps=0.1, keep_draws=most)
