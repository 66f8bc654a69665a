"""The pseudo-arclength loop."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._status import Halt, Status
from ...correctors.adapter import Corrector, default_optimizer
from ...correctors.newton import RiemannianNewton
from ..dense import between, parameter_spline
from ..records import Event, Step
from ..setting import Setting
from ..tracker import Tracker, corrected_step
from .curve import Curve, Heading, Lost, Station
from .forks import other_branch
from .singularities import Hopped, singular_points

# The turn of the tangent over a step, in radians: the one aimed at, and the limit.
_TURN, _MAX_TURN = 0.15, 0.3


class Walker(Tracker):
    """Follows a curve of critical points by its arclength.

    It starts afresh, after the `earlier` steps of a run that it resumes, or on the
    other branch through the event `fork`, on the given `side`.
    """

    def __init__(
        self,
        setting: Setting,
        max_step: float,
        earlier: Sequence[Step] = (),
        fork: Event | None = None,
        side: int = 1,
    ) -> None:
        super().__init__(setting)
        self.max_step, self.earlier, self.fork = max_step, earlier, fork
        origin = earlier[0].point if earlier else setting.start_point
        self.curve = Curve(setting, setting.geometry.length_scale(origin))
        self.landings = np.array(sorted({*setting.stops, setting.first, setting.end}))
        self.ending: Status | None = None
        self._before: Station | None = None
        self.origin: Step  # The first step of the whole path, once it is known.
        if fork is not None:
            self._fork_heading = other_branch(self.curve, fork).scaled(side)

    def is_last(self, step: Step) -> bool:
        """Tell whether the path ends at the step that was just yielded."""
        return self.ending is not None

    def steps(self) -> Iterator[Step]:
        """Yield the start and every later step."""
        try:
            here = self._start()
        except Lost as lost:
            problem = self.setting.at(lost.parameter)
            yield corrected_step(problem, lost.correction)
            raise self.failure(lost.correction, lost.parameter, False) from None
        self.origin = self.earlier[0] if self.earlier else here.step
        size, leaving = self.max_step / 4, self.fork is not None
        self.ending = self._exit(here)
        yield self.charged(here.step)
        while self.ending is None:
            self._before = here
            here, size = self._advance(here, size, leaving)
            self.ending, leaving = self.ending or self._exit(here), False
            yield self.charged(here.step)
            self.check_accuracy(here.step)
        raise Halt(self.ending)

    def _advance(
        self, here: Station, size: float, leaving: bool
    ) -> tuple[Station, float]:
        """Take one step, as short as it needs to be; return it and the next size."""
        setting, curve = self.setting, self.curve
        vector, rate = here.heading
        # Far from its start, a path may take longer steps in x, but never in λ.
        room = max(1, setting.geometry.length_scale(here.step.point) / curve.length)
        speed = math.hypot(
            setting.geometry.norm(here.step.point, vector) / curve.length / room,
            2 * rate / setting.span,
        )
        size, growth = min(size, self.max_step / speed), 2.0
        while True:
            setting.work.check_time()
            try:
                there, turn = self._attempt(here, size, leaving)
                return there, size * min(
                    growth, _TURN / (turn + 1e-9) if not leaving else 2
                )
            except Lost as lost:
                halt = self.failure(lost.correction, lost.parameter, True)
            except Hopped:
                halt = Halt(Status.STEP_TOO_SMALL, "the path is not smooth here")
            size, growth = size / 2, 1.0
            if size * setting.span < setting.min_step:
                raise halt

    def _attempt(
        self, here: Station, size: float, leaving: bool
    ) -> tuple[Station, float]:
        curve, start = self.curve, here.step
        lam = start.parameter + size * here.heading.rate
        low, high = self.landings[[0, -1]]
        beyond = not low <= lam <= high and start.parameter not in (low, high)
        if beyond:  # The cost may not be defined out there.
            edge = float(np.clip(lam, low, high))
            size *= (edge - start.parameter) / (lam - start.parameter)
            lam = edge
        point = curve.geometry.shoot(start.point, size * here.heading.vector)
        try:
            there = curve.station(
                here, (lam, point), here.position + size, fixed=beyond
            )
        except Lost:
            if not beyond:
                raise
            there = curve.station(here, (lam, point), here.position + size)
        end = there.step
        cosine = curve.inner(end.point, there.heading, curve.carried(here, end.point))
        turn = math.acos(min(1.0, cosine))
        length = curve.distance(start, end.point, end.parameter)
        if leaving:
            if length > 20 * size:
                raise Hopped
        elif turn > _MAX_TURN or curve.distance(end, point, lam) > _MAX_TURN * size:
            raise Hopped
        # The arc is longer than its chord by this much, to second order.
        length *= 1 + (0 if leaving else turn**2 / 24)
        there = replace(there, step=replace(end, arclength=here.position + length))
        if not leaving and _hides_folds(here, there):
            raise Hopped

        closed = None if leaving else self._closed(here, there)
        there = closed or self._landed(here, there)
        at_fork = leaving or (closed and self.origin.events)
        events = () if at_fork else tuple(singular_points(curve, here, there))
        if closed:
            self.ending = Status.CLOSED_LOOP
        step = replace(
            there.step, events=events, step_size=there.position - here.position
        )
        return replace(there, step=step), turn

    def _landed(self, here: Station, there: Station) -> Station:
        """Cut a step at the first stop or end of the interval that it crosses."""
        spline = parameter_spline([here.step, there.step])
        width = there.position - here.position
        reached = spline(
            [
                here.position,
                there.position,
                *spline.derivative().roots(extrapolate=False),
            ]
        )
        slack = 1e-12 * self.setting.span
        crossed = (self.landings > np.nanmin(reached) - slack) & (
            self.landings < np.nanmax(reached) + slack
        )
        crossings = []
        for lam in self.landings[crossed].tolist():
            roots = [*spline.solve(lam, extrapolate=False)]
            roots += [there.position] * (abs(there.step.parameter - lam) <= slack)
            gap = 1e-6 * width if lam == here.step.parameter else 0
            crossings += [(float(at), lam) for at in roots if at > here.position + gap]
        if not crossings:
            return there
        at, lam = min(crossings)
        if lam == there.step.parameter and at > there.position - 1e-6 * width:
            return there
        point = self.curve.inside(here, there, at)[1]
        return self.curve.station(here, (lam, point), at, fixed=True)

    def _closed(self, here: Station, there: Station) -> Station | None:
        """Return the path's first point as a station, if this step runs through it."""
        curve, origin = self.curve, self.origin
        width = there.position - here.position
        ahead = curve.inner(
            here.step.point,
            here.heading,
            curve.chord(here.step, origin.point, origin.parameter),
        )
        near = curve.distance(here.step, origin.point, origin.parameter) < 1.2 * width
        if not (near and here.position > 0 and 1e-9 < ahead < 1.01 * width):
            return None
        lam, point = curve.inside(here, there, here.position + ahead)
        heading = curve.carried(there, origin.point)
        offset = curve.chord(origin, point, lam)
        along = curve.inner(origin.point, heading, offset)
        aside = curve.norm(origin.point, offset.plus(-along, heading))
        first = Heading(origin.tangent, origin.parameter_rate or 0.0)
        if aside > 2e-3 * width or curve.inner(origin.point, heading, first) < (
            0 if origin.events else 0.9
        ):
            return None
        at = here.position + ahead - along
        # At a fork, neither Newton's method nor a tangent is defined.
        if origin.events:
            step = replace(
                origin,
                arclength=at,
                tangent=heading.vector,
                parameter_rate=heading.rate,
            )
            return replace(there, step=step)
        closed = curve.station(here, (origin.parameter, origin.point), at, fixed=True)
        landed = self._landed(here, closed)
        return closed if landed.position > at - 1e-3 * width else None

    def _exit(self, station: Station) -> Status | None:
        """Say why the path ends here, if it is on its way out of the interval."""
        lam = station.step.parameter
        forward = self.setting.direction * station.heading.rate
        if lam == self.setting.end and forward > 0:
            return Status.CONVERGED
        return (
            Status.LEFT_INTERVAL if lam == self.setting.first and forward < 0 else None
        )

    def _start(self) -> Station:
        setting, curve = self.setting, self.curve
        problem, point = setting.at(setting.start_parameter), setting.start_point
        aim = 1e-3 * setting.tolerance
        if self.fork is not None:  # It is located, and Newton's method is singular.
            aim = math.inf
        correction = Corrector(RiemannianNewton(), aim, setting.scale)(problem, point)
        # Newton's method from afar ends on any critical point, a maximum included.
        strayed = (
            curve.geometry.chord_length(point, correction.point) > 0.1 * curve.length
        )
        if strayed or not correction.meets(setting.tolerance):
            correction = Corrector(default_optimizer(), aim, setting.scale)(
                problem, point
            )
        if not correction.meets(setting.tolerance):
            raise Lost(correction, problem.parameter)
        point, position = correction.point, 0.0
        heading = Heading(setting.geometry.zero_vector(point), setting.direction)
        if self.earlier:
            last = self.earlier[-1]
            heading = Heading(last.tangent, last.parameter_rate or 0.0)
            position = last.arclength or 0.0
        if self.fork is None:
            heading = curve.tangent(problem, point, heading)
            return curve.examined(problem, correction, heading, position, None)
        station = curve.examined(problem, correction, self._fork_heading, 0.0, None)
        event = Event(
            "branch",
            problem.parameter,
            point,
            _heading=self._fork_heading,
            _arclength=0.0,
        )
        return replace(station, step=replace(station.step, events=(event,)))

    def settle(self, steps: Sequence[Step], at: float) -> Step:
        """Return an accurate step at an arclength within the last of `steps`."""
        assert self._before is not None
        guess = between(self.curve.geometry, steps, len(steps) - 1, at)
        try:
            step = self.curve.station(self._before, guess, at).step
        except Lost as lost:
            raise self.failure(lost.correction, lost.parameter, False) from None
        return replace(step, step_size=at - self._before.position)


def _hides_folds(a: Station, b: Station) -> bool:
    """Tell whether λ all but turns back within a step whose ends agree in direction."""
    rates = a.heading.rate, b.heading.rate
    if rates[0] * rates[1] <= 0:
        return False
    rate = parameter_spline([a.step, b.step]).derivative()
    slowest = rate(rate.derivative().roots(extrapolate=False)) * math.copysign(
        1, rates[0]
    )
    return (
        bool(np.any(slowest < 0.3 * min(map(abs, rates))))
        and b.position - a.position > 1e-4
    )
