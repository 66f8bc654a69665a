"""Making sure that a corrected point has converged, and is a minimum."""

import math
from dataclasses import replace

from .._status import Halt, Status
from ..correctors.base import Correction, Corrector, check_gradient
from ..correctors.certificate import certified
from ..correctors.descent import Descent
from ..correctors.monitor import SHORT_STEP
from ..correctors.tolerance import RELATIVE_DISTANCE, Tolerance
from ..geometry.arrays import Point
from ..hessian import MatrixFree, Metric
from ..problem.diagnosis import rounding_floor
from ..problem.frozen import FrozenProblem
from .state import PathState
from .trial import DESCENT, EXTRA_ACCURACY, NEWTON, Trial, corrected

# A soft direction can hide among the null ones, whose eigenvalues are as large as the
# gradient. Where it may be crossing zero, the gradient is made this much smaller to
# tell them apart.
POLISH = 1e-5

# Elsewhere only the distance matters, which a Newton step with this relative residual
# shows for far less work.
SOFT_RESIDUAL = 1e-2

# The rounds of correcting and examining, or of descending from saddle to saddle. Each
# takes a whole correction, and few points need three.
MAX_ROUNDS = 50

# Finishes a correction that the Hessian shows to have stopped short.
FINISH = Descent()


def examine(trial: Trial) -> Trial:
    """Correct on until a point has converged for the Hessian that it really has.

    The result is examined, unless a correction failed.
    """
    for _ in range(MAX_ROUNDS):
        if trial.state.run.family.has_crossings and not trial.correction.failure:
            trial = _polished(trial)
        if not trial.converged:
            return trial
        trial = _with_hessian(trial)
        if trial.escape is not None or trial.correction.failure:
            return trial
        problem = trial.problem.measured_in(trial.hessian.stand_in())
        tolerance = replace(trial.tolerance, floor=noise_floor(trial))
        curvature = _softest(trial, problem, tolerance.floor)
        if curvature == math.inf:
            return trial
        if curvature is None:
            tolerance = replace(tolerance, relative=0.0)
            curvature = trial.spectrum.positive
        more = trial.state.run.correct(
            _finisher(trial), problem, trial.point, tolerance, curvature
        )
        trial = trial.extended(more)
        if trial.examined_hessian:
            return trial
    return _with_hessian(trial) if trial.converged else trial


def _with_hessian(trial: Trial) -> Trial:
    return (
        trial
        if trial.examined_hessian
        else replace(trial, examined_hessian=trial.hessian)
    )


def _finisher(trial: Trial) -> Corrector:
    """Return the library's own corrector that is to the same end as a trial's."""
    if trial.state.follows_saddle or trial.corrector.stays_on_saddles:
        return NEWTON
    return FINISH


def noise_floor(trial: Trial) -> float:
    """Return the `Tolerance.floor` that an examined trial and those after it need."""
    if not trial.spectrum.nullity:
        return 0.0
    return rounding_floor(trial.problem.measured_in(trial.hessian.metric), trial.point)


def _polished(trial: Trial) -> Trial:
    """Shrink the gradient if there are null directions, here or at the last sample."""
    state, point = trial.state, trial.point

    def polish(metric: Metric, floor: float, reach: float) -> Correction:
        assert metric.spectrum is not None
        tolerance = replace(
            trial.tolerance,
            gradient_norm=math.inf,
            relative=POLISH * RELATIVE_DISTANCE,
            floor=floor,
        )
        problem, curvature = trial.problem.measured_in(metric), metric.spectrum.positive
        return state.run.correct(
            _finisher(trial), problem, point, tolerance, curvature, reach
        )

    # This spares an examination, unless the point slides off what may be a saddle.
    more = None
    if state.has_symmetry:
        reach = SHORT_STEP * trial.problem.length_scale(point)
        more = polish(state.metric, state.tolerance.floor, reach)
    if not (more and more.converged):
        if not trial.spectrum.has_symmetry or trial.escape is not None:
            return trial
        more = polish(trial.hessian.stand_in(), noise_floor(trial), math.inf)
    if not (more.converged and more.iterations):
        return trial
    more = replace(more, failure=None, distance=trial.correction.distance)
    return replace(trial.extended(more), examined_hessian=None)


