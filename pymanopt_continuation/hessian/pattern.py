"""Assemble a symmetric matrix of known sparsity from its products with vectors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .colouring import colour_columns, entry_rows, symmetric_structure

Operator = Callable[[np.ndarray], np.ndarray]

# A product with a balanced matrix is wrong by at least this, from rounding alone.
_ROUNDING = 2 * float(np.finfo(float).eps)
# A misfit of this many times the products' error shows a missing entry. It is three
# times what the search for a pattern lets pass.
_MISSING = 200
# A misfit above this, in a balanced matrix, is never put down to inexact products.
_WORST_ERROR = 1e-2
# Each sweep of balancing halves the spread in decades, so this covers every float.
_SWEEPS = 12


@dataclass(frozen=True)
class Scaled:
    """The operator S·A·S, where S is the diagonal matrix of `scale`."""

    apply: Operator
    scale: np.ndarray

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        """Multiply, handing A a vector whose largest entries are of order one."""
        largest = self.scale.max()
        product = self.apply(self.scale / largest * vector)
        with np.errstate(over="ignore"):
            return self.scale * largest * product


def random_weights(rng: np.random.Generator, size: int) -> np.ndarray:
    """Return numbers of either sign between ½ and 1 in size, so that none is lost."""
    uniform = rng.uniform(-0.5, 0.5, size)
    return uniform + np.copysign(0.5, uniform)


def product_error(whole: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """Return the error of balanced products, from those with u + v, u and v."""
    return max(float(np.abs(whole - first - second).max()), _ROUNDING)


def rescaled(matrix: sparse.csr_array, scale: np.ndarray) -> sparse.csr_array:
    """Return S·A·S."""
    factors = np.repeat(scale, np.diff(matrix.indptr)) * scale[matrix.indices]
    return sparse.csr_array(
        (matrix.data * factors, matrix.indices, matrix.indptr), shape=matrix.shape
    )


def balance(matrix: sparse.csr_array, scale: np.ndarray) -> np.ndarray:
    """Improve `scale` until the largest entry in each row of S·A·S is about 1.

    This is Ruiz's iteration. On a definite matrix it scales by the diagonal, and it
    also copes with zeros there. Powers of two keep the scaling free of rounding.
    """
    rows = entry_rows(matrix)
    sizes = np.abs(matrix.data)
    for _ in range(_SWEEPS):
        largest = np.zeros(len(scale))
        np.maximum.at(largest, rows, sizes * scale[matrix.indices])
        _, exponents = np.frexp(largest * scale)
        halves = exponents // 2
        if not halves.any():
            break
        scale = np.ldexp(scale, -halves)
    return fill_zero_rows(scale, largest == 0)


def fill_zero_rows(scale: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """Give zero rows the least scale of the others, lest they dominate a vector."""
    if zero.all() or not zero.any():
        return scale
    return np.where(zero, scale[~zero].min(), scale)


class Pattern:
    """Where a symmetric matrix may have entries, and how to read them from products.

    Parameters
    ----------
    structure
        A matrix whose stored entries, their mirror images and the diagonal are the
        pattern.
    scale
        Powers of two that balance a typical matrix with this pattern. Columns are
        probed in these units, so that a negligible entry outside the pattern cannot
        swamp one inside it.
    error
        The error to expect in a product with the balanced matrix.

    Attributes
    ----------
    size : int
        The number of rows.
    products : int
        The number of products that give the entries. Checking them takes one more,
        or three if that one leaves doubt.
    structure : scipy.sparse.csr_array
        Ones on the pattern, with sorted indices.
    """

    def __init__(
        self,
        structure: sparse.csr_array,
        scale: np.ndarray | None = None,
        error: float = _ROUNDING,
    ) -> None:
        self.structure = symmetric_structure(structure)
        self.size: int = self.structure.shape[0]
        self._scale = np.ones(self.size) if scale is None else scale
        self._error = error
        self._colours, dense = colour_columns(self.structure)
        self.products = int(self._colours.max()) + 1

        # Each entry is read twice from the flattened products: in its own row, and in
        # its column's. Only a dense column can be read in a dense row.
        rows, columns = entry_rows(self.structure), self.structure.indices
        own = self._colours[columns] * self.size + rows
        mirror = self._colours[rows] * self.size + columns
        self._own = np.where(dense[rows] & ~dense[columns], mirror, own)
        self._mirror = np.where(dense[columns] & ~dense[rows], own, mirror)
        self._test = random_weights(np.random.default_rng(0), self.size)

    def assemble(self, apply: Operator) -> sparse.csr_array | None:
        """Return the matrix of `apply`, or None if it has entries outside the pattern.

        The matrix is exactly symmetric, and stores the whole pattern, zeros too. If a
        product is not finite, all its entries are NaN.
        """
        operator = Scaled(apply, self._scale)
        readings = np.concatenate(
            [operator(self._colours == colour) for colour in range(self.products)]
        )
        if not np.isfinite(readings).all():
            return self._matrix(np.full(self.structure.nnz, np.nan))
        own, mirror = readings[self._own], readings[self._mirror]
        matrix = rescaled(self._matrix(own / 2 + mirror / 2), 1 / self._scale)

        scale = balance(matrix, self._scale)
        operator = Scaled(apply, scale)
        product = operator(self._test)
        if not np.isfinite(product).all():
            return self._matrix(np.full(self.structure.nnz, np.nan))
        misfit = np.abs(product - scale * (matrix @ (scale * self._test)))
        # The errors of a row's entries add up in its misfit.
        misfit = (misfit / np.sqrt(np.diff(matrix.indptr))).max()
        if misfit <= min(_MISSING * self._error, _WORST_ERROR):
            return matrix
        if misfit > _WORST_ERROR:
            return None

        # The products may be less exact here. Additivity tells that from missing
        # entries, which asymmetry cannot, since they spoil the symmetry too.
        part = random_weights(np.random.default_rng(1), self.size)
        first, second = operator(part), operator(self._test - part)
        if not (np.isfinite(first).all() and np.isfinite(second).all()):
            return self._matrix(np.full(self.structure.nnz, np.nan))
        error = product_error(product, first, second)
        return matrix if misfit <= _MISSING * error else None

    def _matrix(self, values: np.ndarray) -> sparse.csr_array:
        """Put values on a copy of the pattern, which the caller may then change."""
        return sparse.csr_array(
            (values, self.structure.indices.copy(), self.structure.indptr.copy()),
            shape=self.structure.shape,
        )
