"""The moves that the predictor-corrector loop is made of."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from pymanopt.optimizers.optimizer import Optimizer

from .._status import Status
from ..correctors.adapter import Correction, Corrector, default_optimizer
from ..correctors.newton import RiemannianNewton
from ..correctors.work import Counted
from ..geometry.arrays import Point
from .control import Controller, FixedSteps
from .dense import between
from .predictors import Predictor
from .records import Event, Step
from .schedule import Schedule
from .stability import RISK, way_down
from .state import PathState, Trial
from .tracker import Tracker, corrected_step

# A first trust region this much smaller leads to the next basin, not one beyond it.
_GENTLY = 0.01
# A user's controller may go on rejecting without ever shortening the step.
_MAX_REJECTIONS = 200


class Stepper(Tracker):
    """Starts a path, and attempts, accepts or rejects its steps."""

    def __init__(
        self,
        state: PathState,
        predictor: Predictor,
        controller: Controller,
        optimizer: Optimizer,
        verbosity: int,
    ) -> None:
        setting = state.setting
        super().__init__(setting)
        self.state, self.predictor, self.controller = state, predictor, controller
        self.correct = Corrector(optimizer, state.tolerance, setting.scale, verbosity)
        self.descend = replace(self.correct, optimizer=default_optimizer())
        fixed = controller.count if isinstance(controller, FixedSteps) else None
        self.schedule = Schedule(setting, fixed)
        # False on the path of a saddle; otherwise unknown until a step is examined.
        self.is_minimum: bool | None = None

    def start(self) -> Iterator[Step]:
        """Correct the initial point, and yield it even if that fails."""
        setting, state = self.setting, self.state
        lam, point = setting.start_parameter, setting.start_point
        if setting.is_plain and lam == 0:
            rest = setting.geometry.zero_vector(point)
            state.push(Step(0.0, point, 0.0, 0.0, tangent=rest), True)
            yield state.current
            return
        problem = setting.at(lam)
        correction, minimum, tangent = self.correct(problem, point), None, None
        if correction.converged and state.examines_curvature:
            if not isinstance(self.correct.optimizer, RiemannianNewton):
                correction = self._minimum_below(problem, correction, RISK)
            elif way_down(state, problem, correction.point, RISK) is not None:
                self.is_minimum = state.examines_curvature = False
            minimum = self.is_minimum is not False
        if not correction.converged:
            yield self.charged(corrected_step(problem, correction))
            raise self.failure(correction, lam, shortened=False)
        if self.predictor.tangents != "never" and lam != setting.end:
            size = min(abs(self.schedule.next_after(lam) - lam), state.span / 4)
            tangent = state.solve_tangent(problem, correction.point, size)
        step = corrected_step(problem, correction, tangent=tangent, is_minimum=minimum)
        state.push(self.charged(step), True)
        yield state.current
        self.check_accuracy(step)

    def attempt(self, lam: float, prediction: Point, wary: bool) -> Trial:
        """Correct a prediction; if `wary`, go on downhill from a saddle."""
        state, problem = self.state, self.setting.at(lam)
        last, tangents = state.current.point, self.predictor.tangents

        def trial(correction: Correction) -> Trial:
            return Trial(state, problem, correction, tangents, self.is_minimum)

        # At the finest steps, only a descent from the last point tells if it jumped.
        finest = abs(lam - state.current.parameter) <= state.resolution
        correction = self.correct(problem, last if finest else prediction)
        if correction.failure is Status.NOT_FINITE and not correction.iterations:
            correction = self.correct(problem, last)
        result = trial(correction)
        if (
            finest
            and self.is_minimum is None
            and (not result.converged or result.jumped)
        ):
            descent = trial(self.descend(problem, last, _GENTLY))
            if descent.converged and (descent.jumped or result.converged):
                result = descent
        if wary and result.converged:
            # One miss among the many looks near a saddle would misplace the jump.
            lower = self._minimum_below(problem, result.correction, RISK**2)
            if lower is not result.correction:
                result = replace(trial(lower), left_saddle=True)
            result.is_minimum = True
        return result

    def is_saddle(self, trial: Trial) -> bool:
        """Examine the curvature at a trial, unless it does not matter there."""
        plain = self.setting.is_plain
        if not self.state.examines_curvature or (
            plain and trial.parameter != self.setting.end
        ):
            return False
        # A descent from afar ends on a saddle far more rarely than a path does.
        risk = 10 * RISK if plain else RISK
        trial.is_minimum = (
            way_down(self.state, trial.problem, trial.point, risk) is None
        )
        return not trial.is_minimum

    def accept(self, trial: Trial) -> Step:
        """Make a trial the latest step."""
        state, lam = self.state, trial.parameter
        located = trial.left_saddle or trial.step_size <= state.resolution
        # No step follows the last, so its tangent is kept only if it is known.
        known = lam != self.setting.end or "tangent" in vars(trial)
        step = corrected_step(
            trial.problem,
            trial.correction,
            step_size=trial.step_size,
            tangent=trial.tangent if known else None,
            continuous=not trial.jumped,
            is_minimum=trial.is_minimum,
            events=(Event("jump", lam, trial.point),)
            if trial.jumped and located
            else (),
            indicators=state.indicators,
        )
        state.push(self.charged(step), trial.corrector_iterations > 0)
        return state.current

    def reject(self, trial: Trial, may_retry: bool) -> None:
        """Count a rejection, and halt if no shorter step is left to try."""
        state = self.state
        state.rejections += 1
        size = (state.step_size or 0.0) if may_retry else 0.0
        if not size >= self.setting.min_step or state.rejections > _MAX_REJECTIONS:
            raise self.failure(trial.correction, trial.parameter, shortened=size > 0)

    def settle(self, steps: Sequence[Step], at: float) -> Step:
        """Return an accurate step at a λ within the last of `steps`."""
        problem, tolerance = self.setting.at(at), self.state.tolerance
        point = between(self.setting.geometry, steps, len(steps) - 1, at)[1]
        optimizer = (
            default_optimizer() if self.is_minimum is None else RiemannianNewton()
        )
        correct = Corrector(optimizer, 1e-4 * tolerance, self.setting.scale)
        correction = correct(problem, point, _GENTLY)
        if not correction.meets(tolerance):
            raise self.failure(correction, at, shortened=False)
        size = abs(at - steps[-2].parameter)
        return corrected_step(
            problem, correction, step_size=size, is_minimum=self.is_minimum
        )

    def _minimum_below(
        self, problem: Counted, correction: Correction, risk: float
    ) -> Correction:
        """Descend from saddle to saddle; a minimum comes back as it is."""
        for _ in range(50):
            lower = way_down(self.state, problem, correction.point, risk)
            if lower is None:
                return correction
            correction = self.descend(problem, lower, _GENTLY)
            if not correction.converged:
                return correction
        return replace(correction, failure=Status.CORRECTOR_FAILED)