def _softest(trial: Trial, problem: FrozenProblem, floor: float) -> float | None:
    """Return the curvature that turns the metric's update into the distance left.

    An eigenvalue may be null only because it is lost in noise. Unlike a symmetry, such
    a direction has a slope, and Newton's step shows how far that leads. If even that is
    lost, the result is None, and only noise can end the correction.
    """
    spectrum, metric, point = trial.spectrum, problem.metric, trial.point
    gradient = problem.riemannian_gradient(point)
    if not spectrum.nullity or trial.tolerance.is_absolute:
        return trial.hessian.update_curvature(gradient)
    force = metric.dual_norm(point, gradient)
    if force <= floor * metric.size(point):
        return spectrum.positive
    hessian = MatrixFree(problem, point, null=())
    step = hessian.solve(gradient, SOFT_RESIDUAL)
    if not metric.dual_norm(point, gradient - hessian.apply(step)) < force / 2:
        return None
    update = problem.preconditioner(point, gradient)
    return metric.norm(point, update) / metric.norm(point, step)


def descend(trial: Trial) -> Trial:
    """Go from saddle to saddle, down to a minimum."""
    for _ in range(MAX_ROUNDS):
        if not trial.converged or trial.escape is None:
            return _with_hessian(trial) if trial.converged else trial
        state = replace(trial.state, metric=trial.hessian.metric.diagonal())
        softest: float | None = -trial.spectrum.lowest
        if trial.spectrum.downhill is None:  # With no curvature, no distance is known.
            state = replace(state, tolerance=replace(state.tolerance, relative=0.0))
            softest = None
        lower = corrected(state, trial.parameter, trial.escape.point, DESCENT, softest)
        whole = trial.correction.then(lower.correction)
        trial = examine(
            replace(
                lower, state=trial.state, tolerance=trial.tolerance, correction=whole
            )
        )
    failure = Halt(Status.CORRECTOR_FAILED, "from saddle to saddle", trial.point)
    return replace(trial, correction=replace(trial.correction, failure=failure))


def certify(trial: Trial) -> Trial:
    """Hold the last point of a run to the certificate, unless the user set a limit."""
    state = trial.state
    is_judged = trial.tolerance.is_absolute or state.run.family.judges_itself
    if is_judged or not trial.converged:
        return trial
    corrector = _finisher(trial) if state.examines else trial.corrector

    def correct(
        problem: FrozenProblem, point: Point, tolerance: Tolerance
    ) -> Correction:
        tolerance = replace(
            tolerance, floor=noise_floor(trial) if trial.examined_hessian else 0.0
        )
        known = problem.metric.spectrum
        curvature = known.positive if known and known.positive < math.inf else None
        return state.run.correct(corrector, problem, point, tolerance, curvature)

    if not corrector.stays_on_saddles:
        check_gradient(trial.problem, trial.point)
    norms = trial.correction.gradient_norms[-1:]
    last = replace(trial.correction, iterations=0, gradient_norms=norms)
    return trial.extended(certified(trial.problem, last, correct))


def first_point(state: PathState) -> Trial:
    """Correct the start to a minimum; Newton's method stays on a saddle instead.

    The trial's state has the lengths and the metric that were found on the way.
    """
    run, usual = state.run, state.tolerance
    lam, point = run.start.parameter, run.start.point
    if state.corrector.uses_hessian:
        state = replace(state, metric=run.first_metric(lam, point))
    least = run.least_length(lam, point, state.metric)
    floor = rounding_floor(state.at(lam), point) if state.examines_at(lam) else 0.0
    # Its travel is still to come, so its size stands in.
    first = replace(
        usual, floor=floor, least_travel=max(state.metric.size(point), least)
    )
    trial = corrected(replace(state, tolerance=first), lam, point)
    is_examined = trial.converged and state.examines_at(lam)
    if is_examined and not trial.tolerance.is_absolute:
        size = trial.problem.length_scale(trial.point)
        closer = replace(first.tightened(EXTRA_ACCURACY), least_travel=size)
        more = run.correct(_finisher(trial), trial.problem, trial.point, closer)
        if more.converged:
            trial = trial.extended(more)
    metric = trial.problem.metric
    if trial.corrector_iterations and not least:
        least = run.least_length(lam, trial.point, metric)
    state = replace(state, metric=metric, tolerance=replace(usual, least_travel=least))
    tolerance = replace(trial.tolerance, floor=0.0, least_travel=least)
    problem = run.at(lam, metric, least) if least else trial.problem
    trial = Trial(state, problem, tolerance, trial.corrector, trial.correction)
    if not is_examined:
        return trial
    trial = examine(trial)
    if (
        state.corrector.stays_on_saddles
        and trial.converged
        and trial.escape is not None
    ):
        return replace(trial, state=replace(state, follows_saddle=True, examines=False))
    return descend(trial)
