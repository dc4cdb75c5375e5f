"""What every rule must do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mdjax
from mdjax import Status, rules
from tests.rules.test_custom import paper
from tests.support import (
    ALPHA,
    KEY,
    SIGMAS,
    assert_covers,
    assert_lowers_for_cuda,
    assert_same,
    quietly,
    z_score,
)

pytestmark = quietly

RULES = {
    "empirical": rules.empirical(),
    "conditional": rules.conditional(),
    "theoretical": rules.theoretical(),
    "planned": rules.planned(),
    "sequential": rules.sequential(),
    "pooled": rules.pooled(),
    "higher_moments": rules.higher_moments(),
    "bounded": rules.bounded(0, 4),
    "known_variance": rules.known_variance(),
    "steady_state": rules.steady_state(min_samples=2048),
    "replicated": rules.replicated(),
    "custom": rules.custom(paper),
}
RELATIVE = RULES.keys() - {"empirical", "conditional", "theoretical"}
POOLED = {"sequential", "pooled", "bounded", "known_variance"}
BIASED = POOLED | {"steady_state"}
CHAINS = {"steady_state": 8}  # The rule's default would make these sweeps long.
EPS, DELTA = np.array([0.02, 0.05, 0.011]), np.array([0.1, 0.01])


def as_it_is(key, state):
    return state


def model(mean=2.0, poison=-1.0):
    """Return a bounded model whose volatility depends on the last draw.

    Each draw is NaN with probability `poison`.
    """

    def spread(up):
        return jnp.where(up, 1.0, 0.5)

    def step(key, up):
        u = jax.random.uniform(key)
        return jnp.where(u < poison, jnp.nan, mean + spread(up) * (2 * u - 1)), u > 0.5

    return mdjax.Model(
        step,
        init=False,
        conditional_variance=lambda up: spread(up) ** 2 / 3,
        theoretical_variance=lambda start, size: 0.625 / 3,
        start=as_it_is,
    )


def sweep(name, model, **options):
    options = {"eps": EPS, "delta": DELTA, "n_seeds": 600, "chains": CHAINS.get(name)} | options
    return mdjax.sweep(model, RULES[name], KEY, **options)


def assert_out_of_budget(name, statuses):
    """Assert MAX_SAMPLES, allowing that the last check of `steady_state` may see a chance drift."""
    assert set(statuses.ravel()) - {Status.NOT_MIXED} == {Status.MAX_SAMPLES}
    assert np.mean(statuses == Status.NOT_MIXED) <= 0.1 * (name == "steady_state")


def over_rules(*quick, usual=RULES):
    """Parametrise a test by rule. Each compiles anew, so all but the `quick` ones count as slow."""

    def marks(name):
        return [pytest.mark.slow] * (name not in quick) + [pytest.mark.exhaustive] * (
            name not in usual
        )

    return pytest.mark.parametrize("name", [pytest.param(x, marks=marks(x)) for x in RULES])


# In order, these rules rewind the model, draw a fresh batch, pool all draws and compare chains.
ONE_OF_EACH_KIND = ("empirical", "planned", "bounded", "steady_state")
every_rule = over_rules("empirical", "planned")
each_kind = over_rules("empirical", "planned", usual=ONE_OF_EACH_KIND)


def test_the_table_holds_every_rule():
    assert RULES.keys() == set(rules.__all__)


@every_rule
def test_covers_within_its_half_width_and_is_unbiased_if_it_says_so(name):
    s = sweep(name, model())
    assert_covers(s, 2.0)
    assert (s.half_width <= EPS[:, None] * (1 + 1e-6)).all()
    assert (s.n_samples[:, 2] >= s.n_samples[:, 0]).all()
    assert ((s.n_samples == s.n_final) == (name in POOLED)).all()
    if name not in BIASED:
        assert abs(z_score(s.mean[:, 0, 0], 2.0)) < SIGMAS


@over_rules(usual=ONE_OF_EACH_KIND)
def test_coverage_with_the_power_to_tell_90_from_95_percent(name):
    seeds, delta = 2400, np.array([0.05, 0.1])
    most = stats.binom.isf(ALPHA, seeds, 0.05)
    assert stats.binom.cdf(most, seeds, 0.1) < ALPHA
    # The grid has the usual shape, to share its compilation.
    s = sweep(name, model(), delta=delta, n_seeds=seeds)
    assert s.ok.all()
    assert (np.abs(s.mean - 2.0) > s.half_width)[:, 2, 0].sum() <= most


@over_rules(usual=ONE_OF_EACH_KIND)
@pytest.mark.one_in(2)
def test_chains_keep_the_coverage_and_the_cost(name):
    one, many = sweep(name, model()), sweep(name, model(), chains=12)
    assert_covers(many, 2.0)
    slack = 2 if name == "replicated" else 1.1  # It doubles its draws.
    assert many.complexity("total")[2, 1] < slack * one.complexity("total")[2, 1]
    r = mdjax.estimate(
        model(), RULES[name], jax.random.fold_in(KEY, 7), eps=EPS[2], delta=DELTA[1], chains=12
    )
    assert r.n_samples == many.n_samples[7, 2, 1]
    assert r.mean == pytest.approx(many.mean[7, 2, 1], abs=1e-6)


@over_rules("empirical", "planned", usual=(*ONE_OF_EACH_KIND, "sequential"))
def test_a_cell_of_a_sweep_equals_an_estimate(name):
    s = sweep(name, model())
    for i, j, k in [(0, 0, 0), (1, 2, 1), (300, 1, 1), (599, 2, 0)]:
        key = jax.random.fold_in(KEY, i)
        r = mdjax.estimate(
            model(), RULES[name], key, eps=EPS[j], delta=DELTA[k], chains=CHAINS.get(name)
        )
        cell = (i, j, k)
        assert (r.tau, r.n_final, r.n_samples) == (s.tau[cell], s.n_final[cell], s.n_samples[cell])
        assert r.mean == pytest.approx(s.mean[cell], abs=1e-6)
        assert r.half_width == pytest.approx(s.half_width[cell], rel=1e-4)


@over_rules("planned", usual=(*ONE_OF_EACH_KIND, "custom"))
@pytest.mark.brief
@pytest.mark.one_in(2)
def test_jit_and_vmap_over_keys_tolerances_and_parameters(name):
    def run(key, eps, delta, mean):
        return mdjax.estimate(model(mean), RULES[name], key, eps=eps, delta=delta)

    keys = jax.random.split(KEY, 5)
    eps, delta = np.array([0.02, 0.05, -1, np.nan, 0.05]), np.array([0.1, 0.01, 0.1, 0.1, 95])
    means = np.array([2.0, 1.5, 2, 2, 2])
    batched = jax.jit(jax.vmap(run))(keys, eps, delta, means)
    for i in range(2):
        one = jax.tree.map(lambda leaf, i=i: leaf[i], batched)
        assert_same(one, run(keys[i], eps[i], delta[i], means[i]), rtol=1e-4)
    assert (batched.status[2:] == Status.INVALID_TOLERANCE).all()
    assert np.isnan(batched.mean[2:]).all()


@each_kind
def test_the_cap_counts_every_draw(name):
    s, fits = sweep(name, model(), max_samples=11_000), sweep(name, model()).n_samples <= 11_000
    assert (s.n_samples <= 11_000).all()
    # `sequential` also checks at the end of the budget, and may stop there.
    assert np.array_equal(s.ok, fits | (s.ok & (s.n_samples == 11_000) & (name == "sequential")))
    assert_out_of_budget(name, s.status[~s.ok])
    assert np.isnan(s.mean[~s.ok]).all()
    assert (s.coverage(2.0) <= s.ok.mean(0)).all()


@each_kind
def test_a_nan_in_either_pass_fails_the_run(name):
    clean, s = sweep(name, model()), sweep(name, model(poison=1e-4))
    assert set(s.status[~s.ok]) == {Status.NON_FINITE}
    assert np.isnan(s.mean[~s.ok]).all()
    np.testing.assert_allclose(s.mean[s.ok], clean.mean[s.ok], atol=1e-6)
    # A run survives only if none of its draws is NaN, including those of its final batch.
    survival = (1 - 1e-4) ** clean.n_samples[:, 0, 1]
    error = np.sqrt((survival * (1 - survival)).sum())
    assert abs(s.ok[:, 0, 1].sum() - survival.sum()) < SIGMAS * error


@each_kind
def test_relative_tolerance(name):
    if name not in RELATIVE:
        with pytest.raises(ValueError, match=r"takes no rtol.*planned"):
            sweep(name, model(), eps=None, rtol=0.01)
        return
    assert_covers(sweep(name, model(), eps=None, rtol=EPS / 2), 2.0)
    looser = sweep(name, model(), rtol=1e-5)
    assert_same(looser, sweep(name, model()), rtol=1e-4)
    if name != "bounded":
        options = {"eps": None, "rtol": EPS, "max_samples": 20_000}
        assert_out_of_budget(name, sweep(name, model(mean=0.0), **options).status)


@over_rules(usual=ONE_OF_EACH_KIND)
@pytest.mark.one_in(2)
def test_tree_draws_hold_jointly(name):
    def sample(key):
        u = jax.random.uniform(key, (6,))
        return {"small": 1e-10 * u[0], "large": u[1:].reshape(5, 1), "constant": 3}

    variance = {"small": 1e-20 / 12, "large": 1 / 12, "constant": 0.0}
    tree = mdjax.Model(
        lambda key, state: (sample(key), state),
        init=0.0,
        start=as_it_is,
        conditional_variance=lambda _: variance,
        theoretical_variance=lambda *_: variance,
    )
    high = {"small": 1e-10, "large": np.ones(5), "constant": 4}
    rule = RULES[name]
    if name == "bounded":
        rule = rules.bounded(0, high)
    elif name == "custom":
        rule = rules.custom(lambda *given: paper(*given, inflation=1e-11))
    elif name not in RELATIVE:
        rule = getattr(rules, name)(inflation=lambda t: 1e-11 * (t < 3))
    eps = {"small": 2e-12, "large": 0.02, "constant": 0.1}
    s = mdjax.sweep(tree, rule, KEY, eps=eps, delta=0.2, n_seeds=128)
    assert s.mean["large"].shape == (128, 1, 1, 5, 1)
    np.testing.assert_allclose(s.mean["constant"], 3, rtol=1e-6)
    assert_covers(s, {"small": 0.5e-10, "large": 0.5, "constant": 3})


@every_rule
def test_lowers_for_cuda_with_no_host_callback(name):
    def run(key):
        return mdjax.estimate(model(), RULES[name], key, eps=0.01, chains=8).mean

    assert_lowers_for_cuda(run)
