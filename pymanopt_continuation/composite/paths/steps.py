"""Step control that closes in on each knot or jump, and crosses it in a finest step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..._status import Halt, Status
from ...geometry import Geometry
from ...geometry.arrays import Point
from ...tracking.adaptive import MAX_CREEPING, MIN_FACTOR, SAFETY, AdaptiveSteps
from ...tracking.decisions import UNEVENTFUL, Passage, Plan, Verdict
from ...tracking.records import Course
from ...tracking.run import RESOLUTION
from ...tracking.stability import SPARSEST
from ...tracking.state import PathState
from ...tracking.step_error import OF_CHORD, OF_LONGEST, OF_SIZE, OF_TOLERANCE
from ...tracking.trial import Trial
from .crossing import passage, relative_distance
from .node import Guess, Node, Solved
from .piece import Piece
from .solver import WarmSolver

# A crossing is this share of λ's scale. Half of it moves a multiplier well beyond the
# certificate's tolerance, so that its two ends differ plainly.
CROSSING = 4e-7

# A switch that a knot has let go may leave so slowly that it shows only this share of
# λ's scale later.
LATE = 1e-4

# The first step on a piece is this share of λ's scale. It gives the slopes.
FIRST_STEP = 1e-5

# A step is at most this many times the last. Straight pieces allow that much.
MAX_GROWTH = 1e4

# An interpolant's error is at most this share of the miss of a prediction of its order.
ERROR_SHARE = 1 / 4

# A miss below this share of the point's size may be the solver's own error.
NOISE = 1e-6

# A solve that moves a part by this share of its unit would be rejected, so it is given
# up.
REACH = 0.05

# A step that aims at a knot goes at least this share of the way.
LEAST_APPROACH = 0.5

# An obstacle may have been only a poor prediction. So it is tried again after this many
# steps towards it.
RETRY_AFTER = 3

# Beside a singular point the solver may fail. A crossing that fails is made this many
# times longer, to get clear of that or to show the cause plainly.
WIDENING = 30

# It grows to at most this share of λ's scale.
WIDEST = 2e-2

LAST_FEASIBLE = (
    "The result holds the last feasible λ and its solution. End the interval there, or "
    "relax the constraints"
)


@dataclass(frozen=True)
class Obstacle:
    """A λ at which a trial failed or was on another piece; and the steps since."""

    parameter: float
    steps: int = 0


class KnotSteps:
    """The controller of one run. It also predicts, from the `piece` that it keeps.

    With ``settings.detect_jumps`` false, it accepts every step that converges, and
    closes in only on a λ beyond which there is no solution.
    """

    piece: Piece

    def __init__(
        self,
        solver: WarmSolver,
        settings: AdaptiveSteps,
        scale: Callable[[float], float],
    ) -> None:
        self._solver, self._settings, self._scale_at = solver, settings, scale
        # The length that the error allows, or None on a new piece.
        self._size: float | None = None
        self._obstacle: Obstacle | None = None
        # The length of the next crossing, if the last one failed.
        self._wider: float | None = None
        self._is_crossing = False
        self._crossings_in_a_row = 0
        self._longest_chord = 0.0
        self.last_knot = math.inf

    def solve(self, geometry: Geometry, lam: float) -> Solved:
        """Predict along the piece, and solve at the end of the step just proposed."""
        last = self.piece.last
        if not self._settings.detect_jumps:  # No polynomial leads past the knots.
            return self._solver.solve(lam, Guess(last.point, last.multipliers), last)
        reach = math.inf if self._is_crossing else REACH
        return self._solver.solve(lam, self.piece.predicted(geometry, lam), last, reach)

    def propose(self, state: PathState) -> float:
        """Return the longest step that stays on the piece, or else a crossing."""
        size = self._wider or self._short_of_obstacle(state, self._wanted(state))
        landing = abs(state.next_landing - state.current.parameter)
        self._is_crossing = bool(self._wider) or min(size, landing) <= self._finest(
            state
        )
        return state.relay.propose(Plan(size, detects_jumps=False))

    def _wanted(self, state: PathState) -> float:
        """Return the step that the error and the margins allow."""
        size, finest = self._settings.max_step or math.inf, self._finest(state)
        if not self._settings.detect_jumps:
            return min(size, state.span)
        here, direction = state.current.parameter, state.run.direction
        size = min(size, self._size or FIRST_STEP * self._scale, SPARSEST * state.span)
        size = max(min(size, abs(state.next_landing - here)), finest)
        horizon = min(size + finest / 2, abs(state.run.end - here))
        zero = self.piece.next_zero(here + direction * horizon)
        if zero == math.inf:
            return size
        if zero <= 0.75 * finest:
            return finest
        doubt = self.piece.doubt(here + direction * zero)
        return max(zero - finest / 2 - doubt, LEAST_APPROACH * zero)

    def _short_of_obstacle(self, state: PathState, size: float) -> float:
        """Halve the way to an obstacle that the margins do not account for."""
        if self._obstacle is None:
            return size
        distance = abs(self._obstacle.parameter - state.current.parameter)
        # Without a step since, the margins would only lead there again.
        limit = distance if self._obstacle.steps else distance / 2
        if size < limit or size <= self._finest(state):
            return size
        if distance <= self._finest(state):
            return self._finest(state)
        return distance if self._obstacle.steps >= RETRY_AFTER else distance / 2

    def review(self, state: PathState, trial: Trial) -> tuple[bool, float]:
        """Accept a trial on the present piece, or a crossing to the next."""
        solved = trial.correction
        assert isinstance(solved, Solved)
        if solved.node is None:
            self._after_failure(state, trial)
            found = None
        elif not self._settings.detect_jumps:
            found = self._unseen(solved.node)
        elif self._is_crossing:
            found = self._crossed(state, solved.node)
        else:
            found = self._along_piece(state, trial, solved.node)
        if found is not None:
            self._wider = None
            self._pass_obstacle(state, trial.parameter)
        # The loop asks only that the next length is not zero.
        verdict = Verdict(found is not None, state.span, settles_tangent=True)
        return state.relay.review(verdict._replace(passage=found))

    def _pass_obstacle(self, state: PathState, lam: float) -> None:
        obstacle = self._obstacle
        if obstacle and state.run.direction * (obstacle.parameter - lam) > 0:
            self._obstacle = replace(obstacle, steps=obstacle.steps + 1)
        else:
            self._obstacle = None

    def _after_failure(self, state: PathState, trial: Trial) -> None:
        """Close in on a failure, and halt once it lies right ahead."""
        if not self._is_crossing:
            self._obstacle = Obstacle(trial.parameter)
            return
        self._wider = WIDENING * trial.step_size
        is_last = trial.parameter == state.next_landing
        failure = trial.failure
        if failure.status is Status.INFEASIBLE:
            detail = f"just beyond, {failure.detail}"
            raise Halt(Status.INFEASIBLE, detail, failure.attempt, LAST_FEASIBLE)
        if failure.status is Status.UNBOUNDED:
            raise failure
        if is_last or self._wider > WIDEST * self._scale:
            raise failure

    def _unseen(self, node: Node) -> Passage:
        self.piece = self.piece.extended(node)
        return Passage(course=Course.UNSEEN)

    def _crossed(self, state: PathState, node: Node) -> Passage:
        """Go on to the next piece, if a crossing has led there."""
        piece, last = self.piece, self.piece.last
        self._crossings_in_a_row += node.parameter != state.next_landing
        if self._crossings_in_a_row > MAX_CREEPING:
            raise Halt(Status.STEP_TOO_SMALL, "the path does not settle on one piece")

        def solve_from_node(lam: float) -> Node | None:
            low, high = sorted(state.run.family.interval)
            lam = min(max(lam, low), high)
            guess = Guess(node.point, node.multipliers)
            return self._solver.solve(lam, guess, node).node

        found = passage(state.geometry, piece, node, solve_from_node)
        if found is UNEVENTFUL and not piece.has_new_edge(node):
            self.piece = piece.extended(node)
            length = abs(node.parameter - last.parameter)
            self._size = self._size and max(self._size, 2 * length)
            return found
        self.piece, self._size, self._obstacle = piece.following(node), None, None
        if found.event and found.is_continuous:
            before, self.last_knot = self.last_knot, found.event.parameter
            since = abs(found.event.parameter - before)
            is_late = since <= LATE * self._scale and piece.may_have_left_before(node)
            if since <= self._finest(state) or is_late:
                return found._replace(event=None)  # It is part of the last knot.
        return found

    def _along_piece(
        self, state: PathState, trial: Trial, node: Node
    ) -> Passage | None:
        """Accept a node if dense output can join it to the piece."""
        piece, size = self.piece, trial.step_size
        if piece.is_left_at(node, is_end=node.parameter == state.run.end):
            self._obstacle = Obstacle(node.parameter)
            return None
        error = self._error(state, trial.prediction, node)
        factor = (SAFETY / max(error, 1e-30)) ** (1 / piece.order(node.parameter))
        if error > 1 or piece.may_hide_knots(node):
            self._size = size * min(max(factor, MIN_FACTOR), 1 / 2)
            return None
        self.piece, self._crossings_in_a_row = piece.extended(node), 0
        # The first step had no slope to go by, so its miss says nothing of the next.
        following = size * (min(factor, MAX_GROWTH) if piece.nodes[1:] else MAX_GROWTH)
        # Being cut short by a stop or a margin is no reason to slow down.
        self._size = max(following, self._size or 0.0) if factor > 1 else following
        return UNEVENTFUL

    def _error(self, state: PathState, prediction: Point, node: Node) -> float:
        """Return the error of dense output in the step to a node, over its limit."""
        geometry, last = state.geometry, self.piece.last
        miss = relative_distance(geometry, prediction, node.point, last, node)
        chord = relative_distance(geometry, last.point, node.point, last, node)
        self._longest_chord = max(self._longest_chord, min(chord, 1.0))
        allowed = OF_SIZE
        if len(self.piece.nodes) > 1:  # Else the whole chord is missed.
            of_motion = OF_CHORD * chord + OF_LONGEST * self._longest_chord
            allowed = min(allowed, of_motion + NOISE)
        error = max(ERROR_SHARE * miss / allowed, self.piece.response_error(node))
        if tolerance := self._settings.path_tolerance:
            distance = geometry.chord_length(node.point, prediction)
            error = max(error, ERROR_SHARE * distance / (OF_TOLERANCE * tolerance))
        return error

    @property
    def _scale(self) -> float:
        return self._scale_at(self.piece.last.parameter)

    def _finest(self, state: PathState) -> float:
        """Return the length of a crossing, which rounding or the user may coarsen."""
        is_coarsened = state.resolution > RESOLUTION * state.scale
        return max(CROSSING * self._scale, state.resolution if is_coarsened else 0.0)
