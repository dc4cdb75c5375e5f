"""Quantiles and expected shortfall, which both keep a sketch of the draws near the quantile."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float, PyTree
from mdjax._base.checks import require_number
from mdjax._base.diagnostics import Flag
from mdjax._base.layout import Layout
from mdjax._base.moments import Moments, merge, ratio
from mdjax._base.trees import array_module, float_dtype, is_traced
from mdjax.rules._protocol import Answer, Batch, Decision, Final, Pool, Rule, Target, View
from mdjax.statistics._around import Around, without_blind
from mdjax.statistics._sketch import BINS, INNER, Lens, Level, Sketch

_LEAST_DRAWS = 1024
_LEAST_TAIL = 10  # draws expected beyond the quantile
_CLUSTERED = 4  # standard errors of the autocorrelation of exceedances


def quantile(p: Any) -> Tail:
    """The least x with P(draw <= x) >= p, for each component, as `statistic=` with `planned()`.

    The run stops once two order statistics that enclose it are close enough, and needs no density.
    Coverage is asymptotic as eps -> 0, and the estimate is not unbiased. Each draw must fall below
    the quantile with probability p whatever the past, as independent draws do: one conditional
    mean is not enough.

    Args:
        p: a probability, or a list of them, which gives the value a leading axis.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.exponential), mdjax.rules.planned()
        >>> tail = mdjax.statistics.quantile(0.95)
        >>> result = mdjax.estimate(model, rule, jax.random.key(0), eps=0.1, statistic=tail)
        >>> round(float(result.value))
        3
    """
    return Tail("quantile", _read_levels(p), np.ndim(p) == 1)


def expected_shortfall(p: Any) -> Tail:
    """The mean of the draws' upper 1 - p, as `statistic=` with `planned()`. Negate gains.

    It is q + E[max(draw - q, 0)] / (1 - p), for q the `quantile`, whose assumptions it shares. It
    also needs a finite fourth moment.

    Args:
        p: a probability, or a list of them, which gives the value a leading axis.

    Examples:
        >>> model, rule = mdjax.iid(jax.random.exponential), mdjax.rules.planned()
        >>> tail = mdjax.statistics.expected_shortfall(0.95)
        >>> result = mdjax.estimate(model, rule, jax.random.key(0), eps=0.1, statistic=tail)
        >>> round(float(result.value))
        4
    """
    return Tail("expected_shortfall", _read_levels(p), np.ndim(p) == 1)


def _read_levels(p: Any) -> tuple[float, ...]:
    if not is_traced(p) and (np.ndim(p) > 1 or np.size(p) == 0):
        raise ValueError(f"p must be a probability, or a list of at least one; got {p!r}.")
    given = [p] if is_traced(p) or np.ndim(p) == 0 else p
    return tuple(require_number(x, "p", above=0, below=1) for x in given)


@dataclasses.dataclass(frozen=True, repr=False)
class Tail:
    name: str
    levels: tuple[float, ...]
    listed: bool

    def __repr__(self) -> str:
        return f"{self.name}({list(self.levels) if self.listed else self.levels[0]})"

    def around(self, rule: Rule, draw: Layout) -> tuple[Rule, Layout]:
        """The rule that serves it, and the shape of its value."""
        shapes = tuple((len(self.levels),) * self.listed + shape for shape in draw.shapes)
        columns = jax.tree.leaves(
            Layout(draw.structure, draw.shapes).unflatten(np.arange(draw.size))
        )
        pairs = [(int(i), p) for leaf in columns for p in self.levels for i in np.ravel(leaf)]
        sources, levels = zip(*pairs, strict=True)
        kind, view = (_Quantile, _Exceeds) if self.name == "quantile" else (_Shortfall, _Excess)
        return kind(rule, view(len(pairs), sources, levels)), Layout(draw.structure, shapes)


@dataclasses.dataclass(frozen=True)
class _Counted(View):
    sources: tuple[int, ...]  # the component that each value is of
    levels: tuple[float, ...]

    bins = BINS

    def any_lens(self, components: int) -> Lens:
        return Lens(*np.ones((len(Lens._fields), self.size), float_dtype()))

    def locate(self, lens: Lens, draws: Array) -> Array:
        return lens.bin_of(self._of(draws))

    def _of(self, draws: Array) -> Array:
        return draws if len(draws) == 1 else draws[np.array(self.sources)]

    def _above(self, like: Array) -> np.ndarray:
        """1 - p, shaped to go with the draws."""
        return (1 - np.array(self.levels)).astype(like.dtype).reshape(-1, *[1] * (like.ndim - 1))


class _Exceeds(_Counted):
    stored_name = "_Exceeds"

    def derive(self, lens: Lens, draws: Array) -> Array:
        """Only its correlation is read. It is placed near the quantile for the history's sake."""
        beyond = (self._of(draws) > lens.guess).astype(draws.dtype)
        return lens.guess + INNER * lens.width * (beyond - self._above(draws))


