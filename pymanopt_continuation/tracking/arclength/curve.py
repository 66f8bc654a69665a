"""The curve of critical points in the product of the manifold and the λ axis."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._status import Halt, Status
from ...correctors.adapter import Correction
from ...geometry.arrays import Point, Tangent, is_finite
from ...geometry.curvature import rounding_floor
from ...geometry.spectrum import Spectrum, lowest_eigenpairs
from ...problem.diagnosis import measure_noise
from ...problem.frozen import FrozenProblem
from ..dense import between
from ..records import Step
from ..stability import ORBIT
from ..state import Start, State

# Crossings of zero are looked for among at most this many of the lowest eigenvalues.
MAX_EIGENVALUES = 64
# Newton's method aims at the first distance, or the second beside a singular point,
# and the third will do if it stops contracting. All are in units of arclength.
ACCURATE, EXACT, ACCEPTABLE = 1e-9, 1e-13, 1e-8
# Each update must be this much shorter than the last, and there are at most so many.
CONTRACTION, MAX_UPDATES = 0.7, 12
# The relative residuals of an update and a tangent.
UPDATE_RESIDUAL, TANGENT_RESIDUAL = 1e-7, 1e-9
# Neither a tangent nor a gradient has this share of itself along a symmetry's orbit.
ALONG_ORBIT = 0.5
# A tangent equation that leaves this share of its right-hand side has no solution,
# unless that is within the error of a differenced ∂λ gradient, beside the Hessian.
INCONSISTENT, RATE_NOISE = 1e-2, 1e-6
# The point's size is the unit of length, if the cost bends within these multiples.
SUITABLE = (1e-2, 1e4)
# At an end of the interval a cost may be degenerate, so it is read this far inside.
INSIDE = 0.1


class Direction(NamedTuple):
    """A vector of the product: a tangent vector of the manifold, and a change of λ."""

    vector: Tangent
    rate: float

    def scaled(self, factor: float) -> "Direction":
        """Multiply by a number."""
        return Direction(factor * self.vector, float(factor * self.rate))

    def plus(self, factor: float, other: "Direction") -> "Direction":
        """Add a multiple of another direction."""
        return Direction(
            self.vector + factor * other.vector, self.rate + factor * other.rate
        )


def tangent_of(step: Step) -> Direction:
    """Return the curve's unit tangent at a step."""
    return Direction(step.tangent, step.parameter_rate or 0.0)


@dataclass(frozen=True)
class CurvePoint:
    """A step, with the low end of the Hessian's spectrum there."""

    step: Step
    spectrum: Spectrum

    @property
    def position(self) -> float:
        """The arclength."""
        return self.step.arclength or 0.0

    @property
    def tangent(self) -> Direction:
        """The unit tangent of the curve."""
        return tangent_of(self.step)

    def changed(self, **fields: object) -> "CurvePoint":
        """Return a copy with some fields of the step replaced."""
        return CurvePoint(replace(self.step, **fields), self.spectrum)  # type: ignore[arg-type]


class Rejected(Exception):
    """A step left the curve. `halt` ends the run if every shorter one does too."""

    def __init__(self, halt: Halt | None = None) -> None:
        super().__init__()
        self.halt = halt or Halt(Status.STEP_TOO_SMALL, "the path is not smooth here")


