"""Read the observed entries from whatever holds them, and hand it back filled."""

import sys
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .entries import Array, Entries

# The most rows, columns or cells that a message names.
_SHOWN = 10


def is_a(data: object, module: str, name: str) -> bool:
    """Test for a class of an optional library, without importing that."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def as_table(data: Any) -> Any:
    """Wrap a table that is not pandas's in narwhals; None for anything else."""
    if not hasattr(type(data), "schema") or is_a(data, "pandas", "DataFrame"):
        return None
    import narwhals.stable.v2 as nw

    table = nw.from_native(data, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        raise TypeError("data is a lazy table. Collect it first.")
    return table if isinstance(table, nw.DataFrame) else None


def read_labels(data: Any) -> tuple[Any, Any]:
    """Return the labels of the rows and of the columns, or None for either."""
    if is_a(data, "pandas", "Series"):
        return tuple(data.index.remove_unused_levels().levels)
    if is_a(data, "pandas", "DataFrame"):
        return data.index, data.columns
    if is_a(data, "xarray", "DataArray"):
        return data.indexes.get(data.dims[0]), data.indexes.get(data.dims[1])
    return None, None if (table := as_table(data)) is None else np.array(table.columns)


def read_entries(data: Any) -> Entries:
    """Return a checked copy of the observed entries, in double precision."""
    is_sparse = scipy.sparse.issparse(data) or is_a(data, "pandas", "Series")
    entries = _read_triples(data) if is_sparse else Entries.of_dense(read_dense(data))
    if len(entries.values) == 0:
        raise ValueError(
            f"data of shape {entries.shape} has no observed entry. Give at least one "
            "value that is not NaN or masked (in a sparse matrix, a stored one)."
        )
    if len(infinite := np.flatnonzero(np.isinf(entries.values))):
        raise ValueError(
            f"data is infinite at row {entries.rows[infinite[0]]}, column "
            f"{entries.cols[infinite[0]]} ({len(infinite)} such in all). Replace "
            "infinity by a finite value, or by NaN to treat it as missing."
        )
    return entries


def read_dense(data: Any) -> Array:
    """Return a float matrix with NaN at the gaps; it may share the input's memory."""
    if is_a(data, "pandas", "DataFrame"):
        return _stacked([(name, _from_pandas(x)) for name, x in data.items()], data)
    if (table := as_table(data)) is not None:
        return _stacked([(x, _from_narwhals(table[x])) for x in table.columns], table)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(
            "data must be a matrix, but its rows differ in length. Pad them with NaN."
        ) from error
    _check_matrix(array)
    if isinstance(data, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(data), np.nan, _as_float(data.filled(0)))
    return _as_float(array)


def _check_matrix(array: Any) -> None:
    if array.ndim != 2:
        raise ValueError(
            f"data must be a two-dimensional matrix, but has shape {array.shape}. "
            "Pass an array with NaN at the gaps, a table or a sparse matrix."
        )


def _from_pandas(column: Any) -> Array:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype == "category":  # Its codes may be numbers, but are not amounts.
        column = column.astype("string")
    return np.where(column.isna(), np.nan, column.to_numpy(object))


def _from_narwhals(column: Any) -> Array:
    is_number = column.dtype.is_numeric()
    return column.to_numpy() if is_number else np.fromiter(column.to_list(), object)


def _stacked(columns: list[tuple[Any, Array]], table: Any) -> Array:
    faults = [(name, cell) for name, x in columns if (cell := _first_fault(x))]
    if faults:
        raise TypeError(
            f"data has columns that are not numeric: {[name for name, _ in faults]}; "
            f"{faults[0][0]!r} has {faults[0][1]}. Convert them, with NaN or null at "
            "the gaps, or drop them, or in pandas move them into the index."
        )
    return np.array([x for _, x in columns], float).reshape(table.shape[::-1]).T


def _first_fault(array: Array) -> str:
    """Quote the first cell that is no number, or else the first number as text."""
    quoted = ""
    for place, cell in np.ndenumerate([] if array.dtype.kind in "biuf" else array):
        if isinstance(cell, str | bytes):
            quoted = quoted or f"numbers as text, such as {str(cell)!r}"
        try:  # NumPy would convert its dates and complex numbers.
            is_odd = isinstance(cell, np.generic) and cell.dtype.kind in "Mmc"
            float("" if is_odd else 0 if cell is None else cell)
        except (TypeError, ValueError):
            return f"{str(cell)!r} in row {place[0]}"
    return quoted


def _as_float(array: Array) -> Array:
    if fault := _first_fault(array):
        raise TypeError(
            f"data must hold real numbers, but has {fault}. Convert it to floats, with "
            "NaN at the gaps."
        )
    return array.astype(float, copy=False)


def _triples(data: Any) -> tuple[Any, ...]:
    """Return the shape, rows, columns and values of a Series or a sparse matrix."""
    if is_a(data, "pandas", "Series"):
        if data.index.nlevels != 2 or np.min(data.index.codes, initial=0) < 0:
            raise ValueError(
                "data is a Series, so it needs a two-dimensional index with no missing "
                "label, as from table.set_index([row, column])[value]."
            )
        index = data.index.remove_unused_levels()
        return index.levshape, *index.codes, _from_pandas(data)
    _check_matrix(data)
    if data.format != "dia":
        return data.shape, (coo := data.tocoo()).row, coo.col, coo.data
    # SciPy's own conversion from diagonals drops stored zeros.
    diagonal, cols = np.indices(data.data.shape)
    rows = cols - data.offsets[diagonal]
    inside = (rows >= 0) & (rows < data.shape[0]) & (cols < data.shape[1])
    return data.shape, rows[inside], cols[inside], data.data[inside]


def _read_triples(data: Any) -> Entries:
    shape, rows, cols, values = _triples(data)
    if not (known := ~np.isnan(values := _as_float(values))).all():
        rows, cols, values = rows[known], cols[known], values[known]
    summed = scipy.sparse.coo_array((values, (rows, cols)), shape).tocsr()
    if summed.nnz == len(values):
        return Entries.of_csr(summed)
    order = np.lexsort((cols, rows))
    rows, cols = rows[order].astype(np.int32), cols[order].astype(np.int32)
    entries = Entries(shape, rows, cols, values := values[order])
    repeated = (rows[1:] == rows[:-1]) & (cols[1:] == cols[:-1])
    for k in np.flatnonzero(repeated & (values[1:] != values[:-1])):
        place = _place(rows[k], cols[k], read_labels(data))
        raise ValueError(
            f"data has conflicting duplicate entries: {place} is both {values[k]} and "
            f"{values[k + 1]}. Keep one or average them; if a sparse matrix's are "
            "meant to add up, call data.sum_duplicates() first."
        )
    return entries.select(np.append(True, ~repeated))


def named(positions: Array, labels: Any) -> str:
    """List the first few labels at some positions, or the positions themselves."""
    shown = positions[:_SHOWN] if labels is None else labels[positions[:_SHOWN]]
    more = len(positions) - _SHOWN
    return f"{shown.tolist()}" + f" and {more} more" * (more > 0)


def _place(row: int, col: int, labels: Any) -> str:
    i, j = map(named, np.array([[row], [col]]), labels)
    return f"row {i[1:-1]}, column {j[1:-1]}"


def cells(entries: Entries, labels: Any) -> str:
    """List the first few entries, with their rows and columns."""
    shown = zip(*(x[:_SHOWN] for x in entries[1:]), strict=True)
    text = "; ".join(f"{x:g} at {_place(i, j, labels)}" for i, j, x in shown)
    return text + f" ({len(entries.rows)} in all)"


class SparseSource(NamedTuple):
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
    """Keep what it takes to fill the data, safe from later changes to it."""
    if scipy.sparse.issparse(data):
        return SparseSource(type(data), data.dtype, entries)
    if (table := as_table(data)) is not None:
        return table.clone().to_native()
    labelled = is_a(data, "xarray", "DataArray") or read_labels(data)[0] is not None
    return data.copy() if labelled else np.array(data, subok=True)


def filled_series(series: Any, predict: Any) -> Any:
    """Fill the NaNs of a Series of triples, from a function of their labels."""
    gaps = np.isnan(values := _as_float(_from_pandas(series)).copy())
    values[gaps] = predict(*(series.index.get_level_values(k)[gaps] for k in (0, 1)))
    return _like_pandas(series, values) if gaps.any() else series.copy()


def filled_dense(source: Any, model: Array) -> Any:
    """Return a copy of an array or a table, with the model's values in its gaps."""
    gaps = np.isnan(matrix := read_dense(source))
    places = np.flatnonzero(gaps.any(axis=0))
    np.copyto(model, matrix, where=~gaps)
    if is_a(source, "pandas", "DataFrame"):
        frame = source.copy()
        for j in places:
            frame.isetitem(j, _like_pandas(source.iloc[:, j], model[:, j]).array)
        return frame
    if (table := as_table(source)) is not None:
        import narwhals.stable.v2 as nw

        for j, old in ((j, table[:, int(j)]) for j in places):
            new = nw.new_series(old.name, model[:, j], backend=table.implementation)
            new = new.cast(old.dtype) if old.dtype.is_float() else new
            table = table.with_columns(new)
        return table.clone().to_native()
    filled = source.astype(_holding(source.dtype, bool(len(places))))
    np.copyto(np.asarray(filled), model, where=gaps, casting="unsafe")
    return np.ma.array(filled.data, mask=False) if np.ma.isMA(filled) else filled


def _holding(dtype: Any, has_gaps: bool) -> Any:
    """Return the type that holds both the observed and the filled values."""
    return dtype if dtype.kind == "f" or not has_gaps else np.dtype(float)


def _like_pandas(column: Any, values: Array) -> Any:
    dtype = "Float64" if column.dtype.kind in "biu" else _holding(column.dtype, True)
    return type(column)(values, column.index, name=column.name).astype(dtype)
