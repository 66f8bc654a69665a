"""What keeps the method of multipliers from straying, after ALGENCAN and LANCELOT.

A weak penalty may not bound the cost, or keep the point where the cost is defined. So a
round that loses feasibility is taken back, and tried again with a stiffer one. And no
run ends as infeasible or unbounded before a feasible point has been sought for itself.
"""

from collections.abc import Callable

import numpy as np

from .._status import Halt, Status
from ..geometry.arrays import Point
from ..problem.work import Work
from ..tracking.result import ContinuationResult
from .newton import End
from .smoothed import Smoothed

# A round may double the violation, or raise it to this share of the point's size.
TOLERATED = 0.1

# A round that is taken back stiffens the penalty by this factor.
STIFFENING = 10

# Beyond this, double precision no longer sees the cost beside the penalty.
MAX_STIFFENING = 1e12

# A run is stuck if the multipliers have been slow enough to narrow the width to this.
STUCK_WIDTH = 1e-3

# Its violation must then still be this share of the point's size.
STUCK_VIOLATION = 1e-2

# A point that has grown by this factor since the start is on its way to infinity.
ENDLESS = 1e20

# The fall has no bottom if its last decade gave at least this share of the one before,
# as that of a logarithm does.
STEADY = 0.5

# A fall below this share of the energy is within a few decades of rounding.
HIDDEN = 1e-11

# Moves by these shares of the way change the cost at a minimum by its rounding alone.
NOISE_SHARES = (1e-9, 2e-9, 3e-9, 5e-9)

# A rise is plain at this multiple of that rounding.
PLAIN = 100

NO_MINIMUM = "The cost flattens out without a minimum; add a bound or a term"

# Minimises the violation alone at the user's λ, from a point and within some seconds.
Restore = Callable[[float, Point, float], ContinuationResult]


class FeasibilitySearch:
    """The one search of a run for a feasible point, with no cost to pull it away."""

    def __init__(self, restore: Restore | None, parameter: float) -> None:
        self._restore, self._parameter = restore, parameter
        self._result: ContinuationResult | None = None

    @property
    def is_left(self) -> bool:
        """Whether the search is still to come."""
        return self._restore is not None

    @property
    def point(self) -> Point | None:
        """The feasible point, if one was found."""
        return self._result.point if self._result and self._result.success else None

    def run(self, start: Point, work: Work, is_needed: bool) -> None:
        """Search on the first call only, at the expense of the run's work."""
        restore, self._restore = self._restore, None
        if restore is None or not is_needed:
            return
        work.check_time()
        time_left = work.max_time - work.time
        result = self._result = restore(self._parameter, start, time_left)
        work.hessian_products += result.hessian_products
        work.corrector_iterations += result.corrector_iterations
        work.cost_evaluations += result.cost_evaluations
        work.check_time()

    def infeasibility(self) -> Halt | None:
        """Return the verdict, if the search has found that no point is feasible."""
        result = self._result
        if result is None or result.status is not Status.INFEASIBLE:
            return None
        detail = f"they are violated by {result.constraint_violation:.3g} at best"
        return Halt(Status.INFEASIBLE, detail, result.point)


def violation(smoothed: Smoothed, point: Point) -> float:
    """Return how far the constraints are violated, as a share of the point's size."""
    norms = smoothed.scales.row_norms.items()
    squares = (np.sum(abs(b.violation(point) / rows) ** 2) for b, rows in norms)
    return float(np.sqrt(sum(squares))) / smoothed.units.length


def strays(smoothed: Smoothed, start: Point, point: Point, end: End) -> bool:
    """Tell whether a round has left the feasible set too far, or the cost's domain."""
    if end in (End.NOT_FINITE, End.FELL_TO_POLE) and violation(smoothed, point) != 0:
        return True
    if not smoothed.bounds.has_entries:
        return False  # The point cannot run away from the constraints.
    after = violation(smoothed, point)
    return not (after <= TOLERATED or after <= 2 * violation(smoothed, start))


def is_stuck(smoothed: Smoothed, point: Point, least_width: float) -> bool:
    """Tell whether narrowing the width leads to no feasible point."""
    return least_width <= STUCK_WIDTH and violation(smoothed, point) > STUCK_VIOLATION


class Growth:
    """The falls of the cost in the corrections that have outgrown their units."""

    def __init__(self) -> None:
        self._first_cost, self._falls = 0.0, list[float]()

    def record(self, start_cost: float, cost: float) -> None:
        """Note a correction that went far. Only falls add up, as the widths change."""
        if not self._falls:
            self._first_cost = start_cost
        self._falls.append(start_cost - cost)

    @property
    def _is_steady(self) -> bool:
        return len(self._falls) < 2 or self._falls[-1] > STEADY * self._falls[-2]

    def runaway(self, factor: float) -> Halt | None:
        """Say why a run must end, if its point has grown by an endless factor."""
        # A start that is all but zero has to grow as much, but the cost hardly falls.
        has_fallen = sum(self._falls) > abs(self._first_cost)
        if factor < (ENDLESS if has_fallen else ENDLESS**3):
            return None
        if self._is_steady:
            return Halt(Status.UNBOUNDED)
        detail = "the point grows without end"
        return Halt(Status.CORRECTOR_FAILED, detail, remedy=NO_MINIMUM)

    def hidden_runaway(self, smoothed: Smoothed, start: Point, x: Point) -> Halt | None:
        """Say so if a run has stopped only because rounding now hides its fall.

        Along a straight valley the fall grows like |x|, and the rounding of the walls
        like |x|². So every such run ends at a point that passes the certificate.
        """
        if not (self._falls and self._is_steady):
            return None
        if self._falls[-1] > HIDDEN * smoothed.scales.energy:
            return None
        if _rises_ahead(smoothed, start, x):
            return None
        detail = "the cost falls steadily, until the point is too large to show it"
        return Halt(Status.UNBOUNDED, detail)


def _rises_ahead(smoothed: Smoothed, start: Point, x: Point) -> bool:
    """Tell whether going as far again meets a bound, or plainly raises the cost."""
    bounds, cost = smoothed.bounds, smoothed.cost(x, 0.0)
    here = bounds.entries(x)
    way = here - bounds.entries(start)

    def rise(share: float) -> float:
        point = bounds.with_entries(x, here + share * way)
        return smoothed.cost(point, 0.0) - cost

    if bounds.touched(x)[np.argmax(np.abs(way))]:
        return True
    noise = max(abs(rise(share)) for share in NOISE_SHARES)
    return not rise(1.0) <= PLAIN * noise
