"""Find gross errors: entries far beyond their column, in a row that is ordinary."""

import numpy as np
from scipy.special import pdtrc

from ..._errors import warn
from .entries import Array, Entries
from .fences import Fences
from .labels import Labels, listed

# Several far entries in one row are real if chance would put them together in a table
# less often than this.
_CHANCE = 0.001


def witnesses_needed(entries: Entries, fences: Fences) -> int:
    """Return how many other far entries in its row show a suspect to be real.

    Errors fall at random, so their number in a row follows Poisson's law. The suspects
    that stand alone give its rate.
    """
    rows = np.count_nonzero(entries.row_counts())
    rate = np.count_nonzero(find_outliers(entries, fences, needed=1)) / rows
    needed = 1
    while rows * pdtrc(needed, rate) >= _CHANCE:
        needed += 1
    return needed


def find_outliers(entries: Entries, fences: Fences, needed: int) -> Array:
    """Mark the entries beyond the fences that have fewer witnesses than `needed`."""
    is_gross = fences.beyond(entries)
    for suspect in np.flatnonzero(is_gross).tolist():
        is_gross[suspect] = _witnesses(entries, fences, suspect) < needed
    return is_gross


def warn_of_outliers(outliers: Entries, labels: Labels) -> None:
    """Name the gross errors, if there are any."""
    if len(outliers.values):
        warn(
            "data has values far beyond the rest of their column, which their rows do "
            f"not explain: {listed(outliers, labels)}. They are kept, but not used to "
            "fill the gaps. If they are errors, correct them."
        )


def _witnesses(entries: Entries, fences: Fences, suspect: int) -> int:
    """Count the other entries in a suspect's row that are far out as well."""
    row = entries.rows[suspect]
    start = entries.rows.searchsorted(row)
    end = entries.rows.searchsorted(row, "right")
    cols, values = entries.cols[start:end], entries.values[start:end]
    sizes = np.abs(values - fences.centre[cols]) / fences.width[cols]
    # A city is large in other columns too, if not in proportion. But the same value
    # twice is a code, such as -999.
    is_far = sizes > np.sqrt(sizes[suspect - start])
    return int(np.sum(is_far & (values != entries.values[suspect])))
