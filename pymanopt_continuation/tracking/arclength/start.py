"""The first point of a run along a curve, and the curve's lengths."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ...correctors.base import Correction
from ...correctors.descent import Descent
from ...correctors.on_branch import OnBranch
from ...correctors.tolerance import Tolerance
from ...geometry.arrays import Point
from ...hessian import Hessian, Metric
from ...problem.diagnosis import rounding_floor
from ..records import Event, Step
from ..run import Run
from .correction import ACCURATE, curve_point, examined, newton, tangent
from .curve import Curve, CurvePoint, Direction, tangent_of
from .lengths import inward, ruler, unit_at_fork, unit_length
from .singularities import other_branch

# Newton's method from afar ends on any critical point, a maximum included. A start
# that it moves by more than this share of the unit descends instead.
FAR = 0.1

# The relative residual of the first velocity, of which only the size matters.
ROUGH = 1e-2


class Survey(NamedTuple):
    """The curve through a critical point, and the Hessian there."""

    curve: Curve
    hessian: Hessian


def survey(
    run: Run, lam: float, point: Point, metric: Metric, is_fork: bool = False
) -> Survey:
    """Examine a critical point, and measure the lengths of the curve through it."""
    rough = Curve(run, metric, run.least_length(lam, point, metric))
    problem = rough.at(lam, metric)
    hessian = examined(rough, problem, point)
    metric = hessian.stand_in()
    weights = ruler(run, lam, point, metric)
    # A secant, since a load may start from rest, as the square of a voltage does.
    later = inward(run, lam)
    change = run.at(later).riemannian_gradient(point) - problem.riemannian_gradient(
        point
    )
    velocity = hessian.solve(-1 / abs(later - lam) * change, ROUGH)
    unit = unit_length(run, lam, point, metric, weights, velocity)
    if is_fork:
        unit = unit_at_fork(run, lam, point, metric, weights, unit)
    return Survey(Curve(run, weights, unit), hessian)


def first_point(run: Run, earlier: Sequence[Step]) -> tuple[Curve, CurvePoint]:
    """Correct the start, which goes on from the `earlier` steps if there are any."""
    lam = run.start.parameter
    rough = _roughly_critical(run)
    curve, hessian = survey(run, lam, rough.point, rough.metric)
    before = Direction(run.geometry.zero_vector(rough.point), run.direction)
    if earlier:
        first, before = earlier[0], tangent_of(earlier[-1])
        at_origin = run.first_metric(first.parameter, first.point)
        is_fork = any(event.kind == "branch" for event in first.events)
        curve = survey(run, first.parameter, first.point, at_origin, is_fork).curve
    problem, exact = newton(curve, lam, rough.point, hessian.stand_in(), None, ACCURATE)
    if exact.iterations:
        hessian = examined(curve, problem, exact.point)
    direction = tangent(curve, problem, hessian, before)
    position = (earlier[-1].arclength or 0.0) if earlier else 0.0
    return curve, curve_point(curve, hessian, rough.then(exact), direction, position)


def _roughly_critical(run: Run) -> Correction:
    """Find the critical point beside the start, or else descend to a minimum."""
    lam, point = run.start.parameter, run.start.point
    metric = run.first_metric(lam, point)
    problem = run.at(lam, metric, run.least_length(lam, point, metric))
    if not problem.gradient_norm(point):
        return Correction(point, problem.cost(point), (0.0,), metric, point)
    unit = unit_length(run, lam, point, metric, metric, run.geometry.zero_vector(point))
    floor = rounding_floor(problem, point)
    tolerance = Tolerance(origin=point, least_travel=unit, floor=floor)
    rough = run.correct(OnBranch(), problem, point, tolerance)
    if not rough.converged or metric.distance(point, rough.point) > FAR * unit:
        rough = run.correct(Descent(), problem, point, tolerance)
    if rough.failure and not rough.converged:
        raise rough.failure
    return replace(rough, failure=None)


def fork(run: Run, event: Event, side: int) -> tuple[Curve, CurvePoint]:
    """Start at a branch point, on one side of the other branch.

    The point is located already, and Newton's method is singular there.
    """
    lam, point = run.start.parameter, run.start.point
    curve, hessian = survey(run, lam, point, run.first_metric(lam, point), is_fork=True)
    metric = hessian.stand_in()
    problem = curve.at(lam, replace(metric, trusted=curve.ruler.stiffness))
    hessian = examined(curve, problem, point)
    leaving = other_branch(curve, problem, hessian, event).scaled(side)
    norms = (problem.gradient_norm(point),)
    correction = Correction(point, problem.cost(point), norms, metric, point)
    start = Event("branch", lam, point, _tangent=leaving, _arclength=0.0)
    here = curve_point(curve, hessian, correction, leaving, 0.0)
    return curve, here.changed(events=(start,))
