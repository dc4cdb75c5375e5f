"""Hash each child of a split key where it is used, so that no array of keys is ever stored.

With JAX's default generator, `split(key, n)[i]` is `fold_in(key, i)`.
"""

from __future__ import annotations

import jax
import numpy as np
from jax import lax

from mdjax._base.threefry import is_standard
from mdjax._compiler.builder import Builder, Slots, rewrite, within_bodies
from mdjax._compiler.program import Operation, Program, Slot


def dissolve_splits(program: Program) -> Program:
    return rewrite(within_bodies(program, dissolve_splits), _rule)


def _rule(builder: Builder, op: Operation) -> Slots | None:
    if op.name == "scan" and op.bodies:
        return _scan_over_positions(builder, op)
    if op.name not in ("slice", "unstack", "dynamic_slice"):
        return None
    parent = _parent(builder, op.inputs[0])
    if parent is None:
        return None
    shape = builder.avals[op.inputs[0]].shape

    def children(key: jax.Array, *indices: jax.Array) -> list[jax.Array]:
        picked = op(lax.iota(np.uint32, shape[0]), *indices)
        several = jax.vmap(jax.random.fold_in, (None, 0))
        return [several(key, i) if i.ndim else jax.random.fold_in(key, i) for i in picked]

    return builder.emit(children, parent, *op.inputs[1:])


def _scan_over_positions(builder: Builder, op: Operation) -> Slots | None:
    """A scan over split keys becomes one over their positions, with each parent as a constant."""
    first = op.params["constants"] + op.params["carries"]
    parents = {i: _parent(builder, op.inputs[i]) for i in range(first, len(op.inputs))}
    found = {i: parent for i, parent in parents.items() if parent is not None}
    if not found:
        return None
    (body,), inner = op.bodies, Builder(op.bodies[0])
    (positions,) = builder.emit(lambda: [lax.iota(np.uint32, op.params["length"])])
    operands, inputs, keys, children = list(op.inputs), list(body.inputs), [], {}
    for i, parent in found.items():
        keys.append(inner.slot(builder.avals[parent]))
        operands[i], inputs[i] = positions, inner.slot(jax.ShapeDtypeStruct((), np.uint32))
        (child,) = inner.emit(lambda *pair: [jax.random.fold_in(*pair)], keys[-1], inputs[i])
        children[body.inputs[i]] = child
    for step in body.operations:
        inner.append(step._replace(inputs=tuple(children.get(s, s) for s in step.inputs)))
    body = inner.finish([*keys, *inputs], [children.get(s, s) for s in body.outputs])
    params = op.params | {"bodies": (body,), "constants": op.params["constants"] + len(keys)}
    avals = [builder.avals[slot] for slot in op.outputs]
    return builder.add(op._replace(params=params), [*found.values(), *operands], avals)


def _parent(builder: Builder, slot: Slot) -> Slot | None:
    """The one key that was split into this vector of keys, if there is one."""
    source, aval = builder.producers.get(slot), builder.avals[slot]
    if source is None or source.name != "random_split" or not is_standard(aval):
        return None
    return source.inputs[0] if aval.ndim == 1 and not builder.avals[source.inputs[0]].ndim else None
