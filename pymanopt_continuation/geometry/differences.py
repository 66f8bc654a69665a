"""Finite differences of costs and vector fields, and the lengths that suit them."""

import itertools
import math
from collections.abc import Callable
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
# So has one that leaps before the cost changes by this share.
UNFELT = 1e-14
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


def linear_range(
    geometry: Geometry, cost: Callable[[Point], float], field: Field, point: Point
) -> LinearRange:
    """Walk away from a point until a cost's gradient bends, for a unit of length.

    On the way the slope first settles, as rounding loses its hold. If it changes by
    c at best, the field's noise is about c² / (4 RUNG), and its cube root suits a
    central difference.
    """
    size, here = geometry.length_scale(point), field(point)
    unit = geometry.seeded_tangent(point, np.random.default_rng(0))
    first, last = (size / REACH, size) if size else (REACH**-2, 1.0)
    count = math.log((REACH * max(size, 1) if geometry.is_cone else last) / first, RUNG)
    lengths = (first * RUNG ** np.arange(1.0, count)).tolist()
    slopes = (
        (t, (nearby(geometry, field, point, t * unit) - here) / t) for t in lengths
    )

    base = cost(point)

    def is_felt(move: float) -> bool:
        there = cost(geometry.retraction(point, move * unit))
        return not math.isclose(base, there, rel_tol=UNFELT)

    before, least, length, pull = math.inf, LINEAR, None, geometry.norm(point, here)
    for (near, a), (far, b) in itertools.pairwise(slopes):
        change = geometry.norm(point, b - a) / (geometry.norm(point, a) or math.nan)
        if not change <= LINEAR and EXACT < before <= LINEAR:
            if is_felt(far):
                length = max(near, far / change)
                return LinearRange(length, _share(least) * length)
            least = LINEAR
        before, least = change, min(least, change if change else least)
        # At the origin, the distance to the field's zero will do until it bends.
        reached = 0 < pull <= far * geometry.norm(point, b)
        if not (size or length) and reached and is_felt(far):
            length = max(near, pull / geometry.norm(point, b))
    # As it never bends, a longer step does no harm, and the size may be mere noise.
    step = _share(least) * (length or last)
    longer = (t for t in lengths if t > step)
    return LinearRange(length, next(filter(is_felt, [step, *longer]), step))


def _share(least: float) -> float:
    noise = least**2 / (4 * RUNG) if least < LINEAR else 0.0
    return max(DIFFERENCE_STEP, noise ** (1 / 3))
