"""Assemble Riemannian derivatives from what the user and the backend provide."""

import copy
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import (
    Operator,
    Point,
    Tangent,
    flatten,
    leaves,
    unflatten,
)
from ..geometry.cache import PointCache
from ..geometry.differences import (
    LinearRange,
    checked_difference,
    covariant_difference,
    linear_range,
    split_by_units,
)
from .audit import AUDITS, audit
from .backends import Backend
from .derivatives import AmbientOperator, Derivatives, parameter_step
from .hessian_matrix import Matrix, evaluate_matrix
from .returns import checked, checked_cost, grouped
from .steps import DifferenceSteps

# The keywords by which a user can give the Hessian.
HESSIANS = ("riemannian_hessian", "euclidean_hessian", "hessian_matrix")


class UserDerivatives(Derivatives):
    """Each derivative from the first source that has it.

    The sources are: hand-written Riemannian, hand-written Euclidean, the Hessian's
    matrix, automatic differentiation, finite differences of the gradient.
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
        self._traces: bool | None = None
        self._steps = DifferenceSteps(geometry)
        self._matrix: Callable[[Point, float], Matrix] | None = None
        if "hessian_matrix" in given:
            self._matrix = PointCache(partial(evaluate_matrix, given["hessian_matrix"]))

    def refreshed(self) -> "UserDerivatives":
        """Return a copy that knows nothing of earlier runs, nor of their data."""
        backend = self.backend.refreshed()
        return UserDerivatives(self.geometry, backend, self.given, self.interval)

    def live(self) -> "UserDerivatives":
        """Return a copy that reads the data at every call, and shares the audits."""
        twin = copy.copy(self)
        twin.backend = self.backend.refreshed(compiles=False)
        twin._steps = DifferenceSteps(self.geometry)
        if self._matrix is not None:
            twin._matrix = partial(evaluate_matrix, self.given["hessian_matrix"])
        return twin

    def sibling(self, other: "UserDerivatives") -> "UserDerivatives":
        """Return another cost of the same form, with what was learnt of this one.

        It is not compiled, since it serves only a few calls.
        """
        backend = other.backend.refreshed(compiles=False)
        twin = UserDerivatives(self.geometry, backend, other.given, other.interval)
        twin._audited, twin._traces = self._audited, self._traces
        twin._steps = self._steps
        return twin

    def trusting(self, *ignored: str) -> "UserDerivatives":
        """Return a copy that runs no audits, and lacks the `ignored` functions."""
        given = {name: f for name, f in self.given.items() if name not in ignored}
        twin = UserDerivatives(self.geometry, self.backend, given, self.interval)
        twin._audited = dict.fromkeys(AUDITS, True)
        return twin

    def cost(self, point: Point, lam: float) -> float:
        """Evaluate the cost, which must be a real scalar."""
        value = self.backend.value(leaves(point), lam)
        return float(value) if isinstance(value, float) else checked_cost(value)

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
        return grouped(point, self.backend.gradient(leaves(point), lam))

    def gradients(self, point: Point, lam: float) -> tuple[Tangent, Any]:
        """Return the Riemannian gradient, and the Euclidean one if it was needed."""
        if "riemannian_gradient" in self.given:
            return self._written("riemannian_gradient", point, lam), None
        euclidean = self.euclidean_gradient(point, lam)
        convert = self.geometry.euclidean_to_riemannian_gradient
        return convert(point, euclidean), euclidean

    def hessian_matrix(self, point: Point, lam: float) -> Matrix | None:
        """Return a copy of the user's matrix, if there is one."""
        return None if self._matrix is None else self._matrix(point, lam).copy()

    def ambient_hessian(self, point: Point, lam: float) -> AmbientOperator | None:
        """Return the Euclidean Hessian on flat vectors, unless it needs differences."""
        if self._matrix is not None:
            return self._matrix(point, lam).dot
        if not self.geometry.converts_hessians:
            return None
        like = self.geometry.example_point

        def arrays(vector: np.ndarray) -> list[np.ndarray]:
            return leaves(unflatten(like, np.array(vector, float)))

        if "euclidean_hessian" in self.given:
            written = partial(self._written, "euclidean_hessian", point, lam)
            return lambda vector: flatten(written(arrays(vector)))
        if not self._can_trace(point, lam):
            return None
        record = partial(self.backend.hessian, leaves(point), lam)
        product = self._automatic("hessian", point, lam, record)
        if product is None:
            return None
        return lambda vector: flatten(product(arrays(vector))).astype(float, copy=False)

    def _can_trace(self, point: Point, lam: float) -> bool:
        """Tell whether the backend follows the cost. Nothing else may need it to."""
        if self._traces is None:
            try:
                self._traces = self._trusts("gradient", point, lam)
            except (NotImplementedError, TypeError, ValueError):
                self._traces = False
        return self._traces

    def euclidean_hessian(self, point: Point, lam: float) -> Operator:
        """Return the Euclidean Hessian, as an operator on tangent vectors."""
        embed = partial(self.geometry.embedding, point)
        if "euclidean_hessian" in self.given:
            return lambda v: self._written("euclidean_hessian", point, lam, embed(v))
        if self._matrix is not None:
            return self._matrix_products(point, lam)
        arrays = leaves(point)
        recorded = cache(partial(self.backend.hessian, arrays, lam))
        steps = cache(partial(self.part_steps, point, lam))

        def automatic(vector: Tangent) -> Any:
            self._trusts("gradient", point, lam)
            pairs = zip(leaves(embed(vector)), arrays, strict=True)
            return recorded()([np.asarray(v, x.dtype) for v, x in pairs])

        def apply(vector: Tangent) -> Any:
            product = self._automatic("hessian", point, lam, partial(automatic, vector))
            if product is None:
                product = self._euclidean_difference(point, lam, vector, steps())
            return grouped(point, product)

        return apply

    def _matrix_products(self, point: Point, lam: float) -> Operator:
        assert self._matrix is not None
        embed, arrays = self.geometry.embedding, leaves(point)
        matrix = cache(partial(self._matrix, point, lam))

        def apply(vector: Tangent) -> Any:
            pairs = zip(leaves(embed(point, vector)), arrays, strict=True)
            entries = flatten([np.asarray(v, x.dtype) for v, x in pairs])
            return grouped(point, unflatten(arrays, matrix() @ entries))

        return apply

    def _euclidean_difference(
        self, point: Point, lam: float, vector: Tangent, steps: float | np.ndarray
    ) -> list[np.ndarray]:
        geometry, pieces = self.geometry, [(vector, steps)]
        if isinstance(steps, np.ndarray):
            pieces = list(split_by_units(geometry, point, vector, steps))
        total = [np.zeros_like(array) for array in leaves(point)]
        for piece, step in pieces:
            t = step / (geometry.norm(point, piece) or 1)
            ends = (geometry.retraction(point, s * piece) for s in (t, -t))
            ahead, behind = (leaves(self.euclidean_gradient(x, lam)) for x in ends)
            rows = zip(total, ahead, behind, strict=True)
            total = [known + (a - b) / (2 * t) for known, a, b in rows]
        return total

    def hessian(self, point: Point, lam: float, known: Callable[[], Any]) -> Operator:
        """Return the Riemannian Hessian, with all that its products share done.

        `known` gives the Euclidean gradient if that is known already, or None.
        """
        if "riemannian_hessian" in self.given:
            return partial(self._written, "riemannian_hessian", point, lam)
        if not self._converts(point, lam):
            return self.differenced(point, lam, self.part_steps(point, lam))
        gradient, product = known(), self.euclidean_hessian(point, lam)
        if gradient is None and self.has_euclidean_gradient:
            gradient = self.euclidean_gradient(point, lam)
        elif gradient is None:
            gradient = self.gradients(point, lam)[0]
        convert = self.geometry.euclidean_to_riemannian_hessian
        return lambda v: convert(point, gradient, product(v), v)

    @property
    def has_euclidean_gradient(self) -> bool:
        """Whether the user or the backend supplies it."""
        return self.backend.differentiates or "euclidean_gradient" in self.given

    def _converts(self, point: Point, lam: float) -> bool:
        """Tell whether the Riemannian Hessian can come from a Euclidean one."""
        if not self.geometry.converts_hessians:
            return False
        if self._matrix is not None:
            return True  # The problem has refused a matrix that it could not convert.
        if "euclidean_hessian" in self.given and self.has_euclidean_gradient:
            return True
        return self._trusts("hessian", point, lam)

    def differenced(
        self, point: Point, lam: float, steps: float | np.ndarray
    ) -> Operator:
        """Return the Riemannian Hessian by differences, with one step or one a part."""
        geometry = self.geometry
        difference = partial(covariant_difference, geometry, self.field(lam), point)
        if not isinstance(steps, np.ndarray):
            return lambda vector: difference(vector, steps)

        field = self.field(lam)
        by_piece = partial(
            checked_difference, geometry, field, point, field(point), steps
        )

        def apply(vector: Tangent) -> Tangent:
            pieces = split_by_units(geometry, point, vector, steps)
            first, *others = (by_piece(piece, step) for piece, step in pieces)
            return sum(others, first)

        return apply

    def field(self, lam: float) -> Callable[[Point], Tangent]:
        """Return the Riemannian gradient as a function of the point alone."""
        return lambda x: self.gradients(x, lam)[0]

    def precondition(self, point: Point, vector: Tangent, lam: float) -> Tangent:
        """Apply the user's preconditioner, if there is one."""
        if not self.preconditioned:
            return vector
        result = self.given["preconditioner"](point, vector, lam)
        return checked(self.geometry, "preconditioner", result)

    def smooth_piece(self, point: Point, lam: float) -> None:
        """Return None, since the user's cost is taken to be smooth."""

    def linear_range(self, point: Point, lam: float) -> LinearRange:
        """Measure how far from a point the gradient stays linear."""
        cost = partial(self.cost, lam=lam)
        with np.errstate(all="ignore"):
            return linear_range(self.geometry, cost, self.field(lam), point)

    def difference_step(self, point: Point, lam: float) -> float:
        """Return a step that suits the units and the precision of the gradient."""
        return self._steps.whole(partial(self.cost, lam=lam), self.field(lam), point)

    def part_steps(self, point: Point, lam: float) -> float | np.ndarray:
        """Return a step for each part of the point, or one if that serves them all."""
        return self._steps.by_part(partial(self.cost, lam=lam), self.field(lam), point)

    def gradient_derivative(self, point: Point, lam: float) -> Tangent:
        """Return the derivative of the Riemannian gradient in λ."""
        automatic = partial(self.backend.gradient_derivative, leaves(point), lam)
        if "riemannian_gradient_derivative" in self.given:
            return self._written("riemannian_gradient_derivative", point, lam)
        if "euclidean_gradient_derivative" in self.given:
            euclidean = self._written("euclidean_gradient_derivative", point, lam)
        elif arrays := self._automatic("gradient_derivative", point, lam, automatic):
            euclidean = grouped(point, arrays)
        else:
            return self.gradient_difference(point, lam)
        return self.geometry.euclidean_to_riemannian_gradient(point, euclidean)

    def gradient_difference(
        self, point: Point, lam: float, stretch: float = 1.0
    ) -> Tangent:
        """Difference the gradient in λ to second order, staying in the interval."""
        (low, high), step = (
            sorted(self.interval),
            stretch * parameter_step(self.interval, lam),
        )

        def gradient(offset: float) -> Tangent:
            return self.gradients(point, lam + offset)[0]

        if low <= lam < low + step or high - step < lam <= high:
            step = step if lam < low + step else -step
            ahead = 4.0 * gradient(step) - gradient(2 * step)
            return (ahead - 3.0 * gradient(0.0)) / (2 * step)
        return (gradient(step) - gradient(-step)) / (2 * step)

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
                    wrong = audit(self.trusting(*HESSIANS), name, point, lam)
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

    def _written(self, name: str, point: Point, lam: float, *vector: Any) -> Any:
        function = self.given[name]
        if type(point) is np.ndarray and (not vector or type(vector[0]) is np.ndarray):
            result = function(point, *vector, lam)
        else:
            result = function(*leaves((point, *vector)), lam)
        return checked(self.geometry, name, result)
