"""The optimizer's status and state. Users checkpoint it, so a new field needs a new version."""

import enum
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mdjax._base.arrays import Array, Float, Int, PyTree
from mdjax._base.moments import Moments
from mdjax._base.trees import is_traced

MAX_STEPS = 2**31 - 1
FEWEST_STEPS = 8  # that `min_steps` may be
_NOTES = (0, 1, 2, 3, 5, 16, 23, 30)  # the bit at which each of `Notes` starts


class Status(enum.IntEnum):
    """Where a run stands. Only `CONVERGED` carries the guarantee.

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


EXPLANATIONS = {
    Status.MEASURING: (
        "measuring the initial gradient norm for rtol. If this lasts, that norm is about zero: "
        "pass eps as well"
    ),
    Status.SCREENING: "training",
    Status.CONFIRMING: "holding the parameters to test them on fresh gradients",
    Status.CONVERGED: "the bound is within the tolerance",
    Status.OUT_OF_STEPS: (
        "out of steps. Allow more or loosen the tolerance. A gradient norm stays high if the step "
        "size is too large, weight decay is outside the loss, or a mask or zero step size freezes "
        "parameters: loss_tol minds none of these. If the run began at an optimum, rtol needs eps"
    ),
    Status.NON_FINITE: (
        "a gradient or parameter was NaN, infinite or too large to square. Lower the step size, "
        "or put optax.apply_if_finite round the optimizer"
    ),
    Status.PARAMS_MOVED: (
        "the parameters changed while they were being held. Move whatever changes them inside "
        "stop_when_converged"
    ),
    Status.INVALID: (
        "a setting is out of range or changed during the run, or the state has another format "
        "version. Use finite, positive tolerances, rtol < 1 and 0 < delta < 1, and keep them "
        "constant: inject_hyperparams cannot schedule them"
    ),
    Status.STALLED: "the loss has levelled off, but could still fall by more than loss_tol",
}
STANDS_STILL = (
    "The parameters hardly move. The step size is zero or tiny, as at the end of a schedule: "
    "lengthen the schedule, or give it a floor"
)
GOES_ASTRAY = (
    "The parameters move, but not downhill. Clipping, weight decay outside the loss or a "
    "constraint holds them back: loosen it, or loss_tol"
)


def is_running(status: jax.Array) -> jax.Array:
    """Whether the run can still earn a certificate."""
    return status < Status.CONVERGED.value


def is_training(status: jax.Array) -> jax.Array:
    """Whether the inner optimizer moves the parameters."""
    # After a failure the wrapper steps aside: frozen parameters would look like convergence.
    return (status == Status.SCREENING.value) | (status > Status.CONVERGED.value)


class Window(NamedTuple):
    """Running sums over the current screening batch, confirmation or initial measurement."""

    size: Int[Array, ""]
    gradient_sum: PyTree
    # Screening: the averaged iterate as of the last look. Confirming: the snapshot to resume from.
    anchor: PyTree
    # Screening: the sum of (params - anchor) since the last look. Confirming: the last residual.
    scratch: PyTree
    sums: Float[Array, " terms"]  # the scalar sums, in the order of `_window.Terms`
    sums_error: Float[Array, " terms"]  # what rounding has dropped from them
    first_loss: Float[Array, ""]


class Control(NamedTuple):
    """The gradient rule's settings, plans and findings: scalars that change only at a look."""

    status: Int[Array, ""]
    min_steps: Int[Array, ""]
    steps: Int[Array, ""]  # in closed windows
    held_steps: Int[Array, ""]  # those of them that did not train
    attempts: Int[Array, ""]
    next_look: Int[Array, ""]  # this and the next three are window sizes
    deadline: Int[Array, ""]
    min_batch: Int[Array, ""]
    min_confirmation: Int[Array, ""]
    fingerprint: Int[Array, ""]  # of the held parameters
    eps: Float[Array, ""]  # the absolute tolerance in force
    rtol: Float[Array, ""]
    delta: Float[Array, ""]
    screened_variance: Float[Array, ""]  # tr Σ in the batch that led to this confirmation
    bound: Float[Array, ""]
    loss: Float[Array, ""]
    loss_half_width: Float[Array, ""]

    def pack(self) -> "PackedScalars":
        return PackedScalars.of(self, first_float="eps")


class Averages(NamedTuple):
    """Averaged iterates, each over the steps between two looks."""

    earliest: PyTree  # less the latest, and scaled. It is the one that the next test starts from.
    middle: PyTree  # likewise, and read only during a hold
    latest: PyTree
    snapshot: PyTree  # While holding, where to train on from; else the sum of (params - latest).


