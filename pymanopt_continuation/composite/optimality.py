"""A minimiser of the smoothed cost, with its multipliers, as the schedule sees it."""

import numpy as np

from ..geometry.arrays import Point, leaves, rebuild
from .blocks import Block, split
from .constraints import Box
from .functions import Functions, Multipliers
from .smoothed import Envelopes, Smoothed

# The constraints cannot be met if a move of the point's own size lessens their
# violation by under this share. If they are convex, no feasible point is within its
# inverse.
FUTILE = 1e-5

# An entry within so many times the largest gap of a kink is on it. Its multiplier
# may be at the end of its range, and then the proximal map does not say so.
SLACK = 10


class Solution:
    """A point with its multipliers.

    A block's gap is the distance from z to where the multiplier is a subgradient, which
    covers feasibility and complementarity. It is a share of the point's size.
    """

    def __init__(
        self, smoothed: Smoothed, point: Point, lam: float, envelopes: Envelopes
    ) -> None:
        self.point, self.parameter, self.envelopes = point, lam, envelopes
        self._bounds, self._row_norms = smoothed.bounds, smoothed.scales.row_norms
        scales, units = smoothed.scales, smoothed.units
        self.gaps, pulls, strength = {}, {}, 0.0
        for block, envelope in envelopes.items():
            gap = (block.value(point) - envelope.nearest) / scales.row_norms[block]
            size = units.length * scales.relative_size(block)
            self.gaps[block] = float(np.linalg.norm(gap) / size)
            if (violation := block.violation(point)).any():
                pulls[block] = violation / smoothed.widths[block].at(lam)
                strength += np.vdot(pulls[block], violation).real
        self.gap = max(self.gaps.values(), default=0.0)
        self.is_least_violating = False
        if pulls:
            net = smoothed.bounds.projected(
                point, smoothed.functions.pull(pulls, point)
            )
            gain = smoothed.geometry.part_norms(point, net) @ units.sizes
            self.is_least_violating = bool(gain < FUTILE * strength)

    def exact_point(self) -> Point:
        """Put the entries that a term or a bound holds on a kink exactly there."""
        held = {b: e.nearest for b, e in self.envelopes.items() if b.on_point}
        if not held:
            return self.point
        gaps = (
            np.abs(b.value(self.point) - p) / self._row_norms[b]
            for b, p in held.items()
        )
        slack = SLACK * max(gap.max() for gap in gaps)
        x = next(iter(held.values()))
        for block, nearest in held.items():
            kink = block.term._kink(nearest)
            x = np.where(abs(nearest - kink) <= slack * self._row_norms[block], kink, x)
        point, bounds = rebuild(self.point, split(x, self.point)), self._bounds
        if not bounds.are_set:
            return point
        before, after = bounds.entries(self.point), bounds.entries(point)
        entries = np.where(bounds.touched(self.point), before, after)
        return bounds.clip(bounds.with_entries(point, entries))


def with_kept_bounds(
    functions: Functions, point: Point, multipliers: Multipliers, blocks: list[Block]
) -> Multipliers:
    """Add the kept bounds' multipliers, which balance what is left of the gradient.

    Where several bounds coincide, the first bears it all.
    """
    bounds, multipliers = functions.bounds, dict(multipliers)
    gradient = functions.lagrangian_gradient(multipliers, point)
    is_held = bounds.blocked(point, -1.0 * gradient)
    forces = np.where(is_held, -bounds.entries(gradient), 0.0)
    zeros = rebuild(point, (np.zeros_like(array) for array in leaves(point)))
    left = bounds.with_entries(zeros, forces)
    for block in blocks:
        if block.is_kept and isinstance(block.term, Box):
            z, force = block.value(point), block.value(left)
            is_active = np.where(force < 0, z <= block.term.lb, z >= block.term.ub)
            multipliers[block] = multipliers.get(block, 0) + np.where(
                is_active, force, 0
            )
            left = rebuild(point, split(np.where(is_active, 0, force), point))
    return multipliers
