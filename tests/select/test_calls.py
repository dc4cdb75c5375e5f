"""`select.best` and `select.above`, on JAX functions."""

import itertools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import mdjax
from mdjax import Status, select
from tests.support import KEY, keys_of

pytestmark = pytest.mark.brief
DESIGNS = {"order": np.arange(10, 100, 5), "price": np.full(18, 5.0)}


def profit(design, key):
    sold = jnp.minimum(100 * jax.random.exponential(key), design["order"])
    return design["price"] * sold - 3 * design["order"]


def best(**options):
    return select.best(profit, DESIGNS, KEY, **{"eps": 0.2} | options)


def test_it_is_the_race_of_ask_tell_on_shared_keys():
    result = best()
    keys = keys_of(KEY, 0, result.n_samples.max())
    draws = np.asarray(jax.vmap(jax.vmap(profit, (None, 0)), (0, None))(DESIGNS, keys))
    race = select.AskTell(18, eps=0.2)
    while pairs := race.ask():
        race.tell(draws[tuple(np.transpose(pairs))])
    assert result.n_samples.tolist() == race.result().n_samples.tolist()
    np.testing.assert_allclose(result.mean, race.result().mean, rtol=1e-5)
    means = 500 * (1 - np.exp(-DESIGNS["order"] / 100)) - 3 * DESIGNS["order"]
    assert result.ok and means[result.index] >= means.max() - 0.2
    assert result.design["order"] == DESIGNS["order"][result.index]
    assert f"design {result.index} (order={result.design['order']}, price=5) is" in repr(result)
    assert len(repr(result).splitlines()) == 12 and "10 more" in repr(result)

    meets = select.above(profit, DESIGNS, KEY, threshold=40, eps=0.5)
    clear = np.abs(means - 40) >= 0.5
    assert meets.ok and (meets.above == (means > 40))[clear].all()


@pytest.mark.slow
def test_only_what_is_counted_is_computed_and_more_designs_compile_no_more(pretend):
    calls, programs = [], set()

    def count(x):
        calls.append(x.size)
        return x

    def sample(mean, key):
        x = mean * jax.random.exponential(key)
        return jax.pure_callback(count, jax.typeof(x), x, vmap_method="expand_dims")

    pretend(on_compile=lambda named: programs.update(named.values()))
    result = select.best(sample, np.linspace(0, 1, 300) ** 4, KEY, eps=0.1)
    assert sum(calls) == result.n_samples.sum() and len(programs) <= 3


def test_each_way_of_stopping_leaves_the_survivors_and_can_go_on(pretend, tmp_path):
    whole = best()
    with pytest.warns(mdjax.DiagnosticWarning, match="MAX_SAMPLES: .* still in the race"):
        short = best(max_samples=3001)
    assert not short.ok and short.n_samples.sum() == 3001 and short.survivors[whole.index]
    short.save(tmp_path / "short")

    ticks = itertools.count()
    pretend(now=lambda: next(ticks))
    with pytest.warns(mdjax.DiagnosticWarning, match="MAX_TIME"):
        late = best(max_time=9)

    def interrupt(_):
        if next(ticks) % 20 == 0:
            raise KeyboardInterrupt

    pretend(on_compile=interrupt)
    with pytest.raises(KeyboardInterrupt, match="resume=") as caught:
        best()
    pretend(on_compile=lambda _: None)
    assert (late.status, caught.value.result.status) == (Status.MAX_TIME, Status.RUNNING)
    for earlier in (mdjax.load(tmp_path / "short"), late, caught.value.result):
        assert 0 < earlier.n_samples.sum() < whole.n_samples.sum()
        assert best(resume=earlier).n_samples.tolist() == whole.n_samples.tolist()
    assert mdjax.load(tmp_path / "short").design == short.design


def test_another_race_cannot_be_continued():
    earlier, options = best(eps=5), {"eps": 1}
    for name, arguments in {
        "key": (profit, DESIGNS, jax.random.key(1)),
        "set of designs": (profit, DESIGNS | {"price": np.full(18, 6.0)}, KEY),
        "sample function": (lambda *x: 2 * profit(*x), DESIGNS, KEY),
    }.items():
        with pytest.raises(ValueError, match=f"another {name}"):
            select.best(*arguments, resume=earlier, **options)
    with pytest.raises(ValueError, match="another kind of call"):
        select.AskTell(18, resume=earlier, **options)


def test_a_draw_that_is_not_finite_names_its_design():
    prices = np.where(np.arange(18) == 4, np.nan, 5.0)
    with pytest.raises(ValueError, match=r"Draw 0 of design 4 \(order=30, price=nan\) was nan"):
        select.best(profit, DESIGNS | {"price": prices}, KEY, eps=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sample": lambda design, key: jnp.zeros(2)}, "one number, but for design 0"),
        ({"sample": lambda design, key: np.random.rand()}, "other numbers each time"),
        ({"designs": [{"order": 1}, {"order": 2}]}, "Stack a list of trees"),
        ({"designs": DESIGNS | {"price": np.ones(3)}}, "got 3 and 18"),
        ({"eps": 0}, "eps must be"),
        ({"max_samples": 100}, "first round takes 180"),
        ({"resume": "file"}, "result of a selection"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        select.best(**{"sample": profit, "designs": DESIGNS, "key": KEY, "eps": 1} | changes)


def test_it_refuses_a_trace():
    with pytest.raises(ValueError, match="eager call"):
        jax.jit(lambda: best().index)()


def test_the_plot_shows_when_each_design_left():
    result = best()
    chosen, left = mdjax.plot.race(result).lines
    assert chosen.get_xydata().tolist() == [[result.n_samples[result.index], 1]]
    assert sorted(left.get_xdata()) == sorted(result.n_samples[~result.survivors])
    plt.close("all")
