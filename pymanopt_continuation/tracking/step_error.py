"""The error of the dense output that a trial would have, beside what is allowed."""

import math
from dataclasses import dataclass

import numpy as np

from ..correctors.monitor import SHORT_STEP
from ..correctors.tolerance import LEAST_LENGTH, RELATIVE_DISTANCE
from ..geometry.arrays import Point, Tangent, is_finite
from ..geometry.differences import MAX_SHORTENINGS, RUNG, nearby
from ..hessian import Metric
from ..problem.diagnosis import measure_noise
from ..problem.frozen import FrozenProblem
from .dense import between
from .records import Step
from .trial import Trial

# Dense output may be off by this share of the point's size, for three or four digits.
OF_SIZE = 5e-4

# A size beyond this multiple of the branch's extent only says where the origin is.
FAR_ORIGIN = 4

# It may be off by only this share of the step's chord, so that a small jump of a large
# point shows.
OF_CHORD = 2e-2

# This share of the longest chord so far comes on top, or no path could leave a point
# of rest.
OF_LONGEST = 5e-4

# It may also be right for a λ that is off by this share of λ's scale, or else steps
# would creep where the path is vertical.
OF_PARAMETER = 5e-5

# The errors of a soft part are magnified by up to this factor. Each decade of it costs
# nearly twice the steps where such a part starts to move.
EMPHASIS = 1e3

# With path_tolerance, the error at a probe may be this share of it, since the largest
# error lies elsewhere.
OF_TOLERANCE = 1 / 3

# The error is probed so far into each piece of a step: off centre, where no symmetry
# hides it, and unevenly, so that no period does.
PROBES = (0.44, 0.61, 0.36)

# The relative residual of the Newton update that measures the error at a probe.
PROBE_RESIDUAL = 0.03


@dataclass(frozen=True)
class Limits:
    """What the dense output is held to: the default limits, the user's, or both."""

    by_default: bool
    path_tolerance: float | None
    longest_chord: float


def interpolated(
    trial: Trial, tangent: Tangent | None, fraction: float
) -> tuple[float, Point]:
    """Evaluate the dense output that the trial would have, with a tangent."""
    state, start = trial.state, trial.state.current.parameter
    end = Step(trial.parameter, trial.point, 0.0, 0.0, tangent=tangent)
    at = start + fraction * (trial.parameter - start)
    return between(state.geometry, (*state.steps, end), len(state.steps), at)


def speed(metric: Metric, point: Point, tangent: Tangent | None) -> float:
    """Return the length of a tangent, or 0 if there is none."""
    return 0.0 if tangent is None else metric.norm(point, tangent)


def step_error(
    trial: Trial, tangent: Tangent | None, probes: int, limits: Limits
) -> float:
    """Return the largest error at some probes, over what is allowed."""
    state, last = trial.state, trial.state.current
    metric, geometry = state.metric, state.geometry
    ends = (last.point, last.tangent), (trial.point, tangent)
    slower = min(trial.chord / trial.step_size, *(speed(metric, *end) for end in ends))
    excused = OF_PARAMETER * state.scale * slower + trial.error
    # A path that rests at the origin is known only as well as its stand-in for a size.
    excused += RELATIVE_DISTANCE * state.tolerance.least_travel
    allowed = math.inf
    if limits.by_default:
        size = max(metric.size(last.point), metric.size(trial.point))
        travel = metric.length(trial.tolerance.travel_to(metric, trial.point))
        size = max(
            min(size, FAR_ORIGIN * max(travel, limits.longest_chord)),
            LEAST_LENGTH * limits.longest_chord,
        )
        of_motion = OF_CHORD * trial.chord + OF_LONGEST * limits.longest_chord
        allowed = min(OF_SIZE * size, of_motion) + excused
    extents = trial.tolerance.extents(metric, trial.point)
    chords = geometry.part_distances(last.point, trial.point)
    ruler = metric.emphasised(np.maximum(extents, chords), EMPHASIS)

    error = 0.0
    for k in range(probes):
        lam, point = interpolated(
            trial, tangent, (k + PROBES[k % len(PROBES)]) / probes
        )
        probe = _Probe(trial, state.at(lam), point, ruler)
        error = max(error, probe.error(allowed, limits.path_tolerance))
        if not error <= 1:
            break
    return error


@dataclass(frozen=True)
class _Probe:
    """A point of the dense output, and the metric that its error is measured in."""

    trial: Trial
    problem: FrozenProblem
    point: Point
    ruler: Metric

    def error(self, allowed: float, path_tolerance: float | None) -> float:
        """Return the distance to the path, over what is allowed.

        It is the length of a Newton update, which has no part in the null directions.
        The Hessian is that of the step's end, and a secant along the update corrects
        for that.
        """
        problem, point, trial = self.problem, self.point, self.trial
        geometry = problem.geometry
        if not math.isfinite(problem.cost(point) + problem.gradient_norm(point)):
            return math.inf
        gradient = problem.riemannian_gradient(point)
        residual = self._update_size(gradient)
        if residual == 0 or problem.is_rounding(point):
            return 0.0
        unit = self._direction(gradient)
        if path_tolerance:
            stretch = geometry.norm(point, unit)
            allowed = min(
                allowed, OF_TOLERANCE * path_tolerance / stretch + trial.error
            )
        if not 0 < allowed < math.inf:
            return math.inf
        caused = self._update_caused(gradient, allowed * unit)
        if residual > caused and self._is_noise(gradient):
            return 0.0
        return residual / caused if caused > 0 else math.inf

    def _update_caused(self, gradient: Tangent, step: Tangent) -> float:
        """Return the update that an error of `step` causes, by a secant.

        Beside the edge of the cost's domain, a shorter secant is extrapolated.
        """
        for shortening in RUNG ** np.arange(MAX_SHORTENINGS):
            change = self._gradient_at(step / float(shortening)) - gradient
            if is_finite(change):
                return float(shortening) * self._update_size(change)
        return math.nan

    def _gradient_at(self, step: Tangent) -> Tangent:
        problem = self.problem
        return nearby(problem.geometry, problem.riemannian_gradient, self.point, step)

    def _update_size(self, gradient: Tangent) -> float:
        return self.ruler.norm(
            self.point, self.problem.preconditioner(self.point, gradient)
        )

    def _direction(self, gradient: Tangent) -> Tangent:
        """Return a unit vector along the error.

        A run that does without the Hessian takes the prediction's error for it.
        """
        trial, point, state = self.trial, self.point, self.trial.state
        geometry, along = state.geometry, None
        if state.examines or state.predictor.tangents != "never":
            there = geometry.transport(point, trial.point, gradient)
            update = trial.hessian_for_solves.solve(there, PROBE_RESIDUAL)
            along = geometry.transport(trial.point, point, update)
        elif trial.miss > trial.error:
            along = geometry.transport(trial.prediction, point, trial.update)
        if along is None or not 0 < self.ruler.norm(point, along) < math.inf:
            along = self.problem.preconditioner(point, gradient)
        return along / self.ruler.norm(point, along)

    def _is_noise(self, gradient: Tangent) -> bool:
        """Tell whether the path is at rest, and the gradient is only noise."""
        problem, point = self.problem, self.point
        if self.trial.chord > SHORT_STEP * problem.length_scale(point):
            return False
        force = problem.metric.dual_norm(point, gradient)
        return force <= measure_noise(problem, point).gradient
