"""The paper's homotopy: each matrix travels from an anchor along a geodesic."""

from typing import Any

import numpy as np
from pymanopt.manifolds import HermitianPositiveDefinite, SymmetricPositiveDefinite

from ...geometry.arrays import adjoint
from ...problem import ParametricProblem, PointCache
from .batched import hermitian, summed_products, times, triangular_inverse
from .inputs import Stack
from .spectra import Basis, Spectra
from .tiles import Array, Tile, Tiling

# The rounding error allowed in a mean of logarithms: below any solver's tolerance.
ACCURACY = 1e-11


def _along_geodesics(manifold: Any, point: Array, tangent_vector: Array) -> Array:
    """Retract by the exponential map: pymanopt's retraction at best halves a matrix."""
    return manifold.exp(point, tangent_vector)


class _Symmetric(SymmetricPositiveDefinite):
    retraction = _along_geodesics


class _Hermitian(HermitianPositiveDefinite):
    retraction = _along_geodesics


class KarcherCost:
    """Σᵢ wᵢ d²(X, Bᵢ(λ)) with its derivatives, for one set and Bᵢ(0) = `anchor`."""

    def __init__(self, stack: Stack, anchor: Array) -> None:
        self._tiling = tiling = Tiling(stack.array.shape)
        self._weights, self._anchor = stack.weights, anchor
        self._roots = tiling.map(lambda tile: adjoint(stack.factorised(tile)[1]).copy())
        self._factor = np.linalg.cholesky(anchor)
        self._geodesics = self._spectra(triangular_inverse(self._factor), 1.0).bases
        self._at = PointCache(self._whitened)

    def _travelled(self, geodesics: Basis, lam: float, whitener: Array) -> Array:
        """Return roots of the whitened Bᵢ(λ), whose rows grow exponentially in λ."""
        roots = np.exp(lam / 2 * geodesics.logs)[..., None] * geodesics.rows
        return times(roots, adjoint(whitener @ self._factor))

    def _spectra(self, whitener: Array, lam: float) -> Spectra:
        if lam == 1:
            roots = [times(part, adjoint(whitener)) for part in self._roots]
        else:
            roots = [self._travelled(part, lam, whitener) for part in self._geodesics]
        return Spectra.of(self._tiling, roots, self._weights, ACCURACY)

    def _from_anchor(self, lam: float) -> Spectra:
        """Seen from the anchor, λ only scales the logarithms."""
        bases = [Basis(lam * b.logs, b.rows, b.weights, False) for b in self._geodesics]
        return Spectra(self._tiling, bases)

    def _whitened(self, point: Array, lam: float) -> tuple[Array, Array, Spectra]:
        """Return the point's Cholesky factor, its inverse, and the whitened problem.

        All are NaN if the point is not numerically positive definite.
        """
        with np.errstate(all="ignore"):
            try:
                factor = np.linalg.cholesky(point)
                whitener = triangular_inverse(factor)
                if np.array_equal(point, self._anchor):
                    return factor, whitener, self._from_anchor(lam)
                return factor, whitener, self._spectra(whitener, lam)
            except np.linalg.LinAlgError:
                return np.nan * point, np.nan * point, self._from_anchor(np.nan)

    def cost(self, point: Array, lam: float) -> float:
        """Evaluate the cost."""
        return 2 * float(self._at(point, lam)[2].cost[0])

    def gradient(self, point: Array, lam: float) -> Array:
        """Return the Riemannian gradient."""
        factor, _, spectra = self._at(point, lam)
        return _unwhitened(factor, -2 * spectra.descent)

    def hessian(self, point: Array, vector: Array, lam: float) -> Array:
        """Apply the Riemannian Hessian."""
        factor, whitener, spectra = self._at(point, lam)
        direction = (whitener @ vector @ adjoint(whitener))[None]
        product = self._weights.sum() * direction + spectra.hessian_excess(direction)
        return _unwhitened(factor, 2 * product)

    def gradient_derivative(self, point: Array, lam: float) -> Array:
        """Differentiate the gradient in λ.

        A whitened Bᵢ is Rᴴ R = U exp(l) Uᴴ, and moves at the rate Rᴴ r R, where r holds
        the logarithms of its geodesic. With the unitary Q = R U exp(-l/2), its
        logarithm moves at the rate U (z / sinh z ∘ Qᴴ r Q) Uᴴ.
        """
        factor, whitener, spectra = self._at(point, lam)

        def rate(_: Tile, geodesics: Basis, basis: Basis) -> Array:
            roots = self._travelled(geodesics, lam, whitener)
            q = roots @ basis.columns * np.exp(-basis.logs / 2)[..., None, :]
            rates = (basis.weights[..., None] * geodesics.logs)[..., None]
            rates = adjoint(q) @ (rates * q)
            rates *= basis.gaps / np.sinh(basis.gaps)
            return summed_products(basis.rows, rates @ basis.rows)

        parts = self._tiling.map(rate, self._geodesics, spectra.bases)
        return _unwhitened(factor, -2 * self._tiling.total(parts))


def _unwhitened(factor: Array, sums: Array) -> Array:
    return hermitian(factor @ sums[0] @ adjoint(factor))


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
    stack = Stack(matrices, "matrices", sample_weight)
    if len(stack.shape) > 3:
        raise ValueError(
            f"matrices has shape {stack.shape}, but a homotopy takes one set, of shape "
            "(count, n, n). Build one for each set, or use karcher_mean."
        )
    size = stack.shape[-1]
    with np.errstate(all="ignore"):
        point = stack.point(np.eye(size) if anchor is None else anchor, "anchor")[0]
        karcher = KarcherCost(stack, point)
    return ParametricProblem(
        _Hermitian(size) if np.iscomplexobj(point) else _Symmetric(size),
        karcher.cost,
        initial_point=point.copy(),
        backend="numpy",
        riemannian_gradient=karcher.gradient,
        riemannian_hessian=karcher.hessian,
        riemannian_gradient_derivative=karcher.gradient_derivative,
    )
