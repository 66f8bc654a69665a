"""Watching a correction: whether it has converged, stalled, or left its reach."""

import math
from collections import deque
from dataclasses import dataclass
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


@dataclass
class Records:
    """The values that an iterate must beat to count as progress.

    `stalled` counts the evaluations of the cost since one was beaten, and `fell` says
    whether the cost has been since the latest iterate.
    """

    cost: float
    force: float
    residual: float
    stalled: int = 0
    fell: bool = False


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
        self.start_cost = problem.cost(start)
        self.gradient_norms = [self.start.gradient_norm]
        self._forces = [self.start.force]
        self.noise: Noise | None = None
        self.patience = math.inf
        self._judge()
        self._records = Records(self.start_cost, self.start.force, self._residual)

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
        return max(COST_ROUNDING * abs(self._records.cost), measured)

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
        value, records = self.problem.cost(point), self._records
        if value < records.cost - self.cost_noise:
            records.cost, records.stalled, records.fell = value, 0, True
            self._check_fall(self.start_cost - value)
        records.stalled += 1
        if not (self.converged or records.fell):
            self._check_noise(point, abs(value - records.cost) <= self.cost_noise)
        if records.stalled > self.patience:
            raise Halt(Status.CORRECTOR_FAILED)
        return value

    def _check_fall(self, fall: float) -> None:
        if fall > ENDLESS_FALL * abs(self.start_cost):
            size = self.problem.metric.size(self.start.point) or 1
            if fall > ENDLESS_FALL * self.start.force * size:
                raise Halt(Status.UNBOUNDED)

    def _check_noise(self, trial: Point, is_flat: bool) -> None:
        """Halt at noise, if short steps bring nothing or a long one finds it flat."""
        problem, here = self.problem, self.latest.point
        size = max(problem.length_scale(here), self.length)
        is_short = problem.metric.distance(here, trial) <= SHORT_STEP * size
        if not (self._records.stalled > 1 if is_short else is_flat):
            return
        if self.noise is None:
            self.measure_noise()
        if self.noise and self.best.force <= self.noise.gradient:
            raise Halt(Status.ROUNDING_LEVEL)

    def visit(self, point: Point, fell: bool = False) -> None:
        """Take a point, which nobody will change, for the latest iterate.

        The caller may know that the cost `fell`, though its values do not show it.
        """
        problem, last, new = self.problem, self.latest, self._iterate(point)
        if not math.isfinite(new.gradient_norm):
            raise Halt(Status.NOT_FINITE)
        self.latest, fell = new, fell or self._records.fell
        if new.gradient_norm == last.gradient_norm and not fell:
            return
        self.gradient_norms.append(new.gradient_norm)
        self._forces.append(new.force)
        before = problem.geometry.transport(last.point, point, last.update)
        self._add_secant(before, problem.metric.distance(last.point, point))
        self._judge()
        self._note_progress(fell)
        self._check_reach()

    def _note_progress(self, fell: bool) -> None:
        """Count a fall of the cost, or a halving of the gradient or of the update.

        On a fine mesh, rounding fills the gradient while the update still shrinks.
        """
        records, new = self._records, self.latest
        has_shrunk = self._residual < records.residual / 2
        if fell or has_shrunk or new.force < self.best.force:
            self.best = new
        if fell or has_shrunk or new.force < records.force / 2:
            self._records = Records(
                records.cost, new.force, min(self._residual, records.residual)
            )

    def measure_noise(self, point: Point | None = None) -> Noise:
        """Measure the noise at a point, by default the latest iterate."""
        problem, point = self.problem, self.latest.point if point is None else point
        self.noise = measure_noise(problem, point, self.length)
        travel = self.tolerance.travelled(problem.metric)
        if not self.noise.gradient and travel > self.length:
            # The point has shrunk, so that the gradient may have no digits near it.
            self.noise = measure_noise(problem, point, travel)
        return self.noise

    def remeasure(self, metric: Metric) -> None:
        """Go on in another metric."""
        self.problem = self.problem.measured_in(metric)
        before = self.latest.force
        self._measured, self.noise = None, None
        self._secants.clear()
        self.latest = self.best = self._iterate(self.latest.point)
        change = self.latest.force / (before or math.inf)
        self._forces = [change * force for force in self._forces]
        self._judge()
        self._records.force, self._records.residual = self.latest.force, self._residual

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
        """Set `length` and `excess` for the latest iterate.

        The excess is the larger of the gradient norm over its limit, and the distance
        left over its limit. That distance is the update over the curvature, which may
        take one more gradient to measure. It is excused if the gradient is noise.
        """
        tolerance, problem = self.tolerance, self.problem
        point, _, update, norm, force = self.latest
        ruler, self.length = tolerance.ruler(problem.metric, point)
        self._residual = ruler.norm(point, update) if force else 0.0
        self._floor = 0.0
        if tolerance.floor:
            self._floor = tolerance.floor * problem.metric.size(point)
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
            too_far = needed / self.curvature if self.curvature < math.inf else math.inf
            self.excess = max(self.excess, min(too_far, _ratio(force, self._floor)))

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
