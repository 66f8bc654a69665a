"""Judge from the data whether its columns share a unit."""

import numpy as np

from .entries import Array, Entries

# Columns of one quantity have spreads within about this factor of the median one.
ALIKE = 3.0


def disparity(entries: Entries, with_levels: bool) -> tuple[float, float]:
    """Return the factors by which the columns surely exceed, and miss, the median.

    A column's size is its spread. `with_levels`, a mean far from the others counts too.
    """
    mean, spread = entries.column_moments()
    counts = entries.counts()[entries.shape[0] :]
    typical, size = np.median(spread), spread
    if with_levels:
        size = np.maximum(spread, np.abs(mean - np.median(mean)) / ALIKE)
    # The logarithm of a spread from k entries is off by 1/√(2k), and by √(2 log n)
    # times that in the worst of n columns. Two entries tell next to nothing.
    luck = np.exp(np.sqrt(np.log(len(mean)) / np.maximum(counts - 2, 0.1)))
    seen = counts > 0
    return np.max((size / typical / luck)[seen]), np.max(
        (typical / spread / luck)[seen]
    )


def error_units(entries: Entries, is_one_scale: bool) -> Array:
    """Return the unit in which to count each column's errors.

    That is its spread. On one scale it is the median spread, as far as the column is
    like the others: the spread of a few ratings is mostly luck.
    """
    spread = entries.column_moments()[1]
    if is_one_scale:
        return np.clip(np.median(spread), spread / ALIKE, spread * ALIKE)
    return spread
