"""Continuing a finished run gives the direct run's result, without redoing its work."""

import jax
import numpy as np
import pytest

import mdjax
from mdjax import rules
from tests.support import KEY, assert_covers, assert_same, gaussian_arch, quietly

pytestmark = pytest.mark.brief

MODEL = gaussian_arch(0.3)
RULES = [
    rules.empirical(),
    rules.planned(),
    pytest.param(rules.pooled(), marks=pytest.mark.slow),
    pytest.param(rules.higher_moments(), marks=pytest.mark.slow),
]


@pytest.fixture
def batches_drawn(monkeypatch, pretend):
    """Return a function that counts the latest call's batches over all seeds, except final ones."""
    drawn = []

    def counting(verb):
        return lambda *arguments, **options: drawn.clear() or verb(*arguments, **options)

    for name in ("estimate", "sweep"):
        monkeypatch.setattr(mdjax, name, counting(getattr(mdjax, name)))
    pretend(on_slice=lambda before, after: drawn.append((after.batches - before.batches).sum()))
    return lambda: sum(drawn)


@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_a_tighter_eps(rule, batches_drawn, tmp_path):
    first = mdjax.estimate(MODEL, rule, KEY, eps=0.01)
    first.save(tmp_path / "first")
    for eps in (0.0099, 0.002):
        direct = mdjax.estimate(MODEL, rule, KEY, eps=eps)
        for earlier in (first, mdjax.load(tmp_path / "first")):
            resumed = mdjax.estimate(MODEL, rule, KEY, eps=eps, resume=earlier)
            assert batches_drawn() == direct.tau - first.tau
            assert_same(resumed, direct, rtol=1e-4)
            np.testing.assert_allclose(resumed.history.mean, direct.history.mean, atol=1e-6)
            assert resumed.state == direct.state


@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_a_looser_eps_starts_again(rule):
    first = mdjax.estimate(MODEL, rule, KEY, eps=0.002)
    direct = mdjax.estimate(MODEL, rule, KEY, eps=0.05)
    assert_same(mdjax.estimate(MODEL, rule, KEY, eps=0.05, resume=first), direct)


@pytest.mark.parametrize("rule", RULES[:2], ids=repr)
def test_a_larger_budget(rule, batches_drawn):
    direct = mdjax.estimate(MODEL, rule, KEY, eps=0.003)
    short = mdjax.estimate(MODEL, rule, KEY, eps=0.003, max_samples=10**5, throw=False)
    assert short.status == mdjax.Status.MAX_SAMPLES
    assert_same(mdjax.estimate(MODEL, rule, KEY, eps=0.003, resume=short), direct, rtol=1e-4)
    assert batches_drawn() == direct.tau - short.tau


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES[:2], ids=repr)
def test_a_sweep_gains_seeds_cells_and_budget(rule, batches_drawn):
    def run(**options):
        return mdjax.sweep(MODEL, rule, KEY, **{"eps": [0.05, 0.02], "n_seeds": 15} | options)

    direct, few = run(), run(n_seeds=9)
    assert_same(run(resume=few), direct, rtol=1e-4)
    assert batches_drawn() == direct.tau[9:].max((1, 2)).sum()

    tighter = run(eps=[0.02, 0.005])
    assert_same(run(eps=[0.02, 0.005], resume=direct), tighter, rtol=1e-4)
    assert batches_drawn() == (tighter.tau[:, 1] - tighter.tau[:, 0]).sum()
    assert_same(run(resume=tighter), direct, rtol=1e-4)

    # The run has drawn further batches for a tolerance that is then dropped from the grid.
    subset = run(eps=[0.02], resume=tighter)
    assert_same(run(eps=[0.02, 0.015], resume=subset), run(eps=[0.02, 0.015]), rtol=1e-4)

    starved = run(eps=[0.02, 0.005], max_samples=4000)
    assert not starved.ok.any()
    assert_same(run(eps=[0.02, 0.005], resume=starved), tighter, rtol=1e-4)


@pytest.mark.slow
@quietly
def test_bounded_continues_with_its_old_bets(batches_drawn):
    def run(**options):
        model = mdjax.iid(jax.random.uniform)
        return mdjax.sweep(model, rules.bounded(0, 1), KEY, n_seeds=512, **options)

    first = run(eps=0.02)
    tighter = run(eps=0.01, resume=first)
    assert batches_drawn() == (tighter.tau - first.tau).sum()
    assert (tighter.half_width <= 0.01).all()
    assert_covers(tighter, 0.5)
