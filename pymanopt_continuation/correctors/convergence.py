"""When a point has converged, and a view of a problem that keeps watch for it.

pymanopt's optimizers have no callback, and run on to their iteration limit at a
NaN or at rounding level. Their calls to the problem are the only place to step in.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from .._status import Halt, Status
from ..geometry import Geometry
from ..geometry.arrays import EPS, Point, Tangent, copied, is_finite
from ..geometry.differences import nearby
from ..problem.diagnosis import Noise, measure_noise
from ..problem.frozen import FrozenProblem
from ..problem.work import Counted

# The distance left, over the length that it is compared with. The estimate takes the
# lowest curvature, so the true distance is mostly far smaller.
RELATIVE_DISTANCE = 2e-7
# A point may be at the origin or at rest. Then this share of its travel, or of its
# size, stands in for the other, and the tolerance stays clear of double precision.
LEAST_LENGTH = 1e-5
# The curvature is the lowest over this many moves; older ones were somewhere else.
SECANTS = 3
# A cost is taken to be this accurate until its noise is measured, as in TrustRegions.
COST_ROUNDING = 1e3 * EPS
# A cost that falls by this multiple of all that its start suggests has no bottom.
ENDLESS_FALL = 1e30
# A correction of so few iterations may go as far as it likes. From a good prediction,
# a second-order method halves the gradient within the second number.
QUICK, CONTRACTING = 3, 10
# Noise is measured only once steps without progress are this short, beside the point.
SHORT_STEP = 1e-3


@dataclass(frozen=True)
class Tolerance:
    """How near to the critical point is near enough.

    Attributes
    ----------
    gradient_norm : float or None
        An absolute limit that the user gave, in the place of the relative one.
    origin, travel
        Where the path began, and how far from there it has been.
    relative, max_distance : float
        The limits on the distance left: beside `length`, and absolute.
    floor : float
        A residual, over the point's size, that is known to be noise. Correcting it
        would only move the point along the orbit of a symmetry.
    """

    gradient_norm: float | None = None
    origin: Point = None
    travel: float = 0.0
    relative: float = RELATIVE_DISTANCE
    max_distance: float = math.inf
    floor: float = 0.0

    def length(self, geometry: Geometry, point: Point) -> float:
        """Return the point's size or its travel, whichever is smaller."""
        travel = self.travel
        if self.origin is not None:
            travel = max(travel, geometry.chord_length(self.origin, point))
        low, high = sorted((geometry.length_scale(point), travel))
        return max(low, LEAST_LENGTH * high)

    def distance(self, length: float) -> float:
        """Return the distance that may be left, given `length`."""
        relative = self.relative * length if self.gradient_norm is None else math.inf
        return min(relative, self.max_distance)


class Iterate(NamedTuple):
    """A point, its gradient, and the gradient's plain and preconditioned norms."""

    point: Point
    gradient: Tangent
    gradient_norm: float
    residual: float


