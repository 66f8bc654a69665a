"""The metric: a positive definite stand-in for the Hessian, to measure and solve in.

It has two levels. Its diagonal gives each part of the point a weight, and lengths are
measured with those. They are then blind to the unit of each part. Its factor, if it
has one, stands in for the whole Hessian in every solve, which makes the work blind to
the mesh.

Lengths leave out the rest of the factor on purpose. A stiff valley that curves turns
its stiff direction into its soft one, so the norm of an earlier Hessian would count a
step along the valley as a step up its wall.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import Point, Tangent
from .spectrum import Spectrum

# A part that carries little of the energy has its errors magnified by up to this
# factor, which leaves the default tolerance above rounding.
MAX_EMPHASIS = 1e8

# A part whose terms are below this share of the others' holds nothing but their
# rounding, and is not magnified.
AT_REST = 1e-12

Inverse = Callable[[Point, Tangent], Tangent]


@dataclass(frozen=True, eq=False)
class Metric:
    """Weights for the parts of a point, and what else a recent Hessian has shown.

    With nothing but a geometry, it is the manifold's own metric.

    Attributes
    ----------
    stiffness : ndarray or None
        The size of the Hessian's diagonal in each part, all positive.
    weights : ndarray or None
        The roots of the stiffnesses over their geometric mean; None for all ones.
    trusted : ndarray or None
        The stiffnesses as far as critical points have shown them, and else zero.
    coupling : matrix or None
        Each row holds the shares that the parts have in one part's gradient.
    inverse : callable or None
        Solves with the factor at any point. It is scaled to leave the softest
        direction as the weights alone do, so that eigenvalues mean the same in both.
    spectrum : Spectrum or None
        The eigenvalues at the last point that was examined.
    noise : ndarray or None
        For each part, the largest diagonal that has proved to be noise.
    """

    geometry: Geometry
    stiffness: np.ndarray | None = None
    weights: np.ndarray | None = None
    trusted: np.ndarray | None = None
    coupling: Any = None
    inverse: Inverse | None = None
    spectrum: Spectrum | None = None
    noise: np.ndarray | None = None

    def with_stiffness(self, stiffness: np.ndarray) -> "Metric":
        """Return a metric with new weights, and no factor.

        A part whose stiffness is zero, because nothing is known of it, keeps the
        weight that it had beside the others.
        """
        known = stiffness > 0
        if known.all():
            filled = stiffness
        else:
            before = np.ones(len(known)) if self.stiffness is None else self.stiffness
            change = _geometric_mean(stiffness[known] / before[known])
            filled = np.where(known, stiffness, change * before)
        weights = None
        if len(filled) > 1:
            weights = np.sqrt(filled / _geometric_mean(filled))
        return Metric(
            self.geometry,
            filled,
            weights,
            self.trusted,
            self.coupling,
            noise=self.noise,
        )

    @property
    def typical_stiffness(self) -> float:
        """The stiffness of a part whose weight is one."""
        if self.stiffness is None:
            return 1.0
        weight = 1.0 if self.weights is None else self.weights[0]
        return float(self.stiffness[0] / weight**2)

    def diagonal(self) -> "Metric":
        """Return the metric without its factor, and without what depends on that."""
        return replace(self, inverse=None, spectrum=None) if self.inverse else self

    def emphasised(self, extents: np.ndarray, limit: float = MAX_EMPHASIS) -> "Metric":
        """Weigh up the parts whose gradient has small terms, given each part's extent.

        The energy hardly notices a soft part that is coupled to nothing stiff, but its
        owner does. This is Skeel's componentwise measure, within a limit.
        """
        if self.coupling is None or self.weights is None:
            return self
        terms = self.coupling @ (self.weights * extents)
        typical = math.sqrt(terms @ terms / len(terms))
        if not 0 < typical < math.inf:
            return self
        shares = terms / typical
        shares[(shares > 1) | (shares < AT_REST)] = 1.0
        shares = np.maximum(shares, 1 / limit)
        return Metric(self.geometry, weights=self.weights / shares)

    def length(self, parts: np.ndarray) -> float:
        """Combine the lengths of the parts into one."""
        weighted = parts if self.weights is None else self.weights * parts
        return math.sqrt(weighted @ weighted)

    def norm(self, point: Point, vector: Tangent) -> float:
        """Return the length of a step."""
        if self.weights is None:
            return float(self.geometry.norm(point, vector))
        return self.length(self.geometry.part_norms(point, vector))

    def dual_norm(self, point: Point, gradient: Tangent) -> float:
        """Return the size of a gradient: its largest slope along a unit step."""
        if self.weights is None:
            return float(self.geometry.norm(point, gradient))
        weighted = self.geometry.part_norms(point, gradient) / self.weights
        return math.sqrt(weighted @ weighted)

    def inner(self, point: Point, a: Tangent, b: Tangent) -> float:
        """Return the inner product of two steps."""
        return float(self.geometry.inner_product(point, self.as_gradient(a), b))

    def distance(self, base: Point, other: Point) -> float:
        """Return the length of the chord between two points."""
        if self.weights is None:
            return self.geometry.chord_length(base, other)
        return self.length(self.geometry.part_distances(base, other))

    def size(self, point: Point) -> float:
        """Return the length of a step that changes `point` altogether; it may be 0."""
        if self.weights is None:
            return self.geometry.length_scale(point)
        return self.length(self.geometry.part_sizes(point))

    def random_step(self, point: Point, rng: np.random.Generator) -> Tangent:
        """Draw a step of length one, with no preferred direction."""
        return self.weighted(self.geometry.seeded_tangent(point, rng), -1)

    def as_gradient(self, step: Tangent) -> Tangent:
        """Return the gradient that has its steepest slope along a step."""
        return self.weighted(step, 2)

    def as_step(self, gradient: Tangent) -> Tangent:
        """Undo `as_gradient`. This is Jacobi's preconditioner."""
        return self.weighted(gradient, -2)

    def weighted(self, vector: Tangent, power: int) -> Tangent:
        """Multiply each part of a vector by a power of its weight."""
        if self.weights is None:
            return vector
        return self.geometry.scaled(vector, self.weights**power)


def orthonormal(metric: Metric, point: Point, vectors: list[Tangent]) -> list[Tangent]:
    """Apply Gram and Schmidt's method in a metric."""
    units: list[Tangent] = []
    for vector in vectors:
        vector = without(metric, point, vector, units)
        units.append(vector / metric.norm(point, vector))
    return units


def without(
    metric: Metric, point: Point, step: Tangent, units: list[Tangent]
) -> Tangent:
    """Remove from a step its parts along some orthonormal vectors."""
    for unit in units:
        step = step - metric.inner(point, unit, step) * unit
    return step


def _geometric_mean(values: np.ndarray) -> float:
    return math.exp(np.log(values).sum() / len(values)) if len(values) else 1.0
