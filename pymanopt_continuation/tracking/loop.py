"""The predictor-corrector loop, the paper's Algorithm 2, and its moves."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from .._status import Halt, Status
from .control import Controller
from .dense import between
from .jumps import across, before_saddle, clear_of, end_of_branch
from .minima import EXTRA_ACCURACY, descend, examine, first_point
from .records import Event, Step
from .stability import horizon
from .state import DESCENT, NEWTON, PathState, Sample
from .trial import Trial, corrected

# A user's controller may go on rejecting without ever shortening the step.
MAX_REJECTIONS = 200
# Examining each stop of a dense sweep would cost more than the sweep. So steps wait
# for the next examination: at most so many, and if the eigenvalue falls by no more
# than this factor in the meantime, or their tolerance would have been wrong.
MAX_WAITING, MAX_CHANGE = 32, 4


def follow(state: PathState, controller: Controller) -> Iterator[Step]:
    """Yield the start and every later step, each once it is known to be sound."""
    try:
        yield from begin(state)
        while state.current.parameter != state.end:
            trial = attempt(state, state.next_parameter(controller.propose(state)))
            accepted, state.step_size = controller.review(state, trial)
            trial.examined = accepted and trial.converged and is_due(trial)
            if trial.examined and examine(trial):  # That moved it, so ask again.
                accepted, state.step_size = controller.review(state, trial)
            if state.waiting and not (accepted and is_routine(trial)):
                state.rewind(trial.parameter)
            elif not (accepted and trial.converged):
                yield from reject(trial, may_retry=not accepted)
            elif is_unstable(trial):
                yield from leave_saddle(trial)
            else:
                yield from accept(trial)
    except Halt:
        yield from state.release()  # Only a budget leaves steps unexamined.
        raise


def begin(state: PathState) -> Iterator[Step]:
    """Correct the initial point, and yield it even if that fails."""
    trial, lam = first_point(state), state.start.parameter
    if not trial.converged:
        state.push(state.record(trial.problem, trial.correction), 0.0)
        raise trial.failure
    trial.examined, trial.jumped = state.examines_at(lam), False
    yield from accept(trial)


def attempt(state: PathState, lam: float) -> Trial:
    """Predict the point at λ, and correct it."""
    last, corrector = state.current, None
    prediction = state.family.guess(lam, state.predictor.predict(state, lam))
    if abs(lam - last.parameter) <= state.resolution and not state.follows_saddle:
        return across(state, lam, prediction)
    if not last.continuous and last.events:  # There a tangent holds only briefly.
        cost = state.at(lam).cost
        if cost(last.point) < cost(prediction):
            prediction, corrector = last.point, DESCENT
    trial = corrected(state, lam, prediction, corrector)
    if not math.isfinite(trial.correction.gradient_norms[0]):
        return corrected(state, lam, last.point)
    return trial


def is_due(trial: Trial) -> bool:
    """Tell whether the curvature at a trial must be examined."""
    state, lam = trial.state, trial.parameter
    return state.examines_at(lam) and (
        lam == state.end
        or lam != state.next_landing
        or state.direction * (state.examine_until - state.current.parameter) > 0
        or abs(lam - state.samples[-1].parameter) >= horizon(state, state.samples) / 2
        or len(state.waiting) + 1 >= MAX_WAITING
        or trial.jumped
    )


def is_routine(trial: Trial) -> bool:
    """Tell whether a trial casts no doubt on the steps that wait before it."""
    if not (trial.converged and trial.examined):
        return trial.converged
    softened = (trial.state.curvature or 0.0) > MAX_CHANGE * trial.curvature.positive
    return not (softened or is_unstable(trial) or trial.jumped)


def is_unstable(trial: Trial) -> bool:
    """Tell whether a trial is a saddle, or the first with a negative eigenvalue."""
    if not trial.examined or trial.curvature.direction is None:
        return False
    last = trial.state.samples[-1:]
    return trial.escape is not None or any(s.curvature.direction is None for s in last)


def accept(trial: Trial, jump: float | None = None) -> Iterator[Step]:
    """Make a trial the latest step, and yield those that need wait no longer.

    `jump` is the λ at which the last branch ended, if that was before the trial's.
    """
    state, lam, point = trial.state, trial.parameter, trial.point
    size = abs(lam - state.current.parameter) if state.steps else 0.0
    if state.steps and size <= state.resolution:  # The path may have a corner here.
        state.corrected, jump = (), lam if jump is None else jump
    if trial.corrector is DESCENT:  # What came before was no guide to this point.
        state.corrected = ()
    events = []
    if trial.jumped and jump is not None:
        events.append(Event("jump", jump, point, point_before=state.current.point))
    is_minimum = False if state.follows_saddle else None
    if trial.examined:
        is_minimum = bool(trial.curvature.decided) or None
        keep_sample(trial)
    step = state.record(
        trial.problem,
        trial.correction,
        step_size=size,
        tangent=trial.wanted_tangent,
        continuous=not trial.jumped,
        is_minimum=is_minimum,
        events=tuple(events),
        indicators=state.indicators,
    )
    state.push(step, trial.correction.distance)
    if trial.examined or not state.examines_at(lam):
        yield from state.release()
    state.check(step)
    if trial.examined and lam == state.end and is_minimum is None:
        raise Halt(Status.UNDECIDED)


def keep_sample(trial: Trial) -> None:
    """Remember a trial's eigenvalues, and precondition the steps ahead if that pays."""
    state, found = trial.state, trial.curvature
    earlier = () if trial.jumped else (*state.samples[-3:], *trial.samples)
    useful = trial.parameter != state.end and not found.is_singular
    if useful and state.derivatives.renew(trial.problem, trial.point, found.products):
        trial.forget("curvature")  # The preconditioner changes the eigenvalues.
        earlier = ()
    state.samples = (*earlier, Sample(trial.parameter, trial.curvature))
    state.tolerance = state.tolerance_for(trial.curvature)
    state.least_condition = min(state.least_condition, trial.curvature.condition)


