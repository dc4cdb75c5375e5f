"""`fit`: check the arguments, set up any checkpoint, and run a whole training job."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mdjax._base.arrays import PyTree
from mdjax._base.checks import read_key, read_switch, require_integer, require_number
from mdjax._base.trees import is_traced
from mdjax._model import require_function
from mdjax._progress import progress_bar
from mdjax._run.machine import this_machine
from mdjax._store import storage
from mdjax._store.archive import PathLike
from mdjax._store.checkpoint import Checkpoint
from mdjax._store.identity import require_same
from mdjax.optim import _files
from mdjax.optim._best import Best
from mdjax.optim._feeds import Batches, Feed, FromBatches, FromKeys, Place
from mdjax.optim._fit_result import FitResult, Progress
from mdjax.optim._loops import Host, run_traced
from mdjax.optim._report import Report
from mdjax.optim._state import MAX_STEPS, Status, find_states
from mdjax.optim._step import Trainer
from mdjax.optim._trainable import combine, trainable
from mdjax.optim._wrapper import Optimizer, stop_when_converged

_CODE = "loss, optimizer or closed-over data"


def fit(
    loss: Callable[..., Any],
    params: PyTree,
    optimizer: Optimizer,
    key: jax.Array,
    *,
    loss_tol: ArrayLike | None = None,
    eps: ArrayLike | None = None,
    delta: ArrayLike = 0.05,
    rtol: ArrayLike | None = None,
    anneal: bool = False,
    data: Iterable[Any] | None = None,
    has_aux: bool = False,
    min_steps: int = 64,
    max_steps: int = 1_000_000,
    max_time: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    callback_every: int = 100,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Minimise the mean of a loss until it has levelled off.

    The arguments `loss_tol`, `eps`, `rtol`, `delta`, `anneal` and `min_steps` are those of
    `stop_when_converged`, and so is the asymptotic guarantee. `fit` does not raise when a run
    fails, so check the result's `ok`. After Ctrl-C, or an error in `data` or `callback`, the
    exception's attribute `result` is the `FitResult` so far.

    `fit` works under `jit` and `vmap`, but then takes no `data`, `max_time`, `callback` or
    `checkpoint`. Without `data`, a repeated call compiles nothing if only the values of arrays have
    changed.

    Args:
        loss: A pure function `loss(params, key)` that draws its minibatch and returns a scalar.
            With `data` it is `loss(params, batch)`, or `loss(params, batch, key)` if it has a third
            argument. Step i gets the key `jax.random.fold_in(key, i)`.
        params: The initial parameters: a pytree of floats, or an equinox module.
        optimizer: An optax optimizer, not yet wrapped. If it takes extra arguments, it gets
            `value`, `grad` and `value_fn`, or `grad_fn` if it is SAM.
        key: A JAX random key.
        data: An iterable of batches, each a pytree of NumPy or JAX arrays. It is read once, so
            chain the epochs in a generator. Each new shape of batch compiles the step again.
        has_aux: Whether `loss` returns a pair `(value, aux)`.
        max_steps: The most steps to take, including those spent on tests. A run that reaches it
            takes a further `max_steps / 16` gradients (at least 64), to measure the parameters that
            it returns.
        max_time: A budget in seconds, counted from the call.
        callback: A function of one argument, which has the fields `step`, `params` (the averaged
            iterate), `loss`, `aux` and `report`. If it returns True, the run stops.
        callback_every: The steps between two calls of `callback`.
        checkpoint: A file to save progress in. Repeating the call continues from it. If `data`
            begins with the same batch as before, the batches that were already used are skipped.
        progress: Whether to show a progress bar. By default one appears after a second, on a
            terminal or in a notebook.

    Examples:
        >>> def loss(w, key):
        ...     return (w - 3 - jax.random.normal(key)) ** 2 / 2
        >>> result = mdjax.optim.fit(loss, 0.0, optax.sgd(0.1), jax.random.key(0), loss_tol=0.01)
        >>> print(result.ok, round(float(result.params)))
        True 3
    """
    machine, key = this_machine(), read_key(key)
    seconds = math.inf if max_time is None else require_number(max_time, "max_time", at_least=0)
    deadline = machine.now() + seconds
    if not callable(loss):
        raise TypeError(f"loss must be a function of (params, key), got {loss!r}.")
    if callback is not None:
        require_function(callback, "callback")
    callback_every = require_integer(callback_every, "callback_every", at_least=1)
    max_steps = require_integer(max_steps, "max_steps", at_least=1, below=MAX_STEPS + 1)
    settings: Any = {"loss_tol": loss_tol, "eps": eps, "delta": delta, "rtol": rtol}
    settings |= {"min_steps": min_steps, "anneal": anneal}
    wrapped = stop_when_converged(optimizer, **settings)
    start = _read_params(params, optimizer)

    trainer = Trainer(loss, params, wrapped, read_switch(has_aux, "has_aux"), data is not None)
    batches = None if data is None else Batches(data)
    carry, traced = trainer.start(start, key, batches.first if batches else None)
    best = Best.start(carry.params, carry.loss.dtype)
    if is_traced((jax.lax.stop_gradient(np.float32(0)), key, carry, traced.numbers)):
        _refuse_under_a_trace(
            data=data, max_time=max_time, callback=callback, checkpoint=checkpoint
        )
        return _whole(run_traced(traced, key, carry, best, max_steps), params)

    file, history, place, identity = None, [], Place(), {}
    if checkpoint is not None:
        file = Checkpoint(checkpoint, machine.now, write=_files.write)
        identity = {name: str(value) for name, value in settings.items()} | {
            "key": str(np.asarray(jax.random.key_data(key))),
            "shape of parameters or optimizer state": _files.describe_shapes((carry, best)),
            _CODE: traced.fingerprint,
            # The code's fingerprint is compared only if this entry is unchanged. Another release,
            # or a batch of another shape, may trace the same loss to other code.
            "versions": repr(
                (
                    *machine.versions[:2],
                    optax.__version__,
                    batches and _files.describe_shapes(batches.first),
                )
            ),
        }
        if Path(checkpoint).exists():
            saved = storage.read_entries(checkpoint, _files.FITS)
            require_same(saved.identity, identity, f"The checkpoint {checkpoint}", traced=_CODE)
            carry, best = _files.restored(saved.leaves, (carry, best))
            history, place = [*saved.result.history[:-1]], saved.place
        file.prepare()

    def is_late() -> bool:
        return machine.now() >= deadline

    feed: Feed = FromKeys(traced, key, carry)
    if batches:
        feed = FromBatches(trainer, key, carry, batches, place, is_late)

    def show(now: Progress) -> Any:
        return callback and callback(now._replace(params=combine(now.params, params)))

    host = Host(feed, best, history, max_steps, is_late, callback and show, callback_every)
    return _whole(_run(host, params, file, identity, progress), params)


