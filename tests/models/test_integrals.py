"""Sobol' points with rules.replicated(), VEGAS, and several failure regions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from scipy import spatial, stats

import mdjax
from experiments.accuracy import adaptive, integrals, integrands
from mdjax import models, rules
from mdjax.models._sobol import reverse_bits, reversed_digits
from tests.support import ALPHA, KEY, SIGMAS, assert_covers, further, plain_scan, quietly, z_score

RULE = rules.replicated()
slow = pytest.mark.slow


def points(dim, n, key=KEY):
    model = models.sobol(lambda u: u, dim)
    return plain_scan(model, model.start(key, model.init), jax.random.split(KEY, n))[0]


def test_unscrambled_points_are_scipys():
    engine, ours = (
        stats.qmc.Sobol(1200, scramble=False, bits=32),
        jax.vmap(reversed_digits, (0, None)),
    )
    digits = reverse_bits(np.asarray(ours(np.arange(1024, dtype=np.uint32), 1200)))
    np.testing.assert_array_equal(digits / 2**32, engine.random(1024))
    late = stats.qmc.Sobol(3, scramble=False).fast_forward(2**22 + 5).random()
    np.testing.assert_array_equal(reverse_bits(ours(np.uint32([2**22 + 5]), 3)) / 2.0**32, late)


def test_scrambled_points_are_a_net():
    x = points(5, 2048)
    for block in np.split(x, 2):
        for i in range(11):
            boxes = np.floor(block[:, 0] * 2**i) * 2 ** (10 - i) + np.floor(
                block[:, 1] * 2 ** (10 - i)
            )
            assert len(np.unique(boxes)) == 1024
    assert all(len(np.unique(np.floor(column * 2048))) == 2048 for column in x.T)
    assert x.min() > 0 and x.max() < 1


def test_each_point_is_uniform_and_the_scrambling_is_more_than_a_shift():
    model = models.sobol(lambda u: u, 1)

    def first_four(key):
        state = model.start(key, model.init)
        return jnp.concatenate(
            [model.step(key, state._replace(index=np.uint32(i)))[0] for i in range(4)]
        )

    x = np.float64(jax.jit(jax.vmap(first_four))(jax.random.split(KEY, 4000)))
    assert stats.kstest(x[:, 3], "uniform").pvalue > ALPHA
    # Owen's scrambling puts each point anywhere in its quarter. A shift would move them together.
    assert stats.pearsonr(x[:, 0] * 4 % 1, x[:, 1] * 4 % 1).pvalue > ALPHA


def test_the_estimate_is_from_fresh_replicates_and_beats_plain_sampling():
    integral = integrands.oscillatory()
    r = mdjax.estimate(models.sobol(integral.f, 5), RULE, KEY, eps=1e-4, delta=1e-4)
    assert abs(r.mean - integral.truth) <= r.half_width <= 1e-4
    assert r.n_samples == 2 * r.n_final < (SIGMAS * r.std / 1e-4) ** 2 / 100
    assert np.log2(r.n_final) % 1 == 0
    assert r.mean != pytest.approx(np.average(r.history.mean, weights=r.history.size), abs=1e-7)


def test_a_rule_that_would_misjudge_the_points_is_refused():
    model = models.sobol(jnp.sum, 2)
    for rule in (rules.planned(), rules.steady_state(), rules.bounded(0, 2)):
        with pytest.raises(ValueError, match=r"misjudge.*rules\.replicated\(\)"):
            mdjax.estimate(model, rule, KEY, eps=0.1)
    with pytest.raises(ValueError, match="at least 8 chains"):
        mdjax.estimate(model, RULE, KEY, eps=0.1, chains=2)
    with pytest.raises(ValueError, match="needs a model with start"):
        mdjax.estimate(mdjax.iid(jax.random.normal), RULE, KEY, eps=0.1)
    with pytest.raises(ValueError, match="cannot be rewound"):
        mdjax.AskTell(RULE, eps=0.1)
    with pytest.raises(ValueError, match="dim"):
        models.sobol(jnp.sum, 30_000)


@slow
@pytest.mark.parametrize("name", [further("Genz kinked, 4"), "disc, 2", further("Keister, 3")])
def test_sobol_covers_and_is_unbiased(name):
    integral, eps, _ = integrals.SOBOL[name]
    s = mdjax.sweep(models.sobol(integral.f, integral.dim), RULE, KEY, eps=4 * eps, n_seeds=300)
    assert_covers(s, integral.truth)
    assert abs(z_score(s.mean, integral.truth)) < SIGMAS


@slow
def test_a_thousand_dimensions():
    weights = 1 / np.arange(1, 1001, dtype=np.float32)
    model = models.sobol(lambda u: jnp.prod(1 + weights * (u - 0.5)), 1000)
    assert mdjax.estimate(model, RULE, KEY, eps=1e-4, delta=1e-4).mean == pytest.approx(1, abs=1e-4)


@slow
def test_vector_draws_a_statistic_and_resume():
    model = models.sobol(lambda u: {"weight": jnp.exp(u.sum()), "sum": u * jnp.exp(u.sum())}, 2)

    def run(rtol, **options):
        options |= {"statistic": lambda m: m["sum"] / m["weight"], "delta": 1e-4}
        return mdjax.estimate(model, RULE, KEY, rtol=rtol, **options)

    r = run(1e-5, resume=run(1e-3))
    np.testing.assert_allclose(r.value, 1 / (np.e - 1), rtol=1e-5)
    assert r.n_samples == run(1e-5).n_samples < 10**7


@slow
def test_a_step_that_all_replicates_miss_alike_is_not_taken_as_exact():
    model = models.sobol(lambda u: u[0] < 0.5001, 1)
    assert_covers(mdjax.sweep(model, RULE, KEY, eps=5e-5, n_seeds=200), 0.5001)


def test_vegas_learns_a_peak():
    integral = integrands.gaussian_peak(4)
    r = mdjax.estimate(models.vegas(integral.f, 4), rules.planned(), KEY, eps=0.01, delta=1e-4)
    assert r.mean == pytest.approx(integral.truth, abs=0.01)
    plain_variance = (100 / (2 * np.pi)) ** 2 - 1
    assert r.std**2 < plain_variance / 100
    # The best map is the peak's own quantile function.
    np.testing.assert_allclose(
        r.state.edges[:, 32], stats.norm.ppf(0.25, 0.5, 200**-0.5), atol=0.02
    )


@slow
@pytest.mark.parametrize(
    "integral", [integrands.gaussian_peak(4), further(integrands.corner_peak())]
)
def test_vegas_covers_and_is_unbiased(integral):
    model = models.vegas(integral.f, integral.dim)
    s = mdjax.sweep(model, rules.planned(), KEY, eps=0.01, n_seeds=100)
    assert_covers(s, integral.truth)
    assert abs(z_score(s.mean, integral.truth)) < SIGMAS


@slow
@pytest.mark.parametrize(("regions", "scored"), [(2, True), further(4, False)])
def test_a_series_system_is_covered(regions, scored):
    model, truth = integrals.series_system([4.5] * regions, scored=scored)
    s = mdjax.sweep(model, rules.planned(), KEY, rtol=0.1, n_seeds=64, max_samples=300_000)
    assert_covers(s, truth)


@slow
def test_the_parts_of_a_concave_region_get_shifts_that_are_apart():
    model, options = adaptive.exponential_sum().model, {"max_samples": 256, "throw": False}
    for key in jax.random.split(KEY, 8):
        state = mdjax.estimate(model, rules.planned(), key, rtol=0.1, **options).state
        shifts = np.vstack([state.shift, state.other_shifts])[: state.regions]
        assert state.regions >= 1
        assert (spatial.distance.pdist(shifts) >= 2).all()


@slow
@pytest.mark.parametrize(
    ("f", "dim"),
    [
        (lambda u: jnp.exp(4 * ndtri(u[0]) - 8), 1),
        (lambda u: (1 - u[0]) ** -0.8, 1),
        (lambda u: 2 * u[0] * (1 - u[1]) ** -0.85, 2),
    ],
)
@pytest.mark.one_in(3)
def test_a_map_finer_than_the_floats_is_unresolvable(f, dim):
    with pytest.raises(mdjax.EstimationError, match=r"UNRESOLVABLE.*x64"):
        mdjax.estimate(models.vegas(f, dim), rules.planned(), KEY, rtol=0.02)


@slow
@quietly
def test_both_remedies_for_such_a_map_work():
    def integral(f):
        return mdjax.estimate(models.vegas(f, 1), rules.planned(), KEY, rtol=0.02, delta=1e-4).mean

    assert integral(lambda u: u[0] ** -0.8) == pytest.approx(5, rel=0.02)
    with jax.enable_x64():
        assert integral(lambda u: (1 - u[0]) ** -0.8) == pytest.approx(5, rel=0.02)


@slow
@quietly
def test_the_half_width_of_a_jump_covers_and_a_sliver_is_flagged_where_it_shows():
    def delta(u):  # The pathwise delta of a call option.
        return jnp.exp(0.2 * ndtri(u[0]) - 0.02) * (ndtri(u[0]) > -0.15)

    options = {"eps": [1e-4, 2e-4, 5e-4], "n_seeds": 1000}
    s = mdjax.sweep(models.sobol(delta, 1), RULE, KEY, **options)
    misses = (np.abs(s.mean - stats.norm.cdf(0.35)) > s.half_width).sum(0)
    assert misses.max() <= stats.binom.isf(ALPHA / 3, 1000, 0.05)

    s = mdjax.sweep(models.sobol(lambda u: u[0] + (u[0] > 0.7502), 1), RULE, KEY, **options)
    # Of 2,048 fresh points, none in the sliver gives an error of +2e-4, and one gives -3e-4.
    hit = ((s.n_final == 2048) & (s.mean < 0.7498))[:, 1]
    assert hit.sum() > 50 and s.diagnostics.variance_mismatch[:, 1][hit].mean() > 0.9


def autoregression(phi, noise, seen_through=0.0):
    def step(key, x):
        a, b = jax.random.normal(key, (2,))
        x = phi * x + noise * a
        return x + seen_through * b, x

    return mdjax.Model(step, 5.0, start=lambda key, x: x + 0.01 * jax.random.normal(key))


@slow
@pytest.mark.brief
def test_a_markov_chain_is_not_taken_for_replicates():
    for seen_through in (0.0, 0.5):
        with pytest.raises(mdjax.EstimationError, match=r"CORRELATED.*steady_state"):
            mdjax.estimate(autoregression(0.999, 0.0447, seen_through), RULE, KEY, eps=0.5)
    for faint in (autoregression(0.999, 0.0447, seen_through=2.0), autoregression(-0.9, 1.0)):
        with pytest.warns(mdjax.DiagnosticWarning, match=r"autocorrelated.*steady_state"):
            mdjax.estimate(faint, RULE, KEY, eps=0.5)


@slow
@pytest.mark.brief
def test_points_of_ones_own():
    def step(key, u):  # Successive points are close, as a Markov chain's would be.
        return u**2, (u + 2.0**-7) % 1

    model = mdjax.Model(step, 0.0, start=lambda key, _: jax.random.uniform(key))
    r = mdjax.estimate(model, RULE, KEY, eps=0.01, delta=1e-4)
    assert r.mean == pytest.approx(1 / 3, abs=0.01)
