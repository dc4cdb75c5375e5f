"""Measure the coverage, cost and time of `mcmc.sample_model` on posteriordb, beside NumPyro.

    python -m experiments.accuracy.posteriors STUDY --data A_CHECKOUT_OF_POSTERIORDB

The data are from posteriordb (Magnusson, Bürkner, Vehtari and contributors), and the models follow
its Stan programs. `width` needs no data.
"""

import argparse
import functools
import json
import warnings
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import mdjax
from experiments.reporting import in_new_process, peak_megabytes, print_table, timed

NO_PRIOR = dist.ImproperUniform(dist.constraints.real, (), ())


def regression(columns, outcome, coefficient_prior, noise_prior):
    design = np.column_stack(columns)

    def model():
        with numpyro.plate("coefficients", design.shape[1]):
            beta = numpyro.sample("beta", coefficient_prior)
        noise = numpyro.sample("sigma", noise_prior)
        numpyro.sample("outcome", dist.Normal(design @ beta, noise), obs=outcome)

    return model


def kidiq(data):
    columns = np.ones_like(data["mom_iq"]), data["mom_iq"]
    return regression(columns, data["kid_score"], NO_PRIOR, dist.HalfCauchy(2.5))


def earnings(data):
    positive = dist.ImproperUniform(dist.constraints.positive, (), ())
    return regression(
        (np.ones_like(data["height"]), data["height"]), data["earn"], NO_PRIOR, positive
    )


def sblrc(data):
    return regression(data["X"].T, data["y"], dist.Normal(0, 10), dist.HalfNormal(10))


def arK(data):
    windows = np.lib.stride_tricks.sliding_window_view(data["y"], int(data["K"]) + 1)
    now, *past = windows.T[::-1]
    return regression((np.ones(len(now)), *past), now, dist.Normal(0, 10), dist.HalfCauchy(2.5))


def eight_schools(data):
    def model():
        mean = numpyro.sample("mu", dist.Normal(0, 5))
        spread = numpyro.sample("tau", dist.HalfCauchy(5))
        with numpyro.plate("schools", len(data["y"])):
            effect = mean + spread * numpyro.sample("z", dist.Normal())
            numpyro.deterministic("theta", effect)
            numpyro.sample("y", dist.Normal(effect, data["sigma"]), obs=data["y"])

    return model


def low_dim_gauss_mix(data):
    def model():
        ordered = dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,))
        centres = numpyro.sample("mu", ordered)
        numpyro.factor("prior of mu", dist.Normal(0, 2).log_prob(centres).sum())
        widths = numpyro.sample("sigma", dist.HalfNormal(np.full(2, 2.0)))
        weight = numpyro.sample("theta", dist.Beta(5, 5))
        first, second = (dist.Normal(centres[i], widths[i]).log_prob(data["y"]) for i in (0, 1))
        numpyro.factor("y", jnp.logaddexp(first + jnp.log(weight), second + jnp.log1p(-weight)))

    return model


MODELS = kidiq, earnings, sblrc, arK, eight_schools, low_dim_gauss_mix


def load(make, folder):
    name = f"{make.__name__}.json"
    path = next(iter(sorted(Path(folder).rglob(f"{name}*"), key=lambda x: "info" in x.name)), None)
    if path is None:
        raise SystemExit(f"Found no {name} or {name}.zip under {folder}.")
    text = zipfile.ZipFile(path).read(name) if path.suffix == ".zip" else path.read_bytes()
    return make({key: np.asarray(value) for key, value in json.loads(text).items()})


def usual_run(model, seed, draws=1000, **options):
    """Return the draws of 4 chains with 1,000 warm-up steps each, and all their gradients."""
    mcmc = MCMC(
        NUTS(model, **options), num_warmup=1000, num_samples=draws, num_chains=4, progress_bar=False
    )
    mcmc.warmup(jax.random.key(seed), collect_warmup=True, extra_fields=["num_steps"])
    gradients = mcmc.get_extra_fields()["num_steps"].sum()
    mcmc.run(mcmc.post_warmup_state.rng_key, extra_fields=["num_steps"])
    return mcmc.get_samples(), int(gradients + mcmc.get_extra_fields()["num_steps"].sum())


def flat(tree, axes=0):
    leaves = [np.asarray(x, float) for x in jax.tree.leaves(tree)]
    return np.concatenate([x.reshape(*x.shape[:axes], -1) for x in leaves], -1)


