"""A user's own rule. `test_rule_contract` holds it to all that a built-in one must do."""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.scipy.special import ndtri
from scipy import stats

import mdjax
from mdjax import Status, rules
from mdjax._run.machine import VERSIONS
from tests.support import KEY, assert_same, gaussian_arch, keys_of, normal, quietly

pytestmark = pytest.mark.brief


def paper(memory, batch, delta, inflation=1.0):
    return -ndtri(delta / 2) * (batch.std + inflation / batch.t) / jnp.sqrt(batch.n)


def pool(sums, batch):
    squares = (batch.n - 1) * batch.std**2 + batch.n * batch.mean**2
    return {"sum": sums["sum"] + batch.n * batch.mean, "squares": sums["squares"] + squares}


def chow_robbins(sums, batch, delta):
    n = batch.drawn
    variance = (sums["squares"] - sums["sum"] ** 2 / n) / (n - 1)
    return jnp.where(n < 100, jnp.inf, -ndtri(delta / 2) * jnp.sqrt(variance / n))


POOLING = {"init": {"sum": 0, "squares": 0}, "update": pool, "final": "none"}


@quietly
def test_the_papers_rule_in_a_line_is_the_built_in_one():
    def sweep(rule):
        return mdjax.sweep(gaussian_arch(), rule, KEY, eps=[0.05, 0.01], delta=[0.1], n_seeds=3)

    ours, built_in = sweep(rules.custom(paper)), sweep(rules.empirical())
    assert_same(ours, built_in, rtol=1e-5)

    axes = mdjax.plot.complexity([ours, built_in])
    assert [ax.get_title() for ax in axes] == ["custom(paper)", "empirical()"]
    axes = mdjax.plot.reliability({"a": ours, "b": built_in[:2]}, truth=0.0)
    assert axes[0].images[0].norm is axes[1].images[0].norm and axes[1].get_title() == "b"
    with pytest.raises(ValueError, match="each of the 2 sweeps"):
        mdjax.plot.complexity([ours, built_in], ax=axes[0])
    plt.close("all")


def test_a_memory_for_each_component_and_no_final_batch():
    model = mdjax.iid(lambda key: jax.random.normal(key) * jnp.array([1, 3]))
    r = mdjax.estimate(model, rules.custom(chow_robbins, **POOLING), KEY, eps=0.05)
    draws, z = (
        np.float64(jax.vmap(jax.random.normal)(keys_of(KEY, 0, 10**5))),
        stats.norm.isf(0.0125),
    )
    n = next(t**5 for t in range(3, 11) if 3 * z * stats.sem(draws[: t**5]) <= 0.05)
    assert r.n_samples == r.n_final == n
    np.testing.assert_allclose(r.mean, draws[:n].mean() * np.array([1, 3]), atol=1e-6)
    np.testing.assert_allclose(r.half_width, z * stats.sem(draws[:n]) * np.array([1, 3]), 1e-4)


@pytest.mark.slow
@quietly
def test_it_may_close_over_a_traced_number_and_read_a_models_variance():
    def run(inflation):
        def width(memory, batch, delta):
            known = batch._replace(std=jnp.sqrt(batch.conditional_variance))
            return paper(memory, known, delta, inflation)

        return mdjax.estimate(mdjax.models.arch1(), rules.custom(width), KEY, eps=0.01, chains=4)

    both = jax.vmap(run)(jnp.array([0.0, 3.0]))
    rule = rules.conditional(inflation=lambda t: 3 / t)
    assert_same(both[1], mdjax.estimate(mdjax.models.arch1(), rule, KEY, eps=0.01, chains=4), 1e-4)
    assert both.tau[0] < both.tau[1]


@pytest.mark.slow
def test_told_draws_need_a_final_batch_that_does_not_rewind():
    with pytest.raises(ValueError, match='final="fresh"'):
        mdjax.AskTell(rules.custom(paper), eps=0.1)
    run, rng = mdjax.AskTell(rules.custom(paper, final="fresh"), eps=0.05), np.random.default_rng(0)
    while n := run.ask():
        run.tell(last := rng.normal(size=n))
    assert run.result().mean == pytest.approx(last.mean())


@pytest.mark.parametrize(
    ("width", "options", "message"),
    [
        (lambda m, b, d: jnp.stack([b.std, b.std]), {}, r"one real number; got float32\[2\]"),
        (lambda m, b, d: b.std < 0.1, {}, "one real number; got bool"),
        (lambda m, b, d: None, {}, "one real number; got None"),
        (lambda m, b, d: jnp.log(-b.std), {}, "gave nan"),
        (lambda m, b, d: ndtri(d / 2) * b.std, {}, r"gave -.*-ndtri"),
        (lambda m, b, d: d * b.std, {}, "grows with delta"),
        (lambda m, b, d: b.std if b.n > 9 else 1.0, {}, "Python control flow"),
        (lambda m, b, d: b.theoretical_variance, {}, "needs a model with theoretical_variance"),
        (paper, {"init": 0.0, "update": lambda m, b: (m, m)}, "update must return the memory"),
        (paper, {"final": "pooled"}, "final must be"),
        (0.1, {}, "half_width must be a function"),
    ],
)
def test_a_bad_rule_is_refused_before_any_draw(width, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mdjax.estimate(normal(), rules.custom(width, **options), KEY, eps=0.1)


@pytest.mark.parametrize("grows", [False, True])
def test_a_width_that_goes_wrong_only_on_the_real_draws_fails_the_run(grows):
    def width(memory, batch, delta):
        wrong = jnp.where(scale > 0, delta, jnp.nan)
        return jnp.where(batch.mean < 5, paper(memory, batch, delta), wrong)

    scale = np.float32(grows)
    with pytest.raises(mdjax.EstimationError, match=r"NaN or negative.*grew with delta") as caught:
        mdjax.estimate(normal(10.0), rules.custom(width), KEY, eps=0.1)
    assert (caught.value.result.status, caught.value.result.tau) == (Status.INVALID_WIDTH, 2)


@quietly
@pytest.mark.slow
@pytest.mark.parametrize("upgraded", [False, True])
def test_a_checkpoint_knows_one_rule_from_another(upgraded, tmp_path, pretend):
    def run(width, **options):
        rule = rules.custom(width, **options)
        return mdjax.estimate(normal(), rule, KEY, eps=0.05, checkpoint=tmp_path / "run")

    first = run(paper)
    if upgraded:
        pretend(versions=(("mdjax", "99"), *VERSIONS[1:]))
    for other in (functools.partial(paper, inflation=2.0), lambda *x: jnp.sqrt(paper(*x))):
        with pytest.raises(ValueError, match="another rule"):
            run(other)
    with pytest.raises(ValueError, match="another rule"):
        run(paper, final="fresh")
    assert_same(run(lambda *x: paper(*x)), first)
