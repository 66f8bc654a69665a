"""Read the observed entries from whatever holds them."""

import numbers
import sys
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Array = NDArray[Any]


class Entries(NamedTuple):
    """Distinct entries of a matrix, sorted by row and then by column."""

    shape: tuple[int, int]
    rows: Array
    cols: Array
    values: Array

    @property
    def density(self) -> float:
        """The share of the matrix that is observed."""
        return len(self.values) / (self.shape[0] * self.shape[1])

    def counts(self) -> Array:
        """Return the number of entries in each row, then in each column."""
        m, n = self.shape
        starts = self.rows.searchsorted(np.arange(m + 1, dtype=self.rows.dtype))
        return np.concatenate([np.diff(starts), np.bincount(self.cols, minlength=n)])

    def select(self, chosen: Array) -> "Entries":
        """Return the entries that a boolean array marks."""
        return Entries(self.shape, *(array[chosen] for array in self[1:]))

    def transposed(self) -> "Entries":
        """Return the entries of the transposed matrix."""
        flipped = (self.values, (self.cols, self.rows))
        return _from_csr(scipy.sparse.csr_array(flipped, self.shape[::-1]))


def is_frame(data: object) -> bool:
    """Tell whether this is a pandas DataFrame, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame)


def read_entries(data: Any) -> Entries:
    """Return a checked copy of the observed entries, in double precision."""
    if scipy.sparse.issparse(data):
        entries = _read_sparse(data)
    else:
        matrix = read_dense(data)
        observed = ~np.isnan(matrix)
        rows, cols = (index.astype(np.int32) for index in np.nonzero(observed))
        entries = Entries(matrix.shape, rows, cols, matrix[observed])
    if len(entries.values) == 0:
        raise ValueError(
            f"data of shape {entries.shape} has no observed entry. Give at least one "
            "value that is not NaN or masked (in a sparse matrix, a stored one)."
        )
    infinite = np.flatnonzero(np.isinf(entries.values))
    if len(infinite):
        raise ValueError(
            f"data is infinite at row {entries.rows[infinite[0]]}, column "
            f"{entries.cols[infinite[0]]} ({len(infinite)} such in all). Replace "
            "infinity by a finite value, or by NaN to treat it as missing."
        )
    return entries


def check_rank(rank: Any, shape: tuple[int, int]) -> int:
    """Return the rank as an int, if a matrix of this shape can have it."""
    if isinstance(rank, bool) or not isinstance(rank, numbers.Integral):
        raise TypeError(f"rank must be an integer, not {rank!r}.")
    if not 1 <= int(rank) <= min(shape):
        raise ValueError(
            f"rank={rank} is impossible for a {shape[0]}×{shape[1]} matrix. "
            f"Choose a rank from 1 to {min(shape)}."
        )
    return int(rank)


def read_dense(data: Any) -> Array:
    """Return a float matrix with NaN at the gaps; it may share the input's memory."""
    if is_frame(data):
        return _read_frame(data)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(
            "data must be a matrix, but its rows differ in length. Pad them with NaN."
        ) from error
    _check_matrix(array)
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.nan, _as_float(data.filled(0)))
    return _as_float(array)


def _check_matrix(array: Any) -> None:
    if array.ndim != 2:
        raise ValueError(
            f"data must be a two-dimensional matrix, but has shape {array.shape}. "
            "Pass an array with NaN at the gaps, a DataFrame or a sparse matrix."
        )


def _as_float(array: Array) -> Array:
    real = array.dtype.kind in "biuf" or (
        array.dtype == object
        and not any(isinstance(x, str | bytes) for x in array.flat)
    )
    if real:
        try:
            return array.astype(float, copy=False)
        except (TypeError, ValueError):
            pass
    raise TypeError(
        f"data must hold real numbers, but has dtype {array.dtype} with text, complex "
        "or other values. Convert it to floats, with NaN at the gaps."
    )


def _read_frame(frame: Any) -> Array:
    matrix, unreadable = np.empty(frame.shape), []
    for place, (label, column) in enumerate(frame.items()):
        if column.dtype.kind in "biuf":
            matrix[:, place] = column.to_numpy(dtype=float, na_value=np.nan)
        elif column.dtype == object:
            try:
                matrix[:, place] = _as_float(np.where(column.isna(), np.nan, column))
            except TypeError:
                unreadable.append(label)
        else:
            unreadable.append(label)
    if unreadable:
        raise TypeError(
            f"data has columns that are not numeric: {unreadable}. Drop or encode "
            "them, or move them into the index with set_index."
        )
    return matrix


def _from_csr(matrix: Any) -> Entries:
    index = np.arange(matrix.shape[0], dtype=np.int32)
    rows = np.repeat(index, np.diff(matrix.indptr))
    cols = matrix.indices.astype(np.int32, copy=False)
    return Entries(matrix.shape, rows, cols, matrix.data)


def _stored(matrix: Any) -> tuple[Array, Array, Array]:
    if matrix.format != "dia":
        triplets = matrix.tocoo()
        return triplets.row, triplets.col, triplets.data
    # SciPy's own conversion from diagonals drops stored zeros.
    m, n = matrix.shape
    cols = np.broadcast_to(np.arange(matrix.data.shape[1]), matrix.data.shape)
    rows = cols - matrix.offsets[:, None]
    inside = (rows >= 0) & (rows < m) & (cols < n)
    return rows[inside], cols[inside], matrix.data[inside]


def _read_sparse(matrix: Any) -> Entries:
    _check_matrix(matrix)
    rows, cols, values = _stored(matrix)
    values = _as_float(values)
    known = ~np.isnan(values)
    if not known.all():
        rows, cols, values = rows[known], cols[known], values[known]
    summed = scipy.sparse.coo_array((values, (rows, cols)), matrix.shape).tocsr()
    if summed.nnz == len(values):
        return _from_csr(summed)

    order = np.lexsort((cols, rows))
    rows, cols, values = rows[order], cols[order], values[order]
    repeated = (rows[1:] == rows[:-1]) & (cols[1:] == cols[:-1])
    conflicts = np.flatnonzero(repeated & (values[1:] != values[:-1]))
    if len(conflicts):
        i = conflicts[0]
        raise ValueError(
            f"data has conflicting duplicate entries: row {rows[i]}, column {cols[i]} "
            f"is stored as both {values[i]} and {values[i + 1]}. Keep one or average "
            "them; if they are meant to add up, call data.sum_duplicates() first."
        )
    entries = Entries(
        matrix.shape, rows.astype(np.int32), cols.astype(np.int32), values
    )
    return entries.select(np.append(True, ~repeated))
