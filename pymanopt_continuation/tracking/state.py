"""The state of a run. Solvers, predictors and controllers hold settings only."""

import bisect
import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

from .._status import Halt, Status
from ..correctors.adapter import Correction, Corrector
from ..correctors.convergence import Tolerance
from ..correctors.newton import RiemannianNewton
from ..geometry import Geometry
from ..geometry.arrays import Point, Tangent, is_finite
from ..geometry.curvature import Curvature, rounding_floor
from ..geometry.krylov import ROUNDING
from ..problem.derivatives import parameter_scale
from ..problem.diagnosis import hidden_length
from ..problem.factored import Factored
from ..problem.family import Family
from ..problem.frozen import FrozenProblem
from ..problem.work import Counted, Work
from .records import Indicators, Step

# Events are located to this share of λ's scale, and no step is divided further.
RESOLUTION = 5e-8
# The default of min_step_size is this share of the resolution. One that the user
# gives coarsens the resolution to a few times itself, up to a share of the interval.
MIN_STEP, STEPS_PER_RESOLUTION, COARSEST = 1e-3, 4, 1e-4
# A step that misses a stop by this share of itself lands on it, and a stop that
# close to a point of the grid of fixed steps takes its place.
SNAP = 1e-7
# The steps that predictors see, and the corrected ones that the default extrapolates.
RECENT, CORRECTED = 4, 8
# A tangent's relative residual is at most the first, and falls with the cube of the
# step from the second, which keeps the order of the predictors and of dense output.
LINEAR_TOLERANCE, CUBIC_TOLERANCE, TIGHTEST = 1e-3, 1e-2, 1e-10
# A tangent is no more accurate than its point. Solving beyond this multiple of the
# point's error would only add noise along the orbit of a symmetry.
POINT_ERROR = 10
# A first-order corrector hands over while the Hessian's condition number is this many
# times the path's least, since its iterations grow in proportion.
WORSE = 10

# For the library's own corrections: to the nearest minimum, and to stay on a branch.
# The first takes thousands of iterations along a curved valley that has just tilted.
DESCENT = Corrector(TrustRegions(max_iterations=20_000), cautious=True)
NEWTON = Corrector(RiemannianNewton(linear_tolerance=1e-2, max_iterations=20))


def rounding_slack(first: float, last: float) -> float:
    """Return the difference in λ that rounding accounts for between two values."""
    return 4 * math.ulp(max(abs(first), abs(last)))


class Start(NamedTuple):
    """What a run starts from. The limits are the user's, or None."""

    family: Family
    parameter: float
    point: Point
    stops: frozenset[float]
    work: Work
    min_gradient_norm: float | None
    min_step_size: float | None


class State:
    """What every run has: its problem, limits and work, and the steps it hands out."""

    def __init__(self, start: Start) -> None:
        self.start, self.family, self.work = start, start.family, start.work
        self.geometry: Geometry = start.family.derivatives.geometry
        self.first, self.end = start.family.interval
        self.span = abs(self.end - self.first)
        self.direction = math.copysign(1, self.end - self.first)
        self.tolerance = Tolerance(start.min_gradient_norm, start.point)
        self.derivatives = Factored(Counted(start.family.derivatives, start.work))
        self.least_length, self._charged = 0.0, (0, 0)
        # A saddle and its lowest eigenvector, while their eigenvalue's zero is sought.
        self.crossing: tuple[Point, Tangent] | None = None
        # The stored steps, the number taken, and the zeros of each event function.
        self.path: list[Step] = []
        self.taken = -1
        self.zeros: Counter[int] = Counter()
        self.halt = Halt(Status.CONVERGED)

    def at(self, lam: float) -> FrozenProblem:
        """Return the problem at λ, with its work counted towards the run."""
        problem = FrozenProblem(self.derivatives, lam)
        problem.least_length = self.least_length
        return problem

    def find_length(self, lam: float, point: Point) -> float:
        """Set and return the length for a start whose own size is rounding error."""
        # The noise may not show at first, and a homotopy starts on another cost.
        middle = (self.first + self.end) / 2
        places = [self.end] if self.family.homotopy_steps else [lam, middle]
        self.least_length = max(hidden_length(self.at(at), point) for at in places)
        return self.least_length

    def first_floor(self, lam: float, point: Point) -> float:
        """Return the `Tolerance.floor` for a start, before any eigenvalue is known."""
        if not (self.geometry.dim and self.family.matters(lam)):
            return 0.0
        system = self.at(lam).hessian_system(point)
        unit = self.geometry.seeded_tangent(point, np.random.default_rng(0))
        typical = self.geometry.norm(point, system.precondition(system.apply(unit)))
        return ROUNDING * typical if typical < math.inf else 0.0

    def size(self, problem: FrozenProblem, point: Point) -> float:
        """Return the length over which the cost is probed around a point."""
        length = self.tolerance.length(self.geometry, point)
        return max(problem.length_scale(point), self.tolerance.travel, length)

    def is_last(self, step: Step) -> bool:
        """Tell whether the path ends at a step that was just handed out."""
        return step.parameter == self.end

    def record(
        self, problem: FrozenProblem, correction: Correction, **more: Any
    ) -> Step:
        """Make a step of the end of a correction."""
        known = correction.cost, correction.gradient_norms[-1]
        point = self.family.shown(problem.parameter, correction.point)
        return Step(
            problem.parameter,
            point,
            *self.family.values(problem.parameter, point, known),
            corrector_iterations=correction.iterations,
            _accepted_iterations=correction.iterations,
            gradient_norms=correction.gradient_norms,
            **more,
        )

    def charged(self, step: Step) -> Step:
        """Put all work since the last call on `step`."""
        work, (iterations, products) = self.work, self._charged
        self._charged = (work.corrector_iterations, work.hessian_products)
        return replace(
            step,
            corrector_iterations=work.corrector_iterations - iterations,
            hessian_products=work.hessian_products - products,
        )

    def check(self, step: Step) -> None:
        """Halt if the family objects to a step, or it misses the user's tolerance."""
        self.family.check(step.parameter)
        limit, norm = self.start.min_gradient_norm, step.gradient_norms[-1]
        if limit is not None and norm > limit and self.family.matters(step.parameter):
            raise Halt(Status.ROUNDING_LEVEL, f"the gradient norm stalls at {norm:.1e}")


