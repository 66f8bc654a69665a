"""The default step control: as long as the path stays on one smooth branch."""

import math
import sys
from dataclasses import dataclass, replace

from .._checks import positive
from .._status import Status
from ..correctors.convergence import LEAST_LENGTH, SHORT_STEP
from ..geometry.arrays import Point, Tangent
from ..geometry.differences import nearby
from ..problem.diagnosis import measure_noise
from .dense import between
from .records import Step
from .stability import SPARSEST, distance_to_zero, horizon, lowest_eigenvalues
from .state import LINEAR_TOLERANCE, PathState, Sample
from .trial import Trial

# Dense output may be off by this share of the point's size. So that a small jump of
# a large point shows, the second limit is a share of the step's chord; the third, of
# the longest chord so far, lets a path leave a point of rest.
OF_SIZE, OF_CHORD, OF_LONGEST = 5e-4, 2e-2, 5e-4
# It may also be right for a λ that is off by this share of λ's scale, or else steps
# would creep where the path is vertical.
OF_PARAMETER = 5e-5
# The error is that of a cubic. It is probed off centre, where no symmetry hides it.
ORDER, PROBE = 4, 0.44
# The next step aims at this share of the error allowed, within these factors.
SAFETY, MIN_FACTOR, MAX_FACTOR = 0.4, 0.2, 4.0
# Towards a singular point and away from it, the ideal step changes geometrically.
# The trend is extrapolated up to this factor, from errors that are more than noise.
MAX_TREND, NEGLIGIBLE = 3.0, 1e-3
# The factor after a failed correction or a jump, which have no error to go by. The
# second is for a step that aimed just short of a singular point, and overshot.
# The first is applied once more for every so many rejections in a row.
RETREAT, SHORT_RETREAT, HURRY = 0.3, 0.7, 4
# A correction that leads this share of the point's size away would be rejected, so it
# is given up, if the step has room to shrink by the second factor.
REACH, ROOM = 0.5, 100
# A step goes this share of the way to where the lowest eigenvalue will vanish, or up to
# the second where the forecast is steady.
APPROACH, CLOSEST = 0.9, 0.997
# The step after a jump moves the point by so many jumps, up to a share of the interval.
JUMPS, AFTER_JUMP = 4, 1 / 16
# So many steps in a row, each below so many resolutions, are going nowhere.
MAX_CREEPING, CREEP = 100, 100
# With path_tolerance, the error at a probe may be this share of it, and the error of
# the steps themselves the second.
OF_TOLERANCE, STEP_ERROR = 1 / 3, 1e-2
# The relative residual of the Newton update that measures the error at a probe.
PROBE_RESIDUAL = 0.03


