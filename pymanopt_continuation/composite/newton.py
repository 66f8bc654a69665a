"""Newton's method with a line search, the corrector for envelopes.

A Newton step runs into kinks that the Hessian does not show. A trust region shrinks
until it meets them one by one; a line search stops just beyond many at once.
"""

import math
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from .._status import BUDGETS, Halt
from ..correctors.base import Correction, Corrector, Task
from ..geometry.arrays import Point, Tangent
from ..problem.diagnosis import COST_ROUNDING
from .bends import second_order_correction
from .duals import Changes, Duals
from .line_search import Found, search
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

# A step that a kink cuts short counts as this share of a stalled iteration, since it
# improves the active set.
CUT_SHORT = 0.1

# So many iterations may bring neither a fall of the cost nor half the gradient.
PATIENCE = 4

# After so many iterations, new multipliers and scales serve better than more of them.
MAX_ITERATIONS = 300

# A fall below this share of the energy is rounding error.
LEAST_FALL = 1e-16

# A step that was to gain less than this share of it ends a correction, whatever the
# gradient.
NO_FALL = 1e-24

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
    OUT_OF_REACH = auto()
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


class Iterate(NamedTuple):
    """A point of one correction, and what the next iteration needs to know.

    Attributes
    ----------
    force, least_force : float
        The gradient's norm in the run's units, and the least so far.
    radius : float
        The share of its size that a step may move a part by.
    streak : int
        The number of full steps in a row that lay well within the radius.
    stalled : float
        The number of iterations since the last progress.
    fall : float
        What the last step was to gain, or infinity if its model failed.
    met_edge : bool
        Whether the last search met a point where the cost is not finite.
    envelopes : dict or None
        More precise envelopes than the point itself gives.
    """

    point: Point
    cost: float
    force: float
    least_force: float
    number: int = 0
    radius: float = FIRST_RADIUS
    streak: int = 0
    stalled: float = 0.0
    fall: float = math.inf
    met_edge: bool = False
    envelopes: Envelopes | None = None


