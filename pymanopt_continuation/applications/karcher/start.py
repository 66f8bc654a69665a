"""A guess at the mean that needs no eigendecomposition of the matrices."""

from typing import Any

import numpy as np

from ...geometry.arrays import EPS, adjoint
from .inputs import Stack
from .spectra import hermitian, in_single, summed_products, times, triangular_inverse
from .tiles import Array, Tile, Tiling

# 2 atanh(x) / x as a polynomial in x², for |x| up to 0.8, to about 1e-3.
_ATANH: list[Any] = (
    np.polynomial.Chebyshev.interpolate(
        lambda y: 2 * np.arctanh(y**0.5) / y**0.5, 4, domain=(0, 0.64)
    )
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)
# Refining pays from this size on, and up to this ratio of the arithmetic to the
# harmonic mean.
_LARGE, _NARROW = 16, 2.5


def whitened(stack: Stack, weights: Array, tiling: Tiling) -> tuple[Array, list[Array]]:
    """Return a factor F of each set's guess F Fᴴ, and roots of the matrices F⁻¹ A F⁻ᴴ.

    Scaling a matrix only scales the mean, so each is given determinant 1. The guess
    is the midpoint of the geodesic between their arithmetic and harmonic means, which
    is exact for two matrices and right to second order in the spread of more.
    """

    def summarise(tile: Tile) -> tuple[Array, ...]:
        matrices, factors, inverses = stack.factorised(tile)
        logs = np.log(np.diagonal(factors, axis1=-2, axis2=-1).real).mean(axis=-1)
        shares, shrink = weights[tile], np.exp(-logs)
        inverses *= (np.sqrt(shares) / shrink)[..., None, None]
        factors *= shrink[..., None, None]
        return (
            factors,
            np.einsum("sm,smij->sij", shares * shrink**2, matrices),
            summed_products(inverses, inverses),
            (shares * logs).sum(axis=1),
        )

    factors, *sums = map(list, zip(*tiling.map(summarise), strict=True))
    arithmetic, inverse_harmonic, log_size = map(tiling.total, sums)
    root = np.linalg.cholesky(arithmetic)
    ratios, axes = np.linalg.eigh(adjoint(root) @ inverse_harmonic @ root)
    # The arithmetic mean is the larger, whatever rounding says.
    ratios = np.maximum(ratios, np.maximum(1, EPS * ratios[:, -1:]))
    volume = np.log(np.diagonal(root, axis1=-2, axis2=-1).real) - np.log(ratios) / 4
    stretch = (ratios**-0.25 / np.exp(volume.mean(axis=-1, keepdims=True)))[:, None]
    frame = root @ (axes * stretch) * np.exp(log_size)[:, None, None]
    whitener = adjoint(triangular_inverse(root)) @ (axes / stretch)
    roots = tiling.map(lambda tile, f: adjoint(f) @ whitener[tile[0], None], factors)
    if tiling.size < _LARGE or weights.shape[1] <= 2 or ratios.max() > _NARROW:
        return frame, roots

    # The variance of the eigenvalues' logarithms gives the Hessian's typical size.
    curvature = np.sqrt(1 + np.log(ratios).mean(axis=-1, keepdims=True) / 3)
    values, axes = np.linalg.eigh(_rough_descent(roots, weights, tiling))
    values -= values.mean(axis=-1, keepdims=True)
    stretch = np.exp(values / curvature / 2)[:, None]
    change = axes / stretch
    roots = tiling.map(lambda tile, r: times(r, change[tile[0]]), roots)
    return frame @ (axes * stretch), roots


def _rough_descent(roots: list[Array], weights: Array, tiling: Tiling) -> Array:
    """Approximate the mean logarithm by log W = 2 atanh C, with C = I - 2 (W + I)⁻¹.

    The eigenvalues of C lie in (-1, 1), so an outlier is underrated but does no harm.
    """

    def plus(matrices: Array, number: float) -> Array:
        np.einsum("...ii->...i", matrices)[...] += number
        return matrices

    def logarithms(tile: Tile, root: Array) -> Array:
        root = in_single(root)
        shifted = plus(adjoint(root).copy() @ root, 1)
        inverse = triangular_inverse(np.linalg.cholesky(shifted))
        cayley = plus(adjoint(inverse) @ (-2 * inverse), 1)
        square = cayley @ cayley
        series = plus(_ATANH[-1] * square, _ATANH[-2])
        for coefficient in _ATANH[-3::-1]:
            series = plus(series @ square, coefficient)
        series *= in_single(weights[tile])[..., None, None]
        return summed_products(cayley, series)

    try:
        total = tiling.total(tiling.map(logarithms, roots))
    except np.linalg.LinAlgError:  # An outlier of little weight is beyond float32.
        return np.zeros((tiling.sets, tiling.size, tiling.size))
    return hermitian(np.nan_to_num(total).astype(roots[0].dtype))
