"""Newton's method with a line search, the corrector for envelopes.

A Newton step runs into kinks that the Hessian does not show. A trust region shrinks
until it meets them one by one; a line search stops just beyond many at once.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._status import Halt, Status
from ..correctors.iterative import IterativeOptimizer
from ..geometry.arrays import Point, Tangent
from ..hessian import MatrixFree, Metric
from ..hessian.krylov import LinearSystem, max_products

# A solve's relative residual is at first the inverse of this, and falls like 1/k
# (Dembo and Steihaug, 1983). So many full steps in a row each divide it by this.
FORCING, MAX_STREAK = 5, 6
# A step is at most this share of the length, a limit that grows while it binds. A
# descent that takes it to this many lengths has no bottom.
FIRST_RADIUS, GROWTH, ENDLESS = 0.5, 3, 1e12
# A search may leave this share of the slope. It has so many trials, each at least
# this share inside its bracket. So many iterations may bring no progress.
SLOPE, MAX_TRIALS, MARGIN, PATIENCE = 0.3, 20, 0.2, 40


class SemismoothNewton(IterativeOptimizer):
    """Truncated conjugate gradients give the direction, and slopes the step."""

    def _moves(self, watched: Any, x: Point) -> Iterator[tuple[Point, float]]:
        monitor, streak = watched.monitor, 0
        monitor.patience = PATIENCE
        # Its own preconditioner follows the envelopes, as no earlier factor does.
        problem = monitor.problem.measured_in(Metric(watched.geometry))
        length = problem.derivatives.linear_range(x, problem.parameter).length
        size = max(problem.length_scale(x), length or 0.0)
        radius = FIRST_RADIUS * size
        for k in itertools.count():
            if radius > ENDLESS * size:
                raise Halt(Status.UNBOUNDED)
            system = MatrixFree(problem, x).system
            gradient = problem.riemannian_gradient(x)
            enough = (
                problem.gradient_norm(x)
                / (FORCING + k / 2)
                / FORCING ** min(streak, MAX_STREAK)
            )
            step = _direction(system, gradient, max(enough, monitor.target / 2), radius)
            length = problem.geometry.norm(x, step)
            x, share = _search(problem, x, step, monitor.cost_noise)
            streak = streak + 1 if share == 1 and GROWTH * length < radius else 0
            radius *= GROWTH if share == 1 and np.isclose(length, radius, atol=0) else 1
            yield x, share * length


def _direction(system: LinearSystem, r: Tangent, enough: float, radius: float) -> Any:
    """Solve for the Newton step, up to the radius or negative curvature."""
    inner, step, p, rz = system.inner, 0.0 * r, 0.0 * r, np.inf
    for _ in range(max_products(system.geometry)):
        z = system.precondition(r)
        rz, before = inner(r, z), rz
        p = rz / before * p - z
        curvature = inner(p, product := system.apply(p))
        if not np.isfinite(curvature):
            raise Halt(Status.NOT_FINITE)
        a, b, c = inner(p, p), inner(step, p), radius**2 - inner(step, step)
        room = (np.sqrt(b * b + a * max(c, 0)) - b) / a
        if not rz < room * curvature:
            return step + float(room) * p
        step, r = (
            step + rz / curvature * p,
            system.tangent(r + rz / curvature * product),
        )
        if inner(r, r) <= enough**2:
            break
    return step


def _search(problem: Any, x: Point, step: Tangent, noise: float) -> tuple[Point, float]:
    """Take the step, or the share of it at which the slope all but vanishes."""
    geometry, cost = problem.geometry, problem.cost(x)
    first = geometry.inner_product(x, problem.riemannian_gradient(x), step)
    t, low, high = 1.0, (0.0, first, x), (1.0, np.nan)
    for _ in range(MAX_TRIALS):
        y, slope = geometry.retraction(x, t * step), np.nan
        if np.isfinite(value := problem.cost(y)):
            along = geometry.transport(x, y, step)
            slope = geometry.inner_product(y, problem.riemannian_gradient(y), along)
        falls = value <= cost + noise
        if falls and (abs(slope) <= -SLOPE * first or (slope < 0 and t == 1)):
            return y, t
        low, high = ((t, slope, y), high) if falls and slope < 0 else (low, (t, slope))
        zero = low[1] / (low[1] - high[1]) if high[1] > 0 else MARGIN
        t = low[0] + (high[0] - low[0]) * min(max(float(zero), MARGIN), 1 - MARGIN)
    return low[2], low[0] or t
