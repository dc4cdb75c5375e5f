"""Integrals over the unit cube with known values. Each takes points on the last axis."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats


class Integral(NamedTuple):
    f: Callable  # The integrand, which takes NumPy or JAX arrays.
    dim: int
    truth: float


def _library(u):
    return (jnp, jax.scipy.special.ndtri) if isinstance(u, jax.Array) else (np, special.ndtri)


def keister(dim=3):
    def f(u):
        xp, ndtri = _library(u)
        return math.pi ** (dim / 2) * xp.cos(xp.sqrt((ndtri(u) ** 2).sum(-1) / 2))

    return Integral(
        f, dim, math.pi ** (dim / 2) * stats.chi(dim).expect(lambda r: np.cos(r / 2**0.5))
    )


def oscillatory(dim=5):
    rates = np.linspace(0.3, 1.5, dim)
    truth = np.prod((np.exp(1j * rates) - 1) / (1j * rates)).real
    return Integral(lambda u: _library(u)[0].cos((u * rates).sum(-1)), dim, truth)


def corner_peak(dim=4, rate=2.0):
    """Return Genz's corner peak, scaled to integrate to 1."""
    scale = math.prod(1 + k * rate for k in range(1, dim + 1))
    return Integral(lambda u: scale * (1 + rate * u.sum(-1)) ** -(dim + 1), dim, 1.0)


def kinked(dim=4):
    truth = ((2 - math.exp(-0.6) - math.exp(-1.4)) / 2) ** dim
    return Integral(lambda u: _library(u)[0].exp(-2 * abs(u - 0.3).sum(-1)), dim, truth)


def disc():
    return Integral(lambda u: 1.0 * ((u**2).sum(-1) < 1), 2, math.pi / 4)


def asian_call(dates=16, volatility=0.2):
    """Return an at-the-money geometric Asian call, with paths built from principal components.

    With one date it is a European call.
    """
    times = np.arange(1, dates + 1) / dates
    covariance = np.minimum.outer(times, times)
    variances, modes = np.linalg.eigh(covariance)
    loadings = (modes * np.sqrt(variances))[:, ::-1]
    drift, spread = -(volatility**2) * times.mean() / 2, volatility * covariance.mean() ** 0.5

    def f(u):
        xp, ndtri = _library(u)
        path = ndtri(u) @ loadings.T
        return 100 * xp.maximum(xp.exp(drift + volatility * path.mean(-1)) - 1, 0)

    truth, _ = integrate.quad(
        lambda z: 100 * math.expm1(drift + spread * z) * stats.norm.pdf(z), -drift / spread, 12
    )
    return Integral(f, dates, truth)


def gaussian_peak(dim, sharpness=100):
    """Lepage's example, with a standard deviation of 0.07."""
    scale = (sharpness / math.pi) ** (dim / 2)
    truth = math.erf(sharpness**0.5 / 2) ** dim
    return Integral(
        lambda u: scale * _library(u)[0].exp(-sharpness * ((u - 0.5) ** 2).sum(-1)), dim, truth
    )
