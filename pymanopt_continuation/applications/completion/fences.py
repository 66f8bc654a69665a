"""Put a fence on either side of each column, beyond which a value is suspect."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .entries import Array, Entries

# This share of a column, at each end, may be wrong without moving its fences.
_TAIL = 0.1
# However short the column, so many values at each end may be wrong.
_LEAST_TAIL = 2
# Fewer values than this do not show how far their kind spreads.
_FEWEST = 10
# A fence stands so many ranges beyond the other values, and farther where they have a
# long tail on that side, or few distinct values. For a normal column that is about
# ten standard deviations from the mean.
_RANGES = 1.25
# The range of this many distinct values understates their kind's, so the reach doubles.
_COARSE = 10
# It takes two values of a short column to outvote a third about the column's unit.
_MAJORITY = 2
# A column may have two codes for a gap, such as 98 for "unknown" and 99 for "refused",
# so it takes this many distinct values to make a group.
_VARIED = 3
# A group's rows stand apart if their mean in another column is off by this many of
# that column's standard deviations. In a long table, slight biases are significant too.
_APART = 1.0
# That mean must also be off by so many standard errors, which chance gives to fewer
# than one column in 10,000.
_SIGNIFICANT = 4.0


class Fence(NamedTuple):
    """The fences of some values, their median, and half the range of the ordinary."""

    low: float = -np.inf
    high: float = np.inf
    centre: float = 0.0
    width: float = np.inf


class Fences(NamedTuple):
    """The fields of `Fence`, for each column."""

    low: Array
    high: Array
    centre: Array
    width: Array

    @classmethod
    def open(cls, n: int) -> "Fences":
        """Return fences that let every value of n columns pass."""
        return cls(*(np.full(n, value) for value in Fence()))

    def put(self, columns: Array | int, fence: Fence) -> None:
        """Give some columns one fence."""
        for array, value in zip(self, fence, strict=True):
            array[columns] = value

    def of_columns(self, chosen: Array) -> "Fences":
        """Return the fences of the columns that a boolean array marks."""
        return Fences(*(array[chosen] for array in self))

    def beyond(self, entries: Entries) -> Array:
        """Mark the entries that lie outside their column's fences."""
        is_below = entries.values < self.low[entries.cols]
        return is_below | (entries.values > self.high[entries.cols])


def column_fences(entries: Entries) -> Fences:
    """Fence each column by its own values, as far as it has enough."""
    counts = entries.column_counts()
    fences = Fences.open(entries.shape[1])
    if counts.min() < _FEWEST <= len(entries.values):
        _fence_short_columns(fences, entries, counts)
    by_column = entries.transposed().values
    ends = counts.cumsum()
    for j in np.flatnonzero(counts >= _FEWEST).tolist():
        fences.put(j, _fence(by_column[ends[j] - counts[j] : ends[j]]))
    _admit_groups(fences, entries)
    return fences


def _reach(extent: Array | float, count: Array | int) -> Array | float:
    """Return how far a fence stands from `count` distinct values of this range."""
    return _RANGES * extent * (1 + _COARSE / count)


def _fence(values: Array) -> Fence:
    """Widen from the middle of some values until the next lie beyond the fences."""
    values = np.sort(values)
    distinct = values[np.append(True, values[1:] > values[:-1])]
    if len(distinct) == 1:
        return Fence()
    tail = max(int(_TAIL * len(values)), _LEAST_TAIL)
    first = int(distinct.searchsorted(values[tail]))
    last = int(distinct.searchsorted(values[-1 - tail]))
    if first == last:  # Mostly one value: take in the nearest other.
        steps = np.diff(distinct, prepend=-np.inf, append=np.inf)
        if steps[first] < steps[first + 1]:
            first -= 1
        else:
            last += 1
    width = float(distinct[last] - distinct[first]) / 2
    while True:
        low, high = _around(distinct[first : last + 1])
        lowest = int(distinct.searchsorted(low))
        highest = int(distinct.searchsorted(high, "right")) - 1
        if lowest >= first and highest <= last:
            return Fence(low, high, centre=values[len(values) // 2], width=width)
        first, last = min(lowest, first), max(highest, last)


def _around(distinct: Array) -> tuple[float, float]:
    """Return the fences of sorted, distinct values that are all ordinary."""
    count = len(distinct)
    bottom, top = distinct[0], distinct[-1]
    middle = distinct[(count - 1) // 2 : count // 2 + 1].mean()
    skew = (top - middle) / (middle - bottom) if bottom < middle < top else 1.0
    reach = _reach(top - bottom, count)
    return bottom - reach / min(skew, 1), top + reach * max(skew, 1)


def _fence_short_columns(fences: Fences, entries: Entries, counts: Array) -> None:
    """Lend the whole matrix's fences to the short columns that share its unit.

    A column shows that it does by having all of its values inside, or all but one.
    That one is suspect only if it is far from the column's other values too.
    """
    n = entries.shape[1]
    pooled = _fence(entries.values)
    is_inside = (pooled.low <= entries.values) & (entries.values <= pooled.high)
    inside = entries.select(is_inside & (counts < _FEWEST)[entries.cols])
    votes = np.bincount(inside.cols, minlength=n)
    columns = np.flatnonzero((votes >= _MAJORITY) & (votes >= counts - 1))
    fences.put(columns, pooled)

    bottom, top = inside.column_ranges()
    bottom, top = bottom[columns], top[columns]
    reach = _reach(top - bottom, votes[columns])
    fences.low[columns] = np.minimum(pooled.low, bottom - reach)
    fences.high[columns] = np.maximum(pooled.high, top + reach)


def _admit_groups(fences: Fences, entries: Entries) -> None:
    """Move a fence past the values beyond it, if those are a population of their own.

    Slips fall on rows at random, and codes for a gap, such as -999, are one or two
    values. Many varied values, in rows that stand apart in another column, are neither.
    """
    n = entries.shape[1]
    is_beyond = fences.beyond(entries)
    far = entries.select(is_beyond)
    crowded = np.flatnonzero(np.bincount(far.cols, minlength=n) >= _FEWEST)
    if len(crowded) == 0:
        return
    scores = _standard_scores(entries.select(~is_beyond))
    for j in crowded:
        column = far.select(far.cols == j)
        is_above = column.values > fences.high[j]
        for group in (column.select(is_above), column.select(~is_above)):
            if len(group.values) < _FEWEST or len(np.unique(group.values)) < _VARIED:
                continue
            if _stand_apart(scores[group.rows]):
                own = _fence(group.values)
                if group.values[0] > fences.high[j]:
                    fences.high[j] = own.high
                else:
                    fences.low[j] = own.low


def _standard_scores(entries: Entries) -> csr_array:
    """Return each entry's distance from its column's mean, in standard deviations."""
    mean, spread = entries.column_moments()
    return entries.csr((entries.values - mean[entries.cols]) / spread[entries.cols])


def _stand_apart(scores: csr_array) -> bool:
    """Tell whether some rows, given by their scores, differ from the rest anywhere."""
    n = scores.shape[1]
    counts = np.bincount(scores.indices, minlength=n)
    shifts = np.abs(np.bincount(scores.indices, scores.data, n)) / np.maximum(counts, 1)
    is_sure = (counts >= _FEWEST) & (shifts * np.sqrt(counts) > _SIGNIFICANT)
    return bool(np.any(is_sure & (shifts > _APART)))
