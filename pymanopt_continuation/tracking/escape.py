"""The way down from a critical point that is no minimum.

A verdict on the Hessian is confirmed by slopes, which show a fall where differences of
the cost would drown in rounding.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Point, Tangent
from ..geometry.differences import nearby
from ..problem.diagnosis import COST_ROUNDING, rounding_floor
from ..problem.frozen import FrozenProblem

# The way out of a saddle is sampled at lengths that grow by this factor. It is too
# small to step over a well and its far side.
RUNG = 3

# The first length is this share of the point's size, where slopes still have digits.
SHORTEST = 1e-9

# A part with little energy is searched from this share. It covers 18 more decades,
# which is as far as units spread.
FINEST = 1e-27

# Beyond this share of the size, a descent goes on better than a straight line.
LONGEST = 0.3

# One side of a saddle turns upwards sooner than the other if its slope is higher by
# this share of the fall. Less is the rounding of a symmetric saddle.
SOONER = 0.01

# A slope along null directions is followed until the cost should have fallen by this
# many times its rounding.
VISIBLE_FALL = 100


class Side(NamedTuple):
    """How far the slope falls as the eigenvalue says, and the slope a rung further."""

    unit: Tangent
    length: float
    next_slope: float


class Escape(NamedTuple):
    """A point downhill.

    It `is_clear` if both ways down were seen, and the slope there is beyond rounding.
    """

    point: Point
    is_clear: bool = True


def off_saddle(
    problem: FrozenProblem, point: Point, unit: Tangent, size: float, limit: float
) -> Escape | None:
    """Return a point towards the nearest minimum, given a vector of negative curvature.

    The slope must fall as the eigenvalue says, until it is beyond what the gradient
    that is left, or the user's `limit` on that, accounts for. So a point is a minimum
    just as far as it is critical.
    """
    geometry, metric = problem.geometry, problem.metric
    gradient = problem.riemannian_gradient(point)
    bend = geometry.inner_product(point, unit, problem.riemannian_hessian(point, unit))
    if not bend < 0:
        return None
    slope = geometry.inner_product(point, gradient, unit)
    # The slope that the gradient could have along the vector, if nothing cancelled.
    allowed = geometry.part_norms(point, gradient) @ geometry.part_norms(point, unit)
    # The slope from rounding those parts of the point that the vector moves.
    shares = geometry.part_norms(point, metric.weighted(unit, 1))
    rounding = rounding_floor(problem, point) * metric.length(
        shares * geometry.part_sizes(point) / shares.max()
    )
    if allowed <= rounding:
        allowed = abs(slope)
    if limit < math.inf:
        allowed = max(allowed, limit * geometry.norm(point, unit))
    # Downhill comes first. With no slope, any side that rounding cannot change does.
    fixed = metric.random_step(point, np.random.default_rng(0))
    if (slope or metric.inner(point, fixed, unit)) > 0:
        unit = -1.0 * unit
    first, second = (
        _side(problem, point, way, bend, allowed / -bend, size)
        for way in (unit, -1.0 * unit)
    )
    is_clear = bool(
        first and second and -bend * min(first.length, second.length) > rounding
    )
    if first and second:
        margin = SOONER * -bend * first.length
        is_higher = second.next_slope > first.next_slope + margin
        if second.length < first.length or (
            second.length == first.length and is_higher
        ):
            first = second
    side = first or second
    return side and Escape(
        geometry.retraction(point, side.length * side.unit), is_clear
    )


def _side(
    problem: FrozenProblem,
    point: Point,
    unit: Tangent,
    bend: float,
    least: float,
    size: float,
) -> Side | None:
    """Go down one side of a saddle, from no less than the `least` length."""
    usual = max(SHORTEST * size, least)
    # The well of a part with little energy may lie wholly below the usual first length.
    return _walk(problem, point, unit, bend, usual, LONGEST * size) or _walk(
        problem, point, unit, bend, max(FINEST * size, least), RUNG**2 * usual
    )


def _walk(
    problem: FrozenProblem,
    point: Point,
    unit: Tangent,
    bend: float,
    length: float,
    longest: float,
) -> Side | None:
    """Sample the slope between two lengths; return None if it never falls."""
    geometry, gradient = problem.geometry, problem.riemannian_gradient(point)
    falling, slope = [], math.nan
    while length < longest:
        there = nearby(geometry, problem.riemannian_gradient, point, length * unit)
        slope = geometry.inner_product(point, there - gradient, unit)
        if slope <= bend * length / 2:
            falling.append(length)
        elif len(falling) > 1:
            break
        else:  # One alone may be noise.
            falling = []
        length *= RUNG
    return Side(unit, falling[-1], slope) if len(falling) > 1 else None


def along_null_slope(
    problem: FrozenProblem, point: Point, null: Sequence[Tangent], size: float
) -> Escape | None:
    """Return a lower point, if the cost slopes along directions that have no curvature.

    The orbit of a symmetry has no slope but noise, which does not last over a long
    step. A true one does, however gentle it is.
    """
    geometry, metric = problem.geometry, problem.metric
    gradient = problem.riemannian_gradient(point)
    step = 0.0 * gradient
    for vector in null:
        step = step - float(geometry.inner_product(point, gradient, vector)) * vector
    if not (length := metric.norm(point, step)) > 0:
        return None
    unit = step / length
    slope, cost = geometry.inner_product(point, gradient, unit), problem.cost(point)
    if not slope < 0:
        return None
    distance = max(LONGEST * size, VISIBLE_FALL * COST_ROUNDING * abs(cost) / -slope)
    if distance > size and not geometry.is_cone:
        return None
    lower = geometry.retraction(point, distance * unit)
    if not problem.cost(lower) < cost + distance * slope / 2:
        return None
    there = geometry.transport(lower, point, problem.riemannian_gradient(lower))
    lasts = abs(geometry.inner_product(point, there, unit) - slope) < -slope / 2
    return Escape(lower) if lasts else None
