"""The answer so far: `max_time`, Ctrl-C, and closing a run on what it has drawn."""

import errno
import re
import signal
import time
from unittest import mock

import jax
import numpy as np
import pytest
from scipy import stats

import mdjax
from mdjax import Status, rules
from mdjax._run.clock import Clock
from mdjax._run.machine import Machine, pretending
from mdjax.statistics import expected_shortfall, quantile
from tests.support import (
    ALPHA,
    KEY,
    ROOT,
    SIGMAS,
    assert_same,
    keys_of,
    normal,
    quietly,
    start_python,
)

Z, PLANNED = stats.norm.isf(0.025), rules.planned()
slow = pytest.mark.slow


@pytest.fixture
def seconds(pretend):
    """Fake a clock that advances 100 µs per loop pass, and 1 µs per draw of the first seed."""
    now = [0.0]

    def tick(size):
        now[0] += 1e-4 + 1e-6 * size

    # More cores would raise the fewest draws in a pass, without making this clock any quicker.
    pretend(cores=2, now=lambda: now[0], on_turn=tick)
    return now


def run(eps=1e-3, rule=PLANNED, **options):
    return mdjax.estimate(normal(), rule, KEY, eps=eps, **options)


def test_a_run_out_of_time_fails_and_can_go_on(seconds):
    with pytest.raises(mdjax.EstimationError, match=r"MAX_TIME.*About 4,.*best_effort") as caught:
        run(max_time=1)
    short = caught.value.result
    assert 1 <= seconds[0] < 1.2 and np.isnan(short.mean) and 0.9e6 < short.n_samples < 1.2e6
    assert_same(run(resume=short), run(), rtol=1e-4)
    assert_same(run(max_time=5, best_effort=True), run(), rtol=1e-4)


@quietly
@pytest.mark.parametrize(
    "rule",
    [PLANNED, *(pytest.param(x, marks=slow) for x in (rules.empirical(), rules.pooled()))],
    ids=repr,
)
def test_a_best_effort_spends_the_time_on_one_mean(rule, seconds):
    r = run(1e-4, rule, max_time=2, best_effort=True)
    assert 2 <= seconds[0] < 2.2 and (r.status, r.ok) == (Status.MAX_TIME, False)
    assert r.n_final > 0.8 * 2e6 and r.half_width == pytest.approx(Z / r.n_final**0.5, rel=0.01)
    is_pooled = repr(rule).startswith("pooled")
    keys = keys_of(KEY, 0 if is_pooled else r.n_samples - r.n_final, r.n_final, final=not is_pooled)
    if not repr(rule).startswith("empirical"):  # `empirical` would reuse its last batch's keys.
        assert r.mean == pytest.approx(
            np.float64(jax.vmap(jax.random.normal)(keys)).mean(), abs=1e-6
        )
    assert "best effort  MAX_TIME" in repr(r) and "FAILED" not in repr(r)
    more = run(1e-4, rule, max_time=2, best_effort=True, resume=r)
    assert more.n_final > 1.8 * r.n_final


def test_with_time_enough_a_best_effort_is_taken_up_again(seconds):
    short = run(max_time=0.1, best_effort=True)
    assert_same(run(max_time=20, best_effort=True, resume=short), run(), rtol=1e-4)


@slow
@quietly
def test_a_sweep_shares_its_time(seconds, pretend):
    pretend(
        cores=1
    )  # On several threads, one would spend this clock while the system paused another.
    options = {"eps": [0.1, 1e-4], "n_seeds": 1000}
    s = mdjax.sweep(normal(), PLANNED, KEY, max_time=0.4, best_effort=True, **options)
    assert s.ok[:, 0].all() and (s.status[:, 1] == Status.MAX_TIME).all() and seconds[0] < 0.6
    assert s.n_final[:, 1].min() > 0.9 * s.n_final[:, 1].max()
    misses = (np.abs(s.mean[:, 1]) > s.half_width[:, 1]).sum()
    assert stats.binomtest(misses, 1000, 0.05).pvalue > ALPHA
    assert "best effort  1,000 of 2,000" in repr(s) and "FAILED" not in repr(s)

    options["eps"] = [0.1, 0.01]
    cut = mdjax.sweep(normal(), PLANNED, KEY, max_time=0.05, **options)
    assert cut.ok.any() and (cut.status == Status.MAX_TIME).any()
    whole = mdjax.sweep(normal(), PLANNED, KEY, **options)
    assert_same(mdjax.sweep(normal(), PLANNED, KEY, resume=cut, **options), whole, rtol=1e-4)


