"""Models and independent reference code that several test files share."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import mdjax
from mdjax._loop.keys import origins

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)
ALPHA = 1e-4  # The chance that one statistical assertion fails a correct implementation.
SIGMAS = stats.norm.isf(ALPHA / 2)

quietly = pytest.mark.filterwarnings("ignore::mdjax.DiagnosticWarning")


def further(*values):
    """Mark one case of a test so that only `make test-exhaustive` runs it."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def usual_and_further(cases, *usual):
    assert usual and set(usual) <= set(cases)
    return [case if case in usual else further(case) for case in cases]


def normal(mean=0.0, std=1.0):
    return mdjax.iid(lambda key: mean + std * jax.random.normal(key))


def gaussian_arch(alpha=0.03, beta=0.3):
    def step(key, x):
        x = jnp.sqrt(beta + alpha * x**2) * jax.random.normal(key)
        return x, x

    return mdjax.Model(step, init=0.0)


def keys_of(key, start, n, final=False):
    """The keys of draws start, ..., start + n - 1 of a stream, by NumPy's 64-bit arithmetic."""
    origin = origins(np.asarray(jax.random.key_data(key))[None])
    first = (int(origin.high[0]) << 32 | int(origin.low[0])) + int(start) + (2**63 if final else 0)
    numbers = np.uint64(first % 2**64) + np.arange(n, dtype=np.uint64)
    words = np.stack([numbers >> np.uint64(32), numbers], axis=-1).astype(np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def plain_scan(model, state, keys):
    """Draws (in float64) and the last state, by `lax.scan` with JAX's own keys."""
    state, draws = lax.scan(lambda state, key: model.step(key, state)[::-1], state, keys)
    return np.asarray(draws, float), state


def assert_covers(sweep, truth):
    """Assert that no (ε, δ) pair misses significantly more often than δ, by a binomial test."""
    n = len(sweep.ok)
    misses = np.rint((1 - sweep.coverage(truth)) * n)
    assert sweep.ok.all()
    assert stats.binom.sf(misses - 1, n, sweep.delta).min() > ALPHA / misses.size, misses


def assert_rarely(wrong, delta=0.05):
    """Assert that the share of `wrong` seeds, on the first axis, is not significantly over delta.

    With 1,000 seeds, a true rate of 5% almost always passes and 10% almost always fails.
    """
    misses = np.sum(wrong, axis=0)
    assert stats.binom.sf(misses - 1, len(wrong), delta).min() > ALPHA / misses.size, misses


def assert_follows(draws, law):
    """Assert that draws follow `law`, by Kolmogorov-Smirnov and a chi-square with far-tail bins."""
    tail = np.array([1e-5, 1e-4, 1e-3, 1e-2])
    edges = np.concatenate([[0], tail, np.linspace(0.05, 0.95, 19), 1 - tail[::-1], [1]])
    counts, _ = np.histogram(draws, law.ppf(edges))
    assert stats.chisquare(counts, np.diff(edges) * len(draws)).pvalue > ALPHA
    assert stats.kstest(draws[:100_000], law.cdf).pvalue > ALPHA


def z_score(estimates, truth):
    estimates = np.asarray(estimates, float).ravel()
    return (estimates.mean() - truth) / stats.sem(estimates)


def assert_same(a, b, rtol=0.0):
    """Assert that two results agree. `rtol` is relative to the half-width."""
    for name in ("status", "tau", "n_final", "n_samples"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name), err_msg=name)
    np.testing.assert_allclose(a.half_width, b.half_width, rtol=rtol)
    room = rtol * np.nanmax(np.asarray(b.half_width), initial=0)
    np.testing.assert_allclose(a.mean, b.mean, rtol=0, atol=room)


def assert_lowers_for_cuda(function):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(KEY).mlir_module()
    assert_stays_on_the_device(text)


def assert_stays_on_the_device(text):
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)


def start_python(code, *arguments, devices=1, **options):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=environment, **pipes | options)


def finish(process):
    try:
        output, errors = process.communicate(timeout=150)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def import_nnx_or_skip():
    # Flax's nnx imports private parts of JAX, so a new JAX can break it until Flax catches up.
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
