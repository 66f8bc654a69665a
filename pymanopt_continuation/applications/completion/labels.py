"""Name rows, columns and cells in messages, by their labels if they have any."""

from typing import Any, NamedTuple

from .entries import Array, Entries

# A message names at most this many rows, columns or cells, so that it stays readable.
_SHOWN = 10


class Labels(NamedTuple):
    """The labels of the rows and of the columns, or None for either."""

    rows: Any = None
    columns: Any = None


def named(positions: Array, labels: Any) -> str:
    """List the first few labels at some positions, or the positions themselves."""
    shown = positions[:_SHOWN]
    if labels is not None:
        shown = labels[shown]
    if len(positions) > _SHOWN:
        return f"{shown.tolist()} and {len(positions) - _SHOWN} more"
    return str(shown.tolist())


def name_of(position: int, labels: Any) -> str:
    """Quote the label at a position, or the position itself."""
    if labels is None:
        return str(position)
    return repr(labels[position : position + 1].tolist()[0])


def place(row: int, col: int, labels: Labels) -> str:
    """Say where a cell is."""
    return f"row {name_of(row, labels.rows)}, column {name_of(col, labels.columns)}"


def listed(entries: Entries, labels: Labels) -> str:
    """List the first few entries, with their rows and columns."""
    count = len(entries.values)
    parts = [
        f"{entries.values[k]:g} at {place(entries.rows[k], entries.cols[k], labels)}"
        for k in range(min(count, _SHOWN))
    ]
    return f"{'; '.join(parts)} ({count} in all)"
