"""Fit a matrix whose entries share one scale, along the shrinkage path."""

from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from .entries import Array, Entries
from .factors import Factors
from .holdout import splits
from .model import Model, Settings, ValidationCurve
from .objective import Observations, Penalty
from .path import Schedule, ShrinkagePath, Stage
from .selection import Validator, select
from .tall import norm

# A stage needs one digit, since the path moves on.
_ON_PATH = Schedule(accuracy=0.1, iterations=15)
# At a shrinkage that the user gave, the fit should not depend on the way to it.
_FINAL = Schedule(accuracy=1e-4, iterations=200)
# The accuracy of a selected fit, for each component. Gaps at the ends of series are
# the last to settle, and at this their error is within a few percent of its limit.
_SELECTED = 0.005
# The last tenth of the entries cannot rightly enlarge a model by this factor.
_RUNAWAY = 2
# This ridge leaves the offsets all but free, and still keeps them unique.
_LEAST_RIDGE = 1e-3
# A further sweep over the offsets counts if it shrinks the squared rest by this factor.
_SWEEP_GAIN = 0.9
# This many sweeps take an exactly additive triangle down to the least ridge.
_MOST_SWEEPS = 30
# A ridge of this many times a line's mean count already leaves no offsets to speak of.
_MOST_RIDGE = 20


class _Route(NamedTuple):
    """A way down the path to least squares."""

    # The entries for each degree of freedom that it needs.
    oversampling: float
    schedule: Schedule
    # The shrinkage is dropped at this share of the last component's sampled size.
    share: float
    # The most iterations after that.
    iterations: int


# With ample entries, loose corrections and a flatter penalty are quicker. If least
# squares then does not converge at once, the other route takes over.
_FAST = _Route(
    oversampling=2.5,
    schedule=Schedule(accuracy=0.3, iterations=15, softness=1.0, entry=0.6),
    share=0.1,
    iterations=20,
)
# Near the fewest entries that determine the matrix, only a close following works.
_SURE = _Route(oversampling=0.0, schedule=_ON_PATH, share=0.02, iterations=100)


class _Fit(NamedTuple):
    """The matrix ``mean + factors``, and how it was reached."""

    factors: Factors
    penalty: Penalty
    converged: bool
    mean: float
    curve: ValidationCurve | None = None


def fit_path(entries: Entries, settings: Settings, rng: np.random.Generator) -> Model:
    """Fit a matrix with no empty row or column, with all entries on one scale."""
    (m, n), shrinkage = entries.shape, settings.shrinkage
    has_offsets = shrinkage != 0 if settings.offsets is None else settings.offsets
    # A matrix and its transpose get the same fit, unless only columns have offsets.
    is_turned = settings.row_offsets and _is_wide(entries)
    if is_turned:
        entries = entries.transposed()

    peak = float(np.abs(entries.values).max()) or 1.0
    values = entries.values / peak
    mean = float(values[0] + np.mean(values - values[0])) if has_offsets else 0.0
    values -= mean
    spread = norm(values) / len(values) ** 0.5
    unit = peak * (spread or 1.0)
    if spread:
        values /= spread
        entries = entries._replace(values=values)
        settings = settings.in_unit(unit)
        ridge = _first_ridge(entries, settings) if has_offsets else None
        fit = _fit_scaled(entries, settings, mean / spread, ridge, rng)
    else:
        nothing = Factors(np.zeros((m + n, int(has_offsets))), m, 0)
        fit = _Fit(nothing, Penalty(), True, mean)

    array = np.roll(fit.factors.array, m if is_turned else 0, axis=0)
    factors = Factors(array, m, fit.factors.rank)
    model = Model(
        factors,
        ridge=fit.penalty.slopes(factors.sizes, entries.density, factors.has_offsets),
        centre=np.full(n, fit.mean),
        scale=np.ones(n),
        shrinkage=fit.penalty.shrinkage,
        converged=fit.converged,
        curve=fit.curve,
    )
    return model.in_units(0.0, unit, unit)


def _is_wide(entries: Entries) -> bool:
    """Say yes to one of a matrix and its transpose, if their counts tell them apart."""
    m, n = entries.shape
    if m != n:
        return m < n
    excess = entries.row_counts() - entries.column_counts()
    return bool(excess[np.argmax(excess != 0)] < 0)


