"""Step control that closes in on whatever ends a piece, and crosses it at the last."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from ..._status import Halt, Status
from ...geometry import Geometry
from ...tracking.adaptive import AdaptiveSteps
from ...tracking.decisions import Passage, Plan, Verdict
from ...tracking.records import Course
from ...tracking.run import RESOLUTION
from ...tracking.state import PathState
from ...tracking.trial import Trial
from .node import Guess, Node, Solved
from .solver import WarmSolver

# A crossing is this share of λ's scale. Half of it moves a multiplier well beyond the
# certificate's tolerance, so that its two ends differ plainly.
CROSSING = 4e-7

# An obstacle may have been only a poor prediction. So it is tried again after this many
# steps towards it, from which the prediction is far better.
RETRY_AFTER = 3

# Right beside a singular point the solver may fail. So a crossing that fails is tried
# once more, this many times longer.
WIDENING = 30

# Constraints that only just contradict each other make the solver stall. The cause of a
# failure is asked for at these shares of λ's scale beyond, where it is plain.
BEYOND = (3e-4, 1e-2)

LAST_FEASIBLE = (
    "The result holds the last feasible λ and its solution. End the interval there, or "
    "relax the constraints"
)


class Obstacle(NamedTuple):
    """A λ at which a trial failed or was on another piece; and the steps since."""

    parameter: float
    steps: int = 0


class Approaching(ABC):
    """The controller of one run. It also makes each guess, and has it solved.

    It keeps its own lengths, which are in the `scale` of λ that it is given.
    """

    def __init__(
        self,
        solver: WarmSolver,
        settings: AdaptiveSteps,
        scale: Callable[[float], float],
    ) -> None:
        self._solver, self._settings, self._scale_at = solver, settings, scale
        self._obstacle: Obstacle | None = None
        # Whether the step just proposed is a crossing, and whether the last one failed.
        self._is_crossing = self._has_failed = False

    def begin(self, node: Node) -> None:
        """Start from the first solution."""
        self._last = node

    @abstractmethod
    def solve(self, geometry: Geometry, lam: float) -> Solved:
        """Solve at the end of the step just proposed."""

    @abstractmethod
    def _wanted(self, state: PathState, longest: float) -> float:
        """Return the step to take, up to the `longest`, if there is no obstacle."""

    @abstractmethod
    def _passage(self, state: PathState, trial: Trial, node: Node) -> Passage | None:
        """Accept a solution and tell how the path got there, or return None."""

    def propose(self, state: PathState) -> float:
        """Return the length of the next step."""
        landing = abs(state.next_landing - state.current.parameter)
        finest = self._finest(state)
        if self._has_failed:
            size = WIDENING * finest
        else:
            longest = min(self._settings.max_step or math.inf, landing)
            size = self._short_of_obstacle(state, self._wanted(state, longest))
        self._is_crossing = self._has_failed or min(size, landing) <= finest
        return state.relay.propose(Plan(size, detects_jumps=False))

    def _short_of_obstacle(self, state: PathState, size: float) -> float:
        """Halve the way to an obstacle, unless the step ends before it anyway."""
        obstacle, finest = self._obstacle, self._finest(state)
        if obstacle is None:
            return size
        distance = abs(obstacle.parameter - state.current.parameter)
        # Without a step since, the same forecast would only lead there again.
        limit = distance if obstacle.steps else distance / 2
        if size < limit or size <= finest:
            return size
        if distance <= finest:
            return finest
        return distance if obstacle.steps >= RETRY_AFTER else distance / 2

    def review(self, state: PathState, trial: Trial) -> tuple[bool, float]:
        """Judge a trial. The length that is returned only says not to give up."""
        assert isinstance(trial.correction, Solved)
        node, passage = trial.correction.node, None
        if node is None:
            self._after_failure(state, trial)
        elif (passage := self._passage(state, trial, node)) is not None:
            self._last, self._has_failed = node, False
            self._count_step(state, node.parameter)
        verdict = Verdict(passage is not None, state.span, settles_tangent=True)
        return state.relay.review(verdict._replace(passage=passage))

    def _count_step(self, state: PathState, lam: float) -> None:
        obstacle, self._obstacle = self._obstacle, None
        if obstacle and state.run.direction * (obstacle.parameter - lam) > 0:
            self._obstacle = obstacle._replace(steps=obstacle.steps + 1)

    def _after_failure(self, state: PathState, trial: Trial) -> None:
        """Close in on a failure, and halt once no crossing gets past it."""
        if not self._is_crossing:
            self._obstacle = Obstacle(trial.parameter)
            return
        _halt_if_lasting(trial.failure)
        can_widen = trial.parameter != state.next_landing
        if can_widen and not self._has_failed:
            self._has_failed = True
            return
        for share in BEYOND:
            lam = trial.parameter + state.run.direction * share * self._scale
            _halt_if_lasting(self._solve_from(self._last, state, lam).failure)
        raise trial.failure

    def _solve_from(self, node: Node, state: PathState, lam: float) -> Solved:
        """Solve with no prediction, at a λ or at the end of the interval before it."""
        low, high = sorted(state.run.family.interval)
        guess = Guess(node.point, node.multipliers)
        return self._solver.solve(min(max(lam, low), high), guess, node)

    @property
    def _scale(self) -> float:
        return self._scale_at(self._last.parameter)

    def _finest(self, state: PathState) -> float:
        """Return the length of a crossing, which rounding or the user may coarsen."""
        is_coarsened = state.resolution > RESOLUTION * state.scale
        return max(CROSSING * self._scale, state.resolution if is_coarsened else 0.0)


class StopSteps(Approaching):
    """Goes from stop to stop, and closes in only on a λ with no solution beyond."""

    def solve(self, geometry: Geometry, lam: float) -> Solved:
        """Start from the last solution, since no polynomial leads past the knots."""
        last = self._last
        return self._solver.solve(lam, Guess(last.point, last.multipliers), last)

    def _wanted(self, state: PathState, longest: float) -> float:
        return max(longest, self._finest(state))

    def _passage(self, state: PathState, trial: Trial, node: Node) -> Passage:
        return Passage(course=Course.UNSEEN)


def _halt_if_lasting(failure: Halt | None) -> None:
    """Halt if a failure is the problem's, and not the solver's."""
    if failure and failure.status is Status.INFEASIBLE:
        detail = f"beyond it, {failure.detail}"
        raise Halt(Status.INFEASIBLE, detail, failure.attempt, LAST_FEASIBLE)
    if failure and failure.status is Status.UNBOUNDED:
        raise failure
