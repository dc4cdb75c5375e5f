"""Tolerances of quantiles and shortfall: in deviations of the draws, and one for each site."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mdjax
from mdjax import rules
from mdjax.statistics import expected_shortfall, quantile
from tests.support import KEY, assert_rarely, further, quietly

pytestmark = pytest.mark.slow

SCALES = np.array([1e-3, 500.0])
Z = stats.norm.ppf(0.9)
TAILS = {quantile: Z, expected_shortfall: stats.norm.pdf(Z) / 0.1}


def autoregression(phi):
    def step(key, x):
        x = phi * x + np.sqrt(1 - phi**2) * jax.random.normal(key, (2,))
        return SCALES * (x + 100), x

    return mdjax.Model(step, jnp.zeros(2))


CASES = {
    "steady_state": (rules.steady_state(), autoregression(0.8)),
    "planned": (rules.planned(), mdjax.iid(lambda k: SCALES * (jax.random.normal(k, (2,)) + 100))),
}
CASES["sequential"] = rules.sequential(), CASES["planned"][1]


@quietly
@pytest.mark.one_in(3)
@pytest.mark.parametrize("tail", TAILS)
@pytest.mark.parametrize("name", CASES)
def test_std_tol_is_a_share_of_the_draws_deviation(name, tail):
    rule, model = CASES[name]
    s = mdjax.sweep(model, rule, KEY, std_tol=0.04, statistic=tail(0.9), n_seeds=100)
    assert s.ok.all()
    errors, widths = np.abs(s.value / SCALES - 100 - TAILS[tail]), s.half_width / SCALES
    assert_rarely((errors > 0.04).any(-1).ravel())
    assert 0.03 < np.median(widths.max(-1)) <= 0.04


@pytest.mark.parametrize("tolerance", ["eps", further("std_tol")])
def test_one_tolerance_for_a_site_applies_to_all_its_statistics(tolerance):
    def sample(key):
        x = jax.random.normal(key, (3,))
        return {"tight": x[0], "loose": x[1:]}

    wanted = {"mean": lambda mean: mean, "interval": quantile([0.05, 0.95])}
    by_site = {"tight": 0.03, "loose": np.array([1.0, 0.5])}
    by_site_result, spelled_out = (
        mdjax.estimate(mdjax.iid(sample), rules.planned(), KEY, statistic=wanted, **{tolerance: x})
        for x in (by_site, {"mean": by_site, "interval": by_site})
    )
    assert by_site_result.n_samples == spelled_out.n_samples
    assert 0.02 < by_site_result.half_width["interval"]["tight"].max() <= 0.03
