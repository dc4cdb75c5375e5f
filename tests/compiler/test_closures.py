"""A model is traced again whenever anything that it can reach has changed."""

import functools
import sys
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random as jr

import mdjax
from mdjax._compiler.tracing.models import trace_model
from tests.support import KEY

SCALE = 1.0
SETTINGS = types.ModuleType("settings")


class Pair(NamedTuple):
    scale: float
    shift: float


class Scaled(NamedTuple):
    shift: float

    def of(self, x):
        return SCALE * x


class Box:
    scale = 1.0


def helper(x):
    return SCALE * x


def draw_of(model):
    traced = trace_model(model)
    return traced.code.step(traced.parameters.step, KEY, *traced.init)[0].item()


def set_global(monkeypatch):
    return lambda: monkeypatch.setattr(sys.modules[__name__], "SCALE", 2.0)


def a_global(monkeypatch):
    return lambda key: SCALE * jr.normal(key), set_global(monkeypatch)


def a_helpers_global(monkeypatch):
    return lambda key: jax.vmap(helper)(jr.normal(key, (1,))), set_global(monkeypatch)


def a_methods_global(monkeypatch):
    record = Scaled(0.0)
    return lambda key: record.of(jr.normal(key)), set_global(monkeypatch)


def a_variable(_):
    scale = 1.0

    def change():
        nonlocal scale
        scale = 2.0

    return lambda key: scale * jr.normal(key), change


def an_array_in_place(_):
    scale = np.ones(1)
    return lambda key: scale * jr.normal(key), lambda: scale.fill(2)


def a_nested_container(_):
    held = {"pairs": [Pair(1.0, 0.0)]}
    return (
        lambda key: held["pairs"][0].scale * jr.normal(key),
        lambda: held["pairs"].insert(0, Pair(2.0, 0.0)),
    )


def a_partials_argument(_):
    scales = [1.0]
    sample = functools.partial(lambda scales, key: scales[-1] * jr.normal(key), scales)
    return sample, lambda: scales.append(2.0)


def a_functions_attribute(_):
    def sample(key):
        return sample.scale * jr.normal(key)

    sample.scale = 1.0
    return sample, lambda: setattr(sample, "scale", 2.0)


def a_class_attribute(monkeypatch):
    return lambda key: Box.scale * jr.normal(key), lambda: monkeypatch.setattr(Box, "scale", 2.0)


def a_modules_attribute(_):
    SETTINGS.scale = 1.0
    return lambda key: SETTINGS.scale * jr.normal(key), lambda: setattr(SETTINGS, "scale", 2.0)


def a_replaced_library_function(monkeypatch):
    return (
        lambda key: jax.numpy.positive(jr.normal(key)),
        lambda: monkeypatch.setattr(jnp, "positive", lambda x: 2 * x),
    )


def an_import_inside(monkeypatch):
    def sample(key):
        import os

        return float(os.environ.get("MDJAX_SCALE", 1)) * jr.normal(key)

    return sample, lambda: monkeypatch.setenv("MDJAX_SCALE", "2")


CHANGES = [value for name, value in [*globals().items()] if name.startswith(("a_", "an_"))]


@pytest.mark.parametrize("make", CHANGES)
def test_a_change_is_seen(make, monkeypatch):
    sample, double = make(monkeypatch)
    model = mdjax.iid(sample)
    before = draw_of(model)
    assert draw_of(model) == before == pytest.approx(float(jr.normal(KEY)))
    double()
    assert draw_of(model) == pytest.approx(2 * before)


def test_a_file_is_read_again(tmp_path):
    path = str(tmp_path / "scale.npy")
    model = mdjax.iid(lambda key: np.load(path))
    for scale in (1.0, 2.0):
        np.save(path, scale)
        assert draw_of(model) == scale


def test_a_setting_of_jax_is_seen():
    model = mdjax.iid(lambda key: jr.uniform(key))
    usual = trace_model(model)
    with jax.threefry_partitionable(False):
        assert usual.code.partitionable and not trace_model(model).code.partitionable
    with jax.enable_x64():
        assert trace_model(model).code.step != usual.code.step


def test_equal_closures_are_traced_once():
    def make_model(scale):
        weights = jnp.arange(3.0)
        return mdjax.Model(lambda key, x: (scale * weights @ jr.normal(key, (3,)), x), np.zeros(2))

    assert trace_model(make_model(0.5)) is trace_model(make_model(0.5))
    assert trace_model(make_model(0.0)) is not trace_model(make_model(-0.0))
    rare = [mdjax.models.importance_sampling(lambda z: z[0] > 4, 1) for _ in range(2)]
    assert trace_model(rare[0]) is trace_model(rare[1])


def test_a_kept_trace_holds_none_of_the_callers_arrays():
    def make_model(scale):
        return mdjax.iid(lambda key: scale.sum() + 0 * jr.normal(key))

    for make, spoil in ((np.full, lambda x: x.fill(0)), (jnp.full, lambda x: x.delete())):
        first = make(2, 1.5)
        assert draw_of(make_model(first)) == 3
        spoil(first)
        assert draw_of(make_model(make(2, 1.5))) == 3


def test_a_callback_writes_to_its_own_list():
    def run(seen):
        def sample(key):
            jax.debug.callback(lambda: seen.append(1))
            return jr.normal(key)

        draw_of(mdjax.iid(sample))
        jax.effects_barrier()
        return seen

    assert run([]) == run([]) == [1]


def test_a_statistic_is_traced_again_too(monkeypatch):
    def value():
        model, rule = mdjax.iid(jr.uniform), mdjax.rules.planned()
        return mdjax.estimate(model, rule, KEY, rtol=0.05, statistic=helper).value

    before = value()
    set_global(monkeypatch)()
    assert value() == pytest.approx(2 * before)
