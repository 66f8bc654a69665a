"""Fit a matrix whose entries share one scale, along the shrinkage path."""

from collections import deque
from itertools import chain
from typing import Any

import numpy as np

from .entries import Array, Entries
from .factors import Factors
from .model import INFINITE, Model, Settings
from .objective import Observations, Penalty
from .path import Schedule, ShrinkagePath, Stage
from .selection import Validator
from .tall import norm

# Stages need one digit, since the path moves on. Its end needs more.
_ON_PATH, _FINAL = Schedule(0.1, 15), Schedule(1e-4, 200)
# The accuracy of a selected fit, for each component. Gaps at the ends of series are
# the last to settle, and at this their error is within a few percent of its limit.
_SELECTED = 0.005
# Two ways to least squares: the entries for each degree of freedom that it needs, a
# schedule, the share of the last component's sampled size at which the shrinkage is
# dropped, and the iterations from there. The first is faster, and the second surer.
_LEAST_SQUARES = [
    (2.5, Schedule(0.3, 15, softness=1.0, entry=0.6), 0.1, 20),
    (0.0, _ON_PATH, 0.02, 100),
]
# The offsets' ridge stays positive, and at most so many times a line's mean count.
_RIDGES = 1e-3, 20


def fit_path(entries: Entries, settings: Settings, rng: np.random.Generator) -> Model:
    """Fit a matrix with no empty row or column, with all entries on one scale."""
    (m, n), shrinkage = entries.shape, settings.shrinkage
    centred = shrinkage != 0 if settings.offsets is None else settings.offsets
    # A matrix and its transpose get the same fit: that of the taller, or else of the
    # one whose first count of entries to differ is in its row.
    excess = np.subtract(*np.split(entries.counts(), 2)) if m == n else np.r_[m - n]
    if wide := bool(excess[np.argmax(excess != 0)] < 0):
        entries = entries.transposed()
    peak = float(np.abs(entries.values).max()) or 1.0
    values = entries.values / peak
    mean = float(values[0] + np.mean(values - values[0])) if centred else 0.0
    values -= mean
    factors = Factors(np.zeros((m + n, int(centred))), m, 0)
    fitted = factors, Penalty(), True, mean, None
    if spread := norm(values) / len(values) ** 0.5:
        entries = entries._replace(values=np.divide(values, spread, out=values))
        shrinkage = shrinkage and min(shrinkage / (peak * spread), INFINITE)
        settings = settings._replace(shrinkage=shrinkage)
        fitted = _fit_scaled(entries, settings, mean / spread, centred, rng)
    factors, penalty, converged, mean, curve = fitted
    factors = Factors(np.roll(factors.array, m * wide, axis=0), m, factors.rank)
    ridge = penalty.slopes(factors.sizes, entries.density, factors.has_offsets)
    one, unit = np.ones(n), peak * (spread or 1.0)
    model = Model(factors, ridge, mean * one, one, penalty.shrinkage, converged, curve)
    return model.in_units(0.0, unit, unit)


def _fit_scaled(
    entries: Entries, settings: Settings, mean: float, centred: bool, rng: Any
) -> tuple[Factors, Penalty, bool, float, Any]:
    """Fit entries of unit size, less their `mean`; return the mean still to add."""
    ridge = _first_ridge(entries) if centred else None
    (rank, shrinkage, offsets, _, rough), n = settings, entries.shape[1]
    if len(entries.values) == 1 or shrinkage or (rank and shrinkage == 0):
        path = ShrinkagePath(Observations(entries), rng)
        return *_fit_given(path, ridge, min(rank or n, n), shrinkage)[1:], mean, None
    training, held = entries.split(rng)
    path = ShrinkagePath(Observations(training), rng)
    validator = Validator(path, held, rank or n, unpenalised=shrinkage == 0)
    best, curve = validator.select(ridge)
    may_drop, rank = centred and offsets is None, rank or best.factors.rank
    if may_drop and (plain := validator.without_offsets(best, mean, rank)):
        entries, best, mean = entries._replace(values=entries.values + mean), plain, 0.0
    if rough:
        return best.factors, best.penalty, True, mean, curve
    del training, validator
    path = ShrinkagePath(Observations(entries), rng)
    schedule = _FINAL._replace(accuracy=_SELECTED * max(best.factors.rank, 1) ** 0.5)
    return *path.correct(best.factors, best.penalty, schedule)[1:], mean, curve


def _fit_given(
    path: ShrinkagePath, ridge: float | None, rank: int, shrinkage: float | None
) -> Stage:
    """Descend to a shrinkage; for none, until `rank` components have settled."""
    start, known = path.start(ridge), path.observations
    if shrinkage:
        [stage] = deque(path.descend(start, rank, _ON_PATH, shrinkage), 1) or [start]
        penalty = stage.penalty._replace(shrinkage=shrinkage)
        return path.correct(stage.factors.truncated(rank), penalty, _FINAL)
    for needed, schedule, share, iterations in _LEAST_SQUARES:
        if known.oversampling(rank) >= needed:
            for stage in chain([start], path.descend(start, rank, schedule)):
                last = stage.factors.sizes[rank - 1 : rank]
                if any(stage.penalty.shrinkage < share * known.density * last):
                    break
            factors = stage.factors.truncated(rank)
            stage = path.correct(factors, Penalty(), Schedule(0.0, iterations))
            if stage.converged:
                break
    return stage


def _first_ridge(entries: Entries) -> float:
    """Estimate the variance of the noise over that of the offsets, by moments."""
    values, count = entries.values, len(entries.values)
    explained, freedom = 0.0, sum(entries.shape)
    for index, size in zip(entries[1:3], entries.shape, strict=True):
        means: Array = np.bincount(index, values, size) / np.bincount(index, None, size)
        fitted = means[index]
        explained, values = explained + fitted @ fitted, values - fitted
    noise = values @ values / max(count - freedom + 1, 1)
    variance = (explained - freedom * noise) / (2 * count)
    least, most = _RIDGES[0], _RIDGES[1] * count / freedom
    return float(np.clip(noise / max(variance, np.finfo(float).eps), least, most))
