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
from .objective import EXACT, Misfit, Observations, Penalty
from .tall import gram, norm, times

_RATIO = 0.5
# Room above the rank wanted, so that a spurious component cannot keep a true one out.
_SPARE = 2
_MAX_STAGES = 200


class Stage(NamedTuple):
    """A point of the path, and whether the corrector converged on it."""

    misfit: Misfit
    penalty: Penalty
    converged: bool

    @property
    def factors(self) -> Factors:
        """The balanced factors."""
        return self.misfit.factors


class Effort(NamedTuple):
    """A correction's tolerance, relative to the shrinkage, and its iteration limit."""

    accuracy: float
    iterations: int


class Pace(NamedTuple):
    """How to descend: see `Effort` and `Penalty.softness`.

    A singular value below `entry` times the last shrinkage waits for the next stage:
    it may be only that shrinkage's bias, seen through the sampling.
    """

    effort: Effort
    softness: float
    entry: float = 0.0


class ShrinkagePath:
    """Follows the minimiser of the penalised cost for one set of observations."""

    def __init__(self, observations: Observations, rng: np.random.Generator) -> None:
        self.observations, self._rng = observations, rng
        self._preconditioner = Preconditioner()
        self._probes = np.empty((observations.shape[1], 0))

    def shifted(self, mean: float) -> "ShrinkagePath":
        """Return a new path for the same entries, with a constant added to them."""
        observations = copy.copy(self.observations)
        if mean:
            observations.values = observations.values + mean * observations.ones
            observations.norm = norm(observations.values)
        return ShrinkagePath(observations, self._rng)

    def stage(self, factors: Factors, penalty: Penalty) -> Stage:
        """Take any balanced factors as a start."""
        return Stage(Misfit(self.observations, factors), penalty, False)

    def truncated(self, stage: Stage, rank: int) -> Stage:
        """Keep the first `rank` components at most."""
        if stage.factors.rank <= rank:
            return stage
        return self.stage(stage.factors.truncated(rank), stage.penalty)

    def start(self, ridge: float | None) -> Stage:
        """Fit the offsets alone, or nothing if `ridge` is None."""
        m, n = self.observations.shape
        factors = Factors(np.zeros((m + n, int(ridge is not None))), m, 0)
        # No singular value of the residual exceeds the norm of the data.
        stage = self.stage(factors, Penalty(self.observations.norm, ridge or 0.0))
        accuracy = 1e-3 * np.sqrt(self.observations.density)
        return self.move(stage, stage.penalty, Effort(accuracy, 20))

    def descend(
        self, start: Stage, rank: int, pace: Pace, floor: float = 0.0
    ) -> Iterator[Stage]:
        """Yield stages down to the shrinkage `floor`, and there until none grows."""
        stage, density = start, self.observations.density
        negligible = 10 * EXACT * self.observations.norm * np.sqrt(density)
        max_rank = min(rank + _SPARE, *self.observations.shape)
        for _ in range(_MAX_STAGES):
            previous, rank = stage.penalty.shrinkage, stage.factors.rank
            values, vectors = self._leading(stage, max_rank - rank)
            shrinkage = max(_RATIO * min([previous, *values[:1]]), floor)
            if shrinkage <= negligible:
                shrinkage = floor
            entry = max(
                shrinkage, negligible, pace.entry * previous * (stage is not start)
            )
            count = int(np.sum(values[: max_rank - rank] > entry))
            if previous <= floor and not np.any(values[:count] > 1.01 * floor):
                return
            self._probes = self._probes[:, count:]
            # The ridge that suits the offsets goes with the variance of the noise.
            ridge = (
                start.penalty.ridge
                * (stage.misfit.norm / (start.misfit.norm or 1)) ** 2
            )
            penalty = Penalty(shrinkage, ridge if shrinkage else 0.0, pace.softness)
            branch = self._branch(vectors[:, :count], values[:count] - shrinkage)
            stage = self._pruned(
                self.move(stage, penalty, pace.effort, branch), negligible
            )
            yield stage
            if not shrinkage:
                return

    def move(
        self,
        stage: Stage,
        penalty: Penalty,
        effort: Effort,
        branch: Array | None = None,
    ) -> Stage:
        """Go from a stage to a new penalty, adding `branch` on the way."""
        start = stage.misfit
        if branch is not None and branch.size:
            start = Misfit(self.observations, stage.factors.extended(branch))
        if not start.factors.array.size:
            return Stage(start, penalty, True)
        misfit, converged = minimise(start, penalty, *effort, self._preconditioner)
        if misfit is start is not stage.misfit:
            misfit = Misfit(self.observations, misfit.factors.balanced())
        return Stage(misfit, penalty, converged)

    def _pruned(self, stage: Stage, negligible: float) -> Stage:
        """Drop the components that are on their way to zero."""
        least = max(0.01 * stage.penalty.shrinkage, 1e-3 * negligible)
        rank = int(np.sum(stage.factors.sizes * self.observations.density > least))
        return self.truncated(stage, rank)

    def _leading(self, stage: Stage, room: int) -> tuple[Array, Array]:
        """Estimate the top singular triplets of the residual outside the factors."""
        (array, m, k), sampling = stage.factors, self.observations.sampling
        if room <= 0:
            return np.empty(0), np.empty((len(array), 0))
        bases = array[:, :k] / np.sqrt(stage.factors.sizes)
        u, v = bases[:m], bases[m:]
        width = min(max(4, k // 2), min(self.observations.shape) - k)
        fresh = self._rng.standard_normal(
            (len(v), max(width - self._probes.shape[1], 0))
        )
        right = np.hstack([self._probes[:, :width], fresh])
        right -= times(v, gram(v, right))
        # A random vector holds 1/n of the one sought, and gains a factor at each pass.
        for _ in range(max(round(0.7 * np.log(len(v))) - 1, 3)):
            left = sampling.times(stage.misfit.residual, right)
            left = _singular(left - times(u, gram(u, left)))[0]
            right = sampling.transposed_times(stage.misfit.residual, left)
            right, values, rotation = _singular(right - times(v, gram(v, right)))
        self._probes = right
        return values, np.vstack([times(left, -rotation), right])

    def _branch(self, vectors: Array, excess: Array) -> Array:
        """Scale each new component to its least cost, were it the only one."""
        if not len(excess):
            return vectors
        known, squares = self.observations, vectors**2
        left, right = np.split(squares, known.shape[:1])
        sampled = np.einsum("ij,ij->j", left, known.sampling.times(known.ones, right))
        return vectors * np.sqrt(excess / sampled)


def _singular(tall: Array) -> tuple[Array, Array, Array]:
    """Return a quick ``(u, s, v)``, without the values lost in a Gram matrix."""
    squares, v = np.linalg.eigh(gram(tall, tall))
    kept = np.flatnonzero(squares > 1e-12 * squares.max(initial=0))[::-1]
    s, v = np.sqrt(squares[kept]), v[:, kept]
    return times(tall, v / s), s, v
