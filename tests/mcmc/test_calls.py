"""`sample_model` and `sample_density`, on posteriors with known answers."""

import itertools
import sys

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import mdjax
from mdjax import Status
from mdjax.mcmc import sample_density, sample_model
from tests.support import KEY, ROOT, assert_rarely, quietly

slow = pytest.mark.slow


def normal(mean=(1.0, -2.0), std=(1.0, 3.0), correlation=0.0, gap=0.0, weight=0.0, **options):
    """Sample a bivariate normal. Its first axis may have a mode `gap` away, of log `weight`."""
    numbers = [np.array(x, np.float32) for x in (mean, std, correlation, gap, weight)]

    def log_density(x):
        mean, std, correlation, gap, weight = numbers
        a, b = (x - mean) / std
        first = jnp.logaddexp(-(a**2) / 2, weight - (a - gap) ** 2 / 2)
        return first - (b - correlation * a) ** 2 / (2 - 2 * correlation**2)

    return sample_density(log_density, jnp.zeros(2), options.pop("key", KEY), **options)


def is_wrong(mean, interval, law, tolerance=0.1):
    ends = np.array([law.ppf(0.05), law.ppf(0.95)])
    errors = np.array([mean - law.mean(), *(interval - ends) / 2]) / law.std()
    return (np.abs(errors) > tolerance).any()


def conjugate(counts, *, votes):
    rate = numpyro.sample("rate", dist.Gamma(2, 1))
    shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
    numpyro.deterministic("total", shares.sum())
    numpyro.deterministic("seven", 7.0)
    numpyro.deterministic("twice", 2 * rate)
    numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    numpyro.factor("votes", jnp.sum(votes * jnp.log(shares)))


DATA = {"args": (np.array([300, 320]),), "kwargs": {"votes": np.array([5.0, 10, 50])}}


def test_a_models_sites_come_back_under_their_names():
    result = sample_model(conjugate, KEY, **DATA, delta=1e-4)
    assert result.ok and not any(result.diagnostics)
    votes = DATA["kwargs"]["votes"] + 1
    laws = {"rate": stats.gamma(622, scale=1 / 3), "twice": stats.gamma(622, scale=2 / 3)}
    for name, law in (laws | {"shares": stats.beta(votes, votes.sum() - votes)}).items():
        assert not is_wrong(result.mean[name], result.interval[name], law)
        np.testing.assert_allclose(result.std[name], law.std(), rtol=0.1)
        assert np.all(result.half_width[name] <= 0.1 * result.std[name])
    assert result.mean["seven"] == 7 and result.half_width["total"] == 0
    assert result.n_samples < 8000  # A constant site is not waited for.

    rows = [line.split() for line in repr(result).splitlines()]
    assert rows[1] == "mean error std 5% 95% ess r_hat".split()
    assert ["seven", "7", "constant"] in rows and "shares[2]" in result.to_table()["name"]
    converted = result.to_arviz()
    np.testing.assert_array_equal(converted.posterior["shares"], result.draws["shares"])
    assert converted.sample_stats["diverging"].shape == result.draws["rate"].shape
    assert arviz.rhat(converted, var_names=["shares"])["shares"].max() <= 1.01


@slow
def test_a_badly_scaled_posterior_meets_its_tolerance_cheaply():
    law = stats.norm([3e5, -0.02], [1e4, 1e-4])
    runs = [normal(law.mean(), law.std(), 0.999, key=jax.random.key(i)) for i in range(60)]
    assert_rarely([is_wrong(run.mean, run.interval, law) for run in runs])
    # This is the cost of a usual NUTS run on a standard normal.
    assert max(run.n_gradients for run in runs) < 8000 * 7


def test_tolerances_of_each_kind():
    result = normal(eps=np.array([0.03, 1.0]), interval=None, keep_draws=100)
    assert 0.02 < result.half_width[0] <= 0.03 and result.interval is None
    assert result.draws.shape == (4, 25, 2)
    result = normal(rtol=0.05, interval=0.2, chains=1)
    assert (result.interval_half_width <= 0.1 * np.abs(result.interval)).all()


def test_a_run_continues_as_if_it_had_never_stopped(tmp_path, pretend):
    whole, path = normal(std_tol=0.05), tmp_path / "posterior.npz"
    early = normal(max_samples=530, throw=False, checkpoint=path)
    assert early.status is Status.MAX_SAMPLES and early.n_samples <= 530
    ticks = itertools.count()
    pretend(now=lambda: next(ticks), cores=1)
    in_warm_up = normal(max_time=5, throw=False)
    assert in_warm_up.status is Status.MAX_TIME and np.isnan(in_warm_up.mean).all()
    for start in ({"checkpoint": path}, {"resume": in_warm_up}, {"resume": normal()}):
        continued = normal(std_tol=0.05, **start)
        np.testing.assert_equal((continued.draws, continued.mean), (whole.draws, whole.mean))
        assert continued.n_gradients == whole.n_gradients
    assert repr(mdjax.load(path)) == repr(whole)
    for change, name in (({"mean": (0, 0)}, "model or data"), ({"key": jax.random.key(1)}, "key")):
        with pytest.raises(ValueError, match=f"made with another {name}"):
            normal(checkpoint=path, **change)


