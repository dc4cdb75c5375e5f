"""Drawing the rows of a finite set without replacement."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mdjax
from mdjax import models, rules
from mdjax.models._population import shuffled
from tests.support import ALPHA, KEY, assert_rarely, quietly

RULE = rules.sequential()
RNG = np.random.default_rng(0)
LABELS = RNG.random(500) < 0.4
DATA = {"label": LABELS, "guess": LABELS ^ (RNG.random(500) < 0.2)}
IS_RIGHT = DATA["label"] == DATA["guess"]
ACCURACY = models.population(lambda row: row["label"] == row["guess"], DATA)


@pytest.mark.parametrize("size", [1, 5, 300])
def test_each_order_has_every_row_once_and_any_pair_is_as_likely(size):
    def order(words):
        return jax.vmap(lambda i: shuffled(i, size, words))(jnp.arange(size, dtype=np.uint32))

    orders = np.asarray(jax.jit(jax.vmap(order))(jax.random.bits(KEY, (3000, 2), np.uint32)))
    assert (np.sort(orders) == np.arange(size)).all()
    if size > 1:  # The first two rows, each in one of five equal groups.
        first, second = orders[:, :2].T.astype(int) * 5 // size
        pairs = (size / 5) ** 2 - np.eye(5) * size / 5
        counts = np.bincount(5 * first + second, minlength=25)[pairs.ravel() > 0]
        assert stats.chisquare(counts, 3000 * pairs[pairs > 0] / pairs.sum()).pvalue > ALPHA


def test_the_answer_is_exact_once_the_rows_are_used_up():
    result = mdjax.estimate(ACCURACY, RULE, KEY, eps=1e-5)
    assert (result.ok, result.n_samples, result.half_width) == (True, 500, 0)
    assert result.mean == pytest.approx(IS_RIGHT.mean(), abs=1e-6)


@pytest.mark.slow
@quietly
def test_it_covers_within_a_tenth_of_the_ideal_draws():
    eps = np.array([0.04, 0.02, 0.01])
    sweep = mdjax.sweep(ACCURACY, RULE, KEY, eps=[*eps], n_seeds=1000)
    assert_rarely(~(np.abs(sweep.mean[..., 0] - IS_RIGHT.mean()) <= eps))
    with_replacement = (stats.norm.isf(0.025) / eps) ** 2 * IS_RIGHT.var()
    assert (sweep.n_samples.mean(0).ravel() < 1.1 / (1 / with_replacement + 1 / 500)).all()


@pytest.mark.parametrize("size", [3, 500])
def test_told_rows_give_a_function_of_their_means_exactly(size):
    rows = np.column_stack([RNG.exponential(size=size), 1 + RNG.random(size)])
    run = mdjax.AskTell(RULE, eps=1e-9, population=size, statistic=lambda m: m[0] / m[1])
    while n := run.ask():
        run.tell(rows[run.n_samples :][:n])
    result = run.result()
    assert result.value == pytest.approx(rows[:, 0].sum() / rows[:, 1].sum(), rel=1e-12)
    assert (result.half_width, result.n_samples) == (0, size)
    with pytest.raises(ValueError, match=f"of a population of {size}"):
        run.tell(rows[:1])


def test_rows_that_were_all_equal_bound_the_rest():
    run = mdjax.AskTell(RULE, eps=1e-3, population=1000)
    run.tell(np.ones(800))
    hidden = int(np.ceil(1000 * run.result(throw=False).half_width))
    assert stats.hypergeom.pmf(0, 1000, hidden, 800) < 0.05 < stats.hypergeom.pmf(0, 1000, 1, 800)
    assert hidden <= 3


def ones(n):
    return models.population(jnp.sin, np.ones(n))


def test_what_cannot_allow_for_it_is_refused_by_name():
    with pytest.raises(ValueError, match=r"rules.planned\(\) cannot allow.*sequential"):
        mdjax.AskTell(rules.planned(), eps=0.1, population=100)
    with pytest.raises(ValueError, match="takes no chains"):
        mdjax.estimate(ACCURACY, RULE, KEY, eps=0.1, chains=4)
    with pytest.raises(ValueError, match="population of one size"):
        mdjax.sweep(ones, RULE, KEY, eps=0.1, params={"n": [5, 6]})
    with pytest.raises(ValueError, match="got 3 and 4"):
        models.population(jnp.sum, (np.ones(3), np.ones(4)))
    for data in ([1.0, 2.0], np.array(["a"]), {}):
        with pytest.raises(TypeError, match="data must be an array"):
            models.population(jnp.sum, data)
