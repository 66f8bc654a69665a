"""Hold out entries in the shape of the real gaps.

An entry inside a hole is harder to predict than one whose neighbours are known, so
scattered entries would choose too little shrinkage for it. Here rectangles of gaps are
copied to other places, and the entries that they cover are held out. Scattered gaps
give tiny rectangles, and so a scattered sample.

A *box* is a column of four indices: top, left, bottom and right. The last two are
exclusive.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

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
# The boxes around this many gaps give each shape's share to a percent.
_MOST_SHAPES = 10_000
# Gaps of one kind rarely give a box of over this many times their median area.
_OUTSIZED = 4
# Boxes vary in size, so this many times the expected number are drawn, and then cut.
_SURPLUS = 2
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
    total = 0
    for _ in range(_MOST_SPLITS):
        weights, boxes = _draw(entries, rng)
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


def _draw(entries: Entries, rng: np.random.Generator) -> tuple[Array, int]:
    """Weigh the entries to hold out, with zero for the rest, and count their boxes."""
    count = len(entries.values)
    wanted = int(np.clip(_HELD_SHARE * count, 1, _MOST_HELD))
    if _SPARSE <= entries.density < 1:
        boxes, box_weights = _copies_of_gaps(entries, wanted, rng)
        places = entries.rows, entries.cols
        held = _spared(entries, _sum_over(boxes, 1, entries.shape)[places] > 0, rng)
        # Nothing could predict an entry that alone links its row to its column.
        row_blocks, column_blocks = entries.select(~held).blocks()
        held &= row_blocks[entries.rows] == column_blocks[entries.cols]
        if held.any():
            weights = _sum_over(boxes, box_weights, entries.shape)[places]
            return held * weights, boxes.shape[1]
    weights = np.zeros(count)
    weights[rng.choice(count, wanted, replace=False)] = 1
    return weights, wanted


class _Counter:
    """Counts the observed entries in boxes, from a summed-area table."""

    def __init__(self, observed: Array) -> None:
        self.shape = observed.shape
        self._sums = np.pad(observed, ((1, 0), (1, 0))).cumsum(axis=0).cumsum(axis=1)

    def __call__(self, boxes: Array) -> Array:
        top, left, bottom, right = boxes
        to_bottom = self._sums[bottom, right] - self._sums[bottom, left]
        to_top = self._sums[top, right] - self._sums[top, left]
        return to_bottom - to_top


def _copies_of_gaps(
    entries: Entries, wanted: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return boxes of gaps, moved to cover about `wanted` entries, and their weights."""
    observed = np.zeros(entries.shape, bool)
    observed[entries.rows, entries.cols] = True
    count_in, gaps = _Counter(observed), np.flatnonzero(~observed)
    cells = rng.choice(gaps, min(len(gaps), _MOST_SHAPES), replace=False)
    shapes = _grown(np.array(np.unravel_index(cells, entries.shape)), count_in, wanted)
    areas = _areas(shapes)

    # A few holes among scattered gaps may hold most of the error, and a fair draw could
    # miss them all. So they are drawn too often, by the factor by which their sides,
    # and so their errors, are larger. Their weights undo that.
    emphasis = np.sqrt(np.maximum(areas / (_OUTSIZED * np.median(areas)), 1))
    # A box is found in proportion to its area, and covers in proportion to it too.
    # Dividing by the area undoes the first.
    odds = emphasis / areas
    mean_area = np.average(areas, weights=odds)
    ample = _SURPLUS * math.ceil(wanted / (entries.density * mean_area))
    chosen = rng.choice(len(areas), ample, p=odds / odds.sum())
    boxes, areas = shapes[:, chosen], areas[chosen]

    # A copy keeps its rows or its columns, so that the end of one series can become the
    # end of another. Too many such copies would empty those lines. So when they cover
    # as much as the real gaps do, the rest go anywhere.
    kept_axis = rng.integers(2, size=len(areas))
    is_free = areas.cumsum() - areas >= len(gaps)
    for axis, length in enumerate(entries.shape):
        start, end = boxes[axis], boxes[axis + 2]
        shift = rng.integers(length - (end - start) + 1) - start
        boxes[[axis, axis + 2]] += np.where(is_free | (kept_axis != axis), shift, 0)

    counts = count_in(boxes)
    is_used = (counts > 0) & (counts.cumsum() - counts < wanted)
    return boxes[:, is_used], 1 / emphasis[chosen[is_used]]


def _areas(boxes: Array) -> Array:
    top, left, bottom, right = boxes
    return (bottom - top) * (right - left)


def _grown(cells: Array, count_in: _Counter, largest: int) -> Array:
    """Grow a box of gaps from each cell, side by side, up to a `largest` area."""
    boxes = np.vstack([cells, cells + 1])
    powers = 2 ** np.arange(max(count_in.shape).bit_length())
    for step in [*powers, *powers[::-1]]:
        for side, outwards in enumerate([-step, -step, step, step]):
            wider = boxes.copy()
            wider[side] = np.clip(boxes[side] + outwards, 0, count_in.shape[side % 2])
            fits = (count_in(wider) == 0) & (_areas(wider) <= largest)
            boxes = np.where(fits, wider, boxes)
    return boxes


def _sum_over(boxes: Array, values: Array | int, shape: tuple[int, int]) -> Array:
    """Give each cell the sum of the values of the boxes that it lies in."""
    top, left, bottom, right = boxes
    corners = np.zeros((shape[0] + 1, shape[1] + 1))
    np.add.at(corners, (top, left), values)
    np.subtract.at(corners, (top, right), values)
    np.subtract.at(corners, (bottom, left), values)
    np.add.at(corners, (bottom, right), values)
    return corners.cumsum(axis=0).cumsum(axis=1)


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
