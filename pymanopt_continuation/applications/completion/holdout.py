"""Hold out entries in the shape of the real gaps.

An entry inside a hole is harder to predict than one whose neighbours are known, so
scattered entries would choose too little shrinkage for it. So boxes of gaps are
copied to other places, and the entries that they cover are held out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .boxes import GapShapes, sum_over
from .entries import Array, Entries

# Holding out a tenth of the entries costs the fit little.
_HELD_SHARE = 0.1
# This many entries give a root mean squared error to 0.3%.
_MOST_HELD = 50_000
# Below this share of observed entries, a table of the gaps would dwarf the data. A box
# of gaps then covers only a few entries, in different lines, so little is lost.
_SPARSE = 0.06
# Errors within a box move together, so each box is one sample. This many give a root
# mean squared error to 4%.
_ENOUGH_BOXES = 300
# Each split costs a fit, and more than this mostly repeat one another.
_MOST_SPLITS = 5
# Gaps in pairs make half as many runs as chance would. In ratings, where like items
# stand side by side, they make about nine tenths as many.
_FEW_RUNS = 0.8


class Split(NamedTuple):
    """Entries to fit, and entries to predict.

    The `weights` of the latter have mean one. With them, each shape has the share that
    it has in the real gaps.
    """

    training: Entries
    held: Entries
    weights: Array


def splits(entries: Entries, rng: np.random.Generator) -> Iterator[Split]:
    """Yield splits of two or more entries, until they can tell models apart."""
    wanted = int(np.clip(_HELD_SHARE * len(entries.values), 1, _MOST_HELD))
    shapes, total = _shapes_of_gaps(entries, wanted), 0
    for _ in range(_MOST_SPLITS):
        weights, boxes = _draw(entries, shapes, wanted, rng)
        held = weights > 0
        weights = weights[held] / weights[held].mean()
        yield Split(entries.select(~held), entries.select(held), weights)
        total += boxes
        if total >= _ENOUGH_BOXES:
            return


def has_holes(entries: Entries) -> bool:
    """Tell whether gaps come in runs, along the rows or along the columns."""
    return _has_runs_in_rows(entries) or _has_runs_in_rows(entries.transposed())


def _has_runs_in_rows(entries: Entries) -> bool:
    """Compare the runs of gaps with those of shuffled rows, after Wald and Wolfowitz.

    Each row is closed to a ring, so that its first and last columns are like any other.
    """
    n = entries.shape[1]
    starts = entries.csr(entries.values).indptr
    counts = np.diff(starts).astype(float)
    # After a row's last entry comes its first, one turn of the ring later.
    firsts, lasts = starts[:-1][counts > 0], starts[1:][counts > 0] - 1
    following = np.roll(entries.cols, -1)
    following[lasts] = entries.cols[firsts] + n
    runs = np.count_nonzero(following - entries.cols > 1)
    expected = counts @ (n - counts) / max(n - 1, 1)
    return bool(runs < _FEW_RUNS * expected)


def _shapes_of_gaps(entries: Entries, wanted: int) -> GapShapes | None:
    """Return the shapes of the gaps, or None if they might as well be scattered."""
    if not _SPARSE <= entries.density < 1:
        return None
    shapes = GapShapes(entries, wanted)
    return shapes if shapes.are_beyond_chance() or has_holes(entries) else None


def _draw(
    entries: Entries, shapes: GapShapes | None, wanted: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """Weigh the entries to hold out, with zero for the rest, and count their boxes."""
    if shapes is not None:
        boxes, box_weights = shapes.copies(rng)
        places = entries.rows, entries.cols
        held = _spared(entries, sum_over(boxes, 1, entries.shape)[places] > 0, rng)
        # Nothing could predict an entry that alone links its row to its column.
        row_blocks, column_blocks = entries.select(~held).blocks()
        held &= row_blocks[entries.rows] == column_blocks[entries.cols]
        if held.any():
            weights = sum_over(boxes, box_weights, entries.shape)[places]
            return held * weights, boxes.shape[1]
    weights = np.zeros(len(entries.values))
    weights[rng.choice(len(weights), wanted, replace=False)] = 1
    return weights, wanted


def _spared(entries: Entries, held: Array, rng: np.random.Generator) -> Array:
    """Give entries back to lines that would lose over half and be the poorest of all.

    No real gap is that hard to fill. But most real gaps lie in poor lines, so those
    get back no more than they need.
    """
    held = held.copy()
    for lines in (entries.rows, entries.cols):
        counts = np.bincount(lines)
        needed = np.ceil(np.minimum(counts / 2, counts[counts > 0].min()))
        left = counts - np.bincount(lines[held], minlength=len(counts))
        # Number each line's held entries from 0, in a random order.
        places = rng.permutation(np.flatnonzero(held))
        places = places[np.argsort(lines[places], kind="stable")]
        own = lines[places]
        number = np.arange(len(places)) - own.searchsorted(own)
        held[places[number < (needed - left)[own]]] = False
    return held
