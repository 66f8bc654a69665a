"""One run from outside: events, the callback, limits, storage and the result."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._errors import ConvergenceWarning, warn
from .._pymanopt import Options
from .._status import BUDGETS, REMEDIES, SUCCESSES, Halt, Status
from ..correctors.iterative import add_to_log
from ..geometry.arrays import copied
from ..problem.homotopy import Homotopy
from .events import EventFunction, with_events
from .path import Path
from .progress import Progress
from .records import Step
from .result import ContinuationResult
from .tracker import Tracker


@dataclass
class Driver:
    """Takes steps from a tracker until it, a limit or the user ends the run."""

    tracker: Tracker
    options: Options
    log: dict
    events: Sequence[EventFunction]
    callback: Callable[[Step], Any] | None
    earlier: ContinuationResult | None
    keep_every: int
    warn: bool
    started: float
    _kept: list[Step] = field(default_factory=list)
    _taken: int = -1
    _halt: Halt = field(default_factory=lambda: Halt(Status.CONVERGED))

    def steps(self) -> Iterator[Step]:
        """Yield each step. A failure ends the iteration, with a warning."""
        setting = self.tracker.setting
        progress = Progress(self.options.verbosity, setting.first, setting.end)
        progress.open()
        message = ""
        try:
            try:
                for step in self._until_stopped():
                    self._record(step)
                    progress.show(self._taken, step)
                    verdict = self.callback and self.callback(step)
                    yield step
                    stop = verdict is True or verdict is np.True_
                    if stop and not self.tracker.is_last(step):
                        raise Halt(Status.STOPPED_BY_CALLBACK)
            except Halt as halt:
                self._halt = Halt(halt.status, halt.detail, halt.attempt)
            if not self._kept:  # The budget ran out while correcting the start.
                problem, point = (
                    setting.problem.at(setting.start_parameter),
                    setting.start_point,
                )
                values = problem.cost(point), problem.gradient_norm(point)
                self._record(Step(setting.start_parameter, point, *values))
            message = self._message()
        finally:
            progress.close(message)
        if self.warn and self._halt.status in REMEDIES:
            warn(message, ConvergenceWarning)

    def _until_stopped(self) -> Iterator[Step]:
        source = self.tracker.steps()
        recent: deque[Step] = deque(maxlen=5)
        while True:
            # Not around the yield, where it would leak into the caller's code.
            with np.errstate(all="ignore"):
                spent = self._taken >= self.options.max_iterations
                if spent and not self.tracker.is_last(recent[-1]):
                    raise Halt(Status.MAX_ITERATIONS)
                if (step := next(source, None)) is None:
                    return
                recent.append(step)
                step, terminal = with_events(self.events, self.tracker, tuple(recent))
            yield step
            if terminal:
                raise Halt(Status.STOPPED_BY_EVENT, f"events[{step.events[-1].index}]")

    def _record(self, step: Step) -> None:
        """Store a step; the one before it goes if thinning can spare it."""
        kept = self._kept
        if self._taken % self.keep_every and kept:
            last = kept[-1]
            needed = last.events or not (last.continuous and step.continuous)
            turns = step.arclength is not None and step.events
            if not (needed or turns or last.parameter in self.tracker.setting.stops):
                kept.pop()
        kept.append(step)
        self._taken += 1
        add_to_log(
            self.log,
            iteration=self._taken,
            point=step.point,
            cost=step.cost,
            gradient_norm=step.gradient_norm,
            parameter=step.parameter,
            step_size=step.step_size,
            corrector_iterations=step.corrector_iterations,
        )

    def _message(self) -> str:
        status, detail = self._halt.status, self._halt.detail
        text = (
            f"Terminated at λ = {self._kept[-1].parameter:.10g} after {self._taken} "
            f"steps: {status.value}{f' ({detail})' if detail else ''}."
        )
        return f"{text} {REMEDIES[status]}." if status in REMEDIES else text

    def result(self) -> ContinuationResult:
        """Run to the end."""
        deque(self.steps(), maxlen=0)
        setting, steps, earlier = self.tracker.setting, self._kept, self.earlier
        work, last = setting.work, steps[-1]
        totals = {
            "iterations": self._taken,
            "corrector_iterations": work.corrector_iterations,
            "hessian_products": work.hessian_products,
            "cost_evaluations": work.cost_evaluations,
            "time": time.time() - self.started,
        }
        if earlier is not None:
            totals = {name: n + getattr(earlier, name) for name, n in totals.items()}
            steps = [
                *earlier.path[:-1],
                _joined(earlier.path[-1], steps[0]),
                *steps[1:],
            ]
        point, cost, norm = last.point, last.cost, last.gradient_norm
        if isinstance(setting.problem, Homotopy) and last.parameter != setting.end:
            target = setting.problem.target
            # Like any optimizer, hand over the progress that a budget cut short.
            if self._halt.status in BUDGETS and self._halt.attempt is not None:
                point = min(point, self._halt.attempt, key=target.cost)
            cost, norm = target.cost(point), target.gradient_norm(point)
        return ContinuationResult(
            point=copied(point),
            cost=cost,
            gradient_norm=norm,
            step_size=last.step_size,
            stopping_criterion=self._message(),
            log=self.log,
            success=self._halt.status in SUCCESSES,
            status=self._halt.status,
            parameter=last.parameter,
            events=tuple(event for step in steps for event in step.events),
            path=Path(steps, setting.geometry, setting.problem, setting.tolerance),
            last_attempt=self._halt.attempt,
            **totals,  # type: ignore[arg-type]
        )


def _joined(end: Step, start: Step) -> Step:
    """Merge the last step of one run with the start of the run that resumes it."""
    return replace(
        start,
        step_size=end.step_size,
        corrector_iterations=end.corrector_iterations + start.corrector_iterations,
        hessian_products=end.hessian_products + start.hessian_products,
        _accepted_iterations=end._accepted_iterations + start._accepted_iterations,
        gradient_norms=end.gradient_norms + start.gradient_norms[1:],
        continuous=end.continuous,
        events=end.events,
        indicators=end.indicators,
    )
