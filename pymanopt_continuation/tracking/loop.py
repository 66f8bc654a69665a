"""The predictor-corrector loop, the paper's Algorithm 2."""

import bisect
import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer

from .._status import Halt, Status
from ..correctors.adapter import Correction, Corrector, default_optimizer
from ..correctors.newton import RiemannianNewton
from ..correctors.work import Counted
from ..geometry.arrays import Point
from .control import Controller, FixedSteps
from .dense import between
from .predictors import Predictor
from .records import Event, Step
from .stability import RISK, way_down
from .state import PathState, Trial
from .tracker import Tracker, corrected_step

# The curvature is examined at least this often, in steps and in intervals.
_CHECK_STEPS, _CHECK_SPAN = 32, 0.0999


class Follower(Tracker):
    """Follows a minimiser, or with Newton's method any critical point, in λ."""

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
        self.landings = _landings(state, controller)
        self.on_saddle = False

    def steps(self) -> Iterator[Step]:
        """Yield the start and every later step, each once it is known to be sound.

        A saddle does not show in the gradient, and examining every step would cost
        more than a dense sweep itself. So steps wait for the next examination. If
        that finds a saddle, they are taken again and examined one by one.
        """
        yield from self._start()
        waiting: list[Step] = []
        sound, wary_until = (copy.copy(self.state), self._charged), -math.inf
        try:
            while self.state.current.parameter != self.setting.end:
                wary = self._progress(self.state.current.parameter) < wary_until
                trial = self._advance(wary)
                due = wary or self._is_due(trial, sound[0].current, len(waiting))
                if due and not wary and self._way_down(trial) is not None:
                    self.state, self._charged, waiting = (
                        copy.copy(sound[0]),
                        sound[1],
                        [],
                    )
                    wary_until = self._progress(trial.parameter)
                    continue
                waiting.append(self._accept(trial))
                if not self.setting.is_plain or trial.parameter == self.setting.end:
                    self.check_accuracy(waiting[-1])
                if trial.left_saddle:
                    wary_until = -math.inf
                if due:
                    sound = (copy.copy(self.state), self._charged)
                    released, waiting = waiting, []
                    yield from released
        except Halt:
            yield from waiting
            raise

    def _advance(self, wary: bool) -> Trial:
        """Predict and correct until the controller accepts."""
        state = self.state
        while True:
            lam = self._landing(self.controller.propose(state))
            trial = self._attempt(lam, self.predictor.predict(state, lam), wary)
            accepted, size = self.controller.review(state, trial)
            state.step_size = size
            if accepted and trial.converged:
                return trial
            state.rejections += 1
            if accepted or not self.setting.min_step <= size or state.rejections > 200:
                raise self.failure(
                    trial.correction, lam, shortened=not accepted and size > 0
                )

    def _landing(self, size: float) -> float:
        """Return the next λ: a step of `size`, cut at a stop or the end."""
        self.setting.work.check_time()
        here = self._progress(self.state.current.parameter)
        ahead = self.landings[bisect.bisect_right(self.landings, here)]
        if not size >= min(self.setting.min_step, (self.landings[-1] - here) / 2):
            raise Halt(Status.STEP_TOO_SMALL)
        if here + size * (1 + 1e-9) >= ahead:
            return self._progress(ahead)
        return self._progress(here + size)

    def _progress(self, lam: float) -> float:
        """Map λ to a coordinate that grows along the run, and back."""
        return self.setting.direction * lam + 0.0

    def _attempt(self, lam: float, prediction: Point, wary: bool) -> Trial:
        state, problem = self.state, self.setting.at(lam)

        def trial(correction: Correction, left_saddle: bool = False) -> Trial:
            minimum = False if self.on_saddle else None
            tangents = self.predictor.tangents
            return Trial(state, problem, correction, tangents, left_saddle, minimum)

        # At the finest steps only a descent from the last point tells if it jumped.
        finest = abs(lam - state.current.parameter) <= state.resolution
        correction = self.correct(
            problem, state.current.point if finest else prediction
        )
        if correction.failure is Status.NOT_FINITE and not correction.iterations:
            correction = self.correct(problem, state.current.point)
        result = trial(correction)
        if finest and not self.on_saddle and (not result.converged or result.jumped):
            # A small trust region leads to the next basin, and not one beyond it.
            descent = trial(self.descend(problem, state.current.point, 0.01))
            if descent.converged and (descent.jumped or result.converged):
                result = descent
        if wary and result.converged:
            # One miss among the many looks near a saddle would misplace the jump.
            lower = self._minimum_below(problem, result.correction, RISK**2)
            if lower is not result.correction:
                result = trial(lower, left_saddle=True)
            result.is_minimum = True
        return result

    def _is_due(self, trial: Trial, examined: Step, waiting: int) -> bool:
        if not self.state.examines_curvature or trial.parameter == self.setting.end:
            return True
        far = abs(trial.parameter - examined.parameter) >= _CHECK_SPAN * self.state.span
        return (
            far or waiting + 1 >= _CHECK_STEPS or trial.jumped or self.setting.is_plain
        )

    def _way_down(self, trial: Trial) -> Point:
        on_the_way = self.setting.is_plain and trial.parameter != self.setting.end
        if on_the_way or not self.state.examines_curvature:
            return None
        # A descent from afar ends on a saddle far more rarely than a path does.
        risk = 10 * RISK if self.setting.is_plain else RISK
        lower = way_down(self.state, trial.problem, trial.point, risk)
        trial.is_minimum = lower is None
        return lower

    def _minimum_below(
        self, problem: Counted, correction: Correction, risk: float = RISK
    ) -> Correction:
        """Descend from saddle to saddle; a minimum comes back as it is."""
        for _ in range(50):
            lower = way_down(self.state, problem, correction.point, risk)
            if lower is None:
                return correction
            correction = self.descend(problem, lower, 0.01)
            if correction.failure not in (None, Status.ROUNDING_LEVEL):
                return correction
        return replace(correction, failure=Status.CORRECTOR_FAILED)

    def _start(self) -> Iterator[Step]:
        setting, state = self.setting, self.state
        problem, point = setting.at(setting.start_parameter), setting.start_point
        if setting.is_plain and setting.start_parameter == 0:
            rest = setting.geometry.zero_vector(point)
            state.push(Step(0.0, point, 0.0, 0.0, tangent=rest), True)
            yield state.current
            return
        correction, minimum, tangent = self.correct(problem, point), None, None
        converged = (None, Status.ROUNDING_LEVEL)
        if correction.failure in converged and state.examines_curvature:
            if isinstance(self.correct.optimizer, RiemannianNewton):
                self.on_saddle = way_down(state, problem, correction.point) is not None
                state.examines_curvature = not self.on_saddle
            else:
                correction = self._minimum_below(problem, correction)
            minimum = not self.on_saddle
        if correction.failure not in converged:
            yield corrected_step(problem, correction)
            raise self.failure(correction, problem.parameter, shortened=False)
        if self.predictor.tangents != "never" and problem.parameter != setting.end:
            here = self._progress(problem.parameter)
            reach = self.landings[bisect.bisect_right(self.landings, here)] - here
            size = min(reach, state.span / 4)
            tangent = state.solve_tangent(problem, correction.point, size)
        step = corrected_step(problem, correction, tangent=tangent, is_minimum=minimum)
        state.push(self.charged(step), True)
        yield state.current
        self.check_accuracy(step)

    def _accept(self, trial: Trial) -> Step:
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

    def settle(self, steps: Sequence[Step], at: float) -> Step:
        """Return an accurate step at a λ within the last of `steps`."""
        problem = self.setting.at(at)
        point = between(self.setting.geometry, steps, len(steps) - 1, at)[1]
        optimizer = RiemannianNewton() if self.on_saddle else default_optimizer()
        tolerance = self.state.tolerance
        correct = Corrector(optimizer, 1e-4 * tolerance, self.setting.scale)
        correction = correct(problem, point, 0.01)
        rounded = correction.failure is Status.ROUNDING_LEVEL
        if not (rounded or correction.gradient_norm <= tolerance):
            raise self.failure(correction, at, shortened=False)
        return corrected_step(
            problem,
            correction,
            step_size=abs(at - steps[-2].parameter),
            is_minimum=False if self.on_saddle else None,
        )


def _landings(state: PathState, controller: Controller) -> list[float]:
    """List the values to land on, in the coordinate that grows along the run."""
    setting = state.setting
    values = np.array([*setting.stops, setting.end])
    if isinstance(controller, FixedSteps):
        # A stop that is a point of the grid but for rounding takes its place.
        grid = np.linspace(setting.first, setting.end, controller.count + 1)
        taken = np.sort([*values, setting.start_parameter])
        slack = 1e-7 * setting.span / controller.count
        clear = np.searchsorted(taken, grid - slack) == np.searchsorted(
            taken, grid + slack
        )
        values = np.concatenate([values, grid[clear]])
    return np.unique(setting.direction * values).tolist()
