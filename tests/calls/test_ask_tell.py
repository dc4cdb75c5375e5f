"""Simulators outside JAX."""

import jax
import numpy as np
import pandas as pd
import pytest
import simpy
from scipy import signal

import mdjax
from mdjax import rules
from mdjax._diagnostics.repeats import Repeats
from tests.support import KEY, assert_same, keys_of

pytestmark = pytest.mark.brief
SERIES = np.random.default_rng(0).normal(size=10**5)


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
        ([], "at least one"),
        (1.0, r"pass \[draw\]"),
        (["a"], "real numbers"),
        (np.zeros((5, 2)), "keep the shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            run.tell(draws)
    with pytest.raises(RuntimeError, match="still wants 100"):
        run.result()
    assert run.n_samples == 28


def ask(simulate, rule=None, **options):
    return drive(mdjax.AskTell(rule or rules.planned(), **options), simulate)


def pooled_workers(count, least=0):
    """Return a simulator whose workers share a seed, except in requests of under `least` draws."""
    sound, workers = np.random.default_rng(1), [np.random.default_rng(0) for _ in range(count)]

    def simulate(n):
        if n < least:
            return sound.normal(size=n)
        return np.concatenate([rng.normal(size=-(-n // count)) for rng in workers])[:n]

    return simulate


FOUR_WORKERS = pooled_workers(4)


@pytest.mark.parametrize(
    "simulate",
    [
        pooled_workers(8),
        pooled_workers(2, least=10**4),
        lambda n: np.random.default_rng(0).exponential(size=n),
        lambda n: FOUR_WORKERS(n) > 0.5,
    ],
)
def test_repeated_draws_are_flagged(simulate):
    with pytest.warns(mdjax.DiagnosticWarning, match="its own seed"):
        assert ask(simulate, eps=0.005).diagnostics.autocorrelated


def test_the_ties_of_a_discrete_law_are_not_repeats():
    rng = np.random.default_rng(0)
    data, repeats = rng.normal(size=14), Repeats.empty(8, chains=1)
    for n in (5, 1000, 3 * 10**5):
        sparse = rng.exponential(size=n) * (rng.random(n) < 0.1)
        columns = [rng.choice(data, n), rng.poisson(20, n), sparse, rng.random(n, np.float32)]
        columns += [rng.random(n) < 0.5, np.cumsum(rng.random(n) < 0.95) % 2, np.arange(n) % 7]
        columns += [np.cumsum(rng.choice([-1, 1], n)) % 30]
        repeats = repeats.after(np.column_stack(columns))
        assert not repeats.found(8).any()


@pytest.mark.parametrize("flips", [0.01, 0.3])
@pytest.mark.parametrize("piece", [3, 1000])
def test_chains_of_two_states_that_share_a_seed_are_found(flips, piece):
    def found(seeds):
        moves = [np.random.default_rng(seed).random(3000) < flips for seed in seeds]
        steps, repeats = np.cumsum(moves, axis=1).T % 2.0, Repeats.empty(1, chains=4)
        for start in range(0, len(steps), piece):
            repeats = repeats.after(steps[start : start + piece].reshape(-1, 1))
        return repeats.found(1).all()

    assert found([0, 0, 0, 0]) and found([0, 1, 2, 0]) and not found([0, 1, 2, 3])


def test_dependence_at_a_long_lag_is_flagged():
    rng = np.random.default_rng(0)
    series = iter(signal.lfilter([1], np.r_[1, np.zeros(9), -0.8], rng.normal(size=10**5)))
    with pytest.warns(mdjax.DiagnosticWarning, match="autocorrelated"):
        ask(lambda n: np.fromiter(series, float, n), eps=0.03)


def test_masked_draws_are_refused():
    run, x = mdjax.AskTell(rules.planned(), eps=0.1), np.ma.masked_equal([1.0, -999.0], -999.0)
    for draws in (x, {"a": x}, [x, x], list(x)):
        with pytest.raises(ValueError, match="masked"):
            run.tell(draws)
    run.tell(np.ma.array([1.0, 2.0]))
    assert run.ask() == 126


def test_large_values_keep_their_digits():
    rng = np.random.default_rng(0)
    result = ask(lambda n: 1e9 + 20 + rng.normal(size=n), eps=0.05, delta=1e-4)
    assert result.mean == pytest.approx(1e9 + 20, abs=0.05, rel=0)
    with pytest.raises(ValueError, match="Subtract a constant"):
        ask(lambda n: 2**62 + rng.integers(9, size=n), eps=0.05)


@pytest.mark.slow
def test_tables_keep_their_names(tmp_path):
    rng = np.random.default_rng(0)

    def frame(n):
        columns = {"wait": rng.normal(5, 1, n), "cost": rng.normal(100, 10, n)}
        return pd.DataFrame(columns)[rng.permutation(list(columns)) if n != 128 else list(columns)]

    for simulate in (
        frame,
        lambda n: frame(n).to_dict("records"),
        lambda n: frame(n).to_records(index=False),
    ):
        result = ask(simulate, eps={"wait": 0.1, "cost": 1.0}, delta=1e-4)
        assert result.mean["wait"] == pytest.approx(5, abs=0.1)
        assert result.mean["cost"] == pytest.approx(100, abs=1)

    # With no names in the call, a frame is still the vector that it has always been.
    ask(frame, eps=np.array([0.1, 1.0]), delta=1e-4).save(tmp_path / "result")
    result = mdjax.load(tmp_path / "result")
    assert result.mean[0] == result.mean["wait"] == pytest.approx(5, abs=0.1)
    assert (result.mean - [5, 100]).shape == (2,)
    assert "\n  cost " in repr(result)
    bounded = rules.bounded({"wait": -5, "cost": 0}, {"wait": 15, "cost": 200})
    assert ask(frame, bounded, eps=2.0).ok


@pytest.mark.slow
def test_a_slow_simulator_needs_few_runs():
    rng = np.random.default_rng(0)
    with pytest.warns(mdjax.DiagnosticWarning, match=r"no_variance in component failures"):
        result = ask(
            lambda n: {"time": rng.normal(10, 0.5, n), "failures": np.zeros(n)},
            rules.planned(min_samples=16),
            eps=0.5,
        )
    assert result.n_samples < 50


@pytest.mark.slow
def test_a_best_effort():
    rng = np.random.default_rng(0)
    result = ask(lambda n: rng.normal(size=n), eps=1e-3, max_samples=5000, best_effort=True)
    assert (result.ok, result.n_samples) == (False, 5000)
    assert result.half_width == pytest.approx(1.96 * result.std / np.sqrt(result.n_final), rel=1e-3)


def with_a_budget(path, budget, most=10**9, **options):
    """Run an `AskTell` on SERIES, continuing from where its checkpoint stopped."""
    options = {"eps": 0.01, "best_effort": True, "checkpoint": path} | options
    run = mdjax.AskTell(rules.planned(min_samples=16), max_samples=budget, **options)
    while n := min(run.ask(), most - run.n_samples):
        run.tell(SERIES[run.n_samples :][:n])
    assert run.n_samples <= budget
    return run


@pytest.mark.parametrize(
    ("first", "most", "then"),
    [
        (1000, 1000, 1100),
        (1000, 1000, 1001),
        (1000, 1000, 5000),
        (1000, 500, 2000),
        (9000, 700, 800),
    ],
)
def test_under_another_budget_no_told_draw_is_lost(first, most, then, tmp_path):
    with_a_budget(tmp_path / "run", first, most)
    run = with_a_budget(tmp_path / "run", then)
    result = run.result()
    assert result.n_samples == run.n_samples and result.n_final > 0.25 * then
    assert result.mean == pytest.approx(SERIES[: run.n_samples][-result.n_final :].mean())
    if then > first:
        assert_same(result, with_a_budget(None, then).result(), 1e-9)


@pytest.mark.parametrize("best_effort", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_best_effort_that_is_given_enough_ends_as_a_direct_run(best_effort, tmp_path):
    with_a_budget(tmp_path / "run", 1000)
    run = with_a_budget(tmp_path / "run", 10**5, best_effort=best_effort)
    assert run.result().ok and run.result().n_samples == run.n_samples
    assert_same(run.result(), with_a_budget(None, 10**5).result(), 1e-9)


def test_a_batch_too_large_to_keep_is_continued(tmp_path):
    series = np.random.default_rng(0).normal(size=5_000_000)

    def result(max_samples):
        options = {"max_samples": max_samples, "best_effort": True, "checkpoint": tmp_path / "run"}
        run = mdjax.AskTell(rules.planned(), eps=0.001, **options)
        while n := run.ask():
            run.tell(series[run.n_samples :][:n])
        return run.result()

    before, after = result(1_200_000), result(1_300_000)
    assert before.n_final > 2**20
    assert (after.n_samples, after.n_final) == (1_300_000, before.n_final + 100_000)
    assert after.mean == pytest.approx(series[1_300_000 - after.n_final : 1_300_000].mean())
    assert result(len(series)).ok


def test_the_second_of_two_writers_is_refused(tmp_path):
    def start():
        return mdjax.AskTell(rules.planned(), eps=0.1, checkpoint=tmp_path / "run")

    for told in (10, 20):  # First there is no file, and then there is one.
        first, second = start(), start()
        first.tell(SERIES[:10])
        with pytest.raises(RuntimeError, match="Another AskTell has written"):
            second.tell(SERIES[:3])
        assert (start().n_samples, second.n_samples) == (told, told - 10)
