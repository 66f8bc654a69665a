"""The path that sharpens a composite problem, and the multipliers that finish it."""

from typing import Any

import numpy as np

from .._status import Halt, Status
from ..correctors.base import Correction
from ..geometry.arrays import Point
from ..problem.diagnosis import measure_noise
from ..problem.family import Approach
from ..tracking.decisions import Plan, Verdict
from ..tracking.state import PathState
from ..tracking.trial import Trial
from .constraints import Box
from .envelope import Function
from .newton import SemismoothNewton
from .optimality import Solution
from .scales import measure, measure_first
from .smoothed import Smoothed
from .terms import TruncatedSquares

# The relative KKT residual that is aimed at, the one that is promised, and the one
# that will do if the user's functions are too noisy, as in single precision,
# provided that it is within so many times their noise.
TOLERANCE, PROMISED, NOISY, NOISE_MARGIN = 1e-9, 1e-8, 1e-4, 10
# A width is stated as the problem's curvature over the envelope's. Constraints start
# at the first. Terms start at a share of the width they suggest, or at the third.
CONSTRAINT_WIDTH, TERM_SHARE, TERM_WIDTH = 0.3, 0.3, 0.01
# Multipliers take over at this width. Used earlier, they roughen the landscape that
# the smoothing is there to flatten; later, the Hessian is ill-conditioned.
LEAST_WIDTH = 1e-2
# If their update leaves this share of the gap, that width is divided by the factor.
# Below the third, double precision is itself noisy; at the fourth, they give up.
SLOW, NARROWING, QUIET, NARROWEST, MAX_ROUNDS = 0.25, 5, 1e-6, 1e-15, 50
# A penalty may be too weak to bound the cost, or to keep a feasible start's basin.
STIFFENING, MAX_STIFFENING = 100, 1e4
# On the way, the gradient may be this share of the gap, but at most the second. A
# soft mode that is left unresolved costs far more once the envelopes are stiff.
FORCING, LOOSEST = 1e-2, 1e-4
# A step multiplies λ by the first, or by the second while outliers are being told
# from inliers: there a step that converges is not thereby short enough.
RATIO, GRADUAL = 0.2, 0.6
# From this gap, or this λ, a step goes to 0. A failed one is shortened so often.
LAST_GAP, LAST_PARAMETER, MAX_RETRIES = 1e-5, 1e-9, 2


