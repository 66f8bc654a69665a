"""The pseudo-arclength loop."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..._status import Halt, Status
from ...correctors.adapter import Correction, Corrector
from ...correctors.convergence import Tolerance
from ..dense import between, parameter_spline
from ..records import Event, Step
from ..state import MIN_STEP, NEWTON, RESOLUTION, rounding_slack
from .curve import ACCURATE, CurvePoint, CurveState, Direction, Rejected, tangent_of
from .singularities import singular_points

# The turn of the tangent over a step, in radians: the one aimed at, and the limit.
TURN, MAX_TURN = 0.15, 0.3
# The first step as a share of the longest, and the factor from one to the next.
FIRST_STEP, MAX_FACTOR = 0.25, 2
# Off a branch point the tangent is only across the old branch, so a correction may
# lead this many times further than predicted.
LEAVING = 20
# Newton's method from afar ends on any critical point, a maximum included. A start
# that it moves by more than this descends instead.
FAR = 0.1
# Where dλ/ds dips to this share of its value at both ends of a step, two folds may
# hide. Steps shorter than the second are not divided for that.
DIP, SHORTEST_DIP = 0.3, 1e-4
# Positions within this share of a step are the same.
SAME_POSITION = 1e-6
# A step closes a loop if it passes the first point at this share of its own length,
# with tangents that have at least this cosine.
CLOSING, ALIGNED = 2e-3, 0.9


def follow(
    state: CurveState,
    max_step: float,
    earlier: Sequence[Step] = (),
    leaving: Direction | None = None,
) -> Iterator[Step]:
    """Yield the start and every later step.

    The path goes on from the `earlier` steps of a run that is resumed, or is
    `leaving` a branch point in a direction.
    """
    try:
        here = _begin(state, earlier, leaving)
    except Rejected as rejected:
        raise rejected.halt from None
    state.origin = earlier[0] if earlier else here.step
    state.ending, size = _ending(state, here), FIRST_STEP * max_step
    yield state.charged(here.step)
    while state.ending is None:
        state.previous = here
        here, size = _advance(state, here, min(size, _longest(state, here, max_step)))
        state.ending = state.ending or _ending(state, here)
        yield state.charged(here.step)
        state.check(here.step)
    raise Halt(state.ending)


def _begin(
    state: CurveState, earlier: Sequence[Step], leaving: Direction | None
) -> CurvePoint:
    lam, point = state.start.parameter, state.start.point
    problem = state.at(lam)
    if leaving is not None:  # It is located, and Newton's method is singular there.
        norms = (problem.gradient_norm(point),)
        correction = Correction(point, problem.cost(point), norms)
        spectrum = state.spectrum(problem, point, None)
        event = Event("branch", lam, point, _tangent=leaving, _arclength=0.0)
        return state.curve_point(problem, correction, spectrum, leaving, 0.0).changed(
            events=(event,)
        )
    tolerance = Tolerance(None, point, state.unit, floor=state.first_floor(lam, point))
    rough = NEWTON(problem, point, tolerance)
    if (
        not rough.converged
        or state.geometry.chord_length(point, rough.point) > FAR * state.unit
    ):
        rough = Corrector()(problem, point, tolerance)
    if rough.failure and not rough.converged:
        raise rough.failure
    if rough.iterations and not earlier:
        state.unit = max(state.unit, state.find_length(lam, rough.point))
    near = state.spectrum(problem, rough.point, None)
    problem, correction = state.newton(lam, rough.point, None, ACCURATE, near)
    point, correction = correction.point, rough.then(correction)
    before = Direction(state.geometry.zero_vector(point), state.direction)
    spectrum = state.spectrum(problem, point, near)
    tangent = state.tangent(
        problem, point, spectrum, tangent_of(earlier[-1]) if earlier else before
    )
    position = (earlier[-1].arclength or 0.0) if earlier else 0.0
    return state.curve_point(problem, correction, spectrum, tangent, position)


def _longest(state: CurveState, here: CurvePoint, max_step: float) -> float:
    """Far from its start, a path may take longer steps in x, but never in λ."""
    (vector, rate), point = here.tangent, here.step.point
    length = max(state.unit, state.geometry.length_scale(point))
    return max_step / math.hypot(
        state.geometry.norm(point, vector) / length, 2 * rate / state.span
    )


def _advance(
    state: CurveState, here: CurvePoint, size: float
) -> tuple[CurvePoint, float]:
    """Take one step, as short as it needs to be; return it and the next size."""
    growth, asked = MAX_FACTOR, state.start.min_step_size
    shortest = MIN_STEP * RESOLUTION * state.span if asked is None else asked
    while True:
        state.work.check_time()
        try:
            there, turn = _attempt(state, here, size)
            return there, size * (min(growth, TURN / turn) if turn else growth)
        except Rejected as rejected:
            size, growth, halt = size / MAX_FACTOR, 1, rejected.halt
        if size * state.span < max(shortest, rounding_slack(state.first, state.end)):
            raise halt.after_shortening()


def _attempt(
    state: CurveState, here: CurvePoint, size: float
) -> tuple[CurvePoint, float]:
    """Predict and correct; return the next point with its events, and the turn."""
    start = here.step
    leaving = here.position == 0 and bool(start.events)
    lam = start.parameter + size * here.tangent.rate
    low, high = state.landings[[0, -1]]
    beyond = not low <= lam <= high and low < start.parameter < high
    if beyond:  # The cost may not be defined out there.
        edge = float(np.clip(lam, low, high))
        size, lam = size * (edge - start.parameter) / (lam - start.parameter), edge
    point = state.geometry.chord_retraction(start.point, size * here.tangent.vector)
    try:
        there = state.correct(here, (lam, point), here.position + size, fixed=beyond)
    except Rejected:
        if not beyond:
            raise
        there = state.correct(here, (lam, point), here.position + size)
    end = there.step
    cosine = state.inner(end.point, there.tangent, state.carried(here, end.point))
    turn = 0.0 if leaving else math.acos(min(1.0, cosine))
    # The arc is longer than its chord by this much, to second order.
    length = state.distance(start, end.point, end.parameter) * (1 + turn**2 / 24)
    there = there.changed(arclength=here.position + length)
    allowed = (LEAVING if leaving else MAX_TURN) * size
    if turn > MAX_TURN or state.distance(end, point, lam) > allowed:
        raise Rejected
    if not leaving and _hides_folds(here, there):
        raise Rejected

    closed = _closed(state, here, there)
    there = closed or _landed(state, here, there)
    at_fork = leaving or (closed and state.origin.events)
    events = () if at_fork else tuple(singular_points(state, here, there))
    if closed:
        state.ending = Status.CLOSED_LOOP
    return there.changed(events=events, step_size=there.position - here.position), turn


def _hides_folds(a: CurvePoint, b: CurvePoint) -> bool:
    """Tell whether λ all but turns back within a step whose ends agree in direction."""
    rates = a.tangent.rate, b.tangent.rate
    if rates[0] * rates[1] <= 0 or b.position - a.position <= SHORTEST_DIP:
        return False
    rate = parameter_spline([a.step, b.step]).derivative()
    slowest = np.sign(rates[0]) * rate(rate.derivative().roots(extrapolate=False))
    return bool(np.any(slowest < DIP * min(map(abs, rates))))


def _landed(state: CurveState, here: CurvePoint, there: CurvePoint) -> CurvePoint:
    """Cut a step at the first stop or end of the interval that it crosses."""
    spline, landings = parameter_spline([here.step, there.step]), state.landings
    turns = spline.derivative().roots(extrapolate=False)
    reached = spline([here.position, there.position, *turns])
    slack = ACCURATE * MIN_STEP * state.span
    crossed = (landings > np.nanmin(reached) - slack) & (
        landings < np.nanmax(reached) + slack
    )
    gap, crossings = SAME_POSITION * (there.position - here.position), []
    for lam in landings[crossed].tolist():
        roots = [*spline.solve(lam, extrapolate=False)]
        roots += [there.position] * (abs(there.step.parameter - lam) <= slack)
        after = here.position + gap * (lam == here.step.parameter)
        crossings += [(float(at), lam) for at in roots if at > after]
    at, lam = min(crossings, default=(there.position, there.step.parameter))
    if lam == there.step.parameter and at > there.position - gap:
        return there
    return state.correct(here, (lam, state.inside(here, there, at)[1]), at, fixed=True)


def _closed(
    state: CurveState, here: CurvePoint, there: CurvePoint
) -> CurvePoint | None:
    """Return the path's first point, if this step runs through it."""
    origin, width = state.origin, there.position - here.position
    target = origin.point, origin.parameter
    ahead = state.inner(here.step.point, here.tangent, state.chord(here.step, *target))
    near = state.distance(here.step, *target) < (1 + MAX_TURN) * width
    if not (near and here.position > 0 and ACCURATE < ahead < (1 + TURN**2) * width):
        return None
    lam, point = state.inside(here, there, here.position + ahead)
    tangent, offset = (
        state.carried(there, origin.point),
        state.chord(origin, point, lam),
    )
    along = state.inner(origin.point, tangent, offset)
    aside = state.norm(origin.point, offset.plus(-along, tangent))
    cosine = state.inner(origin.point, tangent, tangent_of(origin))
    if aside > CLOSING * width or cosine < (0 if origin.events else ALIGNED):
        return None
    at = here.position + ahead - along
    if (
        origin.events
    ):  # At a branch point, neither Newton's method nor a tangent is defined.
        step = replace(
            origin, arclength=at, tangent=tangent.vector, parameter_rate=tangent.rate
        )
        return CurvePoint(step, there.spectrum)
    closed = state.correct(here, target[::-1], at, fixed=True)
    return (
        closed if _landed(state, here, closed).position > at - CLOSING * width else None
    )


def _ending(state: CurveState, at: CurvePoint) -> Status | None:
    """Say why the path ends here, if it is on its way out of the interval."""
    lam, forward = at.step.parameter, state.direction * at.tangent.rate
    if lam == state.end and forward > 0:
        return Status.CONVERGED
    return Status.LEFT_INTERVAL if lam == state.first and forward < 0 else None


def settle(state: CurveState, steps: Sequence[Step], at: float) -> Step:
    """Return an accurate step at an arclength within the last of `steps`."""
    guess = between(state.geometry, steps, len(steps) - 1, at)
    try:
        step = state.correct(state.previous, guess, at).step
    except Rejected as rejected:
        raise rejected.halt from None
    return replace(step, step_size=at - state.previous.position)
