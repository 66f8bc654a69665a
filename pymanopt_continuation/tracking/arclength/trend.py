"""What the lowest eigenvalues say about the next step along a curve.

The tangent's turn sees only what is large in arclength. A loop that is narrow in λ, or
a branch point in a part that moves little, shows in the eigenvalues all the same.
"""

import math
from typing import NamedTuple

import numpy as np

from .curve import CurvePoint
from .kernel import without_symmetry

# A step aims to change an eigenvalue by this share of the size that it lately had. A
# wave of it then takes a dozen steps, and doubling one cannot pass over a whole wave.
CHANGE = 1 / 3

# That size is forgotten by this factor a step, so that it follows the curve.
FORGETTING = 0.9

# No step is divided in search of a zero once the eigenvalue is below this share of its
# size. It may touch zero with no event, and Newton's method is ill-conditioned there.
VANISHED = 1e-5

# The curve is turning in λ if dλ/ds falls below this share of itself in one step.
TURNING = 0.9


class Trend(NamedTuple):
    """The eigenvalues over the last step.

    Attributes
    ----------
    size : float
        The size that those beside zero lately had.
    excess : float
        Their largest change, over the one aimed at.
    ahead : float
        The arclength after which the first of them will vanish, if it goes on so.
    """

    size: float = 0.0
    excess: float = 0.0
    ahead: float = math.inf


def eigenvalue_trend(first: CurvePoint, second: CurvePoint, earlier: Trend) -> Trend:
    """Compare the eigenvalues that are known at both ends of a step."""
    null = min(first.spectrum.nullity, second.spectrum.nullity)
    before, now = (
        without_symmetry(np.append(s.values, s.above), null)
        for s in (first.spectrum, second.spectrum)
    )
    known = min(len(before), len(now))
    if not known:
        return Trend()
    before, now = before[:known], now[:known]
    sizes = np.maximum(np.abs(before), np.abs(now))
    size = max(FORGETTING * earlier.size, float(sizes[np.argmin(np.abs(now))]))
    change = now - before
    excess = np.max(np.abs(change) / np.maximum(sizes, size)) / CHANGE
    is_falling = (now * change < 0) & (np.abs(now) > VANISHED * size)
    is_falling &= second.spectrum.nullity == null
    steps = np.min(-now / change, where=is_falling, initial=math.inf)
    return Trend(size, float(excess), float(steps) * second.step.step_size)


def misses_zero(here: CurvePoint, there: CurvePoint, trend: Trend) -> bool:
    """Tell whether a step shows no event, though an eigenvalue was to vanish in it.

    It may then have hopped across a branch point, on to the other branch. That does not
    happen unseen where the tangent is already turning in λ.
    """
    step = there.step
    is_null = there.spectrum.nullity > here.spectrum.nullity
    is_turning = abs(there.tangent.rate) < TURNING * abs(here.tangent.rate)
    return step.step_size > trend.ahead and not (step.events or is_null or is_turning)
