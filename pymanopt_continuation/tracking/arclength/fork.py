"""Leaving a simple branch point along the other branch."""

import math
from dataclasses import replace

from ...correctors.base import Correction
from ...hessian import MatrixFree
from ..records import Event
from ..run import Run
from .correction import TANGENT_RESIDUAL, curve_point, examined
from .curve import Curve, CurvePoint, Direction
from .kernel import Kernel, kernel_at


def fork(run: Run, event: Event, side: int) -> tuple[Curve, CurvePoint]:
    """Start at a branch point, on one side of the other branch.

    The point is located already, and Newton's method is singular there.
    """
    event = replace(event, parameter=run.start.parameter, point=run.start.point)
    kernel = kernel_at(run, event)
    _check_simple(kernel)
    curve, problem, point = kernel.curve, kernel.problem, kernel.point
    leaving = _other_branch(kernel, event).scaled(side)
    norms = (problem.gradient_norm(point),)
    correction = Correction(point, problem.cost(point), norms, kernel.metric, point)
    start = replace(event, _tangent=leaving, _arclength=0.0)
    hessian = examined(curve, problem, point)
    here = curve_point(curve, hessian, correction, leaving, 0.0)
    return curve, here.changed(events=(start,))


def _check_simple(kernel: Kernel) -> None:
    if not kernel.is_singular:
        raise ValueError(
            "event is no simple branch point of this problem: the Hessian has no zero "
            "eigenvalues there. Pass the problem that gave the event."
        )
    if len(kernel.vectors) > 1:
        raise ValueError(
            "event is no simple branch point of this problem: the Hessian gains at "
            "least 2 zero eigenvalues there, so no single branch crosses. Call "
            "bifurcation_diagram(problem), which follows all that leave."
        )


def _other_branch(kernel: Kernel, event: Event) -> Direction:
    """Return the direction across the known branch, in the plane of both tangents.

    Correcting at right angles to it cannot lead back to the known branch.
    """
    curve, problem, point = kernel.curve, kernel.problem, kernel.point
    regular = MatrixFree(problem, point, null=kernel.vectors + kernel.orbit)
    drift = regular.solve(-1.0 * problem.gradient_derivative(point), TANGENT_RESIDUAL)
    first = Direction(kernel.vectors[0], 0.0)
    first = first.scaled(1 / curve.norm(point, first))
    second = Direction(drift, 1.0).scaled(curve.run.direction)
    second = second.plus(-curve.inner(point, first, second), first)
    second = second.scaled(1 / curve.norm(point, second))
    assert event._tangent is not None
    a, b = (curve.inner(point, Direction(*event._tangent), d) for d in (first, second))
    sign = math.copysign(1, b if abs(b) > abs(a) else -a)
    return first.scaled(b).plus(-a, second).scaled(sign / math.hypot(a, b))
