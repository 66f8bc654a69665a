"""Making sure of a minimum, and getting past the point where one ends."""

import math
from collections.abc import Iterator
from dataclasses import replace

from scipy.optimize import brentq

from .._status import Halt, Status
from ..correctors.adapter import Correction
from ..geometry.arrays import Point
from ..geometry.curvature import Curvature
from ..geometry.interpolation import Node, interpolate
from .records import Event, Step, node
from .stability import distance_to_zero
from .state import DESCENT, NEWTON, PathState
from .trial import Trial, corrected

# An examination holds for a point that moves by less than this share of its length.
UNMOVED = 1e-4
# A soft direction can hide among the null ones, whose eigenvalues are as large as the
# gradient. On a path, where it may be crossing zero, the gradient is made this much
# smaller to tell them apart. At the end of a homotopy only the distance matters, which
# a Newton correction to the second relative residual shows for far less work.
POLISH, SOFT_RESIDUAL = 1e-5, 1e-2
# Just past a pitchfork the new minimum is too shallow to find. So λ goes on by steps
# that grow by this factor, up to a share of its scale, until the way out of the saddle
# is so many times deeper than the cost's noise.
RUNG, WIDEST_GAP, DEPTH = 30, 1e-2, 100
# The rounds of correcting and examining, or of descending from saddle to saddle.
MAX_ROUNDS = 50
# A branch ends at a singular point if that was expected within so many resolutions.
NEARBY = 100

NOTHING_BEYOND = (
    "There is no minimum nearby to jump to. End the interval before it, or follow "
    "the unstable branch with ArclengthSolver"
)


def examined(trial: Trial) -> Trial:
    """Correct on until a point has converged for the curvature that it really has.

    Returns the same trial, unless its point moved noticeably.
    """
    state, rough = trial.state, trial.state.family.homotopy_steps is None
    for _ in range(MAX_ROUNDS):
        if not trial.converged:
            break
        known = state.samples[-1].curvature if state.samples else None
        if rough and not (known and known.gap):
            known = trial.curvature if trial.escape is None else None
        if rough and known and known.is_singular:
            rough, trial = False, _polished(trial, known)
        if trial.correction.failure or trial.escape is not None:
            break
        curvature = _effective_curvature(trial)
        if curvature == math.inf:
            break
        tolerance = state.tolerance_for(trial.curvature)
        more = trial.corrector(trial.problem, trial.point, tolerance, curvature)
        if (later := _continued(trial, more)) is trial:
            break
        trial = later
    return trial


def _polished(trial: Trial, known: Curvature) -> Trial:
    state, curvature = trial.state, known.positive
    if trial.correction.failure or curvature == math.inf:
        return trial
    tolerance = replace(state.tolerance_for(known), gradient_norm=None)
    corrector = NEWTON if trial.corrector is NEWTON else DESCENT
    more = corrector(trial.problem, trial.point, tolerance, POLISH * curvature)
    if not (more.converged and more.iterations):
        return trial
    vars(trial).pop("curvature", None)
    vars(trial).pop("escape", None)
    return _continued(
        trial, replace(more, failure=None, distance=trial.correction.distance)
    )


def _effective_curvature(trial: Trial) -> float:
    """Return the curvature that turns the residual into the distance left."""
    state, problem, point = trial.state, trial.problem, trial.point
    curvature = trial.curvature.positive
    if (
        trial.curvature.is_singular
        and state.family.homotopy_steps
        and state.tolerance.gradient_norm is None
    ):
        gradient = problem.riemannian_gradient(point)
        update = problem.hessian_system(point).solve(gradient, SOFT_RESIDUAL)
        if (distance := state.geometry.norm(point, update)) > 0:
            return problem.residual(point) / distance
    return curvature


def _continued(trial: Trial, more: Correction) -> Trial:
    """Add a further correction to a trial, or to a new one if the point moved."""
    state, correction = trial.state, trial.correction.then(more)
    moved = state.geometry.chord_length(trial.point, more.point)
    if more.converged and moved <= UNMOVED * state.tolerance.length(
        state.geometry, more.point
    ):
        trial.correction = correction
        return trial
    return Trial(state, trial.problem, trial.corrector, correction)


