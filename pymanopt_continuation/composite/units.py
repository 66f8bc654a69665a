"""The size of each part of the point, in which a composite run measures."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import Point, Tangent, flatten, random_signs, unflatten
from ..geometry.cache import cached_property
from ..hessian import Metric
from .envelope import Array


@dataclass(frozen=True, eq=False)
class Units:
    """A size for each part of the point."""

    geometry: Geometry
    sizes: Array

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

    def random_move(self, point: Point, rng: np.random.Generator) -> Tangent:
        """Draw a tangent vector that moves each part by about its size."""
        return self.geometry.scaled(white_noise(self.geometry, point, rng), self.sizes)


def white_noise(geometry: Geometry, point: Point, rng: np.random.Generator) -> Tangent:
    """Draw a tangent vector of which every part has a length of about one."""
    noise = geometry.seeded_tangent(point, rng)
    lengths = geometry.part_norms(point, noise)
    wanted = rng.uniform(0.5, 1.5, len(lengths)) if len(lengths) > 1 else 1.0
    return geometry.scaled(noise, wanted / np.where(lengths, lengths, 1))


def tangent_noise(
    geometry: Geometry, point: Point, rng: np.random.Generator
) -> Tangent:
    """Draw a tangent vector with about one in each dimension."""
    noise = white_noise(geometry, point, rng)
    return geometry.scaled(noise, np.sqrt(geometry.part_dimensions))


def ambient_noise(
    geometry: Geometry, point: Point, rng: np.random.Generator
) -> Tangent:
    """Draw a vector with about one in each dimension, which need not be tangent.

    A constraint would otherwise have no slope where it is stationary on the manifold.
    """
    like = geometry.example_tangent
    noise = unflatten(like, random_signs(rng, flatten(like).size))
    return geometry.unit_sized(point, noise)
