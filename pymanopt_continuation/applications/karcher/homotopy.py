"""The paper's homotopy: each matrix travels from an anchor along a geodesic."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt.manifolds import HermitianPositiveDefinite, SymmetricPositiveDefinite

from ...geometry.arrays import adjoint
from ...problem import ParametricProblem, PointCache
from .inputs import Stack
from .spectra import (
    Spectra,
    decompose,
    half_gaps,
    hermitian,
    summed_products,
    times,
    triangular_inverse,
)
from .tiles import Array, Tile, Tiling


class _AlongGeodesics:
    """Retract by the exponential map.

    pymanopt's retraction can at best halve a matrix, and enlarges it when asked for
    more. Covariances lie dozens of orders of magnitude below the identity.
    """

    exp: Any

    def __init__(self, example: Array) -> None:
        n = example.shape[-1]
        super().__init__(n, k=example.size // n**2)  # type: ignore[call-arg]
        # This spares the solver a random point, the dearest part of its setting up.
        self.example_point = example

    def retraction(self, point: Array, tangent_vector: Array) -> Array:
        return self.exp(point, tangent_vector)


class _Symmetric(_AlongGeodesics, SymmetricPositiveDefinite):
    pass


class _Hermitian(_AlongGeodesics, HermitianPositiveDefinite):
    pass


class KarcherCost:
    """Σᵢ wᵢ d²(X, Bᵢ(λ)) with its derivatives, summed over independent sets.

    Parameters
    ----------
    tiling : Tiling
        The partition of the matrices.
    roots : list of ndarray
        For each tile, matrices Rᵢ with Bᵢ(1) = Rᵢᴴ Rᵢ.
    weights : ndarray, shape (sets, members)
        The weights.
    anchor : ndarray, shape (sets, n, n)
        Bᵢ(0).
    accuracy : float
        The rounding error to allow in a weighted mean of logarithms.
    single : bool
        Whether Hessian products may be in single precision.
    """

    def __init__(
        self,
        tiling: Tiling,
        roots: list[Array],
        weights: Array,
        anchor: Array,
        accuracy: float,
        single: bool = False,
    ) -> None:
        self._tiling, self._roots, self._weights = tiling, roots, weights
        self._single = single
        self.anchor = anchor[0] if len(anchor) == 1 else anchor
        # The errors of the members are independent, and add in squares.
        shares = weights / weights.sum(axis=1, keepdims=True)
        self._accuracy = accuracy / np.maximum(np.sqrt(shares), 1e4 * accuracy)
        self._anchor_frame = _frame(self.anchor.reshape(-1, tiling.size, tiling.size))
        self._from_anchor = self._decomposed(self._anchor_frame[1], 1.0)
        self._geodesics = self._from_anchor.pieces
        self.at = PointCache(self._at)

    def problem(self) -> ParametricProblem:
        """Return the problem for the solver."""
        manifold = _Hermitian if np.iscomplexobj(self.anchor) else _Symmetric
        return ParametricProblem(
            manifold(self.anchor),
            self.cost,
            initial_point=self.anchor.copy(),
            backend="numpy",
            riemannian_gradient=self.gradient,
            riemannian_hessian=self.hessian,
            riemannian_gradient_derivative=self.gradient_derivative,
        )

    def _spectra(self, source: Callable[..., Any], data: list[Any]) -> Spectra:
        return Spectra(self._tiling, self._weights, source, data, self._single)

    def _travelled(self, tile: Tile, piece: Any, lam: float, whitener: Array) -> Array:
        """Return roots of the whitened Bᵢ(λ), whose rows grow exponentially in λ."""
        logs, rows = piece
        change = whitener[tile[0]] @ self._anchor_frame[0][tile[0]]
        return times(np.exp(lam / 2 * logs)[..., None] * rows, adjoint(change))

    def _decomposed(self, whitener: Array, lam: float) -> Spectra:
        def source(tile: Tile, entry: Any) -> tuple[Array, Array]:
            if lam == 1:
                roots = times(entry, adjoint(whitener[tile[0]]))
            else:
                roots = self._travelled(tile, entry, lam, whitener)
            return decompose(roots, self._accuracy[tile])

        return self._spectra(source, self._roots if lam == 1 else self._geodesics)

    def _scaled(self, lam: float) -> Spectra:
        """Seen from the anchor, λ only scales the logarithms."""
        if lam == 1:
            return self._from_anchor
        return self._spectra(
            lambda _, piece: (lam * piece[0], piece[1]), self._geodesics
        )

    def _at(self, point: Array, lam: float) -> tuple[Array, Array, Spectra]:
        """Return the point's Cholesky factor, its inverse, and the whitened problem.

        All are NaN if the point is not numerically positive definite.
        """
        if np.array_equal(point, self.anchor):
            return *self._anchor_frame, self._scaled(lam)
        points = np.reshape(point, self._anchor_frame[0].shape)
        try:
            with np.errstate(all="ignore"):
                factor, whitener = _frame(points)
            return factor, whitener, self._decomposed(whitener, lam)
        except np.linalg.LinAlgError:
            nowhere = np.full(points.shape, np.nan)
            return nowhere, nowhere, self._scaled(np.nan)

    def _known(self, point: Array, lam: float) -> tuple[float, Array] | None:
        """Return the cost and the gradient, if they need no decompositions."""
        if lam == 0 and np.array_equal(point, self.anchor):
            return 0.0, np.zeros_like(self.anchor)
        return None

    def _unwhitened(self, factor: Array, matrices: Array) -> Array:
        return hermitian(factor @ matrices @ adjoint(factor)).reshape(self.anchor.shape)

    def cost(self, point: Array, lam: float) -> float:
        """Evaluate the cost."""
        if known := self._known(point, lam):
            return known[0]
        return 2 * float(self.at(point, lam)[2].cost.sum())

    def gradient(self, point: Array, lam: float) -> Array:
        """Return the Riemannian gradient."""
        if known := self._known(point, lam):
            return known[1]
        factor, _, spectra = self.at(point, lam)
        return self._unwhitened(factor, -2 * spectra.descent)

    def hessian(self, point: Array, vector: Array, lam: float) -> Array:
        """Apply the Riemannian Hessian."""
        factor, whitener, spectra = self.at(point, lam)
        product = spectra.hessian(whitener @ vector @ adjoint(whitener))
        return self._unwhitened(factor, 2 * product)

    def gradient_derivative(self, point: Array, lam: float) -> Array:
        """Differentiate the gradient in λ.

        A whitened Bᵢ is Rᴴ R = U exp(l) Uᴴ, and moves at the rate Rᴴ r R, where r holds
        the logarithms of its geodesic. With the unitary Q = R U exp(-l/2), its
        logarithm moves at the rate U (z / sinh z ∘ Qᴴ r Q) Uᴴ.
        """
        factor, whitener, spectra = self.at(point, lam)

        def rate(tile: Tile, geodesics: Any, piece: Any) -> Array:
            logs, rows = piece
            roots = self._travelled(tile, geodesics, lam, whitener)
            turn = roots @ adjoint(rows) * np.exp(-logs / 2)[..., None, :]
            rates = self._weights[tile][..., None] * geodesics[0]
            gaps = half_gaps(logs)
            inside = gaps / np.sinh(gaps) * (adjoint(turn) @ (rates[..., None] * turn))
            return summed_products(rows, inside @ rows)

        parts = self._tiling.map(rate, self._geodesics, spectra.pieces)
        return self._unwhitened(factor, -2 * self._tiling.total(parts))


def _frame(points: Array) -> tuple[Array, Array]:
    factor = np.linalg.cholesky(points)
    return factor, triangular_inverse(factor)


def karcher_homotopy(
    matrices: Any, sample_weight: Any = None, *, anchor: Any = None
) -> ParametricProblem:
    """Build Séguin and Kressner's homotopy for the Karcher mean.

    The cost is Σᵢ wᵢ d²(X, Bᵢ(λ)) in the affine-invariant distance, where Bᵢ is the
    geodesic from `anchor` at λ = 0 to ``matrices[i]`` at λ = 1.

    Parameters
    ----------
    matrices : array_like, shape (count, n, n)
        Symmetric or Hermitian positive definite matrices.
    sample_weight : array_like, shape (count,), optional
        The weights wᵢ, used as given. All are 1 by default.
    anchor : array_like, shape (n, n), optional
        The minimiser at λ = 0, and the problem's ``initial_point``. The identity by
        default.

    Returns
    -------
    ParametricProblem
        With analytic derivatives, on ``SymmetricPositiveDefinite`` or, for complex
        input, ``HermitianPositiveDefinite``, retracting by the exponential map.

    Raises
    ------
    ValueError
        If a matrix is singular, indefinite, asymmetric or not finite.

    See Also
    --------
    karcher_mean : The mean alone, much faster.

    Examples
    --------
    >>> from pymanopt_continuation import ContinuationSolver
    >>> problem = karcher_homotopy([[[2.0]], [[8.0]]])
    >>> ContinuationSolver(verbosity=0).run(problem).path(0.5).round(6)
    array([[2.]])
    """
    stack = Stack(matrices, "matrices")
    if len(stack.shape) > 3:
        raise ValueError(
            f"matrices has shape {stack.shape}, but a homotopy takes one set, of shape "
            "(count, n, n). Build one for each set, or use karcher_mean."
        )
    weights, tiling = stack.weights(sample_weight), Tiling(stack.array.shape)
    start = Stack(np.eye(tiling.size) if anchor is None else anchor, "anchor")
    if start.shape != stack.shape[-2:]:
        raise ValueError(
            f"anchor has shape {start.shape}. Pass one matrix of shape "
            f"{stack.shape[-2:]}, like the others."
        )
    roots = tiling.map(lambda tile: adjoint(stack.factorised(tile).factors).copy())
    with np.errstate(all="ignore"):
        point = start.factorised().matrices[0]
    point = point.astype(np.result_type(stack.dtype, start.dtype))
    return KarcherCost(tiling, roots, weights, point, accuracy=1e-11).problem()