class _Excess(_Counted):
    stored_name = "_Excess"

    def derive(self, lens: Lens, draws: Array) -> Array:
        excess = array_module((lens, draws)).maximum(self._of(draws) - lens.guess, 0)
        return lens.guess + excess * (1 / self._above(draws))


class _Memory(NamedTuple):
    sketches: Sketch
    rest: PyTree


@dataclasses.dataclass(frozen=True, repr=False)
class _Sketched(Around):
    view: _Counted = dataclasses.field()

    @property
    def _level(self) -> Level:
        return Level.of(self.view.levels)

    def lens(self, memory: _Memory) -> Lens:
        return jax.vmap(Sketch.lens)(memory.sketches, self._level)

    def _counted(self, sketches: Sketch, batch: Batch) -> Sketch:
        sources, moments = np.array(self.view.sources), batch.moments
        ready = sketches.drawn > 0
        focused = jax.vmap(Sketch.refocused)(sketches, self._level)
        return Sketch(
            first=jnp.where(ready, focused.first, 0),
            width=jnp.where(ready, focused.width, 0),
            counts=jnp.where(ready[:, None], focused.counts + batch.counts, 0),
            low=jnp.minimum(sketches.low, moments.low[sources]),
            high=jnp.maximum(sketches.high, moments.high[sources]),
            drawn=sketches.drawn + moments.n[0],
        )


class _Pooled(NamedTuple):
    moments: Moments
    clustering: Float[Array, " values"]  # each batch's autocorrelation of exceedances, times its n


class _Quantile(_Sketched):
    """A fresh batch would not make a quantile unbiased, so all draws count."""

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "final", Final.NONE)

    def start(self, cells: int, components: int) -> _Memory:
        values = self.view.size
        rest = _Pooled(Moments.empty(components - values), np.zeros(values, float_dtype()))
        return _Memory(Sketch.empty(values), rest)

    def observe(self, memory: _Memory, batch: Batch, target: Target) -> _Memory:
        raw, exceeds = map(Moments, jnp.split(batch.moments.table, [len(memory.rest[0].n)], -1))
        clustering = memory.rest.clustering + exceeds.n * exceeds.autocorrelation
        rest = _Pooled(merge(memory.rest.moments, raw), clustering)
        return _Memory(self._counted(memory.sketches, batch), rest)

    def decide(self, memory: _Memory, batch: Batch, target: Target) -> Decision:
        (moments, clustering), sketches, z = memory.rest, memory.sketches, target.z
        interval = jax.vmap(_interval, (0, 0, None), 1)
        value, half_width, least = interval(sketches, self._level, z[:, 0])
        counted, drawn, raw = sketches.counts.sum(-1), moments.n[0], len(moments.n)
        least = jnp.maximum(least, float(getattr(self.inner, "min_samples", None) or _LEAST_DRAWS))

        def after_raw(values: jax.Array, first: Any = 0) -> jax.Array:
            first = jnp.broadcast_to(jnp.asarray(first, values.dtype), (*values.shape[:-1], raw))
            return jnp.concatenate([first, values], -1)

        mean, width = after_raw(value, moments.mean), after_raw(half_width)
        tolerance = target.tolerance(mean, width)
        needed = jnp.maximum(after_raw(counted) * (width / tolerance) ** 2, after_raw(least))
        # The second term allows for rare exceedances, of which one pair in a row is much.
        clustered = clustering > _CLUSTERED * (jnp.sqrt(drawn) + 1 / self._level.tail)
        placeholder = Moments.like(drawn, value[0], 1.0, 1.0)
        return Decision(
            stop=(width <= tolerance) & (tolerance > 0) & after_raw(counted >= least, True),
            half_width=width,
            std=after_raw(half_width * jnp.sqrt(counted) / z, moments.std),
            n_needed=(drawn - after_raw(counted, drawn) + needed) * (9 / 8),
            pool=Pool(Moments(jnp.concatenate([moments.table, placeholder.table], -1))),
            mean=mean,
            flags=Flag.AUTOCORRELATED.bits(after_raw(clustered)),
        )