@dataclass(frozen=True, kw_only=True)
class AdaptiveSteps:
    """Try the whole interval first, and shorten a step only for a reason.

    A step is retried shorter if the corrector fails, or if the interpolant between
    its ends is no path of minimisers. Steps close in on a zero of the Hessian's
    lowest eigenvalue. One that is broken however short it gets is a jump: the run
    goes on from the new minimiser, and records it.

    Parameters
    ----------
    detect_jumps : bool, default True
        If false, accept every step that converges. That is much cheaper on a hard
        homotopy of which only the end matters, and is the default for a plain
        ``pymanopt.Problem``.
    max_step : float, optional
        The longest step in λ. Set it below the width of the narrowest feature that
        must not be stepped over.
    path_tolerance : float, optional
        The distance that ``result.path(lam)`` may have from the true path. It costs
        one more linear solve a step, and tightens the corrector's tolerance to match.
    """

    detect_jumps: bool = True
    max_step: float | None = None
    path_tolerance: float | None = None

    def __post_init__(self) -> None:
        for name in ("max_step", "path_tolerance"):
            if getattr(self, name) is not None:
                positive(getattr(self, name), name)

    def _detects(self, state: PathState) -> bool:
        # A family with its own steps changes its problem, which would look like jumps.
        return self.detect_jumps and state.family.controller is None

    def propose(self, state: PathState) -> float:
        """Return what the last review asked for, short of any singular point."""
        size, last = state.step_size or state.span, state.current
        if self.path_tolerance:
            distance = STEP_ERROR * self.path_tolerance
            state.tolerance = replace(state.tolerance, max_distance=distance)
            length = max(state.geometry.length_scale(last.point), state.longest_chord)
            share = self.path_tolerance / (length or math.inf)
            state.linear_tolerance = min(LINEAR_TOLERANCE, share)
        if not last.continuous and last.events and not state.rejections:
            jump = state.geometry.chord_length(last.events[0].point_before, last.point)
            rate = _speed(state, last.point, last.tangent)
            size = min(
                JUMPS * jump / rate if rate else math.inf, AFTER_JUMP * state.span
            )
            size = max(size, 2 * state.resolution)
        if self._detects(state) and state.samples:
            ahead = _approach(state.samples)
            ahead -= abs(last.parameter - state.samples[-1].parameter)
            size = min(size, max(ahead, _finest(state)))
        state.reach = math.inf
        if self._detects(state) and size > ROOM * state.min_step:
            travel = state.tolerance.travel
            state.reach = REACH * max(state.geometry.length_scale(last.point), travel)
            if state.geometry.is_cone and not travel:  # It may start beside the origin.
                state.reach = sys.float_info.max
        return min(size, self.max_step or math.inf)

    def review(self, state: PathState, trial: Trial) -> tuple[bool, float]:
        """Judge a trial, and set the next step by how near it came to rejection."""
        size, failure = trial.step_size, trial.correction.failure
        finest = size <= state.resolution
        if failure and not trial.converged:
            # A shorter step cures no fault of the last problem, only hides it.
            lasting = failure.status is Status.UNBOUNDED or failure.has_own_remedy
            if finest or (lasting and not self._detects(state)):
                return False, 0.0
            return False, max(_retreat(state, size) * size, _finest(state))
        if not self._detects(state):
            trial.jumped = False
        state.longest_chord = max(state.longest_chord, trial.chord)
        error = 0.0 if finest else self._error(state, trial)
        if not error <= 1:
            factor = (SAFETY / error) ** (1 / ORDER) or _retreat(state, size)
            return False, max(max(factor, MIN_FACTOR) * size, _finest(state))
        stable = _stable_length(state, trial) if self._detects(state) else math.inf
        if stable < size:
            return False, max(APPROACH * stable, MIN_FACTOR**2 * size, _finest(state))
        landed = trial.parameter == state.next_landing
        creeps = size < CREEP * state.resolution and not landed
        state.creeping = state.creeping + 1 if creeps else 0
        if state.creeping > MAX_CREEPING:
            return False, 0.0
        following = _next_step(state, size, error)
        if landed and following >= size:  # Being cut at a stop is no reason to slow.
            following = max(following, state.step_size or state.span)
        return True, max(following, _finest(state))

    def _error(self, state: PathState, trial: Trial) -> float:
        """Return the error of the step's dense output, over what is allowed."""
        if self._detects(state) and _is_not_convex(trial):
            return math.inf
        count = math.ceil(trial.step_size / (SPARSEST * state.span))
        is_sweep = count == 1 and trial.parameter == state.next_landing
        if not self.path_tolerance and (
            not self._detects(state) or (is_sweep and trial.well_predicted)
        ):
            return 0.0

        def worst(tangent: Tangent, count: int) -> float:
            allowed = _allowed(trial, tangent) if self._detects(state) else math.inf
            allowed = min(allowed, OF_TOLERANCE * (self.path_tolerance or math.inf))
            error = 0.0
            for k in range(count):
                if error <= 1:
                    inside = _inside(trial, tangent, (k + PROBE) / count)
                    error = max(error, _defect(trial, *inside, allowed + trial.error))
            return error

        error = worst(trial.tangent, count)
        others = len(state.steps) > 1 or not state.current.continuous
        if error > 1 and trial.tangent is not None and others:
            # An inexact Hessian spoils the tangents, but not the points.
            without = worst(None, count + 1)
            if without < min(error / 2, 1):
                trial.tangent, error = None, without
        return error


def _approach(samples: tuple[Sample, ...]) -> float:
    """Aim short of the eigenvalue's zero, by as much as the last forecast was off."""
    ahead, before = distance_to_zero(samples), distance_to_zero(samples[:-1])
    if not max(ahead, before) < math.inf:
        return APPROACH * ahead
    moved = abs(samples[-1].parameter - samples[-2].parameter)
    share = 1 - 2 * abs(before - moved - ahead) / before
    return ahead * min(max(share, APPROACH), CLOSEST)