def reject(trial: Trial, may_retry: bool) -> Iterator[Step]:
    """Count a rejection, and halt if no shorter step is left to try."""
    state, failure = trial.state, trial.failure
    state.rejections += 1
    size = (state.step_size or 0.0) if may_retry else 0.0
    if size >= state.min_step and state.rejections <= MAX_REJECTIONS:
        return
    if not trial.converged and trial.step_size <= state.resolution:
        yield from end_of_branch(state, failure, "fold")
    raise failure.after_shortening() if size else failure


def leave_saddle(trial: Trial) -> Iterator[Step]:
    """Go up to where the path lost its stability, and descend just beyond."""
    state, found, lost_at = trial.state, trial, None
    if state.family.homotopy_steps is None:
        if trial.step_size > state.resolution:
            stable, trial = before_saddle(trial)
            if stable is not None:
                stable.examined = True
                yield from accept(stable)
        lost_at = trial.parameter
        if trial.converged and not trial.jumped:
            trial = clear_of(trial, found)
    jumped = trial.converged and (trial.escape is not None or trial.jumped)
    descend(trial)
    if not trial.converged:
        if lost_at is not None:
            yield from end_of_branch(
                state, trial.failure, "branch" if jumped else "fold"
            )
        raise trial.failure
    trial.examined, trial.jumped = True, jumped
    yield from accept(trial, lost_at)


def settle(state: PathState, steps: Sequence[Step], at: float) -> Step:
    """Return an accurate step at a λ within the last of `steps`."""
    usual, problem, limit = state.tolerance, state.at(at), state.tolerance.gradient_norm
    closer = replace(usual, gradient_norm=limit and EXTRA_ACCURACY * limit)
    closer = replace(closer, relative=EXTRA_ACCURACY * usual.relative)
    point = between(state.geometry, steps, len(steps) - 1, at)[1]
    correction = (NEWTON if state.follows_saddle else DESCENT)(problem, point, closer)
    if correction.failure and not correction.converged:
        raise correction.failure
    step = state.record(problem, correction, step_size=abs(at - steps[-2].parameter))
    return replace(step, is_minimum=False) if state.follows_saddle else step
