"""Points and tangent vectors as nested sequences of arrays."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

Point: TypeAlias = Any
Tangent: TypeAlias = Any
Operator: TypeAlias = Callable[[Tangent], Tangent]

EPS = float(np.finfo(float).eps)
_SEQUENCES = (list, tuple)


def leaves(tree: Any) -> list[np.ndarray]:
    """List the arrays of a point or vector, in the order a cost takes them."""
    if isinstance(tree, _SEQUENCES):
        return [leaf for part in tree for leaf in leaves(part)]
    return [tree]


def rebuild(template: Any, arrays: Iterable[np.ndarray]) -> Any:
    """Arrange arrays in the containers of `template`; the inverse of `leaves`."""
    return _fill(template, iter(arrays))


def _fill(template: Any, arrays: Iterator[np.ndarray]) -> Any:
    if not isinstance(template, _SEQUENCES):
        return next(arrays)
    return contain(template, [_fill(part, arrays) for part in template])


def contain(template: Any, parts: list[Any]) -> Any:
    """Put `parts` in a sequence of the same class as `template`."""
    if hasattr(template, "_fields"):
        return type(template)(*parts)
    return type(template)(parts)


def copied(tree: Any, *, writeable: bool = True) -> Any:
    """Return a copy that shares no memory with `tree`."""
    arrays = [np.array(leaf) for leaf in leaves(tree)]
    for array in arrays:
        array.flags.writeable = writeable
    return rebuild(tree, arrays)


def is_frozen(tree: Any) -> bool:
    """Tell whether every array is read-only, and no view of one that may not be."""
    return all(a.flags.owndata and not a.flags.writeable for a in leaves(tree))


def is_finite(tree: Any) -> bool:
    """Tell whether every entry is finite."""
    return all(np.isfinite(leaf).all() for leaf in leaves(tree))


def flatten(tree: Any) -> np.ndarray:
    """Return all entries as one real vector."""
    parts = [np.ravel(leaf) for leaf in leaves(tree)]
    parts = [part.view(float) if part.dtype == complex else part for part in parts]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def unflatten(template: Any, vector: np.ndarray) -> Any:
    """Undo `flatten`, with the shapes and types of `template`."""
    arrays, start = [], 0
    for leaf in leaves(template):
        is_complex = leaf.dtype == complex
        stop = start + leaf.size * (1 + is_complex)
        part = np.ascontiguousarray(vector[start:stop])
        arrays.append((part.view(complex) if is_complex else part).reshape(leaf.shape))
        start = stop
    return rebuild(template, arrays)


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """Return the conjugate transpose of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)
