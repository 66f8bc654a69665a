"""What keeps a problem from being solved: noise, a kink, or a wrong gradient.

Steps and gradients are measured in the problem's metric.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from ..geometry.arrays import EPS, Point, Tangent
from ..geometry.base import DIFFERENCE_STEP
from ..geometry.differences import COARSE, RUNG, cost_slope, nearby
from ..hessian.krylov import ROUNDING
from .frozen import FrozenProblem

# A cost is taken to be this accurate until its noise is measured, as in TrustRegions.
COST_ROUNDING = 1e3 * EPS

# Noise is everywhere and a kink is not, so noise is measured this share of the
# point's size aside.
ASIDE = 1e-2

# It is measured over steps of this share of the size: some ten units in the last
# place of single precision.
SPACING = 1e-6

# Detail that fine looks like noise too. It differs in that the gradient still follows
# the Hessian over steps of this share, which only double precision resolves.
FINE = 1e-11

# The line is sampled at these multiples of the step. They are uneven, since the
# rounding errors at even ones often lie on a straight line.
PLACES = (0.0, 1.0, 2.2361, 3.1416, 4.1231)

# These combinations of the samples cancel any parabola. Like the usual third
# difference, each has √20 times the size of white noise.
THIRD_DIFFERENCES = math.sqrt(20) * null_space(np.vander(PLACES, 3).T).T

# This margin covers the scatter of such a sample of a gradient's norm.
GRADIENT_MARGIN = 2

# One sample of a number scatters more widely than that of a vector's norm.
COST_MARGIN = 10

# Noise above this share of the gradient aside is no rounding: it leaves no digits.
ROUGH = 0.2

# Noise above this share of the gradient's change over a step is single precision's.
SINGLE = 1e-2

# Noise can match a slope once by chance, but not over so many rungs in a row.
MATCHES = 2

# A kink is sought over two moves, each this many times the one before.
KINK_RUNG = 10

# A gradient that accounts for this share of the slope still leads downhill.
AGREEMENT = 0.1

# A slope is wrong only if it is off by this multiple of a difference's own error.
SLOPE_MARGIN = 1e3


class Noise(NamedTuple):
    """The gradient's dual norm and the change in the cost that noise accounts for."""

    gradient: float
    cost: float


def rounding_floor(problem: FrozenProblem, point: Point) -> float:
    """Return the gradient, over the point's size, that rounding the point accounts for.

    Correcting that would only move the point along the orbit of a symmetry.
    """
    return ROUNDING * typical_curvature(problem, point)


def typical_curvature(problem: FrozenProblem, point: Point) -> float:
    """Return the size of the Hessian's product with a random unit vector, or else 0."""
    if not problem.geometry.dim:
        return 0.0
    unit = problem.metric.random_step(point, np.random.default_rng(0))
    typical = problem.metric.dual_norm(point, problem.riemannian_hessian(point, unit))
    return typical if typical < math.inf else 0.0


def measure_noise(problem: FrozenProblem, point: Point, least: float = 0.0) -> Noise:
    """Take third differences along short lines near a point (Moré and Wild, 2011).

    `least` is a length for a point so near the origin that its own is lost in rounding.
    """
    metric, rng = problem.metric, np.random.default_rng(0)
    if piece := problem.derivatives.smooth_piece(point, problem.parameter):
        problem = FrozenProblem(
            piece, problem.parameter, True, metric, problem.least_length
        )
    length, found = max(problem.length_scale(point), least), []
    for _ in range(2):
        offset = ASIDE * length * metric.random_step(point, rng)
        base = problem.geometry.retraction(point, offset)
        if not math.isfinite(problem.cost(base)):
            continue
        slope = metric.dual_norm(base, problem.riemannian_gradient(base))
        line = length * metric.random_step(base, rng)
        noise = _noise_along(problem, base, SPACING * line)
        if noise.gradient > FINE * slope:
            product = problem.riemannian_hessian(base, FINE * line)
            error = mismatch(problem, base, FINE * line, product) * SPACING / FINE
            if error < ROUGH * noise.gradient:
                noise = _noise_along(problem, base, FINE * line)
        if noise.gradient <= ROUGH * slope or _is_constant(problem, base, line, slope):
            # Whatever one line shows, rounding the point moves the gradient this much.
            rounding = 2 * EPS * metric.size(point) * slope / (ASIDE * length)
            found.append(noise._replace(gradient=max(noise.gradient, rounding)))
    # A kink can lie across one line.
    quietest = min((noise.gradient for noise in found if noise.gradient), default=0.0)
    costs = [noise.cost for noise in found if noise.gradient * ROUGH**2 <= quietest]
    return Noise(quietest, max(costs, default=0.0))


