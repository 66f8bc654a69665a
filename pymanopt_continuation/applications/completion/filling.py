"""Hand data back with its gaps filled, in the kind of container that it came in."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .containers import as_table, is_a, read_dense, read_series
from .entries import Array, Entries


class SparseSource(NamedTuple):
    """What it takes to return a sparse matrix like the one that was given."""

    kind: type
    dtype: np.dtype
    entries: Entries

    def filled(self, model: Array) -> Any:
        """Store every entry, zeros too, since only a stored entry is known."""
        observed = self.entries
        m, n = observed.shape
        model[observed.rows, observed.cols] = observed.values
        has_gaps = len(observed.values) < m * n
        values = model.ravel().astype(_holding(self.dtype, has_gaps))
        rows, cols = np.indices((m, n), np.int32).reshape(2, -1)
        if issubclass(self.kind, scipy.sparse.dia_array | scipy.sparse.dia_matrix):
            diagonals = np.zeros((m + n - 1, n), values.dtype)
            diagonals[cols - rows + m - 1, cols] = values
            return self.kind((diagonals, np.arange(1 - m, n)), shape=(m, n))
        return self.kind(scipy.sparse.coo_array((values, (rows, cols)), (m, n)))


def snapshot(data: Any, entries: Entries) -> Any:
    """Keep what it takes to fill the data, safe from later changes to it."""
    if scipy.sparse.issparse(data):
        return SparseSource(type(data), data.dtype, entries)
    table = as_table(data)
    if table is not None:
        return _native(table, like=data)
    is_pandas = is_a(data, "pandas", "DataFrame") or is_a(data, "pandas", "Series")
    if is_pandas or is_a(data, "xarray", "DataArray"):
        return data.copy()
    return np.array(data, subok=True)


def filled_series(series: Any, predict: Callable[[Any, Any], Array]) -> Any:
    """Fill the NaNs of a Series of triples, from a function of their labels."""
    values = read_series(series).copy()
    gaps = np.isnan(values)
    if not gaps.any():
        return series.copy()
    rows = series.index.get_level_values(0)
    cols = series.index.get_level_values(1)
    values[gaps] = predict(rows[gaps], cols[gaps])
    return _like_pandas(series, values)


def filled_dense(source: Any, model: Array) -> Any:
    """Return a copy of an array or a table, with the model's values in its gaps.

    A table's columns with no gap stay as they are, so large integers lose no digit.
    """
    matrix = read_dense(source)
    gaps = np.isnan(matrix)
    incomplete = np.flatnonzero(gaps.any(axis=0)).tolist()
    np.copyto(model, matrix, where=~gaps)
    if is_a(source, "pandas", "DataFrame"):
        frame = source.copy()
        for j in incomplete:
            frame.isetitem(j, _like_pandas(source.iloc[:, j], model[:, j]).array)
        return frame
    table = as_table(source)
    if table is not None:
        for j in incomplete:
            table = table.with_columns(_like_narwhals(table[:, j], model[:, j]))
        return _native(table, like=source)
    return _filled_array(source, model, gaps)


def _filled_array(source: Any, model: Array, gaps: Array) -> Any:
    dtype = _holding(source.dtype, has_gaps=bool(gaps.any()))
    if dtype == source.dtype:
        filled = source.copy()
        np.copyto(np.asarray(filled), model, where=gaps, casting="unsafe")
    elif is_a(source, "xarray", "DataArray"):
        filled = source.copy(data=model)
    else:
        filled = np.empty_like(source, dtype)
        np.copyto(np.asarray(filled), model)
    if np.ma.isMaskedArray(filled):
        return np.ma.array(filled.data, mask=False)
    return filled


def _holding(dtype: Any, has_gaps: bool) -> Any:
    """Return the type that holds both the observed and the filled values."""
    if dtype.kind == "f" or not has_gaps:
        return dtype
    return np.dtype(float)


def _like_pandas(column: Any, values: Array) -> Any:
    # Integers and Booleans that have gaps are of a nullable type, and stay so.
    is_nullable = column.dtype.kind in "biu"
    dtype = "Float64" if is_nullable else _holding(column.dtype, has_gaps=True)
    return type(column)(values, column.index, name=column.name).astype(dtype)


def _like_narwhals(column: Any, values: Array) -> Any:
    import narwhals.stable.v2 as nw

    filled = nw.new_series(column.name, values, backend=column.implementation)
    return filled.cast(column.dtype) if column.dtype.is_float() else filled


def _native(table: Any, like: Any) -> Any:
    """Copy a table out of narwhals, into the class of `like`."""
    native = table.clone().to_native()
    if not is_a(like, "pyarrow", "RecordBatch"):
        return native
    arrays = [column.combine_chunks() for column in native.columns]
    return sys.modules["pyarrow"].RecordBatch.from_arrays(arrays, schema=native.schema)
