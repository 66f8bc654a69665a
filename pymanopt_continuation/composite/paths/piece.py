"""The nodes on one piece of the path, and what polynomials through them foretell.

Only its distance tells whether a switch is free, as multipliers need not be unique.

==============  =================  ===================================================
at the last node, a switch is      at the next it is free if its distance exceeds
---------------------------------  ---------------------------------------------------
free            with a distance    its noise: rounding, or the gap that the solve left
held            with a slack       the same, since the slack has foretold the change
weakly held     with neither       `PLAIN` too, since it may stay so along the piece
==============  =================  ===================================================
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy.optimize import brentq

from ...geometry import Geometry, interpolation
from ...geometry.arrays import flatten
from ...geometry.pinning import pinned
from ...tracking.dense import CUBIC, LEAST_SPACING
from ..envelope import Array
from .node import Guess, Node, Switches

# A margin below this share of its size is rounding error.
ROUNDING = 1e-14

# A distance above this share of its size is more than the solver's own error.
PLAIN = 1e-9

# A slack below this share of its force is rounding error.
NO_SLACK = 1e-13

# A gap above this share of its row's size is more than a converged solve leaves.
OPEN_GAP = 1e-11

# The margins' polynomials are sampled at so many places in a step. A cubic has at most
# one dip, and one between two samples is within its error.
SAMPLES = 16

# Their zeros are found to this share of the step, which is far below a crossing.
PRECISION = 1e-12

# A response that misses its prediction by this has leapt. A leap is about one, and the
# step control keeps a smooth response far nearer.
RESPONSE_LEAP = 0.1


@dataclass(frozen=True, eq=False)
class Piece:
    """The nodes so far, oldest first, and which switches do not hold on them."""

    nodes: tuple[Node, ...]
    is_free: np.ndarray

    @classmethod
    def first(cls, node: Node) -> "Piece":
        """Return the piece that a run starts on."""
        switches = _switches(node)
        return cls((node,), switches.distances > _plain(switches))

    @property
    def last(self) -> Node:
        """The latest node."""
        return self.nodes[-1]

    def extended(self, node: Node) -> "Piece":
        """Add a node at which no switch has changed."""
        return Piece((*self.nodes, node), self.freed(node))

    def following(self, node: Node) -> "Piece":
        """Return the next piece, which starts at a node."""
        return Piece((node,), self.freed(node))

    def freed(self, node: Node) -> np.ndarray:
        """Tell which switches do not hold at a node just beyond the last."""
        before, after = _switches(self.last), _switches(node)
        was_weak = ~self.is_free & _has_no_slack(before)
        return after.distances > np.where(was_weak, _plain(after), _noise(after))

    def changed(self, node: Node) -> np.ndarray:
        """Tell which switches differ at a node. A kink may appear or vanish freely."""
        exists = np.isfinite(self._margins(self.last) + self._margins(node))
        return exists & (self.freed(node) != self.is_free)

    def is_left_at(self, node: Node, is_end: bool = False) -> bool:
        """Tell whether a node has another active set.

        A switch that has only just begun to hold at the end of the path makes no knot.
        """
        changed = self.changed(node)
        if is_end:
            changed &= ~(self.is_free & _has_no_slack(_switches(node)))
        return bool(changed.any()) or self.response_error(node) > 1

    def may_have_left_before(self, node: Node) -> bool:
        """Tell whether the changed switches may never have held on this piece.

        That is so if all of them have let go, and were weakly held throughout. It is
        also so if a node had an open gap: just past a vertex the solver may hold one
        row too many, and the certificate allows the tiny gap that this leaves.
        """
        changed, known = self.changed(node), list(map(_switches, self.nodes))
        if not changed.any() or self.is_free[changed].any():
            return False
        had_gap = any(switches.error > OPEN_GAP for switches in known)
        return had_gap or all(_has_no_slack(s)[changed].all() for s in known)

    def has_become_weak(self, node: Node) -> bool:
        """Tell whether a multiplier has used up its slack, though its switch holds.

        The multipliers are then not unique, and others have begun to take the load.
        """
        before, after = (_has_no_slack(_switches(n)) for n in (self.last, node))
        return bool(np.any(~self.is_free & after & ~before))

    def response_error(self, node: Node) -> float:
        """Return by what share of a leap the responses have missed their prediction."""
        if not _switches(node).responses.size:
            return 0.0
        nodes = self._guides(node.parameter)
        weights = _weights(nodes, [node.parameter])[0]
        expected = weights @ [_switches(n).responses for n in nodes]
        return float(np.abs(_switches(node).responses - expected).max() / RESPONSE_LEAP)

    def order(self, lam: float) -> int:
        """Return the power of the step with which the prediction's error grows."""
        return len(self._guides(lam))

    def predicted(self, geometry: Geometry, lam: float) -> Guess:
        """Extrapolate the point and the multipliers."""
        nodes, last = self._guides(lam), self.last
        curve = [interpolation.Node(node.parameter, node.point) for node in nodes]
        point = interpolation.interpolate(geometry, curve, lam)
        point = pinned(geometry, point, last.held, flatten(last.point))
        weights = _weights(nodes, [lam])[0]
        by_block = zip(*(node.multipliers for node in nodes), strict=True)
        return Guess(point, [np.tensordot(weights, ys, 1) for ys in by_block])

    def next_zero(self, lam: float, which: np.ndarray | None = None) -> float:
        """Return how far on the way to λ a margin is foretold to vanish, or infinity.

        Only the switches `which` count, by default all.
        """
        return self._first_zero(self._guides(lam), lam, which)

    def doubt(self, lam: float) -> float:
        """Return how far a zero foretold at λ moves, if the order is one lower."""
        nodes, here = self._guides(lam), self.last.parameter
        distance = abs(lam - here)
        return abs(self._first_zero(nodes[:-1], 2 * lam - here, None) - distance)

    def _first_zero(
        self, nodes: Sequence[Node], lam: float, which: np.ndarray | None
    ) -> float:
        if len(nodes) < 2:
            return math.inf
        here, table = self.last.parameter, np.array([self._margins(n) for n in nodes])
        least = self._least_margins(self.last)
        counts = np.isfinite(table).all(0) & (table[0] > least)
        counts = counts if which is None else counts & which
        table = table[:, counts]
        shares = [(node.parameter - here) / (lam - here) for node in nodes]
        coefficients = np.linalg.solve(np.vander(shares, increasing=True), table)
        grid = np.linspace(0, 1, SAMPLES + 1)
        values = np.vander(grid[1:], len(nodes), increasing=True) @ coefficients
        # A margin that only just reaches zero may be on its way there with the weight.
        has_vanished = (values <= 0) & (values.min(0) < -least[counts])
        if not has_vanished.any():
            return math.inf
        first = int(np.argmax(has_vanished.any(1)))
        falling = coefficients[:, has_vanished[first]]

        def lowest(share: float) -> float:
            return float(polynomial.polyval(share, falling).min())

        low, high = grid[first : first + 2]
        if lowest(low) <= 0 or lowest(high) >= 0:  # The zero is on the grid.
            return float(abs(lam - here) * (low if lowest(low) <= 0 else high))
        return abs(lam - here) * brentq(lowest, low, high, xtol=PRECISION)

    def may_hide_knots(self, node: Node) -> bool:
        """Tell whether a margin may vanish and return on the way to a node.

        Each margin's polynomial must stay above its own error, of which the miss of
        the prediction is a generous bound.
        """
        guides = self._guides(node.parameter)
        nodes = [node, *guides]
        table = np.array([self._margins(n) for n in nodes])
        least = self._least_margins(node)
        counts = np.isfinite(table).all(0) & (table[:2] > least).all(0)
        table, shares = table[:, counts], np.linspace(0, 1, SAMPLES + 1)[1:-1]
        miss = np.abs(table[0] - _weights(guides, [node.parameter])[0] @ table[1:])
        here = self.last.parameter
        values = _weights(nodes, here + shares * (node.parameter - here)) @ table
        errors = np.outer(shares * (1 - shares), miss)
        return bool(np.any(values + least[counts] < errors))

    def _margins(self, node: Node) -> Array:
        switches = _switches(node)
        return np.where(self.is_free, switches.distances, switches.slacks)

    def _least_margins(self, node: Node) -> Array:
        switches = _switches(node)
        return np.where(self.is_free, _noise(switches), NO_SLACK * switches.forces)

    def _guides(self, lam: float) -> list[Node]:
        """List the nodes to extrapolate to λ, the latest first.

        They are those that dense output will use in the step to λ, and one more. So
        the prediction has the order of that, and its miss tells the error.
        """
        spacing = LEAST_SPACING * abs(lam - self.last.parameter)
        guides = [self.last]
        for node in self.nodes[-2::-1]:
            is_apart = abs(node.parameter - guides[-1].parameter) >= spacing
            if len(guides) < CUBIC and (is_apart or node is self.nodes[0]):
                guides.append(node)
        return guides


def _switches(node: Node) -> Switches:
    assert node.switches is not None
    return node.switches


def _has_no_slack(switches: Switches) -> np.ndarray:
    return ~(switches.slacks > NO_SLACK * switches.forces)


def _noise(switches: Switches) -> Array:
    return max(ROUNDING, switches.error) * switches.sizes


def _plain(switches: Switches) -> Array:
    return max(PLAIN, switches.error) * switches.sizes


def _weights(nodes: Sequence[Node], places: Sequence[float] | Array) -> Array:
    """Return Lagrange's polynomials of the nodes, with a row for each place."""
    known = np.array([node.parameter for node in nodes])
    others = ~np.eye(len(known), dtype=bool)
    offsets = np.asarray(places)[:, None, None] - known
    gaps = np.where(others, known[:, None] - known, 1)
    return np.where(others, offsets / gaps, 1).prod(-1)
