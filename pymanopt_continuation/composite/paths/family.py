"""A composite problem with an interval, as a path for the solver's loop."""

import math
from functools import partial
from typing import Any

from ...correctors.base import Correction, Corrector
from ...geometry.arrays import Point
from ...problem.derivatives import Derivatives
from ...problem.family import Family
from ...problem.work import Work
from ...tracking.adaptive import AdaptiveSteps
from ...tracking.control import FixedSteps
from ...tracking.records import Step
from ...tracking.result import ContinuationResult
from ...tracking.run import Start
from .approach import Approaching, StopSteps
from .node import Solved
from .sizes import path_scale
from .solver import SharpeningAt, WarmSolver
from .steps import KnotSteps


class CompositePath(Family):
    """λ is the user's, and every step is a solution.

    Its `derivatives` are those of the smooth cost alone. The solver calls `begin`,
    which makes the `WarmSolver`, and then hands over its settings by `controller_for`
    and `corrector_for`, before the first `solve`.
    """

    _solver: WarmSolver
    _steps: Approaching

    is_fixed = False
    judges_itself = True
    has_knots = True

    def __init__(
        self,
        smooth: Derivatives,
        interval: tuple[float, float],
        sharpening_at: SharpeningAt,
        moves_weights: bool,
    ) -> None:
        super().__init__(smooth, interval)
        self._scale = partial(path_scale, interval, moves_weights)
        self._sharpening_at = sharpening_at
        self._limit: float | None = None
        self._earlier: ContinuationResult | None = None
        self._examines = True
        self._is_started = False

    def begin(self, start: Start, earlier: ContinuationResult | None) -> None:
        """Check the problem's parts at the start."""
        self._limit = start.min_gradient_norm
        self._earlier = earlier
        self._solver = self._new_solver(start.parameter, start.point, start.work)

    def _new_solver(self, lam: float, point: Point, work: Work) -> WarmSolver:
        solver = WarmSolver(
            self._sharpening_at, self._scale, lam, point, work, self._limit
        )
        solver.examines = self._examines
        return solver

    def controller_for(self, given: Any) -> Approaching:
        """Take the settings of `AdaptiveSteps`. A grid is landed on, as stops are."""
        if given is None or isinstance(given, FixedSteps):
            given = AdaptiveSteps()
        if not isinstance(given, AdaptiveSteps):
            raise TypeError(
                f"steps cannot be {given!r} here, since a CompositeProblem with an "
                "interval must choose its own steps to find its knots. Pass an int, "
                "'stops' or AdaptiveSteps(), or leave it out."
            )
        self._solver.follows_closely = given.detect_jumps
        if not given.detect_jumps:
            self._steps = StopSteps(self._solver, given, self._scale)
            return self._steps
        events = self._earlier.events if self._earlier else ()
        knots = [math.inf, *(e.parameter for e in events if e.kind == "knot")]
        self._steps = KnotSteps(self._solver, given, self._scale, knots[-1])
        return self._steps

    def corrector_for(self, given: Corrector | None, examines: bool) -> Corrector:
        """Keep a user's corrector for the smoothing that leads to the first step.

        The loop only asks what kind of corrector the result is, since `solve` does not
        use the loop's.
        """
        self._solver.corrector = given
        self._solver.examines = self._examines = examines
        return self._solver.newton

    def solve(
        self, lam: float, start: Point, correct: Any, limit: float | None
    ) -> Solved:
        """Solve from the run's start, and after that from the controller's guess."""
        if self._is_started:
            return self._steps.solve(self.derivatives.geometry, lam)
        earlier = self._earlier.path[-1] if self._earlier else None
        solved = self._solver.first(lam, start, earlier)
        if solved.converged and solved.node is not None:
            self._steps.begin(solved.node)
            self._is_started = True
        return solved

    def solve_beside(self, step: Step, lam: float, start: Point, work: Work) -> Solved:
        """Solve from a step's multipliers, with a solver that leaves the run alone."""
        return self._new_solver(lam, start, work).first(lam, start, step)

    def values(self, lam: float, point: Point, known: Any = None) -> Any:
        """Return the true cost, and the norm of the Lagrangian's gradient."""
        return known or self._solver.values(lam, point)

    def step_fields(self, correction: Correction) -> dict[str, Any]:
        """Return the multipliers, and what the result and dense output will need."""
        node = correction.node if isinstance(correction, Solved) else None
        if node is None:
            return {}
        return {
            "multipliers": node.stated_multipliers,
            "_findings": node.findings,
            "_held": node.held,
            "_units": node.sizes.units.sizes,
        }

    def findings(self, step: Step) -> dict[str, Any]:
        """Return the multipliers, the violation and the KKT residual."""
        if step.multipliers is None or step._findings is None:
            return {}
        return {"multipliers": [y.copy() for y in step.multipliers], **step._findings}
