"""Catch automatic derivatives that silently lose part of the cost.

Plain NumPy inside a cost can cut the trace without any error. Each audit compares
with differences at two step sizes, and objects only if those agree with each other
far better than with the backend, so a rough or noisy cost passes.
"""

from typing import TYPE_CHECKING

import numpy as np

from ..geometry.arrays import Point, Tangent, leaves, rebuild
from ..geometry.differences import cost_slope

if TYPE_CHECKING:
    from .derivatives import Derivatives


def audit_gradient(derivatives: "Derivatives", point: Point, lam: float) -> None:
    """Raise if the backend's gradient contradicts the values of the cost."""
    geometry = derivatives.geometry
    point, lam, direction = _beside(derivatives, point, lam)
    if not np.isfinite(derivatives.cost(point, lam)):
        return
    arrays = derivatives.backend.gradient(leaves(point), lam)
    gradient = geometry.euclidean_to_riemannian_gradient(
        point, rebuild(geometry.example_point, arrays)
    )
    fine, doubt = cost_slope(
        geometry, lambda x: derivatives.cost(x, lam), point, direction
    )
    error = abs(geometry.inner_product(point, gradient, direction) - fine)
    _judge(derivatives, "the point", error, abs(fine), doubt)


def audit_gradient_derivative(
    derivatives: "Derivatives", point: Point, lam: float
) -> None:
    """Raise if the backend's derivative in λ contradicts the gradients."""
    point, lam, _ = _beside(derivatives, point, lam)

    def norm(vector: Tangent) -> float:
        return derivatives.geometry.norm(point, vector)

    if not np.isfinite(derivatives.cost(point, lam)):
        return
    automatic = derivatives.gradient_derivative(point, lam)
    fine, coarse = (derivatives.gradient_difference(point, lam, k) for k in (1, 7))
    start, end = derivatives.interval
    rounding = 1e-10 * norm(derivatives.gradients(point, lam)[0]) / abs(end - start)
    doubt = norm(fine - coarse) + rounding
    _judge(derivatives, "λ", norm(automatic - fine), norm(fine), doubt)


def _beside(
    derivatives: "Derivatives", point: Point, lam: float
) -> tuple[Point, float, Tangent]:
    """Step aside from a start, where terms tend to vanish, and pick a direction."""
    geometry, rng = derivatives.geometry, np.random.default_rng(0)
    offset = 300 * geometry.difference_step(point) * geometry.seeded_tangent(point, rng)
    point = geometry.retraction(point, offset)
    lam += 0.0137 * (sum(derivatives.interval) - 2 * lam)
    return point, lam, geometry.seeded_tangent(point, rng)


def _judge(
    derivatives: "Derivatives", variable: str, error: float, size: float, doubt: float
) -> None:
    if error > 1e-3 * size + 1e3 * doubt and size + doubt > 0:
        raise ValueError(
            derivatives.backend.untraceable(
                f"its automatic derivative in {variable} is off by {error:.2g} from "
                f"finite differences of size {size:.2g}"
            )
        )
