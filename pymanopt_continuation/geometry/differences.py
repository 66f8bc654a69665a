"""Finite differences of costs and vector fields."""

from collections.abc import Callable

from .arrays import EPS, Point, Tangent
from .base import Geometry


def covariant_difference(
    geometry: Geometry,
    field: Callable[[Point], Tangent],
    point: Point,
    vector: Tangent,
    stretch: float = 1.0,
) -> Tangent:
    """Differentiate a vector field along `vector`, by a central difference.

    Every repaired transport is parallel to first order, so this is the covariant
    derivative also where the field does not vanish.
    """
    length = geometry.norm(point, vector)
    if not length > 0:
        return 0.0 * vector
    step = stretch * geometry.difference_step(point) / length

    def nearby(t: float) -> Tangent:
        other = geometry.retraction(point, t * vector)
        return geometry.transport(other, point, field(other))

    return (nearby(step) - nearby(-step)) / (2 * step)


def cost_slope(
    geometry: Geometry, cost: Callable[[Point], float], point: Point, unit: Tangent
) -> tuple[float, float]:
    """Return a cost's slope along a unit vector, and an estimate of its error."""

    def slope(step: float) -> float:
        ahead, behind = (
            cost(geometry.retraction(point, t * unit)) for t in (step, -step)
        )
        return (ahead - behind) / (2 * step)

    step = geometry.difference_step(point)
    fine = slope(step)
    return fine, abs(fine - slope(7 * step)) + EPS * abs(cost(point)) / step
