"""The problem at one value of its parameter."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymanopt

from ..geometry import Geometry
from ..geometry.arrays import EPS, Point, Tangent, copied
from ..geometry.base import FIRST_RADIUS
from ..geometry.cache import PointCache
from ..geometry.differences import linear_range
from ..geometry.points import as_point
from ..hessian import Metric
from .derivatives import Derivatives

# A negative cosine between a vector and its preconditioned image is no rounding beyond
# this size, even in single precision.
OBTUSE = 1e-4

# Projecting a vector on a tangent space leaves this share of its normal part behind.
PROJECTION = 4 * EPS


def _entry(geometry: Geometry, point: Point) -> tuple[Point, dict[str, Any]]:
    return as_point(geometry, point, "point"), {}


def _check_definite(
    geometry: Geometry, point: Point, vector: Tangent, image: Tangent
) -> None:
    """Raise if the user's preconditioner turns a vector back, beyond rounding."""
    overlap = geometry.inner_product(point, vector, image)
    if overlap < 0 and -overlap > OBTUSE * (
        geometry.norm(point, vector) * geometry.norm(point, image)
    ):
        tangent = geometry.to_tangent_space(point, vector)
        if geometry.norm(point, tangent) > geometry.norm(point, vector) / 2:
            raise ValueError(
                "preconditioner is not positive definite: <v, preconditioner(v)> is "
                "negative. Make it a positive definite approximation of the inverse "
                "Hessian, or leave it out."
            )


