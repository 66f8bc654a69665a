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
from ...hessian import Hessian, MatrixFree
from ...problem.frozen import FrozenProblem
from ..dense import parameter_spline
from ..records import Event
from .correction import EXACT, TANGENT_RESIDUAL, correct
from .curve import Curve, CurvePoint, Direction, Rejected
from .lengths import INSIDE, inward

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

# So many solves give the order of magnitude of the next eigenvalue.
INVERSE_ITERATIONS = 2

# At a located branch point, an eigenvalue this small beside the others is null.
NULL = 1e-5


def singular_points(curve: Curve, a: CurvePoint, b: CurvePoint) -> list[Event]:
    """Return the events between two points of the curve, in order."""
    null = min(a.spectrum.nullity, b.spectrum.nullity)  # Those of a symmetry.
    first, last = _negative_count(a), _negative_count(b)
    events: list[Event] = []
    right = a
    for k in range(first, last) if first < last else range(first - 1, last - 1, -1):
        eigenvalue = partial(_eigenvalue, k, null)
        if events and (eigenvalue(right) < 0) == (eigenvalue(b) < 0):
            continue
        is_turn = abs(first - last) == 1 and way(curve, a) * way(curve, b) < 0
        left, right = _narrowed(
            curve, right, b, eigenvalue, TURN_BRACKET if is_turn else CROSSING_BRACKET
        )
        kind = "fold" if way(curve, left) * way(curve, right) <= 0 else "branch"
        at = _zero(left, right, eigenvalue)
        if kind == "fold" or _is_new(at, events):
            events.append(_event(curve, kind, left, right, at))
    if not (events or way(curve, a)) and a.way_before * way(curve, b) < 0:
        return [_event(curve, "branch", a, b, a.position)]  # A step landed on the turn.
    if way(curve, a) * way(curve, b) < 0 and all(e.kind != "fold" for e in events):
        left, right = _narrowed(curve, a, b, _rate, TURN_BRACKET)
        if not events and left.spectrum.morse_index != right.spectrum.morse_index:
            raise Rejected  # That is a fold, and the step ends on another branch.
        roots = (
            parameter_spline([left.step, right.step])
            .derivative()
            .roots(extrapolate=False)
        )
        at = float(roots[0]) if len(roots) else _zero(left, right, _rate)
        # Among too many negative eigenvalues to count, one may have crossed unseen.
        all_seen = a.spectrum.morse_index is not None
        if _is_new(at, events):
            events.append(
                _event(curve, "branch" if all_seen else "fold", left, right, at)
            )
    return sorted(events, key=lambda event: event._arclength or 0.0)


def _is_new(at: float, events: list[Event]) -> bool:
    return all(abs(at - (event._arclength or 0.0)) > SAME_EVENT for event in events)


def _negative_count(at: CurvePoint) -> int:
    """Return the Morse index, or as much of it as is known."""
    return at.spectrum.morse_index or int(
        np.sum(at.spectrum.values < -at.spectrum.null_bounds)
    )


def without_symmetry(values: np.ndarray, null: int) -> np.ndarray:
    """Return some eigenvalues, less the `null` ones that are nearest to zero."""
    return np.delete(values, np.argsort(np.abs(values))[:null])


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


def other_branch(
    curve: Curve, problem: FrozenProblem, hessian: Hessian, fork: Event
) -> Direction:
    """Return the direction across the known branch, in the plane of both tangents.

    Correcting at right angles to it cannot lead back to the known branch.
    """
    point, null = hessian.point, _null_vector(curve, hessian)
    regular = MatrixFree(problem.measured_in(hessian.stand_in()), point, null=[null])
    drift = regular.solve(-1.0 * problem.gradient_derivative(point), TANGENT_RESIDUAL)
    first = Direction(null, 0.0)
    first = first.scaled(1 / curve.norm(point, first))
    second = Direction(drift, 1.0).scaled(curve.run.direction)
    second = second.plus(-curve.inner(point, first, second), first)
    second = second.scaled(1 / curve.norm(point, second))
    assert fork._tangent is not None
    a, b = (curve.inner(point, Direction(*fork._tangent), d) for d in (first, second))
    sign = math.copysign(1, b if abs(b) > abs(a) else -a)
    return first.scaled(b).plus(-a, second).scaled(sign / math.hypot(a, b))


def _null_vector(curve: Curve, hessian: Hessian) -> Tangent:
    """Return the one null vector of a Hessian, with its first large entry positive."""
    point, spectrum, metric = hessian.point, hessian.eigenpairs(), hessian.metric
    nearest = int(np.argmin(np.abs(spectrum.values)))
    vector, lowest = spectrum.vectors[nearest], abs(spectrum.values[nearest])
    # If all eigenvalues vanish, their size elsewhere in the interval is the yardstick.
    elsewhere = curve.run.at(inward(curve.run, hessian.problem.parameter))
    product = elsewhere.riemannian_hessian(point, vector)
    size = abs(curve.geometry.inner_product(point, vector, product)) / INSIDE
    second = math.inf
    if curve.geometry.dim > 1:
        # Inverse iteration at right angles to it gives the next eigenvalue.
        problem = hessian.problem.measured_in(hessian.stand_in())
        rest = MatrixFree(problem, point, null=[vector])
        step = metric.random_step(point, np.random.default_rng(0))
        for _ in range(INVERSE_ITERATIONS):
            step = rest.solve(metric.as_gradient(step), NULL)
            second = 1 / (metric.norm(point, step) or math.inf)
            step = second * step
        second = second if spectrum.nullity < 2 else 0.0
        size = max(size, second)
    is_null = lowest <= NULL * size or spectrum.is_null[nearest]
    # A part that has lost its stiffness has a tiny weight, which inflates that size.
    is_double = second <= NULL * min(size, metric.typical_stiffness)
    count = int(is_null) + int(is_double)
    if count != 1:
        raise ValueError(
            f"event is no simple branch point of this problem: the Hessian has "
            f"{'at least 2' if count else 'no'} zero eigenvalues there, not one, so "
            "no single branch crosses. Pass the "
            "problem that gave the event, and break the symmetry of its cost, or "
            "restrict it to the subspace of the branch that you want."
        )
    entries = flatten(curve.ruler.weighted(vector, 1))
    return np.sign(entries[np.abs(entries) > np.abs(entries).max() / 2][0]) * vector
