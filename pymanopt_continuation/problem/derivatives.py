"""Assemble Riemannian derivatives from what the user and the backend provide."""

import copy
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import EPS, Operator, Point, Tangent, leaves, rebuild
from ..geometry.differences import LinearRange, covariant_difference, linear_range
from .audit import AUDITS, audit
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
        # A size of point, the range measured there, and the geometry's own step.
        self._measured = 0.0, LinearRange(None, 0.0), 0.0

    def refreshed(self) -> "Derivatives":
        """Return a copy that knows nothing of earlier runs, nor of their data."""
        backend = self.backend.refreshed()
        return Derivatives(self.geometry, backend, self.given, self.interval)

    def live(self) -> "Derivatives":
        """Return a copy that reads the data at every call, and shares the audits."""
        twin = copy.copy(self)
        twin.backend = self.backend.refreshed(compiles=False)
        return twin

    def trusting(self) -> "Derivatives":
        """Return a copy that runs no audits."""
        twin = copy.copy(self)
        twin._audited = dict.fromkeys(AUDITS, True)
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
            raise TypeError("cost returned a complex number. Return its real part.")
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
        return self.automatic_gradient(point, lam)

    def automatic_gradient(self, point: Point, lam: float) -> Any:
        """Return the backend's Euclidean gradient, unaudited."""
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
        geometry, arrays = self.geometry, leaves(point)
        embed = partial(geometry.embedding, point)
        if "euclidean_hessian" in self.given:
            return lambda v: self._written("euclidean_hessian", point, lam, embed(v))
        recorded = cache(partial(self.backend.hessian, arrays, lam))

        def automatic(vector: Tangent) -> Any:
            self._trusts("gradient", point, lam)
            pairs = zip(leaves(embed(vector)), arrays, strict=True)
            return recorded()([np.asarray(v, x.dtype) for v, x in pairs])

        def differenced(vector: Tangent) -> Any:
            t = self.difference_step(point, lam) / (geometry.norm(point, vector) or 1)
            ends = (geometry.retraction(point, s * vector) for s in (t, -t))
            ahead, behind = (leaves(self.euclidean_gradient(x, lam)) for x in ends)
            return [(a - b) / (2 * t) for a, b in zip(ahead, behind, strict=True)]

        def apply(vector: Tangent) -> Any:
            product = self._automatic("hessian", point, lam, partial(automatic, vector))
            return _grouped(point, product or differenced(vector))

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
        return self.differenced(point, lam, self.difference_step(point, lam))

    def differenced(self, point: Point, lam: float, step: float) -> Operator:
        """Return the Riemannian Hessian by differences of the gradient."""
        field = self._field(lam)
        return lambda v: covariant_difference(self.geometry, field, point, v, step)

    def _field(self, lam: float) -> Operator:
        return lambda x: self.gradients(x, lam)[0]

    def precondition(self, point: Point, vector: Tangent, lam: float) -> Tangent:
        """Apply the user's preconditioner, if there is one."""
        if not self.preconditioned:
            return vector
        result = self.given["preconditioner"](point, vector, lam)
        return self.checked("preconditioner", result)

    def smooth_piece(self, point: Point, lam: float) -> Any:
        """Return the derivatives of a piecewise cost's piece at a point, or None."""

    def linear_range(self, point: Point, lam: float) -> LinearRange:
        """Measure how far from a point the gradient stays linear."""
        cost = partial(self.cost, lam=lam)
        with np.errstate(all="ignore"):
            return linear_range(self.geometry, cost, self._field(lam), point)

    def difference_step(self, point: Point, lam: float) -> float:
        """Return a step that suits the units and the precision of the gradient."""
        size, (known, linear, plain) = self.geometry.length_scale(point), self._measured
        if size and max(size, known) * RESCALE < (linear.length or 0.0):
            return linear.step  # So near the origin, the size says nothing.
        if not known / RESCALE < size < known * RESCALE:
            linear = self.linear_range(point, lam)
            plain = self.geometry.difference_step(point)
            self._measured = size, linear, plain
        return linear.step * self.geometry.difference_step(point) / plain

    def gradient_derivative(self, point: Point, lam: float) -> Tangent:
        """Return the derivative of the Riemannian gradient in λ."""
        automatic = partial(self.backend.gradient_derivative, leaves(point), lam)
        if "riemannian_gradient_derivative" in self.given:
            return self._written("riemannian_gradient_derivative", point, lam)
        if "euclidean_gradient_derivative" in self.given:
            euclidean = self._written("euclidean_gradient_derivative", point, lam)
        elif arrays := self._automatic("gradient_derivative", point, lam, automatic):
            euclidean = _grouped(point, arrays)
        else:
            return self.gradient_difference(point, lam)
        return self.geometry.euclidean_to_riemannian_gradient(point, euclidean)

    def gradient_difference(
        self, point: Point, lam: float, stretch: float = 1.0
    ) -> Tangent:
        """Difference the gradient in λ to second order, staying in the interval."""
        (low, high), step = sorted(self.interval), stretch * self.parameter_step(lam)

        def gradient(offset: float) -> Tangent:
            return self.gradients(point, lam + offset)[0]

        if low <= lam < low + step or high - step < lam <= high:
            step = step if lam < low + step else -step
            ahead = 4.0 * gradient(step) - gradient(2 * step)
            return (ahead - 3.0 * gradient(0.0)) / (2 * step)
        return (gradient(step) - gradient(-step)) / (2 * step)

    def parameter_step(self, lam: float) -> float:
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

    def _automatic(
        self, name: str, point: Point, lam: float, function: Callable[[], Any]
    ) -> Any:
        """Return a second derivative's arrays, or None if differences must do."""
        if self._trusts(name, point, lam):
            try:
                return function()
            except NotImplementedError:  # On a branch of the cost that no audit took.
                self._audited[name] = False
        return None

    def _trusts(self, name: str, point: Point, lam: float) -> bool:
        """Tell whether the backend has a derivative right, auditing it the first time.

        Differences replace a wrong Hessian. A wrong derivative in the point or in λ
        is a fault of the cost, and raises.
        """
        if self.backend.differentiates and name not in self._audited:
            try:
                with np.errstate(all="ignore"):
                    wrong = audit(self.trusting(), name, point, lam)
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
        return self.backend.differentiates and self._audited[name]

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