class FrozenProblem(pymanopt.Problem):
    """A ``pymanopt.Problem`` at one λ, on the repaired manifold.

    Parameters
    ----------
    remembers : bool
        Within a run it remembers the values at its last points. In a user's hands the
        data may change at any time, so there only Hessian products share their work,
        from one call of the cost or gradient to the next.
    metric : Metric, optional
        What lengths are measured in, and solves are preconditioned with.
    least_length : float
        Stands in for the size of a point that is the origin but for rounding.
    memory : PointCache, optional
        That of another view of the same problem, to share.
    """

    # The problem whose ``at`` made this one. It pickles better than derivatives do.
    source: Any = None

    def __init__(
        self,
        derivatives: Derivatives,
        parameter: float,
        remembers: bool = True,
        metric: Metric | None = None,
        least_length: float = 0.0,
        memory: PointCache | None = None,
    ) -> None:
        self.geometry = derivatives.geometry
        self.manifold = self.geometry.manifold
        self.derivatives, self.parameter = derivatives, parameter
        self.metric = metric or Metric(self.geometry)
        self.least_length = least_length
        self._remembers = remembers
        # Not a bound method: a reference cycle would keep large points alive.
        self.memory = memory or PointCache(partial(_entry, self.geometry))

    def measured_in(self, metric: Metric) -> "FrozenProblem":
        """Return the same problem with another metric."""
        if metric is self.metric:
            return self
        return FrozenProblem(
            self.derivatives,
            self.parameter,
            self._remembers,
            metric,
            self.least_length,
            self.memory,
        )

    def _value(
        self, name: str, point: Point, function: Callable[[Point, float], Any]
    ) -> Any:
        point, known = self.memory(point)
        if name not in known:
            known[name] = function(point, self.parameter)
        return known[name]

    def _gradients(self, point: Point) -> tuple[Tangent, Any]:
        return self._value("gradients", point, self.derivatives.gradients)

    def _refresh(self, point: Point) -> None:
        if not self._remembers:
            self.memory(point)[1].clear()

    def cost(self, point: Point) -> float:
        """Evaluate the cost."""
        self._refresh(point)
        return self._value("cost", point, self.derivatives.cost)

    def euclidean_gradient(self, point: Point) -> Any:
        """Return the gradient in the arrays of the point."""
        self._refresh(point)
        gradient = self.derivatives.euclidean_gradient
        return copied(self._value("euclidean", point, gradient))

    def riemannian_gradient(self, point: Point) -> Tangent:
        """Return the Riemannian gradient, as a copy that the caller may change."""
        self._refresh(point)
        return 1.0 * self._gradients(point)[0]

    def gradient_norm(self, point: Point) -> float:
        """Return the norm of the Riemannian gradient, in the manifold's own metric."""
        self._refresh(point)
        norm = self.geometry.norm(point, self._gradients(point)[0])
        return float(norm) if self.geometry.dim else 0.0

    def projection_error(self, point: Point) -> float:
        """Return the gradient that rounding leaves of its part normal to the manifold.

        It is 0 where that part is not known, or the point has several arrays.
        """
        geometry = self.geometry
        if geometry.is_cone or not geometry.has_flat_metric:
            return 0.0
        euclidean = self._gradients(point)[1]
        is_known = isinstance(euclidean, np.ndarray)
        return PROJECTION * float(np.linalg.norm(euclidean)) if is_known else 0.0

    def is_rounding(self, point: Point) -> bool:
        """Tell whether the gradient is no more than its `projection_error`."""
        error = self.projection_error(point)
        return error > 0 and self.gradient_norm(point) <= error

    def euclidean_hessian(self, point: Point, vector: Tangent) -> Any:
        """Apply the Euclidean Hessian."""
        point = self.memory(point)[0]
        return self.derivatives.euclidean_hessian(point, self.parameter)(vector)

    def riemannian_hessian(self, point: Point, vector: Tangent) -> Tangent:
        """Apply the Riemannian Hessian."""
        return self.hessian_operator(point)(vector)

    def hessian_operator(self, point: Point) -> Callable[[Tangent], Tangent]:
        """Return the Riemannian Hessian, with all that its products share done."""
        return self._value("hessian", point, self._hessian)

    def _hessian(self, point: Point, lam: float) -> Callable[[Tangent], Tangent]:
        return self.derivatives.hessian(point, lam, lambda: self._gradients(point)[1])

    def hessian_matrix(self, point: Point) -> Any:
        """Return the Euclidean Hessian as the user's matrix, or None."""
        return self.derivatives.hessian_matrix(self.memory(point)[0], self.parameter)

    def ambient_hessian(self, point: Point) -> Any:
        """Return the Euclidean Hessian as an operator on flat vectors, or None."""
        return self.derivatives.ambient_hessian(self.memory(point)[0], self.parameter)

    def gradient_derivative(self, point: Point) -> Tangent:
        """Return the derivative of the Riemannian gradient in λ."""
        point = self.memory(point)[0]
        return self.derivatives.gradient_derivative(point, self.parameter)

    def preconditioner(self, point: Point, vector: Tangent) -> Tangent:
        """Solve with the metric's factor, the user's preconditioner, or the weights."""
        if self.metric.inverse is not None:
            return self.metric.inverse(point, vector)
        if self.derivatives.preconditioned:
            image = self.derivatives.precondition(point, vector, self.parameter)
            _check_definite(self.geometry, point, vector, image)
            return image
        return self.metric.as_step(vector)

    def length_scale(self, point: Point) -> float:
        """Return the point's size in the metric, or at the origin the cost's length."""
        size = max(self.metric.size(point), self.least_length)
        return size or self.linear_length(point) or 1.0

    def linear_length(self, point: Point) -> float | None:
        """Return how far from a point the gradient stays linear, if it ever bends."""
        metric = self.metric
        if metric.weights is None:
            return self._value("range", point, self.derivatives.linear_range).length
        derivatives, lam = self.derivatives, self.parameter
        with np.errstate(all="ignore"):
            return linear_range(
                self.geometry,
                lambda x: derivatives.cost(x, lam),
                lambda x: metric.weighted(derivatives.gradients(x, lam)[0], -1),
                point,
                metric.random_step(point, np.random.default_rng(0)),
                metric.size(point),
            ).length

    def first_step(self, point: Point) -> float:
        """Return a length in the metric for an optimizer's first step."""
        radius = self.geometry.first_radius(point)
        if self.metric.weights is not None and radius:
            radius *= self.metric.size(point) / self.geometry.length_scale(point)
        return radius or FIRST_RADIUS * self.length_scale(point)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.source is not None:
            return self.source.at, (self.parameter,)
        return type(self), (self.derivatives, self.parameter, self._remembers)
