"""The predictor-corrector loop, the paper's Algorithm 2, and its moves."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from .._status import Halt, Status
from ..correctors.newton import RiemannianNewton
from .control import Controller
from .dense import between
from .jumps import across, before_saddle, clear_of, descended, end_of_branch, examined
from .records import Event, Step
from .stability import horizon
from .state import DESCENT, NEWTON, PathState, Sample
from .trial import Trial, corrected, speed

# The start, and the zeros of event functions, are corrected this much further than
# other points: what accuracy will be asked of them is not known.
EXTRA_ACCURACY = 1e-3
# A user's controller may go on rejecting without ever shortening the step.
MAX_REJECTIONS = 200
# Examining each stop of a dense sweep would cost more than the sweep. So steps wait
# for the next examination: at most so many, and if the eigenvalue changes by no more
# than this factor in the meantime, or their tolerance would have been wrong.
MAX_WAITING, MAX_CHANGE = 32, 4


def follow(state: PathState, controller: Controller) -> Iterator[Step]:
    """Yield the start and every later step, each once it is known to be sound."""
    try:
        yield from begin(state)
        yield from advance(state, controller)
    except Halt:
        yield from state.release()  # Only a budget leaves steps unexamined.
        raise


def advance(state: PathState, controller: Controller) -> Iterator[Step]:
    """Predict, correct, and accept or reject, until the end of the interval."""
    while state.current.parameter != state.end:
        lam = state.next_parameter(controller.propose(state))
        trial = attempt(state, lam)
        accepted, state.step_size = controller.review(state, trial)
        due = accepted and trial.converged and is_due(state, trial)
        if due and (settled := examined(trial)) is not trial:
            trial = settled
            accepted, state.step_size = controller.review(state, trial)
        accepted_point = accepted and trial.converged
        if state.waiting and not (accepted_point and (not due or is_routine(trial))):
            state.rewind(lam)
        elif not accepted_point:
            yield from reject(trial, may_retry=not accepted)
        elif due and is_unstable(trial):
            yield from leave_saddle(trial)
        else:
            yield from accept(trial, due)


def begin(state: PathState) -> Iterator[Step]:
    """Correct the initial point, and yield it even if that fails."""
    lam, point, usual = state.start.parameter, state.start.point, state.tolerance
    matters = state.family.matters(lam)
    travel = state.geometry.length_scale(point)
    state.tolerance = replace(usual, travel=travel)
    trial = corrected(state, lam, point)
    due = state.examines and matters
    if trial.converged and due:
        trial = examined(trial)
    if trial.converged and due and trial.escape is not None:
        if isinstance(state.corrector.optimizer, RiemannianNewton):
            state.follows_saddle, state.examines, due = True, False, False
        else:
            trial = descended(trial)
    if not trial.converged:
        state.push(state.record(trial.problem, trial.correction), 0.0)
        raise trial.correction.failure or Halt(Status.CORRECTOR_FAILED)
    if due:
        state.samples = (Sample(lam, trial.curvature),)
    if due and lam != state.end and usual.gradient_norm is None:
        relative = EXTRA_ACCURACY * usual.relative
        closer = replace(state.tolerance_for(trial.curvature), relative=relative)
        more = NEWTON(trial.problem, trial.point, closer, state.curvature)
        if more.converged:
            trial.correction = trial.correction.then(more)
    if lam != state.end and state.predictor.tangents != "never":
        size, distance = 0.0 if matters else state.span, trial.correction.distance
        trial.tangent = state.solve_tangent(trial.problem, trial.point, size, distance)
    state.tolerance, state.samples, trial.jumped = usual, (), False
    yield from accept(trial, due)


def attempt(state: PathState, lam: float) -> Trial:
    """Predict the point at λ, and correct it."""
    last = state.current
    size = abs(lam - last.parameter)
    prediction = state.family.guess(lam, state.predictor.predict(state, lam))
    if not last.continuous:  # Beside a singular point, the tangent holds only briefly.
        prediction = min(prediction, last.point, key=state.at(lam).cost)
    if size <= state.resolution and not state.follows_saddle:
        return across(state, lam, prediction)
    trial = corrected(state, lam, prediction)
    if not math.isfinite(trial.correction.gradient_norms[0]):
        return corrected(state, lam, last.point)
    return trial


def is_due(state: PathState, trial: Trial) -> bool:
    """Tell whether the curvature at a trial must be examined."""
    lam = trial.parameter
    if not (state.examines and state.family.matters(lam)):
        return False
    return (
        lam == state.end
        or lam != state.next_landing
        or state.direction * (state.examine_until - state.current.parameter) > 0
        or abs(lam - state.samples[-1].parameter) >= horizon(state, state.samples) / 2
        or len(state.waiting) + 1 >= MAX_WAITING
        or trial.jumped
    )


def is_routine(trial: Trial) -> bool:
    """Tell whether an examined trial vouches for the steps that wait before it."""
    before, now = trial.state.samples[-1].curvature.positive, trial.curvature.positive
    return not (is_unstable(trial) or trial.jumped) and before <= MAX_CHANGE * now


def is_unstable(trial: Trial) -> bool:
    """Tell whether a trial is a saddle, or the first with a negative eigenvalue."""
    samples = trial.state.samples
    is_first = bool(samples) and samples[-1].curvature.direction is None
    return trial.escape is not None or (
        is_first and trial.curvature.direction is not None
    )


def accept(trial: Trial, due: bool, jump: float | None = None) -> Iterator[Step]:
    """Make a trial the latest step, and yield those that need wait no longer.

    `jump` is the λ at which the last branch ended, if that was before the trial's.
    """
    state, lam, point = trial.state, trial.parameter, trial.point
    is_minimum = False if state.follows_saddle else None
    if due and trial.curvature.decided:
        is_minimum = True
    size = abs(lam - state.current.parameter) if state.steps else 0.0
    events: tuple[Event, ...] = ()
    if trial.jumped and (jump is not None or size <= state.resolution):
        where = lam if jump is None else jump
        events = (Event("jump", where, point, point_before=state.current.point),)
    if due:
        earlier = () if trial.jumped else (*state.samples[-3:], *trial.samples)
        state.samples = (*earlier, Sample(lam, trial.curvature))
        state.tolerance = state.tolerance_for(trial.curvature)
    step = state.record(
        trial.problem,
        trial.correction,
        step_size=size,
        tangent=trial.wanted_tangent if state.steps else vars(trial).get("tangent"),
        continuous=not trial.jumped,
        is_minimum=is_minimum,
        events=events,
        indicators=state.indicators,
    )
    state.relaxation = math.inf
    if events and 0 < (rate := speed(state, point, step.tangent)) < math.inf:
        state.relaxation = trial.chord / rate
    state.push(step, trial.correction.distance)
    if due or not (state.examines and state.family.matters(lam)):
        yield from state.release()
    state.check(step)
    if due and lam == state.end and is_minimum is None:
        raise Halt(Status.UNDECIDED)


def reject(trial: Trial, may_retry: bool) -> Iterator[Step]:
    """Count a rejection, and halt if no shorter step is left to try."""
    state, failure = trial.state, trial.correction.failure
    state.rejections += 1
    size = (state.step_size or 0.0) if may_retry else 0.0
    if size >= state.min_step and state.rejections <= MAX_REJECTIONS:
        return
    if failure is None or trial.converged:
        detail = f"the step to λ = {trial.parameter:.10g} was rejected"
        raise Halt(Status.STEP_TOO_SMALL, detail, trial.point)
    if trial.step_size <= state.resolution:
        yield from end_of_branch(trial, "fold")
    if size and failure.status is Status.CORRECTOR_FAILED:
        detail = f"{failure.status.value}: {failure.detail}"
        raise Halt(Status.STEP_TOO_SMALL, detail, failure.attempt)
    raise failure


def leave_saddle(trial: Trial) -> Iterator[Step]:
    """Go up to where the path lost its stability, and descend just beyond."""
    state = trial.state
    on_path = state.family.homotopy_steps is None
    if on_path and trial.step_size > state.resolution:
        stable, trial = before_saddle(trial)
        if stable is not None:
            yield from accept(stable, due=True)
    lost_at = trial.parameter if on_path else None
    if on_path and trial.converged and not trial.jumped:
        trial = clear_of(trial)
    jumped, trial = trial.converged and trial.escape is not None, descended(trial)
    if not trial.converged:
        if on_path:
            yield from end_of_branch(trial, "branch")
        raise trial.correction.failure or Halt(Status.CORRECTOR_FAILED)
    trial.jumped = jumped or trial.jumped
    yield from accept(trial, True, lost_at)


def settle(state: PathState, steps: Sequence[Step], at: float) -> Step:
    """Return an accurate step at a λ within the last of `steps`."""
    usual, problem = state.tolerance, state.at(at)
    closer = replace(
        usual,
        gradient_norm=usual.gradient_norm and EXTRA_ACCURACY * usual.gradient_norm,
        relative=EXTRA_ACCURACY * usual.relative,
    )
    point = between(state.geometry, steps, len(steps) - 1, at)[1]
    correction = (NEWTON if state.follows_saddle else DESCENT)(problem, point, closer)
    if correction.failure and not correction.converged:
        raise correction.failure
    return state.record(
        problem,
        correction,
        step_size=abs(at - steps[-2].parameter),
        is_minimum=False if state.follows_saddle else None,
    )
