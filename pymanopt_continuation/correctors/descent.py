"""The default corrector: trust regions in the run's metric.

It is the method of pymanopt's ``TrustRegions``, with Steihaug's conjugate gradients.
That optimizer measures its residuals in the manifold's metric, and cannot change its
preconditioner. This one does both in the Hessian's, and has it factored once a solve
is dear.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .._status import Halt, Status
from ..geometry.arrays import Point, Tangent
from ..geometry.base import FIRST_RADIUS
from ..hessian import TooDear
from ..hessian.krylov import LinearSystem, max_products
from .base import FAR, Monitored, Task
from .forcing import forcing_term
from .monitor import Monitor

# A step is taken if the cost falls by this share of what the model says, as in
# TrustRegions.
ACCEPTABLE = 0.1

# The radius grows while the model is this near to right, and shrinks once it is three
# times as far off. These are TrustRegions' 3/4 and 1/4.
ACCURATE = 0.25

# The loosest relative residual of a solve, TrustRegions' kappa.
LOOSEST = 0.1

# Evaluations of the cost that may bring no progress. The radius shrinks by 36 decades
# in that time.
PATIENCE = 60

# A first radius this much smaller leads to the next basin, not to one beyond it.
CAUTION = 0.01

# This share of the products of earlier solves counts towards a new factor, so that
# many cheap solves in a poor metric buy one too.
CARRIED_OVER = 0.2

# A descent is watched for a steady fall from this iteration on. Few that have a bottom
# take so long.
WATCHED_FROM = 64

# A fall is steady if doubling the iterations doubles it, to within this share.
STEADY = 0.2


class Move(NamedTuple):
    """A step, the fall that the model expects of it, and the products that it took."""

    step: Tangent
    fall: float
    is_cut: bool
    products: int


@dataclass(frozen=True)
class Descent(Monitored):
    """Trust regions with truncated conjugate gradients.

    A descent that `is_cautious` looks for the nearest minimum. It starts with a small
    radius and with the metric's weights alone, so that it follows the gradient's flow.
    And it rejects a step whose cost fell far more than expected, which may have leapt a
    well.
    """

    max_iterations: float = 1000
    is_cautious: bool = False
    verbose: bool = False

    def _iterate(self, task: Task, monitor: Monitor) -> None:
        monitor.patience, geometry = PATIENCE, task.problem.geometry
        if self.is_cautious and task.problem.metric.inverse:
            monitor.remeasure(task.problem.metric.diagonal())
        radius, debt = self._first_radius(monitor), 0.0
        doubts = doubts_when_measured = 0
        cost, iteration = monitor.start_cost, 0
        falls: list[float] = []
        while not monitor.converged and iteration < self.max_iterations:
            iteration += 1
            task.work.corrector_iterations += 1
            point, gradient = monitor.latest.point, monitor.latest.gradient
            meter = task.chooser.meter(monitor.problem, point, debt)
            try:
                move = _truncated_cg(task, monitor, radius, meter)
                debt += CARRIED_OVER * (move.products - 1)
            except TooDear:
                metric = task.chooser.improved(monitor.problem, point, gradient, radius)
                monitor.remeasure(metric)
                meter.stop()
                move, debt = _truncated_cg(task, monitor, radius, meter), 0.0
            candidate = geometry.retraction(point, move.step)
            value = monitor.cost(candidate)
            error = self._model_error(monitor, move, cost - value)
            if error > 3 * ACCURATE and value < math.inf:
                # The cost's terms may cancel, and leave more noise than its size
                # suggests. It is measured each time that the signs of that double.
                doubts += _still_falls(monitor, candidate, move)
                if doubts > 2 * doubts_when_measured:
                    monitor.measure_noise()
                    error = self._model_error(monitor, move, cost - value)
                    doubts_when_measured = doubts
            if not error <= 3 * ACCURATE:
                radius = min(radius, monitor.problem.metric.norm(point, move.step)) / 4
            elif error < ACCURATE and move.is_cut:
                radius *= 2
            if error < 1 - ACCEPTABLE:
                monitor.visit(
                    candidate,
                    move.is_cut
                    and move.fall < monitor.cost_noise
                    and _still_falls(monitor, candidate, move),
                )
                cost = value
            if self.verbose:
                norm = monitor.latest.gradient_norm
                print(f"{iteration:6d}   f: {cost:+.10e}   |grad|: {norm:.4e}")
            if iteration == WATCHED_FROM * 2 ** len(falls):
                falls.append(monitor.start_cost - cost)
                if _is_steady(falls) and _has_gone_far(task, monitor):
                    raise Halt(Status.UNBOUNDED)

    def _model_error(self, monitor: Monitor, move: Move, fall: float) -> float:
        """Return the share of the model's fall by which the cost missed it."""
        # The noise on both sides takes a fall that is lost in it for a good one.
        noise = monitor.cost_noise
        ratio = (fall + noise) / ((move.fall + noise) or math.nan)
        return abs(1 - ratio) if self.is_cautious else 1 - ratio

    def _first_radius(self, monitor: Monitor) -> float:
        radius = first_radius(monitor)
        if self.is_cautious:
            return CAUTION * min(radius, FIRST_RADIUS * monitor.length or radius)
        return radius


