"""What counts as large along a path: in the point, and in λ."""

import math
from typing import NamedTuple

import numpy as np

from ...geometry.arrays import Point
from ...problem.derivatives import parameter_scale
from ..functions import Functions
from ..scales import fitted
from ..start import first_units
from ..units import Units

# A point that is within a few times this share of its widest units from the origin may
# be there but for the solver's error. Its units then stay as they were.
AT_ORIGIN = 1e-8

# Units shrink by at most the factor e over this share of λ's scale. A point that has
# just left the origin is tiny, but its forces and its speed are not.
LAG = 0.05

# Once a part has grown by this factor, the entries at zero may need larger units too.
OUTGROWN = 10

# An entry of a solution that is below this share of what the functions suggest says
# nothing of its unit. It is the solver's error, or has only just left zero.
NOISE = 1e-5

# A solve that converges to zero stops below this share of the size that it came from.
VANISHED = 1e-7

# A weight is taken to matter down to this share of its interval, where it is lost in
# the rounding of the largest forces.
LEAST_WEIGHT = 1e-15


class Sizes(NamedTuple):
    """The units of the parts at one λ, and the largest that they have had so far.

    An entry at zero has no size of its own. It gets one from the functions, as at the
    start of any run, and `surveyed` are the widest units when that was last done.
    """

    units: Units
    widest: Units
    surveyed: Units

    @classmethod
    def first(cls, functions: Functions, point: Point, before: Units) -> "Sizes":
        """Return the sizes at the point that a path starts from.

        A part that has all but vanished on the way there keeps the unit from `before`.
        """
        found = first_units(functions, point, before, NOISE).sizes
        has_vanished = functions.geometry.part_sizes(point) < VANISHED * before.sizes
        units = before.resized(np.maximum(found, has_vanished * before.sizes))
        return cls(units, units, units)

    def are_outgrown(self, functions: Functions, point: Point) -> bool:
        """Tell whether the entries at zero need new units at a point."""
        own = functions.geometry.part_sizes(point)
        return bool(np.any(own > OUTGROWN * self.surveyed.sizes))

    def after_step(self, functions: Functions, point: Point, step: float) -> "Sizes":
        """Fit the sizes to a point that lies this share of λ's scale further on.

        They are fitted to the widest ones afresh. So the entries that are zero get
        their units back when the others grow again.
        """
        own, surveyed = functions.geometry.part_sizes(point), self.surveyed
        widest = self.widest.resized(np.maximum(self.widest.sizes, own))
        if self.are_outgrown(functions, point):
            found = first_units(functions, point, widest, NOISE).sizes
            widest = surveyed = widest.resized(np.maximum(widest.sizes, found))
        sizes = fitted(functions, widest, own, AT_ORIGIN).sizes
        lagging = math.exp(-step / LAG) * self.units.sizes
        return Sizes(widest.resized(np.maximum(sizes, lagging)), widest, surveyed)


def path_scale(interval: tuple[float, float], moves_weights: bool, lam: float) -> float:
    """Return what is a large change of λ.

    The knots of a weight that falls to zero are spread over as many decades as the
    units of the entries are. So there the scale is λ itself, however small.
    """
    scale = parameter_scale(interval, lam)
    has_end_at_zero = not all(interval)
    if moves_weights and has_end_at_zero and lam:
        span = abs(interval[1] - interval[0])
        return min(scale, max(abs(lam), LEAST_WEIGHT * span))
    return scale
