"""The homotopy that carries a starting point to a plain ``pymanopt.Problem``."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import pymanopt

from .._checks import accepts
from .._pymanopt import ingredients, undecorated
from ..geometry import Geometry, repair
from ..geometry.arrays import Point, Tangent, rebuild
from ..geometry.differences import covariant_difference
from .frozen import FrozenProblem
from .parametric import ParametricProblem


class Family(Protocol):
    """Problems indexed by λ: a `ParametricProblem` or a `Homotopy`."""

    _homotopy_steps: int | None

    @property
    def interval(self) -> tuple[float, float]:
        """The first and last λ."""

    def at(self, lam: float) -> FrozenProblem:
        """Fix the parameter."""


def family(problem: Any, anchor: Point) -> Family:
    """Return a parametric problem itself, and for a plain one its homotopy."""
    if isinstance(problem, ParametricProblem):
        return problem
    return Homotopy(frozen(problem), anchor)


def geometry_of(problem: Any) -> Geometry:
    """Return the repaired manifold of either kind of problem."""
    if isinstance(problem, ParametricProblem):
        return problem._derivatives.geometry
    if not isinstance(problem, pymanopt.Problem):
        raise TypeError(
            f"problem must be a ParametricProblem or a pymanopt.Problem, not "
            f"{type(problem).__name__}. Wrap the manifold and the cost in one."
        )
    return repair(problem.manifold)


def as_parametric(problem: Any) -> ParametricProblem:
    """Return a plain problem as one that ignores λ, with the repaired geometry."""
    if isinstance(problem, ParametricProblem):
        return problem
    geometry = geometry_of(problem)
    found = ingredients(problem)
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
    return ParametricProblem(geometry, backend=backend or "numpy", **functions)  # type: ignore[arg-type]


def frozen(problem: Any) -> FrozenProblem:
    """Return a plain problem with repaired geometry and remembered derivatives."""
    if isinstance(problem, FrozenProblem):
        return problem
    if isinstance(problem, ParametricProblem):
        raise TypeError(
            "problem depends on λ, and this optimizer solves at one value. Pass "
            "problem.at(lam), or use ContinuationSolver."
        )
    return as_parametric(problem).at(0.0)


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


class Homotopy:
    """The costs λ²·f(x) + (1 − λ²)·c·d(x, anchor)²/2, with d the chord length.

    The stiffness c scales with f, so the path does not depend on the scale of f.
    With λ² the path leaves the anchor at rest: no predictor moves it, and a single
    step is the corrector started from the anchor.
    """

    interval = (0.0, 1.0)
    _homotopy_steps: int | None = 1

    def __init__(self, target: FrozenProblem, anchor: Point) -> None:
        self.target = target
        self.anchor = anchor

    @cached_property
    def stiffness(self) -> float:
        """The constant c: the size of f's gradients, over the length scale."""
        length = self.target.manifold.length_scale(self.anchor)
        return self.target.gradient_scale(self.anchor) / length or 1.0

    def at(self, lam: float) -> FrozenProblem:
        """Fix the parameter."""
        return _Blend(self, float(lam))


class _Blend(FrozenProblem):
    def __init__(self, homotopy: Homotopy, lam: float) -> None:
        super().__init__(homotopy.target.manifold, lam)
        self._homotopy = homotopy
        self._target = homotopy.target
        self.preconditioned = self._target.preconditioned

    def _pull(self, point: Point) -> Tangent:
        return -self.manifold.chord_pull(point, self._homotopy.anchor)

    def _mix(self, target: Callable[[], Any], spring: Callable[[], Any]) -> Any:
        weight = self.parameter**2
        if weight == 1:
            return target()
        pull = ((1 - weight) * self._homotopy.stiffness) * spring()
        return pull + weight * target() if weight else pull

    def cost(self, point: Point) -> float:
        return self._mix(
            lambda: self._target.cost(point),
            lambda: self.manifold.chord_length(point, self._homotopy.anchor) ** 2 / 2,
        )

    def riemannian_gradient(self, point: Point) -> Tangent:
        return self._mix(
            lambda: self._target.riemannian_gradient(point), lambda: self._pull(point)
        )

    def riemannian_hessian(self, point: Point, vector: Tangent) -> Tangent:
        return self._mix(
            lambda: self._target.riemannian_hessian(point, vector),
            lambda: covariant_difference(self.manifold, self._pull, point, vector),
        )

    def gradient_derivative(self, point: Point) -> Tangent:
        spring = self._homotopy.stiffness * self._pull(point)
        return 2 * self.parameter * (self._target.riemannian_gradient(point) - spring)

    def preconditioner(self, point: Point, vector: Tangent) -> Tangent:
        return self._target.preconditioner(point, vector)
