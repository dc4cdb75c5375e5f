"""For `find_minimum`: minimise the loss on a growing sample, until Newton's step can be trusted.

This first stage is the *pilot*. It trusts the step when the Hessian is positive definite, the two
halves of the sample agree on it, and it predicts how the gradient changes within a standard error
of the minimiser.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from mdjax.optim._sample_loss import CHUNK, Derivatives, Matrix, SampleLoss, Vector

# Only a few sample sizes are used, since each new size compiles the stopping rule again.
_SIZES = [CHUNK, *(CHUNK * factor * 2**power for power in range(24) for factor in (2, 3))]
_GROWTH_WITHOUT_A_MINIMUM, _MOST_GROWTH = 4, 16  # Factors from one sample size to the next.
# The search gives up at this many keys in all, or this many per parameter if that is more.
_GIVES_UP_AT, _GIVES_UP_PER_PARAMETER = 2**14, 200
_MOST_ITERATIONS = 100
_ROUNDINGS = 8  # An eigenvalue counts as 0 within this many rounding errors of the largest one.

# Limits on the Hessian's relative error in its worst direction, about 2 √(parameters / rows).
_USABLE_NOISE, _HARMLESS_NOISE = 0.45, 0.04
_SHARE_OF_THE_RUN = 0.8  # A usable sample does not grow past this share of the forecast draws.

# These are in standard errors of the sample's minimiser.
_CONVERGED_STEP, _ACCEPTABLE_STEP, _ACCEPTABLE_MISFIT = 0.2, 0.5, 0.15
_LEAST_ERROR = 20  # The floor on a standard error, as a multiple of the parameter's rounding.
_PROBES = 4  # Directions in which the Hessian is compared with a change in the gradient.

_KINKS = (
    "The loss has kinks: its gradient changes by jumps that its Hessian does not show, as with "
    "abs, max, relu, a hinge or an L1 penalty. Smooth them, as with optax.huber_loss or softplus."
)
_INDEFINITE = (
    "The loss's Hessian is indefinite where the search ended, so that point is not a minimum. "
    "Check the sign of the loss, or start nearer to a minimum, as from the result of optim.fit."
)
_SINGULAR = (
    "The loss's Hessian is singular along {names}, so the minimum is not unique. Remove a "
    "parameter that is unused or redundant, or add a ridge penalty. If inputs are nearly "
    "collinear, centre them or enable jax_enable_x64."
)
_NO_MINIMUM = (
    "The search found no minimum: the loss goes on falling, as it does if classes can be "
    "separated, or rounding hides its shape. Add a ridge penalty, start nearer, or enable "
    "jax_enable_x64."
)
_NOISY = (
    "The loss's Hessian is nearly singular along {names}, so its estimate rests on a few draws. "
    "Average more rows of data in each call of loss, or add a ridge penalty."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Pilot:
    """A point, and what a sample says of the minimiser if that point is near it."""

    sample: SampleLoss
    size: int
    point: Vector
    at_point: Derivatives

    @functools.cached_property
    def scales(self) -> Vector:
        """A unit for each parameter, in which the Hessian's non-zero diagonal entries are ±1."""
        curvatures = np.abs(np.diag(self.at_point.hessian))
        slopes = np.diag(self.at_point.gradient_products)
        return np.where(curvatures > 0, curvatures, np.where(slopes > 0, slopes, 1)) ** -0.5

    def scaled(self, matrix: Matrix) -> Matrix:
        return (matrix + matrix.T) / 2 * np.outer(self.scales, self.scales)

    @functools.cached_property
    def spectrum(self) -> tuple[Vector, Matrix]:
        return np.linalg.eigh(self.scaled(self.at_point.hessian))

    @property
    def rounding(self) -> float:
        return _ROUNDINGS * float(np.finfo(self.sample.dtype).eps)

    @property
    def least_eigenvalue(self) -> float:
        """The smallest eigenvalue that rounding lets us tell from 0."""
        return self.rounding * max(np.abs(self.spectrum[0]).max(), 1)

    @functools.cached_property
    def inverse_hessian(self) -> Matrix:
        values, vectors = self.spectrum
        inverse = vectors / np.maximum(np.abs(values), self.least_eigenvalue) @ vectors.T
        return inverse * np.outer(self.scales, self.scales)

    @functools.cached_property
    def covariance(self) -> Matrix:
        """The covariance of one key's Newton step: H⁻¹SH⁻¹, where S is that of its gradient."""
        return self.inverse_hessian @ self.at_point.gradient_products @ self.inverse_hessian

    @functools.cached_property
    def errors(self) -> Vector:
        """The standard errors of the sample's minimiser, or its rounding if that is more."""
        # Rounding errors in the other parameters reach each one through the gradient.
        size = np.abs(self.point / self.scales).max() * self.scales / max(self.spectrum[0][0], 0.01)
        floor = _LEAST_ERROR * self.rounding * size + np.finfo(self.sample.dtype).tiny ** 0.5
        return np.maximum(np.sqrt(np.abs(np.diag(self.covariance)) / self.size), floor)

    @property
    def step(self) -> float:
        """The length of Newton's step, in standard errors."""
        return float(np.abs(self.inverse_hessian @ self.at_point.gradient / self.errors).max())

    @property
    def is_indefinite(self) -> bool:
        return bool(self.spectrum[0][0] < -self.least_eigenvalue)

    @property
    def is_singular(self) -> bool:
        return bool(abs(self.spectrum[0][0]) <= self.least_eigenvalue)

    @property
    def is_at_a_minimum(self) -> bool:
        return not (self.is_singular or self.is_indefinite) and self.step <= _ACCEPTABLE_STEP

    @functools.cached_property
    def relative_noise(self) -> tuple[Vector, Matrix]:
        """The eigenvalues and directions of the Hessian's error, relative to the Hessian itself."""
        whitening = self.spectrum[1] / np.sqrt(self.spectrum[0])
        noise = whitening.T @ self.scaled(self.at_point.hessian_noise) @ whitening
        values, vectors = np.linalg.eigh(noise)
        return values, whitening @ vectors

    @property
    def noise(self) -> float:
        return float(np.abs(self.relative_noise[0]).max())

    def unexplained_change(self, move: Vector) -> Vector:
        """Return the change in the gradient over a move, less what the Hessian predicts."""
        ends = [(self.point + x).astype(self.sample.dtype).astype(float) for x in (move, -move)]
        ahead, behind = (self.sample.gradient(end, self.size) for end in ends)
        return (ahead - behind - self.at_point.hessian @ (ends[0] - ends[1])) / 2

    @functools.cached_property
    def is_nearly_quadratic(self) -> bool:
        values, vectors = np.linalg.eigh(self.covariance / self.size / np.outer(*[self.errors] * 2))
        moves = _signs(len(values)) * np.sqrt(np.abs(values)) @ vectors.T * self.errors
        misfits = [self.inverse_hessian @ self.unexplained_change(x) / self.errors for x in moves]
        return bool(np.sqrt(np.mean(np.square(misfits), 0)).max() <= _ACCEPTABLE_MISFIT)

    @property
    def has_kinks(self) -> bool:
        """Whether the gradient jumps over moves so short that a smooth one would be linear."""
        slopes = np.sqrt(np.diag(self.at_point.gradient_products))
        moves = (
            _signs(len(slopes)) * (np.abs(self.point) + self.scales * slopes * self.scales) / 100
        )
        scale = self.scales / np.linalg.norm(self.scales * slopes).clip(min=1e-30)
        long, short = (
            np.linalg.norm([self.unexplained_change(x / part) * scale for x in moves])
            for part in (1, 4)
        )
        # What a smooth loss leaves unexplained falls as the cube of the move.
        return bool(short > max(long / 16, 1e3 * self.rounding))


