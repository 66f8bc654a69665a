"""Polynomial interpolation of points and velocities on any manifold.

The value is the point from which the chords to the data, combined with the
polynomial's weights, add up to zero. Chords are a smooth chart, so the order of
accuracy is the polynomial's, and only `chord` and `chord_retraction` are needed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .arrays import Point, Tangent, flatten, is_finite, unflatten
from .base import DIFFERENCE_STEP, Geometry

# The fixed-point iteration stops at an update this small beside its first one. It
# contracts with the square of the nodes' spread, so the limit is seldom met.
CONVERGED, MAX_ITERATIONS = 1e-7, 20
# Terms that grow by this factor belong to a series that has begun to diverge.
DIVERGENT = 10


class Node(NamedTuple):
    """A point of a curve, with the curve's velocity if that is known."""

    time: float
    point: Point
    velocity: Tangent = None

    @property
    def conditions(self) -> int:
        """The number of coefficients that this node determines."""
        return 1 if self.velocity is None else 2


def interpolate(
    geometry: Geometry, nodes: Sequence[Node], time: float, least: int | None = None
) -> Point:
    """Evaluate the polynomial through `nodes`, which come nearest first.

    With `least`, only that many conditions are sure to be used, and further ones
    for as long as the error estimate improves.
    """
    points, terms = _newton_terms(geometry, nodes, time)
    point, weights, last = nodes[0].point, None, np.inf
    enough = None
    for _ in range(MAX_ITERATIONS):
        chords = np.array([flatten(geometry.chord(point, other)) for other in points])
        if weights is None:
            weights = terms[: _useful_terms(terms, chords, least)].sum(axis=0)
            used = np.flatnonzero(weights)
            points = [points[i] for i in used]
            weights, chords = weights[used], chords[used]
        update = unflatten(geometry.example_tangent, weights @ chords)
        length = geometry.norm(point, update)
        if not 0 < length < last:
            break
        moved = geometry.chord_retraction(
            point, geometry.to_tangent_space(point, update)
        )
        if not is_finite(moved):
            break
        point, last = moved, length
        enough = enough or CONVERGED * length
        if length < enough:
            break
    return point


def _newton_terms(
    geometry: Geometry, nodes: Sequence[Node], time: float
) -> tuple[list[Point], np.ndarray]:
    """Return points, and each term of Newton's form as weights on those points.

    A velocity enters as the central difference of two points beside its node.
    """
    count = sum(node.conditions for node in nodes)
    unit = np.eye(2 * count)
    unit_time = max(abs(node.time - time) for node in nodes) or 1.0
    points: list[Point] = []
    times, values, slopes = [], [], []
    for node in nodes:
        at = len(points)
        points.append(node.point)
        times += [node.time] * node.conditions
        values += [unit[at]] * node.conditions
        slope = 0.0 * unit[at]
        speed = 0 if node.velocity is None else geometry.norm(node.point, node.velocity)
        if speed > 0:
            step = DIFFERENCE_STEP * unit_time
            if geometry.length_scale(node.point):  # It must show in the last digits.
                step = max(step, geometry.difference_step(node.point) / speed)
            points += [
                geometry.chord_retraction(node.point, t * node.velocity)
                for t in (step, -step)
            ]
            slope = (unit[at + 1] - unit[at + 2]) / (2 * step)
        slopes += [slope] * node.conditions

    knots = (np.array(times) - time) / unit_time  # Keeps high powers in range.
    table = np.array(values)
    terms, factor = [table[0]], 1.0
    for order in range(1, count):
        widths = knots[order:] - knots[:-order]
        repeated = widths == 0
        table = (table[1:] - table[:-1]) / np.where(repeated, 1, widths)[:, None]
        if order == 1:
            table[repeated] = unit_time * np.array(slopes)[1:][repeated]
        factor *= -knots[order - 1]
        terms.append(factor * table[0])
    return points, np.array(terms)[:, : len(points)]


def _useful_terms(terms: np.ndarray, chords: np.ndarray, least: int | None) -> int:
    """Count the terms after which the estimated remainder is smallest."""
    if least is None or least >= len(terms):
        return len(terms)
    sizes = np.linalg.norm(terms @ chords, axis=1)
    # One term alone can vanish by symmetry, so the one after it counts too.
    sizes = np.append(sizes, [sizes[-1] / 2, 0])
    remainders = np.maximum(sizes[:-1], sizes[1:] / 4)
    remainders = remainders[least:]
    # Once the terms have grown, a small one is an accident.
    grown = remainders > DIVERGENT * np.minimum.accumulate(remainders)
    return least + int(np.argmin(np.where(np.cumsum(grown), np.inf, remainders)))
