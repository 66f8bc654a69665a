"""From a guess to a point of the curve, with its eigenvalues and its tangent."""

import math
from typing import Any

import numpy as np

from ..._status import Halt, Status
from ...correctors.base import Correction
from ...geometry.arrays import Point, Tangent, is_finite
from ...hessian import Border, Hessian, MatrixFree, Metric
from ...problem.diagnosis import measure_noise, rounding_floor, typical_curvature
from ...problem.frozen import FrozenProblem
from .curve import Curve, CurvePoint, Direction, Rejected

# Newton's method aims at this distance in arclength, which is a decade below the
# precision of events.
ACCURATE = 1e-9

# Beside a singular point it aims at this, since the tangent magnifies errors there.
EXACT = 1e-13

# This distance will do if the iteration stops contracting.
ACCEPTABLE = 1e-8

# Each update must be this much shorter than the last. At a branch point Newton's
# method gains only a half, or two thirds.
CONTRACTION = 0.7

# With quadratic convergence, a guess that needs more updates than this was too far off.
MAX_UPDATES = 12

# The relative residual of an update is at most this, and falls with its length.
LOOSEST = 1e-3

# The last update aims at this share of the distance allowed.
SAFETY = 0.1

# A residual need be no smaller than this, since the next update makes up for it.
TIGHTEST = 1e-9

# The relative residual of a tangent, whose rate locates a turn to that precision.
TANGENT_RESIDUAL = 1e-9

# Neither a tangent nor a gradient has this share of itself along a symmetry's orbit.
ALONG_ORBIT = 0.5

# A tangent with this cosine to the null vectors is within a step's turn of them.
ALONG_NULL = 0.95

# The tangent's equation has no solution if this share of its right-hand side lies along
# null directions.
INCONSISTENT = 1e-2

# A differenced ∂λ gradient has up to this error, beside the Hessian's typical size.
RATE_NOISE = 1e-6


def correct(
    curve: Curve,
    near: CurvePoint,
    guess: tuple[float, Point],
    position: float,
    *,
    fixed: bool = False,
    aim: float = ACCURATE,
) -> CurvePoint:
    """Correct a guess: across the tangent at `near`, or at `fixed` λ."""
    problem, correction = newton(
        curve, *guess, near.metric, None if fixed else near, aim
    )
    hessian = examined(curve, problem, correction.point)
    direction = tangent(curve, problem, hessian, curve.carried(near, correction.point))
    return curve_point(curve, hessian, correction, direction, position)


def examined(curve: Curve, problem: FrozenProblem, point: Point) -> Hessian:
    """Return the Hessian with its eigenpairs, or reject the point."""
    run = curve.run
    hessian = run.chooser.examined(problem, point, run.family.risk, eigenpairs=True)
    if not hessian.eigenpairs().decided:
        detail = f"the eigenvalues did not converge at λ = {problem.parameter:.10g}"
        raise Rejected(Halt(Status.CORRECTOR_FAILED, detail, point))
    return hessian


def curve_point(
    curve: Curve,
    hessian: Hessian,
    correction: Correction,
    direction: Direction,
    position: float,
) -> CurvePoint:
    """Record a corrected point."""
    step = curve.run.record(
        hessian.problem.parameter,
        correction,
        corrector_iterations=correction.iterations,
        tangent=direction.vector,
        parameter_rate=direction.rate,
        arclength=position,
        **stability(hessian),
    )
    return CurvePoint(step, hessian.stand_in())


def stability(hessian: Hessian) -> dict[str, Any]:
    """Return the fields of a step that tell of its Hessian."""
    index = hessian.eigenpairs().morse_index
    return {
        "lowest_eigenvalue": hessian.lowest_eigenvalue(),
        "is_minimum": index == 0,
        "morse_index": index,
        "_nullity": hessian.eigenpairs().nullity,
    }


