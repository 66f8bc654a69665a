"""The default step control: as long as the path stays on one smooth branch."""

import math
from dataclasses import dataclass

from .._checks import positive
from .._status import Status
from ..geometry.arrays import Point
from .dense import between
from .predictors import secant
from .records import Step
from .stability import negative_curvature
from .state import PathState, Trial


@dataclass(frozen=True, kw_only=True)
class AdaptiveSteps:
    """Try the whole interval first, and shorten a step only for a reason.

    A step is retried shorter if the corrector fails, or if its two ends do not
    look like one smooth branch. The tests use the tangents that the predictor
    needs anyway, so they cost no linear solve. A step that looks broken however
    short it gets is a jump: the run goes on from the new minimiser, and records it.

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
        one more linear solve a step, and tightens the gradient tolerance to match.
    """

    detect_jumps: bool = True
    max_step: float | None = None
    path_tolerance: float | None = None

    def __post_init__(self) -> None:
        for name in ("max_step", "path_tolerance"):
            if getattr(self, name) is not None:
                positive(getattr(self, name), name)

    def propose(self, state: PathState) -> float:
        """Return the length that the last review asked for."""
        size = state.span if state.step_size is None else state.step_size
        return min(size, self.max_step or math.inf)

    def review(self, state: PathState, trial: Trial) -> tuple[bool, float]:
        """Judge a trial, and set the next step by how near it came to rejection."""
        size = trial.step_size
        if not trial.converged:
            hopeless = trial.correction.failure is Status.UNBOUNDED and (
                not self.detect_jumps or size < 1e-3 * state.span
            )
            return False, 0.0 if hopeless else size / 4
        error = 0.0
        if self.detect_jumps:
            state.longest_chord = max(state.longest_chord, trial.chord)
            if size > state.resolution:
                error = _roughness(state, trial)
            elif trial.jumped:
                return True, max(state.span / 100, 4 * state.resolution)
        if self.path_tolerance and error <= 1 and size > state.resolution:
            error = max(
                error, math.sqrt(_path_error(state, trial) / self.path_tolerance)
            )
        if not error <= 1:
            return False, size * max(0.3, 0.7 / math.sqrt(min(10.0, error)))
        growth = min(0.8 / math.sqrt(error + 1e-9), 1 if state.rejections else 3)
        if growth >= 1:  # A step that was cut at a stop is no reason to slow down.
            return True, max(growth * size, min(self.propose(state), state.span))
        return True, max(growth * size, state.resolution)


def _roughness(state: PathState, trial: Trial) -> float:
    """Measure how unlike one smooth branch a step looks; 1 is the limit.

    On a smooth branch the measure falls with the square of the step.
    """
    if trial.jumped:
        return math.inf
    error, blind = 0.1, False
    if not trial.well_predicted:
        # A quadratic cost falls by half of this slope, and a convex one by less
        # than all of it. This sees a small jump beside much smooth motion.
        slope = state.manifold.inner_product(
            trial.prediction, trial.correction.start_gradient, trial.correction_chord
        )
        if trial.is_minimum is not False and trial.falls_more_than(abs(slope)):
            return 4.0
        blind = state.current.tangent is None and len(state.steps) == 1
        error = 0.1 if blind else _bending(state, trial)
    probes = max(math.ceil(4 * trial.step_size / state.span) - 1, blind)
    for k in range(probes):
        if error <= 1:
            error = max(error, _defect(state, trial, (k + 0.882) / (probes + 1)))
    return error


def _bending(state: PathState, trial: Trial) -> float:
    """Compare the step's chord with the tangents at its ends, or the last chord."""
    geometry, start = state.manifold, state.current
    step = trial.parameter - start.parameter

    def apart(a: Point, b: Point, share: float) -> float:
        # The floor lets a path leave a point of rest, where no share would do.
        allowed = share * trial.chord + 1e-3 * state.longest_chord
        distance = geometry.chord_length(a, b)
        return distance / allowed if allowed > 0 and distance < math.inf else math.inf

    def ahead(fraction: float) -> Point:
        return geometry.shoot(start.point, fraction * step * start.tangent)

    def back(fraction: float) -> Point:
        return geometry.shoot(trial.point, -fraction * step * trial.tangent)

    def off_chord(share: float) -> float:
        return apart(secant(state, trial.parameter), trial.point, share) ** 2

    if start.tangent is None:
        error = off_chord(0.35)
        if error <= 1 and trial.tangent is not None:
            error = max(error, apart(back(1), start.point, 0.35) ** 2)
    else:
        error = apart(ahead(1), trial.point, 0.5) ** 2
        if error <= 1 and trial.tangent is not None:
            error = max(error, apart(ahead(0.5), back(0.5), 0.05))
    if error > 0.2 and len(state.steps) > 1:  # An inexact Hessian spoils the tangents.
        error = min(error, off_chord(0.1))
    return error


def _inside(state: PathState, trial: Trial, fraction: float) -> tuple[float, Point]:
    """Evaluate the dense output that the trial would have."""
    start = state.current.parameter
    end = Step(trial.parameter, trial.point, 0.0, 0.0, tangent=trial.tangent)
    at = start + fraction * (trial.parameter - start)
    return between(state.manifold, (*state.steps, end), len(state.steps), at)


def _defect(state: PathState, trial: Trial, fraction: float) -> float:
    """Look inside a long step, whose ends may agree by accident or by periodicity."""
    lam, point = _inside(state, trial, fraction)
    problem = state.at(lam)
    if not math.isfinite(problem.cost(point)):
        return math.inf
    norm = problem.gradient_norm(point)
    if (
        state.examines_curvature
        and negative_curvature(state, problem, point) is not None
    ):
        return 4.0
    if norm <= 10 * state.tolerance:
        return 0.0
    allowed = 0.1 * problem.gradient_norm(state.current.point)
    if state.current.tangent is not None:  # Stiffness inflates both alike.
        allowed += 0.1 * trial.correction.gradient_norms[0]
    return norm / allowed if allowed > 0 and norm < math.inf else math.inf


def _path_error(state: PathState, trial: Trial) -> float:
    """Bound the dense output's error by three Newton updates' length inside it."""
    lam, point = _inside(state, trial, 0.42)
    problem = state.at(lam)
    floor = max(state.tolerance, trial.correction.gradient_norm)
    if problem.gradient_norm(point) <= 2 * floor:
        return 0.0
    update = problem.hessian_system(point).solve(
        problem.riemannian_gradient(point), 1e-3
    )
    length = state.manifold.norm(point, update)
    return 3 * length if math.isfinite(length) else math.inf
