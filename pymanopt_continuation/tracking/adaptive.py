"""The default step control: as long as the path stays on one smooth branch."""

import math
import sys
from dataclasses import dataclass
from typing import NamedTuple

from .._checks import positive
from .._status import Status
from ..geometry.arrays import Tangent
from .decisions import LINEAR_TOLERANCE, Plan, Verdict
from .stability import SPARSEST, Sample, forecast, horizon
from .state import PathState
from .step_error import Limits, interpolated, speed, step_error
from .trial import Trial

# The error of a cubic interpolant goes with this power of the step.
ORDER = 4

# The next step aims at this share of the error allowed, so that few are rejected.
SAFETY = 0.4

# From one step to the next, the length changes within these factors, as in ODE codes.
MIN_FACTOR = 0.2
MAX_FACTOR = 4.0

# Towards a singular point and away from it, the ideal step changes geometrically. That
# trend is extrapolated up to this factor.
MAX_TREND = 3.0

# An error below this share of what is allowed may be noise, and shows no trend.
NEGLIGIBLE = 1e-3

# The factor after a failed correction or a jump, which have no error to go by.
RETREAT = 0.3

# A step that aimed just short of a singular point, and overshot, retreats only so far.
SHORT_RETREAT = 0.7

# The retreat is applied once more for every so many rejections in a row, since the
# cause is then probably right ahead.
HURRY = 4

# A correction that leads this share of the point's size away would be rejected, so it
# is given up.
REACH = 0.5

# A correction is given up for that only if the step can still be shortened by this
# factor.
ROOM = 100

# A trial that leads more than this many times the point's size away has run off, and
# says no more about the lengths of the branch.
RUNAWAY = 1e3

# A step goes this share of the way to where the lowest eigenvalue will vanish.
APPROACH = 0.9

# Where the forecast is steady, it goes up to this share.
CLOSEST_APPROACH = 0.997

# The step after a jump moves the point by so many jumps: past a pitchfork, the jump is
# the only length that the new branch has.
JUMPS = 4

# It is at most this share of the interval, since more jumps often follow.
AFTER_JUMP = 1 / 16

# A step below so many resolutions makes no headway.
CREEP = 100

# So many of those in a row end the run. Closing in on an event takes a few.
MAX_CREEPING = 100

# With path_tolerance, the steps themselves may be off by this share of it.
STEP_ERROR = 1e-2


