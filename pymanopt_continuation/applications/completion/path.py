"""One path of decreasing shrinkage, along which the rank grows.

At each stage the predictor adds the components that are about to appear, along the
residual's leading singular vectors, and Newton's method corrects at that rank.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .entries import Array
from .factors import Factors
from .newton import Preconditioner, minimise
from .objective import EXACT, SOFTNESS, Misfit, Observations, Penalty
from .tall import gram, norm, times

# The shrinkage at least halves at each stage, so that components come a few at a time.
_RATIO = 0.5
# Halving spans all digits in 40 stages. The rest are for growth at a given shrinkage.
_MAX_STAGES = 200
# Room above the rank wanted, so that a spurious component cannot keep a true one out.
_SPARE = 2
# At the last shrinkage, a component must pass it by more than the probes' own error.
_MARGIN = 1.01
# A component below this share of the shrinkage is on its way to zero.
_VANISHING = 0.01
# A random probe holds 1/n of the vector sought, and gains a factor at each pass. So the
# passes are this multiple of log n.
_PASSES = 0.7
# Fewer passes do not part close singular values, even in a small matrix.
_FEWEST_PASSES = 3
# This many probes fill one vector register, so fewer would be no faster.
_FEWEST_PROBES = 4


class Stage(NamedTuple):
    """A point of the path, and whether the corrector converged on it."""

    misfit: Misfit
    factors: Factors
    penalty: Penalty
    converged: bool


class Schedule(NamedTuple):
    """A correction's tolerance, relative to the shrinkage, and its iteration limit.

    A singular value below `entry` times the last shrinkage waits for the next stage:
    it may be only that shrinkage's bias, seen through the sampling.
    """

    accuracy: float
    iterations: int
    softness: float = SOFTNESS
    entry: float = 0.0


class ShrinkagePath:
    """Follows the minimiser of the penalised cost for one set of observations."""

    def __init__(self, observations: Observations, rng: np.random.Generator) -> None:
        self.observations, self._rng = observations, rng
        self._preconditioner = Preconditioner()
        self._probes = np.empty((observations.shape[1], 0))

    def shifted(self, mean: float) -> "ShrinkagePath":
        """Return a new path for the same entries, with a constant added to them."""
        known = copy.copy(self.observations)
        if mean:
            known.values = known.values + mean * known.ones
            known.norm = norm(known.values)
        return ShrinkagePath(known, self._rng)

    def correct(
        self, start: Factors | Misfit, penalty: Penalty, schedule: Schedule
    ) -> Stage:
        """Minimise at one penalty and one rank."""
        if isinstance(start, Factors):
            start = Misfit(self.observations, start.balanced())
        misfit, done = minimise(start, penalty, *schedule[:2], self._preconditioner)
        return Stage(misfit, misfit.factors, penalty, done)

    def start(self, ridge: float | None) -> Stage:
        """Fit the offsets alone, to three digits, or nothing if `ridge` is None."""
        known, (m, n) = self.observations, self.observations.shape
        factors = Factors(np.zeros((m + n, int(ridge is not None))), m, 0)
        # No singular value of the residual exceeds the norm of the data.
        penalty = Penalty(known.norm, ridge or 0.0)
        return self.correct(factors, penalty, Schedule(1e-3 * known.density**0.5, 20))

    def descend(
        self, start: Stage, rank: int, schedule: Schedule, floor: float = 0.0
    ) -> Iterator[Stage]:
        """Yield stages down to the shrinkage `floor`, and there until none grows."""
        stage, known = start, self.observations
        negligible = 10 * EXACT * known.norm * np.sqrt(known.density)
        for _ in range(_MAX_STAGES):
            previous = stage.penalty.shrinkage
            room = min(rank + _SPARE, *known.shape) - stage.factors.rank
            values, vectors = self._leading(stage, room)
            shrinkage = max(_RATIO * min([previous, *values[:1]]), floor)
            shrinkage = shrinkage if shrinkage > negligible else floor
            entry = schedule.entry * previous * (stage is not start)
            count = int(np.sum(values[:room] > max(shrinkage, negligible, entry)))
            if previous <= floor and not np.any(values[:count] > _MARGIN * floor):
                return
            self._probes = self._probes[:, count:]
            # The ridge that suits the offsets goes with the variance of the noise.
            noise = (stage.misfit.norm / (start.misfit.norm or 1)) ** 2
            ridge = start.penalty.ridge * noise if shrinkage else 0.0
            penalty = Penalty(shrinkage, ridge, schedule.softness)
            predicted = self._predict(stage, vectors, values[:count] - shrinkage)
            stage = self.correct(predicted, penalty, schedule)
            least = _VANISHING * max(shrinkage, negligible / 10) / known.density
            if (kept := int(np.sum(stage.factors.sizes > least))) < stage.factors.rank:
                factors = stage.factors.truncated(kept)
                stage = Stage(Misfit(known, factors), factors, penalty, False)
            yield stage
            if not shrinkage:
                return

    def _leading(self, stage: Stage, room: int) -> tuple[Array, Array]:
        """Estimate the top singular triplets of the residual outside the factors."""
        (array, m, k), sampling = stage.factors, self.observations.sampling
        if room <= 0:
            return np.empty(0), np.empty((len(array), 0))
        u, v = np.split(array[:, :k] / np.sqrt(stage.factors.sizes), [m])
        width = min(max(_FEWEST_PROBES, k // 2), min(self.observations.shape) - k)
        missing = max(width - self._probes.shape[1], 0)
        right = np.c_[self._probes[:, :width], self._rng.normal(size=(len(v), missing))]
        right -= times(v, gram(v, right))
        for _ in range(max(round(_PASSES * np.log(len(v))) - 1, _FEWEST_PASSES)):
            left = sampling.times(stage.misfit.residual, right)
            left = _singular(left - times(u, gram(u, left)))[0]
            right = sampling.transposed_times(stage.misfit.residual, left)
            right, values, rotation = _singular(right - times(v, gram(v, right)))
        self._probes = right
        return values, np.vstack([times(left, -rotation), right])

    def _predict(self, stage: Stage, vectors: Array, excess: Array) -> Factors | Misfit:
        """Add new components, each at its least cost were it the only one."""
        if not len(excess):
            return stage.misfit
        known, vectors = self.observations, vectors[:, : len(excess)]
        left, right = np.split(vectors**2, known.shape[:1])
        sampled = np.einsum("ij,ij->j", left, known.sampling.times(known.ones, right))
        return stage.factors.extended(vectors * np.sqrt(excess / sampled))


def _singular(tall: Array) -> tuple[Array, Array, Array]:
    """Return a quick ``(u, s, v)``, without the values lost in a Gram matrix."""
    squares, v = np.linalg.eigh(gram(tall, tall))
    kept = np.flatnonzero(squares > 1e-12 * squares.max(initial=0))[::-1]
    s, v = np.sqrt(squares[kept]), v[:, kept]
    return times(tall, v / s), s, v