class Sharpening(Approach):
    """The smoothing λ falls from 1 to 0, where the method of multipliers corrects.

    It is its own default controller.
    """

    derivatives: Smoothed
    _solution: Any  # The latest Solution, or None.
    corrector = SemismoothNewton()
    is_fixed = False

    def __init__(self, smoothed: Smoothed, start: Point) -> None:
        super().__init__(smoothed, (1.0, 0.0), least_steps=1)
        self.controller, self._start, self._blocks = self, start, smoothed.blocks
        self._suggested = {b: b.term._first_width(b.value(start)) for b in self._blocks}
        self._outcome = Halt(Status.CONVERGED)
        self._restart(stiffening=1.0)
        self._critical = self.at(1).gradient_norm(start) <= LOOSEST * smoothed.force

    def matters(self, lam: float) -> bool:
        """Examine the end, and a start that may be a saddle by symmetry."""
        return lam == 0 or (lam == 1 and self._critical)

    def _restart(self, stiffening: float) -> None:
        measure_first(self.derivatives, self._start)
        self._length, self._least = self.derivatives.length, LEAST_WIDTH
        self._stiffening, self._solution = stiffening, None
        self._tune({b: 0 * b.value(self._start) for b in self._blocks})

    def _tune(self, estimates: dict) -> None:
        """Set every block's widths from the scales."""
        # A start far out suggests widths that are too wide by as much.
        share = TERM_SHARE * min(1, self.derivatives.length / self._length)
        for block, suggested in self._suggested.items():
            natural = block.slopes**2 / self.derivatives.curvature / self._stiffening
            block.unit, block.estimate = CONSTRAINT_WIDTH * natural, estimates[block]
            block.least = self._least * natural * block.extent
            if not block.is_convex:
                block.unit, block.least = suggested, 0.0
            elif not isinstance(block.term, Box):
                block.unit = max(share * suggested, TERM_WIDTH * natural)
        self.derivatives.forget()

    def solve(self, lam: float, start: Point, correct: Function, limit: Any) -> Any:
        """Correct once on the way; at the end, until the multipliers have converged."""
        if lam:
            return self._round(lam, start, correct, None)
        before, total = self._solution, None
        for _ in range(MAX_ROUNDS):
            last, correction = self._solution, self._round(lam, start, correct, limit)
            total = correction if total is None else total.then(correction)
            if not correction.converged:
                self._solution = before
                return total
            now, start = self._solution, correction.point
            error = now.gap / now.size
            if limit is None and error <= NOISY:
                error = now.residual(now.exact_point())
            solved = error <= TOLERANCE
            if correction.failure and last and now.gap >= SLOW * last.gap:
                noise = measure_noise(self.at(lam), start).gradient
                level = max(NOISE_MARGIN * noise / self.derivatives.force, TOLERANCE)
                solved |= error <= min(level / now.size, NOISY) and self._least > QUIET
            infeasible = now.is_least_violating and now.gap > PROMISED
            if infeasible and self._retreats():
                start = self._start
            elif solved or infeasible or self._least < NARROWEST:
                break
        self._outcome = self._verdict(0.0 if solved else error, infeasible)
        return total

    def _round(self, lam: float, start: Point, correct: Function, limit: Any) -> Any:
        """Minimise the smoothed cost, with the last multipliers and scales."""
        smoothed, last, gap = self.derivatives, self._solution, np.inf
        if last and (lam < last.parameter or not lam):
            curvature = smoothed.curvature
            measure(smoothed, last.point, last.multipliers, last.gap)
            # Narrowing may have made up for a curvature that was too low.
            rise = max(smoothed.curvature / curvature, 1)
            self._least = min(rise * self._least, LEAST_WIDTH)
            self._tune(last.multipliers)
            gap = last.gap * (lam / last.parameter if lam else RATIO**2)
            start = min(last.point, start, key=lambda x: smoothed.cost(x, lam))
        floor = TOLERANCE / 2 * (last.size if last else 1)
        if limit is None:
            limit = smoothed.force * min(max(FORCING * gap, floor), LOOSEST)
        while self._breaks_out(correction := correct(start, limit), lam):
            self._stiffening *= STIFFENING
            self._tune({block: block.estimate for block in smoothed.blocks})
        if correction.converged:
            now = self._solution = Solution(smoothed, correction.point, lam)
            if last and now.gap > max(SLOW * last.gap, 2 * gap, floor):
                worst = max(now.gaps, key=lambda block: now.gaps[block])
                if np.any(lam * worst.unit < worst.least):
                    self._least /= NARROWING
        return correction

    def _breaks_out(self, correction: Correction, lam: float) -> bool:
        """Tell whether the cost fell without end only by violating a constraint."""
        smoothed, x, failure = self.derivatives, correction.point, correction.failure
        if not failure or failure.status is not Status.UNBOUNDED:
            return False
        end, size = Solution(smoothed, x, lam), smoothed.geometry.length_scale(x)
        held = end.gap * smoothed.length <= NOISY * size and not end.is_least_violating
        return not held and self._stiffening < MAX_STIFFENING

    def _retreats(self) -> bool:
        """Go back to the start with a stiffer penalty, if that violates less."""
        start, end = (
            sum(np.sum((b.violation(x) / b.slopes) ** 2) for b in self._blocks)
            for x in (self._start, self._solution.point)
        )
        if retreats := start < end / 2 and self._stiffening < MAX_STIFFENING:
            self._restart(STIFFENING * self._stiffening)
        return retreats

    def _verdict(self, error: float, infeasible: bool) -> Halt:
        solution = self._solution
        if infeasible:
            found = (
                f"{block.name} is violated by {size:.3g}"
                for block, gap in solution.gaps.items()
                if (size := abs(block.violation(solution.point)).max())
                and gap > NOISY * solution.gap
            )
            return Halt(Status.INFEASIBLE, "; ".join(found))
        if error <= PROMISED:
            return Halt(Status.CONVERGED)
        detail = f"the KKT residual stalls at {error:.1e}"
        remedy = "Check that the active constraints are smooth, with independent slopes"
        return Halt(Status.CORRECTOR_FAILED, detail, remedy=remedy)

    def check(self, lam: float) -> None:
        """Halt if the last step is no solution."""
        if not lam and self._outcome.remedy:
            raise self._outcome

    def propose(self, state: PathState) -> float:
        """Return the length of the next step."""
        lam, last = state.current.parameter, self._solution
        near = last.gap <= LAST_GAP or lam <= LAST_PARAMETER or last.is_least_violating
        gradual = any(gap and not b.is_convex for b, gap in last.gaps.items())
        ratio = (GRADUAL if gradual else RATIO) ** (0.5**state.rejections)
        size = lam if near and not state.rejections else lam * (1 - ratio)
        return state.relay.propose(Plan(size, detects_jumps=False))

    def review(self, state: PathState, trial: Trial) -> tuple[bool, float]:
        """Accept what converged."""
        retry = trial.converged or state.rejections < MAX_RETRIES
        size = trial.step_size if retry else 0.0
        # A tangent that is not insisted on would cost what it saves.
        spares = state.predictor.tangents == "auto"
        return state.relay.review(
            Verdict(trial.converged, size, settles_tangent=spares)
        )

    def shown(self, lam: float, point: Point) -> Point:
        """Make zeros and active bounds exact at a solution."""
        solved = not lam and self._solution and not self._outcome.remedy
        return self._solution.exact_point() if solved else point

    def values(self, lam: float, point: Point, known: Any = None) -> Any:
        """Return the true cost, and the norm of the Lagrangian's gradient."""
        terms = sum(block.term._value(block.value(point)) for block in self._blocks)
        norm = known[1] if known else self.at(lam).gradient_norm(point)
        return self.derivatives.inner.cost(point, 0.0) + terms, norm

    def findings(self, lam: float, point: Point) -> dict[str, Any]:
        """Return the multipliers, the violation and the KKT residual."""
        solution, multipliers, violation = self._solution, [], 0.0
        if not solution or solution.parameter != lam:
            solution = Solution(self.derivatives, point, lam)
        for block, multiplier in solution.multipliers.items():
            if isinstance(block.term, TruncatedSquares):
                multiplier = block.term._inliers(block.value(point))
            multipliers.append(multiplier)
            violation = max(violation, float(abs(block.violation(point)).max()))
        return {
            "multipliers": multipliers,
            "constraint_violation": violation,
            "optimality": solution.residual(point),
        }
