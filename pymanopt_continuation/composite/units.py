"""The size of each part of the point, in which a composite run measures."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import Point, Tangent, flatten, random_signs, unflatten
from ..geometry.cache import cached_property
from ..hessian import Metric
from .bounds import KeptBounds
from .envelope import Array

# A forward difference moves a part by this share of its size: about √ε.
DOUBLE_STEP = 1e-7

# The same for functions in single precision.
SINGLE_STEP = 1e-3

# An entry near zero is differenced as if it had this share of its unit.
LEAST_SIZE = 1e-3

# Beside a bound at which the cost is singular, a difference goes at most this share of
# the way there.
EDGE_SHARE = 1e-2


@dataclass(frozen=True, eq=False)
class Units:
    """A size for each part of the point.

    Attributes
    ----------
    is_single : bool
        Whether the user's functions have only single precision.
    has_edges : bool
        Whether the cost was found not to be finite on a bound.
    """

    geometry: Geometry
    sizes: Array
    is_single: bool = False
    has_edges: bool = False

    def resized(self, sizes: Array) -> "Units":
        """Return the same with other sizes."""
        return replace(self, sizes=sizes)

    @cached_property
    def per_dimension(self) -> Array:
        """The size of each part, shared out among its dimensions."""
        return self.sizes / np.sqrt(np.maximum(self.geometry.part_dimensions, 1))

    @cached_property
    def metric(self) -> Metric:
        """The metric in which each dimension has the size one."""
        return Metric(self.geometry, weights=1 / self.per_dimension)

    @cached_property
    def length(self) -> float:
        """The size of the whole point in that metric."""
        return math.sqrt(np.maximum(self.geometry.part_dimensions, 1).sum())

    def steps(self, point: Point, bounds: KeptBounds) -> Array:
        """Return how far a difference may move each part."""
        share = SINGLE_STEP if self.is_single else DOUBLE_STEP
        sizes = self.geometry.part_sizes(point)
        steps = share * np.maximum(sizes, LEAST_SIZE * self.sizes)
        if not self.has_edges:
            return steps
        here = bounds.entries(point)
        room = np.minimum(here - bounds.lower, bounds.upper - here)
        return np.where(room > 0, np.minimum(steps, EDGE_SHARE * room), steps)

    def random_move(self, point: Point, rng: np.random.Generator) -> Tangent:
        """Draw a tangent vector that moves each part by about its size."""
        return self.geometry.scaled(white_noise(self.geometry, point, rng), self.sizes)


def white_noise(geometry: Geometry, point: Point, rng: np.random.Generator) -> Tangent:
    """Draw a tangent vector of which every part has a length of about one."""
    noise = geometry.seeded_tangent(point, rng)
    lengths = geometry.part_norms(point, noise)
    wanted = rng.uniform(0.5, 1.5, len(lengths)) if len(lengths) > 1 else 1.0
    return geometry.scaled(noise, wanted / np.where(lengths, lengths, 1))


def ambient_noise(
    geometry: Geometry, point: Point, rng: np.random.Generator
) -> Tangent:
    """Draw a vector with about one in each dimension, which need not be tangent.

    A constraint would otherwise have no slope where it is stationary on the manifold.
    """
    like = geometry.example_tangent
    noise = unflatten(like, random_signs(rng, flatten(like).size))
    return geometry.unit_sized(point, noise)
