"""Simulators outside JAX."""

import jax
import numpy as np
import pytest
import simpy

import mdjax
from mdjax import rules
from tests.support import KEY, assert_same, keys_of


def drive(run, simulate, most=10**9):
    while n := run.ask():
        run.tell(simulate(min(n, most)))
    return run.result()


@pytest.mark.parametrize(
    "rule",
    [
        rules.planned(),
        *(
            pytest.param(rule, marks=pytest.mark.slow)
            for rule in (rules.pooled(), rules.higher_moments(), rules.bounded(0, 1))
        ),
    ],
    ids=repr,
)
def test_the_same_draws_give_the_same_result_as_estimate(rule):
    expected = mdjax.estimate(mdjax.iid(jax.random.uniform), rule, KEY, eps=0.01)
    n_main = expected.history.size.sum()
    keys = [keys_of(KEY, 0, n_main), keys_of(KEY, n_main, expected.n_samples - n_main, final=True)]
    stream = iter(np.concatenate([jax.vmap(jax.random.uniform)(part) for part in keys]))
    result = drive(mdjax.AskTell(rule, eps=0.01), lambda n: [next(stream) for _ in range(n)], 100)
    assert_same(result, expected, rtol=1e-4)
    np.testing.assert_allclose(result.history.mean, expected.history.mean, atol=1e-6)


def queue_waits(rng, *, whole_busy_periods):
    """An M/M/1 queue with load 1/2. Yields each customer's wait, or each busy period's total."""
    env, done = simpy.Environment(), []
    server = simpy.Resource(env)

    def customer():
        arrived = env.now
        if not server.count:
            done.append(None)
        with server.request() as turn:
            yield turn
            done.append(env.now - arrived)
            yield env.timeout(rng.exponential(1.0))

    def arrivals():
        while True:
            env.process(customer())
            yield env.timeout(rng.exponential(2.0))

    env.process(arrivals())
    total = None
    while True:
        while not done:
            env.step()
        wait = done.pop(0)
        if wait is None:
            if whole_busy_periods and total is not None:
                yield total
            total = 0.0
        else:
            total += wait
            if not whole_busy_periods:
                yield wait


def test_a_simpy_queue():
    # A busy period serves 1 / (1 - load) = 2 customers, who each wait load / (1 - load) = 1.
    periods = queue_waits(np.random.default_rng(0), whole_busy_periods=True)
    run = mdjax.AskTell(rules.planned(), rtol=0.15, delta=1e-3)
    result = drive(run, lambda n: np.fromiter(periods, float, n))
    assert result.mean == pytest.approx(2.0, rel=0.15)


def test_successive_waits_are_flagged_as_autocorrelated():
    waits = queue_waits(np.random.default_rng(0), whole_busy_periods=False)
    with pytest.warns(mdjax.DiagnosticWarning, match="autocorrelated"):
        drive(mdjax.AskTell(rules.planned(), eps=0.1), lambda n: np.fromiter(waits, float, n), 7)


def test_dict_draws_and_saving(tmp_path):
    rng = np.random.default_rng(0)
    run = mdjax.AskTell(rules.pooled(), eps={"a": 0.1, "b": 0.05}, delta=1e-4)
    drive(run, lambda n: {"a": rng.normal(1e4, 1, (n, 2)), "b": rng.random(n) < 0.5})
    run.result().save(tmp_path / "result")
    mean = mdjax.load(tmp_path / "result").mean
    assert mean["a"] == pytest.approx([1e4, 1e4], abs=0.1)
    assert mean["b"] == pytest.approx(0.5, abs=0.05)


def test_misuse_is_named_and_loses_nothing():
    with pytest.raises(ValueError, match="cannot be rewound"):
        mdjax.AskTell(rules.empirical(), eps=0.1)
    with pytest.raises(ValueError, match="eps must be"):
        mdjax.AskTell(rules.planned(), eps=-1)
    run = mdjax.AskTell(rules.planned(), eps=0.1)
    run.tell(np.arange(28))
    for draws, message in [
        (np.zeros(101), "wants 100"),
        ([], "at least one"),
        (1.0, r"pass \[draw\]"),
        (["a"], "real numbers"),
        (np.zeros((5, 2)), "keep the shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            run.tell(draws)
    with pytest.raises(RuntimeError, match="still wants 100"):
        run.result()
    run.tell(np.full(100, np.nan))
    assert run.ask() == 0
    with pytest.raises(mdjax.EstimationError, match="NON_FINITE"):
        run.result()
