"""The predictor-corrector loop, the paper's Algorithm 2, and its moves."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from .._status import Halt, Status
from ..correctors.certificate import GRADIENT_NORM
from ..correctors.tolerance import Tolerance
from ..geometry.arrays import Tangent
from .control import Controller, judged, planned
from .decisions import UNEVENTFUL, Passage, Verdict
from .dense import between
from .jumps import NEARBY, across, before_saddle, branch_point_passed, clear_of
from .minima import (
    FINISH,
    certify,
    descend,
    examine,
    first_point,
    noise_floor,
)
from .records import Event, Step
from .run import Charged
from .stability import Sample, horizon
from .state import PathState
from .trial import DESCENT, EXTRA_ACCURACY, NEWTON, Trial, condition, corrected

# A user's controller may go on rejecting without ever shortening the step.
MAX_REJECTIONS = 200

# Examining each stop of a dense sweep would cost more than the sweep. So steps wait
# for the next examination, but at most so many, which may have to be taken again.
MAX_WAITING = 32

# They stand only if the eigenvalue fell by no more than this factor in the meantime,
# or else their tolerance was wrong.
MAX_CHANGE = 4

# The steps that predictors see, which is enough for a cubic.
RECENT = 4

# The corrected steps that the default predictor extrapolates. Higher orders than this
# magnify their errors more than they gain.
CORRECTED = 8

# The samples that are kept: three for a forecast, and one to judge the last forecast.
SAMPLES = 4

# The zero of an event function is corrected this much further than other points. A run
# that starts there must leave it alone, or might find the same zero again.
SETTLED = 1e-6

NOTHING_BEYOND = (
    "There is no minimum nearby to jump to. End the interval before it, or follow "
    "the unstable branch with ArclengthSolver"
)


class Follower:
    """Follows a minimiser in λ. Nothing else replaces its `state`."""

    def __init__(self, state: PathState, controller: Controller) -> None:
        self.run, self.state, self._controller = state.run, state, controller
        # The state after the last step that was handed out.
        self._released = state

    @property
    def tolerance(self) -> Tolerance:
        """The tolerance of the latest step."""
        return self.state.tolerance

    def is_last(self, step: Step) -> bool:
        """Tell whether the path ends at a step that was just handed out."""
        return step.parameter == self.run.end

    def steps(self) -> Iterator[Step]:
        """Yield the start and every later step, each once it is known to be sound."""
        try:
            yield from self._begin()
            while self.state.current.parameter != self.run.end:
                yield from self._step()
        except Halt:
            yield from self._release()  # Steps that still wait are kept, unexamined.
            raise

    def _begin(self) -> Iterator[Step]:
        """Correct the initial point, and yield it even if that fails."""
        trial = first_point(self.state)
        if trial.parameter == self.run.end:
            trial = finish(trial)
        self.state = trial.state
        if not trial.converged:
            self._push(self.run.record(trial.parameter, trial.correction), 0.0)
            raise trial.failure
        yield from self._accept(trial, wanted_tangent(trial))

    def _step(self) -> Iterator[Step]:
        """Make one trial, and act on it."""
        plan, tolerance = planned(self._controller, self.state), self.state.tolerance
        if plan.max_distance != tolerance.max_distance:
            tolerance = replace(tolerance, max_distance=plan.max_distance)
        state = replace(self.state, plan=plan, tolerance=tolerance)
        trial = attempt(state, state.next_parameter(plan.size))
        verdict = judged(self._controller, trial)
        if verdict.accepted and trial.converged:
            first, trial = trial, scrutinised(trial)
            if has_moved(first, trial):
                verdict = judged(self._controller, trial)
        self.state = replace(state, step_size=verdict.size, memory=verdict.memory)
        if state.waiting and not (verdict.accepted and is_routine(trial)):
            # Go back, and take the steps that wait again, examining each.
            self.state = replace(self._released, examine_until=trial.parameter)
        elif not (verdict.accepted and trial.converged):
            yield from self._reject(trial, may_retry=not verdict.accepted)
        elif is_unstable(trial):
            yield from self._leave_saddle(trial)
        else:
            yield from self._go_on(trial, verdict)

    def _go_on(self, trial: Trial, verdict: Verdict) -> Iterator[Step]:
        """Accept a trial that is a minimum, with the event that it passed."""
        state, event = trial.state, None
        tangent = verdict.tangent if verdict.settles_tangent else wanted_tangent(trial)
        if trial.jumped and trial.step_size <= state.resolution:
            before = state.current.point
            event = Event("jump", trial.parameter, trial.point, point_before=before)
        elif trial.examined_hessian and not trial.jumped:
            event = branch_point_passed(trial)
            if event:
                self.state = replace(self.state, last_branch_point=event.parameter)
        passage = verdict.passage or Passage(not trial.jumped, event)
        yield from self._accept(trial, tangent, passage, verdict.samples)

    def _accept(
        self,
        trial: Trial,
        tangent: Tangent | None,
        passage: Passage = UNEVENTFUL,
        samples: Sequence[Sample] = (),
    ) -> Iterator[Step]:
        """Make a trial the latest step, and yield those that need wait no longer."""
        state, run, lam = self.state, self.run, trial.parameter
        event = passage.event
        size = abs(lam - state.current.parameter) if state.steps else 0.0
        is_minimum = False if state.follows_saddle else trial.correction.is_minimum
        morse_index = 0 if is_minimum else None
        if trial.examined_hessian:
            morse_index = trial.spectrum.morse_index
        if trial.examined_hessian and not state.follows_saddle:
            is_minimum = trial.spectrum.decided or None
        step = run.record(
            lam,
            trial.correction,
            step_size=size,
            tangent=tangent,
            continuous=passage.is_continuous,
            _course=passage.course,
            is_minimum=is_minimum,
            morse_index=morse_index,
            events=(event,) if event else (),
            indicators=state.plan.indicators,
        )
        goes_on = passage.is_continuous and not event
        earlier = (*state.samples, *samples) if goes_on else ()
        # After a corner or a descent, the steps before are no guide to those ahead.
        is_corner = bool(state.steps) and size <= state.resolution
        self.state = learnt(
            state, trial, earlier, is_corner or trial.corrector.is_cautious
        )
        self._push(step, trial.correction.distance)
        if trial.examined_hessian or not state.examines_at(lam):
            yield from self._release()
        run.check(step)
        if trial.examined_hessian and lam == run.end and is_minimum is None:
            raise Halt(Status.UNDECIDED)

    def _push(self, step: Step, error: float) -> None:
        """Make a step the latest, and let it wait; a jump wipes what came before."""
        state, work = self.state, self.run.work
        step = replace(step, **state.charged.since(work))  # type: ignore[arg-type]
        steps, guides, tolerance = state.steps, state.corrected, state.tolerance
        if not steps:
            tolerance = replace(tolerance, origin=step.point)
        elif step.continuous:
            travel = tolerance.travel_to(state.metric, step.point)
            tolerance = replace(tolerance, travel=travel)
        else:
            # The size of the jump is a length of the new branch; the old travel is not.
            travel = state.geometry.part_distances(steps[-1].point, step.point)
            tolerance = replace(tolerance, origin=step.point, travel=travel)
            steps = guides = ()
        if step._accepted_iterations or not guides:
            guides = (*guides, step)[-CORRECTED:]
        self.state = replace(
            state,
            steps=(*steps, step)[-RECENT:],
            corrected=guides,
            waiting=(*state.waiting, step),
            tolerance=tolerance,
            error=error,
            charged=Charged.of(work),
            rejections=0,
            tangents={},
        )

    def _release(self) -> Sequence[Step]:
        """Hand out the waiting steps, which there is then no going back on."""
        steps = self.state.waiting
        self.state = self._released = replace(self.state, waiting=())
        return steps

    def _reject(self, trial: Trial, may_retry: bool) -> Iterator[Step]:
        """Count a rejection, and halt if no shorter step is left to try."""
        state = self.state = replace(self.state, rejections=self.state.rejections + 1)
        size, failure = (state.step_size or 0.0) if may_retry else 0.0, trial.failure
        if size >= state.min_step and state.rejections <= MAX_REJECTIONS:
            return
        if not trial.converged and trial.step_size <= state.resolution:
            yield from self._end_of_branch(failure, "fold")
        raise failure.after_shortening() if size else failure

    def _leave_saddle(self, found: Trial) -> Iterator[Step]:
        """Go up to where the path lost its stability, and descend just beyond.

        The loss was `found` at a saddle further on. If only the end of the path
        matters, the descent starts there, and no event is recorded.
        """
        state, trial, lost_at = self.state, found, None
        halfway = (state.current.parameter + found.parameter) / 2
        way_matters = state.examines_at(halfway)
        if way_matters:
            lost_at = found.parameter
            if found.step_size > state.resolution:
                lost_at, stable, trial = before_saddle(found)
                if stable is not None:  # So near a singular point, a tangent is noise.
                    yield from self._accept(stable, None)
            if trial.converged and not trial.jumped:
                trial = clear_of(self.state, lost_at, trial, found)
        # The trial is now a saddle, or a minimum on another branch, or else the
        # negative eigenvalue was not confirmed and the branch goes on.
        jumped = trial.converged and (trial.escape is not None or trial.jumped)
        # Only past a branch point does the branch go on, as a saddle.
        beyond = 0.0 if lost_at is None else abs(trial.parameter - lost_at)
        goes_on = jumped and not trial.jumped and beyond > state.resolution
        kind = "branch" if goes_on else "fold"
        trial = descend(trial)
        if trial.parameter == self.run.end:
            trial = finish(trial)
        if not trial.converged:
            if lost_at is not None:
                yield from self._end_of_branch(trial.failure, kind)
            raise trial.failure
        event = None
        if jumped and lost_at is not None:
            before = self.state.current.point
            event = Event("jump", lost_at, trial.point, point_before=before)
        tangent = None if trial.parameter == self.run.end else trial.tangent
        yield from self._accept(trial, tangent, Passage(not jumped, event))

    def _end_of_branch(self, failure: Halt, kind: str) -> Iterator[Step]:
        """Record a singular point beyond which the descent failed, and halt.

        Does nothing if there is no sign of one.
        """
        state = self.state
        was_expected = state.forecast <= NEARBY * state.resolution
        if not (was_expected or kind == "branch" or failure.status is Status.UNBOUNDED):
            return
        # The last step is handed out already, so the event goes on its neighbour.
        last, lam = state.current, math.nextafter(state.current.parameter, self.run.end)
        tangent = (state.tangent(), 1.0) if kind == "branch" else None
        event = Event(kind, lam, last.point, _tangent=tangent)
        step = replace(last, parameter=lam, step_size=math.ulp(lam), continuous=True)
        self._push(replace(step, events=(event,)), 0.0)
        yield from self._release()
        name = "fold" if kind == "fold" else "branch point"
        detail = f"the minimiser ends in a {name} at λ = {lam:.10g}"
        raise Halt(failure.status, detail, failure.attempt, NOTHING_BEYOND)

    def conclude(self, step: Step) -> Step:
        """Leave a settled step as it is: it lies between two that were examined."""
        return step

    def settle(self, steps: Sequence[Step], at: float) -> Step:
        """Return an accurate step at a λ within the last of `steps`."""
        state, run = self.state, self.run
        closer = state.tolerance.with_limit(run.start.min_gradient_norm)
        closer = closer.tightened(EXTRA_ACCURACY if closer.is_absolute else SETTLED)
        if not closer.is_absolute:  # A terminal event makes it the last point.
            closer = replace(closer, gradient_norm=GRADIENT_NORM)
        point = between(state.geometry, steps, len(steps) - 1, at)[1]
        corrector = NEWTON if state.follows_saddle else FINISH
        nearest = min(steps[-2:], key=lambda step: abs(step.parameter - at))
        correction = run.family.solve_beside(nearest, at, point, run.work)
        correction = correction or run.correct(corrector, state.at(at), point, closer)
        if correction.failure and not correction.converged:
            raise correction.failure
        return run.record(
            at,
            correction,
            step_size=abs(at - steps[-2].parameter),
            corrector_iterations=correction.iterations,
            is_minimum=False if state.follows_saddle else correction.is_minimum,
            _course=steps[-1]._course,
        )


def attempt(state: PathState, lam: float) -> Trial:
    """Predict the point at λ, and correct it."""
    last, corrector = state.current, None
    if state.run.family.has_knots:  # Its multipliers need predicting too.
        return corrected(state, lam, last.point)
    prediction = state.run.family.guess(lam, state.predictor.predict(state, lam))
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


def scrutinised(trial: Trial) -> Trial:
    """Examine a trial if that is due, and certify it if it is the last."""
    if is_due(trial) and not trial.examined_hessian:
        trial = examine(trial)
    if trial.parameter == trial.state.run.end and not is_unstable(trial):
        return finish(trial)
    return trial


def finish(trial: Trial) -> Trial:
    """Certify the last point, and examine it again if that moved it."""
    was_examined, trial = trial.examined_hessian is not None, certify(trial)
    if was_examined and trial.converged and not trial.examined_hessian:
        return examine(trial)
    return trial


def has_moved(first: Trial, later: Trial) -> bool:
    """Tell whether further corrections have outdated the verdict on a trial."""
    if later.point is first.point:
        return not later.converged
    moved = first.state.metric.distance(first.point, later.point)
    return not (later.converged and moved <= first.error)


def is_due(trial: Trial) -> bool:
    """Tell whether the Hessian at a trial must be examined."""
    state, lam = trial.state, trial.parameter
    if not state.examines_at(lam):
        return False
    if lam == state.run.end or lam != state.next_landing:
        return True
    until = (
        state.current.parameter if state.examine_until is None else state.examine_until
    )
    return (
        state.run.direction * (until - state.current.parameter) > 0
        or abs(lam - state.samples[-1].parameter)
        >= horizon(state.samples, state.span) / 2
        or len(state.waiting) + 1 >= MAX_WAITING
        or trial.jumped
    )


def is_routine(trial: Trial) -> bool:
    """Tell whether a trial casts no doubt on the steps that wait before it."""
    if not (trial.converged and trial.examined_hessian):
        return trial.converged
    softened = (trial.state.curvature or 0.0) > MAX_CHANGE * trial.spectrum.positive
    return not (softened or is_unstable(trial) or trial.jumped)


def is_unstable(trial: Trial) -> bool:
    """Tell whether a trial is no minimum, or the first with a negative eigenvalue."""
    if not (trial.converged and trial.examined_hessian):
        return False
    if trial.escape is not None:
        return True
    before = trial.state.metric.spectrum
    was_stable = before is not None and before.downhill is None
    return was_stable and trial.spectrum.downhill is not None


def wanted_tangent(trial: Trial) -> Tangent | None:
    """Return a trial's tangent, if the next prediction needs it."""
    state = trial.state
    if trial.parameter == state.run.end:
        return None
    if state.predictor.tangents == "always":
        return trial.tangent
    if not state.steps:
        # A family with its own corrector has a better matrix than a tangent's solve.
        return None if state.run.family.judges_itself else trial.tangent
    return trial.tangent if trial.jumped or not trial.well_predicted else None


def learnt(
    state: PathState, trial: Trial, samples: Sequence[Sample], restarts: bool
) -> PathState:
    """Return the state with the metric and the eigenvalues of an accepted trial."""
    guides = () if restarts else state.corrected
    if not trial.examined_hessian:
        # The eigenvalues last measured still serve in a better factor.
        metric = trial.problem.metric
        if metric.spectrum is None and state.metric.spectrum is not None:
            metric = state.metric
        return replace(state, corrected=guides, metric=metric)
    metric = trial.hessian.stand_in()
    return replace(
        state,
        corrected=guides,
        metric=metric,
        samples=(*samples, Sample.of(trial.parameter, trial.spectrum))[-SAMPLES:],
        tolerance=replace(state.tolerance, floor=noise_floor(trial)),
        firmest=max(trial.spectrum.positive, state.firmest if samples else 0.0),
        least_condition=min(state.least_condition, condition(metric) or math.inf),
    )
