"""Making a matrix of a Hessian, from the user's own or from products."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..geometry.arrays import Point, flatten
from ..geometry.frames import EntryFrame, Frame
from .base import Smooth
from .factors import Ordering
from .sparsity import Pattern, find_pattern

Array = np.ndarray

# Terms tend to vanish at a symmetric point. So a pattern is sought this share of the
# point's size aside, in a random direction.
ASIDE = 1e-2

# A pattern that has missed entries so many times changes too often to be of use.
MAX_SEARCHES = 6


def in_frame(problem: Smooth, point: Point, frame: Frame) -> Callable[[Array], Array]:
    """Return the Hessian as an operator on the coordinates of a frame."""

    def apply(coordinates: Array) -> Array:
        product = problem.riemannian_hessian(point, frame.vector(coordinates))
        return frame.coordinates(product)

    return apply


def dense_matrix(problem: Smooth, point: Point, frame: Frame) -> Array:
    """Return the Hessian in a frame: the user's matrix, or a product for each row."""
    matrix = problem.hessian_matrix(point) if isinstance(frame, EntryFrame) else None
    if matrix is None:
        apply, matrix = in_frame(problem, point, frame), np.eye(frame.size)
        for row in matrix:
            row[:] = apply(row.copy())
    elif sparse.issparse(matrix):
        matrix = matrix.toarray()
    return (matrix + matrix.T) / 2


class SparseAssembler:
    """Finds the sparsity of one run's Hessians, and assembles them.

    On a manifold with local frames the matrix is the Riemannian Hessian in those. On
    any other it is the Euclidean Hessian, and `is_ambient` is true.
    """

    def __init__(self, is_ambient: bool) -> None:
        self.is_ambient = is_ambient
        self.ordering: Ordering | None = None
        self._pattern: Pattern | None = None
        self._structure: sparse.csr_array | None = None
        self._searches = 0

    @property
    def products(self) -> int:
        """The number of Hessian products that a matrix takes."""
        return self._pattern.products if self._pattern else 0

    def look(self, problem: Smooth, point: Point) -> bool:
        """Tell whether the Hessians are sparse, finding their pattern if so."""
        if (given := self._given(problem, point)) is not None:
            return sparse.issparse(given) and self._completed(given) is not None
        step = problem.metric.random_step(point, np.random.default_rng(0))
        length = ASIDE * problem.length_scale(point)
        generic = problem.geometry.retraction(point, length * step)
        is_defined = np.isfinite(problem.cost(generic))
        return self._search(problem, generic if is_defined else point)

    def matrix(self, problem: Smooth, point: Point) -> sparse.csr_array | None:
        """Return the matrix at a point, or None if it is no longer sparse."""
        if (given := self._given(problem, point)) is not None:
            return self._completed(given) if sparse.issparse(given) else None
        operator = self._operator(problem, point)
        if operator is None or self._pattern is None:
            return None
        matrix = self._pattern.assemble(operator[0])
        if matrix is None and self._search(problem, point):
            matrix = self._pattern.assemble(operator[0])
        return matrix

    def _given(self, problem: Smooth, point: Point) -> Any:
        """Return the user's matrix, if it is the one that is wanted."""
        if self.is_ambient or isinstance(problem.geometry.frame(point), EntryFrame):
            return problem.hessian_matrix(point)
        return None

    def _completed(self, given: Any) -> sparse.csr_array:
        """Symmetrise the user's matrix and fill its diagonal; order it if new."""
        entries, diagonal = sparse.coo_array(given), np.arange(given.shape[0])
        rows = np.concatenate([entries.row, entries.col, diagonal])
        columns = np.concatenate([entries.col, entries.row, diagonal])
        data = np.concatenate([entries.data / 2, entries.data / 2, 0.0 * diagonal])
        matrix = sparse.csr_array((data, (rows, columns)), given.shape)
        known = self._structure
        if not (
            known is not None
            and np.array_equal(known.indptr, matrix.indptr)
            and np.array_equal(known.indices, matrix.indices)
        ):
            ones = np.ones(matrix.nnz), matrix.indices, matrix.indptr
            self._structure = sparse.csr_array(ones, matrix.shape)
            self.ordering = Ordering(self._structure)
        return matrix

    def _operator(self, problem: Smooth, point: Point) -> tuple[Callable, int] | None:
        """Return the Hessian as an operator on flat vectors, and their size."""
        if not self.is_ambient:
            frame = problem.geometry.frame(point)
            return in_frame(problem, point, frame), frame.size
        apply = problem.ambient_hessian(point)
        return None if apply is None else (apply, flatten(point).size)

    def _search(self, problem: Smooth, point: Point) -> bool:
        """Add the entries at a point to the pattern; tell whether it stays sparse."""
        self._searches += 1
        operator = self._operator(problem, point)
        if operator is None or self._searches > MAX_SEARCHES:
            return False
        found = find_pattern(*operator, self._pattern)
        if found is not None:
            self._pattern, self.ordering = found, Ordering(found.structure)
        return found is not None
