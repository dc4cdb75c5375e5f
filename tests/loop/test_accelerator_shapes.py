"""The shapes chosen for a GPU, run on the CPU: the same draws, and few that go unused."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr

import mdjax
from experiments.gpu import cases, counting
from experiments.gpu.counting import tiled_as_for_an_accelerator
from mdjax import models, rules
from mdjax._compiler.tiling import choose_tiling
from mdjax._compiler.vectors import uneven_loops
from mdjax._run.machine import pretending
from mdjax.statistics import quantile
from tests.compiler.test_passes import all_at_once, expected, walk_out
from tests.support import (
    KEY,
    assert_same,
    gaussian_arch,
    keys_of,
    normal,
    quietly,
    usual_and_further,
)

PLANNED = rules.planned()
SMALL = 2**16  # This limit on simultaneous draws still leaves several sizes of chunk.
slow = pytest.mark.slow


def histogram(key, counts):
    u = jr.uniform(key)
    return u, (counts[0].at[(u * 5).astype(int)].add(1), counts[1] + u)


def exit_of_its_own(key, level):
    """A loop that reads a state, which differs between chains and never changes."""

    def move(walk):
        return walk[0] + 1, walk[1] + jr.normal(jr.fold_in(key, walk[0]))

    return lax.while_loop(lambda walk: abs(walk[1]) < level.sum(), move, (0, 0.0))[0], level


def levels(key, level):
    return level + 1e-3 * jr.uniform(key, (2,))


CALLS = {
    "independent": cases.estimate(normal(), PLANNED, eps=0.004),
    "one chain": cases.estimate(gaussian_arch(0.4), PLANNED, eps=0.004),
    "chains": cases.estimate(models.arch1(), rules.conditional(), eps=0.004, chains=37),
    "sweep": cases.sweep(models.arch1(), rules.empirical(), 20, eps=[0.03, 0.01], delta=0.05),
    "MCMC": cases.estimate(
        mdjax.Model(cases.metropolis, np.zeros(2, "f4")), rules.steady_state(), eps=0.05
    ),
    "quantile": cases.estimate(normal(), PLANNED, eps=0.02, statistic=quantile(0.9)),
    "Sobol'": cases.estimate(models.sobol(cases.peak, 4), rules.replicated(), eps=1e-4),
    "cumsum": cases.estimate(mdjax.iid(cases.asian_call), PLANNED, eps=0.2),
    "sums in the state": cases.estimate(
        mdjax.Model(histogram, (np.zeros(5, "i4"), 0.0)), PLANNED, eps=0.002, chains=3
    ),
    "a loop that reads the state": cases.estimate(
        mdjax.Model(exit_of_its_own, np.ones(2, "f4"), start=levels), PLANNED, eps=0.1, chains=5
    ),
}


@slow
@pytest.mark.parametrize(
    "name",
    usual_and_further(CALLS, "one chain", "quantile", "cumsum", "sums in the state"),
)
@quietly
@pytest.mark.one_in(2)
def test_the_answer_is_that_of_the_cpus_shapes(name):
    usual = CALLS[name](KEY)
    with tiled_as_for_an_accelerator(draws=SMALL) as tilings:
        result = CALLS[name](KEY)
    assert tilings[0].fence is None and np.all(usual.ok)
    assert_same(result, usual, rtol=2e-3)
    jax.tree.map(np.testing.assert_array_equal, result.diagnostics, usual.diagnostics)
    if name == "sums in the state":
        np.testing.assert_array_equal(result.state[0], usual.state[0])
        np.testing.assert_allclose(result.state[1], usual.state[1], rtol=1e-5)


@slow
@pytest.mark.exhaustive
def test_under_vmap_each_call_takes_the_chunk_that_suits_it():
    def run(eps):
        return mdjax.estimate(gaussian_arch(0.4), PLANNED, KEY, eps=eps, chains=64)

    with tiled_as_for_an_accelerator(draws=SMALL) as tilings:
        both = jax.vmap(run)(jnp.array([0.05, 0.004]))
    assert tilings[0].smaller
    for i, eps in enumerate([0.05, 0.004]):
        assert_same(jax.tree.map(lambda leaf, i=i: leaf[i], both), run(eps), rtol=2e-3)


@slow
@pytest.mark.parametrize("name", ["call option", "MCMC, 64 chains", "call option, 100 seeds"])
@quietly
@pytest.mark.one_in(3)
def test_a_run_computes_at_most_twice_the_draws_that_it_uses(name):
    computed, result = counting.draws(counting.CALLS[name])
    assert 10**6 <= np.sum(result.n_samples) <= computed <= 2 * np.sum(result.n_samples)


def test_an_uneven_loop_is_refilled(monkeypatch):
    monkeypatch.setattr(uneven_loops, "_PLACES_ON_AN_ACCELERATOR", 256)
    keys = keys_of(KEY, 0, 4096)
    np.testing.assert_array_equal(all_at_once(walk_out, keys, None), expected(walk_out, keys))


class _Chosen(Exception):
    pass


def chosen_for(call):
    """Return the tiling that a call chooses for a GPU, and abort the call at that point."""

    def stop(*arguments, **options):
        raise _Chosen(choose_tiling(*arguments, **options))

    gpu = mock.Mock(platform="gpu", process_index=0)
    with pretending(devices=(gpu,), choose_tiling=stop), pytest.raises(_Chosen) as caught:
        call(KEY)
    return caught.value.args[0]


def test_a_large_sweep_fills_a_hundred_thousand_threads():
    sweep = cases.sweep(models.arch1(), rules.empirical(), 200_000, eps=0.1, delta=0.05)
    assert chosen_for(sweep).seeds >= 10**5


@pytest.mark.parametrize("checkpoint", [False, True])
def test_the_state_is_fetched_only_at_the_end_or_for_a_checkpoint(checkpoint, pretend, tmp_path):
    runners = []
    # The call may save after every loop pass and a write takes no time, so it saves every batch.
    pretend(now=lambda: 0.0, slice_seconds=-1, on_slice=lambda _, after: runners.append(after))
    path = tmp_path / "run.npz" if checkpoint else None
    result = mdjax.estimate(gaussian_arch(), PLANNED, KEY, eps=0.02, checkpoint=path)
    fetched = [runner.turns for runner in runners if "tile" in vars(runner)]
    assert fetched[-1] > result.tau > 2
    assert len(fetched) > result.tau if checkpoint else len(fetched) == 1


def test_a_recurrence_with_few_chains_warns_once():
    def run(model=None, **options):
        return chosen_for(cases.estimate(model or gaussian_arch(), PLANNED, **options))

    with pytest.warns(mdjax.DiagnosticWarning, match="with chains=1 .* Ask for chains=16384"):
        run()
    run()  # Any further warning is an error.
    run(chains=16384)
    run(normal())
    chosen_for(cases.sweep(gaussian_arch(), PLANNED, 5000))
