"""Step control that stays on a piece, until just before the event that ends it."""

import math
from collections.abc import Callable

from ..._status import Halt, Status
from ...geometry import Geometry
from ...geometry.arrays import EPS, Point
from ...tracking.adaptive import MAX_CREEPING, MIN_FACTOR, SAFETY, AdaptiveSteps
from ...tracking.decisions import Passage
from ...tracking.stability import SPARSEST
from ...tracking.state import PathState
from ...tracking.step_error import OF_CHORD, OF_LONGEST, OF_SIZE, OF_TOLERANCE
from ...tracking.trial import Trial
from .approach import Approaching, Obstacle
from .crossing import ALONG_PIECE, is_abrupt, own_distance, passage, relative_distance
from .node import Node, Solved
from .piece import Piece
from .solver import WarmSolver

# A knot within this share of a crossing's length is crossed. Steps aim at a half, and
# the rest is room for the forecast's error on either side.
WITHIN = 0.75

# A switch that a knot has let go may leave so slowly that it shows only this share of
# λ's scale later. Growing with the square, its distance then reaches `piece.PLAIN`.
LATE = 1e-4

# The first step on a piece is this share of λ's scale. It gives the slopes, and is
# short enough to need no prediction.
FIRST_STEP = 1e-5

# A step is at most this many times the last. Straight pieces allow that much.
MAX_GROWTH = 1e4

# A step that is rejected shrinks by at least this factor, since a margin that may
# vanish within it has no error to go by.
LEAST_CUT = 2

# An interpolant's error is at most this share of the miss of a prediction of its order.
ERROR_SHARE = 1 / 4

# A miss below this share of the point's size may be the solver's own error.
NOISE = 1e-6

# A step over this share of the interval must suit the point's own size, however small.
# If that is all noise, shorter steps still get on.
LONG = 1e-2

# A solve that moves a part by this share of its unit would be rejected, so it is given
# up.
REACH = 0.05

# A step that aims at a knot goes at least this share of the way, however doubtful the
# forecast. Its end is then a good node for the next forecast, and for dense output.
LEAST_APPROACH = 0.5


class KnotSteps(Approaching):
    """Predicts along the present piece, and records what ends it.

    `last_event` is the λ of the last knot in a run that is resumed, or infinity.
    """

    def __init__(
        self,
        solver: WarmSolver,
        settings: AdaptiveSteps,
        scale: Callable[[float], float],
        last_event: float,
    ) -> None:
        super().__init__(solver, settings, scale)
        self._last_event = last_event
        # The length that the error allows, or None on a new piece.
        self._size: float | None = None
        self._crossings_in_a_row = 0
        self._longest_chord = 0.0

    def begin(self, node: Node) -> None:
        """Start the first piece."""
        super().begin(node)
        self._piece = Piece.first(node)

    def solve(self, geometry: Geometry, lam: float) -> Solved:
        """Start from the piece's prediction. Only a crossing may lead far from it."""
        guess = self._piece.predicted(geometry, lam)
        reach = math.inf if self._is_crossing else REACH
        return self._solver.solve(lam, guess, self._last, reach)

    def _wanted(self, state: PathState, longest: float) -> float:
        """Return the step that the error and the margins allow."""
        here, direction = state.current.parameter, state.run.direction
        finest, allowed = self._finest(state), self._size or FIRST_STEP * self._scale
        size = max(min(longest, allowed, SPARSEST * state.span), finest)
        horizon = min(size + finest / 2, abs(state.run.end - here))
        zero = self._piece.next_zero(here + direction * horizon)
        if zero == math.inf:
            return size
        if zero <= WITHIN * finest:
            return finest
        doubt = self._piece.doubt(here + direction * zero)
        return max(zero - finest / 2 - doubt, LEAST_APPROACH * zero)

    def _passage(self, state: PathState, trial: Trial, node: Node) -> Passage | None:
        if self._is_crossing:
            return self._crossed(state, node)
        return self._along_piece(state, trial, node)

    def _crossed(self, state: PathState, node: Node) -> Passage:
        """Go on to the next piece, if a crossing has led there."""
        piece = self._piece
        self._crossings_in_a_row += node.parameter != state.next_landing
        if self._crossings_in_a_row > MAX_CREEPING:
            raise Halt(Status.STEP_TOO_SMALL, "the path does not settle on one piece")

        def solve_from_node(lam: float) -> Node | None:
            return self._solve_from(node, state, lam).node

        found = passage(state.geometry, piece, node, solve_from_node)
        if found is ALONG_PIECE and not piece.has_become_weak(node):
            self._piece = piece.extended(node)
            # Try to get away from the finest length.
            self._size = max(self._size or 0.0, LEAST_CUT * self._finest(state))
            return found
        self._piece, self._size, self._obstacle = piece.following(node), None, None
        if found.event is None:
            return found

        # Changes that belong to one λ may show in several crossings.
        since = abs(found.event.parameter - self._last_event)
        is_late = since <= LATE * self._scale and piece.may_have_left_before(node)
        self._last_event = node.parameter
        is_new = since > WITHIN * self._finest(state) and not is_late
        return (
            found if is_new or not found.is_continuous else found._replace(event=None)
        )

    def _along_piece(
        self, state: PathState, trial: Trial, node: Node
    ) -> Passage | None:
        """Accept a node if dense output can join it to the piece."""
        piece, size = self._piece, trial.step_size
        has_history = len(piece.nodes) > 1
        if piece.is_left_at(node, is_end=node.parameter == state.run.end) or (
            has_history
            and is_abrupt(state.geometry, self._last, trial.prediction, node)
        ):
            self._obstacle = Obstacle(node.parameter)
            return None
        error = max(self._error(state, trial.prediction, node), EPS)
        factor = (SAFETY / error) ** (1 / piece.order(node.parameter))
        if error > 1 or piece.may_hide_knots(node):
            self._size = size * min(max(factor, MIN_FACTOR), 1 / LEAST_CUT)
            return None
        self._piece, self._crossings_in_a_row = piece.extended(node), 0
        # The first step had no slope to go by, so its miss says nothing of the next.
        following = size * (min(factor, MAX_GROWTH) if has_history else MAX_GROWTH)
        # Being cut short by a stop or a margin is no reason to slow down.
        self._size = max(following, self._size or 0.0) if factor > 1 else following
        return ALONG_PIECE

    def _error(self, state: PathState, prediction: Point, node: Node) -> float:
        """Return the error of dense output in the step to a node, over its limit."""
        geometry, last = state.geometry, self._last
        miss = relative_distance(geometry, prediction, node.point, last, node)
        chord = relative_distance(geometry, last.point, node.point, last, node)
        self._longest_chord = max(self._longest_chord, min(chord, 1.0))
        allowed = OF_SIZE
        if len(self._piece.nodes) > 1:  # Else the whole chord is missed.
            of_motion = OF_CHORD * chord + OF_LONGEST * self._longest_chord
            allowed = min(allowed, of_motion + NOISE)
        error = max(ERROR_SHARE * miss / allowed, self._piece.response_error(node))
        if abs(node.parameter - last.parameter) > LONG * state.span:
            # The units may be a guess, or left from elsewhere, and far too large.
            miss = own_distance(geometry, prediction, node.point, last, node)
            error = max(error, ERROR_SHARE * miss / OF_SIZE)
        if tolerance := self._settings.path_tolerance:
            distance = geometry.chord_length(node.point, prediction)
            error = max(error, ERROR_SHARE * distance / (OF_TOLERANCE * tolerance))
        return error
