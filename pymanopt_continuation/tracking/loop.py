"""The predictor-corrector loop, the paper's Algorithm 2."""

import copy
from collections.abc import Iterator

from .._status import Halt
from .records import Step
from .state import Trial
from .stepper import Stepper

# The curvature is examined at least this often, in steps and in intervals.
_CHECK_STEPS, _CHECK_SPAN = 32, 0.0999


class Follower(Stepper):
    """Follows a minimiser, or with Newton's method any critical point, in λ."""

    def advance(self, wary: bool) -> Trial:
        """Predict and correct until the controller accepts a step."""
        state, controller = self.state, self.controller
        while True:
            lam = self.schedule.step(state.current.parameter, controller.propose(state))
            prediction = self.predictor.predict(state, lam)
            trial = self.attempt(lam, prediction, wary)
            accepted, state.step_size = controller.review(state, trial)
            if accepted and trial.converged:
                return trial
            self.reject(trial, may_retry=not accepted)

    def steps(self) -> Iterator[Step]:
        """Yield the start and every later step, each once it is known to be sound.

        A saddle does not show in the gradient, and examining every step would cost
        more than a dense sweep itself. So steps wait for the next examination. If
        that finds a saddle, they are taken again, warily: each one is examined.
        """
        yield from self.start()
        end, direction = self.setting.end, self.setting.direction
        sound, saddle = (copy.copy(self.state), self._charged), None
        waiting: list[Step] = []
        try:
            while (here := self.state.current.parameter) != end:
                wary = saddle is not None and direction * (saddle - here) > 0
                trial = self.advance(wary)
                due = wary or self._is_due(trial, sound[0].current, len(waiting))
                if due and not wary and self.is_saddle(trial):
                    self.state, self._charged = copy.copy(sound[0]), sound[1]
                    saddle, waiting = trial.parameter, []
                    continue
                waiting.append(self.accept(trial))
                if trial.parameter == end or not self.setting.is_plain:
                    self.check_accuracy(waiting[-1])
                if trial.left_saddle:
                    saddle = None
                if due:
                    sound = (copy.copy(self.state), self._charged)
                    released, waiting = waiting, []
                    yield from released
        except Halt:
            yield from waiting
            raise

    def _is_due(self, trial: Trial, examined: Step, waiting: int) -> bool:
        setting = self.setting
        return (
            not self.state.examines_curvature
            or setting.is_plain
            or trial.parameter == setting.end
            or abs(trial.parameter - examined.parameter) >= _CHECK_SPAN * setting.span
            or waiting + 1 >= _CHECK_STEPS
            or trial.jumped
        )
