"""Start the chains, and tune their metric (the inverse mass matrix) and their step size.

The warm-up is a series of *windows* of steps, and the metric is fitted again between windows. In
the *search*, each chain has a metric of its own. The search ends when the chains agree, or after
about 700 steps. Three *closing* windows follow, in which chains that agreed share one metric. The
last of them only tunes the step size. docs/methods/mcmc.md gives the reasons.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np

from mdjax._base.arrays import Array, Float
from mdjax._base.trees import take
from mdjax.mcmc._convergence import split_r_hat
from mdjax.mcmc._nuts import Chains, Metric, Point, Sampler, Steps, StepSize

# Chains start within this distance of the origin in each coordinate, as in Stan and NumPyro.
_RADIUS = 2.0
_ATTEMPTS = 100  # The most attempts to find each chain a start with a finite density and gradient.
_SHORTEST_WINDOW, _LONGEST_SEARCH = 12, 700  # Both count the steps of one chain.
_CLOSING_WINDOWS = (24, 48, 40)  # The least number of steps in each closing window.
# The limit on the tree depth at the start. The early metric is poor, so unlimited trees would be
# deep and mostly wasted.
_FIRST_DEPTH = 5
# The chains agree if R-hat within one window is under this. A window is too short for even
# well-mixed chains to reach 1.01.
_AGREEMENT = 1.3
# With up to `_FULL_RANK` parameters, the metric may stretch every direction. With more, it
# stretches at most `_LOW_RANK` directions.
_FULL_RANK, _LOW_RANK = 128, 32
_LEAST_STRETCH = 1.2  # A direction is left unstretched if its stretch is within this factor of 1.
_RIDGE = 1e-6
# No chain counts as trapped before this step, since it may still be travelling towards a mode.
_FIRST_RESCUE = 150
# A chain is trapped only if its log density and its log mass both trail the best chain's by more
# than this.
_NEGLIGIBLE = 30.0


class Window(NamedTuple):
    end: int  # The step of the run at which the window ends.
    number: int  # The window's position in the warm-up, from 0.
    closing: int = 0  # 0 during the search, 1 to 3 in the closing windows, and 4 afterwards.
    agreed: bool = False  # Whether the search ended because the chains agreed.

    @property
    def is_over(self) -> bool:
        """Whether the whole warm-up is over. If it is, `end` is the warm-up's length."""
        return self.closing > len(_CLOSING_WINDOWS)

    def depth(self, deepest: int) -> int:
        return deepest if self.closing else min(_FIRST_DEPTH + self.number // 2, deepest)


FIRST_WINDOW = Window(_SHORTEST_WINDOW, 0)
SHORTEST = _SHORTEST_WINDOW + sum(_CLOSING_WINDOWS)


def start(sampler: Sampler, origin: np.ndarray, chains: int) -> tuple[Chains, int]:
    """Return chains at dispersed points, and the number of gradients that finding them took."""
    generator, shape = np.random.default_rng(sampler.seeds.spawn(1)[0]), (chains, len(origin))
    positions, is_wanted = np.zeros(shape, origin.dtype), np.ones(chains, bool)
    for attempt in range(_ATTEMPTS):
        # The later attempts close in on the origin, which may lie in a narrow support.
        radius = _RADIUS * min(1.0, 0.7 ** (attempt - _ATTEMPTS // 4))
        offsets = generator.uniform(-radius, radius, shape)
        positions[is_wanted] = (origin + offsets)[is_wanted]
        point = sampler.evaluate(positions)
        is_wanted = ~(np.isfinite(point.potential) & np.isfinite(point.gradient).all(1))
        if not is_wanted.any():
            return _untuned(point), chains * (attempt + 1)
    raise ValueError(
        f"The log density or its gradient was NaN or infinite at {_ATTEMPTS} starting points. "
        "Check the data for missing values, and for values that the likelihood rules out. For "
        "sample_density, give an init at which both are finite."
    )


def blank_chains(chains: int, origin: np.ndarray) -> Chains:
    """Return placeholder chains with the right shapes and dtypes, to compile the sampler for."""
    zeros = np.zeros((chains, len(origin)), origin.dtype)
    return _untuned(Point(zeros, zeros[:, 0], zeros))


def _untuned(point: Point) -> Chains:
    (chains, parameters), dtype = point.position.shape, point.position.dtype
    rank = parameters if parameters <= _FULL_RANK else _LOW_RANK
    scale = 1 / np.sqrt(np.maximum(np.abs(point.gradient), 1))
    metric = Metric(
        scale, np.zeros((chains, rank, parameters), dtype), np.ones((chains, rank), dtype)
    )
    return Chains(
        point, StepSize.starting_at(np.full(chains, _usual_log_step(parameters), dtype)), metric
    )


def _usual_log_step(parameters: int) -> float:
    """Return the log of a step size that suits a normal distribution under a fitted metric."""
    return -np.log(parameters) / 4


def close(window: Window, chains: Chains, steps: Steps) -> tuple[Window, Chains]:
    """Tune the chains on the steps of a finished window. Return the next window and the chains."""
    if not window.closing and window.end >= _FIRST_RESCUE:
        chains, steps = take((chains, steps), _rescued(chains.metric, steps))
    log_step, parameters = chains.step_size.average, steps.position.shape[-1]
    agreed = window.agreed if window.closing else _agree(steps)
    closing = window.closing + bool(window.closing or agreed or window.end >= _LONGEST_SEARCH)
    if agreed:
        log_step = np.full_like(log_step, log_step.mean())
    if closing > len(_CLOSING_WINDOWS):
        over = window._replace(closing=closing)
        return over, chains._replace(step_size=StepSize.starting_at(log_step))

    metric, log_step = jax.tree.map(np.array, (chains.metric, log_step))
    # Until the chains agree, drop the first third of the window, which is the furthest from the
    # bulk of the posterior.
    late = np.s_[0 if agreed else steps.position.shape[1] // 3 :]
    for group in [np.s_[:]] if agreed else [np.s_[i : i + 1] for i in range(len(log_step))]:
        positions, gradients = steps.position[group, late], steps.gradient[group, late]
        fitted = _fit(positions, gradients, metric.scale[group][0], metric.stretches.shape[1])
        if fitted is None:
            continue
        for old, new in zip(metric, fitted, strict=True):
            old[group] = new
        if not window.closing:
            log_step[group] = _usual_log_step(parameters)
    least = _CLOSING_WINDOWS[closing - 1] if closing else _SHORTEST_WINDOW
    following = Window(window.end + max(least, window.end // 5), window.number + 1, closing, agreed)
    return following, Chains(chains.point, StepSize.starting_at(log_step), metric)


def _rescued(metric: Metric, steps: Steps) -> np.ndarray:
    """Return, for each chain, the index of the chain whose state it should continue from.

    That is its own index, unless it is trapped in a mode of negligible mass. It then takes the best
    chain's state. A mode's mass is estimated as its density times the volume of its fitted metric.
    """
    potential, parameters = steps.potential.astype(float), steps.position.shape[-1]
    log_volume = np.log(metric.scale).sum(1) + np.log(metric.stretches).sum(1)
    log_mass = log_volume - potential.mean(1)
    best = log_mass.argmax()
    is_lower = potential.min(1) > potential[best].max() + _NEGLIGIBLE
    is_trapped = is_lower & (log_mass < log_mass[best] - _NEGLIGIBLE - parameters)
    return np.where(is_trapped, best, np.arange(len(potential)))


def _agree(steps: Steps) -> bool:
    """Return whether the chains agree on the log density, and on 90% of the parameters."""
    of_density = split_r_hat(steps.potential[None].astype(float))[0]
    of_place = split_r_hat(np.moveaxis(steps.position, -1, 0).astype(float))
    return bool(
        of_density < _AGREEMENT and np.quantile(of_place, 0.9, method="higher") < _AGREEMENT
    )


def _fit(
    positions: Float[Array, "chains steps parameters"],
    gradients: Float[Array, "chains steps parameters"],
    old_scale: Float[Array, " parameters"],
    rank: int,
) -> Metric | None:
    """Return the metric under which the positions and the gradients have the same covariance.

    Their covariances are equal for a standard normal distribution. The fit is exact for any normal
    distribution after a few steps, even far from its bulk, and assumes nothing about the scale.
    Return None if no chain moved.
    """
    x, g = (
        values - values.mean(1, keepdims=True, dtype=float) for values in (positions, gradients)
    )
    if not x.any():
        return None
    scale = _balancing(x, g, otherwise=np.where(x.any((0, 1)), 4 * old_scale, old_scale))
    x, g, half = x / scale, g * scale, x.shape[1] // 2
    # With few steps in many dimensions, some principal directions are only noise. So the first half
    # of the steps finds the directions and the second half measures them, which gives the spurious
    # ones a stretch near 1.
    directions = _principal_directions(*(v[:, :half].reshape(-1, len(scale)) for v in (x, g)))
    stretches = _balancing(x[:, half:] @ directions.T, g[:, half:] @ directions.T, otherwise=1.0)
    strongest = np.argsort(-np.abs(np.log(stretches)))[:rank]
    kept = strongest[np.abs(np.log(stretches[strongest])) > np.log(_LEAST_STRETCH)]
    spare = rank - len(kept)
    directions = np.pad(directions[kept], [(0, spare), (0, 0)])
    return Metric(scale, directions, np.pad(stretches[kept], (0, spare), constant_values=1))


def _balancing(x: np.ndarray, g: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    """Return, for each coordinate, the unit in which positions `x` and gradients `g` vary alike."""
    with np.errstate(all="ignore"):
        unit = ((x**2).sum((0, 1)) / (g**2).sum((0, 1))) ** 0.25
    return np.where((unit > 1e-18) & (unit < 1e18), unit, otherwise)


def _principal_directions(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Return, as rows, the eigenvectors of the matrix S that solves S Cov(g) S = Cov(x).

    The equation is solved within the span of the rows of `x` and `g`.
    """
    span = np.linalg.qr(np.concatenate([x, g]).T)[0]
    of_x, of_g = (v.T @ v for v in (x @ span, g @ span))
    ridge = _RIDGE * (np.trace(of_x) + np.trace(of_g) + 1e-300) / len(of_x) * np.eye(len(of_x))
    values, vectors = np.linalg.eigh(of_g + ridge)
    root, inverse_root = ((vectors * values**power) @ vectors.T for power in (0.5, -0.5))
    values, vectors = np.linalg.eigh(root @ (of_x + ridge) @ root)
    middle = (vectors * np.sqrt(np.abs(values))) @ vectors.T
    return (span @ np.linalg.eigh(inverse_root @ middle @ inverse_root)[1]).T
