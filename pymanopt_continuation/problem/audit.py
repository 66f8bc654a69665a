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

from ..geometry.arrays import EPS, Point, Tangent
from ..geometry.differences import COARSE, cost_slope
from .derivatives import parameter_step

# Terms tend to vanish at a start, so an audit moves aside by so many steps.
ASIDE = 300
# For the same reason it moves λ by this odd share of the way to the other end.
ASIDE_IN_LAMBDA = 0.0137
# A lost term shows as an error above this share, and single precision stays below it.
RELATIVE_ERROR = 1e-3
# An error counts only if it is this multiple of the differences' own.
MARGIN = 1e3
AUDITS = ("gradient", "hessian", "gradient_derivative")


def audit(derivatives: Any, name: str, point: Point, lam: float) -> str:
    """Say how one of `AUDITS` of some `Derivatives` contradicts differences, if so."""
    geometry = derivatives.geometry
    if not _compare(derivatives, name, point, lam, geometry.difference_step):
        return ""
    # That step rests on the point's size, which may be mere rounding error, or far
    # from the size of some parts. An objection must stand with measured steps too.
    measured = partial(derivatives.part_steps, lam=lam)
    return _compare(derivatives, name, point, lam, measured)


def _compare(
    derivatives: Any,
    name: str,
    point: Point,
    lam: float,
    steps_at: Callable[[Point], float | np.ndarray],
) -> str:
    geometry, rng = derivatives.geometry, np.random.default_rng(0)
    count = len(geometry.part_dimensions)
    steps = np.broadcast_to(steps_at(point), count)
    offset = geometry.scaled(geometry.seeded_tangent(point, rng), steps)
    x = geometry.retraction(point, ASIDE * offset)
    lam += ASIDE_IN_LAMBDA * (sum(derivatives.interval) - 2 * lam)

    # Each part is moved, and its share of a gradient is weighed, in its own unit.
    steps = np.broadcast_to(steps_at(x), count)
    step = float(steps.max())
    weights = steps / step
    unit = geometry.scaled(geometry.seeded_tangent(x, rng), weights)

    def weighted_norm(vector: Tangent) -> float:
        return geometry.norm(x, geometry.scaled(vector, weights))

    cost, stretches = partial(derivatives.cost, lam=lam), (1, COARSE)
    if not np.isfinite(value := cost(x)):
        return ""
    norm: Any = abs if name == "gradient" else weighted_norm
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
        length = step * geometry.norm(x, unit)
        fine, coarse = (
            derivatives.differenced(x, lam, k * length)(unit) for k in stretches
        )
    else:
        value, step = (
            derivatives.gradients(x, lam)[0],
            parameter_step(derivatives.interval, lam),
        )
        claim = derivatives.gradient_derivative(x, lam)
        fine, coarse = (derivatives.gradient_difference(x, lam, k) for k in stretches)
    error, size = norm(claim - fine), norm(fine)
    uncertainty = norm(fine - coarse) + EPS * norm(value) / step
    if size > 0 and error > RELATIVE_ERROR * size + MARGIN * uncertainty:
        return f"is off by {error:.2g} from finite differences of size {size:.2g}"
    return ""
