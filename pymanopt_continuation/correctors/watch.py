"""Watching a corrector from inside the problem it works on.

pymanopt's optimizers have no callback, and run on to their iteration limit at a
NaN or at rounding level. Their calls to the problem are the only place to step in.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._status import Halt, Status
from ..geometry.arrays import Point, Tangent, copied, is_finite
from .work import Counted


class Iterate(NamedTuple):
    """A point with its gradient norm."""

    point: Point
    gradient_norm: float


class Watched(Counted):
    """A view of a problem that ends a stalled correction by raising `Halt`."""

    def __init__(
        self,
        problem: Counted,
        start: Iterate,
        cost: float,
        tolerance: float,
        scale: Callable[[], float],
    ) -> None:
        super().__init__(problem.uncounted, problem.work)
        self._tolerance, self._scale = tolerance, scale
        self.best = self.latest = start
        self.gradient_norms = [start.gradient_norm]
        self.on_gradient: Callable[[Iterate], None] = lambda iterate: None
        self.patience = math.inf
        self._lowest_cost, self._milestone, self._stalled = cost, start.gradient_norm, 0
        length = self.manifold.length_scale(start.point)
        self._abyss = cost - 1e30 * (abs(cost) + start.gradient_norm * length)

    def cost(self, point: Point) -> float:
        """Evaluate the cost, and notice a fall without end or a stall."""
        value = super().cost(point)
        if value < self._abyss:
            raise Halt(Status.UNBOUNDED)
        if value < self._lowest_cost - 1e-13 * abs(self._lowest_cost):
            self._lowest_cost, self._stalled = value, 0
        self._stalled += 1
        stalled = self._stalled
        if stalled >= 4 and stalled.bit_count() == 1:
            if self._is_solution(point, value):
                raise Halt(Status.CONVERGED)
            if self.is_at_rounding_level():
                raise Halt(Status.ROUNDING_LEVEL)
        if stalled > self.patience:
            raise Halt(Status.CORRECTOR_FAILED)
        return value

    def _is_solution(self, trial: Point, cost: float) -> bool:
        """Judge a step by its gradient, where noise in the cost rejects it."""
        size = self._scale() * self.manifold.length_scale(self.latest.point)
        if not abs(cost - self._lowest_cost) < 1e-10 * size:
            return False
        if solved := self.uncounted.gradient_norm(trial) <= self._tolerance:
            self.riemannian_gradient(trial)
        return solved

    def is_at_rounding_level(self) -> bool:
        """Tell whether the gradient is no more than what a few ulps change it by.

        The perturbation grows with the stall, for costs whose data are so much
        larger than the point that its last digits never reach the gradient.
        """
        fraction = min(1e-15 * max(1, self._stalled / 4) ** 3, 1e-11)
        point, norm = self.best
        return norm <= 4 * self.uncounted.gradient_change(point, fraction)

    def riemannian_gradient(self, point: Point) -> Tangent:
        """Return the gradient, and keep the point where it is smallest."""
        self.work.check_time()
        if not is_finite(point):
            raise Halt(Status.NOT_FINITE)
        gradient = super().riemannian_gradient(point)
        norm = self.uncounted.gradient_norm(point)
        if not math.isfinite(norm):
            raise Halt(Status.NOT_FINITE)
        if norm != self.latest.gradient_norm:
            self.gradient_norms.append(norm)
        self.latest = Iterate(copied(point), norm)
        if norm < self.best.gradient_norm:
            self.best = self.latest
        if norm < self._milestone / 2:
            self._milestone, self._stalled = norm, 0
        self.on_gradient(self.latest)
        return gradient

    def gradient_norm(self, point: Point) -> float:
        """Return the gradient's norm, watching as for the gradient itself."""
        self.riemannian_gradient(point)
        return self.latest.gradient_norm

    def riemannian_hessian(self, point: Point, vector: Tangent) -> Tangent:
        """Apply the Hessian, and keep NaN from reaching a retraction."""
        product = super().riemannian_hessian(point, vector)
        if not is_finite(product):
            raise Halt(Status.NOT_FINITE)
        return product
