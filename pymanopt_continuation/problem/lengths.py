"""Lengths that the cost supplies, for a point whose own size says nothing."""

import math
from collections.abc import Callable

import numpy as np

from ..geometry.arrays import Point, Tangent
from ..geometry.differences import REACH, RUNG, SHORTEST_LENGTH, ladder, nearby
from ..hessian import Metric
from .diagnosis import mismatch
from .frozen import FrozenProblem

# The gradient follows the Hessian where its slope is off by less than this share.
AGREES = 0.05

# A cost bends where that slope is off by this share.
BENT = 0.5

# That distance is bisected so often, to a few percent, so that it does not depend on
# where the search happened to look.
BISECTIONS = 6

# A point's size is rounding error if, over this share of it, the gradient does not
# follow the Hessian to the same share.
UNRESOLVED = 1e-3

# A move of this share of a real size has an effect on the cost.
PROBE = 0.1

# A change of the cost by this share shows in any precision.
VISIBLE = 1e-4

# A gradient that is rounding error is resolved once it has grown by this factor.
FORCE_MULTIPLE = 1e6

# At this multiple of the shortest move that the gradient follows, a length's tightest
# default tolerance, 1e-9 or so of it, is some ten times the noise.
HIDDEN = 1e10


def bend_length(
    problem: FrozenProblem, point: Point, unit: Tangent, ruler: Metric
) -> float | None:
    """Return the move along a vector over which the Hessian changes by its own size.

    That is extrapolated from where the gradient stops following it; None if it never
    does.

    Over very short moves it does not, since rounding hides them. So a bend counts only
    beyond a length at which the two agree.
    """
    geometry, field = problem.geometry, problem.riemannian_gradient
    here, product = field(point), problem.riemannian_hessian(point, unit)

    def update_size(gradient: Tangent) -> float:
        # Solving with the metric keeps a mesh's stiff modes from outweighing the rest.
        return ruler.norm(point, problem.preconditioner(point, gradient))

    expected = update_size(product)

    def slope_error(length: float) -> float:
        slope = (nearby(geometry, field, point, length * unit) - here) / length
        return update_size(slope - product) / expected

    straight = None
    for length in ladder(geometry, ruler.size(point)) if expected else ():
        error = slope_error(length)
        if straight is not None and not error < BENT:
            return _bisected(slope_error, straight, length) / BENT
        if straight is not None or error < AGREES:
            straight = length
    return None


def _bisected(error: Callable[[float], float], low: float, high: float) -> float:
    """Return the length between two others at which an error reaches `BENT`."""
    for _ in range(BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if error(middle) < BENT else (low, middle)
    return low


def hidden_length(problem: FrozenProblem, point: Point) -> float:
    """Return a length for a critical point that is the origin but for rounding, or 0.

    Centred data give such points, and so does a structure at rest. There the gradient
    follows the Hessian only over moves far beyond the point's size, and is no larger
    than its change over the shortest of them.
    """
    geometry, metric = problem.geometry, problem.metric
    if not (geometry.is_cone and geometry.dim):
        return 0.0
    cost = problem.cost(point)
    unit = metric.random_step(point, np.random.default_rng(0))

    def is_slight(move: float) -> bool:
        change = problem.cost(geometry.retraction(point, move * unit)) - cost
        return move < REACH and abs(change) <= VISIBLE * abs(cost)

    size = metric.size(point)
    if not is_slight(PROBE * size):
        return 0.0  # The size is real, since it shows in the cost.
    move = first = UNRESOLVED * size if size else SHORTEST_LENGTH
    product = problem.riemannian_hessian(point, unit)
    stiffness = metric.dual_norm(point, product)
    force = metric.dual_norm(point, problem.riemannian_gradient(point))
    allowed = UNRESOLVED * stiffness
    while not mismatch(problem, point, move * unit, move * product) < allowed * move:
        move *= RUNG
        # A cost that is rounding error itself changes visibly over any move.
        if not (is_slight(move) or 0 < stiffness * move < FORCE_MULTIPLE * force):
            return 0.0
    if move == first or force > stiffness * move:
        return 0.0  # The size is resolved, or the point is not critical.
    bends = bend_length(problem, point, unit, metric)
    return min(HIDDEN * move, bends or math.inf)
