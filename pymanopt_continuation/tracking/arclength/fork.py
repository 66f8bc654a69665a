"""Leaving a simple branch point along the other branch."""

import math
from dataclasses import replace

from ...correctors.base import Correction
from ...geometry.differences import nearby
from ...hessian import MatrixFree
from ..records import Event
from ..run import Run
from .correction import TANGENT_RESIDUAL, curve_point, examined
from .curve import Curve, CurvePoint, Direction
from .kernel import NUDGE, Kernel, kernel_at

# The known tangent is good to about the inverse of this, so a flatter angle between the
# two branches cannot be told from noise.
MAX_SLANT = 1e5


def fork(run: Run, event: Event, side: int) -> tuple[Curve, CurvePoint]:
    """Start at a branch point, on one side of the other branch.

    The point is located already, and Newton's method is singular there.
    """
    event = replace(event, parameter=run.start.parameter, point=run.start.point)
    kernel = kernel_at(run, event)
    _check_simple(kernel)
    curve, problem, point = kernel.curve, kernel.problem, kernel.point
    known, across = _plane(kernel, event)
    across = across.scaled(side)
    leaving = across.plus(_slant(kernel, known, across), known)
    leaving = leaving.scaled(1 / curve.norm(point, leaving))
    norms = (problem.gradient_norm(point),)
    correction = Correction(point, problem.cost(point), norms, kernel.metric, point)
    start = replace(event, _tangent=leaving, _arclength=0.0)
    hessian = examined(curve, problem, point)
    here = curve_point(curve, hessian, correction, leaving, 0.0)
    return curve, replace(here, normal=across).changed(events=(start,))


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


def _plane(kernel: Kernel, event: Event) -> tuple[Direction, Direction]:
    """Return the known tangent and the direction across it, in the plane of both.

    Correcting at right angles to the second cannot lead back to the known branch.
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
    known = first.scaled(a).plus(b, second).scaled(1 / math.hypot(a, b))
    return known, first.scaled(b).plus(-a, second).scaled(sign / math.hypot(a, b))


def _slant(kernel: Kernel, known: Direction, across: Direction) -> float:
    """Return how far the other branch runs along the known one, for each step across.

    At a·known + b·across, the force along the null vector is p·a·b + q·b². The other
    branch is its zero a / b = −q / p.
    """
    curve, point = kernel.curve, kernel.point

    def force(a: float, b: float) -> float:
        move = known.scaled(a * NUDGE).plus(b * NUDGE, across)
        problem = curve.run.at(kernel.problem.parameter + move.rate)
        field = problem.riemannian_gradient
        gradient = nearby(curve.geometry, field, point, move.vector)
        return float(curve.geometry.inner_product(point, gradient, kernel.vectors[0]))

    p = (force(1, 1) - force(1, -1) - force(-1, 1) + force(-1, -1)) / 4
    q = (force(0, 1) + force(0, -1)) / 2 - force(0, 0)
    return -q / p if abs(q) < MAX_SLANT * abs(p) else 0.0
