"""Low-rank matrices with offsets, as one array of stacked factors.

An m×n matrix L Rᵀ + a 1ᵀ + 1 bᵀ is stored as ``[[L, a], [R, b]]``; without offsets
the last column is absent. The factors are *balanced* if LᵀL = RᵀR = diag(σ), with
the singular values σ of L Rᵀ in decreasing order.
"""

from typing import NamedTuple

import numpy as np

from .entries import Array
from .tall import gram, times

# The ratio of two singular values that parts signal from noise.
GAP = 2.0


class Factors(NamedTuple):
    """Stacked factors, with the number of rows of L and of its columns."""

    array: Array
    height: int
    rank: int

    @property
    def has_offsets(self) -> bool:
        """Whether a column of offsets follows the factors."""
        return self.array.shape[1] > self.rank

    @property
    def sizes(self) -> Array:
        """Half the squared length of each column: σ, if the factors are balanced."""
        columns = self.array[:, : self.rank]
        return np.einsum("ij,ij->j", columns, columns) / 2

    def basis(self) -> Array:
        """Return ``[[L, 1], [R, 1]]``, which a change of the array multiplies."""
        basis = self.array.copy()
        basis[:, self.rank :] = 1
        return basis

    def pair(self) -> tuple[Array, Array]:
        """Return two matrices whose product ``left @ right.T`` is the whole matrix."""
        left, right, k = self.array[: self.height], self.array[self.height :], self.rank
        if not self.has_offsets:
            return left, right
        return np.insert(left, k + 1, 1, axis=1), np.insert(right, k, 1, axis=1)

    def truncated(self, rank: int) -> "Factors":
        """Keep the offsets and the first `rank` components at most."""
        array = np.delete(self.array, slice(rank, self.rank), axis=1)
        return Factors(array, self.height, min(rank, self.rank))

    def extended(self, columns: Array) -> "Factors":
        """Append components."""
        array, m, k = self
        wider = np.hstack([array[:, :k], columns, array[:, k:]])
        return Factors(wider, m, k + columns.shape[1])

    def folded(self, mean: float) -> "Factors":
        """Turn the offsets and a constant into up to two more components."""
        left, right = self.pair()
        left[:, self.rank] += mean
        u, s, v = product_svd(left, right)
        return Factors(np.vstack([u, v]) * np.sqrt(s), self.height, len(s))

    def centred(self) -> "Factors":
        """Move the means of L, R and a into the offsets, if there are any."""
        m, k, array = self.height, self.rank, self.array.copy()
        sides = [(array[m:], array[:m]), (array[:m], array[m:])]
        for side, other in sides if self.has_offsets else []:
            side -= (means := side.mean(axis=0))
            other[:, k] += other[:, :k] @ means[:k] + means[k]
        return Factors(array, m, k)

    def balanced(self) -> "Factors":
        """Return the same matrix with balanced factors."""
        m, k = self.height, self.rank
        left, right, array = self.array[:m, :k], self.array[m:, :k], self.array.copy()
        try:
            a, b = (np.linalg.cholesky(gram(x, x)).T for x in (left, right))
            u, s, vt = np.linalg.svd(a @ b.T)
            array[:m, :k] = times(left, np.linalg.solve(a, u * np.sqrt(s)))
            array[m:, :k] = times(right, np.linalg.solve(b, vt.T * np.sqrt(s)))
        except np.linalg.LinAlgError:
            u, s, v = product_svd(left, right)
            array[:, :k] = np.vstack([u, v]) * np.sqrt(s)
        return Factors(array, m, k)


def product_svd(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """Return ``(u, s, v)`` of ``left @ right.T``, of any rank, without forming it."""
    # With its largest rows first, the QR is accurate in each row, whatever its unit.
    order = np.argsort(-np.abs(right).max(axis=1, initial=0))
    (q, a), (p, b) = np.linalg.qr(left), np.linalg.qr(right[order])
    u, s, vt = np.linalg.svd(a @ b.T, full_matrices=False)
    return q @ u, s, (p @ vt.T)[order.argsort()]
