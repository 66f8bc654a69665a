"""The pseudo-arclength loop."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..._status import Halt, Status
from ...correctors.base import Correction
from ...correctors.certificate import certified
from ...correctors.on_branch import OnBranch
from ...correctors.tolerance import Tolerance
from ...geometry.arrays import Point
from ...problem.diagnosis import rounding_floor
from ...problem.frozen import FrozenProblem
from ..dense import between
from ..records import Step
from ..run import MIN_STEP, RESOLUTION, Charged, Run, rounding_slack
from .correction import ACCURATE, examined, newton, stability, tangent
from .curve import Curve, CurvePoint, Rejected
from .stepping import TURN, Advance, attempt
from .trend import Trend, eigenvalue_trend, misses_zero

# The first step as a share of the longest, since nothing is known of the curve yet.
FIRST_STEP = 0.25

# A step grows by at most this factor, so that it cannot leap from one of many like
# features to the next. It shrinks by the same after a rejection.
MAX_FACTOR = 2

# A step below this share of the longest makes no headway.
CREEP = 1e-5

# So many of those in a row end the run. The sharpest turn that can be resolved takes
# fewer.
MAX_CREEPING = 100

# A point that grows by this factor while λ stands still is on its way to infinity.
ENDLESS_GROWTH = 1e6

INFINITE = "End the interval before that, or stop the run with a terminal event"

Beginning = Callable[[], tuple[Curve, CurvePoint]]


class CurveFollower:
    """Follows a curve of critical points from what `begin` returns.

    It goes on from the `earlier` steps of a run that is resumed.
    """

    def __init__(
        self, run: Run, begin: Beginning, max_step: float, earlier: Sequence[Step] = ()
    ) -> None:
        self.run, self._begin, self._max_step = run, begin, max_step
        self._earlier = earlier
        self._landings = np.array(sorted({*run.start.stops, run.first, run.end}))
        self._ending: Status | None = None
        self.tolerance = Tolerance(origin=run.start.point).with_limit(
            run.start.min_gradient_norm
        )
        # The curve, the first step of the whole path, and where the latest set out
        # from.
        self._curve: Curve
        self._origin: Step
        self._previous: CurvePoint

    def is_last(self, step: Step) -> bool:
        """Tell whether the path ends at the step that was just handed out."""
        return self._ending is not None

    def steps(self) -> Iterator[Step]:
        """Yield the start and every later step."""
        with _halting():
            self._curve, here = self._begin()
        run, work = self.run, self.run.work
        self._origin = self._earlier[0] if self._earlier else here.step
        self._ending = self._leaves(here)
        yield replace(here.step, **Charged().since(work))  # type: ignore[arg-type]
        size, creeping = self._first_size(here), 0
        trend, charged = Trend(), Charged.of(work)
        settled = here.step
        while self._ending is None:
            self._previous, longest = here, self._longest(here)
            advance, size, growth = self._advance(here, min(size, longest), trend)
            here = advance.there
            self._ending = (
                Status.CLOSED_LOOP if advance.is_closed else self._leaves(here)
            )
            step = self._certified(here) if self._ending else here.step
            step, charged = replace(step, **charged.since(work)), Charged.of(work)  # type: ignore[arg-type]
            yield step
            run.check(step)
            creeping = creeping + 1 if size < CREEP * longest else 0
            if creeping > MAX_CREEPING:
                raise Halt(Status.STEP_TOO_SMALL, "the steps make no headway")
            trend = eigenvalue_trend(self._previous, here, trend)
            size /= max(advance.turn / TURN, trend.excess, 1 / growth)
            if abs(here.step.parameter - settled.parameter) > RESOLUTION * run.span:
                settled = here.step
            self._check_bounded(settled, here.step)
        raise Halt(self._ending)

    def _first_size(self, here: CurvePoint) -> float:
        return FIRST_STEP * self._max_step

    def _check_bounded(self, settled: Step, step: Step) -> None:
        """Halt if the point has grown without end since λ `settled`."""
        curve = self._curve
        before = max(curve.ruler.size(settled.point), curve.unit)
        if curve.ruler.size(step.point) > ENDLESS_GROWTH * before:
            detail = f"the branch goes to infinity at λ = {step.parameter:.10g}"
            raise Halt(Status.UNBOUNDED, detail, remedy=INFINITE)

    def _longest(self, here: CurvePoint) -> float:
        """Far from its start, a path may take longer steps in x, but never in λ."""
        curve, (vector, rate), point = self._curve, here.tangent, here.step.point
        travel = curve.ruler.distance(self._origin.point, point)
        length = max(curve.unit, min(curve.ruler.size(point), curve.unit + travel))
        speed = curve.ruler.norm(point, vector) / length
        return self._max_step / math.hypot(speed, 2 * rate / self.run.span)

    def _advance(
        self, here: CurvePoint, size: float, trend: Trend
    ) -> tuple[Advance, float, float]:
        """Take a step, halved as need be; add its size and how much that may grow."""
        run, growth = self.run, MAX_FACTOR
        shortest = run.start.min_step_size
        if shortest is None:
            shortest = MIN_STEP * RESOLUTION * run.span
        while True:
            run.work.check_time()
            try:
                advance = attempt(self._curve, self._landings, self._origin, here, size)
                if self._has_hopped(here, advance, trend):
                    raise Rejected
                return advance, size, growth
            except Rejected as rejected:
                size, growth, halt = size / MAX_FACTOR, 1, rejected.halt
            if size * run.span < max(shortest, rounding_slack(run.first, run.end)):
                raise halt.after_shortening()

    def _has_hopped(self, here: CurvePoint, advance: Advance, trend: Trend) -> bool:
        """Tell whether a step may have ended on another branch."""
        return misses_zero(here, advance.there, trend)

    def _leaves(self, at: CurvePoint) -> Status | None:
        """Say why the path ends here, if it is on its way out of the interval."""
        run, lam = self.run, at.step.parameter
        forward = run.direction * at.tangent.rate
        if lam == run.end and forward > 0:
            return Status.CONVERGED
        return Status.LEFT_INTERVAL if lam == run.first and forward < 0 else None

    def _certified(self, last: CurvePoint) -> Step:
        """Hold the last point to the certificate, unless the user set a limit."""
        run, step, spectrum = self.run, last.step, last.spectrum
        if self.tolerance.is_absolute or (
            self._ending is Status.CLOSED_LOOP and step.events
        ):
            return step
        problem = self._curve.at(step.parameter, last.metric)
        floor = rounding_floor(problem, step.point) if spectrum.nullity else 0.0
        softest = min(np.abs(spectrum.values[~spectrum.is_null]), default=None)

        def correct(
            problem: FrozenProblem, point: Point, tolerance: Tolerance
        ) -> Correction:
            tolerance = replace(tolerance, floor=floor)
            return run.correct(OnBranch(), problem, point, tolerance, softest)

        # With no limit this takes no step, and only estimates the one that is left.
        first = correct(problem, step.point, Tolerance(relative=math.inf))
        final = certified(problem, first, correct)
        if final.failure and not final.converged:
            raise final.failure
        norms = step.gradient_norms + final.gradient_norms[1:]
        return replace(
            step,
            point=final.point,
            cost=final.cost,
            gradient_norm=norms[-1],
            gradient_norms=norms,
        )

    def settle(self, steps: Sequence[Step], at: float) -> Step:
        """Return an accurate step at an arclength within the last of `steps`."""
        guess = between(self.run.geometry, steps, len(steps) - 1, at)
        near = self._previous
        with _halting():
            problem, correction = newton(
                self._curve, *guess, near.metric, near, ACCURATE
            )
        return self.run.record(
            problem.parameter,
            correction,
            corrector_iterations=correction.iterations,
            step_size=at - near.position,
            arclength=at,
        )

    def conclude(self, step: Step) -> Step:
        """Give a settled step that ends the run its eigenvalues and its tangent."""
        curve, near = self._curve, self._previous
        problem = curve.at(step.parameter, near.metric)
        with _halting():
            hessian = examined(curve, problem, step.point)
            direction = tangent(
                curve, problem, hessian, curve.carried(near, step.point)
            )
        return replace(
            step,
            **stability(hessian),
            tangent=direction.vector,
            parameter_rate=direction.rate,
        )


@contextmanager
def _halting() -> Iterator[None]:
    """End the run where a step is rejected that cannot be made shorter."""
    try:
        yield
    except Rejected as rejected:
        raise rejected.halt from None
