"""Points and tangent vectors as nested sequences of arrays."""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias, TypeVar

import numpy as np


class Tangent(Protocol):
    """A tangent vector: an array, or one of pymanopt's sequences with arithmetic."""

    def __add__(self, other: Self, /) -> Self: ...
    def __sub__(self, other: Self, /) -> Self: ...
    def __mul__(self, factor: float, /) -> Self: ...
    def __rmul__(self, factor: float, /) -> Self: ...
    def __truediv__(self, divisor: float, /) -> Self: ...
    def __neg__(self) -> Self: ...


# A point may be a plain sequence, so it has no arithmetic and is no `Tangent`. The
# public interface says `Any` for both, since users know what their manifold holds.
Point: TypeAlias = np.ndarray | Sequence["Point"]
Operator: TypeAlias = Callable[[Tangent], Tangent]

# The points and the tangent vectors of one kind of manifold. By their defaults, a
# bare `Geometry` or `Frame` takes a `Point` and a `Tangent`. Only the type checker
# sees the defaults, which `typing` lacks before Python 3.13.
if TYPE_CHECKING:
    import typing_extensions

    P = typing_extensions.TypeVar("P", bound=Point, default=Point)
    T = typing_extensions.TypeVar("T", bound=Tangent, default=Tangent)
else:
    P, T = TypeVar("P"), TypeVar("T")

EPS = float(np.finfo(float).eps)
_SEQUENCES = (list, tuple)
_COMPLEX = np.dtype(complex)


def leaves(tree: Any) -> list[np.ndarray]:
    """List the arrays of a point or vector, in the order a cost takes them."""
    if not isinstance(tree, _SEQUENCES):
        return [tree]
    found = []
    for part in tree:
        if isinstance(part, _SEQUENCES):
            found += leaves(part)
        else:
            found.append(part)
    return found


def foreign_leaves(tree: Any) -> list[Any]:
    """List the parts of a point that are neither numbers nor arrays of numbers."""
    return [leaf for leaf in leaves(tree) if not _is_numeric(leaf)]


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype != object
    is_array = hasattr(leaf, "__array__") and hasattr(leaf, "shape")
    return is_array or isinstance(leaf, numbers.Number)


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
    if isinstance(tree, _SEQUENCES):
        return contain(tree, [copied(part, writeable=writeable) for part in tree])
    array = np.array(tree)
    if not writeable:
        array.setflags(write=False)
    return array


def is_frozen(tree: Any) -> bool:
    """Tell whether every array is read-only, and no view of one that may not be."""
    if isinstance(tree, _SEQUENCES):
        return all(map(is_frozen, tree))
    flags = tree.flags
    return flags.owndata and not flags.writeable


def is_finite(tree: Any) -> bool:
    """Tell whether every entry is finite."""
    if isinstance(tree, _SEQUENCES):
        return all(map(is_finite, tree))
    finite = np.isfinite(tree)
    return bool(np.count_nonzero(finite) == finite.size)  # Quicker than all().


def flatten(tree: Any) -> np.ndarray:
    """Return all entries as one real vector."""
    if isinstance(tree, _SEQUENCES):
        parts = [flatten(part) for part in tree]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)
    entries = np.asarray(tree).ravel()
    return entries.view(float) if entries.dtype == _COMPLEX else entries


def unflatten(template: Any, vector: np.ndarray) -> Any:
    """Undo `flatten`, with the shapes and types of `template`."""
    if not isinstance(template, _SEQUENCES):
        return _shaped(template, vector, 0)
    arrays, start = [], 0
    for leaf in leaves(template):
        arrays.append(_shaped(leaf, vector, start))
        start += 2 * leaf.size if leaf.dtype == _COMPLEX else leaf.size
    return rebuild(template, arrays)


def _shaped(leaf: np.ndarray, vector: np.ndarray, start: int) -> np.ndarray:
    """Make an array like `leaf` of the entries of `vector` from `start` on."""
    if leaf.dtype == _COMPLEX:
        entries = np.ascontiguousarray(vector[start : start + 2 * leaf.size])
        return entries.view(complex).reshape(leaf.shape)
    return np.ascontiguousarray(vector[start : start + leaf.size]).reshape(leaf.shape)


def stored_norm(tree: Any) -> float:
    """Return the Euclidean norm of all entries."""
    entries = flatten(tree)
    return math.sqrt(entries.dot(entries))


def random_signs(rng: np.random.Generator, shape: int | tuple[int, ...]) -> np.ndarray:
    """Draw numbers of about one, with either sign, that no stencil adds up to zero."""
    centred = rng.uniform(-0.5, 0.5, shape)
    return centred + np.copysign(0.75, centred)


def adjoint(matrices: np.ndarray) -> np.ndarray:
    """Return the conjugate transpose of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)