def run_pilot(
    sample: SampleLoss,
    start: Vector,
    needed: Callable[[Pilot], float],
    max_samples: int,
    labels: list[str],
) -> Pilot:
    """Grow the sample until its minimum can be trusted, or raise an error that names the cause.

    `needed` forecasts the number of draws in the whole run, of which the pilot's are the first.
    """
    last_try = max(_GIVES_UP_AT, _GIVES_UP_PER_PARAMETER * len(start))
    sizes = [size for size in _SIZES if size <= max_samples]
    size, starts = sizes[0], [start]
    while True:
        pilot, larger = _minimise(sample, size, starts), [x for x in sizes if x > size]
        is_last = size >= last_try or not larger
        is_usable, wanted = False, size * _GROWTH_WITHOUT_A_MINIMUM
        if pilot.is_at_a_minimum:
            is_usable = pilot.noise <= _USABLE_NOISE
            wanted = size * (pilot.noise / _USABLE_NOISE) ** 2
        if is_usable:
            draws = min(needed(pilot), max_samples)
            # The pilot grows with the run, or its error would bias even the tightest answer.
            wanted = max(size * (pilot.noise / _HARMLESS_NOISE) ** 2, 4 * math.sqrt(draws))
            is_enough = size >= wanted or not larger or larger[0] > _SHARE_OF_THE_RUN * draws
            if is_enough or is_last:
                is_usable = pilot.is_nearly_quadratic
            if is_enough and is_usable:
                return pilot
            # A small sample's forecast may be too high. Grow cautiously, so that the pilot does not
            # take more keys than the whole run needs.
            wanted = min(wanted, draws / 3, size * _MOST_GROWTH)
        if is_last and not is_usable:
            advice = " A larger max_samples may help too." * (size < last_try)
            raise ValueError(
                f"{_cause(pilot, start, labels)} The search used {size:,} keys.{advice}"
            )
        starts = [pilot.point, start] if pilot.is_at_a_minimum else [start]
        size = max((x for x in larger if x <= wanted), default=larger[0])


