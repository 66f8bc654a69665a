"""One branch of a diagram: its points between the steps, and whether it has a point."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._status import Status
from ..geometry.arrays import Point, copied
from ..tracking import ContinuationResult, Event, Path, Step
from ..tracking.arclength.curve import Curve, Rejected, tangent_of
from ..tracking.dense import between, parameter_at
from ..tracking.records import event_position, position
from ..tracking.run import RESOLUTION
from .orbits import Orbit
from .walk import Lengths, corrected

# An event this close to a step, in arclength, takes its place.
SAME_POSITION = 1e-7

# An interpolated point is within this distance of the branch, with a wide margin.
INTERPOLATION = 1e-2

# That holds for steps up to this length.
USUAL_STEP = 0.1

# Costs that differ by this share of those on their branch are equal but for rounding.
SAME_COST = 1e-9

# A step this far from the events on both sides is as regular as any.
WELL_AWAY = 0.1


class Crossing(NamedTuple):
    """Where a branch passes a λ: a position, and the knot at or after it."""

    position: float
    knot: int


class Branch:
    """A run, with its events as further knots.

    λ is monotonic between two knots, so no crossing is missed however near a fold.
    """

    def __init__(self, result: ContinuationResult, lengths: Lengths) -> None:
        self.result, self.lengths = result, lengths
        self.knots = _knots(result)
        self._positions = np.array([position(knot) for knot in self.knots])
        self._parameters = np.array([knot.parameter for knot in self.knots])
        self._is_event = np.array([bool(knot.events) for knot in self.knots])

    @property
    def length(self) -> float:
        """The arclength."""
        return float(self._positions[-1])

    @property
    def nullity(self) -> int:
        """The number of null eigenvalues that it keeps all along."""
        return min((k._nullity for k in self.knots if not k.events), default=0)

    def at(self, where: float) -> tuple[float, Point]:
        """Interpolate λ and the point at a position."""
        index = max(int(np.searchsorted(self._positions, where)), 1)
        return between(self.result.path._geometry, self.knots, index, where)

    def crossings(self, lam: float, span: float) -> Iterator[Crossing]:
        """Yield each place at which the branch passes λ, but not its events there."""
        gaps = self._parameters - lam
        is_singular = self._is_event & (np.abs(gaps) <= RESOLUTION * span)
        signs = np.where(is_singular, 0, np.sign(gaps))
        for k in np.flatnonzero((signs == 0) & ~is_singular).tolist():
            yield Crossing(float(self._positions[k]), k)
        for k in np.flatnonzero(signs[:-1] * signs[1:] < 0).tolist():
            a, b = self.knots[k : k + 2]
            share = brentq(_gap, 0, 1, args=(a, b, lam))
            yield Crossing(position(a) + share * (position(b) - position(a)), k + 1)

    def guess(self, crossing: Crossing) -> tuple[Point, float]:
        """Return the point of a crossing, and a bound on its error in arclength."""
        knot = self.knots[crossing.knot]
        point = knot.point if len(self.knots) == 1 else self.at(crossing.position)[1]
        # Far out on a branch, the steps are longer.
        return point, INTERPOLATION * max(1.0, knot.step_size / USUAL_STEP)

    def corrected(self, curve: Curve, crossing: Crossing, lam: float) -> Step:
        """Correct the point of a crossing, or raise `Rejected`."""
        knot, (point, error) = self.knots[crossing.knot], self.guess(crossing)
        vector = curve.geometry.transport(knot.point, point, knot.tangent)
        heading = tangent_of(knot)._replace(vector=vector)
        step = corrected(curve, (lam, point), heading, fixed=True).step
        if curve.distance(step, point, lam) > error:
            raise Rejected
        return replace(step, arclength=crossing.position)

    def find(self, orbit: Orbit, before: float = math.inf) -> float | None:
        """Return a position at which the branch meets an orbit."""
        run, lam = orbit.curve.run, orbit.step.parameter
        for crossing in self.crossings(lam, run.span):
            if crossing.position >= before:
                continue
            point, error = self.guess(crossing)
            curve = self.lengths.curve(run)
            # The cheap tests come first. The two branches' units may differ.
            if orbit.step._nullity and not self._has_cost(
                curve, point, error, orbit.step
            ):
                continue
            if not orbit.passes(point, error * max(curve.unit / orbit.curve.unit, 1)):
                continue
            with suppress(Rejected):
                if orbit.passes(self.corrected(curve, crossing, lam).point):
                    return crossing.position
        return None

    def _has_cost(self, curve: Curve, point: Point, error: float, step: Step) -> bool:
        """Tell whether the critical point beside a guess may have a step's cost."""
        problem = curve.at(step.parameter, curve.ruler)
        force = curve.ruler.dual_norm(point, problem.riemannian_gradient(point))
        rounding = SAME_COST * max(abs(other.cost) for other in self.result.path)
        allowed = force * error * curve.unit + rounding
        return abs(problem.cost(point) - step.cost) <= allowed

    def samples(self) -> Iterator[tuple[Event | None, Step]]:
        """Yield a regular step from each stretch, with the event that begins that.

        The first stretch has None. If one point of a stretch has been walked before,
        all of it has, since branches meet only at events.
        """
        path = self.result.path
        events = [e for e in self.result.events if event_position(e) > 0]
        # A loop from a regular start ends on a point that it has passed.
        is_loop = self.result.status is Status.CLOSED_LOOP and not path[0].events
        steps = path[1:-1] if is_loop else path[1:]
        ends = [0.0, *map(event_position, events), math.inf]
        for event, low, high in zip([None, *events], ends, ends[1:], strict=False):
            merits = [
                min(position(step) - low, high - position(step), WELL_AWAY)
                for step in steps
            ]
            if max(merits, default=0) > 0:
                yield event, steps[int(np.argmax(merits))]

    def ending_at(self, event: Event, node: Step, is_loop: bool) -> "Branch":
        """Cut the branch at one of its events, given the step at that node."""
        result, where = self.result, event_position(event)
        index = next(k for k, step in enumerate(result.path) if event in step.events)
        beyond = result.path[index]
        last = replace(
            _knot(event),
            cost=node.cost,
            gradient_norm=node.gradient_norm,
            step_size=where - position(result.path[index - 1]),
            corrector_iterations=beyond.corrector_iterations,
            hessian_products=beyond.hessian_products,
            is_minimum=node.is_minimum,
            morse_index=node.morse_index,
            lowest_eigenvalue=node.lowest_eigenvalue,
            events=beyond.events[: beyond.events.index(event) + 1],
        )
        steps, path = [*result.path[:index], last], result.path
        result = replace(  # type: ignore[call-arg]
            result,
            point=copied(last.point),
            cost=last.cost,
            gradient_norm=last.gradient_norm,
            step_size=last.step_size,
            parameter=last.parameter,
            iterations=index,
            success=True,
            status=Status.CLOSED_LOOP if is_loop else Status.STOPPED_BY_EVENT,
            stopping_criterion=(
                f"Terminated at λ = {last.parameter:.10g} after {index} steps: the "
                "diagram has what lies beyond this branch point."
            ),
            events=tuple(event for step in steps for event in step.events),
            path=Path(steps, path._geometry, path._family, path._tolerance),
            last_attempt=None,
        )
        return Branch(result, self.lengths)


def _gap(share: float, a: Step, b: Step, lam: float) -> float:
    """Return how far λ is from a value, at a share of the way between two knots."""
    if share == 1:
        return b.parameter - lam
    return parameter_at(a, b, position(a) + share * (position(b) - position(a))) - lam


def _knot(event: Event) -> Step:
    assert event._tangent is not None
    vector, rate = event._tangent
    return Step(
        event.parameter,
        event.point,
        math.nan,
        math.nan,
        tangent=vector,
        parameter_rate=rate,
        arclength=event._arclength,
        events=(event,),
    )


def _knots(result: ContinuationResult) -> list[Step]:
    """Merge the steps and the events. A knot has events only if it is one."""
    places = np.array([event_position(event) for event in result.events])
    regular = [
        replace(step, events=())
        for step in result.path
        if np.all(np.abs(places - position(step)) > SAME_POSITION)
    ]
    distinct = {event_position(event): event for event in result.events}
    return sorted([*regular, *map(_knot, distinct.values())], key=position)
