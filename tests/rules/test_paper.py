"""The paper's rules and models against NumPy, closed forms and the paper's theorems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mdjax
from mdjax import rules
from mdjax.random import student_t
from tests.support import ALPHA, KEY, SIGMAS, assert_covers, keys_of, normal, quietly, z_score

N_KEYS = 20_000


def numpy_rule(draw_batch, state, variance, eps, delta):
    """The paper's algorithm. `draw_batch` gives the draws, their variances and the next state."""
    for t in range(1, 8):
        start, size = (t - 1) ** 5, t**5 - (t - 1) ** 5
        x, variances, after = draw_batch(state, start, size, False)
        v = variances[variance] if variance != "empirical" else x.var(ddof=1) if t > 1 else np.inf
        if 2 * stats.norm.sf(eps * np.sqrt(size) / (np.sqrt(v) + 1 / t)) <= delta:
            return t, v, x.mean(), draw_batch(state, t**5, size, True)[0].mean()
        state = after
    raise AssertionError("the reference did not stop")


def noise_streams(sample):
    return [np.asarray(jax.vmap(sample)(keys_of(KEY, 0, N_KEYS, f)), float) for f in (False, True)]


@quietly
@pytest.mark.parametrize("variance", ["empirical", "conditional", "theoretical"])
def test_arch_agrees_with_numpy_on_the_same_draws(variance):
    alpha, beta = 0.5, 0.3  # A strong recurrence, so that a wrong snapshot would show.
    noise = noise_streams(lambda key: student_t(key, 6) * np.sqrt(4 / 6))

    def draw_batch(x, start, size, final):
        xs, conditional = [], []
        for v in noise[final][start : start + size]:
            conditional.append(beta + alpha * x * x)
            x = np.sqrt(conditional[-1]) * v
            xs.append(x)
        k = np.arange(start + 1, start + size + 1)
        theoretical = np.mean(beta * (1 - alpha**k) / (1 - alpha))
        return np.array(xs), {"conditional": np.mean(conditional), "theoretical": theoretical}, x

    model, rule = mdjax.models.arch1(alpha, beta), getattr(rules, variance)()
    for eps, delta in [(0.5, 0.1), (0.1, 0.05), (0.06, 0.01)]:
        t, v, biased, mean = numpy_rule(draw_batch, 0.0, variance, eps, delta)
        r = mdjax.estimate(model, rule, KEY, eps=eps, delta=delta)
        size = t**5 - (t - 1) ** 5
        assert (r.tau, r.n_final, r.n_samples) == (t, size, t**5 + size)
        assert (r.mean, r.batch_mean) == pytest.approx((mean, biased), abs=2e-6)
        assert getattr(r.history, f"{variance}_variance")[-1] == pytest.approx(v, rel=1e-4)
        half_width = stats.norm.isf(delta / 2) * (np.sqrt(v) + 1 / t) / np.sqrt(size)
        assert r.half_width == pytest.approx(half_width, rel=1e-4)
        assert r.history.theoretical_variance[0] == pytest.approx(beta)


@quietly
@pytest.mark.parametrize("update", ["batch", "draw"])
def test_control_variates_agree_with_numpy_on_the_same_draws(update):
    uniforms = noise_streams(lambda key: jax.random.uniform(key, (2,)))

    def psi(u):
        return u[..., 0] ** 2 / 2 + u[..., 1]

    def draw_batch(state, start, size, final):
        theta, total, n = state
        u = uniforms[final][start : start + size]
        terms = psi(u)[:, None] * (u - 0.5)
        if update == "batch":
            return psi(u) + (u - 0.5) @ theta, {}, (-12 * terms.mean(0), total, n)
        totals = total + terms.cumsum(0)
        thetas = np.vstack([theta, -12 * totals / (n + np.arange(1, size + 1))[:, None]])
        return psi(u) + ((u - 0.5) * thetas[:-1]).sum(1), {}, (thetas[-1], totals[-1], n + size)

    t, _, biased, mean = numpy_rule(draw_batch, (np.zeros(2), 0, 0), "empirical", 0.01, 0.05)
    model = mdjax.models.control_variates(psi, 2, update=update)
    r = mdjax.estimate(model, rules.empirical(), KEY, eps=0.01)
    assert r.tau == t
    assert (r.mean, r.batch_mean) == pytest.approx((mean, biased), abs=2e-6)


@quietly
def test_regeneration_removes_the_stopping_bias():
    # A skewed batch with a small variance also has a small mean.
    rule = rules.empirical(schedule=mdjax.schedules.power(2), inflation=0)
    s = mdjax.sweep(mdjax.iid(jax.random.exponential), rule, KEY, eps=0.5, n_seeds=8192)
    assert z_score(s.batch_mean, 1.0) < -SIGMAS
    assert abs(z_score(s.mean, 1.0)) < SIGMAS


def test_tau_scales_as_the_paper_proves():
    # v^2 / |M(t)| ~ t^-4 / 5, so sqrt(eps) * tau -> sqrt(z / sqrt(5)).
    eps = np.array([3e-2, 3e-3, 6e-4])
    s = mdjax.sweep(normal(), rules.empirical(), KEY, eps=eps, n_seeds=1)
    limit = np.sqrt(stats.norm.isf(0.025) / np.sqrt(5) / eps)
    # Rounding up adds under 1, the batch's midpoint 1/2, and a(t) = 1/t another 1/2.
    excess = s.tau[0, :, 0] - limit
    assert ((excess > 0.5) & (excess < 2.5)).all()


@quietly
@pytest.mark.slow
def test_the_error_has_the_limiting_normal_law():
    # The batches grow slowly, so the overshoot (under 1% of the deviation) is undetectable.
    rule = rules.conditional(schedule=mdjax.schedules.geometric(1.02, first=4000), inflation=0)
    eps, delta = 0.015, 0.05
    s = mdjax.sweep(mdjax.models.arch1(), rule, KEY, eps=eps, delta=delta, n_seeds=2048)
    limit = stats.norm(scale=1 / stats.norm.isf(delta / 2))
    assert stats.kstest(s.mean.ravel() / eps, limit.cdf).pvalue > ALPHA
    assert_covers(s, 0.0)


@quietly
def test_the_empirical_rule_never_stops_on_one_draw():
    assert mdjax.estimate(normal(), rules.empirical(), KEY, eps=1e3).tau == 2


@pytest.mark.slow
@quietly
@pytest.mark.parametrize(
    ("schedule", "sizes"),
    [
        (mdjax.schedules.power(1.5), [1, 2, 3, 2]),
        (mdjax.schedules.geometric(3, first=10), [10, 30, 90, 270]),
        (lambda t: 10 * t * t, [10, 30, 50, 70]),
    ],
)
def test_schedules_and_inflation(schedule, sizes):
    rule = rules.empirical(schedule=schedule, inflation=lambda t: 1e9 * (t < 4))
    result = mdjax.estimate(normal(), rule, KEY, eps=100.0)
    assert result.history.size.tolist() == sizes


def test_the_final_state_follows_the_regenerated_batch():
    def step(key, state):
        return jax.random.normal(key), {"n": state["n"] + 1, "batches": state["batches"]}

    def adapt(state):
        return {"n": jnp.zeros_like(state["n"]), "batches": state["batches"] + 1}

    model = mdjax.Model(step, {"n": 0, "batches": 0}, adapt=adapt)
    r = mdjax.estimate(model, rules.empirical(), KEY, eps=0.05)
    assert r.state == {"n": r.n_final, "batches": r.tau - 1}
