"""A line search by slopes, which stops just beyond many kinks at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Point, Tangent
from ..problem.diagnosis import COST_ROUNDING
from ..problem.frozen import FrozenProblem
from .smoothed import Smoothed

# A line search may leave this share of the slope.
SLOPE = 0.3

# Each of its trials lies at least this share inside the bracket.
MARGIN = 0.2

# It may lie this near the low end if the cost has risen, since a kink may be there.
KINK_MARGIN = 0.04

# A bracket that keeps its low end shrinks by ten decades in fewer trials than these.
MAX_TRIALS = 30

# After so many trials the slope must leap at a sharp kink. Any point in or just beyond
# it will do, where the next Hessian sees it.
SHARP_KINK = 8

# The terms of the cost may cancel, and leave this share of the energy as its noise.
ENERGY_ROUNDING = 2e-15


class Found(NamedTuple):
    """The end of a line search, its share of the step, and what else it met."""

    point: Point
    share: float
    cost: float
    met_edge: bool = False


def search(
    smoothed: Smoothed,
    problem: FrozenProblem,
    x: Point,
    cost: float,
    step: Tangent,
    first_slope: float,
    find_bend: Callable[[], Tangent | None] | None,
) -> Found:
    """Take the step, or the share t of it at which the slope all but vanishes.

    If the whole step raises the cost and a bend is found, the search follows the arc
    t·step + t²·bend.
    """
    geometry, noise = smoothed.geometry, _noise(smoothed, x, problem.parameter, cost)
    low, low_slope = Found(x, 0.0, cost), first_slope
    high, high_slope = Found(x, 1.0, math.inf), math.nan
    share, met_edge, bend = 1.0, False, None
    for trial in range(MAX_TRIALS if first_slope < 0 else 0):
        move, velocity = share * step, step
        if bend is not None:
            move, velocity = move + share**2 * bend, step + 2 * share * bend
        y = smoothed.bounds.moved(x, move)
        value, slope = problem.cost(y), math.nan
        if math.isfinite(value):
            gradient = smoothed.slopes(y, problem.parameter).total
            velocity = geometry.transport(x, y, velocity)
            slope = geometry.inner_product(y, gradient, velocity)
        if not math.isfinite(slope):
            met_edge = smoothed.functions.has_edges = True
        if value == -math.inf:
            return Found(y, share, value)
        falls = value <= cost + noise
        if not (falls or trial) and find_bend and (bend := find_bend()) is not None:
            continue
        is_level = abs(slope) <= -SLOPE * first_slope
        is_whole = slope < 0 and share == 1
        is_past_kink = slope > 0 and trial >= SHARP_KINK
        if falls and (is_level or is_whole or is_past_kink):
            return Found(y, share, value, met_edge)
        if falls and slope < 0:
            low, low_slope = Found(y, share, value), slope
        else:
            high, high_slope = Found(y, share, value), slope
        share = _next_share(low, low_slope, high, high_slope)
    return low._replace(met_edge=met_edge)


def _noise(smoothed: Smoothed, x: Point, lam: float, cost: float) -> float:
    """Return the rounding error of the smoothed cost, that of each z included."""
    envelopes = smoothed.envelopes(x, lam).items()
    pulled = sum(np.abs(e.multiplier * block.value(x)).sum() for block, e in envelopes)
    energy = max(smoothed.scales.energy, pulled)
    if smoothed.functions.is_single:
        return float(np.finfo(np.float32).eps) * max(abs(cost), energy)
    return max(COST_ROUNDING * abs(cost), ENERGY_ROUNDING * energy)


def _next_share(low: Found, low_slope: float, high: Found, high_slope: float) -> float:
    """Return where the slope should vanish within a bracket.

    On a parabola that is the secant's zero. If the cost has risen it may have a kink
    instead, which lies where the two tangents meet.
    """
    width, zero, least = high.share - low.share, 0.5, MARGIN
    if high_slope > 0:
        zero = low_slope / (low_slope - high_slope)
        if low.cost < high.cost < math.inf:
            mean_slope = (high.cost - low.cost) / width
            zero = min(zero, (high_slope - mean_slope) / (high_slope - low_slope))
            least = KINK_MARGIN
    return low.share + width * min(max(zero, least), 1 - MARGIN)
