"""The kernels: a weighted sum of squared distances, seen from the identity.

A point X = L Lᴴ is moved to the identity by whitening with the inverse of L. There
the metric is the Frobenius one, and the eigendecompositions of the whitened matrices
give the cost and all its derivatives.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...geometry.arrays import EPS, adjoint
from .tiles import Array, Tile, Tiling


def hermitian(matrices: Array) -> Array:
    """Return the Hermitian parts."""
    halves = 0.5 * matrices
    return halves + adjoint(halves)


def inner(a: Array, b: Array) -> Array:
    """Return the Frobenius inner product of each pair of matrices."""
    return np.einsum("...ij,...ij->...", a.conj(), b).real


def in_single(array: Array) -> Array:
    """Round to single precision, in which matrix products are twice as fast."""
    return array.astype(np.complex64 if np.iscomplexobj(array) else np.float32)


def stacked(tile: Array) -> Array:
    """View the members of each set as one tall matrix, for one matrix product."""
    return tile.reshape(len(tile), -1, tile.shape[-1])


def times(tile: Array, matrices: Array) -> Array:
    """Multiply the members of each set from the right by that set's matrix."""
    return (stacked(tile) @ matrices).reshape(tile.shape)


def summed_products(a: Array, b: Array) -> Array:
    """Sum Aᴴ B over the members of each set."""
    return adjoint(stacked(a)) @ stacked(b)


def triangular_inverse(factors: Array) -> Array:
    """Invert lower triangular matrices, mostly by the much faster matrix product."""
    half = factors.shape[-1] // 2
    if half <= 8:
        # Rows of equal size keep the pivoting from mixing channels of unlike units.
        sizes = np.abs(factors).sum(axis=-1)
        return np.linalg.inv(factors / sizes[..., None]) / sizes[..., None, :]
    inverse = np.zeros_like(factors)
    top = inverse[..., :half, :half] = triangular_inverse(factors[..., :half, :half])
    end = inverse[..., half:, half:] = triangular_inverse(factors[..., half:, half:])
    inverse[..., half:, :half] = -end @ factors[..., half:, :half] @ top
    return inverse


def decompose(roots: Array, accuracy: Array) -> tuple[Array, Array]:
    """Return the eigenvalues' logarithms of each Rᴴ R, and Uᴴ for its eigenvectors U.

    Forming the product costs the logarithms eps times its condition number. Where
    that exceeds `accuracy`, they come from the singular values of R instead.
    """
    values, vectors = np.linalg.eigh(adjoint(roots).copy() @ roots)
    logs, rows = np.log(values), adjoint(vectors).copy()
    rough = ~(EPS * values[..., -1] < accuracy * values[..., 0])
    if rough.any():
        _, singular, right = np.linalg.svd(roots[rough])
        logs[rough], rows[rough] = 2 * np.log(singular[:, ::-1]), right[:, ::-1]
    return logs, rows


def half_gaps(logs: Array) -> Array:
    """Return z = (lₐ - lᵦ) / 2, kept off zero by too little to change z / sinh z."""
    halves = 0.5 * logs
    gaps = halves[..., None] - halves[..., None, :]
    gaps += 1e-12
    return gaps


