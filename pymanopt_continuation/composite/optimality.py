"""How near a minimiser of the smoothed cost is to solving the composite problem."""

import numpy as np

from ..geometry.arrays import Point, rebuild
from .blocks import split
from .smoothed import Smoothed

# The constraints cannot be met if the pulls of their penalties cancel to this share.
CANCELLATION = 1e-6
# A point this far below the length is the origin, give or take rounding.
LEAST_SIZE = 1e-5
# An entry within so many times the largest gap of a kink is on it. Its multiplier
# may be at the end of its range, and then the proximal map does not say so.
SLACK = 10


class Solution:
    """A point with its multipliers.

    A block's gap is the relative distance from z to where the multiplier is a
    subgradient, which covers feasibility and complementarity. `size` is the point's
    own, as a share of the length that gaps are shares of.
    """

    def __init__(self, smoothed: Smoothed, point: Point, lam: float) -> None:
        self.point, self.parameter, self._smoothed = point, lam, smoothed
        self._envelopes, geometry = smoothed.envelopes(point, lam), smoothed.geometry
        self.multipliers = {b: e.multiplier for b, e in self._envelopes.items()}
        self.gaps, pulls = {}, {}
        for block, envelope in self._envelopes.items():
            gap = np.linalg.norm((block.value(point) - envelope.nearest) / block.slopes)
            self.gaps[block] = float(gap / smoothed.length / block.extent)
            if (violation := block.violation(point)).any():
                pulls[block] = violation / block.smoothing(lam)[0]
        self.gap = max(self.gaps.values(), default=0.0)
        self.size = np.clip(
            geometry.length_scale(point) / smoothed.length, LEAST_SIZE, 1
        )
        strength = sum(np.linalg.norm(b.slopes * pull) for b, pull in pulls.items())
        net = geometry.norm(point, smoothed.pull(pulls, point))
        self.is_least_violating = bool(net < CANCELLATION * strength)

    def exact_point(self) -> Point:
        """Put the entries that a term or a bound holds on a kink exactly there."""
        held = {b: e.nearest for b, e in self._envelopes.items() if b.on_point}
        if not held:
            return self.point
        slack = SLACK * max(abs(b.value(self.point) - p).max() for b, p in held.items())
        x = next(iter(held.values()))
        for block, nearest in held.items():
            kink = block.term._kink(nearest)
            x = np.where(abs(nearest - kink) <= slack, kink, x)
        return rebuild(self.point, split(x, self.point))

    def residual(self, point: Point) -> float:
        """Return the KKT residual: the gap, or the Lagrangian's gradient at a point."""
        smoothed, x = self._smoothed, self._smoothed.geometry.cleaned(point)
        gradient = smoothed.inner.gradients(x, 0)[0] + smoothed.pull(
            self.multipliers, x
        )
        norm = smoothed.geometry.norm(x, gradient) / smoothed.force
        return float(np.maximum(self.gap / self.size, norm))
