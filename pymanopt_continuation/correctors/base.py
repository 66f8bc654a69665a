"""What every corrector does around its own iteration, and what it returns."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from .._status import BUDGETS, Halt, Status
from ..geometry.arrays import Point, Tangent, is_finite
from ..hessian import Chooser, Metric
from ..problem.diagnosis import contradicts_cost, has_kink
from ..problem.frozen import FrozenProblem
from ..problem.work import Work
from .monitor import Iterate, Monitor
from .tolerance import Tolerance

# A failed descent has no bottom if it went this many times its start's size without
# flattening.
FAR = 30

# An optimizer that merely ran out of iterations must have had this many for that.
LONG = 100

# A slope that has grown by this factor while the cost fell belongs to a pole.
POLE = 1e12

# That fall is at least this share of the cost. From a start that was all but critical,
# any slope has grown so much.
POLE_FALL = 1e-3

KINK = (
    "State the kink as a term of a CompositeProblem, or smooth the cost; the point is "
    "the lowest that was reached"
)


@dataclass(frozen=True, eq=False)
class Task:
    """What a corrector is asked to do.

    Attributes
    ----------
    problem, start, tolerance
        Correct `start` until it meets the tolerance.
    work, chooser
        The run's totals, and its knowledge of what Hessians cost.
    curvature : float or None
        The lowest eigenvalue last measured, in the problem's metric.
    reach : float
        If finite, give up beyond this distance, or once the iteration stops
        contracting, since a shorter step would spare that.
    is_extrapolated : bool
        Whether predictions will extrapolate the result, and magnify its error.
    """

    problem: FrozenProblem
    start: Point
    tolerance: Tolerance
    work: Work
    chooser: Chooser
    curvature: float | None = None
    reach: float = math.inf
    is_extrapolated: bool = False


@dataclass(frozen=True, eq=False)
class Correction:
    """Where a correction began and ended.

    Attributes
    ----------
    metric : Metric
        The one that it ended in.
    start, start_cost : Iterate or None, float
        The first iterate, if its values were finite.
    failure : Halt or None
        None at the tolerance.
    remaining, distance : tangent vector or None, float
        Estimates of the step to the critical point, and of a bound on its length.
    noise : float
        A change in the cost that is too small to believe.
    is_minimum : bool or None
        The verdict of a family that examines the point itself.
    """

    point: Point
    cost: float
    gradient_norms: tuple[float, ...]
    metric: Metric
    prediction: Point
    iterations: int = 0
    start: Iterate | None = None
    start_cost: float = math.nan
    failure: Halt | None = None
    remaining: Tangent | None = None
    distance: float = 0.0
    noise: float = 0.0
    is_minimum: bool | None = None

    @property
    def converged(self) -> bool:
        """Whether it got as far as the tolerance, or rounding, allows."""
        return self.failure is None or self.failure.status is Status.ROUNDING_LEVEL

    def then(self, later: "Correction") -> "Correction":
        """Join a correction that went on from this one's end."""
        return replace(
            later,
            prediction=self.prediction,
            start=self.start,
            start_cost=self.start_cost,
            gradient_norms=self.gradient_norms + later.gradient_norms[1:],
            iterations=self.iterations + later.iterations,
        )


class Corrector(ABC):
    """A method that takes a point to a critical one. It holds settings only."""

    # Whether it converges to a saddle as readily as to a minimum.
    stays_on_saddles = False
    # Whether its iterations grow with the Hessian's condition number.
    is_first_order = False
    # Whether it is meant to leave the prediction's basin, for the nearest minimum.
    is_cautious = False
    # Whether it multiplies by the Hessian.
    uses_hessian = True

    @abstractmethod
    def __call__(self, task: Task) -> Correction:
        """Do a task. Raises `Halt` only if no shorter step can help."""


