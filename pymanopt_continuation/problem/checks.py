"""Compare a problem's derivatives with finite differences."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .._checks import finite_number
from ..geometry.arrays import EPS, Point
from ..geometry.differences import cost_slope, covariant_difference
from ..geometry.points import starting_point
from .frozen import FrozenProblem
from .parametric import ParametricProblem
from .plain import as_parametric

_STRETCHES = (0.1, 1.0, 10.0, 100.0)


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
        errors = {field.name: getattr(self, field.name) for field in fields(self)[:3]}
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
    derivatives = parametric._derivatives.trusting()
    geometry, rng = derivatives.geometry, np.random.default_rng(0)
    start, end = parametric.interval
    lam = start + 0.382 * (end - start) if lam is None else finite_number(lam, "lam")
    tolerance = finite_number(tolerance, "tolerance")
    x = starting_point(geometry, parametric.initial_point if point is None else point)
    if point is None:
        offset = 1e4 * geometry.difference_step(x) * geometry.seeded_tangent(x, rng)
        x = geometry.retraction(x, offset)
    at = FrozenProblem(derivatives, lam)
    if not np.isfinite(at.cost(x)):
        raise ValueError(
            f"point: the cost is {at.cost(x)} there, at λ = {lam:g}. Pass a point and "
            "a lam at which it is finite."
        )
    directions = [geometry.seeded_tangent(x, rng) for _ in range(3)]
    step = derivatives.difference_step(x, lam)

    def slopes(length: float) -> np.ndarray:
        return np.array(
            [cost_slope(geometry, at.cost, x, v, length) for v in directions]
        )

    def error(claim: Any, estimates: Iterable[Any], noise: float, norm: Any) -> float:
        """Compare with the best estimate, allowing for its rounding error."""
        tiny = 100 * EPS * noise / tolerance + 1e-300
        return float(
            np.min(
                [
                    norm(claim - e) / (max(norm(claim), norm(e)) + tiny)
                    for e in estimates
                ]
            )
        )

    def norm(vector: Any) -> float:
        return geometry.norm(x, vector)

    with np.errstate(all="ignore"):
        gradient = at.riemannian_gradient(x)
        first = error(
            np.array([geometry.inner_product(x, gradient, v) for v in directions]),
            (slopes(k * step) for k in _STRETCHES),
            abs(at.cost(x)) / (100 * step),
            np.linalg.norm,
        )
        off_space = norm(gradient - geometry.to_tangent_space(x, gradient))
        v = directions[0]
        change = covariant_difference(geometry, at.riemannian_gradient, x, v, step)
        size = max(norm(gradient), norm(change) * at.length_scale(x))
        first = max(first, off_space / (size or 1))
        if not first <= tolerance:
            return DerivativeReport(first, None, None, tolerance)
        second = error(
            at.riemannian_hessian(x, v),
            (
                covariant_difference(geometry, at.riemannian_gradient, x, v, k * step)
                for k in _STRETCHES
            ),
            norm(gradient) / step,
            norm,
        )
        if not isinstance(problem, ParametricProblem):
            return DerivativeReport(first, second, None, tolerance)
        mixed = error(
            at.gradient_derivative(x),
            (derivatives.gradient_difference(x, lam, k) for k in _STRETCHES),
            1e4 * norm(gradient) / abs(end - start),
            norm,
        )
    return DerivativeReport(first, second, mixed, tolerance)
