"""The start of the paper's homotopy: fill the gaps, then truncate the SVD."""

import math
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, svds

from .entries import Array, Entries

# The standard deviation of the weights, in steps of the grid.
_WIDTH = 1.5


def truncated_fill(entries: Entries, rank: int, fill: str) -> tuple[Array, ...]:
    """Return ``(u, s, vt)`` of the filled matrix, without forming that matrix."""
    peak = np.abs(entries.values).max() or 1.0
    entries = entries._replace(values=entries.values / peak)
    if fill == "zero":
        filled = aslinearoperator(_csr(entries, entries.values))
    else:
        filled = _neighbour_fill(entries)
    m, n = entries.shape
    # Here the matrix takes no more room than a few copies of its factors.
    if min(m, n) <= 3 * rank:
        matrix = filled @ np.eye(n) if n <= m else (filled.T @ np.eye(m)).T
        u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    else:
        u, s, vt = svds(
            filled, rank, v0=np.random.default_rng(0).normal(size=min(m, n))
        )
    order = np.argsort(-s, kind="stable")[:rank]
    return u[:, order], peak * s[order], vt[order]


def _csr(entries: Entries, values: Array) -> Any:
    return scipy.sparse.csr_array((values, (entries.rows, entries.cols)), entries.shape)


def _neighbour_fill(entries: Entries) -> LinearOperator:
    """Fill each gap with a mean of the known entries near it, weighted by distance.

    The means are taken on a grid and interpolated, and a sparse matrix puts the known
    entries back. The fewer those are, the coarser the grid: it has at most about
    four nodes for each.
    """
    spacing = math.ceil(0.5 / math.sqrt(entries.density))
    down, across = (_interpolation(size, spacing) for size in entries.shape)
    # The product sums the values in its real part, and their weights in the imaginary.
    sums = (down.T @ _csr(entries, entries.values + 1j) @ across).toarray()
    grid = _means(scipy.ndimage.gaussian_filter(sums, _WIDTH, mode="constant"))
    places = [entries.rows / spacing, entries.cols / spacing]
    smooth = scipy.ndimage.map_coordinates(grid, places, order=1, mode="nearest")
    down, means, across, detail = map(
        aslinearoperator, (down, grid, across, _csr(entries, entries.values - smooth))
    )
    return down @ means @ across.T + detail


def _interpolation(size: int, spacing: int) -> Any:
    """Return the matrix that interpolates linearly from every `spacing`-th index."""
    index = np.arange(size, dtype=np.int32)
    node, share = index // spacing, index % spacing / spacing
    places = np.tile(index, 2), np.concatenate([node, node + 1])
    return scipy.sparse.csr_array((np.concatenate([1 - share, share]), places))


def _means(sums: Array) -> Array:
    """Divide sums by weights; where the weight is zero, use a grid twice as coarse."""
    means = np.zeros(sums.shape)
    if not sums.imag.all():
        rows, cols = (np.arange(size) for size in sums.shape)
        wider = np.add.reduceat(np.add.reduceat(sums, rows[::2]), cols[::2], axis=1)
        means = _means(wider)[np.ix_(rows // 2, cols // 2)]
    return np.divide(sums.real, sums.imag, out=means, where=sums.imag > 0)
