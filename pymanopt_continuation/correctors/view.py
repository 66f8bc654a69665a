"""The problem as a pymanopt optimizer sees it, when it serves as a corrector.

pymanopt's optimizers have no callback, and run on to their iteration limit at a
NaN or at rounding level. Their calls to the problem are the only place to step in.
"""

from collections.abc import Callable

from .._status import Halt, Status
from ..geometry.arrays import Point, Tangent, copied, is_finite
from ..problem.frozen import FrozenProblem
from ..problem.work import Work
from .monitor import Monitor


class Watched(FrozenProblem):
    """Reports each evaluation to a `Monitor`, and then calls `retune`."""

    def __init__(
        self, monitor: Monitor, work: Work, retune: Callable[[], None]
    ) -> None:
        problem = monitor.problem
        super().__init__(
            problem.derivatives,
            problem.parameter,
            metric=problem.metric,
            least_length=problem.least_length,
            memory=problem.memory,
        )
        self.monitor, self._work, self._retune = monitor, work, retune
        self._has_begun = False

    def cost(self, point: Point) -> float:
        """Evaluate the cost."""
        if not self._has_begun:  # An optimizer first asks for it at its start.
            self._has_begun = True
            return self.monitor.problem.cost(point)
        noise = self.monitor.noise
        value = self.monitor.cost(point)
        if self.monitor.noise is not noise:
            self._retune()
        return value

    def riemannian_gradient(self, point: Point) -> Tangent:
        """Return the gradient, and take its point for the latest iterate."""
        self._work.check_time()
        if not is_finite(point):
            raise Halt(Status.NOT_FINITE)
        self.monitor.visit(copied(point))
        self._retune()
        return 1.0 * self.monitor.latest.gradient

    def gradient_norm(self, point: Point) -> float:
        """Return the gradient's norm, watching as for the gradient itself."""
        self.riemannian_gradient(point)
        return self.monitor.latest.gradient_norm

    def riemannian_hessian(self, point: Point, vector: Tangent) -> Tangent:
        """Apply the Hessian, and keep NaN from reaching a retraction."""
        product = self.monitor.problem.riemannian_hessian(point, vector)
        if not is_finite(product):
            raise Halt(Status.NOT_FINITE)
        return product

    def first_step(self, point: Point) -> float:
        """Return the distance that seems to be left, if that is short."""
        return self.monitor.first_step()
