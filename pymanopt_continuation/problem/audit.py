"""Catch automatic derivatives that silently lose part of the cost.

Plain NumPy inside a cost can cut the trace without any error, and a custom operation
may have a first derivative only. An audit compares with differences at two step
sizes, and objects only if those agree with each other far better than with the
backend, so a rough or noisy cost passes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..geometry.arrays import EPS, Point
from ..geometry.differences import COARSE, cost_slope

# Terms tend to vanish at a start, so an audit moves aside by so many steps of a
# difference, and by an odd share of the way to the other end of the interval.
ASIDE, ASIDE_IN_LAMBDA = 300, 0.0137
# A derivative is wrong if it is off by this share, and by this multiple of the error
# of the differences.
RELATIVE_ERROR, MARGIN = 1e-3, 1e3
AUDITS = ("gradient", "hessian", "gradient_derivative")


def audit(derivatives: Any, name: str, point: Point, lam: float) -> str:
    """Say how one of `AUDITS` of some `Derivatives` contradicts differences, if so."""
    wrong = _compare(
        derivatives, name, point, lam, derivatives.geometry.difference_step
    )
    if wrong and name == "hessian":  # The point's size may be mere rounding error.
        measured = partial(derivatives.difference_step, lam=lam)
        return _compare(derivatives, name, point, lam, measured)
    return wrong


def _compare(
    derivatives: Any, name: str, point: Point, lam: float, step_at: Callable[..., float]
) -> str:
    geometry, rng = derivatives.geometry, np.random.default_rng(0)
    offset = step_at(point) * geometry.seeded_tangent(point, rng)
    x = geometry.retraction(point, ASIDE * offset)
    lam += ASIDE_IN_LAMBDA * (sum(derivatives.interval) - 2 * lam)
    unit, step = geometry.seeded_tangent(x, rng), step_at(x)
    cost, stretches = partial(derivatives.cost, lam=lam), (1, COARSE)
    if not np.isfinite(value := cost(x)):
        return ""
    norm: Any = abs if name == "gradient" else partial(geometry.norm, x)
    if name == "gradient":
        gradient = derivatives.automatic_gradient(x, lam)
        gradient = geometry.euclidean_to_riemannian_gradient(x, gradient)
        claim = geometry.inner_product(x, gradient, unit)
        fine, coarse = (
            cost_slope(geometry, cost, x, unit, k * step) for k in stretches
        )
    elif name == "hessian":
        value = derivatives.gradients(x, lam)[0]
        claim = derivatives.hessian(x, lam, lambda: None)(unit)
        fine, coarse = (
            derivatives.differenced(x, lam, k * step)(unit) for k in stretches
        )
    else:
        value, step = derivatives.gradients(x, lam)[0], derivatives.parameter_step(lam)
        claim = derivatives.gradient_derivative(x, lam)
        fine, coarse = (derivatives.gradient_difference(x, lam, k) for k in stretches)
    error, size = norm(claim - fine), norm(fine)
    uncertainty = norm(fine - coarse) + EPS * norm(value) / step
    if size > 0 and error > RELATIVE_ERROR * size + MARGIN * uncertainty:
        return f"is off by {error:.2g} from finite differences of size {size:.2g}"
    return ""
