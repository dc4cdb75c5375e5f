"""The rules beyond the paper, against NumPy versions and their stated costs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mdjax
from experiments.accuracy import laws
from mdjax import Status, rules
from tests.support import KEY, SIGMAS, assert_covers, keys_of, normal, quietly, z_score

pytestmark = quietly
Z = stats.norm.isf(0.025)


def draws_of(sample, start, n, final=False):
    return np.asarray(jax.vmap(sample)(keys_of(KEY, start, n, final)), float)


def test_pooled_agrees_with_numpy():
    r = mdjax.estimate(mdjax.iid(jax.random.exponential), rules.pooled(), KEY, eps=0.02)
    x = draws_of(jax.random.exponential, 0, 20_000)
    ends = r.history.size.cumsum()
    first = next(n for n in ends if n >= 1024 and Z * stats.sem(x[:n]) <= 0.02)
    assert r.n_samples == first
    assert (r.mean, r.half_width) == pytest.approx((x[:first].mean(), Z * stats.sem(x[:first])))


def test_higher_moments_agrees_with_numpy():
    def sample(key):
        return jnp.exp(jax.random.normal(key))

    stream = draws_of(sample, 0, 70_000)

    def reference(eps, delta):
        start, n = 32, 64
        while True:
            batch = stream[start : start + n]
            x, y = eps * np.sqrt(n) / batch.std(ddof=1), stats.zscore(batch)
            g, beta, excess = np.mean(y**3), np.mean(np.abs(y) ** 3), np.mean(y**4) - 3
            w = min(1, 4 * (2 / (n - 1) + excess / n))
            bound = min(0.3328 * (beta + 0.429), 18.1139 * beta / (1 + x**3))
            edgeworth = abs((x * x - 1) * g) * np.exp(-x * x / 2) / (3 * np.sqrt(2 * np.pi * n))
            if 2 * stats.norm.sf(x) + 2 * w * bound / np.sqrt(n) + (1 - w) * edgeworth <= delta:
                return n, draws_of(sample, start + n, n, final=True).mean()
            start, n = start + n, 2 * n

    for eps, delta in [(0.5, 0.01), (0.3, 0.05), (0.1, 0.001), (0.05, 0.05)]:
        rule = rules.higher_moments(min_samples=64)
        r = mdjax.estimate(mdjax.iid(sample), rule, KEY, eps=eps, delta=delta)
        assert (r.n_final, r.mean) == pytest.approx(reference(eps, delta), rel=1e-5)


def test_bounded_agrees_with_numpy():
    def sample(key):
        return 10 + 4 * jax.random.uniform(key) ** 4

    r = mdjax.estimate(mdjax.iid(sample), rules.bounded(10, 14), KEY, eps=0.04)
    x = (draws_of(sample, 0, r.n_samples) - 10) / 4
    bets, centres, widths, start = [], [], [], 0
    for size in r.history.size:
        past = x[:start]
        variance = (0.25 + (start * past.var(ddof=1) if start else 0)) / (start + 1)
        bets += [0.01 / (variance + 0.01)] * size
        centres += [past.mean() if start else 0.5] * size
        start, bet = start + size, np.array(bets)
        penalty = ((x[:start] - centres) ** 2 * (-np.log1p(-bet) - bet)).sum()
        widths.append(4 * (np.log(2 / 0.05) + penalty) / bet.sum())
    assert widths[-1] <= 0.04 < min(widths[:-1])
    assert r.half_width == pytest.approx(widths[-1], rel=1e-4)
    assert r.mean == pytest.approx(10 + 4 * np.average(x, weights=bets), abs=3e-6)


def test_bounded_covers_a_rare_event_and_rejects_a_draw_outside():
    def run(scale):
        model = laws.bernoulli(0.001, scale).model
        return mdjax.sweep(model, rules.bounded(0, 1000), KEY, eps=0.5, n_seeds=1024)

    assert_covers(run(1000.0), 1.0)
    assert set(run(1001.0).status.ravel()) <= {Status.OUT_OF_BOUNDS, Status.OK}
    assert (run(1001.0).ok == (run(1000.0).mean == 0)).all()


def planned_sweep(law, oracle_costs, n_seeds, delta=0.05):
    eps = stats.norm.isf(delta / 2) * law.std / np.sqrt(oracle_costs)
    return mdjax.sweep(law.model, rules.planned(), KEY, eps=eps, delta=delta, n_seeds=n_seeds)


def case(law, limit, *, slow=True):
    return pytest.param(law, limit, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize(
    ("law", "limit"),
    [
        case(laws.normal(), 1.15, slow=False),
        case(laws.exponential(), 1.15),
        case(laws.arch(), 1.15),
        case(laws.lognormal(), 1.35),
        case(laws.pareto(), 1.35),
        case(laws.garch(), 1.35),
        case(laws.bernoulli(0.001), 1.7),
    ],
)
@pytest.mark.one_in(2)
def test_planned_covers_at_near_the_oracle_cost(law, limit):
    s = planned_sweep(law, np.array([1e2, 1e3, 1e4, 1e5]), 1024)
    assert_covers(s, law.mean)
    assert z_score(s.n_samples[:, -1] / 1e5, limit) < SIGMAS
    assert abs(z_score(s.mean[:, 1], law.mean)) < SIGMAS


def test_planned_does_not_depend_on_units():
    def run(scale):
        return mdjax.estimate(normal(3 * scale, scale), rules.planned(), KEY, eps=0.01 * scale)

    base = run(1.0)
    for scale in (1e-25, 1e-3, 1e25):
        r = run(scale)
        assert (r.tau, r.n_final) == (base.tau, base.n_final)
        assert r.mean / scale == pytest.approx(base.mean, rel=1e-6)


def test_planned_forgets_an_early_spell_of_high_variance():
    def step(key, n):
        return jnp.where(n < 500, 100.0, 1.0) * jax.random.normal(key), n + 1

    r = mdjax.estimate(mdjax.Model(step, 0), rules.planned(), KEY, eps=Z / np.sqrt(1e5))
    assert 1e5 < r.n_samples < 1.3e5


def test_planned_respects_min_samples():
    r = mdjax.estimate(normal(), rules.planned(min_samples=50_000), KEY, eps=0.1)
    assert 50_000 <= r.n_samples - r.n_final < 50_000 * 9 / 8
