"""Warn where the observed entries cannot determine the gaps."""

import numpy as np

from ..._errors import warn
from .entries import Array, Entries
from .labels import Labels, named
from .model import Settings


def warn_if_undetermined(entries: Entries, settings: Settings, labels: Labels) -> None:
    """Warn of empty lines, of too high a rank, and of blocks that nothing links."""
    seen_rows, seen_cols = entries.row_counts() > 0, entries.column_counts() > 0
    _warn_of_empty_lines(seen_rows, seen_cols, labels)
    # A penalty determines the fit at any rank, so only least squares needs the count.
    if settings.rank is not None and settings.shrinkage == 0:
        shape = int(seen_rows.sum()), int(seen_cols.sum())
        _warn_of_high_rank(settings.rank, shape, len(entries.values))
    _warn_of_blocks(entries, seen_cols, labels)


def _warn_of_empty_lines(seen_rows: Array, seen_cols: Array, labels: Labels) -> None:
    parts = []
    if not seen_rows.all():
        parts.append(f"empty rows {named(np.flatnonzero(~seen_rows), labels.rows)}")
    if not seen_cols.all():
        empty = np.flatnonzero(~seen_cols)
        parts.append(f"empty columns {named(empty, labels.columns)}")
    if parts:
        warn(
            f"data has {' and '.join(parts)}. They get the offset-only value, an "
            "average over the others. Drop them to avoid this."
        )


def _warn_of_high_rank(rank: int, shape: tuple[int, int], count: int) -> None:
    k = min(rank, *shape)
    freedom = k * (sum(shape) - k)
    if count < freedom:
        warn(
            f"rank={rank} has {freedom} degrees of freedom, but data has only {count} "
            "observed entries, so they do not determine the gaps. Lower the rank, or "
            "leave it out to have it chosen."
        )


def _warn_of_blocks(entries: Entries, seen_cols: Array, labels: Labels) -> None:
    _, blocks = entries.blocks()
    columns = np.flatnonzero(seen_cols)
    _, firsts = np.unique(blocks[columns], return_index=True)
    if len(firsts) > 1:
        warn(
            f"data falls into {len(firsts)} blocks that share no row or column, with "
            f"the first columns {named(columns[firsts], labels.columns)}. Values "
            "between blocks are guesses. Complete each block alone, or add entries "
            "that link them."
        )