class CurveState(State):
    """The state of a run along the curve, and the curve's geometry.

    Lengths count the interval as 1 in λ, and `unit` as 1 in x. That is measured at
    `origin`, the first λ and point of the whole path.
    """

    def __init__(self, start: Start, origin: tuple[float, Point]) -> None:
        super().__init__(start)
        lam, point = origin
        self.unit = self.geometry.length_scale(point)
        if self.geometry.is_cone:
            bends = self.family.derivatives.linear_range(point, self.inward(lam)).length
            if bends and not SUITABLE[0] * self.unit < bends < SUITABLE[1] * self.unit:
                self.unit = bends
        self.unit = max(self.unit, self.find_length(lam, point)) or 1.0
        self.landings = np.array(sorted({*start.stops, self.first, self.end}))
        self.ending: Status | None = None
        # The first step of the whole path, and where the latest step set out from.
        self.origin: Step
        self.previous: CurvePoint

    def inward(self, lam: float) -> float:
        """Return a λ nearby, towards the middle of the interval."""
        return lam + math.copysign(INSIDE * self.span, self.first + self.end - 2 * lam)

    def is_last(self, step: Step) -> bool:
        """Tell whether the path ends at the step that was just handed out."""
        return self.ending is not None

    def inner(self, point: Point, a: Direction, b: Direction) -> float:
        """Return the inner product of two directions."""
        along = self.geometry.inner_product(point, a.vector, b.vector)
        return float(along / self.unit**2 + a.rate * b.rate / self.span**2)

    def norm(self, point: Point, direction: Direction) -> float:
        """Return the length of a direction."""
        return math.sqrt(self.inner(point, direction, direction))

    def chord(self, step: Step, point: Point, lam: float) -> Direction:
        """Return the direction from a step to a point."""
        return Direction(self.geometry.chord(step.point, point), lam - step.parameter)

    def distance(self, step: Step, point: Point, lam: float) -> float:
        """Return how far a point is from a step."""
        along = self.geometry.chord_length(step.point, point) / self.unit
        return math.hypot(along, (lam - step.parameter) / self.span)

    def carried(self, near: CurvePoint, point: Point) -> Direction:
        """Transport the tangent from one point to another."""
        vector, rate = near.tangent
        return Direction(self.geometry.transport(near.step.point, point, vector), rate)

    def inside(self, a: CurvePoint, b: CurvePoint, at: float) -> tuple[float, Point]:
        """Interpolate between two points."""
        return between(self.geometry, (a.step, b.step), 1, at)

    def correct(
        self,
        near: CurvePoint,
        guess: tuple[float, Point],
        position: float,
        *,
        fixed: bool = False,
        aim: float = ACCURATE,
    ) -> CurvePoint:
        """Correct a guess: across the tangent at `near`, or at `fixed` λ."""
        across = None if fixed else near
        problem, correction = self.newton(*guess, across, aim, near.spectrum)
        point = correction.point
        spectrum = self.spectrum(problem, point, near.spectrum)
        tangent = self.tangent(problem, point, spectrum, self.carried(near, point))
        return self.curve_point(problem, correction, spectrum, tangent, position)

    def curve_point(
        self,
        problem: FrozenProblem,
        correction: Correction,
        spectrum: Spectrum,
        tangent: Direction,
        position: float,
    ) -> CurvePoint:
        """Record a corrected point."""
        step = self.record(
            problem,
            correction,
            tangent=tangent.vector,
            parameter_rate=tangent.rate,
            arclength=position,
            lowest_eigenvalue=float(spectrum.values.min(initial=math.inf)),
            is_minimum=spectrum.index == 0,
        )
        return CurvePoint(step, spectrum)

    def spectrum(
        self, problem: FrozenProblem, point: Point, near: Spectrum | None
    ) -> Spectrum:
        """Find the eigenvalues up to a positive one, starting from those nearby."""
        geometry, count, vectors = self.geometry, 2, []
        length = max(geometry.length_scale(point), self.unit)
        zero = ORBIT**2 * problem.gradient_norm(point) / length
        if near is not None:
            count, zero = count + near.index + near.nullity, max(zero, near.noise)
            vectors = [geometry.transport(near.point, point, v) for v in near.vectors]
        while True:
            count = min(count, MAX_EIGENVALUES, int(geometry.dim))
            found = lowest_eigenpairs(
                problem.hessian_system(point), count, vectors, zero
            )
            if not is_finite(found.values):
                detail = (
                    f"the eigenvalues did not converge at λ = {problem.parameter:.10g}"
                )
                raise Rejected(Halt(Status.CORRECTOR_FAILED, detail, point))
            if (
                count in (MAX_EIGENVALUES, geometry.dim)
                or found.values[-1] > found.zero
            ):
                return found
            count, vectors = 2 * count, found.vectors

    def tangent(
        self,
        problem: FrozenProblem,
        point: Point,
        spectrum: Spectrum,
        before: Direction,
    ) -> Direction:
        """Return the unit tangent that points the way of `before`."""
        system, rate = problem.hessian_system(point), problem.gradient_derivative(point)
        # Beside a branch point, no gap tells a symmetry's eigenvalues from the others.
        regular = system.without(spectrum.null)
        tangent = Direction(regular.solve(-rate, TANGENT_RESIDUAL), 1.0)
        if not (is_finite(rate) and is_finite(tangent)):
            raise Rejected(
                Halt(Status.NOT_FINITE, f"at λ = {problem.parameter:.10g}", point)
            )
        # Exactly on a fold there is no solution; the residual gives the null vector.
        residual = system.tangent(system.apply(tangent.vector) + rate)
        image = system.precondition(residual)
        left = system.weighted_norm(residual, image)
        if left > INCONSISTENT * system.weighted_norm(rate, system.precondition(rate)):
            noise = max(spectrum.zero, RATE_NOISE * spectrum.largest)
            noise *= self.unit * self.norm(point, tangent)
            if self.geometry.norm(point, residual) > noise:
                tangent = Direction(image, 0.0)
        sign = math.copysign(1, self.inner(point, tangent, before))
        return tangent.scaled(sign / self.norm(point, tangent))

    def newton(
        self,
        lam: float,
        start: Point,
        across: CurvePoint | None,
        aim: float,
        near: Spectrum,
    ) -> tuple[FrozenProblem, Correction]:
        """Apply Newton's method while it contracts, given the spectrum nearby."""
        limit = self.tolerance.gradient_norm
        floor = rounding_floor(near.largest) if near.nullity else 0.0
        point, norms, iterates, length, left = start, [], [], math.inf, math.inf
        for _ in range(MAX_UPDATES):
            problem = self.at(lam)
            if not math.isfinite(problem.cost(point) + problem.gradient_norm(point)):
                raise Rejected(Halt(Status.NOT_FINITE, f"at λ = {lam:.10g}", point))
            norms.append(norm := problem.gradient_norm(point))
            iterates.append((problem, point))
            exact = norm <= floor * self.geometry.length_scale(point)
            left = 0.0 if exact else length * norm / norms[max(len(norms) - 2, 0)]
            if left <= aim and (limit is None or norm <= limit):
                break
            update = self._update(problem, point, across, near)
            self.work.corrector_iterations += 1
            last, length = length, self.norm(point, update)
            if not length < min(CONTRACTION * last, 1):
                left = length
                break
            point, lam = (
                self.geometry.retraction(point, update.vector),
                lam + update.rate,
            )
        best = int(np.argmin(norms))
        (problem, point), norm = iterates[best], norms[best]
        if not (left <= ACCEPTABLE or norm <= measure_noise(problem, point).gradient):
            status = (
                Status.CORRECTOR_FAILED if math.isfinite(length) else Status.NOT_FINITE
            )
            detail = f"gradient norm {norm:.1e} at λ = {problem.parameter:.10g}"
            raise Rejected(Halt(status, detail, point))
        cost, history = problem.cost(point), tuple(norms[: best + 1])
        return problem, Correction(point, cost, history, best)

    def _update(
        self,
        problem: FrozenProblem,
        point: Point,
        across: CurvePoint | None,
        near: Spectrum,
    ) -> Direction:
        """Solve the bordered Newton equation by elimination, with two solves.

        The update keeps at right angles to the null vectors nearby, which makes the
        equation regular. Those of a fold or a branch point are needed, though.
        """
        system, geometry = problem.hessian_system(point), self.geometry
        gradient = problem.riemannian_gradient(point)
        normal = (
            self.carried(across, point) if across else Direction(0.0 * gradient, 1.0)
        )
        null = [geometry.transport(near.point, point, vector) for vector in near.null]
        sizes = geometry.norm(point, gradient), self.unit
        if all(
            math.hypot(*(system.inner(n, vector) for n in null)) <= ALONG_ORBIT * size
            for vector, size in zip((gradient, normal.vector), sizes, strict=True)
        ):
            system = system.without(null)
        update = Direction(system.solve(-gradient, UPDATE_RESIDUAL), 0.0)
        if across is None:
            return update
        rate = problem.gradient_derivative(point)
        drift = Direction(system.solve(-rate, UPDATE_RESIDUAL), 1.0)
        overlap = self.inner(point, normal, drift) or math.nan
        return update.plus(-self.inner(point, normal, update) / overlap, drift)
