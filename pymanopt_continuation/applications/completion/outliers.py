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


def find_outliers(entries: Entries, fences: Fences) -> Array:
    """Mark the entries beyond the fences that their rows do not bear out."""
    is_gross = fences.beyond(entries)
    suspects = np.flatnonzero(is_gross)
    if len(suspects) == 0:
        return is_gross
    witnesses = np.array([_witnesses(entries, fences, k) for k in suspects.tolist()])
    is_alone = witnesses == 0
    # If errors fall at random, their number in a row follows Poisson's law.
    rows = np.count_nonzero(entries.counts()[: entries.shape[0]])
    chance = rows * pdtrc(witnesses, is_alone.sum() / rows)
    is_gross[suspects] = is_alone | (chance >= _CHANCE)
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
