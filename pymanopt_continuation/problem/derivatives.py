"""Assemble Riemannian derivatives from what the user and the backend provide."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import EPS, Operator, Point, Tangent, leaves, rebuild
from ..geometry.differences import covariant_difference
from .audit import audit_gradient, audit_gradient_derivative
from .backends import Backend


class Derivatives:
    """Each derivative from the first source that has it.

    The sources are: hand-written Riemannian, hand-written Euclidean, automatic
    differentiation, finite differences of the gradient.
    """

    def __init__(
        self,
        geometry: Geometry,
        backend: Backend,
        given: Mapping[str, Callable[..., Any]],
        interval: tuple[float, float],
    ) -> None:
        self.geometry = geometry
        self.backend = backend
        self.given = given
        self.interval = interval
        self.unaudited = {audit_gradient, audit_gradient_derivative}

    def cost(self, point: Point, lam: float) -> float:
        """Evaluate the cost, which must be a real scalar."""
        returned = self.backend.value(leaves(point), lam)
        value = np.asarray(returned)
        if value.dtype.kind not in "fiuc":
            raise TypeError(
                f"cost returned {type(returned).__name__}, not a number. Return a "
                "real scalar."
            )
        if value.size != 1:
            raise ValueError(
                f"cost returned an array of shape {value.shape}, not a scalar. Reduce "
                "it to one number, with a sum for example."
            )
        if value.dtype.kind == "c":
            raise TypeError(
                "cost returned a complex number, not a real scalar. Return its real "
                "part."
            )
        return float(value.item())

    def euclidean_gradient(self, point: Point, lam: float) -> Any:
        """Return the gradient in the arrays of the point."""
        if "euclidean_gradient" in self.given:
            return self._written("euclidean_gradient", point, lam)
        if not self.backend.differentiates:
            raise NotImplementedError(
                "This problem has no Euclidean gradient: its backend is numpy and "
                "euclidean_gradient was not given. Use riemannian_gradient."
            )
        self._audit(audit_gradient, point, lam)
        return _grouped(point, self.backend.gradient(leaves(point), lam))

    def gradients(self, point: Point, lam: float) -> tuple[Tangent, Any]:
        """Return the Riemannian gradient, and the Euclidean one if it was needed."""
        if "riemannian_gradient" in self.given:
            return self._written("riemannian_gradient", point, lam), None
        euclidean = self.euclidean_gradient(point, lam)
        convert = self.geometry.euclidean_to_riemannian_gradient
        return convert(point, euclidean), euclidean

    def euclidean_hessian(self, point: Point, lam: float) -> Operator:
        """Return the Euclidean Hessian, as an operator on tangent vectors."""
        embed = self.geometry.embedding
        if "euclidean_hessian" in self.given:
            return lambda v: self._written(
                "euclidean_hessian", point, lam, embed(point, v)
            )
        self._audit(audit_gradient, point, lam)
        arrays = leaves(point)
        product = self.backend.hessian(arrays, lam)

        def apply(vector: Tangent) -> Any:
            pairs = zip(leaves(embed(point, vector)), arrays, strict=True)
            return _grouped(point, product([np.asarray(v, x.dtype) for v, x in pairs]))

        return apply

    def hessian(
        self, point: Point, lam: float, euclidean_gradient: Callable[[], Any]
    ) -> Operator:
        """Return the Riemannian Hessian, with all that its products share done.

        `euclidean_gradient` gives that gradient if it is known already, or None.
        """
        geometry, given = self.geometry, self.given.keys()
        if "riemannian_hessian" in given:
            return lambda v: self._written("riemannian_hessian", point, lam, v)
        written = {"euclidean_gradient", "euclidean_hessian"} <= given
        if (written or self.backend.differentiates) and geometry.converts_hessians:
            gradient, product = euclidean_gradient(), self.euclidean_hessian(point, lam)
            if gradient is None:
                gradient = self.euclidean_gradient(point, lam)
            convert = geometry.euclidean_to_riemannian_hessian
            return lambda v: convert(point, gradient, product(v), v)
        return lambda v: covariant_difference(
            geometry, lambda x: self.gradients(x, lam)[0], point, v
        )

    def gradient_derivative(self, point: Point, lam: float) -> Tangent:
        """Return the derivative of the Riemannian gradient in λ."""
        if "riemannian_gradient_derivative" in self.given:
            return self._written("riemannian_gradient_derivative", point, lam)
        if "euclidean_gradient_derivative" in self.given:
            euclidean = self._written("euclidean_gradient_derivative", point, lam)
        elif self.backend.differentiates:
            self._audit(audit_gradient_derivative, point, lam)
            arrays = self.backend.gradient_derivative(leaves(point), lam)
            euclidean = _grouped(point, arrays)
        else:
            return self.gradient_difference(point, lam)
        return self.geometry.euclidean_to_riemannian_gradient(point, euclidean)

    def gradient_difference(
        self, point: Point, lam: float, stretch: float = 1.0
    ) -> Tangent:
        """Difference the gradient in λ to second order, staying in the interval."""
        low, high = sorted(self.interval)
        span = high - low
        step = stretch * span * (EPS * max(1, abs(lam) / span)) ** (1 / 3)

        def gradient(offset: float) -> Tangent:
            return self.gradients(point, lam + offset)[0]

        if low <= lam < low + step or high - step < lam <= high:
            step = step if lam < low + step else -step
            ahead = 4.0 * gradient(step) - gradient(2 * step)
            return (ahead - 3.0 * gradient(0.0)) / (2 * step)
        return (gradient(step) - gradient(-step)) / (2 * step)

    def checked(self, name: str, result: Any) -> Any:
        """Copy what a hand-written function returned into pymanopt's containers."""
        geometry = self.geometry
        euclidean = name.startswith("euclidean")
        template = geometry.example_point if euclidean else geometry.example_tangent
        expected = leaves(template)
        parts = [result] if isinstance(template, np.ndarray) else leaves(result)
        arrays = [np.array(part) for part in parts]
        if [a.shape for a in arrays] != [e.shape for e in expected]:
            raise ValueError(
                f"{name} returned shape {', '.join(str(a.shape) for a in arrays)}, "
                f"but must return shape {', '.join(str(e.shape) for e in expected)}. "
                "Return one array for each array of a point."
            )
        pairs = zip(arrays, expected, strict=True)
        arrays = [a.astype(e.dtype, copy=False) for a, e in pairs]
        return _grouped(template, arrays) if euclidean else rebuild(template, arrays)

    def _audit(self, audit: Callable[..., None], point: Point, lam: float) -> None:
        """Run an audit of the backend, unless the cost has passed it already."""
        if audit in self.unaudited:
            with np.errstate(all="ignore"):
                audit(self.trusting(), point, lam)
            self.unaudited.discard(audit)

    def trusting(self) -> "Derivatives":
        """Return a copy that runs no audits."""
        twin = copy.copy(self)
        twin.unaudited = set()
        return twin

    def _written(self, name: str, point: Point, lam: float, *vector: Tangent) -> Any:
        return self.checked(name, self.given[name](*leaves((point, *vector)), lam))


def _grouped(point: Point, arrays: Any) -> Any:
    """Group ambient arrays like the arrays of a point, in plain lists."""

    def plain(tree: Any) -> Any:
        return [plain(part) for part in tree] if isinstance(tree, list | tuple) else 0

    return rebuild(plain(point), arrays)
