"""An orthonormal basis of any tangent space, from the manifold's own methods."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from .arrays import EPS, T, flatten, leaves, unflatten
from .frames import Frame

Array = np.ndarray

# A basis is orthonormal if it gives the lengths of random vectors to this share,
# which leaves room for the rounding of sums over some thousand entries.
ORTHONORMAL = 1e-11
# Cholesky orthogonalisation loses digits in proportion to the metric's condition
# number, and a second pass wins them back.
PASSES = 2


class DenseFrame(Frame[T]):
    """A basis that is stored as a matrix over the entries of a tangent vector.

    It takes one projection for each entry. A metric other than the dot product takes
    as many conversions of a gradient, or failing that, an inner product for each
    pair of basis vectors.

    The vector `zero` shows the shapes and types of all. `project` maps such arrays
    onto the tangent space, `inner` is the metric, and `to_gradient` turns a Euclidean
    gradient of those shapes into the Riemannian one.
    """

    def __init__(
        self,
        zero: T,
        project: Callable[[T], T],
        inner: Callable[[T, T], float],
        to_gradient: Callable[[T], T] | None,
    ) -> None:
        self._zero = zero
        count = flatten(zero).size
        projector = self._images(project, np.eye(count))
        if not np.isfinite(projector).all():
            raise np.linalg.LinAlgError("The tangent space at the point is not finite.")
        span = _range(projector)
        super().__init__(span.shape[1])
        self._basis, self._dual = span, span.T @ projector
        if not self._is_orthonormal(inner) and to_gradient is not None:
            self._normalise_by_gradients(to_gradient)
        for _ in range(PASSES):
            if self._is_orthonormal(inner):
                break
            self._normalise_by_pairs(inner)

    def coordinates(self, vector: T) -> Array:
        """Multiply by the dual basis, which includes the projection."""
        return self._dual @ self._entries(vector)

    def vector(self, coordinates: Array) -> T:
        """Multiply by the basis."""
        return unflatten(self._zero, self._basis @ coordinates)

    def _entries(self, vector: T) -> Array:
        """Flatten, also where a real array stands for a complex one."""
        pairs = zip(leaves(vector), leaves(self._zero), strict=True)
        return flatten([np.asarray(leaf, zero.dtype) for leaf, zero in pairs])

    def _images(self, operator: Callable[[T], T], columns: Array) -> Array:
        """Apply an operator to each column."""
        images = np.array(columns.T, order="C")
        for row in images:
            row[:] = self._entries(operator(unflatten(self._zero, row)))
        return images.T

    def _is_orthonormal(self, inner: Callable[[T, T], float]) -> bool:
        for probe in np.random.default_rng(0).standard_normal((2, self.size)):
            vector, square = self.vector(probe), probe @ probe
            if not abs(inner(vector, vector) - square) <= ORTHONORMAL * square:
                return False
        return True

    def _normalise_by_gradients(self, to_gradient: Callable[[T], T]) -> None:
        """Use that the conversion of gradients applies the inverse of the metric."""
        try:
            inverse_metric = self._basis.T @ self._images(to_gradient, self._basis)
            factor = scipy.linalg.cholesky(inverse_metric, lower=True)
        except (NotImplementedError, TypeError, ValueError):
            return  # The manifold has no such conversion, so pairs must do.
        self._basis = self._basis @ factor
        self._dual = scipy.linalg.solve_triangular(factor, self._dual, lower=True)

    def _normalise_by_pairs(self, inner: Callable[[T, T], float]) -> None:
        """Divide the basis by the Cholesky factor of its Gram matrix."""
        vectors = [unflatten(self._zero, column) for column in self._basis.T]
        gram = np.zeros((self.size, self.size))
        for i, a in enumerate(vectors):
            gram[i, : i + 1] = np.real([inner(a, b) for b in vectors[: i + 1]])
        if not np.isfinite(gram).all():
            raise np.linalg.LinAlgError("The metric at the point is not finite.")
        # The shift keeps the matrix positive definite in spite of rounding.
        gram[np.diag_indices(self.size)] *= 1 + self.size * EPS
        factor = scipy.linalg.cholesky(gram, lower=True)
        self._basis = scipy.linalg.solve_triangular(factor, self._basis.T, lower=True).T
        self._dual = factor.T @ self._dual


def _range(projector: Array) -> Array:
    """Return orthonormal columns that span the range of a projector.

    No singular value of a projector lies between 0 and 1. So while some of its range
    is left, a pivot of its QR factorisation is at least 1/√n.
    """
    q, r, _ = scipy.linalg.qr(projector, pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(np.diag(r)) > 0.5 / np.sqrt(len(r)))
    return q[:, :rank]