def tangent(
    curve: Curve, problem: FrozenProblem, hessian: Hessian, before: Direction
) -> Direction:
    """Return the unit tangent that points the way of `before`."""
    point = hessian.point
    rate = problem.gradient_derivative(point)
    direction = Direction(hessian.solve(-1.0 * rate, TANGENT_RESIDUAL), 1.0)
    if not (is_finite(rate) and is_finite(direction)):
        raise Rejected(
            Halt(Status.NOT_FINITE, f"at λ = {problem.parameter:.10g}", point)
        )
    if hessian.eigenpairs().nullity:
        direction = _singular_tangent(curve, problem, hessian, rate, before, direction)
    sign = math.copysign(1, curve.inner(point, direction, before))
    return direction.scaled(sign / curve.norm(point, direction))


def _singular_tangent(
    curve: Curve,
    problem: FrozenProblem,
    hessian: Hessian,
    rate: Tangent,
    before: Direction,
    regular: Direction,
) -> Direction:
    """Choose between a null vector and the `regular` tangent, which leaves those out.

    The curve runs along a null vector if it did so before, as it does beside a
    pitchfork. So it does exactly on a fold, where the tangent's equation, with `rate`
    on its right, has no solution. Otherwise the null vectors are a symmetry's.
    """
    point, metric, spectrum = hessian.point, hessian.metric, hessian.eigenpairs()

    def null_part(gradient: Tangent) -> Tangent:
        inner = curve.geometry.inner_product
        parts = (float(inner(point, gradient, v)) * v for v in spectrum.null_vectors)
        return sum(parts, 0.0 * gradient)

    rest = curve.across(point, before.vector, spectrum.null_vectors)
    kept = Direction(before.vector - rest, 0.0)
    if curve.norm(point, kept) > ALONG_NULL * curve.norm(point, before):
        return kept
    unmatched = null_part(rate)
    typical = typical_curvature(problem.measured_in(metric), point)
    noise = max(spectrum.null_bounds.max(), RATE_NOISE * typical)
    noise *= curve.unit * curve.norm(point, regular)
    allowed = max(INCONSISTENT * metric.dual_norm(point, rate), noise)
    if metric.norm(point, unmatched) > allowed:
        return Direction(unmatched, 0.0)
    return Direction(curve.across(point, regular.vector, spectrum.null_vectors), 1.0)


def newton(
    curve: Curve,
    lam: float,
    start: Point,
    metric: Metric,
    across: CurvePoint | None,
    aim: float,
) -> tuple[FrozenProblem, Correction]:
    """Apply Newton's method while it contracts, in the metric of a point nearby."""
    run, point, floor = curve.run, start, 0.0
    limit = run.start.min_gradient_norm
    if metric.spectrum and metric.spectrum.nullity:
        floor = rounding_floor(curve.at(lam, metric), start)
    iterates: list[tuple[float, FrozenProblem, Point]] = []
    norms: list[float] = []
    length = left = math.inf
    for _ in range(MAX_UPDATES):
        problem = curve.at(lam, metric)
        if not math.isfinite(problem.cost(point) + problem.gradient_norm(point)):
            raise Rejected(Halt(Status.NOT_FINITE, f"at λ = {lam:.10g}", point))
        gradient = problem.riemannian_gradient(point)
        residual = metric.norm(point, problem.preconditioner(point, gradient))
        norms.append(problem.gradient_norm(point))
        # The distance left shrinks as the residual does.
        left = length * residual / iterates[-1][0] if iterates else math.inf
        if metric.dual_norm(point, gradient) <= floor * metric.size(
            point
        ) or problem.is_rounding(point):
            left = 0.0
        iterates.append((residual, problem, point))
        if left <= aim and (limit is None or norms[-1] <= limit):
            break
        update = _update(curve, problem, point, across, _forcing(metric, left, aim))
        run.work.corrector_iterations += 1
        last, length = length, curve.norm(point, update)
        if not length < min(
            CONTRACTION * last, max(1, curve.ruler.size(point) / curve.unit)
        ):
            left = length
            break
        point, lam = curve.geometry.retraction(point, update.vector), lam + update.rate
    best = min(range(len(iterates)), key=lambda k: iterates[k][0])
    if limit is not None:
        best = min(range(len(norms)), key=norms.__getitem__)
    _, problem, point = iterates[best]
    if not (left <= ACCEPTABLE or _is_noise(problem, point)):
        status = Status.CORRECTOR_FAILED if math.isfinite(length) else Status.NOT_FINITE
        detail = f"gradient norm {norms[best]:.1e} at λ = {problem.parameter:.10g}"
        raise Rejected(Halt(status, detail, point))
    history = tuple(norms[: best + 1])
    return problem, Correction(point, problem.cost(point), history, metric, start, best)


