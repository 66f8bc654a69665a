"""A composite problem as a path for the solver's loop: the smoothing falls to 0."""

from typing import Any

import numpy as np

from .._status import Status
from ..correctors.base import Correction, Corrector
from ..geometry.arrays import Point
from ..problem.family import Approach
from ..tracking.decisions import Plan, Verdict
from ..tracking.records import Step
from ..tracking.state import PathState
from ..tracking.trial import Trial
from .blocks import Block
from .certificate import Residuals
from .multipliers import Correct, MethodOfMultipliers
from .optimality import with_kept_bounds
from .smoothed import multipliers_of
from .terms import TruncatedSquares


class Sharpening(Approach):
    """The smoothing λ falls from 1 to 0, and the method of multipliers corrects.

    It is its own default controller.

    Parameters
    ----------
    reported : list of Block
        The blocks whose multipliers the result lists. Those that the smoothed cost
        lacks are empty, or are bounds that are kept by projection.
    """

    is_fixed = False
    judges_itself = True

    def __init__(self, method: MethodOfMultipliers, reported: list[Block]) -> None:
        super().__init__(method.smoothed, (1.0, 0.0), least_steps=1)
        self.controller, self.method, self.reported = self, method, reported
        self._functions = method.functions

    def corrector_for(self, given: Corrector | None, examines: bool) -> Corrector:
        """Let a user's corrector go first, unless it would cross the kept bounds."""
        method = self.method
        method.risk = self.risk if examines else None
        method.newton.first = None if self._functions.bounds.are_set else given
        return method.newton

    def solve(
        self, lam: float, start: Point, correct: Correct, limit: float | None
    ) -> Correction:
        """Correct once on the way; at the end, until the multipliers have converged."""
        start = self.method.usable(start)
        if lam:
            return self.method.advance(lam, start, correct)
        return self.method.finish(start, correct, limit)

    def check(self, lam: float) -> None:
        """Halt if the last step is no solution."""
        verdict = self.method.verdict
        if not lam and verdict and verdict.status is not Status.CONVERGED:
            raise verdict

    def propose(self, state: PathState) -> float:
        """Return the length of the next step."""
        size = self.method.step_size(state.current.parameter)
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
        solution, verdict = self.method.solution, self.method.verdict
        is_solved = not lam and verdict and verdict.status is Status.CONVERGED
        if is_solved and solution and solution.point is point:
            return solution.exact_point()
        return self._functions.bounds.clip(point)

    def values(self, lam: float, point: Point, known: Any = None) -> Any:
        """Return the true cost, and the norm of the Lagrangian's gradient."""
        point = self.method.usable(point) if known is None else point
        norm = known[1] if known else self.at(lam).gradient_norm(point)
        return self._functions.true_cost(point), norm

    def findings(self, step: Step) -> dict[str, Any]:
        """Return the multipliers, the violation and the KKT residual."""
        return self.findings_at(step.parameter, step.point)

    def findings_at(
        self, lam: float, point: Point, found: Residuals | None = None
    ) -> dict[str, Any]:
        """Return those of a point, for which the certificate may have `found` them."""
        functions, method = self._functions, self.method
        point, solution = functions.bounds.clip(point), method.solution
        if solution and solution.parameter == lam:
            envelopes = solution.envelopes
        else:
            envelopes = method.smoothed.envelopes(point, lam)
        found = found or method.residuals(point, envelopes)
        multipliers = multipliers_of(envelopes)
        if found.is_flat:
            multipliers = {block: 0 * y for block, y in multipliers.items()}
        multipliers = with_kept_bounds(functions, point, multipliers, self.reported)
        for block in functions.blocks:
            if isinstance(block.term, TruncatedSquares):
                multipliers[block] = block.term._inliers(block.value(point))
        return {
            "multipliers": [multipliers.get(b, np.zeros(0)) for b in self.reported],
            "constraint_violation": functions.largest_violation(point),
            "optimality": found.worst,
        }
