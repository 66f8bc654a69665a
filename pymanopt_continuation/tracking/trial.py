"""A predicted and corrected point, and what can be asked about it."""

import math
from dataclasses import dataclass, replace

from .._status import Halt, Status
from ..correctors.base import Correction, Corrector
from ..correctors.descent import Descent
from ..correctors.monitor import SHORT_STEP
from ..correctors.on_branch import OnBranch
from ..correctors.tolerance import Tolerance
from ..geometry.arrays import Point, Tangent
from ..geometry.cache import cached_property
from ..hessian import Hessian, Metric, Spectrum
from ..problem.diagnosis import measure_noise
from ..problem.frozen import FrozenProblem
from .escape import Escape, along_null_slope, off_saddle
from .state import PathState
from .tangents import solve_tangent

# A prediction that misses by less than this share of the step's chord shows the path
# to be plainly smooth.
CLOSE = 1e-3

# The errors of a step's ends account for this many times themselves, since a
# prediction extrapolates them.
CORRECTOR_ERROR = 10

# In one convex basin a point is at most its gradient over the curvature away from the
# minimum. This margin covers a basin as flat as x¹⁰.
CONVEX_MARGIN = 10

# A tangent so many times longer than its step's chord is noise over a singular Hessian.
WILD = 100

# What is known of a point holds while it moves by less than this share of its length.
UNMOVED = 1e-4

# A correction has left its branch once it is this share of the point's size away.
STRAY = 0.1

# A first-order corrector hands over while the Hessian's condition number is this many
# times the path's least, since its iterations grow in proportion.
WORSE = 10

# The first point of a branch is corrected this much further than the others: what
# accuracy will be asked of it is not known.
EXTRA_ACCURACY = 1e-3

# The library's own corrections: to the nearest minimum, and to stay on a branch. The
# first takes thousands of iterations along a curved valley that has just tilted.
DESCENT = Descent(max_iterations=20_000, is_cautious=True)
NEWTON = OnBranch()


