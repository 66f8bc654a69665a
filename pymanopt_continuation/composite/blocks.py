"""A term or constraint within one run: z(x), and products with its Jacobian J."""

import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import Point, Tangent, leaves
from ..geometry.cache import PointCache
from ..problem.backends import make_backend
from .envelope import Array, Function, Term
from .inputs import as_array, as_matrix, stacked
from .terms import TruncatedSquares

# An ambient vector, shaped like the point's arrays; empty for zero.
Arrays = Sequence[Array]


class Block:
    """z = matrix·x for the entries x of the point, or with no matrix z = x.

    `parameter` is the user's λ, and `move_to` evaluates the settings of `term` there.
    """

    # Whether second derivatives, and products with J, need no differences.
    knows_curvature = knows_products = True
    # Whether these are bounds of which some are kept by projection.
    is_kept = False

    def __init__(self, name: str, term: Term, matrix: Any = None) -> None:
        self.name, self.term, self.matrix = name, term, matrix
        self._stated, self.parameter = term, 0.0
        self._transposed = None if matrix is None else matrix.T
        self.is_convex = not isinstance(term, TruncatedSquares)
        self.on_point = type(self) is Block and matrix is None and self.is_convex

    def move_to(self, parameter: float) -> None:
        """Go on with another value of the user's λ."""
        self.parameter, self.term = parameter, self._stated._at(parameter, self.name)

    def value(self, point: Point) -> Array:
        """Return z."""
        arrays = leaves(point)
        x = arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=None)
        return x if self.matrix is None else self.matrix @ x.ravel()

    def violation(self, point: Point) -> Array:
        """Return how far z lies beyond where it is allowed, with its sign."""
        return self.term._violation(self.value(point))

    def pull(self, point: Point, weights: Array) -> Arrays:
        """Return the gradient of ⟨weights, z⟩."""
        if self._transposed is None:
            return split(weights, point)
        return split(self._transposed @ weights, point)

    def products(self, geometry: Geometry, point: Point, weights: Array) -> Function:
        """Return the map from a tangent vector to J and ∇²⟨weights, z⟩ times it."""
        products = self.ambient_products(point, weights)
        return lambda vector: products(leaves(geometry.embedding(point, vector)))

    def ambient_products(self, point: Point, weights: Array) -> Callable[[Arrays], Any]:
        """Return the same map for the arrays of any vector, tangent or not."""
        return lambda vector: (self.value(vector), ())

    def difference(self, geometry: Geometry, x: Point, v: Tangent, h: float) -> Array:
        """Return J·v by a central difference over the length h."""
        t = h / (geometry.norm(x, v) or 1)
        ahead, behind = (self.value(geometry.retraction(x, s * v)) for s in (t, -t))
        return (ahead - behind) / (2 * t)


class _Written(Block):
    """A NumPy function with a hand-written Jacobian."""

    knows_curvature = False

    def __init__(self, name: str, term: Term, function: Function, jac: Function):
        super().__init__(name, term)
        self._function, self._jac = function, jac
        self._jacobians = PointCache(self._checked_jacobians)
        self._shape: tuple[int, ...] | None = None

    def move_to(self, parameter: float) -> None:
        super().move_to(parameter)
        self._jacobians = PointCache(self._checked_jacobians)

    def value(self, point: Point) -> Array:
        return as_array(self._function(*leaves(point), self.parameter))

    def pull(self, point: Point, weights: Array) -> Arrays:
        transposed = self._jacobians(point)[1]
        return split((transposed @ weights.ravel().conj()).conj(), point)

    def ambient_products(self, point: Point, weights: Array) -> Callable[[Arrays], Any]:
        matrix, shape = self._jacobians(point)[0], weights.shape
        return lambda v: ((matrix @ np.concatenate(v, axis=None)).reshape(shape), ())

    def _checked_jacobians(self, point: Point) -> tuple[Any, Any]:
        """Return J and its transpose, which a sparse matrix is slow to make."""
        if self._shape is None:
            self._shape = self.value(point).shape
        arrays, rows = leaves(point), math.prod(self._shape)
        matrix = self._jac(*arrays, self.parameter)
        matrix = as_matrix(matrix, f"{self.name}: what jac returned")
        shape = rows, sum(array.size for array in arrays)
        if matrix.shape != shape and hasattr(matrix, "reshape"):
            full, size = self._shape + arrays[0].shape, np.prod(matrix.shape)
            if matrix.shape == full or (1 in shape and size == max(shape)):
                matrix = as_matrix(matrix.reshape((rows, -1)), self.name)
        if matrix.shape != shape:
            raise ValueError(
                f"{self.name}: jac returned shape {matrix.shape}. Return {shape}: a "
                "row for each value, and a column for each entry of the point."
            )
        return matrix, matrix.T


class _Automatic(Block):
    """With the weights as a variable too, the Hessian of ⟨weights, z⟩ holds J."""

    def __init__(self, name: str, term: Term, function: Function, backend: str):
        def weighted(*arguments: Any) -> Any:
            *arrays, weights, parameter = arguments
            z = stacked(function(*arrays, parameter), xp)
            return xp.real(xp.sum(xp.conj(weights) * z))

        super().__init__(name, term)
        self._weighted = make_backend(backend, weighted)
        self._plain = make_backend(backend, function)
        xp = importlib.import_module(self._plain.library)

    def value(self, point: Point) -> Array:
        return as_array(self._plain.value(leaves(point), self.parameter))

    def pull(self, point: Point, weights: Array) -> Arrays:
        return self._weighted.gradient([*leaves(point), weights], self.parameter)[:-1]

    def ambient_products(self, point: Point, weights: Array) -> Callable[[Arrays], Any]:
        arrays = [*leaves(point), weights]
        hessian = self._weighted.hessian(arrays, self.parameter)

        def products(vector: Arrays) -> tuple[Array, Arrays]:
            pairs = zip([*vector, 0 * weights], arrays, strict=True)
            *curvature, change = hessian([np.asarray(v, x.dtype) for v, x in pairs])
            return change, curvature

        return products


def mapped(
    name: str, term: Term, function: Function, jac: Function | None, backend: str
) -> Block:
    """Return the block for z = function(x, λ)."""
    if jac is not None:
        return _Written(name, term, function, jac)
    if backend == "numpy":
        raise ValueError(f"{name}: backend 'numpy' cannot differentiate. Give a jac.")
    return _Automatic(name, term, function, backend)


def split(entries: Array, point: Point) -> Arrays:
    """Give entries the shapes of a point's arrays, and keep real ones real."""
    arrays, flat, start = [], entries.ravel(), 0
    for leaf in leaves(point):
        part = flat[start : (start := start + leaf.size)].reshape(leaf.shape)
        arrays.append(part if np.iscomplexobj(leaf) else part.real)
    return arrays
