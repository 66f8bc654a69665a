"""Solve Newton's equation for each set, with weights that sum to 1."""

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from .spectra import Basis, Spectra, inner, summed_products
from .tiles import Array, Tile

# From right-hand sides and the residual norms to reach, to solutions and residuals.
Solve = Callable[[Array, Any], tuple[Array, Array]]

# Up to this size, forming the Hessian costs less than a few products with it.
_SMALL = 12
# OpenBLAS wakes its threads for more multiplications than this, at a loss here.
_SERIAL_PRODUCT = 2**18


def hessian_solver(spectra: Spectra) -> Solve:
    """Return the faster way to solve with the Hessians of `spectra`."""
    if spectra.tiling.size > _SMALL or np.iscomplexobj(spectra.descent):
        return partial(_conjugate_gradients, spectra)
    return partial(_direct, _hessian_matrices(spectra))


def _conjugate_gradients(
    spectra: Spectra, residual: Array, tolerance: Any
) -> tuple[Array, Array]:
    """Iterate; the eigenvalues lie between 1 and 1 + spread / 2, so not for long."""
    solution, direction = np.zeros_like(residual), residual
    squared, target = inner(residual, residual), tolerance**2
    for _ in range(200):
        active = squared > target
        if not active.any():
            break
        product = spectra.hessian(direction)
        length = squared / np.where(active, inner(direction, product), np.inf)
        solution += length[:, None, None] * direction
        residual = residual - length[:, None, None] * product
        previous, squared = np.where(active, squared, np.inf), inner(residual, residual)
        direction = residual + (squared / previous)[:, None, None] * direction
    return solution, residual


@cache
def _packing(n: int) -> tuple[Array, Array, Array, Array]:
    """Index the upper triangle.

    Returns its rows and columns, the place in it of each entry of a symmetric matrix,
    and the two entries of T in each entry of a Hessian; see `_hessian_matrices`.
    """
    rows, columns = np.triu_indices(n)
    places = np.zeros((n, n), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    terms = [
        places[np.ix_(rows, j)] * len(rows) + places[np.ix_(columns, m)]
        for j, m in ((rows, columns), (columns, rows))
    ]
    return rows, columns, places, np.array(terms)


def _hessian_matrices(spectra: Spectra) -> Array:
    """Return the Hessians as matrices that act on upper triangles.

    (H V - V)[i, k] is the sum of T[ij, km] V[j, m], where T[ij, km] is the sum of
    e[a, b] U[i, a] U[j, a] U[k, b] U[m, b] over a, b and the weighted members.
    """
    rows, columns, _, terms = _packing(spectra.tiling.size)

    block = _SERIAL_PRODUCT // (spectra.tiling.size * len(rows) ** 2)

    def tensor(_: Tile, basis: Basis) -> Array:
        pairs = basis.rows[..., rows]
        pairs *= basis.rows[..., columns]
        pairs = np.ascontiguousarray(pairs)
        images = basis.weighted_excess @ pairs
        blocks = (np.s_[:, k : k + block] for k in range(0, pairs.shape[1], block))
        return reduce(np.add, (summed_products(pairs[b], images[b]) for b in blocks))

    total = spectra.tiling.total(spectra.tiling.map(tensor, spectra.bases))
    excess = total.reshape(len(total), -1).take(terms, axis=1).sum(axis=1)
    return np.eye(len(rows)) + excess * np.where(rows == columns, 0.5, 1)


def _direct(matrices: Array, rhs: Array, _: Any) -> tuple[Array, Array]:
    rows, columns, places, _ = _packing(rhs.shape[-1])
    solution = np.linalg.solve(matrices, rhs[:, rows, columns, None])
    return solution[:, places, 0], np.zeros_like(rhs)
