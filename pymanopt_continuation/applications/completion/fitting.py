"""From observed entries and settings to a fitted model."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from .entries import Array, Entries
from .factors import Factors
from .objective import Observations, Penalty
from .path import Effort, Pace, ShrinkagePath, Stage
from .selection import ValidationCurve, Validator, split

_FINAL = Effort(1e-4, 200)
_PENALISED = Pace(Effort(0.1, 15), softness=4.0)
# Two ways to a least-squares fit: a pace, the share of the last component's sampled
# size at which the shrinkage is dropped, and the effort from there.
_BRISK = Pace(Effort(0.3, 15), softness=1.0, entry=0.6), 0.1, Effort(0.0, 20)
_CAREFUL = Pace(Effort(0.1, 15), softness=4.0), 0.02, Effort(0.0, 100)
# The brisk way is tried first from this many observations per degree of freedom.
_AMPLE = 2.5


@dataclass(frozen=True)
class Model:
    """A fit: the matrix is ``scale * (mean + factors)``, on entries of unit size."""

    factors: Factors
    penalty: Penalty
    converged: bool
    mean: float = 0.0
    scale: float = 1.0
    curve: ValidationCurve | None = None


def fit(
    entries: Entries,
    rank: int | None,
    shrinkage: float | None,
    offsets: bool | None,
    rng: np.random.Generator,
) -> Model:
    """Fit a matrix with no empty row or column; None stands for a setting to choose."""
    m, n = entries.shape
    if _is_wide(entries):
        model = fit(entries.transposed(), rank, shrinkage, offsets, rng)
        array = np.roll(model.factors.array, m, axis=0)
        return replace(model, factors=Factors(array, m, model.factors.rank))

    centred = shrinkage != 0 if offsets is None else offsets
    peak = float(np.abs(entries.values).max()) or 1.0
    values = entries.values / peak
    mean = float(values[0] + np.mean(values - values[0])) if centred else 0.0
    values -= mean
    spread = float(np.linalg.norm(values) / np.sqrt(len(values)))
    if not spread:
        nothing = Factors(np.zeros((m + n, int(centred))), m, 0)
        return Model(nothing, Penalty((shrinkage or 0) / peak, 0.0), True, mean, peak)
    values /= spread
    entries, mean, scale = entries._replace(values=values), mean / spread, peak * spread
    ridge = _first_ridge(entries) if centred else None

    if len(values) == 1 or not (shrinkage is None or (rank is None and shrinkage == 0)):
        path = ShrinkagePath(Observations(entries), rng)
        if shrinkage:
            stage = _with_shrinkage(
                path, ridge, rank or n, min(shrinkage / scale, 1e50)
            )
        else:
            stage = _least_squares(path, ridge, min(rank or n, n))
        return Model(stage.factors, stage.penalty, stage.converged, mean, scale)

    training, held = split(entries, rng)
    path = ShrinkagePath(Observations(training), rng)
    validator = Validator(path, held, rank or n, unpenalised=shrinkage == 0)
    choice, curve = validator.select(ridge, scale)
    if centred and offsets is None:
        plain = validator.without_offsets(choice, mean, rank or choice.factors.rank)
        if plain is not None:
            choice, entries, mean = plain, entries._replace(values=values + mean), 0.0
    del training, validator
    path = ShrinkagePath(Observations(entries), rng)
    penalty = Penalty(0.0, 0.0) if shrinkage == 0 else choice.penalty
    # A tenth of what noise does to each component: more digits would mean nothing.
    effort = _FINAL._replace(accuracy=0.1 * max(choice.factors.rank, 1) ** 0.5)
    stage = path.move(path.stage(choice.factors, penalty), penalty, effort)
    return Model(stage.factors, stage.penalty, stage.converged, mean, scale, curve)


def _is_wide(entries: Entries) -> bool:
    """Pick one of a matrix and its transpose, so that both give the same fit."""
    m, n = entries.shape
    if m != n:
        return m < n
    counts = entries.counts()
    excess = counts[:m] - counts[m:]
    return bool(excess[np.argmax(excess != 0)] < 0)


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
    return float(np.clip(noise / max(variance, 1e-12), 1e-3, 20 * count / freedom))


def _with_shrinkage(
    path: ShrinkagePath, ridge: float | None, rank: int, shrinkage: float
) -> Stage:
    start = path.start(ridge)
    [stage] = deque(path.descend(start, rank, _PENALISED, shrinkage), 1) or [start]
    penalty = stage.penalty._replace(shrinkage=shrinkage)
    return path.move(path.truncated(stage, rank), penalty, _FINAL)


def _least_squares(path: ShrinkagePath, ridge: float | None, rank: int) -> Stage:
    if path.observations.oversampling(rank) >= _AMPLE:
        stage = _settled(path, ridge, rank, *_BRISK)
        if stage.converged:
            return stage
    return _settled(path, ridge, rank, *_CAREFUL)


def _settled(
    path: ShrinkagePath,
    ridge: float | None,
    rank: int,
    pace: Pace,
    share: float,
    effort: Effort,
) -> Stage:
    """Descend until `rank` components have settled, then drop the penalty."""
    start = path.start(ridge)
    stage, density = start, path.observations.density
    for stage in path.descend(start, rank, pace):
        sizes = stage.factors.sizes[rank - 1 :]
        if len(sizes) and stage.penalty.shrinkage < share * density * sizes[0]:
            break
    return path.move(path.truncated(stage, rank), Penalty(0.0, 0.0), effort)