def _is_constant(
    problem: FrozenProblem, base: Point, line: Tangent, slope: float
) -> bool:
    """Tell whether a gradient that has no digits belongs to a constant cost.

    It changes altogether over the finest step. So it does far out on a washboard, but
    that takes a manifold with no bounds, and shows in the cost.
    """
    if not ROUGH * slope < _noise_along(problem, base, FINE * line).gradient < math.inf:
        return False
    rise = slope * problem.metric.norm(base, line)
    return not problem.geometry.is_cone or rise <= COST_ROUNDING * abs(
        problem.cost(base)
    )


def _noise_along(problem: FrozenProblem, base: Point, step: Tangent) -> Noise:
    geometry, metric = problem.geometry, problem.metric
    moves = [place * step for place in PLACES]
    costs = np.array([problem.cost(geometry.retraction(base, v)) for v in moves])
    if not np.isfinite(costs).all():
        return Noise(math.inf, math.inf)
    a, b, *others = (
        nearby(geometry, problem.riemannian_gradient, base, v) for v in moves
    )
    changes = [gradient - a for gradient in (a, b, *others)]
    differences = (
        sum((weight * v for weight, v in zip(row, changes, strict=True)), 0.0 * a)
        for row in THIRD_DIFFERENCES.tolist()
    )
    size = max(metric.dual_norm(base, difference) for difference in differences)
    # Coarsely rounded costs often lie on a parabola, but not on the right one.
    rise = geometry.inner_product(base, a + b, step) / 2
    misfit = abs(costs[1] - costs[0] - rise)
    error = np.abs(THIRD_DIFFERENCES @ (costs - costs[0])).max() or misfit
    # A nearly flat cost hides its rounding, but the gradient tells the precision.
    is_flat = misfit > ROUGH * abs(rise)
    if is_flat and size > SINGLE * metric.dual_norm(base, b - a):
        error = max(error, np.finfo(np.float32).eps * abs(costs[0]))
    return Noise(GRADIENT_MARGIN * size, COST_MARGIN * error)


def mismatch(
    problem: FrozenProblem, base: Point, step: Tangent, product: Tangent
) -> float:
    """Return how far the gradient's change over a step is from the Hessian's."""
    field = problem.riemannian_gradient
    change = nearby(problem.geometry, field, base, step) - field(base)
    return problem.metric.dual_norm(base, change - product)


def has_kink(problem: FrozenProblem, point: Point) -> bool:
    """Tell whether the gradient leaps within a tiny step downhill, and then stays."""
    metric, field = problem.metric, problem.riemannian_gradient
    gradient = field(point)
    force = metric.dual_norm(point, gradient)
    if not force:
        return False
    step = -SPACING * problem.length_scale(point) / force * metric.as_step(gradient)
    near, far = (
        metric.dual_norm(point, nearby(problem.geometry, field, point, move) - gradient)
        for move in (KINK_RUNG * step, KINK_RUNG**2 * step)
    )
    # A smooth gradient would change in proportion to the move.
    return bool(near > force / 2 and far < math.sqrt(KINK_RUNG) * near)


def slopes_down(problem: FrozenProblem, point: Point) -> bool:
    """Tell whether the cost really falls as its gradient says, which is then no noise.

    This rests on no metric and no Hessian, since those may be what has gone wrong.
    """
    cost, gradient = problem.cost(point), problem.riemannian_gradient(point)
    norm, matches = problem.gradient_norm(point), 0
    fall = COST_MARGIN * COST_ROUNDING * abs(cost)
    while norm and 0 < fall < abs(cost) and matches < MATCHES:
        lower = problem.geometry.retraction(point, -fall / norm / norm * gradient)
        found = cost - problem.cost(lower)
        matches = matches + 1 if abs(found - fall) < ROUGH * fall else 0
        fall *= RUNG
    return matches == MATCHES


def contradicts_cost(problem: FrozenProblem, point: Point) -> bool:
    """Tell whether the cost is far steeper than its gradient says, or slopes back."""
    geometry, metric = problem.geometry, problem.metric
    unit = metric.random_step(point, np.random.default_rng(0))
    step = difference_step(problem, point)
    slope, coarse = (
        cost_slope(geometry, problem.cost, point, unit, k * step) for k in (1, COARSE)
    )
    error = abs(slope - coarse) + EPS * abs(problem.cost(point)) / step
    gradient = problem.riemannian_gradient(point)
    claim = geometry.inner_product(point, gradient, unit)
    allowed = (1 - AGREEMENT) * abs(slope) + AGREEMENT * metric.dual_norm(
        point, gradient
    )
    return bool(slope and abs(slope - claim) > allowed + SLOPE_MARGIN * error)


def difference_step(problem: FrozenProblem, point: Point) -> float:
    """Return a length in the metric that suits a difference."""
    has_size = problem.geometry.length_scale(point) > problem.least_length
    if problem.metric.weights is None and has_size:
        return problem.geometry.difference_step(point)
    return DIFFERENCE_STEP * problem.length_scale(point)
