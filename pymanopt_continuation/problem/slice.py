"""What ``ParametricProblem.at`` returns."""

from typing import Any

from ..geometry import Geometry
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
        geometry = derivatives.geometry

        # These do not refer to self: a cycle would keep large points alive.
        def gradient_norm(point: Point) -> float:
            norm = geometry.norm(_typed(geometry, point), gradients(point)[0])
            return float(norm) if geometry.dim else 0.0

        def hessian(point: Point) -> Operator:
            point = copied(_typed(geometry, point))
            return derivatives.hessian(point, lam, lambda: gradients(point)[1])

        gradients = PointCache(
            lambda x: derivatives.gradients(_typed(geometry, x), lam)
        )
        self._costs = PointCache(lambda x: derivatives.cost(_typed(geometry, x), lam))
        self._gradients = gradients
        self._norms, self._hessians = PointCache(gradient_norm), PointCache(hessian)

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
        return self._derivatives.gradient_derivative(
            _typed(self.manifold, point), self.parameter
        )

    def preconditioner(self, point: Point, vector: Tangent) -> Tangent:
        """Apply the user's preconditioner, if there is one."""
        if not self.preconditioned:
            return vector
        function = self._derivatives.given["preconditioner"]
        result = function(point, vector, self.parameter)
        return self._derivatives.checked("preconditioner", result)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._derivatives, self.parameter)


def _typed(geometry: Geometry, point: Point) -> Point:
    """Convert a point whose type would drop a gradient's fraction or phase."""
    found = [getattr(leaf, "dtype", None) for leaf in leaves(point)]
    if found == [leaf.dtype for leaf in leaves(geometry.example_point)]:
        return point
    return as_point(geometry, point, "point")