def _forcing(metric: Metric, left: float, aim: float) -> float:
    """Return the relative residual for an update, given the distance left."""
    # A residual as small as that distance converges quadratically. The last update
    # needs only to get well below the aim.
    enough = SAFETY * aim / (left or aim)
    rtol = min(max(left, enough), LOOSEST)
    if (near := metric.spectrum) is not None:
        # The residual hardly shows an error along an eigenvalue that has all but
        # vanished.
        sizes = np.abs([*near.values[~near.is_null], *near.above])
        rtol *= sizes.min() / sizes.max() if len(sizes) else 1
    return max(rtol, TIGHTEST)


def _is_noise(problem: FrozenProblem, point: Point) -> bool:
    force = problem.metric.dual_norm(point, problem.riemannian_gradient(point))
    return force <= measure_noise(problem, point).gradient


def _update(
    curve: Curve,
    problem: FrozenProblem,
    point: Point,
    across: CurvePoint | None,
    rtol: float,
) -> Direction:
    """Solve Newton's equation, at right angles to a tangent or else at fixed λ."""
    gradient = problem.riemannian_gradient(point)
    normal = Direction(0.0 * gradient, 1.0)
    if across:
        vector, rate = across.normal or across.tangent
        normal = Direction(
            curve.geometry.transport(across.step.point, point, vector), rate
        )
    null = _symmetries(curve, problem, point, gradient, normal.vector)
    hessian, near = MatrixFree(problem, point, null=null), problem.metric.spectrum
    if near is not None and near.nullity and not null:
        rtol = TIGHTEST  # An error along a null vector does not show in the residual.
    if across is None:
        vector = hessian.solve(-1.0 * gradient, rtol)
        return Direction(curve.across(point, vector, null), 0.0)
    border = Border(
        problem.gradient_derivative(point),
        curve.ruler.as_gradient(normal.vector) / curve.unit / curve.unit,
        normal.rate / curve.run.span**2,
    )
    vector, rate = hessian.solve_bordered(border, -1.0 * gradient, 0.0, rtol)
    return Direction(curve.across(point, vector, null), rate)


def _symmetries(
    curve: Curve,
    problem: FrozenProblem,
    point: Point,
    gradient: Tangent,
    along: Tangent,
) -> list[Tangent]:
    """Return the null vectors nearby, if an update can keep at right angles to them.

    That makes Newton's equation regular. Those of a fold or a branch point are needed,
    though: the gradient or the curve runs `along` them.
    """
    geometry, metric, near = curve.geometry, problem.metric, problem.metric.spectrum
    if near is None or not near.nullity:
        return []
    null = [geometry.transport(near.point, point, v) for v in near.null_vectors]
    slope = math.hypot(*(geometry.inner_product(point, gradient, v) for v in null))
    motion = curve.ruler.norm(point, along - curve.across(point, along, null))
    is_orbit = slope <= ALONG_ORBIT * metric.dual_norm(point, gradient)
    return null if is_orbit and motion <= ALONG_ORBIT * curve.unit else []
