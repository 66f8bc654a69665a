"""Locating folds and branch points.

Eigenvalues that cross zero together are one event: a fold if the path turns in λ
there, and a branch point if it does not. A turn with no crossing is a pitchfork met
from its side branch. Where one eigenvalue rises through zero as another falls, the
count stays the same, and only their vectors show the branch point. Newton's method is
singular at a branch point, so a bracket closes in from both sides, and the last gap is
interpolated.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...geometry.arrays import Tangent
from ..dense import parameter_spline
from ..records import Event
from .correction import EXACT, TANGENT_RESIDUAL, correct
from .curve import Curve, CurvePoint, Rejected
from .kernel import without_symmetry

TestFunction = Callable[[CurvePoint], float]

# The last bracket of an eigenvalue's zero is this share of the step. Interpolating in
# it gives 1e-8 in λ.
CROSSING_BRACKET = 3e-5

# Where the curve turns, λ is stationary, so this wider bracket gives the same.
TURN_BRACKET = 2e-3

# If Newton's method fails inside the bracket of a turn, that may stay this wide in
# arclength, and its tangents may differ by as much. The error of its cubic goes with
# the fourth power of that.
WIDEST_TURN = 2e-2

# No bracket is narrower than this, since Newton's method is singular inside it.
NARROWEST = 1e-7

# The new ends of a bracket keep this share of its width clear of the zero.
CLEARANCE = 1 / 64

# The secant rule needs no more rounds than this. After them, every other one bisects.
SECANT_ROUNDS = 4

# Bisection alone reaches the narrowest bracket in half as many rounds as this.
MAX_ROUNDS = 60

# It cuts here, a little off centre, where symmetry does not put the zero.
OFF_CENTRE = 0.45

# Inside a bracket, a correction longer than this share of it shows that its ends lie
# on different branches.
STRAY = 0.1

# So does a tangent with a smaller cosine than this.
ALIGNED = 0.8

# Crossings, or a turn and a crossing, this close in arclength are the same event. It
# is a few times their error.
SAME_EVENT = 1e-5

# Two eigenvalues have passed each other through zero if the bracket of their exchange
# leaves this share of them. Otherwise their vectors have only turned.
EXCHANGED = 1e-2


def singular_points(curve: Curve, a: CurvePoint, b: CurvePoint) -> list[Event]:
    """Return the events between two points of the curve, in order."""
    events = _crossings(curve, a, b)
    if not events and way(curve, a) == 0 and a.way_before * way(curve, b) < 0:
        return [_event(curve, "branch", a, b, a.position)]  # A step landed on the turn.
    if way(curve, a) * way(curve, b) < 0 and all(e.kind != "fold" for e in events):
        events += _turn(curve, a, b, events)
    if not events and _negative_count(a) == _negative_count(b):
        return _exchange(curve, a, b)
    return sorted(events, key=lambda event: event._arclength or 0.0)


def _crossings(curve: Curve, a: CurvePoint, b: CurvePoint) -> list[Event]:
    """Return the events at which the number of negative eigenvalues changes."""
    null = min(a.spectrum.nullity, b.spectrum.nullity)  # Those of a symmetry.
    first, last = _negative_count(a), _negative_count(b)
    events: list[Event] = []
    right = a
    for k in range(first, last) if first < last else range(first - 1, last - 1, -1):
        eigenvalue = partial(_eigenvalue, k, null)
        if events and (eigenvalue(right) < 0) == (eigenvalue(b) < 0):
            continue  # It has crossed together with the last one.
        is_turn = abs(first - last) == 1 and way(curve, a) * way(curve, b) < 0
        left, right = _narrowed(
            curve, right, b, eigenvalue, TURN_BRACKET if is_turn else CROSSING_BRACKET
        )
        kind = "fold" if way(curve, left) * way(curve, right) <= 0 else "branch"
        at = _zero(left, right, eigenvalue)
        if kind == "fold" or _is_new(at, events):
            events.append(_event(curve, kind, left, right, at))
    return events


def _turn(
    curve: Curve, a: CurvePoint, b: CurvePoint, crossings: list[Event]
) -> list[Event]:
    """Return the event of a turn in λ that no fold explains, unless it is known."""
    left, right = _narrowed(curve, a, b, _rate, TURN_BRACKET)
    if not crossings and left.spectrum.morse_index != right.spectrum.morse_index:
        raise Rejected  # That is a fold, and the step ends on another branch.
    rate = parameter_spline([left.step, right.step]).derivative()
    roots = rate.roots(extrapolate=False)
    at = float(roots[0]) if len(roots) else _zero(left, right, _rate)
    # Among too many negative eigenvalues to count, one may have crossed unseen.
    kind = "fold" if a.spectrum.morse_index is None else "branch"
    return [_event(curve, kind, left, right, at)] if _is_new(at, crossings) else []


def _exchange(curve: Curve, a: CurvePoint, b: CurvePoint) -> list[Event]:
    """Return the branch point at which a positive and a negative eigenvalue swap."""
    if not a.spectrum.morse_index or a.spectrum.positive == math.inf:
        return []
    null = min(a.spectrum.nullity, b.spectrum.nullity)

    def eigenvalue(at: CurvePoint) -> float:
        """Follow the one that was the first positive one, while it is the smallest."""
        point = at.step.point
        vector = curve.geometry.transport(a.step.point, point, a.spectrum.vectors[-1])
        size = np.abs(without_symmetry(at.spectrum.values, null)).min()
        return -size if _negative_share(at, vector) > 1 / 2 else size

    if eigenvalue(b) > 0:
        return []
    left, right = _narrowed(curve, a, b, eigenvalue, CROSSING_BRACKET)
    if eigenvalue(left) - eigenvalue(right) > EXCHANGED * (
        eigenvalue(a) - eigenvalue(b)
    ):
        return []
    return [_event(curve, "branch", left, right, _zero(left, right, eigenvalue))]


def _negative_share(at: CurvePoint, vector: Tangent) -> float:
    """Return the share of a vector's square that lies along negative eigenvalues."""
    point, metric = at.step.point, at.metric
    negative = at.spectrum.vectors[: _negative_count(at)]
    along = sum(metric.inner(point, vector, v) ** 2 for v in negative)
    return along / metric.inner(point, vector, vector)


