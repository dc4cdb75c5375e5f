"""The rewrites that a step goes through. None of them changes its draws."""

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
    """From a step that takes a key to one that takes its two words.

    With `jax_threefry_partitionable` off, JAX makes other bits from a key than those that the
    passes know, so its generator is left alone.
    """
    step = protect_wide_callbacks(step)
    if not partitionable:
        return add_fences(vectorise_functions(over_words(step)))
    for change in PASSES:
        step = change(step)
    return step
