"""The Riemannian Newton method, the paper's Algorithm 1."""

from collections.abc import Iterator
from typing import Any

from .._checks import finite_number
from .._pymanopt import options
from .._status import Halt, Status
from ..geometry.arrays import Point, is_finite
from ..hessian import MatrixFree
from ..problem.frozen import FrozenProblem
from .iterative import IterativeOptimizer

# A solve may end at this share of min_gradient_norm, since more would be wasted.
BELOW_TOLERANCE = 0.01

# Even then it gains this factor, so that the last step is still nearly Newton's.
LEAST_GAIN = 1e-4


class RiemannianNewton(IterativeOptimizer):
    """Newton's method for a critical point, be it a minimum or a saddle.

    Each step solves the Newton equation by preconditioned MINRES in the manifold's
    metric, in the least-squares sense if the Hessian is singular. There is no line
    search, so the start must be near the solution.

    Parameters
    ----------
    linear_tolerance : float, default 1e-10
        The relative residual to which the Newton equation is solved. A solve also
        ends once its residual is far below ``min_gradient_norm``.
    **optimizer_options
        The options of pymanopt's ``Optimizer``; ``min_step_size`` is 0 by default.
    """

    def __init__(
        self, *, linear_tolerance: float = 1e-10, **optimizer_options: Any
    ) -> None:
        super().__init__(**optimizer_options)
        self._linear_tolerance = finite_number(linear_tolerance, "linear_tolerance")
        if not 0 <= linear_tolerance < 1:
            raise ValueError(
                f"linear_tolerance is {linear_tolerance}, but a relative residual lies "
                "in [0, 1). Pass, for example, 1e-6."
            )

    def _moves(
        self, problem: FrozenProblem, point: Point
    ) -> Iterator[tuple[Point, float]]:
        geometry = problem.geometry
        while True:
            enough = options(self).min_gradient_norm / problem.gradient_norm(point)
            rtol = max(
                self._linear_tolerance, min(BELOW_TOLERANCE * enough, LEAST_GAIN)
            )
            gradient = problem.riemannian_gradient(point)
            step = MatrixFree(problem, point, null=()).solve(-gradient, rtol)
            if not is_finite(step):
                raise Halt(Status.NOT_FINITE)
            length = geometry.norm(point, step)
            point = geometry.retraction(point, step)
            yield point, length
