"""A predicted and corrected point, and what can be asked about it."""

import math
from dataclasses import replace

from .._status import Halt, Status
from ..correctors.adapter import Correction, Corrector
from ..correctors.convergence import SHORT_STEP
from ..geometry.arrays import Point, Tangent
from ..geometry.cache import cached_property
from ..geometry.curvature import Curvature
from ..problem.diagnosis import measure_noise
from ..problem.frozen import FrozenProblem
from .stability import escape, lowest_eigenvalues
from .state import NEWTON, PathState, Sample

# A prediction that misses by less than this share of the step's chord, or by a few
# times the corrector's own error, shows the path to be plainly smooth.
CLOSE, CORRECTOR_ERROR = 1e-3, 10
# In one convex basin a point is at most its residual over the curvature away from
# the minimum. The margin covers a basin as flat as x¹⁰.
CONVEX_MARGIN = 10
# A tangent so many times longer than its step's chord is noise over a singular Hessian.
WILD = 100
# What is known of a point holds while it moves by less than this share of its length.
UNMOVED = 1e-4
# A correction has left its branch once it is this share of the point's size away.
STRAY = 0.1


class Trial:
    """A predicted and corrected point, for a controller to accept or reject.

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

    def __init__(
        self,
        state: PathState,
        problem: FrozenProblem,
        corrector: Corrector,
        correction: Correction,
    ) -> None:
        self.state, self.problem, self.parameter = state, problem, problem.parameter
        last = state.current.parameter if state.steps else self.parameter
        self.corrector, self.step_size = corrector, abs(self.parameter - last)
        # Whether its curvature is examined, and a controller's samples inside the step.
        self.examined = False
        self.samples: tuple[Sample, ...] = ()
        self._take(correction)

    def _take(self, correction: Correction) -> None:
        self.correction, self.converged = correction, correction.converged
        self.prediction, self.point = correction.start.point, correction.point
        self.corrector_iterations = correction.iterations

    def extend(self, more: Correction) -> bool:
        """Add a further correction; tell whether that outdates what was known."""
        geometry, before = self.state.geometry, self.point
        self._take(self.correction.then(more))
        slack = UNMOVED * self.state.tolerance.length(geometry, self.point)
        if self.converged and geometry.chord_length(before, self.point) <= slack:
            return False
        self.forget("chord", "miss", "tangent", "curvature", "escape", "jumped")
        return True

    def forget(self, *names: str) -> None:
        """Have properties computed again."""
        for name in names:
            self.__dict__.pop(name, None)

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
        return self.state.geometry.chord_length(self.state.current.point, self.point)

    @cached_property
    def miss(self) -> float:
        """The distance from the prediction."""
        if self.point is self.prediction:
            return 0.0
        return self.state.geometry.chord_length(self.prediction, self.point)

    @property
    def update(self) -> Tangent:
        """The chord from the prediction to the corrected point."""
        return self.state.geometry.chord(self.prediction, self.point)

    @property
    def error(self) -> float:
        """The distance that the errors of the step's two ends can account for."""
        return CORRECTOR_ERROR * max(self.correction.distance, self.state.distance)

    @property
    def well_predicted(self) -> bool:
        """Whether the prediction was so good that the path is plainly smooth."""
        return self.miss <= CLOSE * self.chord + self.error

    @cached_property
    def tangent(self) -> Tangent:
        """The path's velocity here, or None if it is of no use to the predictor."""
        state = self.state
        if state.predictor.tangents == "never":
            return None
        # The first step's length is not known yet, and matters only on a real path.
        size = self.step_size or state.span * bool(state.family.homotopy_steps)
        distance = self.correction.distance
        tangent = state.solve_tangent(self.problem, self.point, size, distance)
        ahead = self.step_size * state.geometry.norm(self.point, tangent)
        return None if ahead and ahead > WILD * (self.chord + self.error) else tangent

    @property
    def wanted_tangent(self) -> Tangent:
        """The tangent, if it is known or the next prediction needs it."""
        state = self.state
        wanted = state.predictor.tangents == "always" or not state.steps
        wanted = wanted or self.jumped or not self.well_predicted
        if "tangent" in vars(self) or (wanted and self.parameter != state.end):
            return self.tangent
        return None

    @cached_property
    def curvature(self) -> Curvature:
        """The lowest eigenvalues of the Hessian."""
        return lowest_eigenvalues(self.state, self.problem, self.point)

    @cached_property
    def escape(self) -> Point:
        """A point downhill from here if this is a saddle, or else None."""
        return escape(self.state, self.problem, self.point, self.curvature)

    @cached_property
    def jumped(self) -> bool:
        """Whether the corrector left the prediction's basin.

        Where the cost is convex, it changes by less than the first gradient times
        the distance, however steep the path is. Beside a pitchfork that change drowns
        in rounding, but the distance is too large for the curvature. A point where the
        cost was flat had no basin, so any long way from it is a jump.
        """
        if not self.miss > self.error:
            return False
        if self.state.samples and self.state.curvature is None:
            size = self.state.geometry.length_scale(self.state.current.point)
            if 0 < STRAY * size < self.chord:
                return True
        if self.falls_more_than(2 * self.correction.gradient_norms[0] * self.miss):
            return True
        least = CONVEX_MARGIN * self.correction.start.residual / self.miss
        return (
            (self.state.curvature or 0.0) > least
            and not self.state.samples[-1].curvature.is_singular
            and self.curvature.lowest > least
        )

    def falls_more_than(self, bound: float) -> bool:
        """Tell whether the cost changed by more than `bound`, beyond its noise."""
        correction, problem = self.correction, self.problem
        excess = abs(correction.start_cost - correction.cost) - bound
        if not excess > correction.noise + correction.gradient_norms[-1] * self.miss:
            return False
        short = self.miss <= SHORT_STEP * problem.length_scale(self.point)
        return not short or excess > measure_noise(problem, self.point).cost


def corrected(
    state: PathState,
    lam: float,
    start: Point,
    corrector: Corrector | None = None,
    curvature: float | None = None,
) -> Trial:
    """Correct a point at λ, by default with the run's corrector."""
    problem, reach = state.at(lam), math.inf if corrector else state.reach
    if corrector is NEWTON:
        reach = STRAY * state.size(problem, start)
    corrector, predicted = (
        corrector or state.corrector_here(),
        not state.family.homotopy_steps,
    )
    # Right after a jump, the curvature may be changing by orders of magnitude.
    if curvature is None and state.steps and state.current.continuous:
        curvature = state.curvature

    def correct(point: Point, limit: float | None) -> Correction:
        nonlocal problem
        problem = state.at(lam)
        state.tolerance = replace(state.tolerance, gradient_norm=limit)
        return corrector(problem, point, state.tolerance, curvature, predicted, reach)

    correction = state.family.solve(lam, start, correct, state.start.min_gradient_norm)
    return Trial(state, problem, corrector, correction)
