"""Fit a table by factor analysis, with its ridge and rank cross-validated.

The shrinkage μ stands for a ridge of μ² rows, on standardised columns.
"""

from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from .entries import Array, Entries
from .factors import GAP, Factors
from .gaussian import Stopping, Table, covariance_of, factorised, regress, standard_law
from .holdout import Split, has_holes, splits
from .model import EXACT_ERROR, PROGRESS, Model, Settings, ValidationCurve, pseudo_huber

# With k rows for each column, estimating the covariance adds about one part in k to the
# squared error. This many are enough to choose the settings.
_SELECTION_ROWS = 100
# With this many, further rows would not show in the final fit.
_FINAL_ROWS = 2000
# At this many multiplications in an iteration, the whole fit takes a few seconds.
_MOST_WORK = 1e8
# A row with a smaller share of gaps than this is no cheaper, since its products with
# the whole covariance then dominate.
_FEWEST_GAPS = 0.1
# Holding out one row in five leaves a covariance much like that of all rows.
_FOLDS = 5
# Further folds are used until this many rows are held out, since fewer choose noisily.
_HELD_ROWS = 160
# In a table with many columns, this many entries choose as surely.
_HELD_ENTRIES = 2000
# A fit that is only compared with others needs one digit.
_ROUGH = Stopping(change=0.05, iterations=15)
# The last fit is settled far below its statistical error.
_FINAL = Stopping(change=1e-3, iterations=1000)
# With scattered gaps, the search starts at the ridge that suits most real tables.
_FIRST_RIDGE = 4.0
# Each move changes the shrinkage by a factor of two, as on the path.
_RIDGE_RATIO = 4
# This ridge for each row keeps the covariance invertible.
_LEAST_RIDGE = 1e-10


def supports_covariance(entries: Entries) -> bool:
    """Tell whether the entries can determine a covariance, at a bearable cost."""
    (m, n), density = entries.shape, entries.density
    shared_rows = m * density**2  # For a pair of columns.
    gaps_in_row = n * max(1 - density, _FEWEST_GAPS)
    work = min(m, _SELECTION_ROWS * n) * n * gaps_in_row**2
    return 1 < n <= 2 * shared_rows and work <= _MOST_WORK


def fit_factor_analysis(
    entries: Entries, settings: Settings, rng: np.random.Generator
) -> Model:
    """Fit standardised entries that have no empty row or column."""
    (m, n), matrix = entries.shape, entries.dense(np.nan)
    # A sample of the rows favours those in which a rarely observed column is present.
    weights = ~np.isnan(matrix) @ (1 / entries.column_counts())
    order = np.argsort(rng.random(m) / weights)
    sample = order[: _SELECTION_ROWS * n]

    rank = n - 1 if settings.rank is None else min(settings.rank, n - 1)
    if settings.shrinkage is None:
        in_order = Entries.of_dense(matrix[np.sort(sample)])
        if has_holes(in_order):
            folds = _folds_of_holes(in_order, rng, 1 if settings.rough else None)
            # In holes, fits at small ridges settle too slowly to be told apart. So the
            # search comes down from n rows, the least weight of a proper prior. That is
            # no likely answer, so any gain moves it on.
            search = _Search(folds, len(sample), first_ridge=n, margin=0)
        else:
            folds = _folds_of_rows(matrix[sample])
            search = _Search(folds, len(sample), first_ridge=_FIRST_RIDGE, margin=1)
        best, curve = search.run(rank)
        ridge, rank, law = best.ridge, best.rank, best.laws[0]
    else:
        ridge = max(settings.shrinkage**2, _LEAST_RIDGE * len(sample))
        law, curve = standard_law(n), None

    table = Table(matrix[order[: _FINAL_ROWS * n]])
    stopping = _ROUGH if settings.rough else _FINAL
    law, converged = table.maximise(law, ridge, rank, stopping)
    loadings, noise, _ = factorised(covariance_of(law), rank)
    centre, scale, ones = law[0], np.sqrt(noise), np.ones(rank)
    basis = loadings / scale[:, None]
    scores = regress((matrix - centre) / scale, basis, ones)
    factors = Factors(np.vstack([scores, basis]), m, rank)
    return Model(factors, ones, centre, scale, ridge**0.5, converged, curve)


class _Fold(NamedTuple):
    """A table to fit, and the sizes of a law's errors on what it leaves out."""

    training: Table
    residuals: Callable[[Array], Array]


def _folds_of_rows(matrix: Array) -> list[_Fold]:
    """Hold out whole rows, and predict each of their entries from the others.

    If gaps are scattered, every entry is then a fair test. Small tables need them all.
    """
    m = len(matrix)
    share = min(_HELD_ROWS / m, _HELD_ENTRIES / np.sum(~np.isnan(matrix)), 1)
    folds = []
    for k in range(min(int(np.ceil(_FOLDS * share)), m)):
        held = np.arange(m) % _FOLDS == k
        folds.append(_Fold(Table(matrix[~held]), Table(matrix[held]).residuals))
    return folds


