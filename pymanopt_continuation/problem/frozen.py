"""A parametric problem at one value of its parameter."""

from functools import cached_property

import numpy as np
import pymanopt

from ..geometry import Geometry
from ..geometry.arrays import Point, Tangent
from ..geometry.krylov import LinearSystem


class FrozenProblem(pymanopt.Problem):
    """A ``pymanopt.Problem`` whose functions are methods, on a repaired manifold.

    Subclasses define ``cost``, ``riemannian_gradient``, ``riemannian_hessian``
    and ``gradient_derivative``.
    """

    manifold: Geometry
    preconditioned = False

    def __init__(self, manifold: Geometry, parameter: float) -> None:
        self.manifold = manifold
        self.parameter = parameter

    def preconditioner(self, point: Point, vector: Tangent) -> Tangent:
        """Apply an approximation of the inverse Hessian."""
        return vector

    def gradient_derivative(self, point: Point) -> Tangent:
        """Return the derivative of the Riemannian gradient in λ."""
        raise NotImplementedError

    def gradient_norm(self, point: Point) -> float:
        """Return the norm of the Riemannian gradient."""
        norm = self.manifold.norm(point, self.riemannian_gradient(point))
        return float(norm) if self.manifold.dim else 0.0

    def hessian_system(self, point: Point) -> LinearSystem:
        """Return the Hessian at a point, ready for matrix-free solves."""
        return LinearSystem(
            self.manifold,
            point,
            lambda vector: self.riemannian_hessian(point, vector),
            lambda vector: self.preconditioner(point, vector),
        )

    def gradient_change(self, point: Point, fraction: float) -> float:
        """Measure how the gradient changes over a fraction of the length scale."""
        geometry = self.manifold
        step = fraction * geometry.length_scale(point)
        other = geometry.shoot(point, step * geometry.seeded_tangent(point, self._rng))
        here = self.riemannian_gradient(point)
        there = geometry.transport(other, point, self.riemannian_gradient(other))
        return float(geometry.norm(point, there - here))

    def gradient_scale(self, point: Point) -> float:
        """Return the size that gradients have around a point, even a critical one."""
        sizes = [self.gradient_norm(point), 1e4 * self.gradient_change(point, 1e-4)]
        return max((size for size in sizes if np.isfinite(size)), default=0.0)

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(0)