def test_ctrl_c_leaves_the_run_so_far(pretend):
    whole, ticks = normal(), itertools.count()

    def now():
        if next(ticks) == 6:
            raise KeyboardInterrupt
        return 0.0

    pretend(now=now)
    with pytest.raises(KeyboardInterrupt) as caught:
        normal()
    assert not caught.value.result.ok and caught.value.result.n_samples > 0
    np.testing.assert_equal(normal(resume=caught.value.result).draws, whole.draws)


def test_the_stored_sample_opens_and_continues():
    stored = mdjax.load(ROOT / "tests/data/posterior_v1.npz")
    assert stored.status is Status.MAX_SAMPLES and stored.n_samples == 1000
    stored._identity["versions"] = "older"
    continued = normal(resume=stored)
    assert continued.ok and not is_wrong(
        continued.mean, continued.interval, stats.norm([1, -2], [1, 3])
    )
    np.testing.assert_array_equal(continued.draws[:, : stored.draws.shape[1]], stored.draws)


def test_a_budget_that_is_too_small():
    with pytest.raises(mdjax.EstimationError, match=r"MAX_SAMPLES.*draws are needed") as caught:
        normal(std_tol=0.02, max_samples=3000)
    result = normal(std_tol=0.02, max_samples=3000, best_effort=True, resume=caught.value.result)
    assert not result.ok and (0.02 * result.std < result.half_width).all()
    assert (np.abs(result.mean - [1, -2]) < 2 * result.half_width).all()


@quietly
def test_chains_in_separate_modes_fail_unless_one_has_no_mass():
    modes = {"mean": (-1, 0), "std": (0.05, 1), "gap": 40, "chains": 16}
    with pytest.raises(mdjax.EstimationError, match=r"NOT_MIXED.*R-hat is .* for x\[0\]"):
        normal(**modes)
    assert normal(**modes, weight=-100).mean[0] == pytest.approx(-1, abs=0.01)


@quietly
def test_a_spread_that_float32_cannot_hold_fails_by_name():
    with pytest.raises(mdjax.EstimationError, match=r"UNRESOLVABLE.*x64"):
        normal(mean=(1e4, 0), std=(1e-3, 1))
    with jax.enable_x64(True):
        assert normal(mean=(1e4, 0), std=(1e-3, 1)).std[0] == pytest.approx(1e-3, rel=0.1)


@slow
def test_the_centred_eight_schools_are_never_silent():
    def centred():
        spread = numpyro.sample("tau", dist.HalfCauchy(5))
        mean = numpyro.sample("mu", dist.Normal(0, 5))
        effects = numpyro.sample("theta", dist.Normal(mean, spread).expand([8]))
        errors = np.array([15, 10, 16, 11, 9, 11, 10, 18])  # Rubin's data, of 1981
        numpyro.sample(
            "y", dist.Normal(effects, errors), obs=np.array([28, 8, -3, 7, -1, 1, 18, 12])
        )

    for seed in range(3):
        with pytest.warns(mdjax.DiagnosticWarning) as warned:
            result = sample_model(centred, jax.random.key(seed), max_samples=40_000, throw=False)
        assert result.diagnostics.divergent
        assert str(warned[0].message).startswith(f"{result.divergences:,} of")
        assert "target_accept" in str(warned[0].message)


@slow
def test_a_site_that_is_not_finite_is_named():
    def model():
        numpyro.deterministic("root", jnp.sqrt(numpyro.sample("x", dist.Normal())))

    with pytest.raises(mdjax.EstimationError, match="A draw of root was NaN"):
        sample_model(model, KEY)


def subsampled():
    with numpyro.plate("rows", 100, subsample_size=10):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: sample_model(lambda: numpyro.sample("n", dist.Poisson(3)), KEY),
            "'n' is discrete",
        ),
        (lambda: sample_model(lambda: None, KEY), "no latent site"),
        (lambda: sample_model(subsampled, KEY), "subsample"),
        (lambda: sample_model(conjugate, KEY, args=np.ones(2)), "args must be a tuple"),
        (lambda: sample_model(conjugate, KEY, statistic=abs), "takes no statistic"),
        (lambda: sample_density(lambda x: x, jnp.ones(2), KEY), "must return one number"),
        (lambda: sample_density(jnp.sum, np.array([np.nan]), KEY), "init must be finite"),
        (lambda: normal(mean=(np.nan, 0)), "NaN or infinite at 100 starting points"),
        (lambda: normal(std_tol=-1), "std_tol must be"),
        (lambda: normal(eps={"x": 1}), "eps must be a number, or have one for each"),
        (lambda: normal(interval=90), "interval must be"),
        (lambda: normal(max_samples=100), "to warm up"),
        (lambda: normal(resume=3), "resume must be"),
        (lambda: jax.jit(lambda key: normal(key=key))(KEY), "eager call"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(ImportError, match="pip install numpyro"):
        normal()
