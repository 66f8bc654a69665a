"""Judge from the data whether its columns share a unit."""

from typing import NamedTuple

import numpy as np

from .entries import Array, Entries

# Columns of one quantity have spreads within about this factor of the median one.
_ALIKE = 3.0
# Random factors give a matrix small columns, but never one this far above the median.
_GIANT = 9.0
# Two entries tell next to nothing of a spread: as much as this many degrees of freedom.
_LEAST_FREEDOM = 0.1


class Comparison(NamedTuple):
    """Whether all columns are of about one size, and whether one dwarfs the others."""

    are_alike: bool
    has_giant: bool


def compare_columns(entries: Entries, with_levels: bool) -> Comparison:
    """Compare each column's size with the median one, as far as luck allows.

    The size is the spread. `with_levels`, a mean far from the others counts too.
    """
    mean, spread = entries.column_moments()
    counts = entries.column_counts()
    typical, size = np.median(spread), spread
    if with_levels:
        size = np.maximum(spread, np.abs(mean - np.median(mean)) / _ALIKE)
    # The logarithm of a spread from k entries is off by 1/√(2k), and by √(2 log n)
    # times that in the worst of n columns.
    freedom = np.maximum(counts - 2, _LEAST_FREEDOM)
    luck = np.exp(np.sqrt(np.log(len(mean)) / freedom))
    largest = np.max((size / typical / luck)[counts > 0])
    smallest = np.min((spread / typical * luck)[counts > 0])
    return Comparison(smallest >= 1 / _ALIKE and largest <= _ALIKE, largest > _GIANT)


def error_units(entries: Entries, is_one_scale: bool) -> Array:
    """Return the unit in which to count each column's errors.

    That is its spread. On one scale it is the median spread, as far as the column is
    like the others: the spread of a few ratings is mostly luck.
    """
    spread = entries.column_moments()[1]
    if is_one_scale:
        return np.clip(np.median(spread), spread / _ALIKE, spread * _ALIKE)
    return spread
