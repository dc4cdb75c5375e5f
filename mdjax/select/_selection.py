"""The result of a selection, with its printed table and its file format."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import numpy as np

from mdjax._base.arrays import Array, Bool, Float, Int, PyTree
from mdjax._base.checks import require_integer
from mdjax._base.trees import take
from mdjax._results.printing import interval
from mdjax._status import Status
from mdjax._store import archive, storage
from mdjax._store.identity import require_same
from mdjax.select._race import MOST_DRAWS, Goal, Race

# Each table maps a stored name to a field. Existing files depend on the stored names, so they must
# never change.
FORMAT, FORMAT_VERSION = "mdjax_selection", 1
_GOAL = {name: name for name in ("eps", "delta", "threshold", "minimize", "min_samples")}
_RACE = {"sums": "sums", "extremes": "extremes", "n": "n", "due": "due", "racing": "racing"}

_MOST_ROWS = 8
_LONGEST_LABEL = 40  # A design's values are left out of its label if they take more characters.
_CAUSES = {
    Status.MAX_SAMPLES: "The budget was spent. Raise max_samples, and pass resume=result.",
    Status.MAX_TIME: "The time was spent. To go on, pass resume=result.",
    Status.NON_FINITE: "A draw was not finite.",
    Status.RUNNING: "More draws are needed.",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The result of `best`, `above` or `select.AskTell`. The guarantee applies only if it is `ok`.

    Attributes:
        status: `Status.OK`, or why the selection is unfinished: `MAX_SAMPLES`, `MAX_TIME`,
            `RUNNING` or `NON_FINITE`.

    Examples:
        >>> def sample(mean, key):
        ...     return mean * jax.random.exponential(key)
        >>> result = mdjax.select.best(sample, [1.0, 3.0, 2.0], jax.random.key(0), eps=0.1)
        >>> result.save("selection.npz")
        >>> print(mdjax.load("selection.npz").index, result.to_table()["rank"])
        1 [3 1 2]
    """

    status: Status
    _race: Race
    _designs: PyTree
    # Identifies the key, designs and function, so that only a matching call can continue the run.
    _identity: dict[str, str]

    @property
    def ok(self) -> bool:
        """Whether the selection finished, with every design decided."""
        return self.status is Status.OK

    @property
    def index(self) -> int:
        """The index of the design that `best` chose, or of the leader in an unfinished run."""
        if self._race.goal.threshold is not None:
            raise AttributeError("select.above does not choose one design. Read result.above.")
        return self._race.leader

    @property
    def design(self) -> PyTree:
        """The chosen design, which is row `index` of `designs`."""
        return take(self._designs, self.index)

    @property
    def above(self) -> Bool[Array, " designs"]:
        """Whether each design's mean is above the threshold. For `survivors`, this is a guess."""
        if self._race.goal.threshold is None:
            raise AttributeError(
                "select.best has no threshold. Read result.index or result.design."
            )
        return self.gap > 0

    @property
    def survivors(self) -> Bool[Array, " designs"]:
        """A mask of the designs that are still in the race.

        In an `ok` result, it marks only the chosen design after `best`, and no design after
        `above`.
        """
        return self._race.racing.copy()

    @property
    def n_samples(self) -> Int[Array, " designs"]:
        """How often each design was evaluated. No evaluations were made beyond these."""
        return self._race.n.copy()

    @property
    def mean(self) -> Float[Array, " designs"]:
        """The mean of each design's own draws. Being chosen biases the winner's in its favour."""
        with np.errstate(invalid="ignore"):
            return self._race.sums.sum(1) / self._race.n

    @property
    def half_width(self) -> Float[Array, " designs"]:
        """The half-width of Student's confidence interval for each mean, at level 1 - delta.

        Each interval is for one mean alone, and makes no allowance for the selection.
        """
        from scipy.special import stdtrit

        seen = self._race.differences(np.arange(len(self._race.n)), None)
        widths = -stdtrit(seen.freedom, self._race.goal.delta / 2) * np.sqrt(seen.variance / seen.n)
        return np.where(self._race.n >= seen.n, widths, np.inf)

    @property
    def gap(self) -> Float[Array, " designs"]:
        """Each design's mean less the threshold, or less the winner's mean on the same keys."""
        race = self._race
        seen = race.differences(np.arange(len(race.n)), race.leader)
        is_compared = (
            race.goal.threshold is not None or race.n[race.leader] >= race.goal.min_samples
        )
        return np.where(is_compared & (race.n >= seen.n), seen.mean, np.nan)

    def to_table(self) -> dict[str, np.ndarray]:
        """Return a dict of columns with one row for each design, for `pandas.DataFrame`."""
        count = len(self._race.n)
        own = {"above": self.above} if self._race.goal.threshold is not None else {}
        table = {"rank": np.argsort(self._ranking()) + 1, **own, "mean": self.mean}
        table |= {name: getattr(self, name) for name in ("half_width", "gap", "n_samples")}
        table |= {"survivor": self.survivors}
        labels = {"index": np.arange(count)}
        for name, values in self._scalars().items():
            labels[f"design_{name}" if name in (*table, "index") else name] = values
        return labels | table

    def save(self, path: archive.PathLike) -> None:
        """Write the result to one file. `mdjax.load` opens it, and `resume=` can continue it."""
        race, (leaves, structure) = self._race, jax.tree.flatten(self._designs)
        header = {name: getattr(race.goal, field) for name, field in _GOAL.items()}
        header |= {"status": int(self.status), "leader": race.leader, "identity": self._identity}
        header |= {FORMAT: FORMAT_VERSION, "designs": storage.encode_structure(structure)}
        arrays = {name: getattr(race, field) for name, field in _RACE.items()}
        storage.write_entries(
            path, header, arrays | {f"designs/{i}": x for i, x in enumerate(leaves)}
        )

    def _ranking(self) -> np.ndarray:
        """Return the indices from best to worst, ranked by gap because common noise cancels."""
        race = self._race
        is_chosen = (np.arange(len(race.n)) == race.leader) & (race.goal.threshold is None)
        return np.lexsort([self.gap * (-1) ** (not race.goal.minimize), ~is_chosen])

    def _scalars(self) -> dict[str, np.ndarray]:
        """Return, by name, the leaves of the designs that hold one number for each design."""
        named = jax.tree.leaves_with_path(self._designs)
        names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in named]
        return {n or "design": x for n, (_, x) in zip(names, named, strict=True) if x.ndim == 1}

    def _label(self, index: int) -> str:
        """Return a design's name for messages, such as "design 3 (s=20, S=40)"."""
        parts = [f"{name}={x[index]:g}" for name, x in self._scalars().items()]
        text = ", ".join(parts).removeprefix("design=")
        is_telling = text not in ("", str(index)) and len(text) <= _LONGEST_LABEL
        return f"design {index}" + f" ({text})" * is_telling

    def _verdict(self) -> str:
        goal, count = self._race.goal, len(self._race.n)
        if not self.ok:
            left = f"{self.survivors.sum():,} of {count:,} designs are still in the race"
            return f"UNFINISHED, {self.status.name}: {left}. {_CAUSES[self.status]}"
        confidence = f"with probability {1 - goal.delta:g}"
        if goal.threshold is None:
            return (
                f"OK: {self._label(self.index)} is within {goal.eps:g} of the best, {confidence}."
            )
        found = f"{self.above.sum():,} of {count:,} designs are above {goal.threshold:g}"
        return (
            f"OK: {found}. Every design whose mean is {goal.eps:g} or more from that threshold is "
            f"classed correctly, {confidence}."
        )

    def __repr__(self) -> str:
        order, gap, mean, width = self._ranking(), self.gap, self.mean, self.half_width
        if self._race.goal.threshold is not None:  # Show the designs nearest to the threshold.
            order = order[np.sort(np.argsort(abs(gap[order]))[:_MOST_ROWS])]
        rows = [("", "mean", "gap", "draws", "")]
        for i in order[:_MOST_ROWS].tolist():
            note = "in the race" * bool(self._race.racing[i] and not self.ok)
            figures = interval(mean[i], width[i]), f"{gap[i]:+.3g}"
            if np.isnan(gap[i]):  # This design has no complete round to compare yet.
                figures = "", ""
            rows.append((self._label(i), *figures, f"{self._race.n[i]:,}", note))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]
        more = f"{len(gap) - len(rows) + 1:,} more: see to_table(). " * (len(gap) >= len(rows))
        last = f"  {more}{self._race.n.sum():,} draws in all."
        return "\n".join(["mdjax.select.Selection", f"  {self._verdict()}", *lines, last])