class SemismoothNewton(Corrector):
    """Conjugate gradients give the direction, and slopes the step.

    It serves one run. Its task's limit on the gradient is in the run's units, and its
    reach is a share of each part's unit. What a `Correction` has no place for is left
    in `outcome`. A user's corrector goes `first`.
    """

    uses_hessian = False
    outcome: Outcome

    def __init__(self, smoothed: Smoothed) -> None:
        self._smoothed, self.steps = smoothed, NewtonSteps(smoothed)
        self.first: Corrector | None = None
        self._duals, self._gain = Duals(smoothed), math.inf

    @property
    def is_factored(self) -> bool:
        """Whether the last step was solved with a factor of the Hessian."""
        return self.steps.factor is not None

    def forget_multipliers(self) -> None:
        """Drop what the last steps have left, before a start somewhere else."""
        self._duals, self._gain = Duals(self._smoothed), math.inf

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
        smoothed, problem = self._smoothed, task.problem
        x = smoothed.bounds.clip(task.start)  # A first corrector may have left them.
        start_cost = problem.cost(x)
        norms = [problem.gradient_norm(x)]
        force = self._force(x, problem.parameter)
        now = Iterate(x, start_cost, force, least_force=force)
        try:
            while (end := self._end(task, now)) is None:
                task.work.corrector_iterations += 1
                now = self._iterate(task, now)
                norms.append(problem.gradient_norm(now.point))
        except Halt as halt:
            halt.attempt, end = now.point, End.NOT_FINITE
            if halt.status in BUDGETS:
                raise
        envelopes = now.envelopes or smoothed.envelopes(now.point, problem.parameter)
        self.outcome = Outcome(task, end, envelopes, now.fall)
        return Correction(
            now.point,
            now.cost,
            tuple(norms),
            problem.metric,
            task.start,
            len(norms) - 1,
            start_cost=start_cost,
        )

    def _end(self, task: Task, now: Iterate) -> End | None:
        """Return why the correction ends at an iterate, if it does."""
        smoothed, limit = self._smoothed, task.tolerance.gradient_norm
        scales = smoothed.scales
        if not math.isfinite(now.cost + now.force):
            return End.FELL_TO_POLE if now.cost == -math.inf else End.NOT_FINITE
        if task.reach < math.inf:
            moves = smoothed.geometry.part_distances(task.start, now.point)
            if (moves > task.reach * scales.units.sizes).any():
                return End.OUT_OF_REACH
        least_fall = scales.energy * max((limit / scales.force) ** 2, LEAST_FALL)
        gains_little = now.fall <= least_fall
        # In an ill-conditioned problem only Newton's step shows how much is left.
        needs_step = not task.problem.parameter and smoothed.bounds.has_entries
        if now.force <= limit and (gains_little or not needs_step):
            return End.CONVERGED
        if now.fall <= NO_FALL * scales.energy:
            return End.CONVERGED
        if now.stalled > PATIENCE or (now.stalled and gains_little):
            return End.NOT_FINITE if now.met_edge else End.STALLED
        if (smoothed.geometry.part_sizes(now.point) > FAR * scales.units.sizes).any():
            return End.WENT_FAR
        return End.STALLED if now.number >= MAX_ITERATIONS else None

    def _iterate(self, task: Task, now: Iterate) -> Iterate:
        """Solve for a step, and search along it."""
        smoothed, problem, x = self._smoothed, task.problem, now.point
        geometry, lam = smoothed.geometry, problem.parameter
        envelopes = smoothed.envelopes(x, lam)
        # Secants spread the spectrum, which only a factor does not mind. After a full
        # step they would only slow the convergence.
        uses_secants = self.is_factored and not now.streak
        model = self._duals.secants(envelopes, lam) if uses_secants else envelopes
        forcing = (FORCING + now.number / 2) * FORCING ** min(now.streak, MAX_STREAK)
        enough = max(now.force / forcing, task.tolerance.gradient_norm / 2)
        step, solve = self.steps.step(task, x, model, enough, now.radius, self._gain)
        slope = geometry.inner_product(x, smoothed.slopes(x, lam).total, step)
        fall = self._gain = abs(slope)  # Only rounding makes a step lead uphill.
        extent = float((geometry.part_norms(x, step) / smoothed.units.sizes).max())
        is_last = extent <= LINEAR and not lam
        changes = (
            self._changes(x, envelopes, step) if self.is_factored or is_last else {}
        )
        if self.is_factored:
            self._duals.update(model, changes)

        found = None
        if extent <= NEGLIGIBLE:
            point = smoothed.bounds.moved(x, step)
            found = Found(point, 1.0, problem.cost(point))
        if found is None or not math.isfinite(found.cost):
            bend = partial(
                second_order_correction, smoothed, x, step, envelopes, changes, solve
            )
            found = search(
                smoothed, problem, x, now.cost, step, slope, bend if changes else None
            )
        is_full = found.share == 1
        if not is_full and extent > LINEAR:
            fall = math.inf  # The model failed, so it says nothing of what is left.
        linearised = self._linearised(x, changes) if is_full and is_last else None

        force = self._force(found.point, lam)
        has_fallen = found.cost < now.cost - COST_ROUNDING * abs(now.cost)
        is_cut_short = 0 < found.share < 1 and not found.met_edge
        stalled = now.stalled + (CUT_SHORT if is_cut_short else 1)
        is_long = GROWTH * extent >= now.radius
        return Iterate(
            found.point,
            found.cost,
            force,
            least_force=min(now.least_force, force),
            number=now.number + 1,
            radius=GROWTH * now.radius if is_full and is_long else now.radius,
            streak=now.streak + 1 if is_full and not is_long else 0,
            stalled=0.0 if has_fallen or force < now.least_force / 2 else stalled,
            fall=fall,
            met_edge=found.met_edge,
            envelopes=linearised,
        )

    def _force(self, point: Point, lam: float) -> float:
        gradient = self._smoothed.gradients(point, lam)[0]
        return self._smoothed.units.metric.dual_norm(point, gradient)

    def _changes(self, x: Point, envelopes: Envelopes, step: Tangent) -> Changes:
        """Return J·step for each block."""
        functions, units = self._smoothed.functions, self._smoothed.units
        return {
            block: functions.products(block, x, envelope.multiplier, units)(step)[0]
            for block, envelope in envelopes.items()
        }

    def _linearised(self, x: Point, changes: Changes) -> Envelopes:
        """Return the envelopes at λ = 0 after a short step, without forming its end.

        A stiff envelope would turn the rounding of that point into a large error of its
        multiplier.
        """
        envelopes = {}
        for block, change in changes.items():
            z, widths = block.value(x), self._smoothed.widths[block]
            width, shift = widths.at(0.0), widths.shift(0.0)
            if block.is_convex:
                shift = shift + change / width
            else:
                z = z + change
            envelopes[block] = block.term._envelope(z, width, shift)
        return envelopes
