"""The greatest error of each of the compiler's formulas, in ulp of SciPy's or NumPy's float64.

    python -m experiments.compiler.accuracy [name ...]

Those of one argument get all 2³² inputs, in a minute or two each. The others get 2²⁷ pairs.
"""

import sys

import jax
import numpy as np
from scipy.special import erfinv

from mdjax._compiler.passes.elementary import FORMULAS

OF_TWO = ("atan2", "pow")
TINY, LARGEST = np.finfo("f4").tiny, np.finfo("f4").max
BLOCK = 2**16


def erf_inv(x):
    """Wrap SciPy's `erfinv`, which drops the sign of a zero and is slow outside [-1, 1]."""
    return np.copysign(erfinv(x, out=np.full_like(x, np.nan), where=abs(x) <= 1), x)


REFERENCES = {name: getattr(np, name, erf_inv) for name in FORMULAS}


def flushed(x):
    """Return `x` as float64, with subnormal numbers flushed to zero."""
    return (x * (abs(x) >= TINY)).astype("f8")


def ulp(x):
    """Return the unit in the last place of a float32 as large as `x`."""
    return (x.view("u8") & np.uint64(0x7FF << 52)).view("f8") * 2.0**-23


@np.errstate(all="ignore")
def errors(name, ours, *operands):
    """Return the errors in ulp. A wrong sign, NaN or infinity counts as an infinite error."""
    ours, exact = flushed(np.asarray(ours)), REFERENCES[name](*map(flushed, operands))
    size = abs(exact)
    if size.min() > 2 * TINY and size.max() < LARGEST / 2 and np.isfinite(ours).all():
        return abs(ours - exact) / ulp(size)  # Most blocks of inputs take this fast path.
    if np.isnan(exact).all():
        return np.where(np.isnan(ours), 0, np.inf)
    limit = float(LARGEST) + 2.0**104  # Infinity stands one ulp past the largest number.
    error = abs(np.clip(ours, -limit, limit) - np.clip(exact, -limit, limit))
    # A result that is within the error of the least normal number may be flushed.
    error = np.where(ours == 0, np.maximum(size - TINY, 0), error)
    error /= ulp(np.clip(size, TINY, LARGEST))
    is_sound = (np.signbit(ours) == np.signbit(exact)) & ~np.isnan(error)
    return np.where(is_sound, error, np.where(np.isnan(ours) & np.isnan(exact), 0, np.inf))


@np.errstate(all="ignore")
def pairs(name, rng, n):
    """Return operand pairs: a quarter random bits, a quarter ordinary, and half hard cases."""
    x, y = rng.integers(2**32, size=(2, n), dtype="u4").view("f4")
    kind, (a, b) = np.arange(n) % 4, rng.standard_normal((2, n))
    x, y = np.where(kind == 1, 3 * a, x), np.where(kind == 1, np.round(6 * b) / 2, y)
    x = np.where(kind == 2, 1 + a * 2.0 ** -rng.integers(1, 20, n), x).astype("f4")
    wide = rng.uniform(-130, 130, n) / np.log2(abs(x)) if name == "pow" else x * b
    return x, np.where(kind >= 2, wide, y).astype("f4")


def blocks(name):
    if name in OF_TWO:
        rng = np.random.default_rng(0)
        return (pairs(name, rng, BLOCK) for _ in range(2**27 // BLOCK))
    places = np.arange(BLOCK, dtype="u4")
    return ([(places + np.uint32(first)).view("f4")] for first in range(0, 2**32, BLOCK))


def main():
    for name in sys.argv[1:] or FORMULAS:
        formula, worst = jax.jit(FORMULAS[name]), (0.0, [])
        for operands in blocks(name):
            error = errors(name, formula(*operands), *operands)
            worst = max(worst, (error.max(), [float(x[error.argmax()]) for x in operands]))
        print(f"{name}: {worst[0]:.2f} ulp, at {worst[1]}", flush=True)


if __name__ == "__main__":
    main()
