"""The statistical claims of mdjax.optim. Thresholds are three standard errors unless stated."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats
from sklearn import datasets

from mdjax import optim
from mdjax.optim import Status, _bounds, _window
from mdjax.optim._state import MAX_STEPS
from tests.support import further

SGD = optax.sgd(0.1)


def keys(n):
    return jax.random.split(jax.random.key(0), n)


def allowance(delta, runs):
    return delta + 3 * np.sqrt(delta * (1 - delta) / runs)


def quadratic(params, key):
    """Return a noisy loss whose mean is |params|²/2 + 3, so that its true gradient is `params`."""
    noise = jax.random.normal(key, (params.size + 1,))
    return params @ params / 2 + noise[1:] @ params + 3 + noise[0]


@jax.jit
def feed(grads, eps, delta=0.05, while_confirming=0.0):
    """The report, and the status before each step, for gradients that ignore the parameters."""
    tx = optim.stop_when_converged(optax.sgd(0.0), eps=eps, delta=delta)
    params = jnp.zeros_like(grads[0])

    def step(state, g):
        status = optim.report(state).status
        g = g.at[0].add((status == Status.CONFIRMING) * while_confirming)
        return tx.update(g, state, params)[1], status

    state, statuses = jax.lax.scan(step, tx.init(params), grads)
    return optim.report(state), statuses


GRADS = np.random.default_rng(0).standard_normal((2000, 6)).astype(np.float32) / 2

# Each noise has total variance 1.
NOISES = {
    "along the gradient": lambda rng, shape: rng.standard_normal(shape) * [1, 0],
    "across the gradient": lambda rng, shape: rng.standard_normal(shape) * [0.6, 0.8],
    "skewed": lambda rng, shape: (rng.exponential(size=shape) - 1) * [1, 0],
    "rare": lambda rng, shape: ((rng.random(shape) < 0.02) - 0.02) / 0.14 * [1, 0],
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "delta"), [("along the gradient", 0.6), *(further(name, 0.05) for name in NOISES)]
)
def test_false_certificates_are_rare_over_all_looks_and_attempts(noise, delta):
    # In this worst case screening always starts a test, and the true norm is just above eps.
    eps, runs = 0.25, 1000
    grads = NOISES[noise](np.random.default_rng(0), (runs, 2500, 2)).astype(np.float32)
    outcome, _ = jax.vmap(feed, (0, None, None, None))(grads, eps, delta, 1.001 * eps)
    assert np.median(outcome.attempts) >= 3
    assert outcome.ok.mean() <= allowance(delta, runs)


@pytest.mark.parametrize("delta", [0.01, 0.05, 0.215, 0.5, 0.9])
def test_error_radius_holds_for_every_covariance(delta):
    # Székely and Bakirov's inequality, by simulation. The one-dimensional case is tight.
    draws, one = 100_000, jnp.float32(1)
    moments = _window.GradientMoments(jnp.int32(1), one, one, one, one, one)
    radius = float(_bounds.error_radius(moments, jnp.float32(delta)))
    squares = np.random.default_rng(0).standard_normal((draws, 16)) ** 2
    spectra = [np.ones(d) for d in (1, 2, 3, 16)] + [0.5 ** np.arange(16), np.array([9.0, 1.0])]
    for spectrum in spectra:
        misses = squares[:, : len(spectrum)] @ spectrum / spectrum.sum() > radius**2
        assert misses.mean() <= allowance(min(delta, 0.215), draws)
    assert radius == pytest.approx(stats.norm.isf(min(delta, 0.215) / 2), rel=1e-5)


def test_attempts_share_exactly_delta():
    shares = _bounds.share(jnp.float32(0.05), jnp.arange(1, 2000))
    assert np.asarray(shares, np.float64).sum() == pytest.approx(0.05, rel=1e-5)


def test_certified_bound_matches_its_formula():
    # Recompute the bound in float64, from the gradients that the confirmation saw.
    eps, delta = 0.3, 0.05
    outcome, statuses = feed(GRADS, eps)
    assert outcome.ok and outcome.attempts == 1
    batch, g = (
        GRADS[np.asarray(statuses) == phase].astype(np.float64)
        for phase in (Status.SCREENING, Status.CONFIRMING)
    )
    n = len(g)
    r = np.array([np.sqrt(i / (i + 1)) * (g[i] - g[:i].mean(0)) for i in range(1, n)])
    frobenius = np.sqrt(
        np.mean(np.sum(r[1:] * r[:-1], 1) ** 2) + np.mean(np.sum(r * r, 1) ** 2) / np.sqrt(n - 2)
    )
    assert 0.25 < frobenius < np.trace(np.cov(g.T))  # 0.25 is the true top eigenvalue
    variance = frobenius * max(1, np.trace(np.cov(batch.T)) / np.trace(np.cov(g.T)))
    margin = np.log(1 / (0.75 * delta)) * variance / (0.6 * eps * n)
    assert outcome.held_steps == n
    assert outcome.bound == pytest.approx(np.linalg.norm(g.mean(0)) + 0.3 * eps + margin, rel=1e-4)


@pytest.mark.slow
def test_quadratic_meets_eps_and_its_loss_interval_covers():
    runs, eps = 400, 0.2
    result = jax.vmap(lambda k: optim.fit(quadratic, jnp.full(4, 2.0), SGD, k, eps=eps))(keys(runs))
    norms, outcome = np.linalg.norm(result.params, axis=1), result.report
    assert result.ok.all() and (outcome.bound <= eps).all()
    assert np.mean(norms > outcome.bound) <= allowance(0.05, runs)
    misses = np.mean(np.abs(outcome.loss - (norms**2 / 2 + 3)) > outcome.loss_half_width)
    assert abs(misses - 0.05) <= allowance(0.05, runs) - 0.05


@pytest.mark.slow
def test_rtol_refers_to_the_true_initial_norm_even_under_heavy_noise():
    # One gradient's norm is about 2, four times the true 0.5.
    runs, start = 200, jnp.full(4, 0.25)
    result = jax.vmap(lambda k: optim.fit(quadratic, start, SGD, k, rtol=0.3))(keys(runs))
    assert result.ok.all()
    assert np.mean(result.report.eps > 0.15) <= allowance(0.025, runs)
    assert np.median(result.report.eps) >= 0.8 * 0.15
    assert np.mean(np.linalg.norm(result.params, axis=1) > 0.15) <= allowance(0.05, runs)


@pytest.mark.slow
def test_slow_drift_under_large_noise_does_not_stop():
    def sloped(params, key):
        return params * (0.12 + 2 * jax.random.normal(key))

    runs = 100
    result = jax.vmap(lambda k: optim.fit(sloped, 0.0, SGD, k, eps=0.1, max_steps=20_000))(
        keys(runs)
    )
    assert result.ok.mean() <= allowance(0.05, runs)
    assert np.median(result.report.bound) > 0.12


@pytest.mark.slow
@pytest.mark.parametrize("sampling", [further("with replacement"), "shuffled epochs"])
def test_ridge_on_diabetes_reaches_the_closed_form(sampling):
    x, y = datasets.load_diabetes(return_X_y=True)
    x, y = (x - x.mean(0)) / x.std(0), (y - y.mean()) / y.std()
    runs, eps, batch, (rows, dim) = 200, 0.05, 34, x.shape
    hessian = x.T @ x / rows + 0.01 * np.eye(dim)
    solution = np.linalg.solve(hessian, x.T @ y / rows)
    tx = optim.stop_when_converged(optax.sgd(0.05), eps=eps)

    def step(carry, picked):
        w, state = carry
        xs, ys = jnp.asarray(x)[picked], jnp.asarray(y)[picked]
        updates, state = tx.update(xs.T @ (xs @ w - ys) / batch + 0.01 * w, state, w)
        return (w + updates, state), None

    def epoch(carry, key):
        order = jax.random.choice(key, rows, (rows,), replace=sampling == "with replacement")
        return jax.lax.scan(step, carry, order.reshape(-1, batch))

    def train(key):
        w = jnp.zeros(dim)
        return jax.lax.scan(epoch, (w, tx.init(w)), jax.random.split(key, 300))[0]

    w, state = jax.vmap(train)(keys(runs))
    norms = np.linalg.norm((np.asarray(w) - solution) @ hessian, axis=1)
    assert np.mean(optim.stopped(state) & (norms <= eps)) >= 0.95


def test_tiny_gradients_do_not_underflow_into_a_certificate():
    grads = np.full_like(GRADS, 1e-25)
    assert not feed(grads, 1e-30)[0].ok
    assert feed(grads, 1e-15)[0].ok


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_units_of_the_gradient_do_not_matter(scale):
    (plain, _), (scaled, _) = feed(GRADS, 0.3), feed(scale * GRADS, scale * 0.3)
    assert scaled.ok and scaled.steps == plain.steps
    assert scaled.bound / scale == pytest.approx(float(plain.bound), rel=1e-5)


def test_float32_sums_neither_stall_nor_cancel():
    # A batch already 2²⁶ steps long, with a mean gradient 10³ times its noise.
    old, new, params = 2**26, 4096, jnp.zeros(1)
    state = optim.stop_when_converged(SGD, eps=1.0).init(params)
    window = state.window._replace(
        size=jnp.int32(old),
        gradient_sum=jnp.full(1, 1e3 * old),
        sums=state.window.sums.at[0].set(old),
    )

    def add(i, window):
        grads = 1e3 + jnp.ones(1) * (-1) ** (i % 2)
        return _window.add(window, state.control.unpack(), grads, params, None)

    window = jax.lax.fori_loop(0, new, add, window)
    assert float(window.sums[0]) - old == pytest.approx(new, rel=0.01)


@pytest.mark.slow
def test_average_of_large_parameters_keeps_its_precision():
    # Steps of a running mean, 0.01/n, would soon fall below the spacing of floats near 1000.
    tx = optim.stop_when_converged(optax.sgd(0.0), eps=0.02)
    path = np.linspace(1000, 1000.05, 20_000, dtype=np.float32)

    def step(state, i):
        updates, state = tx.update((-1.0) ** (i % 2), state, jnp.asarray(path)[i])
        return state, updates

    _, updates = jax.lax.scan(step, tx.init(path[0]), jnp.arange(len(path)))
    jump = np.flatnonzero(updates)[0]
    assert jump > 15_000
    expected = path[: jump + 1].mean(dtype=np.float64)
    assert float(path[jump] + updates[jump]) == pytest.approx(expected, abs=5e-4)


@pytest.mark.slow
def test_a_full_step_counter_ends_the_run():
    tx, params = optim.stop_when_converged(SGD, eps=0.1), jnp.zeros(4)
    state = tx.init(params)
    control = state.control.unpack()._replace(steps=jnp.int32(MAX_STEPS - 30))
    state = state._replace(control=control.pack())
    state = jax.lax.fori_loop(0, 100, lambda _, s: tx.update(params + 1, s, params)[1], state)
    assert optim.report(state).status == Status.OUT_OF_STEPS
    assert optim.report(state).steps == MAX_STEPS
