"""Polynomial interpolation of points and velocities on any manifold.

The value is the point from which the chords to the data, combined with the
polynomial's weights, add up to zero. Chords are a smooth chart, so the order of
accuracy is the polynomial's, and only `chord` and `chord_retraction` are needed.

Where chords are straight, their weighted sum is the chord to the weighted sum of the
data. On a vector space that sum is the value itself.

Each point and each velocity is a condition. Tables have a row for each, in order.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .arrays import Point, Tangent, flatten, is_finite, unflatten
from .base import DIFFERENCE_STEP, Geometry

# The fixed-point iteration stops at an update this small beside its first one.
CONVERGED = 1e-7
# It contracts with the square of the nodes' spread, so this limit is seldom met.
MAX_ITERATIONS = 20
# Terms that grow by this factor belong to a series that has begun to diverge.
DIVERGENT = 10
# Terms are measured this many entries at a time, which a processor's cache holds.
BLOCK = 4096


class Node(NamedTuple):
    """A point of a curve, with the curve's velocity if that is known."""

    time: float
    point: Point
    velocity: Tangent | None = None

    @property
    def conditions(self) -> int:
        """The number of coefficients that this node determines."""
        return 1 if self.velocity is None else 2


class _Difference(NamedTuple):
    """Two points beside a node, whose central difference is its velocity."""

    ahead: Point
    behind: Point
    step: float


def interpolate(
    geometry: Geometry, nodes: Sequence[Node], time: float, least: int | None = None
) -> Point:
    """Evaluate the polynomial through `nodes`, which come nearest first.

    With `least`, only that many conditions are sure to be used, and further ones
    for as long as the error estimate improves. Of nodes with the same time, only the
    first counts. Where the value is not finite, the first point stands in for it.
    """
    distinct: dict[float, Node] = {}
    for node in nodes:
        distinct.setdefault(node.time, node)
    nodes = list(distinct.values())
    if time == nodes[0].time or (len(nodes) == 1 and nodes[0].velocity is None):
        return nodes[0].point
    terms = _newton_terms(nodes, float(time))
    least = len(terms) if least is None else least
    if geometry.is_vector_space:
        return _in_vector_space(geometry, nodes, terms, least)
    if geometry.has_straight_chords:
        return _by_straight_chords(geometry, nodes, terms, least)
    return _by_any_chords(geometry, nodes, terms, least, _span(nodes, time))


def _in_vector_space(
    geometry: Geometry, nodes: Sequence[Node], terms: np.ndarray, least: int
) -> Point:
    """Add the weighted sum to the first point."""
    base, offsets = nodes[0].point, _offsets(geometry, nodes)
    weights = _weights(terms, offsets, least)
    shift = unflatten(geometry.example_tangent, weights @ offsets[: len(weights)])
    point = geometry.chord_retraction(base, geometry.to_tangent_space(base, shift))
    return point if is_finite(point) else base


def _by_straight_chords(
    geometry: Geometry, nodes: Sequence[Node], terms: np.ndarray, least: int
) -> Point:
    """Form the weighted sum off the manifold, and find the point beneath it."""
    base, offsets = nodes[0].point, _offsets(geometry, nodes)
    chords = offsets
    if least < len(terms):  # Only the tangential part of a term is an error.
        chords = np.empty_like(offsets)
        for chord, offset in zip(chords, offsets, strict=True):
            chord[:] = flatten(geometry.projection(base, unflatten(base, offset)))
    weights = _weights(terms, chords, least)
    target = unflatten(base, flatten(base) + weights @ offsets[: len(weights)])

    def pull(point: Point) -> Tangent:
        return geometry.chord(point, target)

    return _fixed_point(geometry, base, pull(base), pull)


def _by_any_chords(
    geometry: Geometry,
    nodes: Sequence[Node],
    terms: np.ndarray,
    least: int,
    span: float,
) -> Point:
    """Take the chords to all the data anew at each iterate."""
    data: list[Point | _Difference | None] = []
    for node in nodes:
        data.append(node.point)
        if node.velocity is not None:
            data.append(_difference(geometry, node.point, node.velocity, span))

    base, template = nodes[0].point, geometry.example_tangent
    chords = np.zeros((len(data), flatten(template).size))
    for row in range(1, len(data)):
        chords[row] = _chord(geometry, base, data[row])
    weights = _weights(terms, chords, least)
    chords = chords[: len(weights)]

    def combined(point: Point) -> Tangent:
        return geometry.to_tangent_space(point, unflatten(template, weights @ chords))

    def pull(point: Point) -> Tangent:
        for row in range(len(weights)):
            chords[row] = _chord(geometry, point, data[row])
        return combined(point)

    return _fixed_point(geometry, base, combined(base), pull)


