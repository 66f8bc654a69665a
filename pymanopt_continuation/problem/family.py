"""What a run follows: problems indexed by λ."""

from collections.abc import Callable
from typing import Any

from ..geometry.arrays import Point
from .derivatives import Derivatives
from .frozen import FrozenProblem
from .work import Work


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
    risk : float
        The chance that one matrix-free examination may miss a negative eigenvalue.
    has_crossings : bool
        Whether an eigenvalue that crosses zero is an event, and so has to be told from
        the null ones of a symmetry while it is still tiny.
    is_fixed : bool
        False if `solve` changes the problem, which would look like a jump.
    least_steps : int or None
        If set, the default steps are at least so many, and look for no jumps.
    judges_itself : bool
        Whether `solve` has its own lengths, and examines and certifies its result.
    controller : optional
        The family's own default, in the place of the solver's.
    has_knots : bool
        Whether the path has corners. It then has no tangents, and its own controller
        makes the predictions and keeps the lengths of the steps.
    """

    risk = 1e-3
    has_crossings = True
    is_fixed = True
    least_steps: int | None = None
    controller: Any = None
    judges_itself = False
    has_knots = False

    def __init__(self, derivatives: Derivatives, interval: tuple[float, float]) -> None:
        self.derivatives, self.interval = derivatives, interval

    def at(self, lam: float) -> FrozenProblem:
        """Fix the parameter, with no limit on the work."""
        return FrozenProblem(self.derivatives, lam)

    def begin(self, start: Any, earlier: Any) -> None:
        """Learn a run's `Start`, and the `earlier` result that it resumes, or None."""

    def controller_for(self, given: Any) -> Any:
        """Return the controller, given the user's. None stands for the default."""
        return given or self.controller

    def corrector_for(self, given: Any, examines: bool) -> Any:
        """Return the corrector, given the user's. None stands for the default.

        A family that judges itself also learns here whether to look for saddles.
        """
        return given

    def matters(self, lam: float) -> bool:
        """Tell whether the solution at λ is of interest in itself."""
        return True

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

    def salvage(self, last: Point, attempt: Point) -> Point | None:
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

    def solve_beside(self, step: Any, lam: float, start: Point, work: Work) -> Any:
        """Return the correction at a λ near a step; None leaves it to the solver."""
        return None

    def step_fields(self, correction: Any) -> dict[str, Any]:
        """Return further fields of the step that a correction ends at."""
        return {}

    def findings(self, step: Any) -> dict[str, Any]:
        """Return further fields of the result, for a run that ends at a step."""
        return {}


class Approach(Family):
    """An artificial path, of which only the end matters."""

    # A descent from afar ends on a saddle far more rarely than a path runs into one.
    risk = 1e-2
    has_crossings = False

    def __init__(
        self, derivatives: Derivatives, interval: tuple[float, float], least_steps: int
    ) -> None:
        super().__init__(derivatives, interval)
        self.least_steps = least_steps

    def matters(self, lam: float) -> bool:
        """Tell whether λ is the end."""
        return lam == self.interval[1]
