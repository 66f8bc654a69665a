"""Linear algebra on tiles, which are arrays of shape (sets, members, n, n)."""

from functools import cache

import numpy as np

from ...geometry.arrays import EPS, adjoint
from .tiles import Array

# Squaring ends once no eigenvalue is above TAIL, or single precision is used up.
TAIL, MAX_SQUARINGS = 0.3, 20


def hermitian(matrices: Array) -> Array:
    """Return the Hermitian parts."""
    halves = 0.5 * matrices
    return halves + adjoint(halves)


def inner(a: Array, b: Array) -> Array:
    """Return the Frobenius inner product of each pair of matrices."""
    return np.einsum("...ij,...ij->...", a.conj(), b).real


def diagonals(matrices: Array) -> Array:
    """Return a view of the diagonals, through which they can be changed."""
    return np.einsum("...ii->...i", matrices)


def in_single(array: Array) -> Array:
    """Round to single precision, in which matrix products are twice as fast."""
    return array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)


def times(tile: Array, matrices: Array) -> Array:
    """Multiply the members of each set from the right by that set's matrix."""
    product = tile.reshape(len(tile), -1, tile.shape[-1]) @ matrices
    return product.reshape(*tile.shape[:-1], -1)


def summed_products(a: Array, b: Array) -> Array:
    """Sum Aᴴ B over the members of each set, as one product of tall matrices."""
    tall = len(a), -1, a.shape[-1]
    return adjoint(a.reshape(tall)) @ b.reshape(tall)


def gram(roots: Array) -> Array:
    """Return each Rᴴ R. The copy keeps NumPy from its slower symmetric product."""
    return adjoint(roots) @ roots.copy()


def triangular_inverse(factors: Array) -> Array:
    """Invert lower triangular matrices by substitution, for all of them at once."""
    reciprocals = 1 / diagonals(factors)
    scaled, inverse = factors * -reciprocals[..., None], np.zeros_like(factors)
    diagonals(inverse)[...] = reciprocals
    for k in range(1, factors.shape[-1]):
        row = np.s_[..., k : k + 1, :k]
        np.matmul(scaled[row], inverse[..., :k, :k], out=inverse[row])
    return inverse


def decompose(roots: Array, accuracy: Array | float) -> tuple[Array, Array]:
    """Return the eigenvalues' logarithms of each Rᴴ R, and Uᴴ for its eigenvectors U.

    Forming the product costs the logarithms eps times its condition number. Where
    that exceeds `accuracy`, they come from the singular values of R instead.
    """
    values, vectors = np.linalg.eigh(gram(roots))
    logs, rows = np.log(values), adjoint(vectors).copy()
    rough = ~(EPS * values[..., -1] < accuracy * values[..., 0])
    if rough.any():
        _, singular, right = np.linalg.svd(roots[rough])
        logs[rough], rows[rough] = 2 * np.log(singular[:, ::-1]), right[:, ::-1]
    return logs, rows


def rough_logs(roots: Array, weights: Array) -> Array:
    """Sum the weighted log(Rᴴ R) to three digits, but for a multiple of the identity.

    Scale Rᴴ R to W ≤ I. Then (I - W)^t is nearly exp(-t W), and log W an integral of
    that over log t. Repeated squaring gives the integrand at equidistant nodes.
    """
    power, weights = gram(in_single(roots)), in_single(weights)[:, None]
    power /= -np.sqrt(inner(power, power))[..., None, None]
    diagonals(power)[...] += 1
    sums = [weights @ power.reshape(*power.shape[:2], -1)]
    while len(sums) <= MAX_SQUARINGS and np.einsum("...ii", power).real.max() > TAIL:
        power = power @ power
        sums.append(weights @ power.reshape(*power.shape[:2], -1))
    return (_quadrature(len(sums)) @ np.hstack(sums)).reshape(roots[:, 0].shape)


@cache
def _quadrature(nodes: int) -> Array:
    """Fit log w by a constant and the powers (1 - w)^(2^k), where the last is small."""
    exponents = 2.0 ** np.arange(nodes)
    w = np.geomspace(1 - TAIL ** (1 / exponents[-1]), 1, nodes**2)
    return np.linalg.lstsq((1 - w[:, None]) ** [0, *exponents], np.log(w), None)[0][1:]
