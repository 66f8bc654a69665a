"""Telling a minimum from a saddle, matrix-free."""

import numpy as np

from ..correctors.work import Counted
from ..geometry.arrays import EPS, Point, Tangent
from ..geometry.spectrum import lowest_eigenpairs
from .state import PathState

# The chance that one look misses a direction of negative curvature is below this.
RISK = 1e-3


def negative_curvature(
    state: PathState, problem: Counted, point: Point, risk: float = RISK
) -> Tangent:
    """Return a direction of clearly negative curvature, or None.

    A symmetry of the cost leaves eigenvalues as large as the gradient that is left,
    of either sign. Those do not count.
    """
    length = state.manifold.length_scale(point)
    norm = problem.gradient_norm(point)
    floor = (10 * norm + 1e-12 * state.setting.scale()) / length
    # The same λ gives the same answer, and a miss does not repeat at the next one.
    rng = np.random.default_rng(abs(hash(problem.parameter)))
    return problem.hessian_system(point).negative_direction(rng, floor, risk)


def way_down(state: PathState, problem: Counted, point: Point, risk: float) -> Point:
    """Return a lower point beside a saddle, or None at a minimum.

    Lower means by more than a slope within the tolerance accounts for, so a point
    counts as a minimum exactly as far as it counts as critical.
    """
    direction = negative_curvature(state, problem, point, risk)
    if direction is None:
        return None
    lower = _lower_along(state, problem, point, direction)
    if lower is None:  # The first direction found is often only just negative.
        for best in lowest_eigenpairs(problem.hessian_system(point), 1, [direction])[1]:
            lower = _lower_along(state, problem, point, best)
    return lower


def _lower_along(
    state: PathState, problem: Counted, point: Point, direction: Tangent
) -> Point:
    geometry, cost = state.manifold, problem.cost(point)
    slope = 2 * max(state.tolerance, problem.gradient_norm(point))
    if geometry.inner_product(point, problem.riemannian_gradient(point), direction) > 0:
        direction = -direction
    for sign in (1.0, -1.0):
        length = 10 * geometry.difference_step(point)
        while length < geometry.length_scale(point):
            other = geometry.retraction(point, sign * length * direction)
            fall = cost - problem.cost(other)
            margin = slope * length + 1e3 * EPS * abs(cost)
            if fall > margin:
                return other
            if fall < -margin:
                break
            length *= 3
    return None
