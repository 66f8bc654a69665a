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
from .smoothed import Smoothed

# A round may double the violation, or raise it to this share of the point's size.
TOLERATED = 0.1

# A round that is taken back stiffens the penalty by this factor.
STIFFENING = 10

# Beyond this, double precision no longer sees the cost beside the penalty.
MAX_STIFFENING = 1e12

# A point that has grown by this factor since the start is on its way to infinity.
ENDLESS = 1e20

# The fall has no bottom if its last decade gave at least this share of the one before,
# as that of a logarithm does.
STEADY = 0.5

NO_MINIMUM = "The cost flattens out without a minimum; add a bound or a term"

# Minimises the violation alone from a point, within some seconds.
Restore = Callable[[Point, float], ContinuationResult]


def restored(restore: Restore, start: Point, work: Work) -> ContinuationResult:
    """Look for a feasible point, at the expense of a run's work."""
    work.check_time()
    result = restore(start, work.max_time - work.time)
    work.hessian_products += result.hessian_products
    work.corrector_iterations += result.corrector_iterations
    work.cost_evaluations += result.cost_evaluations
    work.check_time()
    return result


def violation(smoothed: Smoothed, point: Point) -> float:
    """Return how far the constraints are violated, as a share of the point's size."""
    squares = (np.sum(abs(b.violation(point) / b.slopes) ** 2) for b in smoothed.blocks)
    return float(np.sqrt(sum(squares))) / smoothed.units.length


def loses_feasibility(smoothed: Smoothed, start: Point, end: Point) -> bool:
    """Tell whether a round has led much further from the feasible set."""
    if not smoothed.bounds.has_entries:
        return False  # The point cannot run away from the constraints.
    after = violation(smoothed, end)
    return not (after <= TOLERATED or after <= 2 * violation(smoothed, start))


def runaway(growth: float, costs: list[float]) -> Halt | None:
    """Say why a run must end, if its point has grown without end.

    `costs` are those at the start, and at each time that the point went far.
    """
    # A start that is all but zero has to grow as much, but the cost hardly falls by it.
    has_fallen = costs[0] - costs[-1] > abs(costs[0])
    if growth < (ENDLESS if has_fallen else ENDLESS**3):
        return None
    if len(costs) < 3 or costs[-2] - costs[-1] > STEADY * (costs[-3] - costs[-2]):
        return Halt(Status.UNBOUNDED)
    detail = "the point grows without end"
    return Halt(Status.CORRECTOR_FAILED, detail, remedy=NO_MINIMUM)
