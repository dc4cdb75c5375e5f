"""What drawing a stretch hands to the ledger: the same for every model, and cheap to pass."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Bool, Float
from mdjax._base.trees import float_dtype
from mdjax._engine.power_sums import PowerSums, Sums
from mdjax._engine.sampler import Sampler


class Unpacked(NamedTuple):
    powers: PowerSums
    outer: list[Array]  # the low and high of all points that the sums measured distances from
    theoretical_variance: Float[Array, " components"]
    constant: Bool[Array, " components"]  # components that the model's code shows to be so
    rounding: Float[Array, " components"]  # the share that a `MappedModel` may lose


class Totals(NamedTuple):
    table: Float[Array, "seeds rows components"]  # 2 lows, 2 highs, the sums, 3 of the model's
    chain_sums: Float[Array, "seeds chains components"] | None  # if the rule wants them
    counts: Float[Array, "seeds values bins"] | None  # likewise

    @staticmethod
    def of(parts: Unpacked, chain_sums: Any, counts: Array) -> Totals:
        (low, high, sums), (outer_low, outer_high) = parts.powers, parts.outer
        rows = [low, jnp.minimum(low, outer_low), high, jnp.maximum(high, outer_high)]
        rows += [jnp.zeros_like(low) if total is None else total for total in sums]
        rows += [jnp.broadcast_to(of_model, low.shape) for of_model in parts[2:]]
        return Totals(jnp.stack(rows, axis=1), chain_sums, counts)

    @staticmethod
    def blank(sampler: Sampler, seeds: int) -> Totals:
        def zeros(rows: int) -> np.ndarray:
            return np.zeros((seeds, rows, sampler.components), float_dtype())

        chain_sums = zeros(sampler.chains) if sampler.sums_chains else None
        view = sampler.view
        counts = (
            np.zeros((seeds, view.size, view.bins), float_dtype()) if view and view.bins else None
        )
        return Totals(zeros(len(Sums._fields) + 7), chain_sums, counts)

    @staticmethod
    @np.errstate(all="ignore")  # A non-finite draw becomes a status.
    def combine(parts: list[Totals], chains: int) -> Totals:
        """Those of several workers, on the host."""
        tables = np.array([part.table for part in parts])
        table = tables.sum(0)
        table[:, :2], table[:, 2:4] = tables[:, :, :2].min(0), tables[:, :, 2:4].max(0)
        table[:, -3:] = tables[:, :, -3:].max(0)
        _, chain_sums, counts = zip(*parts, strict=True)
        return Totals(
            table,
            jax.tree.map(lambda *each: np.concatenate(each, 1)[:, :chains], *chain_sums),
            jax.tree.map(lambda *each: np.sum(each, 0), *counts),
        )

    def unpack(self) -> Unpacked:
        low, outer_low, high, outer_high, *rest = jnp.unstack(self.table, axis=-2)
        *sums, theory, constant, rounding = rest
        powers = PowerSums(low, high, Sums(*sums))
        return Unpacked(powers, [outer_low, outer_high], theory, constant > 0, rounding)
