"""Drive any pymanopt optimizer as a corrector."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from pymanopt.optimizers import TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

from .._pymanopt import options, set_options
from .._status import BUDGETS, Halt, Status
from ..geometry.arrays import Point, is_finite
from ..problem.diagnosis import contradicts_cost, has_kink, measure_noise
from ..problem.frozen import FrozenProblem
from .convergence import Iterate, Tolerance, Watched
from .tuning import prepare, retune

# An optimizer that stops by itself is started again if it had gained this factor.
PROGRESS = 0.9
# A failed descent has no bottom if it went this many times its start's size without
# flattening, in at least so many iterations, or if its slope grew like a pole's.
FAR, LONG, POLE = 30, 100, 1e12

KINK = (
    "State the kink as a term of a CompositeProblem, or smooth the cost; the point is "
    "the lowest that was reached"
)
UNKNOWN = Iterate(None, None, math.nan, math.nan)


@dataclass(frozen=True)
class Correction:
    """Where a correction began and ended.

    `failure` is None at the tolerance. `distance` estimates how far the end still is
    from the critical point, and `noise` is a change in the cost too small to believe.
    """

    point: Point
    cost: float
    gradient_norms: tuple[float, ...]
    iterations: int = 0
    start: Iterate = UNKNOWN
    start_cost: float = math.nan
    failure: Halt | None = None
    distance: float = 0.0
    noise: float = 0.0

    @property
    def converged(self) -> bool:
        """Whether it got as far as the tolerance, or rounding, allows."""
        return self.failure is None or self.failure.status is Status.ROUNDING_LEVEL

    def then(self, later: "Correction") -> "Correction":
        """Join a correction that went on from this one's end."""
        return replace(
            later,
            start=self.start,
            start_cost=self.start_cost,
            gradient_norms=self.gradient_norms + later.gradient_norms[1:],
            iterations=self.iterations + later.iterations,
        )


@dataclass(frozen=True)
class Corrector:
    """An optimizer, with keywords for its ``run``. Only copies of it ever run.

    A `cautious` one starts with a small trust region.
    """

    optimizer: Optimizer = field(default_factory=TrustRegions)
    keywords: Mapping[str, Any] = field(default_factory=dict)
    verbosity: int = 0
    cautious: bool = False

    def __call__(
        self,
        problem: FrozenProblem,
        start: Point,
        tolerance: Tolerance,
        curvature: float | None = None,
        predicted: bool = False,
        reach: float = math.inf,
    ) -> Correction:
        """Correct `start`, on a problem that counts its work.

        `curvature` is the lowest eigenvalue last measured. A correction is given up
        once it leads beyond a finite `reach`, or stops contracting.
        Raises `Halt` only if no shorter step can help.
        """
        cost = problem.cost(start)
        if not (math.isfinite(cost) and math.isfinite(problem.gradient_norm(start))):
            first = UNKNOWN._replace(point=start)
            failure = Halt(Status.NOT_FINITE, _where(problem), start)
            return Correction(start, cost, (math.nan,), 0, first, cost, failure)
        view = Watched(problem, start, tolerance, curvature, reach)
        # TrustRegions steps before it tests, and would divide 0 by 0 or leave a saddle.
        count, status = (0, None) if view.converged else self._iterate(view, predicted)
        halt = None if view.converged else _failure(view, status, count)
        if halt and halt.status is Status.ROUNDING_LEVEL:
            view.return_to_best()
        end, norms = view.latest.point, tuple(view.gradient_norms)
        if not math.isfinite(end_cost := problem.cost(end) if count else cost):
            halt = halt or Halt(Status.NOT_FINITE, _where(problem), end)
        errors = view.distance, view.cost_noise
        return Correction(end, end_cost, norms, count, view.start, cost, halt, *errors)

    def _iterate(self, problem: Watched, predicted: bool) -> tuple[int, Status | None]:
        """Run the optimizer, again if it gives up early while making progress."""
        optimizer, say, iterations = self.optimizer, self.verbosity, 0
        own = options(optimizer).max_iterations
        try:
            while True:
                before, seen = problem.latest.gradient_norm, len(problem.gradient_norms)
                twin = copy.copy(optimizer)
                set_options(twin, max_time=math.inf, min_step_size=math.ulp(0.0))
                set_options(
                    twin, max_iterations=own and own - iterations, verbosity=say
                )
                problem.on_change = partial(retune, twin, optimizer, problem, predicted)
                problem.on_change()
                keywords = prepare(twin, problem, self.keywords, self.cautious)
                result = twin.run(problem, **keywords)
                iterations += result.iterations
                gained = problem.gradient_norm(result.point) < PROGRESS * before
                spent = iterations >= (own or math.inf) or not result.iterations
                if problem.converged or spent or not gained:
                    return iterations, None
        except Halt as halt:
            iterations += len(problem.gradient_norms) - seen
            if halt.status in BUDGETS:
                halt.attempt = problem.latest.point
                raise
            return iterations, halt.status
        finally:
            problem.derivatives.work.corrector_iterations += iterations
            problem.on_change = lambda: None  # It would make a reference cycle.


def _where(problem: FrozenProblem) -> str:
    return f"at λ = {problem.parameter:.10g}"


def _failure(watched: Watched, status: Status | None, iterations: int) -> Halt:
    """Name the cause of a correction's failure."""
    problem, start, (point, _, norm, _) = watched.problem, watched.start, watched.latest
    where, status = _where(problem), status or Status.CORRECTOR_FAILED
    if status is not Status.ROUNDING_LEVEL and is_finite(point):
        travel = problem.geometry.chord_length(start.point, point)
        far = not travel < FAR * problem.length_scale(start.point)
        far &= iterations >= LONG or status is not Status.CORRECTOR_FAILED
        steep = norm > (1 / FAR if far else POLE) * start.gradient_norm
        if steep and problem.cost(point) < watched.start_cost:
            status = Status.UNBOUNDED
    if status is Status.STEP_TOO_SMALL:
        _check_gradient(problem, point)
    if status is not Status.CORRECTOR_FAILED:
        return Halt(status, where, point)
    best = watched.best
    watched.noise = measure_noise(problem, best.point, watched.length)
    if best.gradient_norm <= watched.noise.gradient:
        return Halt(Status.ROUNDING_LEVEL, where, point)
    if has_kink(problem, point):
        return Halt(status, f"{where} the cost seems to have a kink", point, KINK)
    # A line search needs to see the cost fall.
    left = best.residual / watched.curvature or math.inf
    left = min(left, problem.length_scale(point))
    if best.gradient_norm * left <= watched.cost_noise:
        return Halt(Status.ROUNDING_LEVEL, where, point)
    _check_gradient(problem, point)
    return Halt(status, f"gradient norm {norm:.1e} {where}", point)


def _check_gradient(problem: FrozenProblem, point: Point) -> None:
    """Halt at once, since shorter steps would creep along a wrong gradient's zeros."""
    if contradicts_cost(problem, point) and not has_kink(problem, point):
        detail = f"{_where(problem)} the gradient contradicts the cost"
        raise Halt(Status.CORRECTOR_FAILED, detail, point)
