"""The penalised least-squares cost that `complete_matrix` minimises.

With a shrinkage μ, a ridge ρ and the share p of entries that are observed, it is

    ½‖residual‖² + Σ μγ log(1 + σᵢ/γ) + ½ρ‖offsets‖²,    γ = 4μ/p.

At σ = 0 the penalty has slope μ, as the nuclear norm has: a component appears when
a singular value of the residual passes μ. It then flattens, and the bias of a large
component is of order μ², not μ. Unbalanced factors are charged `Factors.sizes` in
place of σ, which is smooth, and least when they are balanced.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .entries import Array, Entries
from .factors import Factors
from .sampling import choose_sampling

_KNEE = 4.0
# Keeps a preconditioner definite in a row with fewer entries than the rank.
_DEFINITE = 1e-6


class Penalty(NamedTuple):
    """The shrinkage of the singular values, and the ridge on the offsets."""

    shrinkage: float
    ridge: float

    def knee(self, density: float) -> float:
        """Return γ, the singular value at which the slope has halved."""
        return _KNEE * self.shrinkage / density or 1.0

    def slopes(self, factors: Factors, density: float) -> Array:
        """Return the ridge that each column feels."""
        slopes = self.shrinkage / (1 + factors.sizes / self.knee(density))
        return np.append(slopes, [self.ridge] * factors.has_offsets)


class Observations:
    """The entries to fit, laid out for products."""

    def __init__(self, entries: Entries) -> None:
        self.shape, self.density = entries.shape, entries.density
        self.count = len(entries.values)
        self.sampling = choose_sampling(entries)
        self.values = self.sampling.arrange(entries.values)
        self.ones = self.sampling.arrange(np.ones(self.count))
        self.norm = float(np.linalg.norm(entries.values))


class Misfit:
    """The residual at some factors, and what follows from it on demand."""

    def __init__(self, observations: Observations, factors: Factors) -> None:
        self.observations, self.factors = observations, factors
        self.sampling, self.density = observations.sampling, observations.density
        self.residual = self.sampling.sample(*factors.pair())
        self.residual -= observations.values
        self.norm = float(np.linalg.norm(self.residual))
        self.basis = factors.basis()

    @cached_property
    def _gradient(self) -> Array:
        return self.sampling.both_times(self.residual, self.basis)

    def cost(self, penalty: Penalty) -> float:
        """Return the penalised cost."""
        factors, knee = self.factors, penalty.knee(self.density)
        spectrum = penalty.shrinkage * knee * np.log1p(factors.sizes / knee).sum()
        offsets = penalty.ridge * np.sum(factors.array[:, factors.rank :] ** 2)
        return spectrum + (self.norm**2 + offsets) / 2

    def gradient(self, penalty: Penalty) -> Array:
        """Return the Euclidean gradient in the stacked factors."""
        slopes = penalty.slopes(self.factors, self.density)
        return self._gradient + slopes * self.factors.array


class Expansion:
    """The cost around a point, for a Newton step."""

    def __init__(self, misfit: Misfit, penalty: Penalty) -> None:
        self._misfit, factors = misfit, misfit.factors
        self.gradient = misfit.gradient(penalty)
        self._slopes = penalty.slopes(factors, misfit.density)
        self._bends = np.zeros_like(self._slopes)
        self._bends[: factors.rank] = self._slopes[: factors.rank] / (
            penalty.knee(misfit.density) + factors.sizes
        )
        typical = misfit.density * np.einsum("ij,ij->j", misfit.basis, misfit.basis) / 2
        self._shift = self._slopes + _DEFINITE * typical + 1e-100

    def hessian(self, step: Array) -> Array:
        """Apply the Euclidean Hessian."""
        misfit, (array, _, rank) = self._misfit, self._misfit.factors
        product = misfit.sampling.hessian(misfit.basis, step, misfit.residual, rank)
        product += self._slopes * step
        if self._bends.any():
            product -= array * (self._bends * np.einsum("ij,ij->j", array, step))
        return product

    def _sums(self, products: Array) -> Array:
        return self._misfit.sampling.both_times(
            self._misfit.observations.ones, products
        )

    def diagonal(self) -> Array:
        """Return the diagonal of the Hessian's positive part."""
        return self._sums(self._misfit.basis**2) + self._shift

    def blocks(self) -> Array:
        """Return its diagonal blocks: a Gram matrix for each row and each column."""
        basis = self._misfit.basis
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
        misfit, (_, m, k) = self._misfit, self._misfit.factors
        first = misfit.sampling.differential(misfit.basis, step)
        second = misfit.sampling.sample(step[:m, :k], step[m:, :k])
        curvature = np.vdot(first, first) + 2 * np.vdot(misfit.residual, second)
        slope = [
            2 * np.vdot(second, second),
            3 * np.vdot(first, second),
            curvature + np.einsum("ij,ij->j", step, step) @ self._slopes,
            np.vdot(self.gradient, step),
        ]
        # Roots of the reversed cubic: the one near 1 stays accurate for a tiny step.
        inverses = np.roots(slope[::-1])
        candidates = np.append((1 / inverses[np.abs(inverses) > 1e-8]).real, 0.0)
        return candidates[np.argmin(np.polyval(np.polyint(slope), candidates))]