def descended(trial: Trial) -> Trial:
    """Descend from saddle to saddle, down to a minimum."""
    state, problem = trial.state, trial.problem
    for _ in range(MAX_ROUNDS):
        if not trial.converged or trial.escape is None:
            return trial
        later = corrected(state, trial.parameter, trial.escape, DESCENT)
        problem, correction = later.problem, trial.correction.then(later.correction)
        trial = examined(Trial(state, problem, DESCENT, correction))
    failure = Halt(
        Status.CORRECTOR_FAILED, "it went from saddle to saddle", trial.point
    )
    return Trial(state, problem, DESCENT, replace(trial.correction, failure=failure))


def across(state: PathState, lam: float, prediction: Point) -> Trial:
    """Take a step of the finest length, which may lead across a singular point.

    Newton's method stays on the branch, and shows if that goes on as a saddle. If
    the branch has ended, only a cautious descent from its last point tells where to.
    """
    if state.examines and state.family.matters(lam):
        trial = corrected(state, lam, prediction, NEWTON)
        if trial.converged and not trial.jumped:
            trial = examined(trial)
            if trial.converged and not trial.jumped:
                return trial
    return corrected(state, lam, state.current.point, DESCENT)


def before_saddle(saddle: Trial) -> tuple[Trial | None, Trial]:
    """Bracket the zero of the lowest eigenvalue between the latest step and a saddle.

    Returns the last minimum, unless that is the latest step, and the trial beyond.
    """
    state, stable, beyond = saddle.state, None, saddle
    last = state.samples[-1].curvature
    height = min(last.positive, -saddle.curvature.lowest / UNMOVED)
    known = {state.current.parameter: height, saddle.parameter: saddle.curvature.lowest}

    def eigenvalue(lam: float) -> float:
        nonlocal stable, beyond
        if lam in known:
            return known[lam]
        nodes = [node(state.current)]
        nodes += [
            Node(t.parameter, t.point) for t in (stable, beyond) if t and t.converged
        ]
        nodes.sort(key=lambda n: abs(n.time - lam))
        trial = examined(
            corrected(state, lam, interpolate(state.geometry, nodes, lam), NEWTON)
        )
        if not trial.converged or trial.jumped:  # The branch ended before λ.
            beyond = trial
            return -height
        if trial.curvature.direction is not None:
            beyond = trial
            return trial.curvature.lowest
        stable, now = trial, trial.curvature
        return (
            now.zero
            if now.is_singular > last.is_singular
            else min(now.positive, height / UNMOVED)
        )

    brentq(eigenvalue, *known, xtol=state.resolution, disp=False)
    if stable is not None:
        stable.tangent = None  # So near a singular point, it would be noise.
    if not beyond.converged or beyond.jumped:
        start = state.current.point if stable is None else stable.point
        beyond = examined(corrected(state, beyond.parameter, start, DESCENT))
    return stable, beyond


def clear_of(saddle: Trial) -> Trial:
    """Follow a branch that has just lost stability, until that is plain to see."""
    state, trial = saddle.state, saddle
    gap, room = state.resolution, abs(state.next_landing - saddle.parameter)
    while room and gap * RUNG <= WIDEST_GAP * state.scale:
        level = trial.correction.cost - DEPTH * trial.correction.noise
        if trial.escape is not None and trial.problem.cost(trial.escape) < level:
            break
        gap, lam = gap * RUNG, saddle.parameter + state.direction * gap * RUNG
        if gap >= room:
            lam, room = state.next_landing, 0.0
        further = examined(corrected(state, lam, trial.point, NEWTON))
        if (
            not further.converged
            or further.jumped
            or further.curvature.direction is None
        ):
            break
        trial = further
    return saddle if trial.escape is None else trial


def end_of_branch(failed: Trial, kind: str) -> Iterator[Step]:
    """Record a singular point beyond which the descent failed, and halt.

    Does nothing if there is no sign of one.
    """
    state, failure, last = failed.state, failed.correction.failure, failed.state.current
    assert failure is not None
    expected = distance_to_zero(state.samples) <= NEARBY * state.resolution
    if not (expected or kind == "branch" or failure.status is Status.UNBOUNDED):
        return
    # The last step is handed out already, so the event goes on its neighbour.
    lam = math.nextafter(last.parameter, state.end)
    tangent = (state.tangent(), 1.0) if kind == "branch" else None
    events = (Event(kind, lam, last.point, _tangent=tangent),)
    size = abs(lam - last.parameter)
    state.push(
        replace(last, parameter=lam, step_size=size, continuous=True, events=events),
        0.0,
    )
    yield from state.release()
    name = "fold" if kind == "fold" else "branch point"
    detail = f"the minimiser ends in a {name} at λ = {lam:.10g}"
    raise Halt(failure.status, detail, failure.attempt, NOTHING_BEYOND)
