"""Hold out entries in the shape of the real gaps.

An entry inside a hole is harder to predict than one whose neighbours are known, so
scattered entries would choose too little shrinkage for it. Here rectangles of gaps are
copied to other places, and the entries that they cover are held out. Scattered gaps
give tiny rectangles, and so a scattered sample.

A *box* is a column of four indices: top, left, bottom and right, the last two exclusive.
"""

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
# Each split costs a fit, and with more than this they mostly repeat one another.
_MOST_SPLITS = 5
# Neighbouring cells correlate by about 1 − 1/k if gaps come in runs of k, and by 0.1 in
# ratings, where some users are merely busier than others.
_CLUSTERED = 0.2


class Split(NamedTuple):
    """Entries to fit and entries to predict, which lie in so many separate boxes."""

    training: Entries
    held: Entries
    boxes: int


def splits(entries: Entries, rng: np.random.Generator) -> Iterator[Split]:
    """Yield splits of two or more entries, until they can tell models apart."""
    boxes = 0
    for _ in range(_MOST_SPLITS):
        split = _split(entries, rng)
        yield split
        boxes += split.boxes
        if boxes >= _ENOUGH_BOXES:
            return


def _split(entries: Entries, rng: np.random.Generator) -> Split:
    count = len(entries.values)
    wanted = int(np.clip(_HELD_SHARE * count, 1, _MOST_HELD))
    held, boxes = np.zeros(count, bool), 0
    if _SPARSE <= entries.density < 1:
        held, boxes = _under_moved_gaps(entries, wanted, rng)
        held &= ~_in_starved_lines(entries, held)
    if not held.any():
        held[rng.choice(count, wanted, replace=False)] = True
        boxes = wanted
    return Split(entries.select(~held), entries.select(held), boxes)


class _Counter:
    """Counts the observed entries in boxes, from a summed-area table."""

    def __init__(self, observed: Array) -> None:
        self.shape = observed.shape
        self._sums = np.pad(observed, ((1, 0), (1, 0))).cumsum(axis=0).cumsum(axis=1)

    def __call__(self, boxes: Array) -> Array:
        top, left, bottom, right = boxes
        sums = self._sums
        return sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left]


def _under_moved_gaps(entries: Entries, wanted: int, rng: np.random.Generator) -> tuple[Array, int]:
    """Mark about `wanted` entries under copies of boxes of gaps; count the boxes."""
    observed = np.zeros(entries.shape, bool)
    observed[entries.rows, entries.cols] = True
    count_in, gaps = _Counter(observed), np.flatnonzero(~observed)
    seeds = rng.choice(gaps, int(2 * wanted / entries.density))
    boxes = _grown(np.array(np.unravel_index(seeds, entries.shape)), count_in)

    # A box is drawn in proportion to its area, and covers in proportion to it too. This
    # order undoes the first, so that each shape has the share that it has in the gaps.
    areas = np.prod(boxes[2:] - boxes[:2], axis=0)
    order = np.argsort(areas * rng.exponential(size=len(areas)))
    boxes, areas = boxes[:, order], areas[order]

    # A copy keeps its rows or its columns, so that the end of one series becomes the end
    # of another. Once the gaps have been doubled, further copies go anywhere.
    kept_axis = rng.integers(2, size=len(areas))
    kept_axis[areas.cumsum() - areas >= len(gaps)] = -1
    for axis, length in enumerate(entries.shape):
        start, extent = boxes[axis], boxes[axis + 2] - boxes[axis]
        shift = rng.integers(length - extent + 1) - start
        boxes[[axis, axis + 2]] += np.where(kept_axis == axis, 0, shift)

    counts = count_in(boxes)
    boxes = boxes[:, (counts > 0) & (counts.cumsum() - counts < wanted)]
    return _covered(boxes, entries.shape)[entries.rows, entries.cols], boxes.shape[1]


def _grown(cells: Array, count_in: _Counter) -> Array:
    """Grow a box of gaps from each cell, on all sides in turn, as far as it goes."""
    boxes = np.vstack([cells, cells + 1])
    rising = 2 ** np.arange(max(count_in.shape).bit_length())
    for step in [*rising, *rising[::-1]]:
        for side, direction in enumerate([-1, -1, 1, 1]):
            wider = boxes.copy()
            wider[side] = np.clip(boxes[side] + direction * step, 0, count_in.shape[side % 2])
            boxes = np.where(count_in(wider) == 0, wider, boxes)
    return boxes


def _covered(boxes: Array, shape: tuple[int, int]) -> Array:
    """Mark the cells that lie in any box."""
    top, left, bottom, right = boxes
    corners = np.zeros((shape[0] + 1, shape[1] + 1), np.int32)
    for rows, cols, sign in [(top, left, 1), (top, right, -1), (bottom, left, -1), (bottom, right, 1)]:
        np.add.at(corners, (rows, cols), sign)
    return corners.cumsum(axis=0).cumsum(axis=1) > 0


def _in_starved_lines(entries: Entries, held: Array) -> Array:
    """Mark the entries of lines that lose most, and end up poorer than any real one."""
    starved = np.zeros(len(held), bool)
    for lines in (entries.rows, entries.cols):
        counts = np.bincount(lines)
        left = counts - np.bincount(lines[held], minlength=len(counts))
        starved |= (left < np.minimum(counts / 2, counts[counts > 0].min()))[lines]
    return starved


def has_holes(entries: Entries) -> bool:
    """Tell whether gaps come in runs, along the rows or along the columns."""
    if entries.density == 1:
        return False
    return any(_neighbour_correlation(x) > _CLUSTERED for x in (entries, entries.transposed()))


def _neighbour_correlation(entries: Entries) -> float:
    """Return the correlation between observing a cell and observing the next in its row."""
    (m, n), density = entries.shape, entries.density
    if n == 1:
        return 0.0
    pairs = m * (n - 1)
    both = np.sum((np.diff(entries.cols) == 1) & (np.diff(entries.rows) == 0)) / pairs
    first = np.sum(entries.cols < n - 1) / pairs
    second = np.sum(entries.cols > 0) / pairs
    return float((both - first * second) / (density * (1 - density)))
