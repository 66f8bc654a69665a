"""Newton's method with a line search, the corrector for envelopes.

A Newton step runs into kinks that the Hessian does not show. A trust region shrinks
until it meets them one by one; a line search stops just beyond many at once.
"""

import math
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._status import BUDGETS, Halt
from ..correctors.base import Correction, Corrector, Task
from ..geometry.arrays import Point, Tangent
from ..problem.diagnosis import COST_ROUNDING
from .smoothed import Envelopes, Smoothed
from .system import NewtonSteps

# A solve's relative residual is at first the inverse of this, and falls like 1/k (Dembo
# and Steihaug, 1983). Each full step in a row divides it by this again.
FORCING = 5

# That goes on for so many steps, which reach the precision of the products.
MAX_STREAK = 6

# A step moves no part by more than this share of its size, at first.
FIRST_RADIUS = 0.5

# That radius grows by this factor after a full step that came within this factor of it.
GROWTH = 3

# A correction ends once a part has grown by this factor, since the scales are then
# stale.
FAR = 10

# A line search may leave this share of the slope.
SLOPE = 0.3

# Each of its trials lies at least this share inside the bracket.
MARGIN = 0.2

# So many trials shrink the bracket by ten decades or more.
MAX_TRIALS = 30

# After so many trials the slope must leap at a sharp kink. Any point in or just beyond
# it will do, where the next Hessian sees it.
SHARP_KINK = 8

# A step that a kink cuts short counts as this share of a stalled iteration, since it
# improves the active set.
CUT_SHORT = 0.1

# So many iterations may bring neither a fall of the cost nor half the gradient.
PATIENCE = 4

# After so many iterations, new multipliers and scales serve better than more of them.
MAX_ITERATIONS = 300

# A fall below this share of the energy is rounding error.
LEAST_FALL = 1e-16

# The terms of the cost may cancel, and leave this share of the energy as its noise.
ENERGY_ROUNDING = 2e-15

# A step below this share of the point is taken unseen, since slopes would show only
# noise.
NEGLIGIBLE = 1e-13

# Over a step below this share of the point, z is linear to the last digit that matters.
LINEAR = 1e-6


class End(Enum):
    """Why a correction ended."""

    CONVERGED = auto()
    STALLED = auto()
    WENT_FAR = auto()
    NOT_FINITE = auto()
    FELL_TO_POLE = auto()


class Outcome(NamedTuple):
    """What a correction found, beside its `Correction`.

    `fall` is what the last Newton step was to gain, or infinity if none was taken.
    """

    task: Task
    end: End
    envelopes: Envelopes
    fall: float


class Found(NamedTuple):
    """The end of a line search, its share of the step, and what else it met."""

    point: Point
    share: float
    cost: float
    met_edge: bool = False


