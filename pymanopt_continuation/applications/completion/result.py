"""What `complete_matrix` returns."""

import os
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .containers import is_a
from .entries import Array
from .filling import SparseSource, filled_dense, filled_series
from .model import ValidationCurve
from .sampling import sample_product

# At its peak, storing every entry of a sparse matrix takes about so many dense copies:
# the model, its values, their rows and columns, and the format that was given.
_SPARSE_COPIES = 5


@dataclass(frozen=True, eq=False, repr=False)
class Completion:
    """A completed matrix: ``(u * s) @ vt + row_offsets[:, None] + column_offsets``.

    Its methods clip that to ``min_value`` and ``max_value``, if those were given.

    Attributes
    ----------
    factors : tuple of ndarray
        The thin SVD ``(u, s, vt)`` of the low-rank part. If the data needs fewer
        components than the rank that was given, the last of `s` are zero.
    row_offsets, column_offsets : ndarray
        Zero if the model has none. Otherwise the column means of the completed
        matrix, and its row means less the overall mean, or zero if `standardized`.
    shrinkage : float
        The shrinkage, given or chosen, in the units of the data; if `standardized`,
        in those of the column with the median standard deviation.
    success : bool
        Whether the final fit converged.
    validation_curve : ValidationCurve or None
        The held-out error at each shrinkage; None if nothing was selected.
    standardized : bool
        Whether each column was fitted on its own scale.
    outliers : tuple of ndarray
        The rows and the columns, as `predict` takes them, of the entries that were
        left out of the fit as gross errors.
    labels : tuple
        The labels of the rows and of the columns, or None for either.
    """

    factors: tuple[Array, Array, Array]
    row_offsets: Array
    column_offsets: Array
    shrinkage: float
    success: bool
    validation_curve: ValidationCurve | None
    _source: Any = None
    standardized: bool = False
    outliers: tuple[Array, ...] = (np.empty(0, int),) * 2
    labels: tuple[Any, Any] = None, None
    _bounds: Any = -np.inf, np.inf

    @property
    def rank(self) -> int:
        """The number of components, not counting the offsets."""
        return len(self.factors[1])

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix."""
        return len(self.row_offsets), len(self.column_offsets)

    def predict(self, rows: ArrayLike, cols: ArrayLike) -> Array:
        """Evaluate the model at some entries.

        Parameters
        ----------
        rows, cols : array_like
            Positions, which count from the end if negative; but labels if the data
            was a Series. They broadcast.

        Returns
        -------
        ndarray
            ``to_dense()[rows, cols]``, computed without the whole matrix.
        """
        if is_a(self._source, "pandas", "Series"):
            rows = _located(rows, "rows", self.labels[0])
            cols = _located(cols, "cols", self.labels[1])
        m, n = self.shape
        i = _positions(rows, "rows", m)
        j = _positions(cols, "cols", n)
        try:
            i, j = np.broadcast_arrays(i, j)
        except ValueError:
            raise ValueError(
                f"rows and cols have shapes {i.shape} and {j.shape}, which do not "
                "broadcast. Give one row and one column for each entry."
            ) from None
        u, s, vt = self.factors
        values = sample_product(u * s, vt.T, i.ravel(), j.ravel()).reshape(i.shape)
        values = values + self.row_offsets[i] + self.column_offsets[j]
        low, high = self._bounds
        return values.clip(np.broadcast_to(low, n)[j], np.broadcast_to(high, n)[j])

    def to_dense(self) -> Array:
        """Evaluate the model everywhere, or raise `MemoryError` if that cannot fit."""
        u, s, vt = self.factors
        matrix = np.matmul(u * s, vt, out=_allocate(self.shape, copies=1))
        matrix += self.row_offsets[:, None]
        matrix += self.column_offsets
        low, high = self._bounds
        return matrix.clip(low, high, out=matrix)

    def fill(self) -> Any:
        """Return a copy of the data, with the model's values in its gaps.

        Returns
        -------
        array, table, Series or sparse matrix
            The kind that the data was, with its labels and its observed values,
            `outliers` too. A Series keeps its index, and has its NaNs filled.
            Floats keep their precision; other numbers with gaps become floats.
        """
        if is_a(self._source, "pandas", "Series"):
            return filled_series(self._source, self.predict)
        if isinstance(self._source, SparseSource):
            _allocate(self.shape, copies=_SPARSE_COPIES)
            return self._source.filled(self.to_dense())
        return filled_dense(self._source, self.to_dense())

    def __repr__(self) -> str:
        settings = f"rank={self.rank}, shrinkage={self.shrinkage:.3g}"
        m, n = self.shape
        return f"<Completion {m}×{n}, {settings}, success={self.success}>"


def _positions(index: ArrayLike, name: str, size: int) -> Array:
    array = np.asarray(index)
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(
            f"{name} must be integer positions, but has dtype {array.dtype}. For the "
            "labels of a DataFrame, pass index.get_indexer(labels)."
        )
    if array.size and not -size <= int(array.min()) <= int(array.max()) < size:
        raise IndexError(
            f"{name} runs from {array.min()} to {array.max()}, but the matrix has "
            f"{size} {name}. Count from 0."
        )
    return array.astype(np.intp, copy=False)


def _located(index: ArrayLike, name: str, labels: Any) -> Array:
    array = np.asarray(index, object if labels.dtype == object else None)
    positions = labels.get_indexer(array.ravel())
    unknown = array.ravel()[positions < 0].tolist()
    if unknown:
        raise KeyError(f"{name} has {unknown[0]!r}, which is not a label in the data.")
    return positions.reshape(array.shape)


def _allocate(shape: tuple[int, int], copies: int) -> Array:
    """Return an empty matrix, if there is room for that many copies of it."""
    needed = 8 * copies * shape[0] * shape[1]
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows refuses the allocation.
        memory = needed
    with suppress(MemoryError):
        if needed <= memory:
            return np.empty(shape)
    raise MemoryError(
        f"The whole {shape[0]}×{shape[1]} matrix needs {needed / 1e9:.3g} GB, more "
        "than there is. Use predict(rows, cols) for the entries that you need."
    )
