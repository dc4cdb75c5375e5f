"""Quantiles where the density is low, so that an interval is narrow just when it is wrong."""

import jax
import numpy as np
import pytest

import mdjax
from experiments.accuracy import error_bars
from mdjax import rules
from mdjax.statistics import quantile
from tests.support import KEY, assert_rarely, further, quietly

pytestmark = [pytest.mark.slow, quietly]


@pytest.mark.parametrize(
    ("draws", "apart"),
    [
        (error_bars.independent, 3.0),
        further(error_bars.independent, 3.5),
        further(error_bars.independent, 6.0),
        further(error_bars.markov, 3.0),
        further(error_bars.markov, 6.0),
        further(error_bars.quasi_random, 3.5),
        further(error_bars.weighted, 3.5),
    ],
)
def test_the_median_of_two_peaks_is_within_its_error_bar(draws, apart):
    stopped, wrong = error_bars.in_a_valley(draws, apart, 0.5, 0.5, [0.5, 1.0], 1000, 100_000)
    assert_rarely(wrong)
    assert apart > 3 or stopped[:, 1].mean() > 0.5


def test_a_tie_between_two_atoms_is_not_passed_off_as_one_of_them():
    options = {"eps": 0.1, "statistic": quantile(0.5), "max_samples": 30_000, "n_seeds": 1000}
    s = mdjax.sweep(mdjax.iid(jax.random.bernoulli), rules.planned(), KEY, **options)
    assert_rarely(s.ok & (np.abs(s.value) > s.half_width))