class SemismoothNewton(Corrector):
    """Conjugate gradients give the direction, and slopes the step.

    It serves one run. Its task's limit on the gradient is in the run's units, and what
    a `Correction` has no place for is left in `outcome`. A user's corrector goes
    `first`.
    """

    uses_hessian = False
    outcome: Outcome

    def __init__(self, smoothed: Smoothed) -> None:
        self._smoothed, self.steps = smoothed, NewtonSteps(smoothed)
        self.first: Corrector | None = None
        self._gain = math.inf

    def __call__(self, task: Task) -> Correction:
        """Minimise the smoothed cost. Only a budget raises."""
        units = self._smoothed.units
        if self.first is None or not task.problem.parameter:
            return self._minimise(task)
        limit = task.tolerance.gradient_norm / units.per_dimension.max()
        given = self.first(replace(task, tolerance=task.tolerance.with_limit(limit)))
        start = given.point if given.converged else task.start
        return given.then(self._minimise(replace(task, start=start)))

    def _minimise(self, task: Task) -> Correction:
        smoothed, problem, lam = self._smoothed, task.problem, task.problem.parameter
        geometry, units = smoothed.geometry, smoothed.units
        limit = task.tolerance.gradient_norm
        x = smoothed.bounds.clip(task.start)
        cost = start_cost = problem.cost(x)
        norms, force = [problem.gradient_norm(x)], self._force(x, lam)
        # In an ill-conditioned problem only Newton's step shows how much is left.
        needs_step = not lam and smoothed.bounds.has_entries
        least_fall = smoothed.energy * max((limit / smoothed.force) ** 2, LEAST_FALL)
        radius, streak, stalled, fall = FIRST_RADIUS, 0, 0.0, math.inf
        best, envelopes, end, met_edge = force, None, End.STALLED, False
        try:
            for count in range(MAX_ITERATIONS):
                if not math.isfinite(cost + force):
                    end = End.FELL_TO_POLE if cost == -math.inf else End.NOT_FINITE
                    break
                is_close = fall <= least_fall or not needs_step
                if (
                    force <= limit and is_close
                ) or fall <= LEAST_FALL**1.5 * smoothed.energy:
                    end = End.CONVERGED
                    break
                if stalled > PATIENCE or (stalled and fall <= least_fall):
                    end = End.NOT_FINITE if met_edge else End.STALLED
                    break
                if np.any(geometry.part_sizes(x) > FAR * units.sizes):
                    end = End.WENT_FAR
                    break
                task.work.corrector_iterations += 1
                enough = (
                    force / (FORCING + count / 2) / FORCING ** min(streak, MAX_STREAK)
                )
                step = self.steps.step(
                    task, x, max(enough, limit / 2), radius, self._gain
                )
                fall = self._gain = -geometry.inner_product(
                    x, smoothed.slopes(x, lam).total, step
                )
                extent = float(np.max(geometry.part_norms(x, step) / units.sizes))
                if extent <= NEGLIGIBLE:
                    end_point = smoothed.bounds.moved(x, step)
                    found = Found(end_point, 1.0, problem.cost(end_point))
                if extent > NEGLIGIBLE or not math.isfinite(found.cost):
                    found = self._search(task, x, cost, step, -fall)
                if found.share < 1 and extent > LINEAR:
                    # The model failed, so it says nothing of what is left.
                    fall = math.inf
                is_full, envelopes = found.share == 1, None
                if is_full and extent <= LINEAR and not lam:
                    envelopes = self._linearised(x, lam, step)
                streak = streak + 1 if is_full and GROWTH * extent < radius else 0
                radius *= GROWTH if is_full and GROWTH * extent >= radius else 1
                has_fallen = found.cost < cost - COST_ROUNDING * abs(cost)
                x, cost, met_edge = found.point, found.cost, found.met_edge
                norms.append(problem.gradient_norm(x))
                force = self._force(x, lam)
                stalled += CUT_SHORT if 0 < found.share < 1 and not met_edge else 1
                if has_fallen or force < best / 2:
                    stalled = 0.0
                best = min(best, force)
        except Halt as halt:
            halt.attempt, end = x, End.NOT_FINITE
            if halt.status in BUDGETS:
                raise
        self.outcome = Outcome(task, end, envelopes or smoothed.envelopes(x, lam), fall)
        return Correction(
            x,
            cost,
            tuple(norms),
            problem.metric,
            task.start,
            len(norms) - 1,
            start_cost=start_cost,
        )

    def _force(self, point: Point, lam: float) -> float:
        gradient = self._smoothed.gradients(point, lam)[0]
        return self._smoothed.units.metric.dual_norm(point, gradient)

    def _linearised(self, x: Point, lam: float, step: Tangent) -> Envelopes:
        """Return the envelopes at the end of a short step, without forming that point.

        A stiff envelope would turn the rounding of the point into a large error of its
        multiplier.
        """
        envelopes = {}
        for block, here in self._smoothed.envelopes(x, lam).items():
            z, (width, shift) = block.value(x), block.smoothing(lam)
            change = self._smoothed.products(block, x, here.multiplier)(step)[0]
            if block.is_convex:
                envelopes[block] = block.term._envelope(
                    z, width, shift + change / width
                )
            else:
                envelopes[block] = block.term._envelope(z + change, width, shift)
        return envelopes

    def _search(
        self, task: Task, x: Point, cost: float, step: Tangent, first: float
    ) -> Found:
        """Take the step, or the share of it at which the slope all but vanishes."""
        smoothed, problem = self._smoothed, task.problem
        geometry, met_edge = smoothed.geometry, False
        noise = max(COST_ROUNDING * abs(cost), ENERGY_ROUNDING * smoothed.energy)
        if smoothed.units.is_single:
            noise = float(np.finfo(np.float32).eps) * max(abs(cost), smoothed.energy)
        low, low_slope = Found(x, 0.0, cost), first
        high, high_slope, share = Found(x, 1.0, math.inf), math.nan, 1.0
        for trial in range(MAX_TRIALS if first < 0 else 0):
            y = smoothed.bounds.moved(x, share * step)
            value, slope = problem.cost(y), math.nan
            if math.isfinite(value):
                gradient = smoothed.slopes(y, problem.parameter).total
                slope = geometry.inner_product(
                    y, gradient, geometry.transport(x, y, step)
                )
            if not math.isfinite(slope):
                met_edge = True
                smoothed.units = replace(smoothed.units, has_edges=True)
            if value == -math.inf:
                return Found(y, share, value)
            falls = value <= cost + noise
            if falls and (abs(slope) <= -SLOPE * first or (slope < 0 and share == 1)):
                return Found(y, share, value, met_edge)
            if falls and slope > 0 and trial >= SHARP_KINK:
                return Found(y, share, value, met_edge)
            if falls and slope < 0:
                low, low_slope = Found(y, share, value), slope
            else:
                high, high_slope = Found(y, share, value), slope
            share = _next_share(low, low_slope, high, high_slope)
        return low._replace(met_edge=met_edge)


def _next_share(low: Found, low_slope: float, high: Found, high_slope: float) -> float:
    """Return where the slope should vanish within a bracket.

    On a parabola that is the secant's zero. If the cost has risen it may have a kink
    instead, which lies where the two tangents meet.
    """
    width, zero, least = high.share - low.share, 0.5, MARGIN
    if high_slope > 0:
        zero = low_slope / (low_slope - high_slope)
        if low.cost < high.cost < math.inf:
            mean_slope = (high.cost - low.cost) / width
            zero = min(zero, (high_slope - mean_slope) / (high_slope - low_slope))
            least = MARGIN**2
    return low.share + width * min(max(zero, least), 1 - MARGIN)
