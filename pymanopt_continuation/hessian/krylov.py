"""Lanczos's recurrence on a tangent space, and MINRES."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..geometry import Geometry
from ..geometry.arrays import EPS, Operator, Point, Tangent, flatten, unflatten

# Up to this dimension the Lanczos vectors are kept and reorthogonalised. That costs
# less than the interpreter does, and bounds the products by the dimension.
SMALL_DIMENSION = 128

# What is left of a vector after a projection is rounding error below this share.
ROUNDING = 50 * EPS

# Single precision and differences err by less than this. More is a wrong Hessian,
# which must not pass for noise that hides every eigenvalue.
MAX_ERROR = 1e-5

# Without reorthogonalisation, rounding delays a Krylov method by up to this many
# times the dimension.
PASSES = 5

# This bounds the wait on a large problem that has no preconditioner.
MAX_PRODUCTS = 20_000


def is_small(geometry: Geometry) -> bool:
    """Tell whether a basis of the tangent space is cheap to store and project on."""
    return int(geometry.dim) <= SMALL_DIMENSION and geometry.has_flat_metric


def max_products(geometry: Geometry) -> int:
    """Return the number of products after which a Krylov method gives up."""
    return min(PASSES * (int(geometry.dim) + 2), MAX_PRODUCTS)


class Column(NamedTuple):
    """A Lanczos vector, and its column of the tridiagonal matrix.

    `asymmetry` would be zero for an exact operator, so it measures the error of one.
    """

    vector: Tangent
    diagonal: float
    below: float
    asymmetry: float


@dataclass(frozen=True)
class LinearSystem:
    """A self-adjoint operator at a point, with a positive definite preconditioner."""

    geometry: Geometry
    point: Point
    apply: Operator
    precondition: Operator

    def inner(self, a: Tangent, b: Tangent) -> float:
        """Return the inner product in the manifold's metric."""
        return float(self.geometry.inner_product(self.point, a, b))

    def tangent(self, vector: Tangent) -> Tangent:
        """Remove the drift out of the tangent space, where `apply` means nothing."""
        return self.geometry.to_tangent_space(self.point, vector)

    def weighted_norm(self, vector: Tangent, image: Tangent) -> float:
        """Return the root of ⟨vector, image⟩, given the preconditioned image."""
        return math.sqrt(abs(self.inner(vector, image)))

    def lanczos(self, start: Tangent, image: Tangent) -> Iterator[Column]:
        """Tridiagonalise the preconditioned operator.

        `start` is not zero, and `image` is the preconditioner's. The last column has
        ``below == 0`` if the Krylov space is exhausted.
        """
        geometry, small = self.geometry, is_small(self.geometry)
        if small:
            vectors, duals = np.empty((2, int(geometry.dim), flatten(start).size))
        rest, beta, largest = start, self.weighted_norm(start, image), 0.0
        dual = vector = product = 0.0 * start
        for k in range(max_products(geometry)):
            last_dual, last, last_product = dual, vector, product
            dual, vector = rest / beta, image / beta
            product = self.apply(vector)
            asymmetry = self.inner(last, product) - self.inner(vector, last_product)
            rest = product - beta * last_dual
            alpha = self.inner(vector, rest)
            rest = self.tangent(rest - alpha * dual)
            if small:
                vectors[k], duals[k] = flatten(vector), flatten(dual)
                row = flatten(rest)
                row = row - (vectors[: k + 1] @ row) @ duals[: k + 1]
                rest = unflatten(geometry.example_tangent, row)
            image = self.precondition(rest)
            beta = self.weighted_norm(rest, image)
            largest = max(largest, abs(alpha), beta)
            exhausted = beta <= ROUNDING * largest or (small and k + 1 == geometry.dim)
            error = min(abs(asymmetry), MAX_ERROR * largest)
            yield Column(vector, alpha, 0.0 if exhausted else beta, error)
            if exhausted or not math.isfinite(beta):
                return

    def solve(self, rhs: Tangent, rtol: float, null: float = 0.0) -> Tangent:
        """Solve by MINRES, in the least-squares sense if the operator is singular.

        The solution has no part in eigenvalues below `null`, or below the operator's
        noise. It is not finite if the products are not.
        """
        rhs = self.tangent(rhs)
        image = self.precondition(rhs)
        solution = older = newer = 0.0 * rhs
        residual = self.weighted_norm(rhs, image)
        if not (residual > 0 and self.geometry.dim):
            return solution
        target = residual * rtol
        cos, sin, carried, far, largest = -1.0, 0.0, 0.0, 0.0, 0.0
        for vector, alpha, beta, asymmetry in self.lanczos(rhs, image):
            if not math.isfinite(alpha):
                return math.nan * solution
            # Extend the QR factorisation of the tridiagonal matrix by one column.
            near, diagonal = cos * carried + sin * alpha, sin * carried - cos * alpha
            direction = vector - far * older - near * newer
            far, carried = sin * beta, -cos * beta
            largest = max(largest, abs(alpha), beta)
            null = max(null, asymmetry, ROUNDING * largest)
            if math.hypot(diagonal, carried) <= null:
                break  # What is left of the residual lies in the null space.
            pivot = math.hypot(diagonal, beta)
            cos, sin = diagonal / pivot, beta / pivot
            older, newer = newer, direction / pivot
            solution = solution + (cos * residual) * newer
            residual *= sin
            if residual <= target:
                break
        return solution
