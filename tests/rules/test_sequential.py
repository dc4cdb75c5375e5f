"""The rule that uses every draw: its formula, its coverage on few draws, and what it costs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import mdjax
from experiments.accuracy import few_draws
from mdjax import Status, rules
from mdjax.statistics import expected_shortfall, quantile
from tests.support import KEY, assert_rarely, assert_same, further, keys_of, normal, quietly

RULE = rules.sequential()
slow = pytest.mark.slow


def half_width(draws, delta):
    """Return the half-width by the formula in docs/methods/rules.md."""
    n, std, z = len(draws), draws.std(ddof=1), stats.norm.isf(delta / 2)
    reach = np.abs(draws - draws.mean()).max() / std
    imagined = 1.3 * reach**2 + z**2 * (1.6 + 0.5 * stats.skew(draws) ** 2 / (1 + (160 / n) ** 2))
    inflation = 1 + imagined / n + 0.7 * 0.85**n / delta
    return stats.t.isf(delta / 2, n - 1) * std * np.sqrt(inflation / n)


def exponentials(n):
    return np.float64(jax.vmap(jax.random.exponential)(keys_of(KEY, 0, n)))


def run(eps=0.2, **options):
    return mdjax.estimate(mdjax.iid(jax.random.exponential), RULE, KEY, eps=eps, **options)


def test_it_stops_at_the_first_look_that_numpy_finds_narrow_enough():
    draws, n = exponentials(400), 10
    while half_width(draws[:n], 0.05) > 0.2:
        n += max(n // 32, 1)
    result = run()
    assert result.n_samples == result.n_final == result.history.size.sum() == n
    assert result.mean == pytest.approx(draws[:n].mean(), rel=1e-5)
    assert result.half_width == pytest.approx(half_width(draws[:n], 0.05), rel=2e-3)


@pytest.mark.parametrize("budget", [2, 3, 7, 10, 131])
def test_any_budget_is_spent_whole_and_can_be_raised(budget):
    draws, short = exponentials(budget), run(0.05, max_samples=budget, best_effort=True)
    assert (short.status, short.n_final, short.history.size.sum()) == (1, budget, budget)
    assert short.mean == pytest.approx(draws.mean(), rel=1e-5)
    assert short.half_width == pytest.approx(half_width(draws, 0.05), rel=0.011)
    if budget == 131:
        assert_same(run(0.05, resume=short), run(0.05), rtol=1e-3)


@slow
@quietly
@pytest.mark.parametrize("delta", few_draws.DELTAS)
@pytest.mark.parametrize(
    "name",
    [
        "normal†",
        "Bernoulli(0.95)†",
        *map(
            further, ["uniform†", "exponential†", "Bernoulli(0.7)†", "two equal peaks", "ARCH(1)"]
        ),
    ],
)
def test_it_covers_at_little_more_than_an_oracles_cost(name, delta):
    law, oracles = few_draws.LAWS[name], few_draws.ORACLES
    eps = few_draws.tolerances(law, delta)
    means, draws = few_draws.with_mdjax(RULE, law, eps, delta, 2000)
    assert_rarely(~(np.abs(means - law.mean) <= eps), delta)
    most = 1.15 * oracles + 15 if name == "normal†" else 1.25 * oracles + 20
    assert (draws.mean(0) <= np.where(oracles < 10_000, most, 1.05 * oracles)).all()


def test_an_event_that_never_occurs_gets_a_true_bound_and_no_warning():
    result = mdjax.estimate(
        mdjax.iid(lambda k: jax.random.normal(k) ** 2 > 25), RULE, KEY, eps=1e-3
    )
    assert result.mean == 0 and result.n_samples < 4000
    assert stats.binom.pmf(0, result.n_samples, result.half_width) < 0.05


def test_equal_draws_of_another_kind_are_doubted_and_end_under_any_tolerance():
    model = mdjax.iid(lambda key: 7.0 + (jax.random.normal(key) ** 2 > 36))
    for tolerance in ({"eps": 0.1}, {"rtol": 0.1}, {"std_tol": 0.1}):
        with pytest.warns(mdjax.DiagnosticWarning, match="no_variance"):
            assert mdjax.estimate(model, RULE, KEY, **tolerance).mean == 7


@slow
def test_many_components_add_only_their_share_of_delta():
    model = mdjax.iid(lambda key: jax.random.normal(key, (1000,)))
    result = mdjax.estimate(model, RULE, KEY, eps=0.25)
    assert result.n_samples < 2 * (stats.norm.isf(0.025 / 1000) / 0.25) ** 2


def told(draws, **options):
    ask_tell = mdjax.AskTell(RULE, **options)
    ask_tell.tell(draws)
    return ask_tell.result(throw=False)


@quietly
def test_dependence_shows_though_each_batch_is_one_draw():
    noise = np.random.default_rng(0).normal(size=60)
    series = signal.lfilter([1], [1, -0.95], noise)
    flagged = [told(x, eps=10).diagnostics.autocorrelated for x in (noise, series)]
    assert flagged == [False, True]


@slow
def test_a_told_quantile_raises_no_false_doubt():
    noise = np.random.default_rng(0).normal(size=100)
    result = told(noise, eps=1, statistic=quantile(0.5))
    assert abs(result.value - np.median(noise)) < result.half_width and not any(result.diagnostics)


@slow
@quietly
@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        (jnp.square, 1.0),
        (quantile(0.5), np.log(2)),
        further(quantile(0.95), np.log(20)),
        further(expected_shortfall(0.9), 1 + np.log(10)),
    ],
)
def test_a_statistic_covers_on_few_draws(statistic, truth):
    options = {"rtol": [0.5, 0.2, 0.1], "n_seeds": 1000, "statistic": statistic}
    sweep = mdjax.sweep(mdjax.iid(jax.random.exponential), RULE, KEY, **options)
    assert (sweep.status == Status.OK).all()
    assert_rarely(np.abs(sweep.value - truth) > truth * sweep.rtol[:, None])


def test_a_planned_run_that_was_mostly_pilot_says_so():
    loose, tight = (mdjax.estimate(normal(), rules.planned(), KEY, eps=x) for x in (0.3, 0.02))
    assert "pilot run; rules.sequential()" in repr(loose) and "pilot" not in repr(tight)
