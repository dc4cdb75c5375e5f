"""Run a few calls on the GPU and on the CPU, and compare their answers.

python -m experiments.gpu.check
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mdjax
from experiments.gpu import cases
from experiments.reporting import print_table
from mdjax import models, rules

# Both devices make the same draws, but rounding can change when a run stops. The two answers are
# then both valid, and may be this many half-widths apart.
HALF_WIDTHS = 2


def _fit(key):
    def loss(w, key):
        return jnp.sum((w - 3 - jax.random.normal(key, w.shape)) ** 2) / 2

    result = mdjax.optim.fit(loss, jnp.zeros(4), optax.sgd(0.1), key, eps=0.05)
    return result.ok, result.params, result.report.bound


def _answer(call):
    def run(key):
        result = call(key)
        return result.ok, result.value, result.half_width

    return run


_OPTION, _PLANNED = mdjax.iid(cases.asian_call), rules.planned()
_CHAIN = mdjax.Model(cases.metropolis, np.zeros(2, "f4"))
_OPTION_PRICE = _answer(cases.estimate(_OPTION, _PLANNED, eps=0.05))
CALLS = {
    "an option's price": _OPTION_PRICE,
    "the same, under jit": jax.jit(_OPTION_PRICE),
    "its 99% quantile": _answer(
        cases.estimate(_OPTION, _PLANNED, eps=0.5, statistic=mdjax.statistics.quantile(0.99))
    ),
    "a sweep of the paper's ARCH": _answer(
        cases.sweep(models.arch1(), rules.empirical(), 64, eps=0.02, delta=0.05)
    ),
    "MCMC": _answer(cases.estimate(_CHAIN, rules.steady_state(), eps=0.05)),
    "Sobol' points": _answer(cases.estimate(models.sobol(cases.peak, 8), rules.replicated())),
    "SGD": _fit,
}


def compare(calls, device, reference):
    """For each call, how far apart the devices' answers are, in half-widths. NaN if one failed."""

    def on(device, call):
        with jax.default_device(device):
            return jax.device_get(call(jax.random.key(0)))

    gaps = {}
    for name, call in calls.items():
        (ok, ours, width), (also_ok, theirs, _) = on(device, call), on(reference, call)
        gaps[name] = np.max(np.where(ok & also_ok, np.abs(ours - theirs) / width, np.nan))
    return gaps


def main():
    device = jax.devices()[0]
    if device.platform != "gpu":
        sys.exit(
            "JAX found no GPU. Check that nvidia-smi lists one, and that its driver suits the "
            "CUDA build: `make gpu CUDA=cuda13` installs the other."
        )
    gaps = compare(CALLS, device, jax.devices("cpu")[0])
    rows = [
        [name, f"{gap:.2g}", "yes" if gap <= HALF_WIDTHS else "NO"] for name, gap in gaps.items()
    ]
    print_table([device.device_kind, "from the CPU's answer, in half-widths", "agrees"], rows)
    if not all(gap <= HALF_WIDTHS for gap in gaps.values()):
        sys.exit("The GPU and the CPU disagree, so do not rely on this GPU's answers.")


if __name__ == "__main__":
    main()
