"""Solve Newton's equation for each set, with weights that sum to 1."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from .batched import hermitian, inner, times
from .spectra import Basis, Spectra
from .tiles import Array, Tile

# Up to this size, forming the Hessian costs less than a few products with it.
MAX_DIRECT_SIZE = 12
# A safeguard: at a spread of 100, sixteen digits take 130 products at worst.
MAX_PRODUCTS = 200


def hessian_solver(spectra: Spectra) -> Callable[[Array, Any], tuple[Array, Array]]:
    """Return a map from right-hand sides and tolerances to solutions and residuals."""
    if spectra.tiling.size > MAX_DIRECT_SIZE or np.iscomplexobj(spectra.descent):
        return partial(_conjugate_gradients, spectra)
    return partial(_direct, _hessian_matrices(spectra))


def _conjugate_gradients(
    spectra: Spectra, rest: Array, tol: Any
) -> tuple[Array, Array]:
    """Iterate; the eigenvalues lie between 1 and 1 + spread / 2, so not for long."""
    solution, direction, squared = np.zeros_like(rest), rest, inner(rest, rest)
    for _ in range(MAX_PRODUCTS):
        if not (active := squared > tol**2).any():
            break
        product = direction + spectra.hessian_excess(direction)
        length = squared / np.where(active, inner(direction, product), np.inf)
        solution += length[:, None, None] * direction
        rest = rest - length[:, None, None] * product
        previous, squared = np.where(active, squared, np.inf), inner(rest, rest)
        direction = rest + (squared / previous)[:, None, None] * direction
    return hermitian(solution), rest


@cache
def _packing(n: int) -> tuple[Array, Array, Array, Array]:
    """Index the upper triangle, each entry's place in it, and the terms in T."""
    i, j = np.triu_indices(n)
    places = np.zeros((n, n), int)
    places[i, j] = places[j, i] = np.arange(len(i))
    terms = places[i[:, None], [[i], [j]]] * len(i) + places[j[:, None], [[j], [i]]]
    return i, j, places, terms


def _hessian_matrices(spectra: Spectra) -> Array:
    """Return the Hessians as matrices that act on upper triangles.

    (H V - V)[i, k] is the sum of T[ij, km] V[j, m], where T[ij, km] is the sum of
    e[a, b] U[i, a] U[j, a] U[k, b] U[m, b] over a, b and the weighted members.
    """
    n = spectra.tiling.size
    i, j, _, terms = _packing(n)

    def tensor(_: Tile, basis: Basis) -> Any:
        pick = np.eye(n, dtype=basis.rows.dtype)  # A product is faster than an index.
        pairs = times(basis.rows, pick[:, i]) * times(basis.rows, pick[:, j])
        images = basis.weighted_excess @ pairs
        # One product for each a: OpenBLAS would wake its threads for a larger one.
        return (pairs.transpose(0, 2, 3, 1) @ images.swapaxes(1, 2)).sum(axis=1)

    total = spectra.tiling.total(spectra.tiling.map(tensor, spectra.bases))
    excess = total.reshape(len(total), -1).take(terms, axis=1).sum(axis=1)
    return np.eye(len(i)) + excess * np.where(i == j, 0.5, 1)


def _direct(matrices: Array, rhs: Array, _: Any) -> tuple[Array, Array]:
    i, j, places, _ = _packing(rhs.shape[-1])
    solution = np.linalg.solve(matrices, rhs[:, i, j, None])
    return solution[:, places, 0], np.zeros_like(rhs)
