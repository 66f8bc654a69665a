"""Finite differences of costs and vector fields, and the lengths that suit them."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .arrays import Point, Tangent
from .base import DIFFERENCE_STEP, Geometry

Field = Callable[[Point], Tangent]

# The lengths that `linear_range` tries grow by this factor. They reach this far
# either side of the point's size, or of 1 and twice as many decades at the origin.
RUNG, REACH = 30, 1e12
# A field is linear while its slope changes by less than this from rung to rung.
LINEAR = 0.1
# A slope that leaps from a change below this has met rounding, not curvature.
EXACT = 1e-9
# The second step of a slope, as a multiple of the first; odd, to round differently.
COARSE = 7


class LinearRange(NamedTuple):
    """How far a field stays linear, if it ever bends, and a step to difference it."""

    length: float | None
    step: float


def nearby(geometry: Geometry, field: Field, point: Point, vector: Tangent) -> Tangent:
    """Evaluate a field one step away, and carry the value back."""
    other = geometry.retraction(point, vector)
    return geometry.transport(other, point, field(other))


def covariant_difference(
    geometry: Geometry, field: Field, point: Point, vector: Tangent, step: float
) -> Tangent:
    """Differentiate a vector field along `vector`, by a central difference.

    Every repaired transport is parallel to first order, so this is the covariant
    derivative also where the field does not vanish.
    """
    length = geometry.norm(point, vector)
    if not length > 0:
        return 0.0 * vector
    t = step / length
    ahead, behind = (nearby(geometry, field, point, s * vector) for s in (t, -t))
    return (ahead - behind) / (2 * t)


def cost_slope(
    geometry: Geometry,
    cost: Callable[[Point], float],
    point: Point,
    unit: Tangent,
    step: float,
) -> float:
    """Return a cost's slope along a unit vector, by a central difference."""
    ahead, behind = (cost(geometry.retraction(point, t * unit)) for t in (step, -step))
    return (ahead - behind) / (2 * step)


def _slopes(
    geometry: Geometry, field: Field, point: Point, unit: Tangent
) -> Iterator[tuple[float, float, Tangent, float]]:
    """Yield pairs of growing lengths, the slope over the second, and its change."""
    size, here = geometry.length_scale(point), field(point)
    first = size / REACH or REACH**-2
    last = REACH * max(size, 1) if geometry.is_cone else size
    lengths = (first * RUNG ** np.arange(1.0, math.log(last / first, RUNG))).tolist()
    slopes = (
        (t, (nearby(geometry, field, point, t * unit) - here) / t) for t in lengths
    )
    for (near, a), (far, b) in itertools.pairwise(slopes):
        change = geometry.norm(point, b - a) / (geometry.norm(point, a) or math.nan)
        yield near, far, b, change


def first_slope(
    geometry: Geometry, field: Field, point: Point, unit: Tangent
) -> tuple[float, Tangent]:
    """Return the shortest move that rounding lets a field follow, and the slope.

    The move is 0 if the field follows the shortest that is tried, or none.
    """
    for k, (near, _, slope, change) in enumerate(_slopes(geometry, field, point, unit)):
        if change <= LINEAR:
            return near if k else 0.0, slope
    return 0.0, 0.0 * unit


def linear_range(geometry: Geometry, field: Field, point: Point) -> LinearRange:
    """Walk away from a point until a field bends, which gives its own unit of length.

    On the way the slope first settles, as rounding loses its hold. If it changes by
    c at best, the field's noise is about c², and its cube root suits a central
    difference.
    """
    size, pull = geometry.length_scale(point), geometry.norm(point, field(point))
    unit = geometry.seeded_tangent(point, np.random.default_rng(0))
    before, least, length = math.inf, LINEAR, None
    for near, far, slope, change in _slopes(geometry, field, point, unit):
        if not change <= LINEAR and EXACT < before <= LINEAR:
            length = max(near, far / change)
            break
        before, least = change, min(least, change if change else least)
        # At the origin, the distance to the field's zero will do until it bends.
        if not (size or length) and 0 < pull <= far * geometry.norm(point, slope):
            length = max(near, pull / geometry.norm(point, slope))
    share = max(DIFFERENCE_STEP, least ** (2 / 3) if least < LINEAR else 0)
    return LinearRange(length, share * (length or size or 1.0))
