"""The state of a path being followed, as predictors and controllers see it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from ..correctors.adapter import Correction
from ..correctors.work import Counted
from ..geometry.arrays import EPS, Point, Tangent, is_finite
from .records import Indicators, Step
from .setting import Setting

_RECENT, _CORRECTED = 4, 8


class PathState:
    """Where a run stands. A copy is a snapshot, since the fields are immutable.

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

    def __init__(
        self,
        setting: Setting,
        *,
        tolerance: float,
        accuracy: float,
        examines_curvature: bool,
        notices_jumps: bool,
    ) -> None:
        self.setting = setting
        self.examines_curvature, self.notices_jumps = examines_curvature, notices_jumps
        self.manifold = setting.geometry
        self.span = setting.span
        self.tolerance = tolerance
        self.steps: tuple[Step, ...] = ()
        # Steps that the corrector left alone lie on the predictor's own curve.
        self.corrected: tuple[Step, ...] = ()
        self.step_size: float | None = None
        self.rejections = 0
        self.indicators: Indicators | None = None
        self.longest_chord = 0.0
        # Steps this short are not divided further in search of a jump.
        self.resolution = max(
            1e-8 * self.span, min(4 * setting.min_step, 1e-4 * self.span)
        )
        self._accuracy = accuracy

    @property
    def current(self) -> Step:
        """The latest step."""
        return self.steps[-1]

    def at(self, lam: float) -> Counted:
        """Return the problem at λ, with its work counted towards the run."""
        return self.setting.at(lam)

    def tangent(self) -> Tangent:
        """Return dx/dλ at the latest step, solving for it at most once."""
        step = self.current
        if step.tangent is None:
            size = self.step_size or step.step_size or self.span
            tangent = self.solve_tangent(self.at(step.parameter), step.point, size)
            self.steps = (*self.steps[:-1], replace(step, tangent=tangent))
        return self.current.tangent

    def solve_tangent(self, problem: Counted, point: Point, size: float) -> Tangent:
        """Solve the Davidenko equation; zero if its terms are not finite.

        The accuracy rises with the cube of the step, which keeps the order of every
        predictor and of dense output. It stops short of the gradient that is left,
        below which a symmetry of the cost would add noise along its orbit.
        """
        rtol = max(min(self._accuracy, 0.01 * (size / self.span) ** 3), 1e-11)
        atol = max(
            0.01 * self.tolerance / size, 10 * problem.gradient_norm(point) / self.span
        )
        rate = problem.gradient_derivative(point)
        if is_finite(rate):
            atol = min(atol, 0.01 * self.manifold.norm(point, rate))
            tangent = problem.hessian_system(point).solve(-rate, rtol, atol)
            if is_finite(tangent):
                return tangent
        return self.manifold.zero_vector(point)

    def push(self, step: Step, corrected: bool) -> None:
        """Make `step` the latest; a jump wipes what came before it."""
        if not step.continuous:
            self.steps = self.corrected = ()
        self.steps = (*self.steps, step)[-_RECENT:]
        if corrected or not self.corrected:
            self.corrected = (*self.corrected, step)[-_CORRECTED:]
        self.rejections, self.indicators = 0, None


@dataclass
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

    state: PathState
    problem: Counted
    correction: Correction
    # "always", "never", or "auto": only after a poor prediction.
    tangents: str
    is_minimum: bool | None = None
    left_saddle: bool = False

    def __post_init__(self) -> None:
        self.parameter = self.problem.parameter
        self.step_size = abs(self.parameter - self.state.current.parameter)
        self.prediction, self.point = self.correction.start, self.correction.point
        self.converged = self.correction.converged
        self.corrector_iterations = self.correction.iterations

    @cached_property
    def chord(self) -> float:
        """The distance from the latest step."""
        return self.state.manifold.chord_length(self.state.current.point, self.point)

    @cached_property
    def miss(self) -> float:
        """The distance from the prediction."""
        if self.point is self.prediction:
            return 0.0
        return self.state.manifold.chord_length(self.prediction, self.point)

    @property
    def well_predicted(self) -> bool:
        """Whether the prediction was so good that the path is plainly smooth."""
        close = self.correction.gradient_norms[0] <= 10 * self.state.tolerance
        return close or self.miss <= 1e-3 * self.chord

    @cached_property
    def tangent(self) -> Tangent:
        """The path's velocity here, or None if the predictor does without."""
        if self.tangents == "never" or (
            self.tangents == "auto" and self.well_predicted
        ):
            return None
        return self.state.solve_tangent(self.problem, self.point, self.step_size)

    @cached_property
    def jumped(self) -> bool:
        """Whether the corrector left the prediction's basin.

        Where the cost is convex, it changes by less than the first gradient times
        the distance. That holds however steep the path is.
        """
        if self.left_saddle:
            return True
        if self.point is self.prediction or not self.state.notices_jumps:
            return False
        bound = 2 * self.correction.gradient_norms[0] * self._moved
        # Over a move this small, the change may be the cost's own rounding error.
        return self.falls_more_than(bound) and self.miss >= 1e-4 * max(
            self.chord, self.state.longest_chord
        )

    def falls_more_than(self, bound: float) -> bool:
        """Tell whether the cost changed by more than `bound`, beyond doubt."""
        before, after = self.correction.start_cost, self.correction.cost
        noise = self.state.tolerance * self._moved + 1e3 * EPS * abs(after)
        return bool(abs(before - after) > bound + noise)

    @cached_property
    def correction_chord(self) -> Tangent:
        """The chord from the prediction to the corrected point."""
        return self.state.manifold.chord(self.prediction, self.point)

    @property
    def _moved(self) -> float:
        length = self.state.manifold.norm(self.prediction, self.correction_chord)
        return length if math.isfinite(length) else math.inf
