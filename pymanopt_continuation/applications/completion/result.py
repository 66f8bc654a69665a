"""What `complete_matrix` returns."""

import os
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .entries import Array, Entries, is_frame, read_dense
from .sampling import sample_product
from .selection import ValidationCurve


@dataclass(frozen=True, eq=False, repr=False)
class Completion:
    """A completed matrix: ``(u * s) @ vt + row_offsets[:, None] + column_offsets``.

    Attributes
    ----------
    factors : tuple of ndarray
        The thin SVD ``(u, s, vt)`` of the low-rank part. If the data needs fewer
        components than the rank that was given, the last of `s` are zero.
    row_offsets, column_offsets : ndarray
        Zero if the model has none. Otherwise the column means of the completed
        matrix, and its row means less the overall mean.
    shrinkage : float
        The shrinkage, given or chosen, in the units of the data.
    success : bool
        Whether the final fit converged.
    validation_curve : ValidationCurve or None
        The held-out error along the path, with arrays ``shrinkage``, ``rank`` and
        ``error`` and the chosen index ``best``. None if nothing was selected.
    """

    factors: tuple[Array, Array, Array]
    row_offsets: Array
    column_offsets: Array
    shrinkage: float
    success: bool
    validation_curve: ValidationCurve | None
    _source: Any = field(default=None)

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
        rows, cols : array_like of int
            Positions, not labels. They broadcast, and count from the end if negative.

        Returns
        -------
        ndarray
            ``to_dense()[rows, cols]``, computed without the whole matrix.
        """
        i, j = map(_positions, (rows, cols), ("rows", "cols"), self.shape)
        try:
            i, j = np.broadcast_arrays(i, j)
        except ValueError:
            raise ValueError(
                f"rows and cols have shapes {i.shape} and {j.shape}, which do not "
                "broadcast. Give one row and one column for each entry."
            ) from None
        u, s, vt = self.factors
        values = sample_product(u * s, vt.T, i.ravel(), j.ravel()).reshape(i.shape)
        return values + self.row_offsets[i] + self.column_offsets[j]

    def to_dense(self) -> Array:
        """Evaluate the model everywhere, at the observed entries too.

        Returns
        -------
        ndarray, shape (m, n)

        Raises
        ------
        MemoryError
            If the matrix cannot fit in memory.
        """
        u, s, vt = self.factors
        matrix = np.matmul(u * s, vt, out=_allocate(self.shape, copies=1))
        matrix += self.row_offsets[:, None]
        matrix += self.column_offsets
        return matrix

    def fill(self) -> Any:
        """Return a copy of the data, with the model's values in its gaps.

        Returns
        -------
        ndarray, masked array, DataFrame or sparse matrix
            The kind that the data was, with its labels and its observed values.
            Floats keep their precision; integers with gaps become floats.

        Raises
        ------
        MemoryError
            If the matrix cannot fit in memory.
        """
        source = self._source
        if isinstance(source, SparseSource):
            _allocate(self.shape, copies=5)
            return source.filled(self.to_dense())
        model, gaps = self.to_dense(), np.isnan(read_dense(source))
        if is_frame(source):
            return _filled_frame(source, model, gaps)
        filled = source.astype(_holding(source.dtype, bool(gaps.any())))
        np.copyto(np.asarray(filled), model, where=gaps, casting="unsafe")
        if isinstance(filled, np.ma.MaskedArray):
            return np.ma.masked_array(filled.data, mask=False)
        return filled

    def __repr__(self) -> str:
        return (
            f"<Completion {self.shape[0]}×{self.shape[1]}, rank={self.rank}, "
            f"shrinkage={self.shrinkage:.3g}, success={self.success}>"
        )


@dataclass(frozen=True)
class SparseSource:
    """What it takes to return a sparse matrix like the one that was given."""

    kind: type
    dtype: np.dtype
    entries: Entries

    def filled(self, model: Array) -> Any:
        """Store every entry, zeros too, since only a stored entry is known."""
        (m, n), rows, cols, values = self.entries
        model[rows, cols] = values
        values = model.ravel().astype(_holding(self.dtype, len(values) < m * n))
        rows, cols = np.indices((m, n), np.int32).reshape(2, -1)
        if issubclass(self.kind, scipy.sparse.dia_array | scipy.sparse.dia_matrix):
            diagonals = np.zeros((m + n - 1, n), values.dtype)
            diagonals[cols - rows + m - 1, cols] = values
            return self.kind((diagonals, np.arange(1 - m, n)), shape=(m, n))
        return self.kind(scipy.sparse.coo_array((values, (rows, cols)), (m, n)))


def snapshot(data: Any, entries: Entries) -> Any:
    """Keep what `Completion.fill` needs, safe from later changes to the data."""
    if scipy.sparse.issparse(data):
        return SparseSource(type(data), data.dtype, entries)
    return data.copy() if is_frame(data) else np.array(data, subok=True)


def _holding(dtype: Any, has_gaps: bool) -> Any:
    """Return the type that holds both the observed and the filled values."""
    return dtype if dtype.kind == "f" or not has_gaps else np.dtype(float)


def _filled_frame(frame: Any, model: Array, gaps: Array) -> Any:
    filled = frame.copy()
    for place in np.flatnonzero(gaps.any(axis=0)):
        column = frame.iloc[:, place]
        values = np.where(
            gaps[:, place], model[:, place], read_dense(column.to_frame()).T[0]
        )
        nullable = column.dtype.kind in "biu"
        dtype = "Float64" if nullable else _holding(column.dtype, True)
        filled.isetitem(place, type(column)(values).astype(dtype).array)
    return filled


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