def _run(
    host: Host,
    params: PyTree,
    file: Checkpoint | None,
    identity: dict[str, str],
    progress: bool | None,
) -> FitResult:
    def snapshot(status: Status = Status.INTERRUPTED) -> _files.SavedFit:
        leaves = jax.tree.leaves((host.feed.carry, host.best))
        return _files.SavedFit(host.result(status), leaves, host.feed.place, identity)

    def on_slice(now: Report) -> None:
        bar.set_postfix_str(f"bound {now.bound:.3g} of {now.tolerance:.3g}", refresh=False)
        bar.update(int(now.steps) - bar.n)
        if file:
            file.update(int(now.steps), snapshot)

    result = None
    try:
        with progress_bar(progress, unit="step") as bar:
            status = host.train(on_slice)
        result = host.result(status)
        if file:
            file.finish(lambda: snapshot(status))
        return host.with_last_word(result) if result.status == Status.OUT_OF_STEPS else result
    except (KeyboardInterrupt, Exception) as error:
        # After an error on the device the parameters may be unreadable. A failure to read them must
        # not hide the original error.
        with contextlib.suppress(Exception):
            error.__dict__["result"] = _whole(result or host.result(Status.INTERRUPTED), params)
            error.add_note("This exception's `result` attribute has the training result so far.")
            if file and result is None:
                file.finish(snapshot)
        raise


def _read_params(params: PyTree, optimizer: Optimizer) -> PyTree:
    # Fix the dtypes, or a Python float would change type after the first steps and compile twice.
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), trainable(params))
    if not jax.tree.leaves(start):
        raise ValueError("params has no arrays: pass the parameters to train.")
    if find_states(jax.eval_shape(optimizer.init, start)):
        raise ValueError("fit wraps the optimizer itself: pass it without stop_when_converged.")
    return start


def _refuse_under_a_trace(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} needs an eager call: call fit outside jit and vmap.")


def _whole(result: FitResult, params: PyTree) -> FitResult:
    """Put back the parts of the parameters that were not trained."""
    return dataclasses.replace(result, params=combine(result.params, params))
