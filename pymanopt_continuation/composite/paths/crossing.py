"""What happened within a step of the finest length: a knot, a jump, or nothing."""

import math
from collections.abc import Callable

import numpy as np

from ...geometry import Geometry
from ...geometry.arrays import Point, flatten
from ...geometry.pinning import pinned
from ...tracking.decisions import UNEVENTFUL, Passage
from ...tracking.records import Course, Event
from ..saddles import LEAST_FALL
from .node import Node
from .piece import Piece

# A crossing that misses its prediction by this share of the point's size may have
# jumped. A smooth path moves that far only if it is a hundred times steeper than usual.
SUSPECT = 4e-5

# One that misses by this share cannot be drawn as continuous.
BROKEN = 2e-3

# A part counts as at least this share of its unit, since it may be at zero.
LEAST_SIZE = 0.1

# A move is abrupt if it is this many times longer than that of the step beside it.
ABRUPT = 10

# Solves at a λ, starting from the node beyond a crossing. None stands for a failure.
Solve = Callable[[float], Node | None]


def relative_distance(geometry: Geometry, a: Point, b: Point, *nodes: Node) -> float:
    """Return the largest move of a part, as a share of its size at some nodes."""
    sizes = [
        np.maximum(geometry.part_sizes(node.point), LEAST_SIZE * node.sizes.units.sizes)
        for node in nodes
    ]
    return float(np.max(geometry.part_distances(a, b) / np.max(sizes, axis=0)))


def passage(geometry: Geometry, piece: Piece, node: Node, solve: Solve) -> Passage:
    """Tell how the path got from a piece to a node that lies just beyond its last."""
    last, is_knot = piece.last, piece.is_left_at(node)
    kind = _discontinuity(geometry, piece, node, is_knot, solve)
    if kind is None and not is_knot:
        return UNEVENTFUL
    lam = _place(piece, node)
    if kind is not None:
        event = Event(kind, lam, node.point, point_before=last.point)
        return Passage(False, event, Course.CORNER)
    # At the knot itself, the entries that either side holds are exact.
    values = np.where(node.held, flatten(node.point), flatten(last.point))
    point = piece.predicted(geometry, lam).point
    point = pinned(geometry, point, node.held | last.held, values)
    return Passage(True, Event("knot", lam, point), Course.CORNER)


def _discontinuity(
    geometry: Geometry, piece: Piece, node: Node, is_knot: bool, solve: Solve
) -> str | None:
    """Return the kind of event at which the path is broken, or None if it is not.

    ==========================================================  ========
    the path has missed its prediction, and                     kind
    ==========================================================  ========
    keeps another cost when λ returns: the minimiser has ended  "jump"
    has set off abruptly on the same active set: a pitchfork    "jump"
    has stopped abruptly on another: it leapt along minimisers  "knot"
    is merely steep                                             None
    ==========================================================  ========
    """
    last = piece.last

    def distance(a: Point, b: Point) -> float:
        return relative_distance(geometry, a, b, last, node)

    prediction = piece.predicted(geometry, node.parameter).point
    chord = distance(last.point, node.point)
    miss = min(distance(prediction, node.point), chord)
    if miss <= SUSPECT:
        return None
    back = solve(last.parameter)
    stays = back is not None and distance(node.point, back.point) < chord / 2
    if back and stays and abs(back.cost - last.cost) > LEAST_FALL * last.energy:
        return "jump"
    if not is_knot and len(piece.nodes) > 1:
        return "jump" if miss > ABRUPT * distance(last.point, prediction) else None
    if miss <= BROKEN:
        return None
    ahead = solve(2 * node.parameter - last.parameter)
    if ahead is not None and miss <= ABRUPT * distance(node.point, ahead.point):
        return None
    return "knot" if is_knot else "jump"


def _place(piece: Piece, node: Node) -> float:
    """Return where a margin that has changed reached zero, or else the middle."""
    here, length = piece.last.parameter, node.parameter - piece.last.parameter
    distance = piece.next_zero(node.parameter, piece.changed(node))
    share = distance / abs(length) if distance < math.inf else 0.5
    return here + share * length
