"""The problem at one value of its parameter."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pymanopt

from ..geometry import Geometry
from ..geometry.arrays import Point, Tangent, copied
from ..geometry.base import FIRST_RADIUS
from ..geometry.cache import PointCache
from ..geometry.krylov import Assembled, LinearSystem, is_small
from ..geometry.points import as_point
from .derivatives import Derivatives


def _entry(geometry: Geometry, point: Point) -> tuple[Point, dict[str, Any]]:
    return as_point(geometry, point, "point"), {}


class FrozenProblem(pymanopt.Problem):
    """A ``pymanopt.Problem`` at one λ, on the repaired manifold.

    Within a run it `remembers` the values at its last points. In a user's hands the
    data may change at any time, so there only Hessian products share their work,
    from one call of the cost or gradient to the next.
    """

    # The problem whose ``at`` made this one. It pickles better than derivatives do.
    source: Any = None
    # Stands in for the size of a point that is the origin but for rounding.
    least_length = 0.0

    def __init__(
        self, derivatives: Derivatives, parameter: float, remembers: bool = True
    ) -> None:
        self.geometry = derivatives.geometry
        self.manifold = self.geometry.manifold
        self.derivatives, self.parameter = derivatives, parameter
        self._remembers = remembers
        # Not a bound method: a reference cycle would keep large points alive.
        self._known = PointCache(partial(_entry, self.geometry))

    def _value(
        self, name: str, point: Point, function: Callable[[Point, float], Any]
    ) -> Any:
        point, known = self._known(point)
        if name not in known:
            known[name] = function(point, self.parameter)
        return known[name]

    def _gradients(self, point: Point) -> tuple[Tangent, Any]:
        return self._value("gradients", point, self.derivatives.gradients)

    def _refresh(self, point: Point) -> None:
        if not self._remembers:
            self._known(point)[1].clear()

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
        """Return the norm of the Riemannian gradient."""
        self._refresh(point)
        norm = self.geometry.norm(point, self._gradients(point)[0])
        return float(norm) if self.geometry.dim else 0.0

    def residual(self, point: Point) -> float:
        """Return the norm of the preconditioned gradient.

        Over a curvature, as `lowest_curvature` measures it, this is a distance.
        """
        image = self.preconditioner(point, self._gradients(point)[0])
        return float(self.geometry.norm(point, image)) if self.geometry.dim else 0.0

    def euclidean_hessian(self, point: Point, vector: Tangent) -> Any:
        """Apply the Euclidean Hessian."""
        point = self._known(point)[0]
        return self.derivatives.euclidean_hessian(point, self.parameter)(vector)

    def riemannian_hessian(self, point: Point, vector: Tangent) -> Tangent:
        """Apply the Riemannian Hessian."""
        return self._value("hessian", point, self._hessian)(vector)

    def _hessian(self, point: Point, lam: float) -> Callable[[Tangent], Tangent]:
        apply = self.derivatives.hessian(point, lam, lambda: self._gradients(point)[1])
        if self._remembers and is_small(self.geometry):
            return Assembled(self.geometry, point, apply)
        return apply

    def hessian_system(self, point: Point) -> LinearSystem:
        """Return the Hessian at a point, ready for matrix-free solves."""
        return LinearSystem(
            self.geometry,
            point,
            partial(self.riemannian_hessian, point),
            partial(self.preconditioner, point),
        )

    def gradient_derivative(self, point: Point) -> Tangent:
        """Return the derivative of the Riemannian gradient in λ."""
        point = self._known(point)[0]
        return self.derivatives.gradient_derivative(point, self.parameter)

    def preconditioner(self, point: Point, vector: Tangent) -> Tangent:
        """Apply the user's approximation of the inverse Hessian, if there is one."""
        return self.derivatives.precondition(point, vector, self.parameter)

    def length_scale(self, point: Point) -> float:
        """Return the point's size, or at the origin a length that the cost sets."""
        return (
            max(self.geometry.length_scale(point), self.least_length)
            or self._value("range", point, self.derivatives.linear_range).length
            or 1.0
        )

    def first_step(self, point: Point) -> float:
        """Return a length for an optimizer's first step."""
        radius = self.geometry.first_radius(point)
        return radius or FIRST_RADIUS * self.length_scale(point)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.source is not None:
            return self.source.at, (self.parameter,)
        return type(self), (self.derivatives, self.parameter, self._remembers)
