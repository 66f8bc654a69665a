"""Newton's equation for the smoothed cost, within the bounds and a trust region."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._status import Halt, Status
from ..correctors.base import Task
from ..geometry.arrays import Operator, Point, Tangent, leaves
from ..hessian import Metric, TooDear
from ..hessian.krylov import max_products
from .blocks import split
from .envelope import Array
from .smoothed import Envelopes, Smoothed

# Along a flat direction the gradient is rounding error. An entry is damped as if its
# slope were at least this share of the usual one, so that it does not wander there.
LEAST_SLOPE = 1e-14

# Damping costs a step that goes the whole radius at most this share of the last gain.
DAMPING = 0.1

# A factor leaves few iterations, so with one a solve goes on to this relative residual.
FACTORED_RESIDUAL = 1e-4

# A step is solved for again at most so often, each time with the entries fixed that the
# last one led beyond their bounds.
MAX_PASSES = 8

# A point that is this share of the length away stands for any point.
ELSEWHERE = 1e-3


class NewtonMatrix:
    """The Hessian at a point in the free entries, as the package `hessian` takes it.

    `damping` is added to its diagonal. At a point far from its own, where a sparsity
    pattern is sought, every entry is free and every kink is active.
    """

    def __init__(
        self,
        task: Task,
        smoothed: Smoothed,
        point: Point,
        envelopes: Envelopes,
        fixed: Array,
        damping: Array | None = None,
    ) -> None:
        self.geometry, self.parameter = smoothed.geometry, task.problem.parameter
        self.metric = Metric(self.geometry)
        self.point, self.fixed, self._damping = point, fixed, damping
        self._work, self._smoothed, self._envelopes = task.work, smoothed, envelopes
        self._product = smoothed.free_hessian(point, self.parameter, envelopes)
        self._stiffness = smoothed.curvature / smoothed.units.per_dimension**2
        self._weights = self._jacobi_weights()

    def _jacobi_weights(self) -> Any:
        """Return how much to damp each entry that sits in a kink, or None."""
        stiffness = [
            (e.nearest == block.term._kink(e.nearest))
            * block.slopes**2
            / block.smoothing(self.parameter)[0]
            for block, e in self._envelopes.items()
            if block.on_point and self.geometry.has_flat_metric
        ]
        if not stiffness:
            return None
        return np.ravel(1 / (1 + sum(stiffness) / self._smoothed.curvature))

    def full_product(self, vector: Tangent, product: Operator | None = None) -> Tangent:
        """Multiply by the damped Hessian in all entries."""
        self._work.check_time()
        self._work.hessian_products += 1
        result = (product or self._product)(vector)
        if self._damping is None:
            return result
        return result + self.geometry.scaled(vector, self._damping)

    def apply(self, vector: Tangent) -> Tangent:
        """Multiply a vector that is zero in the fixed entries, and leave those out."""
        return self._smoothed.bounds.without(self.full_product(vector), self.fixed)

    def riemannian_hessian(self, point: Point, vector: Tangent) -> Tangent:
        """Multiply by the matrix, which has a mere diagonal in the fixed entries."""
        units, bounds = self._smoothed.units, self._smoothed.bounds
        if point is not self.point and (
            units.metric.distance(self.point, point) > ELSEWHERE * units.length
        ):
            return self._all_active(vector)
        if not self.fixed.any():
            return self.full_product(vector)
        held = self.geometry.scaled(vector, self.fixed * self._stiffness)
        free = bounds.without(vector, self.fixed)
        return held + self.apply(free) if self.geometry.norm(point, free) else held

    def _all_active(self, vector: Tangent) -> Tangent:
        def stiff(width: Any) -> Callable[[Array], Array]:
            return lambda change: change / width

        envelopes = {
            block: e._replace(curvature=stiff(block.least)) if block.is_convex else e
            for block, e in self._envelopes.items()
        }
        product = self._smoothed.free_hessian(self.point, self.parameter, envelopes)
        return self.full_product(vector, product)

    def preconditioner(self, point: Point, vector: Tangent) -> Tangent:
        """Solve with the metric's factor, or else with the units and the kinks."""
        geometry, smoothed = self.geometry, self._smoothed
        if self.metric.inverse is not None:
            return self.metric.inverse(point, vector)
        if self._weights is not None:
            entries = np.concatenate(leaves(geometry.embedding(point, vector)), None)
            vector = smoothed.riemannian(point, [split(self._weights * entries, point)])
        if self.metric.weights is not None:
            return self.metric.as_step(vector)
        sizes = smoothed.units.per_dimension
        return geometry.scaled(vector, sizes**2) if len(sizes) > 1 else vector

    def measured_in(self, metric: Metric) -> "NewtonMatrix":
        """Return the same matrix with another metric."""
        twin = copy.copy(self)
        twin.metric = metric
        return twin

    def riemannian_gradient(self, point: Point) -> Tangent:
        """Return the gradient in the free entries."""
        slopes = self._smoothed.slopes(self.point, self.parameter)
        return self._smoothed.bounds.without(slopes.total, self.fixed)

    def length_scale(self, point: Point) -> float:
        """Return the size of the point in the metric."""
        return self.metric.length(self._smoothed.units.sizes)

    def cost(self, point: Point) -> float:
        """Return zero, since the matrix is defined everywhere."""
        return 0.0

    def projection_error(self, point: Point) -> float:
        """Return zero, since a way down is always put to the test."""
        return 0.0

    def euclidean_gradient(self, point: Point) -> Any:
        """Return the gradient in the arrays of the point."""
        return self._smoothed.euclidean_gradient(point, self.parameter)

    def hessian_matrix(self, point: Point) -> None:
        """Return None, since the matrix is known by its products."""

    def ambient_hessian(self, point: Point) -> None:
        """Return None, since there is only a Riemannian Hessian."""


