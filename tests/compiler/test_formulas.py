"""The vector forms of elementary functions, against float64 and against JAX's own."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr

import mdjax
from experiments.compiler import accuracy, fitting
from mdjax._compiler.builder import trace
from mdjax._compiler.formulas import angles, logarithms
from mdjax._compiler.passes.elementary import FORMULAS, vectorise_functions
from tests.support import KEY

pytestmark = pytest.mark.brief

ULP = dict.fromkeys(FORMULAS, 3) | {"cbrt": 1, "erf_inv": 6, "pow": 5, "tan": 5}  # as the docs say
SIZES = [0, 1e-37, 1e-10, 0.5, 1 - 2**-24, 1, 1 + 2**-23, 2, 3, 2**24 - 1, 1e38, np.inf, np.nan]
SPECIAL = np.float32([*SIZES, *np.negative(SIZES)])


def rewritten(function, *operands):
    program, parameters = trace(lambda *x: [function(*x)], *operands)
    return jax.jit(lambda *x: vectorise_functions(program)(parameters, *x)[0])


def hardest_angles():
    """In each binade, numbers near a multiple of π/2, from the continued fraction of its ulp."""
    pi = Fraction(31415926535897932384626433832795028841971693993751058209749445923, 10**64)
    for power in range(-23, 104):
        for limit in (2**22, 2**23, 2**24 - 1):
            whole = (Fraction(2) ** (power + 1) / pi).limit_denominator(limit).denominator
            yield whole * 2.0**power


@pytest.mark.parametrize("name", FORMULAS)
def test_a_formula_is_within_its_stated_error(name):
    rng, n = np.random.default_rng(0), 2**18
    if name in accuracy.OF_TWO:
        pairs = zip(accuracy.pairs(name, rng, n), np.meshgrid(SPECIAL, SPECIAL), strict=True)
        operands = [np.append(drawn, special) for drawn, special in pairs]
    else:
        anything = rng.integers(2**32, size=n, dtype="u4").view("f4")
        near_one = 1 - np.arange(1000) * 2.0**-24
        others = [*rng.uniform(-1, 1, n), *near_one, *-near_one, *hardest_angles(), *SPECIAL]
        operands = [np.append(anything, np.float32(others))]
    errors = accuracy.errors(name, jax.jit(FORMULAS[name])(*operands), *operands)
    assert errors.max() <= ULP[name]


def test_the_measure_of_error_sees_each_kind_of_fault():
    x = np.float32([1, -0.0, np.inf, 1])
    wrong = np.float32([np.sin(1.0) + 2**-21, 0.0, 0.0, np.nan])
    np.testing.assert_allclose(accuracy.errors("sin", wrong, x), [8, *[np.inf] * 3], atol=0.5)


@pytest.mark.parametrize("name", FORMULAS)
def test_special_values_and_gradients_are_those_of_jax(name):
    count, function = 1 + (name in accuracy.OF_TWO), getattr(lax, name)
    operands = [x.ravel() for x in np.meshgrid(*[SPECIAL] * count)]

    def with_gradients(*x):
        gradients = jax.vmap(jax.grad(function, range(count)))(*x)
        return jnp.stack([function(*x), *gradients])

    ours = rewritten(with_gradients, *operands)(*operands)
    theirs = jax.jit(with_gradients)(*operands)
    np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-36)
    is_zero = np.asarray(theirs[0] == 0)
    np.testing.assert_array_equal(np.signbit(ours[0])[is_zero], np.signbit(theirs[0])[is_zero])


def test_a_whole_power_or_root_is_exact():
    """A model may round one down, or compare it."""
    base, exponent = (x.ravel() for x in np.meshgrid(np.arange(1.0, 4097), np.arange(25.0)))
    base, exponent = (x[base**exponent <= 2**24] for x in (base, exponent))
    power = jax.jit(logarithms.power)
    np.testing.assert_array_equal(power(*np.float32([-base, exponent])), (-base) ** exponent)
    roots = np.arange(1, 4097, dtype="f4")
    np.testing.assert_array_equal(power(roots**2, np.full_like(roots, 0.5)), roots)
    np.testing.assert_array_equal(jax.jit(logarithms.cbrt)(roots[:256] ** 3), roots[:256])


def test_an_argument_is_rounded_before_a_formula_sees_it():
    u = np.full(64, 1e-30, "f4")
    assert (
        rewritten(lambda u: jax.jit(lambda u: lax.erf_inv(2 * u - 1))(u), u)(u) == -np.inf
    ).all()


@pytest.mark.parametrize("name", FORMULAS)
def test_a_formula_keeps_to_float32_under_x64(name):
    with jax.enable_x64():
        program = jax.make_jaxpr(FORMULAS[name])(*[SPECIAL] * (1 + (name in accuracy.OF_TWO)))
    assert "f64[26]" not in str(program) and program.out_avals[0].dtype == np.float32


def test_no_sine_or_cosine_passes_one():
    x = np.float32(np.arange(8)[:, None] * np.pi / 2 + np.linspace(-1e-3, 1e-3, 10001))
    assert abs(jax.jit(angles.sin)(x)).max() == abs(jax.jit(angles.cos)(x)).max() == 1


@pytest.mark.parametrize("name", ["pow", "tan"])
def test_only_float32_vectors_on_a_cpu_are_rewritten(name):
    def keeps_it(x, platform="cpu"):
        function = rewritten(lambda x: lax.pow(x, x) if name == "pow" else lax.tan(x), x)
        text = jax.export.export(function, platforms=[platform])(x).mlir_module()
        return f"hlo.{name}" in text

    x = np.ones(64, "f4")
    assert not keeps_it(x)
    assert keeps_it(x, "cuda") and keeps_it(x[0]) and keeps_it(x.astype("f2"))
    with jax.enable_x64():
        assert keeps_it(x.astype("f8"))


def test_a_model_of_powers_and_angles_meets_its_closed_forms():
    def sample(key):
        u, z = jr.uniform(key), jr.normal(jr.fold_in(key, 1))
        return jnp.stack([u**0.37, jnp.cos(z), jnp.tan(u), jnp.arctan2(u, 1.0), jnp.cbrt(u)])

    means = [1 / 1.37, np.exp(-0.5), -np.log(np.cos(1)), np.pi / 4 - np.log(2) / 2, 0.75]
    result = mdjax.estimate(mdjax.iid(sample), mdjax.rules.planned(), KEY, eps=2e-3)
    assert (abs(result.mean - np.array(means)) < 4 * result.std / np.sqrt(result.n_final)).all()


@pytest.mark.slow
def test_the_polynomials_are_those_that_the_fit_gives():
    np.testing.assert_allclose(fitting.odd(np.sin, 1, 3)[0][0], angles._SIN, rtol=1e-4)