class Monitored(Corrector):
    """A corrector that a `Monitor` holds to the tolerance."""

    @abstractmethod
    def _iterate(self, task: Task, monitor: Monitor) -> None:
        """Feed the monitor until it has converged, counting the iterations as work."""

    def __call__(self, task: Task) -> Correction:
        """Iterate, and name the cause if that fails."""
        problem, start, work = task.problem, task.start, task.work
        cost = problem.cost(start)
        if not (math.isfinite(cost) and math.isfinite(problem.gradient_norm(start))):
            halt = Halt(Status.NOT_FINITE, _where(problem), start)
            norms = (math.nan,)
            return Correction(start, cost, norms, problem.metric, start, failure=halt)
        monitor = Monitor(problem, start, task.tolerance, task.curvature, task.reach)
        before, status = work.corrector_iterations, Status.CORRECTOR_FAILED
        try:
            if not monitor.converged:
                self._iterate(task, monitor)
        except Halt as halt:
            if halt.status in BUDGETS:
                halt.attempt = monitor.latest.point
                raise
            status = halt.status
        count = work.corrector_iterations - before
        failure = None if monitor.converged else _failure(monitor, status, count)
        if failure and failure.status is Status.ROUNDING_LEVEL:
            monitor.return_to_best()
        end = monitor.latest
        end_cost = problem.cost(end.point) if count else cost
        if not math.isfinite(end_cost):
            failure = failure or Halt(Status.NOT_FINITE, _where(problem), end.point)
        return Correction(
            end.point,
            end_cost,
            tuple(monitor.gradient_norms),
            monitor.problem.metric,
            start,
            count,
            monitor.start,
            cost,
            failure,
            (-1 / monitor.curvature) * end.update,
            monitor.distance,
            monitor.cost_noise,
        )


def _where(problem: FrozenProblem) -> str:
    return f"at λ = {problem.parameter:.10g}"


def _failure(monitor: Monitor, status: Status, iterations: int) -> Halt:
    """Name the cause of a correction's failure."""
    problem, point = monitor.problem, monitor.latest.point
    where = _where(problem)
    if status is not Status.ROUNDING_LEVEL and _ran_away(monitor, status, iterations):
        status = Status.UNBOUNDED
    if status is Status.STEP_TOO_SMALL:
        check_gradient(problem, point)
    if status is not Status.CORRECTOR_FAILED:
        return Halt(status, where, point)
    best = monitor.best
    if best.force <= monitor.measure_noise(best.point).gradient:
        return Halt(Status.ROUNDING_LEVEL, where, point)
    if has_kink(problem, point):
        return Halt(status, f"{where} the cost seems to have a kink", point, KINK)
    # A line search needs to see the cost fall.
    left = problem.metric.norm(best.point, best.update) / monitor.curvature
    left = min(left or math.inf, problem.length_scale(point))
    if best.force * left <= monitor.cost_noise:
        return Halt(Status.ROUNDING_LEVEL, where, point)
    check_gradient(problem, point)
    norm = monitor.latest.gradient_norm
    return Halt(status, f"gradient norm {norm:.1e} {where}", point)


def _ran_away(monitor: Monitor, status: Status, iterations: int) -> bool:
    """Tell whether a failed descent was on its way to minus infinity."""
    problem, start, end = monitor.problem, monitor.start, monitor.latest
    if not is_finite(end.point):
        return False
    travel = problem.metric.distance(start.point, end.point)
    is_far = not travel < FAR * problem.length_scale(start.point)
    is_far &= iterations >= LONG or status is not Status.CORRECTOR_FAILED
    first = problem.metric.dual_norm(start.point, start.gradient)
    is_steep = end.force > (1 / FAR if is_far else POLE) * first
    # Such slopes must also have led down, and not merely away.
    least_fall = POLE_FALL * abs(monitor.start_cost)
    if is_far:
        least_fall = first * travel / FAR**2 if travel < math.inf else 0.0
    return is_steep and monitor.start_cost - problem.cost(end.point) > least_fall


def check_gradient(problem: FrozenProblem, point: Point) -> None:
    """Halt at once, since shorter steps would creep along a wrong gradient's zeros."""
    if contradicts_cost(problem, point) and not has_kink(problem, point):
        detail = f"{_where(problem)} the gradient contradicts the cost"
        raise Halt(Status.CORRECTOR_FAILED, detail, point)
