"""What the steps of a turn hand to one another. A stretch is the draws that one turn makes."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, PyTree
from mdjax._base.count import Count
from mdjax._base.trees import float_dtype, repeat
from mdjax._loop.kept import Kept, Thinning
from mdjax._loop.power_sums import PowerSums
from mdjax.rules._protocol import Rule


class Request(NamedTuple):
    """The stretch to draw next."""

    first_key: Count  # All keys of a stretch share its high word.
    size: Int[Array, ""]
    first_chain: Int[Array, ""]  # the one that makes the first draw
    idle_chains: Int[Array, ""]  # those, counted from it, that have yet to draw in this batch
    final: Bool[Array, ""]  # whether it is part of a final batch, or else of the main path
    before: Float[Array, ""]  # draws of that
    batch: Float[Array, "2"]  # m(t) and |M(t + 1)|, for the theoretical variance
    shift: Float[Array, " components"]  # The powers to sum are of (draw - shift) / unit,
    unit: Float[Array, " components"]
    centre: Float[Array, " components"] | None  # and the absolute third one is about this.
    coefficients: PyTree  # of the rule's extra components
    thinning: Thinning | None  # if some draws are to be kept

    @staticmethod
    def empty(rule: Rule, seeds: int, components: int, *, keeps: bool) -> Request:
        nothing, ones = np.zeros(seeds, np.int32), np.ones((seeds, components), float_dtype())
        return Request(
            first_key=Count.of_word(nothing),
            size=nothing,
            first_chain=nothing,
            idle_chains=nothing,
            final=nothing > 0,
            before=ones[:, 0],  # Not 0, which would clear the blocks.
            batch=np.ones((seeds, 2), ones.dtype),
            shift=ones,
            unit=ones,
            centre=ones if rule.traits.needs_absolute_moment else None,
            coefficients=repeat(rule.traits.extra.any_coefficients(), seeds),
            thinning=Thinning(Count.of_word(nothing), nothing + 1) if keeps else None,
        )

    def waits(self, chain: Int[Array, " chains"], chains: int) -> Int[Array, "seeds chains"]:
        """How many draws of the stretch come before each of these chains' first."""
        return (chain - self.first_chain[:, None]) % chains


class Details(NamedTuple):
    """Sums that only some rules want, as `Batch` describes them. The others are None."""

    chain_sums: Float[Array, "chains components"] | None
    counts: Float[Array, "values bins"] | None

    @staticmethod
    def empty(rule: Rule, chains: int, components: int) -> Details:
        extra, summed = rule.traits.extra, rule.traits.compares_chains and chains > 1
        return Details(
            np.zeros((chains, components), float_dtype()) if summed else None,
            np.zeros(extra.tables, float_dtype()) if extra.tables[0] else None,
        )


class Facts(NamedTuple):
    """What a model says of its draws. They are numbers, so that all models share a rule's code."""

    theoretical_variance: Float[Array, " components"]  # of this batch
    constant: Bool[Array, " components"]  # as its code shows
    integers: Bool[Array, " components"]  # rounded on their way to a float, if they are large
    rounding: Float[Array, " components"]  # the share that a `MappedModel` may lose
    watched: Bool[Array, ""]  # whether successive draws are compared
    repeatable: Bool[Array, ""]  # whether a stretch that is drawn again is sure to be the same

    @staticmethod
    def unknown(components: int) -> Facts:
        zeros = np.zeros(components, float_dtype())
        return Facts(zeros + np.nan, zeros > 0, zeros > 0, zeros, np.False_, np.True_)


class Stretch(NamedTuple):
    """The draws that a request asked for, added up."""

    sums: PowerSums
    outer: Float[Array, "2 components"]  # the range of all points that they measure distances from
    details: Details
    facts: Facts
    kept: Float[Array, "chains slots shown"] | None = None  # as in `Kept`

    @staticmethod
    def empty(details: Details, components: int, kept: Kept | None = None) -> Stretch:
        zeros = np.zeros((len(PowerSums._fields), components), float_dtype())
        facts = Facts.unknown(components)
        return Stretch(PowerSums(*zeros), zeros[:2], details, facts, kept.table if kept else None)

    def ways_to_join(self) -> Stretch:
        """For each number, -1, 0 or 1: shares of it join by their least, sum or greatest."""
        sums, details = jax.tree.map(np.zeros_like, (self.sums, self.details))
        outer = np.ones_like(self.outer) * np.array([[-1], [1]], self.outer.dtype)
        sums = sums._replace(low=sums.low - 1, high=sums.high + 1)
        return Stretch(sums, outer, details, *jax.tree.map(np.ones_like, (self.facts, self.kept)))


class Verdict(NamedTuple):
    """What became of a stretch, and what follows it."""

    kept: Bool[Array, ""]  # If not, it is to be drawn again.
    completed: Bool[Array, ""]  # It ended a batch of the main path.
    concluded: Bool[Array, " cells"]  # It ended the main path, or the final batch, of these.
    opens: Bool[Array, ""]  # The next one begins a batch,
    final: Bool[Array, ""]  # which is a final batch.
    thresholds: Float[Array, "2"] | None  # as `Extra.thresholds` gives them

    @staticmethod
    def empty(rule: Rule, cells: int) -> Verdict:
        thresholds = np.zeros(2, float_dtype()) if rule.traits.extra.is_weighted else None
        return Verdict(
            np.False_, np.False_, np.zeros(cells, bool), np.False_, np.False_, thresholds
        )
