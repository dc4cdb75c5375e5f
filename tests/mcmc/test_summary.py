"""The estimates and error bars of a posterior, on draws from NumPy."""

import arviz
import numpy as np
import pytest
from scipy import signal, stats

from mdjax.mcmc import _convergence
from mdjax.mcmc._run import _next_look
from mdjax.mcmc._summary import Goal, Summary
from tests.support import assert_rarely

GOAL = Goal(0.0, 0.0, 0.1, 0.05, 0.9)


def autoregression(generator, phi, shape):
    """Return stationary AR(1) series with unit variance, and time on the second axis."""
    noise = generator.normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], noise, axis=1)


@pytest.mark.parametrize("phi", [-0.3, 0.0, 0.9])
def test_effective_size_and_r_hat_are_arvizs(phi):
    draws = autoregression(np.random.default_rng(0), phi, (4, 601))
    draws[0] *= 1.3
    for series in (draws, draws.round()):
        expected = arviz.ess(series, method="mean")
        assert _convergence.effective_size(series[None])[0] == pytest.approx(expected, rel=0.01)
        assert _convergence.r_hat(series[None])[0] == pytest.approx(arviz.rhat(series), abs=1e-6)


@pytest.mark.parametrize(
    ("law", "components"), [(stats.norm(), 3), (stats.expon(), 1)], ids=["normal", "skewed"]
)
def test_a_run_that_stops_on_the_summary_meets_its_tolerance(law, components):
    generator, wrong = np.random.default_rng(0), []
    truth = np.array([law.mean(), *law.ppf([0.05, 0.95])])[:, None]
    for _ in range(400):
        draws = autoregression(generator, 0.3, (4, 3000, components))
        draws, look = draws if law.mean() == 0 else -np.log(stats.norm.sf(draws)), 100
        while not (summary := Summary(draws[:, :look], GOAL)).is_enough and look < 3000:
            look = _next_look(look, summary)
        wrong.append((np.abs(summary.value - truth) > [[0.1], [0.2], [0.2]]).any())
        assert not summary.is_enough or (summary.half_width <= summary.tolerance).all()
    assert_rarely(wrong)


def test_the_error_bar_of_one_mean_is_the_normal_one():
    draws = autoregression(np.random.default_rng(0), 0.5, (4, 50_000, 1))
    expected = stats.norm.isf(0.025) * np.sqrt(3 / draws.size)
    summary = Summary(draws, GOAL._replace(interval=None))
    assert summary.half_width.item() == pytest.approx(expected, rel=0.05)


def test_only_tails_with_no_variance_count_as_heavy():
    generator, size = np.random.default_rng(0), (4, 1000)
    laws = stats.cauchy(), stats.t(5), stats.lognorm(1), stats.bernoulli(0.01), stats.bernoulli(0)
    draws = np.stack([law.rvs(size, generator) for law in laws], -1)
    assert Summary(draws, GOAL).has_a_heavy_tail.tolist() == [True, False, False, False, False]
