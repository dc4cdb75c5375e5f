"""The wrapped optimizer's status and state.

Users checkpoint the state, so a new field needs a new format version. In the names here, a *look*
is a scheduled check of the progress, and a *hold* is a pause in training for a test.
"""

import enum
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float, Int, PyTree
from mdjax._base.moments import Moments
from mdjax._base.trees import is_traced

MAX_STEPS = 2**31 - 1
FEWEST_STEPS = 8  # The smallest allowed `min_steps`.
_NOTES = (0, 1, 2, 3, 5, 16, 23, 30, 31)  # The first bit of each field of `Notes`, and their end.


class Status(enum.IntEnum):
    """The phase of a run, or how it ended. Only `CONVERGED` carries the guarantee.

    A run is `MEASURING` while it estimates the initial gradient norm for `rtol`, `SCREENING` while
    it trains, and `CONFIRMING` while training is paused for a test. Every other status is final. A
    printed `Report` gives the cause and the remedy.

    Examples:
        >>> state = mdjax.optim.stop_when_converged(optax.sgd(0.1), loss_tol=0.01).init(jnp.ones(3))
        >>> print(mdjax.optim.Status(int(mdjax.optim.report(state).status)).name)
        SCREENING
    """

    # These numbers are stored in optimizer states: never renumber them.
    MEASURING = 0
    SCREENING = 1
    CONFIRMING = 2
    CONVERGED = 3
    OUT_OF_STEPS = 4
    NON_FINITE = 5
    PARAMS_MOVED = 6
    INVALID = 7
    STALLED = 8
    # Only `fit` ends in these.
    BLEW_UP = 9
    OUT_OF_DATA = 10
    OUT_OF_TIME = 11
    INTERRUPTED = 12


def is_running(status: jax.Array) -> jax.Array:
    """Return whether the run is still in progress."""
    return status < Status.CONVERGED.value


def is_training(status: jax.Array) -> jax.Array:
    """Return whether the inner optimizer moves the parameters."""
    # After a failure training goes on untested, since frozen parameters would look converged.
    return (status == Status.SCREENING.value) | (status > Status.CONVERGED.value)


class Window(NamedTuple):
    """The gradient test's running sums over the current run of training or paused steps."""

    size: Int[Array, ""]
    gradient_sum: PyTree
    # While training, the averaged iterate at the last check. During a test, where to resume from.
    anchor: PyTree
    # While training, the sum of (params - anchor) since the last check. During a test, the last
    # gradient's residual from the mean gradient.
    scratch: PyTree
    sums: Float[Array, " terms"]  # The scalar sums, in the order of `_window.Terms`.
    sums_error: Float[Array, " terms"]  # What rounding has dropped from `sums`.
    first_loss: Float[Array, ""]


_WINDOWS_COPIES = "gradient_sum", "anchor", "scratch"


class Control(NamedTuple):
    """The gradient rule's settings, plans and findings: scalars that change only at a check."""

    status: Int[Array, ""]
    min_steps: Int[Array, ""]
    steps: Int[Array, ""]  # The steps before the current window.
    held_steps: Int[Array, ""]  # How many of those steps did not train.
    attempts: Int[Array, ""]
    next_look: Int[Array, ""]  # This field and the next three count steps of a window.
    deadline: Int[Array, ""]
    min_batch: Int[Array, ""]
    min_confirmation: Int[Array, ""]
    fingerprint: Int[Array, ""]  # A checksum of the parameters during a pause.
    eps: Float[Array, ""]  # The absolute tolerance in force.
    rtol: Float[Array, ""]
    delta: Float[Array, ""]
    screened_variance: Float[Array, ""]  # tr Σ over the training window that led to this test.
    bound: Float[Array, ""]
    loss: Float[Array, ""]
    loss_half_width: Float[Array, ""]

    def pack(self) -> "PackedScalars":
        edge = self._fields.index("eps")
        return PackedScalars(jnp.stack(self[:edge]), jnp.stack(self[edge:]))


