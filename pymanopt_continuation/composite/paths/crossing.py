"""What happened within a step of the finest length: a knot, a jump, or nothing."""

import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from ...geometry import Geometry
from ...geometry.arrays import Point, flatten
from ...geometry.pinning import pinned
from ...problem.diagnosis import COST_ROUNDING
from ...tracking.decisions import Passage
from ...tracking.records import Course, Event
from ..certificate import PROMISED
from .node import Node
from .piece import Piece

# A crossing that misses its prediction by this share of the point's size may have
# jumped. A smooth path moves that far only if it is a hundred times steeper than usual.
SUSPECT = 4e-5

# A part counts as at least this share of its unit, since it may be at zero.
LEAST_SIZE = 0.1

# A point's own size counts as at least this share of its units. What dense output may
# miss that by is still above rounding.
LEAST_OWN_SIZE = 1e-10

# A move is abrupt if it is this many times longer than that of the crossing beside it.
# A square root, the steepest that is continuous as a rule, reaches 2.4.
ABRUPT = 10

# The passage to a node on the same piece.
ALONG_PIECE = Passage(course=Course.PREDICTED)

# Solves at a λ, starting from the node beyond a crossing. None stands for a failure.
Solve = Callable[[float], Node | None]


def relative_distance(geometry: Geometry, a: Point, b: Point, *nodes: Node) -> float:
    """Return the largest move of a part, as a share of its size at some nodes."""
    sizes = [
        np.maximum(geometry.part_sizes(node.point), LEAST_SIZE * node.sizes.units.sizes)
        for node in nodes
    ]
    return float(np.max(geometry.part_distances(a, b) / np.max(sizes, axis=0)))


def own_distance(geometry: Geometry, a: Point, b: Point, *nodes: Node) -> float:
    """Return the same with the units shrunk, until one part fills its own."""
    own = np.max([geometry.part_sizes(node.point) for node in nodes], axis=0)
    units = nodes[-1].sizes.units.sizes
    sizes = np.maximum(own, LEAST_SIZE * np.max(own / units) * units)
    distances = geometry.part_distances(a, b)
    return float(np.max(distances / np.maximum(sizes, LEAST_OWN_SIZE * units)))


def is_abrupt(geometry: Geometry, last: Node, prediction: Point, node: Node) -> bool:
    """Tell whether a node has missed its prediction by far more than that has moved."""
    miss = relative_distance(geometry, prediction, node.point, last, node)
    expected = relative_distance(geometry, last.point, prediction, last, node)
    return miss > max(SUSPECT, ABRUPT * expected)


class Motion(Enum):
    """How the point has moved within a crossing."""

    # As predicted, or steeply but on and on.
    CONTINUOUS = auto()
    # Its minimiser has ended, or has lost its stability.
    JUMP = auto()
    # Along a set of minimisers, such as an edge of a linear program.
    LEAP = auto()


def passage(geometry: Geometry, piece: Piece, node: Node, solve: Solve) -> Passage:
    """Tell how the path got from a piece to a node that lies just beyond its last."""
    last, is_knot = piece.last, piece.is_left_at(node)
    motion = _motion(geometry, piece, node, is_knot, solve)
    if not (is_knot or motion is Motion.JUMP):
        return Passage(course=Course.CORNER) if motion is Motion.LEAP else ALONG_PIECE
    lam = _place(piece, node)
    if motion is not Motion.CONTINUOUS:
        kind = "jump" if motion is Motion.JUMP else "knot"
        event = Event(kind, lam, node.point, point_before=last.point)
        return Passage(False, event, Course.CORNER)
    # At the knot itself, the entries that either side holds are exact.
    values = np.where(node.held, flatten(node.point), flatten(last.point))
    point = piece.predicted(geometry, lam).point
    point = pinned(geometry, point, node.held | last.held, values)
    return Passage(True, Event("knot", lam, point), Course.CORNER)


def _motion(
    geometry: Geometry, piece: Piece, node: Node, is_knot: bool, solve: Solve
) -> Motion:
    """If a node is far from its prediction, solve a crossing back and one ahead."""
    last = piece.last

    def distance(a: Point, b: Point) -> float:
        return relative_distance(geometry, a, b, last, node)

    prediction = piece.predicted(geometry, node.parameter).point
    chord = distance(last.point, node.point)
    miss = min(distance(prediction, node.point), chord)
    if miss <= SUSPECT:
        return Motion.CONTINUOUS

    # A path that was steep already is closing in on a singular point, where even the
    # energy may vanish.
    has_history = len(piece.nodes) > 1
    was_steep = has_history and not is_abrupt(geometry, last, prediction, node)
    energy = max(n.energy for n in piece.nodes) if was_steep else last.energy

    # After a jump the point stays when λ returns, at another cost. The certificate
    # allows a slope along a set of minimisers, which accounts for a little.
    back = solve(last.parameter)
    if back is not None and distance(node.point, back.point) < chord / 2:
        doubt = PROMISED * chord * energy + COST_ROUNDING * abs(last.cost)
        if abs(back.cost - last.cost) > doubt:
            return Motion.JUMP
    if was_steep:
        return Motion.CONTINUOUS

    # A move that stops as abruptly as it began is a leap, provided that the way back is
    # open. At the end of the interval there is nothing ahead, and it has stopped too.
    ahead = solve(2 * node.parameter - last.parameter)
    if ahead is not None and miss > ABRUPT * distance(node.point, ahead.point):
        return Motion.JUMP if back is None else Motion.LEAP

    # One that goes on is a steep piece after a knot, or else a pitchfork's new branch.
    return Motion.JUMP if has_history and not is_knot else Motion.CONTINUOUS


def _place(piece: Piece, node: Node) -> float:
    """Return where a margin that has changed reached zero, or else the middle."""
    here, length = piece.last.parameter, node.parameter - piece.last.parameter
    distance = piece.next_zero(node.parameter, piece.changed(node))
    share = distance / abs(length) if distance < math.inf else 0.5
    return here + share * length
