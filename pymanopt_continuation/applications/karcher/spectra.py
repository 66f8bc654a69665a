"""Half a weighted sum of squared distances, and its derivatives, at the identity.

A point X = F Fᴴ is moved to the identity by whitening with the inverse of F. There
the metric is the Frobenius one, and the eigendecompositions of the whitened matrices
give the cost and all its derivatives.
"""

from collections.abc import Callable

import numpy as np

from ...geometry.arrays import adjoint
from .batched import decompose, hermitian, in_single, inner, summed_products, times
from .tiles import Array, Tile, Tiling

# Keeps z off zero, by too little to change z / sinh z or z / tanh z.
GAP_OFFSET = 1e-12
# However small a matrix's weight, its logarithms keep this accuracy, and stay finite.
MAX_LOG_ERROR = 1e-4
# From this accuracy on, derivatives in single precision cost no extra Newton step.
SINGLE_ACCURACY = 5e-10


class Basis:
    """A tile in its eigenbases, where log(exp(-V/2) exp(l) exp(-V/2)) has a series.

    With z = (lₐ - lᵦ) / 2, e = z coth z - 1, entrywise products ∘ and commutators
    [·, ·], it is

        l - V - e ∘ V + coth z ∘ [e ∘ V, V] / 2 - [[l, V], V] / 8 + O(V³).

    `logs` and `rows` are as `decompose` returns them. With `single`, the terms in V
    are computed in single precision.
    """

    def __init__(self, logs: Array, rows: Array, weights: Array, single: bool) -> None:
        weighted = weights[..., None] * logs
        self.cost = 0.5 * (weighted * logs).sum(axis=(1, 2))
        self.descent = summed_products(rows, weighted[..., None] * rows)
        self.spread = (weighted[..., -1] - weighted[..., 0]).sum(axis=1)
        if single:
            logs, rows, weights = in_single(logs), in_single(rows), in_single(weights)
        self.logs, self.rows, self.weights = logs, rows, weights
        self.columns = adjoint(rows).copy()
        self.gaps = 0.5 * logs[..., None] - 0.5 * logs[..., None, :]
        self.gaps += GAP_OFFSET
        self.coth = 1 / np.tanh(self.gaps)
        self.weighted_excess = self.gaps * self.coth
        self.weighted_excess -= 1
        self.weighted_excess *= weights[..., None, None]

    def first_order(self, rotated: Array) -> Array:
        """Return the weighted e ∘ V, in place."""
        rotated *= self.weighted_excess
        return rotated

    def second_order(self, rotated: Array) -> Array:
        """Return what has the weighted coth z ∘ [e ∘ V, V] / 2 as its Hermitian part.

        Between close eigenvalues that is the limit (de/dz ∘ V) V / 2. The quotient's
        rounding and the limit's error balance at the cube root of the precision.
        """
        close = np.abs(self.gaps) < np.finfo(self.gaps.dtype).eps ** (1 / 3)
        coth, slopes = self.coth, self.weights[..., None, None] * self.gaps
        slopes = np.where(close, slopes / 3, (slopes - coth * self.weighted_excess) / 2)
        coth = coth * ((self.weighted_excess * rotated) @ rotated)
        return np.where(close, (slopes * rotated) @ rotated, coth)


class Spectra:
    """The sums over each set, from one `Basis` for each tile.

    `descent` is minus the gradient, the weighted sum of the matrices' logarithms, and
    `residuals` its norm. `spread` is that sum for their condition numbers.
    """

    def __init__(self, tiling: Tiling, bases: list[Basis]) -> None:
        self.tiling, self.bases = tiling, bases
        self.cost = tiling.total([basis.cost for basis in bases])
        self.spread = tiling.total([basis.spread for basis in bases])
        self.descent = hermitian(tiling.total([basis.descent for basis in bases]))
        self.residuals = np.sqrt(inner(self.descent, self.descent))

    @classmethod
    def of(
        cls, tiling: Tiling, roots: list[Array], weights: Array, accuracy: float
    ) -> "Spectra":
        """Decompose each Rᴴ R, with this rounding error in a mean of logarithms."""
        shares = weights / weights.sum(axis=1, keepdims=True)
        # The members' errors are independent, and add in squares.
        each = accuracy / np.maximum(np.sqrt(shares), accuracy / MAX_LOG_ERROR)
        single = accuracy >= SINGLE_ACCURACY

        def basis(tile: Tile, part: Array) -> Basis:
            return Basis(*decompose(part, each[tile]), weights[tile], single)

        return cls(tiling, tiling.map(basis, roots, slow=True))

    def _through_bases(
        self, function: Callable[[Basis, Array], Array], directions: Array
    ) -> Array:
        """Sum U function(Uᴴ V U) Uᴴ over each set."""
        rounded = directions.astype(self.bases[0].rows.dtype)

        def apply(tile: Tile, basis: Basis) -> Array:
            rotated = times(basis.rows, rounded[tile[0]]) @ basis.columns
            return summed_products(basis.rows, function(basis, rotated) @ basis.rows)

        return self.tiling.total(self.tiling.map(apply, self.bases))

    def hessian_excess(self, directions: Array) -> Array:
        """Apply what curvature adds to the flat Hessian, which is the total weight."""
        return self._through_bases(Basis.first_order, directions)

    def second_order(self, steps: Array) -> Array:
        """Return the quadratic term of `descent` along the geodesics of `steps`."""
        commutator = self.descent @ steps - steps @ self.descent
        own = self._through_bases(Basis.second_order, steps)
        return hermitian(own - commutator @ steps / 4)