class Averages(NamedTuple):
    """Averaged iterates, each over the steps between two checks."""

    # The average that the next test compares with, as a scaled offset from `latest`.
    earliest: PyTree
    middle: PyTree  # The average before `latest`, stored likewise. It is read only during a pause.
    latest: PyTree
    # During a pause, where to resume from. Otherwise, the sum of (params - latest).
    snapshot: PyTree


class LossControl(NamedTuple):
    """The loss rule's settings, plans and findings."""

    status: Int[Array, ""]
    min_steps: Int[Array, ""]
    steps: Int[Array, ""]
    held_steps: Int[Array, ""]  # The steps for which this rule paused training.
    attempts: Int[Array, ""]
    trained: Int[Array, ""]  # This field and the next two count the inner optimizer's steps.
    last_look: Int[Array, ""]
    next_look: Int[Array, ""]
    samples: Int[Array, ""]  # The iterates summed since the last check.
    notes: Int[Array, ""]  # The fields of `Notes`, packed into bits.
    stage: Int[Array, ""]  # The `_loss_rule.Stage` of the current pause.
    deadline: Int[Array, ""]  # The step by which that stage must end.
    loss_tol: Float[Array, ""]
    delta: Float[Array, ""]
    pilot_variance: Float[Array, ""]  # The variance of the draws before the test, over loss_tol².
    position: Float[Array, ""]  # The test's point: 0 at the latest average, 1 at the earliest.
    change: Float[Array, ""]
    bound: Float[Array, ""]
    loss: Float[Array, ""]
    loss_half_width: Float[Array, ""]
    # Only a run that anneals has these.
    cuts: Int[Array, ""] | None = None  # How often the learning rate was cut.
    looks_since_cut: Int[Array, ""] | None = None

    def pack(self) -> "PackedScalars":
        fields: Any = self
        integers, floats, annealing = fields[:_INTEGERS], fields[_INTEGERS:-2], fields[-2:]
        present = [x for x in annealing if x is not None]
        return PackedScalars(jnp.stack([*integers, *present]), jnp.stack(floats))


_INTEGERS = LossControl._fields.index("loss_tol")


class Notes(NamedTuple):
    """Flags and small integers of the loss test, most of which record what earlier tests found.

    They share one integer, so that the state keeps the shapes of version 2.
    """

    blend: Int[Array, ""]  # 1 if the next average is to be averaged with the one before it.
    is_level: Int[Array, ""]  # 1 if the latest test saw no trend.
    has_moved: Int[Array, ""]  # 1 if the parameters have ever moved.
    proofs: Int[Array, ""]  # Recent proofs that the loss could still fall (see `_refutation`).
    reach: Int[Array, ""]  # How far training moved before those proofs, on a log scale.
    earliest_scale: Int[Array, ""]  # The scale of the offset in `Averages.earliest`.
    middle_scale: Int[Array, ""]  # The scale of the offset in `Averages.middle`.
    # 1 once `_refutation` has tried its line along small slopes, until it goes on to the gradient.
    tried_small_slopes: Int[Array, ""]

    @staticmethod
    def of(control: LossControl) -> "Notes":
        edges = itertools.pairwise(_NOTES)
        return Notes(*((control.notes >> a) & (2 ** (b - a) - 1) for a, b in edges))

    def into(self, control: LossControl) -> LossControl:
        fields = (jnp.asarray(x, jnp.int32) << at for x, at in zip(self, _NOTES, strict=False))
        return control._replace(notes=sum(fields))


class PackedScalars(NamedTuple):
    """A control in two arrays, because every leaf of the state costs time at every step."""

    integers: Int[Array, " integers"]
    floats: Float[Array, " floats"]

    @property
    def status(self) -> jax.Array:
        return self.integers[..., 0]

    @property
    def anneals(self) -> bool:
        return self.integers.shape[-1] > _INTEGERS

    def unpack(self) -> Any:
        integers, floats = ([array[..., i] for i in range(array.shape[-1])] for array in self)
        if len(integers) < _INTEGERS:
            return Control(*integers, *floats)
        return LossControl(*integers[:_INTEGERS], *floats, *integers[_INTEGERS:])


