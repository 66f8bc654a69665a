"""How near to the critical point is near enough."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import Point
from ..hessian import Metric

# The distance left, over the length that it is compared with. The estimate takes the
# lowest curvature, so the true distance is mostly far smaller.
RELATIVE_DISTANCE = 2e-7

# A point may be at the origin or at rest. Then this share of its travel, or of its
# size, stands in for the other, and the tolerance stays clear of double precision.
LEAST_LENGTH = 1e-5


class Ruler(NamedTuple):
    """A metric to measure errors in, and the length to compare them with."""

    metric: Metric
    length: float


@dataclass(frozen=True, eq=False)
class Tolerance:
    """Limits that must all be met.

    Attributes
    ----------
    gradient_norm : float
        On the gradient, in the manifold's own metric.
    relative : float
        On the distance left, beside the `ruler`'s length. It is infinite if the user
        gave a limit on the gradient, and zero if only noise is to end the correction.
    max_distance : float
        On the distance left, in the manifold's own metric.
    floor : float
        A gradient, over the point's size, that is known to be noise. It meets the two
        limits on the distance.
    origin, travel
        Where the branch began, and how far each part has been from there.
    least_travel : float
        Stands in for the travel before there is any.
    """

    gradient_norm: float = math.inf
    relative: float = RELATIVE_DISTANCE
    max_distance: float = math.inf
    floor: float = 0.0
    origin: Point | None = None
    travel: np.ndarray | None = None
    least_travel: float = 0.0

    @property
    def is_absolute(self) -> bool:
        """Whether a limit on the gradient takes the place of the relative one."""
        return self.relative == math.inf

    def with_limit(self, gradient_norm: float | None) -> "Tolerance":
        """Return the tolerance with an absolute limit, if there is one."""
        if gradient_norm is None:
            return self
        return replace(self, gradient_norm=gradient_norm, relative=math.inf)

    def tightened(self, factor: float) -> "Tolerance":
        """Multiply the relative limit and that on the gradient by a factor."""
        return replace(
            self,
            gradient_norm=factor * self.gradient_norm,
            relative=factor * self.relative,
        )

    def travel_to(self, metric: Metric, point: Point) -> np.ndarray:
        """Return how far each part has been from the origin, with a further point."""
        if self.origin is None:
            return np.zeros(len(metric.geometry.part_dimensions))
        travel = metric.geometry.part_distances(self.origin, point)
        return travel if self.travel is None else np.maximum(self.travel, travel)

    def travelled(self, metric: Metric) -> float:
        """Return the travel so far as one length."""
        travel = 0.0 if self.travel is None else metric.length(self.travel)
        return max(travel, self.least_travel)

    def ruler(self, metric: Metric, point: Point) -> Ruler:
        """Compare errors with the point's size or its travel, whichever is smaller.

        The size alone would depend on the origin, and the travel alone would be too
        long for a point that has shrunk.
        """
        sizes, travel = metric.geometry.part_sizes(point), self.travel_to(metric, point)
        low, high = sorted(
            (metric.length(sizes), max(metric.length(travel), self.least_travel))
        )
        if metric.coupling is not None:
            metric = metric.emphasised(_extents(sizes, travel))
        return Ruler(metric, max(low, LEAST_LENGTH * high))

    def extents(self, metric: Metric, point: Point) -> np.ndarray:
        """Return the `ruler`'s length for each part by itself."""
        return _extents(
            metric.geometry.part_sizes(point), self.travel_to(metric, point)
        )


def _extents(sizes: np.ndarray, travel: np.ndarray) -> np.ndarray:
    return np.maximum(
        np.minimum(sizes, travel), LEAST_LENGTH * np.maximum(sizes, travel)
    )
