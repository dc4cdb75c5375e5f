"""The adaptive samplers, against closed forms and QuantLib."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mdjax
from experiments.accuracy import adaptive
from mdjax import models, rules
from tests.support import further

KEY = jax.random.key(0)
SIGMAS = 4  # standard errors allowed: a sound check fails once in 16,000 keys
PLANNED = mdjax.rules.planned()


def batches(model, size, count):
    """Return each batch's draws and the last state, computed without mdjax's loop."""

    def batch(state, key):
        draws, after = jax.vmap(model.step, (0, None))(jax.random.split(key, size), state)

        def total(old, new):
            return old + jnp.nansum(new - old[None], 0, old.dtype) if old.dtype != bool else old

        return model.adapt(jax.tree.map(total, state, after)), draws

    init = jax.tree.map(jnp.asarray, model.init)
    state, draws = jax.lax.scan(batch, init, jax.random.split(KEY, count))
    return draws, state


def assert_mean(draws, truth):
    ratios = np.float64(draws).ravel() / truth
    assert abs(ratios.mean() - 1) <= SIGMAS * stats.sem(ratios)


@pytest.mark.slow
def test_importance_sampling_finds_a_region_whatever_its_rarity_and_units():
    @jax.jit
    def run(distance, unit):
        model = models.importance_sampling(lambda z: jnp.where(z[0] > distance, unit, 0), 3)
        return batches(model, 512, 40)

    for distance, unit in [(4.75, 1.0), (4.75, -1e30), (4.75, 1e-20), (11.0, 1.0), (14.0, 1e30)]:
        draws, state = run(distance, unit)
        truth = unit * stats.norm.sf(distance)
        assert_mean(draws[20:], truth)
        # The best shift is the mean of the region. Its estimate uses over 400 effective points.
        best = [stats.truncnorm.mean(distance, np.inf), 0, 0]
        np.testing.assert_allclose(state.shift, best, atol=SIGMAS / 400**0.5)


@pytest.mark.slow
def test_a_score_leads_to_a_region_that_widening_misses():
    def closeness(z):
        return -((z - 3) ** 2).sum()

    def run(score):
        model = models.importance_sampling(lambda z: closeness(z) > -9, 10, score=score)
        return batches(model, 512, 40)

    draws, _ = run(lambda z: 1e-20 * (closeness(z) + 1e3))
    assert_mean(draws[20:], stats.ncx2.cdf(9, 10, 90))
    assert not run(None)[1].found


def test_weights_are_bounded_and_average_one_under_a_bad_proposal():
    model = models.importance_sampling(lambda z: 1.0, 2)
    state = model.init._replace(shift=jnp.array([3.0, -2.0]), width=jnp.array(4.0))
    draw = jax.jit(jax.vmap(lambda key, state: model.step(key, state)[0], (0, None)))
    for shares in ([1, 14, 1], [1, 1, 14]):
        weights = draw(jax.random.split(KEY, 100_000), state._replace(shares=np.divide(shares, 16)))
        assert_mean(weights, 1)
        assert 0 <= weights.min() <= weights.max() <= 16


def test_stratified_reaches_neymans_variance_whatever_the_units():
    @jax.jit
    def run(unit, offset):
        model = models.stratified(lambda u: unit * (offset + u[0] ** 4), 2, strata=8)
        return batches(model, 1024, 32)

    edges = np.linspace(0, 1, 9)
    means = 8 * np.diff(edges**5) / 5
    stds = np.sqrt(8 * np.diff(edges**9) / 9 - means**2)
    allocation = 1 / 64 + 7 / 8 * stds / stds.sum()
    for unit, offset in [(1.0, 0.0), (1e-25, 0.0), (1e25, 0.0), (1.0, 1e3)]:
        draws, state = run(unit, offset)
        draws = np.float64(draws[8:]) / unit - offset
        assert_mean(draws, 1 / 5)
        assert_mean((draws - 1 / 5) ** 2, (stds**2 / allocation).sum() / 64)
        # The four most variable strata have over 1,500 draws each, so their deviations err by under
        # 1 / sqrt(2 * 1500). The others are still lifted by their imagined first draw.
        np.testing.assert_allclose(state.allocation[4:], allocation[4:], rtol=SIGMAS / 3000**0.5)


def test_stratified_is_unbiased_under_a_bad_state():
    model = models.stratified(lambda u: u[0] * u[1] ** 2 * u[2], 3, strata=(2, 3))
    state = model.init._replace(
        means=jnp.linspace(-0.2, 0.3, 6), allocation=jnp.array([8, 1, 1, 2, 3, 1]) / 16
    )
    draws = jax.jit(jax.vmap(lambda key: model.step(key, state)[0]))(jax.random.split(KEY, 10**5))
    assert_mean(draws, 1 / 12)


@pytest.mark.slow
def test_awkward_controls_cost_nothing():
    def sample(key):
        x, y, noise = jax.random.normal(key, (3,))
        constant_up_to_rounding = jnp.sin(x) ** 2 + jnp.cos(x) ** 2
        controls = [1e4 + x, -2 * x, 1e-25 * y, 3.0, constant_up_to_rounding, y > 9]
        return 1e4 + 5 * x + 3 * y + noise / 4, controls

    draws, state = batches(models.with_controls(sample, [1e4, 0, 0, 3, 1, 0]), 1024, 32)
    residuals = np.float64(draws[8:]) - 1e4
    assert_mean(1 + residuals, 1)
    assert_mean(residuals**2, 1 / 16)
    np.testing.assert_array_equal(state.coefficients[3:], 0)


def test_a_large_mean_keeps_its_digits_beyond_float32():
    def sample(key):
        coin = jax.random.bernoulli(key, 0.3)
        return coin, 1e5 + coin

    draws, _ = batches(models.with_controls(sample, 1e5 + 0.3), 256, 8)
    # The control is perfect, so only rounding is left. The mean in float32 is off by 0.003.
    np.testing.assert_allclose(draws[-1], 0.3, atol=1e-5)


def three_models(mean):
    """Return three adaptive models with the given mean, which may be traced."""

    def sample(key):
        x, y = jax.random.normal(key, (2,))
        return mean + x + y / 2, mean + x

    return [
        models.importance_sampling(lambda z: mean * jnp.exp(z[0] - 0.5), 1, score=jnp.sum),
        models.stratified(lambda u: 2 * mean * u[0], 1, strata=3),
        models.with_controls(sample, mean),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("index", range(3))
def test_batches_of_one_draw_under_x64_and_strict_promotion(index):
    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        draws, _ = jax.jit(lambda mean: batches(three_models(mean)[index], 1, 4000))(2.0)
    assert draws.dtype == np.float64
    assert_mean(draws, 2)


@pytest.mark.slow
@pytest.mark.parametrize("index", range(3))
@pytest.mark.brief
@pytest.mark.one_in(3)
def test_the_papers_rule_under_vmap_over_a_parameter(index):
    def estimate(mean):
        return mdjax.estimate(three_models(mean)[index], mdjax.rules.empirical(), KEY, eps=0.02)

    means = np.float32([1, 3])
    with jax.numpy_dtype_promotion("strict"):
        result = jax.jit(jax.vmap(estimate))(means)
    assert result.ok.all()
    assert (abs(result.mean - means) <= SIGMAS * 0.02 / stats.norm.isf(0.025)).all()


@pytest.mark.slow
def test_a_payoff_that_is_never_seen_does_not_end_quietly():
    model = models.importance_sampling(lambda z: z[0] > 1e3, 1)
    with pytest.raises(mdjax.EstimationError, match="MAX_SAMPLES"):
        mdjax.estimate(model, PLANNED, KEY, eps=1e-3, max_samples=100_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "share_of_baseline"),
    [
        further("call, strike 250", 1),
        ("Asian call", 1),
        ("stratified call, strike 130", 1),
        further("half-space 1e-6, dim 10", 1),
        further("two regions", 1),
        ("paper's example, against theta*", 1.3),
    ],
)
def test_unbiased_covering_and_cheap(name, share_of_baseline):
    problem = (adaptive.PROBLEMS | adaptive.MORE_PROBLEMS)[name]()
    problem = problem._replace(seeds=min(problem.seeds, 100))
    result = adaptive.run(problem)
    assert result.ok.all()
    assert_mean(result.mean, problem.truth)
    standard_error = (adaptive.DELTA * (1 - adaptive.DELTA) / problem.seeds) ** 0.5
    assert result.coverage(problem.truth) >= 1 - adaptive.DELTA - SIGMAS * standard_error
    assert result.n_samples.mean() < share_of_baseline * adaptive.baseline_cost(problem)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: models.importance_sampling(1.0, 2), TypeError, "payoff must be a function"),
        (lambda: models.importance_sampling(jnp.sum, 2, score=0), TypeError, "score must be a"),
        (lambda: models.importance_sampling(jnp.sum, 0), ValueError, "dim must be"),
        (lambda: models.importance_sampling(jnp.exp, 2), ValueError, "payoff must return a scalar"),
        (lambda: models.stratified(jnp.sum, 1, strata=(2, 2)), ValueError, "between 1 and dim"),
        (lambda: models.stratified(jnp.sum, 2, strata=(64, 64)), ValueError, "4,096 strata"),
        (lambda: models.stratified(jnp.sum, 1, strata=2.5), ValueError, "whole number"),
        (lambda: models.with_controls(jax.random.normal, 0), TypeError, "must return a pair"),
        (lambda: models.with_controls(lambda _: (0, 0), [0, 0]), ValueError, "one mean for each"),
        (lambda: models.with_controls(lambda _: (0, 0), np.nan), ValueError, "must be finite"),
        (lambda: models.with_controls(lambda _: (0, 0), []), ValueError, "non-empty"),
        (lambda: models.with_controls(lambda _: (0, 0), "a"), TypeError, "number or a vector"),
    ],
)
def test_bad_input_names_its_cause(build, error, message):
    with pytest.raises(error, match=message):
        mdjax.estimate(build(), PLANNED, KEY, eps=0.1)


@pytest.mark.parametrize(
    "model",
    [
        models.vegas(lambda u: u[0] * (1 + 1j), 1),
        models.sobol(lambda u: u[0] * (1 + 1j), 1),
        models.stratified(lambda u: u[0] * (1 + 1j), 1),
        models.control_variates(lambda u: u[0] * (1 + 1j), 1),
        models.importance_sampling(lambda z: z[0] * (1 + 1j), 1),
        models.importance_sampling(lambda z: z[0] > 3, 1, score=lambda z: z[0] * 1j),
        models.with_controls(lambda key: (1j, jax.random.normal(key)), 0.0),
        models.with_controls(lambda key: (jax.random.normal(key), 1j), 0.0),
    ],
)
def test_complex_values_are_refused(model):
    with pytest.raises(TypeError, match=r"real.*\(z\.real, z\.imag\)"):
        mdjax.estimate(model, rules.planned(), KEY, eps=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("score", [None, further(lambda z: -z[0])])
def test_importance_sampling_of_a_sure_event_takes_no_more_than_plain_draws(score):
    def run(model):
        with pytest.warns(mdjax.DiagnosticWarning, match="no_variance"):
            return mdjax.estimate(model, rules.planned(), KEY, rtol=0.01)

    result = run(models.importance_sampling(lambda z: z[0] < 5000, 1, score=score))
    assert result.mean == pytest.approx(1)
    assert result.n_samples <= run(mdjax.iid(lambda key: jax.random.normal(key) < 5000)).n_samples
