"""Find gross errors: entries far beyond their column, in a row that is ordinary."""

from typing import Any

import numpy as np
from scipy.special import pdtrc

from ..._errors import warn
from .containers import cells
from .entries import Array, Entries

# The share at each end of a column that may be wrong, and the fewest entries to judge.
_TAIL, _FEWEST = 0.1, 10
# A fence stands so many ranges beyond the other values, and farther where they have a
# long tail on that side, or few distinct values. For a normal column that is about
# ten standard deviations from the mean.
_RANGES = 1.25
# Several far entries in one row are real if chance would rarely put them there.
_CHANCE = 0.001
_OPEN = -np.inf, np.inf, 0.0, np.inf


def column_fences(entries: Entries) -> Array:
    """Return four rows: each column's fences, its median and its half width."""
    (m, n), values = entries.shape, entries.transposed().values
    counts, table = entries.counts()[m:], np.tile(_OPEN, (n, 1))
    if counts.min() < _FEWEST <= len(values):  # Judge short columns by all entries.
        low, high, *_ = pooled = _fences(values)
        beyond = entries.cols[(entries.values < low) | (entries.values > high)]
        table[np.bincount(beyond, minlength=n) <= 1] = pooled
    ends = counts.cumsum()
    for j in np.flatnonzero(counts >= _FEWEST):
        table[j] = _fences(values[ends[j] - counts[j] : ends[j]])
    return table.T


def find_outliers(entries: Entries, fences: Array | None, labels: Any) -> Array:
    """Mark the entries beyond the fences that their rows do not bear out, and warn."""
    (m, _), rows, cols, values = entries
    if fences is None:
        return np.zeros(len(values), bool)
    low, high, centre, width = fences
    suspects = np.flatnonzero(gross := (values < low[cols]) | (values > high[cols]))
    witnesses = np.zeros(len(suspects), int)
    for k, place in enumerate(suspects):
        row = slice(*rows.searchsorted(rows[place] + np.arange(2, dtype=rows.dtype)))
        sizes = np.abs(values[row] - centre[cols[row]]) / width[cols[row]]
        # A city is large in other columns too, if not in proportion. But the same
        # value twice is a code, such as -999.
        far = sizes > np.sqrt(sizes[place - row.start])
        witnesses[k] = np.sum(far & (values[row] != values[place]))
    lone = witnesses == 0
    gross[suspects] = lone | (m * pdtrc(witnesses, lone.sum() / m) >= _CHANCE)
    if gross.any():
        warn(
            "data has values far beyond the rest of their column, which their rows do "
            f"not explain: {cells(entries.select(gross), labels)}. They are kept, but "
            "not used to fill the gaps. If they are errors, correct them."
        )
    return gross


def _fences(values: Array) -> tuple[float, ...]:
    """Widen from the middle of some values until the next lie beyond the fences."""
    values, skip = np.sort(values), max(int(_TAIL * len(values)), 2)
    distinct = values[np.append(True, values[1:] > values[:-1])]
    first, last = distinct.searchsorted(values[[skip, -1 - skip]]).tolist()
    if first == last:  # Mostly one value: take in the nearest other.
        down, up = np.diff(distinct, prepend=-np.inf, append=np.inf)[first : first + 2]
        first, last = first - int(down < up), last + int(up <= down and up < np.inf)
    width = float(distinct[last] - distinct[first]) / 2
    while width:
        bottom, top, count = distinct[first], distinct[last], last - first + 1
        middle = distinct[first + (count - 1) // 2 : last - (count - 3) // 2].mean()
        skew = (top - middle) / (middle - bottom) if bottom < middle < top else 1.0
        reach = _RANGES * (top - bottom) * (1 + _FEWEST / count)
        low, high = bottom - reach / min(skew, 1), top + reach * max(skew, 1)
        inside = distinct.searchsorted(low), distinct.searchsorted(high, "right") - 1
        if inside[0] >= first and inside[1] <= last:
            return low, high, values[len(values) // 2], width
        first, last = min(inside[0], first), max(inside[1], last)
    return _OPEN