def _retreat(state: PathState, size: float) -> float:
    aimed = size >= SHORT_RETREAT * distance_to_zero(state.samples)
    if aimed and not state.rejections:
        return SHORT_RETREAT
    return RETREAT ** (1 + state.rejections // HURRY)


def _speed(state: PathState, point: Point, tangent: Tangent) -> float:
    return 0.0 if tangent is None else state.geometry.norm(point, tangent)


def _finest(state: PathState) -> float:
    """Return a step that is within the resolution, however λ rounds."""
    return state.resolution * 3 / 4


def _next_step(state: PathState, size: float, error: float) -> float:
    """Extrapolate the ideal step, as Gustafsson's predictive controller does."""
    ideal = size * (SAFETY / max(error, NEGLIGIBLE)) ** (1 / ORDER)
    trend = ideal / state.ideal_step if state.ideal_step and error > NEGLIGIBLE else 1
    state.ideal_step = ideal if error > NEGLIGIBLE else None
    following = ideal * min(max(trend, 1 / MAX_TREND), MAX_TREND)
    return min(following, size * (1 if state.rejections else MAX_FACTOR))


def _is_not_convex(trial: Trial) -> bool:
    """Tell whether the cost fell by more than its slope along the correction allows.

    This sees a small jump beside much smooth motion.
    """
    if trial.jumped or trial.well_predicted or trial.state.follows_saddle:
        return trial.jumped
    gradient, geometry = trial.correction.start.gradient, trial.state.geometry
    slope = geometry.inner_product(trial.prediction, gradient, trial.update)
    return trial.falls_more_than(abs(slope))


def _inside(trial: Trial, tangent: Tangent, fraction: float) -> tuple[float, Point]:
    """Evaluate the dense output that the trial would have."""
    state, start = trial.state, trial.state.current.parameter
    end = Step(trial.parameter, trial.point, 0.0, 0.0, tangent=tangent)
    at = start + fraction * (trial.parameter - start)
    return between(state.geometry, (*state.steps, end), len(state.steps), at)


def _allowed(trial: Trial, tangent: Tangent) -> float:
    """Return how far the dense output of a step may be from the path."""
    state, last = trial.state, trial.state.current
    size = max(map(state.geometry.length_scale, (last.point, trial.point)))
    size = max(size, LEAST_LENGTH * state.longest_chord)
    ends = (last.point, last.tangent), (trial.point, tangent)
    slower = min(trial.chord / trial.step_size, *(_speed(state, *end) for end in ends))
    allowed = min(
        OF_SIZE * size, OF_CHORD * trial.chord + OF_LONGEST * state.longest_chord
    )
    return allowed + OF_PARAMETER * state.scale * slower


def _defect(trial: Trial, lam: float, point: Point, allowed: float) -> float:
    """Return the distance from a point inside a step to the path, over `allowed`.

    It is the length of a Newton update, which has no part in the null directions.
    The Hessian is that of the step's end, where it is known in part, and a secant
    along the update corrects for that. A run that does without the Hessian takes the
    prediction's error for the direction.
    """
    state, geometry, problem = trial.state, trial.state.geometry, trial.state.at(lam)
    residual = (
        problem.residual(point) if math.isfinite(problem.cost(point)) else math.nan
    )
    if not (0 < residual < math.inf and allowed):
        return 0.0 if residual == 0 else math.inf
    gradient = along = problem.riemannian_gradient(point)
    if state.examines or state.predictor.tangents != "never":
        there = geometry.transport(point, trial.point, gradient)
        update = state.solve(trial.problem, trial.point, there, PROBE_RESIDUAL)
        along = geometry.transport(trial.point, point, update)
    elif trial.miss > trial.error:
        along = geometry.transport(trial.prediction, point, trial.update)
    if not 0 < (length := geometry.norm(point, along)) < math.inf:
        along, length = gradient, problem.gradient_norm(point)
    change = nearby(
        geometry, problem.riemannian_gradient, point, allowed / length * along
    )
    caused = geometry.norm(point, problem.preconditioner(point, change - gradient))
    # A path at rest allows so little that the gradient may be noise.
    rests = residual > caused and trial.chord <= SHORT_STEP * problem.length_scale(
        point
    )
    if rests and problem.gradient_norm(point) <= measure_noise(problem, point).gradient:
        return 0.0
    return residual / caused if caused > 0 else math.inf


def _stable_length(state: PathState, trial: Trial) -> float:
    """Examine the inside of a long step; return how far it is a path of minima."""
    samples, start = state.samples, state.current.parameter
    trial.samples = ()
    while state.examines and samples:
        last = samples[-1]
        gap, left = horizon(state, samples), abs(trial.parameter - last.parameter)
        lam = last.parameter + state.direction * left / math.ceil(left / gap)
        fraction = (lam - start) / (trial.parameter - start)
        if left <= gap or fraction <= 0:
            break
        lam, point = _inside(trial, trial.tangent, fraction)
        curvature = lowest_eigenvalues(state, state.at(lam), point)
        if curvature.direction is not None:
            share = 1 / (1 - curvature.lowest / last.curvature.positive)
            return abs(last.parameter + share * (lam - last.parameter) - start)
        trial.samples += (Sample(lam, curvature),)
        samples += (Sample(lam, curvature),)
    return math.inf