def _interval(sketch: Sketch, level: Level, z: jax.Array) -> tuple[jax.Array, ...]:
    """For each z: an estimate, its half-width, and the fewest draws that can give one."""
    # The gap between two order statistics k apart errs by 1/√k, and a run stops when it is short.
    between = jnp.maximum(2 * z * sketch.spread(level), 1)
    wider = z * (1 + (z**2 + 1) / (2 * between) + 0.25 / jnp.sqrt(between))
    first, last = sketch.bracket(level, wider)
    low, high, (sample, _) = sketch.edge(first), sketch.edge(last + 1), sketch.estimate(level)
    # The middle gives the shortest interval, but between atoms it would be no possible value.
    atoms = sketch.is_heavy(level, jnp.maximum(sketch.counts[first], sketch.counts[last]))
    value = jnp.where(atoms, sample, low / 2 + high / 2)
    enclosed = sketch.ranks(level, wider)[0] >= 1
    half_width = jnp.where(enclosed, jnp.maximum(value - low, high - value), jnp.inf)
    return value, half_width, jnp.maximum(_LEAST_TAIL, 3 * z**2) / level.tail


class _Shortfall(_Sketched):
    """The inner rule takes the mean of c + max(x - c, 0) / (1 - p), which is least at c = q."""

    def start(self, cells: int, components: int) -> _Memory:
        return _Memory(Sketch.empty(self.view.size), self.inner.start(cells, components))

    def observe(self, memory: _Memory, batch: Batch, target: Target) -> _Memory:
        seen = without_blind(batch, memory.sketches.counts.sum(-1) == 0)
        rest = self.inner.observe(memory.rest, seen, target)
        return _Memory(self._counted(memory.sketches, batch), rest)

    def decide(self, memory: _Memory, batch: Batch, target: Target) -> Decision:
        return self.inner.decide(memory.rest, batch, target)

    def conclude(self, memory: _Memory, final: Batch, half_width: Array, target: Target) -> Answer:
        """Move c from the pilot's quantile to the final batch's own, bin by bin."""
        lens, above = self.lens(memory), 1 - np.array(self.view.levels)
        mean, counts = final.moments.mean, final.counts
        assert counts is not None
        beyond = jnp.cumsum(counts[:, ::-1], -1)[:, ::-1][:, 2:]  # each inner bin
        slopes = 1 - ratio(beyond, final.moments.n[0] * above[:, None].astype(counts.dtype))
        before_guess = np.arange(1, INNER + 1) < lens.bin_of(lens.guess)[:, None]
        gains = jnp.maximum(jnp.where(before_guess, slopes, -slopes), 0).sum(-1) * lens.width
        return Answer(mean - jnp.pad(gains, (len(mean) - len(gains), 0)), half_width)
