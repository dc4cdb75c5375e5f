"""Compare seeded random models with `rewrite=False` and with a plain `lax.scan`.

    python -m experiments.compiler.comparing FIRST_SEED LAST_SEED

It also checks the memory that XLA plans, and that no model falls back on running as written.
"""

import argparse
import dataclasses
import faulthandler
import gc
import sys
import warnings

import jax
import numpy as np
from jax import lax

import mdjax
from experiments.compiler import awkward, steps
from experiments.gpu.compiling import recorded_programs
from mdjax._base.trees import byte_size
from mdjax._loop.keys import origins

KEY, SIZE = jax.random.key(0), 60
# The inflation lets only the second batch stop, and its redraw then follows an adaptation.
RULE = mdjax.rules.empirical(
    schedule=mdjax.schedules.geometric(2, first=SIZE), inflation=lambda t: 1e9 * (t < 2)
)
CHUNK_BYTES = 2**25  # This limit is stated in docs/measurements/speed.md.
STATE_COPIES = 8


def random_model(seed):
    """Return a random model, its number of chains and a description."""
    rng = np.random.default_rng(seed)
    name, state, adaptation = (
        list(table)[rng.integers(len(table))]
        for table in (awkward.TERMS, awkward.STATES, awkward.ADAPTATIONS)
    )
    term = steps.random_term(rng, int(rng.integers(2)), leaf=awkward.TERMS[name])
    if rng.random() < 0.25:
        name, term = "ordinary", steps.random_term(rng, 1)
    chains = int(rng.choice([1, 3, 20]))
    description = f"{name}; state: {state}; adapt: {adaptation}; {chains} chains"
    return awkward.model_of(term, state, adaptation), chains, description


def by_scan(model, chains):
    """Return the first batch's mean, the estimate and the last states, computed by `lax.scan`."""
    origin = origins(np.asarray(jax.random.key_data(KEY))[None]).to_numpy().astype(np.uint64)

    @jax.jit
    def chain(state, words, length):
        def step(state, row):
            key = jax.random.wrap_key_data(row[1], impl="threefry2x32")
            return lax.cond(row[0] < length, lambda: model.step(key, state), lambda: (0.0, state))[
                ::-1
            ]

        return lax.scan(step, state, (np.arange(len(words)), words))

    def batch(states, first, size):
        numbers = origin + np.uint64(first) + np.arange(2 * SIZE, dtype=np.uint64)
        words = np.stack([numbers >> np.uint64(32), numbers], axis=-1).astype(np.uint32)
        pairs = [chain(state, words[i::chains], size // chains) for i, state in enumerate(states)]
        return [state for state, _ in pairs], sum(np.sum(draws) for _, draws in pairs) / size

    states, opening = batch([model.init] * chains, 0, SIZE)
    states = [*map(jax.jit(model.adapt), states)] if model.adapt else states
    states, mean = batch(states, 2**63 + 3 * SIZE, 2 * SIZE)
    return opening, mean, jax.tree.map(lambda *rows: np.stack(rows), *states)


def by_mdjax(model, chains):
    """Return mdjax's values for what `by_scan` returns, and XLA's largest scratch memory."""
    with recorded_programs() as programs, warnings.catch_warnings():
        warnings.simplefilter("ignore", mdjax.DiagnosticWarning)
        warnings.filterwarnings("error", "mdjax could not rewrite")
        result = mdjax.estimate(model, RULE, KEY, eps=1e6, chains=chains)
    state = result.state if chains > 1 else jax.tree.map(lambda x: x[None], result.state)
    memory = max(x.result().memory_analysis().temp_size_in_bytes for x in programs.values())
    return (result.history.mean[0], result.mean, state), memory


def check(model, chains=1):
    expected = by_scan(model, chains)
    limit = CHUNK_BYTES + STATE_COPIES * chains * byte_size(model.init)
    for rewrite in (True, False):
        outcome, memory = by_mdjax(dataclasses.replace(model, rewrite=rewrite), chains)
        for ours, theirs in zip(jax.tree.leaves(outcome), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=2e-4, atol=2e-4, err_msg=f"{rewrite=}")
        assert memory <= limit, f"{rewrite=} plans {memory / 2**20:.0f} MiB"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    options, failures = parser.parse_args(), 0
    gc.set_threshold(100_000, 50, 100)
    for seed in range(options.first, options.last + 1):
        model, chains, description = random_model(seed)
        faulthandler.dump_traceback_later(300, exit=True)  # A hang is a finding too.
        try:
            check(model, chains)
            print(seed, "ok", flush=True)
        except Exception as error:
            failures += 1
            print(seed, "FAILED", description, "|", " ".join(repr(error).split())[:400], flush=True)
    sys.exit(f"{failures} failed" if failures else 0)


if __name__ == "__main__":
    main()
