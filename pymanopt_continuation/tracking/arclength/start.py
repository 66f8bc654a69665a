"""The first point of a run along a curve."""

from collections.abc import Sequence
from dataclasses import replace

from ...correctors.base import Correction
from ...correctors.descent import Descent
from ...correctors.on_branch import OnBranch
from ...correctors.tolerance import Tolerance
from ...problem.diagnosis import rounding_floor
from ..records import Step
from ..run import Run
from .correction import ACCURATE, curve_point, examined, newton, tangent
from .curve import Curve, CurvePoint, Direction, tangent_of
from .kernel import kernel_at
from .lengths import unit_length
from .survey import survey

# Newton's method from afar ends on any critical point, a maximum included. A start
# that it moves by more than this share of the unit descends instead.
FAR = 0.1


def first_point(
    run: Run, earlier: Sequence[Step], way: int = 1
) -> tuple[Curve, CurvePoint]:
    """Correct the start, which goes on from the `earlier` steps if there are any.

    Otherwise it heads for the interval's last end, or with a `way` of -1 away from it.
    """
    lam = run.start.parameter
    rough = _roughly_critical(run)
    curve, hessian = survey(run, lam, rough.point, rough.metric)
    before = Direction(run.geometry.zero_vector(rough.point), run.direction)
    if earlier:
        first, before = earlier[0], tangent_of(earlier[-1])
        if first.events:  # The path began at a branch point.
            curve = kernel_at(run, first.events[0]).curve
        else:
            at_origin = run.first_metric(first.parameter, first.point)
            curve = survey(run, first.parameter, first.point, at_origin).curve
    problem, exact = newton(curve, lam, rough.point, hessian.stand_in(), None, ACCURATE)
    if exact.iterations:
        hessian = examined(curve, problem, exact.point)
    direction = tangent(curve, problem, hessian, before).scaled(way)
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
