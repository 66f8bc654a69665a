"""Assemble Riemannian derivatives from what the user and the backend provide."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import EPS, Operator, Point, Tangent, leaves, rebuild
from ..geometry.differences import (
    LinearRange,
    cost_slope,
    covariant_difference,
    linear_range,
)
from .audit import beside, objection
from .backends import Backend

# Where an end of the interval is zero, λ is taken to matter down to this share of it.
LEAST_SCALE = 1e-4
# A step for differences is measured anew once the point's size changes by this factor.
RESCALE = 100


def parameter_scale(interval: tuple[float, float], lam: float) -> float:
    """Return what is a large change of λ: the interval, or λ itself if less."""
    span = abs(interval[1] - interval[0])
    return min(span, max(abs(lam), min(map(abs, interval)) or LEAST_SCALE * span))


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
        self.preconditioned = "preconditioner" in given
        # Whether the backend has each derivative right, once that is known.
        self._audited: dict[str, bool] = {}
        # A size of point, and the step found there over the geometry's own.
        self._stretch = (0.0, 1.0)

    def refreshed(self) -> "Derivatives":
        """Return a copy that knows nothing of earlier runs, nor of their data."""
        twin = copy.copy(self)
        twin.backend, twin._stretch = self.backend.refreshed(), (0.0, 1.0)
        return twin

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
        self._trusts("gradient", point, lam)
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
        self._trusts("gradient", point, lam)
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
        if geometry.converts_hessians and (
            {"euclidean_gradient", "euclidean_hessian"} <= given
            or (self.backend.differentiates and "euclidean_hessian" in given)
            or self._trusts("hessian", point, lam)
        ):
            gradient, product = euclidean_gradient(), self.euclidean_hessian(point, lam)
            if gradient is None:
                gradient = self.euclidean_gradient(point, lam)
            convert = geometry.euclidean_to_riemannian_hessian
            return lambda v: convert(point, gradient, product(v), v)
        return self._differenced(point, lam, self.difference_step(point, lam))

    def _differenced(self, point: Point, lam: float, step: float) -> Operator:
        return lambda v: covariant_difference(
            self.geometry, lambda x: self.gradients(x, lam)[0], point, v, step
        )

    def precondition(self, point: Point, vector: Tangent, lam: float) -> Tangent:
        """Apply the user's preconditioner, if there is one."""
        if not self.preconditioned:
            return vector
        result = self.given["preconditioner"](point, vector, lam)
        return self.checked("preconditioner", result)

    def linear_range(self, point: Point, lam: float) -> LinearRange:
        """Measure how far from a point the gradient stays linear."""
        with np.errstate(all="ignore"):
            return linear_range(
                self.geometry, lambda x: self.gradients(x, lam)[0], point
            )

    def difference_step(self, point: Point, lam: float) -> float:
        """Return a step that suits the units and the precision of the gradient."""
        size, (known, stretch) = self.geometry.length_scale(point), self._stretch
        plain = self.geometry.difference_step(point)
        if not known / RESCALE < size < known * RESCALE:
            stretch = self.linear_range(point, lam).step / plain
            self._stretch = size, stretch
        return stretch * plain

    def gradient_derivative(self, point: Point, lam: float) -> Tangent:
        """Return the derivative of the Riemannian gradient in λ."""
        if "riemannian_gradient_derivative" in self.given:
            return self._written("riemannian_gradient_derivative", point, lam)
        if "euclidean_gradient_derivative" in self.given:
            euclidean = self._written("euclidean_gradient_derivative", point, lam)
        elif self._trusts("gradient_derivative", point, lam):
            arrays = self.backend.gradient_derivative(leaves(point), lam)
            euclidean = _grouped(point, arrays)
        else:
            return self.gradient_difference(point, lam)
        return self.geometry.euclidean_to_riemannian_gradient(point, euclidean)

    def gradient_difference(
        self, point: Point, lam: float, stretch: float = 1.0
    ) -> Tangent:
        """Difference the gradient in λ to second order, staying in the interval."""
        (low, high), step = sorted(self.interval), stretch * self._parameter_step(lam)

        def gradient(offset: float) -> Tangent:
            return self.gradients(point, lam + offset)[0]

        if low <= lam < low + step or high - step < lam <= high:
            step = step if lam < low + step else -step
            ahead = 4.0 * gradient(step) - gradient(2 * step)
            return (ahead - 3.0 * gradient(0.0)) / (2 * step)
        return (gradient(step) - gradient(-step)) / (2 * step)

    def _parameter_step(self, lam: float) -> float:
        """Balance rounding, set by the interval, against features of λ's scale."""
        size = max(abs(self.interval[1] - self.interval[0]), abs(lam))
        scale = parameter_scale(self.interval, lam) if lam else size
        return (EPS * size * scale**2) ** (1 / 3)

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

    def _trusts(self, name: str, point: Point, lam: float) -> bool:
        """Tell whether the backend has a derivative right, auditing it the first time.

        Differences replace a second derivative that is missing. A wrong first one is
        a fault of the cost, and raises.
        """
        if self.backend.differentiates and name not in self._audited:
            try:
                with np.errstate(all="ignore"):
                    wrong = self.trusting()._audit(name, point, lam)
            except NotImplementedError:
                if name == "gradient":
                    raise
                self._audited[name] = False
                return False
            if wrong and name != "hessian":
                variable = "the point" if name == "gradient" else "λ"
                evidence = f"its automatic derivative in {variable} {wrong}"
                raise ValueError(self.backend.untraceable(evidence))
            self._audited[name] = not wrong
        return self._audited.get(name, False) and self.backend.differentiates

    def _audit(self, name: str, point: Point, lam: float) -> str:
        geometry = self.geometry
        x, lam, unit = beside(geometry, self.interval, point, lam)
        if not np.isfinite(cost := self.cost(x, lam)):
            return ""
        step, norm = geometry.difference_step(x), partial(geometry.norm, x)
        if name == "gradient":
            arrays = _grouped(x, self.backend.gradient(leaves(x), lam))
            gradient = geometry.euclidean_to_riemannian_gradient(x, arrays)
            return objection(
                geometry.inner_product(x, gradient, unit),
                lambda k: cost_slope(
                    geometry, partial(self.cost, lam=lam), x, unit, k * step
                ),
                abs,
                EPS * abs(cost) / step,
            )
        rounding = EPS * norm(self.gradients(x, lam)[0])
        if name == "hessian":
            return objection(
                self.hessian(x, lam, lambda: None)(unit),
                lambda k: self._differenced(x, lam, k * step)(unit),
                norm,
                rounding / step,
            )
        difference = partial(self.gradient_difference, x, lam)
        step = self._parameter_step(lam)
        return objection(
            self.gradient_derivative(x, lam), difference, norm, rounding / step
        )

    def trusting(self) -> "Derivatives":
        """Return a copy that runs no audits."""
        twin = copy.copy(self)
        twin._audited = dict.fromkeys(
            ("gradient", "hessian", "gradient_derivative"), True
        )
        return twin

    def _written(self, name: str, point: Point, lam: float, *vector: Tangent) -> Any:
        return self.checked(name, self.given[name](*leaves((point, *vector)), lam))


class Wrapper(Derivatives if TYPE_CHECKING else object):  # type: ignore[misc]
    """Derivatives that change a few methods of an `inner` one, and pass on the rest."""

    inner: Derivatives

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("inner"), name)


def _grouped(point: Point, arrays: Any) -> Any:
    """Group ambient arrays like the arrays of a point, in plain lists."""

    def plain(tree: Any) -> Any:
        return [plain(part) for part in tree] if isinstance(tree, list | tuple) else 0

    return rebuild(plain(point), arrays)
