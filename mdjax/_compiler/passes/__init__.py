"""The compiler passes, which rewrite a model's step without changing its draws, up to rounding.

Each pass is a function from one `Program` to another. A *slot* is the number that names a value in
a program. Most passes give `rewrite` a *rule*, which either emits a replacement for an operation
and returns the slots of its results, or returns None to keep the operation.
"""

from mdjax._compiler.passes.branches import branch_round_loops
from mdjax._compiler.passes.callbacks import protect_wide_callbacks
from mdjax._compiler.passes.elementary import vectorise_functions
from mdjax._compiler.passes.fences import add_fences
from mdjax._compiler.passes.gammas import expand_gammas
from mdjax._compiler.passes.generator import expand_generator, over_words
from mdjax._compiler.passes.poissons import expand_poissons
from mdjax._compiler.passes.short_noise import unroll_short_noise
from mdjax._compiler.program import Program

PASSES = (
    expand_gammas,
    expand_poissons,
    branch_round_loops,
    over_words,
    expand_generator,
    unroll_short_noise,
    vectorise_functions,
    add_fences,
)


def optimise(step: Program, *, partitionable: bool) -> Program:
    """Apply the passes to a step. The result takes its key as two 32-bit words.

    With `jax_threefry_partitionable` off, JAX derives random bits from a key in a way that the
    passes do not reproduce, so its generator and samplers are left alone.
    """
    step = protect_wide_callbacks(step)
    if not partitionable:
        return add_fences(vectorise_functions(over_words(step)))
    for change in PASSES:
        step = change(step)
    return step
