"""Read the observed entries and their labels from whatever holds them."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from .cells import REAL_KINDS, NotNumericError, as_floats
from .entries import Array, Entries
from .labels import Labels, place


def is_a(data: object, module: str, name: str) -> bool:
    """Test for a class of an optional library, without importing that."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def as_table(data: Any) -> Any:
    """Wrap a table that is not pandas's in narwhals; None for anything else."""
    if not hasattr(type(data), "schema") or is_a(data, "pandas", "DataFrame"):
        return None
    import narwhals.stable.v2 as nw

    if is_a(data, "pyarrow", "RecordBatch"):
        data = sys.modules["pyarrow"].Table.from_batches([data])
    table = nw.from_native(data, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        raise TypeError("data is a lazy table. Collect it first.")
    return table if isinstance(table, nw.DataFrame) else None


def holds_triples(data: Any) -> bool:
    """Tell whether data lists its entries by row and column, and omits the gaps."""
    if is_a(data, "pandas", "Series"):
        return data.index.nlevels == 2
    return scipy.sparse.issparse(data)


def read_labels(data: Any) -> Labels:
    """Return the labels of data that `read_entries` or `read_dense` has accepted."""
    if is_a(data, "pandas", "Series"):
        levels = data.index.remove_unused_levels().levels
        return Labels(rows=levels[0], columns=levels[1])
    if is_a(data, "pandas", "DataFrame"):
        return Labels(rows=data.index, columns=data.columns)
    if is_a(data, "xarray", "DataArray"):
        down, across = data.dims
        return Labels(rows=data.indexes.get(down), columns=data.indexes.get(across))
    table = as_table(data)
    if table is not None:
        return Labels(columns=np.array(table.columns))
    return Labels()


def read_entries(data: Any) -> Entries:
    """Return a checked copy of the observed entries, in double precision."""
    if holds_triples(data):
        entries = _read_triples(data)
    else:
        entries = Entries.of_dense(read_dense(data).astype(float, copy=False))
    if len(entries.values) == 0:
        raise ValueError(
            f"data of shape {entries.shape} has no observed entry. Give at least one "
            "value that is not NaN or masked (in a sparse matrix, a stored one)."
        )
    return entries


def read_dense(data: Any, marker: Any = None) -> Array:
    """Return an array or a table as a checked matrix of floats, with NaN at the gaps.

    It is in single precision if the data is, and may share the data's memory. A
    `marker` is the number or text that stands for a gap, in place of NaN and null.
    """
    table = as_table(data)
    if table is not None:
        columns = [_narwhals_cells(table[name]) for name in table.columns]
        matrix = _from_columns(columns, table.columns, table.shape, marker)
    elif is_a(data, "pandas", "DataFrame"):
        columns = [_pandas_cells(column) for _, column in data.items()]
        matrix = _from_columns(columns, list(data.columns), data.shape, marker)
    else:
        matrix = _from_array(data, marker)
    is_infinite = np.isinf(matrix)
    if is_infinite.any():
        raise _infinite(*is_infinite.nonzero())
    return matrix


def read_series(series: Any) -> Array:
    """Return the values of a pandas Series as floats; it may share their memory."""
    return _real(_pandas_cells(series))


def _check_shape(shape: tuple[int, ...]) -> None:
    # scikit-learn requires "Reshape your data", and the wording about the minimum.
    if len(shape) != 2:
        raise ValueError(
            f"data must be a two-dimensional matrix, but has shape {shape}. Reshape "
            "your data into an array or a table, with NaN at the gaps."
        )
    if 0 in shape:
        lacking = "sample(s)" if shape[0] == 0 else "feature(s)"
        raise ValueError(
            f"data has no observed entry: it has 0 {lacking} (shape={shape}) while a "
            "minimum of 1 is required. Give at least one row and one column."
        )


def _infinite(rows: Array, cols: Array) -> ValueError:
    return ValueError(
        f"data is infinite at row {rows[0]}, column {cols[0]} ({len(rows)} such in "
        "all). Replace infinity by a finite value, or by NaN to treat it as missing."
    )


def _precision(dtypes: set[np.dtype]) -> type:
    """Return float32 if that is the common type of these, and otherwise float64."""
    are_real = all(dtype.kind in REAL_KINDS for dtype in dtypes)
    if are_real and np.result_type(*dtypes) == np.float32:
        return np.float32
    return np.float64


def _real(cells: Array, marker: Any = None) -> Array:
    try:
        return as_floats(cells, marker)
    except NotNumericError as fault:
        raise NotNumericError(
            f"data must hold real numbers, but has {fault}. Convert it to floats, with "
            "NaN at the gaps."
        ) from None


def _from_array(data: Any, marker: Any) -> Array:
    if is_a(data, "pandas", "Series"):
        raise _bad_series()
    try:
        cells = np.asarray(data)
    except ValueError as error:
        raise ValueError(
            "data must be a matrix, but its rows differ in length. Pad them with NaN."
        ) from error
    _check_shape(cells.shape)
    precision = _precision({cells.dtype})
    if cells.dtype.kind in "US":  # One text in a list makes NumPy turn all into text.
        cells = np.asarray(data, object)
    can_hold_nan = cells.dtype.kind in REAL_KINDS or cells.dtype == object
    if isinstance(data, np.ma.MaskedArray) and can_hold_nan:
        cells = np.where(np.ma.getmaskarray(data), np.nan, cells)
    return _real(cells, marker).astype(precision, copy=False)


def _from_columns(
    columns: list[Array], names: list[Any], shape: tuple[int, int], marker: Any
) -> Array:
    _check_shape(shape)
    precision = _precision({cells.dtype for cells in columns})
    matrix: Array = np.empty(shape, precision, order="F")
    faulty, faults = [], []
    for j, cells in enumerate(columns):
        try:
            matrix[:, j] = as_floats(cells, marker)
        except NotNumericError as fault:
            faulty.append(names[j])
            faults.append(str(fault))
    if faulty:
        raise NotNumericError(
            f"data has columns that are not numeric: {faulty}; {faulty[0]!r} has "
            f"{faults[0]}. Convert them, with NaN or null at the gaps, or drop them, "
            "or in pandas move them into the index."
        )
    return matrix


def _pandas_cells(column: Any) -> Array:
    """Return a column's values; for a categorical one, not their codes."""
    if column.dtype.kind not in REAL_KINDS:
        return np.where(column.isna(), np.nan, column.astype(object).to_numpy())
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    return column.to_numpy(dtype=float, na_value=np.nan)


def _narwhals_cells(column: Any) -> Array:
    import narwhals.stable.v2 as nw

    dtype = column.dtype
    is_too_long = dtype in (nw.Int128, nw.UInt128)  # NumPy has no such type.
    if dtype.is_float() or (dtype.is_integer() and not is_too_long):
        return column.to_numpy()
    return np.fromiter(column.to_list(), object)


def _bad_series() -> ValueError:
    return ValueError(
        "data is a Series, so it needs a two-dimensional index with no missing "
        "label, as from table.set_index([row, column])[value]. Reshape your data "
        "with to_frame() if it is one column."
    )


def _read_triples(data: Any) -> Entries:
    if is_a(data, "pandas", "Series"):
        given = _series_triples(data)
    else:
        given = _sparse_triples(data)
    is_known = ~np.isnan(given.values)
    if not is_known.all():
        given = given.select(is_known)
    entries = _sorted(given, read_labels(data))
    is_infinite = np.isinf(entries.values)
    if is_infinite.any():
        raise _infinite(entries.rows[is_infinite], entries.cols[is_infinite])
    return entries


def _series_triples(series: Any) -> Entries:
    """Return the entries of a Series as they come: unsorted, perhaps repeated."""
    if np.min(series.index.codes, initial=0) < 0:
        raise _bad_series()
    index = series.index.remove_unused_levels()
    rows, cols = index.codes
    return Entries(index.levshape, rows, cols, read_series(series))


def _sparse_triples(matrix: Any) -> Entries:
    """Return the stored entries as they come: unsorted, perhaps repeated."""
    _check_shape(matrix.shape)
    if matrix.format != "dia":
        coo = matrix.tocoo()
        return Entries(matrix.shape, coo.row, coo.col, _real(coo.data))
    # SciPy's own conversion from diagonals drops stored zeros.
    diagonal, cols = np.indices(matrix.data.shape)
    rows = cols - matrix.offsets[diagonal]
    inside = (rows >= 0) & (rows < matrix.shape[0]) & (cols < matrix.shape[1])
    return Entries(matrix.shape, rows[inside], cols[inside], _real(matrix.data[inside]))


def _sorted(given: Entries, labels: Labels) -> Entries:
    """Sort entries, and keep one of each set of duplicates if they agree."""
    places = given.rows, given.cols
    summed = scipy.sparse.coo_array((given.values, places), given.shape).tocsr()
    if summed.nnz == len(given.values):
        return Entries.of_csr(summed)
    order = np.lexsort((given.cols, given.rows))
    rows = given.rows[order].astype(np.int32)
    cols = given.cols[order].astype(np.int32)
    values = given.values[order]
    is_repeated = (rows[1:] == rows[:-1]) & (cols[1:] == cols[:-1])
    conflicts = np.flatnonzero(is_repeated & (values[1:] != values[:-1]))
    if len(conflicts):
        k = conflicts[0]
        raise ValueError(
            "data has conflicting duplicate entries: "
            f"{place(rows[k], cols[k], labels)} is both {values[k]} and "
            f"{values[k + 1]}. Keep one or average them; if a sparse matrix's are "
            "meant to add up, call data.sum_duplicates() first."
        )
    is_first = np.append(True, ~is_repeated)
    return Entries(given.shape, rows, cols, values).select(is_first)
