"""Stepping along a curve of singular points, one way from its first vertex."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._status import Halt, Status
from ..tracking.arclength.correction import examined
from ..tracking.arclength.curve import Curve, Rejected
from ..tracking.arclength.loop import ENDLESS_GROWTH, FIRST_STEP, MAX_FACTOR
from ..tracking.arclength.stepping import MAX_TURN, TURN, all_but_turns
from ..tracking.run import RESOLUTION
from .arc import Arc
from .plane import LAMBDA, MU
from .singular import System, Vertex

# No step is shorter than this, which is the precision of the parameters.
SHORTEST = 1e-8

# The Hessian is factored anew once a correction takes this many times the products
# that it took with a new factor.
STALE = 1.5

# A curve has closed if it comes this near to its first vertex.
CLOSED = 1e-4

INFINITE = "End the intervals before that"

# Two headings with this cosine are parallel, but for the bend within a bracket.
PARALLEL = 0.999

# A curve that is on an end of an interval and heads out this fast does not just touch
# it. A parabola that stays within the resolution of the end is some fifty times slower.
LEAVING = 1e-2

# Beside a branch point, noise may turn a fold back or keep it off. It is there if its
# forcing has fallen to this share, and is to vanish within this arclength.
BESIDE_BRANCH = 5e-2

NAMES = ("λ", "μ")

MEETS_BRANCH = (
    "the fold meets a branch point, beyond which it would be its mirror image"
)
MEETS_MULTIPLE = "a second eigenvalue vanishes, and the branch of this point ends"


class Mark(NamedTuple):
    """A vertex to keep."""

    vertex: Vertex
    is_cusp: bool = False


class Landing(NamedTuple):
    """Where on an arc a parameter has a value, and whether the curve `leaves` there."""

    where: float
    which: int
    value: float
    leaves: bool


class Findings(NamedTuple):
    """What one step adds, and why the curve ends there if it does."""

    marks: list[Mark]
    ending: Halt | None


class Tracer:
    """Yields the vertices after the `origin`. `Halt` says why the curve ends.

    `stops` are values of μ to land on. The origin's is one, since a curve closes there.
    """

    def __init__(
        self, system: System, origin: Vertex, stops: Sequence[float], max_step: float
    ) -> None:
        self.system, self._origin, self._first_unit = system, origin, system.unit
        self._plane, self._max_step = system.plane, max_step
        self._stops = {*stops, float(origin.parameters[MU])} - {*self._plane.interval}
        # The products for each update, just after the Hessian was last factored.
        self._fresh_price: float | None = None

    def marks(self, max_steps: float) -> Iterator[Mark]:
        """Take steps, which the turn of the tangent controls."""
        here, work = self._origin, self._plane.run.work
        previous: Vertex | None = None
        size, count = FIRST_STEP * self._max_step, 0
        while (count := count + 1) <= max_steps:
            self._check_inside(here)
            before = work.hessian_products, work.corrector_iterations
            there, found, size = self._advance(previous, here, size)
            yield from found.marks
            if found.ending:
                raise found.ending
            price = (work.hessian_products - before[0]) / (
                work.corrector_iterations - before[1]
            )
            previous, here = here, there
            self._adapt(here, price)

    def _check_inside(self, here: Vertex) -> None:
        """Halt if the curve is on an end of an interval, and heads out of it."""
        bounds = self._plane.bounds(here.parameters[MU])
        gaps = np.abs(bounds - here.parameters) / self._plane.spans
        outward = np.outer([-1, 1], self.system.heading(here).shares)
        for _, which in np.argwhere((gaps <= RESOLUTION) & (outward > LEAVING)):
            raise _left(which)

    def _advance(
        self, previous: Vertex | None, here: Vertex, size: float
    ) -> tuple[Vertex, Findings, float]:
        """Take a step, halved as need be, and add the size of the next."""
        growth = MAX_FACTOR
        while True:
            try:
                there, turn = self._attempt(previous, here, size)
                found = self._inspect(Arc(self.system, here, there))
            except Rejected as rejected:
                size, growth = size / MAX_FACTOR, 1
                if size < SHORTEST:
                    if previous and self._meets_branch(
                        Arc(self.system, previous, here)
                    ):
                        raise Halt(Status.STOPPED_BY_EVENT, MEETS_BRANCH) from None
                    raise rejected.halt from None
                continue
            # The parameters move by half as much as in a run, for a smooth picture.
            longest = self._max_step / 2
            return there, found, min(size / max(turn / TURN, 1 / growth), longest)

    def _attempt(
        self, previous: Vertex | None, here: Vertex, size: float
    ) -> tuple[Vertex, float]:
        """Return the next vertex and the turn to it, or raise `Rejected`."""
        system = self.system
        if previous is None:
            guess = system.moved(here, system.heading(here).scaled(size))
        else:
            behind = Arc(system, previous, here)
            guess = behind.at(behind.length + size)
        inside = np.clip(guess.parameters, *self._plane.bounds(guess.parameters[MU]))
        beyond = np.flatnonzero(inside != guess.parameters)
        try:
            there = system.corrected(guess._replace(parameters=inside))
        except Rejected:
            if not len(beyond):
                raise
            # The cost may not be defined out there, so this step stays on the end.
            there = system.corrected(guess._replace(parameters=inside), beyond[0])
        carried = system.carried(here, there.point, there.parameters)
        cosine = system.inner(
            there.point, system.heading(there), system.heading(carried)
        )
        turn = max(math.acos(min(cosine, 1.0)), self._forcing_turn(here, there))
        allowed = size if len(beyond) else MAX_TURN * size
        if turn > MAX_TURN or system.distance(guess, there) > allowed:
            raise Rejected
        if not system.distance(here, there) > SHORTEST / MAX_FACTOR:
            raise Rejected
        return there, turn

    def _forcing_turn(self, here: Vertex, there: Vertex) -> float:
        """Return how far the line of a fold turns in the plane, however short it is."""
        if not self.system.is_fold:
            return 0.0
        return math.acos(min(abs(_cosine(here.forcing, there.forcing)), 1.0))

    def _inspect(self, arc: Arc) -> Findings:
        """Find what lies on a step: a reversal of the parameters, stops, and an end."""
        first, last = arc.first, arc.last
        if first.tangent.shares @ last.tangent.shares >= 0:
            if _hides_cusps(arc):
                raise Rejected
            return self._landings(arc, Mark(last))
        turn, bracket = arc.reversal()
        reason = self._change_of_kind(arc, bracket)
        is_cusp = not reason and bracket.first.cubic * bracket.last.cubic <= 0
        is_cusp = is_cusp and self.system.is_fold
        if not (reason or is_cusp):  # It is only a sharp bend.
            return self._landings(arc, Mark(last))
        before = Arc(self.system, first, turn)
        marks, ending = self._landings(before, Mark(turn, is_cusp))
        if ending or reason:
            return Findings(marks, ending or Halt(Status.STOPPED_BY_EVENT, reason))
        more, ending = self._landings(Arc(self.system, turn, last), Mark(last))
        return Findings(marks + more, ending)

    def _change_of_kind(self, arc: Arc, bracket: Arc) -> str:
        """Say why a curve ends within the bracket of a reversal, if it does.

        The parameters of a fold move at φ_aaa times the normal of its forcing. If it is
        the forcing that passes zero, that is a branch point. If neither does, or this
        is no fold, then x moves while they stand still. That takes another null vector.
        """
        left, right = bracket.first, bracket.last
        if self._meets_branch(arc):
            return MEETS_BRANCH
        if self.system.is_fold and left.cubic * right.cubic <= 0:
            return ""
        is_opposite = _cosine(left.tangent.shares, right.tangent.shares) < -PARALLEL
        return MEETS_MULTIPLE if is_opposite else ""

    def _meets_branch(self, arc: Arc) -> bool:
        """Tell whether the forcing of a fold vanishes within an arc, or just beyond."""
        if not self.system.is_fold:
            return False
        before = float(np.linalg.norm(arc.first.forcing))
        now = float(arc.last.forcing @ arc.first.forcing) / before
        is_small = now < BESIDE_BRANCH * np.linalg.norm(self._origin.forcing)
        return bool(is_small and now * arc.length < BESIDE_BRANCH * (before - now))

    def _landings(self, arc: Arc, end: Mark) -> Findings:
        """Land on the stops before the `end` of an arc, unless the curve ends first."""
        places = [
            Landing(where, MU, stop, leaves=False)
            for stop in self._stops
            for where, _ in arc.crossings(MU, stop)
            if where > 0
        ]
        marks = []
        for where, which, value, leaves in sorted([*places, *self._ways_out(arc)]):
            if where > 0:
                guess = arc.at(where)
                guess.parameters[which] = value
                marks.append(Mark(arc.corrected(guess, which)))
            if marks and self._has_closed(marks[-1].vertex):
                return Findings([*marks[:-1], Mark(self._origin)], _closed())
            if leaves:
                return Findings(marks, _left(which))
        if self._has_closed(end.vertex):
            return Findings([*marks, Mark(self._origin)], _closed())
        return Findings([*marks, end._replace(vertex=self._snapped(end.vertex))], None)

    def _ways_out(self, arc: Arc) -> Iterator[Landing]:
        """Yield where an arc leaves an interval. That of λ may move with μ."""
        bounds = [self._plane.bounds(v.parameters[MU]) for v in (arc.first, arc.last)]
        for (side, which), value in np.ndenumerate(bounds[1]):
            outward = 1 if side else -1
            if value == bounds[0][side, which]:
                for where, sign in arc.crossings(which, value):
                    if sign == outward:
                        yield Landing(where, which, float(value), leaves=True)
            elif outward * (arc.last.parameters[LAMBDA] - value) > 0:
                yield self._on_moving_end(arc, side)

    def _on_moving_end(self, arc: Arc, side: int) -> Landing:
        def gap(where: float) -> float:
            lam, mu = arc.parameters(where)
            return lam - self._plane.bounds(mu)[side, LAMBDA]

        where = brentq(gap, 0, arc.length) if gap(0) * gap(arc.length) < 0 else 0.0
        return Landing(where, LAMBDA, arc.parameters(where)[LAMBDA], leaves=True)

    def _snapped(self, vertex: Vertex) -> Vertex:
        """Put a vertex exactly on a stop or an end that is within its error."""
        lam, mu = vertex.parameters
        slack = RESOLUTION * self._plane.spans
        for value in [*self._stops, *self._plane.interval]:
            mu = value if abs(mu - value) <= slack[MU] else mu
        for value in self._plane.bounds(mu)[:, LAMBDA]:
            lam = value if abs(lam - value) <= slack[LAMBDA] else lam
        return vertex._replace(parameters=np.array([lam, mu]))

    def _has_closed(self, vertex: Vertex) -> bool:
        system, origin = self.system, self._origin
        gaps = np.abs(vertex.parameters - origin.parameters) / self._plane.spans
        if gaps[MU] > RESOLUTION or gaps[LAMBDA] > CLOSED:
            return False
        if len(origin.null) == system.multiplicity:
            return system.distance(origin, vertex) <= CLOSED
        # The point may have drifted along its orbit. A mere crossing heads elsewhere.
        return _cosine(vertex.tangent.shares, origin.tangent.shares) >= PARALLEL

    def _adapt(self, here: Vertex, price: float) -> None:
        """Let the unit grow with the point, and renew a factor that has gone stale."""
        system, metric, first = self.system, self.system.metric, self._first_unit
        size = metric.size(here.point)
        if size > ENDLESS_GROWTH * max(metric.size(self._origin.point), first):
            raise Halt(Status.UNBOUNDED, "the point goes to infinity", remedy=INFINITE)
        travel = metric.distance(self._origin.point, here.point)
        unit = max(first, min(size, first + travel))
        if self._fresh_price is None:
            self._fresh_price = price
        elif price > STALE * self._fresh_price:
            self._fresh_price = None
            curve = Curve(self._plane.run, metric, unit)
            problem = self._plane.at(here.parameters, metric)
            try:
                new = examined(curve, problem, here.point).singular_stand_in()
            except Rejected:
                new = metric
            metric = replace(metric, inverse=new.inverse, spectrum=new.spectrum)
        self.system = replace(system, metric=metric, unit=unit)


def _hides_cusps(arc: Arc) -> bool:
    """Tell whether the parameters all but turn back, in a step whose ends agree."""
    system, ends = arc.system, (arc.first, arc.last)
    speeds = np.array([system.heading(vertex).shares for vertex in ends])
    along = speeds.sum(axis=0)
    places = np.array([vertex.parameters for vertex in ends]) / system.plane.spans
    return all_but_turns(arc.length, places @ along, speeds @ along)


def _cosine(a: np.ndarray, b: np.ndarray) -> float:
    """Return the cosine between two vectors, and 1 if either is zero."""
    lengths = float(np.linalg.norm(a) * np.linalg.norm(b))
    return float(a @ b) / lengths if lengths else 1.0


def _left(which: int) -> Halt:
    return Halt(Status.CONVERGED, f"it leaves the interval of {NAMES[which]}")


def _closed() -> Halt:
    return Halt(Status.CLOSED_LOOP, "it closes")