def _minimise(sample: SampleLoss, size: int, starts: list[Vector]) -> Pilot:
    """Minimise by a trust-region Newton method, from the first start where the loss is finite."""
    from scipy import optimize  # It takes long to import, and nothing else needs it.

    candidates = (Pilot(sample, size, x, sample.derivatives(x, size)) for x in starts)
    first = next((pilot for pilot in candidates if pilot.at_point.is_finite), None)
    if first is None:
        raise ValueError(
            "At params, the loss or its first two derivatives are NaN, infinite or too large to "
            "square for some keys. Start from a point where they are finite."
        )

    @functools.lru_cache(maxsize=2)
    def at(offset: tuple[float, ...]) -> Pilot:
        point = (first.point + first.scales * offset).astype(sample.dtype).astype(float)
        return Pilot(sample, size, point, sample.derivatives(point, size)) if any(offset) else first

    def loss(offset: Vector) -> tuple[float, Vector]:
        found = at(tuple(offset)).at_point
        if not found.is_finite:
            return math.inf, np.zeros_like(offset)
        return float(found.loss), found.gradient * first.scales

    def hessian(offset: Vector) -> Matrix:
        found = at(tuple(offset)).at_point
        return first.scaled(found.hessian) if found.is_finite else np.eye(len(offset))

    def is_done(pilot: Pilot) -> bool:
        return pilot.step <= _CONVERGED_STEP and not pilot.is_indefinite

    def stop_if_done(offset: Vector) -> None:
        if is_done(at(tuple(offset))):
            raise StopIteration

    has_too_few_keys = size < len(first.point) and first.is_singular
    if is_done(first) or has_too_few_keys:
        return first
    # The first trust region holds Newton's step, unless a nearly singular Hessian made that long.
    gradient = first.at_point.gradient
    step = np.linalg.norm(first.inverse_hessian @ gradient / first.scales)
    radius = min(2 * step, 100 * np.linalg.norm(gradient * first.scales)) or 1.0
    options = {"initial_trust_radius": radius, "max_trust_radius": math.inf}
    options |= {"gtol": 0, "maxiter": _MOST_ITERATIONS}
    with np.errstate(all="ignore"):
        settings = {"jac": True, "hess": hessian, "callback": stop_if_done, "options": options}
        found = optimize.minimize(loss, 0 * gradient, method="trust-exact", **settings)
    return at(tuple(found.x))


def _cause(pilot: Pilot, start: Vector, labels: list[str]) -> str:
    """Return the message that says why the last sample gave no usable minimum."""

    def names(direction: Vector) -> str:
        chief = itertools.compress(labels, np.abs(direction) > np.abs(direction).max() / 3)
        return ", ".join(f"params{label}" for label in itertools.islice(chief, 6))

    beyond = pilot.sample.derivatives(2 * pilot.point - start, pilot.size)
    if beyond.loss < pilot.at_point.loss and not pilot.is_indefinite:
        return _NO_MINIMUM
    if pilot.is_at_a_minimum and pilot.noise <= _USABLE_NOISE:
        return _KINKS
    if pilot.is_at_a_minimum:
        values, vectors = pilot.relative_noise
        return _NOISY.format(names=names(vectors[:, np.abs(values).argmax()]))
    if pilot.has_kinks:
        return _KINKS
    if pilot.is_indefinite:
        return _INDEFINITE
    if pilot.is_singular:
        return _SINGULAR.format(names=names(pilot.spectrum[1][:, 0]))
    return _NO_MINIMUM


def _signs(parameters: int) -> Matrix:
    return np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, parameters))
