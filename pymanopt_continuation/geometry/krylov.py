"""Matrix-free solves with a self-adjoint operator on a tangent space."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .arrays import EPS, Operator, Point, Tangent, flatten, unflatten
from .base import Geometry

# Up to this dimension a whole basis is stored: projecting on it costs less than the
# interpreter does, and no solve takes more products than there are dimensions.
SMALL_DIMENSION = 128
# What is left of a vector after a projection is rounding error below this share.
ROUNDING = 50 * EPS
# Single precision and differences err by less than this. More is a wrong Hessian, which
# must not pass for noise that hides every eigenvalue.
MAX_ERROR = 1e-5
# Without reorthogonalisation, rounding delays a Krylov method by a few times the
# dimension. The cap bounds the wait on a large problem with no preconditioner.
PASSES, MAX_PRODUCTS = 5, 20_000


def is_small(geometry: Geometry) -> bool:
    """Tell whether a basis of the tangent space is cheap to store and project on."""
    return int(geometry.dim) <= SMALL_DIMENSION and geometry.has_flat_metric


def max_products(geometry: Geometry) -> int:
    """Return the number of products after which a Krylov method gives up."""
    return min(PASSES * (int(geometry.dim) + 2), MAX_PRODUCTS)


class Assembled:
    """A linear operator that is applied only to the part of a vector that is new.

    All methods that work at one point then share at most `dim` products.
    """

    def __init__(self, geometry: Geometry, point: Point, apply: Operator) -> None:
        self._geometry, self._point, self._apply = geometry, point, apply
        size = flatten(geometry.example_tangent).size
        self._basis, self._images = np.empty((2, int(geometry.dim), size))
        self._count = 0

    def __call__(self, vector: Tangent) -> Tangent:
        """Apply the operator."""
        template, row = self._geometry.example_tangent, flatten(vector)
        basis, images = self._basis[: self._count], self._images[: self._count]
        weights = basis @ row
        product = weights @ images
        if self._count < len(self._basis):
            new = unflatten(template, row - weights @ basis)
            new = flatten(self._geometry.to_tangent_space(self._point, new))
            new = new - (basis @ new) @ basis
            if (length := math.sqrt(new @ new)) > ROUNDING * math.sqrt(row @ row):
                image = flatten(self._apply(unflatten(template, new / length)))
                self._basis[self._count] = new / length
                self._images[self._count] = image
                self._count += 1
                product += length * image
        return unflatten(template, product)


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

    def without(self, null: Sequence[Tangent]) -> "LinearSystem":
        """Restrict the system to the complement of some independent vectors."""
        units: list[Tangent] = []

        def deflated(vector: Tangent) -> Tangent:
            for unit in units:
                vector = vector - self.inner(unit, vector) * unit
            return vector

        for new in map(deflated, null):
            units.append(new / self.geometry.norm(self.point, new))
        return LinearSystem(
            self.geometry,
            self.point,
            lambda vector: deflated(self.apply(vector)),
            lambda vector: deflated(self.precondition(deflated(vector))),
        )

    def weighted_norm(self, vector: Tangent, image: Tangent) -> float:
        """Return the root of ⟨vector, image⟩, given the preconditioned image."""
        squared = self.inner(vector, image)
        if squared < 0 and squared**2 > math.sqrt(EPS) * (
            self.inner(vector, vector) * self.inner(image, image)
        ):
            raise ValueError(
                "preconditioner is not positive definite: <v, preconditioner(v)> is "
                "negative. Make it a positive definite approximation of the inverse "
                "Hessian, or leave it out."
            )
        return math.sqrt(abs(squared))

    def lanczos(self, start: Tangent) -> Iterator[Column]:
        """Tridiagonalise the preconditioned operator, from a nonzero vector.

        The last column has ``below == 0`` if the Krylov space is exhausted.
        """
        geometry, small = self.geometry, is_small(self.geometry)
        if small:
            vectors, duals = np.empty((2, int(geometry.dim), flatten(start).size))
        rest, image = start, self.precondition(start)
        beta, largest = self.weighted_norm(rest, image), 0.0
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
                vectors[k], duals[k], row = (
                    flatten(vector),
                    flatten(dual),
                    flatten(rest),
                )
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

    def solve(
        self, rhs: Tangent, rtol: float, null: float = 0.0, noise: float = 0.0
    ) -> Tangent:
        """Solve by MINRES, in the least-squares sense if the operator is singular.

        The solution has no part in eigenvalues below the share `null` of the largest,
        or below the operator's noise. One that is known helps where `rhs` is all null,
        and shows no other eigenvalue. The result is not finite if the products are not.
        """
        rhs = self.tangent(rhs)
        solution = older = newer = 0.0 * rhs
        residual = self.weighted_norm(rhs, self.precondition(rhs))
        if not (residual > 0 and self.geometry.dim):
            return solution
        target = residual * rtol
        cos, sin, carried, far, largest = -1.0, 0.0, 0.0, 0.0, 0.0
        for vector, alpha, beta, asymmetry in self.lanczos(rhs):
            if not math.isfinite(alpha):
                return math.nan * solution
            # Extend the QR factorisation of the tridiagonal matrix by one column.
            near, diagonal = cos * carried + sin * alpha, sin * carried - cos * alpha
            direction = vector - far * older - near * newer
            far, carried = sin * beta, -cos * beta
            largest = max(largest, abs(alpha), beta)
            noise = max(noise, asymmetry, max(null, ROUNDING) * largest)
            if math.hypot(diagonal, carried) <= noise:
                break  # What is left of the residual lies in the null space.
            pivot = math.hypot(diagonal, beta)
            cos, sin = diagonal / pivot, beta / pivot
            older, newer = newer, direction / pivot
            solution = solution + (cos * residual) * newer
            residual *= sin
            if residual <= target:
                break
        return solution
