"""What ``ParametricProblem.at`` returns."""

from typing import Any

from ..geometry.arrays import Operator, Point, Tangent, copied, leaves
from ..geometry.cache import PointCache
from ..geometry.points import as_point
from .derivatives import Derivatives
from .frozen import FrozenProblem


class Slice(FrozenProblem):
    """The cost at one λ, with its values remembered per point."""

    def __init__(self, derivatives: Derivatives, lam: float) -> None:
        super().__init__(derivatives.geometry, lam)
        self.preconditioned = "preconditioner" in derivatives.given
        self._derivatives = derivatives
        self._costs = PointCache(lambda x: derivatives.cost(self._typed(x), lam))
        self._gradients = PointCache(
            lambda x: derivatives.gradients(self._typed(x), lam)
        )
        self._norms = PointCache(super().gradient_norm)
        self._hessians = PointCache(self._hessian_operator)

    def _typed(self, point: Point) -> Point:
        """Convert a point whose type would drop a gradient's fraction or phase."""
        found = [getattr(leaf, "dtype", None) for leaf in leaves(point)]
        if found == [leaf.dtype for leaf in leaves(self.manifold.example_point)]:
            return point
        return as_point(self.manifold, point, "point")

    def _hessian_operator(self, point: Point) -> Operator:
        point = copied(self._typed(point))
        return self._derivatives.hessian(
            point, self.parameter, lambda: self.euclidean_gradient(point)
        )

    def cost(self, point: Point) -> float:
        """Evaluate the cost."""
        return self._costs(point)

    def euclidean_gradient(self, point: Point) -> Any:
        """Return the gradient in the arrays of the point."""
        gradient = self._gradients(point)[1]
        if gradient is None:
            return self._derivatives.euclidean_gradient(point, self.parameter)
        return copied(gradient)

    def riemannian_gradient(self, point: Point) -> Tangent:
        """Return the Riemannian gradient."""
        return 1.0 * self._gradients(point)[0]  # A copy: the caller may change it.

    def gradient_norm(self, point: Point) -> float:
        """Return the norm of the Riemannian gradient."""
        return self._norms(point)

    def euclidean_hessian(self, point: Point, vector: Tangent) -> Any:
        """Apply the Euclidean Hessian."""
        return self._derivatives.euclidean_hessian(point, self.parameter)(vector)

    def riemannian_hessian(self, point: Point, vector: Tangent) -> Tangent:
        """Apply the Riemannian Hessian."""
        return self._hessians(point)(vector)

    def gradient_derivative(self, point: Point) -> Tangent:
        """Return the derivative of the Riemannian gradient in λ."""
        return self._derivatives.gradient_derivative(self._typed(point), self.parameter)

    def preconditioner(self, point: Point, vector: Tangent) -> Tangent:
        """Apply the user's preconditioner, if there is one."""
        if not self.preconditioned:
            return vector
        function = self._derivatives.given["preconditioner"]
        result = function(point, vector, self.parameter)
        return self._derivatives.checked("preconditioner", result)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._derivatives, self.parameter)