class Predictor(NamedTuple):
    """A prediction function, and when it wants tangents.

    That is "always", "never", or "auto": only after a poor prediction.
    """

    predict: Callable[["PathState", float], Point]
    tangents: str


class Sample(NamedTuple):
    """The lowest eigenvalues at one λ."""

    parameter: float
    curvature: Curvature


class PathState(State):
    """The state of a path that is followed in λ.

    Attributes
    ----------
    manifold
        The problem's manifold, repaired.
    steps : tuple of Step
        The last few steps on the present branch, the latest last.
    step_size : float or None
        What the controller's last review asked for; None before the first.
    rejections : int
        The number of attempts rejected since the latest step.
    span : float
        The length of the interval.
    """

    # What going back to a checkpoint restores.
    _HISTORY = ("steps", "corrected", "step_size", "distance", "tolerance", "_charged")

    def __init__(
        self,
        start: Start,
        predictor: Predictor,
        corrector: Corrector,
        examines: bool,
        grid: Iterable[float] = (),
    ) -> None:
        super().__init__(start)
        self.manifold = self.geometry.manifold
        self.predictor, self.corrector, self.examines = predictor, corrector, examines
        self.follows_saddle = False
        self.landings = self._landings(np.array(grid))
        self.steps: tuple[Step, ...] = ()
        # Steps that the corrector left alone lie on the predictor's own curve.
        self.corrected: tuple[Step, ...] = ()
        self.step_size: float | None = None
        self.rejections = 0
        self.linear_tolerance = LINEAR_TOLERANCE
        self.distance = 0.0  # The error of the latest point.
        # The last examinations of the curvature on this branch, the steps that wait
        # for the next one, and the λ up to which none may wait.
        self.samples: tuple[Sample, ...] = ()
        self.waiting: list[Step] = []
        self.examine_until, self.least_condition = start.parameter, math.inf
        self._checkpoint: dict[str, Any] = {}
        # The memory of the controllers, and how far they let a correction lead.
        self.reach = math.inf
        self.indicators: Indicators | None = None
        self.ideal_step: float | None = None
        self.longest_chord, self.creeping = 0.0, 0

    def _landings(self, grid: np.ndarray) -> list[float]:
        """List the λ that no step may pass, times the direction so that they grow."""
        values = np.array([*self.start.stops, self.end])
        taken = np.sort([*values, self.start.parameter])
        slack = SNAP * self.span / max(len(grid), 1)
        below, above = (np.searchsorted(taken, grid + s) for s in (-slack, slack))
        return np.unique(self.direction * np.r_[values, grid[below == above]]).tolist()

    @property
    def current(self) -> Step:
        """The latest step."""
        return self.steps[-1]

    @property
    def scale(self) -> float:
        """The change in λ that counts as large at the latest step."""
        return parameter_scale(self.family.interval, self.current.parameter)

    @property
    def resolution(self) -> float:
        """The step that is not divided further in search of an event."""
        asked = STEPS_PER_RESOLUTION * (self.start.min_step_size or 0.0)
        rounding = 2 * rounding_slack(self.current.parameter, 0.0)
        return max(RESOLUTION * self.scale, min(asked, COARSEST * self.span), rounding)

    @property
    def min_step(self) -> float:
        """The shortest step that a controller may ask for."""
        asked = self.start.min_step_size
        least = MIN_STEP * RESOLUTION * self.scale if asked is None else asked
        return max(least, rounding_slack(self.current.parameter, 0.0))

    @property
    def curvature(self) -> float | None:
        """The lowest positive eigenvalue last measured, if it says anything here."""
        lowest = self.samples[-1].curvature.positive if self.samples else math.inf
        return lowest if lowest < math.inf else None

    @property
    def symmetry(self) -> Curvature | None:
        """The eigenvalues last measured, if a gap parts null ones from the rest."""
        last = self.samples[-1].curvature if self.samples else None
        return last if last and last.gap else None

    def corrector_here(self) -> Corrector:
        """Return the run's corrector, unless a singular point would make it crawl."""
        crawls = isinstance(
            self.corrector.optimizer, SteepestDescent | ConjugateGradient
        )
        condition = self.samples[-1].curvature.condition if self.samples else 0.0
        if crawls and condition > WORSE * self.least_condition:
            return Corrector()
        return self.corrector

    def examines_at(self, lam: float) -> bool:
        """Tell whether a point at λ must be a minimum."""
        return self.examines and self.family.matters(lam)

    def tolerance_for(self, curvature: Curvature) -> Tolerance:
        """Return the tolerance at a point with these eigenvalues."""
        floor = rounding_floor(curvature.largest) if curvature.is_singular else 0.0
        return replace(self.tolerance, floor=floor)

    def solve(
        self, problem: FrozenProblem, point: Point, rhs: Tangent, rtol: float
    ) -> Tangent:
        """Solve with the Hessian, at right angles to its null directions."""
        system = problem.hessian_system(point)
        if known := self.symmetry:
            return system.solve(rhs, rtol, known.gap, ROUNDING * known.largest)
        return system.solve(rhs, rtol)

    @property
    def next_landing(self) -> float:
        """The first stop, point of the grid or end that lies ahead."""
        index = bisect.bisect_right(
            self.landings, self.direction * self.current.parameter
        )
        return self.direction * self.landings[index] + 0.0

    def next_parameter(self, size: float) -> float:
        """Return the λ that a step of `size` leads to, cut at the next landing."""
        here, ahead = self.current.parameter, self.next_landing
        if not size >= min(self.min_step, abs(self.end - here) / 2):
            raise Halt(Status.STEP_TOO_SMALL)
        if size * (1 + SNAP) + rounding_slack(here, ahead) >= abs(ahead - here):
            return ahead
        return float(here + self.direction * size)

    def tangent(self) -> Tangent:
        """Return dx/dλ at the latest step, solving for it at most once."""
        step = self.current
        if step.tangent is None:
            size = self.step_size or step.step_size or self.span
            problem = self.at(step.parameter)
            tangent = self.solve_tangent(problem, step.point, size, self.distance)
            self.steps = (*self.steps[:-1], replace(step, tangent=tangent))
        return self.current.tangent

    def solve_tangent(
        self, problem: FrozenProblem, point: Point, size: float, distance: float = 0.0
    ) -> Tangent:
        """Solve the Davidenko equation for a step of `size`; zero if it is not finite.

        `distance` is the error of the point.
        """
        length = max(self.geometry.length_scale(point), self.tolerance.travel)
        rtol = max(
            min(self.linear_tolerance, CUBIC_TOLERANCE * (size / self.span) ** 3),
            min(POINT_ERROR * distance / (length or math.inf), CUBIC_TOLERANCE),
            TIGHTEST,
        )
        rate = problem.gradient_derivative(point)
        if is_finite(rate):
            tangent = self.solve(problem, point, -rate, rtol)
            if is_finite(tangent):
                return tangent
        return self.geometry.zero_vector(point)

    def push(self, step: Step, distance: float) -> None:
        """Make `step` the latest, and let it wait; a jump wipes what came before."""
        origin = self.tolerance.origin if self.steps else step.point
        travel = max(
            self.tolerance.travel, self.geometry.chord_length(origin, step.point)
        )
        self.tolerance = replace(self.tolerance, origin=origin, travel=travel)
        if not step.continuous:
            self.steps, self.corrected, self.ideal_step = (), (), None
        step = self.charged(step)
        self.steps = (*self.steps, step)[-RECENT:]
        if step._accepted_iterations or not self.corrected:
            self.corrected = (*self.corrected, step)[-CORRECTED:]
        self.rejections, self.indicators, self.distance = 0, None, distance
        self.waiting.append(step)

    def release(self) -> list[Step]:
        """Hand out the waiting steps, which there is then no going back on."""
        self._checkpoint = {name: getattr(self, name) for name in self._HISTORY}
        steps, self.waiting = self.waiting, []
        return steps

    def rewind(self, lam: float) -> None:
        """Take the waiting steps back, to take them again and examine each up to λ."""
        vars(self).update(self._checkpoint, waiting=[], rejections=0, examine_until=lam)
