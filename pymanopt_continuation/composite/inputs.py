"""Reading the many ways in which SciPy's users state a constraint.

Each becomes a copy in one of SciPy's three classes. The user's objects never change,
and are read again for each run.
"""

import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from .._checks import accepts
from .envelope import Array, Function, Term

CLASSES = (Bounds, LinearConstraint, NonlinearConstraint)
# The upper bound on fun for each type of dict. The lower bound is 0.
UPPER_BOUNDS = {"eq": 0.0, "ineq": np.inf}


def named_terms(terms: Any) -> dict[str, Any]:
    """Return the terms, by the names that messages give them."""
    named = {f"terms[{k}]": term for k, term in enumerate(_listed(terms))}
    for name, term in named.items():
        if not isinstance(term, Term):
            raise TypeError(
                f"{name} cannot be {term!r}. Pass, for example, L1(weight=0.1)."
            )
    return named


def named_constraints(constraints: Any, bounds: Any) -> dict[str, Any]:
    """Return the constraints and then the bounds, by their names in messages."""
    items = [list(c) if isinstance(c, Iterator) else c for c in _listed(constraints)]
    items = [items] if _are_pairs(items) else items
    named = {f"constraints[{k}]": item for k, item in enumerate(items)}
    if isinstance(bounds, Bounds):
        named["bounds"] = bounds
    elif pairs := _listed(bounds):
        if not _are_pairs(pairs):
            raise TypeError(
                f"bounds cannot be {bounds!r}. Pass a Bounds, or a (low, high) pair "
                "for each entry of the point, as in [(0, 1), (0, None)]."
            )
        named["bounds"] = pairs
    return named


def standard(constraint: Any, name: str, count: int, takes_parameter: bool) -> Any:
    """Return a copy in one of `CLASSES`, for points of `count` arrays."""
    if isinstance(constraint, Mapping):
        return _from_dict(constraint, name, count, takes_parameter)
    if isinstance(constraint, CLASSES):
        twin = copy.copy(constraint)
    elif _are_pairs(constraint):
        twin = Bounds()
        twin.lb, twin.ub = (
            [np.asarray(pair[side]).item() for pair in constraint] for side in (0, 1)
        )
    else:
        raise TypeError(
            f"{name} cannot be {constraint!r}. Pass a Bounds, a LinearConstraint, a "
            "NonlinearConstraint, a dict with 'type' and 'fun', or a list of "
            "(low, high) pairs."
        )
    twin.lb = _limits(twin.lb, -np.inf, f"{name}: lb")
    twin.ub = _limits(twin.ub, np.inf, f"{name}: ub")
    if isinstance(twin, LinearConstraint):
        twin.A = as_matrix(twin.A, f"{name}: A")
        twin.A = np.atleast_2d(twin.A) if twin.A.ndim < 2 else twin.A
    return twin


def as_matrix(matrix: Any, name: str) -> Any:
    """Return a copy in double precision: a csr_array with two axes, or an ndarray."""
    if isinstance(matrix, LinearOperator):
        return matrix
    if sparse.issparse(matrix):
        if matrix.format == "csr" and matrix.ndim == 2 and matrix.dtype == float:
            return sparse.csr_array(matrix, copy=True)
        if matrix.ndim != 2:
            rows = matrix.shape[0] if matrix.ndim > 2 else 1
            matrix = sparse.coo_array(matrix).reshape((rows, -1))
        # Widen first, or the sum of duplicate entries may overflow.
        entries = sparse.coo_array(matrix)
        data = as_array(entries.data)
        return sparse.csr_array((data, (entries.row, entries.col)), entries.shape)
    try:
        if matrix is not None:
            return as_array(matrix)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"{name} is no matrix of numbers, but {matrix!r}. Use an array with rows of "
        "equal length, or one sparse matrix."
    )


def as_array(value: Any) -> Array:
    """Return a copy in double precision, with at least one axis."""
    value = _detached(value)
    return np.array(value, complex if np.iscomplexobj(value) else float, ndmin=1)


def stacked(value: Any, xp: Any) -> Any:
    """Make one array of the library `xp` from nested lists, and keep its trace."""
    if isinstance(value, list | tuple):
        return xp.stack([stacked(item, xp) for item in value])
    if xp.__name__ == "torch" and not xp.is_tensor(value):
        return xp.from_numpy(np.array(value))
    return value


def _detached(value: Any) -> Any:
    """Replace PyTorch's tensors, which NumPy cannot read while they are tracked."""
    if isinstance(value, list | tuple):
        return [_detached(item) for item in value]
    return value.numpy(force=True) if hasattr(value, "requires_grad") else value


def _listed(items: Any) -> list[Any]:
    if items is None:
        return []
    if isinstance(items, np.ndarray):
        return np.atleast_1d(items).tolist()
    many = isinstance(items, Iterable) and not isinstance(items, Mapping | str)
    return list(items) if many else [items]


def _are_pairs(items: Any) -> bool:
    return _length(items) > 0 and all(
        _length(pair) == 2 and all(map(_is_limit, pair)) for pair in items
    )


def _length(items: Any) -> int:
    is_array = isinstance(items, np.ndarray) and items.ndim > 0
    return len(items) if is_array or isinstance(items, list | tuple) else 0


def _is_limit(value: Any) -> bool:
    if value is None:
        return True
    if isinstance(value, list | tuple):
        return False
    return np.size(value) == 1 and np.asarray(value).dtype.kind in "biuf"


def _limits(given: Any, missing: float, name: str) -> Array:
    """Return real bounds, with `missing` in place of None."""
    try:
        limits = np.array(_detached(given))
        if limits.dtype == object:
            filled = [missing if limit is None else limit for limit in limits.flat]
            limits = np.reshape(filled, limits.shape)
        if limits.dtype.kind in "biufO":
            return limits.astype(float)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"{name} must hold real numbers, but is {given!r}. Pass a number or an "
        f"array, with {missing} for no bound."
    )


def _from_dict(
    given: Mapping, name: str, count: int, takes_parameter: bool
) -> NonlinearConstraint:
    kind, args = given.get("type"), given.get("args", ())
    if not isinstance(kind, str) or kind.lower() not in UPPER_BOUNDS:
        raise ValueError(
            f"{name}: 'type' is {kind!r}. Pass 'eq' for fun(x) = 0, or 'ineq' for "
            "fun(x) >= 0."
        )
    if not np.iterable(args):
        raise TypeError(
            f"{name}: 'args' is {args!r}, which is no sequence. Pass a tuple, as in "
            f"({args!r},)."
        )
    args = tuple(args)

    def with_args(key: str) -> Function:
        function = given.get(key)
        wanted = count + len(args) + takes_parameter
        if not (callable(function) and accepts(function, wanted)):
            raise TypeError(
                f"{name}: {key!r} is {function!r}. Pass a function of the point's "
                f"{count} array(s), followed by the {len(args)} value(s) in 'args'"
                f"{', and then λ' if takes_parameter else ''}."
            )
        if not args:
            return function
        return lambda *given: function(*given[:count], *args, *given[count:])

    # A string names one of SciPy's difference schemes. The backend takes its place.
    jac = None if isinstance(given.get("jac"), str | None) else with_args("jac")
    return NonlinearConstraint(with_args("fun"), 0.0, UPPER_BOUNDS[kind.lower()], jac)
