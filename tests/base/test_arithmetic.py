"""Counters and moments against Python's integers and NumPy's float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from scipy import stats

from mdjax._base import binary, reductions
from mdjax._base.count import Count
from mdjax._base.moments import Moments, merge
from mdjax._base.power_sums import PowerSums, Scaling, to_moments
from mdjax._results.counts import TracedCount

near_a_word = st.builds(lambda k, d: k * 2**32 + d, st.integers(1, 2**20), st.integers(-3, 3))
counts = st.integers(0, 2**62) | near_a_word | st.integers(0, 10)


def count(value):
    return jax.tree.map(jnp.asarray, Count.of(value))


@given(counts, counts)
def test_counts_add_subtract_and_compare_exactly(a, b):
    low, high = sorted([a // 2, b // 2])
    assert (count(low) + count(high)).to_numpy() == low + high
    assert (count(high) - count(low)).to_numpy() == high - low
    assert bool(count(a) < count(b)) == (a < b)
    assert bool(count(a).equals(count(b))) == (a == b)
    assert count(a).capped(2**21) == min(a, 2**21)


@given(st.lists(st.tuples(counts, st.booleans()), min_size=4, max_size=4))
def test_smallest_count(entries):
    values, chosen = map(np.array, zip(*entries, (2**62, True), strict=True))
    assert count(values).smallest(chosen).to_numpy() == values[chosen].min()


@given(st.floats(0, 2**80, width=32, allow_subnormal=False) | st.just(np.nan))
def test_ceiling_is_exact_and_saturates(value):
    expected = int(np.ceil(value)) if value < 2**62 else 2**62
    assert Count.ceil(jnp.float32(value)).to_numpy() == expected


@given(st.integers(0, 2**64 - 1), st.integers(1, 2**24))
def test_remainder_is_exact(count, divisor):
    assert Count.of(count).remainder(divisor) == count % divisor


@given(st.floats(2**-100, 2**100, width=32), st.integers(1, 12))
def test_binary_rounding_agrees_with_frexp(value, digits):
    fraction, exponent = np.frexp(value)
    expected = np.ldexp(np.ceil(fraction * 2**digits), exponent - digits)
    assert binary.round_up(np.float32([value]), digits) == expected
    assert jax.jit(binary.round_up)(np.float32(value)) == binary.round_up(np.array([value]))
    assert binary.floor_log2(np.float32([value])) == exponent - 1


def test_a_count_leaves_jit_exact_and_acts_as_a_number_inside():
    big = 2**40 + 1
    returned, halved = jax.jit(lambda c: (TracedCount(c), TracedCount(c) / 2))(Count.of([big, 4]))
    assert int(returned[0]) == big
    assert returned.sum() == big + 4
    assert list(returned == big) == [True, False]
    assert halved[1] == 2


@pytest.mark.parametrize("reduce", [reductions.together, reductions.stacked])
def test_both_ways_to_reduce_agree_with_numpy(reduce):
    x = np.random.default_rng(0).standard_normal((3, 2, 5, 4, 7), "f4")
    totals = reduce(list(x), ["min", "sum", "max"], (1, 3))
    expected = [f(part, (1, 3)) for f, part in zip((np.min, np.sum, np.max), x, strict=True)]
    np.testing.assert_allclose(totals, expected, atol=1e-5)


@jax.jit
def moments_of(draws, live):
    """Compute moments as the sampler does: sum powers, and retry until the scaling suits."""

    def attempt(carry):
        sums = PowerSums.of(draws[:, None], live[:, None], *carry[1][:2]).total((0,))
        return to_moments(sums, live.sum(dtype=float), carry[1], jnp.stack(sums[:2]))

    first = attempt((None, Scaling.initial(1)))
    return lax.while_loop(lambda carry: carry[1].retries > 0, attempt, first)[0]


@given(
    seed=st.integers(0, 2**32),
    law=st.sampled_from(["standard_normal", "standard_exponential", "standard_cauchy"]),
    exponent=st.integers(-28, 28),
    offset=st.sampled_from([0, 1, -100, 1e4]),
    cuts=st.lists(st.integers(0, 300), max_size=5),
)
def test_moments_match_numpy_however_the_draws_are_split(seed, law, exponent, offset, cuts):
    draws = ((getattr(np.random.default_rng(seed), law)(300) + offset) * 10.0**exponent).astype(
        "f4"
    )
    merged = Moments.empty(1)
    for start, stop in zip([0, *sorted(cuts)], [*sorted(cuts), 300], strict=True):
        live = (start <= np.arange(300)) & (np.arange(300) < stop)
        part = moments_of(np.where(live, draws, np.nan), live) if live.any() else Moments.empty(1)
        merged = jax.jit(merge)(merged, part)

    exact = draws.astype(float)
    standard = (exact - exact.mean()) / exact.std()
    assert merged.n[0] == 300
    assert (merged.low[0], merged.high[0]) == (draws.min(), draws.max())
    assert float(merged.mean[0]) == pytest.approx(exact.mean(), rel=2e-7, abs=1e-5 * exact.std())
    assert float(merged.std[0]) / exact.std(ddof=1) == pytest.approx(1, rel=1e-4)
    assert merged.skewness[0] == pytest.approx(stats.skew(standard), rel=1e-3, abs=1e-3)
    assert merged.kurtosis[0] == pytest.approx(stats.kurtosis(standard, fisher=False), rel=1e-3)


def test_merging_does_not_stall_in_float32():
    """Each small merge moves the count and the mean by less than their spacing."""
    live = np.ones(2, bool)
    start = moments_of(np.float32([9_999, 10_001]), live)
    start = Moments(start.table.at[0].set(2.0**26))
    small, times = moments_of(np.float32([10_003, 10_005]), live), 2**20
    merged = lax.fori_loop(0, times, lambda _, total: merge(total, small), start)
    share = 2 * times / (2**26 + 2 * times)
    assert merged.n[0] == 2**26 + 2 * times
    assert merged.mean[0] == pytest.approx(10_000 + 4 * share, abs=1e-3)
    assert merged.std[0] ** 2 == pytest.approx(1 + 16 * share * (1 - share), rel=1e-4)
