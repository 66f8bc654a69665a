"""Watching a correction: whether it has converged, stalled, or left its reach."""

import math
from collections import deque
from typing import NamedTuple

from .._status import Halt, Status
from ..geometry.arrays import Point, Tangent
from ..geometry.differences import nearby
from ..hessian import Metric
from ..problem.diagnosis import COST_ROUNDING, Noise, difference_step, measure_noise
from ..problem.frozen import FrozenProblem
from .tolerance import Tolerance

# The curvature is the lowest over this many moves; older ones were somewhere else.
SECANTS = 3

# A cost that falls by this multiple of all that its start suggests has no bottom.
ENDLESS_FALL = 1e30

# A correction of so few iterations may go as far as it likes.
QUICK = 3

# From a good prediction, a second-order method halves the gradient within this many
# iterations.
CONTRACTING = 10

# Noise is measured only once steps without progress are this short, beside the point.
SHORT_STEP = 1e-3


class Iterate(NamedTuple):
    """A point with its gradient, and the `update` that the metric makes of that.

    `gradient_norm` is in the manifold's own metric, and `force` in the run's.
    """

    point: Point
    gradient: Tangent
    update: Tangent
    gradient_norm: float
    force: float


class Monitor:
    """Takes the iterates of one correction, and raises `Halt` if it is in vain.

    The distance left is the update over the curvature. That is the lowest of the recent
    secants and of `curvature`, the lowest eigenvalue last measured. Without one, a
    difference along the update confirms each claim of convergence.

    Attributes
    ----------
    excess : float
        The latest iterate's error over what is allowed.
    patience : float
        How many evaluations of the cost may bring no progress. The driver of a
        second-order method sets it.
    """

    def __init__(
        self,
        problem: FrozenProblem,
        start: Point,
        tolerance: Tolerance,
        curvature: float | None,
        reach: float,
    ) -> None:
        self.problem, self.tolerance = problem, tolerance
        self._measured, self._reach = curvature, reach
        self._secants: deque[float] = deque(maxlen=SECANTS)
        self.start = self.latest = self.best = self._iterate(start)
        self.gradient_norms, self._forces = (
            [self.start.gradient_norm],
            [self.start.force],
        )
        self.start_cost = self._lowest_cost = problem.cost(start)
        self.noise: Noise | None = None
        self.patience = math.inf
        self._stalled, self._fell, self._to_beat = 0, False, self.start.force
        self._judge()

    @property
    def converged(self) -> bool:
        """Whether the latest iterate meets the tolerance."""
        return self.excess <= 1

    @property
    def target(self) -> float:
        """The gradient norm that would do here, if the gradient kept its direction."""
        if self.excess == 0 or self.excess == math.inf:
            return self.latest.gradient_norm if self.converged else 0.0
        return self.latest.gradient_norm / self.excess

    @property
    def curvature(self) -> float:
        """The lowest curvature known here."""
        return min([*self._secants, self._measured or math.inf])

    @property
    def distance(self) -> float:
        """The distance that seems to be left, or that noise hides; 0 if unknown."""
        force = self.latest.force
        hidden = max(self._floor / force, 1) if force else 0.0
        return hidden * self._residual / self.curvature

    @property
    def cost_noise(self) -> float:
        """The change in the cost that is too small to believe."""
        measured = self.noise.cost if self.noise else 0.0
        return max(COST_ROUNDING * abs(self._lowest_cost), measured)

    def first_step(self) -> float:
        """Return the distance that seems to be left, if that is short."""
        usual = self.problem.first_step(self.latest.point)
        return min(self.distance or usual, usual)

    def cauchy_step(self) -> float:
        """Return the distance to the minimum along the gradient, if that is short."""
        point, gradient = self.latest.point, self.latest.gradient
        there, length = self._downhill()
        change = self.problem.metric.dual_norm(point, there - gradient)
        newton = length * self.latest.force / change if change > 0 else math.inf
        return min(newton, self.first_step())

    def cost(self, point: Point) -> float:
        """Evaluate the cost at a trial point, and notice an endless fall or a stall."""
        problem, here = self.problem, self.latest.point
        value = problem.cost(point)
        if value < self._lowest_cost - self.cost_noise:
            self._lowest_cost, self._stalled, self._fell = value, 0, True
            fall = self.start_cost - value
            if fall > ENDLESS_FALL * abs(self.start_cost):
                size = problem.metric.size(self.start.point) or 1
                if fall > ENDLESS_FALL * self.start.force * size:
                    raise Halt(Status.UNBOUNDED)
        self._stalled += 1
        if not (self.converged or self._fell):
            size = max(problem.length_scale(here), self.length)
            is_short = problem.metric.distance(here, point) <= SHORT_STEP * size
            # Short steps bring nothing, or a long one leaves the cost as it was.
            is_flat = abs(value - self._lowest_cost) <= self.cost_noise
            if self.noise is None and (self._stalled > 1 if is_short else is_flat):
                self.measure_noise()
            if (
                self.noise
                and self.best.force <= self.noise.gradient
                and (self._stalled > 1 or not is_short)
            ):
                raise Halt(Status.ROUNDING_LEVEL)
        if self._stalled > self.patience:
            raise Halt(Status.CORRECTOR_FAILED)
        return value

    def visit(self, point: Point, fell: bool = False) -> None:
        """Take a point, which nobody will change, for the latest iterate.

        The caller may know that the cost `fell`, though its values do not show it.
        """
        self._fell |= fell
        problem, last = self.problem, self.latest
        new = self._iterate(point)
        if not math.isfinite(new.gradient_norm):
            raise Halt(Status.NOT_FINITE)
        self.latest = new
        if new.gradient_norm == last.gradient_norm and not self._fell:
            return
        self.gradient_norms.append(new.gradient_norm)
        self._forces.append(new.force)
        before = problem.geometry.transport(last.point, point, last.update)
        self._add_secant(before, problem.metric.distance(last.point, point))
        residual = self._residual
        self._judge()
        if self._fell or new.force < self.best.force:
            self.best = new
        # On a fine mesh, rounding fills the gradient while the update still shrinks.
        shrank = self._residual < residual / 2 and self._residual < self._least_residual
        self._least_residual = min(self._least_residual, self._residual / 2)
        if self._fell or shrank or new.force < self._to_beat / 2:
            self._stalled, self._fell, self._to_beat = 0, False, new.force
        if shrank:
            self.best = new
        self._check_reach()

    _least_residual = math.inf

    def measure_noise(self) -> None:
        """Measure the noise at the latest iterate."""
        self.noise = measure_noise(self.problem, self.latest.point, self.length)

    def remeasure(self, metric: Metric) -> None:
        """Go on in another metric."""
        self.problem = self.problem.measured_in(metric)
        self._measured, self.noise, self._least_residual = None, None, math.inf
        self._secants.clear()
        self.latest = self.best = self._iterate(self.latest.point)
        self._to_beat = self.latest.force
        self._judge()

    def return_to_best(self) -> None:
        """End on the smallest gradient, which may be below the noise by chance."""
        if self.latest is not self.best:
            self.latest = self.best
            self.gradient_norms.append(self.best.gradient_norm)
            self._judge()
        if self.noise:
            self._floor = self.noise.gradient

    def _iterate(self, point: Point) -> Iterate:
        problem = self.problem
        gradient = problem.riemannian_gradient(point)
        if not problem.geometry.dim:
            return Iterate(point, gradient, gradient, 0.0, 0.0)
        norm = float(problem.geometry.norm(point, gradient))
        if not math.isfinite(norm):
            return Iterate(point, gradient, gradient, norm, norm)
        update = problem.preconditioner(point, gradient)
        force = problem.metric.dual_norm(point, gradient)
        return Iterate(point, gradient, update, norm, force)

    def _judge(self) -> None:
        """Set `length` and `excess` for the latest iterate."""
        tolerance, problem = self.tolerance, self.problem
        point, _, update, norm, force = self.latest
        ruler, self.length = tolerance.ruler(problem.metric, point)
        self._residual = ruler.norm(point, update) if force else 0.0
        self._floor = tolerance.floor and tolerance.floor * problem.metric.size(point)
        self.excess = _ratio(norm, tolerance.gradient_norm)
        # The curvature that would put the point within each limit on the distance.
        needed = 0.0
        if not tolerance.is_absolute:
            needed = _ratio(self._residual, tolerance.relative * self.length)
        if tolerance.max_distance < math.inf:
            plain = problem.geometry.norm(point, update)
            needed = max(needed, _ratio(plain, tolerance.max_distance))
        if needed > 0 and problem.is_rounding(point):
            needed = 0.0
        if not force or (not needed and self.converged):
            return
        if self._measured is None and (not self._secants or needed <= self.curvature):
            there, length = self._downhill()
            self._add_secant(problem.preconditioner(point, there), length)
        if needed:
            distance = (
                needed / self.curvature if self.curvature < math.inf else math.inf
            )
            self.excess = max(self.excess, min(distance, _ratio(force, self._floor)))

    def _downhill(self) -> tuple[Tangent, float]:
        """Return the gradient a tiny step downhill, and the length of that step."""
        problem, point, update = self.problem, self.latest.point, self.latest.update
        length = difference_step(problem, point)
        move = -length / problem.metric.norm(point, update) * update
        return nearby(
            problem.geometry, problem.riemannian_gradient, point, move
        ), length

    def _add_secant(self, other_update: Tangent, length: float) -> None:
        point, update = self.latest.point, self.latest.update
        change = self.problem.metric.norm(point, other_update - update)
        if length > 0 and 0 < change < math.inf:
            self._secants.append(change / length)

    def _check_reach(self) -> None:
        """Give up a correction that a shorter step would spare."""
        forces = self._forces
        if self._reach == math.inf or len(forces) <= QUICK or self.converged:
            return
        moved = self.problem.metric.distance(self.start.point, self.latest.point)
        is_second_order = self.patience < math.inf
        earlier = min(forces[:-CONTRACTING], default=math.inf)
        if moved > self._reach or (is_second_order and min(forces) > earlier / 2):
            raise Halt(Status.STEP_TOO_SMALL)


def _ratio(value: float, limit: float) -> float:
    """Divide, with 0 for a value of 0 and infinity for a limit of 0."""
    if not value:
        return 0.0
    return value / limit if limit else math.inf