def from_entries(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Selection:
    """Rebuild the `Selection` that `save` wrote. Raise if the arrays' lengths disagree."""
    goal = Goal(**{field: header[name] for name, field in _GOAL.items()})
    parts: Any = {field: arrays[name] for name, field in _RACE.items()}
    race, structure = (
        Race(goal, leader=header["leader"], **parts),
        storage.decode_structure(header["designs"]),
    )
    leaves = [arrays[f"designs/{i}"] for i in range(structure.num_leaves)]
    if (
        len({len(x) for x in (race.sums, race.extremes.T, race.n, race.due, race.racing, *leaves)})
        > 1
    ):
        raise ValueError("its entries do not fit together")
    return Selection(
        Status(header["status"]), race, structure.unflatten(leaves), header["identity"]
    )


def race_from(resume: Any, goal: Goal, count: int, identity: dict[str, str]) -> Race:
    """Return a new race, or a copy of the one in `resume`. Raise if that came from another call."""
    if resume is None:
        return Race.start(goal, count)
    if not isinstance(resume, Selection):
        raise TypeError(f"resume must be the result of a selection; got {type(resume).__name__}.")
    was = resume._identity | {"number of designs": str(len(resume._race.n))}
    now = identity | {"number of designs": str(count)}
    was["min_samples"], now["min_samples"] = map(
        str, (resume._race.goal.min_samples, goal.min_samples)
    )
    require_same(was, now, "The result passed as resume", traced="sample function")
    return resume._race.under(goal)


def read_budget(max_samples: Any, race: Race) -> int:
    budget = require_integer(max_samples, "max_samples", at_least=1, below=MOST_DRAWS + 1)
    if budget < (first := len(race.n) * race.goal.min_samples):
        raise ValueError(
            f"max_samples={budget:,} counts the draws of all {len(race.n):,} designs, whose first "
            f"round takes {first:,}. Raise it, or lower min_samples."
        )
    return budget
