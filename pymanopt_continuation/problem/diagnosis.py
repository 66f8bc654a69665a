"""What keeps a problem from being solved: noise, a kink, or a wrong gradient."""

from typing import NamedTuple

import numpy as np

from ..geometry.arrays import EPS, Point
from ..geometry.differences import COARSE, cost_slope, nearby
from .frozen import FrozenProblem

# Noise is everywhere and a kink is not, so noise is measured this share of the
# point's size aside, over steps of some ten units in single precision's last place.
ASIDE, SPACING = 1e-2, 1e-6
# The third difference of white noise has 4.5 times its size. The margins cover the
# scatter of one such sample, which is wider for a number than for a vector's norm.
THIRD_DIFFERENCE = (1.0, -3.0, 3.0, -1.0)
GRADIENT_MARGIN, COST_MARGIN = 2, 10
# Noise above this share of the gradient aside is no rounding: it leaves no digits.
ROUGH = 0.1
# A slope is wrong only if it is off by this multiple of a difference's own error.
SLOPE_MARGIN = 1e3


class Noise(NamedTuple):
    """The gradient norm and the change in the cost that noise accounts for."""

    gradient: float
    cost: float


def measure_noise(problem: FrozenProblem, point: Point) -> Noise:
    """Take third differences along short lines near a point (Moré and Wild, 2011)."""
    if piece := problem.derivatives.smooth_piece(point, problem.parameter):
        problem = FrozenProblem(piece, problem.parameter)
    geometry, rng = problem.geometry, np.random.default_rng(0)
    length, found = problem.length_scale(point), []
    for _ in range(2):
        offset = ASIDE * length * geometry.seeded_tangent(point, rng)
        base = geometry.retraction(point, offset)
        step = SPACING * length * geometry.seeded_tangent(base, rng)
        moves = [k * step for k in range(len(THIRD_DIFFERENCE))]
        costs = np.array([problem.cost(geometry.retraction(base, v)) for v in moves])
        if not np.isfinite(costs).all():
            continue
        slopes = [nearby(geometry, problem.riemannian_gradient, base, v) for v in moves]
        terms = (w * g for w, g in zip(THIRD_DIFFERENCE, slopes, strict=True))
        size = geometry.norm(base, sum(terms, 0.0 * step))
        # Coarsely rounded costs often lie on a parabola, but not on the right one.
        rise = geometry.inner_product(base, slopes[0] + slopes[1], step) / 2
        error = np.diff(costs, 3)[0] or costs[1] - costs[0] - rise
        if size <= ROUGH * geometry.norm(base, slopes[0]):
            found.append(Noise(GRADIENT_MARGIN * size, COST_MARGIN * abs(error)))
    # Rounding can cancel to nothing in one line, and a kink can lie across one.
    least = min((noise.gradient for noise in found if noise.gradient), default=0.0)
    return Noise(least, max((noise.cost for noise in found), default=0.0))


def has_kink(problem: FrozenProblem, point: Point) -> bool:
    """Tell whether the gradient leaps within a tiny step downhill, and then stays."""
    geometry, gradient = problem.geometry, problem.riemannian_gradient(point)
    norm = problem.gradient_norm(point)
    step = -SPACING * problem.length_scale(point) / norm * gradient
    near, far = (
        geometry.norm(
            point, nearby(geometry, problem.riemannian_gradient, point, move) - gradient
        )
        for move in (10 * step, 100 * step)
    )
    return bool(near > norm / 2 and far < 3 * near)


def contradicts_cost(problem: FrozenProblem, point: Point) -> bool:
    """Tell whether the cost is far steeper than its gradient says, or slopes back."""
    geometry = problem.geometry
    unit = geometry.seeded_tangent(point, np.random.default_rng(0))
    step = geometry.difference_step(point)
    slope, coarse = (
        cost_slope(geometry, problem.cost, point, unit, k * step) for k in (1, COARSE)
    )
    error = abs(slope - coarse) + EPS * abs(problem.cost(point)) / step
    claim = geometry.inner_product(point, problem.riemannian_gradient(point), unit)
    allowed = 0.9 * abs(slope) + 0.1 * problem.gradient_norm(point)
    return bool(slope and abs(slope - claim) > allowed + SLOPE_MARGIN * error)
