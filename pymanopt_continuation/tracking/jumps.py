"""Getting past the point where a minimiser ends."""

import math
from collections.abc import Iterator
from dataclasses import replace

from scipy.optimize import brentq

from .._status import Halt, Status
from ..correctors.adapter import Corrector
from ..geometry.arrays import EPS, Point
from ..geometry.interpolation import Node, interpolate
from ..problem.derivatives import parameter_scale
from .minima import examine
from .records import Event, Step, node
from .stability import distance_to_zero
from .state import DESCENT, NEWTON, PathState
from .trial import Trial, corrected

# Before it nears zero, a crossing eigenvalue may not be the lowest, or be unknown. In
# the search for its zero, a value counts as at most this multiple of the saddle's.
MAX_HEIGHT = 1e4
# Just past a pitchfork the new minimum is too shallow to find. So λ goes on by steps
# that grow by this factor, up to a share of its scale, until the eigenvalue and the way
# out of the saddle are so many times deeper than their noise.
RUNG, WIDEST_GAP, DEPTH = 30, 1e-2, 100
# A branch ends at a singular point if that was expected within so many resolutions.
NEARBY = 100

NOTHING_BEYOND = (
    "There is no minimum nearby to jump to. End the interval before it, or follow "
    "the unstable branch with ArclengthSolver"
)


def _examined(state: PathState, lam: float, start: Point, by: Corrector) -> Trial:
    examine(trial := corrected(state, lam, start, by))
    return trial


def _is_on_branch(trial: Trial) -> bool:
    return trial.converged and not trial.jumped


def across(state: PathState, lam: float, prediction: Point) -> Trial:
    """Take a step of the finest length, which may lead across a singular point.

    Newton's method stays on the branch, and shows if that goes on as a saddle. If
    the branch has ended, only a cautious descent from its last point tells where to.
    """
    if state.examines_at(lam):
        trial = _examined(state, lam, prediction, NEWTON)
        if _is_on_branch(trial):
            return trial
    return corrected(state, lam, state.current.point, DESCENT)


def before_saddle(saddle: Trial) -> tuple[Trial | None, Trial]:
    """Bracket the zero of the lowest eigenvalue between the latest step and a saddle.

    Returns the last minimum, unless that is the latest step, and the trial beyond.
    """
    state, stable, beyond = saddle.state, None, saddle
    last, depth = state.samples[-1].curvature, -saddle.curvature.lowest
    ends = {state.current.parameter: last.positive, saddle.parameter: -depth}

    def eigenvalue(lam: float) -> float:
        nonlocal stable, beyond
        if lam in ends:
            return ends[lam]
        sides = [
            Node(t.parameter, t.point) for t in (stable, beyond) if t and t.converged
        ]
        nodes = sorted([node(state.current), *sides], key=lambda n: abs(n.time - lam))
        trial = _examined(state, lam, interpolate(state.geometry, nodes, lam), NEWTON)
        if not _is_on_branch(trial) or trial.curvature.direction is not None:
            beyond = trial
            return trial.curvature.lowest if _is_on_branch(trial) else -depth
        stable, now = trial, trial.curvature
        vanishes = now.is_singular and not last.is_singular
        return max(now.zero, EPS * depth) if vanishes else now.positive

    finer = parameter_scale(state.family.interval, saddle.parameter) / state.scale
    cap, precision = MAX_HEIGHT * depth, min(finer, 1) * state.resolution
    state.crossing = saddle.point, saddle.curvature.direction
    brentq(lambda lam: min(eigenvalue(lam), cap), *ends, xtol=precision, disp=False)
    state.crossing = None
    if stable is not None:
        stable.tangent = None  # So near a singular point, it would be noise.
    if not _is_on_branch(beyond):
        start = state.current.point if stable is None else stable.point
        beyond = _examined(state, beyond.parameter, start, DESCENT)
    return stable, beyond


def clear_of(saddle: Trial, found: Trial) -> Trial:
    """Follow a branch that has just lost stability, until that is plain to see.

    If it is not soon, return the saddle further on by which the loss was `found`.
    """
    state, trial, gap = saddle.state, saddle, RUNG * saddle.state.resolution
    while gap <= WIDEST_GAP * state.scale and trial.parameter != state.next_landing:
        lam = saddle.parameter + state.direction * gap
        lam = min(lam, state.next_landing, key=lambda at: state.direction * at)
        further = _examined(state, lam, trial.point, NEWTON)
        if not _is_on_branch(further) or further.curvature.direction is None:
            break
        trial, gap, curvature = further, RUNG * gap, further.curvature
        if trial.escape is not None and -curvature.lowest > DEPTH * curvature.zero:
            fall = trial.correction.cost - trial.problem.cost(trial.escape)
            if fall > DEPTH * trial.correction.noise:
                break
    return next((t for t in (trial, found) if t.escape is not None), saddle)


def end_of_branch(state: PathState, failure: Halt, kind: str) -> Iterator[Step]:
    """Record a singular point beyond which the descent failed, and halt.

    Does nothing if there is no sign of one.
    """
    expected = distance_to_zero(state.samples) <= NEARBY * state.resolution
    if not (expected or kind == "branch" or failure.status is Status.UNBOUNDED):
        return
    # The last step is handed out already, so the event goes on its neighbour.
    last, lam = state.current, math.nextafter(state.current.parameter, state.end)
    tangent = (state.tangent(), 1.0) if kind == "branch" else None
    step = replace(last, parameter=lam, step_size=math.ulp(lam), continuous=True)
    event = Event(kind, lam, last.point, _tangent=tangent)
    state.push(replace(step, events=(event,)), 0.0)
    yield from state.release()
    name = "fold" if kind == "fold" else "branch point"
    detail = f"the minimiser ends in a {name} at λ = {lam:.10g}"
    raise Halt(failure.status, detail, failure.attempt, NOTHING_BEYOND)
