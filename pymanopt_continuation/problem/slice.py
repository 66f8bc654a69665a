"""What ``ParametricProblem.at`` returns."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..geometry.arrays import Operator, Point, Tangent, copied
from ..geometry.cache import PointCache
from ..geometry.points import as_point
from .derivatives import Derivatives
from .frozen import FrozenProblem


class _Values:
    """What is known at one point. Each value is computed when first asked for."""

    def __init__(self, derivatives: Derivatives, lam: float, point: Point) -> None:
        self._derivatives, self._lam = derivatives, lam
        self.point = as_point(derivatives.geometry, point, "point")
        self._known: dict[str, Any] = {}

    def _once(self, name: str, function: Callable[..., Any], *more: Any) -> Any:
        if name not in self._known:
            self._known[name] = function(self.point, self._lam, *more)
        return self._known[name]

    def cost(self) -> float:
        return self._once("cost", self._derivatives.cost)

    def gradients(self) -> tuple[Tangent, Any]:
        return self._once("gradients", self._derivatives.gradients)

    def gradient_norm(self) -> float:
        geometry = self._derivatives.geometry
        norm = self._once("norm", lambda x, _: geometry.norm(x, self.gradients()[0]))
        return float(norm) if geometry.dim else 0.0

    def hessian(self) -> Operator:
        return self._once(
            "hessian", self._derivatives.hessian, lambda: self.gradients()[1]
        )


class Slice(FrozenProblem):
    """The cost at one λ, with its values remembered per point."""

    def __init__(self, derivatives: Derivatives, lam: float) -> None:
        super().__init__(derivatives.geometry, lam)
        self.preconditioned = "preconditioner" in derivatives.given
        self._derivatives = derivatives
        # Not a bound method: a reference cycle would keep large points alive.
        self._values = PointCache(partial(_Values, derivatives, lam))

    def cost(self, point: Point) -> float:
        """Evaluate the cost."""
        return self._values(point).cost()

    def euclidean_gradient(self, point: Point) -> Any:
        """Return the gradient in the arrays of the point."""
        values = self._values(point)
        if (gradient := values.gradients()[1]) is None:
            return self._derivatives.euclidean_gradient(values.point, self.parameter)
        return copied(gradient)

    def riemannian_gradient(self, point: Point) -> Tangent:
        """Return the Riemannian gradient, as a copy that the caller may change."""
        return 1.0 * self._values(point).gradients()[0]

    def gradient_norm(self, point: Point) -> float:
        """Return the norm of the Riemannian gradient."""
        return self._values(point).gradient_norm()

    def euclidean_hessian(self, point: Point, vector: Tangent) -> Any:
        """Apply the Euclidean Hessian."""
        return self._derivatives.euclidean_hessian(point, self.parameter)(vector)

    def riemannian_hessian(self, point: Point, vector: Tangent) -> Tangent:
        """Apply the Riemannian Hessian."""
        return self._values(point).hessian()(vector)

    def gradient_derivative(self, point: Point) -> Tangent:
        """Return the derivative of the Riemannian gradient in λ."""
        return self._derivatives.gradient_derivative(
            self._values(point).point, self.parameter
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
