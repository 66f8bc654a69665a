"""Finite differences of costs and vector fields, and the lengths that suit them."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import Point, Tangent
from .base import DIFFERENCE_STEP, Geometry

Field = Callable[[Point], Tangent]

# The lengths of a `ladder` grow by this factor, so a walk is short.
RUNG = 30
# They reach this far either side of the point's size.
REACH = 1e12
# At the origin they go from this up to its inverse, which spans the units in common
# use.
SHORTEST_LENGTH = 1e-24
# A field is linear while its slope changes by less than this from rung to rung.
LINEAR = 0.1
# A slope that leaps from a change below this has met rounding, not curvature.
EXACT = 1e-9
# So has one that leaps before the cost changes by this share.
UNFELT = 1e-14
# The second step of a slope, as a multiple of the first; odd, to round differently.
COARSE = 7
# Steps within this factor are alike: the wrong one costs two of ten digits.
ALIKE = 100
# A central difference errs by about the square of its bend over its rise. Up to this
# bend, a shorter step may lose more to rounding than it gains.
STRAIGHT = 3e-2
# A step is divided by RUNG at most so often, which makes nine decades.
MAX_SHORTENINGS = 7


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


def checked_difference(
    geometry: Geometry,
    field: Field,
    point: Point,
    here: Tangent,
    lengths: np.ndarray,
    vector: Tangent,
    step: float,
) -> Tangent:
    """Take a `covariant_difference`, with a shorter step if the field bends within it.

    A step that was measured on one side, or at another point, may be far too long.
    `here` is the field at the point, and `lengths` put its parts on a par.
    """
    t, first = step / (geometry.norm(point, vector) or math.inf), None
    for _ in range(MAX_SHORTENINGS if t else 0):
        ahead, behind = (nearby(geometry, field, point, s * vector) for s in (t, -t))
        rise = lengths @ geometry.part_norms(point, ahead - behind)
        bend = lengths @ geometry.part_norms(point, ahead + behind - 2.0 * here)
        difference = (ahead - behind) / (2 * t)
        if bend < STRAIGHT * rise < math.inf:
            return difference
        first = difference if first is None else first
        t /= RUNG
    # Along a null direction there is no rise, whatever the step.
    return 0.0 * vector if first is None else first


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


def split_by_units(
    geometry: Geometry, point: Point, vector: Tangent, steps: np.ndarray
) -> list[tuple[Tangent, float]]:
    """Write a vector as a sum of pieces, each with a step length for a difference.

    No part of the point may move by more than its entry in `steps`. The part that
    gets there first sets the step of a piece. A part whose step is far longer, and
    which would hardly move, is left for the next piece. So a vector that is in the
    point's own units, or within one part, stays whole.
    """
    speeds = geometry.part_norms(point, vector) / steps
    if not 0 < speeds.max() < math.inf:
        return [(vector, float(steps.min()))]
    pieces = []
    while speeds.any():
        first = speeds.argmax()
        fast = ALIKE * speeds >= speeds[first]
        taken = (speeds > 0) & (fast | (steps <= ALIKE * steps[first]))
        piece = geometry.scaled(vector, taken.astype(float))
        pieces.append((piece, float(geometry.norm(point, piece) / speeds[first])))
        speeds = np.where(taken, 0.0, speeds)
    return pieces


def ladder(geometry: Geometry, size: float) -> list[float]:
    """List the lengths at which to probe around a point of some size, ascending."""
    first, last = (size / REACH, size) if size else (SHORTEST_LENGTH, 1.0)
    if geometry.is_cone:
        last = REACH * max(size, 1) if size else 1 / SHORTEST_LENGTH
    return (first * RUNG ** np.arange(1.0, math.log(last / first, RUNG))).tolist()


def linear_range(
    geometry: Geometry,
    cost: Callable[[Point], float],
    field: Field,
    point: Point,
    direction: Tangent | None = None,
    size: float | None = None,
) -> LinearRange:
    """Walk away from a point until a cost's gradient bends, for a unit of length.

    On the way the slope first settles, as rounding loses its hold. If it changes by
    c at best, the field's noise is about c² / (4 RUNG), and its cube root suits a
    central difference.

    The walk is along multiples of `direction`, by default a random vector of norm
    one. It is the unit of length: of the results, and of the point's `size`.
    """
    here = field(point)
    if direction is None:
        unit = geometry.seeded_tangent(point, np.random.default_rng(0))
    else:
        unit = direction
    if size is None:
        size = geometry.length_scale(point)
        if direction is not None:
            size /= geometry.norm(point, direction)
    lengths = ladder(geometry, size)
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
                return LinearRange(length, step_share(least) * length)
            least = LINEAR
        before, least = change, min(least, change if change else least)
        # At the origin, the distance to the field's zero will do until it bends.
        reached = 0 < pull <= far * geometry.norm(point, b)
        if not (size or length) and reached and is_felt(far):
            length = max(near, pull / geometry.norm(point, b))
    # As it never bends, a longer step does no harm, and the size may be mere noise.
    step = step_share(least) * (length or size or 1.0)
    longer = (t for t in lengths if t > step)
    return LinearRange(length, next(filter(is_felt, [step, *longer]), step))


def step_share(least: float) -> float:
    """Return the share of a length to step by, given a walk's least change of slope."""
    noise = least**2 / (4 * RUNG) if least < LINEAR else 0.0
    return max(DIFFERENCE_STEP, noise ** (1 / 3))
