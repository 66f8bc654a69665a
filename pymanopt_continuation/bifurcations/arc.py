"""The cubic between two vertices of a curve, and what lies on it."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import brentq

from ..geometry.interpolation import Node as Datum
from ..geometry.interpolation import interpolate
from ..tracking.arclength.curve import Rejected
from ..tracking.arclength.singularities import STRAY
from ..tracking.run import RESOLUTION
from .singular import System, Vertex

Array = np.ndarray

# The last bracket of a reversal is this share of the step. The parameters are
# stationary there, so interpolating in it gives them to 1e-9 or so.
BRACKET = 0.02

# Its new ends keep this share of its width clear of the reversal, where Newton's method
# may be singular.
CLEARANCE = 1 / 16

# Each round gains that clearance at least, and usually a factor of eight.
MAX_ROUNDS = 12


class Arc:
    """Positions on it run from 0 to its `length`."""

    def __init__(self, system: System, first: Vertex, last: Vertex) -> None:
        self.system, self.first, self.last = system, first, last
        self.length = system.distance(first, last)
        self._headings = system.heading(first), system.heading(last)
        self.parameters = CubicHermiteSpline(
            [0, self.length],
            [first.parameters, last.parameters],
            [heading.shares * system.plane.spans for heading in self._headings],
        )

    def at(self, where: float) -> Vertex:
        """Interpolate a vertex."""
        nodes = [
            Datum(0.0, self.first.point, self._headings[0].vector),
            Datum(self.length, self.last.point, self._headings[1].vector),
        ]
        is_late = where > self.length / 2
        point = interpolate(
            self.system.plane.geometry, nodes[::-1] if is_late else nodes, where
        )
        nearest = self.last if is_late else self.first
        return self.system.carried(nearest, point, self.parameters(where))

    def corrected(self, guess: Vertex, fixed: int | None = None) -> Vertex:
        """Correct a guess on this arc, which must not lead away from it."""
        found = self.system.corrected(guess, fixed)
        if self.system.distance(guess, found) > STRAY * self.length:
            raise Rejected
        return found

    def crossings(self, which: int, value: float) -> Iterator[tuple[float, float]]:
        """Yield where a parameter passes a value, and the sign that it has then gained.

        A touch is no crossing. Leaving the value at the first vertex is one, at 0.
        """
        spline = self.parameters
        turns = spline.derivative().roots(extrapolate=False)[which]
        places = [0.0, *turns[np.isfinite(turns)], self.length]
        gaps = spline(places)[:, which] - value
        signs = np.sign(gaps) * (
            np.abs(gaps) > RESOLUTION * self.system.plane.spans[which]
        )
        clear = np.flatnonzero(signs)
        if len(clear) and clear[0] > 0:
            yield 0.0, signs[clear[0]]
        for a, b in itertools.pairwise(clear):
            if signs[a] != signs[b]:
                ends = places[a], places[b]
                yield brentq(lambda s: spline(s)[which] - value, *ends), signs[b]

    def reversal(self) -> tuple[Vertex, "Arc"]:
        """Locate where the parameters turn back, and return the last bracket too."""
        arc, reference = self, self._headings[0].shares

        def speed(vertex: Vertex) -> float:
            return float(self.system.heading(vertex).shares @ reference)

        def zero(arc: Arc) -> float:
            before, after = speed(arc.first), speed(arc.last)
            return arc.length * before / (before - after)

        for _ in range(MAX_ROUNDS):
            if arc.length <= BRACKET * self.length:
                break
            centre, margin = zero(arc), CLEARANCE * arc.length
            first, last = arc.first, arc.last
            for where in (centre - margin, centre + margin):
                if margin / 2 < where < arc.length - margin / 2 and last is arc.last:
                    try:
                        found = arc.corrected(arc.at(where))
                    except Rejected:
                        if arc is self:
                            raise
                        continue  # Noise may bar the way to a singular reversal.
                    first, last = (found, last) if speed(found) > 0 else (first, found)
            if first is arc.first and last is arc.last:
                break
            arc = Arc(self.system, first, last)
        turn = arc.at(zero(arc))
        return turn._replace(tangent=turn.tangent._replace(shares=np.zeros(2))), arc
