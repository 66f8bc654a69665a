"""How accurately a second-order corrector solves for its step."""

import math

from ..geometry.arrays import EPS
from .monitor import Monitor

# A solve aims this far below the tolerance, so that one more is seldom needed.
SAFETY = 0.3

# A solve's relative residual is this multiple of the relative distance left. That
# converges quadratically, and stops a solve well before it resolves null directions,
# whose eigenvalues have the relative size of that distance.
LOOSENESS = 100

# The first solve after a prediction may gain this much beyond the tolerance, since
# later predictions extrapolate the result and magnify its error.
PREDICTION_GAIN = 1e-4


def relative_distance(monitor: Monitor) -> float:
    """Return the distance left over the length, magnified, but at most 1."""
    return min(LOOSENESS * monitor.distance / (monitor.length or math.ulp(0.0)), 1)


def forcing_term(monitor: Monitor, is_extrapolated: bool, power: float = 1) -> float:
    """Return the relative residual for the next solve."""
    enough = SAFETY / monitor.excess if monitor.excess else 1.0
    if is_extrapolated and len(monitor.gradient_norms) == 1:
        enough = min(enough, PREDICTION_GAIN)
    return max((relative_distance(monitor) or 1) ** power, enough, math.sqrt(EPS))
