"""The manifolds whose points are the real arrays that meet some quadratic equations."""

from typing import NamedTuple

import numpy as np

from .base import Geometry
from .embedded import Entries, OrthonormalColumns, UnitColumns, UnitNorm
from .product import Factors

Array = np.ndarray


class Equations(NamedTuple):
    """xᵀAₖx/2 = `targets`[k] for each k, where x holds all entries of a point.

    Each Aₖ is symmetric, and holds only zeros and ones. The first three arrays list the
    ones: the equation, the row and the column of each. No two share a row and column.
    `parts` tells which of the geometry's parts each entry of x belongs to.
    """

    which: Array
    rows: Array
    columns: Array
    targets: Array
    parts: Array

    def normals(self, x: Array) -> Array:
        """Return the gradient of each equation as a row."""
        normals = np.zeros((len(self.targets), len(x)))
        normals[self.which, self.rows] = x[self.columns]
        return normals

    def curvature(self, multipliers: Array, entries: Array) -> Array:
        """Return Σ multipliers[k]·Aₖ in some of the entries."""
        places = np.full(len(self.parts), -1)
        places[entries] = np.arange(len(entries))
        rows, columns = places[self.rows], places[self.columns]
        is_inside = (rows >= 0) & (columns >= 0)
        matrix = np.zeros((len(entries), len(entries)))
        matrix[rows[is_inside], columns[is_inside]] = multipliers[self.which[is_inside]]
        return matrix


def equations(geometry: Geometry, limit: int) -> Equations | None:
    """Return a manifold's equations, or None if it has none such, or over `limit`."""
    factors = [geometry]
    if isinstance(geometry, Factors) and not geometry.overridden:
        factors = list(geometry.factors)
    found, entries, count, parts = [], 0, 0, 0
    for factor in factors:
        own = _of_factor(factor, limit - count)
        if own is None:
            return None
        shifted = own.which + count, own.rows + entries, own.columns + entries
        found.append(Equations(*shifted, own.targets, own.parts + parts))
        entries, count = entries + len(own.parts), count + len(own.targets)
        parts += len(factor.part_dimensions)
    return Equations(*map(np.concatenate, zip(*found, strict=True)))


def _of_factor(factor: Geometry, limit: int) -> Equations | None:
    """State that some pairs of columns have the inner products of orthonormal ones."""
    kinds = Entries, UnitNorm, UnitColumns, OrthonormalColumns
    if not isinstance(factor, kinds) or factor.overridden:
        return None
    point = factor.example_point
    if np.iscomplexobj(point) or point.size - factor.dim > limit:
        return None
    if isinstance(factor, Entries):
        none = np.zeros(0, int)
        return Equations(none, none, none, np.zeros(0), np.arange(point.size))
    if isinstance(factor, UnitNorm):
        point = point.reshape(-1, 1)
    if point.ndim != 2:
        return None
    first = second = np.arange(point.shape[1])
    if isinstance(factor, OrthonormalColumns):
        first, second = np.triu_indices(point.shape[1])
    # An equation between two columns has their entries in both orders.
    numbers, differ = np.arange(len(first)), first != second
    index = np.arange(point.size).reshape(point.shape)
    rows = index[:, np.r_[first, second[differ]]]
    columns = index[:, np.r_[second, first[differ]]]
    which = np.broadcast_to(np.r_[numbers, numbers[differ]], rows.shape)
    parts = np.zeros(point.size, int)
    return Equations(which.ravel(), rows.ravel(), columns.ravel(), ~differ / 2, parts)