@pytest.mark.parametrize(("at_once", "rounds"), [(1, [4, 3, 2, 1]), (2, [2, 2, 1, 1])])
def test_four_tiles_leave_time_for_the_rounds_to_come(at_once, rounds):
    clock, is_open = Clock(Machine(), 10), np.ones((1, 1000), bool)
    regions = [([0], slice(first, first + 256)) for first in range(0, 1000, 256)]
    assert [clock.lend(is_open, x, at_once, evenly=True).rounds for x in regions] == rounds


@slow
@quietly
@pytest.mark.parametrize(
    ("model", "rule", "statistic", "truth"),
    [
        (normal(), PLANNED, quantile(0.5), 0),
        (normal(), PLANNED, expected_shortfall(0.5), (2 / np.pi) ** 0.5),
        (mdjax.models.sobol(lambda u: u.sum() > 4, 8), rules.replicated(), None, 0.5),
    ],
    ids=["quantile", "shortfall", "replicated"],
)
def test_a_best_effort_of_each_kind(model, rule, statistic, truth, seconds):
    options = {"statistic": statistic, "max_time": 0.3, "best_effort": True}
    r = mdjax.estimate(model, rule, KEY, eps=1e-5, **options)
    assert r.status == Status.MAX_TIME and abs(r.value - truth) < r.half_width * SIGMAS / Z < 0.02


@slow
def test_chains_that_have_not_mixed_give_no_best_effort(seconds):
    walk = mdjax.Model(lambda key, x: (x, x + jax.random.normal(key)), 0.0)
    with pytest.raises(mdjax.EstimationError, match="NOT_MIXED"):
        mdjax.estimate(walk, rules.steady_state(), KEY, eps=9.0, max_time=0.1, best_effort=True)


@slow
def test_a_sweep_traces_no_more_points_than_its_time_allows(seconds, tmp_path):
    def make_model(mean):
        seconds[0] += 0.01
        return normal(mean)

    def sweep(**options):
        params = {"mean": np.arange(100.0)}
        return mdjax.sweep(make_model, PLANNED, KEY, eps=0.1, params=params, **options)

    path, done = tmp_path / "run", []
    cut = sweep(max_time=0.5, checkpoint=path)
    assert seconds[0] < 0.6 and 20 < cut.ok.sum() < 30 and "MAX_TIME" in repr(cut)
    assert (cut.status[~cut.ok] == Status.MAX_TIME).all()
    assert_same(mdjax.load(path), cut)
    for _ in range(3):
        done.append(sweep(max_time=0.5, checkpoint=path).ok.sum())
    assert cut.ok.sum() < done[0] < done[1] <= done[2] == 100
    for finished in (mdjax.load(path), sweep(resume=cut), sweep(max_time=1.5)):
        assert_same(finished, sweep(), rtol=1e-3)


@pytest.mark.parametrize("progress", [None, True])
def test_a_program_with_no_console_gets_no_bar(progress, monkeypatch):
    monkeypatch.setattr("sys.stderr", None)
    monkeypatch.setattr("sys.stdout", None)
    assert run(0.1, progress=progress).ok


def test_max_time_is_checked():
    with pytest.raises(ValueError, match="max_time needs an eager call"):
        jax.jit(lambda eps: run(eps, max_time=1))(0.1)
    with pytest.raises(ValueError, match="max_time, in seconds, must be"):
        run(max_time=-1)


def interrupted(after, call):
    def interrupt(_, progress):
        if after(progress):
            raise KeyboardInterrupt

    with (
        pretending(slice_seconds=0, on_slice=interrupt),
        pytest.raises(KeyboardInterrupt) as caught,
    ):
        call()
    return caught.value


@pytest.mark.parametrize(
    "after",
    [lambda x: x.batches[0] > 20, lambda x: x.drawn[1].item() > 10**6],
    ids=["main path", "final batch"],
)
def test_ctrl_c_leaves_a_result_to_resume_or_to_close(after, tmp_path):
    error = interrupted(after, lambda: run(checkpoint=tmp_path / "run"))
    r = error.result
    assert type(error) is KeyboardInterrupt and repr(r) in str(error) and "so far" in repr(r)
    assert not r.ok and r.half_width == pytest.approx(Z / r.n_samples**0.5, rel=0.05)
    assert abs(r.mean) < SIGMAS / r.n_samples**0.5
    assert mdjax.load(tmp_path / "run").tau == r.tau
    assert_same(run(resume=r), run(), rtol=1e-4)

    for budget, status in [
        ({"max_samples": r.n_samples}, "MAX_SAMPLES"),
        ({"max_time": 0}, "MAX_TIME"),
    ]:
        closed = run(resume=r, best_effort=True, **budget)
        assert (closed.status.name, closed.n_samples) == (status, r.n_samples)
        assert closed.half_width == pytest.approx(r.half_width, rel=0.06)
        assert abs(closed.mean - r.mean) < r.half_width
        assert_same(run(resume=closed), run(), rtol=1e-4)
    with pytest.raises(ValueError, match="to close the run"):
        run(resume=r, max_samples=r.n_samples)


