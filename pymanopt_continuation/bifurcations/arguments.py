"""Checks of the arguments that diagrams and curves share."""

from typing import Any

from ..problem import ParametricProblem
from ..tracking import ArclengthSolver


def check_problem(problem: Any, name: str) -> None:
    """Raise unless a problem has a parameter of the user's own."""
    if not isinstance(problem, ParametricProblem):
        raise TypeError(
            f"{name} must be a ParametricProblem, not {type(problem).__name__}. Write "
            "the cost as cost(x, lam), and give λ an interval."
        )


def checked_solver(solver: Any) -> ArclengthSolver:
    """Return the user's solver, or the default."""
    if solver is None:
        return ArclengthSolver(verbosity=1)
    if not isinstance(solver, ArclengthSolver):
        raise TypeError(
            f"solver must be an ArclengthSolver, not {solver!r}, since only that goes "
            "round folds. Pass, for example, ArclengthSolver(max_step=0.1)."
        )
    return solver
