"""Choose between the path on one scale, and two fits of standardised columns."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .entries import Array, Entries
from .factor_analysis import SELECTION_ROWS, fit_table
from .factors import Factors
from .fitting import fit_path
from .model import EXACT_ERROR, INFINITE, Model, Settings, huber
from .sampling import sample_product

# Up to this many columns, factor analysis is as good as the path even on one scale.
_NARROW = 32
# Beyond, it is tried while an iteration, which solves for each row's gaps, takes no
# more multiplications than this: a few seconds for the whole fit.
_MOST_WORK = 5e7
# Columns share a scale if their spreads are within this factor of the median one.
_ALIKE = 3.0
# The first method stands unless another is better by so many standard errors.
_SIGNIFICANT = 2.0
# One split of few entries may miss the column that one scale ruins. So there are up to
# this many, which hold the second number of entries between them.
_SPLITS, _ENOUGH = 6, 1000


def fit(entries: Entries, settings: Settings, rng: np.random.Generator) -> Model:
    """Fit by the method that suits the data, on held-out entries if that is open."""
    best, *others = _methods(entries, settings)
    if others and (count := len(entries.values)) > 1:
        trial = copy.deepcopy(rng)  # The final fit is as if it had been asked for.
        repeats = min(math.ceil(_ENOUGH / count), _SPLITS)
        splits = [entries.split(trial) for _ in range(repeats)]
        spread = entries.column_moments()[1]
        if best == "path":  # Then count in the data's units, but for unlike columns.
            spread = np.clip(np.median(spread), spread / _ALIKE, spread * _ALIKE)

        def losses(method: str) -> Iterator[Array]:
            for training, (_, rows, cols, values) in splits:
                model = _fit(method, training, settings._replace(rough=True), trial)
                fitted = sample_product(*model.factors.pair(), rows, cols)
                fitted = model.centre[cols] + model.scale[cols] * fitted
                yield huber((fitted - values) / spread[cols])

        least = np.hstack([*losses(best)])
        for method in others if least.mean() > EXACT_ERROR**2 else []:
            gain = least - (loss := np.hstack([*losses(method)]))
            # A column that is far off is evidence, and must not count as noise.
            if gain.mean() > _SIGNIFICANT * gain.clip(-1, 1).std() / len(gain) ** 0.5:
                best, least = method, loss
    return _fit(best, entries, settings, rng)


def _methods(entries: Entries, settings: Settings) -> list[str]:
    """List the methods worth trying, the one to prefer first."""
    (m, n), p, standardize = entries.shape, entries.density, settings.standardize
    if standardize is False or (settings.shrinkage == 0 and not standardize):
        return ["path"]
    # A covariance needs each pair of columns to share about as many rows as it has.
    is_table = 1 < n <= 2 * m * p**2 and settings.shrinkage != 0
    work = min(m, SELECTION_ROWS * n) * n**3 * max(1 - p, 0.1) ** 2
    is_table &= settings.offsets is not False and (n <= _NARROW or work <= _MOST_WORK)
    is_open = not standardize and settings[1:3] == (None, None)
    if is_table and n <= min(m / 2, _NARROW):
        scaled, standardize = ["table"], standardize or is_open
    elif standardize or (disparity := _disparity(entries, settings)).max() > _ALIKE:
        scaled = ["table"] * is_table + ["scaled path"]
        if is_open and disparity[0] > _ALIKE**2:
            return [*scaled, "path"]  # Random factors give small columns, never such.
    else:
        scaled = ["table"] * (is_table and n <= m / 2)
    return scaled if standardize else ["path", *scaled]


def _disparity(entries: Entries, settings: Settings) -> Array:
    """Return the factors by which the columns surely exceed, and miss, the median."""
    mean, spread = entries.column_moments()
    counts, typical = entries.counts()[-len(mean) :], np.median(spread)
    # The logarithm of a spread from k entries is off by 1/√(2k), and by √(2 log n)
    # times that in the worst of n columns.
    luck = np.exp(np.sqrt(np.log(len(mean)) / np.maximum(counts - 2, 0.1)))
    levels = 0 if settings.offsets else np.abs(mean - np.median(mean)) / _ALIKE
    size = np.maximum(spread, levels)  # Offsets that were asked for take the levels.
    return (np.array([size / typical, typical / spread]) / luck)[:, counts > 0].max(1)


def _fit(method: str, entries: Entries, settings: Settings, rng: Any) -> Model:
    """Fit the rows and columns that have entries; the others get their average."""
    rows, cols = np.split(entries.counts() > 0, entries.shape[:1])
    if rows.all() and cols.all():
        return _fit_whole(method, entries, settings, rng)
    model = _fit_whole(method, entries.packed(rows, cols), settings, rng)

    def padded(part: Array, seen: Array, weights: Any = 1.0) -> Array:
        whole = np.empty((len(seen), *part.shape[1:]))
        whole[:], whole[seen] = (weights * part.T).mean(axis=-1), part
        return whole

    array, m, k = model.factors
    weights = model.scale / model.scale.mean()
    array = np.vstack([padded(array[:m], rows), padded(array[m:], cols, weights)])
    centre, scale = padded(model.centre, cols), padded(model.scale, cols)
    return Model(Factors(array, len(rows), k), model.ridge, centre, scale, *model[4:])


def _fit_whole(method: str, entries: Entries, settings: Settings, rng: Any) -> Model:
    if method == "path":
        return fit_path(entries, settings, rng)
    mean, spread = entries.column_moments()
    if settings.offsets is False:
        mean, spread = 0 * mean, np.hypot(mean, spread)
    values = (entries.values - mean[entries.cols]) / spread[entries.cols]
    unit = float(np.median(spread))
    shrinkage = settings.shrinkage and min(settings.shrinkage / unit, INFINITE)
    settings = settings._replace(shrinkage=shrinkage, offsets=False)
    fit_scaled = fit_table if method == "table" else fit_path
    model = fit_scaled(entries._replace(values=values), settings, rng)
    return model.in_units(mean, spread, unit)._replace(standardized=True)
