"""Compare a problem's derivatives with finite differences."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .._checks import finite_number
from ..geometry.arrays import EPS, Point, Tangent
from ..geometry.base import DIFFERENCE_STEP
from ..geometry.differences import cost_slope
from ..geometry.points import starting_point
from .derivatives import parameter_step
from .frozen import FrozenProblem
from .part_ranges import part_ranges
from .plain import as_parametric
from .sources import UserDerivatives

# The best of the differences over these multiples of a step counts.
STRETCHES = (0.1, 1.0, 10.0, 100.0)
# Terms tend to vanish at a start, so by default the check is made this share of the
# problem's length away.
ASIDE = 0.06
# For the same reason, the default λ is at this odd share of the interval.
INSIDE = 0.382
# One direction may miss a wrong gradient by chance.
DIRECTIONS = 3
# A gradient is taken to be rounded by this many eps, and a cost by one.
ROUNDING = 100
# Up to so many parts are each measured and checked alone, at some 30 evaluations each.
FEW_PARTS = 100
# Parts whose lengths are within this factor hide little of one another's errors.
SAME_UNIT = 10

_NAMES = ("gradient", "hessian", "hessian_matrix", "gradient_derivative")


@dataclass(frozen=True, repr=False)
class DerivativeReport:
    """What `check_derivatives` found. It is true if no derivative is wrong.

    Attributes
    ----------
    gradient, hessian, gradient_derivative : float or None
        The relative error of each derivative. None if the problem has no λ, or if
        the gradient is wrong, since the other two are measured against it.
    tolerance : float
        The largest error that counts as right.
    hessian_matrix : float or None
        The relative error of the matrix, or its asymmetry if that is larger. None if
        the problem has none, or if the gradient is wrong. Where the Hessian's products
        come from the matrix, a wrong matrix makes `hessian` wrong too.
    jacobians : dict
        For a `CompositeProblem`, the relative error of the Jacobian of each term and
        constraint that has a function, by names such as ``"constraints[0]"``.
    """

    gradient: float
    hessian: float | None
    gradient_derivative: float | None
    tolerance: float
    hessian_matrix: float | None = None
    jacobians: dict[str, float] = field(default_factory=dict, hash=False)

    def _errors(self) -> dict[str, float]:
        errors = {name: getattr(self, name) for name in _NAMES} | self.jacobians
        return {name: error for name, error in errors.items() if error is not None}

    @property
    def wrong(self) -> tuple[str, ...]:
        """The names of the derivatives whose error is above the tolerance."""
        return tuple(n for n, e in self._errors().items() if not e <= self.tolerance)

    def __bool__(self) -> bool:
        return not self.wrong

    def __repr__(self) -> str:
        lines = [
            f"{name}: {'WRONG' if name in self.wrong else 'ok'} "
            f"(relative error {error:.1e})"
            for name, error in self._errors().items()
        ]
        if "gradient" in self.wrong:
            lines.append("Correct it, then check again for the other derivatives.")
        return "\n".join(lines)


def check_derivatives(
    problem: Any,
    point: Any = None,
    lam: float | None = None,
    *,
    tolerance: float = 1e-5,
) -> DerivativeReport:
    """Tell which of the gradient, the Hessian and ∂λ of the gradient is wrong.

    A ``hessian_matrix`` is checked too. Each entry of a Euclidean point, and each
    factor of a product, may have a unit of its own.

    Parameters
    ----------
    problem : ParametricProblem, CompositeProblem or pymanopt.Problem
        The problem to check. Of a `CompositeProblem`, the smooth cost is checked, and
        the Jacobian of each term and constraint.
    point : optional
        Where to check. By default a little way from the problem's initial point,
        since terms tend to vanish at the point itself, or else a random point.
    lam : float, optional
        The λ to check at. By default one inside the interval.
    tolerance : float, default 1e-5
        The largest relative error that counts as right.

    Returns
    -------
    DerivativeReport
        True if all is well. Print it for the errors, or read ``.wrong``.

    Examples
    --------
    >>> from pymanopt.manifolds import Euclidean
    >>> from pymanopt_continuation import ParametricProblem
    >>> problem = ParametricProblem(
    ...     Euclidean(2),
    ...     lambda x, lam: lam * x @ x,
    ...     backend="numpy",
    ...     euclidean_gradient=lambda x, lam: 2 * lam * x,
    ...     euclidean_hessian=lambda x, v, lam: lam * v,
    ... )
    >>> check_derivatives(problem).wrong
    ('hessian',)
    """
    is_composite = hasattr(problem, "_jacobian_errors")
    parametric = problem._smooth() if is_composite else as_parametric(problem)
    initial = (problem if is_composite else parametric).initial_point
    derivatives = parametric._derivatives.refreshed().trusting()
    geometry, rng = derivatives.geometry, np.random.default_rng(0)
    start, end = parametric.interval
    lam = start + INSIDE * (end - start) if lam is None else finite_number(lam, "lam")
    tolerance = finite_number(tolerance, "tolerance")
    x = starting_point(geometry, initial if point is None else point)
    at = FrozenProblem(derivatives, lam)
    if point is None:
        lengths, _ = _scales(derivatives, at, x)
        offset = geometry.scaled(geometry.seeded_tangent(x, rng), lengths)
        x = geometry.retraction(x, ASIDE * offset)
    if not np.isfinite(at.cost(x)):
        raise ValueError(
            f"point: the cost is {at.cost(x)} there, at λ = {lam:g}. Pass a point and "
            "a lam at which it is finite."
        )
    with np.errstate(all="ignore"):
        check = _Check(derivatives, at, x, tolerance, rng)
        first, jacobians = check.gradient(), {}
        if is_composite:
            steps = [check.step * direction for direction in check.directions]
            jacobians = problem._jacobian_errors(x, lam, steps, tolerance)
        if not first <= tolerance:
            return DerivativeReport(first, None, None, tolerance, None, jacobians)
        second, matrix, mixed = check.hessian(derivatives), None, None
        if "hessian_matrix" in derivatives.given:
            alone = derivatives.trusting("euclidean_hessian", "riemannian_hessian")
            asymmetry = _asymmetry(alone.hessian_matrix(x, lam))
            matrix = float(np.max([check.hessian(alone), asymmetry]))
        if getattr(problem, "interval", None):
            mixed = check.gradient_derivative()
    return DerivativeReport(first, second, mixed, tolerance, matrix, jacobians)


class _Check:
    """The comparisons at one point, with each part moved and weighed in its unit."""

    def __init__(
        self,
        derivatives: UserDerivatives,
        at: FrozenProblem,
        x: Point,
        tolerance: float,
        rng: np.random.Generator,
    ) -> None:
        geometry = self.geometry = at.geometry
        self.derivatives, self.at, self.x = derivatives, at, x
        self.tolerance = tolerance
        self.lengths, self.steps = _scales(derivatives, at, x)
        self.is_mixed = bool(self.lengths.min() < self.lengths.max())
        self.weights = self.lengths / self.lengths.max()
        # A multiple of a direction, which moves no part by more than its own step.
        self.step = float(np.min(self.steps / self.weights))
        self.directions = [
            geometry.scaled(geometry.seeded_tangent(x, rng), self.weights)
            for _ in range(DIRECTIONS)
        ]
        self.pull = at.riemannian_gradient(x)
        steps = self.steps if self.is_mixed else self.step
        self.changes = [
            derivatives.differenced(x, at.parameter, k * steps)(self.directions[0])
            for k in STRETCHES
        ]

    def gradient(self) -> float:
        """Compare the gradient with slopes of the cost, and with its projection."""
        geometry, x, pull = self.geometry, self.x, self.pull
        rounding = abs(self.at.cost(x))
        if (
            self.is_mixed
        ):  # A part far from its origin is rounded, and the cost with it.
            rounding += geometry.part_norms(x, pull) @ geometry.part_sizes(x)
        claim = np.array([geometry.inner_product(x, pull, u) for u in self.directions])
        slopes = np.array([self._slopes(u, self.step) for u in self.directions]).T
        errors = [
            self._error(claim, list(slopes), rounding / self.step, np.linalg.norm)
        ]

        curving = self._norm(self.changes[1]) * self.at.length_scale(x)
        off_space = self._norm(pull - geometry.to_tangent_space(x, pull))
        if self.is_mixed:
            curving = self._norm(self.changes[1]) * self.lengths.max()
        errors.append(off_space / (max(self._norm(pull), curving) or 1))

        if self.is_mixed and len(self.lengths) <= FEW_PARTS:
            # The cost's terms may cancel, but not their rounding.
            rounding += max(self._norm(pull), curving) * self.lengths.max()
            parts = np.flatnonzero(geometry.part_dimensions).tolist()
            errors += [self._part_of_gradient(part, rounding) for part in parts]
        return float(np.max(errors))

    def _part_of_gradient(self, part: int, rounding: float) -> float:
        """Check one part alone, whose share of the cost may be slight."""
        geometry, x, step = self.geometry, self.x, self.steps[part]
        only = np.arange(len(self.steps)) == part
        unit = geometry.scaled(self.directions[0], only.astype(float))
        unit = unit / geometry.norm(x, unit)
        claim = geometry.inner_product(x, self.pull, unit)
        slopes = self._slopes(unit, step)
        doubt = rounding / step + abs(slopes[2] - slopes[1]) / EPS
        return self._error(claim, slopes, doubt, abs)

    def hessian(self, source: UserDerivatives) -> float:
        """Compare a product of the Hessian from `source` with differences."""
        operator = source.hessian(self.x, self.at.parameter, lambda: None)
        return self._vector_error(operator(self.directions[0]), self.changes, self.step)

    def gradient_derivative(self) -> float:
        """Compare the gradient's derivative in λ with differences."""
        derivatives, x, lam = self.derivatives, self.x, self.at.parameter
        rates = [derivatives.gradient_difference(x, lam, k) for k in STRETCHES]
        claim = self.at.gradient_derivative(x)
        return self._vector_error(
            claim, rates, parameter_step(derivatives.interval, lam)
        )

    def _vector_error(
        self, claim: Tangent, estimates: list[Tangent], step: float
    ) -> float:
        """Compare with differences of the gradient, as a whole and part by part."""
        rounding = ROUNDING * self._norm(self.pull) / step
        # Where the truth is zero, only their disagreement shows the estimates' error.
        rounding += self._norm(estimates[1] - estimates[0]) / EPS
        if not self.is_mixed:
            return self._error(claim, estimates, rounding, self._norm)
        norms = self._part_norms
        rises = norms(self.changes[1]) * self.lengths.max()
        # A part far from its origin is rounded, and its row of the gradient with it.
        far = rises * self.geometry.part_sizes(self.x) / self.lengths / step
        whole = self._error(claim, estimates, rounding + far.max(), self._norm)
        doubt = far + ROUNDING * ((norms(self.pull) + rises) / step + self._norm(claim))
        doubt += norms(estimates[2] - estimates[1]) / EPS
        return float(np.max([whole, self._error(claim, estimates, doubt, norms)]))

    def _error(
        self,
        claim: Any,
        estimates: Sequence[Any],
        rounding: Any,
        norm: Callable[[Any], Any],
    ) -> float:
        """Compare with the best estimate, allowing for `rounding` times eps.

        If `norm` gives a number for each part, the worst part counts.
        """
        floor = EPS * rounding / self.tolerance + np.finfo(float).tiny
        errors = [
            norm(claim - e) / (np.maximum(norm(claim), norm(e)) + floor)
            for e in estimates
        ]
        return float(np.max(np.min(errors, axis=0)))

    def _slopes(self, direction: Tangent, step: float) -> list[float]:
        slope = partial(cost_slope, self.geometry, self.at.cost, self.x, direction)
        return [slope(k * step) for k in STRETCHES]

    def _part_norms(self, vector: Tangent) -> np.ndarray:
        return self.weights * self.geometry.part_norms(self.x, vector)

    def _norm(self, vector: Tangent) -> float:
        return float(np.linalg.norm(self._part_norms(vector)))


