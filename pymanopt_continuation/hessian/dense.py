"""A Hessian as a dense matrix, with its whole eigendecomposition."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .assembled import RESOLVED, Assembled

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
        """Take it from the matrix as it is, or else from its inverse."""
        spectrum = self.eigenpairs()
        if self.metric.weights is None or self._pairs is None:
            return spectrum.lowest
        values = np.linalg.eigvalsh(self._matrix)
        if abs(values[0]) > RESOLVED * abs(values[-1]):
            return float(values[0])
        # In mixed units, rounding hides all but the largest eigenvalues of a matrix.
        norm = self.geometry.norm(self.point, spectrum.vectors[0])
        quotient = spectrum.lowest / norm**2
        if spectrum.morse_index or spectrum.nullity:
            return float(quotient)
        steps = self._pairs[1] / self._weights
        inverse = steps.T / (self._unit * self._pairs[0]) @ steps
        return 1 / (float(np.linalg.eigvalsh(inverse)[-1]) or math.nan)


def _solve(rows: Array, values: Array, rhs: Array) -> Array:
    return (rows @ rhs / values) @ rows
