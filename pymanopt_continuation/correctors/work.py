"""Counting the work of a run, and holding it to its budget."""

import math
import time
from dataclasses import dataclass
from typing import Any

from .._status import Halt, Status
from ..geometry.arrays import Point, Tangent, is_finite
from ..problem.frozen import FrozenProblem


@dataclass
class Work:
    """Totals so far, with the limits on time and cost evaluations."""

    deadline: float = math.inf
    max_cost_evaluations: float = math.inf
    cost_evaluations: int = 0
    hessian_products: int = 0
    corrector_iterations: int = 0

    def check_time(self) -> None:
        """Halt the run if its time is up."""
        if time.time() >= self.deadline:
            raise Halt(Status.MAX_TIME)


class Counted(FrozenProblem):
    """A view of a problem that charges its evaluations to `work`."""

    def __init__(self, problem: FrozenProblem, work: Work) -> None:
        super().__init__(problem.manifold, problem.parameter)
        self.preconditioned = problem.preconditioned
        self.uncounted = problem
        self.work = work

    def cost(self, point: Point) -> float:
        """Evaluate the cost, with NaN as +∞ so that a line search backs off."""
        work = self.work
        work.check_time()
        if work.cost_evaluations >= work.max_cost_evaluations:
            raise Halt(Status.MAX_COST_EVALUATIONS)
        work.cost_evaluations += 1
        value = self.uncounted.cost(point) if is_finite(point) else math.nan
        return math.inf if math.isnan(value) else value

    def euclidean_gradient(self, point: Point) -> Any:
        """Return the Euclidean gradient."""
        return self.uncounted.euclidean_gradient(point)

    def riemannian_gradient(self, point: Point) -> Tangent:
        """Return the Riemannian gradient."""
        return self.uncounted.riemannian_gradient(point)

    def gradient_norm(self, point: Point) -> float:
        """Return the norm of the Riemannian gradient."""
        return self.uncounted.gradient_norm(point)

    def euclidean_hessian(self, point: Point, vector: Tangent) -> Any:
        """Apply the Euclidean Hessian."""
        self.work.hessian_products += 1
        return self.uncounted.euclidean_hessian(point, vector)

    def riemannian_hessian(self, point: Point, vector: Tangent) -> Tangent:
        """Apply the Riemannian Hessian."""
        self.work.check_time()
        self.work.hessian_products += 1
        return self.uncounted.riemannian_hessian(point, vector)

    def gradient_derivative(self, point: Point) -> Tangent:
        """Return the derivative of the Riemannian gradient in λ."""
        return self.uncounted.gradient_derivative(point)

    def preconditioner(self, point: Point, vector: Tangent) -> Tangent:
        """Apply the preconditioner."""
        return self.uncounted.preconditioner(point, vector)
