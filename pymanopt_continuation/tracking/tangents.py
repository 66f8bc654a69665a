"""The velocity of a path, from the Davidenko equation."""

import math
from collections.abc import Callable

from ..geometry.arrays import Point, Tangent, is_finite
from ..hessian import Hessian
from ..problem.frozen import FrozenProblem

# A tangent's relative residual falls from this with the cube of the step's share of the
# interval. That keeps the order of the predictors and of dense output.
LOOSEST = 1e-2

# Below this, a Krylov method meets its own rounding.
TIGHTEST = 1e-10

# A tangent is no more accurate than its point. Solving beyond this multiple of the
# point's error would only add noise along the orbit of a symmetry.
POINT_ERROR = 10


def solve_tangent(
    problem: FrozenProblem,
    point: Point,
    hessian: Callable[[], Hessian],
    rtol: float,
    share: float,
    error: float,
) -> Tangent:
    """Return dx/dλ, or zero if that is not finite.

    Its relative residual is `rtol`, or less for a step that is a small `share` of the
    interval, but no less than the point's relative `error` warrants. A path at rest
    does not ask for the `hessian`.
    """
    rtol = max(
        min(rtol, LOOSEST * share**3), min(POINT_ERROR * error, LOOSEST), TIGHTEST
    )
    rate = problem.gradient_derivative(point)
    if 0 < problem.geometry.norm(point, rate) < math.inf:
        tangent = hessian().solve(-1.0 * rate, rtol)
        if is_finite(tangent):
            return tangent
    return problem.geometry.zero_vector(point)
