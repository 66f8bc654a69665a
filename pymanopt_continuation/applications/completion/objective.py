"""The penalised least-squares cost that `complete_matrix` minimises.

With a shrinkage μ, a ridge ρ and the share p of entries that are observed, it is

    ½‖residual‖² + Σ μγ log(1 + σᵢ/γ) + ½ρ‖offsets‖²,    γ = 4μ/p.

At σ = 0 the penalty has slope μ, as the nuclear norm has: a component appears when
a singular value of the residual passes μ. It then flattens, and the bias of a large
component is of order μ², not μ. Unbalanced factors are charged `Factors.sizes` in
place of σ, which is smooth, and least when they are balanced.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .entries import Array, Entries
from .factors import Factors, FactorSpace
from .sampling import choose_sampling
from .tall import inner, norm

# A gradient this far below the data's norm counts as zero.
EXACT = 1e-10
_CLOSE = 0.03
# Keeps a preconditioner definite in a row with fewer entries than the rank.
_DEFINITE = 1e-6


class Penalty(NamedTuple):
    """The shrinkage μ, the ridge ρ on the offsets, and the ratio γp/μ."""

    shrinkage: float
    ridge: float
    softness: float = 4.0

    def knee(self, density: float) -> float:
        """Return γ, the singular value at which the slope has halved."""
        return self.softness * self.shrinkage / density or 1.0

    def slopes(self, sizes: Array, density: float, offsets: bool) -> Array:
        """Return the ridge that each column of the factors feels."""
        slopes = self.shrinkage / (1 + sizes / self.knee(density))
        return np.append(slopes, [self.ridge] * offsets)


class Observations:
    """The entries to fit, laid out for products."""

    def __init__(self, entries: Entries) -> None:
        self.shape, self.density = entries.shape, entries.density
        self.count = len(entries.values)
        self.sampling = choose_sampling(entries)
        self.values = self.sampling.arrange(entries.values)
        self.norm, self.counts = norm(entries.values), entries.counts()

    @cached_property
    def ones(self) -> Array:
        """A one for each entry."""
        return self.sampling.arrange(np.ones(self.count))

    def oversampling(self, rank: int) -> float:
        """Return the number of entries for each degree of freedom of a rank."""
        return self.count / max(rank * (sum(self.shape) - rank), 1)


class Misfit:
    """The residual at some factors, and what follows from it on demand."""

    def __init__(self, observations: Observations, factors: Factors) -> None:
        self.observations, self.factors = observations, factors
        self.sampling, self.density = observations.sampling, observations.density
        self.residual = self.sampling.sample(*factors.pair())
        self.residual -= observations.values
        self.norm = norm(self.residual)
        self.basis, self.sizes = factors.basis(), factors.sizes

    @cached_property
    def _gradient(self) -> Array:
        return self.sampling.both_times(self.residual, self.basis)

    def widened(self, count: int) -> "Misfit":
        """Append zero components, which change neither residual nor gradient."""
        wider, zeros = copy.copy(self), np.zeros((len(self.basis), count))
        wider.factors = factors = self.factors.extended(zeros)
        wider.basis, wider.sizes = factors.basis(), factors.sizes
        wider._gradient = (
            self.factors._replace(array=self._gradient).extended(zeros).array
        )
        return wider

    def cost(self, penalty: Penalty) -> float:
        """Return the penalised cost."""
        factors, knee = self.factors, penalty.knee(self.density)
        spectrum = penalty.shrinkage * knee * np.log1p(self.sizes / knee).sum()
        offsets = penalty.ridge * np.sum(factors.array[:, factors.rank :] ** 2)
        return spectrum + (self.norm**2 + offsets) / 2

    def gradient(self, penalty: Penalty) -> Array:
        """Return the Euclidean gradient in the stacked factors."""
        slopes = penalty.slopes(self.sizes, self.density, self.factors.has_offsets)
        gradient = slopes * self.factors.array
        gradient += self._gradient
        return gradient


class Expansion:
    """The cost around a point: to second order if `exact`, else by Gauss–Newton."""

    def __init__(self, misfit: Misfit, penalty: Penalty, exact: bool) -> None:
        self._residual = misfit.residual if exact else None
        self.misfit, self.penalty, factors = misfit, penalty, misfit.factors
        self.gradient = misfit.gradient(penalty)
        self._slopes = penalty.slopes(misfit.sizes, misfit.density, factors.has_offsets)
        self._bends = np.zeros_like(self._slopes)
        self._bends[: factors.rank] = self._slopes[: factors.rank] / (
            penalty.knee(misfit.density) + misfit.sizes
        )
        typical = misfit.density * np.append(misfit.sizes, [1] * factors.has_offsets)
        self._shift = self._slopes + _DEFINITE * typical + 1e-100

    def hessian(self, step: Array) -> Array:
        """Apply the Euclidean Hessian."""
        misfit, (array, _, rank) = self.misfit, self.misfit.factors
        product = misfit.sampling.hessian(misfit.basis, step, self._residual, rank)
        product += self._slopes * step
        if self._residual is not None and self._bends.any():
            product -= array * (self._bends * np.einsum("ij,ij->j", array, step))
        return product

    def _sums(self, products: Array) -> Array:
        return self.misfit.sampling.both_times(self.misfit.observations.ones, products)

    def diagonal(self, exact: bool) -> Array:
        """Return the diagonal of the Hessian's positive part, or its expectation."""
        misfit, (m, n) = self.misfit, self.misfit.observations.shape
        if exact:
            return self._sums(misfit.basis**2) + self._shift
        counts = misfit.observations.counts[:, None]
        diagonal = np.empty_like(misfit.basis)
        for side, length in [(slice(m), n), (slice(m, None), m)]:
            squares = np.append(misfit.sizes / length, [1] * misfit.factors.has_offsets)
            diagonal[side] = counts[side] * squares + self._shift
        return diagonal

    def blocks(self) -> Array:
        """Return its diagonal blocks: a Gram matrix for each row and each column."""
        basis = self.misfit.basis
        width = basis.shape[1]
        i, j = np.triu_indices(width)
        place = np.empty((width, width), int)
        place[i, j] = place[j, i] = np.arange(len(i))
        blocks = self._sums(basis[:, i] * basis[:, j]).take(place, axis=1)
        blocks += np.diag(self._shift)
        return blocks

    def line_minimum(self, step: Array) -> float:
        """Return the multiple of `step` that minimises a bound on the cost.

        The residual is quadratic in the multiple, and the penalty lies below its
        tangent in the sizes, so the bound is a quartic that touches the cost at 0.
        """
        misfit, (_, m, k) = self.misfit, self.misfit.factors
        first = misfit.sampling.differential(misfit.basis, step)
        second = misfit.sampling.sample(step[:m, :k], step[m:, :k])
        curvature = inner(first, first) + 2 * inner(misfit.residual, second)
        slope = [
            2 * inner(second, second),
            3 * inner(first, second),
            curvature + np.einsum("ij,ij->j", step, step) @ self._slopes,
            inner(self.gradient, step),
        ]
        # Roots of the reversed cubic: the one near 1 stays accurate for a tiny step.
        inverses = np.roots(slope[::-1])
        candidates = np.append((1 / inverses[np.abs(inverses) > 1e-8]).real, 0.0)
        return candidates[np.argmin(np.polyval(np.polyint(slope), candidates))]


