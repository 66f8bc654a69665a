"""Say which methods may complete a matrix; held-out entries decide among them."""

import copy

import numpy as np

from .contest import contest
from .entries import Entries
from .factor_analysis import supports_covariance
from .holdout import has_holes
from .methods import Method, factor_analysis, fit_by, no_offsets, one_scale, scaled_path
from .model import Model, Settings
from .units import compare_columns

# With this many rows for each column, a covariance is estimated well enough to rival a
# fit on one scale, which it includes as a special case.
_TALL = 2
# The manual promises that units do not matter in a tall table of so few columns.
_NARROW = 32


def fit(entries: Entries, settings: Settings, rng: np.random.Generator) -> Model:
    """Fit by the method that suits the data."""
    methods = _candidates(entries, settings)
    best = methods[0]
    if len(methods) > 1 and len(entries.values) > 1:
        # With a copy of the generator, the final fit is as if it had been asked for.
        best = contest(methods, entries, settings, copy.deepcopy(rng))
    return fit_by(best, entries, settings, rng)


def _candidates(entries: Entries, settings: Settings) -> list[Method]:
    """List the methods worth trying. A tie goes to the earlier one."""
    if settings.shrinkage == 0:  # Least squares, which factor analysis is not.
        return [scaled_path if settings.standardize else one_scale]

    # Between scattered gaps, needless offsets do no harm, and the path can drop them.
    holes = has_holes(entries)
    unscaled: list[Method] = [one_scale]
    if holes and settings.offsets is None:
        unscaled = [one_scale, no_offsets]
    if settings.standardize is False:
        return unscaled

    m, n = entries.shape
    has_covariance = settings.offsets is not False and supports_covariance(entries)
    is_tall_table = has_covariance and m >= _TALL * n
    is_narrow_table = is_tall_table and n <= _NARROW
    standardised: list[Method] = [scaled_path]
    if has_covariance:
        standardised = [factor_analysis, scaled_path]

    # Where units must not matter, one scale stays out.
    is_penalty_set = settings.shrinkage is not None or settings.offsets is not None
    is_nothing_set = settings.rank is None and not is_penalty_set
    if settings.standardize or (is_narrow_table and is_nothing_set):
        return [factor_analysis] if is_narrow_table and not holes else standardised

    # On like columns with scattered gaps, the scaled path adds nothing.
    columns = compare_columns(entries, with_levels=not settings.offsets)
    if columns.are_alike and not holes:
        return [one_scale, factor_analysis] if is_tall_table else [one_scale]

    # All compete. One scale can ruin small columns, and stray far in a hole. But a
    # shrinkage or offsets that the user gave were most likely meant for it.
    if (holes or columns.has_giant) and not is_penalty_set:
        return [*standardised, *unscaled]
    return [*unscaled, *standardised]
