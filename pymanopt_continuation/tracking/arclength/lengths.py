"""The lengths that count as one in arclength."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...geometry import Geometry
from ...geometry.arrays import Point, Tangent
from ...geometry.differences import REACH, RUNG, linear_range, nearby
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

# A curve is taken to extend this many times as far as its first tangent leads over the
# interval, since it steepens towards a fold and goes on beyond.
EXTENT = 3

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
    run: Run, lam: float, point: Point, metric: Metric, ruler: Metric, velocity: Tangent
) -> float:
    """Return the length in x, by the ruler, that counts as much as the interval."""
    unit = ruler.size(point)
    if run.geometry.is_cone:
        problem = run.at(inward(run, lam), metric)
        bends = _bend_length(problem, point, ruler, velocity)
        if bends and not SHORTEST_BEND * unit < bends < LONGEST_BEND * unit:
            # A fold is the sharper, the more the unit exceeds the curve's own extent.
            extent = EXTENT * run.span * ruler.norm(point, velocity) or bends
            unit = min(max(extent, SHORTEST_BEND * bends), bends)
    return max(unit, run.least_length(lam, point, ruler)) or 1.0


def _bend_length(
    problem: FrozenProblem, point: Point, ruler: Metric, velocity: Tangent
) -> float | None:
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
    if 0 < (speed := ruler.norm(point, velocity)) < math.inf:
        direction = RANDOM_SHARE * direction + velocity / speed
        direction = direction / ruler.norm(point, direction)

    def update(x: Point) -> Tangent:
        gradient = derivatives.gradients(x, lam)[0]
        return ruler.weighted(problem.preconditioner(x, gradient), 1)

    def rough_bend(size: float) -> float | None:
        cost = partial(derivatives.cost, lam=lam)
        return linear_range(geometry, cost, update, point, direction, size).length

    def slope(length: float) -> Tangent:
        return (nearby(geometry, update, point, length * direction) - here) / length

    here, first = update(point), rough_bend(ruler.size(point))
    if first is None:
        return None
    if found := _bisected(geometry, point, slope, first):
        return found
    # What looked like a bend may be a step of rounding, so look beyond it.
    if second := rough_bend(RUNG * REACH * first):
        return _bisected(geometry, point, slope, second) or first
    return first


def _bisected(
    geometry: Geometry, point: Point, slope: Callable[[float], Tangent], rough: float
) -> float | None:
    """Locate a bend near a rough length; None if there is no steady slope before it."""
    low, high = rough / RUNG, rough * RUNG
    first = slope(low / 2)

    def is_straight(length: float) -> bool:
        change = geometry.norm(point, slope(length) - first)
        return change < BENT * geometry.norm(point, first)

    if not (is_straight(low) and is_straight(low / RUNG**2)):
        return None
    for _ in range(BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if is_straight(middle) else (low, middle)
    return low / BENT
