"""Newton's matrix for the smoothed cost, as the package `hessian` takes it."""

import copy
from typing import Any

import numpy as np

from ..correctors.base import Task
from ..geometry.arrays import Operator, Point, Tangent, leaves
from ..geometry.cache import cached_property
from ..hessian import Metric
from .blocks import split
from .envelope import Array
from .smoothed import Envelopes, Smoothed

# A point that is this share of the length away is one at which sparsity is sought.
ELSEWHERE = 1e-3


class NewtonMatrix:
    """The Hessian at a point in the entries that are not `fixed`.

    `damping` is added to its diagonal. The methods that take a point are those of
    `hessian.base.Smooth`, which describes a cost. That package asks for products at a
    second, distant point only to find the entries that vanish here by chance. So there
    every entry is free and every kink is active.
    """

    def __init__(
        self,
        task: Task,
        smoothed: Smoothed,
        point: Point,
        envelopes: Envelopes,
        fixed: Array,
        damping: Array | None = None,
    ) -> None:
        self.geometry, self.parameter = smoothed.geometry, task.problem.parameter
        self.metric = Metric(self.geometry)
        self.point, self.fixed, self._damping = point, fixed, damping
        self._work, self._smoothed, self._envelopes = task.work, smoothed, envelopes
        self._stiffness = smoothed.scales.curvature / smoothed.units.per_dimension**2
        self._product = self._counted(envelopes)

    def _counted(self, envelopes: Envelopes) -> Operator:
        product = self._smoothed.free_hessian(self.point, self.parameter, envelopes)

        def apply(vector: Tangent) -> Tangent:
            self._work.check_time()
            self._work.hessian_products += 1
            return product(vector)

        return apply

    @cached_property
    def _weights(self) -> Array | None:
        """How much a solve without a factor damps each entry that sits in a kink."""
        smoothed = self._smoothed
        stiffness = [
            (envelope.nearest == block.term._kink(envelope.nearest))
            * smoothed.scales.row_norms[block] ** 2
            / smoothed.widths[block].at(self.parameter)
            for block, envelope in self._envelopes.items()
            if block.on_point and self.geometry.has_flat_metric
        ]
        if not stiffness:
            return None
        return np.ravel(1 / (1 + sum(stiffness) / smoothed.scales.curvature))

    def full_product(self, vector: Tangent) -> Tangent:
        """Multiply by the damped Hessian in all entries."""
        product = self._product(vector)
        if self._damping is None:
            return product
        return product + self.geometry.scaled(vector, self._damping)

    def apply(self, vector: Tangent) -> Tangent:
        """Multiply a vector that is zero in the fixed entries, and leave those out."""
        return self._smoothed.bounds.without(self.full_product(vector), self.fixed)

    def riemannian_hessian(self, point: Point, vector: Tangent) -> Tangent:
        """Multiply by the matrix, which has a mere diagonal in the fixed entries."""
        units, bounds = self._smoothed.units, self._smoothed.bounds
        if point is not self.point and (
            units.metric.distance(self.point, point) > ELSEWHERE * units.length
        ):
            return self._all_active(vector)
        if not self.fixed.any():
            return self.full_product(vector)
        held = self.geometry.scaled(vector, self.fixed * self._stiffness)
        free = bounds.without(vector, self.fixed)
        return held + self.apply(free) if self.geometry.norm(point, free) else held

    @cached_property
    def _all_active(self) -> Operator:
        """The Hessian with every entry that it may ever have."""
        envelopes = dict(self._envelopes)
        for block, envelope in envelopes.items():
            if block.is_convex:
                stiffness = np.asarray(1 / self._smoothed.widths[block].least)
                envelopes[block] = envelope._replace(curvature=stiffness.__mul__)
        return self._counted(envelopes)

    def preconditioner(self, point: Point, vector: Tangent) -> Tangent:
        """Solve with the metric's factor, or else with the units and the kinks."""
        geometry, smoothed = self.geometry, self._smoothed
        if self.metric.inverse is not None:
            return self.metric.inverse(point, vector)
        if self._weights is not None:
            entries = np.concatenate(leaves(geometry.embedding(point, vector)), None)
            vector = smoothed.functions.riemannian(
                point, [split(self._weights * entries, point)]
            )
        if self.metric.weights is not None:
            return self.metric.as_step(vector)
        sizes = smoothed.units.per_dimension
        return geometry.scaled(vector, sizes**2) if len(sizes) > 1 else vector

    def measured_in(self, metric: Metric) -> "NewtonMatrix":
        """Return the same matrix with another metric."""
        twin = copy.copy(self)
        twin.metric = metric
        return twin

    def riemannian_gradient(self, point: Point) -> Tangent:
        """Return the gradient in the free entries."""
        slopes = self._smoothed.slopes(self.point, self.parameter)
        return self._smoothed.bounds.without(slopes.total, self.fixed)

    def length_scale(self, point: Point) -> float:
        """Return the size of the point in the metric."""
        return self.metric.length(self._smoothed.units.sizes)

    def cost(self, point: Point) -> float:
        """Return zero: a finite cost lets the search for sparsity use any point."""
        return 0.0

    def projection_error(self, point: Point) -> float:
        """Return zero, since a way down is always put to the test."""
        return 0.0

    def euclidean_gradient(self, point: Point) -> Any:
        """Return the gradient in the arrays of the point."""
        return self._smoothed.euclidean_gradient(point, self.parameter)

    def hessian_matrix(self, point: Point) -> None:
        """Return None, since the matrix is known only by its products."""

    def ambient_hessian(self, point: Point) -> None:
        """Return None, since there is only a Riemannian Hessian."""
