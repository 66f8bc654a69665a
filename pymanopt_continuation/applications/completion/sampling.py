"""Products with a matrix that is known on a fixed set of entries.

A `Sampling` holds the set. It stores numbers on that set in a layout of its own,
which callers treat as an array to add, scale and take inner products of.
"""

from typing import Any

import numpy as np
import scipy.sparse

from .entries import Array, Entries

# Entries gathered at once, times the rank: the rows gathered stay in cache.
_CHUNK = 2**15
# Above these shares of observed entries, dense BLAS beats SciPy and numba.
_DENSE_OVER_SCIPY = 0.06
_DENSE_OVER_NUMBA = 0.25
# Below these numbers of entries, loading numba costs more than it saves.
_NUMBA_OVER_SCIPY = 50_000
_NUMBA_OVER_DENSE = 500_000


def sample_product(left: Array, right: Array, rows: Array, cols: Array) -> Array:
    """Return ``(left @ right.T)[rows, cols]`` without forming the product."""
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    result = np.empty(len(rows))
    step = max(_CHUNK // max(left.shape[1], 1), 1)
    for start in range(0, len(rows), step):
        part = slice(start, start + step)
        gathered = left.take(rows[part], axis=0), right.take(cols[part], axis=0)
        np.einsum("ij,ij->i", *gathered, out=result[part])
    return result


class Sampling:
    """The observed set in compressed rows, with NumPy and SciPy products."""

    def __init__(self, entries: Entries) -> None:
        self.shape = entries.shape
        self.rows, self.cols = entries.rows, entries.cols
        starts = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
        self.starts = starts.astype(np.int32 if len(self.rows) < 2**31 else np.int64)

    def arrange(self, values: Array) -> Array:
        """Put one number per entry into this sampling's layout."""
        return values

    def sample(self, left: Array, right: Array) -> Array:
        """Return the observed entries of ``left @ right.T``."""
        return sample_product(left, right, self.rows, self.cols)

    def _matrix(self, values: Array) -> Any:
        return scipy.sparse.csr_array((values, self.cols, self.starts), self.shape)

    def times(self, values: Array, right: Array) -> Array:
        """Return ``S @ right``, where S is zero but for the values."""
        return self._matrix(values) @ right

    def transposed_times(self, values: Array, left: Array) -> Array:
        """Return ``S.T @ left``."""
        return self._matrix(values).T @ left

    def both_times(self, values: Array, stacked: Array) -> Array:
        """Return ``[S @ right; S.T @ left]`` for ``stacked = [left; right]``."""
        m, matrix = self.shape[0], self._matrix(values)
        return np.vstack([matrix @ stacked[m:], matrix.T @ stacked[:m]])

    def differential(self, basis: Array, step: Array) -> Array:
        """Sample ``A @ R.T + L @ B.T`` for ``basis = [L; R]``, ``step = [A; B]``."""
        m = self.shape[0]
        return self.sample(
            np.hstack([step[:m], basis[:m]]), np.hstack([basis[m:], step[m:]])
        )

    def hessian(
        self, basis: Array, step: Array, residual: Array | None, rank: int
    ) -> Array:
        """Apply the Hessian of half the squared residual, in the factors.

        With no residual, apply its Gauss–Newton part. Only the first `rank` columns
        multiply one another; a further one holds offsets.
        """
        product = self.both_times(self.differential(basis, step), basis)
        if residual is not None:
            product[:, :rank] += self.both_times(residual, step[:, :rank])
        return product


class DenseSampling(Sampling):
    """The observed set as a mask, with values in an m×n array."""

    def __init__(self, entries: Entries) -> None:
        super().__init__(entries)
        self._mask = self.arrange(np.ones(len(self.rows)))

    def arrange(self, values: Array) -> Array:
        """Put one number per entry into a matrix of zeros."""
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.cols] = values
        return matrix

    def sample(self, left: Array, right: Array) -> Array:
        """Return ``left @ right.T`` with zeros at the missing entries."""
        product = left @ right.T
        product *= self._mask
        return product

    def _matrix(self, values: Array) -> Array:
        return values


def choose_sampling(entries: Entries) -> Sampling:
    """Return the fastest sampling for this number and share of entries."""
    count, density = len(entries.values), entries.density
    dense = density >= _DENSE_OVER_SCIPY
    enough = _NUMBA_OVER_DENSE if dense else _NUMBA_OVER_SCIPY
    if count >= enough and density < _DENSE_OVER_NUMBA:
        try:
            from .compiled import CompiledSampling
        except ImportError:
            pass
        else:
            return CompiledSampling(entries)
    return DenseSampling(entries) if dense else Sampling(entries)
