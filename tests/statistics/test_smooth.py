"""A differentiable function of the means as the statistic."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import ndtri

import mdjax
from experiments.accuracy import statistics as cases
from mdjax import Status, rules
from mdjax.statistics._derivatives import differentiate
from tests.support import (
    KEY,
    assert_covers,
    assert_lowers_for_cuda,
    further,
    keys_of,
    normal,
    quietly,
)

RULE = rules.planned()
slow = pytest.mark.slow


def pair(above=2.0, below=4.0):
    """Return a model of two components that share noise, so most of their ratio's noise cancels."""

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
@pytest.mark.parametrize(
    "make", [cases.self_normalised, further(cases.regenerative_queue), further(cases.ishigami)]
)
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
@pytest.mark.brief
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


def apart(gap):
    return mdjax.iid(lambda key: jax.random.normal(key, (2,)) + jnp.array([gap, 0.0]))


def flat(m):
    """Return three statistics that are all 0 where the first mean is the lower."""
    return jnp.maximum(m[0] - m[1], 0), jnp.argmin(m) * 1.0, jnp.where(m[0] > m[1], 1.0, 0.0)


@slow
def test_a_flat_statistic_is_exact_and_singular_at_its_edge():
    def sweep(gap):
        return mdjax.sweep(apart(gap), RULE, KEY, eps=0.01, n_seeds=32, statistic=flat)

    s = sweep(-0.14)
    assert s.ok.all() and not np.any(s.value) and not np.any(s.diagnostics)
    assert s.n_samples.mean() < 10**5  # It does not wait for a rare event.
    assert (sweep(0.0).status == Status.SINGULAR).all()


@slow
def test_a_short_final_batch_does_not_leave_the_tangent():
    """A gentle slope asks for few draws, whose mean would often cross the step."""
    s = mdjax.sweep(
        normal(-0.15), RULE, KEY, eps=0.01, n_seeds=256, statistic=lambda m: m / 100 + (m > 0)
    )
    assert_covers(s, -0.0015)


def variance(m):
    return m[1] - m[0] ** 2


@pytest.mark.parametrize(
    "name", ["planned", *(pytest.param(n, marks=slow) for n in ("steady_state", "replicated"))]
)
def test_terms_that_cancel_are_unresolvable(name):
    def run(offset):
        def powers(u):
            return (offset + ndtri(u[0])) ** jnp.array([1, 2])

        model = mdjax.iid(lambda key: powers(jax.random.uniform(key, (1,), minval=1e-7)))
        model = mdjax.models.sobol(powers, 1) if name == "replicated" else model
        options = {"eps": 0.02, "delta": 1e-4, "statistic": variance}
        return mdjax.estimate(model, getattr(rules, name)(), KEY, **options)

    assert run(30.0).value == pytest.approx(1, abs=0.02)
    for offset in (1e3, 1e4):
        with pytest.raises(mdjax.EstimationError, match=r"UNRESOLVABLE.*x64.*subtract a constant"):
            run(offset)


def test_rounding_inside_the_statistic_counts_too():
    def rounding(function, means):
        return jax.jit(lambda m: differentiate(function, m))(jnp.array(means))[2][0]

    eps = np.finfo(np.float32).eps
    assert rounding(lambda m: m, [3.0]) == pytest.approx(3 * eps)
    assert rounding(lambda m: jnp.log(1 + m), [1e-9]) == pytest.approx(eps)
    assert rounding(jnp.log1p, [1e-9]) == pytest.approx(2**0.5 * 1e-9 * eps, abs=0, rel=1e-3)
    assert rounding(lambda m: variance(m)[None], [1e3, 1e6]) == pytest.approx(6**0.5 * 1e6 * eps)


@pytest.mark.parametrize("scale", [np.exp(-60), np.exp(60)])
def test_a_ratio_of_tiny_or_huge_means(scale):
    model = mdjax.iid(lambda key: jnp.unstack(scale * jnp.stack(pair().step(key, None)[0])))
    assert ratio(model, eps=1e-3).value == pytest.approx(ratio(eps=1e-3).value, rel=1e-5)


@slow
@quietly
def test_a_value_that_the_trace_shows_to_be_zero_costs_nothing():
    model = mdjax.iid(lambda key: jnp.array([0.0, 1.0, 1.0]) * (2 + jax.random.normal(key, (3,))))
    r = mdjax.estimate(model, RULE, KEY, eps=0.05, statistic=lambda m: m[:2] / m[2])
    assert r.value[0] == 0 and r.n_samples < 10**4
