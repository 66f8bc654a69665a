"""A smooth cost with nonsmooth terms and constraints."""

import copy
import re
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from pymanopt.manifolds import FixedRankEmbedded
from pymanopt.manifolds.manifold import Manifold

from .._checks import accepts, checked_interval
from .._pymanopt import picklable, taking_arrays, undecorated
from ..geometry.arrays import Point, Tangent, leaves
from ..problem.family import Family
from ..problem.parametric import ParametricProblem
from ..problem.sources import UserDerivatives
from ..tracking.result import ContinuationResult
from ..tracking.solver import ContinuationSolver
from .blocks import Block, mapped
from .constraints import Box
from .envelope import Function, Term
from .family import Sharpening
from .inputs import named_constraints, named_terms, standard
from .jacobians import jacobian_error
from .paths import CompositePath
from .setup import check_block, sharpening
from .sparse_groups import joined


class CompositeProblem:
    """Minimise a smooth cost plus nonsmooth terms on a manifold, under constraints.

    `ContinuationSolver` smooths the terms and constraints, and follows the minimiser
    as the smoothing λ falls from 1 to 0. What it finds is a local minimum.

    With an `interval`, λ is a parameter of your own instead. Every step of the path is
    then a solution, and each change of the active set is an event of kind ``"knot"``.

    Parameters
    ----------
    manifold : pymanopt.manifolds.manifold.Manifold
        The search space.
    cost : callable or None
        The smooth part, with one argument for each array of a point.
    terms : sequence of L1, GroupL1, Max, TruncatedSquares or ProximalTerm, optional
        What is added to the cost.
    constraints : sequence of Bounds, LinearConstraint, NonlinearConstraint or dict
        From ``scipy.optimize``. The first two act on the point's entries, in C order.
        The third's ``fun`` takes the point as the cost does. Its ``jac``, if callable,
        is as for `L1`; its ``hess`` is not needed. A dict, or a list of (low, high)
        pairs, is read as by ``scipy.optimize.minimize``. Optional.
    bounds : Bounds or sequence of (low, high), optional
        One more constraint, which comes last. None stands for no bound.
    interval : tuple of float, optional
        The first and last λ. It may decrease. If it is given, the cost, the functions
        of the terms and constraints, and all their derivatives take λ last, and a
        term's ``weight`` or ``threshold`` may be a function of λ.
    initial_point : optional
        It need not be feasible. Random by default.
    warm_start : ContinuationResult, optional
        The result of a problem with like terms and constraints. The run starts from its
        point and multipliers, and skips the smoothing.
    backend : {"autograd", "jax", "pytorch", "numpy"}, default "autograd"
        The library that the cost and every function without a ``jac`` are written
        with. A pymanopt decorator on the cost overrides it.
    hessian_matrix : callable, optional
        ``hessian_matrix(*arrays)``, the Euclidean Hessian of the smooth cost as a dense
        or sparse matrix. See `ParametricProblem`.
    **derivatives : callable
        Of the smooth cost, as for `ParametricProblem`: ``euclidean_`` or
        ``riemannian_``, followed by ``gradient`` or ``hessian``. They take λ only if
        there is an `interval`.

    Examples
    --------
    >>> import numpy as np
    >>> from pymanopt.manifolds import Euclidean
    >>> from pymanopt_continuation import L1
    >>> lasso = CompositeProblem(
    ...     Euclidean(2),
    ...     lambda x, lam: x @ x / 2 - x @ np.array([3, -1]),
    ...     terms=[L1(weight=lambda lam: lam)],
    ...     interval=(4, 0),
    ... )
    >>> result = ContinuationSolver(verbosity=0).run(lasso)
    >>> [round(event.parameter, 6) for event in result.events]
    [3.0, 1.0]
    """

    def __init__(
        self,
        manifold: Manifold,
        cost: Function | None,
        *,
        terms: Iterable[Term] | None = (),
        constraints: Any = (),
        bounds: Any = None,
        interval: tuple[float, float] | None = None,
        initial_point: Any = None,
        warm_start: Any = None,
        backend: str = "autograd",
        hessian_matrix: Function | None = None,
        **derivatives: Function | None,
    ) -> None:
        self._interval = None if interval is None else checked_interval(interval)
        kinds = "gradient|hessian" + ("|gradient_derivative" if self._interval else "")
        for name in derivatives:
            if not re.fullmatch(f"(euclidean|riemannian)_({kinds})", name):
                raise TypeError(
                    f"{name} is no keyword here. See help(CompositeProblem)."
                )
        self.manifold, self.initial_point = manifold, initial_point
        self._multipliers = _multipliers(warm_start)
        if initial_point is None and warm_start is not None:
            self.initial_point = warm_start.point
        given = {"cost": cost, "hessian_matrix": hessian_matrix, **derivatives}
        self._given = {name: f for name, f in given.items() if f is not None}
        self._backend = undecorated(cost)[1] or backend
        self._items = named_terms(terms) | named_constraints(constraints, bounds)
        if cost is None and (self._given or not self._items):
            raise ValueError(
                "cost is None, which needs a term or a constraint, and has no "
                "derivatives. Pass a cost."
            )
        self._geometry = self._smooth()._geometry
        for block in map(self._block, self._items):
            for parameter in self._interval or [0.0]:
                block.move_to(parameter)
                if type(block) is Block:
                    check_block(block, self._geometry.example_point)

    @property
    def interval(self) -> tuple[float, float] | None:
        """The first and last λ, or None if the problem has no parameter."""
        return self._interval

    def _family(self, start: Point) -> Family:
        cost = self._cost_for_run(start)
        sharpening_at = partial(self._sharpening, cost)
        if self._interval is None:
            return sharpening_at(None, start)
        terms = [item for item in self._items.values() if isinstance(item, Term)]
        moves_weights = any("weight" in term._moving_settings() for term in terms)
        return CompositePath(cost, self._interval, sharpening_at, moves_weights)

    def _cost_for_run(self, start: Point) -> UserDerivatives:
        smooth = self._smooth()
        smooth._geometry.adopt(start)
        return smooth._derivatives

    def _sharpening(
        self, cost: UserDerivatives, parameter: float | None, start: Point
    ) -> Sharpening:
        """Return the path from a start to the solution at one λ of the user's."""
        blocks = stated = list(map(self._block, self._items))
        restore = self._restored if self._has_more_than_constraints() else None
        with np.errstate(all="ignore"):
            if self._interval is not None:
                blocks = joined(stated, self._geometry.example_point, self._interval)
            multipliers = self._multipliers if blocks is stated else None
            return sharpening(cost, blocks, start, multipliers, restore, parameter)

    def _has_more_than_constraints(self) -> bool:
        is_term = [isinstance(item, Term) for item in self._items.values()]
        return not all(is_term) and (bool(self._given) or any(is_term))

    def _restored(
        self, parameter: float, start: Point, max_time: float
    ) -> ContinuationResult:
        """Look for a feasible point, with no cost and no terms to pull it away."""
        bare = copy.copy(self)
        bare._given, bare._multipliers = {}, None
        bare._items = {k: v for k, v in self._items.items() if not isinstance(v, Term)}
        solver = ContinuationSolver(verbosity=0, warn=False, max_time=max_time)
        return solver.run(_Fixed(bare, parameter), initial_point=start)

    def _jacobian_errors(
        self, point: Point, parameter: float, steps: list[Tangent], tolerance: float
    ) -> dict[str, float]:
        """Compare the Jacobian of every function with differences over `steps`."""
        errors = {}
        for block in map(self._block, self._items):
            block.move_to(parameter)
            if type(block) is not Block and block.value(point).size:
                errors[block.name] = jacobian_error(
                    block, self._geometry, point, steps, tolerance
                )
        return errors

    def _smooth(self) -> ParametricProblem:
        """Return the cost as a problem of its own."""
        options: dict[str, Any] = {"cost": lambda *_: 0.0, "backend": "numpy"}
        for name in ("riemannian_gradient", "riemannian_hessian"):
            options[name] = lambda *_: self._geometry.example_tangent
        if self._given and isinstance(self.manifold, Manifold):
            given = dict(self._given, cost=undecorated(self._given["cost"])[0])
            options = {
                name: self._taking_parameter(f, name) for name, f in given.items()
            }
            options["backend"] = self._backend
        interval = self._interval or (0.0, 1.0)
        return ParametricProblem(self.manifold, interval=interval, **options)

    def _block(self, name: str) -> Block:
        item, has_interval = self._items[name], self._interval is not None
        if not isinstance(item, Term):
            item = standard(item, name, self.manifold.num_values, has_interval)
        term = item if isinstance(item, Term) else Box(item, name)
        if (moving := term._moving_settings()) and not has_interval:
            raise TypeError(
                f"{name}: {moving[0]} depends on λ, but the problem has no parameter. "
                "Pass interval=(first, last), or leave λ out."
            )
        if term.function is not None or term.jac is not None:
            function, backend = undecorated(term.function)
            jac = None
            if term.jac is not None:
                jac = self._taking_parameter(term.jac, f"{name}: jac")
                function = term.function  # No backend will convert its arguments.
            function = self._taking_parameter(function, f"{name}: function")
            return mapped(name, term, function, jac, backend or self._backend)
        matrix, example = getattr(item, "A", None), self._geometry.example_point
        if isinstance(self.manifold, FixedRankEmbedded) and matrix is None:
            return mapped(
                name, term, lambda u, s, vt, _: (u * s) @ vt, None, "autograd"
            )
        factors = getattr(self.manifold, "manifolds", [self.manifold])
        if any(isinstance(factor, FixedRankEmbedded) for factor in factors):
            raise TypeError(
                f"{name}: a fixed-rank point has no entries. Give a function."
            )
        size = sum(leaf.size for leaf in leaves(example))
        if matrix is not None and matrix.shape[1] != size:
            raise ValueError(
                f"{name}: A has shape {matrix.shape}, but a point has {size} entries. "
                "Pass a matrix with a column for each."
            )
        return Block(name, term, matrix)

    def _taking_parameter(self, function: Any, name: str) -> Function:
        """Check a function's arguments, and let it ignore λ if there is none."""
        count = self.manifold.num_values * (2 if name.endswith("hessian") else 1)
        if self._interval is not None:
            if callable(function) and accepts(function, count + 1):
                return taking_arrays(function)
            raise TypeError(
                f"{name} must be a function of {count} array(s) and then λ, since the "
                f"problem has an interval, not {function!r}. Add lam as its last "
                "argument, even if it is not used."
            )
        if callable(function) and accepts(function, count):
            function = taking_arrays(function)
            return lambda *arguments: function(*arguments[:-1])
        raise TypeError(
            f"{name} must be a function of {count} array(s), not {function!r}. Define "
            "it as for a pymanopt.Problem, with no parameter λ, or pass an interval."
        )

    def __getstate__(self) -> dict[str, Any]:
        given = {name: picklable(function) for name, function in self._given.items()}
        return vars(self) | {"_given": given}


class _Fixed:
    """A problem at one value of its parameter, with what the solver asks of any."""

    def __init__(self, problem: CompositeProblem, parameter: float) -> None:
        self._problem, self._geometry = problem, problem._geometry
        self._parameter = None if problem.interval is None else parameter

    def _family(self, start: Point) -> Sharpening:
        cost = self._problem._cost_for_run(start)
        return self._problem._sharpening(cost, self._parameter, start)


def _multipliers(result: Any) -> list[np.ndarray] | None:
    if result is None:
        return None
    if getattr(result, "multipliers", None) is None:
        raise TypeError(
            "warm_start holds no multipliers. Pass the result of a run on a "
            "CompositeProblem, or give a point as initial_point."
        )
    return [np.array(multiplier) for multiplier in result.multipliers]
