"""Sweeps over a model's parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mdjax
from mdjax import rules
from mdjax._run.machine import pretending
from tests.support import KEY, assert_lowers_for_cuda, assert_same, normal

RULE = rules.planned()
PARAMS = {"mean": [1.0, -2.0, 3.0], "std": [0.5, 2.0]}
slow = pytest.mark.slow


def sweep(make_model=normal, **options):
    return mdjax.sweep(
        make_model, RULE, KEY, **{"params": PARAMS, "eps": 0.05, "n_seeds": 4} | options
    )


@pytest.fixture
def draws_made(pretend):
    """Return a list that gets, for each slice of work, the draws of the runs that ended in it."""
    made = []

    def count(before, after):
        made.append(after.cells.n_samples.to_numpy()[before.cells.open & ~after.cells.open].sum())

    pretend(on_slice=count)
    return made


def test_each_point_is_its_own_sweep_with_common_random_numbers():
    s = sweep()
    assert s.mean.shape == (3, 2, 4, 1, 1) and s.eps.shape == s.delta.shape == (1,)
    assert s.params["std"].tolist() == PARAMS["std"] and s.settings["key"] == KEY
    assert_same(s[1, 0], sweep(normal(-2.0, 0.5), params=None), rtol=1e-5)
    np.testing.assert_allclose(s.mean[0] - 1, s.mean[2] - 3, atol=1e-6)


@slow
@pytest.mark.brief
def test_points_share_a_tile_if_they_read_the_same_data(pretend):
    tables = {"low": np.linspace(0, 1, 5000), "high": np.linspace(1, 2, 5000)}
    tiles = []

    def entry(table, shift):
        return mdjax.iid(lambda key: shift + jax.random.choice(key, tables[table]))

    pretend(cores=1, on_slice=lambda before, _: tiles.append(before))
    s = sweep(entry, params={"table": [*tables], "shift": [2.0, 4.0]})
    assert [int(x.cells.open.sum()) for x in tiles if x.turns == 0] == [s.ok.size // 2] * 2
    # Common random numbers pick the same entries.
    np.testing.assert_allclose((s.mean - s.mean[0, 0])[..., 0, 0, 0], [[0, 2], [1, 3]], atol=1e-5)


def test_truth_may_depend_on_the_parameters():
    s = sweep()
    expected = (np.abs(s.mean - np.reshape(PARAMS["mean"], (3, 1, 1, 1, 1))) <= 0.05).mean(2)
    np.testing.assert_array_equal(s.coverage(lambda mean, std: mean), expected)
    np.testing.assert_array_equal(s.coverage(np.tile(PARAMS["mean"], (2, 1)).T), expected)
    np.testing.assert_array_equal(s.reliability(1.0)[:, 0, 0, 0] > 0, [True, False, False])


def test_labels_reach_the_print_the_table_and_xarray():
    s = sweep(
        lambda kind, mean: normal(mean), params={"kind": ["a", "b"], "mean": jnp.array([0.1, 7])}
    )
    assert "kind=b, param_mean=7 " in repr(s)
    row = pd.DataFrame(s.to_table()).query("kind == 'b' and param_mean == 0.1 and seed == 3")
    assert row["mean"].item() == s.mean[1, 0, 3, 0, 0]
    assert s.to_xarray()["mean"].sel(kind="b", param_mean=0.1, seed=3) == s.mean[1, 0, 3, 0, 0]


def walk(drift, steps):
    def sample(key):
        return jax.lax.scan(
            lambda x, z: (x + drift + z, None), 0.0, jax.random.normal(key, (steps,))
        )[0]

    return mdjax.iid(sample)


def test_numbers_inside_a_loop_compile_once(compilations):
    sweep(walk, params={"drift": [0.5, 1.5], "steps": [4]})
    compilations.clear()
    s = sweep(walk, params={"drift": [1.0, 2.0, 3.0], "steps": [4]}, delta=1e-4)
    assert not compilations
    assert s.coverage(lambda drift, steps: drift * steps).all()


@pytest.mark.parametrize(
    ("values", "shift"),
    [([50_000, 100_000], lambda n: n**2 / 1e10), ([1 - 1e-8, 1 - 3e-8], lambda p: (1 - p) * 1e8)],
)
def test_a_parameter_keeps_pythons_precision(values, shift):
    def make_model(x):
        return mdjax.iid(
            lambda key: jax.lax.fori_loop(0, 1, lambda _, z: z + shift(x), jax.random.normal(key))
        )

    s = sweep(make_model, params={"x": values}, delta=1e-4)
    assert s.coverage(lambda x: shift(x)).all()


def test_integers_that_differ_compile_once(compilations):
    def make_model(n):
        return mdjax.iid(lambda key: jax.random.randint(key, (), 0, 4) + n)

    sweep(make_model, params={"n": [1, 2]})
    compilations.clear()
    assert sweep(make_model, params={"n": [5, 6, 7]}, delta=1e-4).coverage(lambda n: n + 1.5).all()
    assert not compilations


@slow
def test_a_parameter_may_set_a_shape():
    def make_model(size):
        return mdjax.Model(
            lambda key, x: (jax.random.uniform(key, (size + 1,)).sum(), x), np.ones(size)
        )

    s = sweep(make_model, params={"size": [1, 3]}, delta=1e-4)
    assert s.coverage(lambda size: (size + 1) / 2).all()


def test_a_checkpoint_goes_on_after_a_stop_and_takes_more_points(tmp_path, draws_made, pretend):
    path = tmp_path / "run.npz"
    pretend(cores=2)  # With two cores, some seeds are still unfinished when the first group ends.

    def interrupt(before, after):
        if not after.cells.open.any():
            raise KeyboardInterrupt

    with pretending(on_slice=interrupt), pytest.raises(KeyboardInterrupt):
        sweep(checkpoint=path)
    stopped, more = mdjax.load(path), PARAMS | {"mean": [9.0, *PARAMS["mean"]]}
    assert 0 < stopped.ok.sum() < stopped.ok.size
    draws_made.clear()
    finished = sweep(checkpoint=path, params=more)
    assert sum(draws_made) == finished.n_samples.sum() - stopped.n_samples[stopped.ok].sum()
    assert_same(finished, sweep(params=more), rtol=1e-4)

    before = path.read_bytes()
    with pytest.raises(ValueError, match="has points that params now lacks"):
        sweep(checkpoint=path)
    with pytest.raises(ValueError, match="another model"):
        sweep(
            lambda mean, std: normal(mean, std if mean < 3 else 1.0), checkpoint=path, params=more
        )
    with pytest.raises(ValueError, match="with params mean, std"):
        sweep(normal(), checkpoint=path, params=None)
    assert path.read_bytes() == before
    assert_same(sweep(resume=finished), finished[1:])


@slow
@pytest.mark.brief
def test_under_jit_and_vmap():
    def run(key):
        return mdjax.sweep(normal, RULE, key, params=PARAMS, eps=0.05, n_seeds=4)

    both = jax.jit(jax.vmap(run))(jax.random.split(KEY))
    assert_same(both[1], run(jax.random.split(KEY)[1]), rtol=1e-4)
    assert both.to_xarray().ok.dims == ("run", "param_mean", "param_std", "seed", "eps", "delta")
    assert both.coverage(lambda mean, std: mean).shape == (2, 3, 2, 1, 1)
    assert_lowers_for_cuda(lambda key: run(key).mean)


@pytest.mark.parametrize(
    ("make_model", "params", "message"),
    [
        (normal(), PARAMS, "a function that makes a model from mean, std"),
        (normal, None, "give params"),
        (normal, [1.0], "params must be a dict"),
        (normal, {"mean": 1.0}, "must list at least one"),
        (normal, {"mean": []}, "must list at least one"),
        (normal, {"mean": [[1.0, 2.0]]}, "numbers or strings"),
        (normal, {"mean": range(200), "std": range(200)}, "40,000 combinations"),
        (normal, {"men": [1.0]}, "'men'"),
        (mdjax.models.arch1, {"alpha": [0.1, -1.0]}, r"at the point \{'alpha': -1.0\}"),
        (lambda n: normal(np.zeros(n)), {"n": [1, 2]}, "draws of one shape"),
    ],
)
def test_bad_params_are_refused(make_model, params, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(make_model, params=params)


def test_traced_params_are_refused():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda means: sweep(params={"mean": means}))(jnp.ones(2))


def shifted_chain(shift):
    def step(key, x):
        return shift + x * jax.random.normal(key), x

    return mdjax.Model(
        step,
        init=1.0 + shift,
        start=lambda key, x: x + shift * jax.random.uniform(key),
        adapt=lambda x: (x + shift) / 2,
    )


@slow
@pytest.mark.brief
def test_points_that_share_a_tile_start_and_adapt_with_their_own_numbers():
    shifts = [0.5, 1.0, 1.5, 2.0, 2.5]
    s = sweep(shifted_chain, params={"shift": shifts}, n_seeds=1)
    for i in (0, 3, 4):
        assert_same(s[i], sweep(shifted_chain(shifts[i]), params=None, n_seeds=1), rtol=1e-3)


def test_a_hard_point_leaves_its_tile_for_a_team(pretend):
    rows, stds = [], [0.5, 0.6, 300.0, 0.7, 0.8]
    pretend(cores=2, on_slice=lambda before, _: rows.append(len(before.cells.status)))
    together = sweep(params={"std": stds}, n_seeds=1)
    assert rows[0] > 1 and rows[-1] == 1
    assert_same(together[2:3], sweep(params={"std": stds[2:3]}, n_seeds=1), rtol=1e-3)
