import pytest

import mdjax
from mdjax import rules
from tests.support import KEY

ARCH = mdjax.models.arch1()


@pytest.fixture(scope="module")
def result():
    return mdjax.estimate(ARCH, rules.empirical(), KEY, eps=0.01)


@pytest.fixture(scope="module")
def sweep():
    """Return a sweep whose grid is unsorted, and whose tightest tolerance is over budget."""
    grid = {"eps": [0.05, 0.001, 0.02], "delta": [0.3, 0.05], "max_samples": 10**5}
    return mdjax.sweep(ARCH, rules.empirical(), KEY, n_seeds=100, **grid)
