"""The only module that touches pymanopt's private names."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pymanopt import Problem, manifolds
from pymanopt.autodiff import Function
from pymanopt.manifolds.fixed_rank import _FixedRankPoint, _FixedRankTangentVector
from pymanopt.manifolds.product import _ProductTangentVector
from pymanopt.optimizers.optimizer import Optimizer

FixedRankPoint = _FixedRankPoint
FixedRankTangent = _FixedRankTangentVector
ProductTangent = _ProductTangentVector

_HERMITIAN = (
    manifolds.HermitianPositiveDefinite,
    manifolds.SpecialHermitianPositiveDefinite,
)
_COMPLEX = (
    *_HERMITIAN,
    manifolds.ComplexCircle,
    manifolds.ComplexEuclidean,
    manifolds.ComplexGrassmann,
    manifolds.PSDFixedRankComplex,
    manifolds.UnitaryGroup,
)


def blank_point(stock: Any, manifold: Any) -> np.ndarray:
    """Return zeros with the shape and type of a point of pymanopt's class `stock`."""
    if stock is manifolds.Positive:
        shape = (manifold._k, manifold._m, manifold._n)[manifold._k == 1 :]
    elif stock is manifolds.PoincareBall:
        shape = (manifold._k, manifold._n)[manifold._k == 1 :]
    else:
        shape = stock.zero_vector(manifold, np.zeros(())).shape
    return np.zeros(shape, complex if stock in _COMPLEX else float)


def correct_dimension(twin: Any) -> None:
    """Set the real dimension of one's own copy of a manifold, where it is wrong."""
    if isinstance(twin, manifolds.Product):
        twin._dimension = sum(int(factor.dim) for factor in twin.manifolds)
    elif isinstance(twin, _HERMITIAN):
        twin._dimension = twin._k * (twin._n**2 - isinstance(twin, _HERMITIAN[1]))


class Options(NamedTuple):
    """The arguments of ``Optimizer.__init__``."""

    max_time: float
    max_iterations: int
    min_gradient_norm: float
    min_step_size: float
    max_cost_evaluations: float
    verbosity: int
    log_verbosity: int


def options(optimizer: Optimizer) -> Options:
    """Return the options that an optimizer was built with."""
    return Options(*(getattr(optimizer, f"_{name}") for name in Options._fields))


def set_options(optimizer: Optimizer, **changes: float) -> None:
    """Replace options of one's own copy of an optimizer, even while it runs."""
    for name, value in changes.items():
        setattr(optimizer, f"_{name}", value)


def undecorated(function: Any) -> tuple[Any, str | None]:
    """Return the function inside a backend decorator, and the backend's name."""
    if isinstance(function, Function):
        return function._original_function, str(function._backend).lower()
    return function, None


def shorten_first_step(optimizer: Optimizer, length: float) -> None:
    """Make a copy's line search, if it is pymanopt's, start no longer than this."""
    searcher = copy.copy(getattr(optimizer, "_line_searcher", None))
    for name in ("initial_step_size", "_initial_step_size"):
        if hasattr(searcher, name):
            setattr(searcher, name, min(length, getattr(searcher, name)))
            optimizer._line_searcher = searcher


def is_decorated(function: Any) -> bool:
    """Tell whether a function went through a backend decorator."""
    return isinstance(function, Function)


def ingredients(problem: Problem) -> dict[str, Callable[..., Any]]:
    """Return the functions that a problem's author supplied, by keyword.

    ``Problem`` stores generated derivatives in the same attributes as supplied
    ones. They are left out, since they rest on the unrepaired manifold. A
    function comes back decorated and taking separate arrays, or else, if a
    subclass overrides it, undecorated and taking whole points.
    """

    def overridden(*names: str) -> bool:
        cls = type(problem)
        return any(getattr(cls, name) is not getattr(Problem, name) for name in names)

    found = {"cost": problem.cost if overridden("cost") else problem._original_cost}
    for kind in ("gradient", "hessian"):
        euclidean, riemannian = f"euclidean_{kind}", f"riemannian_{kind}"
        if overridden("cost", euclidean, riemannian):
            found[riemannian] = getattr(problem, riemannian)
            continue
        for name in (riemannian, euclidean):
            stored = inspect.unwrap(getattr(problem, f"_{name}"), stop=is_decorated)
            if is_decorated(stored):
                found[name] = stored
                break
    if getattr(problem.preconditioner, "__module__", None) != Problem.__module__:
        found["preconditioner"] = problem.preconditioner
    return found
