"""What results report, print, convert to and plot."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mdjax
from mdjax import plot, rules
from tests.support import KEY

ARCH = mdjax.models.arch1()


@pytest.fixture(scope="module")
def result():
    return mdjax.estimate(ARCH, rules.empirical(), KEY, eps=0.01)


@pytest.fixture(scope="module")
def sweep():
    """Its tightest tolerance is over budget."""
    grid = {"eps": [0.05, 0.001, 0.02], "delta": [0.3, 0.05], "max_samples": 10**5}
    return mdjax.sweep(ARCH, rules.empirical(), KEY, n_seeds=100, **grid)


def test_printing(result, sweep):
    assert f"± {result.half_width:.2g}" in repr(result)
    assert f"{result.n_samples:,} in all" in result._repr_html_()
    assert "200 of 600: MAX_SAMPLES" in repr(sweep)


def test_a_failure_raises_with_its_result():
    with pytest.raises(mdjax.EstimationError, match="raise max_samples") as caught:
        mdjax.estimate(ARCH, rules.empirical(), KEY, eps=1e-3, max_samples=10**5)
    failed = caught.value.result
    assert not failed.ok
    assert "FAILED" in repr(failed)
    assert failed.n_samples == failed.history.size.sum() == 10**5


def test_results_and_errors_cross_process_boundaries(result):
    assert pickle.loads(pickle.dumps(mdjax.EstimationError(result))).result.mean == result.mean


def test_reliability_and_its_interval_match_scipy(sweep):
    hits = (np.abs(sweep.mean) <= sweep.eps[:, None]).sum(0)
    assert not hits[1].any()
    np.testing.assert_allclose(sweep.reliability(0.0), hits / 100 / (1 - sweep.delta))
    low, high = sweep.reliability_interval(0.0, 0.9)
    for cell in np.ndindex(hits.shape):
        expected = stats.binomtest(hits[cell], 100).proportion_ci(0.9, "wilson")
        ours = np.array([low[cell], high[cell]]) * (1 - sweep.delta[cell[1]])
        np.testing.assert_allclose(ours, expected, atol=1e-12)


def test_complexity(sweep):
    tau, ok = sweep.tau.astype(float), [0, 2]
    np.testing.assert_allclose(sweep.complexity()[ok], (tau**5 - (tau - 1) ** 5).mean(0)[ok])
    np.testing.assert_allclose(sweep.complexity("path")[ok], (tau**5).mean(0)[ok])
    np.testing.assert_allclose(sweep.complexity("total"), sweep.n_samples.mean(0))
    assert np.isnan(sweep.complexity()[1]).all()


def test_table_and_xarray(sweep):
    row = pd.DataFrame(sweep.to_table()).set_index(["seed", "eps", "delta"]).loc[7, 0.02, 0.05]
    cell = sweep.to_xarray().sel(seed=7, eps=0.02, delta=0.05)
    for view in (row, cell):
        assert view["mean"] == sweep.mean[7, 2, 1]
        assert view["n_samples"] == sweep.n_samples[7, 2, 1]
        assert view["status"] == "OK"


def test_table_and_xarray_of_tree_draws():
    model = mdjax.iid(lambda key: {"a": jax.random.normal(key, (2,)), "b": jax.random.uniform(key)})
    eps = [{"a": 0.1, "b": 0.05}, {"a": 0.2, "b": 0.1}]
    s = mdjax.sweep(model, rules.pooled(), KEY, eps=eps, n_seeds=3)
    table = pd.DataFrame(s.to_table()).query("seed == 2 and component == \"['b']\"")
    assert table["eps"].tolist() == [0.05, 0.1]
    np.testing.assert_array_equal(table["mean"], s.mean["b"][2, :, 0])
    np.testing.assert_array_equal(
        s.to_xarray()["mean"].sel(component="['a'][1]"), s.mean["a"][..., 1]
    )


def test_plots_show_the_data(result, sweep):
    _, axes = plt.subplots(1, 3)
    assert plot.reliability(sweep, 0.0, ax=axes[0]) is axes[0]
    shown = axes[0].images[0].get_array()
    np.testing.assert_allclose(shown, sweep.reliability(0.0)[[1, 2, 0]][:, ::-1].T)
    assert axes[0].collections[0].get_offsets().tolist() == [[0, 0], [0, 1]]
    shown = plot.complexity(sweep, "total", ax=axes[1]).images[0].get_array()
    assert shown[0, 0] == pytest.approx(5)
    lines = plot.variances(result, ax=axes[2]).lines
    np.testing.assert_array_equal(lines[2].get_ydata(), result.history.empirical_variance)
    assert len(axes[2].child_axes[0].lines) == 2
    path = plot.convergence(result, 0.0).lines[0]
    assert path.get_xdata()[-1] == result.tau**5
    with pytest.raises(TypeError, match=r"mdjax\.sweep"):
        plot.reliability(result, 0.0)
    plt.close("all")
