"""The ways to fit a matrix, which differ in what its columns have in common."""

from collections.abc import Callable

import numpy as np

from .entries import Array, Entries
from .factor_analysis import fit_factor_analysis
from .factors import Factors
from .fitting import fit_path
from .model import Model, Settings

Method = Callable[[Entries, Settings, np.random.Generator], Model]


def one_scale(entries: Entries, settings: Settings, rng: np.random.Generator) -> Model:
    """Follow the path on the entries as they are: for ratings and images."""
    return fit_path(entries, settings, rng)


def no_offsets(entries: Entries, settings: Settings, rng: np.random.Generator) -> Model:
    """Do so with no offsets, which a line with one or two entries cannot afford."""
    return fit_path(entries, settings._replace(offsets=False), rng)


def factor_analysis(
    entries: Entries, settings: Settings, rng: np.random.Generator
) -> Model:
    """Estimate the covariance of standardised columns: for many rows."""
    if min(entries.shape) == 1:  # A split may leave a tiny table no more than this.
        return scaled_path(entries, settings, rng)
    mean, spread = entries.column_moments()
    return _standardised(fit_factor_analysis, mean, spread, entries, settings, rng)


def scaled_path(
    entries: Entries, settings: Settings, rng: np.random.Generator
) -> Model:
    """Follow the path on standardised columns: for few rows.

    The mean of what a column shows is biased unless its gaps are random. So each
    column's level is fitted along with the factors, as an offset.
    """
    mean, spread = entries.column_moments()
    if settings.offsets is False:
        size = np.hypot(mean, spread)
        return _standardised(fit_path, 0 * mean, size, entries, settings, rng)
    settings = settings._replace(offsets=True, row_offsets=False)
    model = _standardised(fit_path, mean, spread, entries, settings, rng)
    # The last column holds the offsets. The rows' are zero; the columns' are levels.
    array, m, rank = model.factors
    return model._replace(
        factors=Factors(array[:, :rank], m, rank),
        ridge=model.ridge[:rank],
        centre=model.centre + model.scale * array[m:, rank],
    )


def _standardised(
    fit: Method,
    centre: Array,
    scale: Array,
    entries: Entries,
    settings: Settings,
    rng: np.random.Generator,
) -> Model:
    """Fit ``(entries - centre) / scale``, and return a model of the entries."""
    values = (entries.values - centre[entries.cols]) / scale[entries.cols]
    unit = float(np.median(scale))
    model = fit(entries._replace(values=values), settings.in_unit(unit), rng)
    return model.in_units(centre, scale, unit)._replace(standardized=True)


def fit_by(
    method: Method, entries: Entries, settings: Settings, rng: np.random.Generator
) -> Model:
    """Fit the rows and columns that have entries; the others get their average."""
    rows, cols = entries.row_counts() > 0, entries.column_counts() > 0
    if rows.all() and cols.all():
        return method(entries, settings, rng)
    model = method(entries.packed(rows, cols), settings, rng)
    array, m, rank = model.factors
    weights = model.scale / model.scale.mean()
    array = np.vstack([_padded(array[:m], rows), _padded(array[m:], cols, weights)])
    return model._replace(
        factors=Factors(array, len(rows), rank),
        centre=_padded(model.centre, cols),
        scale=_padded(model.scale, cols),
    )


def _padded(part: Array, seen: Array, weights: Array | float = 1.0) -> Array:
    """Put the lines of `part` where `seen` marks, and their weighted mean elsewhere."""
    whole = np.empty((len(seen), *part.shape[1:]))
    whole[:] = (weights * part.T).mean(axis=-1)
    whole[seen] = part
    return whole
