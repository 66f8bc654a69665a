"""One run from outside: events, the callback, limits, storage and the result."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import ConvergenceWarning, printable, warn
from .._pymanopt import Options
from .._status import SUCCESSES, Halt, Status
from ..correctors.iterative import add_to_log
from ..geometry.arrays import copied
from .dense import NEIGHBOURS
from .events import EventFunction, with_events
from .path import Path
from .progress import Progress
from .records import Step
from .result import ContinuationResult
from .state import State


@dataclass(frozen=True)
class Driver:
    """Takes steps from a loop until that, a limit or the user ends the run.

    `settle` returns an accurate step at a position within the last of some steps.
    """

    state: State
    source: Iterator[Step]
    settle: Callable[[Sequence[Step], float], Step]
    options: Options
    log: dict
    events: Sequence[EventFunction]
    callback: Callable[[Step], Any] | None
    earlier: ContinuationResult | None
    keep_every: int
    warn: bool

    def steps(self) -> Iterator[Step]:
        """Yield each step. A failure ends the iteration, with a warning."""
        state, message = self.state, ""
        progress = Progress(self.options.verbosity, state.first, state.end)
        progress.open()
        try:
            for step in self._until_stopped():
                self._store(step)
                progress.show(state.taken, step)
                stop = self._asked_to_stop(step)
                paused = time.monotonic()
                yield step
                state.work.started += time.monotonic() - paused
                if stop and state.halt.status is Status.CONVERGED:
                    state.halt = Halt(Status.STOPPED_BY_CALLBACK)
                    break
            with np.errstate(all="ignore"):
                final = self._last_resort()
            if final is not None:
                self._store(final)
                yield final
            message = self._message()
        finally:
            progress.close(message)
        if self.warn and state.halt.remedy:
            warn(message, ConvergenceWarning)

    def _asked_to_stop(self, step: Step) -> bool:
        try:
            verdict = self.callback and self.callback(step)
        except StopIteration:
            verdict = True
        return (verdict is True or verdict is np.True_) and not self.state.is_last(step)

    def _until_stopped(self) -> Iterator[Step]:
        """Yield the loop's steps with their events, and note why they end."""
        state = self.state
        recent: deque[Step] = deque(maxlen=NEIGHBOURS + 2)
        try:
            while True:
                spent = state.taken >= self.options.max_iterations
                if spent and not state.is_last(recent[-1]):
                    raise Halt(Status.MAX_ITERATIONS)
                # Not around the yield, where it would leak into the caller's code.
                with np.errstate(all="ignore"):
                    if (step := next(self.source, None)) is None:
                        return
                    recent.append(step)
                    step, terminal = with_events(
                        self.events, state, tuple(recent), self.settle
                    )
                yield step
                if terminal:
                    raise Halt(
                        Status.STOPPED_BY_EVENT, f"events[{step.events[-1].index}]"
                    )
        except Halt as halt:
            # A copy, since the traceback would keep every frame's points alive.
            state.halt = Halt(halt.status, halt.detail, halt.attempt, halt.remedy)

    def _last_resort(self) -> Step | None:
        """Return a point to end on, if an early end left none or a worse one."""
        state, family = self.state, self.state.family
        if state.halt.status in SUCCESSES:
            return None
        # With no path, the budget ran out while correcting the start.
        last = state.path[-1].point if state.path else state.start.point
        lam, point = state.end, family.salvage(last, state.halt.attempt)
        if point is None and state.path:
            return None
        if point is None:
            lam, point = state.start.parameter, last
        step = Step(lam, point, *family.values(lam, point), continuous=not state.path)
        return state.charged(step)

    def _store(self, step: Step) -> None:
        """Store a step; the one before it goes if thinning can spare it."""
        state, kept = self.state, self.state.path
        if state.taken % self.keep_every and kept:
            last = kept[-1]
            needed = last.events or not (last.continuous and step.continuous)
            turns = step.arclength is not None and step.events
            if not (needed or turns or last.parameter in state.start.stops):
                kept.pop()
        kept.append(step)
        state.taken += 1
        add_to_log(
            self.log,
            iteration=state.taken,
            point=step.point,
            cost=step.cost,
            gradient_norm=step.gradient_norm,
            parameter=step.parameter,
            step_size=step.step_size,
            corrector_iterations=step.corrector_iterations,
        )

    def _message(self) -> str:
        state, halt = self.state, self.state.halt
        text = (
            f"Terminated at λ = {state.path[-1].parameter:.10g} after {state.taken} "
            f"steps: {halt.status.value}{f' ({halt.detail})' if halt.detail else ''}."
        )
        return printable(f"{text} {halt.remedy}." if halt.remedy else text)

    def result(self) -> ContinuationResult:
        """Run to the end."""
        deque(self.steps(), maxlen=0)
        state, earlier = self.state, self.earlier
        work, steps, last = state.work, state.path, state.path[-1]
        totals = {
            "iterations": state.taken,
            "corrector_iterations": work.corrector_iterations,
            "hessian_products": work.hessian_products,
            "cost_evaluations": work.cost_evaluations,
            "time": work.time,
        }
        if earlier is not None:
            totals = {name: n + getattr(earlier, name) for name, n in totals.items()}
            steps = [
                *earlier.path[:-1],
                _joined(earlier.path[-1], steps[0]),
                *steps[1:],
            ]
        with np.errstate(all="ignore"):
            findings = state.family.findings(last.parameter, last.point)
        return ContinuationResult(
            point=copied(last.point),
            cost=last.cost,
            gradient_norm=last.gradient_norm,
            step_size=last.step_size,
            stopping_criterion=self._message(),
            log=self.log,
            success=state.halt.status in SUCCESSES,
            status=state.halt.status,
            parameter=last.parameter,
            events=tuple(event for step in steps for event in step.events),
            path=Path(steps, state.geometry, state.family, state.tolerance),
            last_attempt=state.halt.attempt,
            **findings,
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