@slow
@quietly
def test_ctrl_c_in_a_sweep():
    def sweep(**options):
        return mdjax.sweep(normal(), PLANNED, KEY, eps=[0.1, 0.01], n_seeds=1000, **options)

    s = interrupted(lambda x: x.batches[0] > 9, sweep).result
    assert "unfinished" in repr(s) and not s.ok.all()
    assert_same(sweep(resume=s), sweep(), rtol=1e-4)


@slow
def test_ctrl_c_in_a_notebook(monkeypatch):
    from jupyter_client.manager import start_new_kernel

    def outputs(code, interrupt_on=None):
        request = client.execute(code)
        while message := client.get_iopub_msg(timeout=120):
            if message["parent_header"].get("msg_id") != request:
                continue  # The kernel's start leaves messages of its own.
            if message["content"].get("execution_state") == "idle":
                return
            if interrupt_on and interrupt_on in message["content"].get("text", ""):
                kernel.interrupt_kernel()
                interrupt_on = None
            yield message["content"]

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    kernel, client = start_new_kernel()
    call = "mdjax.estimate(normal(), mdjax.rules.planned(), KEY, eps=1e-6, max_samples=2**50{})"
    try:
        code = f"import sys, mdjax; from tests.support import KEY, normal; {call.format('')}"
        (error,) = (x for x in outputs(code, interrupt_on="±") if "ename" in x)
        assert error["ename"] == "KeyboardInterrupt"
        assert re.search(r"mean +\S+ ± .*sys.last_value.result", error["traceback"][-1], re.DOTALL)
        closing = call.format(", resume=sys.last_value.result, max_time=0, best_effort=True")
        assert "best effort" in "".join(x.get("text", "") for x in outputs(f"print({closing})"))
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)


SIMULATE = """
import sys, numpy as np, mdjax
from mdjax.statistics import quantile

def simulate(path):
    statistic = quantile(0.9), lambda m: m
    run = mdjax.AskTell(mdjax.rules.planned(), eps=0.02, statistic=statistic, checkpoint=path)
    while n := min(run.ask(), 300):
        run.tell(np.random.default_rng(run.n_samples).normal(size=n))
    return run
"""


@slow
def test_a_killed_ask_tell_ends_as_the_unbroken_one(tmp_path):
    path = tmp_path / "run.npz"
    with start_python(SIMULATE + "simulate(sys.argv[1])", path) as process:
        while not (path.exists() and mdjax.load(path).tau > 3):
            assert process.poll() is None, process.communicate()
            time.sleep(0.002)
        process.send_signal(signal.SIGKILL)
    assert not mdjax.load(path).ok
    exec(SIMULATE, names := {})
    run, unbroken = names["simulate"](path), names["simulate"](None)
    assert run.result().value == unbroken.result().value == mdjax.load(path).value
    assert run.n_samples == unbroken.n_samples == run.result().n_samples


def test_ask_tell_shows_its_estimate_and_keeps_every_draw(tmp_path, monkeypatch):
    def start(**options):
        return mdjax.AskTell(PLANNED, **{"eps": 0.05, "checkpoint": tmp_path / "run"} | options)

    draws = np.random.default_rng(0).normal(size=128 + 50)
    start().tell(draws[:20])
    so_far = start().result(throw=False)
    low, high = stats.ttest_1samp(draws[:20], 0).confidence_interval()
    assert (so_far.mean, so_far.half_width) == pytest.approx(((low + high) / 2, (high - low) / 2))
    assert not so_far.ok and "20 draws were told" in repr(start()) and "±" in repr(start())
    with pytest.raises(RuntimeError, match=r"108 draws.*throw=False"):
        start().result()

    run = start()
    with monkeypatch.context() as patch, pytest.raises(OSError, match="has room"):
        patch.setattr(np, "savez", mock.Mock(side_effect=OSError(errno.ENOSPC, "No space")))
        run.tell(draws[20:128])
    for piece in (draws[20:128], draws[128:]):
        run.tell(piece)
    assert start().n_samples == 178 and run.result(throw=False).mean == pytest.approx(draws.mean())

    with pytest.raises(ValueError, match="another grid"):
        start(eps=0.1)
    with pytest.raises(ValueError, match="comes from AskTell"):
        mdjax.estimate(normal(), PLANNED, KEY, eps=0.05, checkpoint=tmp_path / "run")
    with pytest.raises(OSError, match="folder exists"):
        start(checkpoint=tmp_path / "missing" / "run")
    run.tell(-draws[:78])
    closed = start(max_samples=run.n_samples, best_effort=True)
    assert closed.ask() == 0 and closed.result().mean == pytest.approx(run.result(throw=False).mean)