class LossControl(NamedTuple):
    """The loss rule's settings, plans and findings."""

    status: Int[Array, ""]
    min_steps: Int[Array, ""]
    steps: Int[Array, ""]
    held_steps: Int[Array, ""]  # those that this rule held
    attempts: Int[Array, ""]
    trained: Int[Array, ""]  # the inner optimizer's steps, as are the next two
    last_look: Int[Array, ""]
    next_look: Int[Array, ""]
    samples: Int[Array, ""]  # iterates in the latest average
    notes: Int[Array, ""]  # the bits of `Notes`
    stage: Int[Array, ""]  # of a hold: a `_loss_rule.Stage`
    deadline: Int[Array, ""]  # the step at which that hold must end
    loss_tol: Float[Array, ""]
    delta: Float[Array, ""]
    pilot_variance: Float[Array, ""]  # in units of loss_tol²
    position: Float[Array, ""]  # of the held parameters: 0 at the latest average, 1 at the earliest
    change: Float[Array, ""]
    bound: Float[Array, ""]
    loss: Float[Array, ""]
    loss_half_width: Float[Array, ""]

    def pack(self) -> "PackedScalars":
        return PackedScalars.of(self, first_float="loss_tol")


class Notes(NamedTuple):
    """Small numbers, mostly of what earlier holds have shown.

    They share one integer, so that the state keeps the shapes of version 2.
    """

    blend: Int[Array, ""]  # 1 if the next average is to be averaged with the one before it
    is_level: Int[Array, ""]  # 1 if the latest test saw no trend
    has_moved: Int[Array, ""]  # 1 if the parameters ever did
    proofs: Int[Array, ""]  # that the loss could still fall
    reach: Int[Array, ""]  # the most that training had moved before those, on a log scale
    earliest_scale: Int[Array, ""]  # of those two of the `Averages`
    middle_scale: Int[Array, ""]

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

    @staticmethod
    def of(control: Control | LossControl, *, first_float: str) -> "PackedScalars":
        edge = control._fields.index(first_float)
        return PackedScalars(jnp.stack(control[:edge]), jnp.stack(control[edge:]))

    @property
    def status(self) -> jax.Array:
        return self.integers[..., 0]

    def unpack(self) -> Any:
        fields = [array[..., i] for array in self for i in range(array.shape[-1])]
        return (Control if len(fields) == len(Control._fields) else LossControl)(*fields)


class StopState(NamedTuple):
    """The state of `stop_when_converged`, with a tolerance on the gradient."""

    version: Int[Array, ""]
    control: PackedScalars
    window: Window
    inner_state: PyTree


class LossState(NamedTuple):
    """The same with `loss_tol`. Given both kinds, its inner state is a `StopState`."""

    version: Int[Array, ""]
    control: PackedScalars
    draws: Moments  # of the current hold, with the components of `_loss_rule.Draw`
    averages: Averages
    inner_state: PyTree


State = StopState | LossState
VERSIONS = {StopState: (1,), LossState: (2, 3)}  # that can be read. The last is written.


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


def steps_of(state: State) -> jax.Array:
    """The gradients that it has used."""
    control = state.control.unpack()
    if isinstance(state, LossState):
        return control.steps
    return control.steps + jnp.where(is_running(control.status), state.window.size, 0)


def reference(state: State) -> PyTree:
    """A tree with the structure and shapes of the parameters."""
    return state.window.anchor if isinstance(state, StopState) else state.averages.latest


def find_states(tree: PyTree) -> list[State]:
    """The wrapper's states inside any pytree, also as the dicts that `nnx.state` makes of them."""
    return [read_state(node) for node in jax.tree.leaves(tree, is_leaf=is_state) if is_state(node)]


def is_state(node: Any) -> bool:
    return _kind(node) is not None


def _kind(node: Any) -> Any:
    if isinstance(node, Mapping) and "version" in node and "control" in node:
        return StopState if "window" in node else LossState if "draws" in node else None
    return type(node) if isinstance(node, State) else None


def read_state(node: Any) -> State:
    """Of plain arrays, as far as a report reads it."""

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
        window = Window(array("window", "size"), None, part("window", "anchor"), *[unread] * 4)
        return StopState(version, control, window, part("inner_state"))
    averages = Averages(None, None, part("averages", "latest"), None)
    return LossState(version, control, unread, averages, part("inner_state"))
