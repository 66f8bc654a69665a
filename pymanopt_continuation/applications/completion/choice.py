"""Say which methods may complete a matrix; held-out entries decide among them."""

import copy

import numpy as np

from .contest import contest
from .entries import Entries
from .factor_analysis import supports_covariance
from .holdout import has_holes
from .methods import Method, fit_by, one_scale, scaled_path, table
from .model import Model, Settings
from .units import ALIKE, disparity

# The manual promises that units do not matter in a tall table of so few columns. A free
# covariance includes every fit on one scale, and is well estimated there.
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
    """List the methods that the settings allow, in the order that breaks a tie."""
    is_least_squares = settings.shrinkage == 0
    if settings.standardize is False or (is_least_squares and not settings.standardize):
        return [one_scale]

    tables: list[Method] = []
    if (
        supports_covariance(entries)
        and not is_least_squares
        and settings.offsets is not False
    ):
        tables = [table]
    standardised = [*tables, scaled_path]
    holes = has_holes(entries)

    # A shrinkage or offsets mean something else on standardised columns.
    is_open = settings.shrinkage is None and settings.offsets is None
    m, n = entries.shape
    is_tall = bool(tables) and m >= 2 * n
    is_narrow = is_tall and n <= _NARROW
    if settings.standardize or (is_narrow and is_open and settings.rank is None):
        return tables if is_narrow and not holes else standardised

    # Random factors give a matrix small columns, but never one that dwarfs the others.
    # And in a hole, a fit on one scale can stray far from a column's level.
    above, below = disparity(entries, with_levels=not settings.offsets)
    if is_open and (holes or above > ALIKE**2):
        return [*standardised, one_scale]
    if holes or max(above, below) > ALIKE:
        return [one_scale, *standardised]
    # On like columns the scaled path is the same model, and a covariance gains only
    # from many rows.
    return [one_scale, table] if is_tall else [one_scale]
