"""Following one branch of a diagram, as a task that an executor can run."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._status import Halt, Status
from ..geometry.arrays import Point
from ..hessian import Metric
from ..problem.family import Family
from ..tracking import ArclengthSolver, ContinuationResult, Event, Step
from ..tracking.arclength.correction import EXACT, correct, examined
from ..tracking.arclength.curve import Curve, CurvePoint, Direction, Rejected
from ..tracking.arclength.loop import Beginning, CurveFollower
from ..tracking.arclength.singularities import STRAY, way
from ..tracking.arclength.start import first_point
from ..tracking.arclength.stepping import Advance
from ..tracking.arclength.trend import Trend
from ..tracking.dense import between
from ..tracking.run import RESOLUTION, Run, Start

# In case an event lies inside the shell, the way from an exit to its node is halved at
# most so often. One longer move could end on another branch of the same node.
MAX_HALVINGS = 7

# Over one halving, the mean of two rates of λ is off by less than this share. On the
# flat pitchfork of a sixth power it is off by half as much.
RATE_ERROR = 0.2

# The chord of a step may be this angle off the mean of its tangents, as it is at an
# inflection.
OFFSET = 2e-3

# This share of the turn is added. A curvature that doubles within the step gives half
# of it, and a hop from a pitchfork's side to its stem five times as much.
OFFSET_PER_TURN = 0.1

# An offset below this is the error of the two points.
LEAST_OFFSET = 1e-6

INTERRUPTED = "it was interrupted"


class Lengths(NamedTuple):
    """What defines the arclength of a branch, in a form that pickles."""

    stiffness: np.ndarray | None
    unit: float

    @classmethod
    def of(cls, curve: Curve) -> "Lengths":
        """Return those of a curve."""
        return cls(curve.ruler.stiffness, curve.unit)

    def curve(self, run: Run) -> Curve:
        """Return a curve of a run, with these lengths."""
        ruler = Metric(run.geometry)
        if self.stiffness is not None:
            ruler = ruler.with_stiffness(self.stiffness)
        return Curve(run, ruler, self.unit)


class Departure(NamedTuple):
    """The step at a node, the lengths there, and the `nullity` of the exit."""

    fork: Step
    lengths: Lengths
    nullity: int


class Walked(NamedTuple):
    """A run, and its lengths if it got so far.

    `is_refuted` says that it stood for a family that has proved to be no orbit.
    `turn` is the event at which it was stopped, if it has a symmetry and turned back.
    """

    result: ContinuationResult
    lengths: Lengths | None
    is_refuted: bool
    is_interrupted: bool
    turn: Event | None


@dataclass(frozen=True, eq=False)
class Walk:
    """A run from an exit or, with no `departure`, one `way` from the first point."""

    solver: ArclengthSolver
    problem: Any
    parameter: float | None
    point: Any
    departure: Departure | None = None
    way: int = 1

    def __call__(self, callback: Callable[[Step], None] | None = None) -> Walked:
        """Follow the branch."""
        driver = self.solver._driver(
            self.problem,
            self.point,
            self.parameter,
            stops=(),
            callback=callback,
            events=(),
            resume=None,
            keywords={},
            loop=self._loop,
        )
        silent = driver.options._replace(verbosity=0)
        result = replace(driver, options=silent, keep_every=1, warn=False).result()
        walker = driver.loop
        assert isinstance(walker, Walker)
        turn = _symmetric_turn(result.path[-1])
        return Walked(
            result, walker.lengths, walker.is_refuted, walker.is_interrupted, turn
        )

    def _loop(self, start: Start, _: None) -> "Walker":
        run = Run(start)
        if self.departure is None:
            begin = partial(first_point, run, (), self.way)
        else:
            begin = partial(_first_point, run, self.departure)
        return Walker(run, begin, self.solver._max_step, self.departure)


class Walker(CurveFollower):
    """The arclength loop, with the node put first. An error ends only this branch."""

    def __init__(
        self, run: Run, begin: Beginning, max_step: float, departure: Departure | None
    ) -> None:
        super().__init__(run, begin, max_step)
        self._departure = departure
        self.lengths = departure.lengths if departure else None
        self.is_refuted = self.is_interrupted = False

    def steps(self) -> Iterator[Step]:
        """Yield the node, if there is one, and every later step."""
        try:
            yield from self._steps_from_node()
        except Halt:
            raise
        except KeyboardInterrupt:
            self.is_interrupted = True
            raise Halt(Status.STOPPED_BY_CALLBACK, INTERRUPTED) from None
        except Exception as error:
            if self.lengths is None:
                raise  # The diagram has not begun, so this is bad input.
            raise Halt(
                Status.CORRECTOR_FAILED,
                f"{error!r} was raised",
                remedy="If the cost is not defined there, let it return NaN",
            ) from None

    def _first_size(self, here: CurvePoint) -> float:
        """Go no further than the node is behind, since other branches are as near."""
        size = super()._first_size(here)
        return min(size, here.position) if self._departure else size

    def _has_hopped(self, here: CurvePoint, advance: Advance, trend: Trend) -> bool:
        """Judge the step's shape too, which takes double precision.

        A hop misleads a single run, but it costs a diagram whole branches.
        """
        return super()._has_hopped(here, advance, trend) or _is_offset(
            self._curve, here, advance.there, advance.turn
        )

    def _steps_from_node(self) -> Iterator[Step]:
        departure = self._departure
        for count, step in enumerate(super().steps()):
            if not count:
                self.lengths = Lengths.of(self._curve)
                if departure:
                    yield _fork_before(self._curve, departure.fork, step)
            if _symmetric_turn(step):
                yield step
                raise Halt(Status.STOPPED_BY_EVENT)
            if departure and step._nullity < departure.nullity:
                self.is_refuted = True
                raise Halt(Status.STOPPED_BY_CALLBACK)
            yield step


def _symmetric_turn(step: Step) -> Event | None:
    """Return a branch point of a step at which a branch with a symmetry turns back.

    Beyond it, the branch is often its own image, and would go to and fro for ever.
    """
    for event in step.events if step._nullity else ():
        assert event._tangent is not None
        if event.kind == "branch" and not event._tangent[1] and event._arclength:
            return event
    return None


def _is_offset(curve: Curve, a: CurvePoint, b: CurvePoint, turn: float) -> bool:
    """Tell whether a step has ended on another branch, that runs beside its own.

    Along one smooth curve, the chord has the mean direction of the two tangents. On the
    orbit of a symmetry the point may drift, so there this tells nothing.
    """
    if a.spectrum.nullity or b.spectrum.nullity:
        return False
    point, length = a.step.point, b.position - a.position
    mean = a.tangent.plus(1.0, curve.carried(b, point))
    chord = curve.chord(a.step, b.step.point, b.step.parameter)
    along = curve.inner(point, chord, mean) / curve.inner(point, mean, mean)
    offset = curve.norm(point, chord.plus(-along, mean))
    return offset > (OFFSET + OFFSET_PER_TURN * turn) * length + LEAST_OFFSET


def corrected(
    curve: Curve, guess: tuple[float, Point], heading: Direction, fixed: bool = False
) -> CurvePoint:
    """Correct a guess that has no neighbour: across a `heading`, or at `fixed` λ."""
    lam, point = guess
    metric = examined(curve, curve.at(lam, curve.metric), point).stand_in()
    vector, rate = heading.scaled(1 / curve.norm(point, heading))
    step = Step(lam, point, math.nan, math.nan, tangent=vector, parameter_rate=rate)
    return correct(curve, CurvePoint(step, metric), guess, 0.0, fixed=fixed, aim=EXACT)


def _first_point(run: Run, departure: Departure) -> tuple[Curve, CurvePoint]:
    """Correct the exit, and start nearer the node if an event lies between the two."""
    curve, fork = departure.lengths.curve(run), departure.fork
    lam, point = run.start.parameter, run.start.point
    back = Direction(curve.geometry.chord(point, fork.point), fork.parameter - lam)
    found = corrected(curve, (lam, point), back.scaled(-1))
    resolution, probe = RESOLUTION * run.span, _apart(curve)
    first = inner = _placed(curve, fork, found)
    for _ in range(MAX_HALVINGS):
        outer = inner
        shift = outer.step.parameter - fork.parameter
        if max(abs(shift), abs(outer.tangent.rate) * outer.position) <= resolution:
            break
        ends = _fork_before(curve, fork, outer.step), outer.step
        lam, point = between(run.geometry, ends, 1, outer.position / 2)
        try:
            inner = _placed(
                curve, fork, correct(probe, outer, (lam, point), 0.0, aim=EXACT)
            )
        except Rejected:
            break
        has_strayed = curve.distance(inner.step, point, lam) > STRAY * inner.position
        if has_strayed or inner.spectrum.nullity != outer.spectrum.nullity:
            break
        if not _rates_agree(inner, outer):
            break
        has_turned = way(curve, inner) * way(curve, outer) < 0
        if has_turned or inner.step.morse_index != outer.step.morse_index:
            first = inner
    return curve, first


def _rates_agree(a: CurvePoint, b: CurvePoint) -> bool:
    """Tell whether two tangents give the change of λ, which noisy ones do not."""
    rates = a.tangent.rate, b.tangent.rate
    mean = (b.step.parameter - a.step.parameter) / (b.position - a.position)
    return abs(mean - sum(rates) / 2) <= RATE_ERROR * max(map(abs, rates))


def _apart(curve: Curve) -> Curve:
    """Return the same curve, but with its own steps for a Hessian from differences.

    Those that are measured right beside a node would spoil the rest of the walk.
    """
    start, family = curve.run.start, curve.run.family
    fresh = Family(family.derivatives.refreshed(), family.interval)
    run = Run(start._replace(family=fresh))
    run.chooser = curve.run.chooser
    return replace(curve, run=run)


def _placed(curve: Curve, fork: Step, found: CurvePoint) -> CurvePoint:
    """Make a point's distance from the node its position."""
    length = curve.distance(fork, found.step.point, found.step.parameter)
    return found.changed(arclength=length, step_size=length)


def _fork_before(curve: Curve, fork: Step, step: Step) -> Step:
    """Give a node the tangent of the parabola that joins it to a step."""
    chord = curve.chord(fork, step.point, step.parameter).scaled(1 / step.step_size)
    vector = curve.geometry.transport(step.point, fork.point, step.tangent)
    tangent = chord.scaled(2).plus(-1, Direction(vector, step.parameter_rate or 0.0))
    if tangent.rate * chord.rate < 0:  # On a pitchfork that is the parabola's error.
        tangent = tangent._replace(rate=0.0)
    return replace(
        fork,
        tangent=tangent.vector,
        parameter_rate=tangent.rate,
        arclength=0.0,
        events=(
            replace(fork.events[0], kind="branch", _tangent=tangent, _arclength=0.0),
        ),
    )
