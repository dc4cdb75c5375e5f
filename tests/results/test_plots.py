"""Each plot draws the numbers of its result."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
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
    np.testing.assert_array_equal(
        line(ax, "running estimate")[:, 0], np.arange(1, result.tau + 1) ** 5
    )
    np.testing.assert_allclose(line(ax, "final batch")[-1], [result.n_samples, result.mean])
    np.testing.assert_allclose(line(ax, "tolerance")[:, 1], result.mean + 0.01, rtol=1e-6)
    assert not line(ax, "truth")[:, 1].any()


def test_variances_are_those_of_the_history(result):
    ax = plot.variances(result, ax=plt.subplots(subplot_kw={"xscale": "log"})[1])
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


@pytest.mark.parametrize(
    ("kind", "label"),
    [
        ((), "only the draws that gave the estimate"),
        (("path",), "only the draws before any final batch"),
        (("total",), "all draws"),
    ],
)
def test_complexity_says_which_draws_it_counts(sweep, kind, label):
    (image,) = plot.complexity(sweep, *kind).images
    assert image.colorbar.ax.get_ylabel().splitlines()[0] == label
    np.testing.assert_allclose(10 ** image.get_array()[0, -1], sweep.complexity(*kind)[0, 1])


def test_estimates_are_in_order_and_a_failure_is_no_point():
    options = {"eps": 0.05, "params": {"std": [2.0, 1000.0, 1.0]}, "max_samples": 10**5}
    s = mdjax.sweep(lambda std: normal(std, std), rules.planned(), KEY, **options)
    ax = plot.estimates(s, truth=lambda std: std)
    means = [*s.mean.ravel()[[2, 0]], np.nan]
    np.testing.assert_allclose(ax.containers[0][0].get_xydata().T, [[1, 2, 1000], means])
    assert line(ax, "failed")[:, 0].tolist() == [1000]
    assert line(ax, "truth")[:, 1].tolist() == [1, 2, 1000]


def paths_of(ax):
    """Yield the paths of the lines and collections on `ax`, in pixels."""
    yield from (x.get_transform().transform_path(x.get_path()) for x in ax.lines)
    for many in ax.collections:
        yield from map(many.get_transform().transform_path, many.get_paths())


@pytest.fixture(scope="module")
def drawings(result):
    def loss(x, key):
        return (x - jax.random.normal(key)) ** 2

    fitted = mdjax.optim.fit(loss, 5.0, optax.sgd(0.1), KEY, loss_tol=0.01)
    params = {"mean": [0.0, 0.01, 0.02], "std": [0.5, 1.0, 2.0]}
    s = mdjax.sweep(normal, rules.planned(), KEY, eps=0.05, params=params)
    planned = mdjax.estimate(normal(), rules.planned(), KEY, eps=0.05)
    return {
        "convergence": lambda ax: plot.convergence(planned, 0.0, ax=ax),
        "two runs": lambda ax: plot.convergence(result, ax=plot.convergence(planned, ax=ax)),
        "variances": lambda ax: plot.variances(planned, ax=ax),
        "estimates": lambda ax: plot.estimates(s, truth=lambda mean, std: mean, ax=ax),
        "training": lambda ax: plot.training(fitted, ax=ax),
    }


@pytest.mark.parametrize("name", ["convergence", "two runs", "variances", "estimates", "training"])
@pytest.mark.parametrize("is_given_axes", [False, True])
def test_a_legend_is_on_the_figure_and_covers_no_data(name, is_given_axes, drawings):
    ax = drawings[name](plt.subplots(figsize=(5, 3))[1] if is_given_axes else None)
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert ax.figure.bbox.count_contains(box.corners()) == 4
    paths = [path for each in ax.figure.axes for path in paths_of(each)]
    assert paths and not any(path.intersects_bbox(box, filled=False) for path in paths)


def test_a_legend_leaves_chosen_limits_alone(drawings):
    ax = plt.subplots()[1]
    ax.set_ylim(0.1, 0.5)
    assert drawings["estimates"](ax).get_ylim() == (0.1, 0.5)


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


def test_a_statistic_labels_its_axis_and_refuses_a_truth_of_another_shape():
    both = mdjax.estimate(normal(), rules.planned(), KEY, eps=0.1, statistic=lambda m: [m, 2 * m])
    assert plot.convergence(both, component=1).get_ylabel() == "value[1]"
    with pytest.raises(ValueError, match=r"truth must be .* of the statistic's value"):
        plot.convergence(both, truth=[0, 0, 0], component=1)


def test_the_wrong_kind_of_result_is_refused(result, sweep):
    with pytest.raises(TypeError, match=r"needs the result of mdjax\.estimate"):
        plot.convergence(sweep)
    with pytest.raises(ValueError, match="no history"):
        plot.variances(sweep[0, 0, 0])
    with pytest.raises(TypeError, match="needs a sweep with params"):
        plot.estimates(result)
