"""Solving with a singular Hessian, at right angles to its null vectors."""

from ..geometry.arrays import Point, Tangent
from ..hessian import MatrixFree, Metric
from ..problem.frozen import FrozenProblem


def orthonormal(metric: Metric, point: Point, vectors: list[Tangent]) -> list[Tangent]:
    """Apply Gram and Schmidt's method in a metric."""
    units: list[Tangent] = []
    for vector in vectors:
        vector = without(metric, point, vector, units)
        units.append(vector / metric.norm(point, vector))
    return units


def without(
    metric: Metric, point: Point, step: Tangent, units: list[Tangent]
) -> Tangent:
    """Remove from a step its parts along some orthonormal vectors."""
    for unit in units:
        step = step - metric.inner(point, unit, step) * unit
    return step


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
