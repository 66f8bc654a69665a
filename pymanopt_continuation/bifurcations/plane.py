"""A cost in (x, λ, μ), made of one problem for each μ."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .._status import Halt, Status
from ..geometry.arrays import Point, Tangent
from ..hessian import Metric
from ..problem import ParametricProblem
from ..problem.derivatives import parameter_step
from ..problem.frozen import FrozenProblem
from ..problem.sources import UserDerivatives
from ..problem.work import Counted
from ..tracking.arclength.curve import Rejected
from ..tracking.run import Run
from .arguments import check_problem

Array = np.ndarray

# The two parameters are kept in one array, in this order.
LAMBDA, MU = 0, 1

# One update of Newton's method reads the problem at up to six values of μ.
CACHED_PROBLEMS = 8


class Plane:
    """The problems of one curve. `run` is that of the problem at the start.

    All share its geometry, its budget, and what it has learnt of the Hessian.
    """

    def __init__(
        self,
        make_problem: Callable[[float], ParametricProblem],
        interval: tuple[float, float],
        run: Run,
    ) -> None:
        self.interval, self.run, self.geometry = interval, run, run.geometry
        self.spans = np.array([run.span, abs(interval[1] - interval[0])])
        self._make_problem = make_problem
        self._derivatives = lru_cache(CACHED_PROBLEMS)(self._new_derivatives)

    def _new_derivatives(self, mu: float) -> UserDerivatives:
        try:
            problem = self._make_problem(mu)
        except Exception as error:
            if min(self.interval) <= mu <= max(self.interval):
                raise
            detail = f"make_problem({mu:.10g}) raised {error!r}"
            raise Rejected(Halt(Status.NOT_FINITE, detail)) from None
        check_problem(problem, "the result of make_problem")
        first = self.run.family.derivatives
        assert isinstance(first, UserDerivatives)
        return first.sibling(problem._derivatives)

    def at(self, parameters: Array, metric: Metric | None = None) -> FrozenProblem:
        """Return the problem at (λ, μ), with its work counted."""
        lam, mu = parameters.tolist()
        return FrozenProblem(
            Counted(self._derivatives(mu), self.run.work), lam, True, metric
        )

    def bounds(self, mu: float) -> Array:
        """Return a row of the lower ends of λ and μ, and a row of their upper ends."""
        mu = float(min(max(mu, min(self.interval)), max(self.interval)))
        return np.sort([self._derivatives(mu).interval, self.interval]).T

    def inward(self, parameters: Array) -> Array:
        """Return the signs that lead each parameter to the middle of its interval."""
        return np.where(parameters < self.bounds(parameters[MU]).mean(axis=0), 1, -1)

    def rates(self, parameters: Array, point: Point) -> list[Tangent]:
        """Return the gradient's derivatives in λ and in μ, each times its span."""
        lam, mu = parameters.tolist()
        step = self.inward(parameters)[MU] * parameter_step(self.interval, mu)
        here, near, far = (
            self._derivatives(float(mu + k * step)).gradients(point, lam)[0]
            for k in range(3)
        )
        # One side alone gives the second order, and stays within the interval.
        in_mu = (4.0 * near - far - 3.0 * here) / float(2 * step)
        in_lam = self._derivatives(mu).gradient_derivative(point, lam)
        return [float(self.spans[LAMBDA]) * in_lam, float(self.spans[MU]) * in_mu]
