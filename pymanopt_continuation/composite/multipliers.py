"""The method of multipliers: rounds of minimising, until the certificate holds."""

import math
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from .._status import Halt, Status
from ..correctors.base import Correction
from ..geometry.arrays import Point, is_finite
from . import safeguards, schedule
from .certificate import LAST_FALL, PROMISED, SINGLE, Residuals, borrowers, residuals
from .functions import Functions, Multipliers
from .newton import End, SemismoothNewton
from .optimality import Solution
from .saddles import Examination, examine
from .scales import Scales, first_scales, remeasured
from .schedule import Penalty
from .smoothed import Envelopes, Smoothed, multipliers_of
from .start import beside, first_units, refitted
from .terms import ProximalTerm
from .units import Units

# The relative KKT residual that is aimed at, a decade below the promised one.
TOLERANCE = 1e-9

# The certificate is worth its evaluations from this gap on.
NEAR = 1e-6

# The rounds at λ = 0. Narrowing from the least width to the narrowest takes twenty.
MAX_ROUNDS = 60

# A way down may only leave the constraints, if their penalty is weak. So it is believed
# only from this width on.
CONVEXIFYING = 1e-6

# A message names the constraints whose gap is at least this share of the largest.
NAMED = 1e-4

ACCEPT = "Pass escape_saddles=False to accept any KKT point"

STALLS = "Check that the active constraints are smooth, with independent slopes"

# Runs the corrector from a point, down to a norm of the gradient.
Correct = Callable[[Point, float], Correction]


class Standing(Enum):
    """Where a round at λ = 0 has left the run."""

    SOLVED = auto()
    INFEASIBLE = auto()
    OPEN = auto()


