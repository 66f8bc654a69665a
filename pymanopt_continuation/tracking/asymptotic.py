"""Step control by asymptotic expansion, the paper's Algorithm 3."""

import math
from dataclasses import dataclass, fields

from .._checks import positive
from ..geometry.arrays import Point, Tangent, is_finite
from ..problem.frozen import FrozenProblem
from .records import Indicators
from .state import PathState
from .trial import Trial

# The indicators are differences of solves, which must be far more accurate than they.
LINEAR_TOLERANCE = 1e-8
# The paper's limit on the factor between one step and the next.
MAX_FACTOR = 2


@dataclass(frozen=True, kw_only=True)
class AsymptoticSteps:
    """The paper's step control, at three more linear solves a step.

    Before each step it measures three indicators at a trial step, the length of
    the last one. δ and κ grow with the square of the step and α in proportion, so
    the step is scaled to meet the tightest limit, by a factor between ½ and 2. Each
    `Step` records them as ``indicators``. A failed step is retried at half the
    length. Jumps are not looked for.

    Parameters
    ----------
    max_distance : float, default 10
        The limit on δ, the length of the first Newton update at the prediction.
    max_contraction : float, default 0.6
        The limit on κ, the second Newton update's length over the first one's.
    max_angle : float, default 3° in radians
        The limit on α, the angle between the tangents at both ends of the step.
    first_step : float, default 0.1
        The first trial step, as a fraction of the interval.
    """

    max_distance: float = 10.0
    max_contraction: float = 0.6
    max_angle: float = math.radians(3)
    first_step: float = 0.1

    def __post_init__(self) -> None:
        for field in fields(self):
            positive(getattr(self, field.name), field.name)

    def propose(self, state: PathState) -> float:
        """Measure the indicators at the trial step, and scale it."""
        state.linear_tolerance = LINEAR_TOLERANCE
        size = state.step_size or self.first_step * state.span
        if state.rejections:
            return size
        size = min(size, abs(state.end - state.current.parameter))
        limits = (self.max_distance, self.max_contraction, self.max_angle)
        measured = _indicators(state, size)
        state.indicators = Indicators(*measured, size, limits)
        if not all(map(math.isfinite, measured)):
            return size / MAX_FACTOR
        triples = zip(measured, limits, (0.5, 0.5, 1), strict=True)
        excess = max((value / limit) ** power for value, limit, power in triples)
        return size / min(max(excess, 1 / MAX_FACTOR), MAX_FACTOR)

    def review(self, state: PathState, trial: Trial) -> tuple[bool, float]:
        """Accept what converged, and halve otherwise."""
        if not trial.converged:
            return False, trial.step_size / MAX_FACTOR
        if trial.parameter != state.end:
            trial.tangent = state.solve_tangent(
                trial.problem, trial.point, trial.step_size, trial.correction.distance
            )
        if state.indicators and not state.rejections:  # A stop may have cut the step.
            return True, max(trial.step_size, state.indicators.trial_step / MAX_FACTOR)
        return True, trial.step_size


def _indicators(state: PathState, size: float) -> tuple[float, float, float]:
    """Return δ, κ and α, with zero for any that is undefined and NaN on failure."""
    geometry, tangent = state.geometry, state.tangent()
    start, step = state.current.point, state.direction * size
    lam = state.current.parameter + step
    if size == abs(state.end - state.current.parameter):
        lam = state.end
    problem = state.at(lam)

    predicted = geometry.retraction(start, step * tangent)
    update = _newton_update(problem, predicted)
    distance, contraction = geometry.norm(predicted, update), 0.0
    if not math.isfinite(distance):
        return math.nan, math.nan, math.nan
    ahead = state.solve_tangent(problem, predicted, size)
    length = state.tolerance.length(geometry, predicted)
    if distance > LINEAR_TOLERANCE * length:  # Or else the second update is noise.
        iterate = geometry.retraction(predicted, update)
        contraction = (
            geometry.norm(iterate, _newton_update(problem, iterate)) / distance
        )

    ahead = geometry.transport(predicted, start, ahead)
    speeds = geometry.norm(start, tangent), geometry.norm(start, ahead)
    angle = 0.0
    # On a line, or at rest, the only turn is a reversal, however short the step.
    if geometry.dim > 1 and size * min(
        speeds
    ) > LINEAR_TOLERANCE * geometry.length_scale(start):
        a, b = tangent / speeds[0], ahead / speeds[1]
        angle = 2 * math.atan2(geometry.norm(start, a - b), geometry.norm(start, a + b))
    return float(distance), float(contraction), angle


def _newton_update(problem: FrozenProblem, point: Point) -> Tangent:
    if math.isfinite(problem.cost(point)):
        gradient = problem.riemannian_gradient(point)
        if is_finite(gradient):
            return problem.hessian_system(point).solve(-gradient, LINEAR_TOLERANCE)
    return math.nan * problem.geometry.example_tangent
