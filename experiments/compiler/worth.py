"""What each part of the compiler is worth: switch it off, and time the draws without it.

    python -m experiments.compiler.worth [PART ...]

The models are the ordinary ones of the benchmark, and a small one for each part that none of them
uses. Only the compiled step that makes and adds up the draws is timed, on one core.
"""

import argparse
import time
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax import random as jr

import mdjax
from experiments.speed import ordinary_models
from mdjax._compiler import copies, passes, stages
from mdjax._compiler.passes import elementary
from mdjax._compiler.vectors import draws_last, interpreter, short_axes, uneven_loops
from mdjax._loop.draws import sums
from mdjax._run import machine, runner

SECONDS, REPEATS = 0.02, 5  # of the step with every part on


def servers(key):
    """The wait of the 20th customer of a queue with four servers."""

    def arrive(state, key):
        free_at, gaps = state[0], jr.exponential(key, (2,))
        free_at, first = jnp.maximum(free_at - gaps[0], 0), jnp.argmin(free_at)
        return (free_at.at[first].set(free_at[first] + 3 * gaps[1]), free_at[first]), None

    return lax.scan(arrive, (jnp.zeros(4), 0.0), jr.split(key, 20))[0][1]


def long_walk(key):
    def step(x, key):
        return jnp.abs(x + jr.normal(key)), None

    return lax.scan(step, 0.0, jr.split(key, 2520))[0]


def rare_branch(key):
    return lax.cond(jr.uniform(key) < 1e-5, lambda: jr.normal(key, (8,)).sum(), lambda: 0.0)


def running_total(key, total):
    x = jr.normal(key)
    return x, total + x * x


def counted(key, count):
    return jr.normal(key) * (1 + count % 2), count + 1


def histogram(key, counts):
    u = jr.uniform(key)
    return u, counts.at[(100 * u).astype(int)].add(1)


def of_a_uniform(function):
    return mdjax.iid(lambda key: function(jr.uniform(key))), {}


def models():
    """Each with the options of its call."""
    cases = ordinary_models.cases().items()
    return {
        **{name: (mdjax.iid(case.sample), {}) for name, case in cases if case.sample},
        "GARCH": (mdjax.Model(ordinary_models.garch, 1.0), {"chains": 256}),
        "four servers": (mdjax.iid(servers), {}),
        "long walk": (mdjax.iid(long_walk), {}),
        "rare branch": (mdjax.iid(rare_branch), {}),
        "running total": (mdjax.Model(running_total, 0.0), {}),
        "counter": (mdjax.Model(counted, 0), {}),
        "histogram": (mdjax.Model(histogram, jnp.zeros(100)), {}),
        "atan2": (mdjax.iid(lambda key: jnp.atan2(*jr.normal(key, (2,)))), {}),
        **{x: of_a_uniform(getattr(jnp, x)) for x in ("acos", "asin", "atan", "cbrt", "tan")},
    }


def switches():
    """For each part, the object, the attribute and the value that switch it off."""
    fence = draws_last._fence

    def without_pairs(values, vector):
        return fence(values, vector) if len(values) == 1 else values

    return {
        **{
            change.__name__: (passes, "PASSES", tuple(x for x in passes.PASSES if x is not change))
            for change in passes.PASSES
            if change.__name__ != "over_words"  # The loop cannot run without it.
        },
        **{
            name: (elementary, "LEFT_TO_XLA", (*elementary.LEFT_TO_XLA, name))
            for name in elementary.FORMULAS
        },
        "draws_last": (draws_last, "KNOWN", {"fence"}),
        "running sums": (draws_last, "_RUNNING", {}),
        "paired words": (draws_last, "_fence", without_pairs),
        "short_axes": (short_axes, "_PLACE", {}),
        "refilling": (uneven_loops, "_FEWEST_FILLS", np.inf),
        "counting by bits": (uneven_loops, "_count_by_bits", uneven_loops._count_by_sums),
        "skipping branches": (interpreter, "_COSTLY", np.inf),
        "summed state": (stages, "_adds_to", lambda *_: False),
        "counters": (stages, "_stride", lambda *_: None),
        "scattered state": (stages, "_is_scattered_to", lambda *_: False),
        "four draws a slot": (sums, "_PARTS", 1),
    }


class Stopwatch:
    """Compiles each distinct program once, so a part that changes nothing is not timed."""

    def __init__(self):
        self._programs = {}

    def _compile(self, lowered, options):
        if (text := lowered.as_text()) not in self._programs:
            self._programs[text] = self._compile_with(lowered, options)
        return self._programs[text]

    _compile_with = staticmethod(machine.compile_with)

    def drawing_step(self, model, options):
        """Return the compiled step, and a function that makes so many draws with it."""
        steps, calls, bound = {}, [], runner.bound

        def recorded(program, constants):
            def call(*rows):
                calls.append((program, constants, rows))
                return bound(program, constants)(*rows)

            return call

        def afresh(*arguments, of_model=False):
            compiled = machine.compiled.__wrapped__ if of_model else machine.compiled
            return compiled(*arguments, of_model=of_model)

        stages.stages_of.cache_clear()
        runner.compile_steps.cache_clear()
        with (
            machine.pretending(cores=1, on_compile=steps.update),
            mock.patch.object(machine, "compile_with", self._compile),
            mock.patch.object(runner, "compiled", afresh),
            mock.patch.object(runner, "bound", recorded),
            mock.patch.object(copies, "begin", lambda code: []),
        ):
            rule, budget = mdjax.rules.planned(), {"max_samples": 2048, "throw": False}
            mdjax.estimate(model, rule, jr.key(0), eps=1e-6, progress=False, **budget, **options)
        program, constants, (request, state) = [x for x in calls if x[0] is steps["draw"]][-1]

        def nanoseconds(draws):
            sized = machine.pack(request.on_host()._replace(size=np.int32([draws])))
            start = time.process_time()
            jax.block_until_ready(bound(program, constants)(sized, state))
            return 1e9 * (time.process_time() - start) / draws

        return program.result(), nanoseconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=switches(), help=", ".join(switches()))
    parts, watch, cases = parser.parse_args().parts, Stopwatch(), models()
    warnings.simplefilter("ignore")
    usual = {name: watch.drawing_step(*case) for name, case in cases.items()}
    for part in parts:
        slowdowns = {}
        for name, case in cases.items():
            with mock.patch.object(*switches()[part]):
                program, without = watch.drawing_step(*case)
            if program is not usual[name][0]:
                slowdowns[name] = slowdown(usual[name][1], without)
        ranked = sorted(slowdowns.items(), key=lambda item: -item[1])
        print(f"{part}:", ", ".join(f"{name} {x:.2f}" for name, x in ranked), flush=True)


def slowdown(usual, without):
    draws = 2 ** max(int(np.log2(1e9 * SECONDS / min(usual(2**14), usual(2**14)))), 14)
    times = [(usual(draws), without(draws))]
    if times[0][1] < 3 * times[0][0]:  # A larger ratio needs no more precision.
        times += [(usual(draws), without(draws)) for _ in range(REPEATS)]
    fastest, slower = np.min(times, 0)
    return slower / fastest


if __name__ == "__main__":
    main()