class MethodOfMultipliers:
    """The state of one run, which each round hands on to the next.

    Attributes
    ----------
    solution : Solution or None
        What the last round found.
    verdict : Halt or None
        How the run ends, once `finish` has done its rounds.
    certified : Residuals or None
        What the certificate last found.
    risk : float or None
        The chance that a search may miss a saddle, or None for no search.
    """

    def __init__(
        self,
        functions: Functions,
        start: Point,
        units: Units,
        estimates: Multipliers | None,
        restore: safeguards.Restore | None,
    ) -> None:
        self.functions = functions
        self._restore = restore if functions.bounds.has_entries else None
        self._begin(start, units, estimates)
        scales = self._first_scales()
        self.smoothed = Smoothed(functions, scales, self._penalty.widths(scales))
        self.newton = SemismoothNewton(self.smoothed)
        self.risk: float | None = None
        # Whether `restart` has been called, and whether with a close prediction.
        self._is_on_path = self._is_near = False

    def _begin(self, start: Point, units: Units, estimates: Multipliers | None) -> None:
        functions = self.functions
        self._start, self.first_units = start, units
        self._penalty = self._cold = Penalty.cold(functions.blocks, start, units)
        if estimates is not None:
            self._penalty = replace(self._cold, estimates=estimates, is_warm=True)
        self._search = safeguards.FeasibilitySearch(self._restore, functions.parameter)
        self._growth = safeguards.Growth()
        self.solution: Solution | None = None
        self.verdict: Halt | None = None
        self.certified: Residuals | None = None

    def restart(
        self,
        start: Point,
        estimates: Multipliers,
        first_units: Units,
        scales: Scales,
        is_near: bool,
    ) -> None:
        """Begin again after the functions have moved to another λ of the user's.

        What was learnt of the Hessian is kept. `is_near` says that the start and the
        estimates are a close prediction, so that a narrow width will find their kinks.
        """
        self._restore = None  # The start is as feasible as any point near it.
        self._begin(start, first_units, estimates)
        stays_wide = any(isinstance(b.term, ProximalTerm) for b in estimates)
        is_narrow = is_near and not stays_wide
        least = schedule.NEAR_WIDTH if is_narrow else schedule.LEAST_WIDTH
        penalty = replace(self._penalty, least=least, stays_wide=stays_wide)
        self._retune(scales, penalty)
        self.newton.forget_multipliers()
        self._is_on_path, self._is_near = True, is_narrow

    def _first_scales(self) -> Scales:
        functions, start = self.functions, self._start
        own = functions.geometry.part_sizes(start)
        units = self.first_units.resized(np.maximum(self.first_units.sizes, own))
        return first_scales(functions, units, start, beside(functions, start, units))

    def _retune(self, scales: Scales, penalty: Penalty) -> None:
        self._penalty = penalty
        self.smoothed.retune(scales, penalty.widths(scales))

    def usable(self, point: Point) -> Point:
        """Clip a point to the kept bounds; if the cost is singular there, fall back."""
        functions, bounds = self.functions, self.functions.bounds
        point = bounds.clip(point)
        if not bounds.are_set:
            return point
        if math.isfinite(functions.smooth_cost(point)):
            gradient = bounds.projected(point, functions.smooth_gradient(point))
            if is_finite(gradient):
                return point
        return self.solution.point if self.solution else self._start

    def step_size(self, lam: float) -> float:
        """Return how far λ falls next."""
        assert self.solution is not None
        if self._penalty.is_warm or self._is_stuck():
            return lam
        return schedule.step_size(self.solution, lam)

    def advance(self, lam: float, start: Point, correct: Correct) -> Correction:
        """Do the one round of a step on the way."""
        is_first = self.solution is None
        correction = self._round(lam, start, correct, None)
        if not (is_first and correction.converged):
            return correction
        # A start that is critical, if only in some parts, may be a saddle by symmetry.
        gradient = self.smoothed.slopes(correction.point, lam).total
        slopes = self.functions.geometry.part_norms(correction.point, gradient)
        if correction.iterations and slopes.all():
            return correction
        if (lower := self._examine(correction.point).lower) is None:
            return correction
        return correction.then(self._round(lam, lower, correct, None))

    def finish(self, start: Point, correct: Correct, limit: float | None) -> Correction:
        """Do rounds at λ = 0 until the certificate holds, or cannot.

        `limit` is the user's own on the norm of the gradient.
        """
        total, last_error = None, math.inf
        for _ in range(MAX_ROUNDS):
            correction = self._round(0.0, start, correct, limit)
            total = total.then(correction) if total else correction
            if not correction.converged:
                return total
            error = self._error(limit)
            standing = self._standing(error, last_error)
            if self._is_on_path and error > schedule.SLOW * last_error:
                assert self.solution is not None
                self._penalty = self._penalty.after_stall(self.solution)
            start, last_error = correction.point, error

            is_lost = standing is Standing.INFEASIBLE or self._is_stuck()
            if is_lost and self._retreat():
                start, last_error = self._start, math.inf
            elif standing is Standing.SOLVED and self._shorten_units(start):
                last_error = math.inf
            elif standing is not Standing.OPEN:
                examination = self._examine(start)
                if examination.lower is None:
                    return self._concluded(total, standing, examination.is_decided)
                start, last_error = self._leave_saddle(examination.lower), math.inf
            elif self._penalty.least < schedule.NARROWEST:
                break
        assert total is not None
        self.verdict = _out_of_rounds(standing, error)
        return replace(total, is_minimum=None)

    def residuals(self, point: Point, envelopes: Envelopes) -> Residuals:
        """Put a point and the envelopes' multipliers to the certificate."""
        units, first = self.smoothed.units, self.first_units
        return residuals(self.functions, point, envelopes, units, first)

    def _error(self, limit: float | None) -> float:
        """Return a relative distance from a solution, which must reach `PROMISED`.

        That is the certificate's residual, or only the gap while the gap alone rules
        success out. A user's `limit` replaces stationarity, and the loop enforces it.
        """
        functions, solution = self.functions, self.solution
        assert solution is not None
        if solution.gap > NEAR * (SINGLE if functions.is_single else 1):
            return solution.gap
        found = self.residuals(solution.exact_point(), solution.envelopes)
        self.certified = found
        if limit is not None:
            return found.gap
        if not functions.bounds.has_entries:
            return found.worst
        # The gain of the last Newton step is quadratic in the error.
        fall = self.newton.outcome.fall
        energy = math.inf if found.is_flat else found.energy
        share = np.divide(fall, LAST_FALL * energy) if fall > 0 else 0.0
        return float(np.maximum(found.worst, PROMISED * math.sqrt(share)))

    def _standing(self, error: float, last_error: float) -> Standing:
        """Accept the promised residual once a smaller one is out of reach."""
        functions = self.functions
        assert self.solution is not None
        if not error <= PROMISED * (SINGLE if functions.is_single else 1):
            is_infeasible = self.solution.is_least_violating
            return Standing.INFEASIBLE if is_infeasible else Standing.OPEN
        # Euclidean entries are held to far less than the promise already.
        aim = PROMISED if functions.bounds.is_entry.all() else TOLERANCE
        is_precise = error <= aim and self._is_cost_precise()
        is_slow = error >= schedule.SLOW * last_error
        is_last = self._penalty.least < schedule.NARROWEST
        return Standing.SOLVED if is_precise or is_slow or is_last else Standing.OPEN

    def _shorten_units(self, point: Point) -> bool:
        """Shorten units so long that they loosen the certificate; tell if any was."""
        functions, old = self.functions, self.smoothed.scales
        own = functions.geometry.part_sizes(point)
        which = functions.bounds.is_entry & borrowers(own, old.units, self.first_units)
        if not which.any():
            return False
        units = refitted(functions, point, old.units, which)
        if np.array_equal(units.sizes, old.units.sizes):
            return False
        aside = beside(functions, point, units)
        self._retune(first_scales(functions, units, point, aside), self._penalty)
        return True

    def _is_cost_precise(self) -> bool:
        """Tell whether closing the gaps would leave the cost's leading digits alone.

        Far from the origin, gaps that are tiny beside the point may still change it.
        """
        assert self.solution is not None
        point, envelopes = self.solution.point, self.solution.envelopes.items()
        change = sum(
            np.abs(envelope.multiplier * (block.value(point) - envelope.nearest)).sum()
            for block, envelope in envelopes
        )
        return bool(change <= PROMISED * abs(self.smoothed.cost(point, 0.0)))

    def _concluded(
        self, total: Correction, standing: Standing, is_decided: bool
    ) -> Correction:
        """Give the verdict on a point from which no way down was found."""
        assert self.solution is not None
        if standing is Standing.INFEASIBLE:
            self.verdict = _infeasible(self.solution)
            return replace(total, is_minimum=None)
        if halt := self._growth.hidden_runaway(self.smoothed, self._start, total.point):
            return self._failed(total, halt)
        self.verdict = Halt(Status.CONVERGED)
        if self.risk is not None and not is_decided:
            self.verdict = Halt(Status.UNDECIDED, remedy=ACCEPT)
        return replace(total, is_minimum=is_decided or None)

    def _examine(self, point: Point) -> Examination:
        if self.risk is None:
            return Examination(None, is_decided=False)
        task = self.newton.outcome.task
        return examine(task, self.smoothed, point, self.risk, self._is_on_path)

    def _leave_saddle(self, lower: Point) -> Point:
        """Go to a lower point, or stay and stiffen if the penalty may be to blame.

        The next round starts with the saddle's multipliers, for want of better ones.
        """
        assert self.solution is not None
        if self._penalty.least > CONVEXIFYING:
            self._penalty = replace(self._penalty, least=CONVEXIFYING)
        elif self._is_on_path:
            # The way down may follow a curved constraint, where stiff rounds creep.
            estimates = multipliers_of(self.solution.envelopes)
            wide = replace(
                self._penalty, estimates=estimates, least=schedule.LEAST_WIDTH
            )
            self._retune(self.smoothed.scales, wide)
            self.solution = None
            return lower
        else:
            self.solution.point = lower
        return self.solution.point

    def _round(
        self, lam: float, start: Point, correct: Correct, limit: float | None
    ) -> Correction:
        """Minimise the smoothed cost, with the last round's multipliers and scales."""
        smoothed, last = self.smoothed, self.solution
        if last and (lam < last.parameter or not lam):
            old, multipliers = smoothed.scales, multipliers_of(last.envelopes)
            # A path has fitted its units already, and an endless gap lets none shrink.
            gap = math.inf if self._is_on_path else last.gap
            scales = remeasured(self.functions, old, last.point, multipliers, gap)
            penalty = self._penalty.rescaled(old, scales)
            self._retune(scales, replace(penalty, estimates=multipliers))
            if start is not last.point:  # It is a prediction, which may be no better.
                costs = smoothed.cost(start, lam), smoothed.cost(last.point, lam)
                start = start if costs[0] < costs[1] else last.point

        share = schedule.gradient_share(last, lam, self.newton.is_factored)
        if self._is_near:  # One round should do.
            share = schedule.TIGHTEST
        correction = self._safeguarded(start, correct, share, limit)
        if correction.converged:
            envelopes = self.newton.outcome.envelopes
            self.solution = Solution(smoothed, correction.point, lam, envelopes)
            if last:
                self._penalty = self._penalty.narrowed(
                    last, self.solution, smoothed.widths, self.newton.is_factored
                )
        return correction

    def _safeguarded(
        self, start: Point, correct: Correct, share: float, limit: float | None
    ) -> Correction:
        """Correct, go back where that strays, and measure anew where it goes far."""
        smoothed, total = self.smoothed, None
        while True:
            aim = share * smoothed.scales.force
            if limit is not None:
                aim = limit * smoothed.units.per_dimension.min()
            correction = correct(start, aim)
            total = total.then(correction) if total else correction
            point, end = correction.point, self.newton.outcome.end

            if end is End.OUT_OF_REACH:
                return self._failed(total, Halt(Status.STEP_TOO_SMALL))
            strays = safeguards.strays(smoothed, start, point, end)
            if strays and self._penalty.stiffening < safeguards.MAX_STIFFENING:
                stiffening = safeguards.STIFFENING * self._penalty.stiffening
                penalty = replace(self._penalty, stiffening=stiffening)
                self._retune(smoothed.scales, penalty)
            elif end is End.WENT_FAR:
                if failure := self._go_far(correction):
                    return self._failed(total, failure)
                start = point
            elif end is End.FELL_TO_POLE and not strays:
                return self._failed(total, Halt(Status.UNBOUNDED))
            elif end in (End.FELL_TO_POLE, End.NOT_FINITE):
                return self._failed(total, Halt(Status.NOT_FINITE))
            else:  # A stall will do as well, since the certificate judges the point.
                return replace(total, failure=None)

    def _go_far(self, correction: Correction) -> Halt | None:
        """Measure anew at a point that has outgrown its units; say if it runs away."""
        functions, old, point = self.functions, self.smoothed.scales, correction.point
        # Entries that have stayed behind may have the same large unit.
        sizes = first_units(functions, point, old.units).sizes
        grown = replace(
            old, units=old.units.resized(np.maximum(sizes, old.units.sizes))
        )
        multipliers = multipliers_of(self.newton.outcome.envelopes)
        scales = remeasured(functions, grown, point, multipliers, math.inf)
        self._retune(scales, self._penalty)

        self._growth.record(correction.start_cost, correction.cost)
        return self._growth.runaway((scales.units.sizes / self.first_units.sizes).max())

    def _failed(self, total: Correction, failure: Halt) -> Correction:
        """End the run. A fall without end means nothing, if no point is feasible."""
        failure.attempt = total.point
        if failure.status is Status.UNBOUNDED:
            failure = self._search_from_start().infeasibility() or failure
        return replace(total, point=failure.attempt, failure=failure)

    def _search_from_start(self) -> safeguards.FeasibilitySearch:
        is_needed = bool(safeguards.violation(self.smoothed, self._start))
        self._search.run(self._start, self.newton.outcome.task.work, is_needed)
        return self._search

    def _is_stuck(self) -> bool:
        """Tell whether a feasible point must be sought, and still can be."""
        assert self.solution is not None
        return self._search.is_left and safeguards.is_stuck(
            self.smoothed, self.solution.point, self._penalty.least
        )

    def _retreat(self) -> bool:
        """Look for a feasible start; go back to the start if it is more feasible.

        The penalty is then stiffer. Return whether the run went back.
        """
        assert self.solution is not None
        after = safeguards.violation(self.smoothed, self.solution.point)
        if after and (feasible := self._search_from_start().point) is not None:
            self._start = feasible
        before = safeguards.violation(self.smoothed, self._start)
        stiffening = self._penalty.stiffening
        if not (before < after / 2 and stiffening < safeguards.MAX_STIFFENING):
            return False
        stiffening *= safeguards.STIFFENING**2
        self._retune(self._first_scales(), replace(self._cold, stiffening=stiffening))
        self.solution = None
        return True


def _out_of_rounds(standing: Standing, error: float) -> Halt:
    if standing is Standing.SOLVED:
        return Halt(
            Status.UNDECIDED, "the last KKT point has a way down", remedy=ACCEPT
        )
    detail = f"the KKT residual stalls at {error:.1e}"
    return Halt(Status.CORRECTOR_FAILED, detail, remedy=STALLS)


def _infeasible(solution: Solution) -> Halt:
    found = (
        f"{block.name} is violated by {size:.3g}"
        for block, gap in solution.gaps.items()
        if (size := abs(block.violation(solution.point)).max())
        and gap > NAMED * solution.gap
    )
    return Halt(Status.INFEASIBLE, "; ".join(found))