def coverage(folder, seeds):
    """Print each posterior's coverage, taking 200,000 draws of NumPyro alone as the truth."""
    rows = []
    for make in MODELS:
        model = load(make, folder)
        careful = {"dense_mass": True, "regularize_mass_matrix": False, "target_accept_prob": 0.9}
        truth = flat(usual_run(model, 0, 50_000, **careful)[0], 1)
        ends, std = np.quantile(truth, [0.05, 0.95], 0), truth.std(0)
        runs = []
        for seed in range(seeds):
            r = mdjax.mcmc.sample_model(model, jax.random.key(seed), throw=False)
            errors = (flat(r.mean) - truth.mean(0)) / 0.1, *(flat(r.interval, 1) - ends) / 0.2
            is_right = (np.abs(errors) <= std).all()
            runs.append((r.ok and is_right, not r.ok, any(r.diagnostics), r.n_gradients))
        right, failed, flagged, gradients = np.transpose(runs)
        usual = np.mean([usual_run(model, seed)[1] for seed in (1, 2)])
        counts = f"{right.mean():.3f}", failed.sum(), flagged.sum()
        ratios = f"{gradients.mean() / usual:.2f}", f"{gradients.max() / usual:.2f}"
        rows.append((make.__name__, *counts, f"{gradients.mean():,.0f}", f"{usual:,.0f}", *ratios))
    names = "right", "failed", "flagged", "gradients", "usual", "ratio", "worst"
    print_table(("posterior", *names), rows)


def tight(folder, seeds):
    """Print the draws at a tight tolerance, beside those of an oracle that knows the variances.

    The oracle's variances come from the batches of a longer run with the same kernel.
    """
    from scipy import optimize, stats

    rows = []
    for make in MODELS:
        run = functools.partial(mdjax.mcmc.sample_model, load(make, folder), jax.random.key(0))
        result = run(std_tol=0.01)
        draws = flat(run(std_tol=0.004, resume=result).draws, 2)
        batches = draws[:, : draws.shape[1] // 250 * 250].reshape(1000, -1, draws.shape[2])
        estimates = batches.mean(1), *np.quantile(batches, [0.05, 0.95], 1) / 2
        errors = np.std(estimates, 1) * np.sqrt(batches.shape[1]) / (0.01 * draws.std((0, 1)))
        oracle = optimize.brentq(
            lambda n, errors=errors: 2 * stats.norm.sf(np.sqrt(n) / errors).sum() - 0.05, 1e3, 1e8
        )
        counts = f"{result.n_samples:,}", f"{oracle:,.0f}"
        rows.append((make.__name__, *counts, f"{result.n_samples / oracle:.2f}"))
    print_table(("posterior", "draws", "oracle", "ratio"), rows)


def first_answer(make, folder, method):
    warnings.simplefilter("ignore")
    if method == "parallel":
        numpyro.set_host_device_count(4)
    model, key = load(make, folder), jax.random.key(0)
    if method == "mdjax":
        return timed(mdjax.mcmc.sample_model, model, key)[0]
    sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    mcmc = MCMC(NUTS(model), **sizes, chain_method=method, progress_bar=False)
    return timed(lambda: (mcmc.run(key), jax.block_until_ready(mcmc.get_samples())))[0]


def time(folder, seeds):
    """Seconds to the first answer, each in a new process."""
    methods = "mdjax", "parallel", "sequential"
    rows = [
        (make.__name__, *(f"{in_new_process(first_answer, make, folder, x):.1f}" for x in methods))
        for make in MODELS
    ]
    print_table(("posterior", *methods), rows)


def wide_run(interval):
    scales = np.geomspace(0.01, 100, 1000)

    def run():
        return mdjax.mcmc.sample_density(
            lambda x: -jnp.sum((x / scales) ** 2) / 2,
            0 * scales,
            jax.random.key(0),
            interval=interval,
        )

    (first, result), (warm, _) = timed(run), timed(run)
    return (
        interval,
        f"{result.n_samples:,}",
        f"{first:.1f}",
        f"{warm:.1f}",
        f"{peak_megabytes():.0f}",
    )


def width(folder, seeds):
    """Print the time and memory for 1,000 normal parameters, with and without intervals."""
    rows = [in_new_process(wide_run, interval) for interval in (None, 0.9)]
    print_table(("interval", "draws", "first seconds", "warm seconds", "MB"), rows)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (coverage, tight, time, width)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--data", default=".", help="a folder that holds posteriordb's data")
    parser.add_argument("--seeds", type=int, default=300)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    studies[options.study](options.data, options.seeds)
