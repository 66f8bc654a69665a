"""The corrector that stays on a branch, be it of minima or of saddles."""

from dataclasses import dataclass

from .._status import Halt, Status
from ..geometry.arrays import is_finite
from ..hessian import MatrixFree, TooDear
from .base import Monitored, Task
from .forcing import relative_distance
from .monitor import Monitor

# Evaluations of the cost that may bring no progress. Newton's method that does not
# contract is not going to.
PATIENCE = 12

# From a point on a path, Newton's method converges within this many iterations or,
# beside a singular point, gains a factor of a million by halving.
MAX_ITERATIONS = 20

# The relative residual of a solve. Tighter ones would save iterations but no products.
RESIDUAL = 1e-2

# Beside null directions a solve is as loose as this while the point is far off, so
# that it does not resolve them.
LOOSEST = 3e-2


@dataclass(frozen=True)
class OnBranch(Monitored):
    """Newton's method with no line search, by MINRES in the run's metric."""

    stays_on_saddles = True

    def _iterate(self, task: Task, monitor: Monitor) -> None:
        monitor.patience = PATIENCE
        for _ in range(MAX_ITERATIONS):
            task.work.corrector_iterations += 1
            problem, (point, gradient, *_) = monitor.problem, monitor.latest
            rtol = RESIDUAL
            if task.tolerance.floor:
                rtol = max(rtol, min(relative_distance(monitor), LOOSEST))
            meter = task.chooser.meter(problem, point)
            try:
                step = MatrixFree(problem, point, null=(), charge=meter).solve(
                    -gradient, rtol
                )
            except TooDear:
                size = problem.length_scale(point)
                monitor.remeasure(task.chooser.improved(problem, point, gradient, size))
                step = MatrixFree(monitor.problem, point, null=()).solve(
                    -gradient, rtol
                )
            if not is_finite(step):
                raise Halt(Status.NOT_FINITE)
            moved = problem.geometry.retraction(point, step)
            if not is_finite(monitor.cost(moved)):
                raise Halt(Status.NOT_FINITE)
            monitor.visit(moved)
            if monitor.converged:
                return
