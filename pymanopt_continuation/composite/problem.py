"""A smooth cost with nonsmooth terms and constraints."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from pymanopt.manifolds import FixedRankEmbedded
from pymanopt.manifolds.manifold import Manifold
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .._checks import accepts
from .._pymanopt import picklable, undecorated
from ..geometry.arrays import Point, leaves
from ..problem.parametric import ParametricProblem
from .blocks import Block, mapped
from .constraints import Box
from .envelope import Function, Term
from .family import Sharpening
from .smoothed import Smoothed
from .terms import Max

CONSTRAINTS = (Bounds, LinearConstraint, NonlinearConstraint)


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
    constraints : sequence of Bounds, LinearConstraint or NonlinearConstraint, optional
        From ``scipy.optimize``. The first two act on the point's entries, in C order.
        The third's ``fun`` takes the point as the cost does. Its ``jac``, if callable,
        is as for `L1`; its ``hess`` is not needed.
    initial_point : optional
        It need not be feasible. Random by default.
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
        terms: Iterable[Term] = (),
        constraints: Any = (),
        initial_point: Any = None,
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
        given = {"cost": cost, "hessian_matrix": hessian_matrix, **derivatives}
        self._given = {name: f for name, f in given.items() if f is not None}
        self._backend = undecorated(cost)[1] or backend
        self._items = _named(terms, Term, "terms", "L1(weight=0.1)")
        self._items |= _named(constraints, CONSTRAINTS, "constraints", "Bounds(0, 1)")
        if cost is None and (self._given or not self._items):
            raise ValueError(
                "cost is None, which needs a term or a constraint, and has no "
                "derivatives. Pass a cost."
            )
        self._geometry = self._smooth()._geometry
        for block in map(self._block, self._items):
            if type(block) is Block:
                _check(block, self._geometry.example_point)

    def _family(self, start: Point) -> Sharpening:
        blocks, smooth = list(map(self._block, self._items)), self._smooth()
        smooth._geometry.adopt(start)
        with np.errstate(all="ignore"):
            for block in blocks:
                _check(block, start)
            return Sharpening(Smoothed(smooth._derivatives, blocks), start)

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


def _named(items: Any, classes: Any, kind: str, example: str) -> dict[str, Any]:
    many = isinstance(items, Iterable) and not isinstance(items, dict)
    named = {f"{kind}[{k}]": item for k, item in enumerate(items if many else [items])}
    for name, item in named.items():
        if not isinstance(item, classes):
            raise TypeError(f"{name} cannot be {item!r}. Pass, for example, {example}.")
    return named


def _check(block: Block, point: Point) -> None:
    if not ((z := block.value(point)).size and np.isfinite(z).all()):
        raise ValueError(
            f"{block.name} is empty, NaN or infinite at the initial point. Start where "
            "it is defined, and check its data."
        )
    if np.iscomplexobj(z) and isinstance(block.term, Box | Max):
        raise TypeError(
            f"{block.name} orders complex numbers. Give it a function that returns "
            "real parts, imaginary parts or squared moduli."
        )
    block.term._check(z, block.name)
