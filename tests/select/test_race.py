"""The promise and the cost of a selection, on NumPy's draws, and `select.AskTell`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mdjax
from experiments.accuracy import selection
from experiments.accuracy.selection import normal, one_ahead, with_mdjax
from mdjax import Status, select
from tests.support import ROOT, assert_rarely, usual_and_further

SPREAD = normal(np.linspace(0, 1, 6), eps=0.05)
WITHIN_ITS_LIMITS = [x for x in selection.HARD_THRESHOLDS if x != "40, skewed away from it"]
slow = pytest.mark.slow


@slow
@pytest.mark.parametrize(
    "name", usual_and_further(selection.HARD, "2, the rival ε worse", "2, skewed against the best")
)
def test_the_choice_is_within_eps_of_the_best(name):
    assert_rarely(selection.wrong_choices(selection.HARD[name], 1000))


@slow
@pytest.mark.parametrize(
    "name", usual_and_further(WITHIN_ITS_LIMITS, "2 success rates, 0.92 and 0.98")
)
def test_each_design_is_put_on_its_side_of_the_threshold(name):
    assert_rarely(selection.wrong_sides(*selection.HARD_THRESHOLDS[name], 1000))


@slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: selection.inventory(1.0),
        lambda: normal(np.linspace(0, 3, 100), eps=0.1),
        lambda: normal(one_ahead(100, 0.2), eps=0.2),
    ],
    ids=["inventory", "a spread", "all rivals eps worse"],
)
def test_it_takes_fewer_draws_than_kim_and_nelson(make):
    problem = make()
    ours = [with_mdjax(problem, seed).n_samples.sum() for seed in range(30)]
    assert np.mean(ours) < np.mean([selection.kim_and_nelson(problem, x)[1] for x in range(30)])


def test_the_fields_are_what_numpy_makes_of_the_same_draws():
    problem = normal([0.0, 0.5, 1.0, 0.98], eps=0.05, shared=0.5)
    result, draws = with_mdjax(problem, 0), selection.Table(problem, 0).upto(2**14)
    assert result.ok and result.index >= 2 and result.n_samples[0] < 256 < result.n_samples[2]
    assert result.survivors.tolist() == [i == result.index for i in range(4)]
    for i, n in enumerate(result.n_samples):
        own, students = draws[i, :n], stats.t.isf(0.025, n - 1) * stats.sem(draws[i, :n])
        assert result.mean[i] == pytest.approx(own.mean())
        assert result.gap[i] == pytest.approx((own - draws[result.index, :n]).mean())
        # Beyond 256 draws the variance comes from about 200 sums, with a relative error of 0.1.
        assert result.half_width[i] == pytest.approx(students, rel=1e-9 if n <= 256 else 0.2)
    table = pd.DataFrame(result.to_table()).sort_values("rank")
    assert table["index"].tolist()[::3] == [result.index, 0]


def test_minimising_is_maximising_the_negative():
    negated = SPREAD._replace(draw=lambda rng, n: -SPREAD.draw(rng, n))
    low, high = with_mdjax(negated, 0, minimize=True), with_mdjax(SPREAD, 0)
    assert low.index == high.index == 5 and low.n_samples.tolist() == high.n_samples.tolist()


def test_identical_designs_end_soon_unless_they_may_hide_a_rare_event():
    same = normal(np.zeros(5), eps=1e-3, shared=1.0)
    assert with_mdjax(same, 0).n_samples.max() <= 20
    never = selection.rates(np.zeros(5), eps=0.01)
    # A rival with a rate of eps would have shown it, with probability 1 - delta / 4.
    assert stats.binom.pmf(0, with_mdjax(never, 0).n_samples.min(), 0.01) < 0.05 / 4
    assert with_mdjax(normal([1.0], eps=0.1), 0).n_samples.tolist() == [10]


def test_a_design_that_has_left_returns_if_it_does_not_trail_a_new_leader():
    """Design 0 leads at first, far enough to see off design 1, and then collapses."""
    noise = np.random.default_rng(0).normal(size=(3, 10**4))
    noise[:, 5:10] = -noise[:, :5]
    draws = np.array([0.02, 0.01, 4.0])[:, None] * noise
    draws += np.array([0.0, 1.0, 0.0])[:, None]
    draws[0, :10], draws[2, :10] = draws[0, :10] + 2, draws[2, :10] + 1.5
    draws[0, 10:] -= 1
    race, asked = select.AskTell(3, eps=0.1), []
    while pairs := race.ask():
        asked.append({design for design, _ in pairs})
        race.tell([draws[pair] for pair in pairs])
    assert 1 not in asked[1] and race.result().index == 1


def told(most, step=10**9, **options):
    draws = np.sin(np.arange(3 * 10**4) ** 2).reshape(-1, 3).T + np.array([[0], [0.1], [0.05]])
    race = select.AskTell(3, **{"eps": 0.05} | options)
    while (pairs := race.ask()) and (room := most - race.result(throw=False).n_samples.sum()):
        race.tell(draws[pair] for pair in pairs[: min(step, room)])
    return race


def test_draws_may_come_in_any_portions_and_a_stored_race_goes_on():
    whole = told(10**9).result()
    # This file was saved from told(501).
    stored = mdjax.load(ROOT / "tests" / "data" / "selection_v1.npz")
    assert (stored.status, stored.n_samples.sum()) == (Status.RUNNING, 501)
    assert "UNFINISHED" in repr(stored) and "in the race" in repr(stored)
    for other in (told(10**9, step=7), told(10**9, resume=stored)):
        assert other.result().n_samples.tolist() == whole.n_samples.tolist()
        np.testing.assert_allclose(other.result().mean, whole.mean)
    tighter = told(10**9, eps=0.02, resume=whole).result()
    assert tighter.ok and tighter.n_samples.sum() > whole.n_samples.sum()


def test_a_refused_tell_names_the_design_and_changes_nothing():
    race = select.AskTell(3, eps=0.1)
    for bad in (np.nan, [1.0, 2.0], "x", None):
        with pytest.raises(ValueError, match="design 1 with seed 2 must be one finite number"):
            race.tell([*range(12), bad])
    for draws in ([], np.zeros(31), 1.0):
        with pytest.raises(ValueError, match="a list of 1 to 30 draws"):
            race.tell(draws)
    with pytest.raises(RuntimeError, match="unfinished"):
        race.result()
    assert len(race.ask()) == 30 and "UNFINISHED" in repr(race)
