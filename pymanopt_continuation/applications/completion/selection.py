"""Choose the rank, the shrinkage and the offsets on held-out entries."""

from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from .entries import Array, Entries
from .factors import Factors
from .objective import Penalty
from .path import Effort, Pace, ShrinkagePath, Stage
from .sampling import sample_product

_SHARE, _MOST = 0.1, 50_000
# A truncation is worth refitting if its error is at most this factor higher.
_CLOSE = 1.02
# The path ends after so many stages that do not lower the error by these factors,
# for its mean and for its median.
_PATIENCE, _PROGRESS = 2, (0.995, 0.8)
# The ratio of two singular values that parts signal from noise.
_GAP = 2.0
_PACE = Pace(Effort(0.1, 4), softness=4.0)
# Errors below this, on data of unit size, are those of an exact fit.
_ZERO = 1e-7


@dataclass(frozen=True, eq=False)
class ValidationCurve:
    """The error on held-out entries along the path, in read-only arrays.

    Attributes
    ----------
    shrinkage : ndarray
        The shrinkage at each stage, decreasing. The first stage has offsets only.
    rank : ndarray
        The best rank at each stage, up to a rank that was given.
    error : ndarray
        The root mean squared error of that model on the held-out entries.
    best : int
        The index of the chosen stage.
    """

    shrinkage: Array
    rank: Array
    error: Array
    best: int

    def __post_init__(self) -> None:
        for array in (self.shrinkage, self.rank, self.error):
            array.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.shrinkage, self.rank, self.error, self.best)


def split(entries: Entries, rng: np.random.Generator) -> tuple[Entries, Entries]:
    """Return the entries to fit and those to hold out."""
    count = len(entries.values)
    held = np.zeros(count, bool)
    held[rng.choice(count, int(np.clip(_SHARE * count, 1, _MOST)), replace=False)] = (
        True
    )
    return entries.select(~held), entries.select(held)


class Choice(NamedTuple):
    """A fit to the training entries, with its errors on the held-out ones."""

    factors: Factors
    penalty: Penalty
    misses: Array

    @property
    def error(self) -> float:
        """The root mean squared error."""
        return float(np.sqrt(np.mean(self.misses**2)))

    def rivals(self, other: "Choice") -> bool:
        """Tell whether this is worse by less than a standard error, if at all."""
        excess = self.misses**2 - other.misses**2
        return excess.mean() <= excess.std() / np.sqrt(len(excess)) + _ZERO**2


class Validator:
    """Judges the stages of a path on entries that the path has not seen.

    With `unpenalised`, each stage only proposes a rank and starts a least-squares fit.
    """

    def __init__(
        self, path: ShrinkagePath, held: Entries, max_rank: int, unpenalised: bool
    ) -> None:
        self._path, self._held = path, held
        self._max_rank, self._unpenalised = max_rank, unpenalised

    def select(
        self, ridge: float | None, scale: float
    ) -> tuple[Choice, ValidationCurve]:
        """Follow the path until the held-out error stops falling.

        A row with fewer entries than the rank stays wrong however exact the others
        are, and holds the mean error up. So a falling median counts as progress too.
        """
        start = self._path.start(ridge)
        later = self._path.descend(start, self._max_rank, _PACE)
        curve: list[tuple[float, int, float]] = []
        least, waiting = np.full(2, np.inf), 0
        for stage in chain([start], later):
            choice = self._best_of(stage)
            errors = np.array([choice.error, np.median(choice.misses)])
            is_exact = not stage.penalty.shrinkage and errors[1] <= 10 * _ZERO
            if errors[0] < least[0] or (
                is_exact and errors[0] <= 1.5 * least[0] + _ZERO
            ):
                best, index = choice, len(curve)
            curve.append((stage.penalty.shrinkage, choice.factors.rank, choice.error))
            waiting = 0 if np.any(errors < least * _PROGRESS) else waiting + 1
            least = np.minimum(least, errors)
            # A rise with this many parameters is overfitting, and stages are dear.
            crowded = self._path.observations.oversampling(stage.factors.rank) < 2
            if waiting >= _PATIENCE or (waiting and crowded and errors[0] > least[0]):
                break
        shrinkage, rank, error = map(np.array, zip(*curve, strict=True))
        return best, ValidationCurve(scale * shrinkage, rank, scale * error, index)

    def _best_of(self, stage: Stage) -> Choice:
        """Judge a stage, or its leading components if the rest look like noise."""
        whole = self._judged(stage.factors, stage.penalty)
        forced = self._unpenalised or stage.factors.rank > self._max_rank
        errors = self._errors_by_rank(stage.factors)
        ends = _gaps(stage.factors) | self._unpenalised
        ends[self._max_rank : self._max_rank + 1] = True
        ends[self._max_rank + 1 :] = False
        ends[-1] &= forced
        errors[~ends] = np.inf
        rank = int(np.argmax(errors <= errors.min() + _ZERO))
        if not forced and errors[rank] > _CLOSE * whole.error + _ZERO:
            return whole
        penalty = Penalty(0.0, 0.0) if self._unpenalised else stage.penalty
        cut = self._refitted(stage.factors.truncated(rank), penalty)
        return cut if forced or cut.rivals(whole) else whole

    def without_offsets(
        self, choice: Choice, mean: float, max_rank: int
    ) -> Choice | None:
        """Return a model with no offsets and no mean that does as well, if found."""
        folded = choice.factors.folded(mean)
        errors = self._errors_by_rank(folded, mean)[: max_rank + 1]
        enough = _gaps(folded)[: max_rank + 1] & (
            errors <= _CLOSE * choice.error + _ZERO
        )
        if not enough.any():
            return None
        plain = self._refitted(
            folded.truncated(int(enough.argmax())), choice.penalty, mean
        )
        return plain if plain.rivals(choice) else None

    def _refitted(
        self, factors: Factors, penalty: Penalty, mean: float = 0.0
    ) -> Choice:
        path = self._path.shifted(mean)
        stage = path.move(path.stage(factors, penalty), penalty, _PACE.effort)
        return self._judged(stage.factors, penalty, mean)

    def _judged(self, factors: Factors, penalty: Penalty, mean: float = 0.0) -> Choice:
        """Measure a model of the entries plus `mean`."""
        _, rows, cols, values = self._held
        misses = np.abs(sample_product(*factors.pair(), rows, cols) - (values + mean))
        return Choice(factors, penalty, misses)

    def _errors_by_rank(self, factors: Factors, mean: float = 0.0) -> Array:
        """Return the held-out error of each truncation, from rank 0 up."""
        (array, m, k), (_, rows, cols, values) = factors, self._held
        misses = (array[rows, k:] + array[m + cols, k:]).sum(axis=1) - (values + mean)
        norms = [np.linalg.norm(misses)]
        for column in np.ascontiguousarray(array.T[:k]):
            misses += column[rows] * column[m + cols]
            norms.append(np.linalg.norm(misses))
        return np.array(norms) / np.sqrt(len(misses))


def _gaps(factors: Factors) -> Array:
    """Mark the ranks, from 0 up, beyond which the components could be mere noise.

    Where the spectrum has no gap, even those that do not help on the held-out entries
    take up outliers, and the others would bend to fit those in their absence.
    """
    sizes = factors.sizes
    return np.append(np.inf, sizes) > _GAP * np.append(sizes, 0)
