"""A smooth cost with nonsmooth terms and constraints."""

import copy
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from pymanopt.manifolds import FixedRankEmbedded
from pymanopt.manifolds.manifold import Manifold

from .._checks import accepts
from .._pymanopt import picklable, undecorated
from ..geometry.arrays import Point, Tangent, leaves
from ..problem.parametric import ParametricProblem
from ..tracking.result import ContinuationResult
from ..tracking.solver import ContinuationSolver
from .blocks import Block, mapped
from .constraints import Box
from .envelope import Function, Term
from .family import Sharpening
from .inputs import named_constraints, named_terms, standard
from .jacobians import jacobian_error
from .setup import check_block, sharpening


class CompositeProblem:
    """Minimise a smooth cost plus nonsmooth terms on a manifold, under constraints.

    `ContinuationSolver` smooths the terms and constraints, and follows the minimiser
    as the smoothing λ falls from 1 to 0. What it finds is a local minimum.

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
        Of the smooth cost, as for `ParametricProblem` but with no λ: ``euclidean_`` or
        ``riemannian_``, followed by ``gradient`` or ``hessian``.
    """

    def __init__(
        self,
        manifold: Manifold,
        cost: Function | None,
        *,
        terms: Iterable[Term] | None = (),
        constraints: Any = (),
        bounds: Any = None,
        initial_point: Any = None,
        warm_start: Any = None,
        backend: str = "autograd",
        hessian_matrix: Function | None = None,
        **derivatives: Function | None,
    ) -> None:
        for name in derivatives:
            if not re.fullmatch("(euclidean|riemannian)_(gradient|hessian)", name):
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
            if type(block) is Block:
                check_block(block, self._geometry.example_point)

    def _family(self, start: Point) -> Sharpening:
        blocks, smooth = list(map(self._block, self._items)), self._smooth()
        smooth._geometry.adopt(start)
        with np.errstate(all="ignore"):
            restore = self._restored if self._has_more_than_constraints() else None
            return sharpening(
                smooth._derivatives, blocks, start, self._multipliers, restore
            )

    def _has_more_than_constraints(self) -> bool:
        is_term = [isinstance(item, Term) for item in self._items.values()]
        return not all(is_term) and (bool(self._given) or any(is_term))

    def _restored(self, start: Point, max_time: float) -> ContinuationResult:
        """Look for a feasible point, with no cost and no terms to pull it away."""
        bare = copy.copy(self)
        bare._given, bare._multipliers = {}, None
        bare._items = {k: v for k, v in self._items.items() if not isinstance(v, Term)}
        solver = ContinuationSolver(verbosity=0, warn=False, max_time=max_time)
        return solver.run(bare, initial_point=start)

    def _jacobian_errors(
        self, point: Point, steps: list[Tangent], tolerance: float
    ) -> dict[str, float]:
        """Compare the Jacobian of every function with differences over `steps`."""
        return {
            block.name: jacobian_error(block, self._geometry, point, steps, tolerance)
            for block in map(self._block, self._items)
            if type(block) is not Block and block.value(point).size
        }

    def _smooth(self) -> ParametricProblem:
        """Return the cost as a problem that ignores its parameter."""

        def ignoring(name: str, function: Function) -> Function:
            self._check_arguments(function, name)
            function = undecorated(function)[0] if name == "cost" else function
            return lambda *arguments: function(*arguments[:-1])

        options: dict[str, Any] = {"cost": lambda *_: 0.0, "backend": "numpy"}
        for name in ("riemannian_gradient", "riemannian_hessian"):
            options[name] = lambda *_: self._geometry.example_tangent
        if self._given and isinstance(self.manifold, Manifold):
            options = {name: ignoring(name, f) for name, f in self._given.items()}
            options["backend"] = self._backend
        return ParametricProblem(self.manifold, **options)

    def _block(self, name: str) -> Block:
        item = self._items[name]
        if not isinstance(item, Term):
            item = standard(item, name, self.manifold.num_values)
        term = item if isinstance(item, Term) else Box(item, name)
        if term.jac is not None:
            self._check_arguments(term.jac, f"{name}: jac")
        if term.function is not None or term.jac is not None:
            self._check_arguments(term.function, f"{name}: function")
            function, backend = undecorated(term.function)
            return mapped(name, term, function, backend or self._backend)
        matrix, example = getattr(item, "A", None), self._geometry.example_point
        if isinstance(self.manifold, FixedRankEmbedded) and matrix is None:
            return mapped(name, term, lambda u, s, vt: (u * s) @ vt, "autograd")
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

    def _check_arguments(self, function: Any, name: str) -> None:
        count = self.manifold.num_values * (2 if name.endswith("hessian") else 1)
        if not (callable(function) and accepts(function, count)):
            raise TypeError(
                f"{name} must be a function of {count} array(s), not {function!r}. "
                "Define it as for a pymanopt.Problem, with no parameter λ."
            )

    def __getstate__(self) -> dict[str, Any]:
        given = {name: picklable(function) for name, function in self._given.items()}
        return vars(self) | {"_given": given}


def _multipliers(result: Any) -> list[np.ndarray] | None:
    if result is None:
        return None
    if getattr(result, "multipliers", None) is None:
        raise TypeError(
            "warm_start holds no multipliers. Pass the result of a run on a "
            "CompositeProblem, or give a point as initial_point."
        )
    return [np.array(multiplier) for multiplier in result.multipliers]
