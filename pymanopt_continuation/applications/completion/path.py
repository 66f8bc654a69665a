"""One path of decreasing shrinkage, along which the rank grows.

The rank is fixed within a run of the solver, so the path is a chain of short runs.
Each starts with zero columns for the components about to appear. They are a critical
point that turns into a saddle, and the predictor steps off it onto the new branch.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...problem import ParametricProblem, PointCache
from ...tracking import ContinuationSolver
from .entries import Array
from .factors import Factors, FactorSpace
from .newton import FactorNewton, Preconditioner
from .objective import Misfit, Observations, Penalty

# Room above a given rank, so that a spurious component cannot keep a true one out.
SPARE_RANK = 2
_RATIO = 0.5
_POWER_ITERATIONS = 3
# A gradient this far below the data's norm counts as zero.
_EXACT = 1e-10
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
            observations.norm = float(np.linalg.norm(observations.values))
        return ShrinkagePath(observations, self._rng)

    def stage(self, factors: Factors, penalty: Penalty) -> Stage:
        """Take any balanced factors as a start."""
        return Stage(Misfit(self.observations, factors), penalty, False)

    def start(self, ridge: float | None) -> Stage:
        """Fit the offsets alone, or nothing if `ridge` is None."""
        m, n = self.observations.shape
        factors = Factors(np.zeros((m + n, int(ridge is not None))), m, 0)
        # No singular value of the residual exceeds the norm of the data.
        stage = self.stage(factors, Penalty(self.observations.norm, ridge or 0.0))
        accuracy = 1e-3 * np.sqrt(self.observations.density)
        return self.move(stage, stage.penalty, Effort(accuracy, 20))

    def descend(
        self, start: Stage, max_rank: int, effort: Effort, floor: float = 0.0
    ) -> Iterator[Stage]:
        """Yield stages down to the shrinkage `floor`, and there until none grows."""
        stage, density = start, self.observations.density
        negligible = 10 * _EXACT * self.observations.norm * np.sqrt(density)
        max_rank = min(max_rank, *self.observations.shape)
        for _ in range(_MAX_STAGES):
            previous, rank = stage.penalty.shrinkage, stage.factors.rank
            values, vectors = self._leading(stage, max_rank - rank)
            shrinkage = max(_RATIO * min([previous, *values[:1]]), floor)
            if shrinkage <= negligible:
                shrinkage = floor
            count = int(np.sum(values[: max_rank - rank] > max(shrinkage, negligible)))
            if previous <= floor and not np.any(values[:count] > 1.01 * floor):
                return
            self._probes = self._probes[:, count:]
            # The ridge that suits the offsets goes with the variance of the noise.
            ridge = (
                start.penalty.ridge
                * (stage.misfit.norm / (start.misfit.norm or 1)) ** 2
            )
            penalty = Penalty(shrinkage, ridge if shrinkage else 0.0)
            branch = self._branch(vectors[:, :count], values[:count] - shrinkage)
            stage = self._pruned(self.move(stage, penalty, effort, branch), negligible)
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
        """Run the solver from a stage to a new penalty, adding `branch` on the way."""
        start = predicted = stage.factors
        if branch is not None:
            start, predicted = start.extended(0 * branch), start.extended(branch)
        if not start.array.size:
            return Stage(stage.misfit, penalty, True)
        leg = _Leg(stage, start, penalty, effort.accuracy)
        problem = ParametricProblem(
            leg.space, leg.cost, backend="numpy", riemannian_gradient=leg.gradient
        )
        result = ContinuationSolver(
            predictor=lambda state, lam: predicted.array,
            corrector=FactorNewton(
                leg.misfit, leg.penalty, self._preconditioner, effort.iterations
            ),
            steps=1,
            escape_saddles=False,
            min_gradient_norm=1.0,
            verbosity=0,
            warn=False,
        ).run(problem, initial_point=start.array)
        point = result.point if result.last_attempt is None else result.last_attempt
        misfit = leg.close(point)
        if not result.corrector_iterations and predicted.rank > stage.factors.rank:
            misfit = Misfit(self.observations, misfit.factors.balanced())
        return Stage(misfit, penalty, result.success)

    def _pruned(self, stage: Stage, negligible: float) -> Stage:
        """Drop the components that are on their way to zero."""
        least = max(0.01 * stage.penalty.shrinkage, 1e-3 * negligible)
        rank = int(np.sum(stage.factors.sizes * self.observations.density > least))
        if rank == stage.factors.rank:
            return stage
        misfit = Misfit(self.observations, stage.factors.truncated(rank))
        return stage._replace(misfit=misfit)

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
        right -= v @ (v.T @ right)
        for _ in range(_POWER_ITERATIONS):
            left = sampling.times(stage.misfit.residual, right)
            left = _singular(left - u @ (u.T @ left))[0]
            right = sampling.transposed_times(stage.misfit.residual, left)
            right, values, rotation = _singular(right - v @ (v.T @ right))
        self._probes = right
        return values, np.vstack([-left @ rotation, right])

    def _branch(self, vectors: Array, excess: Array) -> Array:
        """Scale new components by how far they pass the shrinkage, at least cost."""
        if not len(excess):
            return vectors
        branch, m = vectors * np.sqrt(excess), self.observations.shape[0]
        sampled = self.observations.sampling.sample(branch[:m], branch[m:])
        return branch * (np.linalg.norm(excess) / np.linalg.norm(sampled))


def _singular(tall: Array) -> tuple[Array, Array, Array]:
    """Return a quick ``(u, s, v)``, without the values lost in a Gram matrix."""
    squares, v = np.linalg.eigh(tall.T @ tall)
    kept = np.flatnonzero(squares > 1e-12 * squares.max(initial=0))[::-1]
    s, v = np.sqrt(squares[kept]), v[:, kept]
    return tall @ (v / s), s, v


class _Leg:
    """The cost between two penalties, for λ from 0 to 1.

    It is divided by the gradient norm that will do at λ, so the solver's tolerance
    is 1 throughout. At λ = 0 that is at least what the stage has already.
    """

    def __init__(
        self, stage: Stage, start: Factors, penalty: Penalty, accuracy: float
    ) -> None:
        observations = stage.misfit.observations
        self._density = density = observations.density
        self._ends = np.array([stage.penalty, penalty])
        self._misfits = PointCache(
            lambda array: (
                stage.misfit
                if np.array_equal(array, stage.factors.array)
                else Misfit(observations, start._replace(array=array.copy()))
            )
        )
        least = _EXACT * observations.norm
        floor = np.full(start.array.shape[1], penalty.shrinkage / density + least)
        floor[start.rank :] = min(observations.shape) + penalty.ridge / density
        self.space = FactorSpace(start, floor)
        wanted = max(accuracy * penalty.shrinkage, least * np.sqrt(density))
        self._units = [1.0, wanted]
        achieved = self.space.norm(start.array, self.gradient(start.array, 0.0))
        self._units[0] = max(2 * achieved, wanted)

    def misfit(self, array: Array) -> Misfit:
        return self._misfits(array)

    def close(self, array: Array) -> Misfit:
        """Return the last misfit and free the rest, ahead of the garbage collector."""
        misfit = self.misfit(array)
        del self._misfits
        return misfit

    def penalty(self, lam: float) -> Penalty:
        return Penalty(*np.array([1 - lam, lam]) @ self._ends)

    def _unit(self, lam: float) -> float:
        return self._units[0] ** (1 - lam) * self._units[1] ** lam

    def cost(self, array: Array, lam: float) -> float:
        return self.misfit(array).cost(self.penalty(lam)) / self._unit(lam)

    def gradient(self, array: Array, lam: float) -> Array:
        gradient = self.misfit(array).gradient(self.penalty(lam))
        gradient /= self.space.weights(array) * self._unit(lam)
        return gradient
