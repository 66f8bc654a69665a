"""The penalised least-squares cost that `complete_matrix` minimises.

With a shrinkage μ, a ridge ρ and the share p of entries that are observed, it is

    ½‖residual‖² + Σ μγ log(1 + σᵢ/γ) + ½ρ‖offsets‖²,    γ = 4μ/p.

At σ = 0 the penalty has slope μ, as the nuclear norm has: a component appears when
a singular value of the residual passes μ. It then flattens, and the bias of a large
component is of order μ², not μ. Unbalanced factors are charged `Factors.sizes` in
place of σ, which is smooth, and least when they are balanced.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...geometry.cache import cached_property
from .entries import Array, Entries
from .factors import Factors
from .sampling import DenseSampling, Sampling
from .tall import inner, norm

# A gradient this far below the data's norm counts as zero.
EXACT = 1e-10
# The ratio γp/μ. Below 1, the cost is not convex in a new component.
SOFTNESS = 4.0
# Keeps a preconditioner definite in a row with fewer entries than the rank.
_DEFINITE = 1e-6
# Above this share of observed entries, dense BLAS beats SciPy's sparse products.
_DENSE_OVER_SCIPY = 0.06
# Above this share, it beats the numba kernels too.
_DENSE_OVER_NUMBA = 0.25
# With fewer entries, loading numba costs more than it saves over SciPy.
_NUMBA_OVER_SCIPY = 50_000
# With fewer entries, it costs more than it saves over dense BLAS.
_NUMBA_OVER_DENSE = 500_000


def choose_sampling(entries: Entries) -> Sampling:
    """Return the fastest sampling for this number and share of entries."""
    dense = entries.density >= _DENSE_OVER_SCIPY
    enough = _NUMBA_OVER_DENSE if dense else _NUMBA_OVER_SCIPY
    if len(entries.values) >= enough and entries.density < _DENSE_OVER_NUMBA:
        with suppress(ImportError):
            from .compiled import CompiledSampling, numba

            if not numba.config.DISABLE_JIT:
                return CompiledSampling(entries)
    return DenseSampling(entries) if dense else Sampling(entries)


class Penalty(NamedTuple):
    """The shrinkage μ, the ridge ρ on the offsets, and the ratio γp/μ."""

    shrinkage: float = 0.0
    ridge: float = 0.0
    softness: float = SOFTNESS

    def knee(self, density: float) -> float:
        """Return γ, the singular value at which the slope has halved."""
        return self.softness * self.shrinkage / density or 1.0

    def slopes(self, sizes: Array, density: float, offsets: bool) -> Array:
        """Return the ridge that each column of the factors feels."""
        slopes = self.shrinkage / (1 + sizes / self.knee(density))
        return np.append(slopes, [self.ridge] * offsets)


class Observations:
    """The entries to fit, laid out for products.

    Without `row_offsets`, the cost has no gradient in those, so they stay zero.
    """

    def __init__(self, entries: Entries, row_offsets: bool = True) -> None:
        self.row_offsets = row_offsets
        self.shape, self.density = entries.shape, entries.density
        self.count, self.sampling = len(entries.values), choose_sampling(entries)
        self.values = self.sampling.arrange(entries.values)
        self.norm = norm(entries.values)
        self.counts = np.concatenate([entries.row_counts(), entries.column_counts()])

    @cached_property
    def ones(self) -> Array:
        """A one for each entry."""
        return self.sampling.arrange(np.ones(self.count))

    def sums(self, stacked: Array) -> Array:
        """Sum, for each row and column, the other side's rows that it observes."""
        return self.sampling.both_times(self.ones, stacked)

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
        if not observations.row_offsets:  # A row's offset acts through these ones.
            self.basis[factors.height :, factors.rank :] = 0

    @cached_property
    def _gradient(self) -> Array:
        return self.sampling.both_times(self.residual, self.basis)

    def cost(self, penalty: Penalty) -> float:
        """Return the penalised cost."""
        factors, knee = self.factors, penalty.knee(self.density)
        spectrum = penalty.shrinkage * knee * np.log1p(self.sizes / knee).sum()
        offsets = penalty.ridge * np.sum(factors.array[:, factors.rank :] ** 2)
        return spectrum + (self.norm**2 + offsets) / 2

    def gradient(self, penalty: Penalty) -> Array:
        """Return the Euclidean gradient in the stacked factors."""
        slopes = penalty.slopes(self.sizes, self.density, self.factors.has_offsets)
        return slopes * self.factors.array + self._gradient

    def gradient_norm(self, penalty: Penalty) -> float:
        """Return the gradient's length, in the metric of matrices of fixed rank.

        There a step in a column counts in proportion to the column's size. A floor
        under each size keeps the metric positive while a component appears.
        """
        known, p, gradient = self.observations, self.density, self.gradient(penalty)
        weights = self.sizes + (penalty.shrinkage / p + EXACT * known.norm)
        if self.factors.has_offsets:
            weights = np.append(weights, min(known.shape) + penalty.ridge / p)
        return np.sqrt(np.sum(np.einsum("ij,ij->j", gradient, gradient) / weights))


class Expansion:
    """The cost around a point: to second order if `exact`, else by Gauss–Newton."""

    def __init__(self, misfit: Misfit, penalty: Penalty, exact: bool) -> None:
        self._residual = misfit.residual if exact else None
        self.misfit, self.penalty, factors = misfit, penalty, misfit.factors
        self.gradient = misfit.gradient(penalty)
        self._slopes = penalty.slopes(misfit.sizes, misfit.density, factors.has_offsets)
        knees = penalty.knee(misfit.density) + misfit.sizes
        self._bends = self._slopes / np.append(knees, [np.inf] * factors.has_offsets)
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

    def diagonal(self, exact: bool) -> Array:
        """Return the diagonal of the Hessian's positive part, or its expectation."""
        misfit, (m, n) = self.misfit, self.misfit.observations.shape
        if exact:
            return misfit.observations.sums(misfit.basis**2) + self._shift
        counts = misfit.observations.counts[:, None]
        diagonal = np.empty_like(misfit.basis)
        for side, length in [(slice(m), n), (slice(m, None), m)]:
            squares = np.append(misfit.sizes / length, [1] * misfit.factors.has_offsets)
            diagonal[side] = counts[side] * squares + self._shift
        return diagonal

    def blocks(self) -> Array:
        """Return its diagonal blocks: a Gram matrix for each row and each column."""
        basis, width = self.misfit.basis, self.misfit.basis.shape[1]
        i, j = np.triu_indices(width)
        place = np.empty((width, width), int)
        place[i, j] = place[j, i] = np.arange(len(i))
        blocks = self.misfit.observations.sums(basis[:, i] * basis[:, j])
        return blocks.take(place, axis=1) + np.diag(self._shift)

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
