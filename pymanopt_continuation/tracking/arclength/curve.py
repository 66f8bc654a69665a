"""The curve of critical points in the product of the manifold and the λ axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._status import Status
from ...correctors.adapter import Correction
from ...correctors.work import Counted
from ...geometry.arrays import Point, Tangent, is_finite
from ...geometry.spectrum import lowest_eigenpairs
from ..dense import between
from ..records import Step
from ..setting import Setting
from ..tracker import corrected_step

# Crossings of zero are looked for among at most this many of the lowest eigenvalues.
MAX_EIGENVALUES = 24


class Heading(NamedTuple):
    """A direction in the product: a tangent vector, and a change of λ."""

    vector: Tangent
    rate: float

    def scaled(self, factor: float) -> "Heading":
        """Multiply by a number."""
        return Heading(factor * self.vector, float(factor * self.rate))

    def plus(self, factor: float, other: "Heading") -> "Heading":
        """Add a multiple of another direction."""
        return Heading(
            self.vector + factor * other.vector, self.rate + factor * other.rate
        )


@dataclass(frozen=True)
class Station:
    """A step, with the low end of the Hessian's spectrum there."""

    step: Step
    eigenvalues: np.ndarray
    eigenvectors: Sequence[Tangent]
    # Eigenvalues smaller than this are zero, for all that can be told.
    zero: float

    @property
    def position(self) -> float:
        """The arclength."""
        return self.step.arclength or 0.0

    @property
    def heading(self) -> Heading:
        """The unit tangent of the curve."""
        return Heading(self.step.tangent, self.step.parameter_rate or 0.0)

    @property
    def index(self) -> int:
        """The number of negative eigenvalues."""
        return int(np.sum(self.eigenvalues < -self.zero))

    @property
    def nullity(self) -> int:
        """The number of zero eigenvalues."""
        return int(np.sum(np.abs(self.eigenvalues) <= self.zero))


class Lost(Exception):
    """No point of the curve was found where one was expected."""

    def __init__(self, correction: Correction, lam: float) -> None:
        super().__init__()
        self.correction, self.parameter = correction, lam


