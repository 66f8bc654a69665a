"""Dense output: the path between two of its steps, with no new solve."""

from collections.abc import Sequence

from scipy.interpolate import CubicHermiteSpline

from ..geometry import Geometry
from ..geometry.arrays import Point, flatten
from ..geometry.interpolation import Node, interpolate
from ..geometry.pinning import pinned
from .records import Course, Step, is_smooth, node, position

# The conditions that fix a cubic.
CUBIC = 4

# The most neighbours to add on each side, so that one side alone can make up a cubic.
NEIGHBOURS = 3

# A neighbour closer than this share of the step adds only noise.
LEAST_SPACING = 0.1


def parameter_spline(steps: Sequence[Step]) -> CubicHermiteSpline:
    """Return λ as a function of arclength."""
    return CubicHermiteSpline(
        [step.arclength for step in steps],
        [step.parameter for step in steps],
        [step.parameter_rate for step in steps],
    )


def parameter_at(first: Step, last: Step, at: float) -> float:
    """Evaluate one piece of `parameter_spline`, without the cost of building it."""
    width = position(last) - position(first)
    t, rise = (at - position(first)) / width, last.parameter - first.parameter
    a, b = (width * (step.parameter_rate or 0.0) - rise for step in (first, last))
    return first.parameter + t * (rise + (1 - t) * ((1 - t) * a - t * b))


def between(
    geometry: Geometry, steps: Sequence[Step], index: int, at: float
) -> tuple[float, Point]:
    """Return λ and the point at a position between steps `index` - 1 and `index`.

    With both tangents this is the cubic Hermite interpolant. Otherwise neighbours
    on the same branch make up the order, or failing those the one tangent. Across a
    jump it is the nearer end, and beside a knot the chord to that. Entries that a kink
    or a bound holds at both ends stay exactly there.
    """
    first, last = steps[index - 1], steps[index]
    lam = at if last.arclength is None else parameter_at(first, last, at)
    nodes = sorted([node(first), node(last)], key=lambda n: abs(n.time - at))
    knot = next((event for event in last.events if event.kind == "knot"), None)
    if knot is None and not last.continuous:
        return lam, nodes[0].point
    if knot is not None:
        is_before = (at - knot.parameter) * (last.parameter - first.parameter) < 0
        if not last.continuous:
            return lam, first.point if is_before else last.point
        first = last = first if is_before else last
        point = interpolate(
            geometry, [Node(knot.parameter, knot.point), node(last)], at
        )
    elif is_smooth(last):
        point = _polynomial(geometry, steps, index, nodes, at)
    else:
        point = interpolate(geometry, nodes, at)
    if first._held is None or last._held is None:
        return lam, point
    held = first._held & last._held & (flatten(first.point) == flatten(last.point))
    return lam, pinned(geometry, point, held, flatten(last.point))


def _polynomial(
    geometry: Geometry, steps: Sequence[Step], index: int, ends: list[Node], at: float
) -> Point:
    """Interpolate between the `ends` of a step, which come nearest first."""
    first, last, nodes = steps[index - 1], steps[index], list(ends)
    if sum(n.conditions for n in nodes) == CUBIC:
        return interpolate(geometry, nodes, at)
    spacing = LEAST_SPACING * abs(position(last) - position(first))
    behind = _neighbours(steps, index - 1, -1, spacing)
    ahead = []
    if last._course is not Course.PREDICTED:
        ahead = _neighbours(steps, index, 1, spacing)
    nodes += sorted(behind + ahead, key=lambda n: abs(n.time - at))[:CUBIC]
    if len(nodes) >= CUBIC or not first.continuous:  # A tangent at a jump may be noise.
        nodes = [Node(n.time, n.point) for n in nodes]
    return interpolate(geometry, nodes, at, sum(n.conditions for n in nodes[:2]))


def _neighbours(
    steps: Sequence[Step], index: int, direction: int, spacing: float
) -> list[Node]:
    """Walk along a smooth piece, past the steps so close that they add only noise."""
    found: list[Node] = []
    previous = position(steps[index])
    while len(found) < NEIGHBOURS and 0 <= index + direction < len(steps):
        if not is_smooth(steps[max(index, index + direction)]):
            break
        index += direction
        if abs(position(steps[index]) - previous) >= spacing:
            found.append(node(steps[index]))
            previous = found[-1].time
    return found
