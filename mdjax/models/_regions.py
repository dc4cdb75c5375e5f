"""Find the separate regions in which a payoff is not zero, to give each its own shift.

A *scout* is an independent random search for one point with a non-zero payoff.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mdjax._base.moments import ratio

MOST_REGIONS = 8
_SCOUTS = 40  # This many scouts leave one of four equal regions unfound once in 25,000 runs.
_MOST_STEPS = 48
_STRIDE = 0.7  # The size of a scout's step up the score, in standard deviations.
_WIDER, _WIDEST = 1.25, 12.0
_BISECTIONS = 5
# The steps of one descent: so many for each dimension, up to a limit.
_DESCENT, _LONGEST_DESCENT = 32, 1024
_APART = 2.0  # Closer regions are merged, since two unit normals that close have a single mode.

Function = Callable[[jax.Array], Any]


def find_regions(
    hits: Function, score: Function | None, dim: int, key: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return a point near each region, and the number of regions found.

    The scouts search independently, so that none attracts the others to its own region. Two scouts
    count as being in one region if the payoff is also non-zero midway between them.
    """
    for_scouts, for_descents = jnp.split(jax.random.split(key, _SCOUTS + MOST_REGIONS), [_SCOUTS])
    points, found = lax.map(lambda key: _scout(hits, score, dim, key), for_scouts)

    def gather(search: tuple[Any, ...]) -> tuple[Any, ...]:
        centres, count, left = search
        leader = jnp.argmin(jnp.where(left, (points**2).sum(1), jnp.inf))
        near = lax.map(lambda point: hits((point + points[leader]) / 2), points)
        members = (left & near).at[leader].set(True)
        centre = ratio(
            jnp.where(members[:, None], points, 0).sum(0), members.sum(dtype=points.dtype)
        )
        return centres.at[count].set(centre), count + 1, left & ~members

    search = jnp.zeros((MOST_REGIONS, dim), points.dtype), jnp.int32(0), found
    centres, count, _ = lax.while_loop(lambda s: s[2].any() & (s[1] < MOST_REGIONS), gather, search)
    # Several regions take turns to refine their shifts, which is slow, so it pays to start each
    # from its likeliest point.
    wanted = (jnp.arange(MOST_REGIONS, dtype=np.int32) < count) & (count > 1)
    steps = jnp.where(wanted, np.int32(min(_DESCENT * dim, _LONGEST_DESCENT)), 0)
    likeliest = lax.map(lambda row: _descend(hits, *row), (centres, steps, for_descents))
    return _without_repeats(likeliest, count)


def _without_repeats(points: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Drop each point that is close to an earlier one, and return the rest and their number.

    The midpoint test can split a non-convex region into parts, but those descend to one place.
    """
    close = ((points[:, None] - points[None]) ** 2).sum(2) < _APART**2
    is_new = (jnp.arange(MOST_REGIONS, dtype=np.int32) < count) & ~jnp.tril(close, -1).any(1)
    return points[jnp.argsort(~is_new)], is_new.sum(dtype=np.int32)


def _descend(hits: Function, point: jax.Array, steps: jax.Array, key: jax.Array) -> jax.Array:
    """Move a point toward the likeliest point of its region, which is the nearest to 0.

    This is a random search, whose stride grows after a success and shrinks after a failure.
    """

    def step(walk: tuple[Any, ...]) -> tuple[Any, ...]:
        done, point, stride = walk
        tried = point + stride * jax.random.normal(jax.random.fold_in(key, done), point.shape)
        radius = jnp.maximum((point**2).sum() - point.size * stride**2 / 2, 0)
        tried *= jnp.sqrt(ratio(radius, (tried**2).sum()))
        inside = hits(tried)
        return done + 1, jnp.where(inside, tried, point), stride * jnp.where(inside, 1.2, 0.94)

    walk = jnp.int32(0), point, jnp.full((), point.size**-0.5, point.dtype)
    return lax.while_loop(lambda walk: walk[0] < steps, step, walk)[1]


def _scout(
    hits: Function, score: Function | None, dim: int, key: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Search for a point with a non-zero payoff, and return it and whether it was found.

    The scout climbs the score, or tries ever wider normal points if there is no score. It then
    moves back toward 0 by bisection, as far as the edge of the region.
    """

    def step(walk: tuple[Any, ...]) -> tuple[Any, ...]:
        steps, point, height, _ = walk
        noise = jax.random.normal(jax.random.fold_in(key, steps), (dim,))
        if score is None:
            point = noise * jnp.minimum(_WIDER ** steps.astype(noise.dtype), _WIDEST)
        else:
            tried = point + noise * jnp.where(steps == 0, 1, _STRIDE)
            reached = score(tried)
            point, height = jnp.where(reached > height, tried, point), jnp.fmax(reached, height)
        return steps + 1, point, height, hits(point)

    walk = jnp.int32(0), jnp.zeros(dim), jnp.full((), -jnp.inf, float), jnp.bool_(False)
    _, point, _, found = lax.while_loop(lambda w: ~w[3] & (w[0] < _MOST_STEPS), step, walk)

    def halve(scale: jax.Array, cut: jax.Array) -> tuple[jax.Array, None]:
        return jnp.where(hits(point * (scale - cut)), scale - cut, scale), None

    cuts = 0.5 ** jnp.arange(1, _BISECTIONS + 1, dtype=point.dtype)
    return point * lax.scan(halve, jnp.ones((), point.dtype), cuts)[0], found
