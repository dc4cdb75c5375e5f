"""`fit` as a whole job: data, metrics, callbacks, budgets, interruptions and checkpoints."""

import itertools
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mdjax
from mdjax import optim
from mdjax.optim import Status
from tests.support import KEY, ROOT

pytestmark = pytest.mark.brief

SGD, START, TOL = optax.sgd(0.1), {"w": np.full(3, 2.0, np.float32)}, 0.003
BATCHES = np.random.default_rng(0).normal(1, 1 / 3, (20_000, 3)).astype(np.float32)


def loss(params, batch):
    """Return a squared error whose expected value is least at w = 1, and a metric."""
    return jnp.sum((params["w"] - batch) ** 2) / 2, {"first": batch[0]}


def fit(data=BATCHES, loss=loss, **settings):
    settings = {"loss_tol": TOL, "has_aux": True} | settings
    return optim.fit(loss, START, SGD, KEY, data=data, **settings)


def excess(params):
    return np.sum((params["w"] - 1) ** 2) / 2


def assert_is_the_average(params, first, last):
    """Assert that `params` is the mean of every fourth iterate of plain SGD in this range.

    The wrapper's averages begin after steps 256, 362 and 512.
    """
    iterates = [*itertools.accumulate(BATCHES[:last], lambda w, x: w + (x - w) / 10, initial=2)]
    np.testing.assert_allclose(params["w"], np.mean(iterates[first:last:4], 0), atol=1e-5)


def breaking(steps, error):
    yield from BATCHES[:steps]
    raise error


@pytest.fixture(scope="module")
def whole():
    return fit()


def assert_ends_as(result, whole):
    assert result.ok and result.report.steps == whole.report.steps
    np.testing.assert_allclose(result.params["w"], whole.params["w"], atol=1e-6)


def test_fit_on_data_equals_a_loop_by_hand_whose_average_stays_good_in_holds(whole):
    tx = optim.stop_when_converged(SGD, loss_tol=TOL)

    @jax.jit
    def step(params, state, batch):
        (value, _), grads = jax.value_and_grad(loss, has_aux=True)(params, batch)
        updates, state = tx.update(grads, state, params, value=value)
        return optax.apply_updates(params, updates), state

    params, state, while_held, while_training = START, tx.init(START), [], []
    for batch in BATCHES[: whole.report.steps]:
        params, state = step(params, state, batch)
        is_held = optim.report(state).status == Status.CONFIRMING
        (while_held if is_held else while_training).append((params, optim.averaged(state, params)))
    assert optim.stopped(state) and whole.ok and excess(whole.params) < TOL
    np.testing.assert_allclose(whole.params["w"], params["w"], atol=1e-6)
    np.testing.assert_array_equal(optim.averaged(state, params)["w"], params["w"])

    # An iterate's excess loss averages 3 · 0.1 / (2 · 1.9 · 9), or 0.009.
    own, averaged = np.mean([[*map(excess, pair)] for pair in while_training[300:]], 0)
    assert averaged < own / 4
    assert_is_the_average(while_held[5][1], 364, 512)
    with pytest.raises(ValueError, match="parameters that this optimizer state"):
        optim.averaged(state, jnp.zeros(4))


@pytest.mark.slow
def test_the_callback_sees_averages_and_metrics_and_can_stop_the_run():
    seen = []
    result = fit(callback=lambda now: seen.append(now) or np.bool_(now.step == 300))
    assert [now.step for now in seen] == [100, 200, 300]
    assert [now.aux["first"] for now in seen] == [*BATCHES[[99, 199, 299], 0]]
    assert (result.status, result.report.steps) == (Status.INTERRUPTED, 300)
    np.testing.assert_array_equal(result.params["w"], seen[-1].params["w"])
    assert result.aux["first"] == BATCHES[299, 0] and 0 < seen[-1].loss < 2


