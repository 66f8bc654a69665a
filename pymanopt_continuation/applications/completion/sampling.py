"""Products with a matrix that is known on a fixed set of entries.

A `Sampling` holds the set. It stores numbers on that set in a layout of its own,
which callers treat as an array to add, scale and take inner products of.
"""

import copy
from typing import Any

import numpy as np

from .entries import Array, Entries

# Entries gathered at once, times the rank: the rows gathered stay in cache.
_CHUNK = 2**15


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
        self._entries, self.shape = entries, entries.shape
        self._pattern = entries.csr(entries.values)

    def arrange(self, values: Array) -> Array:
        """Put one number per entry into this sampling's layout."""
        return values

    def sample(self, left: Array, right: Array) -> Array:
        """Return the observed entries of ``left @ right.T``."""
        return sample_product(left, right, *self._entries[1:3])

    def _matrix(self, values: Array) -> Any:
        matrix = copy.copy(self._pattern)
        matrix.data = values
        return matrix

    def times(self, values: Array, right: Array) -> Array:
        """Return ``S @ right``, where S is zero but for the values."""
        return self._matrix(values) @ right

    def transposed_times(self, values: Array, left: Array) -> Array:
        """Return ``S.T @ left``."""
        return self._matrix(values).T @ left

    def both_times(self, values: Array, stacked: Array) -> Array:
        """Return ``[S @ right; S.T @ left]`` for ``stacked = [left; right]``."""
        u, v = stacked[: self.shape[0]], stacked[self.shape[0] :]
        return np.vstack([self.times(values, v), self.transposed_times(values, u)])

    def differential(self, basis: Array, step: Array) -> Array:
        """Sample ``A @ R.T + L @ B.T`` for ``basis = [L; R]``, ``step = [A; B]``."""
        m = self.shape[0]
        left, right = np.hstack([step[:m], basis[:m]]), np.hstack([basis[m:], step[m:]])
        return self.sample(left, right)

    def hessian(self, basis: Array, step: Array, residual: Any, rank: int) -> Array:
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
        self._mask = self.arrange(np.ones(len(entries.rows)))

    def arrange(self, values: Array) -> Array:
        """Put one number per entry into a matrix of zeros."""
        return self._entries._replace(values=values).dense(0.0)

    def sample(self, left: Array, right: Array) -> Array:
        """Return ``left @ right.T`` with zeros at the missing entries."""
        product = left @ right.T
        product *= self._mask
        return product

    def _matrix(self, values: Array) -> Array:
        return values
