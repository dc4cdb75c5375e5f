"""Draws depend on the key alone, and new values compile nothing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mdjax
from mdjax import rules
from mdjax._compiler.tiling import CPU, choose_tiling
from mdjax._progress import is_shown
from tests.support import KEY, SIGMAS, assert_same, gaussian_arch, normal, quietly, z_score

pytestmark = pytest.mark.brief

GRID = {"eps": [0.05, 0.02, 0.05], "delta": [0.05, 0.2], "n_seeds": 5}


@pytest.mark.parametrize(
    "rule", [pytest.param(rules.empirical(), marks=pytest.mark.slow), rules.planned()], ids=repr
)
def test_chunk_size_changes_nothing(rule, pretend):
    usual = mdjax.sweep(gaussian_arch(0.4), rule, KEY, **GRID)
    pretend(choose_tiling=functools.partial(choose_tiling, limits=CPU._replace(draws=16, chains=2)))
    assert_same(mdjax.sweep(gaussian_arch(0.4), rule, KEY, **GRID), usual, rtol=1e-4)
    np.testing.assert_array_equal(usual.mean[:, 0], usual.mean[:, 2])


@pytest.mark.slow
def test_a_sweep_works_under_jit_and_vmap():
    def run(alpha):
        s = mdjax.sweep(gaussian_arch(alpha), rules.planned(), KEY, **GRID)
        return s, s.reliability(0.0), s.complexity("total")

    batched, reliability, cost = jax.jit(jax.vmap(run))(jnp.array([0.1, 0.4]))
    eager = run(0.4)
    assert_same(jax.tree.map(lambda leaf: leaf[1], batched), eager[0], rtol=1e-4)
    np.testing.assert_allclose(reliability[1], eager[1], rtol=1e-6)
    np.testing.assert_allclose(cost[1], eager[2], rtol=1e-6)


@pytest.mark.slow
def test_jit_with_no_traced_argument():
    def run():
        return mdjax.estimate(gaussian_arch(), rules.empirical(), KEY, eps=0.02)

    mean, n, history = jax.jit(lambda: (run().mean, run().n_samples, run().history))()
    assert mean == pytest.approx(run().mean, abs=1e-6)
    assert int(n) == run().n_samples
    np.testing.assert_allclose(history.mean[: run().tau], run().history.mean, atol=1e-6)


def test_progress_changes_nothing_and_shows_only_when_wanted(capsys):
    def run(progress):
        return mdjax.estimate(gaussian_arch(), rules.empirical(), KEY, eps=0.02, progress=progress)

    quiet = run(None)
    assert capsys.readouterr().err == ""
    assert_same(run(True), quiet)
    assert f"| {quiet.n_samples / 1000:.1f}k/" in capsys.readouterr().err


def test_tqdms_switch_hides_only_a_bar_that_was_not_asked_for(monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    assert is_shown(None)
    monkeypatch.setenv("TQDM_DISABLE", "1")
    assert is_shown(True) and not is_shown(None)


@quietly
def test_new_values_compile_nothing(compilations):
    def run(seed, eps, delta, alpha, nu):
        key = jax.random.key(seed)
        options = {"eps": eps, "delta": delta}
        return (
            mdjax.estimate(gaussian_arch(alpha), rules.empirical(), key, **options).mean,
            mdjax.sweep(
                mdjax.models.arch1(alpha, nu=nu), rules.planned(), key, **options, n_seeds=2
            ),
        )

    first = run(0, 0.05, 0.05, 0.03, 6)
    assert compilations
    compilations.clear()
    second = run(1, np.float32(0.03), 0.01, 0.2, 7.5)
    assert not compilations
    assert first[0] != second[0]


def test_a_changed_closure_is_never_stale():
    box = {"mean": 1.0, "table": np.zeros(3, "f4")}

    def sample(key):
        inner = jax.lax.fori_loop(0, 2, lambda _, x: x + box["mean"], 0.0)
        return inner + jnp.sum(box["table"]) + 0.1 * jax.random.normal(key)

    model = mdjax.iid(sample)
    assert mdjax.estimate(model, rules.pooled(), KEY, eps=0.01).mean == pytest.approx(2, abs=0.02)
    box.update(mean=2.0, table=np.ones(3, "f4"))
    assert mdjax.estimate(model, rules.pooled(), KEY, eps=0.01).mean == pytest.approx(7, abs=0.02)


def test_closed_over_data_is_an_argument_of_the_compiled_program():
    data = jnp.arange(10**6, dtype=float)
    model = mdjax.iid(lambda key: data[jax.random.randint(key, (), 0, len(data))])
    traced = mdjax._compiler.tracing.models.trace_model(model)
    assert any(np.size(value) == len(data) for value in traced.parameters.step)
    assert all(np.size(value) < 10 for value in traced.code.step.literals.values())


def test_closed_over_data_goes_to_the_device_once_however_many_tiles_read_it(monkeypatch):
    data, device_put, sizes = np.linspace(0, 1, 20_000), jax.device_put, []

    def counted(tree, *where):
        sizes.extend(np.size(x) for x in jax.tree.leaves(tree))
        return device_put(tree, *where)

    def entry(shift):
        return mdjax.iid(lambda key: shift + jax.random.choice(key, data))

    monkeypatch.setattr(jax, "device_put", counted)
    options = {"eps": 0.05, "n_seeds": 1024, "params": {"shift": [2.0, 3.0]}}
    sweep = mdjax.sweep(entry, rules.planned(), KEY, **options)
    assert sizes.count(len(data)) == 1
    for point, shift in enumerate([2, 3]):
        assert abs(z_score(sweep.mean[point], shift + data.mean())) < SIGMAS


def test_legacy_keys_give_the_same_result():
    def run(key):
        return mdjax.estimate(normal(), rules.planned(), key, eps=0.05)

    assert_same(run(jax.random.PRNGKey(4)), run(jax.random.key(4)))


@pytest.mark.slow
def test_rbg_keys_differ_between_lanes_of_a_vmap():
    keys = jax.random.split(jax.random.key(0, impl="rbg"), 2)

    def run(key):
        return mdjax.estimate(normal(), rules.planned(), key, eps=0.05).mean

    np.testing.assert_allclose(jax.vmap(run)(keys), [run(key) for key in keys], atol=1e-6)


@quietly
def test_strict_promotion_is_respected():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        r = mdjax.estimate(mdjax.models.arch1(), rules.planned(), KEY, eps=0.05)
        run = jax.jit(lambda eps: mdjax.estimate(normal(), rules.pooled(), KEY, eps=eps).mean)
        assert abs(run(0.05)) < 0.1
    assert abs(r.mean) < 0.1


def test_grad_says_what_to_do_instead():
    def mean(mu):
        return mdjax.estimate(normal(mu), rules.planned(), KEY, eps=0.05).mean

    for function in (mean, jax.jit(mean)):
        with pytest.raises(TypeError, match="Make the gradient the draw"):
            jax.grad(function)(1.0)
