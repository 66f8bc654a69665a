"""The curve of critical points in the product of the manifold and the λ axis."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..._status import Halt, Status
from ...geometry import Geometry
from ...geometry.arrays import Point, Tangent
from ...hessian import Metric, Spectrum
from ...hessian.metric import orthonormal, without
from ...problem.frozen import FrozenProblem
from ..dense import between
from ..records import Step
from ..run import Run


class Direction(NamedTuple):
    """A vector of the product: a tangent vector of the manifold, and a change of λ."""

    vector: Tangent
    rate: float

    def scaled(self, factor: float) -> "Direction":
        """Multiply by a number."""
        return Direction(float(factor) * self.vector, float(factor * self.rate))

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
    """A step, with the metric that its Hessian gives the points nearby.

    Where dλ/ds is lost in noise, `way_before` is the sign that it last had. At a
    branch point, the next step is corrected at right angles to `normal`.
    """

    step: Step
    metric: Metric
    way_before: float = 0.0
    normal: Direction | None = None

    @property
    def spectrum(self) -> Spectrum:
        """The low end of the Hessian's spectrum."""
        assert self.metric.spectrum is not None
        return self.metric.spectrum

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
        return replace(self, step=replace(self.step, **fields))  # type: ignore[arg-type]


class Rejected(Exception):
    """A step left the curve. `halt` ends the run if every shorter one does too."""

    def __init__(self, halt: Halt | None = None) -> None:
        super().__init__()
        self.halt = halt or Halt(Status.STEP_TOO_SMALL, "the path is not smooth here")


@dataclass(frozen=True)
class Curve:
    """The geometry of the curve.

    Lengths count the interval as 1 in λ, and `unit` by the `ruler` as 1 in x. Both are
    fixed at the first point of the whole path, so that arclength is one coordinate.
    """

    run: Run
    ruler: Metric
    unit: float

    @property
    def geometry(self) -> Geometry:
        """The geometry of the manifold."""
        return self.run.geometry

    @property
    def metric(self) -> Metric:
        """The metric for a point with no neighbour, in which the ruler is trusted."""
        return replace(self.ruler, trusted=self.ruler.stiffness)

    def at(self, lam: float, metric: Metric) -> FrozenProblem:
        """Return the problem at λ, in the metric of a point nearby."""
        return self.run.at(lam, metric, self.unit)

    def inner(self, point: Point, a: Direction, b: Direction) -> float:
        """Return the inner product of two directions."""
        along = self.ruler.inner(point, a.vector, b.vector) / self.unit / self.unit
        return float(along + a.rate * b.rate / self.run.span**2)

    def norm(self, point: Point, direction: Direction) -> float:
        """Return the length of a direction."""
        along = self.ruler.norm(point, direction.vector) / self.unit
        return math.hypot(along, direction.rate / self.run.span)

    def across(self, point: Point, vector: Tangent, orbit: list[Tangent]) -> Tangent:
        """Remove from a vector its part along an orbit, by the ruler."""
        return without(self.ruler, point, vector, orthonormal(self.ruler, point, orbit))

    def chord(self, step: Step, point: Point, lam: float) -> Direction:
        """Return the direction from a step to a point."""
        return Direction(self.geometry.chord(step.point, point), lam - step.parameter)

    def distance(self, step: Step, point: Point, lam: float) -> float:
        """Return how far a point is from a step."""
        along = self.ruler.distance(step.point, point) / self.unit
        return math.hypot(along, (lam - step.parameter) / self.run.span)

    def carried(self, near: CurvePoint, point: Point) -> Direction:
        """Transport the tangent from one point to another."""
        vector, rate = near.tangent
        return Direction(self.geometry.transport(near.step.point, point, vector), rate)

    def inside(self, a: CurvePoint, b: CurvePoint, at: float) -> tuple[float, Point]:
        """Interpolate between two points."""
        return between(self.geometry, (a.step, b.step), 1, at)
