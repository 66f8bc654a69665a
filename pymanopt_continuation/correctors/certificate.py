"""The test that the last point of a run must pass to be a success.

A run's tolerance rests on lengths that it measured on the way, so a point that has run
away would loosen its own. The certificate takes its lengths from the last point
alone, and only the metric and the estimate of the step from the run. The step that
is left must be small beside each part of it, and beside the distance over which the
gradient stays linear.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from .._status import Halt, Status
from ..geometry.arrays import EPS, Point, Tangent, leaves, rebuild, stored_norm
from ..geometry.base import Geometry
from ..geometry.differences import nearby
from ..problem.diagnosis import slopes_down
from ..problem.frozen import FrozenProblem
from .base import Correction
from .tolerance import Tolerance

# pymanopt's default min_gradient_norm, which its users expect of any optimizer.
GRADIENT_NORM = 1e-6

# The step that is left may be this share of the point. It is a few times the default
# tolerance, so that a sound run passes at once.
SHARE = 1e-6

# The gradient must be linear over this many of those steps. That puts the point within
# a few millionths of the distance over which the cost changes its shape.
LINEAR_STEPS = 1e5

# Linear means that the slopes over that distance and over half of it agree to this.
LINEAR = 0.25

# No probe is shorter than this share of the point, or rounding would decide it.
SHORTEST = 1e4 * EPS

# A degenerate minimum is never linear. Newton's step covers 1/(p − 1) of the way to
# that of xᵖ, so the slope turns within this many steps for any p up to 20.
TURNING_STEPS = 20

# Such a minimum has no length but the point's size, so the step must be this much
# smaller still.
DEGENERATE_SHARE = 1e-10

# The origin is the critical point if its gradient is this share of one nearby.
AT_ORIGIN = 1e-4

# A step reaches the origin if it leaves this share of the point. That allows for a
# retraction that is computed, and a manifold that misses the origin leaves far more.
REACHED = 1e-8

# A point that fails is corrected until the step has shrunk by this factor.
GAIN = 1e-4

# So many rounds reach rounding level from anywhere.
MAX_ROUNDS = 5

NO_MINIMUM = (
    "The cost flattens out or falls on without a minimum; add a term that bounds it, "
    "or start elsewhere"
)


def is_certified(problem: FrozenProblem, point: Point, step: Tangent) -> bool:
    """Tell whether a point is critical, given Newton's step or a longer one."""
    geometry, gradient = problem.geometry, problem.riemannian_gradient(point)
    norm = problem.gradient_norm(point)
    if norm == 0 or problem.is_rounding(point):
        return True
    if not norm <= GRADIENT_NORM:
        return False
    metric, size = problem.metric, problem.metric.size(point)
    ruler = metric.emphasised(geometry.part_sizes(point))
    length, error = metric.norm(point, step), ruler.norm(point, step)
    if not length > 0:
        return False

    def gradient_at(multiple: float) -> Tangent:
        return nearby(geometry, problem.riemannian_gradient, point, multiple * step)

    def update_size(change: Tangent) -> float:
        return ruler.norm(point, problem.preconditioner(point, change))

    if error <= SHARE * size:
        multiple = max(LINEAR_STEPS, SHORTEST * size / length)
        whole = gradient_at(multiple) - gradient
        half = gradient_at(multiple / 2) - gradient
        if update_size(whole - 2.0 * half) < LINEAR * update_size(whole):
            return True
    origin = _origin(geometry, point) if size <= TURNING_STEPS * length else None
    if origin is not None:
        # The origin has no size, so there the point stands or falls with it.
        there = geometry.transport(origin, point, problem.riemannian_gradient(origin))
        return metric.dual_norm(point, there) <= AT_ORIGIN * metric.dual_norm(
            point, gradient
        )
    slopes = (
        geometry.inner_product(point, g, step)
        for g in (gradient, gradient_at(TURNING_STEPS))
    )
    return error <= DEGENERATE_SHARE * size and math.prod(slopes) <= 0


def _origin(geometry: Geometry, point: Point) -> Point | None:
    """Step to the origin, or return None if the manifold does not lead there.

    A cone always does. Of a user's own manifold, only the step can tell.
    """
    zero = rebuild(point, (0 * leaf for leaf in leaves(point)))
    end = geometry.retraction(point, geometry.chord(point, zero))
    if geometry.is_cone or stored_norm(end) <= REACHED * stored_norm(point):
        return end
    return None


def certified(
    problem: FrozenProblem,
    correction: Correction,
    correct: Callable[[FrozenProblem, Point, Tolerance], Correction],
) -> Correction:
    """Correct on until a point is certified, or is as good as its noise allows.

    The result has a failure if neither comes about.
    """
    for _ in range(MAX_ROUNDS):
        problem, point = problem.measured_in(correction.metric), correction.point
        step = correction.remaining
        if step is not None and is_certified(problem, point, step):
            return correction
        size = problem.metric.size(point)
        relative = GAIN * correction.distance / size if size else 0.0
        if correction.gradient_norms[-1] > GRADIENT_NORM:  # That may be all it lacks.
            relative = SHARE
        tolerance = Tolerance(GRADIENT_NORM, min(relative, SHARE), least_travel=size)
        correction = correction.then(correct(problem, point, tolerance))
        if correction.failure:
            if correction.converged and slopes_down(problem, correction.point):
                break
            return correction
    detail = f"at λ = {problem.parameter:.10g} no critical point is near"
    failure = Halt(Status.CORRECTOR_FAILED, detail, correction.point, NO_MINIMUM)
    return replace(correction, failure=failure)
