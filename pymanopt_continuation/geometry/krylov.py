"""Matrix-free solves with a self-adjoint operator on a tangent space."""

import math
from dataclasses import dataclass

import numpy as np

from .arrays import Operator, Point, Tangent
from .base import Geometry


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

    def solve(self, rhs: Tangent, rtol: float, atol: float = 0.0) -> Tangent:
        """Solve by MINRES, in the least-squares sense if the operator is singular.

        The result is not finite if the operator's values are not.
        """
        lanczos = self.tangent(rhs)
        solution = older = newer = previous = 0.0 * lanczos
        size = math.sqrt(self.inner(lanczos, lanczos))
        if not size > atol or not self.geometry.dim:
            return solution
        image = self.precondition(lanczos)
        beta = previous_beta = residual = self.weighted_norm(lanczos, image)
        target = residual * max(rtol, atol / size)
        cos, sin, carried, far, largest = -1.0, 0.0, 0.0, 0.0, 0.0
        for _ in range(min(5 * int(self.geometry.dim) + 10, 20_000)):
            basis = image / beta
            product = self.apply(basis) - (beta / previous_beta) * previous
            alpha = self.inner(basis, product)
            if not math.isfinite(alpha):
                return math.nan * solution
            previous = lanczos
            lanczos = self.tangent(product - (alpha / beta) * lanczos)
            image = self.precondition(lanczos)
            previous_beta, beta = beta, self.weighted_norm(lanczos, image)

            # Extend the QR factorisation of the tridiagonal matrix by one column.
            near, diagonal = cos * carried + sin * alpha, sin * carried - cos * alpha
            direction = basis - far * older - near * newer
            far, carried = sin * beta, -cos * beta
            largest = max(largest, abs(alpha), beta)
            if math.hypot(diagonal, carried) <= 1e-10 * largest:
                break  # What is left of the residual lies in the null space.
            pivot = math.hypot(diagonal, beta)
            cos, sin = diagonal / pivot, beta / pivot
            older, newer = newer, direction / pivot
            solution = solution + (cos * residual) * newer
            residual *= sin
            if residual <= target or beta <= 1e-14 * largest:
                break
        return solution

    def negative_direction(
        self, rng: np.random.Generator, floor: float, risk: float
    ) -> Tangent:
        """Find a unit vector of curvature below ``-floor``, or return None.

        Conjugate gradients never shrink the part of the residual that lies in a
        negative eigenspace while they see positive curvature only. So once a random
        residual has fallen to `risk` times its expected share of one direction,
        such a space has been missed with a probability below `risk`.
        """
        dim = int(self.geometry.dim)
        residual = self.geometry.seeded_tangent(self.point, rng)
        direction = self.precondition(residual)
        weight = self.inner(residual, direction)
        largest = 0.0
        for _ in range(min(3 * dim, 1000)):
            squared = self.inner(direction, direction)
            if not (squared > 0 and weight > 0):
                break
            product = self.apply(direction) + floor * direction
            curvature = self.inner(direction, product) / squared
            largest = max(largest, curvature)
            if curvature < 0:
                return direction / math.sqrt(squared)
            if not curvature > 1e-9 * largest:
                break
            residual = self.tangent(residual - weight / squared / curvature * product)
            if self.inner(residual, residual) < risk**2 / dim:
                break
            image = self.precondition(residual)
            previous, weight = weight, self.inner(residual, image)
            direction = image + (weight / previous) * direction
        return None

    def weighted_norm(self, vector: Tangent, image: Tangent) -> float:
        """Return the root of ⟨vector, image⟩, given the preconditioned image."""
        squared = self.inner(vector, image)
        if squared < 0 and squared**2 > 1e-8 * (
            self.inner(vector, vector) * self.inner(image, image)
        ):
            raise ValueError(
                "preconditioner is not positive definite: <v, preconditioner(v)> is "
                "negative. Make it a positive definite approximation of the inverse "
                "Hessian, or leave it out."
            )
        return math.sqrt(abs(squared))
