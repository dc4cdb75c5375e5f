"""A message about a statistic describes the statistic, and names each component once."""

import re

import jax
import jax.numpy as jnp
import pytest

import mdjax
from mdjax import rules
from mdjax.statistics import quantile
from tests.support import KEY, normal

pytestmark = pytest.mark.brief


def pair(key):
    x = jax.random.normal(key, (2,))
    return {"a": x[0], "b": 1 + x[1]}


def ratio(means):
    return means["a"] / means["b"]


def doubled(means):
    return {name: 2 * mean for name, mean in means.items()}


def run(model, statistic, **options):
    return mdjax.estimate(model, rules.planned(), KEY, statistic=statistic, **options)


@pytest.mark.parametrize(
    ("statistic", "eps", "wanted"),
    [
        (ratio, {"a": 0.1, "b": 0.2}, "the statistic's value is one number"),
        (ratio, [0.1, 0.2], "one number, as the statistic's value is"),
        (lambda m: jnp.stack([*m.values()]), [1, 2, 3], "statistic's value, whose shape is (2,)"),
        (quantile([0.1, 0.9]), {"a": [1, 2, 3], "b": 1}, "shape is {'a': (2,), 'b': (2,)}"),
        ({"q": quantile(0.9), "r": ratio}, {"a": 1, "b": 2}, "{'q': {'a': (), 'b': ()}, 'r': ()}"),
    ],
)
def test_a_tolerance_of_the_wrong_shape_is_shown_the_statistics(statistic, eps, wanted):
    with pytest.raises(ValueError, match=re.escape(wanted)) as caught:
        run(mdjax.iid(pair), statistic, eps=eps)
    assert "draw" not in str(caught.value) and str(caught.value).count(repr(eps)) == 1


def test_delta_is_not_said_to_go_by_component():
    with pytest.raises(ValueError, match="delta must be a number, which all components share"):
        run(mdjax.iid(pair), None, eps=0.1, delta={"a": 0.1, "b": 0.1})


def test_a_scalar_statistic_has_no_component_to_name():
    options = {"eps": 1e-4, "statistic": ratio, "max_samples": 10**5}
    s = mdjax.sweep(mdjax.iid(pair), rules.planned(), KEY, **options)
    assert "MAX_SAMPLES" in repr(s) and "component" not in repr(s) + repr(s[0, 0, 0])
    with pytest.raises(ValueError, match=r"truth must be .* statistic's value is one number"):
        s.coverage({"a": 0, "b": 1})


def test_a_doubt_names_the_statistics_components_and_not_the_draws_too():
    def step(key, x):
        x = 0.9 * x + jax.random.normal(key)
        return {"a": x, "b": pair(jax.random.fold_in(key, 1))["b"]}, x

    with pytest.warns(mdjax.DiagnosticWarning, match=r"autocorrelated in component value\.a:"):
        run(mdjax.Model(step, 0.0), doubled, eps=0.2)


def test_a_draw_that_is_not_finite_is_named_and_not_what_it_spoils():
    model = mdjax.iid(lambda key: pair(key) | {"a": jnp.log(3 + pair(key)["a"])})
    with pytest.raises(mdjax.EstimationError, match=r"fault is in component a\. "):
        run(model, doubled, eps=0.001)


@pytest.mark.slow
def test_the_hidden_components_of_importance_sampling_are_not_named():
    model = mdjax.models.importance_sampling(lambda z: jnp.log(3 - z[0]), 1)
    with pytest.raises(mdjax.EstimationError, match="NON_FINITE") as caught:
        run(model, quantile(0.999), eps=0.01)
    assert "component" not in str(caught.value)


def test_each_statistic_is_printed_once():
    statistics = [quantile([0.1, 0.5, 0.9]), quantile([0.2, 0.5, 0.8]), lambda m: m, lambda m: -m]
    names = "quantile([0.1, 0.5, 0.9]), quantile([0.2, 0.5, 0.8]), a function of the means"
    assert repr(run(normal(), statistics, eps=0.2)).endswith(f"  {names}")
