"""The second-order test: a way down from a KKT point that is no minimum."""

from typing import NamedTuple

import numpy as np

from ..correctors.base import Task
from ..geometry.arrays import Point, Tangent
from .constraints import Box
from .smoothed import Smoothed
from .system import NewtonMatrix

# A constraint or a bound is only weakly active if it bears less than this share of the
# usual force. The point is then free to leave it.
WEAK = 1e-7

# A way down is tried at these shares of the point's size. A stiff constraint that
# curves allows only the short ones.
LENGTHS = 0.3 ** np.arange(1.0, 13.0)

# It counts if the cost falls by this share of the energy, which is beyond rounding.
LEAST_FALL = 1e-13

# The same in single precision.
LEAST_SINGLE_FALL = 1e-6

# The search is repeated at most so often, each time with the weakly active bounds held
# that the last direction would cross.
MAX_ROUNDS = 4


class Examination(NamedTuple):
    """A lower point, or None; and whether the Hessian's eigenvalues could be found."""

    lower: Point | None
    is_decided: bool = True


def examine(task: Task, smoothed: Smoothed, point: Point, risk: float) -> Examination:
    """Look for negative curvature among the moves that no active constraint resists."""
    geometry, bounds, lam = smoothed.geometry, smoothed.bounds, task.problem.parameter
    usual = smoothed.force / smoothed.units.length
    envelopes = dict(smoothed.envelopes(point, lam))
    for block, envelope in envelopes.items():
        if isinstance(block.term, Box):
            is_firm = np.abs(envelope.multiplier) * block.slopes > WEAK * usual
            stiffness = (is_firm | (block.term.lb == block.term.ub)) / block.smoothing(
                lam
            )[0]
            envelopes[block] = envelope._replace(curvature=stiffness.__mul__)
    gradient = smoothed.slopes(point, lam).total
    forces = geometry.part_norms(point, gradient) * smoothed.units.sizes
    fixed = bounds.blocked(point, -1.0 * gradient) & (forces > WEAK * usual)
    fixed |= bounds.lower == bounds.upper
    if fixed.all():
        return Examination(None)
    for _ in range(MAX_ROUNDS):
        matrix = NewtonMatrix(task, smoothed, point, envelopes, fixed)
        spectrum = task.chooser.examined(matrix, point, risk).lower_edge()
        if spectrum.downhill is None:
            # An inflection has no negative curvature, but falls along its softest
            # vector.
            for vector in spectrum.vectors[:1]:
                way = bounds.without(vector, fixed)
                if (lower := _lower_point(smoothed, point, lam, way)) is not None:
                    return Examination(lower)
            # On a bound, a cost may have an infinite curvature.
            is_on_bound = bounds.touched(point) & ~fixed
            if spectrum.decided or not is_on_bound.any():
                return Examination(None, spectrum.decided)
            fixed = fixed | is_on_bound
            continue
        way = bounds.without(spectrum.downhill, fixed)
        if (lower := _lower_point(smoothed, point, lam, way)) is not None:
            return Examination(lower)
        crossed = [bounds.blocked(point, sign * way) & ~fixed for sign in (1.0, -1.0)]
        fewer = min(crossed, key=np.count_nonzero)
        if not fewer.any():
            break
        fixed = fixed | fewer
    return Examination(None)


def _lower_point(
    smoothed: Smoothed, x: Point, lam: float, way: Tangent
) -> Point | None:
    """Return the first point along a direction, either way, that is plainly lower."""
    extent = np.max(smoothed.geometry.part_norms(x, way) / smoothed.units.sizes)
    gradient, cost = smoothed.slopes(x, lam).total, smoothed.cost(x, lam)
    slope = abs(smoothed.geometry.inner_product(x, gradient, way))
    least = LEAST_FALL * max(smoothed.energy, abs(cost))
    if smoothed.units.is_single:
        least *= LEAST_SINGLE_FALL / LEAST_FALL
    for multiple in (LENGTHS / extent).tolist() if extent else ():
        for sign in (1.0, -1.0):
            point = smoothed.bounds.moved(x, sign * multiple * way)
            # The slope that is left does not make a saddle.
            if smoothed.cost(point, lam) < cost - least - 2 * multiple * slope:
                return point
    return None
