"""Catch automatic derivatives that silently lose part of the cost.

Plain NumPy inside a cost can cut the trace without any error, and a custom operation
may have a first derivative only. An audit compares with differences at two step
sizes, and objects only if those agree with each other far better than with the
backend, so a rough or noisy cost passes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import Point, Tangent
from ..geometry.differences import COARSE

# Terms tend to vanish at a start, so an audit moves aside by so many steps of a
# difference, and by an odd share of the way to the other end of the interval.
ASIDE, ASIDE_IN_LAMBDA = 300, 0.0137
# A derivative is wrong if it is off by this share, and by this multiple of the error
# of the differences.
RELATIVE_ERROR, MARGIN = 1e-3, 1e3


def beside(
    geometry: Geometry, interval: tuple[float, float], point: Point, lam: float
) -> tuple[Point, float, Tangent]:
    """Step aside from a point and a λ, and pick a direction there."""
    rng = np.random.default_rng(0)
    offset = geometry.difference_step(point) * geometry.seeded_tangent(point, rng)
    point = geometry.retraction(point, ASIDE * offset)
    lam += ASIDE_IN_LAMBDA * (sum(interval) - 2 * lam)
    return point, lam, geometry.seeded_tangent(point, rng)


def objection(
    claim: Any,
    difference: Callable[[float], Any],
    norm: Callable[[Any], float],
    rounding: float,
) -> str:
    """Say how a derivative contradicts `difference(stretch)`, if it does."""
    fine = difference(1.0)
    error, size = norm(claim - fine), norm(fine)
    uncertainty = norm(fine - difference(COARSE)) + rounding
    if size > 0 and error > RELATIVE_ERROR * size + MARGIN * uncertainty:
        return f"is off by {error:.2g} from finite differences of size {size:.2g}"
    return ""
