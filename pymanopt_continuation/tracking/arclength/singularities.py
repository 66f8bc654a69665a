"""Folds and branch points: locating them, and leaving along another branch.

Eigenvalues that cross zero together are one event: a fold if the path turns in λ
there, and a branch point if it does not. A turn with no crossing is a pitchfork met
from its side branch. Newton's method is singular at a branch point, so a bracket
closes in from both sides, and the last gap is interpolated.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...geometry.arrays import Tangent, flatten
from ..dense import parameter_spline
from ..records import Event
from .curve import (
    EXACT,
    INSIDE,
    MAX_EIGENVALUES,
    TANGENT_RESIDUAL,
    CurvePoint,
    CurveState,
    Direction,
    Rejected,
)

TestFunction = Callable[[CurvePoint], float]

# The last bracket, as a share of the step, for an eigenvalue and for dλ/ds. Both
# give 1e-8 in λ, which is stationary where dλ/ds vanishes. None is below the third.
CROSSING, TURN, NARROWEST = 3e-5, 2e-3, 1e-7
# The new ends of a bracket keep this share of its width clear of the zero.
CLEARANCE = 1 / 64
# After so many rounds every other one bisects, a little off centre, up to a limit.
SECANT_ROUNDS, MAX_ROUNDS, OFF_CENTRE = 4, 60, 0.45
# Inside a bracket, a correction longer than this share of it, or a tangent with a
# smaller cosine, shows that its ends lie on different branches.
STRAY, ALIGNED = 0.1, 0.8
# Crossings, or a turn and a crossing, this close in arclength are the same event.
SAME_EVENT = 1e-5
# At a located branch point, an eigenvalue this small beside the others is null.
NULL = 1e-5


def singular_points(state: CurveState, a: CurvePoint, b: CurvePoint) -> list[Event]:
    """Return the events between two points of the curve, in order."""
    null = min(a.spectrum.nullity, b.spectrum.nullity)  # Those of a symmetry.
    first, last = a.spectrum.index, b.spectrum.index
    events: list[Event] = []
    right = a
    for k in range(first, last) if first < last else range(first - 1, last - 1, -1):
        eigenvalue = partial(_eigenvalue, k, null)
        if events and (eigenvalue(right) < 0) == (eigenvalue(b) < 0):
            continue
        left, right = _narrowed(state, right, b, eigenvalue, CROSSING)
        kind = "fold" if _way(state, left) * _way(state, right) <= 0 else "branch"
        at = _zero(left, right, eigenvalue)
        if kind == "fold" or _is_new(at, events):
            events.append(_event(state, kind, left, right, at))
    if _way(state, a) * _way(state, b) < 0 and all(e.kind != "fold" for e in events):
        left, right = _narrowed(state, a, b, _rate, TURN)
        roots = (
            parameter_spline([left.step, right.step])
            .derivative()
            .roots(extrapolate=False)
        )
        at = float(roots[0]) if len(roots) else _zero(left, right, _rate)
        all_seen = first + a.spectrum.nullity < MAX_EIGENVALUES
        if _is_new(at, events):
            events.append(
                _event(state, "branch" if all_seen else "fold", left, right, at)
            )
    return sorted(events, key=lambda event: event._arclength or 0.0)


def _is_new(at: float, events: list[Event]) -> bool:
    return all(abs(at - (event._arclength or 0.0)) > SAME_EVENT for event in events)


def _eigenvalue(k: int, null: int, at: CurvePoint) -> float:
    values = at.spectrum.values
    rest = np.delete(values, np.argsort(np.abs(values))[:null])
    # One that was not computed is above those that were.
    return rest[k] if k < len(rest) else np.abs(values).max()


def _rate(at: CurvePoint) -> float:
    return at.tangent.rate


def _way(state: CurveState, at: CurvePoint) -> float:
    """Return the sign of dλ/ds, and zero right on a fold."""
    return np.sign(_rate(at)) if abs(_rate(at)) > TANGENT_RESIDUAL * state.span else 0.0


def _zero(a: CurvePoint, b: CurvePoint, value: TestFunction) -> float:
    """Interpolate linearly for the position at which `value` vanishes."""
    share = value(a) / ((value(a) - value(b)) or np.inf)
    return a.position + float(np.clip(share, 0, 1)) * (b.position - a.position)


def _narrowed(
    state: CurveState, a: CurvePoint, b: CurvePoint, value: TestFunction, share: float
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
            lam, point = state.inside(a, b, at)
            new = state.correct(a, (lam, point), at, aim=EXACT)
            moved, there = state.distance(new.step, point, lam), new.step.point
            cosine = state.inner(there, new.tangent, state.carried(a, there))
            if moved > STRAY * (b.position - a.position) or cosine < ALIGNED:
                raise Rejected
            a, b = (new, b) if (value(new) < 0) == rising else (a, new)
    return a, b


def _event(
    state: CurveState, kind: str, a: CurvePoint, b: CurvePoint, at: float
) -> Event:
    lam, point = state.inside(a, b, at)
    return Event(kind, lam, point, _tangent=state.carried(a, point), _arclength=at)


def other_branch(state: CurveState, fork: Event) -> Direction:
    """Return the direction across the known branch, in the plane of both tangents.

    Correcting at right angles to it cannot lead back to the known branch.
    """
    problem, point = state.at(fork.parameter), state.start.point
    system, null = problem.hessian_system(point), _null_vector(state)
    rate = problem.gradient_derivative(point)
    drift = system.without([null]).solve(-rate, TANGENT_RESIDUAL)
    plane = Direction(null, 0.0), Direction(drift, 1.0).scaled(state.direction)
    first, second = (d.scaled(1 / state.norm(point, d)) for d in plane)
    assert fork._tangent is not None
    a, b = (state.inner(point, Direction(*fork._tangent), d) for d in (first, second))
    sign = math.copysign(1, b if abs(b) > abs(a) else -a)
    return first.scaled(b).plus(-a, second).scaled(sign / math.hypot(a, b))


def _null_vector(state: CurveState) -> Tangent:
    """Return the one null vector at the start, with its first large entry positive."""
    lam, point = state.start.parameter, state.start.point
    spectrum = state.spectrum(state.at(lam), point, None)
    sizes = np.abs(spectrum.values)
    vector = spectrum.vectors[np.argmin(sizes)]
    # If all of them vanish, their size elsewhere in the interval is the yardstick.
    elsewhere = state.at(state.inward(lam)).riemannian_hessian(point, vector)
    size = abs(state.geometry.inner_product(point, vector, elsewhere)) / INSIDE
    count = int(np.sum(sizes <= NULL * max(sizes.max(), size)))
    if count != 1:
        raise ValueError(
            f"event is no simple branch point of this problem: the Hessian has "
            f"{'at least 2' if count else 'no'} zero eigenvalues there, not one, so "
            "no single branch crosses. Pass the "
            "problem that gave the event, and break the symmetry of its cost, or "
            "restrict it to the subspace of the branch that you want."
        )
    entries = flatten(vector)
    return np.sign(entries[np.abs(entries) > np.abs(entries).max() / 2][0]) * vector
