"""Making sure that a corrected point has converged, and is a minimum."""

import math
from dataclasses import replace

import numpy as np

from .._status import Halt, Status
from ..correctors.adapter import LONG, Correction
from ..correctors.convergence import SHORT_STEP
from ..correctors.newton import RiemannianNewton
from ..geometry.arrays import flatten
from ..geometry.curvature import Curvature
from ..geometry.krylov import is_small
from .state import DESCENT, NEWTON, PathState
from .trial import Trial, corrected

# A soft direction can hide among the null ones, whose eigenvalues are as large as the
# gradient. On a path, where it may be crossing zero, the gradient is made this much
# smaller to tell them apart. At the end of a homotopy only the distance matters, which
# a Newton correction to the second relative residual shows for far less work.
POLISH, SOFT_RESIDUAL = 1e-5, 1e-2
# The start, and the zeros of event functions, are corrected this much further than
# other points: what accuracy will be asked of them is not known.
EXTRA_ACCURACY = 1e-3
# Entries this far apart in size may be in different units. Eigenvalues go with the
# square, so from here on they approach the noise.
DISPARITY = 1e-5
# The rounds of correcting and examining, or of descending from saddle to saddle.
MAX_ROUNDS = 50


def examine(trial: Trial) -> bool:
    """Correct on until a point has converged for the curvature that it really has.

    Returns whether that moved it noticeably.
    """
    state, moved = trial.state, False
    for _ in range(MAX_ROUNDS):
        if not (trial.correction.failure or state.family.homotopy_steps):
            moved |= _polish(trial)
        if trial.correction.failure or trial.escape is not None:
            break
        if state.family.homotopy_steps and _mixes_units(trial):
            return _exhaust(trial) or moved
        tolerance, curvature = state.tolerance_for(trial.curvature), _softest(trial)
        if curvature == math.inf or not trial.extend(
            trial.corrector(trial.problem, trial.point, tolerance, curvature)
        ):
            break
        moved = True
    return moved


def _mixes_units(trial: Trial) -> bool:
    """Tell whether null directions may be variables far larger than the others.

    Their eigenvalues are then lost in the rounding of the small ones'.
    """
    state, sizes = trial.state, np.abs(flatten(trial.point))
    return (
        trial.curvature.is_singular
        and state.tolerance.gradient_norm is None
        and state.geometry.is_cone
        and is_small(state.geometry)
        and sizes.min() < DISPARITY * sizes.max()
    )


def _exhaust(trial: Trial) -> bool:
    """Correct until nothing improves, which is then no failure."""
    tolerance = replace(trial.state.tolerance, floor=0.0, max_distance=0.0)
    more = trial.corrector(trial.problem, trial.point, tolerance)
    stalled = more.iterations < LONG
    return trial.extend(replace(more, failure=None) if stalled else more)


def _polish(trial: Trial) -> bool:
    """Shrink the gradient if there are null directions, here or at the last sample."""
    state = trial.state

    def polished(known: Curvature, reach: float) -> Correction:
        tolerance = replace(state.tolerance_for(known), gradient_norm=None)
        corrector = NEWTON if trial.corrector is NEWTON else DESCENT
        softest = POLISH * known.positive
        return corrector(trial.problem, trial.point, tolerance, softest, reach=reach)

    # This spares an examination, unless the point slides off what may be a saddle.
    more = None
    if last := state.symmetry:
        more = polished(last, SHORT_STEP * trial.problem.length_scale(trial.point))
    if not (more and more.converged):
        if not trial.curvature.gap or trial.escape is not None:
            return False
        more = polished(trial.curvature, math.inf)
    if not (more.converged and more.iterations):
        return False
    trial.forget("curvature", "escape")
    return trial.extend(replace(more, failure=None, distance=trial.correction.distance))


def _softest(trial: Trial) -> float:
    """Return the curvature that turns the residual into the distance left."""
    state, problem, point = trial.state, trial.problem, trial.point
    relative = state.tolerance.gradient_norm is None
    if relative and state.family.homotopy_steps and trial.curvature.is_singular:
        gradient = problem.riemannian_gradient(point)
        update = problem.hessian_system(point).solve(gradient, SOFT_RESIDUAL)
        if (distance := state.geometry.norm(point, update)) > 0:
            return problem.residual(point) / distance
    return trial.curvature.positive


def descend(trial: Trial) -> None:
    """Go from saddle to saddle, down to a minimum."""
    for _ in range(MAX_ROUNDS):
        if not trial.converged or trial.escape is None:
            return
        softest = -trial.curvature.lowest
        lower = corrected(trial.state, trial.parameter, trial.escape, DESCENT, softest)
        trial.problem, trial.corrector = lower.problem, DESCENT
        trial.forget("curvature", "escape", "tangent")
        trial.extend(lower.correction)
        examine(trial)
    failure = Halt(Status.CORRECTOR_FAILED, "from saddle to saddle", trial.point)
    trial.extend(replace(trial.correction, iterations=0, failure=failure))


def first_point(state: PathState) -> Trial:
    """Correct the start to a minimum; Newton's method stays on a saddle instead."""
    lam, point, usual = state.start.parameter, state.start.point, state.tolerance
    if state.examines:
        usual = replace(usual, floor=state.first_floor(lam, point))
    # Its travel is still to come.
    size = max(state.geometry.length_scale(point), state.find_length(lam, point))
    state.tolerance = replace(usual, travel=size)
    trial = corrected(state, lam, point)
    examined = trial.converged and state.examines_at(lam)
    by_newton = isinstance(state.corrector.optimizer, RiemannianNewton)
    more = trial.correction
    if examined and state.tolerance.gradient_norm is None:
        size = trial.problem.length_scale(trial.point)
        closer = replace(usual, max_distance=EXTRA_ACCURACY * usual.relative * size)
        trial.corrector = NEWTON if by_newton else DESCENT
        if (more := trial.corrector(trial.problem, trial.point, closer)).converged:
            trial.extend(more)
    if more.iterations or trial.corrector_iterations:
        trial.problem.least_length = state.find_length(lam, more.point)
    state.tolerance = replace(state.tolerance, travel=state.least_length, floor=0.0)
    if examined:
        examine(trial)
        if by_newton and trial.converged and trial.escape is not None:
            state.follows_saddle, state.examines = True, False
        else:
            descend(trial)
    return trial
