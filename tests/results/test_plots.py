"""Each plot draws the numbers of its result."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

import mdjax
from mdjax import plot, rules
from tests.support import KEY, normal


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def line(ax, label):
    (found,) = (x for x in ax.lines if x.get_label() == label)
    return found.get_xydata()


def test_convergence_follows_the_main_path_and_ends_at_the_estimate(result):
    ax = plot.convergence(result, truth=0.0)
    np.testing.assert_array_equal(line(ax, "main path")[:, 0], np.arange(1, result.tau + 1) ** 5)
    np.testing.assert_allclose(line(ax, "final batch")[-1], [result.n_samples, result.mean])
    np.testing.assert_allclose(line(ax, "tolerance")[:, 1], result.mean + 0.01, rtol=1e-6)
    assert not line(ax, "truth")[:, 1].any()


def test_variances_are_those_of_the_history(result):
    ax = plot.variances(result)
    for name in ("empirical", "conditional", "theoretical"):
        expected = getattr(result.history, f"{name}_variance")
        np.testing.assert_array_equal(line(ax, name)[:, 1], expected)


def test_heat_maps_sort_the_grid_and_cross_what_falls_short(sweep):
    ordered = np.ix_([1, 2, 0], [1, 0])
    ax = plot.reliability(sweep, 0.0)
    np.testing.assert_allclose(ax.images[0].get_array().T, sweep.reliability(0.0)[ordered])
    (crosses,) = ax.collections
    assert crosses.get_offsets().tolist() == [[0, 0], [0, 1]]
    assert {*map(to_hex, crosses.get_edgecolors())} == {"#ffffff"}  # Those cells are the darkest.
    costs = plot.complexity(sweep, "total").images[0].get_array().T
    np.testing.assert_allclose(10 ** costs[1:], sweep.complexity("total")[ordered][1:])


def test_estimates_are_in_order_and_a_failure_is_no_point():
    options = {"eps": 0.05, "params": {"std": [2.0, 1000.0, 1.0]}, "max_samples": 10**5}
    s = mdjax.sweep(lambda std: normal(std, std), rules.planned(), KEY, **options)
    ax = plot.estimates(s, truth=lambda std: std)
    means = [*s.mean.ravel()[[2, 0]], np.nan]
    np.testing.assert_allclose(ax.containers[0][0].get_xydata().T, [[1, 2, 1000], means])
    assert line(ax, "failed")[:, 0].tolist() == [1000]
    assert line(ax, "truth")[:, 1].tolist() == [1, 2, 1000]


def test_a_component_is_chosen_by_its_label():
    model = mdjax.iid(
        lambda key: {"low": jax.random.normal(key), "high": 5 + jax.random.normal(key)}
    )
    pair = mdjax.estimate(model, rules.planned(), KEY, eps=0.1)
    for name, mean in pair.mean.items():
        ax = plot.convergence(pair, component=name)
        assert (ax.get_ylabel(), line(ax, "final batch")[-1, 1]) == (name, mean)
    with pytest.raises(ValueError, match="one of 'high', 'low'"):
        plot.convergence(pair)


def test_the_wrong_kind_of_result_is_refused(result, sweep):
    with pytest.raises(TypeError, match=r"needs the result of mdjax\.estimate"):
        plot.convergence(sweep)
    with pytest.raises(ValueError, match="no history"):
        plot.variances(sweep[0, 0, 0])
    with pytest.raises(TypeError, match="needs a sweep with params"):
        plot.estimates(result)
