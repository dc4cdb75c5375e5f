"""A model is traced again whenever anything that it can reach has changed."""

import contextlib
import functools
import re
import sys
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr

import mdjax
from experiments.gpu.compiling import recorded_programs
from experiments.gpu.counting import tiled_as_for_an_accelerator
from mdjax._compiler.signatures import hashed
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


def scan_body(x, _):
    return SCALE * x, None


def loop_body(_, x):
    return Box.scale * x


def a_scans_body(monkeypatch):
    return lambda key: lax.scan(scan_body, jr.normal(key), length=1)[0], set_global(monkeypatch)


def a_loops_body(monkeypatch):
    return (
        lambda key: lax.fori_loop(0, 1 + (jr.uniform(key) > 2), loop_body, jr.normal(key)),
        lambda: monkeypatch.setattr(Box, "scale", 2.0),
    )


def a_branch(monkeypatch):
    return lambda key: lax.cond(True, helper, jnp.sin, jr.normal(key)), set_global(monkeypatch)


def a_jit(monkeypatch):
    compiled = jax.jit(helper)
    return lambda key: compiled(jr.normal(key)), set_global(monkeypatch)


CHANGES = [value for name, value in [*globals().items()] if name.startswith(("a_", "an_"))]


@pytest.mark.parametrize("rewrite", [True, False])
@pytest.mark.parametrize("make", CHANGES)
def test_a_change_is_seen(make, rewrite, monkeypatch):
    sample, double = make(monkeypatch)
    model = mdjax.iid(sample, rewrite=rewrite)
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


def test_equal_closures_share_their_code():
    def make_model(scale):
        weights = jnp.arange(3.0)
        return mdjax.Model(lambda key, x: (scale * weights @ jr.normal(key, (3,)), x), np.zeros(2))

    first, same, other = (trace_model(make_model(scale)) for scale in (0.0, 0.0, -0.0))
    assert first.code == same.code == other.code
    assert first.fingerprint == same.fingerprint != other.fingerprint


def test_a_later_call_reads_none_of_an_earlier_callers_arrays():
    def mean(shift):
        model = mdjax.iid(lambda key: shift.sum() + jr.normal(key))
        return mdjax.estimate(model, mdjax.rules.planned(), KEY, eps=0.1).mean

    for make, spoil in ((np.full, lambda x: x.fill(0)), (jnp.full, lambda x: x.delete())):
        first = make(64, 1.5, np.float32)
        before = mean(first)
        spoil(first)
        assert mean(make(64, 1.5, np.float32)) == before == pytest.approx(96, abs=0.2)


class Attributes(dict):
    __getattr__ = dict.__getitem__


class Secretive:
    def __getattribute__(self, name):
        return {"scale": 2.0}[name]


@pytest.mark.parametrize(
    ("held", "read"),
    [
        (Attributes(scale=2.0), lambda x: x.scale),
        (Secretive(), lambda x: x.scale),
        (np.array([(2.0, "a")], [("scale", float), ("name", object)]), lambda x: x["scale"][0]),
    ],
    ids=["a dict with attributes", "an object that hides", "a structured array"],
)
def test_a_closure_may_hold_whatever_jit_allows(held, read):
    held = [held]
    model = mdjax.iid(lambda key: read(held[0]) * jr.normal(key))
    assert draw_of(model) == pytest.approx(2 * float(jr.normal(KEY)))


def test_a_checkpoint_of_an_old_loop_body_is_refused(monkeypatch, tmp_path):
    def run():
        model = mdjax.iid(lambda key: lax.scan(scan_body, jr.normal(key), length=1)[0])
        return mdjax.estimate(model, mdjax.rules.planned(), KEY, eps=0.1, checkpoint=tmp_path / "r")

    run()
    set_global(monkeypatch)()
    with pytest.raises(ValueError, match="another model"):
        run()


@pytest.mark.parametrize("rewrite", [True, False])
def test_matrix_products_are_exact_unless_the_user_chooses(rewrite):
    def precisions(**options):
        def sample(key):
            return jnp.matmul(0.2 * jnp.eye(16), jr.normal(key, (16,)), **options).mean()

        def run(key):
            model = mdjax.iid(sample, rewrite=rewrite)
            return mdjax.estimate(model, mdjax.rules.planned(), key, eps=0.1).mean

        text = jax.export.export(jax.jit(run), platforms=["cuda"])(KEY).mlir_module()
        lines = [line for line in text.splitlines() if "dot_general " in line]
        return {re.search(r"precision = \[(\w+)|$", line)[1] or "DEFAULT" for line in lines}

    assert precisions() == {"HIGHEST"}
    assert precisions(precision="default") == {"DEFAULT"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert precisions() == {"HIGH"}


@pytest.mark.parametrize("shapes", [contextlib.nullcontext, tiled_as_for_an_accelerator])
def test_an_eager_call_asks_for_full_precision_only_of_an_accelerator(shapes):
    weights = np.linspace(0, 1, 256, dtype="f4").reshape(16, 16)
    model = mdjax.iid(lambda key: jnp.tanh(weights @ jr.normal(key, (16,))).sum())
    with shapes(), recorded_programs(run=False) as programs:
        mdjax.estimate(model, mdjax.rules.planned(), KEY, eps=0.1)
    asks = "operand_precision={highest" in programs["draw"].result().as_text()
    assert asks == (shapes is tiled_as_for_an_accelerator)


def test_a_fingerprint_leaves_out_addresses_in_either_case():
    windows, linux = "<function f at 0x000001D4A3B2C5E0>", "<function f at 0x7f3a2b1c>"
    assert hashed(windows) == hashed(linux) != hashed("<function g at 0x7f3a2b1c>")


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
