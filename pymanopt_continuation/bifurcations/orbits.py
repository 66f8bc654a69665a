"""Telling whether two critical points lie on one orbit of a continuous symmetry.

The symmetry is not known. But its orbit is made of critical points, and runs along the
Hessian's null vectors. So one point slides along those, towards the other.
"""

import numpy as np

from ..geometry.arrays import Tangent
from ..tracking import Step
from ..tracking.arclength.correction import correct
from ..tracking.arclength.curve import Curve, CurvePoint, Rejected
from ..tracking.arclength.kernel import combined

# Corrected points this close in arclength are the same.
SAME_POINT = 1e-5

# A slide ends short of its target once this share of the way there lies along the orbit.
STALLED = 0.05

# The first move has a part of this share of the distance in a fixed direction, to leave
# a point that is opposite its target.
KICK = 0.2

# Half a circle takes about six moves, and an orbit of several dimensions more.
MAX_MOVES = 40

# A move that Newton's method cannot correct is halved so often.
MAX_HALVINGS = 6


def on_one_orbit(curve: Curve, start: CurvePoint, target: Step) -> bool:
    """Tell whether a point can slide to a critical point at the same λ."""
    here: CurvePoint | None = start
    for count in range(MAX_MOVES):
        if here is None:
            break
        point, null = here.step.point, here.spectrum.null_vectors
        distance = curve.distance(target, point, target.parameter)
        if distance <= SAME_POINT or not null:
            return distance <= SAME_POINT
        chord = curve.geometry.chord(point, target.point)
        parts = np.array([here.metric.inner(point, vector, chord) for vector in null])
        length = here.metric.distance(point, target.point)
        if np.linalg.norm(parts) <= STALLED * length:
            if count:
                break
            parts += KICK * length
        here = _moved(curve, here, combined(parts, null))
    return False


def _moved(curve: Curve, here: CurvePoint, move: Tangent) -> CurvePoint | None:
    """Move along the orbit, and return to it at the same λ."""
    step = here.step
    for _ in range(MAX_HALVINGS):
        guess = curve.geometry.chord_retraction(step.point, move)
        try:
            there = correct(curve, here, (step.parameter, guess), 0.0, fixed=True)
        except Rejected:
            there = None
        # A correction as long as the move may have led to another orbit.
        longest = curve.ruler.norm(step.point, move) / 2
        if there and curve.ruler.distance(guess, there.step.point) <= longest:
            return there
        move = move / 2
    return None
