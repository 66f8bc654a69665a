"""A Hessian as a dense matrix, with its whole eigendecomposition."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import eigh

from ..geometry.arrays import Tangent
from .assembled import RESOLVED, Assembled
from .lowest import Shifted, unweighted_lowest

Array = np.ndarray


class Dense(Assembled):
    """For a few unknowns, or a few thousand if nothing cheaper serves."""

    def _equilibrated(self, factors: Array) -> Array:
        return factors[:, None] * self._matrix * factors

    def _lowest_pairs(self) -> tuple[Array, Array] | None:
        if not np.isfinite(self._scaled).all():
            return None
        values, columns = np.linalg.eigh(self._scaled)
        rows, sizes = columns.T, np.abs(values)
        small = sizes < RESOLVED * sizes.max(initial=0)
        if small.any():
            # A Rayleigh quotient has the rounding of its own terms only.
            values[small] = np.sum(rows[small] @ self._scaled * rows[small], axis=1)
            order = np.argsort(values)
            values, rows = values[order], rows[order]
        return values, rows

    def _solve_without(self, rhs: Array, left_out: Array) -> Array:
        assert self._pairs is not None
        values, rows = self._pairs
        return _solve(rows, np.where(left_out, np.inf, values), rhs)

    def _definite_solver(self, sizes: Array) -> Callable[[Array], Array]:
        assert self._pairs is not None
        return partial(_solve, self._pairs[1], sizes)

    def _shifted_solver(self, shift: float) -> tuple[Callable, float] | None:
        if self._pairs is None or not self._frame.size:
            return None
        sizes = np.abs(self._pairs[0]) + shift
        return self._definite_solver(sizes), float(sizes.min())

    def lowest_eigenvalue(self) -> float:
        """Take it from the eigenpairs, if those have no weights."""
        if self.metric.weights is None:
            return self.eigenpairs().lowest
        return unweighted_lowest(self.eigenpairs(), self.metric, self._shifted_pair)

    def _shifted_pair(self, shifted: Shifted, guess: Tangent) -> tuple[float, Tangent]:
        scales = np.repeat(shifted.scales, self._frame.part_dimensions)
        matrix = self._equilibrated(scales) + np.diag(shifted.shift * (1 - scales**2))
        row = eigh(matrix, subset_by_index=(0, 0), check_finite=False)[1][:, 0]
        return float(row @ matrix @ row), self._frame.vector(row)


def _solve(rows: Array, values: Array, rhs: Array) -> Array:
    return (rows @ rhs / values) @ rows