class Watched(FrozenProblem):
    """A view that knows the gradient norm to aim at, and halts a stalled correction.

    The distance left is the residual over the curvature. That is the lowest of the
    recent secants and of `curvature`, the lowest eigenvalue last measured. Without
    one, a difference along the gradient confirms each claim of convergence.
    """

    derivatives: Counted

    def __init__(
        self,
        problem: FrozenProblem,
        start: Point,
        tolerance: Tolerance,
        curvature: float | None,
        reach: float,
    ) -> None:
        self.__dict__.update(vars(problem))  # It shares what the problem remembers.
        self.problem, self.tolerance, self._measured = problem, tolerance, curvature
        self._secants: deque[float] = deque(maxlen=SECANTS)
        self.start = self.latest = self.best = self._iterate(start)
        self.gradient_norms = [self.start.gradient_norm]
        self.start_cost = self._lowest_cost = problem.cost(start)
        self.noise: Noise | None = None
        # Set by whoever drives the optimizer: what to call when the target changes, and
        # how many evaluations of the cost may bring no progress.
        self.on_change: Callable[[], None] = lambda: None
        self.patience, self._reach, self._floor = math.inf, reach, 0.0
        # An optimizer first asks for the cost at its start, which is no stall.
        self._stalled, self._fell, self._to_beat = -1, False, self.start.gradient_norm
        self._aim()

    @property
    def curvature(self) -> float:
        """The lowest curvature known here."""
        return min([*self._secants, self._measured or math.inf])

    @property
    def distance(self) -> float:
        """The distance that seems to be left; 0 if nothing is known."""
        return max(self.latest.residual, self._floor) / self.curvature

    @property
    def converged(self) -> bool:
        """Whether the latest iterate meets the tolerance."""
        return self.latest.gradient_norm <= self.target

    @property
    def cost_noise(self) -> float:
        """The change in the cost that is too small to believe."""
        measured = self.noise.cost if self.noise else 0.0
        return max(COST_ROUNDING * abs(self._lowest_cost), measured)

    def first_step(self, point: Point) -> float:
        """Return the distance that seems to be left, if that is short."""
        usual = self.problem.first_step(point)
        return min(self.distance or usual, usual)

    def return_to_best(self) -> None:
        """End on the smallest gradient, which may be below the noise by chance."""
        if self.latest is not self.best:
            self.latest = self.best
            self.gradient_norms.append(self.best.gradient_norm)
        if self.noise:
            self._floor = (
                self.noise.gradient * self.best.residual / self.best.gradient_norm
            )

    def _iterate(self, point: Point) -> Iterate:
        problem = self.problem
        norms = problem.gradient_norm(point), problem.residual(point)
        return Iterate(copied(point), problem.riemannian_gradient(point), *norms)

    def _aim(self) -> None:
        """Set `length`, and `target`, the gradient norm that would do here."""
        point, _, norm, residual = self.latest
        self.length = self.tolerance.length(self.geometry, point)
        self.target = self.tolerance.gradient_norm or 0.0
        distance = self.tolerance.distance(self.length)
        if not residual or (distance == math.inf and self.converged):
            return
        claimed = not self._secants or residual <= self.curvature * distance
        if self._measured is None and claimed:
            self._add_secant(*self._downhill())
        if distance < math.inf:
            self._floor = self.tolerance.floor * self.geometry.length_scale(point)
            allowed = self.curvature * distance if self.curvature < math.inf else 0.0
            target = max(allowed, self._floor) * norm / residual
            given = self.tolerance.gradient_norm is not None
            self.target = min(target, self.target) if given else target

    def _downhill(self) -> tuple[Tangent, float]:
        """Return the gradient a tiny step downhill, and the length of that step."""
        point, gradient, _, residual = self.latest
        step = self.geometry.difference_step(point)
        if not self.geometry.length_scale(point):
            step = self.derivatives.difference_step(point, self.parameter)
        move = -step / residual * self.preconditioner(point, gradient)
        return nearby(
            self.geometry, self.problem.riemannian_gradient, point, move
        ), step

    def cauchy_step(self) -> float:
        """Return the distance to the minimum along the gradient, if that is short."""
        (point, gradient, norm, _), (there, step) = self.latest, self._downhill()
        change = self.geometry.norm(point, there - gradient)
        return min(
            step * norm / change if change > 0 else math.inf, self.first_step(point)
        )

    def _add_secant(self, other_gradient: Tangent, length: float) -> None:
        point, gradient = self.latest[:2]
        change = self.preconditioner(point, other_gradient - gradient)
        if length > 0 and 0 < (size := self.geometry.norm(point, change)) < math.inf:
            self._secants.append(size / length)

    def cost(self, point: Point) -> float:
        """Evaluate the cost, and notice a fall without end or a stall."""
        value, start = self.problem.cost(point), self.start
        if value < self._lowest_cost - self.cost_noise:
            self._lowest_cost, self._stalled, self._fell = value, 0, True
            slope = start.gradient_norm * (self.geometry.length_scale(start.point) or 1)
            if self.start_cost - value > ENDLESS_FALL * (abs(self.start_cost) + slope):
                raise Halt(Status.UNBOUNDED)
        here = self.latest.point
        self._stalled += 1
        if self._stalled > 1 and not self.converged:
            step = self.geometry.chord_length(here, point)
            size = max(self.length_scale(here), self.length)
            if self.noise is None and step <= SHORT_STEP * size:
                self.noise = measure_noise(self.problem, here, self.length)
                self.on_change()
            if self.noise and self.best.gradient_norm <= self.noise.gradient:
                raise Halt(Status.ROUNDING_LEVEL)
        if self._stalled > self.patience:
            raise Halt(Status.CORRECTOR_FAILED)
        return value

    def riemannian_gradient(self, point: Point) -> Tangent:
        """Return the gradient, and take its point for the latest iterate."""
        self.derivatives.work.check_time()
        if not is_finite(point) or not math.isfinite(self.problem.gradient_norm(point)):
            raise Halt(Status.NOT_FINITE)
        geometry, last, new = self.geometry, self.latest, self._iterate(point)
        self.latest = new
        if new.gradient_norm != last.gradient_norm or self._fell:
            self.gradient_norms.append(new.gradient_norm)
            before = geometry.transport(last.point, point, last.gradient)
            self._add_secant(before, geometry.chord_length(last.point, point))
            if self._fell or new.gradient_norm < self.best.gradient_norm:
                self.best = new
            if self._fell or new.gradient_norm < self._to_beat / 2:
                self._stalled, self._fell, self._to_beat = 0, False, new.gradient_norm
            self._aim()
            self.on_change()
            self._check_reach()
        return 1.0 * new.gradient

    def _check_reach(self) -> None:
        """Give up a correction that a shorter step would spare."""
        norms = self.gradient_norms
        if self._reach == math.inf or len(norms) <= QUICK or self.converged:
            return
        moved = self.geometry.chord_length(self.start.point, self.latest.point)
        second_order = self.patience < math.inf
        least = min(norms[:-CONTRACTING], default=math.inf)
        if moved > self._reach or (second_order and min(norms) > least / 2):
            raise Halt(Status.STEP_TOO_SMALL)

    def gradient_norm(self, point: Point) -> float:
        """Return the gradient's norm, watching as for the gradient itself."""
        self.riemannian_gradient(point)
        return self.latest.gradient_norm

    def riemannian_hessian(self, point: Point, vector: Tangent) -> Tangent:
        """Apply the Hessian, and keep NaN from reaching a retraction."""
        product = self.problem.riemannian_hessian(point, vector)
        if not is_finite(product):
            raise Halt(Status.NOT_FINITE)
        return product