def _asymmetry(matrix: Any) -> float:
    """Return the largest entry of the skew part, once the rows are of one size."""
    sizes = abs(matrix) + abs(matrix.T)
    scales = np.ones(matrix.shape[0])
    # Sinkhorn's iteration, in its symmetric form. Each sweep takes about the square
    # root of what is left of the units, so ten undo any that a float can hold.
    for _ in range(10):
        sums = scales * (sizes @ scales)
        scales /= np.sqrt(np.where(sums > 0, sums, 1.0))
    return float(np.max(scales * (abs(matrix - matrix.T) @ scales), initial=0.0))


def _scales(
    derivatives: UserDerivatives, at: FrozenProblem, x: Point
) -> tuple[np.ndarray, np.ndarray]:
    """Return a length and a step for each part, the same for all if that will do."""
    geometry, lam = at.geometry, at.parameter
    count = len(geometry.part_dimensions)
    length, step = _common_scales(at, x)
    if count > 1 and (count <= FEW_PARTS or np.ndim(derivatives.part_steps(x, lam))):
        with np.errstate(all="ignore"):
            own = part_ranges(geometry, at.cost, derivatives.field(lam), x, step)
        usual = [own.lengths.min(), own.lengths.max(), length / np.sqrt(count)]
        if max(usual) > SAME_UNIT * min(usual):
            return own
    return np.full(count, length), np.full(count, step)


def _common_scales(at: FrozenProblem, x: Point) -> tuple[float, float]:
    """Return a length in the problem's own units, and a step for differences."""
    geometry, (length, step) = at.geometry, at.derivatives.linear_range(x, at.parameter)
    if length:
        return length, step
    length = at.length_scale(x)
    if geometry.is_cone:  # The gradient never bends, so its zero sets a length too.
        unit = geometry.seeded_tangent(x, np.random.default_rng(0))
        with np.errstate(all="ignore"):
            curvature = geometry.norm(x, at.riemannian_hessian(x, unit))
            length = max(length, at.gradient_norm(x) / (curvature or np.inf))
    return length, max(step, DIFFERENCE_STEP * length)
