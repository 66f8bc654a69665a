"""Telling whether two critical points lie on one orbit of a continuous symmetry.

The symmetry is not known. But its orbit is made of critical points, and runs along the
Hessian's null vectors. So one point slides along those, towards the other. An orbit may
pass near a point more than once, so the slide starts from the best of a tour.
"""

import numpy as np

from ..geometry.arrays import Point, Tangent
from ..geometry.cache import cached_property
from ..tracking import Step
from ..tracking.arclength.correction import correct
from ..tracking.arclength.curve import Curve, CurvePoint, Rejected, tangent_of
from ..tracking.arclength.kernel import combined
from .walk import corrected

# Corrected points this close in arclength are the same.
SAME_POINT = 1e-5

# A slide has stalled once only this share of the way to its target is along the orbit.
# On a circle, the share is larger from anywhere within two radians.
STALLED = 0.4

# From a point of the tour a slide takes about four moves, or more in many dimensions.
MAX_MOVES = 25

# A move that Newton's method cannot correct is halved so often.
MAX_HALVINGS = 8

# A tour has at most so many moves, of about half a radian. That takes it round an
# orbit on which the main harmonic of a pattern turns twice.
TOUR = 28

# Its moves are at most this long in arclength.
LONGEST = 0.5

# Each is at most this many times the last, so that few have to be halved.
GROWTH = 1.1

# Its heading gains a random part of this length at each move, to cover more dimensions.
WANDER = 0.3


class Orbit:
    """The orbit of a step, which is only the step if its Hessian is regular."""

    def __init__(self, curve: Curve, step: Step) -> None:
        self.curve, self.step = curve, step

    def passes(self, target: Point, within: float = SAME_POINT) -> bool:
        """Tell whether it comes within some arclength of a point."""
        if self._gap(self.step, target) <= within:
            return True
        if not self.step._nullity or not self._tour:
            return False
        nearest = min(self._tour, key=lambda at: self._gap(at.step, target))
        return self._slides(nearest, target, within)

    def _slides(self, start: CurvePoint, target: Point, within: float) -> bool:
        """Tell whether moving along the orbit, ever nearer a target, leads there."""
        curve, here = self.curve, start
        for _ in range(MAX_MOVES):
            point, gap = here.step.point, self._gap(here.step, target)
            if gap <= within:
                return True
            move = self._along(here, curve.geometry.chord(point, target))
            if curve.ruler.norm(point, move) <= STALLED * gap * curve.unit:
                break
            if (there := self._moved(here, move)) is None:
                break
            here = there
        return False

    def _gap(self, step: Step, target: Point) -> float:
        return self.curve.distance(step, target, step.parameter)

    def _along(self, here: CurvePoint, vector: Tangent) -> Tangent:
        """Return the part of a vector that lies along the orbit."""
        null = here.spectrum.null_vectors
        return vector - self.curve.across(here.step.point, vector, null)

    @cached_property
    def _tour(self) -> list[CurvePoint]:
        """Points of the orbit, on a path that keeps its heading, roughly."""
        curve, step, rng = self.curve, self.step, np.random.default_rng(0)
        try:
            guess = step.parameter, step.point
            tour = [corrected(curve, guess, tangent_of(step), fixed=True)]
        except Rejected:
            return []
        heading, length = 0.0 * step.tangent, LONGEST
        while len(tour) <= TOUR and (null := tour[-1].spectrum.null_vectors):
            here, point = tour[-1], tour[-1].step.point
            noise = combined(rng.standard_normal(len(null)), null)
            heading = heading + WANDER / curve.ruler.norm(point, noise) * noise
            heading = self._along(here, heading)
            size = length * curve.unit / curve.ruler.norm(point, heading)
            if (there := self._moved(here, size * heading)) is None:
                break
            moved = self._gap(here.step, there.step.point)
            is_back = len(tour) > 2 and self._gap(step, there.step.point) < moved
            if (
                len(null) == 1
                and is_back
                and self._slides(there, step.point, SAME_POINT)
            ):
                break  # It has come full circle.
            back = curve.geometry.chord(there.step.point, point)
            heading = -1 / curve.ruler.norm(there.step.point, back) * back
            length = min(GROWTH * moved, LONGEST)
            tour.append(there)
        return tour

    def _moved(self, here: CurvePoint, move: Tangent) -> CurvePoint | None:
        """Move along the orbit, and return to it at the same λ."""
        curve, step = self.curve, here.step
        for _ in range(MAX_HALVINGS):
            guess = curve.geometry.chord_retraction(step.point, move)
            try:
                there = correct(curve, here, (step.parameter, guess), 0.0, fixed=True)
            except Rejected:
                there = None
            # A longer correction means over a radian, and may lead to another orbit.
            longest = curve.ruler.norm(step.point, move) / 2
            if there and curve.ruler.distance(guess, there.step.point) <= longest:
                return there
            move = move / 2
        return None
