"""Solving with a singular Hessian, at right angles to its null vectors."""

from ..geometry.arrays import Point, Tangent
from ..hessian import MatrixFree
from ..hessian.metric import orthonormal, without
from ..problem.frozen import FrozenProblem


def response(
    problem: FrozenProblem,
    point: Point,
    null: list[Tangent],
    force: Tangent,
    rtol: float,
) -> Tangent:
    """Return the step, at right angles to `null`, that balances the rest of a force.

    What is left of the force after it acts along those vectors alone.
    """
    metric = problem.metric
    units = orthonormal(metric, point, null)
    # The force may lie almost wholly along them, and its rounding would swamp the rest.
    rest = metric.as_gradient(without(metric, point, metric.as_step(force), units))
    return MatrixFree(problem, point, null=units).solve(-1.0 * rest, rtol)