class Leg:
    """The cost between two penalties, for λ from 0 to 1.

    It is divided by the gradient norm that will do at λ, so the solver's tolerance
    is 1 throughout. At λ = 0 that is no less than what `start` has already, and at
    λ = 1 it is `accuracy` times the shrinkage.
    """

    def __init__(
        self, start: Misfit, ends: tuple[Penalty, Penalty], accuracy: float
    ) -> None:
        self._ends, self._latest = np.array(ends), start
        observations, factors, density = (
            start.observations,
            start.factors,
            start.density,
        )
        least, last = EXACT * observations.norm, ends[1]
        floor = np.full(factors.array.shape[1], last.shrinkage / density + least)
        floor[factors.rank :] = min(observations.shape) + last.ridge / density
        self.space = FactorSpace(factors, floor)
        wanted = max(accuracy * last.shrinkage, least * np.sqrt(density))
        self._units = [1.0, wanted]
        self._units[0] = max(2 * self.gradient_norm(factors.array, 0.0), wanted)

    def misfit(self, point: Array) -> Misfit:
        """Evaluate a point, unless it was the latest."""
        latest = self._latest
        if point is not latest.factors.array and not np.array_equal(
            point, latest.factors.array
        ):
            self._latest = Misfit(
                latest.observations, latest.factors._replace(array=point)
            )
        return self._latest

    def close(self, point: Array) -> Misfit:
        """Hand over the last misfit, which a finished run would keep alive."""
        misfit = self.misfit(point)
        del self._latest
        return misfit

    def penalty(self, lam: float) -> Penalty:
        """Interpolate between the ends."""
        return Penalty(*np.array([1 - lam, lam]) @ self._ends)

    def _unit(self, lam: float) -> float:
        return self._units[0] ** (1 - lam) * self._units[1] ** lam

    def cost(self, point: Array, lam: float) -> float:
        """Return the scaled cost."""
        return self.misfit(point).cost(self.penalty(lam)) / self._unit(lam)

    def gradient(self, point: Array, lam: float) -> Array:
        """Return its Riemannian gradient."""
        gradient = self.misfit(point).gradient(self.penalty(lam))
        gradient /= self.space.weights(point) * self._unit(lam)
        return gradient

    def is_close(self, norm: float, lam: float) -> bool:
        """Tell whether a gradient this long can remove little of the residual."""
        latest = self._latest
        return norm * self._unit(lam) < _CLOSE * latest.norm * np.sqrt(latest.density)

    def gradient_norm(self, point: Array, lam: float) -> float:
        """Return the norm that the solver judges."""
        gradient = self.misfit(point).gradient(self.penalty(lam))
        squares = np.einsum("ij,ij->j", gradient, gradient) / self.space.weights(point)
        return np.sqrt(squares.sum()) / self._unit(lam)