def _fixed_point(
    geometry: Geometry, point: Point, update: Tangent, pull: Callable[[Point], Tangent]
) -> Point:
    """Follow `pull`, which is `update` at `point`, for as long as it shrinks."""
    length = geometry.norm(point, update)
    enough, last = CONVERGED * length, math.inf
    for _ in range(MAX_ITERATIONS):
        if not 0 < length < last:
            break
        moved = geometry.chord_retraction(point, update)
        if not is_finite(moved):
            break
        point, last = moved, length
        if length < enough:
            break
        update = pull(point)
        length = geometry.norm(point, update)
    return point


def _offsets(geometry: Geometry, nodes: Sequence[Node]) -> np.ndarray:
    """Tabulate the ambient velocities, and the points less the first one."""
    base = flatten(nodes[0].point)
    table = np.empty((sum([node.conditions for node in nodes]), base.size))
    row = 0
    for node in nodes:
        np.subtract(flatten(node.point), base, out=table[row])
        if node.velocity is not None:
            table[row + 1] = flatten(geometry.embedding(node.point, node.velocity))
        row += node.conditions
    return table


def _difference(
    geometry: Geometry, point: Point, velocity: Tangent, span: float
) -> _Difference | None:
    """Step either way along a node's velocity, unless that is zero."""
    speed = geometry.norm(point, velocity)
    if not speed > 0:
        return None
    step = DIFFERENCE_STEP * span
    if geometry.length_scale(point):  # It must show in the last digits.
        step = max(step, geometry.difference_step(point) / speed)
    ahead = geometry.chord_retraction(point, step * velocity)
    behind = geometry.chord_retraction(point, -step * velocity)
    return _Difference(ahead, behind, step)


def _chord(
    geometry: Geometry, point: Point, datum: Point | _Difference | None
) -> np.ndarray | float:
    """Express a point, or what `_difference` returns, in the chart at `point`."""
    if datum is None:
        return 0.0
    if isinstance(datum, _Difference):
        ahead = flatten(geometry.chord(point, datum.ahead))
        behind = flatten(geometry.chord(point, datum.behind))
        return (ahead - behind) / (2 * datum.step)
    return flatten(geometry.chord(point, datum))


def _span(nodes: Sequence[Node], time: float) -> float:
    return float(max([abs(node.time - time) for node in nodes]))


def _newton_terms(nodes: Sequence[Node], time: float) -> np.ndarray:
    """Return each term of Newton's form, as a row of weights on the conditions.

    Term k is f[z₀, …, zₖ] (time - z₀) ⋯ (time - zₖ₋₁), where a node with a velocity
    is two knots z. Let w(t) be the product of 1 / (t - z) over the knots of other
    nodes. Then a node adds f w to the divided difference if one of its knots is in
    it, and (f w)′ if both are.
    """
    span = _span(nodes, time)  # As the unit of time, it keeps high powers in range.
    knots = [float(node.time) for node in nodes for _ in range(node.conditions)]
    count = len(knots)
    factors = [1.0]
    for knot in knots[:-1]:
        factors.append(factors[-1] * (time - knot) / span)

    columns = []
    for node in nodes:
        at, own_knots = float(node.time), 0
        w, log_slope = 1.0, 0.0
        on_point, on_velocity = [0.0] * count, [0.0] * count
        for k, knot in enumerate(knots):
            if knot == at:
                own_knots += 1
            else:
                reciprocal = span / (at - knot)
                w *= reciprocal
                log_slope -= reciprocal
            if own_knots == 1:
                on_point[k] = factors[k] * w
            elif own_knots == 2:
                on_point[k] = factors[k] * w * log_slope
                on_velocity[k] = factors[k] * w * span
        columns.append(on_point)
        if node.velocity is not None:
            columns.append(on_velocity)
    return np.array(columns).T


def _weights(terms: np.ndarray, chords: np.ndarray, least: int) -> np.ndarray:
    """Sum the useful terms, which involve as many conditions and no later ones."""
    used = len(terms)
    if least < used:
        used = least + _useful_terms(_sizes(terms[least:], chords))
    return np.add.reduce(terms[:used, :used])


def _sizes(terms: np.ndarray, chords: np.ndarray) -> list[float]:
    """Return the norm of each row of ``terms @ chords``, without storing them all."""
    squares = np.zeros(len(terms))
    for start in range(0, chords.shape[1], BLOCK):
        block = terms @ chords[:, start : start + BLOCK]
        squares += np.einsum("ij,ij->i", block, block)
    return np.sqrt(squares).tolist()


def _useful_terms(sizes: list[float]) -> int:
    """Count the terms after which the estimated remainder is smallest."""
    sizes = [*sizes, sizes[-1] / 2, 0.0]
    best, smallest = 0, math.inf
    for count in range(len(sizes) - 1):
        # One term alone can vanish by symmetry, so the one after it counts too.
        remainder = max(sizes[count], sizes[count + 1] / 4)
        if remainder > DIVERGENT * smallest:  # A small term after this is an accident.
            break
        if remainder < smallest:
            best, smallest = count, remainder
    return best
