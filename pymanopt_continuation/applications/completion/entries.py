"""The observed entries of a matrix."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

Array = NDArray[Any]


class Entries(NamedTuple):
    """Distinct entries of a matrix, sorted by row and then by column."""

    shape: tuple[int, int]
    rows: Array
    cols: Array
    values: Array

    @classmethod
    def of_dense(cls, matrix: Array) -> "Entries":
        """Copy the entries that are not NaN."""
        known = ~np.isnan(matrix)
        rows, cols = np.array(known.nonzero(), np.int32)
        return cls(matrix.shape, rows, cols, matrix[known])

    @classmethod
    def of_csr(cls, matrix: Any) -> "Entries":
        """Take the stored entries of a matrix of compressed rows."""
        rows = np.arange(matrix.shape[0], dtype=np.int32).repeat(np.diff(matrix.indptr))
        cols = matrix.indices.astype(np.int32, copy=False)
        return cls(matrix.shape, rows, cols, matrix.data)

    @property
    def density(self) -> float:
        """The share of the matrix that is observed."""
        return len(self.values) / (self.shape[0] * self.shape[1])

    def row_counts(self) -> Array:
        """Return the number of entries in each row."""
        return np.diff(self.csr(self.values).indptr)

    def column_counts(self) -> Array:
        """Return the number of entries in each column."""
        return np.bincount(self.cols, minlength=self.shape[1])

    def column_ranges(self) -> tuple[Array, Array]:
        """Return each column's least and greatest value; ∞ and −∞ for an empty one."""
        low, high = np.full(self.shape[1], np.inf), np.full(self.shape[1], -np.inf)
        np.minimum.at(low, self.cols, self.values)
        np.maximum.at(high, self.cols, self.values)
        return low, high

    def column_moments(self) -> tuple[Array, Array]:
        """Return each column's mean, and its standard deviation or else the median."""
        n, cols = self.shape[1], self.cols.astype(np.intp)
        counts, mean = np.maximum(np.bincount(cols, minlength=n), 1), np.zeros(n)
        mean[cols] = self.values  # Any entry, so that a constant's mean is exact.
        peak = np.abs(self.values).max() or 1.0
        rest = (self.values - mean[cols]) / peak
        shift = np.bincount(cols, rest, n) / counts
        spread = np.sqrt(np.bincount(cols, (rest - shift[cols]) ** 2, n) / counts)
        spread[spread == 0] = np.median(spread[spread > 0]) if spread.any() else 1.0
        return mean + peak * shift, peak * spread

    def dense(self, gap: float) -> Array:
        """Return the matrix, with this value at its gaps."""
        matrix = np.full(self.shape, gap)
        matrix[self.rows, self.cols] = self.values
        return matrix

    def select(self, chosen: Array) -> "Entries":
        """Return the entries that a boolean array marks."""
        return Entries(self.shape, *(array[chosen] for array in self[1:]))

    def packed(self, rows: Array, cols: Array) -> "Entries":
        """Drop the empty rows and columns that two boolean arrays do not mark."""
        i, j = (np.cumsum(x, dtype=np.int32) - 1 for x in (rows, cols))
        shape = int(rows.sum()), int(cols.sum())
        return Entries(shape, i[self.rows], j[self.cols], self.values)

    def csr(self, values: Array) -> Any:
        """Return a sparse matrix with these values at the entries."""
        starts = self.rows.searchsorted(np.arange(self.shape[0] + 1, dtype=np.int32))
        starts = starts.astype(np.int32 if len(values) < 2**31 else np.int64)
        return scipy.sparse.csr_array((values, self.cols, starts), self.shape)

    def blocks(self) -> tuple[Array, Array]:
        """Label the rows and the columns, alike where a chain of entries links them."""
        m, n = self.shape
        # The graph of the rows and the columns, with an edge for each entry.
        graph = self._replace(shape=(m + n, m + n), cols=self.cols + m)
        _, labels = connected_components(graph.csr(self.values), directed=False)
        return labels[:m], labels[m:]

    def transposed(self) -> "Entries":
        """Return the entries of the transposed matrix."""
        return self.of_csr(self.csr(self.values).T.tocsr())
