"""Turn cells of any type into floats with NaN at the gaps, or say why they are none."""

import datetime
import numbers
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from .entries import Array

# NumPy's kinds of real number: Boolean, signed, unsigned and floating.
REAL_KINDS = "biuf"
_TEXT = (str, bytes)
# `float` takes NumPy's dates and durations for numbers, so they are told by type.
_TIMES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
)
_COMPLEX = (complex, np.complexfloating)
# NumPy converts objects of these types rightly, and many times faster than a loop.
_PLAIN = {float, int, bool, np.float64, type(None)}


class NotNumericError(TypeError, ValueError):
    """Data holds something other than real numbers.

    It is a `ValueError` too, since that is what scikit-learn's estimators raise.
    """


def is_null(cell: Any) -> bool:
    """Tell whether a value is None, NaN, or a missing value of NumPy's or pandas's."""
    if cell is None or cell is np.ma.masked:
        return True
    pandas = sys.modules.get("pandas")
    if pandas is not None and (cell is pandas.NA or cell is pandas.NaT):
        return True
    return isinstance(cell, float | np.floating) and bool(np.isnan(cell))


def as_floats(cells: Array, marker: Any = None) -> Array:
    """Return cells as floats, with NaN at the gaps; it may share their memory.

    A `marker` is the number or text that stands for a gap, in place of NaN and null.
    The message of a `NotNumericError` quotes the cell at fault, for the caller to
    put in a sentence.
    """
    if marker is None:
        return _converted(cells)
    is_marked = _equal(cells, marker)
    unmarked = np.where(is_marked, np.zeros((), cells.dtype), cells)
    # A marker such as "?" makes a file's reader leave the rest of its column as text.
    values = _converted(unmarked, reads_text=isinstance(marker, str))
    if np.isnan(values[~is_marked]).any():
        raise ValueError(
            f"data has NaN, null or masked entries, but missing_values is {marker!r}. "
            f"Replace them by {marker!r}, or mark every gap with NaN and leave "
            "missing_values out."
        )
    return np.where(is_marked, np.nan, values)


def _equal(cells: Array, marker: Any) -> Array:
    """Compare in the cells' own type, in which the marker was rounded as they were."""
    if cells.dtype.kind in REAL_KINDS:
        if isinstance(marker, str):
            return np.zeros(cells.shape, bool)
        if cells.dtype.kind == "f" and abs(marker) <= float(np.finfo(cells.dtype).max):
            return cells == cells.dtype.type(marker)
        return cells == np.asarray(marker)
    flags = [
        isinstance(cell, str | numbers.Number) and cell == marker for cell in cells.flat
    ]
    return np.array(flags, bool).reshape(cells.shape)


def _converted(cells: Array, reads_text: bool = False) -> Array:
    if cells.dtype.kind in REAL_KINDS:
        return cells.astype(float, copy=False)
    if cells.dtype == object and set(map(type, cells.flat)) <= _PLAIN:
        with suppress(OverflowError):  # The loop names the integer that is too large.
            return cells.astype(float)
    values = np.empty(cells.shape)
    first_text = None
    for index, cell in np.ndenumerate(cells):
        values[index] = _number(cell, row=index[0])
        if first_text is None and isinstance(cell, _TEXT):
            first_text = cell
    # This comes last, since a cell such as "?" is what turns a whole column into text.
    if first_text is not None and not reads_text:
        raise NotNumericError(f"numbers as text, such as {str(first_text)!r}")
    return values


def _number(cell: Any, row: int) -> float:
    if is_null(cell):
        return np.nan
    if isinstance(cell, _TIMES):
        reason = "a date, time or duration"
    elif isinstance(cell, _COMPLEX):
        reason = "Complex data not supported"  # scikit-learn requires these words.
    else:
        try:
            return float(cell)
        except (TypeError, ValueError, OverflowError) as error:
            reason = "text" if isinstance(cell, _TEXT) else str(error)
    raise NotNumericError(f"{str(cell)!r} in row {row} ({reason})")
