"""What keeps a problem from being solved: noise, a kink, or a wrong gradient."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.arrays import EPS, Point, Tangent
from ..geometry.differences import COARSE, REACH, RUNG, cost_slope, nearby
from .frozen import FrozenProblem

# Noise is everywhere and a kink is not, so noise is measured this share of the
# point's size aside, over steps of some ten units in single precision's last place.
ASIDE, SPACING = 1e-2, 1e-6
# Detail that fine looks like noise too. It differs in that the gradient still follows
# the Hessian over steps of this share, which only double precision resolves.
FINE = 1e-11
# The third difference of white noise has 4.5 times its size. The margins cover the
# scatter of one such sample, which is wider for a number than for a vector's norm.
GRADIENT_MARGIN, COST_MARGIN = 2, 10
# Noise above this share of the gradient aside is no rounding: it leaves no digits.
ROUGH = 0.2
# Noise above this share of the gradient's change over a step is single precision's.
SINGLE = 1e-2
# A slope is wrong only if it is off by this multiple of a difference's own error.
SLOPE_MARGIN = 1e3
# A point's size is rounding error if over this share of it the gradient does not follow
# the Hessian to the same share. It is not if a move of the second share changes the
# cost by the third, which shows in any precision.
UNRESOLVED, PROBE, VISIBLE = 1e-3, 0.1, 1e-4
# At this multiple of the shortest move that the gradient follows, a length's tightest
# default tolerance is some ten times the noise.
HIDDEN = 1e10


class Noise(NamedTuple):
    """The gradient norm and the change in the cost that noise accounts for."""

    gradient: float
    cost: float


def measure_noise(problem: FrozenProblem, point: Point, least: float = 0.0) -> Noise:
    """Take third differences along short lines near a point (Moré and Wild, 2011).

    `least` is a length for a point so near the origin that its own is lost in rounding.
    """
    if piece := problem.derivatives.smooth_piece(point, problem.parameter):
        problem = FrozenProblem(piece, problem.parameter)
    geometry, rng = problem.geometry, np.random.default_rng(0)
    length, found = max(problem.length_scale(point), least), []
    for _ in range(2):
        offset = ASIDE * length * geometry.seeded_tangent(point, rng)
        base = geometry.retraction(point, offset)
        if not math.isfinite(problem.cost(base)):
            continue
        slope, line = (
            problem.gradient_norm(base),
            length * geometry.seeded_tangent(base, rng),
        )
        noise = _noise_along(problem, base, SPACING * line)
        if noise.gradient > FINE * slope:
            product = problem.riemannian_hessian(base, FINE * line)
            error = _mismatch(problem, base, FINE * line, product) * SPACING / FINE
            if error < ROUGH * noise.gradient:
                noise = _noise_along(problem, base, FINE * line)
        if noise.gradient <= ROUGH * slope:
            found.append(noise)
    # Rounding can cancel to nothing in one line, and a kink can lie across one.
    least = min((noise.gradient for noise in found if noise.gradient), default=0.0)
    costs = [noise.cost for noise in found if noise.gradient * ROUGH**2 <= least]
    return Noise(least, max(costs, default=0.0))


def _noise_along(problem: FrozenProblem, base: Point, step: Tangent) -> Noise:
    geometry, moves = problem.geometry, [k * step for k in range(4)]
    costs = np.array([problem.cost(geometry.retraction(base, v)) for v in moves])
    if not np.isfinite(costs).all():
        return Noise(math.inf, math.inf)
    a, b, c, d = (nearby(geometry, problem.riemannian_gradient, base, v) for v in moves)
    # Coarsely rounded costs often lie on a parabola, but not on the right one.
    rise = geometry.inner_product(base, a + b, step) / 2
    error = np.diff(costs, 3)[0] or costs[1] - costs[0] - rise
    size = geometry.norm(base, d - a + 3.0 * (b - c))
    # A nearly flat cost hides its rounding, but the gradient tells the precision.
    is_flat = abs(costs[1] - costs[0] - rise) > ROUGH * abs(rise)
    if is_flat and size > SINGLE * geometry.norm(base, b - a):
        error = max(abs(error), np.finfo(np.float32).eps * abs(costs[0]))
    return Noise(GRADIENT_MARGIN * size, COST_MARGIN * abs(error))


def _mismatch(
    problem: FrozenProblem, base: Point, step: Tangent, product: Tangent
) -> float:
    """Return how far the gradient's change over a step is from the Hessian's."""
    geometry, field = problem.geometry, problem.riemannian_gradient
    change = nearby(geometry, field, base, step) - field(base)
    return geometry.norm(base, change - product)


def hidden_length(problem: FrozenProblem, point: Point) -> float:
    """Return a length for a critical point that is the origin but for rounding, or 0.

    Centred data give such points.
    """
    geometry = problem.geometry
    if not (geometry.is_cone and geometry.dim):
        return 0.0
    cost = problem.cost(point)
    unit = geometry.seeded_tangent(point, np.random.default_rng(0))

    def is_slight(move: float) -> bool:
        change = problem.cost(geometry.retraction(point, move * unit)) - cost
        return move < REACH and abs(change) <= VISIBLE * abs(cost)

    size = geometry.length_scale(point)
    if not is_slight(PROBE * size):
        return 0.0
    move = first = UNRESOLVED * size or REACH**-2
    product = problem.riemannian_hessian(point, unit)
    allowed = UNRESOLVED * geometry.norm(point, product)
    while not _mismatch(problem, point, move * unit, move * product) < allowed * move:
        if not is_slight(move := RUNG * move):
            return 0.0
    if move == first or UNRESOLVED * problem.gradient_norm(point) > allowed * move:
        return 0.0
    aside = geometry.retraction(point, move * unit)
    bends = problem.derivatives.linear_range(aside, problem.parameter).length
    return min(HIDDEN * move, bends or math.inf)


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
