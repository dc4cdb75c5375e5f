"""The result of `sample_model` and `sample_density`, with its printed table and its messages."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from mdjax._base.arrays import PyTree
from mdjax._base.layout import Layout, titled
from mdjax._results.messages import shortfall
from mdjax._results.printing import first_of_each_array
from mdjax._status import Status
from mdjax._store.archive import PathLike
from mdjax.mcmc import _files
from mdjax.mcmc._nuts import Steps, no_steps
from mdjax.mcmc._run import Run
from mdjax.mcmc._summary import FEWEST_STEPS, LARGEST_R_HAT, Goal, Summary

_MOST_ROWS = 40
_LOWEST_BFMI = 0.2  # The E-BFMI below which Stan warns.
_REPARAMETRISE = "a hierarchical model usually needs its non-centred form (LocScaleReparam)"


class Diagnostics(NamedTuple):
    """One flag for each reason to doubt a posterior."""

    divergent: bool  # A trajectory diverged after the warm-up.
    low_energy: bool  # A chain moves slowly between levels of energy (E-BFMI is under 0.2).
    few_extremes: bool  # A quantity's variance rests on a few draws, and may be infinite.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The result of `sample_model` or `sample_density`. The guarantee applies only if it is `ok`.

    Each estimate is a pytree: a dict of the sites for a model, or a tree like `init` for a density.
    The estimates are NaN if the run ended during its warm-up.

    Attributes:
        status: `Status.OK`, or why the run ended without meeting its tolerance.

    Examples:
        >>> def log_density(x):
        ...     return -jnp.sum((x - 3) ** 2) / 2
        >>> result = mdjax.mcmc.sample_density(log_density, jnp.zeros(2), jax.random.key(0))
        >>> result.save("posterior.npz")
        >>> print(mdjax.load("posterior.npz").mean.round(), result.interval.shape)
        [3. 3.] (2, 2)
    """

    status: Status
    _run: Run
    _goal: Goal
    _layout: Layout
    # Identifies the key, model and settings, so that only a matching call can continue the run.
    _identity: dict[str, str]
    _keep_draws: int | None
    _known_summary: Summary | None = None

    @property
    def ok(self) -> bool:
        """Whether the tolerance was met, with every R-hat at most 1.01. Read `diagnostics` too."""
        return self.status is Status.OK

    @property
    def mean(self) -> PyTree:
        """The posterior means."""
        return self._layout.unflatten(self._columns["mean"])

    @property
    def std(self) -> PyTree:
        """The posterior standard deviations."""
        return self._layout.unflatten(self._columns["std"])

    @property
    def interval(self) -> PyTree:
        """The central credible intervals, with the lower and upper ends on the first axis.

        This is None if the call had `interval=None`.
        """
        return self._ends("low", "high")

    @property
    def half_width(self) -> PyTree:
        """Bounds on the Monte Carlo errors of the means.

        These bounds and those in `interval_half_width` all hold together, with probability 1 -
        delta.
        """
        return self._layout.unflatten(self._columns["half_width"])

    @property
    def interval_half_width(self) -> PyTree:
        """Bounds on the Monte Carlo errors of the intervals' ends, shaped like `interval`."""
        return self._ends("low_half_width", "high_half_width")

    @property
    def ess(self) -> PyTree:
        """The effective sample size of each mean."""
        return self._layout.unflatten(self._columns["ess"])

    @property
    def r_hat(self) -> PyTree:
        """The rank-normalised split R-hat, as Stan and ArviZ compute it."""
        return self._layout.unflatten(self._columns["r_hat"])

    @property
    def draws(self) -> PyTree:
        """The draws after the warm-up, with the axes (chain, draw) first."""
        return self._layout.unflatten(self._thinned.draw.copy())

    @property
    def divergences(self) -> int:
        """How many trajectories diverged after the warm-up."""
        return int(self._steps.divergent.sum())

    @property
    def n_samples(self) -> int:
        """The number of steps that all chains took together, the warm-up included."""
        return self._run.done * self._run.n_chains

    @property
    def n_gradients(self) -> int:
        """How often the log density's gradient was evaluated, the warm-up included."""
        return self._run.n_gradients

    @property
    def diagnostics(self) -> Diagnostics:
        """The flags `divergent`, `low_energy` and `few_extremes`. The call warns if any is set."""
        return Diagnostics(*(name in self._doubts() for name in Diagnostics._fields))

    def to_table(self) -> dict[str, np.ndarray]:
        """Return a dict of columns with one row for each parameter, for `pandas.DataFrame`."""
        return {"name": np.array(self._labels)} | {n: x.copy() for n, x in self._columns.items()}

    def to_arviz(self) -> Any:
        """Return the draws and NUTS's statistics for ArviZ.

        The result is an `InferenceData` before ArviZ 1, and a `DataTree` from ArviZ 1 on.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz() needs ArviZ: `pip install arviz`.") from error
        steps, names = self._thinned, [".".join(path) or "x" for path in self._layout.paths()]
        groups: Any = {
            "posterior": dict(zip(names, jax.tree.leaves(self.draws), strict=True)),
            "sample_stats": {
                "diverging": steps.divergent.copy(),
                "lp": -steps.potential,
                "energy": steps.energy.copy(),
                "acceptance_rate": steps.acceptance.copy(),
                "n_steps": steps.leapfrogs.copy(),
            },
        }
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)

    def save(self, path: PathLike) -> None:
        """Write the result to one file. `mdjax.load` opens it, and `resume=` can continue it."""
        fields = self._run, self._goal, self._layout, self._identity, self._keep_draws
        _files.write(path, self.status, *fields)

    @functools.cached_property
    def _steps(self) -> Steps:
        if not self._run.kept:
            dtype = self._run.chains.point.position.dtype
            return no_steps((self._run.n_chains, 0), self._layout.size, 0, dtype)
        return self._run.joined().pieces[0]

    @property
    def _thinned(self) -> Steps:
        each = (
            self._run.kept if self._keep_draws is None else self._keep_draws // self._run.n_chains
        )
        stride = max(math.ceil(self._run.kept / max(each, 1)), 1)
        return jax.tree.map(lambda x: x[:, ::stride], self._steps)

    @functools.cached_property
    def _summary(self) -> Summary | None:
        if self._run.kept < FEWEST_STEPS or not np.isfinite(self._steps.draw).all():
            return None
        return self._known_summary or Summary(self._steps.draw, self._goal)

    @functools.cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        ends = ["low", "high"] * bool(self._goal.levels)
        widths = ["half_width", *(f"{end}_half_width" for end in ends)]
        names = ["mean", "std", *ends, *widths, "ess", "r_hat"]
        if (known := self._summary) is None:
            return {name: np.full(self._layout.size, np.nan) for name in names}
        mean, *interval = known.value
        columns = mean, known.std, *interval, *known.half_width, known.ess[0], known.r_hat
        return dict(zip(names, columns, strict=True))

    @functools.cached_property
    def _labels(self) -> list[str]:
        labels = self._layout.labels()
        return [titled("x", label) if label[:1] in "[" else label for label in labels]

    def _ends(self, *names: str) -> PyTree:
        if not self._goal.levels:
            return None
        return self._layout.unflatten(np.stack([self._columns[name] for name in names]))

    def _doubts(self) -> dict[str, str]:
        """Return the warning for each diagnostic flag that is set, by the flag's name."""
        doubts, steps, summary = {}, self._steps, self._summary
        if self.divergences:
            doubts["divergent"] = (
                f"{self.divergences:,} of {steps.divergent.size:,} trajectories diverged after the "
                "warm-up, so the chains may have missed part of the posterior, and the error bars "
                "may be wrong. Raise target_accept to 0.95 or 0.99. If that is not enough, "
                f"reparametrise: {_REPARAMETRISE}, and a bounded parameter needs a transform."
            )
        if summary is None:
            return doubts
        energy = steps.energy.astype(float)
        if ((np.diff(energy) ** 2).mean(1) < _LOWEST_BFMI * energy.var(1)).any():
            doubts["low_energy"] = (
                "A chain moves so slowly between levels of energy that it may have missed a tail "
                f"(its E-BFMI is under {_LOWEST_BFMI}). Reparametrise: {_REPARAMETRISE}."
            )
        if summary.has_a_heavy_tail.any():
            label = self._labels[summary.has_a_heavy_tail.argmax()]
            doubts["few_extremes"] = (
                f"The variance of {label} rests on a few extreme draws and may be infinite, "
                "so its mean and its error bar may be unreliable. Tighten the tolerance, or report "
                "a transform of it with lighter tails, such as its logarithm."
            )
        return doubts

    def _failure(self) -> str:
        """Return a message that says why the run is not `ok`, and what to do about it."""
        summary, labels = self._summary, self._labels
        if self.status is Status.NON_FINITE:
            label = labels[np.isfinite(self._steps.draw).all((0, 1)).argmin()]
            return f"A draw of {label} was NaN or infinite. Mend that site, or leave it out."
        if self.status is Status.UNRESOLVABLE:
            return (
                "The floating-point precision is too low for the log density, for a parameter's "
                "spread or for the tolerance. Enable jax_enable_x64, or centre and scale the data. "
                "If a parameter ran off to a huge value, the posterior is improper: give that "
                "parameter a prior."
            )
        if self.status is Status.NOT_MIXED and summary:
            return (
                f"The chains disagree or are stuck: R-hat is {summary.r_hat.max():.3f} for "
                f"{labels[summary.r_hat.argmax()]}, and {self.divergences:,} trajectories "
                "diverged. Look in result.draws for separate modes, or for a parameter that the "
                f"data and its prior leave free; {_REPARAMETRISE}. If the chains are only slow, "
                "set max_samples yourself and pass resume=result."
            )
        causes = {
            Status.MAX_SAMPLES: "More draws are needed than max_samples allows. Raise it, and",
            Status.MAX_TIME: "More time is needed than max_time allows. To go on,",
        }
        cause = (
            f"{causes.get(self.status, 'The run was stopped early. To go on,')} pass resume=result."
        )
        if summary is None:
            return f"The chains have not finished their warm-up, so there is no estimate. {cause}"
        if summary.excess <= 1:
            return f"{cause} R-hat is {summary.r_hat.max():.3f}, and must reach {LARGEST_R_HAT}."
        worst = labels[summary.relative_errors.max((0, 1)).argmax()]
        if not summary.tolerance[:, ~summary.is_constant].all():
            return f"An estimate of {worst} may be 0, where rtol allows no error. Give eps too."
        more = self._steps.energy.size * (summary.excess**2 - 1)
        forecast = shortfall(self.n_samples + more, f" of {worst}") if np.isfinite(more) else ""
        return f"{cause} {forecast}".rstrip()

    def _rows(self) -> list[list[str]]:
        columns, ends = self._columns, ["low", "high"] * bool(self._goal.levels)
        levels = [f"{100 * level:g}%" for level in self._goal.levels]
        rows = [["", "mean", "error", "std", *levels, "ess", "r_hat"]]
        for i in first_of_each_array(self._labels, _MOST_ROWS):
            own = {name: column[i] for name, column in columns.items()}
            if self._summary and self._summary.is_constant[i]:
                rows.append([self._labels[i], f"{own['mean']:.6g}", "constant"])
                continue
            show = functools.partial(_rounded, error=min(own["half_width"], own["std"]))
            figures = map(show, (own[name] for name in ("mean", "half_width", "std", *ends)))
            rows.append([self._labels[i], *figures, f"{own['ess']:,.0f}", f"{own['r_hat']:.3f}"])
        return rows

    def __repr__(self) -> str:
        run, lines = self._run, []
        if self._summary:
            rows = [row + [""] * (8 - len(row)) for row in self._rows()]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += [
                "  ".join([x[0].ljust(widths[0]), *map(str.rjust, x[1:], widths[1:])]) for x in rows
            ]
            if (more := self._layout.size - len(rows) + 1) > 0:
                lines.append(f"{more:,} more: see to_table().")
        if self.ok:
            lines.append(
                "OK: all estimates are within their errors, with probability "
                f"{1 - self._goal.delta:g}."
            )
        else:
            lines.append(f"NOT OK, {self.status.name}: {self._failure()}")
        lines += [f"CHECK, {name}: {text}" for name, text in self._doubts().items()]
        lines.append(
            f"{run.n_chains} chains of {run.done - run.kept:,} warm-up steps and {run.kept:,} "
            f"draws; {self.n_gradients:,} gradients; {self.divergences:,} divergences."
        )
        return "\n".join(["mdjax.mcmc.Posterior", *(f"  {line}".rstrip() for line in lines)])


def _rounded(value: float, error: float) -> str:
    """Format a value, rounded at the second significant digit of its error."""
    if not (math.isfinite(value) and error > 0):
        return f"{value:g}"
    decimals = 1 - math.floor(math.log10(error))
    if -5 < decimals < 8:
        return f"{value:.{max(decimals, 0)}f}"
    return f"{value:.{max(decimals + math.floor(math.log10(abs(value) or error)), 0)}e}"