class Spectra:
    """Half the weighted sum of squared distances to whitened matrices, for each set.

    Parameters
    ----------
    tiling : Tiling
        The partition of the matrices.
    weights : ndarray, shape (sets, members)
        The weights.
    source : callable
        Gives what `decompose` does, from a tile and its entry of `data`.
    data : list
        One entry for each tile.
    single : bool
        Whether Hessian products may be in single precision.

    Attributes
    ----------
    pieces : list of tuple
        What `source` gave for each tile.
    cost : ndarray, shape (sets,)
        The cost.
    descent : ndarray, shape (sets, n, n)
        Minus the gradient: the weighted sum of the matrices' logarithms.
    residuals : ndarray, shape (sets,)
        Its norm.
    spread : ndarray, shape (sets,)
        The weighted sum of the logarithms of their condition numbers.
    """

    def __init__(
        self,
        tiling: Tiling,
        weights: Array,
        source: Callable[[Tile, Any], tuple[Array, Array]],
        data: list[Any],
        single: bool,
    ) -> None:
        def evaluate(tile: Tile, entry: Any) -> tuple[Any, ...]:
            logs, rows = source(tile, entry)
            weighted = weights[tile][..., None] * logs
            return (
                (logs, rows),
                0.5 * (weighted * logs).sum(axis=(1, 2)),
                summed_products(rows, weighted[..., None] * rows),
                (weighted[..., -1] - weighted[..., 0]).sum(axis=1),
            )

        self.tiling, self._weights, self._single = tiling, weights, single
        self.pieces, *sums = map(list, zip(*tiling.map(evaluate, data), strict=True))
        self.cost, descent, self.spread = map(tiling.total, sums)
        self.descent = hermitian(descent)
        self.residuals = np.sqrt(inner(self.descent, self.descent))

    @cached_property
    def bases(self) -> list["Basis"]:
        """What the derivatives need of each tile."""

        def prepare(tile: Tile, piece: tuple[Array, Array]) -> Basis:
            logs, rows = piece
            if self._single:
                logs, rows = in_single(logs), in_single(rows)
            weights = self._weights[tile].astype(logs.dtype)[..., None, None]
            excess = half_gaps(logs)
            excess /= np.tanh(excess)
            excess -= 1
            excess *= weights
            return Basis(logs, rows, adjoint(rows).copy(), weights, excess)

        return self.tiling.map(prepare, self.pieces)

    @cached_property
    def _total_weight(self) -> Array:
        return self._weights.sum(axis=1)[:, None, None]

    def _through_bases(
        self, function: Callable[["Basis", Array], Array], directions: Array
    ) -> Array:
        """Sum U function(Uᴴ V U) Uᴴ over each set, and take the Hermitian part."""
        rounded = directions.astype(self.bases[0].rows.dtype)

        def apply(tile: Tile, basis: Basis) -> Array:
            rotated = times(basis.rows, rounded[tile[0]]) @ basis.columns
            return summed_products(basis.rows, function(basis, rotated) @ basis.rows)

        total = self.tiling.total(self.tiling.map(apply, self.bases))
        return hermitian(total.astype(directions.dtype, copy=False))

    def hessian(self, directions: Array) -> Array:
        """Apply each set's Hessian to one Hermitian matrix."""
        excess = self._through_bases(Basis.first_order, directions)
        return self._total_weight * directions + excess

    def second_order(self, steps: Array) -> Array:
        """Return the quadratic term of `descent` along the geodesics of `steps`."""
        turn = self.descent @ steps - steps @ self.descent
        same_in_all_bases = hermitian(turn @ steps) / 4
        return self._through_bases(Basis.second_order, steps) - same_in_all_bases


class Basis(NamedTuple):
    """A tile in its eigenbases, where log(exp(-V/2) exp(l) exp(-V/2)) has a series.

    With e = z coth z - 1, entrywise products ∘ and commutators [·, ·], it is

        l - V - e ∘ V + coth z ∘ [e ∘ V, V] / 2 - [[l, V], V] / 8 + O(V³).
    """

    logs: Array
    rows: Array
    columns: Array
    weights: Array
    weighted_excess: Array

    def first_order(self, rotated: Array) -> Array:
        """Return the weighted e ∘ V, in place."""
        rotated *= self.weighted_excess
        return rotated

    def second_order(self, rotated: Array) -> Array:
        """Return what has the weighted coth z ∘ [e ∘ V, V] / 2 as its Hermitian part.

        Between close eigenvalues that is the limit (de/dz ∘ V) V / 2.
        """
        gaps = half_gaps(self.logs)
        close = np.abs(gaps) < np.finfo(gaps.dtype).eps ** (1 / 3)
        coth = ~close / np.tanh(gaps)
        slopes = self.weights * gaps - coth * self.weighted_excess
        slopes[close] *= 2 / 3
        result = (self.weighted_excess * rotated) @ rotated
        result *= coth
        result[close] = 0.5 * ((slopes * rotated) @ rotated)[close]
        return result
