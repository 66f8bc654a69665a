"""Locating folds and branch points between two stations.

An eigenvalue that crosses zero is a fold if the path turns in λ there, and a
branch point if it does not. A turn with no crossing is a pitchfork met from its side
branch. Newton's method is singular at a branch point, so the search closes in from
both sides and interpolates across the last gap.
"""

from collections.abc import Callable

import numpy as np

from ..dense import parameter_spline
from ..records import Event
from .curve import MAX_EIGENVALUES, Curve, Station


class Hopped(Exception):
    """The two stations lie on different branches."""


def singular_points(curve: Curve, a: Station, b: Station) -> list[Event]:
    """Return the events between two stations, in order."""
    null = min(a.nullity, b.nullity)  # What a symmetry of the cost keeps at zero.
    found: list[tuple[float, Event]] = []
    for k in range(min(a.index, b.index), max(a.index, b.index)):

        def eigenvalue(station: Station, k: int = k) -> float:
            values = station.eigenvalues
            values = np.delete(values, np.argsort(np.abs(values))[:null])
            # One that was not computed is above those that were.
            return values[k] if k < len(values) else np.abs(station.eigenvalues).max()

        left, right = _narrowed(curve, a, b, eigenvalue, 3e-5)
        at = _zero(left, right, eigenvalue)
        if all(abs(at - other) > 1e-7 for other, _ in found):
            kind = "fold" if _way(curve, left) * _way(curve, right) <= 0 else "branch"
            found.append((at, _event(curve, kind, left, right, at)))
    if _way(curve, a) * _way(curve, b) < 0 and not any(
        event.kind == "fold" for _, event in found
    ):
        left, right = _narrowed(curve, a, b, _rate, 2e-3)
        roots = (
            parameter_spline([left.step, right.step])
            .derivative()
            .roots(extrapolate=False)
        )
        at = float(roots[0]) if len(roots) else _zero(left, right, _rate)
        kind = "branch" if a.index + a.nullity < MAX_EIGENVALUES else "fold"
        if all(abs(at - other) > 1e-5 for other, _ in found):
            found.append((at, _event(curve, kind, left, right, at)))
    return [event for _, event in sorted(found, key=lambda pair: pair[0])]


def _rate(station: Station) -> float:
    return station.heading.rate


def _way(curve: Curve, station: Station) -> float:
    """Return the sign of dλ/ds, and zero right on a fold."""
    rate = _rate(station) / curve.setting.span
    return np.sign(rate) if abs(rate) > 1e-9 else 0.0


def _zero(a: Station, b: Station, value: Callable[[Station], float]) -> float:
    """Interpolate linearly for the position at which `value` vanishes."""
    share = value(a) / ((value(a) - value(b)) or np.inf)
    return a.position + float(np.clip(share, 0, 1)) * (b.position - a.position)


def _narrowed(
    curve: Curve,
    a: Station,
    b: Station,
    value: Callable[[Station], float],
    share: float,
) -> tuple[Station, Station]:
    """Shrink a bracket of a zero to a share of its width, keeping clear of the zero."""
    goal = max(share * (b.position - a.position), 1e-7)
    rising = value(a) < value(b)
    for attempt in range(60):
        width = b.position - a.position
        if width <= goal:
            break
        margin = max(width / 64, 0.4 * goal)
        centre = _zero(a, b, value)
        if attempt >= 4 and attempt % 2:  # Interpolation alone may creep.
            centre = a.position + 0.45 * width
        for at in (centre - margin, centre + margin):
            if not a.position + margin / 8 < at < b.position - margin / 8:
                continue
            lam, point = guess = curve.inside(a, b, at)
            station = curve.station(a, guess, at, exact=True)
            moved = curve.distance(station.step, point, lam)
            along = curve.inner(
                station.step.point,
                station.heading,
                curve.carried(a, station.step.point),
            )
            if moved > 0.1 * (b.position - a.position) or along < 0.8:
                raise Hopped
            a, b = (station, b) if (value(station) < 0) == rising else (a, station)
    return a, b


def _event(curve: Curve, kind: str, a: Station, b: Station, at: float) -> Event:
    lam, point = curve.inside(a, b, at)
    return Event(kind, lam, point, _heading=curve.carried(a, point), _arclength=at)
