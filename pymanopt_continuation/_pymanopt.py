"""The only module that touches pymanopt's private names."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from pymanopt import Problem
from pymanopt.autodiff import Function
from pymanopt.manifolds.fixed_rank import _FixedRankPoint, _FixedRankTangentVector
from pymanopt.manifolds.product import _ProductTangentVector
from pymanopt.optimizers.optimizer import Optimizer

FixedRankPoint = _FixedRankPoint
FixedRankTangent = _FixedRankTangentVector
ProductTangent = _ProductTangentVector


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


def reconfigured(optimizer: Optimizer, **changes: float) -> Optimizer:
    """Return a shallow copy of an optimizer with some options replaced."""
    optimizer = copy.copy(optimizer)
    for name, value in changes.items():
        setattr(optimizer, f"_{name}", value)
    return optimizer


def undecorated(function: Any) -> tuple[Any, str | None]:
    """Return the function inside a backend decorator, and the backend's name."""
    if isinstance(function, Function):
        return function._original_function, str(function._backend).lower()
    return function, None


def ingredients(problem: Problem) -> tuple[Any, dict[str, Callable[..., Any]]]:
    """Return a problem's decorated cost and the derivatives its author supplied.

    ``Problem`` keeps generated derivatives in the same attributes as supplied
    ones. Those are left out, since they rest on the unrepaired manifold. A
    supplied derivative comes back as the decorated function of separate arrays;
    one that a subclass overrides, as a function of whole points.
    """
    supplied = {}
    for kind in ("euclidean", "riemannian"):
        for name in (f"{kind}_gradient", f"{kind}_hessian"):
            if getattr(type(problem), name) is not getattr(Problem, name):
                if kind == "riemannian":
                    supplied[name] = getattr(problem, name)
                continue
            stored = getattr(problem, f"_{name}", None)
            if stored is None:
                continue
            inner = inspect.unwrap(stored, stop=is_decorated)
            if is_decorated(inner):
                supplied[name] = inner
            elif kind == "riemannian" and stored.__module__ != Problem.__module__:
                supplied[name] = stored
    return getattr(problem, "_original_cost", None), supplied


def is_decorated(function: Any) -> bool:
    """Tell whether a function went through a backend decorator."""
    return isinstance(function, Function)
