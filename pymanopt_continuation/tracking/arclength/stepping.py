"""One step along the curve: predicted, corrected, and cut where it must end."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from ..dense import parameter_spline
from ..records import Step
from .correction import ACCURATE, correct
from .curve import Curve, CurvePoint, Rejected, tangent_of
from .singularities import singular_points, way

# A step aims at this turn of the tangent, in radians. Its cubic is then good to 1e-5.
TURN = 0.2

# A step that turns by more than this may have changed to another branch.
MAX_TURN = 0.4

# Off a branch point a correction runs along the old branch, which may be nearly the
# way of the new one. So it may lead this many times further than predicted.
LEAVING = 20

# Where dλ/ds dips to this share of its value at both ends of a step, two folds may
# hide.
DIP = 0.3

# A step shorter than this is not divided for that, or a cusp could never be passed.
SHORTEST_DIP = 1e-4

# Positions within this share of a step are the same.
SAME_POSITION = 1e-6

# Values of λ within this share of the interval are the same, but for a spline's
# rounding.
SAME_PARAMETER = 1e-12

# A step closes a loop if it passes the first point at this share of its own length,
# which is well above the error of its cubic.
CLOSING = 2e-3

# The tangents there must have at least this cosine, or the curve only crosses itself.
ALIGNED = 0.9


class Advance(NamedTuple):
    """The next point with its events, the turn to it, and whether it closed a loop."""

    there: CurvePoint
    turn: float
    is_closed: bool


def attempt(
    curve: Curve, landings: np.ndarray, origin: Step, here: CurvePoint, size: float
) -> Advance:
    """Predict and correct, or raise `Rejected`. `origin` is the path's first step."""
    start = here.step
    is_leaving = here.position == 0 and bool(start.events)
    lam = start.parameter + size * here.tangent.rate
    low, high = landings[[0, -1]]
    is_beyond = not low <= lam <= high and low < start.parameter < high
    if is_beyond:  # The cost may not be defined out there.
        edge = float(np.clip(lam, low, high))
        size, lam = size * (edge - start.parameter) / (lam - start.parameter), edge
    point = curve.geometry.chord_retraction(start.point, size * here.tangent.vector)
    try:
        there = correct(
            curve, here, (lam, point), here.position + size, fixed=is_beyond
        )
    except Rejected:
        if not is_beyond:
            raise
        there = correct(curve, here, (lam, point), here.position + size)
    end = there.step
    cosine = curve.inner(end.point, there.tangent, curve.carried(here, end.point))
    turn = 0.0 if is_leaving else math.acos(min(1.0, cosine))
    # The arc is longer than its chord by this much, to second order.
    length = curve.distance(start, end.point, end.parameter) * (1 + turn**2 / 24)
    there = there.changed(arclength=here.position + length)
    allowed = (LEAVING if is_leaving else MAX_TURN) * size
    if turn > MAX_TURN or curve.distance(end, point, lam) > allowed:
        raise Rejected
    if not there.position > here.position:
        raise Rejected
    if not is_leaving and _hides_folds(here, there):
        raise Rejected

    closed = _closed(curve, landings, origin, here, there)
    there = closed or _landed(curve, landings, here, there)
    is_at_fork = is_leaving or (closed and origin.events)
    events = () if is_at_fork else tuple(singular_points(curve, here, there))
    there = there.changed(events=events, step_size=there.position - here.position)
    if not (events or is_leaving):
        there = replace(there, way_before=way(curve, here) or here.way_before)
    return Advance(there, turn, closed is not None)


def _hides_folds(a: CurvePoint, b: CurvePoint) -> bool:
    values = a.step.parameter, b.step.parameter
    rates = a.tangent.rate, b.tangent.rate
    return all_but_turns(b.position - a.position, values, rates)


def all_but_turns(
    length: float, values: Sequence[float], rates: Sequence[float]
) -> bool:
    """Tell whether a value all but turns back within a step whose ends agree."""
    if rates[0] * rates[1] <= 0 or length <= SHORTEST_DIP:
        return False
    rate = CubicHermiteSpline([0, length], values, rates).derivative()
    slowest = np.sign(rates[0]) * rate(rate.derivative().roots(extrapolate=False))
    return bool(np.any(slowest < DIP * min(map(abs, rates))))


def _landed(
    curve: Curve, landings: np.ndarray, here: CurvePoint, there: CurvePoint
) -> CurvePoint:
    """Cut a step at the first stop or end of the interval that it crosses."""
    spline = parameter_spline([here.step, there.step])
    turns = spline.derivative().roots(extrapolate=False)
    reached = spline([here.position, there.position, *turns])
    slack = SAME_PARAMETER * curve.run.span
    low, high = np.nanmin(reached) - slack, np.nanmax(reached) + slack
    gap, crossings = SAME_POSITION * (there.position - here.position), []
    for lam in landings[(low < landings) & (landings < high)].tolist():
        roots = [*spline.solve(lam, extrapolate=False)]
        roots += [there.position] * (abs(there.step.parameter - lam) <= slack)
        after = here.position + gap * (lam == here.step.parameter)
        crossings += [(float(at), lam) for at in roots if at > after]
    at, lam = min(crossings, default=(there.position, there.step.parameter))
    if lam == there.step.parameter and at > there.position - gap:
        return there
    return correct(curve, here, (lam, curve.inside(here, there, at)[1]), at, fixed=True)


def _closed(
    curve: Curve,
    landings: np.ndarray,
    origin: Step,
    here: CurvePoint,
    there: CurvePoint,
) -> CurvePoint | None:
    """Return the path's first point, if this step runs through it."""
    width, target = there.position - here.position, (origin.point, origin.parameter)
    ahead = curve.inner(here.step.point, here.tangent, curve.chord(here.step, *target))
    is_near = curve.distance(here.step, *target) < (1 + MAX_TURN) * width
    if not (is_near and here.position > 0 and ACCURATE < ahead < (1 + TURN**2) * width):
        return None
    lam, point = curve.inside(here, there, here.position + ahead)
    tangent = curve.carried(there, origin.point)
    offset = curve.chord(origin, point, lam)
    along = curve.inner(origin.point, tangent, offset)
    aside = curve.norm(origin.point, offset.plus(-along, tangent))
    cosine = curve.inner(origin.point, tangent, tangent_of(origin))
    if aside > CLOSING * width or cosine < (0 if origin.events else ALIGNED):
        return None
    at = here.position + ahead - along
    if origin.events:
        # At a branch point, neither Newton's method nor a tangent is defined.
        step = replace(
            origin, arclength=at, tangent=tangent.vector, parameter_rate=tangent.rate
        )
        return CurvePoint(step, there.metric)
    closed = correct(curve, here, target[::-1], at, fixed=True)
    is_cut = _landed(curve, landings, here, closed).position <= at - CLOSING * width
    return None if is_cut else closed
