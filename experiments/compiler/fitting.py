"""Fit the polynomials of `mdjax/_compiler/formulas`, and print them, lowest power first.

python -m experiments.compiler.fitting
"""

import numpy as np
from numpy.polynomial.polynomial import polyval, polyvander
from scipy.special import erfinv

POINTS, ROUNDS = 4000, 200


def fit(function, low, high, degree, weight, denominator=0):
    """Fit the polynomial or ratio with the minimax weighted error, by Lawson's reweighting."""
    x = low + (high - low) * (1 - np.cos(np.pi * (np.arange(POINTS) + 0.5) / POINTS)) / 2
    y, emphasis, below = function(x), np.ones(POINTS), np.ones(POINTS)
    columns = np.hstack([polyvander(x, degree), -y[:, None] * polyvander(x, denominator)[:, 1:]])
    for _ in range(ROUNDS):
        scale = np.sqrt(emphasis) * weight(x) / below
        rows = columns * scale[:, None]
        norms = np.linalg.norm(rows, axis=0)
        solution = np.linalg.lstsq(rows / norms, y * scale)[0] / norms
        top, bottom = solution[: degree + 1], np.r_[1, solution[degree + 1 :]]
        below = polyval(x, bottom)
        error = np.abs(polyval(x, top) / below - y) * weight(x)
        emphasis *= error / error.max() + 1e-3
        emphasis /= emphasis.mean()
    return [top, bottom][: 1 + bool(denominator)], error.max()


def odd(function, reach, degree):
    """Fit the polynomial P in function(x) = x + x³ P(x²)."""
    return fit(lambda q: (function(q**0.5) / q**0.5 - 1) / q, 1e-6, reach**2, degree, abs)


def erf_inv_over_x(w):
    x = np.sqrt(-np.expm1(-w))
    return erfinv(x) / x


def exp2_past_its_tangent(x):
    return (np.expm1(x * np.log(2)) - x * np.log(2)) / x**2


def main():
    fits = {
        "_ATANH": odd(np.arctanh, 3 - 8**0.5, 2),
        "_FINE_ATANH": odd(np.arctanh, 3 - 8**0.5, 3),
        "_ERF_INV": fit(erf_inv_over_x, 1e-9, 16, 5, lambda w: 1 / erf_inv_over_x(w), 5),
        "_EXP2": fit(exp2_past_its_tangent, -0.501, 0.501, 4, lambda x: x * x * 2**-x),
        "_SIN": odd(np.sin, 1, 3),
        "_COS": fit(lambda q: (np.cos(q**0.5) - 1) / q, 1e-6, 1, 3, abs),
        "_ATAN": odd(np.arctan, 1, 7),
    }
    for name, (parts, error) in fits.items():
        numbers = ", ".join(f"({', '.join(str(np.float32(c)) for c in part)})" for part in parts)
        print(f"{name} = {numbers}  # within {error:.1e}")


if __name__ == "__main__":
    main()
