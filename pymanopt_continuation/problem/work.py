"""Counting the work of a run, and holding it to its budget."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._status import Halt, Status
from ..geometry.arrays import Operator, Point, T, Tangent, is_finite
from ..geometry.differences import LinearRange
from .derivatives import AmbientOperator, Derivatives
from .hessian_matrix import Matrix


@dataclass
class Work:
    """Totals so far, with the limits on time and cost evaluations."""

    max_time: float = math.inf
    max_cost_evaluations: float = math.inf
    cost_evaluations: int = 0
    hessian_products: int = 0
    corrector_iterations: int = 0
    started: float = field(default_factory=lambda: time.monotonic())

    @property
    def time(self) -> float:
        """The seconds used."""
        return time.monotonic() - self.started

    def check_time(self) -> None:
        """Halt the run if its time is up."""
        if self.max_time < math.inf and self.time >= self.max_time:
            raise Halt(Status.MAX_TIME)


class Counted(Derivatives):
    """Derivatives that charge costs and Hessian products to `work`."""

    def __init__(self, inner: Derivatives, work: Work) -> None:
        self.inner, self.work = inner, work
        self.geometry, self.preconditioned = inner.geometry, inner.preconditioned

    def cost(self, point: Point, lam: float) -> float:
        """Evaluate the cost, with NaN as +∞ so that a line search backs off."""
        work = self.work
        work.check_time()
        if work.cost_evaluations >= work.max_cost_evaluations:
            raise Halt(Status.MAX_COST_EVALUATIONS)
        work.cost_evaluations += 1
        # A finite sum of squares is the quickest proof that every entry is finite.
        is_bounded = type(point) is np.ndarray and np.vdot(point, point).real < math.inf
        if not (is_bounded or is_finite(point)):
            return math.inf
        value = self.inner.cost(point, lam)
        return math.inf if math.isnan(value) else value

    def euclidean_hessian(self, point: Point, lam: float) -> Operator:
        """Return the Euclidean Hessian."""
        return _counted(self.inner.euclidean_hessian(point, lam), self.work)

    def hessian(self, point: Point, lam: float, known: Callable[[], Any]) -> Operator:
        """Return the Riemannian Hessian."""
        return _counted(self.inner.hessian(point, lam, known), self.work)

    def ambient_hessian(self, point: Point, lam: float) -> AmbientOperator | None:
        """Return the Euclidean Hessian on flat vectors, if there is one."""
        operator = self.inner.ambient_hessian(point, lam)
        return None if operator is None else _counted(operator, self.work)

    def refreshed(self) -> Derivatives:
        """Drop the count, since a new run keeps its own."""
        return self.inner.refreshed()

    def precondition(self, point: Point, vector: Tangent, lam: float) -> Tangent:
        """Pass this on, uncounted."""
        return self.inner.precondition(point, vector, lam)

    def gradients(self, point: Point, lam: float) -> tuple[Tangent, Any]:
        """Pass this on, uncounted."""
        return self.inner.gradients(point, lam)

    def gradient_derivative(self, point: Point, lam: float) -> Tangent:
        """Pass this on, uncounted."""
        return self.inner.gradient_derivative(point, lam)

    def euclidean_gradient(self, point: Point, lam: float) -> Any:
        """Pass this on, uncounted."""
        return self.inner.euclidean_gradient(point, lam)

    def hessian_matrix(self, point: Point, lam: float) -> Matrix | None:
        """Pass this on, uncounted."""
        return self.inner.hessian_matrix(point, lam)

    def smooth_piece(self, point: Point, lam: float) -> Derivatives | None:
        """Pass this on, uncounted."""
        return self.inner.smooth_piece(point, lam)

    def linear_range(self, point: Point, lam: float) -> LinearRange:
        """Pass this on, uncounted."""
        return self.inner.linear_range(point, lam)

    def difference_step(self, point: Point, lam: float) -> float:
        """Pass this on, uncounted."""
        return self.inner.difference_step(point, lam)


def _counted(operator: Callable[[T], T], work: Work) -> Callable[[T], T]:
    def apply(vector: T) -> T:
        work.check_time()
        work.hessian_products += 1
        return operator(vector)

    return apply
