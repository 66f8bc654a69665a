"""The lengths that count as one in arclength."""

import math

import numpy as np

from ...geometry.arrays import Point, Tangent
from ...hessian import Metric
from ...problem.frozen import FrozenProblem
from ...problem.lengths import bend_length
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

# An eigenvalue that vanishes at one point is regular where it is this much larger.
REGAINED = 100

# Parts whose stiffnesses are within this factor may well have one unit.
ALIKE = 1e3


def inward(run: Run, lam: float) -> float:
    """Return a λ nearby, towards the middle of the interval."""
    return lam + math.copysign(INSIDE * run.span, run.first + run.end - 2 * lam)


def ruler(
    run: Run, lam: float, point: Point, metric: Metric, known: Metric | None
) -> Metric:
    """Return the weights for a whole curve, given the metric at its first point.

    That point may be singular, so each part takes its stiffness a little way on, or in
    the ruler of a `known` branch, if it is larger there.
    """
    later = run.first_metric(inward(run, lam), point)
    for other in (later if later.coupling is not None else None, known):
        if other and other.stiffness is not None and metric.stiffness is not None:
            metric = metric.with_stiffness(np.fmax(metric.stiffness, other.stiffness))
    return Metric(run.geometry, metric.stiffness, metric.weights)


def levelled(ruler: Metric) -> Metric:
    """Give parts that are about alike one weight, for a curve with a symmetry.

    The curve runs at right angles to its orbits. That is a smooth path, up to a point
    at which they shrink away, only if the symmetry keeps the angles. The components of
    a vector have one unit, but their stiffnesses depend on where it points.
    """
    if ruler.stiffness is None:
        return ruler
    order = np.argsort(ruler.stiffness)
    logs = np.log(ruler.stiffness[order])
    groups, stiffness = [(0, len(logs))], np.empty(len(logs))
    while groups:
        start, end = groups.pop()
        if logs[end - 1] - logs[start] <= math.log(ALIKE):
            stiffness[order[start:end]] = math.exp(logs[start:end].mean())
        else:
            cut = start + 1 + int(np.argmax(np.diff(logs[start:end])))
            groups += [(start, cut), (cut, end)]
    return ruler.with_stiffness(stiffness)


def unit_length(
    run: Run, lam: float, point: Point, metric: Metric, ruler: Metric, velocity: Tangent
) -> float:
    """Return the length in x, by the ruler, that counts as much as the interval."""
    unit = ruler.size(point)
    if run.geometry.is_cone:
        problem = run.at(inward(run, lam), metric)
        direction = _search_direction(problem, point, ruler, velocity)
        bends = bend_length(problem, point, direction, ruler)
        extent = EXTENT * run.span * ruler.norm(point, velocity)
        if bends and not SHORTEST_BEND * unit < bends < LONGEST_BEND * unit:
            # A fold is the sharper, the more the unit exceeds the curve's own extent.
            unit = min(max(extent or bends, SHORTEST_BEND * bends), bends)
        elif not unit:
            unit = extent or problem.length_scale(point)
    return max(unit, run.least_length(lam, point, ruler)) or 1.0


def unit_at_fork(
    problem: FrozenProblem, point: Point, ruler: Metric, null: Tangent, least: float
) -> float:
    """Return the unit of a branch that leaves along a `null` vector, or else 0.

    It may be far larger than that of the known branch, whose first step would be too
    short to tell an eigenvalue from zero. It is measured near the branch point, where
    the curvature along that vector must have regained well over the `least` that it has
    there. A singular Hessian has no length over which it changes by its own size.
    """
    geometry = problem.geometry
    if not geometry.is_cone or curvature(problem, point, null) <= REGAINED * least:
        return 0.0
    direction = _search_direction(problem, point, ruler, null)
    return bend_length(problem, point, direction, ruler) or 0.0


def curvature(problem: FrozenProblem, point: Point, vector: Tangent) -> float:
    """Return the size of the second derivative along a vector."""
    product = problem.riemannian_hessian(point, vector)
    return abs(float(problem.geometry.inner_product(point, vector, product)))


def _search_direction(
    problem: FrozenProblem, point: Point, ruler: Metric, velocity: Tangent
) -> Tangent:
    """Return a unit vector, mostly the way that the curve sets out."""
    noise = ruler.as_gradient(ruler.random_step(point, np.random.default_rng(0)))
    direction = problem.preconditioner(point, noise)
    direction = direction / ruler.norm(point, direction)
    if 0 < (speed := ruler.norm(point, velocity)) < math.inf:
        direction = RANDOM_SHARE * direction + velocity / speed
    return direction / ruler.norm(point, direction)
