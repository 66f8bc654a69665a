"""The second-order test: a way down from a KKT point that is no minimum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..correctors.base import Task
from ..geometry.arrays import Point, Tangent
from .constraints import Box
from .matrix import NewtonMatrix
from .smoothed import Smoothed

# A constraint or a bound is only weakly active if it bears less than this share of the
# usual force. The point is then free to leave it.
WEAK = 1e-7

# A way down is tried at these shares of the point's size. A stiff constraint that
# curves allows only the short ones.
LENGTHS = 0.3 ** np.arange(1.0, 13.0)

# Up to this share, second order is enough to follow a curved constraint.
MAX_BENT = 1e-2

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


def examine(
    task: Task, smoothed: Smoothed, point: Point, risk: float, stays: bool
) -> Examination:
    """Look for negative curvature among the moves that no active constraint resists.

    The softest direction is tried as well, and may lead over a ridge. A path that
    `stays` with its minimiser tries that only if it has no curvature. It must also see
    a saddle while that is shallow, so its probes follow curved constraints.
    """
    geometry, bounds, lam = smoothed.geometry, smoothed.bounds, task.problem.parameter
    scales = smoothed.scales
    usual = scales.force / smoothed.units.length
    envelopes = dict(smoothed.envelopes(point, lam))
    for block, envelope in envelopes.items():
        if isinstance(block.term, Box):
            forces = np.abs(envelope.multiplier) * scales.row_norms[block]
            is_firm = (forces > WEAK * usual) | (block.term.lb == block.term.ub)
            stiffness = is_firm / smoothed.widths[block].at(lam)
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
            # A saddle of higher order falls along a vector that has no curvature.
            softest = spectrum.null_vectors if stays else spectrum.vectors
            for vector in (*softest[:1], _unseen_move(smoothed, matrix)):
                way = bounds.without(vector, fixed)
                if (
                    lower := _lower_point(smoothed, point, lam, way, False)
                ) is not None:
                    return Examination(lower)
            # On a bound, a cost may have an infinite curvature.
            is_on_bound = bounds.touched(point) & ~fixed
            if spectrum.decided or not is_on_bound.any():
                return Examination(None, spectrum.decided)
            fixed = fixed | is_on_bound
            continue
        way = bounds.without(spectrum.downhill, fixed)
        if (lower := _lower_point(smoothed, point, lam, way, stays)) is not None:
            return Examination(lower)
        crossed = [bounds.blocked(point, sign * way) & ~fixed for sign in (1.0, -1.0)]
        fewer = min(crossed, key=np.count_nonzero)
        if not fewer.any():
            break
        fixed = fixed | fewer
    return Examination(None)


def _unseen_move(smoothed: Smoothed, matrix: NewtonMatrix) -> Tangent:
    """Move all the parts at once in which the Hessian has no entry.

    A product such as xyz falls from the origin along no single one of them.
    """
    geometry, bounds, x = smoothed.geometry, smoothed.bounds, matrix.point
    move = smoothed.units.random_move(x, np.random.default_rng(0))
    move = bounds.without(bounds.inward(x, move), matrix.fixed)
    return geometry.scaled(
        move, 1.0 * (geometry.part_norms(x, matrix.apply(move)) == 0)
    )


def _lower_point(
    smoothed: Smoothed, x: Point, lam: float, way: Tangent, bends: bool
) -> Point | None:
    """Return the first point along a direction, either way, that is plainly lower."""
    extent = np.max(smoothed.geometry.part_norms(x, way) / smoothed.units.sizes)
    gradient, cost = smoothed.slopes(x, lam).total, smoothed.cost(x, lam)
    slope = abs(smoothed.geometry.inner_product(x, gradient, way))
    least = LEAST_FALL * max(smoothed.scales.energy, abs(cost))
    if smoothed.functions.is_single:
        least *= LEAST_SINGLE_FALL / LEAST_FALL
    bent_cost = _bent_cost(smoothed, x, lam, way) if bends and extent else None
    for multiple in (LENGTHS / extent).tolist() if extent else ():
        for t in (multiple, -multiple):
            point = smoothed.bounds.moved(x, t * way)
            value = smoothed.cost(point, lam)
            if bent_cost is not None and multiple * extent <= MAX_BENT:
                value = min(value, bent_cost(point, t))
            # The slope that is left does not make a saddle.
            if value < cost - least - 2 * multiple * slope:
                return point
    return None


def _bent_cost(
    smoothed: Smoothed, x: Point, lam: float, way: Tangent
) -> Callable[[Point, float], float]:
    """Return the cost at x + t·way, as if that bent to keep each z on its tangent line.

    To second order, bending back costs the multiplier times what z has missed that by.
    """
    functions, lines = smoothed.functions, []
    for block, envelope in smoothed.envelopes(x, lam).items():
        products = functions.products(block, x, envelope.multiplier, smoothed.units)
        lines.append((block, block.value(x), products(way)[0], envelope.multiplier))

    def cost(point: Point, t: float) -> float:
        total = functions.smooth_cost(point)
        for block, z, rate, multiplier in lines:
            straight, width = z + t * rate, smoothed.widths[block]
            total += block.term._envelope(
                straight, width.at(lam), width.shift(lam)
            ).value
            total += np.vdot(multiplier, block.value(point) - straight).real
        return total

    return cost
