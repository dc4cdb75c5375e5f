"""`AskTell` with draws that already exist, pools of workers, and changed settings."""

import numpy as np
import pytest
from scipy import stats

import mdjax
from mdjax import Status, rules
from tests.rules.test_sequential import half_width
from tests.support import assert_same

pytestmark = pytest.mark.brief
SEQUENTIAL, PLANNED = rules.sequential(), rules.planned()
SERIES = np.random.default_rng(0).normal(size=20_000)


def drive(run):
    while n := run.ask():
        run.tell(SERIES[run.n_samples :][:n])
    return run


@pytest.mark.parametrize("count", [2, 30, 1001])
def test_a_table_of_any_length_is_all_in_the_error_bar(count):
    run = mdjax.AskTell(SEQUENTIAL, eps=0.2)
    run.tell(SERIES[:count])
    result = run.result(throw=False)
    assert (result.n_final, result.ok) == (count, count > 1000)
    assert result.mean == pytest.approx(SERIES[:count].mean())
    assert result.half_width == pytest.approx(half_width(SERIES[:count], 0.05), rel=1e-3)
    assert ("which is enough" if result.ok else "more are needed") in repr(run)


def test_the_printed_run_foresees_how_many_more_it_needs():
    run = mdjax.AskTell(SEQUENTIAL, eps=0.05)
    run.tell(SERIES[:200])
    foreseen = int(repr(run).split("about ")[1].split()[0].replace(",", ""))
    # The variance of 200 draws has a relative standard error of 0.1.
    assert foreseen == pytest.approx(drive(run).n_samples - 200, rel=0.4)


def test_the_last_missing_draw_is_named_in_the_singular():
    run = mdjax.AskTell(mdjax.rules.sequential(min_samples=30), eps=10.0)
    run.tell(SERIES[:29])
    assert "1 more is needed" in repr(run)


def test_late_results_count_too():
    run = drive(mdjax.AskTell(SEQUENTIAL, eps=0.2))
    first = run.n_samples
    run.tell(SERIES[first : first + 7])
    assert run.result().mean == pytest.approx(SERIES[: first + 7].mean())


@pytest.mark.parametrize("rule", [SEQUENTIAL, PLANNED], ids=repr)
def test_a_pool_of_workers_is_kept_busy(rule):
    run, asked = mdjax.AskTell(rule, eps=0.1, batch_size=12), []
    while n := run.ask():
        asked.append(n)
        run.tell(SERIES[run.n_samples :][:n])
    alone = drive(mdjax.AskTell(rule, eps=0.1))
    assert all(n % 12 == 0 for n in asked) and abs(run.n_samples - alone.n_samples) < 36
    if rule is PLANNED:
        assert_same(run.result(), alone.result(), 1e-9)


@pytest.mark.parametrize("rule", [SEQUENTIAL, PLANNED], ids=repr)
def test_a_finished_run_is_tightened_and_keeps_its_draws(rule, tmp_path):
    loose = mdjax.AskTell(rule, eps=0.1)
    loose.tell(SERIES[:2000])
    assert ("were not used" in repr(loose)) == (rule is PLANNED)
    loose.result().save(tmp_path / "loose")
    tight = mdjax.AskTell(rule, eps=0.02, resume=mdjax.load(tmp_path / "loose"))
    assert tight.n_samples == 2000
    assert_same(drive(tight).result(), drive(mdjax.AskTell(rule, eps=0.02)).result(), 1e-9)
    assert tight.result().n_samples == tight.n_samples
    assert mdjax.AskTell(rule, eps=0.5, resume=tight.result()).result().ok


@pytest.mark.parametrize("budget", [2, 30])
@pytest.mark.parametrize("rule", [SEQUENTIAL, PLANNED], ids=repr)
def test_any_budget_of_two_gives_an_error_bar_and_can_be_raised(rule, budget, tmp_path):
    def start(max_samples):
        options = {"max_samples": max_samples, "best_effort": True, "checkpoint": tmp_path / "run"}
        return mdjax.AskTell(rule, eps=0.05, **options)

    run, draws = drive(start(budget)), SERIES[:budget]
    students = stats.t.isf(0.025, budget - 1) * stats.sem(draws)
    for result in (run.result(), start(budget).result()):
        assert (result.status, result.n_final) == (Status.MAX_SAMPLES, budget)
        assert result.mean == pytest.approx(draws.mean())
        assert students * 0.999 <= result.half_width < 5 * students
    with pytest.raises(ValueError, match=f"past max_samples={budget}"):
        run.tell(draws)
    direct = drive(mdjax.AskTell(rule, eps=0.05))
    assert_same(drive(start(10**5)).result(), direct.result(), 1e-9)
