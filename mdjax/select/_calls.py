"""`best` and `above`: select among designs with a JAX function, within a budget."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.checks import read_key, require_number
from mdjax._base.settings import own_settings
from mdjax._base.trees import is_key, is_traced
from mdjax._compiler.program import fingerprint
from mdjax._diagnostics.flags import ADVICE, Flag, warn
from mdjax._model import require_function
from mdjax._progress import progress_bar
from mdjax._run.machine import this_machine
from mdjax._status import Status
from mdjax.select._evaluation import Evaluator, trace_sample
from mdjax.select._race import MOST_DRAWS, Goal, Race
from mdjax.select._selection import Selection, race_from, read_budget

Sample = Callable[[Any, jax.Array], Any]


def best(
    sample: Sample,
    designs: PyTree,
    key: jax.Array,
    *,
    eps: float,
    delta: float = 0.05,
    minimize: bool = False,
    min_samples: int = 10,
    max_samples: int = MOST_DRAWS,
    max_time: float | None = None,
    progress: bool | None = None,
    resume: Selection | None = None,
) -> Selection:
    """Find a design whose mean is within `eps` of the best, with probability 1 - `delta`.

    The guarantee holds whatever the gaps between the designs' means. It is asymptotic as `eps` goes
    to 0, and assumes that draws from different keys are independent and have a finite fourth
    moment. All designs get the same keys, so their common noise cancels. A design is no longer
    evaluated once the draws rule out that it is `eps` better than the current leader.

    Call this outside `jit` and `vmap`. If a budget runs out, it warns and returns an unfinished
    result, whose `survivors` marks the designs that are still in the race. After Ctrl-C, the
    `result` attribute of the `KeyboardInterrupt` holds such a result.

    Args:
        sample: `(design, key) -> draw`, a JAX function that returns one number.
        designs: an array or a tree of arrays, with one design for each row of the first axis.
        key: one JAX random key.
        eps: the difference in means that is too small to matter.
        delta: the allowed probability of choosing a design that is more than `eps` worse.
        minimize: whether a lower mean is better.
        min_samples: the number of draws that each design gets before any is dropped. If a rare
            outcome of probability p matters to the mean, set this to 10 / p or more.
        max_samples: the cap on the draws of all designs together.
        max_time: a budget in seconds, counted from the call.
        progress: whether to show a progress bar. By default, long runs show one on a terminal or
            in a notebook.
        resume: an earlier result to continue, with a larger budget or another `eps` or `delta`.

    Examples:
        >>> def profit(order, key):
        ...     return 5 * jnp.minimum(100 * jax.random.exponential(key), order) - 3 * order
        >>> result = mdjax.select.best(profit, np.arange(10, 100, 20), jax.random.key(0), eps=0.5)
        >>> print(result.design, result.ok)
        50 True
    """
    goal = Goal.read(eps, delta, None, minimize, min_samples)
    return _select(sample, designs, key, goal, max_samples, max_time, progress, resume)


def above(
    sample: Sample,
    designs: PyTree,
    key: jax.Array,
    *,
    threshold: float,
    eps: float,
    delta: float = 0.05,
    min_samples: int = 10,
    max_samples: int = MOST_DRAWS,
    max_time: float | None = None,
    progress: bool | None = None,
    resume: Selection | None = None,
) -> Selection:
    """Decide for each design whether its mean is above `threshold`, and say so in `result.above`.

    With probability 1 - `delta`, the answer is right for every design whose mean is at least `eps`
    from the threshold. The assumptions and the other arguments are those of `best`.

    Examples:
        >>> def is_served(stock, key):
        ...     return jax.random.exponential(key) < stock
        >>> stocks, key = np.arange(1, 5), jax.random.key(0)
        >>> print(mdjax.select.above(is_served, stocks, key, threshold=0.9, eps=0.01).above)
        [False False  True  True]
    """
    goal = Goal.read(eps, delta, require_number(threshold, "threshold"), False, min_samples)
    return _select(sample, designs, key, goal, max_samples, max_time, progress, resume)


def _select(
    sample: Sample,
    designs: PyTree,
    key: jax.Array,
    goal: Goal,
    max_samples: int,
    max_time: float | None,
    progress: bool | None,
    resume: Selection | None,
) -> Selection:
    machine, key = this_machine(), read_key(key)
    seconds = math.inf if max_time is None else require_number(max_time, "max_time", at_least=0)
    deadline = machine.now() + seconds
    require_function(sample, "sample")
    if is_traced((jax.lax.stop_gradient(np.float32(0)), key, designs)):
        raise ValueError("A selection needs an eager call, outside jit and vmap.")
    designs, count = _read_designs(designs)
    model = trace_sample(sample, designs)
    if model.reading.ignores_key:
        warn(ADVICE[Flag.IGNORED_KEY].replace("step", "sample"))
    designs_here = jax.tree.map(_on_the_host, designs)
    identity = {
        "kind of call": "JAX",
        "key": f"{jax.random.key_impl(key)} {_on_the_host(key)}",
        "set of designs": fingerprint([(None, jax.tree.leaves(designs_here))]),
        "sample function": model.fingerprint,
        "versions": repr(machine.versions[:2]),
    }
    race = race_from(resume, goal, count, identity)
    budget = read_budget(max_samples, race)

    def selection(status: Status) -> Selection:
        return Selection(status, race, designs_here, identity)

    evaluate = Evaluator(model, designs, key, machine)
    with own_settings(), contextlib.closing(evaluate.threads):
        try:
            status = _run(
                race, evaluate, selection, budget, lambda: machine.now() >= deadline, progress
            )
        except KeyboardInterrupt as interrupt:
            interrupt.__dict__["result"] = result = selection(Status.RUNNING)
            interrupt.args = (f"{result!r}\nTo continue, pass this exception's result as resume=.",)
            raise
    result = selection(status)
    if not result.ok:
        warn(result._verdict())
    return result


def _run(
    race: Race,
    evaluate: Evaluator,
    selection: Callable[[Status], Selection],
    budget: int,
    is_late: Callable[[], bool],
    progress: bool | None,
) -> Status:
    with progress_bar(progress, unit=" draws") as bar:
        while not race.has_ended:
            if (room := budget - int(race.n.sum())) <= 0:
                return Status.MAX_SAMPLES
            # Always make some draws, even if compiling took all of the time.
            if is_late() and race.n.any():
                return Status.MAX_TIME
            designs, seeds = race.ask(min(evaluate.at_once, room))
            draws = evaluate(designs, seeds)
            if not np.isfinite(draws).all():
                first = int(np.argmin(np.isfinite(draws)))
                if first:
                    race.tell(draws[:first])
                raise _not_finite(
                    selection(Status.NON_FINITE), designs[first], seeds[first], draws[first]
                )
            race.tell(draws)
            bar.set_postfix_str(f"{race.racing.sum():,} in the race", refresh=False)
            bar.update(len(draws))
    return Status.OK


def _not_finite(result: Selection, design: int, seed: int, draw: float) -> ValueError:
    error = ValueError(
        f"Draw {seed:,} of {result._label(int(design))} was {draw}. Mend the sample function, or "
        "leave that design out. This error's result attribute holds the selection so far."
    )
    error.__dict__["result"] = result
    return error


def _read_designs(designs: PyTree) -> tuple[PyTree, int]:
    """Return the designs, with each list of numbers made an array, and how many there are."""

    def is_a_list(x: Any) -> bool:
        return isinstance(x, list | range) and all(
            isinstance(y, int | float | np.number) for y in x
        )

    designs = jax.tree.map(lambda x: np.array(x) if is_a_list(x) else x, designs, is_leaf=is_a_list)
    leaves = jax.tree.leaves(designs)
    are_arrays = all(isinstance(x, np.ndarray | jax.Array) and x.ndim for x in leaves)
    if not (leaves and are_arrays) or any(not is_key(x) and x.dtype.kind in "OSU" for x in leaves):
        raise TypeError(
            "designs must be an array of numbers or a tree of such arrays, with one design for "
            "each row. Stack a list of trees with jax.tree.map(lambda *x: jnp.stack(x), *designs). "
            "For other objects, use mdjax.select.AskTell."
        )
    lengths = sorted({len(x) for x in leaves})
    if len(lengths) > 1 or not lengths[0]:
        raise ValueError(
            "All arrays in designs must have the same number of rows, and at least one; got "
            f"{' and '.join(map(str, lengths))}."
        )
    return designs, lengths[0]


def _on_the_host(leaf: Any) -> np.ndarray:
    """Copy a leaf to NumPy, so that the result shares no memory with the caller's arrays."""
    return np.array(jax.random.key_data(leaf) if is_key(leaf) else leaf)