@dataclass(frozen=True, eq=False)
class Trial:
    """A predicted and corrected point, for a controller to accept or reject.

    Lengths are in the state's metric. Correcting or examining it gives a new trial.
    `spectrum`, `escape` and `jumped` may have to find the lowest eigenvalues, once.

    Attributes
    ----------
    parameter, step_size : float
        The λ aimed at, and its distance from the latest step.
    prediction, point
        Where the corrector started and ended.
    converged : bool
        Whether the corrector got as far as the tolerance or rounding allows.
    corrector_iterations : int
        The iterations that it took.
    """

    state: PathState
    problem: FrozenProblem
    tolerance: Tolerance
    corrector: Corrector
    correction: Correction
    # Its Hessian, once that has been examined.
    examined_hessian: Hessian | None = None
    # The spectrum at a saddle nearby, whose negative eigenvalue must not be missed.
    crossing: Spectrum | None = None

    @property
    def parameter(self) -> float:
        """The λ aimed at."""
        return self.problem.parameter

    @property
    def step_size(self) -> float:
        """Its distance from the latest step."""
        steps = self.state.steps
        return abs(self.problem.parameter - steps[-1].parameter) if steps else 0.0

    @property
    def prediction(self) -> Point:
        """Where the corrector started."""
        return self.correction.prediction

    @property
    def point(self) -> Point:
        """Where the corrector ended."""
        return self.correction.point

    @property
    def converged(self) -> bool:
        """Whether it got as far as the tolerance or rounding allows."""
        return self.correction.converged

    @property
    def corrector_iterations(self) -> int:
        """The iterations that it took."""
        return self.correction.iterations

    def extended(self, more: Correction) -> "Trial":
        """Add a further correction, keeping the Hessian unless that is outdated."""
        examined = self.examined_hessian
        if more.iterations or not more.converged:
            metric, length = self.tolerance.ruler(more.metric, more.point)
            moved = metric.distance(self.point, more.point)
            if not (more.converged and moved <= UNMOVED * length):
                examined = None
        return replace(
            self,
            problem=self.problem.measured_in(more.metric),
            correction=self.correction.then(more),
            examined_hessian=examined,
        )

    @property
    def failure(self) -> Halt:
        """What ends the run, if this trial is rejected and no other is left."""
        if self.correction.failure and not self.converged:
            return self.correction.failure
        detail = f"the step to λ = {self.parameter:.10g} was rejected"
        return Halt(Status.STEP_TOO_SMALL, detail, self.point)

    @cached_property
    def chord(self) -> float:
        """The distance from the latest step."""
        return self.state.metric.distance(self.state.current.point, self.point)

    @cached_property
    def miss(self) -> float:
        """The distance from the prediction."""
        if self.point is self.prediction:
            return 0.0
        return self.state.metric.distance(self.prediction, self.point)

    @property
    def update(self) -> Tangent:
        """The chord from the prediction to the corrected point."""
        return self.state.geometry.chord(self.prediction, self.point)

    @property
    def error(self) -> float:
        """The distance that the errors of the step's two ends can account for."""
        return CORRECTOR_ERROR * max(self.correction.distance, self.state.error)

    @property
    def well_predicted(self) -> bool:
        """Whether the prediction was so good that the path is plainly smooth."""
        return self.miss <= CLOSE * self.chord + self.error

    @cached_property
    def hessian_for_solves(self) -> Hessian:
        """The Hessian, to solve with."""
        return self.examined_hessian or self.state.run.chooser.for_solves(
            self.problem, self.point
        )

    @cached_property
    def hessian(self) -> Hessian:
        """The Hessian, with its lowest eigenvalues."""
        if self.examined_hessian:
            return self.examined_hessian
        run, problem = self.state.run, self.problem
        if self.crossing:
            problem = problem.measured_in(
                replace(problem.metric, spectrum=self.crossing)
            )
        return run.chooser.examined(
            problem, self.point, run.family.risk, self.hessian_for_solves
        )

    @property
    def spectrum(self) -> Spectrum:
        """The lowest eigenvalues of the Hessian."""
        return self.hessian.lower_edge()

    @cached_property
    def tangent(self) -> Tangent | None:
        """The path's velocity here, or None if it is of no use to the predictor."""
        if self.state.predictor.tangents == "never":
            return None
        tangent = self.solve_tangent(self.state.plan.linear_tolerance)
        ahead = self.step_size * self.state.metric.norm(self.point, tangent)
        return None if ahead and ahead > WILD * (self.chord + self.error) else tangent

    def solve_tangent(self, rtol: float) -> Tangent:
        """Solve for the velocity, to a relative residual or better."""
        state = self.state
        share = self.step_size / state.span
        # The first step may be very short, but that matters only if its path does.
        if not (state.steps or state.run.family.matters(self.parameter)):
            share = 1.0
        error = self.correction.distance
        error = error and error / state.size(self.problem, self.point)
        return solve_tangent(
            self.problem,
            self.point,
            lambda: self.hessian_for_solves,
            rtol,
            share,
            error,
        )

    @cached_property
    def escape(self) -> Escape | None:
        """A point downhill from here, or None if this is a minimum."""
        spectrum = self.spectrum
        if spectrum.downhill is None and not spectrum.nullity:
            return None
        problem = self.problem.measured_in(self.hessian.metric)
        size, limit = self.state.size(problem, self.point), self.tolerance.gradient_norm
        if spectrum.downhill is not None:
            return off_saddle(problem, self.point, spectrum.downhill, size, limit)
        if self.tolerance.is_absolute:
            return None
        return along_null_slope(problem, self.point, spectrum.null_vectors, size)

    @cached_property
    def jumped(self) -> bool:
        """Whether the corrector left the prediction's basin.

        Where the cost is convex, it changes by less than the first gradient times
        the distance, however steep the path is. Beside a pitchfork that change drowns
        in rounding, but the distance is too large for the curvature. A point where the
        cost was flat had no basin, so any long way from it is a jump.
        """
        state, start = self.state, self.correction.start
        if not (state.steps and state.plan.detects_jumps and start):
            return False
        if not self.miss > self.error:
            return False
        metric, known = state.metric, state.metric.spectrum
        was_flat = known is not None and state.curvature is None
        if was_flat and 0 < STRAY * metric.size(state.current.point) < self.chord:
            return True
        force = metric.dual_norm(start.point, start.gradient)
        if self.falls_more_than(2 * force * self.miss):
            return True
        # Last, the point may have moved many times ‖gradient‖/μ, with μ the lowest
        # eigenvalue at either end.
        # A factor is only as good as the Hessian was, but the user's may be any scale.
        pull = force if metric.inverse else metric.norm(start.point, start.update)
        least = CONVEX_MARGIN * pull / self.miss
        if known is None or not least < known.lowest == known.positive < math.inf:
            return False
        return self.spectrum.lowest > least

    def falls_more_than(self, bound: float) -> bool:
        """Tell whether the cost changed by more than `bound`, beyond its noise."""
        correction, problem = self.correction, self.problem
        excess = abs(correction.start_cost - correction.cost) - bound
        if not excess > correction.noise:
            return False
        gradient = problem.riemannian_gradient(self.point)
        left = self.state.metric.dual_norm(self.point, gradient) * self.miss
        if not excess > correction.noise + left:
            return False
        is_short = self.miss <= SHORT_STEP * problem.length_scale(self.point)
        return not is_short or excess > measure_noise(problem, self.point).cost


def condition(metric: Metric) -> float | None:
    """Return the condition number at the last examination, up to a constant.

    It is None before the first, and where the cost is flat.
    """
    if metric.spectrum is None or metric.spectrum.positive == math.inf:
        return None
    return metric.typical_stiffness / metric.spectrum.positive


def corrected(
    state: PathState,
    lam: float,
    start: Point,
    corrector: Corrector | None = None,
    curvature: float | None = None,
) -> Trial:
    """Correct a point at λ, by default with the run's corrector."""
    run, reach = state.run, math.inf
    if corrector is None:
        corrector, reach = state.corrector, state.plan.reach
        crawls = (condition(state.metric) or 0.0) > WORSE * state.least_condition
        if corrector.is_first_order and crawls:
            corrector = Descent()
    elif corrector.stays_on_saddles:
        reach = STRAY * state.size(state.at(lam), start)
    # Right after a jump, the curvature may be changing by orders of magnitude.
    if curvature is None and state.steps and state.current.continuous:
        curvature = state.curvature
    problem, tolerance = state.at(lam), state.tolerance

    def correct(point: Point, limit: float | None) -> Correction:
        nonlocal problem, tolerance
        problem, tolerance = state.at(lam), state.tolerance.with_limit(limit)
        aim = tolerance
        if corrector.is_cautious:  # It may be the first point of a new branch.
            aim = replace(tolerance, relative=EXTRA_ACCURACY * tolerance.relative)
        is_extrapolated = lam != run.end and run.family.matters(lam)
        return run.correct(
            corrector, problem, point, aim, curvature, reach, is_extrapolated
        )

    correction = run.family.solve(lam, start, correct, run.start.min_gradient_norm)
    problem = problem.measured_in(correction.metric)
    return Trial(state, problem, tolerance, corrector, correction)