class NewtonSteps:
    """Solves for the steps of one run, and keeps its last factor."""

    def __init__(self, smoothed: Smoothed) -> None:
        self._smoothed = smoothed
        self.factor: Metric | None = None

    def step(
        self, task: Task, point: Point, enough: float, radius: float, fall: float
    ) -> Tangent:
        """Return a step within the bounds, that moves no part by over `radius` sizes.

        Without a factor, the solve ends once its residual is small `enough`. `fall` is
        what the last step was to gain.
        """
        smoothed, lam = self._smoothed, task.problem.parameter
        geometry, bounds = smoothed.geometry, smoothed.bounds
        gradient = smoothed.slopes(point, lam).total
        reach, damping = radius * smoothed.units.sizes, None
        if bounds.has_entries:
            # Levenberg's term, entry by entry. In a narrow valley the slopes are those
            # of its walls, so it is also limited by what the last step was to gain.
            slopes = np.minimum(
                geometry.part_norms(point, gradient), DAMPING * fall / reach
            )
            least = LEAST_SLOPE * smoothed.curvature / smoothed.units.sizes
            damping = bounds.is_entry * (slopes + least) / reach
        fixed = bounds.blocked(point, -1.0 * gradient)
        envelopes = smoothed.envelopes(point, lam)
        matrix = NewtonMatrix(task, smoothed, point, envelopes, fixed, damping)
        if task.chooser.factors_each_step:
            self._refactor(task, matrix, gradient)

        def solve(rhs: Tangent) -> Tangent:
            rhs = bounds.without(rhs, matrix.fixed)
            meter = task.chooser.meter(matrix, point)
            try:
                return self._conjugate_gradients(matrix, rhs, enough, reach, meter)
            except TooDear:
                self._refactor(task, matrix, gradient)
                meter.stop()
                return self._conjugate_gradients(matrix, rhs, enough, reach, meter)

        first = solve(gradient)
        if not bounds.are_set:
            return first
        return self._within_bounds(matrix, gradient, first, solve)

    def _refactor(self, task: Task, matrix: NewtonMatrix, gradient: Tangent) -> None:
        gradient = self._smoothed.bounds.without(gradient, matrix.fixed)
        metric = task.chooser.improved(matrix, matrix.point, gradient, math.inf)
        self.factor = metric if metric.inverse else None

    def _within_bounds(
        self, matrix: NewtonMatrix, gradient: Tangent, first: Tangent, solve: Operator
    ) -> Tangent:
        """Put the entries that cross a bound on it, and solve for the others again."""
        geometry, bounds, point = matrix.geometry, self._smoothed.bounds, matrix.point
        here, held, step = bounds.entries(point), matrix.fixed, first
        lowest, highest = bounds.lower - here, bounds.upper - here
        for _ in range(MAX_PASSES):
            move = bounds.entries(step)
            crossing = (move < lowest) | (move > highest)
            step = bounds.with_entries(step, np.clip(move, lowest, highest))
            if not crossing.any():
                break
            matrix.fixed = matrix.fixed | crossing
            forced = step - bounds.without(step, matrix.fixed)
            pushed = (
                matrix.full_product(forced) if geometry.norm(point, forced) else forced
            )
            step = forced + solve(gradient + pushed)
        step = bounds.with_entries(step, np.clip(bounds.entries(step), lowest, highest))
        if step is first or geometry.inner_product(point, gradient, step) < 0:
            return step

        # That is no way down. Fix only what cannot move at all, and go to the next
        # bound.
        matrix.fixed, step = held, first
        while (blocked := bounds.blocked(point, step) & ~matrix.fixed).any():
            matrix.fixed = matrix.fixed | blocked
            step = solve(gradient)
        move = bounds.entries(step)
        shares = np.where(move < 0, lowest, highest)[move != 0] / move[move != 0]
        return float(min(shares.min(initial=1), 1)) * step

    def _conjugate_gradients(
        self,
        matrix: NewtonMatrix,
        residual: Tangent,
        enough: float,
        reach: Array,
        charge: Callable[[], None],
    ) -> Tangent:
        """Minimise the quadratic model, up to the reach or to negative curvature."""
        geometry, point, smoothed = matrix.geometry, matrix.point, self._smoothed
        solver = matrix.measured_in(self.factor) if self.factor else matrix

        def inner(a: Tangent, b: Tangent) -> float:
            return float(geometry.inner_product(point, a, b))

        step, direction = 0.0 * residual, 0.0 * residual
        size, first = math.inf, None
        for _ in range(max_products(geometry)):
            image = solver.preconditioner(point, residual)
            image = smoothed.bounds.without(image, matrix.fixed)
            size, before = inner(residual, image), size
            first = size if first is None else first
            if not size > (FACTORED_RESIDUAL**2 * first if self.factor else 0.0):
                break
            charge()
            direction = size / before * direction - image
            product = matrix.apply(direction)
            curvature = inner(direction, product)
            if not math.isfinite(curvature):
                raise Halt(Status.NOT_FINITE)
            room = self._room(point, step, direction, reach)
            if not size < room * curvature:
                return step + room * direction
            step = step + size / curvature * direction
            residual = residual + size / curvature * product
            residual = geometry.to_tangent_space(point, residual)
            is_small = smoothed.units.metric.dual_norm(point, residual) <= enough
            if is_small and not self.factor:
                break
        return step

    def _room(self, x: Point, step: Tangent, direction: Tangent, reach: Array) -> float:
        """Return the multiple of a direction that takes some part to its reach."""
        norms = self._smoothed.geometry.part_norms
        taken, speeds = norms(x, step) / reach, norms(x, direction) / reach
        scale = 1 / speeds.max()
        speeds = scale * speeds
        ahead = norms(x, step + scale * direction) / reach
        along = (ahead**2 - taken**2 - speeds**2) / 2
        left = np.maximum(1 - taken**2, 0)
        multiples = (np.sqrt(along**2 + speeds**2 * left) - along) / speeds**2
        return float(scale * multiples[speeds > ELSEWHERE].min())
