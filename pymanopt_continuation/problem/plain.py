"""Reading a plain ``pymanopt.Problem``."""

from collections.abc import Callable
from typing import Any

import pymanopt

from .._checks import accepts
from .._pymanopt import ingredients, undecorated
from ..geometry import Geometry, repair
from ..geometry.arrays import Point, rebuild
from .frozen import FrozenProblem
from .homotopy import Homotopy
from .parametric import ParametricProblem


class PlainProblem:
    """A plain problem, with what the solvers ask of any other."""

    initial_point = None

    def __init__(self, problem: Any) -> None:
        self._target = frozen(problem)
        self._geometry = self._target.geometry

    def _family(self, start: Point) -> Homotopy:
        return Homotopy(self._target, start)


def runnable(problem: Any) -> Any:
    """Return a problem that has ``initial_point``, ``_geometry`` and ``_family``."""
    return problem if hasattr(problem, "_family") else PlainProblem(problem)


def frozen(problem: Any) -> FrozenProblem:
    """Return a plain problem with repaired geometry, for the length of one run."""
    if isinstance(problem, ParametricProblem):
        raise TypeError(
            "problem depends on λ, and this optimizer solves at one value. Pass "
            "problem.at(lam), or use ContinuationSolver."
        )
    if not isinstance(problem, FrozenProblem):
        problem = as_parametric(problem).at(0.0)
    return FrozenProblem(problem.derivatives.refreshed(), problem.parameter)


def as_parametric(problem: Any) -> ParametricProblem:
    """Return a plain problem as one that ignores λ, with the repaired geometry."""
    if isinstance(problem, ParametricProblem):
        return problem
    if not isinstance(problem, pymanopt.Problem):
        raise TypeError(
            f"problem must be a ParametricProblem or a pymanopt.Problem, not "
            f"{type(problem).__name__}. Wrap the manifold and the cost in one."
        )
    geometry, found = repair(problem.manifold), ingredients(problem)
    cost, backend = undecorated(found["cost"])
    if backend and not accepts(cost, geometry.num_values):
        raise TypeError(
            f"problem: its cost must take {geometry.num_values} argument(s), one for "
            "each array of a point. If the last one is a parameter λ, build a "
            "ParametricProblem instead of a pymanopt.Problem."
        )
    functions = {name: _ignoring(geometry, name, f) for name, f in found.items()}
    if backend:
        functions["cost"] = lambda *arguments: cost(*arguments[:-1])
    return ParametricProblem(geometry.manifold, backend=backend or "numpy", **functions)  # type: ignore[arg-type]


def _ignoring(
    geometry: Geometry, name: str, function: Callable[..., Any]
) -> Callable[..., Any]:
    """Adapt a function of a plain problem to the arguments of a parametric one."""
    if name == "preconditioner" or undecorated(function)[1]:
        return lambda *arguments: function(*arguments[:-1])
    count = geometry.num_values

    def on_points(*arguments: Any) -> Any:
        whole = [rebuild(geometry.example_point, arguments[:count])]
        if name.endswith("hessian"):
            whole.append(rebuild(geometry.example_tangent, arguments[count:-1]))
        return function(*whole)

    return on_points