class Memory(NamedTuple):
    """What `AdaptiveSteps` has seen of the present branch, rejected trials included."""

    longest_chord: float = 0.0
    ideal_step: float | None = None
    creeping: int = 0
    branch_start: float | None = None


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
        ``pymanopt.Problem``. The knots of a `CompositeProblem` are then passed over.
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

    def propose(self, state: PathState) -> float:
        """Return what the last review asked for, short of any singular point."""
        return state.relay.propose(self._plan(state))

    def review(self, state: PathState, trial: Trial) -> tuple[bool, float]:
        """Judge a trial, and set the next step by how near it came to rejection."""
        return state.relay.review(self._verdict(state, trial))

    def _detects(self, state: PathState) -> bool:
        return self.detect_jumps and state.run.family.is_fixed

    def _plan(self, state: PathState) -> Plan:
        size = state.step_size or state.span
        last = state.current
        detects = self._detects(state)
        if not last.continuous and last.events and not state.rejections:
            size = _after_jump(state)
        if detects and state.samples:
            ahead = _approach(state) - abs(last.parameter - state.samples[-1].parameter)
            size = min(size, max(ahead, _finest(state)))
        reach = _reach(state) if detects and size > ROOM * state.min_step else math.inf
        plan = Plan(min(size, self.max_step or math.inf), reach, detects_jumps=detects)
        if not self.path_tolerance:
            return plan
        length = max(
            state.geometry.length_scale(last.point), _memory(state).longest_chord
        )
        return plan._replace(
            max_distance=STEP_ERROR * self.path_tolerance,
            linear_tolerance=min(
                LINEAR_TOLERANCE, self.path_tolerance / (length or math.inf)
            ),
        )

    def _verdict(self, state: PathState, trial: Trial) -> Verdict:
        size = trial.step_size
        failure = trial.correction.failure
        memory = _memory(state)
        if not state.current.continuous and not state.rejections:
            memory = Memory(
                creeping=memory.creeping, branch_start=state.current.parameter
            )
        is_finest, detects = size <= state.resolution, self._detects(state)

        def retry(shorter: float) -> Verdict:
            return Verdict(False, max(shorter, _finest(state)), memory)

        if failure and not trial.converged:
            # A shorter step cures no fault of the last problem, only hides it.
            is_lasting = failure.status is Status.UNBOUNDED or failure.has_own_remedy
            if is_finest or (is_lasting and not detects):
                return Verdict(False, 0.0, memory)
            return retry(_retreat(state, size) * size)
        chord = min(trial.chord, RUNAWAY * _extent(state) or math.inf)
        memory = memory._replace(longest_chord=max(memory.longest_chord, chord))
        if detects and not is_finest and _is_not_convex(trial):
            return retry(max(_retreat(state, size), MIN_FACTOR) * size)
        error, tangent, is_probed = 0.0, None, not is_finest and self._probes(trial)
        if is_probed:
            limits = Limits(detects, self.path_tolerance, memory.longest_chord)
            error, tangent = _least_error(trial, limits)
        if not error <= 1:
            factor = (SAFETY / error) ** (1 / ORDER) or _retreat(state, size)
            return retry(max(factor, MIN_FACTOR) * size)
        stable, samples = _stable_length(trial) if detects else (math.inf, ())
        if stable < size:
            return retry(max(APPROACH * stable, MIN_FACTOR**2 * size))

        has_landed = trial.parameter == state.next_landing
        creeps = size < CREEP * state.resolution and not has_landed
        memory = memory._replace(creeping=memory.creeping + 1 if creeps else 0)
        if memory.creeping > MAX_CREEPING:
            return Verdict(False, 0.0, memory)
        following, memory = _next_step(state, size, error, memory)
        if (
            has_landed and following >= size
        ):  # Being cut at a stop is no reason to slow.
            following = max(following, state.step_size or state.span)
        following = max(following, _finest(state))
        return Verdict(True, following, memory, is_probed, tangent, samples)

    def _probes(self, trial: Trial) -> bool:
        """Tell whether the inside of a step is in doubt; in a sweep it seldom is."""
        state = trial.state
        is_short = trial.step_size <= SPARSEST * state.span
        is_sweep = is_short and trial.parameter == state.next_landing
        if self.path_tolerance:
            return True
        return self._detects(state) and not (is_sweep and trial.well_predicted)


def _memory(state: PathState) -> Memory:
    return state.memory if isinstance(state.memory, Memory) else Memory()


def _finest(state: PathState) -> float:
    """Return a step that is within the resolution, however λ rounds."""
    return state.resolution * 3 / 4


def _after_jump(state: PathState) -> float:
    last = state.current
    jump = state.metric.distance(last.events[0].point_before, last.point)
    rate = speed(state.metric, last.point, last.tangent)
    size = min(JUMPS * jump / rate if rate else math.inf, AFTER_JUMP * state.span)
    # Like features tend to come in a row, so the last branch is a guide to this one.
    began = _memory(state).branch_start
    began = state.run.start.parameter if began is None else began
    length = abs(last.events[0].parameter - began)
    if length > CREEP * state.resolution:
        size = min(size, length / 2)
    return max(size, 2 * state.resolution)


def _extent(state: PathState) -> float:
    """Return the latest point's size or its travel, whichever is larger."""
    travel = state.tolerance.travelled(state.metric)
    return max(state.metric.size(state.current.point), travel)


