"""The only module that touches pymanopt's private names."""

import copy
import inspect
import pkgutil
import sys
from collections.abc import Callable
from types import SimpleNamespace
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

_DERIVATIVES = (
    "euclidean_gradient",
    "riemannian_gradient",
    "euclidean_hessian",
    "riemannian_hessian",
)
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


def taking_arrays(function: Callable[..., Any]) -> Callable[..., Any]:
    """Pass λ as an array to a decorator that converts every argument to a tensor."""
    if undecorated(function)[1] in ("pytorch", "tensorflow"):
        return lambda *arguments: function(*map(np.array, arguments))
    return function


def shorten_first_step(optimizer: Optimizer, length: float) -> None:
    """Make a copy's line search, if it is pymanopt's, start no longer than this."""
    searcher = copy.copy(getattr(optimizer, "_line_searcher", None))
    for name in ("initial_step_size", "_initial_step_size"):
        if hasattr(searcher, name):
            setattr(searcher, name, min(length, getattr(searcher, name)))
            optimizer._line_searcher = searcher


def _supplied(problem: Problem) -> dict[str, Callable[..., Any]]:
    """Return the functions that were passed to ``Problem.__init__``, but the cost.

    It stores generated derivatives in the same attributes, undecorated.
    """
    found = {}
    for name in _DERIVATIVES:
        stored = getattr(problem, f"_{name}", None)
        stored = inspect.unwrap(stored, stop=lambda f: isinstance(f, Function))  # type: ignore[arg-type]
        if isinstance(stored, Function):
            found[name] = stored
    if getattr(problem.preconditioner, "__module__", None) != Problem.__module__:
        found["preconditioner"] = problem.preconditioner
    return found


def _overrides(problem: Problem, *names: str) -> bool:
    cls = type(problem)
    return any(
        getattr(cls, name, None) is not getattr(Problem, name, None) for name in names
    )


def ingredients(problem: Problem) -> dict[str, Callable[..., Any]]:
    """Return the functions that a problem's author supplied, by keyword.

    Generated derivatives are left out, since they rest on the unrepaired manifold. A
    function comes back decorated and taking separate arrays, or else, if a
    subclass overrides it, undecorated and taking whole points.
    """
    found = _supplied(problem)
    found["cost"] = (
        problem.cost if _overrides(problem, "cost") else problem._original_cost
    )
    for euclidean, riemannian in (_DERIVATIVES[:2], _DERIVATIVES[2:]):
        if _overrides(problem, "cost", euclidean, riemannian):
            found.pop(euclidean, None)
            found[riemannian] = getattr(problem, riemannian)
    return found


class _Call(NamedTuple):
    """What unpickles as the result of a call."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


def picklable(value: Any) -> Any:
    """Return what to pickle in place of a decorated function or a plain problem.

    Both keep closures. Pickle also refuses a function that was decorated where it
    was defined, since its name now belongs to the decorator's wrapper.
    """
    if isinstance(value, Function):
        inner = value._original_function
        module = sys.modules.get(getattr(inner, "__module__", ""))
        name = getattr(inner, "__name__", "")
        if hasattr(module, "__file__") and vars(module).get(name) is value:
            return _Call(pkgutil.resolve_name, (f"{inner.__module__}:{name}",))
        return _Call(_decorated, (inner, value._backend, value._num_arguments))
    if (
        not isinstance(value, Problem)
        or not hasattr(value, "_original_cost")
        or _overrides(value, "__reduce__", "__reduce_ex__", "__getstate__")
    ):
        return value
    given = {"cost": value._original_cost, **_supplied(value)}
    own = {
        "preconditioner",
        *(f"_{n}" for n in ("cost", "original_cost", *_DERIVATIVES)),
    }
    rest = {name: item for name, item in vars(value).items() if name not in own}
    parts = ({name: picklable(item) for name, item in d.items()} for d in (given, rest))
    return _Call(_problem, (type(value), *parts))


def _decorated(function: Callable[..., Any], backend: Any, count: int) -> Function:
    layout = SimpleNamespace(num_values=count)  # All that is read of a manifold.
    return Function(function=function, manifold=layout, backend=backend)


def _problem(cls: Any, given: dict[str, Any], rest: dict[str, Any]) -> Problem:
    problem = object.__new__(cls)
    Problem.__init__(problem, rest["manifold"], **given)
    vars(problem).update(rest)
    return problem
