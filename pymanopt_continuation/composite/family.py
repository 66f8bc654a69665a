"""The schedule: the path that sharpens a composite problem, and the multipliers."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._status import Halt, Status
from ..correctors.base import Correction, Corrector
from ..geometry.arrays import Point, is_finite
from ..problem.family import Approach
from ..tracking.decisions import Plan, Verdict
from ..tracking.result import ContinuationResult
from ..tracking.state import PathState
from ..tracking.trial import Trial
from . import safeguards
from .blocks import Block
from .certificate import LAST_FALL, PROMISED, ROUNDING, SINGLE, residuals
from .constraints import Box
from .envelope import Array, Function
from .newton import End, SemismoothNewton
from .optimality import Solution, with_kept_bounds
from .saddles import Examination, examine
from .scales import first_units, measure, measure_first
from .smoothed import Smoothed
from .terms import TruncatedSquares

# The relative KKT residual that is aimed at, a decade below the promised one.
TOLERANCE = 1e-9

# A width is stated as the problem's curvature over the envelope's. Constraints start at
# this one, which flattens the landscape and still holds the point.
CONSTRAINT_WIDTH = 0.3

# A term starts at this share of the width that its argument suggests.
TERM_SHARE = 0.3

# Multipliers take over at this width. Used earlier, they roughen the landscape that
# the smoothing is there to flatten; later, the Hessian is ill-conditioned.
LEAST_WIDTH = 1e-2

# The multipliers converge slowly if a round leaves this share of the gap.
SLOW = 0.25

# The width is then divided by this.
NARROWING = 5

# A factored Hessian does not mind its condition, so there every last round narrows the
# width, down to this one. That makes the multipliers converge superlinearly.
FACTORED_WIDTH = 1e-7

# A way down may only leave the constraints, if their penalty is weak. So it is believed
# only from this width on.
CONVEXIFYING = 1e-6

# A run is stuck if the multipliers have been slow enough to narrow the width to this.
STUCK_WIDTH = 1e-3

# Its violation must then still be this share of the point's size.
STUCK_VIOLATION = 1e-2

# Below this width, double precision no longer sees the cost beside the envelopes.
NARROWEST = 1e-16

# The rounds at λ = 0. Narrowing from the least width to the narrowest takes twenty.
MAX_ROUNDS = 60

# On the way, the gradient may be this share of the gap.
FORCING = 1e-2

# It may be at most this share of the force. A soft mode that is left unresolved costs
# far more once the envelopes are stiff.
LOOSEST = 1e-4

# A factor resolves soft modes at any stiffness, so then both may be this much looser.
FACTORED_SLACK = 30

# A step multiplies λ by this.
RATIO = 0.2

# While outliers are being told from inliers it is this, since a step that converges is
# not thereby short enough.
GRADUAL = 0.6

# From this gap, the next step goes to λ = 0.
LAST_GAP = 1e-5

# So it does from this λ, whatever the gap.
LAST_PARAMETER = 1e-9

# The certificate is worth its evaluations from this gap on.
NEAR = 1e-6

ACCEPT = "Pass escape_saddles=False to accept any KKT point"

STALLS = "Check that the active constraints are smooth, with independent slopes"


class Sharpening(Approach):
    """The smoothing λ falls from 1 to 0, where the method of multipliers corrects.

    It is its own default controller.

    Parameters
    ----------
    reported : list of Block
        The blocks whose multipliers the result lists. Those that the smoothed cost
        lacks are empty, or are bounds that are kept by projection.
    estimates : dict, optional
        Multipliers from an earlier result, which spare the smoothing.
    restore : callable, optional
        Looks for a feasible point. It is used at most once.
    """

    derivatives: Smoothed
    corrector: SemismoothNewton
    is_fixed = False
    judges_itself = True

    def __init__(
        self,
        smoothed: Smoothed,
        start: Point,
        reported: list[Block],
        estimates: dict[Block, Array] | None,
        restore: safeguards.Restore | None,
    ) -> None:
        super().__init__(smoothed, (1.0, 0.0), least_steps=1)
        self.controller, self.corrector = self, SemismoothNewton(smoothed)
        self._start, self._blocks, self._reported = start, smoothed.blocks, reported
        self._restore = restore if smoothed.bounds.has_entries else None
        self._examines = True
        self._is_warm = estimates is not None
        self._suggested = {b: b.term._first_width(b.value(start)) for b in self._blocks}
        self._outcome = Halt(Status.CONVERGED)
        self._solution: Any = None
        self._far_costs: list[float] = []
        self._restoration: ContinuationResult | None = None
        self._first_units = first_units(smoothed, start)
        self._restart(stiffening=1.0)
        if estimates is not None:
            self._tune(estimates)

    def corrector_for(self, given: Corrector | None, examines: bool) -> Corrector:
        """Let a user's corrector go first, unless it would cross the kept bounds."""
        self._examines = examines
        self.corrector.first = None if self.derivatives.bounds.are_set else given
        return self.corrector

    def _restart(self, stiffening: float) -> None:
        smoothed, units = self.derivatives, self._first_units
        sizes = np.maximum(units.sizes, smoothed.geometry.part_sizes(self._start))
        measure_first(smoothed, self._start, units.resized(sizes))
        self._least, self._stiffening, self._solution = LEAST_WIDTH, stiffening, None
        self._tune({b: 0 * b.value(self._start) for b in self._blocks})

    def _tune(self, estimates: dict[Block, Array]) -> None:
        """Set every block's widths from the scales."""
        smoothed = self.derivatives
        # A start far out suggests widths that are too wide by as much.
        shrinkage = min(1, np.max(smoothed.units.sizes / self._first_units.sizes))
        for block, suggested in self._suggested.items():
            natural = block.slopes**2 / smoothed.curvature / self._stiffening
            block.unit, block.estimate = CONSTRAINT_WIDTH * natural, estimates[block]
            block.least = self._least * natural * block.extent
            if not block.is_convex:
                block.unit, block.least = suggested, 0.0
            elif not isinstance(block.term, Box):
                widest = TERM_SHARE * shrinkage * suggested / self._stiffening
                block.unit = np.maximum(
                    widest, natural * min(LEAST_WIDTH, block.extent)
                )
            if self._is_warm:
                block.unit = 0.0
        smoothed.forget()

    def _usable(self, point: Point) -> Point:
        """Clip a point to the kept bounds; if the cost is singular there, fall back."""
        smoothed = self.derivatives
        point = smoothed.bounds.clip(point)
        if not smoothed.bounds.are_set:
            return point
        if math.isfinite(smoothed.inner.cost(point, 0.0)):
            gradient = smoothed.smooth_gradients(point)[0]
            if is_finite(smoothed.bounds.projected(point, gradient)):
                return point
        return self._solution.point if self._solution else self._start

    def solve(self, lam: float, start: Point, correct: Function, limit: Any) -> Any:
        """Correct once on the way; at the end, until the multipliers have converged."""
        start = self._usable(start)
        if not lam:
            return self._finish(start, correct, limit)
        is_first = self._solution is None
        correction = self._round(lam, start, correct, None)
        if not (is_first and correction.converged) or correction.iterations:
            return correction
        # A start that is critical may be a saddle by symmetry.
        if (lower := self._examine(correction.point).lower) is None:
            return correction
        return correction.then(self._round(lam, lower, correct, None))

    def _examine(self, point: Point) -> Examination:
        if not self._examines:
            return Examination(None, is_decided=False)
        return examine(self.corrector.outcome.task, self.derivatives, point, self.risk)

    def _finish(
        self, start: Point, correct: Function, limit: float | None
    ) -> Correction:
        """Update the multipliers until the certificate holds, or cannot."""
        total, error, is_minimum = None, math.inf, None
        for _ in range(MAX_ROUNDS):
            correction = self._round(0.0, start, correct, limit)
            total = correction if total is None else total.then(correction)
            if not correction.converged:
                return total
            now, start = self._solution, correction.point
            before, error = error, self._error(now, limit)
            promised = PROMISED * (SINGLE if self.derivatives.units.is_single else 1)
            # Euclidean entries are held to far less than the promise already.
            aim = PROMISED if self.derivatives.bounds.is_entry.all() else TOLERANCE
            is_solved = error <= aim or SLOW * before < error <= promised
            is_infeasible = now.is_least_violating and not error <= promised
            is_solved |= error <= promised and self._least < NARROWEST
            self._outcome = self._verdict(is_solved, error, is_infeasible)
            if (is_infeasible or self._is_stuck()) and self._retreats():
                start, error = self._start, math.inf
            elif is_solved or is_infeasible:
                verdict = self._examine(start)
                if verdict.lower is None:
                    is_minimum = (verdict.is_decided and is_solved) or None
                    if is_solved and self._examines and not verdict.is_decided:
                        self._outcome = Halt(Status.UNDECIDED, remedy=ACCEPT)
                    break
                if self._least > CONVEXIFYING:
                    self._least = CONVEXIFYING
                else:
                    start = self._solution.point = verdict.lower
                error = math.inf
                self._outcome = self._verdict(False, error, False)
            elif self._least < NARROWEST:
                break
        assert total is not None
        return replace(total, is_minimum=is_minimum)

    def _error(self, solution: Solution, limit: float | None) -> float:
        """Return the certificate's residual, or the gap while that is still large."""
        smoothed = self.derivatives
        if solution.gap > NEAR * (SINGLE if smoothed.units.is_single else 1):
            return solution.gap
        point, sizes = solution.exact_point(), self._first_units.sizes
        found = residuals(smoothed, point, solution.envelopes, sizes)
        if limit is not None:
            return found.gap
        if not smoothed.bounds.has_entries:
            return found.worst
        fall = self.corrector.outcome.fall
        share = fall / (LAST_FALL * found.energy) if fall > 0 else 0.0
        return float(np.maximum(found.worst, PROMISED * math.sqrt(share)))

    def _round(self, lam: float, start: Point, correct: Function, limit: Any) -> Any:
        """Minimise the smoothed cost, with the last multipliers and scales."""
        smoothed, last, gap = self.derivatives, self._solution, math.inf
        if last and (lam < last.parameter or not lam):
            self._remeasure(last.point, last.multipliers, last.gap)
            gap = last.gap * (lam / last.parameter if lam else RATIO**2)
            if start is not last.point:
                costs = smoothed.cost(start, lam), smoothed.cost(last.point, lam)
                start = start if costs[0] < costs[1] else last.point
        share = min(max(FORCING * gap, TOLERANCE / 10), LOOSEST)
        if lam and self.corrector.steps.factor:
            share *= FACTORED_SLACK
        correction = self._safeguarded(start, correct, share, limit)
        if not correction.converged:
            return correction
        envelopes = self.corrector.outcome.envelopes
        now = self._solution = Solution(smoothed, correction.point, lam, envelopes)
        if last and now.gap > ROUNDING:
            worst = max(now.gaps, key=now.gaps.__getitem__)
            is_slow = now.gap > max(SLOW * last.gap, 2 * gap)
            is_slow &= bool(np.any(lam * worst.unit < worst.least))
            is_free = self.corrector.steps.factor and self._least > FACTORED_WIDTH
            if is_slow or (is_free and not lam):
                self._least /= NARROWING
            if is_slow and now.gap > last.gap / SLOW:
                # The penalty did not hold the point.
                self._least /= NARROWING**2
        return correction

    def _remeasure(self, point: Point, multipliers: dict, gap: float) -> None:
        smoothed, before = self.derivatives, self.derivatives.curvature
        sizes = smoothed.units.sizes
        measure(smoothed, point, multipliers, gap)
        # Narrowing may have made up for a curvature that was too low.
        growth = np.max(smoothed.units.sizes / sizes) ** 2
        rise = max(smoothed.curvature / before / growth, 1)
        self._least = min(rise * self._least, LEAST_WIDTH)
        self._tune(multipliers)

    def _safeguarded(
        self, start: Point, correct: Function, share: float, limit: float | None
    ) -> Correction:
        """Correct, go back where that strays, and measure anew where it goes far."""
        smoothed, total = self.derivatives, None
        while True:
            aim = share * smoothed.force
            if limit is not None:
                aim = limit * smoothed.units.per_dimension.min()
            correction = correct(start, aim)
            total = correction if total is None else total.then(correction)
            point, end = correction.point, self.corrector.outcome.end
            estimates = {block: block.estimate for block in self._blocks}
            is_undefined = end in (End.NOT_FINITE, End.FELL_TO_POLE)
            strays = safeguards.loses_feasibility(smoothed, start, point) or (
                is_undefined and safeguards.violation(smoothed, point) != 0
            )
            failure = None
            if strays and self._stiffening < safeguards.MAX_STIFFENING:
                self._stiffening *= safeguards.STIFFENING
                self._tune(estimates)
                continue
            if end is End.WENT_FAR:
                earlier = self._far_costs or [correction.start_cost]
                fall = correction.start_cost - correction.cost
                self._far_costs = [*earlier, earlier[-1] - fall]
                now = {
                    b: e.multiplier for b, e in self.corrector.outcome.envelopes.items()
                }
                # Entries that have stayed behind may have the same large unit.
                sizes = np.maximum(
                    first_units(smoothed, point).sizes, smoothed.units.sizes
                )
                smoothed.units = smoothed.units.resized(sizes)
                measure(smoothed, point, now, math.inf)
                self._tune(estimates)
                growth = np.max(smoothed.units.sizes / self._first_units.sizes)
                start, failure = point, safeguards.runaway(growth, self._far_costs)
                if failure is None:
                    continue
            elif is_undefined:
                is_pole = end is End.FELL_TO_POLE and not strays
                failure = Halt(Status.UNBOUNDED if is_pole else Status.NOT_FINITE)
            if failure:
                failure.attempt = point
                failure = self._endless(failure)
                total = replace(total, point=failure.attempt)
            return replace(total, failure=failure)

    def _is_stuck(self) -> bool:
        """Tell whether narrowing leads to no feasible point, so one must be sought."""
        if self._restore is None or self._least > STUCK_WIDTH:
            return False
        violation = safeguards.violation(self.derivatives, self._solution.point)
        return violation > STUCK_VIOLATION

    def _retreats(self) -> bool:
        """Start again with a stiffer penalty, if there is a more feasible start."""
        smoothed, end = self.derivatives, self._solution.point
        found = self._restored() if safeguards.violation(smoothed, end) else None
        if found is not None and found.success:
            self._start = found.point
        before, after = (safeguards.violation(smoothed, x) for x in (self._start, end))
        if not (before < after / 2 and self._stiffening < safeguards.MAX_STIFFENING):
            return False
        self._restart(safeguards.STIFFENING**2 * self._stiffening)
        return True

    def _restored(self) -> ContinuationResult | None:
        """Return the one search for a feasible point, or None if the start is one."""
        restore, self._restore = self._restore, None
        if restore is not None and safeguards.violation(self.derivatives, self._start):
            work = self.corrector.outcome.task.work
            self._restoration = safeguards.restored(restore, self._start, work)
        return self._restoration

    def _endless(self, failure: Halt) -> Halt:
        """Return what a fall without end means: nothing, if no point is feasible."""
        found = self._restored() if failure.status is Status.UNBOUNDED else None
        if found is None or found.status is not Status.INFEASIBLE:
            return failure
        detail = f"they are violated by {found.constraint_violation:.3g} at best"
        return Halt(Status.INFEASIBLE, detail, found.point)

    def _verdict(self, is_solved: bool, error: float, is_infeasible: bool) -> Halt:
        solution = self._solution
        if is_solved:
            return Halt(Status.CONVERGED)
        if is_infeasible:
            found = (
                f"{block.name} is violated by {size:.3g}"
                for block, gap in solution.gaps.items()
                if (size := abs(block.violation(solution.point)).max())
                and gap > LOOSEST * solution.gap
            )
            return Halt(Status.INFEASIBLE, "; ".join(found))
        detail = f"the KKT residual stalls at {error:.1e}"
        return Halt(Status.CORRECTOR_FAILED, detail, remedy=STALLS)

    def check(self, lam: float) -> None:
        """Halt if the last step is no solution."""
        if not lam and self._outcome.status is not Status.CONVERGED:
            raise self._outcome

    def propose(self, state: PathState) -> float:
        """Return the length of the next step."""
        lam, last = state.current.parameter, self._solution
        is_near = last.gap <= LAST_GAP or lam <= LAST_PARAMETER or self._is_warm
        is_gradual = any(gap and not b.is_convex for b, gap in last.gaps.items())
        size = lam * (1 - (GRADUAL if is_gradual else RATIO))
        if is_near or last.is_least_violating or self._is_stuck():
            size = lam
        return state.relay.propose(Plan(size, detects_jumps=False))

    def review(self, state: PathState, trial: Trial) -> tuple[bool, float]:
        """Accept what converged. For the rest, the safeguards have done their best."""
        size = trial.step_size if trial.converged else 0.0
        # A tangent that is not insisted on would cost what it saves.
        spares = state.predictor.tangents == "auto"
        return state.relay.review(
            Verdict(trial.converged, size, settles_tangent=spares)
        )

    def shown(self, lam: float, point: Point) -> Point:
        """Make zeros and active bounds exact at a solution."""
        solution = self._solution
        if (
            not lam
            and solution
            and solution.point is point
            and self._outcome.status is Status.CONVERGED
        ):
            return solution.exact_point()
        return self.derivatives.bounds.clip(point)

    def values(self, lam: float, point: Point, known: Any = None) -> Any:
        """Return the true cost, and the norm of the Lagrangian's gradient."""
        point = self._usable(point) if known is None else point
        terms = sum(block.term._value(block.value(point)) for block in self._blocks)
        norm = known[1] if known else self.at(lam).gradient_norm(point)
        return self.derivatives.inner.cost(point, 0.0) + terms, norm

    def findings(self, lam: float, point: Point) -> dict[str, Any]:
        """Return the multipliers, the violation and the KKT residual."""
        smoothed, solution = self.derivatives, self._solution
        point = smoothed.bounds.clip(point)
        if solution and solution.parameter == lam:
            envelopes = solution.envelopes
        else:
            envelopes = smoothed.envelopes(point, lam)
        multipliers = {
            block: envelope.multiplier for block, envelope in envelopes.items()
        }
        found = residuals(smoothed, point, envelopes, self._first_units.sizes)
        if found.energy == math.inf:
            multipliers = {block: 0 * y for block, y in multipliers.items()}
        multipliers = with_kept_bounds(smoothed, point, multipliers, self._reported)
        for block in self._blocks:
            if isinstance(block.term, TruncatedSquares):
                multipliers[block] = block.term._inliers(block.value(point))
        violations = (abs(block.violation(point)).max() for block in self._blocks)
        return {
            "multipliers": [multipliers.get(b, np.zeros(0)) for b in self._reported],
            "constraint_violation": float(max(violations, default=0.0)),
            "optimality": found.worst,
        }