def first_radius(monitor: Monitor) -> float:
    """Return TrustRegions' own on a bounded manifold, and else one in x's units."""
    problem = monitor.problem
    radius = problem.first_step(monitor.latest.point)
    if problem.geometry.is_cone:
        return max(radius, FIRST_RADIUS * monitor.tolerance.travelled(problem.metric))
    return radius


def _still_falls(monitor: Monitor, candidate: Point, move: Move) -> bool:
    """Tell by the slopes at both ends whether a step fell as its model said.

    That shows progress where the fall itself is lost in the cost's rounding.
    """
    geometry, (point, gradient, *_) = monitor.problem.geometry, monitor.latest
    there = monitor.problem.riemannian_gradient(candidate)
    slopes = gradient + geometry.transport(candidate, point, there)
    fall = -geometry.inner_product(point, slopes, move.step) / 2
    return abs(fall - move.fall) < ACCURATE * move.fall


def _is_steady(falls: list[float]) -> bool:
    """Tell whether the fall has kept pace while the iterations doubled twice."""
    if len(falls) < 3:
        return False
    a, b, c = falls[-3:]
    return abs((c - b) - 2 * (b - a)) < STEADY * (c - b)


def _has_gone_far(task: Task, monitor: Monitor) -> bool:
    # In the first metric, since a part's weight collapses wherever the fall flattens.
    problem, start = task.problem, monitor.start.point
    size = problem.length_scale(start)
    size = min(size, monitor.tolerance.travelled(problem.metric) or size)
    return problem.metric.distance(start, monitor.latest.point) > FAR * size


def _truncated_cg(
    task: Task, monitor: Monitor, radius: float, charge: Callable[[], None]
) -> Move:
    """Minimise the quadratic model, up to the radius or to negative curvature."""
    problem, (point, residual, image, *_) = monitor.problem, monitor.latest
    geometry, metric = problem.geometry, problem.metric
    system = LinearSystem(
        geometry,
        point,
        problem.hessian_operator(point),
        lambda vector: problem.preconditioner(point, vector),
    )
    size = system.weighted_norm(residual, image)
    target = size * min(LOOSEST, forcing_term(monitor, task.is_extrapolated))
    step, direction, fall = 0.0 * image, -1.0 * image, 0.0
    for products in range(1, max_products(geometry) + 1):
        charge()
        product = system.apply(direction)
        curvature = system.inner(direction, product)
        if not math.isfinite(curvature):
            raise Halt(Status.NOT_FINITE)
        length = size * (size / curvature) if curvature > 0 else math.inf
        ahead = step + length * direction if curvature > 0 else None
        if ahead is None or not metric.norm(point, ahead) < radius:
            length = _to_boundary(monitor, point, step, direction, radius)
            fall += length * (size * size - length * curvature / 2)
            return Move(step + length * direction, fall, True, products)
        step, fall = ahead, fall + length * size * size / 2
        residual = system.tangent(residual + length * product)
        image = system.precondition(residual)
        before, size = size, system.weighted_norm(residual, image)
        if size <= target:
            break
        direction = (size / before) ** 2 * direction - image
    return Move(step, fall, False, products)


def _to_boundary(
    monitor: Monitor, point: Point, step: Tangent, direction: Tangent, radius: float
) -> float:
    """Return the multiple of a direction that takes a step to the radius."""
    metric = monitor.problem.metric
    length = metric.norm(point, direction)
    if not 0 < length < math.inf or not radius:
        raise Halt(Status.CORRECTOR_FAILED)
    along = metric.inner(point, step, direction) / length / radius
    room = max(1 - (metric.norm(point, step) / radius) ** 2, 0.0)
    return (math.sqrt(along**2 + room) - along) * radius / length