def _fit_scaled(
    entries: Entries,
    settings: Settings,
    mean: float,
    ridge: float | None,
    rng: np.random.Generator,
) -> _Fit:
    """Fit entries of unit size, from which `mean` has been taken.

    The offsets start at `ridge`. If that is None, there are none.
    """
    rank, shrinkage = settings.rank, settings.shrinkage
    max_rank = min(entries.shape) if rank is None else min(rank, *entries.shape)

    def path_for(entries: Entries) -> ShrinkagePath:
        return ShrinkagePath(Observations(entries, settings.row_offsets), rng)

    # A positive shrinkage sets the rank too, but least squares must be told it.
    is_given = shrinkage is not None and (shrinkage > 0 or rank is not None)
    if is_given or len(entries.values) == 1:
        stage = _fit_given(path_for(entries), ridge, max_rank, shrinkage)
        return _Fit(stage.factors, stage.penalty, stage.converged, mean)

    drawn = islice(splits(entries, rng), 1 if settings.rough else None)
    validators = [
        Validator(path_for(training), held, weights, max_rank, shrinkage == 0)
        for training, held, weights in drawn
    ]
    records, curve = select(validators, ridge)
    choices = [
        _Fit(record.factors, record.penalty, True, mean, replace(curve, best=index))
        for index, record in records.items()
    ]
    if ridge is not None and settings.offsets is None:
        best = records[curve.best]
        most = best.factors.rank if rank is None else rank
        if plain := validators[0].without_offsets(best, mean, most):
            choices.append(_Fit(plain.factors, plain.penalty, True, 0.0, curve))
    if settings.rough:
        return choices[-1]

    del validators  # Each holds a copy of the entries.
    for choice in reversed(choices):
        path = path_for(entries).shifted(mean - choice.mean)
        accuracy = max(_SELECTED * choice.factors.rank**0.5, _FINAL.accuracy)
        schedule = _FINAL._replace(accuracy=accuracy)
        stage = path.correct(choice.factors, choice.penalty, schedule)
        if not _has_run_away(choice.factors, stage.factors):
            break
    return choice._replace(factors=stage.factors, converged=stage.converged)


def _has_run_away(validated: Factors, final: Factors) -> bool:
    """Tell whether a final fit to entries of unit size has left the validated one.

    In a hole, a component can grow almost without bound while the observed entries
    hardly change, and a small shrinkage does not stop it. The stages of the path are
    not corrected far enough to show that.
    """
    m, n = final.height, len(final.array) - final.height
    ordinary = max(np.linalg.norm(validated.sizes), np.sqrt(m * n))
    return bool(np.linalg.norm(final.sizes) > _RUNAWAY * ordinary)


def _fit_given(
    path: ShrinkagePath, ridge: float | None, rank: int, shrinkage: float | None
) -> Stage:
    """Descend to a shrinkage; for none, until `rank` components have settled."""
    start, known = path.start(ridge), path.observations
    if shrinkage:
        stage = start
        for later in path.descend(start, rank, _ON_PATH, shrinkage):
            stage = later
        penalty = stage.penalty._replace(shrinkage=shrinkage)
        return path.correct(stage.factors.truncated(rank), penalty, _FINAL)
    for route in (_FAST, _SURE):
        if known.oversampling(rank) < route.oversampling:
            continue
        for stage in chain([start], path.descend(start, rank, route.schedule)):
            sampled = known.density * stage.factors.sizes[:rank]
            has_settled = stage.penalty.shrinkage < route.share * sampled
            if has_settled.sum() == rank:
                break
        factors = stage.factors.truncated(rank)
        stage = path.correct(factors, Penalty(), Schedule(0.0, route.iterations))
        if stage.converged:
            break
    return stage


def _first_ridge(entries: Entries, settings: Settings) -> float:
    """Estimate the variance of the noise over that of the offsets, by moments."""
    if not settings.row_offsets:
        return _LEAST_RIDGE  # The levels of columns in different units share no prior.
    count, freedom = len(entries.values), sum(entries.shape)
    # One sweep fits the offsets if gaps are scattered. Otherwise it takes several, and
    # what they leave would pass for noise.
    rest = _swept(entries, entries.values)
    for _ in range(_MOST_SWEEPS):
        less = _swept(entries, rest)
        if not less @ less < _SWEEP_GAIN * (rest @ rest):
            break
        rest = less
    explained = entries.values @ entries.values - rest @ rest
    noise = rest @ rest / max(count - freedom + 1, 1)
    variance = (explained - freedom * noise) / (2 * count)
    ridge = noise / max(variance, np.finfo(float).eps)
    return float(np.clip(ridge, _LEAST_RIDGE, _MOST_RIDGE * count / freedom))


def _swept(entries: Entries, values: Array) -> Array:
    """Take from some values the mean of each row, and then that of each column."""
    for index, size in zip((entries.rows, entries.cols), entries.shape, strict=True):
        means = np.bincount(index, values, size) / np.bincount(index, None, size)
        values = values - means[index]
    return values
