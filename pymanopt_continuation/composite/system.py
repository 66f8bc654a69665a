"""Newton's equation for the smoothed cost, within the bounds and a trust region."""

import math
from collections.abc import Callable

import numpy as np

from .._status import Halt, Status
from ..correctors.base import Task
from ..geometry.arrays import Operator, Point, Tangent
from ..hessian import Metric, TooDear
from ..hessian.krylov import max_products
from .envelope import Array
from .matrix import NewtonMatrix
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

# A part that moves at under this share of the fastest one's speed is not the first to
# reach the radius.
SLOWEST = 1e-3


class NewtonSteps:
    """Solves for the steps of one run, and keeps its last factor."""

    def __init__(self, smoothed: Smoothed) -> None:
        self._smoothed, self._is_first = smoothed, True
        self.factor: Metric | None = None

    def step(
        self,
        task: Task,
        point: Point,
        envelopes: Envelopes,
        enough: float,
        radius: float,
        fall: float,
    ) -> tuple[Tangent, Operator]:
        """Return a step, and the function that maps a gradient g to its step −H⁻¹g.

        That function leaves out the entries that the step has fixed on their bounds.
        The step stays within the bounds, and moves no part by over `radius` sizes.
        Without a factor, the solve ends once its residual is small `enough`. `fall` is
        what the last step was to gain.
        """
        smoothed, lam = self._smoothed, task.problem.parameter
        geometry, bounds = smoothed.geometry, smoothed.bounds
        gradient = smoothed.slopes(point, lam).total
        radii, damping = radius * smoothed.units.sizes, None
        if bounds.has_entries:
            # Levenberg's term, entry by entry. In a narrow valley the slopes are those
            # of its walls, so it is also limited by what the last step was to gain.
            slopes = np.minimum(
                geometry.part_norms(point, gradient), DAMPING * fall / radii
            )
            least = LEAST_SLOPE * smoothed.scales.curvature / smoothed.units.sizes
            damping = bounds.is_entry * (slopes + least) / radii
        fixed = bounds.blocked(point, -1.0 * gradient)
        matrix = NewtonMatrix(task, smoothed, point, envelopes, fixed, damping)
        if self._is_first:
            self._is_first = False
            task.chooser.expect_many(matrix, point)
        if task.chooser.factors_each_step:
            self._refactor(task, matrix, gradient)

        def solve(rhs: Tangent) -> Tangent:
            rhs = bounds.without(rhs, matrix.fixed)
            meter = task.chooser.meter(matrix, point)
            try:
                return self._conjugate_gradients(matrix, rhs, enough, radii, meter)
            except TooDear:
                self._refactor(task, matrix, gradient)
                meter.stop()
                return self._conjugate_gradients(matrix, rhs, enough, radii, meter)

        step = solve(gradient)
        if bounds.are_set:
            step = self._within_bounds(matrix, gradient, step, solve)
        return step, solve

    def _refactor(self, task: Task, matrix: NewtonMatrix, gradient: Tangent) -> None:
        gradient = self._smoothed.bounds.without(gradient, matrix.fixed)
        metric = task.chooser.improved(matrix, matrix.point, gradient, math.inf)
        self.factor = metric if metric.inverse else None

    def _within_bounds(
        self, matrix: NewtonMatrix, gradient: Tangent, first: Tangent, solve: Operator
    ) -> Tangent:
        """Put the entries that cross a bound on it, and solve for the others again.

        Those entries are added to `matrix.fixed`, which `solve` heeds.
        """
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
        if geometry.inner_product(point, gradient, step) < 0:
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
        radii: Array,
        charge: Callable[[], None],
    ) -> Tangent:
        """Minimise the quadratic model by Steihaug's method, with a radius per part."""
        geometry, point, smoothed = matrix.geometry, matrix.point, self._smoothed
        solver = matrix.measured_in(self.factor) if self.factor else matrix

        def inner(a: Tangent, b: Tangent) -> float:
            return float(geometry.inner_product(point, a, b))

        step, direction = 0.0 * residual, 0.0 * residual
        rz, first = math.inf, None  # The residual r times z = M⁻¹r.
        for _ in range(max_products(geometry)):
            image = solver.preconditioner(point, residual)
            image = smoothed.bounds.without(image, matrix.fixed)
            rz, before = inner(residual, image), rz
            first = rz if first is None else first
            if not rz > (FACTORED_RESIDUAL**2 * first if self.factor else 0.0):
                break
            charge()
            direction = rz / before * direction - image
            product = matrix.apply(direction)
            curvature = inner(direction, product)
            if not math.isfinite(curvature):
                raise Halt(Status.NOT_FINITE)
            room = self._room(point, step, direction, radii)
            if not rz < room * curvature:
                return step + room * direction
            step = step + rz / curvature * direction
            residual = residual + rz / curvature * product
            residual = geometry.to_tangent_space(point, residual)
            is_small = smoothed.units.metric.dual_norm(point, residual) <= enough
            if is_small and not self.factor:
                break
        return step

    def _room(self, x: Point, step: Tangent, direction: Tangent, radii: Array) -> float:
        """Return the least t at which some part of step + t·direction has its radius.

        Each part's t is the positive root of a quadratic.
        """
        norms = self._smoothed.geometry.part_norms
        taken, speeds = norms(x, step) / radii, norms(x, direction) / radii
        scale = 1 / speeds.max()
        speeds = scale * speeds
        ahead = norms(x, step + scale * direction) / radii
        along = (ahead**2 - taken**2 - speeds**2) / 2
        left = np.maximum(1 - taken**2, 0)
        multiples = (np.sqrt(along**2 + speeds**2 * left) - along) / speeds**2
        return float(scale * multiples[speeds > SLOWEST].min())
