"""One run from outside: events, the callback, limits, storage and the result."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from .._errors import ConvergenceWarning, printable, warn
from .._pymanopt import Options
from .._status import SUCCESSES, Halt, Status
from ..correctors.iterative import add_to_log
from ..correctors.tolerance import Tolerance
from ..geometry.arrays import copied
from .dense import NEIGHBOURS
from .events import EventFunction, with_events
from .landmarks import Landmarks
from .path import Path
from .progress import Progress
from .records import Step, is_smooth
from .result import ContinuationResult
from .run import Charged, Run


class Loop(Protocol):
    """An algorithm, set up for one run."""

    run: Run

    @property
    def tolerance(self) -> Tolerance:
        """What a point of the path is refined to."""

    def steps(self) -> Iterator[Step]:
        """Yield the start and every later step; raise `Halt` for any other end."""

    def settle(self, steps: Sequence[Step], at: float) -> Step:
        """Return an accurate step at a position within the last of some steps."""

    def conclude(self, step: Step) -> Step:
        """Complete a settled step, which a terminal event makes the last."""

    def is_last(self, step: Step) -> bool:
        """Tell whether the path ends at a step that was just handed out."""


@dataclass
class Driver:
    """Takes steps from a loop until that, a limit or the user ends the run."""

    loop: Loop
    options: Options
    log: dict
    events: Sequence[EventFunction]
    callback: Callable[[Step], Any] | None
    earlier: ContinuationResult | None
    keep_every: int
    warn: bool
    # The steps stored, the number taken, the work put on them, and why the run ended.
    path: list[Step] = field(default_factory=list)
    taken: int = -1
    charged: Charged = field(default_factory=Charged)
    halt: Halt = field(default_factory=lambda: Halt(Status.CONVERGED))

    def steps(self) -> Iterator[Step]:
        """Yield each step. A failure ends the iteration, with a warning."""
        run, message = self.loop.run, ""
        progress = Progress(self.options.verbosity, run.first, run.end)
        progress.open()
        try:
            for step in self._until_stopped():
                self._store(step)
                progress.show(self.taken, step)
                stop = self._asked_to_stop(step)
                paused = time.monotonic()
                yield step
                run.work.started += time.monotonic() - paused
                if stop and self.halt.status is Status.CONVERGED:
                    self.halt = Halt(Status.STOPPED_BY_CALLBACK)
                    break
            with np.errstate(all="ignore"):
                final = self._last_resort()
            if final is not None:
                self._store(final)
                yield final
            message = self._message()
        finally:
            progress.close(message)
        if self.warn and self.halt.remedy:
            warn(message, ConvergenceWarning)

    def _asked_to_stop(self, step: Step) -> bool:
        try:
            verdict = self.callback and self.callback(step)
        except StopIteration:
            verdict = True
        return (verdict is True or verdict is np.True_) and not self.loop.is_last(step)

    def _until_stopped(self) -> Iterator[Step]:
        """Yield the loop's steps with their events, and note why they end."""
        source, counts = self.loop.steps(), Counter[int]()
        recent: deque[Step] = deque(maxlen=NEIGHBOURS + 2)
        landmarks = Landmarks(self.loop.run.span)
        try:
            while True:
                spent = self.taken >= self.options.max_iterations
                if spent and not self.loop.is_last(recent[-1]):
                    raise Halt(Status.MAX_ITERATIONS)
                # Not around the yield, where it would leak into the caller's code.
                with np.errstate(all="ignore"):
                    if (step := next(source, None)) is None:
                        return
                    recent.append(step)
                    step, terminal = with_events(
                        self.events,
                        self.loop.run,
                        counts,
                        tuple(recent),
                        self.loop.settle,
                    )
                    if terminal:
                        step = self.loop.conclude(step)
                yield landmarks.marked(step)
                if terminal:
                    raise Halt(
                        Status.STOPPED_BY_EVENT, f"events[{step.events[-1].index}]"
                    )
        except Halt as halt:
            # A copy, since the traceback would keep every frame's points alive.
            self.halt = Halt(halt.status, halt.detail, halt.attempt, halt.remedy)

    def _last_resort(self) -> Step | None:
        """Return a point to end on, if an early end left none or a worse one."""
        run, family = self.loop.run, self.loop.run.family
        if self.halt.status in SUCCESSES:
            return None
        # With no path, the budget ran out while correcting the start.
        last = self.path[-1].point if self.path else run.start.point
        lam, point = run.end, family.salvage(last, self.halt.attempt)
        if point is None and self.path:
            return None
        if point is None:
            lam, point = run.start.parameter, last
        step = Step(lam, point, *family.values(lam, point), continuous=not self.path)
        return replace(step, **self.charged.since(run.work))  # type: ignore[arg-type]

    def _store(self, step: Step) -> None:
        """Store a step; the one before it goes if thinning can spare it."""
        kept = self.path
        if self.taken % self.keep_every and kept:
            last = kept[-1]
            needed = last.events or not (is_smooth(last) and is_smooth(step))
            turns = step.arclength is not None and step.events
            if not (needed or turns or last.parameter in self.loop.run.start.stops):
                kept.pop()
        kept.append(step)
        self.taken += 1
        self.charged = Charged(
            self.charged.corrector_iterations + step.corrector_iterations,
            self.charged.hessian_products + step.hessian_products,
        )
        add_to_log(
            self.log,
            iteration=self.taken,
            point=step.point,
            cost=step.cost,
            gradient_norm=step.gradient_norm,
            parameter=step.parameter,
            step_size=step.step_size,
            corrector_iterations=step.corrector_iterations,
        )

    def _message(self) -> str:
        halt = self.halt
        text = (
            f"Terminated at λ = {self.path[-1].parameter:.10g} after {self.taken} "
            f"steps: {halt.status.value}{f' ({halt.detail})' if halt.detail else ''}."
        )
        return printable(f"{text} {halt.remedy}." if halt.remedy else text)

    def result(self) -> ContinuationResult:
        """Run to the end."""
        deque(self.steps(), maxlen=0)
        run, earlier = self.loop.run, self.earlier
        work, steps, last = run.work, self.path, self.path[-1]
        totals = {
            "iterations": self.taken,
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
            findings = run.family.findings(last)
        return ContinuationResult(
            point=copied(last.point),
            cost=last.cost,
            gradient_norm=last.gradient_norm,
            step_size=last.step_size,
            stopping_criterion=self._message(),
            log=self.log,
            success=self.halt.status in SUCCESSES,
            status=self.halt.status,
            parameter=last.parameter,
            events=tuple(event for step in steps for event in step.events),
            path=Path(steps, run.geometry, run.family, self.loop.tolerance),
            last_attempt=self.halt.attempt,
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
        _course=end._course,
        events=end.events,
        indicators=end.indicators,
    )