@pytest.mark.slow
@pytest.mark.one_in(2)
@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_an_interrupted_run_leaves_its_average_and_continues(error, whole, tmp_path):
    path = tmp_path / "fit.npz"
    with pytest.raises(error) as caught:
        fit(breaking(520, error), checkpoint=path)
    for so_far in (caught.value.result, mdjax.load(path)):
        assert (so_far.status, so_far.report.steps) == (Status.INTERRUPTED, 520)
        assert_is_the_average(so_far.params, 364, 512)
    assert_ends_as(fit(checkpoint=path), whole)
    with pytest.raises(ValueError, match="loss_tol"):
        fit(checkpoint=path, loss_tol=0.1)


@pytest.mark.slow
def test_a_run_that_is_out_of_data_continues_on_new_data(whole, tmp_path):
    short = fit(list(BATCHES[:400]), checkpoint=tmp_path / "fit.npz")
    assert (short.status, short.report.steps) == (Status.OUT_OF_DATA, 400)
    assert "data ran out" in str(short)
    assert_is_the_average(short.params, 364, 400)
    assert_ends_as(fit(jnp.asarray(BATCHES[400:]), checkpoint=tmp_path / "fit.npz"), whole)


@pytest.mark.slow
def test_a_stored_checkpoint_of_format_1_opens_and_continues(whole, tmp_path):
    path = shutil.copy(ROOT / "tests" / "data" / "fit_v1.npz", tmp_path)
    stored = mdjax.load(path)
    assert (stored.status, stored.report.steps) == (Status.OUT_OF_DATA, 520)
    assert stored.aux["first"] == BATCHES[511, 0]
    assert_is_the_average(stored.params, 364, 512)
    assert_ends_as(fit(checkpoint=path), whole)


@pytest.mark.slow
def test_max_time_ends_a_run_between_two_batches(pretend):
    clock = [0.0]

    def slow_batches():
        for batch in BATCHES:
            clock[0] += 1
            yield batch

    pretend(now=lambda: clock[0])
    result = fit(slow_batches(), max_time=250)
    assert (result.status, result.report.steps) == (Status.OUT_OF_TIME, 250)


@pytest.mark.slow
def test_a_loss_of_a_batch_gets_a_new_key_at_each_step():
    def noisy(params, batch, key):
        noise = jax.random.normal(key)
        return loss(params, batch + noise)[0], noise

    result = fit(itertools.repeat(np.ones(3), 5), noisy)
    np.testing.assert_allclose(result.aux, jax.random.normal(jax.random.fold_in(KEY, 4)), 1e-5)


@pytest.mark.slow
def test_a_run_without_data_continues_from_its_checkpoint(tmp_path):
    def run(**settings):
        return fit(None, lambda p, key: loss(p, 1 + jax.random.normal(key, (3,)) / 3), **settings)

    first = run(max_steps=520, checkpoint=tmp_path / "fit.npz")
    assert first.status == Status.OUT_OF_STEPS
    assert_ends_as(run(checkpoint=tmp_path / "fit.npz"), run())


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"data": {"x": BATCHES}}, TypeError, "iterable of batches"),
        ({"data": []}, ValueError, "no batch"),
        ({"data": [("text", BATCHES[0])]}, TypeError, "only arrays"),
        ({"has_aux": False}, ValueError, "pass has_aux=True"),
        ({"loss": lambda p, batch: loss(p, batch)[0]}, ValueError, "must return a pair"),
        ({"callback": 3}, TypeError, "callback must be a function"),
        ({"callback_every": 0}, ValueError, "callback_every"),
        ({"max_time": -1}, ValueError, "max_time"),
    ],
)
def test_bad_jobs(change, error, message):
    with pytest.raises(error, match=message):
        fit(**change)


@pytest.mark.slow
def test_the_hosts_options_are_refused_under_a_trace():
    with pytest.raises(ValueError, match="data needs an eager call"):
        jax.jit(lambda: fit())()
