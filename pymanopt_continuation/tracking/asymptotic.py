"""Step control by asymptotic expansion, the paper's Algorithm 3."""

import math
from dataclasses import dataclass, fields

from .._checks import positive
from ..geometry.arrays import Tangent, is_finite
from ..hessian import Hessian, MatrixFree
from ..problem.frozen import FrozenProblem
from .decisions import Plan, Verdict
from .records import Indicators
from .state import PathState
from .tangents import solve_tangent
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
        return state.relay.propose(self._plan(state))

    def review(self, state: PathState, trial: Trial) -> tuple[bool, float]:
        """Accept what converged, and halve otherwise."""
        return state.relay.review(_verdict(state, trial))

    def _plan(self, state: PathState) -> Plan:
        size = state.step_size or self.first_step * state.span
        if state.rejections:
            return state.plan._replace(size=size)
        size = min(size, abs(state.run.end - state.current.parameter))
        limits = (self.max_distance, self.max_contraction, self.max_angle)
        measured, excess = _indicators(state, size), math.inf
        if all(map(math.isfinite, measured)):
            triples = zip(measured, limits, (0.5, 0.5, 1), strict=True)
            excess = max((value / limit) ** power for value, limit, power in triples)
        return Plan(
            size / min(max(excess, 1 / MAX_FACTOR), MAX_FACTOR),
            linear_tolerance=LINEAR_TOLERANCE,
            indicators=Indicators(*measured, size, limits),
        )


def _verdict(state: PathState, trial: Trial) -> Verdict:
    size, indicators = trial.step_size, state.plan.indicators
    if not trial.converged:
        return Verdict(False, size / MAX_FACTOR)
    if indicators and not state.rejections:  # A stop may have cut the step.
        size = max(size, indicators.trial_step / MAX_FACTOR)
    if trial.parameter == state.run.end:
        return Verdict(True, size)
    tangent = trial.solve_tangent(LINEAR_TOLERANCE)
    return Verdict(True, size, settles_tangent=True, tangent=tangent)


def _indicators(state: PathState, size: float) -> tuple[float, float, float]:
    """Return δ, κ and α, with zero for any that is undefined and NaN on failure.

    They are the paper's, and so in the manifold's own metric.
    """
    run, geometry, tangent = state.run, state.geometry, state.tangent(LINEAR_TOLERANCE)
    start, step = state.current.point, run.direction * size
    lam = state.current.parameter + step
    if size == abs(run.end - state.current.parameter):
        lam = run.end
    problem = state.at(lam)

    predicted = geometry.retraction(start, step * tangent)
    hessian = MatrixFree(problem, predicted)
    update = _newton_update(problem, hessian)
    distance, contraction = geometry.norm(predicted, update), 0.0
    if not math.isfinite(distance):
        return math.nan, math.nan, math.nan
    ahead = solve_tangent(
        problem, predicted, lambda: hessian, LINEAR_TOLERANCE, size / state.span, 0.0
    )
    length = state.tolerance.ruler(state.metric, predicted).length
    # After a shorter update than that, the second one is noise.
    if state.metric.norm(predicted, update) > LINEAR_TOLERANCE * length:
        iterate = geometry.retraction(predicted, update)
        second = _newton_update(problem, MatrixFree(problem, iterate))
        contraction = geometry.norm(iterate, second) / distance

    ahead = geometry.transport(predicted, start, ahead)
    speeds = geometry.norm(start, tangent), geometry.norm(start, ahead)
    angle = 0.0
    # On a line, or at rest, the only turn is a reversal, however short the step.
    moves = size * min(speeds) > LINEAR_TOLERANCE * geometry.length_scale(start)
    if geometry.dim > 1 and moves:
        a, b = tangent / speeds[0], ahead / speeds[1]
        angle = 2 * math.atan2(geometry.norm(start, a - b), geometry.norm(start, a + b))
    return float(distance), float(contraction), angle


def _newton_update(problem: FrozenProblem, hessian: Hessian) -> Tangent:
    point = hessian.point
    if math.isfinite(problem.cost(point)):
        gradient = problem.riemannian_gradient(point)
        if is_finite(gradient):
            return hessian.solve(-gradient, LINEAR_TOLERANCE)
    return math.nan * problem.geometry.example_tangent
