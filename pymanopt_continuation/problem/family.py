"""What a run follows: problems indexed by λ."""

from collections.abc import Callable
from typing import Any

from ..geometry.arrays import Point
from .derivatives import Derivatives
from .frozen import FrozenProblem


class Family:
    """The problems of one run. A problem's ``_family(start)`` makes a new one.

    Each kind of problem tells the solver here how it differs from a user's own
    path, so that the solver never asks which kind it has.

    Attributes
    ----------
    derivatives : Derivatives
        The cost in (x, λ).
    interval : tuple of float
        The first and last λ.
    homotopy_steps : int or None
        Set on an artificial homotopy, of which only the end matters. Only there is
        the curvature examined, and the default steps, at least this many, look for
        no jumps.
    controller, corrector : optional
        The family's own defaults, in the place of the solver's.
    """

    controller: Any = None
    corrector: Any = None

    def __init__(
        self,
        derivatives: Derivatives,
        interval: tuple[float, float],
        homotopy_steps: int | None = None,
    ) -> None:
        self.derivatives, self.interval = derivatives, interval
        self.homotopy_steps = homotopy_steps

    def at(self, lam: float) -> FrozenProblem:
        """Fix the parameter, with no limit on the work."""
        return FrozenProblem(self.derivatives, lam)

    def matters(self, lam: float) -> bool:
        """Tell whether the solution at λ is of interest in itself."""
        return self.homotopy_steps is None or lam == self.interval[1]

    def values(
        self, lam: float, point: Point, known: tuple[float, float] | None = None
    ) -> tuple[float, float]:
        """Return the cost and the gradient norm to show for a point.

        `known` are those of the problem at λ, if the solver has them.
        """
        problem = self.at(lam)
        return known or (problem.cost(point), problem.gradient_norm(point))

    def guess(self, lam: float, prediction: Point) -> Point:
        """Return where the corrector should start."""
        return prediction

    def salvage(self, last: Point, attempt: Point) -> Point:
        """Return a better answer to the last problem than a run ended early with."""
        return None

    def solve(
        self, lam: float, start: Point, correct: Callable[..., Any], limit: float | None
    ) -> Any:
        """Return the correction at λ, given the user's limit on the gradient norm.

        ``correct(start, limit)`` runs the corrector on the problem as it is then, so
        a family may change its problem between calls, or choose the limit itself.
        """
        return correct(start, limit)

    def check(self, lam: float) -> None:
        """Raise `Halt` if the step just accepted at λ ends the run in a failure."""

    def shown(self, lam: float, point: Point) -> Point:
        """Return the point to store for a corrected one."""
        return point

    def findings(self, lam: float, point: Point) -> dict[str, Any]:
        """Return further fields of the result, for a run that ends at a step."""
        return {}
