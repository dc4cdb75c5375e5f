"""A differentiable function of the means as the statistic."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mdjax
from experiments.accuracy import statistics as cases
from mdjax import Status, rules
from tests.support import KEY, assert_covers, assert_lowers_for_cuda, keys_of

RULE = rules.planned()
slow = pytest.mark.slow


def pair(above=2.0, below=4.0):
    """The second component is in the first, so most of a ratio's noise cancels."""

    def sample(key):
        a, b = jax.random.normal(key, (2,))
        return above + 0.1 * a + 0.5 * b, below + b

    return mdjax.iid(sample)


def ratio(model=None, key=KEY, **options):
    return mdjax.estimate(model or pair(), RULE, key, statistic=cases.ratio, **options)


def test_the_value_is_the_function_of_the_final_batch_and_costs_what_the_delta_method_says():
    r = ratio(eps=1e-4)
    keys = keys_of(KEY, r.n_samples - r.n_final, r.n_final, final=True)
    above, below = np.float64(jax.vmap(pair().step, (0, None))(keys, None)[0])
    assert r.value == pytest.approx(above.mean() / below.mean(), rel=1e-6)
    assert r.mean == pytest.approx((above.mean(), below.mean()), rel=1e-6)
    assert r.std == pytest.approx(0.1 / 4, rel=0.01) and r.half_width <= 1e-4
    assert r.n_final == pytest.approx((1.96 * 0.025 / 1e-4) ** 2, rel=0.1)
    assert "value" in str(r) and r.settings["statistic"] == "ratio"


def test_without_a_statistic_the_value_is_the_mean():
    r = mdjax.estimate(pair(), RULE, KEY, eps=0.1)
    assert r.value == r.mean


@pytest.mark.parametrize(
    ("model", "statistic"),
    [
        pytest.param(pair(below=0.0), cases.ratio, id="zero denominator"),
        pytest.param(pair(above=0.0), lambda m: m[0] ** 2, id="flat", marks=slow),
        pytest.param(pair(above=-1.0), lambda m: jnp.log(m[0]), id="not finite", marks=slow),
    ],
)
def test_a_singular_point_fails_by_name(model, statistic):
    with pytest.raises(mdjax.EstimationError, match=r"SINGULAR.*denominator") as failure:
        mdjax.estimate(model, RULE, KEY, eps=0.1, statistic=statistic)
    assert np.isnan(failure.value.result.value) and failure.value.result.n_samples < 2**23


@slow
def test_a_run_near_a_singular_point_goes_on_with_a_larger_budget(tmp_path):
    model = pair(below=0.02)
    short = ratio(model, rtol=0.2, max_samples=20_000, throw=False)
    assert short.status == Status.SINGULAR
    short.save(tmp_path / "short")
    resumed = ratio(model, rtol=0.2, resume=mdjax.load(tmp_path / "short"))
    assert resumed.value == pytest.approx(ratio(model, rtol=0.2).value, rel=1e-4)
    with pytest.raises(ValueError, match=r"another model.*statistic"):
        mdjax.estimate(model, RULE, KEY, rtol=0.2, statistic=lambda m: m[1] / m[0], resume=short)


@slow
@pytest.mark.parametrize("make", [cases.self_normalised, cases.regenerative_queue, cases.ishigami])
def test_coverage(make):
    case = make()
    eps = cases.tolerances(case)[0]
    s = mdjax.sweep(case.model, RULE, KEY, eps=eps, n_seeds=200, statistic=case.statistic)
    assert_covers(s, case.truth)


@slow
def test_a_tree_of_values_in_a_sweep_and_its_table():
    def both(m):
        return {"ratio": m[0] / m[1], "logs": jnp.log(jnp.stack(m))}

    s = mdjax.sweep(pair(), RULE, KEY, rtol=[0.01, 0.003], n_seeds=200, statistic=both)
    assert_covers(s, {"ratio": 0.5, "logs": np.log([2.0, 4.0])})
    assert s.value["logs"].shape == (200, 2, 1, 2) and s.mean[0].shape == (200, 2, 1)
    np.testing.assert_array_equal(s.to_table()["value"][2::3], s.value["ratio"].ravel())
    one = mdjax.estimate(pair(), RULE, jax.random.fold_in(KEY, 3), rtol=0.003, statistic=both)
    assert one.n_samples == s.n_samples[3, 1, 0]


@slow
def test_the_variance_of_a_markov_chain():
    def step(key, x):
        x = 0.8 * x + jax.random.normal(key)
        return (x, x**2), x

    model, options = mdjax.Model(step, 30.0), {"statistic": lambda m: m[1] - m[0] ** 2}
    s = mdjax.sweep(model, rules.steady_state(), KEY, eps=0.05, n_seeds=100, **options)
    assert_covers(s, 1 / (1 - 0.8**2))


@slow
def test_under_jit_with_a_number_that_the_statistic_closes_over():
    def run(key, power=2.0):
        return mdjax.estimate(pair(), RULE, key, eps=1e-3, statistic=lambda m: m[0] ** power / m[1])

    powers = jax.jit(jax.vmap(run, (None, 0)))(KEY, jnp.array([1.0, 2.0]))
    assert powers.value[1] == pytest.approx(run(KEY).value, rel=1e-5)
    assert powers.value[0] == pytest.approx(0.5, abs=2e-3)
    assert_lowers_for_cuda(lambda key: run(key).value)


@slow
def test_told_draws_give_what_estimate_gives():
    direct = ratio(eps=1e-3)
    pilot = direct.n_samples - direct.n_final
    keys = jnp.concatenate([keys_of(KEY, 0, pilot), keys_of(KEY, pilot, direct.n_final, True)])
    above, below = jax.vmap(pair().step, (0, None))(keys, None)[0]
    frame = pd.DataFrame({"wait": above, "served": below})
    run = mdjax.AskTell(RULE, eps=1e-3, statistic=lambda m: m["wait"] / m["served"])
    while n := run.ask():
        run.tell(frame[:n])
        frame = frame[n:]
    told = run.result()
    assert told.n_samples == direct.n_samples
    assert told.value == pytest.approx(direct.value, rel=1e-6)


def test_what_cannot_be_served_is_refused():
    with pytest.raises(ValueError, match=r"takes no statistic.*planned"):
        mdjax.estimate(pair(), rules.bounded(0, 9), KEY, eps=0.1, statistic=cases.ratio)
    with pytest.raises(TypeError, match=r"real floats.*quantile"):
        mdjax.estimate(pair(), RULE, KEY, eps=0.1, statistic=lambda m: m[0] > 0)
    with pytest.raises(TypeError, match="with its p"):
        mdjax.estimate(pair(), RULE, KEY, eps=0.1, statistic=mdjax.statistics.quantile)