def _is_new(at: float, events: list[Event]) -> bool:
    return all(abs(at - (event._arclength or 0.0)) > SAME_EVENT for event in events)


def _negative_count(at: CurvePoint) -> int:
    """Return the Morse index, or as much of it as is known."""
    return at.spectrum.morse_index or int(
        np.sum(at.spectrum.values < -at.spectrum.null_bounds)
    )


def _eigenvalue(k: int, null: int, at: CurvePoint) -> float:
    """Return the k-th eigenvalue, leaving out the `null` ones of a symmetry."""
    values = at.spectrum.values
    rest = without_symmetry(values, null)
    if k < len(rest):
        return rest[k]
    # Of one that was not computed, the count tells the sign.
    return np.abs(values).max() * (-1 if k < _negative_count(at) else 1)


def _rate(at: CurvePoint) -> float:
    return at.tangent.rate


def way(curve: Curve, at: CurvePoint) -> float:
    """Return the sign of dλ/ds, and zero right on a fold."""
    return (
        np.sign(_rate(at))
        if abs(_rate(at)) > TANGENT_RESIDUAL * curve.run.span
        else 0.0
    )


def _zero(a: CurvePoint, b: CurvePoint, value: TestFunction) -> float:
    """Interpolate linearly for the position at which `value` vanishes."""
    share = value(a) / ((value(a) - value(b)) or np.inf)
    return a.position + float(np.clip(share, 0, 1)) * (b.position - a.position)


def _narrowed(
    curve: Curve, a: CurvePoint, b: CurvePoint, value: TestFunction, share: float
) -> tuple[CurvePoint, CurvePoint]:
    """Shrink a bracket of a zero to a share of its width, keeping clear of the zero."""
    goal = max(share * (b.position - a.position), NARROWEST)
    rising = value(a) < value(b)
    for attempt in range(MAX_ROUNDS):
        if (width := b.position - a.position) <= goal:
            break
        margin, centre = max(CLEARANCE * width, OFF_CENTRE * goal), _zero(a, b, value)
        if attempt >= SECANT_ROUNDS and attempt % 2:
            centre = a.position + OFF_CENTRE * width
        for at in (centre - margin, centre + margin):
            if min(at - a.position, b.position - at) <= STRAY * margin:
                continue
            lam, point = curve.inside(a, b, at)
            try:
                new = correct(curve, a, (lam, point), at, aim=EXACT)
            except Rejected:
                if value is _rate and _is_gentle_turn(curve, a, b):
                    return a, b
                raise
            moved, there = curve.distance(new.step, point, lam), new.step.point
            cosine = curve.inner(there, new.tangent, curve.carried(a, there))
            if moved > STRAY * (b.position - a.position) or cosine < ALIGNED:
                raise Rejected
            a, b = (new, b) if (value(new) < 0) == rising else (a, new)
    return a, b


def _is_gentle_turn(curve: Curve, a: CurvePoint, b: CurvePoint) -> bool:
    """Tell whether a bracket is short and smooth enough to interpolate its turn."""
    point = b.step.point
    change = curve.norm(point, b.tangent.plus(-1.0, curve.carried(a, point)))
    return max(b.position - a.position, change) <= WIDEST_TURN


def _event(curve: Curve, kind: str, a: CurvePoint, b: CurvePoint, at: float) -> Event:
    lam, point = curve.inside(a, b, at)
    tangent = curve.carried(a, point)
    if way(curve, a) * way(curve, b) < 0:  # So near a turn, the rate is mostly noise.
        tangent = tangent._replace(rate=0.0)
    return Event(kind, lam, point, _tangent=tangent, _arclength=at)