class Curve:
    """Finds points of the curve, with their tangents and spectra.

    Lengths count the interval as 1 in λ, and the start's length scale as 1 in x.
    """

    def __init__(self, setting: Setting, length: float) -> None:
        self.setting, self.geometry, self.length = setting, setting.geometry, length

    def inner(self, point: Point, a: Heading, b: Heading) -> float:
        """Return the inner product of two directions."""
        along = self.geometry.inner_product(point, a.vector, b.vector)
        return float(along / self.length**2 + a.rate * b.rate / self.setting.span**2)

    def norm(self, point: Point, heading: Heading) -> float:
        """Return the length of a direction."""
        return math.sqrt(self.inner(point, heading, heading))

    def chord(self, step: Step, point: Point, lam: float) -> Heading:
        """Return the direction from a step to a point."""
        return Heading(self.geometry.chord(step.point, point), lam - step.parameter)

    def distance(self, step: Step, point: Point, lam: float) -> float:
        """Return how far a point is from a step."""
        along = self.geometry.chord_length(step.point, point) / self.length
        return math.hypot(along, (lam - step.parameter) / self.setting.span)

    def carried(self, station: Station, point: Point) -> Heading:
        """Transport a station's heading to a point."""
        vector, rate = station.heading
        return Heading(self.geometry.transport(station.step.point, point, vector), rate)

    def inside(self, a: Station, b: Station, at: float) -> tuple[float, Point]:
        """Interpolate between two stations."""
        return between(self.geometry, (a.step, b.step), 1, at)

    def station(
        self,
        near: Station,
        guess: tuple[float, Point],
        position: float,
        *,
        fixed: bool = False,
        exact: bool = False,
    ) -> Station:
        """Correct a guess onto the curve, across the heading of `near`.

        With `fixed`, λ stays as it is. With `exact`, go on to rounding level, as
        the closeness of a singular point demands.
        """
        lam, point = guess
        across = None if fixed else near
        problem, correction = self._newton(lam, point, across, exact)
        if not correction.converged:
            raise Lost(correction, problem.parameter)
        heading = self.tangent(
            problem, correction.point, self.carried(near, correction.point)
        )
        return self.examined(problem, correction, heading, position, near)

    def examined(
        self,
        problem: Counted,
        correction: Correction,
        heading: Heading,
        position: float,
        near: Station | None,
    ) -> Station:
        """Complete a corrected point with the eigenvalues up to a positive one."""
        point, geometry = correction.point, self.geometry
        noise = 100 * correction.gradient_norm + 1e-11 * self.setting.scale()
        zero = noise / geometry.length_scale(point)
        count, vectors = 2, []
        if near is not None:
            count = min(near.index + near.nullity + 2, MAX_EIGENVALUES)
            vectors = [
                geometry.transport(near.step.point, point, v) for v in near.eigenvectors
            ]
        while True:
            values, vectors = lowest_eigenpairs(
                problem.hessian_system(point), count, vectors
            )
            if not (is_finite(values) and is_finite(heading)):
                failure = (
                    Status.CORRECTOR_FAILED if is_finite(heading) else Status.NOT_FINITE
                )
                raise Lost(replace(correction, failure=failure), problem.parameter)
            if count >= min(geometry.dim, MAX_EIGENVALUES) or values[-1] > zero:
                break
            count = min(2 * count, MAX_EIGENVALUES)
        lowest = float(values[0]) if len(values) else math.inf
        step = corrected_step(
            problem,
            correction,
            tangent=heading.vector,
            parameter_rate=heading.rate,
            arclength=position,
            lowest_eigenvalue=lowest,
            is_minimum=bool(lowest >= -zero),
        )
        return Station(step, values, vectors, float(zero))

    def tangent(self, problem: Counted, point: Point, before: Heading) -> Heading:
        """Return the unit tangent that points the way of `before`."""
        system, rate = problem.hessian_system(point), problem.gradient_derivative(point)
        heading = Heading(system.solve(-rate, 1e-9), 1.0)
        if not is_finite(heading):
            return heading
        # Exactly on a fold there is no solution; the residual gives the null vector.
        residual = system.tangent(system.apply(heading.vector) + rate)
        image = system.precondition(residual)
        left = system.weighted_norm(residual, image)
        if left > 1e-2 * system.weighted_norm(rate, system.precondition(rate)):
            noise = 1e-11 * self.setting.scale() * self.norm(point, heading)
            if self.geometry.norm(point, residual) > noise:
                heading = Heading(image, 0.0)
        sign = math.copysign(1, self.inner(point, heading, before))
        return heading.scaled(sign / self.norm(point, heading))

    def _newton(
        self, lam: float, start: Point, across: Station | None, exact: bool
    ) -> tuple[Counted, Correction]:
        """Apply Newton's method for as long as it contracts."""
        setting, geometry = self.setting, self.geometry
        aim = 0 if exact else 1e-3 * setting.tolerance
        point, norms, last, best = start, [], math.inf, None
        failure: Status | None = Status.CORRECTOR_FAILED
        for _ in range(12):
            problem = setting.at(lam)
            cost = problem.cost(point)
            norm = problem.gradient_norm(point) if math.isfinite(cost) else math.nan
            if best is None or norm < best[3]:
                best = (problem, point, cost, norm)
            if not math.isfinite(norm):
                failure = Status.NOT_FINITE
                break
            norms.append(norm)
            if norm <= aim:
                break
            update = self._update(problem, point, across)
            setting.work.corrector_iterations += 1
            length = self.norm(point, update)
            if not length < min(0.7 * last, 1):
                failure = failure if math.isfinite(length) else Status.NOT_FINITE
                break
            point, lam = geometry.retraction(point, update.vector), lam + update.rate
            last = length if length > 1e-13 else 0
        assert best is not None
        problem, point, cost, norm = best
        if norm <= setting.tolerance:
            failure = None
        elif math.isfinite(norm) and norm <= 4 * problem.gradient_change(point, 1e-14):
            failure = Status.ROUNDING_LEVEL
        history = (*norms[: norms.index(norm)], norm) if norm in norms else (norm,)
        return problem, Correction(
            start, cost, None, point, cost, history, len(history) - 1, failure
        )

    def _update(
        self, problem: Counted, point: Point, across: Station | None
    ) -> Heading:
        """Solve the bordered Newton equation by elimination, with two solves."""
        system = problem.hessian_system(point)
        update = Heading(system.solve(-problem.riemannian_gradient(point), 1e-7), 0.0)
        if across is None:
            return update
        drift = Heading(system.solve(-problem.gradient_derivative(point), 1e-7), 1.0)
        normal = self.carried(across, point)
        overlap = self.inner(point, normal, drift) or math.nan
        return update.plus(-self.inner(point, normal, update) / overlap, drift)
