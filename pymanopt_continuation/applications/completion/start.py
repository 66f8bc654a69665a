"""The start of the paper's homotopy: fill the gaps, then truncate the SVD."""

import inspect
import math
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, eigsh

from .entries import Array, Entries
from .factors import product_svd

# The standard deviation of the weights, in steps of the grid.
_WIDTH = 1.5


def truncated_fill(entries: Entries, rank: int, fill: str) -> tuple[Array, ...]:
    """Return ``(u, s, vt)`` of the filled matrix, without forming that matrix."""
    peak = np.abs(entries.values).max() or 1.0
    entries = entries._replace(values=entries.values / peak)
    if fill == "zero":
        filled = aslinearoperator(entries.csr(entries.values))
    else:
        filled = _neighbour_fill(entries)
    tall = filled.T if (is_wide := entries.shape[0] < entries.shape[1]) else filled
    if (n := min(entries.shape)) <= 3 * rank:  # The matrix is as small as its factors.
        basis = np.eye(n)
    else:  # ARPACK restarts at random, and `svds` does not pass its generator on.
        rng = np.random.default_rng(0)
        seeded = {"rng": rng} if "rng" in inspect.signature(eigsh).parameters else {}
        basis = eigsh(tall.T @ tall, rank, v0=rng.normal(size=n), **seeded)[1]
    u, s, v = product_svd(tall @ basis, basis)
    u, v = (v, u) if is_wide else (u, v)
    return u[:, :rank], peak * s[:rank], v[:, :rank].T


def _neighbour_fill(entries: Entries) -> LinearOperator:
    """Fill each gap with a mean of the known entries near it, weighted by distance.

    The means are taken on a grid and interpolated, and a sparse matrix puts the known
    entries back. The fewer those are, the coarser the grid: it has at most about
    four nodes for each.
    """
    spacing = math.ceil(0.5 / math.sqrt(entries.density))
    down, across = (_interpolation(size, spacing) for size in entries.shape)
    # The product sums the values in its real part, and their weights in the imaginary.
    sums = (down.T @ entries.csr(entries.values + 1j) @ across).toarray()
    grid = _means(scipy.ndimage.gaussian_filter(sums, _WIDTH, mode="constant"))
    places = [entries.rows / spacing, entries.cols / spacing]
    smooth = scipy.ndimage.map_coordinates(grid, places, order=1, mode="nearest")
    down, means, across, detail = map(
        aslinearoperator, (down, grid, across, entries.csr(entries.values - smooth))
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
