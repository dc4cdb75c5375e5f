"""Split each key into two arrays of 32-bit words, and write JAX's generator as arithmetic on them.

JAX keeps a key's words on a last axis of length 2, and on a CPU it hashes them in a loop. Both
prevent vectorisation. For an operation that this pass does not know, the words are joined into a
key again.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array
from mdjax._base.threefry import STANDARD, hash_positions, hash_words, is_standard
from mdjax._compiler.builder import Builder, Slots, rewrite
from mdjax._compiler.program import Aval, Operation, Program, Slot

# These operations only rearrange keys, so they can be applied to each of the two words separately.
_MOVES = frozenset(
    """
    broadcast_in_dim concatenate dynamic_slice dynamic_update_slice reshape rev select_n slice split
    squeeze stack transpose unstack
    """.split()
)


def over_words(program: Program) -> Program:
    """Return the same program, but taking and returning each key as a high and a low word."""
    builder = Builder(program)
    inputs: list[Slot] = []
    for slot in program.inputs:
        words = tuple(map(builder.slot, _word_types(builder, [slot])))
        if is_standard(program.avals[slot]):
            builder.append(_JOIN._replace(inputs=words, outputs=(slot,)))
        inputs += words if is_standard(program.avals[slot]) else [slot]
    for op in program.operations:
        builder.append(op)
    return builder.finish(inputs, _words(builder, program.outputs))


def expand_generator(program: Program) -> Program:
    return rewrite(program, _rule)


def _rule(builder: Builder, op: Operation) -> Slots | None:
    source = builder.producers.get(op.inputs[0]) if op.inputs else None
    if op.bodies:
        return _joined(builder, op, _control_flow(builder, op))
    if op.name == "slice" and source and source.name == "random_unwrap":
        return _one_word(builder, op, source.inputs[0])
    if op.name == "random_wrap" and source and source.name == "random_unwrap":
        key = source.inputs[0]
        return (key,) if builder.avals[key].dtype == builder.avals[op.outputs[0]].dtype else None
    if not any(is_standard(builder.avals[slot]) for slot in op.inputs):
        return None
    if op.name == "key_to_words" and source and source.name == "words_to_key":
        return source.inputs
    if op.name == "random_clone":
        return op.inputs
    if op.name in _MOVES:
        pairs = [_words(builder, [slot]) for slot in op.inputs]
        avals = _word_types(builder, op.outputs)[::2]
        high, low = (builder.add(op, [pair[i] for pair in pairs], avals) for i in (0, -1))
        return _joined(builder, op, [word for pair in zip(high, low, strict=True) for word in pair])
    if op.name in _GENERATOR:
        formula = _GENERATOR[op.name]
        words = builder.emit(lambda *a: formula(*a, **op.params), *_words(builder, op.inputs))
        return _joined(builder, op, words)
    return None


def _bits(
    high: Array, low: Array, *, bit_width: int, shape: tuple[int, ...], **_: Any
) -> list[Array]:
    high, low = hash_positions(high, low, shape)
    if bit_width == 64:
        return [(high.astype(np.uint64) << np.uint64(32)) | low.astype(np.uint64)]
    return [(high ^ low).astype(f"uint{bit_width}")]


_GENERATOR: dict[str, Any] = {
    "random_bits": _bits,
    "random_split": lambda high, low, *, shape, **_: hash_positions(high, low, shape),
    "random_fold_in": lambda high, low, data, **_: hash_words(high, low, np.uint32(0), data),
}


def _control_flow(builder: Builder, op: Operation) -> Slots:
    """Emit a loop or a branch whose operands, results and bodies have each key as two words."""
    params = op.params | {"bodies": tuple(expand_generator(over_words(b)) for b in op.bodies)}
    start = 0
    for group in ("constants", "carries"):
        if group in params:
            members = op.inputs[start : start + op.params[group]]
            params[group], start = len(_word_types(builder, members)), start + len(members)
    operands = _words(builder, op.inputs)
    return builder.add(op._replace(params=params), operands, _word_types(builder, op.outputs))


def _one_word(builder: Builder, op: Operation, key: Slot) -> Slots | None:
    """Replace `key_data(key)[..., i]` with that word of the key. Return None for other slices."""
    if not is_standard(builder.avals[key]):
        return None
    if builder.avals[op.outputs[0]].shape != (*builder.avals[key].shape, 1):
        return None
    word = _words(builder, [key])[op.params["start_indices"][-1]]
    return builder.emit(lambda word: [word[..., None]], word)


def _words(builder: Builder, slots: Sequence[Slot]) -> Slots:
    """Return the slots, with each key replaced by its two words."""
    words: Slots = ()
    for slot in slots:
        source = builder.producers.get(slot)
        if not is_standard(builder.avals[slot]):
            words += (slot,)
        elif source and source.name == "words_to_key":
            words += source.inputs
        else:
            words += builder.add(_PART, [slot], _word_types(builder, [slot]))
    return words


def _joined(builder: Builder, op: Operation, words: Sequence[Slot]) -> Slots:
    """Return the results of `op`, given `words`, in which each key among them is two words."""
    rest = iter(words)
    return tuple(
        builder.add(_JOIN, [next(rest), next(rest)], [aval])[0] if is_standard(aval) else next(rest)
        for aval in [builder.avals[slot] for slot in op.outputs]
    )


def _word_types(builder: Builder, slots: Sequence[Slot]) -> list[Aval]:
    types: list[Aval] = []
    for aval in (builder.avals[slot] for slot in slots):
        types += [jax.ShapeDtypeStruct(aval.shape, np.uint32)] * 2 if is_standard(aval) else [aval]
    return types


def _words_to_key(high: jax.Array, low: jax.Array) -> list[jax.Array]:
    return [jax.random.wrap_key_data(jnp.stack([high, low], axis=-1), impl=STANDARD)]


def _key_to_words(key: jax.Array) -> list[jax.Array]:
    return list(jnp.unstack(jax.random.key_data(key), axis=-1))


_JOIN = Operation("words_to_key", _words_to_key, {}, (), ())
_PART = Operation("key_to_words", _key_to_words, {}, (), ())
