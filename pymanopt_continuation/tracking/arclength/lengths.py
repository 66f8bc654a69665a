"""The lengths that count as one in arclength."""

import math

import numpy as np

from ...geometry.arrays import Point, Tangent
from ...geometry.differences import RUNG, linear_range, nearby
from ...hessian import Metric
from ...problem.frozen import FrozenProblem
from ..run import Run

# At an end of the interval a cost may be degenerate, so it is read this far inside.
INSIDE = 0.1

# The point's size is the unit of length, unless the cost bends within this share of it,
# as it does if the origin is far away.
SHORTEST_BEND = 0.1

# Nor is it the unit if the cost bends only beyond this multiple of it, as it does if
# the point starts beside the origin.
LONGEST_BEND = 1e4

# A random direction has this share in the search, in case the cost is linear along the
# curve's first tangent.
RANDOM_SHARE = 0.1

# A cost bends where the slope of its gradient has changed by this share.
BENT = 0.5

# That distance is bisected so often, to a few percent, so that it does not depend on
# where the first search happened to look.
BISECTIONS = 7


def inward(run: Run, lam: float) -> float:
    """Return a λ nearby, towards the middle of the interval."""
    return lam + math.copysign(INSIDE * run.span, run.first + run.end - 2 * lam)


def ruler(run: Run, lam: float, point: Point, metric: Metric) -> Metric:
    """Return the weights for a whole curve, given the metric at its first point.

    That point may be singular, so each part takes its stiffness a little way on if it
    is larger there.
    """
    later = run.first_metric(inward(run, lam), point)
    if later.coupling is not None and metric.stiffness is not None:
        assert later.stiffness is not None
        metric = metric.with_stiffness(np.fmax(metric.stiffness, later.stiffness))
    return Metric(run.geometry, metric.stiffness, metric.weights)


def unit_length(
    run: Run, lam: float, point: Point, metric: Metric, ruler: Metric
) -> float:
    """Return the length in x, by the ruler, that counts as much as the interval."""
    unit = ruler.size(point)
    if run.geometry.is_cone:
        bends = _bend_length(run.at(inward(run, lam), metric), point, ruler)
        if bends and not SHORTEST_BEND * unit < bends < LONGEST_BEND * unit:
            unit = bends
    return max(unit, run.least_length(lam, point, ruler)) or 1.0


def _bend_length(problem: FrozenProblem, point: Point, ruler: Metric) -> float | None:
    """Return how far from a point Newton's method is far from linear, if it ever is.

    It looks the way the curve sets out. Solving with the metric keeps the stiff modes
    of a mesh from outweighing the rest.
    """
    geometry, derivatives, lam = (
        problem.geometry,
        problem.derivatives,
        problem.parameter,
    )
    noise = ruler.as_gradient(ruler.random_step(point, np.random.default_rng(0)))
    direction = problem.preconditioner(point, noise)
    direction = direction / ruler.norm(point, direction)
    drift = problem.preconditioner(point, problem.gradient_derivative(point))
    if 0 < (speed := ruler.norm(point, drift)) < math.inf:
        direction = RANDOM_SHARE * direction - drift / speed
        direction = direction / ruler.norm(point, direction)

    def update(x: Point) -> Tangent:
        gradient = derivatives.gradients(x, lam)[0]
        return ruler.weighted(problem.preconditioner(x, gradient), 1)

    rough = linear_range(
        geometry,
        lambda x: derivatives.cost(x, lam),
        update,
        point,
        direction,
        ruler.size(point),
    ).length
    if not rough:
        return None
    here = update(point)

    def slope(length: float) -> Tangent:
        return (nearby(geometry, update, point, length * direction) - here) / length

    low, high = rough / RUNG, rough * RUNG
    first = slope(low / 2)

    def is_straight(length: float) -> bool:
        change = geometry.norm(point, slope(length) - first)
        return change < BENT * geometry.norm(point, first)

    if not is_straight(low):  # It has no slope to bend from.
        return rough
    for _ in range(BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if is_straight(middle) else (low, middle)
    return low / BENT
