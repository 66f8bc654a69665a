"""The costs between a spring at an anchor and a plain problem."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..geometry.arrays import Operator, Point, Tangent, copied, flatten, leaves, rebuild
from ..geometry.cache import cached_property
from ..geometry.differences import LinearRange, covariant_difference, nearby
from .derivatives import AmbientOperator, Derivatives
from .frozen import FrozenProblem
from .hessian_matrix import Matrix


class Blend(Derivatives):
    """The costs λ²·f(x) + (1 − λ²)·c·d(x, anchor)²/2, with d the chord length.

    The stiffness c scales with f, so the path does not depend on the scale of f.
    With λ² the path leaves the anchor at rest: no predictor moves it, and a single
    step is the corrector started from the anchor.
    """

    def __init__(self, inner: Derivatives, parameter: float, anchor: Point) -> None:
        self.inner, self._parameter, self._anchor = inner, parameter, anchor
        self.geometry, self.preconditioned = inner.geometry, inner.preconditioned
        self.lowest_cost, self.lowest_point = math.inf, None

    @cached_property
    def _stiffness(self) -> float:
        """The larger of f's curvature at the anchor, and its slope over a length."""
        geometry, point = self.geometry, self._anchor
        target = FrozenProblem(self.inner, self._parameter)
        step, gradient = geometry.difference_step(point), target.riemannian_gradient
        offset = step * geometry.seeded_tangent(point, np.random.default_rng(0))
        change = nearby(geometry, gradient, point, offset) - gradient(point)
        slope = target.gradient_norm(point) / target.length_scale(point)
        curvature = geometry.norm(point, change) / step
        return float(max(slope, curvature if curvature < math.inf else 0.0)) or 1.0

    def _pull(self, point: Point) -> Tangent:
        return -self.geometry.chord_pull(point, self._anchor)

    def _mix(
        self, lam: float, target: Callable[[], Any], spring: Callable[[], Any]
    ) -> Any:
        if lam == 1:
            return target()
        pull = ((1 - lam**2) * self._stiffness) * spring()
        return pull + lam**2 * target() if lam else pull

    def cost(self, point: Point, lam: float) -> float:
        """Evaluate the cost, and keep the lowest point of the last problem."""
        value = self._mix(
            lam,
            lambda: self.inner.cost(point, self._parameter),
            lambda: self.geometry.chord_length(point, self._anchor) ** 2 / 2,
        )
        if lam == 1 and -math.inf < value < self.lowest_cost:
            self.lowest_cost, self.lowest_point = value, copied(point)
        return value

    def gradients(self, point: Point, lam: float) -> tuple[Tangent, Any]:
        """Return the Riemannian gradient, and the target's Euclidean one if known."""
        if lam == 0 and np.array_equal(flatten(point), flatten(self._anchor)):
            return 0.0 * self.geometry.example_tangent, None
        gradient, euclidean = self.inner.gradients(point, self._parameter)
        return self._mix(lam, lambda: gradient, lambda: self._pull(point)), euclidean

    def hessian(self, point: Point, lam: float, known: Callable[[], Any]) -> Operator:
        """Return the Riemannian Hessian."""
        geometry = self.geometry
        target = self.inner.hessian(point, self._parameter, known)
        if lam == 1:
            return target
        step = geometry.difference_step(point)
        return lambda vector: self._mix(
            lam,
            lambda: target(vector),
            lambda: covariant_difference(geometry, self._pull, point, vector, step),
        )

    def gradient_derivative(self, point: Point, lam: float) -> Tangent:
        """Return the derivative of the Riemannian gradient in λ."""
        if lam == 0:
            return 0.0 * self.geometry.example_tangent
        gradient = self.inner.gradients(point, self._parameter)[0]
        return 2 * lam * (gradient - self._stiffness * self._pull(point))

    def euclidean_gradient(self, point: Point, lam: float) -> Any:
        """Return a Euclidean gradient; the spring has one in the ambient metric."""
        geometry = self.geometry
        if lam == 1 or not (geometry.has_flat_metric and geometry.converts_hessians):
            return self.inner.euclidean_gradient(point, self._at_end(lam))
        target = self.inner.euclidean_gradient(point, self._parameter)
        pull = (1 - lam**2) * self._stiffness * self._pull(point)
        pairs = zip(
            leaves(target), leaves(geometry.embedding(point, pull)), strict=True
        )
        return rebuild(target, (lam**2 * a + b for a, b in pairs))

    def euclidean_hessian(self, point: Point, lam: float) -> Operator:
        """Return the Euclidean Hessian, which only the last problem has."""
        return self.inner.euclidean_hessian(point, self._at_end(lam))

    def hessian_matrix(self, point: Point, lam: float) -> Matrix | None:
        """Return the target's matrix, which is that of the last problem only."""
        return self.inner.hessian_matrix(point, self._parameter) if lam == 1 else None

    def ambient_hessian(self, point: Point, lam: float) -> AmbientOperator | None:
        """Return the target's operator, which is that of the last problem only."""
        return self.inner.ambient_hessian(point, self._parameter) if lam == 1 else None

    def _at_end(self, lam: float) -> float:
        if lam != 1:
            raise NotImplementedError(
                "corrector asked for a Euclidean derivative on the way to a plain "
                "problem, where there are only Riemannian ones. Use those, or steps=1."
            )
        return self._parameter

    def precondition(self, point: Point, vector: Tangent, lam: float) -> Tangent:
        """Apply the target's preconditioner."""
        return self.inner.precondition(point, vector, self._parameter)

    def linear_range(self, point: Point, lam: float) -> LinearRange:
        """Return the target's range."""
        return self.inner.linear_range(point, self._parameter)

    def difference_step(self, point: Point, lam: float) -> float:
        """Return the target's step."""
        return self.inner.difference_step(point, self._parameter)

    def smooth_piece(self, point: Point, lam: float) -> None:
        """Return None, since a plain problem is taken to be smooth."""

    def refreshed(self) -> "Blend":
        """Return the same blend of the refreshed target."""
        return Blend(self.inner.refreshed(), self._parameter, self._anchor)
