"""What results report, print and convert to, and how they are indexed."""

import pickle
import re

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mdjax
from mdjax import rules
from tests.support import KEY, assert_same, normal

pytestmark = pytest.mark.brief


def test_printing(result, sweep):
    assert f"± {result.half_width:.2g}" in repr(result)
    assert f"{result.n_samples:,} in all" in result._repr_html_()
    assert re.search(r"eps=0.001, delta=0.3 +100 FAILED: MAX_SAMPLES", repr(sweep))
    printed = re.search(r"eps=0.02, delta=0.05 +(\S+) ± (\S+)", repr(sweep)).groups()
    expected = sweep.mean[:, 2, 1].mean(), sweep.half_width[:, 2, 1].mean()
    assert tuple(map(float, printed)) == pytest.approx(expected, rel=0.05)
    assert "200 of 600: MAX_SAMPLES" in repr(sweep)


def test_only_the_papers_rules_print_their_batches(result):
    assert re.search(rf"batches +{result.tau}, .*the paper's tau", repr(result))
    planned = mdjax.estimate(normal(), rules.planned(), KEY, eps=0.02)
    draws = f"{planned.n_samples:,} in all, of which {planned.n_final:,} gave the estimate"
    assert draws in repr(planned)
    failed = mdjax.estimate(normal(), rules.planned(), KEY, eps=1e-4, max_samples=1e5, throw=False)
    assert f" {failed.n_samples:,} in all\n" in repr(failed)
    assert not re.search("tau|batches", repr(planned) + repr(failed))


@pytest.mark.parametrize("name", ["delta", "status", "rule"])
def test_no_row_is_named_twice_or_after_a_lambda(name):
    options = {"eps": 0.1, "statistic": lambda m: {name: m}}
    one = mdjax.estimate(normal(), rules.planned(), KEY, **options)
    labels = [line.split()[0] for line in repr(one).splitlines()[1:]]
    assert labels == [f"value.{name}", "delta", "status", "draws", "note", "rule", "statistic"]
    assert re.search(rf"value\.{name} +\S+ ± \S+\n +delta +0.05 ", repr(one))
    assert re.search(r"statistic +a function of the means$", repr(one))


def test_a_long_array_hides_no_other_when_printed():
    run = mdjax.AskTell(rules.planned(), eps=1.0)
    rng = np.random.default_rng(0)
    while n := run.ask():
        run.tell({"a": rng.normal(size=(n, 20)), "b": rng.normal(7, 1, n)})
    rows = [line.split() for line in repr(run.result()).splitlines()[1:14]]
    assert [row[0] for row in rows] == [*(f"a[{i}]" for i in range(11)), "b", "..."]
    assert float(rows[11][1]) == pytest.approx(run.result().mean["b"], abs=0.01)
    assert rows[12][1] == "9"


def test_a_failure_raises_with_its_result():
    with pytest.raises(mdjax.EstimationError, match="raise max_samples") as caught:
        mdjax.estimate(mdjax.models.arch1(), rules.empirical(), KEY, eps=1e-3, max_samples=10**5)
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
    table = pd.DataFrame(s.to_table()).query("seed == 2 and component == 'b'")
    assert table["eps"].tolist() == [0.05, 0.1]
    np.testing.assert_array_equal(table["mean"], s.mean["b"][2, :, 0])
    np.testing.assert_array_equal(s.to_xarray()["mean"].sel(component="a[1]"), s.mean["a"][..., 1])


def test_one_result_has_a_table_but_no_index(result):
    assert pd.DataFrame(result.to_table())[["eps", "mean"]].values.tolist() == [[0.01, result.mean]]
    assert result.to_xarray().n_samples == result.n_samples
    with pytest.raises(TypeError, match="no axis to index"):
        result[0]


def test_the_axis_is_named_for_the_tolerance_that_varies():
    s = mdjax.sweep(normal(5.0), rules.planned(), KEY, eps=1e-9, rtol=[0.02, 0.01], n_seeds=2)
    assert s.to_xarray().ok.dims == ("seed", "rtol", "delta") and "seed, rtol, delta" in repr(s)


@pytest.mark.slow
def test_a_vmapped_result_prints_indexes_and_converts(tmp_path):
    def run(eps):
        return mdjax.estimate(normal(5.0), rules.planned(), KEY, eps=eps, max_samples=10**5)

    r = jax.vmap(run)(np.array([0.05, 0.001, 0.02]))
    assert re.search(r"run=2, eps=0.02 +(4.9|5.0)\d+ ± 0.02\n", repr(r))
    assert re.search(r"run=1, eps=0.001 +FAILED", repr(r))
    assert_same(r[-1], run(0.02), rtol=1e-4)
    assert len(r[-1].history.size) == r.tau[-1]
    np.testing.assert_array_equal(r[r.ok].mean, r.mean[::2])
    assert r.to_table()["status"].tolist() == ["OK", "MAX_SAMPLES", "OK"]
    assert r.to_xarray().eps.dims == ("run",) and "(0,): run" in repr(r[:0])
    r[1:].save(tmp_path / "two")
    assert repr(mdjax.load(tmp_path / "two")) == repr(r[1:])


@pytest.mark.parametrize(
    "index",
    np.s_[
        7, (7, 2, 1), :5, 3:9, (..., 0), (slice(None), slice(1, None)), [4, 2], ([4, 2], 0), None
    ],
    ids=str,
)
def test_a_sweep_is_indexed_like_its_fields(sweep, index):
    part = sweep[index]
    for name in ("mean", "n_samples", "status"):
        np.testing.assert_array_equal(getattr(part, name), getattr(sweep, name)[index])
    for name, whole in {"eps": sweep.eps[:, None], "delta": sweep.delta}.items():
        expected = np.broadcast_to(whole, sweep.ok.shape)[index]
        np.testing.assert_array_equal(part.to_table()[name], np.ravel(expected))


def test_what_is_picked_from_a_sweep_knows_where_it_came_from(sweep):
    np.testing.assert_array_equal(sweep[:, 1:].coverage(0.0), sweep.coverage(0.0)[1:])
    assert sweep[3:5, 0, 0].to_table()["seed"].tolist() == [3, 4]
    cell = sweep[7, 2, 1]
    again = mdjax.estimate(
        mdjax.models.arch1(), rules.empirical(), cell.settings["key"], eps=0.02, delta=0.05
    )
    assert_same(cell, again, rtol=1e-4)
    with pytest.raises(TypeError, match="by position"):
        sweep["mean"]
    with pytest.raises(IndexError):
        sweep[100]