def _reach(state: PathState) -> float:
    travel = state.tolerance.travelled(state.metric)
    if state.geometry.is_cone and not travel:  # It may start beside the origin.
        return sys.float_info.max
    return REACH * _extent(state)


def _approach(state: PathState) -> float:
    """Aim short of the eigenvalue's zero, by as much as the last forecast was off."""
    ahead, samples = state.forecast, state.samples
    if ahead == math.inf or (before := forecast(samples[:-1])) == math.inf:
        return APPROACH * ahead
    moved = abs(samples[-1].parameter - samples[-2].parameter)
    share = 1 - 2 * abs(before - moved - ahead) / before
    return ahead * min(max(share, APPROACH), CLOSEST_APPROACH)


def _retreat(state: PathState, size: float) -> float:
    was_aimed = size >= SHORT_RETREAT * state.forecast
    if was_aimed and not state.rejections:
        return SHORT_RETREAT
    return RETREAT ** (1 + state.rejections // HURRY)


def _next_step(
    state: PathState, size: float, error: float, memory: Memory
) -> tuple[float, Memory]:
    """Extrapolate the ideal step, as Gustafsson's predictive controller does."""
    ideal = size * (SAFETY / max(error, NEGLIGIBLE)) ** (1 / ORDER)
    before = memory.ideal_step
    trend = ideal / before if before and error > NEGLIGIBLE else 1
    following = ideal * min(max(trend, 1 / MAX_TREND), MAX_TREND)
    following = min(following, size * (1 if state.rejections else MAX_FACTOR))
    return following, memory._replace(ideal_step=ideal if error > NEGLIGIBLE else None)


def _is_not_convex(trial: Trial) -> bool:
    """Tell whether the cost fell by more than its slope along the correction allows.

    This sees a small jump beside much smooth motion.
    """
    start = trial.correction.start
    if trial.jumped or trial.well_predicted or trial.state.follows_saddle or not start:
        return trial.jumped
    slope = trial.state.geometry.inner_product(
        start.point, start.gradient, trial.update
    )
    return trial.falls_more_than(abs(slope))


def _least_error(trial: Trial, limits: Limits) -> tuple[float, Tangent | None]:
    """Return the error of a step's dense output, and the tangent that gives it."""
    state = trial.state
    probes = math.ceil(trial.step_size / (SPARSEST * state.span))
    error = step_error(trial, trial.tangent, probes, limits)
    has_others = len(state.steps) > 1 or not state.current.continuous
    if error > 1 and trial.tangent is not None and has_others:
        # An inexact Hessian spoils the tangents, but not the points. Without them the
        # interpolant has a lower order, and needs a probe near each end too.
        without = step_error(trial, None, probes + 2, limits)
        if without < min(error / 2, 1):
            return without, None
    return error, trial.tangent


def _stable_length(trial: Trial) -> tuple[float, tuple[Sample, ...]]:
    """Examine the inside of a long step; return how far it is a path of minima."""
    state, run = trial.state, trial.state.run
    start, found = state.current.parameter, state.samples
    while state.examines and found:
        last = found[-1]
        gap, left = horizon(found, state.span), abs(trial.parameter - last.parameter)
        lam = last.parameter + run.direction * left / math.ceil(left / gap)
        fraction = (lam - start) / (trial.parameter - start)
        if left <= gap or fraction <= 0:
            break
        lam, point = interpolated(trial, trial.tangent, fraction)
        spectrum = run.chooser.examined(
            state.at(lam), point, run.family.risk
        ).lower_edge()
        if spectrum.downhill is not None:
            share = 1 / (1 - spectrum.lowest / last.positive)
            return abs(last.parameter + share * (lam - last.parameter) - start), ()
        found += (Sample.of(lam, spectrum),)
    if len(found) > len(state.samples):
        # It may reach zero and rise again, as at a pitchfork from its ordered side.
        ahead = abs(found[-1].parameter - start) + forecast(found)
        if ahead < trial.step_size:
            return ahead, ()
    return math.inf, found[len(state.samples) :]
