"""rules.known_variance(): its bound, its worst cases and its diagnostic."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import optimize

import mdjax
from experiments.accuracy import known_variance as cases
from experiments.accuracy import laws
from mdjax import rules
from mdjax._compiler.tracing.contracts import flatten_draw
from mdjax.rules._protocol import Problem
from tests.support import KEY, assert_covers, keys_of, normal, quietly

RULE = rules.known_variance(4.0)


def test_the_half_width_is_where_the_wealth_of_the_same_draws_reaches_its_threshold():
    r = mdjax.estimate(normal(3.0, 1.5), RULE, KEY, eps=0.05)
    draws = 3 + 1.5 * np.float64(jax.vmap(jax.random.normal)(keys_of(KEY, 0, r.n_samples)))
    bet = 0.05 / (0.05**2 + 4)

    def surplus(mean):
        x = bet * (draws - mean)
        return x.sum() - (x**2 + 2 * bet**2 * 4).sum() / 6 - np.log(2 / (0.98 * 0.99 * 0.05))

    lower = optimize.brentq(surplus, draws.mean() - 1, draws.mean())
    assert r.mean == pytest.approx(draws.mean(), abs=1e-5)
    assert r.half_width == pytest.approx(draws.mean() - lower, rel=1e-3) and r.half_width <= 0.05


@pytest.mark.parametrize(("eps", "delta"), [(2.0, 0.05), (20.0, 0.05), (0.2, 1e-6)])
def test_a_loose_tolerance_or_a_small_delta_still_ends(eps, delta):
    r = mdjax.estimate(normal(3.0, 1.5), RULE, KEY, eps=eps, delta=delta, max_samples=10**5)
    assert abs(r.mean - 3) <= r.half_width <= eps


def test_draws_that_contradict_the_bound_are_flagged():
    with pytest.warns(mdjax.DiagnosticWarning, match="declared variance"):
        r = mdjax.estimate(normal(3.0, 2.5), RULE, KEY, eps=0.05)
    assert r.diagnostics.variance_mismatch


@pytest.mark.slow
@quietly
@pytest.mark.parametrize(
    "law",
    [cases.lopsided(0.101), cases.ambush(0.101), cases.declared(laws.pareto(2.5))],
    ids=["lopsided", "ambush", "Pareto(2.5)"],
)
@pytest.mark.one_in(2)
def test_it_covers_where_the_sample_misleads(law):
    options = {"eps": 0.1 * law.std, "delta": [0.3, 0.01], "n_seeds": 1000, "max_samples": 1e5}
    assert_covers(mdjax.sweep(law.model, rules.known_variance(), KEY, **options), law.mean)


def test_a_missing_or_bad_bound_is_refused():
    with pytest.raises(ValueError, match=r"needs a model with conditional_variance.*\(bound\)"):
        mdjax.estimate(normal(), rules.known_variance(), KEY, eps=0.1)
    with pytest.raises(ValueError, match="with a bound"):
        mdjax.AskTell(rules.known_variance(), eps=0.1)
    with pytest.raises(ValueError, match="size of a draw is 1"):
        mdjax.estimate(normal(), rules.known_variance([1, 2]), KEY, eps=0.1)
    for bound in (-1, np.nan, np.inf):
        with pytest.raises(ValueError, match="bound"):
            rules.known_variance(bound)


class Visit(NamedTuple):
    wait: float
    cost: float


@pytest.mark.slow
def test_bounds_with_names_go_by_name():
    model = mdjax.iid(lambda key: Visit(*jax.random.normal(key, (2,)) * np.array([10, 1])))

    def run(bound):
        return mdjax.estimate(model, rules.known_variance(bound), KEY, eps=Visit(1.0, 0.1))

    assert run({"wait": 100, "cost": 1}).half_width == run([100, 1]).half_width


@pytest.mark.parametrize(
    ("low", "high", "draw", "expected"),
    [
        ({"wait": 0, "cost": -1}, Visit(9, 2), Visit(0, 0), "[0.0, -1.0], [9.0, 2.0]"),
        (0, Visit(9, 2), {"wait": 0, "cost": 0}, "0.0, [2.0, 9.0]"),
        (0, {"a": 1, "b": [2, 3]}, {"a": np.zeros(2), "b": [0, 0]}, "0.0, [1.0, 1.0, 2.0, 3.0]"),
        (0, [1, 2], {"b": 0, "a": 0}, "0.0, [1.0, 2.0]"),
        ({"x": 0}, {"x": 1}, {"a": 0}, None),
        (0, {"a": 1}, {"a": 0, "b": 0}, None),
        (0, {"b": 1, "a": 2}, np.zeros(2), None),
        (0, {"a": [1, 2, 3]}, {"a": np.zeros(2)}, None),
    ],
)
def test_how_bounds_meet_a_draw(low, high, draw, expected):
    rule, layout = rules.bounded(low, high), flatten_draw(draw)[1]
    if expected is None:
        with pytest.raises(ValueError, match="draw's names"):
            rule.bind(Problem(1, layout))[0]
    else:
        assert repr(rule.bind(Problem(1, layout))[0]) == f"bounded({expected})"
