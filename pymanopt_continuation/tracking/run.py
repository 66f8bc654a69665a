"""What stays the same throughout a run, whichever solver makes it."""

import math
from typing import NamedTuple

from .._status import Halt, Status
from ..correctors.base import Correction, Corrector, Task
from ..correctors.tolerance import Tolerance
from ..geometry import Geometry
from ..geometry.arrays import Point
from ..hessian import Chooser, Metric
from ..problem.family import Family
from ..problem.frozen import FrozenProblem
from ..problem.lengths import hidden_length
from ..problem.work import Counted, Work
from .records import Step

# Events are located to this share of λ's scale, and no step is divided further. Beside
# a fold, double precision resolves little more.
RESOLUTION = 5e-8

# The default of min_step_size is this share of the resolution, so that it never binds
# before an event is located.
MIN_STEP = 1e-3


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


class Run:
    """A run's problem and limits, and the totals of its work."""

    def __init__(self, start: Start) -> None:
        self.start, self.family, self.work = start, start.family, start.work
        self.geometry: Geometry = start.family.derivatives.geometry
        self.first, self.end = start.family.interval
        self.span = abs(self.end - self.first)
        self.direction = math.copysign(1, self.end - self.first)
        self.derivatives = Counted(start.family.derivatives, start.work)
        self.chooser = Chooser(self.geometry, self.derivatives.preconditioned)

    def at(
        self, lam: float, metric: Metric | None = None, least_length: float = 0.0
    ) -> FrozenProblem:
        """Return the problem at λ, with its work counted towards the run."""
        return FrozenProblem(self.derivatives, lam, True, metric, least_length)

    def correct(
        self,
        corrector: Corrector,
        problem: FrozenProblem,
        start: Point,
        tolerance: Tolerance,
        curvature: float | None = None,
        reach: float = math.inf,
        is_extrapolated: bool = False,
    ) -> Correction:
        """Give a corrector its `Task`."""
        return corrector(
            Task(
                problem,
                start,
                tolerance,
                self.work,
                self.chooser,
                curvature,
                reach,
                is_extrapolated,
            )
        )

    def first_metric(self, lam: float, point: Point) -> Metric:
        """Return the metric to start in, from the first problem that matters."""
        if self.family.matters(lam):
            return self.chooser.first_metric(self.at(lam), point, exact=True)
        # Where units allow, a descent from afar should end where TrustRegions' does.
        return self.chooser.first_metric(self.at(self.end), point, exact=False)

    def least_length(self, lam: float, point: Point, metric: Metric) -> float:
        """Return a length for a start whose own size is rounding error, or else 0."""
        if self.family.judges_itself:
            return 0.0
        # The noise may not show at the first λ.
        places = [
            at for at in (lam, (self.first + self.end) / 2) if self.family.matters(at)
        ]
        return max(
            hidden_length(self.at(at, metric), point) for at in places or [self.end]
        )

    def record(self, lam: float, correction: Correction, **more: object) -> Step:
        """Make a step of the end of a correction."""
        known = correction.cost, correction.gradient_norms[-1]
        point = self.family.shown(lam, correction.point)
        cost, gradient_norm = self.family.values(lam, point, known)
        return Step(
            lam,
            point,
            cost,
            gradient_norm,
            _accepted_iterations=correction.iterations,
            gradient_norms=correction.gradient_norms,
            **self.family.step_fields(correction),
            **more,  # type: ignore[arg-type]
        )

    def check(self, step: Step) -> None:
        """Halt if the family objects to a step, or it misses the user's tolerance."""
        self.family.check(step.parameter)
        limit, norm = self.start.min_gradient_norm, step.gradient_norms[-1]
        if limit is not None and norm > limit and self.family.matters(step.parameter):
            raise Halt(Status.ROUNDING_LEVEL, f"the gradient norm stalls at {norm:.1e}")


class Charged(NamedTuple):
    """The work that has been put on steps so far."""

    corrector_iterations: int = 0
    hessian_products: int = 0

    @classmethod
    def of(cls, work: Work) -> "Charged":
        """Return the totals of a run as they are now."""
        return cls(work.corrector_iterations, work.hessian_products)

    def since(self, work: Work) -> dict[str, int]:
        """Return the fields of a step that bears all the work done since."""
        return {
            "corrector_iterations": work.corrector_iterations
            - self.corrector_iterations,
            "hessian_products": work.hessian_products - self.hessian_products,
        }
