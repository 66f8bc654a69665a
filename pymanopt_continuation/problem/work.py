"""Counting the work of a run, and holding it to its budget."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .._status import Halt, Status
from ..geometry.arrays import Operator, Point, Tangent, is_finite
from .derivatives import Derivatives, Wrapper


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
        if self.time >= self.max_time:
            raise Halt(Status.MAX_TIME)


class Counted(Wrapper):
    """Derivatives that charge their evaluations to `work`."""

    def __init__(self, inner: Derivatives, work: Work) -> None:
        self.inner, self.work = inner, work

    def cost(self, point: Point, lam: float) -> float:
        """Evaluate the cost, with NaN as +∞ so that a line search backs off."""
        work = self.work
        work.check_time()
        if work.cost_evaluations >= work.max_cost_evaluations:
            raise Halt(Status.MAX_COST_EVALUATIONS)
        work.cost_evaluations += 1
        value = self.inner.cost(point, lam) if is_finite(point) else math.nan
        return math.inf if math.isnan(value) else value

    def euclidean_hessian(self, point: Point, lam: float) -> Operator:
        """Return the Euclidean Hessian."""
        return _counted(self.inner.euclidean_hessian(point, lam), self.work)

    def hessian(
        self, point: Point, lam: float, gradient: Callable[[], Any]
    ) -> Operator:
        """Return the Riemannian Hessian."""
        return _counted(self.inner.hessian(point, lam, gradient), self.work)


def _counted(operator: Operator, work: Work) -> Operator:
    def apply(vector: Tangent) -> Tangent:
        work.check_time()
        work.hessian_products += 1
        return operator(vector)

    return apply
