"""The model and settings that identify a result are fixed when its run starts."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random as jr
from jax.experimental import io_callback

import mdjax
from mdjax._run.machine import VERSIONS
from tests.support import KEY, assert_same, gaussian_arch, quietly

FLOAT = jax.ShapeDtypeStruct((), np.float32)


def run(model, eps=0.1, **options):
    return mdjax.estimate(model, mdjax.rules.planned(), KEY, eps=eps, **options)


def resampling(data):
    return mdjax.iid(lambda key: jr.choice(key, data) + jr.normal(key))


@pytest.mark.parametrize("changed", [slice(None), 77])
def test_data_changed_after_the_run_is_another_model(changed):
    data = np.zeros(100, np.float32)
    first = run(resampling(data))
    data[changed] += 100
    with pytest.raises(ValueError, match="another model"):
        run(resampling(data), resume=first)
    assert_same(run(resampling(0 * data), resume=first), first)


def test_a_result_holds_nothing_of_the_callers(tmp_path):
    data, key = jnp.arange(100.0), jr.key(3)
    result = mdjax.estimate(resampling(data), mdjax.rules.planned(), key, eps=3.0)
    data.delete()
    key.delete()
    result.save(tmp_path / "result")
    assert mdjax.load(tmp_path / "result").settings["key"] == jr.key(3)
    alive = weakref.ref(data)
    del data
    jax.clear_caches()
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize("call", [jax.pure_callback, io_callback])
def test_callbacks_of_one_name_are_told_apart_by_their_draws(call, tmp_path):
    def model(shift):
        return mdjax.iid(lambda key: call(lambda x: x + np.float32(shift), FLOAT, jr.normal(key)))

    first = run(model(0), checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="another model"):
        run(model(100), checkpoint=tmp_path / "run")
    assert_same(run(model(0), checkpoint=tmp_path / "run"), first)


def test_a_callback_with_its_own_randomness_can_be_continued():
    rng = np.random.default_rng(0)
    model = mdjax.iid(lambda _: io_callback(lambda: np.float32(rng.normal()), FLOAT))
    assert run(model, eps=0.08, resume=run(model)).half_width <= 0.08


def test_after_an_upgrade_a_run_is_known_by_its_first_batches(pretend):
    def sweep(model, **options):
        return mdjax.sweep(model, mdjax.rules.empirical(), KEY, eps=0.05, **options)

    first = sweep(gaussian_arch(), n_seeds=3)
    pretend(versions=(("mdjax", "99"), *VERSIONS[1:]))
    with pytest.raises(ValueError, match="another model"):
        sweep(gaussian_arch(0.04), n_seeds=4, resume=first)
    assert_same(sweep(gaussian_arch(), n_seeds=4, resume=first), sweep(gaussian_arch(), n_seeds=4))


def beyond(threshold, inside_a_loop=False):
    def sample(key):
        return jr.normal(key) > threshold

    return mdjax.iid(
        lambda key: jax.lax.map(sample, key[None])[0] if inside_a_loop else sample(key)
    )


@quietly
@pytest.mark.parametrize(
    ("old", "new"),
    [
        (beyond(3.5), beyond(4.5)),
        (beyond(4, inside_a_loop=True), beyond(5, inside_a_loop=True)),
        (beyond(np.full(1, 3.5)), beyond(np.full(1, 4.5))),
    ],
)
def test_after_an_upgrade_a_rare_event_is_known_by_its_numbers(old, new, pretend, tmp_path):
    first = run(old, checkpoint=tmp_path / "run")
    versions = dict(VERSIONS) | {"jax": "99"}
    pretend(versions=tuple(versions.items()))
    with pytest.raises(ValueError, match="another model"):
        run(new, checkpoint=tmp_path / "run")
    assert_same(run(old, checkpoint=tmp_path / "run"), first)
