"""Find the rectangles that gaps form, and copy them to other places.

A *box* is a column of four indices: top, left, bottom and right. The last two are
exclusive.
"""

import math

import numpy as np

from .entries import Array, Entries

# The boxes around this many gaps give each shape's share to a percent.
_MOST_SHAPES = 10_000
# Gaps of one kind rarely give a box of over this many times their median area.
_OUTSIZED = 4
# Boxes vary in size, so this many times the expected number are drawn, and then cut.
_SURPLUS = 2


class GapShapes:
    """The boxes around a sample of the gaps, for copies that cover `wanted` entries."""

    def __init__(self, entries: Entries, wanted: int) -> None:
        self._shape, self._density = entries.shape, entries.density
        self._wanted = wanted
        observed = np.zeros(entries.shape, bool)
        observed[entries.rows, entries.cols] = True
        # The summed-area table: the number of entries above and left of each corner.
        self._sums = np.pad(observed, ((1, 0), (1, 0))).cumsum(axis=0).cumsum(axis=1)
        gaps = np.flatnonzero(~observed)
        self._gap_count = len(gaps)
        cells = gaps[:: math.ceil(len(gaps) / _MOST_SHAPES)]
        self._boxes = self._grown(np.array(np.unravel_index(cells, entries.shape)))

    def are_beyond_chance(self) -> bool:
        """Tell whether some box is larger than scattered gaps would make it.

        A matrix of N cells has under N² boxes, and each is all gaps with the
        probability (share of gaps)^area.
        """
        surprise = -math.log1p(-self._density) * _areas(self._boxes).max()
        return bool(surprise > 2 * math.log(math.prod(self._shape)))

    def copies(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return moved boxes, and weights that give each shape its share."""
        areas = _areas(self._boxes)
        # A few holes among scattered gaps may hold most of the error, and a fair draw
        # could miss them all. So they are drawn too often, by the factor by which their
        # sides, and so their errors, are larger. Their weights undo that.
        emphasis = np.sqrt(np.maximum(areas / (_OUTSIZED * np.median(areas)), 1))
        # A box is found in proportion to its area, and covers in proportion to it too.
        # Dividing by the area undoes the first.
        odds = emphasis / areas
        mean_area = np.average(areas, weights=odds)
        ample = _SURPLUS * math.ceil(self._wanted / (self._density * mean_area))
        chosen = rng.choice(len(areas), ample, p=odds / odds.sum())

        boxes = self._moved(self._boxes[:, chosen], rng)
        counts = self._entries_in(boxes)
        is_used = (counts > 0) & (counts.cumsum() - counts < self._wanted)
        return boxes[:, is_used], 1 / emphasis[chosen[is_used]]

    def _entries_in(self, boxes: Array) -> Array:
        top, left, bottom, right = boxes
        to_bottom = self._sums[bottom, right] - self._sums[bottom, left]
        to_top = self._sums[top, right] - self._sums[top, left]
        return to_bottom - to_top

    def _grown(self, cells: Array) -> Array:
        """Grow a box of gaps from each cell, side by side, but not beyond the need."""
        boxes = np.vstack([cells, cells + 1])
        powers = 2 ** np.arange(max(self._shape).bit_length())
        for step in [*powers, *powers[::-1]]:
            for side, outwards in enumerate([-step, -step, step, step]):
                wider = boxes.copy()
                wider[side] = np.clip(boxes[side] + outwards, 0, self._shape[side % 2])
                fits = (self._entries_in(wider) == 0) & (_areas(wider) <= self._wanted)
                boxes = np.where(fits, wider, boxes)
        return boxes

    def _moved(self, boxes: Array, rng: np.random.Generator) -> Array:
        """Move each box along its rows or along its columns.

        So the end of one series can become the end of another. Too many such copies
        would empty those lines. Once they cover as much as the real gaps do, the rest
        go anywhere.
        """
        boxes, areas = boxes.copy(), _areas(boxes)
        kept_axis = rng.integers(2, size=len(areas))
        is_free = areas.cumsum() - areas >= self._gap_count
        for axis, length in enumerate(self._shape):
            start, end = boxes[axis], boxes[axis + 2]
            shift = rng.integers(length - (end - start) + 1) - start
            boxes[[axis, axis + 2]] += np.where(is_free | (kept_axis != axis), shift, 0)
        return boxes


def sum_over(boxes: Array, values: Array | int, shape: tuple[int, int]) -> Array:
    """Give each cell the sum of the values of the boxes that it lies in."""
    top, left, bottom, right = boxes
    corners = np.zeros((shape[0] + 1, shape[1] + 1))
    np.add.at(corners, (top, left), values)
    np.subtract.at(corners, (top, right), values)
    np.subtract.at(corners, (bottom, left), values)
    np.add.at(corners, (bottom, right), values)
    return corners.cumsum(axis=0).cumsum(axis=1)


def _areas(boxes: Array) -> Array:
    top, left, bottom, right = boxes
    return (bottom - top) * (right - left)