class StopState(NamedTuple):
    """The state of `stop_when_converged`, with a tolerance on the gradient."""

    version: Int[Array, ""]
    control: PackedScalars
    window: Window
    inner_state: PyTree


class LossState(NamedTuple):
    """The state of `stop_when_converged`, with `loss_tol`.

    If there is also a tolerance on the gradient, `inner_state` is a `StopState`.
    """

    version: Int[Array, ""]
    control: PackedScalars
    # The moments of the current stage's draws, one for each field of `_loss_rule.Draw`.
    draws: Moments
    averages: Averages
    inner_state: PyTree


State = StopState | LossState
# The versions that can be read. A `LossState` is written as 3, or as 4 if it anneals.
VERSIONS = {StopState: (1,), LossState: (2, 3, 4)}


def is_readable(state: State) -> jax.Array:
    oldest, newest = VERSIONS[type(state)][0], VERSIONS[type(state)][-1]
    return (state.version >= oldest) & (state.version <= newest)


def check_version(state: State) -> None:
    if not is_traced(state.version) and not np.all(is_readable(state)):
        known = " or ".join(map(str, VERSIONS[type(state)]))
        raise ValueError(
            f"This optimizer state has format version {state.version}, but this mdjax reads "
            f"version {known} for such a run. Use the mdjax that wrote it, or call init again."
        )


def with_control(state: Any, **fields: Array) -> Any:
    return state._replace(control=state.control.unpack()._replace(**fields).pack())


def map_copies(function: Callable[[PyTree], PyTree], state: Any) -> Any:
    """Apply a function to each of the state's own trees that is shaped like the parameters."""
    if isinstance(state, LossState):
        return state._replace(averages=Averages(*map(function, state.averages)))
    trees = {name: function(getattr(state.window, name)) for name in _WINDOWS_COPIES}
    return state._replace(window=state.window._replace(**trees))


def steps_of(state: State) -> jax.Array:
    """Return the number of gradients that the run has used."""
    control = state.control.unpack()
    if isinstance(state, LossState):
        return control.steps
    return control.steps + jnp.where(is_running(control.status), state.window.size, 0)


def reference(state: State) -> PyTree:
    """Return a tree with the structure and shapes of the parameters."""
    return state.window.anchor if isinstance(state, StopState) else state.averages.latest


def find_states(tree: PyTree) -> list[State]:
    """Find the wrapper's states in any pytree, including the dicts that `nnx.state` makes."""
    return [read_state(node) for node in jax.tree.leaves(tree, is_leaf=is_state) if is_state(node)]


def holds(kind: type, state: PyTree) -> bool:
    """Return whether a state of this kind lies anywhere inside an optimizer's state."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return any(isinstance(node, kind) for node in nodes)


def is_state(node: Any) -> bool:
    return _kind(node) is not None


def _kind(node: Any) -> Any:
    if isinstance(node, Mapping) and "version" in node and "control" in node:
        return StopState if "window" in node else LossState if "draws" in node else None
    return type(node) if isinstance(node, State) else None


def read_state(node: Any) -> State:
    """Rebuild a state from a node or its nnx dict, with only what `report` and `averaged` read."""

    def part(*names: str) -> Any:
        value = node
        for name in names:
            value = value.get(name, {}) if isinstance(value, Mapping) else getattr(value, name)
        return value

    def array(*names: str) -> jax.Array:
        return jax.tree.leaves(part(*names))[0]

    version = array("version")
    control = PackedScalars(*(array("control", n) for n in PackedScalars._fields))
    unread: Any = None
    if _kind(node) is StopState:
        trees = part("window", "anchor"), part("window", "scratch")
        window = Window(array("window", "size"), None, *trees, *[unread] * 3)
        return StopState(version, control, window, part("inner_state"))
    averages = Averages(None, None, part("averages", "latest"), part("averages", "snapshot"))
    return LossState(version, control, unread, averages, part("inner_state"))