def _folds_of_holes(
    entries: Entries, rng: np.random.Generator, most: int | None
) -> list[_Fold]:
    """Hold out entries in the shape of the gaps."""

    def residuals(table: Table, split: Split, law: Array) -> Array:
        _, rows, cols, values = split.held
        filled = law[0] + table.expect(law).rows
        return np.sqrt(split.weights) * np.abs(filled[rows, cols] - values)

    folds = []
    for split in islice(splits(entries, rng), most):
        table = Table(split.training.dense(np.nan))
        folds.append(_Fold(table, partial(residuals, table, split)))
    return folds


class _Stage(NamedTuple):
    """The law of each fold at some settings, and its errors on what was held out."""

    ridge: float
    rank: int
    laws: list[Array]
    residuals: Array

    def beats(self, other: "_Stage", margin: float) -> bool:
        """Ask for a gain of `margin` standard errors, or for half the median error.

        Rows with fewer entries than the rank hold up the mean of an exact fit.
        """
        before = pseudo_huber(other.residuals)
        gain = before - pseudo_huber(self.residuals)
        least = (1 - PROGRESS) * before.mean()
        if gain.mean() > max(least, margin * gain.std() / np.sqrt(len(gain))):
            return True
        is_halved = 2 * np.median(self.residuals) < np.median(other.residuals)
        return bool(gain.mean() > -least and is_halved)


class _Search:
    """Cross-validates the ridge, and then a cut at a wide gap in the spectrum.

    The folds come from `m` rows. A difference counts from `margin` standard errors.
    """

    def __init__(
        self, folds: list[_Fold], m: int, first_ridge: float, margin: float
    ) -> None:
        self._folds, self._n = folds, folds[0].training.gaps.shape[1]
        self._first_ridge, self._margin = first_ridge, margin
        self._least = _LEAST_RIDGE * m
        self._most = _RIDGE_RATIO * _FIRST_RIDGE * m
        # The curve has one stage for each ridge: the last judged, or else the best.
        self._stages: dict[float, _Stage] = {}

    def run(self, rank: int) -> tuple[_Stage, ValidationCurve]:
        """Return the best stage with at most `rank` factors, and the errors of all."""
        starts = [standard_law(self._n)] * len(self._folds)
        means = self._judged(self._most, 0, starts)
        first = self._judged(self._first_ridge, rank, means.laws)
        best = self._lowered(first)
        if best is first:
            best = self._raised(first)
        best = self._cut(best)
        if not pseudo_huber(best.residuals).sum() < pseudo_huber(means.residuals).sum():
            best = means

        self._stages[best.ridge] = best
        ridges = sorted(self._stages, reverse=True)
        curve = [
            (stage.ridge**0.5, stage.rank, np.mean(stage.residuals**2) ** 0.5)
            for stage in map(self._stages.__getitem__, ridges)
        ]
        return best, ValidationCurve.of(curve, ridges.index(best.ridge))

    def _judged(self, ridge: float, rank: int, starts: list[Array]) -> _Stage:
        laws, residuals = [], []
        for fold, start in zip(self._folds, starts, strict=True):
            law, _ = fold.training.maximise(start, ridge, rank, _ROUGH)
            laws.append(law)
            residuals.append(fold.residuals(law))
        self._stages[ridge] = _Stage(ridge, rank, laws, np.concatenate(residuals))
        return self._stages[ridge]

    def _lowered(self, best: _Stage) -> _Stage:
        """Lower the ridge while that gains."""
        while best.ridge / _RIDGE_RATIO > self._least:
            stage = self._judged(best.ridge / _RIDGE_RATIO, best.rank, best.laws)
            if not stage.beats(best, self._margin):
                break
            best = stage
        return best

    def _raised(self, best: _Stage) -> _Stage:
        """Raise the ridge while that does not lose."""
        while best.ridge * _RIDGE_RATIO < self._most:
            stage = self._judged(best.ridge * _RIDGE_RATIO, best.rank, best.laws)
            if best.beats(stage, self._margin):
                break
            best = stage
        return best

    def _cut(self, best: _Stage) -> _Stage:
        """Keep only the factors above a wide gap in the spectrum, unless that loses."""
        spectrum = factorised(covariance_of(best.laws[0]), self._n - 1).spectrum
        ratios = spectrum[:-1] / spectrum[1:]
        rank = int(np.argmax(ratios)) + 1
        if rank >= best.rank or not ratios.max() > GAP**2:
            return best
        simpler = self._judged(best.ridge, rank, best.laws)
        if np.median(simpler.residuals) < EXACT_ERROR or not best.beats(
            simpler, margin=1
        ):
            return self._lowered(simpler)
        return best
