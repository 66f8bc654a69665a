"""Compare a problem's derivatives with finite differences."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._checks import finite_number
from ..geometry.arrays import EPS, Point
from ..geometry.base import DIFFERENCE_STEP
from ..geometry.differences import cost_slope
from ..geometry.points import starting_point
from .audit import AUDITS
from .frozen import FrozenProblem
from .parametric import ParametricProblem
from .plain import as_parametric

# The best of the differences over these multiples of a step counts.
STRETCHES = (0.1, 1.0, 10.0, 100.0)
# Terms tend to vanish at a start, so by default the check is made this share of the
# problem's length away, and at an odd share of the interval.
ASIDE, INSIDE = 0.06, 0.382
# One direction may miss a wrong gradient by chance.
DIRECTIONS = 3
# A gradient is taken to be rounded by this many eps, and a cost by one.
ROUNDING = 100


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
    """

    gradient: float
    hessian: float | None
    gradient_derivative: float | None
    tolerance: float

    def _errors(self) -> dict[str, float]:
        errors = {name: getattr(self, name) for name in AUDITS}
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
    point: Point = None,
    lam: float | None = None,
    *,
    tolerance: float = 1e-5,
) -> DerivativeReport:
    """Tell which of the gradient, the Hessian and ∂λ of the gradient is wrong.

    Parameters
    ----------
    problem : ParametricProblem or pymanopt.Problem
        The problem to check.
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
    parametric = as_parametric(problem)
    derivatives = parametric._derivatives.refreshed().trusting()
    geometry, rng = derivatives.geometry, np.random.default_rng(0)
    start, end = parametric.interval
    lam = start + INSIDE * (end - start) if lam is None else finite_number(lam, "lam")
    tolerance = finite_number(tolerance, "tolerance")
    x = starting_point(geometry, parametric.initial_point if point is None else point)
    at = FrozenProblem(derivatives, lam)
    if point is None:
        length, _ = _scales(at, x)
        x = geometry.retraction(x, ASIDE * length * geometry.seeded_tangent(x, rng))
    if not np.isfinite(at.cost(x)):
        raise ValueError(
            f"point: the cost is {at.cost(x)} there, at λ = {lam:g}. Pass a point and "
            "a lam at which it is finite."
        )
    directions = [geometry.seeded_tangent(x, rng) for _ in range(DIRECTIONS)]
    _, step = _scales(at, x)

    norm = partial(geometry.norm, x)

    def error(claim: Any, estimates: Any, rounding: float, norm: Any = norm) -> float:
        """Compare with the best estimate, allowing for its rounding error."""
        floor = EPS * rounding / tolerance + np.finfo(float).tiny
        errors = [
            norm(claim - e) / (max(norm(claim), norm(e)) + floor) for e in estimates
        ]
        return float(np.min(errors))

    with np.errstate(all="ignore"):
        gradient, v = at.riemannian_gradient(x), directions[0]
        slopes = [
            [cost_slope(geometry, at.cost, x, u, k * step) for u in directions]
            for k in STRETCHES
        ]
        claim = np.array([geometry.inner_product(x, gradient, u) for u in directions])
        first = error(claim, slopes, abs(at.cost(x)) / step, np.linalg.norm)
        changes = [derivatives.differenced(x, lam, k * step)(v) for k in STRETCHES]
        size = max(norm(gradient), norm(changes[1]) * at.length_scale(x))
        off_space = norm(gradient - geometry.to_tangent_space(x, gradient))
        first = max(first, off_space / (size or 1))
        if not first <= tolerance:
            return DerivativeReport(first, None, None, tolerance)
        rounding = ROUNDING * norm(gradient)
        second = error(at.riemannian_hessian(x, v), changes, rounding / step)
        if not isinstance(problem, ParametricProblem):
            return DerivativeReport(first, second, None, tolerance)
        rates = [derivatives.gradient_difference(x, lam, k) for k in STRETCHES]
        rounding /= derivatives.parameter_step(lam)
        mixed = error(at.gradient_derivative(x), rates, rounding)
    return DerivativeReport(first, second, mixed, tolerance)


def _scales(at: FrozenProblem, x: Point) -> tuple[float, float]:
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
