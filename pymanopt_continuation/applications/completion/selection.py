"""Choose the path's rank, shrinkage and offsets on held-out entries."""

from collections.abc import Iterator
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np

from .entries import Array, Entries
from .factors import GAP, Factors
from .model import EXACT_ERROR, PROGRESS, ValidationCurve
from .objective import Penalty
from .path import Schedule, ShrinkagePath, Stage
from .sampling import sample_product

# A truncation is worth refitting if its error is at most this factor higher.
_CLOSE = 1.02
# The path ends after this many stages without progress, since one may be a plateau.
_PATIENCE = 2
# The median error is noisier than the mean, so it must fall by this factor to count.
_MEDIAN_PROGRESS = 0.8
# With fewer entries than this for each parameter, one rise of the error is overfitting.
_CROWDED = 2
# Rows with too few entries pull a little on the others, even in an exact fit.
_EXACT_MEDIAN = 10 * EXACT_ERROR
# A fit that is exact in the median wins unless its mean error is this factor higher.
_EXACT_ALLOWANCE = 1.5
# Stages are only compared, and the next one carries on from each.
_LOOSE = Schedule(accuracy=0.1, iterations=4)


class Candidate(NamedTuple):
    """A fit to the training entries, with its errors on the held-out ones."""

    factors: Factors
    penalty: Penalty
    residuals: Array
    error: float

    def rivals(self, other: "Candidate") -> bool:
        """Tell whether this is worse by less than a standard error, if at all."""
        excess = self.residuals**2 - other.residuals**2
        return excess.mean() <= excess.std() / np.sqrt(len(excess)) + EXACT_ERROR**2


class Validator(NamedTuple):
    """Judges the stages of a path on entries that the path has not seen.

    Their squared errors count with `weights`. With `unpenalised`, each stage only
    proposes a rank and starts a least-squares fit.
    """

    path: ShrinkagePath
    held: Entries
    weights: Array
    max_rank: int
    unpenalised: bool

    def candidates(self, ridge: float | None) -> Iterator[tuple[Stage, Candidate]]:
        """Yield each stage and its best model, from the offsets alone onwards."""
        start = self.path.start(ridge)
        for stage in chain([start], self.path.descend(start, self.max_rank, _LOOSE)):
            yield stage, self._best_of(stage)

    def _best_of(self, stage: Stage) -> Candidate:
        """Judge a stage, or its leading components if the rest look like noise."""
        whole = self._judged(stage.factors, stage.penalty)
        forced = self.unpenalised or stage.factors.rank > self.max_rank
        ends = _spectral_gaps(stage.factors) | self.unpenalised
        ends[self.max_rank : self.max_rank + 1] = True
        ends[self.max_rank + 1 :] = False
        ends[-1] &= forced
        errors = np.where(ends, self._errors_by_rank(stage.factors), np.inf)
        rank = int(np.argmax(errors <= errors.min() + EXACT_ERROR))
        if not forced and errors[rank] > _CLOSE * whole.error + EXACT_ERROR:
            return whole
        penalty = Penalty() if self.unpenalised else stage.penalty
        cut = self._refitted(stage.factors.truncated(rank), penalty)
        return cut if forced or cut.rivals(whole) else whole

    def without_offsets(
        self, fit: Candidate, mean: float, rank: int
    ) -> Candidate | None:
        """Return a model with no offsets and no mean that does as well, if found."""
        folded = fit.factors.folded(mean)
        held = self.held._replace(values=self.held.values + mean)
        errors = self._replace(held=held)._errors_by_rank(folded)
        enough = _spectral_gaps(folded) & (errors <= _CLOSE * fit.error + EXACT_ERROR)
        if not enough[: rank + 1].any():
            return None
        other = self._replace(path=self.path.shifted(mean), held=held)
        plain = other._refitted(folded.truncated(int(enough.argmax())), fit.penalty)
        return plain if plain.rivals(fit) else None

    def _refitted(self, factors: Factors, penalty: Penalty) -> Candidate:
        path = self.path.shifted(0.0)  # With a preconditioner of its own.
        return self._judged(path.correct(factors, penalty, _LOOSE).factors, penalty)

    def _judged(self, factors: Factors, penalty: Penalty) -> Candidate:
        _, rows, cols, values = self.held
        residuals = np.abs(sample_product(*factors.pair(), rows, cols) - values)
        residuals *= np.sqrt(self.weights)
        return Candidate(factors, penalty, residuals, np.mean(residuals**2) ** 0.5)

    def _errors_by_rank(self, factors: Factors) -> Array:
        """Return the held-out error of each truncation, from rank 0 up."""
        (array, m, k), (_, rows, cols, values) = factors, self.held
        residuals = (array[rows, k:] + array[m + cols, k:]).sum(axis=1) - values
        squares = [self.weights @ residuals**2]
        for column in np.ascontiguousarray(array.T[:k]):
            residuals += column[rows] * column[m + cols]
            squares.append(self.weights @ residuals**2)
        return np.sqrt(np.array(squares) / len(residuals))


def select(
    validators: list[Validator], ridge: float | None
) -> tuple[dict[int, Candidate], ValidationCurve]:
    """Follow the paths of several splits in step, until their error stops falling.

    Return, by stage, the first split's model wherever all together did better than
    before. The last of those is the best.

    A row with fewer entries than the rank stays wrong however exact the others are,
    and holds the mean error up. So a falling median counts as progress too.
    """
    first, *others = (validator.candidates(ridge) for validator in validators)
    observations = validators[0].path.observations
    curve: list[tuple[float, int, float]] = []
    best_error = least_error = least_median = np.inf
    records: dict[int, Candidate] = {}
    waiting = 0
    for stages in zip(first, *map(_without_end, others), strict=False):
        stage, fit = stages[0]
        residuals = np.concatenate([candidate.residuals for _, candidate in stages])
        error, median = np.mean(residuals**2) ** 0.5, np.median(residuals)
        is_exact = not stage.penalty.shrinkage and median <= _EXACT_MEDIAN
        if is_exact:
            is_best = error < _EXACT_ALLOWANCE * least_error + EXACT_ERROR
        else:
            is_best = not curve or _gains(error, best_error, first=curve[0][2])
        if is_best:
            records[len(curve)], best_error = fit, error
        curve.append((stage.penalty.shrinkage, fit.factors.rank, error))

        if error < PROGRESS * least_error or median < _MEDIAN_PROGRESS * least_median:
            waiting = 0
        else:
            waiting += 1
        least_error, least_median = min(least_error, error), min(least_median, median)
        is_crowded = observations.oversampling(stage.factors.rank) < _CROWDED
        if waiting >= _PATIENCE or (waiting and is_crowded and error > least_error):
            break
    return records, ValidationCurve.of(curve, max(records))


def _gains(error: float, best: float, first: float) -> bool:
    """Tell whether an error is lower than the `best` so far by more than a trifle.

    On a plateau, less shrinkage only adds risk. But in noisy data all gains are small,
    so one need only be notable beside those since the `first` stage.
    """
    return best - error > (1 - PROGRESS) * min(best, first - best)


def _without_end(stages: Iterator[Any]) -> Iterator[Any]:
    """Repeat the last stage of a path that has ended."""
    for stage in stages:
        yield stage
    yield from repeat(stage)


def _spectral_gaps(factors: Factors) -> Array:
    """Mark the ranks, from 0 up, beyond which the components could be mere noise."""
    return np.append(np.inf, factors.sizes) > GAP * np.append(factors.sizes, 0)
